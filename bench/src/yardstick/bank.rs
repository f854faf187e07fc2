//! SmallBank on Redis with one asynchronous replica: the same requests, with the same effects.
//!
//! One thread serves its connections in turn, so that the server works on one's commands while the
//! client reads another's replies.

use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::redis::{Connection, Server};
use super::{Meter, Score};
use crate::Result;
use crate::error::ensure;
use crate::workload::smallbank::*;

/// The prefix of the keys of each [`Book`].
const PREFIXES: [&str; 2] = ["s", "c"];
const KEYS_PER_COMMAND: usize = 1000;

/// For the transactions that are more than one command. Takes the keys of [`Request::accesses`] and the
/// number of the [`Action`], makes as few calls as it can, and returns the money added.
fn script() -> String {
    format!(
        "local action, call = ARGV[1], redis.call
        if action == '0' then
            if tonumber(call('GET', KEYS[1])) >= {PAYMENT} then
                call('DECRBY', KEYS[1], '{PAYMENT}')
                call('INCRBY', KEYS[2], '{PAYMENT}')
            end
            return 0
        end
        local balances = call('MGET', unpack(KEYS))
        local total = balances[1] + balances[2]
        if action == '1' then
            call('MSET', KEYS[1], '0', KEYS[2], '0', KEYS[3], total + balances[3])
            return 0
        end
        local charge = total < {CHECK} and {CHECK} + {OVERDRAFT_FEE} or {CHECK}
        call('DECRBY', KEYS[2], charge)
        return -charge"
    )
}

/// What a transaction adds, if that is all it does. It is then one INCRBY.
fn increment(action: Action) -> Option<i64> {
    match action {
        Action::DepositChecking => Some(DEPOSIT),
        Action::TransactSavings => Some(SAVING),
        _ => None,
    }
}

#[derive(Clone, Copy)]
pub enum Mode {
    /// A native command or a script for each transaction, on so many connections, with so many in each pipeline.
    Lua(usize, u64),
    /// Interactive transactions, one on each of so many connections.
    Watch(usize),
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Mode::Lua(connections, depth) => {
                write!(f, "Redis, Lua, {connections} x {depth} pipelined")
            }
            Mode::Watch(connections) => write!(f, "Redis, WATCH/MULTI, {connections} connections"),
        }
    }
}

/// The replies that a connection is waiting for.
#[derive(Clone, Copy)]
enum Awaiting {
    /// One for each of the teller's `actions`.
    Pipeline,
    Balances(Request),
    Exec {
        request: Request,
        added: i64,
    },
}

struct Teller {
    connection: Connection,
    awaiting: Option<Awaiting>,
    actions: Vec<Action>,
    began: Instant,
}

pub struct Bank {
    primary: Server,
    replica: Server,
    script_id: String,
    accounts: u64,
    rng: Rng,
    added: i64,
}

/// Adds the keys that a request uses, after `begin` has been told how many there are.
fn keys(request: &Request, to: &mut Connection, begin: impl FnOnce(&mut Connection, usize)) {
    let accesses = request.accesses().into_iter().flatten();
    begin(to, accesses.clone().count());
    for Access { book, account, .. } in accesses {
        to.number(PREFIXES[book as usize], account as i64);
    }
}

fn writes(request: &Request) -> impl Iterator<Item = (usize, Access)> + Clone {
    request.accesses().into_iter().flatten().enumerate().filter(|(_, access)| access.written)
}

impl Bank {
    /// The name and version of the server.
    pub fn release(&self) -> Result<String> {
        self.primary.release()
    }

    /// Starts the two servers and loads the accounts. With a `disk`, the primary syncs every write.
    pub fn open(program: &Path, accounts: u64, seed: u64, disk: Option<&Path>) -> Result<Bank> {
        let primary = Server::start(program, None, disk)?;
        let (replica, mut connection) =
            (Server::start(program, Some(&primary), None)?, primary.connect()?);
        for (prefix, accounts) in Bank::batches(accounts) {
            connection.command("MSET", 2 * accounts.clone().count());
            for account in accounts {
                connection.number(prefix, account).number("", OPENING_BALANCE);
            }
            connection.flush()?;
            connection.line()?;
        }
        let script_id = connection.ask(&["SCRIPT", "LOAD", &script()])?;
        let bank =
            Bank { primary, replica, script_id, accounts, rng: Rng::with_seed(seed), added: 0 };
        bank.verify()?;
        Ok(bank)
    }

    fn batches(accounts: u64) -> impl Iterator<Item = (&'static str, std::ops::Range<i64>)> {
        let starts = (0..accounts as i64).step_by(KEYS_PER_COMMAND);
        let batch = move |start: i64| start..(start + KEYS_PER_COMMAND as i64).min(accounts as i64);
        starts.flat_map(move |start| PREFIXES.map(|prefix| (prefix, batch(start))))
    }

    /// Counts the money on the replica, once that has all that the primary has.
    fn verify(&self) -> Result<()> {
        let mut primary = self.primary.connect()?;
        primary.ask(&["INCR", "audits"])?;
        ensure!(primary.ask(&["WAIT", "1", "30000"])? == ":1", Failed, "Redis's replica is behind");
        let (mut replica, mut found, added) = (self.replica.connect()?, 0, self.added);
        for (prefix, accounts) in Bank::batches(self.accounts) {
            replica.command("MGET", accounts.clone().count());
            accounts
                .fold(&mut replica, |replica, account| replica.number(prefix, account))
                .flush()?;
            for _ in 0..replica.integer()? {
                found += replica.integer()? - OPENING_BALANCE;
            }
        }
        ensure!(found == added, Violation, "Redis gained {found} cents, not {added}");
        Ok(())
    }

