//! Tests of folders on the simulated disk, and what they share.

mod appending;
mod damage;
mod fuzz;
mod model;
mod past;
mod reading;

use std::collections::BTreeMap;

use super::{BaseKind, Cut, Folder, Identity, Position, Table};
use crate::Error;
use crate::disk::{Disk, Simulated};

type RowMap = BTreeMap<Vec<u8>, Vec<u8>>;

/// All that a folder's contents say.
#[derive(Clone, Debug, Default, PartialEq)]
struct State {
    position: Position,
    highest_table_id: u32,
    tables: BTreeMap<u32, (Table, RowMap)>,
}

fn table(id: u32) -> Table {
    Table {
        id,
        birth: 100 + u64::from(id),
        name: format!("table {id}"),
        key_type: "bytes".into(),
        value_type: "text".into(),
        is_named: true,
    }
}

fn at(stamp: u64) -> Position {
    Position { incarnation: 1, changes: 1, stamp }
}

fn identity() -> Identity {
    Identity { lineage: 7, ancestry: Vec::new(), archive: 9, peers: Vec::new() }
}

fn open(disk: &Simulated) -> Result<Folder, Error> {
    Folder::open(Box::new(disk.clone()), disk.counts().operations)
}

/// Reads everything, and checks the order of rows and the progress on the way.
fn read(folder: &Folder) -> Result<Option<State>, Error> {
    let Some(contents) = folder.contents()? else { return Ok(None) };
    let mut tables = BTreeMap::new();
    for table in contents.tables() {
        let mut found = RowMap::new();
        let mut rows = contents.rows(table.id);
        while let Some((key, value)) = rows.next_row()? {
            assert!(found.last_key_value().is_none_or(|(last, _)| **last < *key));
            found.insert(key.to_vec(), value.to_vec());
        }
        tables.insert(table.id, (table.clone(), found));
    }
    assert_eq!(contents.done_bytes(), contents.total_bytes());
    assert_eq!(Some(contents.position()), folder.position());
    let highest_table_id = contents.highest_table_id();
    Ok(Some(State { position: contents.position(), highest_table_id, tables }))
}

fn load(disk: &Simulated) -> Result<Option<State>, Error> {
    read(&open(disk)?)
}

/// A folder at stamp 0, whose base has table 1 with these rows.
fn start(disk: &Simulated, seed: u64, rows: &[(&[u8], &[u8])]) -> Folder {
    let mut folder = Folder::open(Box::new(disk.clone()), seed).unwrap();
    folder.set_identity(identity()).unwrap();
    let mut base = folder.begin_base(BaseKind::Fresh).unwrap();
    base.add_tables(&[table(1)], 0);
    base.add_rows(1, rows.iter().copied()).unwrap();
    folder.append(&mut Cut::new(), at(0)).unwrap();
    folder.commit_base(base.finish().unwrap()).unwrap();
    folder
}

/// Appends one row to table 1, with the stamp as its key.
fn put(folder: &mut Folder, stamp: u64, value: &[u8]) -> Result<(), Error> {
    let mut cut = Cut::new();
    cut.put(1, &stamp.to_be_bytes(), value);
    folder.append(&mut cut, at(stamp))
}

fn bytes_of(disk: &Simulated, name: &str) -> Vec<u8> {
    let file = disk.open(name).unwrap();
    let mut bytes = vec![0; file.length().unwrap() as usize];
    file.read_at(0, &mut bytes).unwrap();
    bytes
}

/// A copy of the disk on which the file has these bytes.
fn with_file(disk: &Simulated, name: &str, bytes: &[u8]) -> Simulated {
    let copy = disk.fork(0);
    let file = copy.open(name).or_else(|_| copy.create(name)).unwrap();
    file.set_length(0).unwrap();
    file.write_at(0, bytes).unwrap();
    copy
}
