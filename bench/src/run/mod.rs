//! Runs a workload on real processes, sends them real signals, and gathers what they measured.

mod board;
mod data;
mod faults;
mod fleet;
mod incidents;
mod plan;
mod progress;
mod snapshots;
mod stall;
mod timetable;
mod worker;

use std::path::Path;
use std::process::ExitStatus;
use std::time::{Duration, Instant, SystemTime};

use pandora::{Db, Options};
use pandora_control::{Dialer, Status, Time, Transport};
pub use rustix::process::Signal;

use crate::error::ensure;
use crate::origin::Origin;
use crate::summary::Archival;
use crate::{Acknowledged, ClientId, Result, Summary};
pub(crate) use board::Sheet;
pub use data::{Data, memory_needed};
use faults::Saboteur;
use fleet::Fleet;
pub use plan::{Action, Fault, Plan, Target, Work};
pub(crate) use progress::Progress;
pub use progress::say;
use snapshots::Photographer;
pub use worker::work;
pub(crate) use worker::{Job, coordinate};

/// An archive that has told of no commit for this long after a run has had none.
const ARCHIVE_PATIENCE: Duration = Duration::from_secs(5);

/// A cluster, and the power to start processes beside it. Only a local one can signal its servers.
pub trait Cluster {
    /// Joins the cluster.
    fn connect(&self, options: Options) -> Result<Db>;
    /// Opens links to its memory nodes.
    fn dialer(&self) -> Result<Box<dyn Dialer>>;
    /// Whether its servers are this run's own, so that nobody else is expected to make them fail.
    fn is_local(&self) -> bool;
    /// Asks the leading monitor.
    fn status(&self) -> Result<Status>;
    /// Starts a process that calls [`work`] with `job`. See [`Needs::emulation`].
    fn spawn_worker(&self, job: &str, emulation: Option<Duration>) -> Result<Box<dyn Process>>;
    /// Signals the server with this process id.
    fn signal(&mut self, pid: u32, signal: Signal) -> Result<()>;
    /// Kills all its servers at once.
    fn kill_all(&mut self) -> Result<()>;
    /// Starts them all again, with nothing but the archive's folder, and waits until the data is back.
    fn reboot(&mut self) -> Result<()>;
    /// Starts a monitor or an archive in place of the one that had this process id.
    fn restart(&mut self, pid: u32) -> Result<()>;
    /// Starts one more memory node.
    fn add_memory_node(&mut self) -> Result<()>;
}

/// A child process. Dropping it kills it and waits until it is gone.
pub trait Process {
    /// Its id.
    fn pid(&self) -> u32;
    /// Sends it a signal.
    fn signal(&mut self, signal: Signal) -> Result<()>;
    /// How it ended, if it has.
    fn exit_status(&mut self) -> Option<ExitStatus>;
}

/// Starts local clusters, for the commands that need many.
pub trait Launcher {
    /// The transport of those clusters, unless their needs name another.
    fn transport(&self) -> Transport;
    /// Starts a cluster that is gone when it is dropped.
    fn launch(&self, needs: Needs) -> Result<Box<dyn Cluster>> {
        self.launch_with(needs, None)
    }
    /// The same, with an archive if there is a `folder` for it.
    fn launch_with(&self, needs: Needs, folder: Option<&Path>) -> Result<Box<dyn Cluster>>;
}

/// What a run asks of a local cluster.
#[derive(Clone, Copy, Debug, Default)]
pub struct Needs {
    /// The size of one replica of the data, once it is loaded.
    pub loaded_bytes: u64,
    /// How much the run may add to that.
    pub growth_bytes: u64,
    /// Whether the data must still fit when a memory node is lost.
    pub spare_node: bool,
    /// How much to slow each recovery.
    pub replay_delay: Duration,
    /// Whether to do with one monitor even though there is a ZooKeeper.
    pub lone_monitor: bool,
    /// The transport, if it is not to be the launcher's.
    pub transport: Option<Transport>,
    /// Set if its processes are to emulate a worse network: the delay of a verb each way. [`Signal::USR1`] then cuts
    /// one off, until [`Signal::USR2`].
    pub emulation: Option<Duration>,
}

/// What a run does besides running.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    /// It loads the tables afresh, and verifies them at the end.
    Whole,
    /// The tables are loaded. It verifies them at the end.
    Loaded,
    /// The tables are loaded, and others may be using them, so that they cannot be verified.
    Shared,
}

/// Does what `plan` says. A failed verification is in the summary, not an error.
pub fn run(cluster: &mut dyn Cluster, plan: &Plan, scope: Scope) -> Result<Summary> {
    plan.validate()?;
    let (Work::Workload(spec), true) = (&plan.work, scope != Scope::Shared) else {
        return Ok(drive(cluster, plan)?.0);
    };
    let mut load_s = None;
    if scope == Scope::Whole {
        load_s = Some(Data::connect(cluster)?.load(spec)?.as_secs_f64());
    }
    // No handle stays open during the run, where it would be one more member to wait for.
    let (mut summary, clients) = drive(cluster, plan)?;
    summary.load_s = load_s;
    Data::connect(cluster)?.judge(spec, &clients, &mut summary)?;
    Ok(summary)
}

