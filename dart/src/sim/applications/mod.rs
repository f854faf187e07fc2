//! Runs of what is built on transactions, by processes whose clocks are far apart and that die or pause.

mod counts;
mod expiry;
mod jobs;
mod order;
mod watches;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

use super::compute::Handle;
use super::config::{Config, FaultSet};
use super::report::{Failure, Report};
use super::run::{Run, play};
use super::workload::{Setback, Verdict};
use super::world::{Pid, is_node};
use crate::is_excusable;

/// Clocks are alike, or milliseconds apart, or a day.
const SKEWS: [Duration; 5] = [
    Duration::ZERO,
    Duration::ZERO,
    Duration::from_millis(3),
    Duration::from_millis(40),
    Duration::from_secs(24 * 3600),
];
/// To a clock this far ahead, every message is due.
const LAST_SKEW: Duration = Duration::from_secs(9 * 24 * 3600);
const PROCESSES: usize = 3;
const TASKS: usize = 2;
const ROUNDS: usize = 8;

/// One thing that applications do, with all that its clients have seen.
trait Application: Default + 'static {
    async fn load(&self, _: &Handle) -> Result<(), Setback> {
        Ok(())
    }

    /// One operation. It may fail as any call can when there are faults.
    async fn operate(&self, client: &mut Client) -> Result<(), Setback>;

    /// Once all clients have ended.
    async fn audit(&self, handle: &Handle) -> Result<(), Setback>;
}

struct Client {
    handle: Handle,
    rng: Rng,
    /// Which of its process's clients it is.
    index: usize,
    /// Set to have its process killed.
    is_doomed: Rc<Cell<bool>>,
    /// Whether the run has no faults, so that calls are prompt.
    is_calm: bool,
}

impl Client {
    async fn rest(&mut self, most_ms: u64) {
        self.handle.sleep(Duration::from_micros(self.rng.u64(..most_ms * 1000))).await;
    }
}

/// Runs one seed.
pub fn applications(seed: u64, traced: bool) -> Result<Report, Failure> {
    let mut rng = Rng::with_seed(seed).fork();
    let Config { lanes, attended, cache_bytes, tearing, direct, .. } =
        Config::random(&mut rng, FaultSet::All);
    let config = Config { lanes, attended, cache_bytes, tearing, direct, ..Config::calm() };
    let script = [
        endure::<counts::Counts>,
        endure::<expiry::Expiry>,
        endure::<jobs::Jobs>,
        endure::<order::Order>,
        endure::<watches::Watches>,
    ][rng.usize(..5)];
    play(&config, &rng, traced, script)
}

/// The processes of a run.
struct Crew<A> {
    application: Rc<A>,
    members: Vec<(Pid, Rc<Cell<bool>>)>,
    is_calm: bool,
    is_over: Rc<Cell<bool>>,
    problem: Rc<RefCell<Option<String>>>,
}

fn endure<A: Application>(run: &mut Run) -> Verdict {
    run.until("the cluster to form", |world| world.is_at_rest())?;
    let application = Rc::<A>::default();
    let loader = application.clone();
    run.complete("loading", async move |handle| loader.load(&handle).await)?;
    let (members, is_over, problem) = Default::default();
    let is_calm = run.world.rng.u8(..3) == 0;
    let mut crew = Crew { application: application.clone(), members, is_calm, is_over, problem };

    for round in 0..ROUNDS {
        while crew.members.len() < PROCESSES {
            crew.add(run);
        }
        let end = run.world.now() + Duration::from_millis(run.world.rng.u64(1..30));
        crew.work_until(run, |run, _| run.world.now() >= end)?;
        let victim = run.world.rng.choice(&crew.members);
        match victim.filter(|_| !is_calm).zip(Some(run.world.rng.u8(..5))) {
            Some(((_, is_doomed), 0 | 1)) => is_doomed.set(true),
            Some((&(pid, _), 2)) if !run.world.is_paused(pid) => {
                let spell = run.world.config.suspect_after.mul_f32(2.0 * run.world.rng.f32());
                run.world.pause(pid, spell);
            }
            Some((_, 3)) if round == ROUNDS / 2 => {
                run.world.kill(run.world.find(is_node)[0], false);
                run.world.start_node();
            }
            _ => continue,
        }
        run.tally.faults += 1;
    }
    crew.is_over.set(true);
    let is_idle = |run: &mut Run, pid| run.world.compute(pid).is_none_or(|it| it.is_idle());
    crew.work_until(run, |run, crew| crew.members.iter().all(|&(pid, _)| is_idle(run, pid)))?;
    crew.members.iter().for_each(|&(pid, _)| run.world.leave(pid));
    run.until("the cluster to settle", |world| world.is_at_rest())?;

    let (pid, compute) = run.world.start_compute();
    compute.skew_clock(LAST_SKEW);
    let (handle, problem) = (compute.handle.clone(), crew.problem.clone());
    compute.spawn(async move {
        problem
            .replace(application.audit(&handle).await.err().map(|it| format!("the audit: {it}")));
    });
    crew.work_until(run, |run, _| is_idle(run, pid))
}

impl<A: Application> Crew<A> {
    fn add(&mut self, run: &mut Run) {
        let (mut rng, ledger) = (run.world.rng.fork(), run.ledger.clone());
        let (pid, compute) = run.world.start_compute();
        compute.skew_clock(SKEWS[rng.usize(..SKEWS.len())]);
        let is_doomed = Rc::<Cell<bool>>::default();
        for index in 0..TASKS {
            let (handle, is_doomed) = (compute.handle.clone(), is_doomed.clone());
            let mut client =
                Client { handle, rng: rng.fork(), index, is_doomed, is_calm: self.is_calm };
            let (application, is_over, problem) =
                (self.application.clone(), self.is_over.clone(), self.problem.clone());
            let ledger = ledger.clone();
            compute.spawn(async move {
                while !is_over.get() {
                    match application.operate(&mut client).await {
                        Ok(()) => ledger.count_operations(1),
                        Err(Setback::Db(error)) if is_excusable(&error) && !client.is_calm => {}
                        Err(setback) => {
                            problem.borrow_mut().get_or_insert(setback.to_string());
                            return;
                        }
                    }
                    client.rest(3).await;
                }
            });
        }
        self.members.push((pid, is_doomed));
    }

    /// Lets time pass, and kills the processes that are doomed.
    fn work_until(
        &mut self,
        run: &mut Run,
        is_done: impl Fn(&mut Run, &Crew<A>) -> bool,
    ) -> Verdict {
        let deadline = run.world.now() + Duration::from_secs(60);
        while !is_done(run, self) && self.problem.borrow().is_none() {
            run.world.step();
            for (pid, _) in self.members.extract_if(.., |(_, is_doomed)| is_doomed.get()) {
                run.world.kill(pid, false);
            }
            if run.world.now() > deadline {
                return Err("the clients do not end".into());
            }
        }
        self.problem.take().map_or(Ok(()), Err)
    }
}
