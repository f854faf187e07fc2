//! Rewriting records and tree nodes as they are, to get them out of slabs that are being emptied.

use std::pin::pin;
use std::sync::Arc;

use super::{RecordId, Transaction};
use crate::coordinator::{ARCHIVE_PATIENCE, BRIEFLY, Backoff, Logged};
use crate::layout::SlabId;
use crate::setback::Setback;
use crate::tree::Tree;
use crate::{Address, Result, TableId};

impl Transaction {
    /// Makes this a transaction that empties the ascending `slabs`.
    pub(crate) fn vacate(&mut self, slabs: Arc<[SlabId]>, is_frugal: bool) {
        self.plan.begin();
        self.plan.is_compaction = true;
        self.plan.is_short_of_room = true;
        self.allocator.shun(slabs);
        if is_frugal {
            self.allocator.be_frugal();
        }
    }

    pub(super) fn is_in_the_way(&self, object: Address) -> bool {
        self.allocator.shuns(self.coordinator.layout().slab_of(object))
    }

    /// Whether a record that has been found, or a chunk of it, is in one of those slabs.
    pub(crate) fn must_move(&self, record: RecordId) -> bool {
        let address = self.accesses[record].found().map(|found| found.address);
        let mut objects = address.into_iter().chain(self.accesses.stored_chunks(record));
        objects.any(|object| self.is_in_the_way(object))
    }

    /// Has the commit move what [`Transaction::must_move`] of a record that has been fetched.
    pub(crate) fn displace(&mut self, record: RecordId) -> Result<()> {
        assert!(self.plan.is_compaction && self.accesses[record].write.is_none());
        let access = &mut self.accesses[record];
        let value = access.found().and_then(|found| found.value).expect("it has been fetched");
        access.observed = true;
        access.is_displaced = true;
        self.accesses.put_kept(record, value)
    }

    /// Moves those nodes at `level` that cover `keys` and are in the way, and commits. Returns how
    /// many there were. No key is read or written, so there is nothing to validate.
    pub(crate) async fn displace_nodes(
        &mut self,
        table: TableId,
        level: u8,
        keys: &[&[u8]],
    ) -> Result<u64> {
        assert!(self.plan.is_compaction && self.accesses.iter().next().is_none());
        self.enter()?;
        let result = self.commit_relocations(table, level, keys).await;
        self.leave(result)
    }

    /// Plans again after a setback, as any commit does, but gives up on a latch that stays held.
    async fn commit_relocations(
        &mut self,
        table: TableId,
        level: u8,
        keys: &[&[u8]],
    ) -> Result<u64> {
        let tree = self.tree(table).await?;
        let mut backoff = Backoff::default();
        loop {
            if self.coordinator.is_frozen() {
                self.coordinator.await_thaw().await?;
            }
            let watch = self.coordinator.watch()?;
            let ended = watch.run(pin!(self.relocate_and_log(tree, level, keys))).await;
            match ended {
                None => self.coordinator.recover_from_revocation().await?,
                Some(Err(Setback::Busy(_) | Setback::Stale | Setback::LogFull(_)))
                    if backoff.waited() < BRIEFLY => {}
                Some(result) => return Ok(result?),
            }
            self.withdraw_plan();
            self.coordinator.flush_releases().await?;
            self.coordinator.pause(&mut backoff).await?;
        }
    }

    async fn relocate_and_log(
        &mut self,
        tree: Tree,
        level: u8,
        keys: &[&[u8]],
    ) -> Result<u64, Setback> {
        let mut moved = 0;
        for key in keys {
            moved += u64::from(self.editor().relocate(tree, level, key).await?);
        }
        // The thaw is awaited with nothing held.
        if self.coordinator.is_frozen() {
            return Err(Setback::Stale);
        }
        if moved > 0 {
            let entry = self.write_entry();
            let entry = self.settle_images(entry).await?;
            if let Logged::NoRoom(log) = self.coordinator.log(entry, ARCHIVE_PATIENCE).await? {
                return Err(Setback::LogFull(log));
            }
            self.note_committed_plan();
        }
        Ok(moved)
    }
}
