//! Folders on real file systems.

mod child;
mod limits;
mod locks;
mod moves;
mod opening;
mod owners;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use pandora_archive::Error;
use pandora_archive::disk::Directory;
use pandora_archive::folder::{BaseKind, Cut, Folder, Identity, Position, Table};

fn open(path: &Path) -> Result<Folder, Error> {
    Folder::open(Box::new(Directory::create(path)?), 1)
}

/// A folder with one empty table, to which cuts can be appended.
fn start(path: &Path) -> Folder {
    let mut folder = open(path).unwrap();
    folder.set_identity(Identity::default()).unwrap();
    let mut base = folder.begin_base(BaseKind::Fresh).unwrap();
    let [name, key_type, value_type] = Default::default();
    base.add_tables(&[Table { id: 1, birth: 1, name, key_type, value_type, is_named: true }], 1);
    folder.append(&mut Cut::new(), Position::default()).unwrap();
    folder.commit_base(base.finish().unwrap()).unwrap();
    folder
}

/// Opens a folder that has been started, and adds a row.
fn visit(path: &Path, key: &[u8]) -> Result<(), Error> {
    let mut folder = open(path)?;
    folder.resume(Identity::default())?;
    let mut cut = Cut::new();
    cut.put(1, key, b"");
    folder.append(&mut cut, Position::default())?;
    folder.close()
}

/// Counts the rows, as a reader.
fn count(path: &Path) -> usize {
    let folder = Folder::open(Box::new(Directory::open_read_only(path).unwrap()), 1).unwrap();
    let contents = folder.contents().unwrap().unwrap();
    let mut rows = contents.rows(1);
    std::iter::from_fn(|| rows.next_row().unwrap().map(drop)).count()
}

fn files(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let read = |entry: fs::DirEntry| {
        (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())
    };
    fs::read_dir(path).unwrap().map(|entry| read(entry.unwrap())).collect()
}

#[track_caller]
fn assert_says<T>(outcome: Result<T, impl ToString>, words: &str) {
    let message = outcome.err().expect("it should fail").to_string();
    assert!(message.contains(words), "{message}");
}
