//! The catalog as a snapshot shows it. Every drop that it shows has had its barrier.

use super::rows::{Entry, State, decode, entry_key};
use super::{StoredTable, StoredTree, named_of, trees_of};
use crate::object::field;
use crate::snapshot::{Bounds, Reader, Scan, Snapshot};
use crate::{Address, Error, Result, TableId};

/// The root of a table that the snapshot has.
pub(crate) async fn root_in(reader: &mut Reader, id: TableId) -> Result<Address> {
    let tree = reader.snapshot().catalog();
    let rows = reader.get(&[(tree, &entry_key(id))]).await?;
    let entry = rows.value(0).map(decode::<Entry>).transpose()?;
    match entry {
        Some(Entry { state: State::Dropped(_), .. }) | None => {
            Err(Error::NoTable("the table did not exist when the snapshot was taken".into()))
        }
        Some(entry) => Ok(entry.root()),
    }
}

async fn entries_in(snapshot: &Snapshot) -> Result<Vec<(TableId, Entry)>> {
    let bounds = Bounds { low: b"t".into(), high: Some(b"u".into()) };
    let mut scan = Scan::new(snapshot, TableId::CATALOG, bounds);
    let mut entries = Vec::new();
    while let Some((key, value)) = scan.next().await? {
        entries.push((TableId(u32::from_be_bytes(field(key, 1))), decode(value)?));
    }
    Ok(entries)
}

/// All tables of a snapshot, by name.
pub async fn list_in(snapshot: &Snapshot) -> Result<Vec<StoredTable>> {
    entries_in(snapshot).await.map(named_of)
}

/// Every tree of a snapshot.
pub(crate) async fn trees_in(snapshot: &Snapshot) -> Result<Vec<StoredTree>> {
    Ok(trees_of(entries_in(snapshot).await?, snapshot.catalog().root))
}
