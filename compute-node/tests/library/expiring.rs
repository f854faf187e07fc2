//! Tables whose rows expire.

use std::time::Duration;

use pandora::{Db, Error, Options, Table, Tx};

use crate::harness::{DEADLINE, TRANSPORTS, check, eventually, join, ordinary, rows};

/// It has passed by the time of the next transaction.
const INSTANT: Duration = Duration::ZERO;

/// How many rows are stored, expired or not.
fn stored(db: &Db) -> u64 {
    let raw = db.open_raw_table("holds").unwrap();
    db.transact(|tx| tx.count(&raw, ..)).unwrap()
}

/// The even keys below `end` are live, and the odd ones have expired.
fn holds(db: &Db, end: u32) -> Table<u32, u32> {
    let holds = db.expiring_table("holds").unwrap();
    // These are written as they are stored, so that no sweep follows.
    let raw = db.open_raw_table("holds").unwrap();
    let put = |tx: &mut Tx, key: u32| match key % 2 {
        0 => tx.put(&holds, &key, &key),
        _ => tx.put(&raw, &key.to_be_bytes()[..], &[0, 0, 0, 0, 0, 0, 0, 1, 7][..]),
    };
    db.transact(|tx| (0..end).try_for_each(|key| put(tx, key))).unwrap();
    holds
}

#[test]
fn every_way_of_reading_misses_an_expired_row_and_deletes_it() {
    for transport in TRANSPORTS {
        let cluster = ordinary(transport);
        let db = join(&cluster);
        let holds = holds(&db, 20);
        let keys = |rows: Vec<(u32, u32)>| Vec::from_iter(rows.into_iter().map(|row| row.0));
        let snapshot = db.snapshot().unwrap();
        assert_eq!(snapshot.get_many([holds.key(&1), holds.key(&2)]), Ok([None, Some(2)]));
        assert_eq!(
            snapshot.range(&holds, ..).rev().limit(2).collect::<Result<_, _>>().map(keys),
            Ok(vec![18, 16])
        );
        assert_eq!((snapshot.count(&holds, ..), stored(&db)), (Ok(10), 20));

        db.transact(|tx| {
            assert_eq!((tx.get(&holds, &1)?, tx.get_for_update(&holds, &3)?), (None, None));
            assert_eq!(
                keys(tx.range(&holds, 4..10).limit(3).collect::<Result<_, _>>()?),
                [4, 6, 8]
            );
            assert_eq!(tx.ranges([holds.range(9..12).rev()])?, [[(10, 10)]]);
            assert_eq!(tx.count(&holds, 12..16)?, 2);
            tx.insert(&holds, &17, &0)?;
            assert_eq!(tx.insert(&holds, &18, &0), Err(Error::Exists));
            tx.add(&holds, &19, 5)
        })
        .unwrap();
        assert_eq!(stored(&db), 12);
        assert_eq!(rows(&db, &holds)[8..], [(16, 16), (17, 0), (18, 18), (19, 5)]);
    }
}

#[test]
fn the_deletion_commits_though_the_body_fails_and_nothing_else_does() {
    let db = Db::embedded().unwrap();
    let holds = holds(&db, 6);
    let failed = db.transact(|tx| {
        tx.delete(&holds, &0)?;
        tx.add(&holds, &2, 1)?;
        assert_eq!(tx.get(&holds, &1)?, None);
        tx.put(&holds, &1, &1)?;
        tx.add(&holds, &3, 1)?;
        assert_eq!(tx.get(&holds, &3)?, Some(1));
        Err::<(), _>(Error::Exists)
    });
    assert_eq!((failed, stored(&db)), (Err(Error::Exists), 4));
    assert_eq!(rows(&db, &holds), [(0, 0), (2, 2), (4, 4)]);
}

#[test]
fn a_read_gets_past_more_expired_rows_than_one_transaction_deletes() {
    let db = Db::embedded().unwrap();
    let holds = holds(&db, 20_000);
    let count = db.transact(|tx| tx.add(&holds, &0, 1).and_then(|()| tx.count(&holds, ..)));
    assert_eq!((count, stored(&db)), (Ok(10_000), 10_000));
    assert_eq!(db.transact(|tx| tx.get(&holds, &0)), Ok(Some(1)));
}

