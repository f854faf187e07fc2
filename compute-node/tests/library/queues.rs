//! Queues.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use pandora::{Db, Error, Queue, Result};
use pandora_control::Transport;

use crate::full::cramped;
use crate::harness::{DEADLINE, TRANSPORTS, check, join, ordinary, tiny};

const NO_WAIT: Duration = Duration::ZERO;

fn push_all(db: &Db, queue: &Queue<u32>, messages: impl Iterator<Item = u32> + Clone) {
    db.transact(|tx| messages.clone().try_for_each(|message| tx.push(queue, &message))).unwrap();
}

fn take(db: &Db, queue: &Queue<u32>, wait: Duration) -> Option<u32> {
    db.step(queue, wait, |_, message| Ok::<_, Error>(message)).unwrap()
}

#[test]
fn one_consumer_gets_each_producers_messages_in_order_and_nothing_is_left() {
    const EACH: u32 = 1500;
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let db = join(&cluster);
        let queue = &db.queue::<u32>("q").unwrap();
        thread::scope(|scope| {
            for producer in 0..3 {
                let db = join(&cluster);
                let numbers = (0..EACH).step_by(3).map(move |first| producer * EACH + first);
                scope.spawn(move || {
                    numbers.for_each(|first| push_all(&db, queue, first..first + 3))
                });
            }
            let mut next = BTreeMap::new();
            for _ in 0..3 * EACH {
                let message = take(&db, queue, DEADLINE).unwrap();
                let due = next.entry(message / EACH).or_insert(0);
                assert_eq!(message % EACH, *due);
                *due += 1;
            }
        });
        assert_eq!(take(&db, queue, NO_WAIT), None);
        assert_eq!(check(&db).records, 0);
    }
}

#[test]
fn many_consumers_take_each_message_once_and_seldom_run_a_step_again() {
    const COUNT: u32 = 3000;
    for transport in TRANSPORTS {
        let cluster = ordinary(transport);
        let db = join(&cluster);
        let queue = &db.queue::<u32>("q").unwrap();
        let done = &db.table::<u32, ()>("done").unwrap();
        push_all(&db, queue, 0..COUNT);
        let runs = &AtomicU32::new(0);
        thread::scope(|scope| {
            for db in (0..4).map(|_| join(&cluster)) {
                let work = |tx: &mut pandora::Tx, message| {
                    runs.fetch_add(1, Relaxed);
                    tx.insert(done, &message, &())
                };
                scope.spawn(move || while db.step(queue, NO_WAIT, work).unwrap().is_some() {});
            }
        });
        assert_eq!(check(&db).records, u64::from(COUNT));
        assert!(db.peek(queue, 1).unwrap().is_empty());
        assert!(runs.load(Relaxed) < COUNT * 3 / 2, "{runs:?}");
    }
}

#[test]
fn open_transactions_of_producers_and_of_consumers_all_commit() {
    let db = Db::embedded().unwrap();
    let queue = db.queue::<u32>("q").unwrap();
    push_all(&db, &queue, 0..3);
    let mut open = [(); 4].map(|()| db.begin().unwrap());
    assert_eq!(open[0].pop(&queue), Ok(Some(0)));
    assert_eq!(open[1].pop(&queue), Ok(Some(1)));
    open[2].push(&queue, &3).unwrap();
    open[3].push(&queue, &4).unwrap();
    open.into_iter().rev().for_each(|tx| tx.commit().unwrap());
    assert_eq!(db.peek(&queue, 9).unwrap(), [2, 3, 4]);
}

#[test]
fn a_pop_that_aborts_leaves_its_message_and_one_that_found_none_is_validated() {
    let db = Db::embedded().unwrap();
    let queue = db.queue::<u32>("q").unwrap();
    let marks = db.table::<u32, ()>("marks").unwrap();
    let mut disappointed = db.begin().unwrap();
    assert_eq!(disappointed.pop(&queue), Ok(None));
    disappointed.put(&marks, &0, &()).unwrap();
    push_all(&db, &queue, 0..2);
    assert!(matches!(disappointed.commit(), Err(Error::Conflict(_))));

    assert_eq!(db.begin().unwrap().pop(&queue), Ok(Some(0)));
    let popped = db.transact(|tx| {
        tx.push(&queue, &2)?;
        (0..4).map(|_| tx.pop(&queue)).collect::<Result<Vec<_>>>()
    });
    assert_eq!(popped.unwrap(), [Some(0), Some(1), Some(2), None]);
    assert_eq!(check(&db).records, 0);
}

#[test]
fn a_named_message_is_queued_once_and_a_producer_takes_one_row() {
    let db = Db::embedded().unwrap();
    let queue = db.queue::<u32>("q").unwrap();
    let push = |name| db.transact(|tx| tx.push_once(&queue, name, &7)).unwrap();
    let names = [("a", 0), ("a", 0), ("b", 0), ("a", 256), ("a", 1), ("a", 257)];
    assert_eq!(names.map(push), [true, false, true, true, false, true]);
    assert_eq!(db.transact(|tx| tx.pop_many(&queue, 9)).unwrap(), [7; 4]);
    assert!(!push(("a", 257)));
    assert_eq!(check(&db).records, 2);
    db.transact(|tx| tx.forget_producer(&queue, "a")).unwrap();
    assert_eq!(check(&db).records, 1);
}

