//! `Db::open`.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use pandora::{Db, Error, Options, Tx};

fn rows(db: &Db, name: &str) -> BTreeMap<u32, Vec<u8>> {
    let table = db.table::<u32, [u8]>(name).unwrap();
    db.transact(|tx: &mut Tx| tx.range(&table, ..).collect()).unwrap()
}

/// The folder as a crash would leave it now. It is opened from a copy.
pub fn after_a_crash(dir: &Path) -> (Db, tempfile::TempDir) {
    let copy = tempfile::tempdir().unwrap();
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    for entry in entries.filter(|entry| entry.file_name() != ".socket") {
        fs::copy(entry.path(), copy.path().join(entry.file_name())).unwrap();
    }
    (Db::open(&copy).unwrap(), copy)
}

#[test]
fn every_kind_of_change_outlives_any_number_of_closes() {
    let dir = tempfile::tempdir().unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut model = BTreeMap::<&str, BTreeMap<u32, Vec<u8>>>::new();
    for _ in 0..8 {
        let db = Options::new().sync_commits(rng.bool()).open(&dir).unwrap();
        let names = db.tables().unwrap().into_iter().map(|table| table.name);
        assert!(names.eq(model.keys().copied()));
        model.iter().for_each(|(name, expected)| assert!(rows(&db, name) == *expected));

        for _ in 0..60 {
            let name = ["a", "b", "c"][rng.usize(..3)];
            let table = db.table::<u32, [u8]>(name).unwrap();
            let expected = model.entry(name).or_default();
            let mut tx = db.begin().unwrap();
            for _ in 0..rng.usize(1..8) {
                let key = rng.u32(..50);
                if rng.u8(..3) == 0 {
                    tx.delete(&table, &key).unwrap();
                    expected.remove(&key);
                } else {
                    let value = vec![rng.u8(..); [0, 9, 300, 5000, 90_000][rng.usize(..5)]];
                    tx.put(&table, &key, &value[..]).unwrap();
                    expected.insert(key, value);
                }
            }
            tx.commit().unwrap();
            if rng.u8(..30) == 0 {
                db.drop_table(name).unwrap();
                model.remove(name);
            }
        }
    }
}

#[test]
fn a_commit_is_in_the_files_when_it_returns() {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::open(&dir).unwrap();
    let table = db.table::<u32, [u8]>("t").unwrap();
    assert_eq!(after_a_crash(dir.path()).0.tables().unwrap().len(), 1);

    db.transact(|tx| tx.put(&table, &0, &[][..])).unwrap();
    assert_eq!(rows(&after_a_crash(dir.path()).0, "t").len(), 1);
    db.block_on(db.transact_async(async |tx| tx.put(&table, &1, &[][..]))).unwrap();
    assert_eq!(rows(&after_a_crash(dir.path()).0, "t").len(), 2);
    let mut tx = db.begin().unwrap();
    tx.put(&table, &2, &[][..]).unwrap();
    tx.commit().unwrap();
    assert_eq!(rows(&after_a_crash(dir.path()).0, "t").len(), 3);

    db.drop_table("t").unwrap();
    assert!(after_a_crash(dir.path()).0.tables().unwrap().is_empty());
}

#[test]
fn a_second_open_fails_until_the_last_handle_is_gone() {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::open(&dir).unwrap();
    let clone = db.clone();
    drop(db);
    let refusal = Db::open(&dir).unwrap_err().to_string();
    assert!(refusal.contains("this process") && refusal.contains("pandora up --dir"), "{refusal}");
    drop(clone);
    Db::open(&dir).unwrap();
}

#[test]
fn it_is_limited_by_the_host_unless_a_size_is_set() {
    let capacity = |options: Options| {
        let dir = tempfile::tempdir().unwrap();
        options.open(&dir).unwrap().usage().unwrap().capacity_bytes
    };
    assert!(capacity(Options::new().embedded_bytes(32 << 20)) < 32 << 20);
    assert!(capacity(Options::new()) > Db::embedded().unwrap().usage().unwrap().capacity_bytes);
}

#[test]
fn without_a_disk_nothing_can_be_synced() {
    assert!(matches!(Db::embedded().unwrap().sync(), Err(Error::Unavailable(_))));
    assert!(matches!(Options::new().sync_commits(true).embedded(), Err(Error::Usage(_))));
}
