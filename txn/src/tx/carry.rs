//! Carrying a transaction over a barrier that moves no primary.
//!
//! The barrier fails the transaction's next round. That unwinds the call which is under way, and with
//! it every address that was only a step on the way. What is left is the read set and the write set.
//! They are checked here, and the call is made again, so a commit validates in the epoch that it logs in.
//!
//! Validation cannot see that a table has been dropped or sealed, since that changes none of its rows. So
//! nothing that the transaction knows of a table outlives the barrier: it asks the catalog again.

use std::collections::BTreeSet;

use pandora_control::Extents;
use pandora_marks::{mark, planted};

use super::lookup::Step;
use super::{State, Transaction};
use crate::{Boxed, Conflict, Error, Result, TableId};

impl Transaction {
    /// Returns `error`, unless all it says is that there was a barrier which the transaction outlives.
    #[cold]
    pub(super) fn carry_over(&mut self, mut error: Error) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            while error == Conflict::Reconfigured.into()
                && self.may_outlive_epoch()
                && self.coordinator.is_behind()
            {
                match self.enter_next_epoch().await {
                    Ok(true) => {
                        mark!("carried-over-barrier");
                        return Ok(());
                    }
                    Ok(false) => break,
                    Err(next) => error = next,
                }
            }
            Err(error)
        })
    }

    fn may_outlive_epoch(&self) -> bool {
        !self.trees.is_tied_to_epoch && !self.plan.is_compaction && self.trees.dropped.is_none()
    }

    /// Returns false if the transaction has touched what was dropped or retired.
    async fn enter_next_epoch(&mut self) -> Result<bool> {
        self.withdraw_plan();
        self.allocator.reset(&self.coordinator);
        self.inherit_retirements(self.plan.retirements);
        let recalled = self.coordinator.catch_up().await?;
        if self.has_touched(&recalled) {
            mark!("aborted-by-recall");
            return Ok(false);
        }
        self.restart_lookups();
        // A table that was sealed may have been replaced since.
        mark!("seal-meets-barrier" if !self.trees.sealed.is_empty());
        if !planted!("seal-outlives-barrier") {
            self.trees.sealed.clear();
        }
        let gaps = self.reads.gaps.iter().map(|gap| gap.table);
        let tables: BTreeSet<TableId> = self.accesses.iter().map(|a| a.table).chain(gaps).collect();
        for table in tables {
            match self.tree(table).await {
                Ok(_) => {}
                Err(Error::NoTable(_)) => {
                    mark!("aborted-by-drop");
                    return Ok(false);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(true)
    }

    fn has_touched(&self, recalled: &Extents) -> bool {
        let records = self.accesses.iter().filter_map(|access| Some(access.found()?.address));
        let chunks = self.accesses.ids().flat_map(|id| self.accesses.stored_chunks(id));
        let leaves = self.reads.gaps.iter().map(|gap| gap.leaf);
        let rows = self.reads.scanned.rows().iter().map(|row| row.address);
        let mut addresses = records.chain(rows).chain(chunks).chain(leaves);
        !recalled.is_empty() && addresses.any(|address| recalled.contains(address.position()))
    }

    /// Makes the pending lookups forget how far they had come.
    fn restart_lookups(&mut self) {
        for lookup in self.lookups.iter_mut().filter(|lookup| !matches!(lookup.step, Step::Done)) {
            lookup.step = match self.accesses[lookup.id].state {
                State::Found(found) => Step::remembered(found.address),
                State::Unknown | State::Absent => Step::Cache,
            };
        }
    }
}
