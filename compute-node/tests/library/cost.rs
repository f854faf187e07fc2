//! Round trips, verbs and bytes, counted on the links and compared with what the library reports.

use std::ops::Range;

use pandora::{AsyncTx, Cost, Result, Table};
use pandora_control::Transport;

use crate::harness::{fill, ordinary};
use crate::tap::Tap;

/// The round trips and verbs of one attempt.
fn cost(tap: &Tap, body: impl AsyncFnOnce(&mut AsyncTx) -> Result<()> + Clone) -> (u64, u64) {
    let mut cost = Cost::default();
    let before = tap.db.stats();
    let bytes_before = tap.bytes();
    let seen = tap.measure(tap.db.transact_metered(&mut cost, body));
    let after = tap.db.stats();
    assert_eq!((cost.attempts, after.commits - before.commits), (1, 1));
    assert_eq!((cost.round_trips, cost.verbs), seen);
    assert_eq!((after.round_trips - before.round_trips, after.verbs - before.verbs), seen);
    assert_eq!([cost.bytes, after.bytes - before.bytes], [tap.bytes() - bytes_before; 2]);
    seen
}

/// The mean bytes of so many transactions, splits and new slabs included. `body` is told which it is.
fn mean_bytes(tap: &Tap, count: u32, body: impl AsyncFn(&mut AsyncTx, u32) -> Result<()>) -> u64 {
    let before = tap.bytes();
    for at in 0..count {
        tap.measure(tap.db.transact_async(async |tx| body(tx, at).await));
    }
    (tap.bytes() - before) / u64::from(count)
}

fn with_warm_table(test: impl FnOnce(&Tap, &Table<u32, u64>)) {
    let cluster = ordinary(Transport::Shm);
    let tap = Tap::join(&cluster);
    let table = tap.db.table("numbers").unwrap();
    fill(&tap.db, &table, 0..1000, &0).unwrap();
    // This renews the lease, which then lasts until the test lets time pass.
    tap.pass(pandora_txn::LEASE);
    tap.db.transact(|tx| tx.get(&table, &0)).unwrap();
    test(&tap, &table);
}

/// Reads some keys and updates others, all in one call.
async fn mix(tx: &mut AsyncTx, table: &Table<u32, u64>, read: u32, updated: u32) -> Result<()> {
    let keys = |keys: Range<u32>| keys.map(|key| table.key(&key));
    let latched: Vec<_> = keys(0..updated).map(|key| key.for_update()).collect();
    tx.get_many((latched, keys(500..500 + read).collect::<Vec<_>>())).await?;
    (0..updated).try_for_each(|key| tx.put(table, &key, &1))
}

#[test]
fn reading_one_key_takes_one_verb() {
    with_warm_table(|tap, table| {
        assert_eq!(cost(tap, async |tx| mix(tx, table, 1, 0).await), (1, 1));
    });
}

#[test]
fn reading_many_keys_takes_two_round_trips_and_two_verbs_each() {
    with_warm_table(|tap, table| {
        for n in [2, 3, 10, 100] {
            assert_eq!(cost(tap, async |tx| mix(tx, table, n, 0).await), (2, 2 * u64::from(n)));
        }
    });
}

#[test]
fn updating_takes_two_round_trips_five_verbs_a_key_and_two_for_the_log() {
    with_warm_table(|tap, table| {
        for n in [1, 2, 10, 100] {
            let expected = (2, 5 * u64::from(n) + 2);
            assert_eq!(cost(tap, async |tx| mix(tx, table, 0, n).await), expected);
            let blind = async |tx: &mut AsyncTx| (0..n).try_for_each(|key| tx.put(table, &key, &2));
            assert_eq!(cost(tap, blind), expected);
        }
    });
}

#[test]
fn keys_only_read_add_one_round_trip_and_two_verbs_each_to_an_update() {
    with_warm_table(|tap, table| {
        for (n, m) in [(1, 1), (2, 1), (1, 7), (30, 20)] {
            let expected = (3, u64::from(5 * n + 2 * m + 2));
            assert_eq!(cost(tap, async |tx| mix(tx, table, m, n).await), expected);
        }
    });
}

