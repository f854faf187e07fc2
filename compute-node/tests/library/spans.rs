//! `count`, `delete_range` and `clear`.

use std::collections::BTreeSet;

use pandora::{Conflict, Db, Error, Table, prefix};
use pandora_control::Transport;

use crate::harness::{TRANSPORTS, check, fill, join, ordinary, tiny};
use crate::tap::Tap;

#[test]
fn they_agree_with_a_model_and_see_own_writes() {
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let db = join(&cluster);
        let table: Table<u32, u8> = db.table("table").unwrap();
        let (mut model, mut rng) = (BTreeSet::new(), fastrand::Rng::with_seed(1));
        for _ in 0..60 {
            let mut range = || {
                let low = rng.u32(..300);
                low..low + rng.u32(..80)
            };
            let (put, deleted, counted, cleared) = (range(), range(), range(), range());
            let (snapshot, before) = (db.snapshot().unwrap(), model.range(counted.clone()).count());
            model.extend(put.clone());
            model.retain(|key| !deleted.contains(key));
            let counts = db.transact(|tx| {
                let first = tx.count(&table, counted.clone())?;
                put.clone().try_for_each(|key| tx.put(&table, &key, &0))?;
                tx.delete_range(&table, deleted.clone())?;
                Ok::<_, Error>([first, tx.count(&table, counted.clone())?])
            });
            assert_eq!(
                counts,
                Ok([before, model.range(counted.clone()).count()].map(|it| it as u64))
            );
            assert_eq!(snapshot.count(&table, counted), Ok(before as u64));
            if cleared.start % 4 == 0 {
                db.clear(&table, cleared.clone()).unwrap();
                model.retain(|key| !cleared.contains(key));
            }
        }
        assert_eq!(check(&db).records, model.len() as u64);
    }
}

#[test]
fn a_count_reads_no_value_and_conflicts_only_when_it_changes() {
    let cluster = ordinary(Transport::Shm);
    let tap = Tap::join(&cluster);
    let table: Table<u32, [u8]> = tap.db.table("table").unwrap();
    fill(&tap.db, &table, 0..100, &[7; 10_000]).unwrap();
    let before = tap.bytes();
    assert_eq!(tap.db.transact(|tx| tx.count(&table, ..)), Ok(100));
    assert!(tap.bytes() - before < 10_000);

    let db = join(&cluster);
    for (key, outcome) in [(5, Ok(())), (500, Err(Conflict::Phantom.into()))] {
        let mut tx = db.begin().unwrap();
        assert_eq!(tx.count(&table, ..), Ok(100));
        fill(&db, &table, key..key + 1, &[8; 10_000]).unwrap();
        tx.put(&table, &0, &[][..]).unwrap();
        assert_eq!(tx.commit(), outcome);
    }
}

#[test]
fn what_is_too_large_for_delete_range_is_left_whole_and_can_be_cleared() {
    let db = Db::embedded().unwrap();
    let key = |n: u32| (n / 15_000, format!("{n:0800}"));
    let orders = db.load("orders", (0..16_000).map(|n| (key(n), n))).unwrap();
    let mut tx = db.begin().unwrap();
    assert!(matches!(tx.delete_range(&orders, prefix((0,))), Err(Error::TooLarge { .. })));
    assert!(tx.commit().is_err());
    assert_eq!(db.transact(|tx| tx.count(&orders, ..)), Ok(16_000));
    db.clear(&orders, prefix((0,))).unwrap();
    assert_eq!(check(&db).records, 1000);
}

#[test]
fn a_count_that_its_own_body_keeps_changing_is_reported() {
    let db = Db::embedded().unwrap();
    let table = db.load("table", (0..1000u32).map(|key| (key, key))).unwrap();
    let mut next = 0;
    let outcome = db.transact(|tx| {
        let count = tx.count(&table, ..500)?;
        next += 1;
        db.transact(|nested| nested.delete(&table, &next))?;
        tx.put(&table, &999, &(count as u32))
    });
    assert!(outcome.unwrap_err().to_string().contains("can never commit"));
}
