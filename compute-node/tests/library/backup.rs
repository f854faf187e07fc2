//! What `dump` and `restore` stand on.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use pandora::internal::{self, Pause, RawTable, Staging, table_info, tables_in};
use pandora::{Db, Error, Snapshot, Table};
use pandora_control::Transport;

use crate::harness::{TRANSPORTS, check, eventually, fill, join, rows, tiny};

fn scan(snapshot: &Snapshot, table: &RawTable) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut rows = Vec::new();
    let visit = |key: &[u8], value: &[u8]| {
        rows.push((key.to_vec(), value.to_vec()));
        Ok::<_, Error>(())
    };
    internal::scan(snapshot, table, visit).unwrap();
    rows
}

#[test]
fn a_snapshot_is_of_one_moment_while_writers_go_on() {
    const KEYS: u32 = 5000;
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let db = join(&cluster);
        let writer = join(&cluster);
        let tables = ["a", "b"].map(|name| db.table::<u32, u64>(name).unwrap());
        tables.iter().for_each(|table| fill(&db, table, 0..KEYS, &0).unwrap());
        let stop = AtomicBool::new(false);
        let commits = AtomicU64::new(0);
        let write = || {
            while !stop.load(Relaxed) {
                let count = commits.load(Relaxed) + 1;
                let key = (count * 7919) as u32 % (KEYS + 100);
                let both =
                    |tx: &mut pandora::Tx| tables.iter().try_for_each(|t| tx.put(t, &key, &count));
                writer.transact(both).unwrap();
                commits.store(count, Relaxed);
            }
        };
        let take = |_| {
            let so_far = commits.load(Relaxed);
            eventually("the writer goes on", || {
                (commits.load(Relaxed) > so_far + 20).then_some(())
            });
            let snapshot = db.snapshot().unwrap();
            let (infos, tables): (Vec<_>, Vec<_>) =
                tables_in(&snapshot).unwrap().into_iter().unzip();
            assert_eq!(infos, db.tables().unwrap());
            let a = scan(&snapshot, &tables[0]);
            let b = scan(&snapshot, &tables[1]);
            assert!(a == b && a.len() >= KEYS as usize);
        };
        std::thread::scope(|scope| {
            scope.spawn(write);
            let outcome = scope.spawn(|| (0..2).for_each(take)).join();
            stop.store(true, Relaxed);
            outcome.unwrap();
        });
    }
}

#[test]
fn a_pause_that_is_dropped_lets_writers_go_on() {
    let cluster = tiny(Transport::Shm);
    let db = join(&cluster);
    let writer = join(&cluster);
    drop(Pause::new(&db).unwrap());
    writer.table::<u32, u64>("table").unwrap();
}

/// Stages a table of each name, with `value` under one key.
fn stage(db: &Db, names: &[&str], value: &[u8]) -> Staging {
    let mut staging = Staging::new(db);
    for name in names {
        staging.begin_table(&table_info(name, "bytes".into(), "bytes".into())).unwrap();
        let mut rows = pandora::internal::Rows::default();
        rows.push_bytes(b"key", value).unwrap();
        staging.fill(rows).unwrap();
    }
    staging
}

#[test]
fn staged_tables_appear_all_at_once_or_leave_nothing() {
    let cluster = tiny(Transport::Shm);
    let db = join(&cluster);
    let other = join(&cluster);
    let value = |name| {
        let table: Table<[u8], [u8]> = other.open_table(name)?;
        Ok::<_, Error>(rows(&other, &table).remove(0).1)
    };
    let staging = stage(&db, &["a", "b"], b"first");
    assert_eq!(other.tables(), Ok(Vec::new()));
    staging.publish(false).unwrap();
    assert_eq!([value("a"), value("b")], [Ok(b"first".to_vec()), Ok(b"first".to_vec())]);
    let published = check(&db).used_bytes;

    drop(stage(&db, &["c"], b"dropped"));
    assert_eq!(stage(&db, &["c", "b"], b"refused").publish(false), Err(Error::Exists));
    assert!(matches!(value("c"), Err(Error::NoTable(_))));
    assert_eq!(value("b"), Ok(b"first".to_vec()));

    let old = other.open_raw_table("b").unwrap();
    stage(&db, &["b"], b"second").publish(true).unwrap();
    assert_eq!(value("b"), Ok(b"second".to_vec()));
    assert!(matches!(other.transact(|tx| tx.get(&old, b"key")), Err(Error::NoTable(_))));
    // The catalog may keep a node or two that it grew.
    assert!(check(&db).used_bytes < published + 1024);
}
