//! Snapshots: what they show, what they outlive, what they cost others, and who runs on one unasked.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use pandora::internal::{self, Shape};
use pandora::{Db, Error, ErrorKind, Result, Snapshot, Table};
use pandora_control::{Geometry, Transport};

use crate::harness::{
    TINY, TRANSPORTS, check, erase, eventually, fill, join, ordinary, start, tiny,
};

type Rows = Table<u32, [u8]>;
type Model = BTreeMap<u32, Vec<u8>>;

fn all(snapshot: &Snapshot, table: &Rows) -> Result<Vec<(u32, Vec<u8>)>> {
    snapshot.range(table, ..).collect()
}

fn kept_bytes(db: &Db) -> u64 {
    db.usage().unwrap().snapshot_bytes
}

/// A cluster that a few thousand rows fill.
fn cramped() -> internal::Cluster {
    let geometry = Geometry { seats: 28, log_bytes: 256 << 10, spill_bytes: 8 << 20, ..TINY };
    start(Shape { nodes: 2, node_bytes: 16 << 20, geometry: Some(geometry), ..Shape::default() })
}

/// Adds rows from `first` on until the cluster is full, and returns the key after the last.
fn fill_up(db: &Db, table: &Rows, first: u32) -> u32 {
    let is_refused = |&key: &u32| match fill(db, table, key..key + 4, &[1; 300]) {
        Err(Error::Full) => true,
        result => result.map(|()| false).unwrap(),
    };
    (first..).step_by(4).find(is_refused).unwrap()
}

fn assert_matches(snapshot: &Snapshot, table: &Rows, model: &Model, rng: &mut fastrand::Rng) {
    let mut bound = || match rng.u8(..5) {
        0 => Bound::Unbounded,
        1 | 2 => Bound::Included(rng.u32(..1100)),
        _ => Bound::Excluded(rng.u32(..1100)),
    };
    let bounds = (bound(), bound());
    let limit = [0, 1, 40, usize::MAX][rng.usize(..4)];
    let within = model.iter().filter(|(key, _)| std::ops::RangeBounds::contains(&bounds, *key));
    let mut expected = Vec::from_iter(within.map(|(&key, value)| (key, value.clone())));
    let mut scan = snapshot.range(table, bounds);
    if rng.bool() {
        expected.reverse();
        scan = scan.rev();
    }
    expected.truncate(limit);
    assert_eq!(scan.limit(limit).collect::<Result<Vec<_>>>(), Ok(expected), "{bounds:?}");
    let keys = Vec::from_iter((0..20).map(|_| rng.u32(..1100)));
    let values = snapshot.get_many(Vec::from_iter(keys.iter().map(|key| table.key(key))));
    assert_eq!(values, Ok(Vec::from_iter(keys.iter().map(|key| model.get(key).cloned()))));
}

#[test]
fn many_snapshots_each_show_their_moment_and_leave_nothing_behind() {
    for (seed, transport) in (0..).zip(TRANSPORTS) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let cluster = tiny(transport);
        let writer = join(&cluster);
        let reader = join(&cluster);
        let table: Rows = writer.table("rows").unwrap();
        let mut model = Model::new();
        let mut open = Vec::new();
        for round in 0..24 {
            open.push((reader.snapshot().unwrap(), model.clone()));
            if open.len() > 5 {
                open.swap_remove(rng.usize(..open.len()));
            }
            for _ in 0..10 {
                let first = rng.u32(..1000);
                let keys = first..first + rng.u32(..60);
                if rng.u8(..3) == 0 {
                    erase(&writer, &table, keys.clone());
                    model.retain(|key, _| !keys.contains(key));
                } else {
                    let value = vec![round; [0, 8, 8, 100, 2500][rng.usize(..5)]];
                    fill(&writer, &table, keys.clone(), &value).unwrap();
                    model.extend(keys.map(|key| (key, value.clone())));
                }
            }
            open.iter()
                .for_each(|(snapshot, then)| assert_matches(snapshot, &table, then, &mut rng));
        }
        assert!(kept_bytes(&writer) > 0);
        drop(open);
        eventually("the images are freed", || (kept_bytes(&writer) == 0).then_some(()));
        check(&writer);
    }
}

