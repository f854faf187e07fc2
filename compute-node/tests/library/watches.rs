//! Waiting for a value to change.

use std::pin::pin;
use std::task::{Context, Waker};
use std::thread;
use std::time::Duration;

use pandora::{Db, Error, Table};

use crate::harness::{DEADLINE, TRANSPORTS, eventually, fill, join, ordinary};

/// No test lasts so long, so a watch that returns has been woken.
const FOR_EVER: Duration = Duration::from_secs(100_000);

/// Waits until the process has made `count` more round trips, as only a looker does.
fn await_looks(db: &Db, count: u64) {
    let before = db.stats().round_trips;
    eventually("the watches are looking", || {
        (db.stats().round_trips >= before + count).then_some(())
    });
}

#[test]
fn each_of_many_watches_gets_its_own_change_and_all_share_their_looks() {
    for transport in TRANSPORTS {
        let cluster = ordinary(transport);
        let (db, writer) = (join(&cluster), join(&cluster));
        let table: Table<u32, u32> = db.table("table").unwrap();
        fill(&db, &table, 0..200, &0).unwrap();
        let (db, table, before) = (&db, &table, db.stats().commits);
        thread::scope(|scope| {
            let blocking = scope.spawn(|| db.watch(table, &500, &None, FOR_EVER));
            let watch = async |key| db.watch_async(table, &key, &Some(0), FOR_EVER).await;
            let tasks = scope.spawn(move || db.run_all((0..200).map(watch)));
            eventually("all have read their keys", || {
                (db.stats().commits >= before + 201).then_some(())
            });
            let began = std::time::Instant::now();
            await_looks(db, 20);
            assert!(began.elapsed() >= Duration::from_millis(30), "each looks for itself");
            for key in 0..200 {
                writer
                    .transact(|tx| {
                        if key % 2 == 0 {
                            tx.put(table, &key, &(key + 1))
                        } else {
                            tx.delete(table, &key)
                        }
                    })
                    .unwrap();
            }
            let due = (0..200).map(|key| Ok((key % 2 == 0).then_some(key + 1)));
            assert_eq!(tasks.join().unwrap(), Vec::from_iter(due));
            fill(&writer, table, 500..501, &7).unwrap();
            assert_eq!(blocking.join().unwrap(), Ok(Some(7)));
        });
    }
}

#[test]
fn a_watch_ends_with_its_wait_an_expiry_a_drop_or_a_close() {
    let db = Db::embedded().unwrap();
    let table = db.expiring_table::<u32, u32>("table").unwrap();
    db.transact(|tx| tx.put_for(&table, &0, &1, Duration::from_millis(50))).unwrap();
    assert_eq!(db.watch(&table, &0, &Some(1), FOR_EVER), Ok(None));
    assert_eq!(db.watch(&table, &0, &None, Duration::from_millis(40)), Ok(None));

    let other: Table<u32, u32> = db.table("other").unwrap();
    thread::scope(|scope| {
        let dropped = scope.spawn(|| db.watch(&table, &0, &None, FOR_EVER));
        let closed = scope.spawn(|| db.watch(&other, &0, &None, FOR_EVER));
        await_looks(&db, 10);
        db.drop_table("table").unwrap();
        assert!(matches!(dropped.join().unwrap(), Err(Error::NoTable(_))));
        db.clone().close().unwrap();
        assert!(matches!(closed.join().unwrap(), Err(Error::Usage(_))));
    });
}

#[test]
fn a_looker_that_is_no_longer_polled_is_replaced() {
    let db = Db::embedded().unwrap();
    let table: Table<u32, u32> = db.table("table").unwrap();
    let mut first = pin!(db.watch_async(&table, &0, &None, DEADLINE));
    eventually("it looks", || {
        assert!(first.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        (db.stats().round_trips > 30).then_some(())
    });
    thread::scope(|scope| {
        let second = scope.spawn(|| db.watch(&table, &1, &None, FOR_EVER));
        await_looks(&db, 10);
        fill(&db, &table, 1..2, &7).unwrap();
        assert_eq!(second.join().unwrap(), Ok(Some(7)));
    });
}

#[tokio::test]
async fn the_new_calls_can_be_spawned() {
    let db = Db::embedded().unwrap();
    let task = tokio::spawn(async move {
        let table = db.expiring_table_async::<str, u32>("table").await?;
        let queue = db.queue_async::<str>("queue").await?;
        db.transact_async(async |tx| {
            tx.put_for(&table, "key", &1, DEADLINE)?;
            tx.delete_range(&table, "a".."b").await?;
            tx.push(&queue, "message")?;
            tx.count(&table, ..).await
        })
        .await?;
        let mut claim = db.claim_async(&queue, DEADLINE, DEADLINE).await?.unwrap();
        db.extend_async(&mut claim, DEADLINE).await?;
        db.give_back_async(claim).await?;
        db.clear_async(&table, ..).await?;
        Ok::<_, Error>((
            db.watch_async(&table, "key", &Some(1), DEADLINE).await?,
            db.len_async(&queue).await?,
        ))
    });
    assert_eq!(task.await.unwrap(), Ok((None, 1)));
}
