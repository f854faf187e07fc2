//! Clients that latch the same records again and again.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use pandora::{Cost, Db, Result};
use pandora_control::Transport;

use crate::bystanders::Counters;
use crate::harness::{Stop, TRANSPORTS, eventually, fill, join, rows, tiny};

/// Runs `rival` beside one client for each of the first `keys`, which adds one to it for ever and
/// works for `hold` under its latch. The rival may find a gap by luck, so it is run until one of them has
/// given it a turn. Returns the most that one of them committed during one run.
fn beside_loopers(
    transport: Transport,
    keys: u32,
    hold: Duration,
    rival: impl Fn(&Db, &Counters) -> Result<()>,
) -> u64 {
    let cluster = tiny(transport);
    let db = join(&cluster);
    let table: Counters = db.table("counters").unwrap();
    fill(&db, &table, 0..100, &0).unwrap();
    let stop = AtomicBool::new(false);
    let has_given_turn = AtomicBool::new(!pandora_marks::ARE_COUNTED);
    let commits: Vec<AtomicU64> = (0..keys).map(|_| AtomicU64::new(0)).collect();
    let run = |key: u32| {
        let looper = join(&cluster);
        while !stop.load(Relaxed) {
            let add = |tx: &mut pandora::Tx| {
                let count = tx.get_for_update(&table, &key)?.unwrap();
                thread::sleep(hold);
                tx.put(&table, &key, &(count + 1))
            };
            looper.transact(add).unwrap();
            commits[key as usize].fetch_add(1, Relaxed);
            has_given_turn.fetch_or(pandora_marks::take().contains_key("turn-given"), Relaxed);
        }
    };
    let mut meanwhile = 0;
    thread::scope(|scope| {
        let _stop = Stop(&stop);
        for key in 0..keys {
            scope.spawn(move || run(key));
        }
        let await_looping = || {
            commits.iter().for_each(|count| count.store(0, Relaxed));
            eventually("they loop", || commits.iter().all(|n| n.load(Relaxed) > 1).then_some(()));
            commits.iter().for_each(|count| count.store(0, Relaxed));
        };
        await_looping();
        eventually("the rival is given a turn", || {
            rival(&db, &table).unwrap();
            meanwhile = commits.iter().map(|count| count.load(Relaxed)).fold(meanwhile, u64::max);
            await_looping();
            has_given_turn.load(Relaxed).then_some(())
        });
    });
    assert!(rows(&db, &table)[0].1 > 1);
    meanwhile
}

#[test]
fn a_client_that_loops_on_a_key_gives_a_rival_its_turn() {
    for transport in TRANSPORTS {
        for hold_ms in [20, 120] {
            let meanwhile =
                beside_loopers(transport, 1, Duration::from_millis(hold_ms), |db, table| {
                    db.transact(|tx| {
                        // It is slow to come back to the key, and has a latch when it does.
                        tx.get_for_update(table, &50)?;
                        thread::sleep(Duration::from_millis(30));
                        let count = tx.get_for_update(table, &0)?.unwrap();
                        tx.put(table, &0, &(count + 1))
                    })
                });
            assert!(meanwhile <= 40, "{meanwhile} commits of {hold_ms} ms on {transport:?}");
        }
    }
}

#[test]
fn a_scan_gets_past_several_clients_that_loop_on_its_keys() {
    for transport in TRANSPORTS {
        let scan = |db: &Db, table: &Counters| {
            db.transact(|tx| {
                // This keeps it from running on a snapshot, which needs no turn.
                tx.put(table, &100, &0)?;
                tx.range(table, ..).try_for_each(|row| row.map(drop))
            })
        };
        let meanwhile = beside_loopers(transport, 3, Duration::from_millis(20), scan);
        assert!(meanwhile <= 60, "{meanwhile} commits on {transport:?}");
    }
}

#[test]
fn a_client_that_loops_with_no_rival_pays_no_round_trip_for_it() {
    let cluster = tiny(Transport::Shm);
    let db = join(&cluster);
    let table: Counters = db.table("counters").unwrap();
    fill(&db, &table, 0..1, &0).unwrap();
    let mut cost = Cost::default();
    for _ in 0..5 {
        let add = async |tx: &mut pandora::AsyncTx| {
            tx.get_for_update(&table, &0).await?;
            thread::sleep(Duration::from_millis(20));
            tx.put(&table, &0, &1)
        };
        db.block_on(db.transact_metered(&mut cost, add)).unwrap();
    }
    assert_eq!((cost.attempts, cost.round_trips), (5, 10));
}
