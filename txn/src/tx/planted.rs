//! The planted bugs that take the steps of a commit in the wrong order, and so need code of their own.

use pandora_marks::planted;

use super::{Access, Transaction};
use crate::{Conflict, Result, log};

pub(super) fn is_commit_misordered() -> bool {
    planted!("validate-before-latching")
        || planted!("log-then-abort")
        || planted!("log-before-latching")
}

impl Transaction {
    /// Takes a step too early. The commit then goes on as usual.
    pub(super) async fn misorder_commit(&mut self) -> Result<()> {
        if planted!("validate-before-latching") {
            let so_far = self.begin_validation().map_err(|_| Conflict::Changed)?;
            self.validate(so_far).await.map_err(|_| Conflict::Changed)?;
        }
        if planted!("log-then-abort")
            && let Some(halt) = self.latch_records()?
        {
            self.finish_lookups(halt).await?;
        }
        if planted!("log-then-abort") || planted!("log-before-latching") {
            self.log_early().await?;
        }
        Ok(())
    }

    async fn log_early(&mut self) -> Result<()> {
        if self.accesses.iter().any(Access::moves) || self.plan.is_begun() {
            return Ok(());
        }
        let session = self.coordinator.session().clone();
        let latch = self.coordinator.latch();
        self.write_entry();
        let batch = self.coordinator.next_batch();
        let space = &session.log_space;
        let entry = batch.reserved();
        let bytes = entry.len as usize;
        let Some(run) = space.take(0, bytes, &mut 0).filter(|_| !space.spills(bytes)) else {
            return Ok(());
        };
        log::seal(batch.bytes_mut(entry), session.author, run.id, latch);
        let offset = log::offset(&session.layout.geometry, session.log_offset, run.id.slot);
        session.log_links.iter().for_each(|link| batch.write_span(link, offset, entry));
        self.coordinator.round().await.map(|()| space.give_back(run))
    }
}
