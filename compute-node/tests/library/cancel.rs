//! Transactions that end early: dropped, cancelled, failed or panicking.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use pandora::internal::has_snapshot;
use pandora::{AsyncTx, Db, Error, Result, Table};
use pandora_control::Transport;

use crate::harness::{TRANSPORTS, check, erase, eventually, fill, join, rows, tiny};
use crate::tap::poll_once;

type Values = Table<u32, [u8]>;

/// Each changes a table that holds the even keys below 200.
#[derive(Clone, Copy, Debug)]
enum Change {
    Update,
    InsertWithSplit,
    DeleteWithJoin,
    SpilledValue,
}

impl Change {
    async fn make(self, tx: &mut AsyncTx, table: &Values) -> Result<()> {
        tx.get_many((table.key(&0).for_update(), table.key(&198), table.key(&199))).await?;
        tx.put(table, &0, b"new")?;
        match self {
            Change::Update => tx.put(table, &100, b"new"),
            Change::InsertWithSplit => {
                (20..60).try_for_each(|n| tx.put(table, &(2 * n + 1), b"new"))
            }
            Change::DeleteWithJoin => (20..150).try_for_each(|key| tx.delete(table, &key)),
            Change::SpilledValue => tx.put(table, &100, &[7; 40_000]),
        }
    }
}

struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Release);
    }
}

/// Polls at most `polls` times, each time once it has been woken. Says whether it finished.
fn poll_when_woken(_: &Db, mut future: Pin<&mut dyn Future<Output = ()>>, polls: usize) -> bool {
    let flag = Arc::new(Flag(AtomicBool::new(true)));
    let waker = Waker::from(flag.clone());
    (0..polls).any(|_| {
        eventually("the future is woken", || flag.0.swap(false, Ordering::AcqRel).then_some(()));
        future.as_mut().poll(&mut Context::from_waker(&waker)).is_ready()
    })
}

/// Polls each time that the member has nothing left in flight, which the future is not told.
pub fn poll_without_waker(
    db: &Db,
    mut future: Pin<&mut dyn Future<Output = ()>>,
    polls: usize,
) -> bool {
    (0..polls).any(|_| {
        eventually("the verbs have completed", || pandora::internal::is_settled(db).then_some(()));
        poll_once(future.as_mut()).is_ready()
    })
}

/// On shared memory a transaction does not wait, so there is no point at which to cancel it.
fn cancel_after_every_poll(poll: fn(&Db, Pin<&mut dyn Future<Output = ()>>, usize) -> bool) {
    let cluster = tiny(Transport::Tcp);
    let db = join(&cluster);
    let observer = join(&cluster);
    let table: Values = db.table("table").unwrap();
    let reset = || {
        erase(&db, &table, 0..200);
        fill(&db, &table, (0..200).step_by(2), b"old").unwrap();
        rows(&db, &table)
    };
    use Change::*;
    for change in [Update, InsertWithSplit, DeleteWithJoin, SpilledValue] {
        let run =
            async || db.transact_async(async |tx| change.make(tx, &table).await).await.unwrap();
        let before = reset();
        db.block_on(run());
        let after = rows(&db, &table);
        let mut outcomes = Vec::new();
        for polls in 0.. {
            assert_eq!(reset(), before);
            let finished = poll(&db, pin!(run()), polls);
            // The same caller's next transaction is not held up, even if it does not retry.
            let mut next = db.begin().unwrap();
            let first = next.get_for_update(&table, &0).unwrap();
            drop(next);
            let now = rows(&observer, &table);
            assert!(now == after || (now == before && !finished), "{change:?}, {polls} polls");
            assert_eq!(first.as_ref(), Some(&now[0].1));
            check(&observer);
            outcomes.push(now == after);
            if finished {
                break;
            }
        }
        assert!(outcomes.len() > 3 && !outcomes[1], "{change:?}: {outcomes:?}");
    }
}

#[test]
fn a_future_cancelled_with_verbs_in_flight_commits_whole_or_not_at_all() {
    cancel_after_every_poll(poll_when_woken);
}

