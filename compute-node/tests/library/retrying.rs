//! Queues in production: delays, retries, claims, and consumers that cannot decode a message.

use std::time::{Duration, Instant};

use pandora::{Db, Error, Options, Queue, Retry};
use pandora_control::Transport;
use serde::{Deserialize, Serialize};

use crate::harness::{DEADLINE, TRANSPORTS, check, join, ordinary};
use crate::tap::Tap;

const NOW: Duration = Duration::ZERO;
const MOMENT: Duration = Duration::from_millis(20);
const HOUR: Duration = Duration::from_secs(3600);

fn push_all(db: &Db, queue: &Queue<u32>, messages: std::ops::Range<u32>) {
    db.transact(|tx| messages.clone().try_for_each(|message| tx.push(queue, &message))).unwrap();
}

fn next<T: pandora::Value>(db: &Db, queue: &Queue<T>, wait: Duration) -> Option<T::Owned> {
    db.step(queue, wait, |_, message| Ok::<_, Error>(message)).unwrap()
}

#[test]
fn a_delayed_message_comes_when_it_is_due_and_no_sooner() {
    for transport in TRANSPORTS {
        let cluster = ordinary(transport);
        let db = join(&cluster);
        let queue = db.queue::<u32>("queue").unwrap();
        let began = Instant::now();
        let delays = [(1, HOUR), (2, 2 * MOMENT), (3, MOMENT), (4, Duration::MAX)];
        db.transact(|tx| {
            delays.iter().try_for_each(|(it, delay)| tx.push_after(&queue, it, *delay))
        })
        .unwrap();
        assert_eq!(db.len(&queue), Ok(4));
        assert_eq!([(); 2].map(|()| next(&db, &queue, DEADLINE)), [Some(3), Some(2)]);
        assert!(began.elapsed() >= 2 * MOMENT);
        assert_eq!(
            (next(&db, &queue, NOW), db.peek(&queue, 9), db.len(&queue)),
            (None, Ok(vec![]), Ok(2))
        );
    }
}

#[test]
fn a_backlog_and_messages_that_are_due_do_not_starve_each_other() {
    let db = Db::embedded().unwrap();
    let queue = db.queue::<u32>("queue").unwrap();
    push_all(&db, &queue, 0..1000);
    next(&db, &queue, NOW);
    db.transact(|tx| {
        (1000..2000).try_for_each(|it| tx.push_after(&queue, &it, Duration::from_nanos(1)))
    })
    .unwrap();
    let due = (0..300).filter(|_| next(&db, &queue, NOW) >= Some(1000)).count();
    assert!((100..=150).contains(&due), "{due}");
}

#[test]
fn a_pop_reads_no_more_beside_many_delayed_messages() {
    let cluster = ordinary(Transport::Shm);
    let tap = Tap::join(&cluster);
    let queue = tap.db.queue::<u32>("queue").unwrap();
    let bytes_of_pops = || {
        push_all(&tap.db, &queue, 0..500);
        let before = tap.bytes();
        (0..600).for_each(|_| {
            _ = tap.measure(tap.db.transact_async(async |tx| tx.pop(&queue).await.map(drop)))
        });
        tap.bytes() - before
    };
    let alone = bytes_of_pops();
    for _ in 0..50 {
        tap.db
            .transact(|tx| (0..1000).try_for_each(|it| tx.push_after(&queue, &it, HOUR)))
            .unwrap();
    }
    assert!(bytes_of_pops() < alone * 5 / 4);
}

#[test]
fn a_failing_message_backs_off_while_the_rest_go_on() {
    let db = Db::embedded().unwrap();
    let queue =
        db.queue::<u32>("queue").unwrap().retrying(Retry::times(3).after(MOMENT).doubling());
    push_all(&db, &queue, 0..3);
    let mut tries = Vec::new();
    for _ in 0..6 {
        let _ = db.step(&queue, DEADLINE, |_, message| {
            tries.push((message, Instant::now()));
            if message == 0 { Err(Error::Exists) } else { Ok(()) }
        });
    }
    assert_eq!(tries.iter().filter(|it| it.0 > 0).count(), 2);
    tries.retain(|it| it.0 == 0);
    assert!(
        tries
            .windows(2)
            .zip([1, 2, 4])
            .all(|(pair, times)| pair[1].1 - pair[0].1 >= times * MOMENT)
    );
    assert_eq!((db.len(&queue), db.peek(&queue.failed(), 9)), (Ok(0), Ok(vec![0])));
}

