//! One run: load, work under faults, heal, and judge.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use pandora_bench::Name;
use pandora_control::{NodeState, Role as MemberRole, Time};
use pandora_recovery::Signals;
use pandora_txn::SyncCommits;

use super::compute::Handle;
use super::config::{Config, FaultSet};
use super::neglect::neglect;
use super::report::{Failure, Report, Tally};
use super::schedule::{Planned, Schedule};
use super::workload::{self, Ledger, Verdict};
use super::world::{Action, Moment, Pid, Process, Role, World, is_client, is_monitor, is_node};
use super::{follower, lone_cut, visits};
use crate::history::{self, Outcome};

/// In virtual time, how long a healed cluster may take over any one thing.
const DEADLINE: Duration = Duration::from_secs(20);
/// How often dead processes are replaced.
const RESTART_EVERY: Duration = Duration::from_millis(12);
/// The longest that a client is left unpolled. It is enough to lose a commit its tree nodes.
const LONGEST_NAP: Duration = Duration::from_millis(45);
/// How long the operator leaves a healed cluster short of room before adding a node.
const OPERATOR_PATIENCE: Duration = Duration::from_millis(300);

/// Runs one seed.
pub fn simulate(seed: u64, faults: FaultSet, traced: bool) -> Result<Report, Failure> {
    let mut rng = Rng::with_seed(seed).fork();
    if faults == FaultSet::Durability {
        match rng.u8(..32) {
            0..4 => return visits::simulate(&mut rng, traced),
            4 => return follower::simulate(&rng, traced),
            _ => {}
        }
    }
    let others = match faults {
        FaultSet::Partitions => match rng.u8(..16) {
            0..6 => return lone_cut::simulate(&mut rng, traced),
            6 => FaultSet::Durability,
            7 => FaultSet::Operator,
            _ => FaultSet::All,
        },
        faults => faults,
    };
    run_random(rng, (faults, others), None, traced)
}

/// Runs one seed of one of the benchmark's workloads. It has no archives, since the workload's verifier would miss
/// what a rollback rightly loses.
pub fn simulate_workload(
    seed: u64,
    faults: FaultSet,
    name: Name,
    traced: bool,
) -> Result<Report, Failure> {
    assert!(faults != FaultSet::Durability);
    let others = if faults == FaultSet::Partitions { FaultSet::All } else { faults };
    run_random(Rng::with_seed(seed).fork(), (faults, others), Some(name), traced)
}

/// `others` are the faults beside any partitions.
fn run_random(
    mut rng: Rng,
    (faults, others): (FaultSet, FaultSet),
    workload: Option<Name>,
    traced: bool,
) -> Result<Report, Failure> {
    let mut config = Config::random_with(&mut rng, others, workload);
    let mut plan = Schedule::random(&mut rng, &config, others);
    if faults == FaultSet::Partitions {
        config = config.with_tcp();
        Schedule::add_partitions(&mut rng, &config, &mut plan);
    }
    play(&config, &rng, traced, |run| run.endure(|_| plan.clone()))
}

/// Runs `script` in a new world. A failure is run again, for its trace.
pub(super) fn play(
    config: &Config,
    rng: &Rng,
    traced: bool,
    script: impl Fn(&mut Run) -> Verdict,
) -> Result<Report, Failure> {
    pandora_marks::take();
    let world = World::new(config.clone(), rng.clone(), traced);
    let mut run = Run {
        ledger: Rc::new(Ledger::new(config.mix.clone(), config.archives > 0, traced)),
        world,
        tally: Tally::default(),
        next_restart: Time(0),
    };
    let outcome = catch_unwind(AssertUnwindSafe(|| script(&mut run)));
    let trace = run.world.trace.take().unwrap_or_default();
    let problem = match outcome {
        Ok(Ok(())) => return Ok(run.report(trace)),
        Ok(Err(problem)) => problem,
        Err(panic) => {
            // Its state may be half changed, and unsafe to unwind further.
            std::mem::forget(run);
            let message = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref::<&str>().copied());
            format!("panic: {}", message.unwrap_or("no message"))
        }
    };
    match traced {
        true => Err(Failure { problem, config: format!("{config:?}"), trace }),
        false => Err(play(config, rng, true, script).err().unwrap_or_else(|| Failure {
            problem: format!("not repeatable: {problem}"),
            config: format!("{config:?}"),
            trace,
        })),
    }
}

pub(super) struct Run {
    pub(super) world: World,
    pub(super) ledger: Rc<Ledger>,
    pub(super) tally: Tally,
    next_restart: Time,
}

