//! Runs in which nothing fails but for one cut: of the monitors alone, or of one member alone. That must
//! cost no replica, and fail no call of the other clients.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use pandora::{AsyncTx, Table};
use pandora_control::View;

use super::compute::Handle;
use super::config::{Config, FaultSet, Hardware};
use super::report::{Failure, Report};
use super::run::{Run, play};
use super::store::STORE;
use super::workload::{Setback, Verdict};
use super::world::{Pid, World, is_monitor, is_node};

/// The longest that a call may take while only monitors are cut off.
const BOUND: Duration = Duration::from_millis(20);
const CLIENTS: u32 = 3;

type Rows = Table<u32, u32>;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Cut {
    /// The monitors from everybody.
    Monitors,
    /// The monitors from half the memory nodes or more, while a process asks to join.
    MonitorsFromMost,
    /// The monitors from fewer, while nothing waits for those.
    MonitorsFromFew,
    /// The leader from some nodes that the other monitors hear, while a process asks to join.
    Leader,
    /// A client from some nodes, the newest of which has joined after it.
    Client,
    /// The archive from some nodes.
    Archive,
}

/// What the clients of one run share.
#[derive(Default)]
struct Scene {
    /// Set from the moment of the cut.
    bound: Cell<Option<Duration>>,
    is_over: Cell<bool>,
    /// How many calls each has made.
    calls: [Cell<u64>; CLIENTS as usize],
    problem: RefCell<Option<String>>,
}

pub(super) fn simulate(rng: &mut Rng, traced: bool) -> Result<Report, Failure> {
    use Cut::*;
    let cut =
        [Monitors, MonitorsFromMost, MonitorsFromFew, Leader, Client, Archive][rng.usize(..6)];
    let random =
        Config::random(rng, if cut == Archive { FaultSet::Durability } else { FaultSet::All });
    let config = Config {
        monitors: if cut == Leader { 3 } else { random.monitors },
        nodes: rng.usize(3..=5),
        // Shared memory has no network.
        hardware: if rng.bool() { Hardware::Tcp } else { Hardware::Nic },
        direct: false,
        timeout: Config::calm().timeout,
        // A straggler is a cut of its own.
        straggling: 0.0,
        archives: 0,
        ..random
    };
    play(&config.with_tcp(), rng, traced, |run| {
        stage(run, cut).map_err(|it| format!("{cut:?}: {it}"))
    })
}

fn stage(run: &mut Run, cut: Cut) -> Verdict {
    run.until("the cluster to form", |world| world.is_at_rest())?;
    run.complete("loading", async |handle| {
        let rows: Rows = handle.db.table_async("rows").await?;
        let load =
            async |tx: &mut AsyncTx| (0..CLIENTS).try_for_each(|key| tx.put(&rows, &key, &0));
        Ok(handle.db.transact_async(load).await?)
    })?;
    if cut == Cut::Archive {
        run.add_archive()?;
    }
    let scene = Rc::new(Scene::default());
    let start = |key| {
        let (pid, compute) = run.world.start_compute();
        let is_victim = cut == Cut::Client && key == 0;
        compute.spawn(work(compute.handle.clone(), scene.clone(), key, is_victim));
        pid
    };
    let clients = Vec::from_iter((0..CLIENTS).map(start));
    await_calls(run, &scene)?;
    if cut == Cut::Client {
        run.world.start_node();
    }
    // A monitor that has just started doubts itself anyway.
    let sure_at = run.world.now() + run.world.config.suspect_after * run.world.rng.u32(1..4);
    run.until("the cluster to rest", |world| world.now() > sure_at && world.is_at_rest())?;
    await_calls(run, &scene)?;

    let before = view(&run.world);
    let is_of_monitors = !matches!(cut, Cut::Client | Cut::Archive);
    scene.bound.set(Some(if is_of_monitors { BOUND } else { Duration::MAX }));
    let world = &mut run.world;
    let spell = world.config.suspect_after.mul_f32(0.5 + 14.0 * world.rng.f32());
    strike(world, cut, &clients, spell);
    let healed_at = world.now() + spell;
    let joins_at = world.now() + spell.mul_f32(world.rng.f32());
    run.until("a moment of the cut", |world| world.now() >= joins_at)?;
    let joiner = (cut != Cut::MonitorsFromFew).then(|| run.world.start_compute().0);
    run.until("the cut to end", |world| world.now() >= healed_at)?;
    let attachments = view(&run.world).durability.changes - before.durability.changes;

    let end = healed_at + run.world.config.reconnect_within() + 2 * run.world.config.suspect_after;
    run.until("the aftermath", |world| world.now() >= end)?;
    scene.bound.take();
    joiner.inspect(|&pid| run.world.leave(pid));
    await_calls(run, &scene)?;
    run.until("the cluster to be whole", |world| world.is_at_rest())?;
    scene.is_over.set(true);
    run.tally.faults = 1;
    run.ledger.count_operations(scene.calls.iter().map(Cell::get).sum());

    let after = view(&run.world);
    if let Some(node) = before.nodes.iter().find(|node| after.node(node.id).is_none()) {
        return Err(format!("memory node {node} was removed"));
    }
    let is_spared = |pid: u32| clients[usize::from(cut == Cut::Client)..].contains(&Pid(pid));
    let mut spared = before.members.iter().filter(|member| is_spared(member.applicant.pid));
    if let Some(member) = spared.find(|member| after.member(member.id).is_none()) {
        return Err(format!("compute-{} was evicted", member.applicant.pid));
    }
    // Its eviction is one change.
    if attachments > 1 {
        return Err("an archive was attached that could not reach every node".into());
    }
    scene.problem.take().map_or(Ok(()), Err)
}

