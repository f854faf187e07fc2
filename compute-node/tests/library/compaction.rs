//! What survives many deletes makes way for values of other sizes.

use std::time::Duration;

use pandora::internal::{Cluster, Shape, occupancy};
use pandora::{Db, Error, Table};
use pandora_control::{Geometry, Role, Status, Transport};
use pandora_recovery::ask_status;

use crate::full::cramped;
use crate::harness::{DEADLINE, TINY, TRANSPORTS, check, eventually, join, options, rows, start};

type Values = Table<[u8], [u8]>;

/// The sizes of a table's keys and values.
#[derive(Clone, Copy, Debug)]
struct Sizes(usize, usize);

impl Sizes {
    /// The number comes last, so that the fences of tree nodes are as long as the keys.
    fn key(self, number: u32) -> Vec<u8> {
        [&vec![0; self.0 - 4][..], &number.to_be_bytes()].concat()
    }

    fn value(self, number: u32) -> Vec<u8> {
        vec![number as u8; self.1]
    }
}

/// Which rows survive.
#[derive(Clone, Copy, Debug)]
enum Survivors {
    OneIn(usize),
    RandomPercent(u8),
    /// So many neighbours out of each thousand, whose leaves stay full.
    Runs(u32),
}

impl Survivors {
    fn of(self, count: u32) -> Vec<u32> {
        let mut rng = fastrand::Rng::with_seed(1);
        match self {
            Survivors::OneIn(step) => (0..count).step_by(step).collect(),
            Survivors::RandomPercent(share) => {
                (0..count).filter(|_| rng.u8(..100) < share).collect()
            }
            Survivors::Runs(length) => (0..count).filter(|n| n % 1000 < length).collect(),
        }
    }
}

fn put(db: &Db, table: &Values, sizes: Sizes, numbers: std::ops::Range<u32>) -> Result<(), Error> {
    db.transact(|tx| {
        numbers.clone().try_for_each(|n| tx.put(table, &sizes.key(n), &sizes.value(n)))
    })
}

/// Puts rows until the cluster refuses a single one. Returns how many fitted.
fn fill_up(db: &Db, table: &Values, sizes: Sizes) -> u32 {
    let mut count = 0;
    let mut batch = (30_000 / (sizes.0 + sizes.1 + 60) as u32).max(1);
    while batch > 0 {
        match put(db, table, sizes, count..count + batch) {
            Ok(()) => count += batch,
            Err(Error::Full) => batch /= 8,
            Err(error) => panic!("{error}"),
        }
    }
    count
}

/// Deletes the first `count` rows, but for the ascending `survivors`.
fn thin_out(db: &Db, table: &Values, sizes: Sizes, count: u32, survivors: &[u32]) {
    let doomed: Vec<u32> = (0..count).filter(|n| survivors.binary_search(n).is_err()).collect();
    for numbers in doomed.chunks(500) {
        db.transact(|tx| numbers.iter().try_for_each(|&n| tx.delete(table, &sizes.key(n))))
            .unwrap();
    }
}

#[track_caller]
fn assert_intact(db: &Db, table: &Values, sizes: Sizes, survivors: &[u32]) {
    let expected = survivors.iter().map(|&n| (sizes.key(n), sizes.value(n)));
    assert!(rows(db, table).into_iter().eq(expected), "{sizes:?}");
}

#[test]
fn after_any_deletes_a_full_cluster_takes_another_size_until_four_fifths_are_used() {
    use Survivors::{OneIn, RandomPercent, Runs};
    let cases = [
        (Sizes(4, 300), OneIn(100), Sizes(4, 1000)),
        (Sizes(4, 1000), OneIn(10), Sizes(4, 20_000)),
        (Sizes(8, 8), OneIn(100), Sizes(4, 3000)),
        (Sizes(8, 8), OneIn(2), Sizes(4, 300)),
        (Sizes(8, 8), RandomPercent(20), Sizes(4, 100_000)),
        (Sizes(8, 8), Runs(100), Sizes(4, 5000)),
        // Tree nodes take as much as the records, and some share the class of the roots.
        (Sizes(60, 0), RandomPercent(10), Sizes(4, 3000)),
        (Sizes(300, 8), RandomPercent(10), Sizes(4, 2000)),
        (Sizes(1000, 8), OneIn(100), Sizes(4, 300)),
        (Sizes(1000, 8), RandomPercent(30), Sizes(4, 3000)),
        // Chunks of two sizes, and one survivor in three pins nearly every slab of both.
        (Sizes(4, 17_500), OneIn(3), Sizes(4, 3000)),
        (Sizes(4, 40_000), OneIn(2), Sizes(8, 8)),
        (Sizes(4, 3000), RandomPercent(50), Sizes(1000, 8)),
    ];
    for case @ (old, survivors, new) in cases {
        let cluster = cramped(Transport::Shm);
        let db = join(&cluster);
        let reader = join(&cluster);
        let table: Values = db.table("old").unwrap();
        let count = fill_up(&db, &table, old);
        let survivors = survivors.of(count);
        thin_out(&db, &table, old, count, &survivors);
        // This leaves the old addresses in the reader's caches.
        assert_intact(&reader, &table, old, &survivors);

        fill_up(&db, &db.table("new").unwrap(), new);
        let usage = db.usage().unwrap();
        assert!(5 * usage.used_bytes >= 4 * usage.capacity_bytes, "{case:?}: {usage:?}");
        for &n in survivors.iter().step_by(7) {
            assert_eq!(reader.transact(|tx| tx.get(&table, &old.key(n))), Ok(Some(old.value(n))));
        }
        assert_intact(&reader, &table, old, &survivors);
        check(&db);
    }
}