#[test]
fn a_claim_hides_its_message_until_its_lease_ends_and_completes_once() {
    for transport in TRANSPORTS {
        let cluster = ordinary(transport);
        let (db, other) = (join(&cluster), join(&cluster));
        let queue = db.queue::<u32>("queue").unwrap().retrying(Retry::times(9).after(HOUR));
        push_all(&db, &queue, 7..8);
        let mut first = db.claim(&queue, NOW, HOUR).unwrap().unwrap();
        assert!(other.claim(&queue, MOMENT, HOUR).unwrap().is_none());
        db.extend(&mut first, MOMENT).unwrap();
        let second = other.claim(&queue, DEADLINE, NOW).unwrap().unwrap();
        assert_eq!([first.message, second.message], [7, 7]);

        assert_eq!(db.transact(|tx| tx.complete(&first)), Err(Error::ClaimLost));
        assert_eq!(db.extend(&mut first, HOUR), Err(Error::ClaimLost));
        assert_eq!(db.give_back(first), Err(Error::ClaimLost));
        // Its lease has ended too, but nobody has had the message since.
        assert_eq!(
            [(); 2].map(|()| other.transact(|tx| tx.complete(&second))),
            [Ok(()), Err(Error::ClaimLost)]
        );

        push_all(&db, &queue, 8..9);
        db.give_back(db.claim(&queue, NOW, NOW).unwrap().unwrap()).unwrap();
        assert_eq!((next(&db, &queue, MOMENT), db.len(&queue)), (None, Ok(1)));
        check(&db);
    }
}

#[test]
fn claims_that_keep_lapsing_set_their_message_aside() {
    let db = Db::embedded().unwrap();
    let queue = db.queue::<u32>("queue").unwrap();
    push_all(&db, &queue, 7..8);
    assert_eq!(std::iter::from_fn(|| db.claim(&queue, MOMENT, NOW).unwrap()).count(), 3);
    assert_eq!(db.peek(&queue.failed(), 9), Ok(vec![7]));
}

mod old {
    #[derive(Debug, PartialEq, super::Serialize, super::Deserialize)]
    pub enum Job {
        Mail,
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Job {
    Mail,
    Text,
}

#[test]
fn an_old_worker_leaves_new_messages_for_a_new_one() {
    let db = Db::embedded().unwrap();
    let new = db.queue::<Job>("jobs").unwrap().retrying(Retry::times(0));
    let old = db.queue::<old::Job>("jobs").unwrap().retrying(Retry::times(0));
    let sent = db.table::<u8, u8>("sent").unwrap();
    db.transact(|tx| {
        (0..102).try_for_each(|at| tx.push(&new, if at < 100 { &Job::Text } else { &Job::Mail }))
    })
    .unwrap();
    // What it writes before its pop takes effect once, however often it has to begin again.
    let popped = db.transact(|tx| tx.add(&sent, &0, 1).and_then(|()| tx.pop(&old)));
    assert_eq!(
        (popped, db.transact(|tx| tx.get(&sent, &0))),
        (Ok(Some(old::Job::Mail)), Ok(Some(1)))
    );
    let mut tx = db.begin().unwrap();
    assert_eq!(tx.pop_many(&old, 9), Ok(vec![old::Job::Mail]));
    tx.commit().unwrap();
    assert_eq!(next(&db, &old, 3 * MOMENT), None);
    assert!((0..100).all(|_| next(&db, &new, DEADLINE) == Some(Job::Text)));
    assert_eq!(db.len(&new.failed()), Ok(0));
}

#[test]
fn a_full_cluster_is_drained_past_messages_that_cannot_be_moved() {
    let db = Options::new().embedded_bytes(16 << 20).embedded().unwrap();
    let new = db.queue::<Job>("jobs").unwrap();
    db.transact(|tx| tx.push(&new, &Job::Text)).unwrap();
    let mut count = 0;
    for batch in [1000, 30, 1] {
        while db.transact(|tx| (0..batch).try_for_each(|_| tx.push(&new, &Job::Mail))).is_ok() {
            count += batch;
        }
    }
    let old = db.queue::<old::Job>("jobs").unwrap().retrying(Retry::times(0));
    let batches =
        std::iter::repeat_with(|| db.transact(|tx| tx.pop_many(&old, 1000)).unwrap().len());
    assert_eq!(batches.take_while(|&len| len > 0).sum::<usize>(), count);
    assert_eq!(db.len(&new), Ok(1));
}

#[test]
fn a_push_comes_after_one_from_a_clock_that_is_far_ahead() {
    let db = Db::embedded().unwrap();
    let queue = db.queue::<u32>("queue").unwrap();
    let raw = db.open_raw_table("queue").unwrap();
    push_all(&db, &queue, 0..1);
    let far_ahead = [&[0][..], &(1u64 << 62).to_be_bytes(), &[0; 8]].concat();
    db.transact(|tx| tx.put(&raw, &far_ahead[..], &[0, 1][..])).unwrap();
    push_all(&db, &queue, 2..5);
    // These fill many leaves, and are further ahead still.
    let put = |tx: &mut pandora::Tx, n: u8| {
        tx.put(&raw, &[&[0, 0x50, n][..], &[0; 14]].concat()[..], &[0, n][..])
    };
    db.transact(|tx| (5..128).try_for_each(|n| put(tx, n))).unwrap();
    push_all(&db, &queue, 128..300);
    (300..400).for_each(|message| push_all(&db, &queue, message..message + 1));
    assert_eq!(db.peek(&queue, 1000), Ok(Vec::from_iter(0..400)));
}

#[test]
fn many_consumers_try_a_failing_message_no_more_often_than_one() {
    let db = Db::embedded().unwrap();
    let queue = db.queue::<u32>("queue").unwrap().retrying(Retry::times(3).after(HOUR));
    push_all(&db, &queue, 0..500);
    let consume = || {
        let fail = |_: &mut pandora::Tx, _| Err::<(), _>(Error::Exists);
        std::iter::repeat_with(|| db.step(&queue, NOW, fail)).take_while(Result::is_err).count()
    };
    let failures: usize = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(consume)).map(|it| it.join().unwrap()).iter().sum()
    });
    assert_eq!((failures, db.len(&queue)), (500, Ok(500)));
}

