//! What a transaction reads through if it reads a snapshot. It then has nothing to validate, and can neither
//! write nor latch.

use super::{Accesses, Cursor, Found, RecordId, State};
use crate::object::{Lineage, Version};
use crate::snapshot::Reader;
use crate::{Address, Result, Snapshot, Stats};

/// Fills a transaction's accesses with rows as they were.
pub(super) struct PastReads {
    snapshot: Snapshot,
    /// Of the reads since it was last taken.
    pub(super) cost: Stats,
}

impl PastReads {
    pub(super) fn new(snapshot: &Snapshot) -> Box<PastReads> {
        Box::new(PastReads { snapshot: snapshot.clone(), cost: Stats::default() })
    }

    /// Resolves `ids`.
    pub(super) async fn fetch(&mut self, accesses: &mut Accesses, ids: &[RecordId]) -> Result<()> {
        let mut reader = Reader::new(&self.snapshot);
        reader.cost = Some(Stats::default());
        let result = resolve(&mut reader, accesses, ids).await;
        self.cost += reader.cost.unwrap_or_default();
        result
    }

    /// How many rows a scan that has not begun would give.
    pub(super) async fn count(&mut self, cursor: &Cursor) -> Result<u64> {
        let mut scan = cursor.to_scan(&self.snapshot);
        scan.take_cost();
        let count = scan.count().await;
        self.cost += scan.take_cost().unwrap_or_default();
        count
    }

    /// The next record of a scan.
    pub(super) async fn next(
        &mut self,
        accesses: &mut Accesses,
        cursor: &mut Cursor,
    ) -> Result<Option<RecordId>> {
        let table = cursor.table;
        if cursor.on_snapshot.is_none() {
            let mut scan = cursor.to_scan(&self.snapshot);
            scan.take_cost();
            cursor.on_snapshot = Some(Box::new(scan));
        }
        let scan = cursor.on_snapshot.as_mut().expect("it has begun");
        scan.limit = cursor.limit;
        if !scan.is_ready() {
            let has_rows = scan.prepare().await;
            self.cost += scan.take_cost().unwrap_or_default();
            if !has_rows? {
                return Ok(None);
            }
        }
        let address = scan.address();
        let Some((key, value)) = scan.row() else { return Ok(None) };
        let id = accesses.touch(table, key)?;
        if let State::Unknown = accesses[id].state {
            note_row(accesses, id, Some((address, value)))?;
        }
        cursor.count_row();
        Ok(Some(id))
    }
}

async fn resolve(reader: &mut Reader, accesses: &mut Accesses, ids: &[RecordId]) -> Result<()> {
    let mut keys = Vec::with_capacity(ids.len());
    for &id in ids {
        keys.push((reader.tree(accesses[id].table).await?, accesses.key(id)));
    }
    let rows = reader.get(&keys).await?;
    for (at, &id) in ids.iter().enumerate() {
        note_row(accesses, id, rows.address(at).zip(rows.value(at)))?;
    }
    Ok(())
}

fn note_row(accesses: &mut Accesses, id: RecordId, row: Option<(Address, &[u8])>) -> Result<()> {
    accesses[id].wanted = None;
    let Some((address, value)) = row else {
        accesses[id].state = State::Absent;
        return Ok(());
    };
    accesses.check_room_for(value.len())?;
    accesses[id].state = State::Found(Found {
        address,
        version: Version(0),
        lineage: Lineage::default(),
        value: Some(accesses.arena.push(value)),
        manifest: None,
        latched: false,
    });
    Ok(())
}