#[test]
fn endless_overwrites_save_one_image_of_each_row() {
    const ROWS: u32 = 5000;
    /// A header, what names the object, and its record.
    const IMAGE_BYTES: u64 = 80;
    let cluster = ordinary(Transport::Shm);
    let db = join(&cluster);
    let table: Rows = db.table("rows").unwrap();
    fill(&db, &table, 0..ROWS, &[0; 8]).unwrap();
    let snapshot = db.snapshot().unwrap();
    for pass in 1..=20 {
        (0..ROWS).step_by(10).for_each(|key| fill(&db, &table, key..key + 10, &[pass; 8]).unwrap());
        // Later epochs must not save them again.
        db.table::<u8, u8>("other").and_then(|_| db.drop_table("other")).unwrap();
    }
    let slack = 3 * (64 << 10);
    assert!(kept_bytes(&db) <= u64::from(ROWS) * IMAGE_BYTES + slack, "{}", kept_bytes(&db));
    assert!(all(&snapshot, &table).unwrap().iter().all(|(_, value)| *value == [0; 8]));
}

#[test]
fn a_dropped_table_stays_in_a_snapshot_and_is_freed_after_it() {
    let cluster = tiny(Transport::Shm);
    let db = join(&cluster);
    let empty = db.usage().unwrap().used_bytes;
    let table: Rows = db.table("rows").unwrap();
    fill(&db, &table, 0..2000, &[7; 100]).unwrap();
    let snapshot = db.snapshot().unwrap();
    db.drop_table("rows").unwrap();
    let namesake: Rows = db.table("rows").unwrap();
    fill(&db, &namesake, 0..10, &[8]).unwrap();

    assert_eq!(all(&snapshot, &table).unwrap().len(), 2000);
    assert_eq!(snapshot.get(&namesake, &0).unwrap_err().kind(), ErrorKind::NoTable);
    assert_eq!(db.snapshot().unwrap().get(&table, &0).unwrap_err().kind(), ErrorKind::NoTable);
    drop(snapshot);
    eventually("the table is swept", || {
        (db.usage().unwrap().used_bytes < empty + 8000).then_some(())
    });
    check(&db);
}

#[test]
fn a_snapshot_of_a_cluster_with_no_table_has_none() {
    let db = Db::embedded().unwrap();
    let snapshot = db.snapshot().unwrap();
    let table: Rows = db.table("rows").unwrap();
    assert_eq!(all(&snapshot, &table).unwrap_err().kind(), ErrorKind::NoTable);
}

#[test]
fn a_snapshot_heeds_no_latch_and_takes_none() {
    let db = Db::embedded().unwrap();
    let table: Rows = db.table("rows").unwrap();
    fill(&db, &table, 0..3, &[1]).unwrap();
    let mut idle = db.begin().unwrap();
    idle.get_for_update(&table, &1).unwrap();
    idle.put(&table, &1, &[2]).unwrap();
    let snapshot = db.snapshot().unwrap();
    assert_eq!(snapshot.get(&table, &1), Ok(Some(vec![1])));
    assert_eq!(snapshot.get_many(table.key(&1).for_update()).unwrap_err().kind(), ErrorKind::Usage);
    idle.commit().unwrap();
    assert_eq!(snapshot.get(&table, &1), Ok(Some(vec![1])));
    assert_eq!(db.snapshot().unwrap().get(&table, &1), Ok(Some(vec![2])));
}

#[test]
fn a_snapshot_and_its_scans_go_to_other_tasks_and_outlive_the_handle() {
    let db = Db::embedded().unwrap();
    let table: Rows = db.table("rows").unwrap();
    fill(&db, &table, 0..100, &[1]).unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let task = runtime.spawn(async move {
        let snapshot = db.snapshot_async().await?;
        drop(db);
        assert_eq!(snapshot.get_async(&table, &7).await?, Some(vec![1]));
        let mut scan = snapshot.range_async(&table, 10..).rev();
        drop(snapshot);
        assert_eq!(scan.next().await?, Some((99, vec![1])));
        scan.collect().await
    });
    assert_eq!(runtime.block_on(task).unwrap().unwrap().len(), 89);
}