fn view(world: &World) -> std::sync::Arc<View> {
    world.ensemble.view.clone().expect("the cluster has formed")
}

fn await_calls(run: &mut Run, scene: &Scene) -> Verdict {
    let so_far = scene.calls.clone();
    let have_called =
        || scene.calls.iter().zip(&so_far).all(|(now, then)| now.get() > then.get() + 1);
    run.until("every client to get on", |_| have_called())
}

fn strike(world: &mut World, cut: Cut, clients: &[Pid], spell: Duration) {
    let monitors = world.find(is_monitor);
    let mut nodes = world.find(is_node);
    let newest = nodes.pop().expect("there are nodes");
    world.rng.shuffle(&mut nodes);
    nodes.insert(0, newest);
    let half = nodes.len().div_ceil(2);
    let count = world.rng.usize(match cut {
        Cut::MonitorsFromMost => half..=nodes.len(),
        Cut::MonitorsFromFew => 1..=half - 1,
        _ => 1..=nodes.len(),
    });
    nodes.truncate(count);
    let mut sides = match cut {
        Cut::Monitors => {
            let mut others = world.find(|process| !is_monitor(process));
            others.extend((monitors.len() > 1 && world.rng.bool()).then_some(STORE));
            [monitors, others]
        }
        Cut::MonitorsFromMost | Cut::MonitorsFromFew => [monitors, nodes],
        Cut::Leader => [Vec::from_iter(world.leader()), nodes],
        Cut::Client => [vec![clients[0]], nodes],
        Cut::Archive => [Vec::from_iter(world.sites[0].pid), nodes],
    };
    world.rng.shuffle(&mut sides);
    let is_one_way = world.rng.u8(..3) == 0;
    world.partition(&sides[0], &sides[1], is_one_way, spell);
}

/// Updates and reads a row of its own. Its calls may fail only if it `is_victim`.
async fn work(handle: Handle, scene: Rc<Scene>, key: u32, is_victim: bool) {
    let mut rng = Rng::with_seed(key.into());
    let rows: Rows = handle.db.open_table_async("rows").await.expect("nothing has failed yet");
    while !scene.is_over.get() {
        let writes = rng.bool();
        let body = async |tx: &mut AsyncTx| {
            let count = tx.get(&rows, &key).await?.unwrap_or(0);
            if writes { tx.put(&rows, &key, &(count + 1)) } else { Ok(()) }
        };
        let (began, bound) = (handle.clock.now(), scene.bound.get());
        let outcome = handle.db.transact_async(body).await.map_err(Setback::from);
        let took = handle.clock.now() - began;
        let problem = match outcome {
            Err(setback) => Some(format!("failed: {setback}")),
            Ok(()) => {
                scene.calls[key as usize].update(|calls| calls + 1);
                bound.is_some_and(|bound| took > bound).then(|| format!("took {took:?}"))
            }
        };
        if let Some(problem) = problem.filter(|_| !is_victim) {
            scene.problem.borrow_mut().get_or_insert(format!("a call of client {key} {problem}"));
        }
        handle.sleep(Duration::from_micros(rng.u64(..16_000))).await;
    }
}
