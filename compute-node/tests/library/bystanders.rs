//! Clients that are slow, idle or unpolled, and what they do to those who need none of their records.

use std::cell::Cell;
use std::pin::pin;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use pandora::{AsyncTx, Cost, Db, Error, Options, Result, Table};
use pandora_control::Transport;

use crate::cancel::poll_without_waker;
use crate::harness::{TRANSPORTS, check, eventually, fill, join, rows, tiny};

type Values = Table<u32, [u8]>;
pub type Counters = Table<u32, u64>;

/// Far longer than a bystander should need, and far shorter than the idle clients stay idle.
pub fn impatient() -> Options {
    Options::new().timeout(Duration::from_secs(5))
}

fn held_latches(db: &Db) -> u64 {
    pandora::internal::check(db).unwrap().held_latches
}

#[test]
fn a_commit_that_is_left_unpolled_keeps_only_its_records_and_can_go_on_later() {
    let cluster = tiny(Transport::Tcp);
    let idler = join(&cluster);
    let bystander = cluster.connect(impatient()).unwrap();
    // The first splits a leaf, the second opens slabs and spills, and the third only spills.
    for (round, (keys, bytes)) in
        [(1..12, 8), (1..2, 20_000), (20..60, 400)].into_iter().enumerate()
    {
        let records = if keys.start == 20 { 41 } else { 1 };
        for polls in 1.. {
            let table: Values = idler.table(&format!("{round}, {polls}")).unwrap();
            fill(&idler, &table, (20..60).chain([0]), &[0; 400]).unwrap();
            let runs = Cell::new(0);
            let body = async |tx: &mut AsyncTx| {
                runs.set(runs.get() + 1);
                tx.get_for_update(&table, &0).await?;
                keys.clone().try_for_each(|key| tx.put(&table, &key, &vec![1; bytes]))
            };
            let mut commit = pin!(async { idler.transact_async(body).await.unwrap() });
            let has_finished = poll_without_waker(&idler, commit.as_mut(), polls);

            fill(&bystander, &table, 12..14, &[2; 20_000]).unwrap();
            eventually("it lets go", || (held_latches(&bystander) <= records).then_some(()));
            if !has_finished {
                idler.block_on(commit);
            }
            let written = rows(&bystander, &table).into_iter().filter(|row| row.1[0] == 1);
            assert!(written.map(|row| row.0).eq(keys.clone()));
            assert!(runs.get() <= 2, "only a barrier runs the body again");
            idler.drop_table(table.name()).unwrap();
            if has_finished {
                break;
            }
        }
    }
    check(&bystander);
}

#[test]
fn a_read_that_is_left_unpolled_while_the_driver_sleeps_holds_up_no_barrier() {
    let cluster = tiny(Transport::Tcp);
    let idler = join(&cluster);
    let bystander = cluster.connect(impatient()).unwrap();
    let table: Counters = idler.table("counters").unwrap();
    fill(&idler, &table, 0..1, &7).unwrap();
    for polls in 1.. {
        let _: Counters = bystander.table("doomed").unwrap();
        // Long enough for the driver to stop watching the lane.
        thread::sleep(Duration::from_millis(50));
        let body = async |tx: &mut AsyncTx| tx.get(&table, &0).await;
        let mut read =
            pin!(async { assert_eq!(idler.transact_async(body).await.unwrap(), Some(7)) });
        let has_finished = poll_without_waker(&idler, read.as_mut(), polls);

        bystander.drop_table("doomed").unwrap();
        if has_finished {
            assert!(polls > 1, "the read was never in flight");
            break;
        }
        idler.block_on(read);
    }
}

#[test]
fn a_commit_whose_executor_is_always_late_finishes() {
    let cluster = tiny(Transport::Tcp);
    let db = join(&cluster);
    let table: Counters = db.table("counters").unwrap();
    fill(&db, &table, 0..1, &0).unwrap();
    let mut tx = db.block_on(db.begin_async()).unwrap();
    (1..12).try_for_each(|key| tx.put(&table, &key, &0)).unwrap();
    let mut commit = pin!(async { tx.commit().await.unwrap() });
    eventually("it commits", || {
        thread::sleep(Duration::from_millis(50));
        poll_without_waker(&db, commit.as_mut(), 1).then_some(())
    });
    assert_eq!(check(&db).records, 12);
}

