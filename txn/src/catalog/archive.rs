//! What an archive needs of the catalog.

use std::sync::Arc;

use super::StoredTable;
use super::rows::{Catalog, State, parse_entry};
use crate::log::Change;
use crate::tx::transact;
use crate::{Engine, Result, TableId};

/// What a new row of the catalog says of a table, if anything.
pub(crate) fn change_of(key: &[u8], value: &[u8]) -> Option<Change<'static>> {
    let (id, entry) = parse_entry(key, value)?;
    Some(entry.table(id).map_or(Change::Drop(id.0), Change::Table))
}

/// Every table, staged ones included, and the last id that was given out.
pub async fn inventory(engine: &Arc<Engine>) -> Result<(Vec<StoredTable>, u32)> {
    transact!(engine, |tx| {
        let mut catalog = Catalog::new(&mut tx);
        let entries = catalog.entries().await?.into_iter();
        let tables = entries.filter_map(|(id, entry)| entry.table(id)).collect();
        Ok((tables, catalog.last_id().await?))
    })
    .await
}

/// For a cluster that is being loaded: makes sure that no id up to `last_id` is given out.
pub async fn reserve_ids(engine: &Arc<Engine>, last_id: u32) -> Result<()> {
    transact!(engine, |tx| Catalog::new(&mut tx).reserve_ids(last_id).await).await
}

/// For a cluster that is being loaded: creates a table as it was, with no rows.
pub async fn reinstate(engine: &Arc<Engine>, table: &StoredTable) -> Result<()> {
    transact!(engine, |tx| {
        let mut catalog = Catalog::new(&mut tx);
        catalog.add_as(table.id, table.birth, State::Live(table.info.clone())).await?;
        catalog.set_name(&table.info.name, table.id, None)
    })
    .await
}

/// For a cluster that is being loaded: adds rows to a table, in one transaction.
pub async fn fill(engine: &Arc<Engine>, table: TableId, rows: &[(&[u8], &[u8])]) -> Result<()> {
    transact!(engine, |tx| rows.iter().try_for_each(|(key, value)| tx.put_bytes(table, key, value)))
        .await
}

/// Remembers which tables there are, so that handles from before a rollback can be told to be theirs.
pub async fn inherit(engine: &Arc<Engine>) -> Result<()> {
    let (tables, _) = inventory(engine).await?;
    let births = tables.into_iter().map(|table| (table.id, table.birth));
    engine.shared.heritage.get_or_init(|| births.collect());
    Ok(())
}