impl Run {
    /// The whole of a run, with the faults that `plan` makes of the first compute nodes.
    pub(super) fn endure(&mut self, plan: impl FnOnce(&[Pid]) -> Vec<Planned>) -> Verdict {
        let ledger = self.ledger.clone();
        self.until("the cluster to form", |world| world.is_at_rest())?;
        if self.world.config.archives > 0 && self.world.rng.bool() {
            self.add_archive()?;
        }
        self.complete("loading", async move |handle| workload::load(&handle, &ledger).await)?;
        if self.world.config.archives > 0 {
            self.make_durable()?;
        }
        if self.world.config.is_overgrown {
            let leaves_some = self.world.rng.bool();
            self.complete("filling", async move |handle| {
                workload::fill_and_empty(&handle.db, leaves_some).await
            })?;
            self.world.config.nodes = self.world.config.replicas.into();
        }
        self.restart()?;

        let mut schedule = Schedule::new(plan(&self.world.find(is_client)), &self.world);
        while !schedule.is_done() {
            let moment = self.step(true)?;
            schedule.observe(&mut self.world, moment);
        }
        self.tally.faults = schedule.struck;
        let aftermath = self.world.config.suspect_after.mul_f32(self.world.rng.f32().powi(2) * 3.0);
        let end =
            self.world.now() + if self.world.single_step { Duration::ZERO } else { aftermath };
        while self.world.now() < end
            || (!self.world.cuts.is_empty() && self.world.now() < end + 2 * pandora_txn::LEASE)
        {
            self.step(true)?;
        }

        self.world.heal();
        self.ledger.wind_down();
        if self.settle()? {
            let ledger = self.ledger.clone();
            self.complete("the final audit", async move |handle| {
                workload::audit(&handle, &ledger).await
            })?;
            self.audit_folders()?;
        } else {
            self.world.explain_loss()?;
            self.tally.runs_with_lost_data = 1;
        }
        history::check(&self.ledger.history())
            .map_err(|anomaly| format!("the history is not strictly serializable: {anomaly}"))
    }

    /// Waits until every client has got on and the cluster is whole. Returns false if data is
    /// lost, and the leader says so.
    fn settle(&mut self) -> Result<bool, String> {
        let deadline = self.world.now() + DEADLINE;
        let mut help_at = self.world.now() + OPERATOR_PATIENCE;
        loop {
            for _ in 0..20 {
                self.step(true)?;
            }
            let is_busy = |process: &Process| {
                is_client(process)
                    && matches!(&process.role, Role::Compute(compute) if !compute.is_idle())
            };
            let busy = self.world.find(is_busy);
            let has_outage = self.world.leader_signals().is_some_and(Signals::has_outage);
            let is_hopeless = self.world.rescue.as_ref().is_some_and(|rescue| rescue.is_hopeless);
            if self.world.now() >= help_at {
                help_at = self.world.now() + OPERATOR_PATIENCE;
                if self.world.is_short_of_room() {
                    self.world.start_node();
                }
            }
            let has_lost_data = has_outage && !self.world.survives_without(None);
            if self.world.config.archives > 0 {
                self.world.tend_rollback(has_lost_data);
            }
            if is_hopeless || (has_lost_data && self.world.config.archives == 0) {
                return Ok(false);
            } else if busy.is_empty() && self.world.is_at_rest() {
                return Ok(true);
            } else if self.world.now() > deadline {
                return Err(format!(
                    "no progress after the faults ended; the clients of {busy:?} are stuck"
                ));
            }
        }
    }

    fn step(&mut self, restarts: bool) -> Result<Moment, String> {
        let moment = self.world.step();
        for note in self.ledger.take_notes() {
            self.world.note(format_args!("{note}"));
        }
        if restarts && self.world.now() >= self.next_restart {
            self.restart()?;
        }
        self.judge_folders()?;
        self.ledger.problem().map_or(Ok(moment), Err)
    }

    /// Replaces the processes that have died.
    fn restart(&mut self) -> Verdict {
        let world = &mut self.world;
        let rest = RESTART_EVERY.mul_f32(0.2 + world.rng.f32());
        self.next_restart = world.now() + rest;
        world.after(rest, Action::Alarm);
        world.tend_rescue();
        for address in world.monitor_addresses() {
            if world.rescue.is_none() && world.find(|process| process.name == address).is_empty() {
                world.start_monitor(address);
            }
        }
        // While faults strike, a node that cannot drain is left to wait.
        let nodes = if world.is_healed { world.staying_nodes() } else { world.find(is_node).len() };
        if nodes < world.config.nodes && world.rng.bool() {
            world.start_node();
        }
        world.tend_archives()?;
        let computes = if world.reboot.holds_clients { 0 } else { world.config.computes };
        for _ in world.find(is_client).len()..computes {
            let Config { clients, think, is_bursty, .. } = world.config;
            let chance = world.config.neglect;
            let mut rng = world.rng.fork();
            let lives = self.ledger.lives.as_ref().filter(|_| rng.u8(..5) == 0);
            let sync_commits = if lives.is_some() { SyncCommits::Yes } else { SyncCommits::No };
            let (pid, compute) = world.start_member(MemberRole::Client, sync_commits);
            lives.inspect(|lives| _ = lives.syncing.borrow_mut().insert(pid.0.into()));
            for index in 0..clients {
                let client = workload::client(
                    compute.handle.clone(),
                    self.ledger.clone(),
                    10 * pid.0 + index as u32,
                    rng.fork(),
                    think,
                    is_bursty,
                );
                let handle = compute.handle.clone();
                let mut rng = rng.fork();
                let nap = move || (rng.f32() < chance).then(|| LONGEST_NAP.mul_f32(rng.f32()));
                compute.spawn(async move { neglect(&handle, client, nap).await });
            }
            compute.spawn(workload::watcher(
                compute.handle.clone(),
                self.ledger.clone(),
                10 * pid.0 + 9,
                rng,
            ));
        }
        Ok(())
    }

