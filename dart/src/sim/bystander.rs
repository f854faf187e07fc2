//! Runs in which nothing fails, but one client is slow, idle or unpolled. No call of another client
//! may then take longer than [`BOUND`], unless it needs the record that an idle one has latched.
//! Nor may a barrier abort it, unless that moves a primary.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use pandora::{AsyncTx, Cost, Error, Result, Table};

use super::compute::Handle;
use super::config::{Config, FaultSet};
use super::neglect::neglect;
use super::report::{Failure, Report};
use super::run::{Run, play};
use super::workload::{Setback, Verdict};

/// The longest that a bystander's call may take, in virtual time.
const BOUND: Duration = Duration::from_millis(300);
/// For how long the nuisance goes on.
const NUISANCE: Duration = Duration::from_millis(800);
/// A sleep is late by up to this. Exact ones could end at every audit, which would then never find a
/// latch that is still to be held for long.
const OVERSLEEP: Duration = Duration::from_micros(200);
/// The key that the nuisance latches.
const CONTESTED: u32 = 0;
/// The keys from 1 to this are used by those who wait for that one, and by the bystander.
const SHARED: u32 = 4;
/// The nuisance inserts the even keys from here on, and the bystander the odd ones.
const FIRST_NEW: u32 = 100;
const NEW_KEYS: u32 = 8;

type Rows = Table<u32, [u8]>;

#[derive(Clone, Copy, Debug)]
enum Nuisance {
    /// Latches a key, and then does nothing, while others come to wait for it.
    Idle,
    /// Inserts keys, and is not polled after it has had to wait so many times.
    Unpolled(u32),
    /// Latches a key again and again, for so long each time. The bystander wants that key too.
    Slow(Duration),
    /// Grows the cluster, has slabs retired, is refused, takes snapshots, and drops its table.
    Barriers,
}

/// What the clients of one run share.
#[derive(Default)]
struct Scene {
    has_begun: Cell<bool>,
    is_over: Cell<bool>,
    /// How many calls the bystander has made.
    calls: Cell<u64>,
    /// How often a barrier has aborted it.
    aborts: Cell<u64>,
    problem: RefCell<Option<String>>,
}

/// Runs one seed.
pub fn bystanders(seed: u64, traced: bool) -> std::result::Result<Report, Failure> {
    let mut rng = Rng::with_seed(seed).fork();
    let calm = Config::calm();
    let config = Config {
        frames: calm.frames,
        suspect_after: calm.suspect_after,
        link_patience: calm.link_patience,
        timeout: calm.timeout,
        straggling: 0.0,
        ..Config::random(&mut rng, FaultSet::Compute)
    };
    let nuisance = match rng.u8(..5) {
        0 => Nuisance::Idle,
        2 => Nuisance::Barriers,
        1 => Nuisance::Slow(Duration::from_millis(rng.u64(1..=40))),
        _ => Nuisance::Unpolled(rng.u32(1..=24)),
    };
    play(&config, &rng, traced, |run| {
        stage(run, nuisance).map_err(|it| format!("{nuisance:?}: {it}"))
    })
}

