//! `Db::close`, the size of the folder that it leaves, and `Options::read_only`.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::thread;

use pandora::{Db, Error, Options, Table};

use crate::harness::{erase, eventually, fill, rows};

type Values = Table<u32, [u8]>;

const VALUE: [u8; 10_000] = [7; _];

fn open(dir: &Path) -> (Db, Values) {
    let db = Options::new().sync_commits(false).open(dir).unwrap();
    let table = db.table("values").unwrap();
    (db, table)
}

fn put(db: &Db, table: &Values, keys: std::ops::Range<u32>) {
    keys.step_by(100).for_each(|first| fill(db, table, first..first + 100, &VALUE[..]).unwrap());
}

fn files(dir: &Path) -> BTreeMap<String, Vec<u8>> {
    let read = |it: fs::DirEntry| (format!("{:?}", it.file_name()), fs::read(it.path()).unwrap());
    fs::read_dir(dir).unwrap().map(|entry| read(entry.unwrap())).collect()
}

fn folder_bytes(dir: &Path) -> u64 {
    let entries = fs::read_dir(dir).unwrap();
    entries.filter_map(|entry| Some(entry.ok()?.metadata().ok()?.len())).sum()
}

#[track_caller]
fn assert_within_bound(dir: &Path, live_rows: u64) {
    let bound = 2 * live_rows * (VALUE.len() as u64 + 8) + (4 << 20) + 4096;
    assert!(folder_bytes(dir) <= bound, "{} bytes for {live_rows} rows", folder_bytes(dir));
}

#[test]
fn a_close_keeps_all_that_any_clone_was_acknowledged_and_ends_them_all() {
    let dir = tempfile::tempdir().unwrap();
    let (db, table) = open(dir.path());
    let clone = db.clone();
    let write = |first: u32| {
        let refusal = |key| Some((key, fill(&clone, &table, key..key + 1, &[][..]).err()?));
        let (end, error) = (first..).find_map(refusal).unwrap();
        assert!(matches!(error, Error::Usage(_) | Error::Unavailable(_)), "{error}");
        first..end
    };
    let acknowledged = thread::scope(|scope| {
        let writers = [0, 1 << 30].map(|first| scope.spawn(move || write(first)));
        eventually("they write", || (db.stats().commits > 500).then_some(()));
        db.close().unwrap();
        writers.map(|writer| writer.join().unwrap())
    });
    let closed = Error::Usage("the database has been closed".into());
    assert_eq!(clone.tables(), Err(closed.clone()));

    let (db, table) = open(dir.path());
    assert!(rows(&db, &table).into_iter().map(|row| row.0).eq(acknowledged.into_iter().flatten()));
    assert_eq!(clone.close(), Err(closed));
}

#[tokio::test]
async fn async_code_closes_too_and_a_database_with_no_disk_has_nothing_to_wait_for() {
    let dir = tempfile::tempdir().unwrap();
    let (db, table) = open(dir.path());
    db.transact_async(async |tx| tx.put(&table, &1, &[][..])).await.unwrap();
    tokio::spawn(db.close_async()).await.unwrap().unwrap();
    let (db, table) = open(dir.path());
    assert_eq!(rows(&db, &table).len(), 1);
    Db::embedded().unwrap().close().unwrap();
}

#[test]
fn every_close_leaves_the_folder_within_its_bound() {
    let dir = tempfile::tempdir().unwrap();
    let visit = |live_rows, work: &dyn Fn(&Db, &Values)| {
        let (db, table) = open(dir.path());
        work(&db, &table);
        db.close().unwrap();
        assert_within_bound(dir.path(), live_rows);
    };
    visit(1000, &|db, table| put(db, table, 0..1000));
    for _ in 0..12 {
        visit(1000, &|db, table| put(db, table, 0..400));
    }
    visit(100, &|db, table| erase(db, table, 100..1000));
    visit(1000, &|db, table| put(db, table, 0..1000));
    visit(1, &|db, table| fill(db, table, 0..1000, &[][..]).unwrap());
    visit(1000, &|db, table| put(db, table, 0..1000));
    visit(0, &|db, _| db.drop_table("values").unwrap());
}

