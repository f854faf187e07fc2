//! A cluster that runs out of room.

use std::pin::pin;

use pandora::internal::{Cluster, Shape};
use pandora::{Db, Error, Result, Table};
use pandora_control::{Geometry, Transport};

use crate::cancel::poll_without_waker;
use crate::harness::{TINY, TRANSPORTS, check, erase, fill, join, rows, start};

type Values = Table<u32, [u8]>;

/// Four partitions of 1 MiB, of which the cluster begins with two.
pub fn cramped(transport: Transport) -> Cluster {
    let sizes = Geometry::for_region(16 << 20);
    let geometry =
        Geometry { seats: TINY.seats, spill_bytes: 8 << 20, log_bytes: 256 << 10, ..sizes };
    start(Shape {
        nodes: 2,
        node_bytes: 16 << 20,
        transport,
        geometry: Some(geometry),
        ..Shape::default()
    })
}

/// Calls `put` with one key after another until the cluster is full. Returns how many fitted.
fn until_full(put: impl Fn(u32) -> Result<()>) -> u32 {
    let (count, error) = (0..).find_map(|key| Some((key, put(key).err()?))).unwrap();
    assert_eq!(error, Error::Full);
    count
}

/// Fills the cluster with values of `bytes`, and asserts that they take up most of it.
fn fill_up(db: &Db, table: &Values, bytes: usize) -> u32 {
    let count = 10 * until_full(|n| fill(db, table, 10 * n..10 * n + 10, &vec![1; bytes]));
    let usage = db.usage().unwrap();
    assert!(usage.used_bytes > usage.capacity_bytes * 3 / 4, "{usage:?}");
    count
}

#[test]
fn a_full_cluster_refuses_whole_transactions_and_still_reads_updates_deletes_and_drops() {
    for transport in TRANSPORTS {
        let cluster = cramped(transport);
        let db = join(&cluster);
        let other = join(&cluster);
        let table: Values = db.table("table").unwrap();
        let count = fill_up(&db, &table, 1500);
        let full = check(&db);
        assert_eq!(full.records, u64::from(count));

        for db in [&db, &other] {
            let refused = db.transact(|tx| {
                tx.put(&table, &0, b"small")?;
                tx.delete(&table, &1)?;
                tx.put(&table, &2, &[2; 500_000])
            });
            assert_eq!(refused, Err(Error::Full));
        }
        assert_eq!(check(&db), full);
        assert!(rows(&other, &table).into_iter().eq((0..count).map(|key| (key, vec![1; 1500]))));

        fill(&other, &table, 0..count, &[3; 1500][..]).unwrap();
        erase(&other, &table, (0..count).step_by(2));
        fill(&db, &table, (0..count / 2).step_by(2), &[4; 1500][..]).unwrap();
        until_full(|key| fill(&db, &table, count + key..count + key + 1, &[5; 1500][..]));
        other.drop_table("table").unwrap();
        assert_eq!(check(&db).records, 0);
    }
}

#[test]
fn freed_space_is_reused_for_values_of_another_size() {
    let cluster = cramped(Transport::Shm);
    let members = [join(&cluster), join(&cluster)];
    let table: Values = members[0].table("table").unwrap();
    for (turn, bytes) in [100, 3000, 20_000, 500].into_iter().enumerate() {
        let count = fill_up(&members[turn % 2], &table, bytes);
        erase(&members[0], &table, 0..count);
        assert_eq!(check(&members[0]).records, 0);
    }
}

#[test]
fn manual_transactions_grow_the_cluster_without_a_conflict() {
    let cluster = cramped(Transport::Shm);
    let db = join(&cluster);
    let table: Values = db.table("table").unwrap();
    let count = until_full(|key| {
        let mut tx = db.begin()?;
        assert_eq!(tx.get_for_update(&table, &key.wrapping_sub(1))?.is_some(), key > 0);
        tx.insert(&table, &key, &[1; 8000])?;
        tx.commit()
    });
    assert!(u64::from(count) * 8000 > db.usage().unwrap().capacity_bytes * 3 / 4);
    assert_eq!(check(&db).records, u64::from(count));
}

