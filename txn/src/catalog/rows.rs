//! The catalog's rows, within one transaction.
//!
//! ```text
//! "i"        the last id given out, and when a table was last dropped
//! "n" name   the table with this name
//! "t" id     its entry
//! ```

use pandora_control::{Epoch, ProcessId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{MAX_TABLE_NAME_BYTES, StoredTable, TableInfo};
use crate::error::within_limit;
use crate::object::field;
use crate::{Address, Cursor, Error, Intent, Result, TableId, Transaction};

const SUMMARY: &[u8] = b"i";

/// The row about all tables. It always fits the smallest record, so it can change on a full cluster.
#[derive(Default, Serialize, Deserialize)]
struct Summary {
    last_id: u32,
    /// The last epoch in which a name lost its table.
    dropped_in: Epoch,
}

/// A name's row.
#[derive(Serialize, Deserialize)]
struct Name {
    id: TableId,
    /// The epoch in which this table took the name from another, if it did.
    taken_in: Option<Epoch>,
}

/// A table's row.
#[derive(Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) root: u64,
    /// A random number, which tells it from a table that has its id in another life of the database.
    pub(super) birth: u64,
    pub(super) state: State,
}

impl Entry {
    pub(super) fn root(&self) -> Address {
        Address::from_bits(self.root)
    }

    /// The table that this is the entry of, unless it has been dropped.
    pub(super) fn table(self, id: TableId) -> Option<StoredTable> {
        let is_named = matches!(self.state, State::Live(_) | State::Sealed(..));
        let (State::Live(info) | State::Staged(info, _) | State::Sealed(info, ..)) = self.state
        else {
            return None;
        };
        Some(StoredTable { id, birth: self.birth, info, is_named })
    }
}

/// Being dropped takes the least room, so a table can be dropped from a full cluster.
#[derive(Serialize, Deserialize)]
pub(super) enum State {
    /// Being filled by this process, and not yet visible. It is dropped if the process leaves.
    Staged(TableInfo, ProcessId),
    Live(TableInfo),
    /// Dropped in this epoch. Once that has ended nobody uses the table, and it can be emptied.
    Dropped(Epoch),
    /// Live, but only to be read for as long as this process, which is migrating it, is a member. The
    /// staged table that is to replace it tells one migration of that process from another.
    Sealed(TableInfo, ProcessId, TableId),
}

pub(super) fn name_key(name: &str) -> Result<Vec<u8>> {
    within_limit("table's name", name.len(), MAX_TABLE_NAME_BYTES)?;
    Ok([b"n", name.as_bytes()].concat())
}

pub(super) fn entry_key(id: TableId) -> Vec<u8> {
    [&b"t"[..], &id.0.to_be_bytes()].concat()
}

/// The table and its entry, if this row is one's.
pub(super) fn parse_entry(key: &[u8], value: &[u8]) -> Option<(TableId, Entry)> {
    let id = TableId(u32::from_be_bytes(key.strip_prefix(b"t")?.try_into().ok()?));
    Some((id, decode(value).expect("the catalog wrote it")))
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes)
        .map_err(|error| Error::Corrupt(format!("the catalog is unreadable: {error}")))
}

/// The catalog as one transaction sees it. It reads and writes keys as any user does.
pub(super) struct Catalog<'tx> {
    tx: &'tx mut Transaction,
}