#[test]
fn on_a_full_cluster_an_overwrite_goes_through_and_the_snapshot_expires() {
    let cluster = cramped();
    let db = join(&cluster);
    let table: Rows = db.table("rows").unwrap();
    let count = fill_up(&db, &table, 0);
    let snapshot = db.snapshot().unwrap();
    (0..count).for_each(|key| fill(&db, &table, key..key + 1, &[2; 300]).unwrap());
    assert_eq!(all(&snapshot, &table).unwrap_err().kind(), ErrorKind::Expired);
    assert_eq!(snapshot.get(&table, &count).unwrap_err().kind(), ErrorKind::Expired);
    assert_eq!(all(&db.snapshot().unwrap(), &table).unwrap().len(), count as usize);
}

#[test]
fn all_that_is_kept_for_a_snapshot_goes_to_a_writer_that_needs_it() {
    let capacity = {
        let cluster = cramped();
        let db = join(&cluster);
        fill_up(&db, &db.table("rows").unwrap(), 0)
    };
    let saved_images = |db: &Db, table: &Rows| fill(db, table, 0..500, &[2; 300]).unwrap();
    let dropped_table = |db: &Db, _: &Rows| db.drop_table("ballast").unwrap();
    let emptied_slabs =
        |db: &Db, _: &Rows| erase(db, &db.table::<u32, [u8]>("ballast").unwrap(), 0..300);
    type Keeper<'a> = &'a dyn Fn(&Db, &Rows);
    let keepers: [(Keeper, u32); 3] =
        [(&saved_images, 0), (&dropped_table, 300), (&emptied_slabs, 300)];
    for (keep, ballast_rows) in keepers {
        let cluster = cramped();
        let db = join(&cluster);
        let table: Rows = db.table("rows").unwrap();
        fill(&db, &table, 0..500, &[1; 300]).unwrap();
        fill(&db, &db.table::<u32, [u8]>("ballast").unwrap(), 0..ballast_rows, &[0; 700]).unwrap();
        let snapshot = db.snapshot().unwrap();
        keep(&db, &table);
        assert_eq!(all(&snapshot, &table).unwrap().len(), 500);
        let count = fill_up(&db, &table, 500);
        assert!(count > capacity * 9 / 10, "{count} rows of {capacity}");
        assert_eq!(all(&snapshot, &table).unwrap_err().kind(), ErrorKind::Expired);
        check(&db);
    }
}

#[test]
fn a_commit_whose_old_images_would_overflow_the_log_still_commits() {
    let cluster = ordinary(Transport::Shm);
    let db = join(&cluster);
    let table: Rows = db.table("rows").unwrap();
    (0..17).for_each(|key| fill(&db, &table, key..key + 1, &vec![1; 1 << 20]).unwrap());
    let snapshot = db.snapshot().unwrap();
    erase(&db, &table, 0..17);
    assert_eq!(all(&snapshot, &table).unwrap_err().kind(), ErrorKind::Expired);
}

#[test]
fn requests_that_come_together_share_barriers() {
    let cluster = ordinary(Transport::Tcp);
    let db = join(&cluster);
    let before = internal::epoch(&db).unwrap();
    let snapshots = db.run_all((0..500).map(|_| db.snapshot_async()));
    assert!(snapshots.iter().all(Result::is_ok));
    assert!(internal::epoch(&db).unwrap() - before <= 3);
}

