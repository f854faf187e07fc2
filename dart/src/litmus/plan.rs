//! What all processes of a run agree on without talking: the tables, and what to test when.
//!
//! The host's clock is cut into slots. In each, every worker piles onto the same few variables, and
//! then moves on. So what a crash leaves behind is not overwritten, and can be asserted at the end.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use pandora::Db;
use pandora_control::Time;

use super::{Litmus, TESTS, Variables};
use crate::history::Lists;

/// The name of the one test that is not in the catalog.
pub const LIST_APPEND: &str = "list-append";
const SLOT_NS: u64 = 20_000_000;

/// Those of all tests.
pub fn all_names() -> Vec<&'static str> {
    TESTS.iter().map(|test| test.name).chain([LIST_APPEND]).collect()
}

/// What the workers do in one slot.
pub enum Work {
    /// A test of the catalog.
    Litmus {
        /// Which.
        test: &'static Litmus,
        /// On how many variables.
        width: u64,
    },
    /// Transactions for the history checker.
    ListAppend {
        /// The lists to use.
        keys: Range<u64>,
    },
}

/// A stretch of the host's clock.
#[derive(Clone, Copy, PartialEq)]
pub struct Slot(pub u64);

impl Slot {
    /// The name of the test that it is for, one of `tests`, and the work, on at most so many `variables`.
    pub fn work(self, tests: &[String], variables: u64) -> (&str, Work) {
        let Slot(slot) = self;
        let count = tests.len() as u64;
        let (name, turn) = (&tests[(slot % count) as usize], slot / count);
        let work = match TESTS.iter().find(|test| test.name == name) {
            Some(test) => Work::Litmus { test, width: 2 + turn % (variables - 1) },
            // Each turn shares keys with the next, so that dependencies reach across the run.
            None => Work::ListAppend { keys: 2 * turn..2 * turn + 4 },
        };
        (name, work)
    }

    /// The one that the clock is in.
    pub fn now() -> Slot {
        Slot(Time::real().0 / SLOT_NS)
    }

    /// Until the next begins.
    pub fn time_left(self) -> Duration {
        Time((self.0 + 1) * SLOT_NS) - Time::real()
    }
}

/// The tables of one run.
pub struct Tables {
    /// For the tests of the catalog.
    pub variables: Variables,
    /// For list-append.
    pub lists: Lists,
}

impl Tables {
    /// Creates them if need be.
    pub fn open(db: &Db, prefix: &str) -> Result<Tables> {
        let variables = db.table(&format!("{prefix}-variables"))?;
        Ok(Tables { variables, lists: db.table(&format!("{prefix}-lists"))? })
    }

    /// Drops them.
    pub fn remove(self, db: &Db) -> Result<()> {
        db.drop_table(self.variables.name())?;
        db.drop_table(self.lists.name())?;
        Ok(())
    }
}
