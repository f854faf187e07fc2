//! Clusters to test on, and what is asserted of all of them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pandora::internal::{self, CheckReport, Cluster, Shape};
use pandora::{Db, Key, Options, Result, Table, Value};
use pandora_control::{Geometry, Transport};

pub const TRANSPORTS: [Transport; 2] = [Transport::Shm, Transport::Tcp];
/// Only a bug makes a test wait this long.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// With keys of 4 bytes a tree node has about seven entries, and a value of 1 KiB is chunked.
pub const TINY: Geometry = Geometry {
    format: Geometry::FORMAT,
    seats: 16,
    log_bytes: 16 << 10,
    spill_bytes: 4 << 20,
    partition_bytes: 256 << 10,
    slab_bytes: 4 << 10,
    tree_node_bytes: 128,
};

/// A cluster on which a few hundred keys make a deep tree.
pub fn tiny(transport: Transport) -> Cluster {
    start(Shape { transport, node_bytes: 16 << 20, geometry: Some(TINY), ..Shape::default() })
}

/// Three nodes of 128 MiB, and two replicas.
pub fn ordinary(transport: Transport) -> Cluster {
    start(Shape { transport, ..Shape::default() })
}

pub fn start(shape: Shape) -> Cluster {
    Cluster::start(&shape).unwrap()
}

pub fn options() -> Options {
    Options::new().timeout(DEADLINE)
}

pub fn join(cluster: &Cluster) -> Db {
    cluster.connect(options()).unwrap()
}

#[track_caller]
pub fn eventually<T>(what: &str, mut test: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = test() {
            return value;
        }
        assert!(start.elapsed() < DEADLINE, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Raises a flag that stops other threads, however the test ends.
pub struct Stop<'a>(pub &'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Asserts that the store is sound, and that the last latches go.
#[track_caller]
pub fn check(db: &Db) -> CheckReport {
    eventually("no latch is held", || {
        let report = internal::check(db).unwrap();
        assert_eq!(report.problems, [""; 0]);
        assert_eq!(report.stray_latches, 0);
        (report.held_latches == 0).then_some(report)
    })
}

/// Gives each of `keys` the same value, in one transaction.
pub fn fill<V: Value + ?Sized>(
    db: &Db,
    table: &Table<u32, V>,
    keys: impl Iterator<Item = u32> + Clone,
    value: &V,
) -> Result<()> {
    db.transact(|tx| keys.clone().try_for_each(|key| tx.put(table, &key, value)))
}

/// Deletes `keys` in one transaction.
pub fn erase<V: ?Sized>(db: &Db, table: &Table<u32, V>, keys: impl Iterator<Item = u32> + Clone) {
    db.transact(|tx| keys.clone().try_for_each(|key| tx.delete(table, &key))).unwrap();
}

pub fn rows<K: Key + ?Sized, V: Value + ?Sized>(
    db: &Db,
    table: &Table<K, V>,
) -> Vec<(K::Owned, V::Owned)> {
    db.transact(|tx| tx.range(table, ..).collect()).unwrap()
}