fn stage(run: &mut Run, nuisance: Nuisance) -> Verdict {
    run.until("the cluster to form", |world| world.is_at_rest())?;
    run.complete("loading", async |handle| {
        let rows = open(&handle).await?;
        let load =
            async |tx: &mut AsyncTx| (0..=SHARED).try_for_each(|key| tx.put(&rows, &key, &[0]));
        Ok(handle.db.transact_async(load).await?)
    })?;

    let scene = Rc::new(Scene::default());
    let mut rng = run.world.rng.fork();
    let pids = [(); 3].map(|()| run.world.start_compute().0);
    let mut parts = vec![Part::Nuisance(rng.usize(1..=3000)), Part::Bystander];
    if let Nuisance::Idle = nuisance {
        parts.extend((0..rng.u32(1..=8)).map(|n| Part::Waiter(1 + n % SHARED, rng.bool())));
    }
    for part in parts {
        let compute = run.world.compute(pids[rng.usize(..pids.len())]).expect("nothing fails");
        let handle = compute.handle.clone();
        let scene = scene.clone();
        compute.spawn(async move {
            if let Err(setback) = part.play(&handle, &scene, nuisance).await {
                scene.problem.borrow_mut().get_or_insert(format!("{part:?}: {setback}"));
            }
        });
    }
    run.until("the clients to finish", |world| {
        let is_done = |&pid| world.compute(pid).is_some_and(|compute| compute.is_idle());
        scene.problem.borrow().is_some() || pids.iter().all(is_done)
    })?;
    scene.problem.take().map_or(Ok(()), Err)?;
    let primary_moves = run.world.account.primary_moves;
    if scene.aborts.get() > primary_moves {
        let aborts = scene.aborts.get();
        return Err(format!(
            "{aborts} aborts by barriers, of which {primary_moves} moved a primary"
        ));
    }
    run.ledger.count_operations(scene.calls.get());
    run.complete("the final audit", async |handle| {
        let problems = pandora_txn::check(&handle.engine).await?.problems;
        if problems.is_empty() { Ok(()) } else { Err(Setback::Violation(problems.join("\n"))) }
    })
}

async fn open(handle: &Handle) -> Result<Rows> {
    handle.db.table_async("rows").await
}

#[derive(Clone, Copy, Debug)]
enum Part {
    /// With the size of the values that it inserts. Large ones are chunked, and spill.
    Nuisance(usize),
    /// Reads one of the shared keys, for update or not, and then the contested one.
    Waiter(u32, bool),
    Bystander,
}

impl Part {
    async fn play(
        self,
        handle: &Handle,
        scene: &Scene,
        nuisance: Nuisance,
    ) -> std::result::Result<(), Setback> {
        let rows = open(handle).await?;
        while !matches!(self, Part::Nuisance(_)) && !scene.has_begun.get() {
            handle.sleep(Duration::from_millis(1)).await;
        }
        match self {
            Part::Nuisance(bytes) => {
                be_a_nuisance(handle, &rows, scene, nuisance, bytes).await?;
                scene.has_begun.set(true);
                scene.is_over.set(true);
            }
            Part::Waiter(key, is_update) => {
                let body = async |tx: &mut AsyncTx| {
                    let read = rows.key(&key);
                    tx.get_many(if is_update { read.for_update() } else { read }).await?;
                    tx.get(&rows, &CONTESTED).await
                };
                handle.db.transact_async(body).await?;
            }
            Part::Bystander if matches!(nuisance, Nuisance::Barriers) => {
                outlive_barriers(handle, &rows, scene).await?;
            }
            Part::Bystander => stand_by(handle, &rows, scene, nuisance).await?,
        }
        Ok(())
    }
}

async fn be_a_nuisance(
    handle: &Handle,
    rows: &Rows,
    scene: &Scene,
    nuisance: Nuisance,
    bytes: usize,
) -> Result<()> {
    let hold = async |duration| {
        let body = async |tx: &mut AsyncTx| {
            tx.get_for_update(rows, &CONTESTED).await?;
            scene.has_begun.set(true);
            handle.sleep(duration).await;
            tx.put(rows, &CONTESTED, &[1])
        };
        handle.db.transact_async(body).await
    };
    match nuisance {
        Nuisance::Idle => hold(NUISANCE).await,
        Nuisance::Slow(duration) => {
            let end = handle.clock.now() + NUISANCE;
            let mut rng = Rng::with_seed(end.0);
            while handle.clock.now() < end {
                hold(duration + OVERSLEEP.mul_f32(rng.f32())).await?;
            }
            Ok(())
        }
        Nuisance::Barriers => {
            scene.has_begun.set(true);
            cause_barriers(handle, bytes).await
        }
        Nuisance::Unpolled(mut waits) => {
            let value = vec![1; bytes];
            let insert = async |tx: &mut AsyncTx| {
                (0..3).try_for_each(|n| tx.put(rows, &(FIRST_NEW + 2 * n), &value))
            };
            let nap = || {
                waits = waits.wrapping_sub(1);
                (waits == 0).then(|| scene.has_begun.set(true)).map(|()| NUISANCE)
            };
            neglect(handle, handle.db.transact_async(insert), nap).await
        }
    }
}

