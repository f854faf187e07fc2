//! Rewriting records and tree nodes as they are, to get them out of slabs that are being emptied.

use std::sync::Arc;

use pandora_marks::planted;

use super::restructure::NodeMove;
use super::{Cursor, Intent, RecordId, Transaction, Tx};
use crate::engine::Stake;
use crate::layout::SlabId;
use crate::{Address, Engine, Result, TableId};

/// A transaction that moves things out of some slabs. It changes no row, asks for no room, and gives up on a latch
/// that stays held.
pub(crate) struct Relocation(Tx);

impl Relocation {
    /// Begins one that empties the ascending `slabs`.
    pub(crate) async fn begin(
        engine: &Arc<Engine>,
        slabs: Arc<[SlabId]>,
        is_frugal: bool,
    ) -> Result<Relocation> {
        let mut tx = Tx::begin(engine).await?;
        tx.coordinator.least_stake = Stake::Time;
        tx.plan.begin();
        tx.plan.is_compaction = true;
        tx.plan.is_short_of_room = true;
        tx.allocator.shun(slabs);
        if is_frugal {
            tx.allocator.be_frugal();
        }
        Ok(Relocation(tx))
    }

    /// Has it give up on a row whose taker has died, since a move would erase the only sign of that.
    pub(crate) fn spare_abandoned_rows(&mut self) {
        self.0.coordinator.spares_takers = !planted!("move-erases-death");
    }

    /// Shows `visit` each key that `cursor` comes to, and whether it has chunks and is in the way.
    pub(crate) async fn look_for_chunks(
        mut self,
        cursor: &mut Cursor,
        mut visit: impl FnMut(&[u8], bool),
    ) -> Result<()> {
        while let Some(record) = self.0.next_key(cursor).await? {
            visit(self.0.key(record), self.0.object_count(record) > 1 && self.must_move(record));
        }
        Ok(())
    }

    /// Whether a record that has been found, or a chunk of it, is in one of those slabs.
    fn must_move(&self, record: RecordId) -> bool {
        let accesses = &self.0.accesses;
        let address = accesses[record].found().map(|found| found.address);
        let mut objects = address.into_iter().chain(accesses.stored_chunks(record));
        objects.any(|object| self.0.is_in_the_way(object))
    }

    /// Moves those of `rows` that are in the way. Returns how many there were.
    pub(crate) async fn move_rows(mut self, rows: &[(TableId, Vec<u8>)]) -> Result<u64> {
        let wanted = rows.iter().map(|(table, key)| self.0.want(*table, key, Intent::Update));
        let mut records = wanted.collect::<Result<Vec<_>>>()?;
        self.0.fetch(&records).await?;
        records.retain(|&record| self.must_move(record));
        for &record in &records {
            let access = &mut self.0.accesses[record];
            let value = access.found().and_then(|found| found.value).expect("it has been fetched");
            access.observed = true;
            access.is_displaced = true;
            self.0.accesses.put_kept(record, value)?;
        }
        self.0.commit().await.map(|()| records.len() as u64)
    }

    /// The same for the nodes at `level` that cover `keys`.
    pub(crate) async fn move_nodes(
        mut self,
        table: TableId,
        level: u8,
        keys: &[&[u8]],
    ) -> Result<u64> {
        let node = |key: &[u8]| NodeMove { table, level, key: key.into(), is_moved: false };
        self.0.plan.nodes.extend(keys.iter().copied().map(node));
        self.0.try_commit().await?;
        Ok(self.0.plan.nodes.iter().filter(|node| node.is_moved).count() as u64)
    }
}

impl Transaction {
    pub(super) fn is_in_the_way(&self, object: Address) -> bool {
        self.allocator.shuns(self.coordinator.layout().slab_of(object))
    }
}
