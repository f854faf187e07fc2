//! Freeing the memory of tables that have been dropped, or staged and abandoned.

use std::sync::Arc;

use super::rows::{Catalog, State};
use crate::tx::{Transaction, transact};
use crate::{Cursor, Engine, Error, Result, TableId};

/// How many objects one transaction of a sweep frees, at first.
const SWEEP_OBJECTS: usize = 512;

/// Drops those of `staged` that have not been published.
pub async fn discard(engine: &Arc<Engine>, staged: &[TableId]) -> Result<()> {
    sweep_with(engine, staged).await.map(|_| ())
}

/// Frees the memory of every dropped table, and says whether there was one. Any process can do
/// this, and several can at once.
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
                State::Staged(..) | State::Live(_) => {}
            }
        }
        Ok(doomed)
    });
    let doomed = doomed.await?;
    for &(id, epoch) in &doomed {
        engine.pass_barrier(epoch).await?;
        let mut objects = SWEEP_OBJECTS;
        loop {
            match transact!(engine, |tx| sweep_some(&mut tx, id, objects).await).await {
                Ok(true) => break,
                Ok(false) => {}
                Err(Error::TooLarge { .. }) if objects > 1 => objects /= 2,
                Err(Error::UnknownOutcome(reason)) => return Err(Error::Unavailable(reason)),
                Err(error) => return Err(error),
            }
        }
    }
    Ok(!doomed.is_empty())
}

/// Deletes the first records of a dropped table, or the table if it has none. Says whether it is gone.
async fn sweep_some(tx: &mut Transaction, id: TableId, objects: usize) -> Result<bool> {
    let Some(entry) = Catalog::new(tx).entry(id).await? else { return Ok(true) };
    assert!(matches!(entry.state, State::Dropped(_)), "a table that was dropped stays so");
    tx.open_dropped_tree(id, entry.root());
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
    if keys.is_empty() {
        tx.destroy_dropped_tree();
        Catalog::new(tx).remove_entry(id)?;
    }
    Ok(keys.is_empty())
}