/// Runs a transaction that reads key 0, and has `rival` change that key until the transaction has
/// priority. Then calls `with_priority` once, in its body.
pub fn gain_priority(
    db: &Db,
    rival: &Db,
    table: &Counters,
    with_priority: impl FnOnce(&mut pandora::Tx) -> Result<()>,
) -> Result<()> {
    let mut with_priority = Some(with_priority);
    db.transact(|tx| {
        // An absent key has no latch, but asking for one rules out a snapshot.
        tx.get_for_update(table, &u32::MAX)?;
        let count = tx.get(table, &0)?.unwrap();
        tx.get(table, &1)?;
        if with_priority.is_none() {
            return Ok(());
        }
        let mut other = rival.begin()?;
        other.put(table, &0, &(count + 1))?;
        match other.commit() {
            Err(Error::Conflict(_)) => with_priority.take().unwrap()(tx),
            result => result,
        }
    })
}

#[test]
fn what_priority_has_latched_is_released_when_its_holder_goes_idle() {
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let db = join(&cluster);
        let bystander = cluster.connect(impatient()).unwrap();
        let table: Counters = db.table("counters").unwrap();
        fill(&db, &table, 0..2, &0).unwrap();
        let idle = |tx: &mut pandora::Tx| {
            // Reading an absent key latches its leaf.
            let absent = tx.get(&table, &7);
            fill(&bystander, &table, [1, 8].into_iter(), &5).unwrap();
            check(&bystander);
            absent.map(drop)
        };
        gain_priority(&db, &bystander, &table, idle).unwrap();
        assert_eq!(rows(&db, &table)[1..], [(1, 5), (8, 5)]);
    }
}

#[test]
fn a_transaction_that_only_reads_makes_no_reader_wait_even_with_priority() {
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let db = join(&cluster);
        let reader = join(&cluster);
        let table: Counters = db.table("counters").unwrap();
        fill(&db, &table, 0..2, &0).unwrap();
        rows(&reader, &table);
        let read_beside = |tx: &mut pandora::Tx| {
            let mut cost = Cost::default();
            let both =
                async |tx: &mut AsyncTx| tx.get_many([0, 1].map(|key| table.key(&key))).await;
            tx.get(&table, &7)?;
            reader.block_on(reader.transact_metered(&mut cost, both)).unwrap();
            assert!(cost.attempts == 1 && cost.round_trips <= 5, "{cost:?}");
            Ok(())
        };
        gain_priority(&db, &reader, &table, read_beside).unwrap();
    }
}

#[test]
fn those_who_wait_for_an_idle_transaction_hold_nothing_and_do_not_run_again() {
    const WAITERS: u32 = 40;
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let [idler, bystander] = [(); 2].map(|()| join(&cluster));
        let table: Counters = idler.table("counters").unwrap();
        fill(&idler, &table, 0..=WAITERS, &0).unwrap();
        // A departure ends the caches at the next barrier, which is no reason to stop waiting now.
        drop(join(&cluster));
        let db = join(&cluster);
        let mut idle = idler.begin().unwrap();
        idle.get_for_update(&table, &0).unwrap();

        let runs = AtomicU32::new(0);
        let wait = async |own: u32| {
            let body = async |tx: &mut AsyncTx| {
                runs.fetch_add(1, Relaxed);
                // Half of them only read, and so go on by themselves, on a snapshot.
                let read = table.key(&own);
                tx.get_many(if own.is_multiple_of(2) { read.for_update() } else { read }).await?;
                tx.get(&table, &0).await
            };
            db.transact_async(body).await.unwrap()
        };
        thread::scope(|scope| {
            let waiters = scope.spawn(|| db.run_all((1..=WAITERS).map(wait)));
            let settled = eventually("the waiters stop running", || {
                let before = runs.load(Relaxed);
                thread::sleep(Duration::from_millis(300));
                (before >= WAITERS && runs.load(Relaxed) == before).then_some(before)
            });
            assert!(settled <= 10 * WAITERS, "{settled} runs");
            eventually("only the idler has a latch", || {
                (held_latches(&bystander) == 1).then_some(())
            });
            let conflicts = bystander.stats().conflicts;
            (0..50).for_each(|n| fill(&bystander, &table, 1..=WAITERS, &n).unwrap());
            assert_eq!(bystander.stats().conflicts, conflicts);

            idle.put(&table, &0, &7).and(idle.commit()).unwrap();
            let seen =
                Vec::from_iter((1..=WAITERS).map(|own| Some(if own % 2 == 0 { 7 } else { 0 })));
            assert_eq!(waiters.join().unwrap(), seen);
        });
    }
}
