//! The calls that go upwards, from keys to the catalog and to compaction.
//!
//! Both are made of transactions, so each of these runs other transactions on behalf of one. Each
//! says why that cannot recur for ever.

use std::sync::Arc;

use crate::{Address, Engine, Result, TableId, catalog};

/// The root of a table, at its first use in a lane and an epoch, and whether it is sealed. Fails if it has been dropped.
///
/// The caller may hold latches. The nested transaction only reads the catalog, whose root is fixed.
pub(super) async fn look_up_root(engine: &Arc<Engine>, table: TableId) -> Result<(Address, bool)> {
    assert_ne!(table, TableId::CATALOG, "the catalog's root is not looked up");
    catalog::root(engine, table).await
}

/// Frees the memory of dropped tables, for a commit that has found no room. Says whether there was any.
///
/// The caller has aborted, and holds nothing. A sweep shrinks or deletes rows, which needs no room.
pub(super) async fn finish_drops(engine: &Arc<Engine>) -> Result<bool> {
    catalog::sweep(engine).await
}

/// Empties sparse slabs, for a commit that has found no other room. Says whether that gained any.
///
/// The caller has aborted, and holds nothing. A transaction of a compaction never asks for room.
pub(super) async fn compact(engine: &Arc<Engine>) -> Result<bool> {
    crate::compact::compact(engine).await
}

/// Has the snapshots expire if a dropped table is kept for them, for a commit that has found no room.
/// Says whether one was.
///
/// The caller has aborted, and holds nothing. This only reads the catalog.
pub(super) async fn free_kept_drops(engine: &Arc<Engine>) -> Result<bool> {
    match catalog::keeps_dropped_table(engine).await? {
        Some(epoch) => engine.expire_snapshots(epoch).await.map(|()| true),
        None => Ok(false),
    }
}
