//! List-append histories, and a checker of their strict serializability.
//!
//! Every key holds a list, and every value is appended once. So one read shows the order of all the
//! writes before it, and the dependencies between transactions can be inferred rather than searched
//! for. The method is that of Elle (Kingsbury and Alvaro, VLDB 2020).

mod check;
mod client;
mod edn;
mod graph;
mod journal;
mod survivors;
#[cfg(test)]
mod tests;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use check::{Anomaly, AnomalyKind, check};
pub use client::{Client, Lists};
pub use edn::write_edn;
pub use journal::{Journal, merge, read_journal};
pub use survivors::{Survivors, check_survivors};

/// One statement of a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Step {
    /// Adds a value to the end of a list.
    Append {
        /// Which list.
        key: u64,
        /// A value that no other step appends to this list.
        value: u64,
    },
    /// Reads a whole list. A key that was never written holds the empty one.
    Read {
        /// Which list.
        key: u64,
        /// What was read. It means nothing unless the transaction committed.
        list: Vec<u64>,
    },
}

impl Step {
    /// The key that the step uses.
    pub fn key(&self) -> u64 {
        let (Step::Append { key, .. } | Step::Read { key, .. }) = self;
        *key
    }
}

/// What a transaction's caller was told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// It took effect, at some instant between its invocation and its completion.
    Committed,
    /// It took no effect.
    Aborted,
    /// It may take effect, whole, at any time after its invocation. So it is with one in flight.
    Unknown,
}

/// A transaction as its caller saw it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transaction {
    /// The caller, which runs one transaction at a time.
    pub process: u64,
    /// How many transactions the caller had begun before.
    pub sequence: u64,
    /// A time before it began, on a clock that all callers share.
    pub invoked: u64,
    /// A time after it ended. It means nothing if the outcome is unknown.
    pub completed: u64,
    /// How it ended.
    pub outcome: Outcome,
    /// What it did.
    pub steps: Vec<Step>,
}

impl Transaction {
    fn name(&self) -> String {
        format!("T{}.{}", self.process, self.sequence)
    }
}

impl fmt::Display for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, invoked at {}, ", self.name(), self.invoked)?;
        match self.outcome {
            Outcome::Committed => write!(f, "committed by {}:", self.completed)?,
            Outcome::Aborted => write!(f, "aborted by {}:", self.completed)?,
            Outcome::Unknown => write!(f, "outcome unknown:")?,
        }
        self.steps.iter().try_for_each(|step| match step {
            Step::Append { key, value } => write!(f, " append({key}, {value})"),
            Step::Read { key, list } if self.outcome == Outcome::Committed => {
                write!(f, " read({key}) = {list:?}")
            }
            Step::Read { key, .. } => write!(f, " read({key})"),
        })
    }
}
