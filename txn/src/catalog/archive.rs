//! What an archive needs of the catalog.

use std::sync::Arc;

use super::Change;
use super::StoredTable;
use super::rows::{Catalog, parse_entry};
use crate::tx::transact;
use crate::{Engine, Result};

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

/// Remembers which tables there are, so that handles from before a rollback can be told to be theirs.
pub async fn inherit(engine: &Arc<Engine>) -> Result<()> {
    let (tables, _) = inventory(engine).await?;
    let births = tables.into_iter().map(|table| (table.id, table.birth));
    engine.shared.births_at_rollback.get_or_init(|| births.collect());
    Ok(())
}
