//! Snapshots on real processes: the shell, `status`, failures, and a dump with no room for one.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use pandora::{ErrorKind, Result};
use serde_json::json;

use crate::support::*;

#[test]
fn the_shell_reads_one_moment_until_it_commits() {
    let cluster = Cluster::new("shm");
    let writer = cluster.shell();
    let reader = cluster.shell();
    writer.ok("create t; put t a 1; put t b 2; create gone; put gone k v");
    reader.ok("snapshot");
    writer.ok("put t a 10; del t b; put t c 3; drop gone; create new");

    reader.assert_value("get t a", "1");
    reader.assert_value("get gone k", "v");
    assert_eq!(reader.ok("scan t")["rows"], json!([["a", "1"], ["b", "2"]]));
    assert_eq!(reader.ok("tables")["tables"], json!(["gone", "t"]));
    reader.fails("get new k", "no_table");
    for line in ["put t a 5", "del t a", "insert t z 1", "lock t a", "begin", "snapshot", "drop t"]
    {
        reader.fails(line, "usage");
    }
    reader.assert_value("get t b", "2");
    reader.ok("commit");
    reader.assert_value("get t a", "10");
}

#[test]
fn status_names_the_oldest_and_its_memory_comes_back_when_its_holder_dies() {
    let cluster = Cluster::new("tcp");
    let writer = cluster.shell();
    let mut holder = cluster.shell();
    let later = cluster.shell();
    writer.ok("create t; put t a 1");
    holder.ok("snapshot");
    later.ok("snapshot");
    writer.ok("put t a 2");
    let snapshots = &cluster.status()["snapshots"];
    assert_eq!(
        (&snapshots["open"], &snapshots["oldest"]["pid"]),
        (&json!(2), &json!(holder.0.pid()))
    );
    assert!(snapshots["kept_bytes"].as_u64() > Some(0), "{snapshots}");
    assert!(cluster.run("status").ok().contains(&format!("pid {} on", holder.0.pid())));

    holder.0.kill();
    later.assert_value("get t a", "1");
    later.ok("abort");
    let none = json!({"open": 0, "oldest": null, "kept_bytes": 0});
    cluster.await_status("nothing is kept", |status| status["snapshots"] == none);
}

on_shm_and_tcp!(a_snapshot_outlives_every_memory_node_and_the_monitor);

fn a_snapshot_outlives_every_memory_node_and_the_monitor(transport: &str) {
    let mut cluster = Cluster::new(transport);
    let db = cluster.db();
    let table = db.table::<u32, u32>("t").unwrap();
    let write =
        |value| db.transact(|tx| (0..3000).try_for_each(|key| tx.put(&table, &key, &value)));
    let mut snapshots = Vec::new();
    for value in 0..3 {
        write(value).unwrap();
        snapshots.push((db.snapshot().unwrap(), value));
        write(100).unwrap();
        cluster.add_node();
        cluster.nodes.remove(0).kill();
        cluster.await_healthy();
    }
    cluster.restart_monitor(0);
    cluster.await_healthy();
    for (snapshot, value) in snapshots {
        let rows = snapshot.range(&table, ..).collect::<Result<Vec<_>>>();
        assert_eq!(rows, Ok(Vec::from_iter((0..3000).map(|key| (key, value)))));
    }
    cluster.assert_sound();
}

#[test]
fn the_snapshot_of_an_evicted_process_expires() {
    let cluster = Cluster::new("shm");
    let shell = cluster.shell();
    shell.ok("create t; put t a 1; snapshot");
    signal(shell.0.pid(), Signal::STOP);
    cluster.await_status("it is closed", |status| status["snapshots"]["open"] == 0);
    signal(shell.0.pid(), Signal::CONT);
    assert!(shell.fails("get t a", "expired").contains("evicted"));
    shell.ok("abort");
    shell.assert_value("get t a", "1");
}

#[test]
fn a_snapshot_that_waits_for_a_stopped_client_pauses_nobody() {
    let cluster = Cluster::with("tcp", 3, "--suspect-after 60s");
    let stopped = cluster.shell();
    let writer = cluster.shell();
    stopped.ok("create t");
    let db = pandora::Options::new().timeout(PATIENCE).connect(&cluster.address).unwrap();
    let table = db.open_table::<[u8], [u8]>("t").unwrap();
    let epoch = cluster.status()["epoch"].clone();
    signal(stopped.0.pid(), Signal::STOP);
    thread::scope(|scope| {
        let opening = scope.spawn(|| db.snapshot().unwrap());
        // Each of these would wait for the eviction, beyond its time-out, if a barrier stayed.
        for _ in 0..20 {
            writer.ok("put t a 1");
            assert_eq!(cluster.status()["epoch"], epoch);
        }
        assert!(!opening.is_finished());
        signal(stopped.0.pid(), Signal::CONT);
        assert_eq!(opening.join().unwrap().get(&table, b"a"), Ok(Some(b"1".to_vec())));
    });
}

#[test]
fn with_no_monitor_a_snapshot_fails_and_a_slow_reader_takes_priority() {
    let mut cluster = Cluster::new("shm");
    let db = pandora::Options::new().timeout(PATIENCE / 10).connect(&cluster.address).unwrap();
    let writer = cluster.db();
    let table = db.table::<u32, u32>("t").unwrap();
    db.transact(|tx| (0..2).try_for_each(|key| tx.put(&table, &key, &0))).unwrap();
    writer.transact(|tx| tx.get(&table, &0)).unwrap();
    cluster.monitors[0].kill();
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for value in (1..).take_while(|_| !is_done.load(Relaxed)) {
                writer
                    .transact(|tx| (0..2).try_for_each(|key| tx.put(&table, &key, &value)))
                    .unwrap();
            }
        });
        let both = db.transact(|tx| {
            let first = tx.get(&table, &0)?;
            thread::sleep(std::time::Duration::from_millis(120));
            Ok::<_, pandora::Error>((first, tx.get(&table, &1)?))
        });
        is_done.store(true, Relaxed);
        let (first, second) = both.unwrap();
        assert_eq!(first, second);
    });
    assert_eq!(db.snapshot().unwrap_err().kind(), ErrorKind::Unavailable);
}

#[test]
fn a_dump_and_a_check_with_no_room_for_a_snapshot_pause_writers_and_say_so() {
    let cluster = Cluster::new("shm");
    let rows = cluster.fill(100);
    let db = pandora::Options::new().timeout(PATIENCE).connect(&cluster.address).unwrap();
    let table = db.open_table::<u64, [u8]>("ballast").unwrap();
    let is_done = AtomicBool::new(false);
    let operate = || {
        let dump = cluster.run("dump all.jsonl");
        assert!(dump.stderr.contains("writers paused"), "{}", dump.stderr);
        assert!(dump.stderr.contains(&format!("{rows} records")), "{}", dump.stderr);
        dump.ok();
        eventually("a check loses its snapshot", || {
            let check = cluster.run("check --json").json();
            assert_eq!((&check["ok"], &check["records"]), (&json!(true), &json!(rows)));
            check["paused_writers"] == true
        });
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            for key in (0..rows).rev().cycle().take_while(|_| !is_done.load(Relaxed)) {
                db.transact(|tx| tx.put(&table, &key, &[7; 8000])).unwrap();
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(operate));
        is_done.store(true, Relaxed);
        outcome.unwrap();
    });
}
