//! Lost replicas come back under any load.
//!
//! To see how much longer than in an idle cluster that takes, on nodes of any size:
//! `PANDORA_TEST_NODE_MIB=256 cargo test --release -p pandora-cli --test processes rebuilding -- --nocapture`

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use pandora::{Db, Result};
use pandora_recovery::ask_status;

use crate::support::*;

const NODES: usize = 4;

on_shm_and_tcp!(a_rebuild_finishes_beside_snapshots_table_changes_and_deaths);

fn a_rebuild_finishes_beside_snapshots_table_changes_and_deaths(transport: &str) {
    // After it has been full, a cluster has to empty some partitions before it can rebuild the others.
    for was_full in [false, true] {
        let times = [false, true].map(|is_busy| time_rebuild(transport, was_full, is_busy));
        println!("{transport}, once full: {was_full}; idle and busy: {times:.2?}");
    }
}

fn time_rebuild(transport: &str, was_full: bool, is_busy: bool) -> Duration {
    let mut cluster = Cluster::with(transport, 0, "");
    let mib = std::env::var("PANDORA_TEST_NODE_MIB").unwrap_or("32".into());
    cluster.set_node_memory(&format!("{mib}MiB"));
    (0..NODES).for_each(|_| cluster.add_node());
    let bank = is_busy.then(|| Bank::open(cluster.db()));
    let db = cluster.db();
    let all_rows = cluster.fill(if was_full { 100 } else { 64 });
    let ballast = db.open_table::<u64, [u8]>("ballast").unwrap();
    // Too many stay in each slab for compaction in the background.
    let is_kept = |key: &u64| !was_full || key % 8 < 4;
    let doomed = Vec::from_iter((0..all_rows).filter(|key| !is_kept(key)));
    for keys in doomed.chunks(64) {
        db.transact(|tx| keys.iter().try_for_each(|key| tx.delete(&ballast, key))).unwrap();
    }
    cluster.await_healthy();

    let victim = cluster.nodes.remove(0);
    let stop = AtomicBool::new(!is_busy);
    let address = &cluster.address;
    let working = AtomicU32::new(0);
    let repeat = |step: fn(&Db) -> Result<()>| {
        let db = Db::connect(address).unwrap();
        if is_busy {
            eventually("a step succeeds", || step(&db).is_ok());
            working.fetch_add(1, Relaxed);
        }
        while !stop.load(Relaxed) {
            let outcome = step(&db);
            assert!(!matches!(outcome, Err(pandora::Error::Corrupt(_))), "{outcome:?}");
        }
    };
    let took = thread::scope(|scope| {
        let _stop = Stop(&stop);
        scope.spawn(|| repeat(hold_a_snapshot));
        scope.spawn(|| repeat(make_and_drop_a_table));
        scope.spawn(|| kill_workers(address, &stop));
        bank.iter().for_each(Bank::await_progress);
        eventually("the load runs", || !is_busy || working.load(Relaxed) == 2);
        let began = Instant::now();
        drop(victim);
        eventually("every replica is whole again", || is_whole(address, NODES - 1));
        began.elapsed()
    });
    bank.into_iter().for_each(Bank::audit);
    for key in (0..all_rows).filter(is_kept) {
        assert_eq!(db.transact(|tx| tx.get(&ballast, &key)).unwrap().unwrap(), [7; 8000]);
    }
    cluster.assert_sound();
    took
}

/// Stops the load however the test ends.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn is_whole(address: &str, nodes: usize) -> bool {
    let view = ask_status(&[address.into()], None, PATIENCE).unwrap().view;
    view.nodes.len() == nodes && view.placed().all(|(_, it)| it.whole_on().count() == 2)
}

fn hold_a_snapshot(db: &Db) -> Result<()> {
    let _snapshot = db.snapshot()?;
    thread::sleep(Duration::from_millis(10));
    Ok(())
}

fn make_and_drop_a_table(db: &Db) -> Result<()> {
    let table = db.table::<u32, [u8]>("scratch")?;
    db.transact(|tx| (0..100).try_for_each(|key| tx.put(&table, &key, &[1; 500][..])))?;
    db.drop_table("scratch").map(drop)
}

fn kill_workers(address: &str, stop: &AtomicBool) {
    let directory = tempfile::tempdir().unwrap();
    for id in (1..).take_while(|_| !stop.load(Relaxed)) {
        let args =
            format!("litmus-worker list-append --id {id} --journal {id} --cluster {address}");
        let _worker = Process::spawn(pandora(&args).current_dir(&directory));
        thread::sleep(Duration::from_millis(100));
    }
}