#[test]
fn the_folder_follows_the_data_down_while_it_is_open() {
    let dir = tempfile::tempdir().unwrap();
    let (db, table) = open(dir.path());
    put(&db, &table, 0..7500);
    db.sync().unwrap();
    assert!(folder_bytes(dir.path()) > 64 << 20);
    db.drop_table("values").unwrap();
    eventually("the folder has shrunk", || (folder_bytes(dir.path()) <= 64 << 20).then_some(()));
}

#[test]
fn writes_fail_while_the_folder_is_away_and_reads_go_on() {
    for sync_commits in [false, true] {
        let root = tempfile::tempdir().unwrap();
        let (dir, elsewhere) = (root.path().join("data"), root.path().join("elsewhere"));
        let db = Options::new().sync_commits(sync_commits).open(&dir).unwrap();
        let table: Values = db.table("values").unwrap();
        fs::rename(&dir, &elsewhere).unwrap();
        fs::create_dir(&dir).unwrap();

        let refusal = |key| Some((key, fill(&db, &table, key..key + 1, &[][..]).err()?));
        let (acknowledged, error) = (0..).find_map(refusal).unwrap();
        assert!(error.to_string().contains(dir.to_str().unwrap()), "{error}");
        assert!(matches!(db.drop_table("values"), Err(Error::Unavailable(_))));
        assert!(rows(&db, &table).len() >= acknowledged as usize);
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);

        fs::rename(&elsewhere, &dir).unwrap();
        fill(&db, &table, acknowledged..acknowledged + 1, &[][..]).unwrap();
        db.close().unwrap();
        let (db, table) = open(&dir);
        assert_eq!(rows(&db, &table).len(), acknowledged as usize + 1);
    }
}

#[test]
fn a_close_fails_if_the_folder_or_any_file_of_it_has_been_removed() {
    for name in ["", "manifest", "base-00000001", "journal-00000001"] {
        let root = tempfile::tempdir().unwrap();
        let dir = root.path().join("data");
        let (db, _) = open(&dir);
        db.sync().unwrap();
        fs::remove_file(dir.join(name)).or_else(|_| fs::remove_dir_all(&dir)).unwrap();
        let error = db.close().unwrap_err().to_string();
        assert!(error.contains(&format!("{} lacks", dir.display())), "{error}");
    }
}

#[test]
fn a_database_that_is_open_for_reading_refuses_writes_and_changes_no_byte() {
    let dir = tempfile::tempdir().unwrap();
    let (db, table) = open(dir.path());
    put(&db, &table, 0..100);
    let read_only = || Options::new().read_only(true).open(&dir);
    assert!(read_only().unwrap_err().to_string().contains("is in use"));
    db.close().unwrap();
    let before = files(dir.path());

    let [db, _another] = [read_only().unwrap(), read_only().unwrap()];
    assert!(Db::open(&dir).unwrap_err().to_string().contains("is in use"));
    let table: Values = db.table("values").unwrap();
    assert_eq!(rows(&db, &table).len(), 100);
    assert_eq!(db.snapshot().unwrap().get(&table, &99), Ok(Some(VALUE.into())));
    let refusals = [
        fill(&db, &table, 0..1, &[][..]),
        fill(&db, &table, 500..501, &[][..]),
        db.transact(|tx| tx.delete(&table, &0)),
        db.table::<u8, u8>("new").map(drop),
        db.rename_table("values", "other"),
        db.drop_table("values"),
    ];
    for refusal in refusals {
        assert!(
            matches!(&refusal, Err(Error::Usage(why)) if why.contains("read_only")),
            "{refusal:?}"
        );
    }
    assert_eq!(rows(&db, &table).len(), 100);
    db.sync().unwrap();
    db.close().unwrap();
    assert!(files(dir.path()) == before);

    let missing = dir.path().join("missing");
    assert!(Options::new().read_only(true).open(&missing).is_err() && !missing.exists());
}
