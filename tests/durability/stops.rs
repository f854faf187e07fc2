//! A stop that reports success has put every acknowledged commit on disk, whatever state the archive was in.

use std::fs;
use std::time::Duration;

use pandora::{Db, Options};
use serde_json::Value;

use super::local::up;
use super::{count_to, counted};
use crate::support::*;

fn status(address: &str) -> Value {
    run(&mut pandora(&format!("status --json --cluster {address}")), "").json()
}

/// Gives a base enough to copy that a stop finds it unfinished.
fn add_ballast(db: &Db) {
    let ballast = db.table::<u32, [u8]>("ballast").unwrap();
    for key in 0..150 {
        db.transact(|tx| tx.put(&ballast, &key, &[7; 100_000][..])).unwrap();
    }
}

#[test]
fn up_saves_what_was_written_while_its_archive_was_away() {
    for (absence, comes_back) in
        [(Signal::STOP, true), (Signal::STOP, false), (Signal::KILL, false), (Signal::TERM, false)]
    {
        let dir = tempfile::tempdir().unwrap();
        let (mut cluster, address) = up(dir.path(), "");
        let db = Db::connect(&address).unwrap();
        add_ballast(&db);
        count_to(&db, 10);
        let archive = pids(&status(&address)["archives"])[0];
        signal(archive, absence);
        eventually("the archive is missed", || {
            !pids(&status(&address)["archives"]).contains(&archive)
        });
        count_to(&db, 2000);

        if comes_back {
            signal(archive, Signal::CONT);
        }
        cluster.signal(Signal::TERM);
        cluster.end().ok();
        assert_eq!(counted(&Db::open(&dir).unwrap()), 2000, "after {absence:?}");
    }
}

#[test]
fn up_saves_what_was_written_after_its_archive_had_a_signal_of_its_own() {
    let dir = tempfile::tempdir().unwrap();
    let (mut cluster, address) = up(dir.path(), "");
    let db = Options::new().timeout(Duration::from_secs(2)).connect(&address).unwrap();
    // The archive then has a folder to tidy, and is still there when the writers are paused.
    add_ballast(&db);
    add_ballast(&db);
    add_ballast(&db);
    let bank = Bank::open(db);
    signal(pids(&status(&address)["archives"])[0], Signal::TERM);
    cluster.signal(Signal::TERM);
    cluster.end().ok();
    assert!(Bank::balance(&Db::open(&dir).unwrap()) >= bank.acknowledged());
}

#[test]
fn up_fails_and_says_what_is_lost_if_its_cluster_has_gone_first() {
    let dir = tempfile::tempdir().unwrap();
    let (mut cluster, address) = up(dir.path(), "--transport tcp");
    count_to(&Db::connect(&address).unwrap(), 10);
    pids(&status(&address)["memory_nodes"]).into_iter().for_each(|pid| signal(pid, Signal::KILL));
    cluster.signal(Signal::TERM);
    let ended = cluster.end();
    assert_has(&ended.stderr, &format!("{} lacks ", dir.path().display()));
    ended.fails(1, "not all commits are on disk");
}

#[test]
fn an_archive_whose_folder_has_been_moved_away_fails_and_says_what_is_lost() {
    let cluster = Cluster::new("tcp");
    let mut archive = cluster.archive("data");
    let db = cluster.db();
    count_to(&db, 10);
    db.sync().unwrap();
    let root = cluster.directory.path();
    fs::rename(root.join("data"), root.join("moved")).unwrap();
    archive.signal(Signal::TERM);
    archive.end().fails(1, "data lacks ");
    assert_eq!(counted(&Db::open(root.join("moved")).unwrap()), 10);
}

#[test]
fn closing_a_handle_to_a_cluster_is_a_last_sync() {
    let cluster = Cluster::new("tcp");
    cluster.db().close().unwrap();
    let mut archive = cluster.archive("data");
    let (synced, unsynced) = (cluster.db(), cluster.db());
    count_to(&synced, 10);
    synced.close().unwrap();
    archive.kill();
    assert_eq!(counted(&Db::open(cluster.directory.path().join("data")).unwrap()), 10);

    count_to(&unsynced, 20);
    assert_has(&unsynced.close().unwrap_err().to_string(), "no archive is attached");
}