#[test]
fn a_read_after_the_lease_has_run_out_first_asks_every_node() {
    with_warm_table(|tap, table| {
        tap.pass(pandora_txn::LEASE);
        assert_eq!(cost(tap, async |tx| mix(tx, table, 1, 0).await), (2, 1 + 3));
        assert_eq!(cost(tap, async |tx| mix(tx, table, 1, 0).await), (1, 1));
    });
}

#[test]
fn the_basic_operations_move_few_bytes() {
    with_warm_table(|tap, table| {
        let queue = tap.db.queue::<u32>("queue").unwrap();
        let log = tap.db.log::<u64>("log").unwrap();
        let means = [
            mean_bytes(tap, 100, async |tx, key| tx.get(table, &key).await.map(drop)),
            mean_bytes(tap, 100, async |tx, key| tx.put(table, &key, &1)),
            mean_bytes(tap, 1000, async |tx, key| tx.put(table, &(1000 + key), &1)),
            mean_bytes(tap, 1000, async |tx, key| tx.delete(table, &(1000 + key * 7 % 1000))),
            mean_bytes(tap, 1000, async |tx, number| tx.push(&queue, &number)),
            mean_bytes(tap, 1000, async |tx, _| tx.pop(&queue).await.map(drop)),
            mean_bytes(tap, 1000, async |tx, _| tx.append(&log, ["a", "b"], &7).await.map(drop)),
        ];
        assert_eq!(means[..2], [73, 447], "a get and an update");
        let bounds = [3900, 4500, 4100, 6000, 9400];
        assert!(means[2..].iter().zip(bounds).all(|(&mean, most)| mean <= most), "{means:?}");
    });
}

#[test]
fn scans_take_three_round_trips_however_many_leaves_and_ranges() {
    with_warm_table(|tap, table| {
        let long = async |tx: &mut AsyncTx| {
            assert_eq!(tx.range(table, 100..900).rev().collect().await?.len(), 800);
            Ok(())
        };
        assert_eq!(cost(tap, long).0, 3);
        let many = async |tx: &mut AsyncTx| {
            let found = tx.ranges((0..10).map(|at| table.range(100 * at..).limit(1))).await?;
            assert!(found.into_iter().eq((0..10).map(|at| [(100 * at, 0)])));
            Ok(())
        };
        assert_eq!(cost(tap, many), (3, 40));
    });
}

#[test]
fn a_bulk_load_takes_no_verb_for_a_row() {
    let cluster = ordinary(Transport::Shm);
    let tap = Tap::join(&cluster);
    let load = tap.db.load_async("rows", (0..40_000u64).map(|key| (key, key)));
    let (_, verbs) = tap.measure(async { load.await.map(drop) });
    assert!(verbs < 1000, "{verbs}");
}

#[test]
fn a_batch_of_messages_shares_its_rounds_between_leaves() {
    const BATCH: u32 = 100;
    let cluster = ordinary(Transport::Shm);
    let tap = Tap::join(&cluster);
    let queue = tap.db.queue::<u32>("queue").unwrap();
    // Now and then a transaction has to get a slab, or to split an inner node.
    let median = |mut trips: Vec<u64>| *trips.select_nth_unstable(10).1;

    let push = async |tx: &mut AsyncTx| (0..BATCH).try_for_each(|n| tx.push(&queue, &n));
    let pushes = (0..21).map(|_| tap.measure(tap.db.transact_async(push)).0).collect();
    let pop = async |tx: &mut AsyncTx| {
        assert!(tx.pop_many(&queue, BATCH as usize).await?.into_iter().eq(0..BATCH));
        Ok(())
    };
    let pops = (0..21).map(|_| tap.measure(tap.db.transact_async(pop)).0).collect();
    assert_eq!((median(pushes), median(pops)), (3, 9));
}
