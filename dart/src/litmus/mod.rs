//! Litmus tests: small transactions, and an assertion that holds after any number of them.
//!
//! They use only the public API, and have no clock, thread or randomness of their own.

mod caller;
mod catalog;
mod plan;
mod saboteur;
mod script;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::pin::Pin;

use fastrand::Rng;
use pandora::{AsyncTx, Db, Error, Table};

pub use self::caller::{Caller, Tally};
pub use self::plan::{LIST_APPEND, Slot, Tables, Work, all_names};
pub use self::saboteur::Saboteur;
pub use catalog::TESTS;
use script::Script;

/// The table of all litmus tests. A key is a test's name, a group and a variable.
pub type Variables = Table<(String, u64, u64), u64>;

/// The statements of a transaction. Until it commits, what they read may be inconsistent.
type Body<T> = fn(Script<'_>) -> Pin<Box<dyn Future<Output = Result<T, Error>> + '_>>;

/// One test.
pub struct Litmus {
    /// What the command line calls it.
    pub name: &'static str,
    /// What the assertion says, in words.
    claim: &'static str,
    /// Whether an instance plays every role in turn, each in a transaction that begins after the
    /// last was acknowledged. Otherwise it plays one role, chosen at random.
    in_turn: bool,
    /// What an instance does in one role.
    write: Body<()>,
    /// The read-only assertion.
    holds: Body<bool>,
}

/// A place where the caller may crash or pause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    /// A statement has run.
    Statement,
    /// A transaction that writes is about to commit.
    Commit,
}

/// Why a trial did not pass.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    /// An error that a crash or a partition can cause. Nothing is known to be wrong.
    #[error(transparent)]
    Excusable(Error),
    /// The store broke a promise.
    #[error("{0}")]
    Violation(String),
}

/// One test on one set of variables, all absent at first. Any number of callers can share it.
#[derive(Clone, Copy)]
pub struct Trial<'a> {
    /// The store.
    pub db: &'a Db,
    /// Where the variables are.
    pub table: &'a Variables,
    /// The test.
    pub test: &'a Litmus,
    /// Tells these variables from those of the test's other trials.
    pub group: u64,
    /// How many roles there are, at least 2. It is the same for all callers of a group.
    pub width: u64,
    /// Is called at every point.
    pub probe: &'a dyn Fn(Point),
}

impl Trial<'_> {
    /// Runs one instance of the test.
    pub async fn write(&self, rng: &mut Rng) -> Result<(), Failure> {
        let role = rng.u64(..self.width);
        for role in if self.test.in_turn { 0..self.width } else { role..role + 1 } {
            let unique = rng.u64(1..);
            let body = async |tx: &mut AsyncTx| {
                let reads = &RefCell::default();
                (self.test.write)(Script {
                    tx,
                    trial: self,
                    reads,
                    width: self.width,
                    role,
                    unique,
                })
                .await?;
                (self.probe)(Point::Commit);
                Ok(())
            };
            self.db.transact_async(body).await.map_err(|error| self.failure(error))?;
        }
        Ok(())
    }

    /// Runs the assertion.
    pub async fn assert(&self) -> Result<(), Failure> {
        let body = async |tx: &mut AsyncTx| {
            let reads = RefCell::default();
            let script =
                Script { tx, trial: self, reads: &reads, width: self.width, role: 0, unique: 0 };
            let holds = (self.test.holds)(script).await?;
            Ok((holds, reads.into_inner()))
        };
        match self.db.transact_async(body).await.map_err(|error| self.failure(error))? {
            (true, _) => Ok(()),
            (false, reads) => Err(self.violation(format!(
                "it should hold that {}, but a transaction found only the variables {reads:?}",
                self.test.claim
            ))),
        }
    }

    fn failure(&self, error: Error) -> Failure {
        if crate::is_excusable(&error) {
            Failure::Excusable(error)
        } else {
            self.violation(error.to_string())
        }
    }

    fn violation(&self, what: String) -> Failure {
        let Trial { test: Litmus { name, .. }, width, group, .. } = self;
        Failure::Violation(format!("{name} (width {width}, group {group}): {what}"))
    }
}
