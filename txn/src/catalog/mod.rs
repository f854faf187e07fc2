//! The catalog: a table, at a fixed root, of the other tables.
//!
//! ```text
//! "i"        the last id given out
//! "n" name   the id of the table with this name
//! "t" id     its entry
//! ```

mod sweep;

use std::sync::Arc;

use pandora_control::{Epoch, ProcessId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
pub use sweep::{discard, sweep};

use crate::error::within_limit;
use crate::tx::{Transaction, transact};
use crate::{Address, Cursor, Engine, Error, Intent, Result, TableId};

/// The longest table name.
pub const MAX_TABLE_NAME_BYTES: usize = 255;
pub(crate) const CATALOG: TableId = TableId(0);
const LAST_ID: &[u8] = b"i";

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

#[derive(Serialize, Deserialize)]
struct Entry {
    root: u64,
    state: State,
}

/// No state takes more room than the one before it, so a table can be dropped from a full cluster.
#[derive(Serialize, Deserialize)]
enum State {
    /// Being filled by this process, and not yet visible. It is dropped if the process leaves.
    Staged(TableInfo, ProcessId),
    Live(TableInfo),
    /// Dropped in this epoch. Once that has ended nobody uses the table, and it can be emptied.
    Dropped(Epoch),
}

fn name_key(name: &str) -> Result<Vec<u8>> {
    within_limit("table's name", name.len(), MAX_TABLE_NAME_BYTES)?;
    Ok([b"n", name.as_bytes()].concat())
}

fn entry_key(id: TableId) -> Vec<u8> {
    [&b"t"[..], &id.0.to_be_bytes()].concat()
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes)
        .map_err(|error| Error::Corrupt(format!("the catalog is unreadable: {error}")))
}

/// The error for a name that no table has.
pub fn missing(name: &str) -> Error {
    Error::NoTable(format!("there is no table named {name:?}"))
}

fn dropped() -> Error {
    Error::NoTable("the table has been dropped".into())
}

impl Transaction {
    async fn get_item<T: DeserializeOwned>(&mut self, key: &[u8]) -> Result<Option<T>> {
        let record = self.want(CATALOG, key, Intent::Read)?;
        self.fetch(&[record]).await?;
        self.value(record).map(decode).transpose()
    }

    fn put_item(&mut self, key: &[u8], item: &impl Serialize) -> Result<()> {
        self.put_bytes(
            CATALOG,
            key,
            &postcard::to_stdvec(item).expect("catalog items are plain data"),
        )
    }

    async fn entry(&mut self, id: TableId) -> Result<Option<Entry>> {
        self.get_item(&entry_key(id)).await
    }

    async fn entries(&mut self) -> Result<Vec<(TableId, Entry)>> {
        let (mut cursor, mut entries) =
            (Cursor::new(CATALOG, b"t".into(), Some(b"u".into())), Vec::new());
        while let Some(record) = self.next(&mut cursor).await? {
            let id = TableId(u32::from_be_bytes(crate::object::field(self.key(record), 1)));
            entries.push((id, decode(self.value(record).unwrap_or_default())?));
        }
        Ok(entries)
    }

    /// The root of every tree, dropped and staged ones included, and whether it is a live table.
    pub(crate) async fn trees(&mut self) -> Result<Vec<(TableId, Address, bool)>> {
        let tree = |(id, entry): (TableId, Entry)| {
            (id, Address::from_bits(entry.root), matches!(entry.state, State::Live(_)))
        };
        let catalog = (CATALOG, self.net.session.layout.catalog_root, false);
        Ok(self.entries().await?.into_iter().map(tree).chain([catalog]).collect())
    }

    async fn named(&mut self, name: &str) -> Result<Option<(TableId, TableInfo)>> {
        let Some(id) = self.get_item(&name_key(name)?).await? else { return Ok(None) };
        Ok(self.entry(id).await?.and_then(|entry| match entry.state {
            State::Live(info) => Some((id, info)),
            _ => None,
        }))
    }