    /// Tries each mode, and returns that which committed most.
    pub fn fastest(&mut self, modes: &[Mode], trial: Duration) -> Result<Mode> {
        let mut best = (modes[0], 0.0);
        for &mode in modes {
            let per_s = self.run(mode, trial)?.per_s;
            best = if per_s > best.1 { (mode, per_s) } else { best };
        }
        Ok(best.0)
    }

    /// Runs transactions, and then verifies the money.
    pub fn run(&mut self, mode: Mode, duration: Duration) -> Result<Score> {
        let (Mode::Lua(connections, _) | Mode::Watch(connections)) = mode;
        let teller = |connection| Teller {
            connection,
            awaiting: None,
            actions: Vec::new(),
            began: Instant::now(),
        };
        let tellers = (0..connections).map(|_| self.primary.connect().map(teller));
        let (mut tellers, mut meter) =
            (tellers.collect::<Result<Vec<_>>>()?, Meter::start(duration));
        loop {
            for teller in &mut tellers {
                let committed = self.receive(teller)?;
                let now = Instant::now();
                meter.count(committed, now - teller.began);
                if teller.awaiting.is_none() && !meter.is_over(now) {
                    teller.awaiting = Some(self.begin(mode, teller));
                    teller.began = now;
                }
                teller.connection.flush()?;
            }
            if tellers.iter().all(|teller| teller.awaiting.is_none()) {
                let score = meter.score();
                return self.verify().map(|()| score);
            }
        }
    }

    fn begin(&mut self, mode: Mode, Teller { connection, actions, .. }: &mut Teller) -> Awaiting {
        let depth = match mode {
            Mode::Lua(_, depth) => depth,
            Mode::Watch(_) => 1,
        };
        for _ in 0..depth {
            let request = Request::draw(&mut self.rng, self.accounts);
            if let Some(amount) = increment(request.action) {
                keys(&request, connection, |to, _| _ = to.command("INCRBY", 2));
                connection.number("", amount);
            } else if request.action == Action::Balance {
                keys(&request, connection, |to, count| _ = to.command("MGET", count));
            } else if let Mode::Watch(_) = mode {
                return Bank::read(request, connection);
            } else {
                keys(&request, connection, |to, count| {
                    to.command("EVALSHA", count + 3).word(&self.script_id).number("", count as i64);
                });
                connection.number("", request.action as i64);
            }
            actions.push(request.action);
        }
        Awaiting::Pipeline
    }

    fn read(request: Request, to: &mut Connection) -> Awaiting {
        for name in ["WATCH", "MGET"] {
            keys(&request, to, |to, count| _ = to.command(name, count));
        }
        Awaiting::Balances(request)
    }

    /// Takes a teller's replies, queues what follows from them, and counts the commits.
    fn receive(
        &mut self,
        Teller { connection, awaiting, actions, .. }: &mut Teller,
    ) -> Result<u64> {
        match awaiting.take() {
            None => Ok(0),
            Some(Awaiting::Pipeline) => {
                let count = actions.len() as u64;
                for action in actions.drain(..) {
                    let reply = connection.integer()?;
                    match action {
                        Action::Balance => {
                            (0..reply).try_for_each(|_| connection.integer().map(drop))?
                        }
                        _ => self.added += increment(action).unwrap_or(reply),
                    }
                }
                Ok(count)
            }
            Some(Awaiting::Balances(request)) => {
                // The answer to WATCH comes first.
                while connection.line()?.starts_with('+') {}
                let mut balances = [0; 3];
                for (balance, _) in balances.iter_mut().zip(request.accesses().iter().flatten()) {
                    *balance = connection.integer()?;
                }
                let Some((balances, added)) = request.settle(balances) else {
                    // Its answer comes before those of the next transaction.
                    connection.command("UNWATCH", 0);
                    return Ok(1);
                };
                connection.command("MULTI", 0).command("MSET", 2 * writes(&request).count());
                for (index, Access { book, account, .. }) in writes(&request) {
                    connection
                        .number(PREFIXES[book as usize], account as i64)
                        .number("", balances[index]);
                }
                connection.command("EXEC", 0);
                *awaiting = Some(Awaiting::Exec { request, added });
                Ok(0)
            }
            Some(Awaiting::Exec { request, added }) => {
                connection.line()?;
                connection.line()?;
                if connection.integer()? < 0 {
                    *awaiting = Some(Bank::read(request, connection));
                    return Ok(0);
                }
                connection.line()?;
                self.added += added;
                Ok(1)
            }
        }
    }
}

#[test]
#[ignore = "needs redis-server; run by scripts/test"]
fn redis_keeps_its_money_in_every_mode_and_a_theft_is_noticed() {
    let mut bank = Bank::open("redis-server".as_ref(), 100, 1, None).unwrap();
    for mode in [Mode::Lua(1, 1), Mode::Lua(2, 64), Mode::Watch(8)] {
        assert!(bank.run(mode, Duration::from_millis(200)).unwrap().per_s > 0.0);
    }
    bank.primary.connect().unwrap().ask(&["DECR", "c7"]).unwrap();
    assert!(matches!(bank.verify(), Err(crate::Error::Violation(_))));
}
