//! Things that the threads of one process share, and that none of them may keep from the others.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use pandora::internal::Shape;
use pandora::{AsyncTx, Table};
use pandora_control::Transport;

use crate::harness::{eventually, fill, join, options, ordinary, start};

#[test]
fn an_entry_of_any_size_gets_log_space_beside_a_stream_of_small_ones() {
    let cluster = ordinary(Transport::Tcp);
    let db = &cluster.connect(options().timeout(Duration::from_secs(10))).unwrap();
    let table: &Table<u32, [u8]> = &db.table("table").unwrap();
    fill(db, table, 0..1000, &[0; 8][..]).unwrap();
    let stop = &AtomicBool::new(false);
    let writer = async |key: u32| {
        while !stop.load(Ordering::Relaxed) {
            let put = async move |tx: &mut AsyncTx| tx.put(table, &key, &[1; 8][..]);
            db.transact_async(put).await.unwrap();
        }
    };
    thread::scope(|scope| {
        for first in [0, 300, 600] {
            scope.spawn(move || db.run_all((first..first + 300).map(writer)));
        }
        eventually("the small entries flow", || (db.stats().commits > 5000).then_some(()));
        let put = |bytes| db.transact(|tx| tx.put(table, &999, &vec![2; bytes][..]));
        let results = [1_000, 12_000, 20_000, 30_000, 300_000].map(put);
        stop.store(true, Ordering::Relaxed);
        assert_eq!(results, [const { Ok(()) }; 5]);
    });
}

/// The read holds its lane's lock for far longer than `suspect_after`.
#[test]
fn heartbeats_do_not_wait_for_a_large_read() {
    const ROWS: u32 = 40_000;
    let suspect_after = Duration::from_millis(250);
    let cluster = start(Shape {
        nodes: 1,
        replicas: 1,
        node_bytes: 2 << 30,
        suspect_after,
        ..Shape::default()
    });
    let db = join(&cluster);
    let table: Table<u32, [u8]> = db.table("table").unwrap();
    for first in (0..ROWS).step_by(200) {
        fill(&db, &table, first..first + 200, &[7; 16_000][..]).unwrap();
    }
    let rejoins = db.stats().rejoins;
    thread::scope(|scope| {
        let keys = || Vec::from_iter((0..ROWS).map(|key| table.key(&key)));
        let db = &db;
        let reader = scope.spawn(move || db.transact(|tx| tx.get_many(keys())).unwrap().len());
        while !reader.is_finished() {
            drop(join(&cluster));
        }
        assert_eq!(reader.join().unwrap(), ROWS as usize);
    });
    assert_eq!(db.stats().rejoins, rejoins);
}

#[test]
fn a_first_attempt_does_not_queue_behind_transactions_that_contend() {
    let cluster = ordinary(Transport::Tcp);
    let db = &join(&cluster);
    let hot: &Table<u32, u32> = &db.table("hot").unwrap();
    let cold: &Table<u32, u32> = &db.table("cold").unwrap();
    fill(db, hot, 0..1, &0).unwrap();
    fill(db, cold, 0..1, &0).unwrap();
    let attempts = &AtomicU64::new(0);
    let overtaken_by = &Mutex::new(Vec::new());
    let is_done = || overtaken_by.lock().unwrap().len() == 21;
    let task = async |index: usize| {
        while !is_done() {
            let before = attempts.load(Ordering::Relaxed);
            if index > 0 || before < 2000 {
                let increment = async |tx: &mut AsyncTx| {
                    attempts.fetch_add(1, Ordering::Relaxed);
                    let count = tx.get(hot, &0).await?.unwrap();
                    tx.put(hot, &0, &(count + 1))
                };
                db.transact_async(increment).await.unwrap();
            } else {
                db.transact_async(async |tx: &mut AsyncTx| tx.get(cold, &0).await).await.unwrap();
                overtaken_by.lock().unwrap().push(attempts.load(Ordering::Relaxed) - before);
            }
        }
    };
    db.run_all((0..200).map(task));
    let mut overtaken_by = overtaken_by.lock().unwrap();
    overtaken_by.sort_unstable();
    assert!(overtaken_by[10] < 50, "{overtaken_by:?}");
}