#[test]
fn an_own_push_that_cannot_be_decoded_is_an_error() {
    #[derive(Serialize, Deserialize, Debug, PartialEq)]
    struct Lossy {
        #[serde(skip_serializing)]
        lost: u8,
    }
    let db = Db::embedded().unwrap();
    let queue = db.queue::<Lossy>("queue").unwrap().retrying(Retry::times(1));
    let popped =
        db.transact(|tx| tx.push(&queue, &Lossy { lost: 1 }).and_then(|()| tx.pop(&queue)));
    assert!(popped.unwrap_err().to_string().contains("lost"));
}

#[test]
fn a_commit_follows_clocks_that_are_ahead_in_each_of_its_queues() {
    let db = Db::embedded().unwrap();
    let queues = [("a", 1u64 << 62), ("b", (1 << 62) - 1)].map(|(name, stamp)| {
        let (queue, raw) = (db.queue::<u32>(name).unwrap(), db.open_raw_table(name).unwrap());
        let ahead = [&[0][..], &stamp.to_be_bytes(), &[0; 8]].concat();
        db.transact(|tx| tx.put(&raw, &ahead[..], &[0, 1][..])).unwrap();
        queue
    });
    db.transact(|tx| queues.iter().try_for_each(|queue| tx.push(queue, &2))).unwrap();
    assert_eq!(queues.map(|queue| db.peek(&queue, 9).unwrap()), [[1, 2], [1, 2]]);
}

#[test]
fn a_look_for_due_messages_gives_a_pop_no_conflict() {
    let db = Db::embedded().unwrap();
    let queue = db.queue::<u32>("queue").unwrap();
    push_all(&db, &queue, 0..300);
    let raw = db.open_raw_table("queue").unwrap();
    let long_due = [&[0, 255][..], &[0; 16]].concat();
    for message in 0..200 {
        let mut tx = db.begin().unwrap();
        assert_eq!(tx.pop(&queue), Ok(Some(message)));
        db.transact(|tx| tx.put(&raw, &long_due[..], &[0, 1][..])).unwrap();
        assert_eq!(tx.commit(), Ok(()));
        db.transact(|tx| tx.delete(&raw, &long_due[..])).unwrap();
    }
}