/// Reads, updates, inserts and deletes beside the nuisance, and times each call.
async fn stand_by(
    handle: &Handle,
    rows: &Rows,
    scene: &Scene,
    nuisance: Nuisance,
) -> std::result::Result<(), Setback> {
    let first = if let Nuisance::Slow(_) = nuisance { CONTESTED } else { 1 };
    for step in (0..).take_while(|_| !scene.is_over.get()) {
        let new = FIRST_NEW + 2 * (step / 4 % NEW_KEYS) + 1;
        let body = async |tx: &mut AsyncTx| match step % 4 {
            // It is large enough to spill.
            0 => tx.put(rows, &new, &[2; 2500]),
            1 => (first..=SHARED).try_for_each(|key| tx.put(rows, &key, &[2])),
            2 => tx.range(rows, first..=SHARED).collect().await.map(drop),
            _ => tx.delete(rows, &new),
        };
        let began = handle.clock.now();
        handle.db.transact_async(body).await?;
        let took = handle.clock.now() - began;
        if took > BOUND {
            return Err(Setback::Violation(format!("call {step} took {took:?}")));
        }
        scene.calls.set(scene.calls.get() + 1);
        handle.sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

async fn cause_barriers(handle: &Handle, seed: usize) -> Result<()> {
    let mut rng = Rng::with_seed(seed as u64);
    for _ in 0..2 {
        let table: Rows = handle.db.table_async("ballast").await?;
        for shelf in 0..rng.u32(1..=8) {
            let _snapshot = if rng.bool() { Some(handle.db.snapshot_async().await?) } else { None };
            let value = vec![0; rng.usize(300..950)];
            let rewrite = async |tx: &mut AsyncTx| {
                (0..48).try_for_each(|key| tx.put(&table, &(48 * (shelf % 6) + key), &value))
            };
            match handle.db.transact_async(rewrite).await {
                Err(Error::Full) => {}
                result => result?,
            }
        }
        handle.db.drop_table_async("ballast").await?;
    }
    Ok(())
}

/// Runs one slow transaction after another. They need no room, so they ask for no barrier themselves.
async fn outlive_barriers(
    handle: &Handle,
    rows: &Rows,
    scene: &Scene,
) -> std::result::Result<(), Setback> {
    let mut rng = Rng::with_seed(handle.clock.now().0);
    for step in (0u32..).take_while(|_| !scene.is_over.get()) {
        let nap = Duration::from_micros(rng.u64(..4000));
        let body = async |tx: &mut AsyncTx| {
            tx.range(rows, ..).collect().await?;
            if step % 2 == 0 {
                tx.get_for_update(rows, &1).await?;
                tx.put(rows, &1, &[step as u8])?;
                tx.put(rows, &2, &[step as u8])?;
            }
            handle.sleep(nap).await;
            tx.get(rows, &FIRST_NEW).await
        };
        let mut cost = Cost::default();
        let began = handle.clock.now();
        handle.db.transact_metered(&mut cost, body).await?;
        let took = handle.clock.now() - began;
        if took > BOUND {
            return Err(Setback::Violation(format!("call {step} took {took:?}")));
        }
        scene.aborts.set(scene.aborts.get() + cost.conflicts.reconfigured);
        scene.calls.set(scene.calls.get() + 1);
    }
    Ok(())
}
