//! A migration or a restore whose process is paused until it is evicted.

use std::io::Write;

use pandora::{Db, Error, Table};

use crate::support::*;

/// Waits until the stopped process `pid` has been evicted, and has `db` free the tables that it has left.
fn sweep_after_eviction(db: &Db, pid: u32) {
    eventually("it has stopped", || is_stopped(pid));
    // The first drop's barrier evicts it, and the second finds what it has left.
    for _ in 0..2 {
        db.table::<u8, u8>("swept").unwrap();
        db.drop_table("swept").unwrap();
    }
}

#[test]
fn a_migration_that_is_paused_says_so_and_can_be_run_again() {
    if let Some(address) = note_for_this_test() {
        let db = Db::connect(&address).unwrap();
        let old = db.open_table::<u32, u32>("scores").unwrap();
        // The last row has been read by then, so it is the copy that is missed, and not the snapshot.
        for pause_at in [0, 999] {
            let convert = |key, value| {
                if key == pause_at {
                    signal(std::process::id(), Signal::STOP);
                }
                Ok::<_, Error>((key, u64::from(value)))
            };
            let error = db.migrate::<_, _, u32, u64, _>(&old, convert).unwrap_err();
            assert!(matches!(error, Error::Unavailable(_)), "{error}");
            assert_has(&error.to_string(), "the table is intact");
            println!("\nrefused");
        }
        let new: Table<u32, u64> = db.migrate(&old, |k, v| Ok::<_, Error>((k, v.into()))).unwrap();
        return assert_eq!(db.transact(|tx| tx.get(&new, &999)), Ok(Some(7)));
    }

    let cluster = Cluster::new("tcp");
    let db = cluster.db();
    let scores = db.table::<u32, u32>("scores").unwrap();
    db.transact(|tx| (0..1000).try_for_each(|key| tx.put(&scores, &key, &7))).unwrap();
    let mut migrator = Process::spawn(&mut this_test(&[], &cluster.address));
    for _ in 0..2 {
        sweep_after_eviction(&db, migrator.pid());
        migrator.signal(Signal::CONT);
        while migrator.line() != "refused" {}
    }
    assert_has(&migrator.end().ok(), "1 passed");
}

#[test]
fn a_restore_that_is_paused_says_so_and_changes_nothing() {
    let cluster = Cluster::new("tcp");
    let db = cluster.db();
    let scores = db.table::<u32, u32>("scores").unwrap();
    db.transact(|tx| tx.put(&scores, &1, &7)).unwrap();
    let dump = cluster.run("dump -").ok();
    let (head, rest) = dump.split_at(dump.match_indices('\n').nth(1).unwrap().0 + 1);

    let used = db.usage().unwrap().used_bytes;
    let mut restore = Process::spawn(&mut cluster.command("restore --overwrite -"));
    let mut input = restore.stdin.take().unwrap();
    input.write_all(head.as_bytes()).unwrap();
    eventually("a table is staged", || db.usage().unwrap().used_bytes > used);
    restore.signal(Signal::STOP);
    sweep_after_eviction(&db, restore.pid());
    restore.signal(Signal::CONT);
    input.write_all(rest.as_bytes()).unwrap();
    drop(input);
    restore.end().fails(1, "no table has changed: this process was evicted");
    assert_eq!(db.transact(|tx| tx.get(&scores, &1)), Ok(Some(7)));
}