#[test]
fn members_that_fill_the_cluster_together_all_hear_that_it_is_full() {
    let cluster = cramped(Transport::Shm);
    let db = join(&cluster);
    let fill = |member: usize| {
        let db = join(&cluster);
        let table: Values = db.table(&member.to_string()).unwrap();
        move || until_full(|key| fill(&db, &table, key..key + 1, &vec![1; 900 << member]))
    };
    let threads = [0, 1, 2].map(fill).map(std::thread::spawn);
    let count: u32 = threads.into_iter().map(|thread| thread.join().unwrap()).sum();
    assert_eq!(check(&db).records, u64::from(count));
}

#[test]
fn a_delete_needs_no_room_even_if_its_leaf_would_rather_split() {
    let cluster = cramped(Transport::Shm);
    let db = join(&cluster);
    let table = db.table::<[u8], u8>("table").unwrap();
    let ballast = db.table("ballast").unwrap();
    // One long key lets the leaf grow to a size that does not suit the others.
    let long = [0xff; 1000];
    db.transact(|tx| {
        (0..200).try_for_each(|key| tx.put(&table, &[key], &0))?;
        tx.put(&table, &long, &0)
    })
    .unwrap();
    // These are as large as tree nodes, so not one slot is left for a node.
    until_full(|key| fill(&db, &ballast, key..key + 1, &[1; 950][..]));
    db.transact(|tx| tx.delete(&table, &long)).unwrap();
    check(&db);
}

#[test]
fn cancelled_inserts_take_no_room_away() {
    let cluster = cramped(Transport::Tcp);
    let db = join(&cluster);
    let table: Values = db.table("table").unwrap();
    fill_up(&db, &table, 3000);
    db.drop_table("table").unwrap();
    let table: Values = db.table("table").unwrap();
    // This reclaims the empty slabs, so each further size needs a blank one.
    fill(&db, &table, 0..1, &[0; 10_000][..]).unwrap();
    for polls in 1..10 {
        let value = vec![0; 16 << polls];
        let mut put =
            pin!(async { drop(db.transact_async(async |tx| tx.put(&table, &1, &value)).await) });
        poll_without_waker(&db, put.as_mut(), polls % 4 + 1);
    }
    fill_up(&db, &table, 3000);
}

#[test]
fn a_value_that_shrinks_gives_up_its_slot_and_can_shrink_on_a_full_cluster() {
    let cluster = cramped(Transport::Shm);
    let db = join(&cluster);
    let table: Values = db.table("table").unwrap();
    fill(&db, &table, 0..300, &[1; 200][..]).unwrap();
    let small = check(&db).used_bytes;
    for (bytes, is_small) in [(3000, false), (2000, false), (200, true), (6000, false), (200, true)]
    {
        fill(&db, &table, 0..300, &vec![2; bytes]).unwrap();
        assert_eq!(check(&db).used_bytes == small, is_small, "{bytes} bytes");
    }

    let count = until_full(|key| fill(&db, &table, key..key + 1, &[3; 3000][..]));
    fill(&db, &table, 0..count, &[4; 700][..]).unwrap();
    assert!(rows(&db, &table).into_iter().all(|(_, value)| value == [4; 700]));
    check(&db);
}

#[test]
fn a_full_cluster_takes_a_large_value_that_does_not_grow() {
    let cluster = cramped(Transport::Shm);
    let db = join(&cluster);
    let table: Values = db.table("table").unwrap();
    let count = until_full(|key| fill(&db, &table, key..key + 1, &[1; 100_000][..]));
    for (byte, bytes) in [(2, 100_000), (3, 99_000), (4, 50_000)] {
        fill(&db, &table, 0..2, &vec![byte; bytes][..]).unwrap();
        assert!(db.transact(|tx| tx.get(&table, &1)).unwrap() == Some(vec![byte; bytes]));
    }
    assert_eq!(check(&db).records, u64::from(count));
}