    async fn add_table(&mut self, state: State) -> Result<TableId> {
        let last: u32 = self.get_item(LAST_ID).await?.unwrap_or(0);
        let id = TableId(
            last.checked_add(1).ok_or(Error::Usage("all table ids have been used".into()))?,
        );
        self.put_item(LAST_ID, &id.0)?;
        let root = self.plant(id).await?.bits();
        self.put_item(&entry_key(id), &Entry { root, state })?;
        Ok(id)
    }

    async fn mark_dropped(&mut self, id: TableId) -> Result<()> {
        let Some(Entry { root, .. }) = self.entry(id).await? else { return Ok(()) };
        self.put_item(
            &entry_key(id),
            &Entry { root, state: State::Dropped(self.net.session.author.epoch) },
        )
    }
}

/// The root of a table that has not been dropped.
pub(crate) async fn root(engine: &Arc<Engine>, id: TableId) -> Result<Address> {
    match transact!(as nested, engine, |tx| tx.entry(id).await).await? {
        Some(Entry { root, state: State::Live(_) | State::Staged(..) }) => {
            Ok(Address::from_bits(root))
        }
        _ => Err(dropped()),
    }
}

/// The table with this name.
pub async fn open(engine: &Arc<Engine>, name: &str) -> Result<(TableId, TableInfo)> {
    transact!(engine, |tx| tx.named(name).await?.ok_or_else(|| missing(name))).await
}

/// The table with this name, which is created if there is none.
pub async fn create(engine: &Arc<Engine>, info: &TableInfo) -> Result<(TableId, TableInfo)> {
    transact!(engine, |tx| {
        if let Some(table) = tx.named(&info.name).await? {
            return Ok(table);
        }
        let id = tx.add_table(State::Live(info.clone())).await?;
        tx.put_item(&name_key(&info.name)?, &id)?;
        Ok((id, info.clone()))
    })
    .await
}

/// All tables, by name.
pub async fn list(engine: &Arc<Engine>) -> Result<Vec<(TableId, TableInfo)>> {
    let live = |(id, entry): (TableId, Entry)| match entry.state {
        State::Live(info) => Some((id, info)),
        _ => None,
    };
    let mut tables: Vec<_> =
        transact!(engine, |tx| tx.entries().await).await?.into_iter().filter_map(live).collect();
    tables.sort_by(|a, b| a.1.name.cmp(&b.1.name));
    Ok(tables)
}

/// Drops a table, and frees its memory.
pub async fn drop(engine: &Arc<Engine>, name: &str) -> Result<()> {
    let epoch = transact!(engine, |tx| {
        let (id, _) = tx.named(name).await?.ok_or_else(|| missing(name))?;
        tx.delete(CATALOG, &name_key(name)?)?;
        tx.mark_dropped(id).await?;
        Ok(tx.net.session.author.epoch)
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
        let state = State::Staged(info.clone(), tx.net.session.author.process);
        tx.add_table(state).await
    })
    .await
}

/// Gives staged tables their names, all at once. Tables that have those names are dropped if
/// `overwrite`.
pub async fn publish(engine: &Arc<Engine>, staged: &[TableId], overwrite: bool) -> Result<()> {
    let replaced_in = transact!(engine, |tx| {
        let mut replaced_in = None;
        for &id in staged {
            let Some(Entry { root, state: State::Staged(info, _) }) = tx.entry(id).await? else {
                return Err(dropped());
            };
            if let Some((old, _)) = tx.named(&info.name).await? {
                if !overwrite {
                    return Err(Error::Exists);
                }
                tx.mark_dropped(old).await?;
                replaced_in = Some(tx.net.session.author.epoch);
            }
            tx.put_item(&name_key(&info.name)?, &id)?;
            tx.put_item(&entry_key(id), &Entry { root, state: State::Live(info) })?;
        }
        Ok(replaced_in)
    });
    match replaced_in.await? {
        Some(epoch) => finish_drop(engine, epoch).await,
        None => Ok(()),
    }
}
