//! Runs list-append transactions through the public API. It has no clock or randomness of its own.

use std::collections::BTreeSet;
use std::ops::Range;

use fastrand::Rng;
use pandora::{AsyncTx, Db, Error, Table};

use super::{Outcome, Step, Transaction};

const MAX_STEPS: u64 = 4;
/// A value is its caller's number times this, plus a count, which keeps it unique and legible.
const VALUES_PER_PROCESS: u64 = 1_000_000_000;
const KEYS_PER_FINAL_READ: usize = 64;

/// The table of a list-append test.
pub type Lists = Table<u64, Vec<u64>>;

/// Which records a transaction latches as it reads them.
#[derive(Clone, Copy)]
enum Latching {
    None,
    Writes,
    All,
}

/// One caller.
pub struct Client {
    db: Db,
    lists: Lists,
    process: u64,
    sequence: u64,
    gives_way: bool,
}

impl Client {
    /// No other client of `lists` may ever have the number `process`.
    pub fn new(db: &Db, lists: &Lists, process: u32) -> Client {
        Client {
            db: db.clone(),
            lists: lists.clone(),
            process: process.into(),
            sequence: 0,
            gives_way: false,
        }
    }

    /// Makes it let the thread's other callers run after each step.
    pub fn interleaving(self) -> Client {
        Client { gives_way: true, ..self }
    }

    /// Runs one random transaction on `keys` and returns its record. Lists only grow, so a long
    /// run has to move on to other keys.
    ///
    /// `begun` is first given the record that stands if this call never returns. An error is one
    /// that no crash or partition excuses.
    pub async fn run_random(
        &mut self,
        keys: Range<u64>,
        rng: &mut Rng,
        clock: impl Fn() -> u64,
        begun: impl FnOnce(&Transaction),
    ) -> Result<Transaction, Error> {
        let first_value = self.process * VALUES_PER_PROCESS + self.sequence * MAX_STEPS;
        let steps = (first_value..first_value + rng.u64(1..=MAX_STEPS)).map(|value| {
            let key = rng.u64(keys.clone());
            if rng.bool() {
                Step::Append { key, value }
            } else {
                Step::Read { key, list: Vec::new() }
            }
        });
        let mut txn = self.begin(steps.collect(), clock());
        begun(&txn);
        let latching = match rng.u8(..6) {
            0..3 => Latching::None,
            3..5 => Latching::Writes,
            _ => Latching::All,
        };
        match self.perform(&txn.steps, latching).await {
            Ok(steps) => (txn.outcome, txn.steps) = (Outcome::Committed, steps),
            Err(Error::UnknownOutcome(_)) => {}
            Err(error) if crate::is_excusable(&error) => txn.outcome = Outcome::Aborted,
            Err(error) => return Err(error),
        }
        Ok(Transaction { completed: clock(), ..txn })
    }

    /// Takes a snapshot, and reads a few of `keys` in it, with a `pause` before each. The transaction
    /// that this returns is over when the snapshot has been taken.
    pub async fn run_snapshot(
        &mut self,
        keys: Range<u64>,
        rng: &mut Rng,
        clock: impl Fn() -> u64,
        pause: impl AsyncFn(&mut Rng),
    ) -> Result<Transaction, Error> {
        let read = |_| Step::Read { key: rng.u64(keys.clone()), list: Vec::new() };
        let mut txn = self.begin((0..MAX_STEPS).map(read).collect(), clock());
        let reading = async {
            let snapshot = self.db.snapshot_async().await?;
            txn.completed = clock();
            for step in &mut txn.steps {
                let Step::Read { key, list } = step else { unreachable!("it only reads") };
                pause(rng).await;
                let found = match rng.bool() {
                    true => snapshot.get_async(&self.lists, key).await?,
                    false => {
                        let mut scan = snapshot.range_async(&self.lists, *key..=*key);
                        scan.next().await?.map(|(_, list)| list)
                    }
                };
                *list = found.unwrap_or_default();
            }
            Ok(())
        };
        txn.outcome = match reading.await {
            Ok(()) => Outcome::Committed,
            Err(error) if crate::is_excusable(&error) => Outcome::Aborted,
            Err(error) => return Err(error),
        };
        Ok(txn)
    }

    /// Adds to `history` a read of every key in it, so that every append can be judged.
    pub async fn read_all(
        &mut self,
        history: &mut Vec<Transaction>,
        clock: impl Fn() -> u64,
    ) -> Result<(), Error> {
        let keys: BTreeSet<u64> =
            history.iter().flat_map(|txn| &txn.steps).map(Step::key).collect();
        for keys in Vec::from_iter(keys).chunks(KEYS_PER_FINAL_READ) {
            let reads = keys.iter().map(|&key| Step::Read { key, list: Vec::new() });
            let txn = self.begin(reads.collect(), clock());
            let steps = self.perform(&txn.steps, Latching::None).await?;
            history.push(Transaction {
                completed: clock(),
                outcome: Outcome::Committed,
                steps,
                ..txn
            });
        }
        Ok(())
    }

    fn begin(&mut self, steps: Vec<Step>, now: u64) -> Transaction {
        let (process, sequence) = (self.process, self.sequence);
        self.sequence += 1;
        Transaction {
            process,
            sequence,
            invoked: now,
            completed: now,
            outcome: Outcome::Unknown,
            steps,
        }
    }

    async fn perform(&self, steps: &[Step], latching: Latching) -> Result<Vec<Step>, Error> {
        let (lists, mut steps, gives_way) = (self.lists.clone(), steps.to_vec(), self.gives_way);
        let body = async move |tx: &mut AsyncTx| {
            for step in &mut steps {
                let found = match (latching, &*step) {
                    (Latching::All, _) | (Latching::Writes, Step::Append { .. }) => {
                        tx.get_for_update(&lists, &step.key()).await?
                    }
                    _ => tx.get(&lists, &step.key()).await?,
                };
                if gives_way {
                    pandora_txn::yield_now().await;
                }
                let mut found = found.unwrap_or_default();
                match step {
                    Step::Read { list, .. } => *list = found,
                    Step::Append { key, value } => {
                        found.push(*value);
                        tx.put(&lists, key, &found)?;
                    }
                }
            }
            Ok(steps)
        };
        self.db.transact_async(body).await
    }
}
