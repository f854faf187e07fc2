//! Runs in which many tasks of a lane want the same few records, so that latches pass and entries are shared.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use pandora::AsyncTx;

use super::config::{Config, FaultSet};
use super::counters::{Counters, Tasks, load, open, read_both};
use super::faults::Fault;
use super::report::{Failure, Report};
use super::run::{Run, play};
use super::schedule::{Planned, Schedule, Trigger};
use super::workload::{Mix, Setback, Verdict};
use super::world::{Moment, is_monitor, is_node};

/// The longest that a call may take when nothing fails, in virtual time. It allows for a policy with twice the
/// usual times.
const BOUND: Duration = Duration::from_millis(500);
/// For how long the tasks go on starting calls. One that starves until then has exceeded the bound.
const RUSH: Duration = Duration::from_millis(550);

/// Runs one seed.
pub fn crowds(seed: u64, traced: bool) -> Result<Report, Failure> {
    let mut rng = Rng::with_seed(seed).fork();
    let (calm, random) = (Config::calm(), Config::random(&mut rng, FaultSet::All));
    match rng.u8(..10) {
        0 => {
            let Config { lanes, attended, cache_bytes, tearing, .. } = random;
            let latency = Duration::from_micros(rng.u64(100..=200));
            let config = Config { lanes, attended, cache_bytes, tearing, latency, ..calm };
            play(&config, &rng, traced, rush)
        }
        1 => play(&Config { attended: random.attended, ..calm }, &rng, traced, evict_a_giver),
        2 => play(&Config { nodes: 2, tearing: random.tearing, ..calm }, &rng, traced, halt_a_copy),
        3 => play(&Config { attended: random.attended, ..calm }, &rng, traced, leapfrog),
        _ => {
            let config = Config {
                computes: 2,
                clients: rng.usize(4..=9),
                lanes: 1,
                think: Duration::from_millis(rng.u64(6..=12)),
                is_bursty: true,
                mix: Mix::hot(&mut rng),
                ..random
            };
            let plan = match rng.bool() {
                true => Schedule::random(&mut rng, &config, FaultSet::All),
                false => tear_a_chain(&mut rng),
            };
            play(&config, &rng, traced, |run| run.endure(|_| plan.clone()))
        }
    }
}

/// Entries reach one replica alone. Their process dies, then the leader that is copying them, then that replica.
fn tear_a_chain(rng: &mut Rng) -> Vec<Planned> {
    let after =
        |micros, trigger, fault| Planned { delay: Duration::from_micros(micros), trigger, fault };
    vec![
        after(rng.u64(..30_000), Trigger::HalfLogged, Fault::StrandEntry),
        after(rng.u64(..3000), Trigger::Now, Fault::CrashCompute),
        after(0, Trigger::Replay(rng.u32(2..12)), Fault::CrashLeader),
        after(0, Trigger::Now, Fault::LoseStrandedEntry),
    ]
}

/// Dozens of tasks in each of several processes never rest. No call may be slow, and the sums must be exact.
fn rush(run: &mut Run) -> Verdict {
    load(run)?;
    let (tasks, sums) = (Tasks::default(), Rc::new([Cell::new(0), Cell::new(0)]));
    let mut rng = run.world.rng.fork();
    let end = run.world.now() + RUSH;
    let ways = rng.u8(1..=4);
    for _ in 0..rng.u8(2..=4) {
        let pid = run.world.start_compute().0;
        for task in 0..rng.u8(12..=36) {
            // The last way may need priority, which serves one transaction at a time.
            let ways = if task < 2 { ways } else { ways.min(3) };
            let (mut rng, sums, ledger) = (rng.fork(), sums.clone(), run.ledger.clone());
            tasks.spawn(run, pid, async move |handle| {
                let counters = open(handle).await?;
                while let began = handle.clock.now()
                    && began < end
                {
                    let (key, way) = (rng.u8(..2), rng.u8(..ways));
                    let body = async |tx: &mut AsyncTx| increment(tx, &counters, key, way).await;
                    handle.db.transact_async(body).await?;
                    sums[usize::from(key)].update(|sum| sum + 1);
                    ledger.count_operations(1);
                    let took = handle.clock.now() - began;
                    if took > BOUND {
                        return Err(Setback::Violation(format!("way {way} took {took:?}")));
                    }
                }
                Ok(())
            });
        }
    }
    tasks.join(run)?;
    run.complete("the final audit", async move |handle| {
        match read_both(&handle, &open(&handle).await?).await? {
            found if found == sums.each_ref().map(|sum| Some(sum.get())) => Ok(()),
            found => Err(Setback::Violation(format!("{sums:?} commits have left {found:?}"))),
        }
    })
}

async fn increment(tx: &mut AsyncTx, counters: &Counters, key: u8, way: u8) -> pandora::Result<()> {
    let value = match way {
        0 => tx.get(counters, &key).await?,
        1 => tx.get_for_update(counters, &key).await?,
        2 => return tx.add(counters, &key, 1),
        _ => {
            tx.get(counters, &(1 - key)).await?;
            tx.get_for_update(counters, &key).await?
        }
    };
    tx.put(counters, &key, &(value.unwrap_or(0) + 1))
}

