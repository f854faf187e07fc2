//! Calls that are cancelled half way, and uses that cost far more than they seem to.

use std::pin::pin;
use std::time::Duration;

use pandora::{AsyncTx, Cost, Error, ErrorKind, Table};
use pandora_control::Transport;

use crate::cancel::poll_without_waker;
use crate::harness::{check, eventually, fill, join, options, rows, tiny};
use crate::tap::poll_once;

#[test]
fn a_cancelled_drop_has_happened_for_everybody_or_for_nobody() {
    let cluster = tiny(Transport::Tcp);
    let [dropper, observer, writer] = [(); 3].map(|()| join(&cluster));
    let is_gone: [&dyn Fn() -> bool; 3] = [
        &|| observer.open_table::<u32, u32>("table").is_err(),
        &|| observer.tables().unwrap().is_empty(),
        &|| rows(&observer, &observer.table::<u32, u32>("table").unwrap()).is_empty(),
    ];
    for is_gone in is_gone {
        let mut seen_gone = 0;
        for polls in 1.. {
            let table: Table<u32, u32> = writer.table("table").unwrap();
            fill(&writer, &table, 0..1, &1).unwrap();
            let dropping = async { dropper.drop_table_async("table").await.unwrap() };
            poll_without_waker(&dropper, pin!(dropping), polls);
            // A commit that was under way when its future was dropped ends by itself.
            eventually("the dropper rests", || {
                pandora::internal::is_settled(&dropper).then_some(())
            });
            if is_gone() {
                let put = fill(&writer, &table, 0..1, &2);
                assert_eq!(put.map_err(|error| error.kind()), Err(ErrorKind::NoTable), "{polls}");
                seen_gone += 1;
            }
            if seen_gone == 4 {
                break;
            }
        }
    }
    check(&observer);
}

#[test]
fn a_cancelled_call_gives_up_the_latches_while_its_transaction_lives() {
    let cluster = tiny(Transport::Tcp);
    let db = join(&cluster);
    let rival = cluster.connect(options().timeout(Duration::from_secs(5))).unwrap();
    let table: Table<u32, u32> = db.table("table").unwrap();
    fill(&db, &table, 0..3, &0).unwrap();
    for scans in [false, true] {
        let mut tx = db.block_on(db.begin_async()).unwrap();
        db.block_on(tx.get_for_update(&table, &0)).unwrap();
        if scans {
            assert!(poll_once(pin!(tx.range(&table, ..).collect())).is_pending());
        } else {
            assert!(poll_once(pin!(tx.get_for_update(&table, &1))).is_pending());
        }
        fill(&rival, &table, 0..3, &1).unwrap();
        assert!(matches!(db.block_on(tx.commit()), Err(Error::Usage(_))));
    }
}

#[test]
fn popping_rows_one_at_a_time_takes_round_trips_in_proportion() {
    const ROWS: u32 = 1600;
    let cluster = tiny(Transport::Shm);
    let db = join(&cluster);
    let table: &Table<u32, u32> = &db.table("queue").unwrap();
    for from_the_back in [false, true] {
        fill(&db, table, 0..ROWS, &0).unwrap();
        let pop_all = async |tx: &mut AsyncTx| {
            let mut popped = Vec::new();
            loop {
                let range = tx.range(table, ..);
                let range = if from_the_back { range.rev() } else { range };
                let Some((key, _)) = range.limit(1).collect().await?.pop() else { break };
                tx.delete(table, &key)?;
                // A row that is put back behind the scan is found again.
                if popped.len() == 100 {
                    tx.put(table, &popped[50], &1)?;
                }
                popped.push(key);
            }
            Ok::<_, Error>(popped)
        };
        let mut cost = Cost::default();
        let popped = db.block_on(db.transact_metered(&mut cost, pop_all)).unwrap();
        let mut expected = Vec::from_iter(0..ROWS);
        if from_the_back {
            expected.reverse();
        }
        expected.insert(101, expected[50]);
        assert_eq!(popped, expected);
        assert!(cost.round_trips < 6 * u64::from(ROWS), "{cost:?}");
        assert_eq!(rows(&db, table), []);
    }
}

