//! Every release must open the folders in `fixtures`, which are never written again.
//!
//! `format-1` was left by a crash. It has a base, two journals, a cut beyond the end that the
//! manifest records, a torn cut after that one, and the draft of a second base.

use std::fs;
use std::path::{Path, PathBuf};

use pandora_archive::disk::Directory;
use pandora_archive::folder::{Cut, Folder, Identity, PeerFolder, Position, Table};

fn fixture() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1")
}

/// Each row as `table key=value`.
fn rows(folder: &Folder) -> Vec<String> {
    let contents = folder.contents().unwrap().unwrap();
    let mut found = Vec::new();
    for table in contents.tables() {
        let mut rows = contents.rows(table.id);
        while let Some((key, value)) = rows.next_row().unwrap() {
            found.push(format!("{} {}={}", table.name, key.escape_ascii(), value.escape_ascii()));
        }
    }
    found
}

#[test]
fn a_folder_of_format_1_opens() {
    let folder = Folder::open(Box::new(Directory::open_read_only(&fixture()).unwrap()), 0).unwrap();
    let ancestry = vec![Position { incarnation: 1, changes: 4, stamp: 20 }];
    let peers = vec![PeerFolder { archive: 33, host: "north".into(), dir: "/srv/shop".into() }];
    assert_eq!(folder.identity(), Some(&Identity { lineage: 11, ancestry, archive: 22, peers }));
    assert_eq!(folder.position(), Some(Position { incarnation: 2, changes: 3, stamp: 50 }));

    let contents = folder.contents().unwrap().unwrap();
    let table = |id, birth, name: &str, is_named| Table {
        id,
        birth,
        name: name.into(),
        key_type: "str".into(),
        value_type: "bytes".into(),
        is_named,
    };
    assert_eq!(contents.tables(), [table(1, 10, "stock", true), table(300, 30, "orders", false)]);
    assert_eq!(contents.highest_table_id(), 400);
    let long = format!("orders first={}", "x".repeat(200));
    assert_eq!(rows(&folder), ["stock =", "stock apples=4", "stock plums=9", &long]);
}

#[test]
fn a_folder_of_format_1_can_be_resumed() {
    let copy = tempfile::tempdir().unwrap();
    for entry in fs::read_dir(fixture()).unwrap().map(Result::unwrap) {
        fs::write(copy.path().join(entry.file_name()), fs::read(entry.path()).unwrap()).unwrap();
    }
    let open = || Folder::open(Box::new(Directory::open(copy.path()).unwrap()), 1).unwrap();
    let mut folder = open();
    folder.resume(folder.identity().unwrap().clone()).unwrap();
    let mut cut = Cut::new();
    cut.drop_table(300);
    folder.append(&mut cut, Position { incarnation: 3, changes: 0, stamp: 0 }).unwrap();
    folder.close().unwrap();
    drop(folder);
    assert_eq!(rows(&open()), ["stock =", "stock apples=4", "stock plums=9"]);
}