#[test]
fn a_future_polled_without_a_waker_commits_whole_or_not_at_all() {
    cancel_after_every_poll(poll_without_waker);
}

fn with_counters(test: impl Fn(&Db, &Db, &Table<u32, u64>)) {
    with_counters_on(&TRANSPORTS, test);
}

fn with_counters_on(transports: &[Transport], test: impl Fn(&Db, &Db, &Table<u32, u64>)) {
    for &transport in transports {
        let cluster = tiny(transport);
        let db = join(&cluster);
        let other = join(&cluster);
        let table = db.table("counters").unwrap();
        fill(&db, &table, 0..2, &0).unwrap();
        check(&db);
        eventually("the check's snapshot closes", || {
            (has_snapshot(&db) == Ok(false)).then_some(())
        });
        test(&db, &other, &table);
        check(&db);
    }
}

#[test]
fn a_commit_that_has_begun_to_log_finishes_without_another_poll() {
    with_counters(|db, other, table| {
        let mut tx = db.block_on(db.begin_async()).unwrap();
        db.block_on(tx.get_for_update(table, &0)).unwrap();
        tx.put(table, &0, &1).unwrap();
        // All is latched and nothing is left to validate, so the first poll posts the log write.
        let mut commit = pin!(tx.commit());
        let first = poll_once(commit.as_mut());
        eventually("it is applied", || (rows(other, table) == [(0, 1), (1, 0)]).then_some(()));
        check(other);
        // On shared memory that poll is the whole commit.
        assert_eq!(
            if first.is_ready() { first } else { Poll::Ready(db.block_on(commit)) },
            Poll::Ready(Ok(()))
        );
    });
}

#[test]
fn a_task_that_never_has_to_wait_still_lets_others_run() {
    with_counters_on(&[Transport::Shm], |db, _, table| {
        for managed in [true, false] {
            let turns = std::cell::Cell::new(0);
            let other_ran = std::cell::Cell::new(false);
            db.run_all([true, false].map(async |is_busy| {
                while is_busy && !other_ran.get() {
                    assert!(turns.replace(turns.get() + 1) < 100, "it keeps the thread");
                    if managed {
                        db.transact_async(async |tx| tx.get(table, &0).await).await.unwrap();
                    } else {
                        db.begin_async().await.unwrap().get(table, &0).await.unwrap();
                    }
                }
                other_ran.set(true);
            }));
        }
    });
}

#[test]
fn a_long_transaction_that_never_has_to_wait_lets_others_run() {
    with_counters_on(&[Transport::Shm], |db, _, table| {
        // Another thread has another lane, whose links are not open yet.
        let (reads, ticks) = std::thread::scope(|scope| {
            let run = || {
                let reads = std::cell::Cell::new(0);
                let ticks = std::cell::RefCell::new(Vec::new());
                let mut long = pin!(db.transact_async(async |tx| {
                    while reads.replace(reads.get() + 1) < 1000 {
                        tx.get(table, &(reads.get() + 2)).await?;
                    }
                    Ok::<_, Error>(())
                }));
                db.block_on(std::future::poll_fn(|cx| {
                    ticks.borrow_mut().push(reads.get());
                    long.as_mut().poll(cx)
                }))
                .unwrap();
                (reads.get(), ticks.take())
            };
            scope.spawn(run).join().unwrap()
        });
        assert!(
            ticks.windows(2).all(|pair| pair[1] - pair[0] <= 64)
                && reads - ticks.last().unwrap() <= 64,
            "{ticks:?}"
        );
    });
}

#[test]
fn a_dropped_transaction_writes_nothing_and_releases_its_latches() {
    with_counters(|db, other, table| {
        let mut tx = db.begin().unwrap();
        tx.get_many([table.key(&0).for_update(), table.key(&1).for_update()]).unwrap();
        tx.put(table, &0, &1).and(tx.put(table, &5, &1)).and(tx.delete(table, &1)).unwrap();
        assert_eq!(pandora::internal::check(other).unwrap().held_latches, 2);
        drop(tx);
        check(other);
        assert_eq!(rows(other, table), [(0, 0), (1, 0)]);
    });
}

