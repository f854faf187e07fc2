//! Freeing the memory of tables that have been dropped, or staged and abandoned.

use std::sync::Arc;

use pandora_control::Epoch;

use super::rows::{Catalog, Entry, State};
use crate::alloc::release_empty_slabs;
use crate::tx::{Transaction, transact};
use crate::{Cursor, Engine, Error, Result, TableId};

/// How many objects one transaction of a sweep frees, at first.
pub(super) const SWEEP_OBJECTS: usize = 512;

/// A sweep that frees fewer objects than this cannot have emptied many slabs.
const MANY_OBJECTS: usize = 64;
const RELEASE_TRIES: usize = 8;

/// Drops those of `staged` that have not been published.
pub async fn discard(engine: &Arc<Engine>, staged: &[TableId]) -> Result<()> {
    sweep_with(engine, staged).await.map(|_| ())
}

/// The epoch that is open, if a dropped table is being kept for a snapshot.
pub(crate) async fn keeps_dropped_table(engine: &Arc<Engine>) -> Result<Option<Epoch>> {
    transact!(engine, |tx| {
        let epoch = tx.coordinator().epoch();
        let mut catalog = Catalog::new(&mut tx);
        let entries = catalog.entries().await?;
        let is_kept = |(_, entry): &(_, Entry)| {
            matches!(entry.state, State::Dropped(epoch) if catalog.is_seen_by_snapshot(epoch))
        };
        Ok(entries.iter().any(is_kept).then_some(epoch))
    })
    .await
}

/// Frees the memory of every dropped table that no snapshot can see, and says whether there was one.
/// Any process can do this, and several can at once.
pub async fn sweep(engine: &Arc<Engine>) -> Result<bool> {
    sweep_with(engine, &[]).await
}

async fn sweep_with(engine: &Arc<Engine>, unwanted: &[TableId]) -> Result<bool> {
    let doomed = transact!(engine, |tx| {
        let mut catalog = Catalog::new(&mut tx);
        let mut doomed = Vec::new();
        for (id, entry) in catalog.entries().await? {
            match entry.state {
                State::Dropped(epoch) => doomed.push((id, epoch)),
                State::Staged(_, owner) if unwanted.contains(&id) || catalog.has_left(owner) => {
                    doomed.push((id, catalog.mark_dropped(id).await?));
                }
                State::Staged(..) | State::Live(_) | State::Sealed(..) => {}
            }
        }
        doomed.retain(|&(_, epoch)| !catalog.is_seen_by_snapshot(epoch));
        Ok(doomed)
    });
    let doomed = doomed.await?;
    let mut freed = 0;
    for &(id, epoch) in &doomed {
        engine.pass_barrier(epoch).await?;
        let mut objects = SWEEP_OBJECTS;
        loop {
            match transact!(engine, |tx| sweep_some(&mut tx, id, objects).await).await {
                Ok(0) => break,
                Ok(count) => freed += count,
                Err(Error::TooLarge { .. }) if objects > 1 => objects /= 2,
                Err(Error::UnknownOutcome(reason)) => return Err(Error::Unavailable(reason)),
                Err(error) => return Err(error),
            }
        }
    }
    // Another barrier may cut this short, and the slabs are then reclaimed when they are needed.
    for _ in (0..RELEASE_TRIES).filter(|_| freed >= MANY_OBJECTS) {
        match release_empty_slabs(engine).await {
            Err(Error::Conflict(_)) => {}
            released => return released.map(|()| true),
        }
    }
    Ok(!doomed.is_empty())
}

/// Deletes the first records of a dropped table, or the table if it has none. Returns how many objects
/// those records took up, which is zero once the table is gone.
async fn sweep_some(tx: &mut Transaction, id: TableId, objects: usize) -> Result<usize> {
    let Some(entry) = Catalog::new(tx).entry(id).await? else { return Ok(0) };
    assert!(matches!(entry.state, State::Dropped(_)), "a table that was dropped stays so");
    tx.open_dropped_tree(id, entry.root());
    let freed = delete_first(tx, id, objects).await?;
    if freed == 0 {
        tx.destroy_dropped_tree();
        Catalog::new(tx).remove_entry(id)?;
    }
    Ok(freed)
}

/// Deletes the first records of a table, until they come to so many `objects`, and returns how many.
pub(super) async fn delete_first(
    tx: &mut Transaction,
    id: TableId,
    objects: usize,
) -> Result<usize> {
    let mut keys = Vec::new();
    let mut freed = 0;
    let mut cursor = Cursor::new(id, Vec::new(), None);
    cursor.limit = objects;
    while freed < objects
        && let Some(record) = tx.next_key(&mut cursor).await?
    {
        freed += tx.object_count(record);
        keys.push(tx.key(record).to_vec());
    }
    keys.iter().try_for_each(|key| tx.delete(id, key))?;
    Ok(freed)
}