/// Calls `run` for so many `rounds`, and returns the run with the median rate, which then lists them all. One
/// that is not verified ends the series, and is returned instead.
pub fn repeat(rounds: u32, mut run: impl FnMut() -> Result<Summary>) -> Result<Summary> {
    if rounds == 1 {
        return run();
    }
    let mut runs = Vec::new();
    for round in 1..=rounds {
        say(format_args!("== round {round} of {rounds}"));
        let summary = run()?;
        if summary.violation.is_some() {
            return Ok(summary);
        }
        runs.push(summary);
    }
    Ok(Summary::median_of(runs))
}

fn drive(
    cluster: &mut dyn Cluster,
    plan: &Plan,
) -> Result<(Summary, Vec<(ClientId, Acknowledged)>)> {
    let is_archived = !cluster.status()?.view.durability.attached.is_empty();
    ensure!(
        is_archived || !plan.sync_commits,
        Usage,
        "--sync needs --dir, or a cluster with an archive"
    );
    let mut fleet = Fleet::start(cluster, plan)?;
    let config = plan.describe(&cluster.status()?);
    let start = Time::real() + plan.warm_up;
    let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + plan.warm_up;
    let mut saboteur = Saboteur::new(plan, start, cluster)?;
    // The run lasts until every fault has been dealt, and then the workers stop by themselves.
    fleet.schedule(start, start + plan::MAX_DURATION);
    let photograph =
        |every| Ok::<_, crate::Error>(Photographer::start(cluster.connect(Options::new())?, every));
    let photographer = plan.snapshot_every.map(photograph).transpose()?;
    let mut progress = Progress::live();
    let (mut end, mut now) = (None, Time::real());
    let mut at_start = None;
    while end.is_none_or(|end| now < end) {
        fleet.check()?;
        if is_archived && at_start.is_none() && now >= start {
            at_start = Some(cluster.status()?);
        }
        let due = saboteur.act(cluster, &mut fleet)?;
        now = Time::real();
        if end.is_none() && saboteur.is_done() {
            end = Some(now.max(start + plan.duration));
            fleet.schedule(start, now.max(start + plan.duration));
        }
        ensure!(now - start <= plan::MAX_DURATION, Failed, "the faults were not all dealt in time");
        progress.throughput(now - start, |ms| fleet.committed(ms));
        std::thread::sleep(due.min(end.unwrap_or(due)).min(now + Duration::from_millis(100)) - now);
        now = Time::real();
    }
    drop(progress);
    saboteur.relieve_all(cluster, &mut fleet)?;
    let snapshots = photographer.map(Photographer::finish).transpose()?;
    let clients = fleet.finish()?;

    let length_ms = (end.unwrap_or(now) - start).as_millis() as usize;
    let counts = plan.work.kinds().into_iter().zip((0..).map(|kind| fleet.counts(kind)));
    let series = (0..length_ms).map(|ms| fleet.committed(ms)).collect();
    let mut summary = Summary::new(plan.work.name(), started.as_millis() as u64, counts, series);
    summary.config = config;
    summary.origins = vec![Origin::here()];
    summary.committed_by_compute_node = fleet.committed_by_post();
    summary.offered_per_s = plan.rate;
    summary.snapshots = snapshots;
    if let Some(at_start) = at_start {
        summary.archive = archival(cluster, &at_start)?;
    }
    summary.faults = saboteur.report(cluster, &fleet, length_ms)?;
    Ok((summary, clients))
}

/// How long commits have taken to reach the disk. An archive says so with its heartbeats, so one that was
/// started as the run ended is waited for.
fn archival(cluster: &dyn Cluster, at_start: &Status) -> Result<Option<Archival>> {
    let deadline = Instant::now() + ARCHIVE_PATIENCE;
    loop {
        let status = cluster.status()?;
        let archival = Archival::between(at_start, &status);
        if archival.is_some() || status.archives.is_empty() || Instant::now() > deadline {
            return Ok(archival);
        }
        std::thread::sleep(ARCHIVE_PATIENCE / 200);
    }
}

/// Polls until `test` gives a value, and fails with "`what` within ..." if that takes too long.
pub(crate) fn wait_for<T>(
    what: &str,
    limit: Duration,
    mut test: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let began = Instant::now();
    loop {
        if let Some(value) = test()? {
            return Ok(value);
        }
        ensure!(began.elapsed() < limit, Failed, "{what} within {limit:?}");
        std::thread::sleep(Duration::from_millis(1) + began.elapsed().min(limit / 10) / 50);
    }
}
