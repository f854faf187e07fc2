//! The catalog: a table, at a fixed root, of the other tables.
//!
//! It is the top layer. Each operation here is one or more ordinary transactions.

mod rows;
mod sweep;

use std::sync::Arc;

use pandora_control::Epoch;
use rows::{Catalog, State, name_key};
use serde::{Deserialize, Serialize};
pub use sweep::{discard, sweep};

use crate::tx::transact;
use crate::{Address, Engine, Error, Result, TableId, Transaction};

/// The longest table name.
pub const MAX_TABLE_NAME_BYTES: usize = 255;

/// A table's name and types.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TableInfo {
    /// Its name.
    pub name: String,
    /// The type of its keys, such as `str` or `(u32, u64)`.
    pub key_type: String,
    /// The type of its values.
    pub value_type: String,
}

/// Describes a table.
pub fn describe(name: &str, key_type: String, value_type: String) -> TableInfo {
    TableInfo { name: name.into(), key_type, value_type }
}

/// The error for a name that no table has.
pub fn missing(name: &str) -> Error {
    Error::NoTable(format!("there is no table named {name:?}"))
}

fn dropped() -> Error {
    Error::NoTable("the table has been dropped".into())
}

/// The root of a table that has not been dropped, for a transaction that waits.
pub(crate) async fn root(engine: &Arc<Engine>, id: TableId) -> Result<Address> {
    let entry = transact!(as nested, engine, |tx| Catalog::new(&mut tx).entry(id).await).await?;
    let usable = entry.filter(|entry| !matches!(entry.state, State::Dropped(_)));
    usable.map(|entry| entry.root()).ok_or_else(dropped)
}

/// A tree that takes up memory.
pub(crate) struct StoredTree {
    pub(crate) table: TableId,
    pub(crate) root: Address,
    /// Whether it is a table that users can see.
    pub(crate) is_live: bool,
}

/// Every tree: those of dropped and staged tables too, and the catalog's own.
pub(crate) async fn trees(tx: &mut Transaction) -> Result<Vec<StoredTree>> {
    let mut trees = Vec::new();
    for (table, entry) in Catalog::new(tx).entries().await? {
        let is_live = matches!(entry.state, State::Live(_));
        trees.push(StoredTree { table, root: entry.root(), is_live });
    }
    let root = tx.coordinator().layout().catalog_root;
    trees.push(StoredTree { table: TableId::CATALOG, root, is_live: false });
    Ok(trees)
}

/// The table with this name.
pub async fn open(engine: &Arc<Engine>, name: &str) -> Result<(TableId, TableInfo)> {
    transact!(engine, |tx| Catalog::new(&mut tx).named(name).await?.ok_or_else(|| missing(name)))
        .await
}

/// The table with this name, which is created if there is none.
pub async fn create(engine: &Arc<Engine>, info: &TableInfo) -> Result<(TableId, TableInfo)> {
    transact!(engine, |tx| {
        let mut catalog = Catalog::new(&mut tx);
        if let Some(table) = catalog.named(&info.name).await? {
            return Ok(table);
        }
        let id = catalog.add(State::Live(info.clone())).await?;
        catalog.set_name(&info.name, id)?;
        Ok((id, info.clone()))
    })
    .await
}

/// All tables, by name.
pub async fn list(engine: &Arc<Engine>) -> Result<Vec<(TableId, TableInfo)>> {
    let entries = transact!(engine, |tx| Catalog::new(&mut tx).entries().await).await?;
    let mut tables = Vec::new();
    for (id, entry) in entries {
        if let State::Live(info) = entry.state {
            tables.push((id, info));
        }
    }
    tables.sort_by(|(_, a), (_, b)| a.name.cmp(&b.name));
    Ok(tables)
}

/// Drops a table, and frees its memory.
pub async fn drop(engine: &Arc<Engine>, name: &str) -> Result<()> {
    let epoch = transact!(engine, |tx| {
        let mut catalog = Catalog::new(&mut tx);
        let (id, _) = catalog.named(name).await?.ok_or_else(|| missing(name))?;
        catalog.remove_name(name)?;
        catalog.mark_dropped(id).await
    });
    finish_drop(engine, epoch.await?).await
}

/// Passes the barrier after which nobody uses the tables that were dropped in `epoch`, and sweeps.
async fn finish_drop(engine: &Arc<Engine>, epoch: Epoch) -> Result<()> {
    let unfinished = |error| {
        Error::UnknownOutcome(format!("other processes may not have seen the change: {error}"))
    };
    engine.pass_barrier(epoch).await.map_err(unfinished)?;
    if let Err(error) = sweep(engine).await {
        tracing::warn!(%error, "a dropped table's memory will be freed when it is needed");
    }
    Ok(())
}

/// Creates a table that has no name yet.
pub async fn stage(engine: &Arc<Engine>, info: &TableInfo) -> Result<TableId> {
    name_key(&info.name)?;
    transact!(engine, |tx| {
        let owner = tx.coordinator().session().author.process;
        Catalog::new(&mut tx).add(State::Staged(info.clone(), owner)).await
    })
    .await
}

/// Gives staged tables their names, all at once. Tables that have those names are dropped if
/// `overwrite`.
pub async fn publish(engine: &Arc<Engine>, staged: &[TableId], overwrite: bool) -> Result<()> {
    let replaced_in = transact!(engine, |tx| {
        let mut catalog = Catalog::new(&mut tx);
        let mut replaced_in = None;
        for &id in staged {
            let entry = catalog.entry(id).await?.ok_or_else(dropped)?;
            let root = entry.root();
            let State::Staged(info, _) = entry.state else { return Err(dropped()) };
            if let Some((old, _)) = catalog.named(&info.name).await? {
                if !overwrite {
                    return Err(Error::Exists);
                }
                replaced_in = Some(catalog.mark_dropped(old).await?);
            }
            catalog.set_name(&info.name, id)?;
            catalog.set_entry(id, root, State::Live(info))?;
        }
        Ok(replaced_in)
    });
    match replaced_in.await? {
        Some(epoch) => finish_drop(engine, epoch).await,
        None => Ok(()),
    }
}