impl<'tx> Catalog<'tx> {
    pub(super) fn new(tx: &'tx mut Transaction) -> Catalog<'tx> {
        Catalog { tx }
    }

    async fn get<T: DeserializeOwned>(&mut self, key: &[u8]) -> Result<Option<T>> {
        let record = self.tx.want(TableId::CATALOG, key, Intent::Read)?;
        self.tx.fetch(&[record]).await?;
        self.tx.value(record).map(decode).transpose()
    }

    fn put(&mut self, key: &[u8], row: &impl Serialize) -> Result<()> {
        let value = postcard::to_stdvec(row).expect("the catalog's rows are plain data");
        self.tx.put_bytes(TableId::CATALOG, key, &value)
    }

    pub(super) async fn entry(&mut self, id: TableId) -> Result<Option<Entry>> {
        self.get(&entry_key(id)).await
    }

    /// The entries of all tables, dropped and staged ones included.
    pub(super) async fn entries(&mut self) -> Result<Vec<(TableId, Entry)>> {
        let mut cursor = Cursor::new(TableId::CATALOG, b"t".into(), Some(b"u".into()));
        let mut entries = Vec::new();
        while let Some(record) = self.tx.next(&mut cursor).await? {
            let id = TableId(u32::from_be_bytes(field(self.tx.key(record), 1)));
            entries.push((id, decode(self.tx.value(record).unwrap_or_default())?));
        }
        Ok(entries)
    }

    /// The live table with this name.
    pub(super) async fn named(&mut self, name: &str) -> Result<Option<StoredTable>> {
        let Some(Name { id, .. }) = self.get(&name_key(name)?).await? else { return Ok(None) };
        Ok(self.entry(id).await?.and_then(|entry| entry.table(id)).filter(|table| table.is_named))
    }

    async fn summary(&mut self) -> Result<Summary> {
        Ok(self.get(SUMMARY).await?.unwrap_or_default())
    }

    /// The epoch that must end before anybody is told which table has `name`, or that none has. Until
    /// then, other processes may go on writing to one that had it.
    pub(super) async fn unsettled_in(&mut self, name: &str) -> Result<Option<Epoch>> {
        match self.get(&name_key(name)?).await? {
            Some(Name { taken_in, .. }) => {
                Ok(taken_in.filter(|&epoch| epoch == self.tx.coordinator().epoch()))
            }
            None => self.any_unsettled_in().await,
        }
    }

    /// The same for all names.
    pub(super) async fn any_unsettled_in(&mut self) -> Result<Option<Epoch>> {
        let epoch = self.summary().await?.dropped_in;
        Ok((epoch == self.tx.coordinator().epoch()).then_some(epoch))
    }

    /// [`Catalog::mark_dropped`] for a table that has had a name.
    pub(super) async fn drop_named(&mut self, id: TableId) -> Result<Epoch> {
        let dropped_in = self.mark_dropped(id).await?;
        let summary = self.summary().await?;
        self.put(SUMMARY, &Summary { dropped_in, ..summary })?;
        Ok(dropped_in)
    }

    /// Adds a table with an empty tree, and with no name yet. Returns its id and its birth.
    pub(super) async fn add(&mut self, state: State) -> Result<(TableId, u64)> {
        let summary = self.summary().await?;
        let next = summary.last_id.checked_add(1);
        let id = TableId(next.ok_or(Error::Usage("all table ids have been used".into()))?);
        self.put(SUMMARY, &Summary { last_id: id.0, ..summary })?;
        let birth = self.tx.coordinator().rng.u64(..);
        self.add_as(id, birth, state).await?;
        Ok((id, birth))
    }

    /// The same with an id that has been given out already.
    pub(super) async fn add_as(&mut self, id: TableId, birth: u64, state: State) -> Result<()> {
        let root = self.tx.create_tree(id).await?.bits();
        self.set_entry(id, &Entry { root, birth, state })
    }

    /// The last id that was given out, or zero.
    pub(super) async fn last_id(&mut self) -> Result<u32> {
        Ok(self.summary().await?.last_id)
    }

    /// Makes sure that no id up to `last_id` is given out.
    pub(super) async fn reserve_ids(&mut self, last_id: u32) -> Result<()> {
        let summary = self.summary().await?;
        self.put(SUMMARY, &Summary { last_id: last_id.max(summary.last_id), ..summary })
    }

    pub(super) fn set_entry(&mut self, id: TableId, entry: &Entry) -> Result<()> {
        self.put(&entry_key(id), entry)
    }

    pub(super) fn remove_entry(&mut self, id: TableId) -> Result<()> {
        self.tx.delete(TableId::CATALOG, &entry_key(id))
    }

    /// Gives a table its name. If another had it, that one was dropped in `taken_in`.
    pub(super) fn set_name(
        &mut self,
        name: &str,
        id: TableId,
        taken_in: Option<Epoch>,
    ) -> Result<()> {
        self.put(&name_key(name)?, &Name { id, taken_in })
    }

    pub(super) fn remove_name(&mut self, name: &str) -> Result<()> {
        self.tx.delete(TableId::CATALOG, &name_key(name)?)
    }

    /// Has every process forget what it knows of tables when the epoch, which this returns, ends. It comes
    /// before the change, so that the leader knows of it when this process passes the next barrier.
    pub(super) fn end_caches_with_epoch(&mut self) -> Epoch {
        let epoch = self.tx.coordinator().epoch();
        let engine = self.tx.coordinator().engine();
        engine.request(|requests| requests.dropped_in = requests.dropped_in.max(epoch));
        epoch
    }

    /// This process.
    pub(super) fn process(&mut self) -> ProcessId {
        self.tx.coordinator().session().author.process
    }

    /// The process that has sealed a table in this state, unless it has left.
    pub(super) fn sealer(&mut self, state: &State) -> Option<ProcessId> {
        let &State::Sealed(_, process, _) = state else { return None };
        (!self.has_left(process)).then_some(process)
    }

    /// Marks a table as dropped. Returns the epoch that must end before it can be emptied.
    pub(super) async fn mark_dropped(&mut self, id: TableId) -> Result<Epoch> {
        let epoch = self.end_caches_with_epoch();
        if let Some(entry) = self.entry(id).await? {
            self.set_entry(id, &Entry { state: State::Dropped(epoch), ..entry })?;
        }
        Ok(epoch)
    }

    /// Whether an open snapshot can see a table that was dropped in `epoch`.
    pub(super) fn is_seen_by_snapshot(&mut self, epoch: Epoch) -> bool {
        self.tx.coordinator().membership().view.snapshots.predate(epoch)
    }

    /// Whether a process has left the cluster for good.
    pub(super) fn has_left(&mut self, process: ProcessId) -> bool {
        self.tx.coordinator().membership().roster.has_left(process)
    }
}
