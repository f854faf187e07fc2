//! The catalog: a table, at a fixed root, of the other tables.
//!
//! It is the top layer. Each operation here is one or more ordinary transactions.
//!
//! A drop is a mark and then a barrier, and its caller may be cancelled or die between the two. So
//! whoever finds the mark passes the barrier too, before saying that the table is gone. A drop has
//! then happened either for everybody or, as far as anybody can tell, not yet.

mod archive;
mod changes;
mod fill;
mod load;
mod migrate;
mod past;
mod rows;
mod sweep;

use std::ops::ControlFlow;
use std::sync::Arc;

pub use archive::{inherit, inventory};
pub use changes::Change;
pub use fill::{append, fill};
pub use load::{Packing, Tally, reinstate, reinstate_name, reserve_ids, unfill};
pub use migrate::{interrupted, rename, replace_sealed, seal, unseal};
use pandora_control::Epoch;
pub use past::list_in;
pub(crate) use past::{root_in, trees_in};
use rows::{Catalog, Entry, State, name_key};
pub(crate) use sweep::keeps_dropped_table;
pub use sweep::{discard, sweep};

pub use crate::record::TableInfo;
use crate::tx::transact;
use crate::{Address, Engine, Error, Result, TableId, Transaction};

/// The longest table name.
pub const MAX_TABLE_NAME_BYTES: usize = 255;

/// A table that has not been dropped.
#[derive(Clone, Debug)]
pub struct StoredTable {
    /// Its id.
    pub id: TableId,
    /// A random number, which tells it from a table that has its id in another life of the database.
    pub birth: u64,
    /// Its name and types.
    pub info: TableInfo,
    /// False while it is staged.
    pub is_named: bool,
}

/// Describes a table.
pub fn describe(name: &str, key_type: String, value_type: String) -> TableInfo {
    TableInfo { name: name.into(), key_type, value_type }
}

/// The error for a name that no table has.
pub fn missing(name: &str) -> Error {
    Error::NoTable(format!("there is no table named {name:?}"))
}

fn dropped(engine: &Engine, id: TableId) -> Error {
    Error::NoTable(match engine.opened_table(id) {
        Some(TableInfo { name, .. }) => format!("table {name:?} has been dropped"),
        None => "the table has been dropped".into(),
    })
}

/// The error for a staged table that is gone. Nobody else can name it, so it went with its process's id.
pub fn staging_lost() -> Error {
    let reason = "no table has changed: this process was evicted, as after a pause, and the tables \
                  that it was filling were discarded; run it again";
    Error::Unavailable(reason.into())
}

/// The root of a table that has not been dropped, and whether it is sealed, for a transaction that waits.
pub(crate) async fn root(engine: &Arc<Engine>, id: TableId) -> Result<(Address, bool)> {
    let found = transact!(as Nested, engine, |tx| {
        let mut catalog = Catalog::new(&mut tx);
        let entry = catalog.entry(id).await?.ok_or_else(|| dropped(engine, id))?;
        Ok((catalog.sealer(&entry.state).is_some(), entry))
    });
    let (is_sealed, entry) = found.await?;
    let State::Dropped(epoch) = entry.state else { return Ok((entry.root(), is_sealed)) };
    engine.pass_barrier(epoch).await?;
    Err(dropped(engine, id))
}

/// Passes the barrier that a drop may still owe.
async fn settle(engine: &Arc<Engine>, unsettled_in: Option<Epoch>) -> Result<()> {
    match unsettled_in {
        Some(epoch) => engine.pass_barrier(epoch).await,
        None => Ok(()),
    }
}

/// A tree that takes up memory.
pub(crate) struct StoredTree {
    pub(crate) table: TableId,
    pub(crate) root: Address,
    /// Whether it is a table that users can see.
    pub(crate) is_live: bool,
    pub(crate) is_dropped: bool,
}

/// Every tree: those of dropped and staged tables too, and the catalog's own.
pub(crate) async fn trees(tx: &mut Transaction) -> Result<Vec<StoredTree>> {
    let entries = Catalog::new(tx).entries().await?;
    Ok(trees_of(entries, tx.coordinator().layout().catalog_root))
}

fn trees_of(entries: Vec<(TableId, Entry)>, catalog_root: Address) -> Vec<StoredTree> {
    let tree = |(table, entry): (TableId, Entry)| StoredTree {
        table,
        root: entry.root(),
        is_live: matches!(entry.state, State::Live(_) | State::Sealed(..)),
        is_dropped: matches!(entry.state, State::Dropped(_)),
    };
    let catalog = StoredTree {
        table: TableId::CATALOG,
        root: catalog_root,
        is_live: false,
        is_dropped: false,
    };
    entries.into_iter().map(tree).chain([catalog]).collect()
}

