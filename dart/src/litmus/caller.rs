//! What a task of a real process does in one slot.

use std::cell::RefCell;
use std::fs::File;
use std::ops::{AddAssign, Range};

use anyhow::{Context, Result};
use fastrand::Rng;
use pandora_control::Time;
use serde::{Deserialize, Serialize};

use super::{Failure, Point, Slot, Trial};
use crate::history::{Client, Journal, Outcome};

/// What one caller does in a slot at most. Every read of a list is recorded whole, so lists have
/// to stay short.
const INSTANCES_PER_SLOT: usize = 64;
const APPENDS_PER_SLOT: usize = 8;
/// One list-append transaction in so many is a snapshot.
const SNAPSHOT_ODDS: u32 = 32;

/// What callers have done.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Tally {
    /// Instances that committed.
    pub commits: u64,
    /// Assertions that held.
    pub assertions: u64,
    /// Calls that failed in a way that a fault excuses.
    pub excused: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Tally) {
        self.commits += other.commits;
        self.assertions += other.assertions;
        self.excused += other.excused;
    }
}

/// One of the tasks of a worker.
pub struct Caller {
    client: Client,
    rng: Rng,
    /// What it has done, until somebody takes this.
    pub tally: Tally,
}

impl Caller {
    /// `client` must be its own.
    pub fn new(client: Client, rng: Rng) -> Caller {
        Caller { client: client.interleaving(), rng, tally: Tally::default() }
    }

    /// Writes and asserts until the slot is over.
    pub async fn litmus(&mut self, trial: Trial<'_>) -> Result<()> {
        let Tally { commits, assertions, excused } = &mut self.tally;
        for _ in
            (0..INSTANCES_PER_SLOT).take_while(|&done| done == 0 || Slot::now().0 == trial.group)
        {
            let results = [trial.write(&mut self.rng).await, trial.assert().await];
            for (result, count) in results.into_iter().zip([&mut *commits, &mut *assertions]) {
                match result {
                    Ok(()) => *count += 1,
                    Err(Failure::Excusable(_)) => *excused += 1,
                    Err(violation) => return Err(violation.into()),
                }
            }
        }
        Ok(())
    }

    /// Runs list-append transactions until the slot is over, and records them.
    pub async fn list_append(
        &mut self,
        keys: &Range<u64>,
        slot: Slot,
        journal: &RefCell<Journal<File>>,
        probe: &dyn Fn(Point),
    ) -> Result<()> {
        for _ in (0..APPENDS_PER_SLOT).take_while(|&done| done == 0 || Slot::now() == slot) {
            let mut recorded = Ok(());
            let begun = |txn: &_| {
                recorded = journal.borrow_mut().record(txn);
                // The client has no points of its own, so faults are timed from a transaction's start.
                probe(Point::Statement);
                probe(Point::Commit);
            };
            let clock = || Time::real().0;
            let txn = if self.rng.u32(..SNAPSHOT_ODDS) == 0 {
                let pause = async |rng: &mut Rng| {
                    probe(Point::Statement);
                    for _ in 0..rng.u8(..32) {
                        pandora_txn::yield_now().await;
                    }
                };
                self.client.run_snapshot(keys.clone(), &mut self.rng, clock, pause).await?
            } else {
                self.client.run_random(keys.clone(), &mut self.rng, clock, begun).await?
            };
            recorded
                .and_then(|()| journal.borrow_mut().record(&txn))
                .context("cannot write the journal")?;
            match txn.outcome {
                Outcome::Committed => self.tally.commits += 1,
                Outcome::Aborted | Outcome::Unknown => self.tally.excused += 1,
            }
        }
        Ok(())
    }
}