#[test]
fn a_nested_transaction_that_defeats_the_outer_one_is_a_usage_error() {
    let cluster = tiny(Transport::Shm);
    let db = join(&cluster);
    let table: Table<u32, u32> = db.table("table").unwrap();
    fill(&db, &table, 0..1, &0).unwrap();
    let assert_usage = |result: pandora::Result<()>| {
        assert!(matches!(&result, Err(Error::Usage(why)) if why.contains("nested")), "{result:?}");
    };

    assert_usage(db.transact(|outer| {
        let count = outer.get(&table, &0)?.unwrap();
        fill(&db, &table, 0..1, &(count + 1))?;
        outer.put(&table, &1, &count)
    }));
    assert_eq!(rows(&db, &table), [(0, 3)]);
    assert_usage(db.transact(|outer| {
        let count = outer.range(&table, ..).count() as u32;
        fill(&db, &table, count..count + 1, &0)?;
        outer.put(&table, &0, &count)
    }));
    assert_usage(db.transact(|outer| {
        outer.get_for_update(&table, &0)?;
        db.transact(|_| db.transact(|inner| inner.get(&table, &0))).map(drop)
    }));

    for latches in [false, true] {
        let outer = async |outer: &mut pandora::AsyncTx| {
            let read = if latches { table.key(&0).for_update() } else { table.key(&0) };
            let count = outer.get_many(read).await?.unwrap();
            db.transact_async(async |inner| inner.put(&table, &0, &(count + 1))).await?;
            outer.put(&table, &1, &count)
        };
        assert_usage(db.run_all([db.transact_async(outer)]).remove(0));
    }
}

#[test]
fn nesting_that_comes_to_an_end_works() {
    let cluster = tiny(Transport::Shm);
    let db = join(&cluster);
    let rival = join(&cluster);
    let table: Table<u32, u32> = db.table("table").unwrap();
    let mut runs = 0;
    let outcome = db.transact(|outer| {
        runs += 1;
        // It fills in a missing row, writes one before it reads it, and writes one that it never reads.
        if outer.get(&table, &0)?.is_none() {
            fill(&db, &table, 0..1, &7)?;
        }
        fill(&db, &table, 1..3, &runs)?;
        outer.get_many((table.key(&1), table.key(&3)))?;
        if runs < 6 {
            fill(&rival, &table, 3..4, &runs)?;
        }
        outer.put(&table, &4, &runs)
    });
    assert_eq!((outcome, runs), (Ok(()), 6));
}

#[test]
fn a_lookup_that_a_failed_call_has_left_pending_hides_no_change_from_a_scan() {
    let db = crate::harness::options().cache_bytes(0).embedded().unwrap();
    let table = db.table::<str, u8>("table").unwrap();
    db.transact(|tx| tx.put(&table, "k", &0)).unwrap();

    let mut tx = db.begin().unwrap();
    let overlong = "k".repeat(2000);
    assert!(tx.get_many([table.key("k"), table.key(&overlong)]).is_err());
    assert_eq!(tx.range(&table, "a".."m").count(), 1);
    tx.put(&table, "z", &0).unwrap();
    db.transact(|tx| tx.delete(&table, "k").and(tx.put(&table, "l", &0))).unwrap();
    assert!(matches!(tx.commit(), Err(Error::Conflict(_))));
}

/// Kept side by side, the values would be more than a transaction can hold.
#[test]
fn a_key_can_be_written_any_number_of_times_in_one_transaction() {
    let db = pandora::Db::embedded().unwrap();
    let table = db.table::<u32, [u8]>("values").unwrap();
    let mut value = vec![0; 1 << 20];
    let mut tx = db.begin().unwrap();
    for round in 0..3200_u32 {
        value[..4].copy_from_slice(&round.to_le_bytes());
        tx.put(&table, &0, &value[..]).unwrap();
        tx.put(&table, &(1 + round), &round.to_le_bytes()[..]).unwrap();
    }
    tx.commit().unwrap();
    let rows = crate::harness::rows(&db, &table);
    assert!(rows[0].1 == value);
    assert!(
        rows[1..].iter().all(|(key, value)| *value == (key - 1).to_le_bytes())
            && rows.len() == 3201
    );
}