/// The tables that have names, in the order of those.
fn named_of(entries: Vec<(TableId, Entry)>) -> Vec<StoredTable> {
    let tables = entries.into_iter().filter_map(|(id, entry)| entry.table(id));
    let mut tables = Vec::from_iter(tables.filter(|table| table.is_named));
    tables.sort_by(|a, b| a.info.name.cmp(&b.info.name));
    tables
}

/// The table with this name.
pub async fn open(engine: &Arc<Engine>, name: &str) -> Result<StoredTable> {
    let found = transact!(engine, |tx| {
        let mut catalog = Catalog::new(&mut tx);
        let table = catalog.named(name).await?;
        let unsettled_in = catalog.unsettled_in(name).await?;
        Ok((table, unsettled_in))
    });
    let (table, unsettled_in) = found.await?;
    settle(engine, unsettled_in).await?;
    table.ok_or_else(|| missing(name))
}

/// The table with this name, which is created if there is none, and whether it was.
pub async fn create(engine: &Arc<Engine>, info: &TableInfo) -> Result<(StoredTable, bool)> {
    loop {
        let attempt = transact!(engine, |tx| {
            let mut catalog = Catalog::new(&mut tx);
            let table = catalog.named(&info.name).await?;
            if let Some(epoch) = catalog.unsettled_in(&info.name).await? {
                return Ok(ControlFlow::Continue(epoch));
            }
            if let Some(table) = table {
                return Ok(ControlFlow::Break((table, false)));
            }
            let (id, birth) = catalog.add(State::Live(info.clone())).await?;
            catalog.set_name(&info.name, id, None)?;
            let table = StoredTable { id, birth, info: info.clone(), is_named: true };
            Ok(ControlFlow::Break((table, true)))
        });
        match attempt.await? {
            ControlFlow::Continue(epoch) => engine.pass_barrier(epoch).await?,
            ControlFlow::Break(found) => return Ok(found),
        }
    }
}

/// All tables, by name.
pub async fn list(engine: &Arc<Engine>) -> Result<Vec<StoredTable>> {
    let found = transact!(engine, |tx| {
        let mut catalog = Catalog::new(&mut tx);
        Ok((catalog.entries().await?, catalog.any_unsettled_in().await?))
    });
    let (entries, unsettled_in) = found.await?;
    settle(engine, unsettled_in).await?;
    Ok(named_of(entries))
}

/// Drops a table, and frees its memory.
pub async fn drop(engine: &Arc<Engine>, name: &str) -> Result<()> {
    let attempt = transact!(engine, |tx| {
        let mut catalog = Catalog::new(&mut tx);
        let Some(StoredTable { id, .. }) = catalog.named(name).await? else {
            return Ok(Err(catalog.any_unsettled_in().await?));
        };
        catalog.remove_name(name)?;
        Ok(Ok(catalog.drop_named(id).await?))
    });
    match attempt.await? {
        Ok(epoch) => finish_drop(engine, epoch).await,
        Err(unsettled_in) => settle(engine, unsettled_in).await.and(Err(missing(name))),
    }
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
pub async fn stage(engine: &Arc<Engine>, info: &TableInfo) -> Result<StoredTable> {
    name_key(&info.name)?;
    transact!(engine, |tx| {
        let mut catalog = Catalog::new(&mut tx);
        let owner = catalog.process();
        let (id, birth) = catalog.add(State::Staged(info.clone(), owner)).await?;
        Ok(StoredTable { id, birth, info: info.clone(), is_named: false })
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
            let entry = catalog.entry(id).await?.ok_or_else(staging_lost)?;
            let State::Staged(info, _) = &entry.state else { return Err(staging_lost()) };
            let mut taken_in = catalog.unsettled_in(&info.name).await?;
            if let Some(StoredTable { id: old, .. }) = catalog.named(&info.name).await? {
                if !overwrite {
                    return Err(Error::Exists);
                }
                taken_in = Some(catalog.drop_named(old).await?);
            }
            replaced_in = replaced_in.or(taken_in);
            catalog.set_name(&info.name, id, taken_in)?;
            catalog.set_entry(id, &Entry { state: State::Live(info.clone()), ..entry })?;
        }
        Ok(replaced_in)
    });
    match replaced_in.await? {
        Some(epoch) => finish_drop(engine, epoch).await,
        None => Ok(()),
    }
}