    pub(super) fn until(
        &mut self,
        what: &str,
        mut is_done: impl FnMut(&mut World) -> bool,
    ) -> Verdict {
        let deadline = self.world.now() + DEADLINE;
        while !is_done(&mut self.world) {
            self.step(false)?;
            if self.world.now() > deadline {
                return Err(format!("waited in vain for {what}"));
            }
        }
        Ok(())
    }

    /// Runs `task` in a process of its own, which then leaves.
    pub(super) fn complete(
        &mut self,
        what: &str,
        task: impl AsyncFn(Handle) -> Result<(), workload::Setback> + 'static,
    ) -> Verdict {
        let outcome = Rc::new(RefCell::new(None));
        let timeout = std::mem::replace(&mut self.world.config.timeout, DEADLINE);
        let (pid, compute) = self.world.start_compute();
        let (handle, result) = (compute.handle.clone(), outcome.clone());
        compute.spawn(async move {
            let outcome = task(handle).await;
            result.replace(Some(outcome));
        });
        self.world.config.timeout = timeout;
        self.until(what, |world| {
            world.compute(pid).is_some_and(|c| c.is_idle() && c.handle.engine.is_settled())
        })?;
        self.world.leave(pid);
        self.until("a process to leave", |world| world.compute(pid).is_none())?;
        outcome
            .take()
            .expect("the task has ended")
            .map_err(|setback| format!("{what} failed: {setback}"))
    }

    fn report(&self, trace: Vec<String>) -> Report {
        let (history, view) = (self.ledger.history(), self.world.ensemble.view.as_ref());
        let tally = Tally {
            runs: 1,
            operations: self.ledger.operations(),
            unknown_outcomes: history.iter().filter(|txn| txn.outcome == Outcome::Unknown).count()
                as u64,
            evictions: view.map_or(0, |view| view.verdicts.len() as u64),
            barriers: view.map_or(0, |view| view.epoch.0 - 1),
            snapshots: self.ledger.snapshots.get(),
            expired_snapshots: self.ledger.expiries.get(),
            stops: self.world.account.stops,
            salvages: self.world.ensemble.salvages,
            partitions_given_back: self.world.account.partitions_given_back,
            runs_with_moved_records: u64::from(self.world.account.moved.get().records > 0),
            runs_with_moved_nodes: u64::from(self.world.account.moved.get().nodes > 0),
            loads: self.world.reboot.lives.len().saturating_sub(1) as u64,
            bases: self.world.sites.iter().map(|site| site.bases()).sum(),
            migrations: self.ledger.migrations.get(),
            archive_stops: self.world.account.archive_stops[0],
            failed_archive_stops: self.world.account.archive_stops[1],
            virtual_ms: self.world.now().0 / 1_000_000,
            ..self.tally
        };
        Report { tally, marks: pandora_marks::take(), digest: self.world.digest, history, trace }
    }
}

impl World {
    /// Whether the stored view has just the processes that run, and every replica that it should,
    /// and the rebuilder has nothing to do.
    pub(super) fn is_at_rest(&self) -> bool {
        let Some(view) = &self.ensemble.view else { return false };
        let runs = |pid: u32| self.processes.contains_key(&Pid(pid));
        self.leader_signals().is_some_and(Signals::is_leading)
            && !self.leader_signals().is_some_and(Signals::wants_rebuilder)
            && self.find(is_monitor).len() == self.config.monitors
            && self.rescue.is_none()
            && self.ensemble.orphan.is_none()
            && self.draining_nodes().is_empty()
            && self.are_archives_current()
            && !view.closing
            && view.nodes.len() == self.find(is_node).len()
            && view.nodes.len() >= self.config.nodes
            && view.nodes.iter().all(|node| node.state == NodeState::Up && runs(node.offer.pid))
            && view.members.iter().all(|member| runs(member.applicant.pid))
            && view.filling().next().is_none()
            && view.placed().all(|(_, p)| p.replicas.len() == usize::from(view.replicas))
    }

    /// Whether the leader has nothing under way, and the nodes that stay have too few frames.
    fn is_short_of_room(&self) -> bool {
        let Some(view) = self.ensemble.view.as_ref().filter(|view| !view.closing) else {
            return false;
        };
        let is_tight = view.placed().count() > view.partition_capacity() as usize;
        is_tight && view.filling().next().is_none()
    }

    fn leader_signals(&self) -> Option<&Signals> {
        match &self.processes[&self.leader()?].role {
            Role::Monitor { signals, .. } => Some(signals),
            _ => None,
        }
    }
}