#[test]
fn a_message_that_keeps_failing_is_set_aside_and_can_be_found() {
    let db = Db::embedded().unwrap();
    let queue = db.queue::<u32>("q").unwrap();
    push_all(&db, &queue, 0..3);
    let step = || {
        let picky = |_: &mut pandora::Tx, message| match message {
            0 => Err(Error::Exists),
            1 => std::panic::resume_unwind(Box::new(())),
            _ => Ok(message),
        };
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| db.step(&queue, NO_WAIT, picky)))
            .ok()
    };
    assert_eq!([step(), step(), step()], [const { Some(Err(Error::Exists)) }; 3]);
    assert_eq!([step(), step(), step()], [None, None, None]);
    assert_eq!([step(), step()], [Some(Ok(Some(2))), Some(Ok(None))]);
    assert_eq!(db.peek(&queue.failed(), 9).unwrap(), [0, 1]);

    db.step(&queue.failed(), NO_WAIT, |tx, message| tx.push(&queue, &message)).unwrap();
    assert_eq!(take(&db, &queue, NO_WAIT), Some(0));
}

#[test]
fn a_queue_that_has_filled_the_cluster_drains_past_a_message_that_fails() {
    // The longer messages are kept in chunks.
    for bytes in [1500, 40_000] {
        let cluster = cramped(Transport::Shm);
        let db = join(&cluster);
        let queue = db.queue::<(u32, String)>("q").unwrap();
        let push = |number: u32| db.transact(|tx| tx.push(&queue, &(number, "x".repeat(bytes))));
        let count = (0..).find(|&number| push(number).is_err()).unwrap();
        assert_eq!(push(count), Err(Error::Full));

        let mut drained = Vec::new();
        let picky = |_: &mut pandora::Tx, (number, _)| {
            if number == 0 { Err(Error::Exists) } else { Ok(number) }
        };
        for _ in 0..count + 3 {
            drained.extend(db.step(&queue, NO_WAIT, picky).ok().flatten());
        }
        assert!(drained.into_iter().eq(1..count));
        assert_eq!(db.peek(&queue.failed(), 9).unwrap(), [(0, "x".repeat(bytes))]);
        assert_eq!(check(&db).records, 1);
    }
}

#[test]
fn a_pop_that_cannot_decode_one_message_of_many_large_ones_takes_none() {
    /// A push checks that its message can be read back, so the consumer must be the stricter.
    static IS_STRICT: AtomicBool = AtomicBool::new(false);
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Job(#[serde(deserialize_with = "refuse_zero")] u8, String);
    fn refuse_zero<'de, D: serde::Deserializer<'de>>(from: D) -> Result<u8, D::Error> {
        let number = <u8 as serde::Deserialize>::deserialize(from)?;
        if number == 0 && IS_STRICT.load(Relaxed) {
            Err(serde::de::Error::custom("zero"))
        } else {
            Ok(number)
        }
    }
    let db = Db::embedded().unwrap();
    let queue = db.queue::<Job>("q").unwrap();
    for number in (0..14).rev() {
        db.transact(|tx| tx.push(&queue, &Job(number, "x".repeat(900_000)))).unwrap();
    }
    IS_STRICT.store(true, Relaxed);
    let error = db.transact(|tx| Ok::<_, Error>(tx.pop_many(&queue, 20).err())).unwrap();
    assert!(matches!(error, Some(Error::Encoding(_))), "{error:?}");
    assert_eq!(check(&db).records, 14);
}

#[test]
fn a_named_message_that_fills_its_transaction_never_commits_without_its_name() {
    let db = Db::embedded().unwrap();
    let queue = db.queue::<[u8]>("q").unwrap();
    let producer = "p".repeat(1000);
    let mut tx = db.begin().unwrap();
    for bytes in [1_000_000, 500] {
        while tx.push(&queue, &vec![0; bytes]).is_ok() {}
    }
    let outcome = tx.push_once(&queue, (&producer, 1), &[]);
    assert!(matches!(outcome, Err(Error::TooLarge { .. })), "{outcome:?}");
    assert!(tx.commit().is_err());
}

#[test]
fn large_messages_survive_a_close_and_types_are_kept_apart() {
    let dir = tempfile::tempdir().unwrap();
    let large = "x".repeat(100_000);
    let db = Db::open(&dir).unwrap();
    let queue = db.queue::<str>("q").unwrap();
    db.transact(|tx| ["a", &large, "c"].iter().try_for_each(|it| tx.push(&queue, it))).unwrap();
    db.transact(|tx| tx.pop(&queue)).unwrap();
    drop(db);

    let db = Db::open(&dir).unwrap();
    assert!(matches!(db.queue::<u32>("q"), Err(Error::WrongType(_))));
    assert!(matches!(db.log::<str>("q"), Err(Error::WrongType(_))));
    assert!(matches!(db.table::<[u8], str>("q"), Err(Error::WrongType(_))));
    let queue = db.queue::<str>("q").unwrap();
    db.transact(|tx| tx.push(&queue, "d")).unwrap();
    assert!(db.transact(|tx| tx.pop_many(&queue, 9)).unwrap() == [&large, "c", "d"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_waiting_step_can_be_spawned_and_wakes_for_a_push() {
    let db = Db::embedded().unwrap();
    let queue = db.queue_async::<u32>("q").await.unwrap();
    let consumer = {
        let db = db.clone();
        let queue = queue.clone();
        tokio::spawn(async move {
            db.step_async(&queue, DEADLINE, async |_, message| Ok::<_, Error>(message)).await
        })
    };
    db.transact_async(async |tx| tx.push(&queue, &7)).await.unwrap();
    assert_eq!(consumer.await.unwrap(), Ok(Some(7)));
}