#[test]
fn a_plain_get_of_a_key_that_an_idle_transaction_has_latched_succeeds() {
    for transport in TRANSPORTS {
        let cluster = ordinary(transport);
        let db = join(&cluster);
        let other = join(&cluster);
        let table: Rows = db.table("rows").unwrap();
        fill(&db, &table, 0..3, &[1]).unwrap();
        let mut idle = other.begin().unwrap();
        idle.get_for_update(&table, &1).unwrap();
        assert_eq!(db.transact(|tx| tx.get(&table, &1)), Ok(Some(vec![1])));
        let rows =
            db.transact(|tx| tx.range(&table, ..).rev().limit(2).collect::<Result<Vec<_>>>());
        assert_eq!(rows, Ok(vec![(2, vec![1]), (1, vec![1])]));
        idle.commit().unwrap();
    }
}

/// Reads every row, and has another client overwrite one that it has read after each tenth.
fn export(tx: &mut pandora::Tx, table: &Rows, writer: &Db) -> Result<usize> {
    let mut count = 0;
    for row in tx.range(table, ..) {
        let (key, _) = row?;
        if key % 100 == 0 {
            // A thread of its own, or it would count as nested.
            let write = || fill(writer, table, key..key + 1, &[2]).unwrap();
            std::thread::scope(|scope| drop(scope.spawn(write)));
            std::thread::sleep(std::time::Duration::from_millis(12));
        }
        count += 1;
    }
    Ok(count)
}

#[test]
fn a_slow_export_beside_a_writer_runs_twice_at_most() {
    let cluster = ordinary(Transport::Shm);
    let db = join(&cluster);
    let writer = join(&cluster);
    let table: Rows = db.table("rows").unwrap();
    fill(&db, &table, 0..1000, &[1]).unwrap();
    let mut runs = 0;
    let count = db.transact(|tx| {
        runs += 1;
        export(tx, &table, &writer)
    });
    assert_eq!((count, runs), (Ok(1000), 2));
}

#[test]
fn a_body_that_writes_on_its_snapshot_runs_again_and_commits_once() {
    let cluster = ordinary(Transport::Shm);
    let db = join(&cluster);
    let writer = join(&cluster);
    let table: Rows = db.table("rows").unwrap();
    let log: Table<u32, u32> = db.table("log").unwrap();
    fill(&db, &table, 0..1000, &[1]).unwrap();
    for latches in [false, true] {
        let mut runs = 0;
        let body = |tx: &mut pandora::Tx| {
            runs += 1;
            if runs == 1 {
                return export(tx, &table, &writer).map(drop);
            }
            let count = if latches { tx.get_for_update(&log, &0)? } else { tx.get(&log, &0)? };
            tx.put(&log, &0, &(count.unwrap_or(0) + 1))
        };
        db.transact(body).unwrap();
        assert_eq!(runs, 3);
    }
    assert_eq!(db.transact(|tx| tx.get(&log, &0)), Ok(Some(2)));
}

#[test]
fn a_check_of_a_busy_cluster_finds_nothing_and_pauses_nobody() {
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let db = join(&cluster);
        let writer = join(&cluster);
        let table: Rows = db.table("rows").unwrap();
        fill(&db, &table, 0..2000, &[1]).unwrap();
        let stop = AtomicBool::new(false);
        let moves = AtomicU32::new(0);
        let write = || {
            while !stop.load(Relaxed) {
                let key = moves.fetch_add(1, Relaxed);
                let value = vec![2; key as usize % 1500];
                let shift = |tx: &mut pandora::Tx| {
                    tx.delete(&table, &key).and_then(|()| tx.put(&table, &(key + 2000), &value))
                };
                writer.transact(shift).unwrap();
            }
        };
        let look = |_| {
            let so_far = moves.load(Relaxed);
            eventually("the writer goes on", || (moves.load(Relaxed) > so_far + 5).then_some(()));
            let report = internal::check(&db).unwrap();
            assert_eq!(report.problems, [""; 0]);
            assert_eq!((report.records, report.has_paused_writers), (2000, false));
        };
        std::thread::scope(|scope| {
            scope.spawn(write);
            let outcome = scope.spawn(|| (0..4).for_each(look)).join();
            stop.store(true, Relaxed);
            outcome.unwrap();
        });
    }
}