/// Each call of one lane sets a counter to one more than the greater of the two. Write skew would leave that
/// short of the number of calls.
fn leapfrog(run: &mut Run) -> Verdict {
    const CALLS: u64 = 30;
    load(run)?;
    let (tasks, pid) = (Tasks::default(), run.world.start_compute().0);
    let count = run.world.rng.u64(3..=8);
    for _ in 0..count {
        let mut rng = run.world.rng.fork();
        tasks.spawn(run, pid, async move |handle| {
            let counters = open(handle).await?;
            for _ in 0..CALLS {
                let key = u8::from(rng.u8(..4) == 0);
                let [nap, rest] = [(); 2].map(|()| Duration::from_micros(rng.u64(..300)));
                let body = async |tx: &mut AsyncTx| {
                    let own = tx.get_for_update(&counters, &key).await?;
                    handle.sleep(nap).await;
                    let other = tx.get(&counters, &(1 - key)).await?;
                    tx.put(&counters, &key, &(own.max(other).unwrap_or(0) + 1))
                };
                handle.db.transact_async(body).await?;
                handle.sleep(rest).await;
            }
            Ok(())
        });
    }
    tasks.join(run)?;
    run.complete("the final audit", async move |handle| {
        match read_both(&handle, &open(&handle).await?).await? {
            [first, second] if first.max(second) == Some(count * CALLS) => Ok(()),
            found => Err(Setback::Violation(format!("{count} tasks have left {found:?}"))),
        }
    })
}

/// A process is evicted unawares between logging and applying, and another overwrites the record. A
/// transaction that begins after that can still inherit the latch, and must not return the image.
fn evict_a_giver(run: &mut Run) -> Verdict {
    const OVERWRITTEN: u64 = 1000;
    load(run)?;
    let (tasks, tables) = (Tasks::default(), Rc::new(RefCell::new(Vec::new())));
    let [giver, other] = [(); 2].map(|()| run.world.start_compute().0);
    for pid in [giver, other] {
        let tables = tables.clone();
        tasks.spawn(run, pid, async move |handle| {
            let counters = open(handle).await?;
            read_both(handle, &counters).await?;
            tables.borrow_mut().push(counters);
            Ok(())
        });
        tasks.join(run)?;
    }
    let [givers, others] = <[Counters; 2]>::try_from(tables.take()).expect("each has opened it");

    for _ in 0..run.world.rng.u8(2..=5) {
        let counters = givers.clone();
        tasks.spawn(run, giver, async move |handle| {
            Ok(handle.db.transact_async(async |tx| increment(tx, &counters, 0, 1).await).await?)
        });
    }
    tasks.join(run)?;
    let everybody_else = run.world.find(|_| true).into_iter().filter(|&pid| pid != giver);
    let everybody_else = Vec::from_iter(everybody_else);
    run.world.partition(&[giver], &everybody_else, false, Duration::from_millis(20));
    run.world.drop_connections(giver);

    tasks.spawn(run, other, async move |handle| {
        Ok(handle.db.transact_async(async |tx| tx.put(&others, &0, &OVERWRITTEN)).await?)
    });
    tasks.join(run)?;
    tasks.spawn(run, giver, async move |handle| {
        match handle.db.transact_async(async |tx| tx.get_for_update(&givers, &0).await).await? {
            Some(OVERWRITTEN) => Ok(()),
            stale => Err(Setback::Violation(format!("an heir has returned {stale:?}"))),
        }
    });
    tasks.join(run)
}

/// The entries of a chain reach one replica alone, and their process dies. The leader dies while it copies
/// them, and so does that replica. No heir's commit may survive without its giver's.
fn halt_a_copy(run: &mut Run) -> Verdict {
    load(run)?;
    let (tasks, is_cut) = (Tasks::default(), Rc::new(Cell::new(false)));
    let (pid, ready) = (run.world.start_compute().0, Rc::new(Cell::new(0)));
    let count = run.world.rng.u32(2..=4);
    for _ in 0..count {
        let (is_cut, ready) = (is_cut.clone(), ready.clone());
        tasks.spawn(run, pid, async move |handle| {
            let counters = open(handle).await?;
            read_both(handle, &counters).await?;
            ready.update(|ready| ready + 1);
            while !is_cut.get() {
                handle.sleep(Duration::from_micros(50)).await;
            }
            let body = async |tx: &mut AsyncTx| {
                let value = tx.get_for_update(&counters, &0).await?.unwrap_or(0);
                // Each gets an entry of its own.
                handle.sleep(Duration::from_micros(50)).await;
                if value == 0 {
                    tx.put(&counters, &1, &1)?;
                }
                tx.put(&counters, &0, &(value + 1))
            };
            Ok(handle.db.transact_async(body).await?)
        });
    }
    run.until("the tasks to be ready", |_| ready.get() == count)?;
    let mut nodes = run.world.find(is_node);
    run.world.rng.shuffle(&mut nodes);
    run.world.partition(&[pid], &nodes[1..], true, Duration::from_millis(2));
    is_cut.set(true);
    let end = run.world.now() + Duration::from_millis(1);
    run.until("the entries", |world| world.now() >= end)?;
    run.world.kill(pid, false);

    run.world.single_step = true;
    let mut copies = run.world.rng.u32(0..count);
    while copies > 0 && run.world.now() < end + Duration::from_millis(5) {
        let is_replay = matches!(run.world.step(), Moment::Replay);
        copies -= u32::from(is_replay && run.world.logged_on.is_some());
    }
    run.world.kill(run.world.find(is_monitor)[0], false);
    run.world.kill(nodes[0], false);
    run.world.start_monitor(run.world.monitor_addresses().remove(0));
    run.complete("the final audit", async |handle| {
        match read_both(&handle, &open(&handle).await?).await? {
            [Some(0), Some(0)] | [Some(1..), Some(1)] => Ok(()),
            torn => Err(Setback::Violation(format!("the counters are {torn:?}"))),
        }
    })
}