/// A cluster of small slabs, which compacts `after` deletes have stopped.
fn compacting(transport: Transport, after: Duration) -> Cluster {
    // Large logs leave few slabs, so that a few rows are a large share of them.
    let geometry = Some(Geometry { spill_bytes: 8 << 20, log_bytes: 256 << 10, ..TINY });
    let compact_after = Some(after);
    start(Shape { transport, node_bytes: 16 << 20, geometry, compact_after, ..Shape::default() })
}

fn status(cluster: &Cluster) -> Status {
    let monitors = std::slice::from_ref(&cluster.address);
    ask_status(monitors, Some(&cluster.secret), DEADLINE).unwrap()
}

fn slabs(db: &Db) -> u64 {
    occupancy(db).unwrap().slabs
}

/// Puts `count` rows, and returns how many slabs are then in use.
fn load(db: &Db, table: &Values, sizes: Sizes, count: u32) -> u64 {
    (0..count).step_by(100).for_each(|first| put(db, table, sizes, first..first + 100).unwrap());
    slabs(db)
}

fn await_idle(cluster: &Cluster) {
    eventually("the rebuilder has left", || {
        let Status { view, advice, .. } = status(cluster);
        let has_left = view.members.iter().all(|member| member.applicant.role != Role::Rebuilder);
        (has_left && advice.compaction.is_none()).then_some(())
    });
}

#[test]
fn sparse_slabs_are_emptied_in_the_background_after_the_clients_that_deleted_have_gone() {
    let sizes = Sizes(4, 200);
    for transport in TRANSPORTS {
        let cluster = compacting(transport, Duration::from_millis(200));
        let db = join(&cluster);
        let table: Values = db.table("table").unwrap();
        let before = load(&db, &table, sizes, 2000);
        // No one of them leaves enough sparse slabs to matter.
        for first in (0..2000u32).step_by(100) {
            let doomed = (first..first + 100).filter(|n| n % 10 != 0);
            let client = join(&cluster);
            client
                .transact(|tx| doomed.clone().try_for_each(|n| tx.delete(&table, &sizes.key(n))))
                .unwrap();
        }
        eventually("half the slabs are free", || (slabs(&db) < before / 2).then_some(()));
        await_idle(&cluster);
        assert_intact(&db, &table, sizes, &Survivors::OneIn(10).of(2000));
        check(&db);
    }
}

#[test]
fn an_embedded_cluster_compacts_after_values_have_shrunk() {
    let db = options().embedded_bytes(32 << 20).embedded().unwrap();
    let table: Values = db.table("table").unwrap();
    let before = load(&db, &table, Sizes(4, 3000), 2000);
    for first in (0..2000).step_by(10) {
        put(&db, &table, Sizes(4, 10), first + 1..first + 10).unwrap();
    }
    eventually("three slabs in four are free", || (slabs(&db) < before / 4).then_some(()));
    assert_eq!(check(&db).records, 2000);
}

#[test]
fn compaction_passes_by_a_record_that_is_latched() {
    let sizes = Sizes(4, 200);
    let cluster = compacting(Transport::Shm, Duration::from_millis(200));
    let db = join(&cluster);
    let table: Values = db.table("table").unwrap();
    let before = load(&db, &table, sizes, 2000);
    let holder = join(&cluster);
    let mut tx = holder.begin().unwrap();
    assert_eq!(tx.get_for_update(&table, &sizes.key(1000)), Ok(Some(sizes.value(1000))));

    let survivors = Survivors::OneIn(20).of(2000);
    thin_out(&db, &table, sizes, 2000, &survivors);
    eventually("two slabs in three are free", || (slabs(&db) < before / 3).then_some(()));
    await_idle(&cluster);
    tx.put(&table, &sizes.key(1000), &sizes.value(1000)).unwrap();
    tx.commit().unwrap();
    assert_intact(&db, &table, sizes, &survivors);
}

#[test]
fn a_queue_is_never_compacted() {
    let sizes = Sizes(4, 200);
    // A compaction that is due is ordered at once, so none can be on its way at the end.
    let cluster = compacting(Transport::Shm, Duration::ZERO);
    let producer = join(&cluster);
    let consumer = join(&cluster);
    let table: Values = producer.table("queue").unwrap();
    let joins = status(&cluster).view.next_process;
    load(&producer, &table, sizes, 1000);
    for head in (0..20_000).step_by(5) {
        put(&producer, &table, sizes, head + 1000..head + 1005).unwrap();
        let popped = head..head + 5;
        consumer
            .transact(|tx| popped.clone().try_for_each(|n| tx.delete(&table, &sizes.key(n))))
            .unwrap();
    }
    drop(producer);
    drop(consumer);
    let status = status(&cluster);
    assert_eq!(status.advice.compaction, None);
    assert_eq!(status.view.next_process, joins, "a rebuilder has joined");
}
