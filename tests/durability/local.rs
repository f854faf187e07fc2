//! `pandora up --dir`, and the others who read its folder.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread;
use std::time::Duration;

use pandora::{Db, Error, Options};

use super::{count_to, counted, files};
use crate::support::*;

pub(super) fn up(dir: &Path, args: &str) -> (Process, String) {
    let args = format!("up --dir {} --listen 127.0.0.1:0 --memory 32MiB {args}", dir.display());
    let up = Process::spawn(&mut pandora(&args));
    let address = up.ready();
    (up, address)
}

on_shm_and_tcp!(a_kill_loses_nothing_that_was_synced, a_signal_loses_nothing_that_was_acknowledged);

fn a_kill_loses_nothing_that_was_synced(transport: &str) {
    let dir = tempfile::tempdir().unwrap();
    let (mut first, address) = up(dir.path(), &format!("--transport {transport}"));
    let db = Options::new().timeout(Duration::from_secs(2)).connect(&address).unwrap();
    let bank = Bank::open(db.clone());
    let large = db.table::<u8, [u8]>("large").unwrap();
    db.transact(|tx| tx.put(&large, &0, &[9; 700_000][..])).unwrap();
    db.table::<u8, u8>("dropped").unwrap();
    db.drop_table("dropped").unwrap();
    let synced = bank.acknowledged();
    db.sync().unwrap();
    bank.await_progress();
    first.kill();
    drop(bank);

    let (_second, address) = up(dir.path(), "--memory-nodes 1 --replicas 1");
    let db = Db::connect(&address).unwrap();
    assert!(Bank::balance(&db) >= synced);
    let large = db.open_table::<u8, [u8]>("large").unwrap();
    assert_eq!(db.transact(|tx| tx.get(&large, &0)).unwrap().unwrap(), [9; 700_000]);
    assert!(matches!(db.open_table::<u8, u8>("dropped"), Err(Error::NoTable(_))));
    run(&mut pandora(&format!("check --cluster {address}")), "").ok();
}

fn a_signal_loses_nothing_that_was_acknowledged(transport: &str) {
    let dir = tempfile::tempdir().unwrap();
    let (mut first, address) = up(dir.path(), &format!("--transport {transport}"));
    let bank =
        Bank::open(Options::new().timeout(Duration::from_secs(2)).connect(&address).unwrap());
    first.signal(Signal::INT);
    first.end().ok();
    assert!(Bank::balance(&Db::open(dir.path()).unwrap()) >= bank.acknowledged());
}

#[test]
fn the_library_the_cluster_and_the_dump_read_one_folder() {
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().join("data");
    let db = Db::open(&dir).unwrap();
    count_to(&db, 10);
    let second = run(pandora("up --listen 127.0.0.1:0 --dir data").current_dir(&root), "");
    second.fails(1, "is in use by process");
    drop(db);

    let (mut cluster, address) = up(&dir, "");
    assert_has(&Db::open(&dir).unwrap_err().to_string(), "pandora up --dir");
    count_to(&Db::connect(&address).unwrap(), 20);
    cluster.signal(Signal::TERM);
    cluster.end().ok();
    assert_eq!(counted(&Db::open(&dir).unwrap()), 20);

    let before = files(&dir);
    run(pandora("dump --dir data file").current_dir(&root), "").ok();
    let piped = run(pandora("dump --dir data -").current_dir(&root).env("TMPDIR", "/absent"), "");
    assert_eq!(
        piped.ok().trim_end(),
        fs::read_to_string(root.path().join("file")).unwrap().trim_end()
    );
    assert_eq!(files(&dir), before);
    let other = Cluster::new("tcp");
    other.run(&format!("restore {}", root.path().join("file").display())).ok();
    assert_eq!(counted(&other.db()), 20);
}

#[test]
fn a_cluster_that_was_filled_starts_again_in_the_same_memory() {
    let dir = tempfile::tempdir().unwrap();
    let mut rows = 0u32;
    for _ in 0..3 {
        let (mut cluster, address) = up(dir.path(), "");
        let db = Db::connect(&address).unwrap();
        let table = db.table::<u32, [u8]>("ballast").unwrap();
        assert!(rows == 0 || db.transact(|tx| tx.get(&table, &(rows - 1))).unwrap().is_some());
        let value = |key: u32| vec![7; 100 << (key % 8)];
        for at_once in [50, 1] {
            let put = |first| {
                let keys = first..first + at_once;
                db.transact(|tx| keys.clone().try_for_each(|key| tx.put(&table, &key, &value(key))))
            };
            while put(rows).inspect_err(|error| assert_eq!(*error, Error::Full)).is_ok() {
                rows += at_once;
            }
        }
        drop(db);
        cluster.signal(Signal::TERM);
        cluster.end().ok();
    }
}

#[test]
fn a_killed_archive_is_started_again() {
    let dir = tempfile::tempdir().unwrap();
    let (_up, address) = up(dir.path(), "");
    let status = || run(&mut pandora(&format!("status --json --cluster {address}")), "").json();
    let first = pids(&status()["archives"]);
    signal(first[0], Signal::KILL);
    eventually("another archive is current", || {
        let status = status();
        let archives = status["archives"].as_array().unwrap();
        let has_current = archives.iter().any(|archive| archive["state"] == "current");
        assert_eq!(status["durable"], has_current, "{status}");
        pids(&status["archives"]) != first && status["durable"] == true
    });
    Db::connect(&address).unwrap().sync().unwrap();
}

#[test]
fn an_idle_cluster_writes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let (_up, address) = up(dir.path(), "");
    let db = Db::connect(&address).unwrap();
    count_to(&db, 10);
    db.sync().unwrap();
    let times = || {
        let entries =
            fs::read_dir(dir.path()).unwrap().map(|entry| entry.unwrap().metadata().unwrap());
        entries.map(|file| (file.mtime(), file.mtime_nsec())).max()
    };
    let before = times();
    for _ in 0..20 {
        assert_eq!(counted(&Db::connect(&address).unwrap()), 10);
        db.sync().unwrap();
        thread::sleep(Duration::from_millis(10));
    }
    assert_eq!(times(), before);
}
