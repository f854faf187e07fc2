//! What all processes of a run agree on without talking: the tables, and what to test when.
//!
//! The host's clock is cut into slots. In each, every worker piles onto the same few variables, and
//! then moves on. So what a crash leaves behind is not overwritten, and can be asserted at the end.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use clap::builder::PossibleValuesParser;
use clap::value_parser;
use pandora::Db;
use pandora_control::Time;
use pandora_dart::history::Lists;
use pandora_dart::litmus::{Litmus, TESTS, Variables};

pub const LIST_APPEND: &str = "list-append";
const SLOT_NS: u64 = 20_000_000;

fn all_names() -> Vec<&'static str> {
    TESTS.iter().map(|test| test.name).chain([LIST_APPEND]).collect()
}

#[derive(clap::Args, Clone)]
pub struct Plan {
    /// Which tests to run [default: all]
    #[arg(value_name = "TEST", value_parser = PossibleValuesParser::new(all_names()))]
    #[arg(default_values = all_names(), hide_default_value = true)]
    pub tests: Vec<String>,
    /// Widen each test from 2 variables up to this many
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u64).range(2..=64))]
    pub variables: u64,
}

/// What the workers do in one slot.
pub enum Work {
    Litmus { test: &'static Litmus, width: u64 },
    ListAppend { keys: Range<u64> },
}

impl Plan {
    /// The name of the test that `slot` is for, and the work.
    pub fn work(&self, Slot(slot): Slot) -> (&str, Work) {
        let count = self.tests.len() as u64;
        let (name, turn) = (&self.tests[(slot % count) as usize], slot / count);
        let work = match TESTS.iter().find(|test| test.name == name) {
            Some(test) => Work::Litmus { test, width: 2 + turn % (self.variables - 1) },
            // Each turn shares keys with the next, so that dependencies reach across the run.
            None => Work::ListAppend { keys: 2 * turn..2 * turn + 4 },
        };
        (name, work)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Slot(pub u64);

impl Slot {
    pub fn now() -> Slot {
        Slot(Time::real().0 / SLOT_NS)
    }

    pub fn time_left(self) -> Duration {
        Time((self.0 + 1) * SLOT_NS) - Time::real()
    }
}

/// The tables of one run.
pub struct Tables {
    pub variables: Variables,
    pub lists: Lists,
}

impl Tables {
    pub fn open(db: &Db, prefix: &str) -> Result<Tables> {
        let variables = db.table(&format!("{prefix}-variables"))?;
        Ok(Tables { variables, lists: db.table(&format!("{prefix}-lists"))? })
    }

    pub fn remove(self, db: &Db) -> Result<()> {
        db.drop_table(self.variables.name())?;
        db.drop_table(self.lists.name())?;
        Ok(())
    }
}