#[test]
fn a_cancelled_call_aborts_its_transaction() {
    with_counters_on(&[Transport::Tcp], |db, _, table| {
        let mut tx = db.block_on(db.begin_async()).unwrap();
        tx.put(table, &1, &1).unwrap();
        assert!(poll_once(pin!(tx.get_for_update(table, &0))).is_pending());
        assert!(matches!(db.block_on(tx.commit()), Err(Error::Usage(_))));
        assert_eq!(rows(db, table), [(0, 0), (1, 0)]);
    });
}

#[test]
fn the_next_transaction_never_fails_on_the_latches_of_the_last() {
    with_counters(|db, _, table| {
        let before = db.stats().conflicts;
        for round in 0..600 {
            let mut tx = db.begin().unwrap();
            let [count, _] = tx.get_many([0, 1].map(|key| table.key(&key).for_update())).unwrap();
            assert_eq!(count, Some(round / 2));
            tx.put(table, &0, &(round / 2 + 1))
                .and(tx.put(table, &(round as u32 + 2), &0))
                .unwrap();
            if round % 2 == 1 {
                tx.commit().unwrap();
            }
        }
        assert_eq!(db.stats().conflicts, before);
    });
}

#[derive(Debug, PartialEq)]
enum Failure {
    Own,
    Store(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        Failure::Store(error)
    }
}

fn fail(by_panic: bool) -> Result<(), Failure> {
    if by_panic { std::panic::resume_unwind(Box::new(Failure::Own)) } else { Err(Failure::Own) }
}

/// Runs, in both forms, a transaction that writes and then calls `end` with the two counters.
/// `between` runs between the two reads of each first attempt. Returns attempts and outcomes.
fn in_both_forms(
    db: &Db,
    table: &Table<u32, u64>,
    between: impl Fn(),
    end: impl Fn([Option<u64>; 2]) -> Result<(), Failure>,
) -> [(u32, Result<(), Failure>); 2] {
    let attempts = std::cell::Cell::new(0);
    let pause = || (attempts.replace(attempts.get() + 1) == 0).then(&between);
    let blocking = || {
        db.transact(|tx| {
            let first = tx.get(table, &0)?;
            pause();
            tx.put(table, &9, &9)?;
            end([first, tx.get_for_update(table, &1)?])
        })
    };
    let awaited = || {
        db.block_on(db.transact_async(async |tx| {
            let first = tx.get(table, &0).await?;
            pause();
            tx.put(table, &9, &9)?;
            end([first, tx.get_for_update(table, &1).await?])
        }))
    };
    [&blocking as &dyn Fn() -> _, &awaited].map(|form| {
        check(db);
        let outcome = catch_unwind(AssertUnwindSafe(form));
        (attempts.take(), outcome.unwrap_or_else(|panic| Err(*panic.downcast().unwrap())))
    })
}

#[test]
fn a_failure_on_consistent_reads_is_passed_on_and_writes_nothing() {
    with_counters(|db, _, table| {
        for by_panic in [false, true] {
            let outcomes = in_both_forms(db, table, || (), |_| fail(by_panic));
            assert_eq!(outcomes, [(1, Err(Failure::Own)), (1, Err(Failure::Own))]);
            assert_eq!(rows(db, table), [(0, 0), (1, 0)]);
        }
    });
}

#[test]
fn a_failure_on_stale_reads_is_retried() {
    with_counters(|db, other, table| {
        let bump = || {
            fill(other, table, 0..2, &(rows(other, table)[0].1 + 1)).unwrap();
            check(other);
        };
        for by_panic in [false, true] {
            let end = |[a, b]: [_; 2]| if a == b { Ok(()) } else { fail(by_panic) };
            assert_eq!(in_both_forms(db, table, bump, end), [(2, Ok(())), (2, Ok(()))]);
        }
    });
}