#[test]
fn add_keeps_a_deadline_and_put_ends_it() {
    let db = Db::embedded().unwrap();
    let holds = db.expiring_table::<u32, u32>("holds").unwrap();
    let ttl = Duration::from_millis(200);
    db.transact(|tx| [1, 2].iter().try_for_each(|key| tx.put_for(&holds, key, &10, ttl))).unwrap();
    db.transact(|tx| tx.put(&holds, &2, &20).and_then(|()| tx.put_for(&holds, &3, &30, DEADLINE)))
        .unwrap();
    let sum = db.transact(|tx| tx.add(&holds, &1, 1).and_then(|()| tx.get(&holds, &1))).unwrap();
    // On a very slow host it has expired already, and the sum is a new row.
    eventually("the row expires", || {
        (sum == Some(1) || rows(&db, &holds) == [(2, 20), (3, 30)]).then_some(())
    });
    assert!(sum == Some(11) || sum == Some(1));
}

#[test]
fn a_table_under_endless_puts_of_fresh_keys_stays_within_twice_its_live_rows() {
    const LIVE: u64 = 2000;
    let orders: [fn(u64) -> u64; 3] = [|n| n, |n| !n, |n| n.wrapping_mul(0x9e37_79b9_7f4a_7c15)];
    for key_of in orders {
        let db = Db::embedded().unwrap();
        let holds = db.expiring_table::<u64, u8>("holds").unwrap();
        for n in 0..15 * LIVE {
            // The clock is no part of it: a row is made to expire when so many have followed it.
            db.transact(|tx| tx.put_for(&holds, &key_of(n), &0, DEADLINE)).unwrap();
            if let Some(old) = n.checked_sub(LIVE) {
                let raw = db.open_raw_table("holds").unwrap();
                db.transact(|tx| tx.put(&raw, &key_of(old).to_be_bytes()[..], &[0; 9][..]))
                    .unwrap();
            }
            assert!(n % 500 > 0 || stored(&db) <= 2 * LIVE, "{} after {n}", stored(&db));
        }
        check(&db);
    }
}

#[test]
fn deadlines_survive_a_reopening_and_a_migration_and_a_reader_changes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::open(&dir).unwrap();
    let old = holds(&db, 4);
    let reader = db.clone();
    let new = db.migrate::<_, _, u64, u64, _>(&old, |key, value| {
        let read = || reader.transact(|tx| tx.get(&old, &1));
        assert_eq!(std::thread::scope(|scope| scope.spawn(read).join().unwrap()), Ok(None));
        Ok::<_, Error>((key.into(), value.into()))
    });
    drop(reader);
    assert_eq!(stored(&db), 2);
    assert_eq!(db.snapshot().unwrap().count(&new.unwrap(), ..), Ok(2));
    let raw = db.open_raw_table("holds").unwrap();
    db.transact(|tx| tx.put(&raw, &1u64.to_be_bytes()[..], &[0; 9][..])).unwrap();
    db.close().unwrap();

    let db = Options::new().read_only(true).open(&dir).unwrap();
    assert_eq!(rows(&db, &db.expiring_table::<u64, u64>("holds").unwrap()), [(0, 0), (2, 2)]);
    assert_eq!(stored(&db), 3);
}

#[test]
fn the_two_kinds_of_table_are_not_mistaken_for_each_other() {
    let db = Db::embedded().unwrap();
    let plain = db.table::<u32, u32>("plain").unwrap();
    holds(&db, 0);
    let errors = [
        db.table::<u32, u32>("holds").unwrap_err(),
        db.expiring_table::<u32, u32>("plain").unwrap_err(),
        db.transact(|tx| tx.put_for(&plain, &0, &0, INSTANT)).unwrap_err(),
    ];
    assert!(errors.iter().all(|error| error.to_string().contains("expiring")), "{errors:?}");
}
