//! SmallBank: six short transactions on savings and checking accounts. Money is in cents.

use fastrand::Rng;
use pandora::internal::Loader;
use pandora::{AsyncTx, Db, Table, Tx};

use super::{ClientId, Effect, Kind, Outcome, Spec, Workload, pick, present, scan, span};
use crate::Result;
use crate::error::ensure;
use Action::*;
use Book::*;

pub const OPENING_BALANCE: i64 = 1_000_000;
pub const PAYMENT: i64 = 500;
pub const DEPOSIT: i64 = 130;
pub const SAVING: i64 = 2020;
pub const CHECK: i64 = 500;
pub const OVERDRAFT_FEE: i64 = 100;

const ACCOUNTS_PER_PART: u64 = 250;

/// The SmallBank workload.
pub struct SmallBank {
    accounts: u64,
    /// By [`Book`].
    pub(super) tables: [Table<u64, i64>; 2],
}

/// One of the two tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Book {
    Savings,
    Checking,
}

/// A balance that a transaction uses.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub book: Book,
    pub account: u64,
    pub written: bool,
}

/// In the order of [`SmallBank::KINDS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    SendPayment,
    Amalgamate,
    Balance,
    DepositChecking,
    TransactSavings,
    WriteCheck,
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub action: Action,
    pub account: u64,
    /// Never the same as `account`.
    pub payee: u64,
}

impl Action {
    pub const ALL: [Action; 6] =
        [SendPayment, Amalgamate, Balance, DepositChecking, TransactSavings, WriteCheck];
}

impl Request {
    /// Nine in ten transactions stay within the hottest 4% of the accounts.
    #[inline]
    pub fn draw(rng: &mut Rng, accounts: u64) -> Request {
        let action = Action::ALL[pick(rng, [25, 15, 15, 15, 15, 15])];
        let among = if rng.u8(..10) < 9 { (accounts / 25).max(2) } else { accounts };
        let (account, other) = (rng.u64(..among), rng.u64(..among - 1));
        Request { action, account, payee: other + u64::from(other >= account) }
    }

    /// The balances to read, which are all known at the start.
    #[inline]
    pub fn accesses(&self) -> [Option<Access>; 3] {
        let own = |book, written| Some(Access { book, account: self.account, written });
        let payee = Some(Access { book: Checking, account: self.payee, written: true });
        match self.action {
            SendPayment => [own(Checking, true), payee, None],
            Amalgamate => [own(Savings, true), own(Checking, true), payee],
            Balance => [own(Savings, false), own(Checking, false), None],
            DepositChecking => [own(Checking, true), None, None],
            TransactSavings => [own(Savings, true), None, None],
            WriteCheck => [own(Savings, false), own(Checking, true), None],
        }
    }

    /// From the balances read, the balances to write and the money that they add to the bank.
    /// `None` refuses a payment for want of funds.
    #[inline]
    pub fn settle(&self, [a, b, c]: [i64; 3]) -> Option<([i64; 3], i64)> {
        let charge = if a + b < CHECK { CHECK + OVERDRAFT_FEE } else { CHECK };
        Some(match self.action {
            SendPayment if a < PAYMENT => return None,
            SendPayment => ([a - PAYMENT, b + PAYMENT, c], 0),
            Amalgamate => ([0, 0, a + b + c], 0),
            Balance => ([a, b, c], 0),
            DepositChecking => ([a + DEPOSIT, b, c], DEPOSIT),
            TransactSavings => ([a + SAVING, b, c], SAVING),
            WriteCheck => ([a, b - charge, c], -charge),
        })
    }
}

/// The body of a transaction, which is the same in the blocking and the async API.
macro_rules! execute {
    ($bank:expr, $tx:expr, $request:expr $(, $await:tt)?) => {{
        let accesses = $request.accesses();
        let read = |index: usize| {
            let Access { book, account, written } = accesses[index].as_ref()?;
            let read = $bank.tables[*book as usize].key(account);
            Some(if *written { read.for_update() } else { read })
        };
        let [a, b, c] = $tx.get_many([read(0), read(1), read(2)])$(.$await)??;
        let balance = |read: Option<Option<i64>>| read.map_or(Ok(0), present);
        let Some((balances, added)) = $request.settle([balance(a)?, balance(b)?, balance(c)?]) else {
            return Ok(Outcome::found(false));
        };
        for (access, balance) in accesses.iter().zip(&balances) {
            if let Some(Access { book, account, written: true }) = access {
                $tx.put(&$bank.tables[*book as usize], account, balance)?;
            }
        }
        Ok(Outcome::added(0, added))
    }};
}

impl SmallBank {
    /// [`Workload::execute`] in the blocking API.
    pub(crate) fn execute_blocking(&self, tx: &mut Tx, request: &Request) -> Result<Outcome> {
        execute!(self, tx, request)
    }
}

impl Workload for SmallBank {
    type Request = Request;
    const NAME: &str = "smallbank";
    const ABOUT: &str = "Six short banking transactions";
    const KINDS: &[Kind] = &[
        Kind::writer("SendPayment"),
        Kind::writer("Amalgamate"),
        Kind::reader("Balance"),
        Kind::writer("DepositChecking"),
        Kind::writer("TransactSavings"),
        Kind::writer("WriteCheck"),
    ];
    const EFFECTS: &[&str] = &["cents"];

    fn loaded_bytes(spec: &Spec) -> u64 {
        spec.scale * 2 * 100
    }

    async fn open(db: &Db, spec: &Spec) -> Result<Self> {
        let savings = db.table_async(&spec.table("savings")).await?;
        let checking = db.table_async(&spec.table("checking")).await?;
        Ok(SmallBank { accounts: spec.scale, tables: [savings, checking] })
    }

    fn parts(&self) -> u64 {
        self.accounts.div_ceil(ACCOUNTS_PER_PART)
    }

    async fn load(&self, rows: &mut Loader<'_>, part: u64, _: &mut Rng) -> Result<()> {
        for account in span(part, ACCOUNTS_PER_PART, self.accounts) {
            self.tables.iter().try_for_each(|table| rows.put(table, &account, &OPENING_BALANCE))?;
        }
        Ok(())
    }

    #[inline]
    fn draw(&self, _: ClientId, rng: &mut Rng) -> (usize, Request) {
        let request = Request::draw(rng, self.accounts);
        (request.action as usize, request)
    }

    #[inline]
    async fn execute(&self, tx: &mut AsyncTx, request: &Request) -> Result<Outcome> {
        execute!(self, tx, request, await)
    }

    async fn audit(&self, db: &Db) -> Result<Effect> {
        let mut added = 0;
        for table in &self.tables {
            let rows = scan(db, table, |_, balance| {
                added += balance - OPENING_BALANCE;
                Ok(())
            })
            .await?;
            let (name, accounts) = (table.name(), self.accounts);
            ensure!(rows == accounts, Violation, "{name} has {rows} accounts, not {accounts}");
        }
        Ok(Effect([added, 0, 0]))
    }
}
