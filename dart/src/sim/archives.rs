//! Simulated archives: the shipped one, on a disk that is slow, fails, and loses what was not synced.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use pandora_archive::disk::Simulated;
use pandora_archive::folder::Folder;
use pandora_archive::{Archive, Error, Parting, Phase, Queue, Settings, Signals, Stop};
use pandora_control::{ClusterId, Durability, FolderId, Role, Time};
use pandora_txn::{Notifiers, SyncCommits};

use super::disk_jobs::{Queues, SimWorkers};
use super::workload::Verdict;
use super::world::{self, Pid, World};

/// How long an archive waits for any one thing. A load is many transactions, and each time-out would start
/// it again.
const TIMEOUT: Duration = Duration::from_secs(2);

/// A machine with a disk, and the archive that runs there, if one does.
pub(super) struct Site {
    pub(super) disk: Simulated,
    pub(super) pid: Option<Pid>,
    /// It can outlive its process, as a real one outlives an engine.
    archive: Option<Rc<Archive>>,
    pub(super) queues: Rc<Queues>,
    pub(super) signals: Arc<Signals>,
    ending: Rc<RefCell<Option<Result<Parting, Error>>>>,
    /// Whether the disk has been told to fail.
    pub(super) is_failing: bool,
    /// How many bases earlier archives have written here.
    earlier_bases: u64,
    /// Its notifiers, which have a neighbour if it belongs to one program.
    pub(super) notifiers: Notifiers,
    /// The cluster that the archive has joined, and its allowance.
    cluster: Rc<Cell<Option<ClusterId>>>,
    pub(super) allowance_bytes: u64,
    /// The most that it writes at once.
    pub(super) most_piece_bytes: usize,
    /// The size of the folder when it was last closed.
    pub(super) closed_bytes: u64,
    /// What the next archive is told to keep.
    pub(super) keep: Option<Duration>,
    /// The stop that is under way, and when it began.
    stop: Option<(Stop, Time)>,
    /// Set from a stop that succeeds until the folder is judged: its cluster, and when it began.
    pub(super) vouched_for: Option<(ClusterId, Time)>,
}

impl Site {
    pub(super) fn new(seed: u64) -> Site {
        Site {
            disk: Simulated::new(seed),
            pid: None,
            archive: None,
            queues: Rc::default(),
            signals: Arc::default(),
            ending: Rc::default(),
            is_failing: false,
            earlier_bases: 0,
            notifiers: Notifiers::default(),
            cluster: Rc::default(),
            allowance_bytes: 0,
            most_piece_bytes: 0,
            closed_bytes: 0,
            keep: None,
            stop: None,
            vouched_for: None,
        }
    }

    pub(super) fn bases(&self) -> u64 {
        self.earlier_bases + self.signals.bases()
    }

    /// The folder as a power cut would leave it now.
    pub(super) fn after_power_cut(&self, seed: u64) -> Result<Folder, String> {
        after_power_cut(&self.disk, seed)
    }

    fn has_had_tables(&self) -> Result<bool, String> {
        let contents = self.after_power_cut(0)?.contents().map_err(|error| error.to_string())?;
        Ok(contents.is_some_and(|contents| contents.highest_table_id() > 0))
    }

    /// Ends the archive in the middle of a job, and with it the machine if it `loses_power`.
    pub(super) fn crash(&mut self, loses_power: bool, rng: &mut Rng) {
        self.disk.die_at(rng.u64(..12));
        self.queues.run_next(Queue::Journal);
        if loses_power {
            self.disk.crash()
        } else {
            self.disk.restart()
        }
        self.earlier_bases = self.bases();
        self.archive = None;
        self.queues = Rc::default();
        self.signals = Arc::default();
        self.ending = Rc::default();
        self.stop = None;
        self.is_failing = false;
    }

    /// Why the archive has ended, if it has and that was an error.
    pub(super) fn failure(&self) -> Option<String> {
        self.ending.borrow().as_ref()?.as_ref().err().map(Error::to_string)
    }

    /// Lets the jobs end, and closes the folder of an archive that has ended.
    fn close(&mut self) -> Result<(), Error> {
        for queue in [Queue::Base, Queue::Journal] {
            while self.queues.run_next(queue).is_some() {}
        }
        let closed =
            self.archive.take().and_then(Rc::into_inner).expect("its task has ended").close();
        self.closed_bytes = self.disk.used_bytes();
        closed
    }
}

pub(super) fn after_power_cut(disk: &Simulated, seed: u64) -> Result<Folder, String> {
    let disk = disk.fork(seed);
    disk.crash();
    Folder::open(Box::new(disk), seed)
        .map_err(|error| format!("a power cut would ruin a folder: {error}"))
}

impl World {
    /// Starts each archive that does not run, as its operator would.
    pub(super) fn tend_archives(&mut self) -> Verdict {
        for index in 0..self.sites.len() {
            self.watch_stop(index)?;
            let site = &mut self.sites[index];
            let has_failed = site.failure().is_some();
            if let Some(ending) = site.ending.take() {
                let pid = site.pid.expect("it has run");
                self.note(format_args!("{} ends: {ending:?}", self.name(pid)));
                ending.err().map_or(Ok(()), |error| self.heed_failure(index, error))?;
                self.leave(pid);
                if has_failed {
                    self.end_archive(index);
                }
            }
            // During an outage nobody answers a farewell, and a real process soon gives up on it.
            if let Some(pid) = self.sites[index].pid
                && self.compute(pid).is_some_and(|compute| compute.is_leaving())
                && self.rng.u8(..4) == 0
            {
                self.kill(pid, false);
            }
            let site = &mut self.sites[index];
            let is_dead = site.pid.is_none_or(|pid| !self.processes.contains_key(&pid));
            // One that is late shows whether the others wait for it.
            if is_dead && (self.is_healed || self.rng.u8(..3) == 0) {
                let is_mid_job = site.queues.bytes_per_s.get().is_some();
                if site.signals.is_stopping() || is_mid_job || self.rng.bool() {
                    site.crash(self.rng.bool(), &mut self.rng);
                }
                self.start_archive(index)?;
            }
        }
        Ok(())
    }

    /// Ends the process of an archive, and perhaps its machine.
    fn end_archive(&mut self, index: usize) {
        self.sites[index].pid.into_iter().for_each(|pid| self.kill(pid, false));
        self.sites[index].crash(self.rng.bool(), &mut self.rng);
    }

    /// Gives an archive its first signal.
    pub(super) fn stop_archive(&mut self, index: usize) {
        let now = self.now();
        let site = &mut self.sites[index];
        let begin = || Stop::begin(site.signals.clone(), format!("site-{index}"), TIMEOUT, now);
        site.stop.get_or_insert_with(|| (begin(), now));
        site.notifiers.own.ring();
        site.pid.into_iter().for_each(|pid| self.wake(pid, now));
    }

    /// Does for a stop what the archive's process would. Returns its outcome, once it has one.
    pub(super) fn watch_stop(&mut self, index: usize) -> Result<Option<Result<(), Error>>, String> {
        let now = self.now();
        let site = &mut self.sites[index];
        let runs = site.pid.is_some_and(|pid| self.processes.contains_key(&pid));
        let is_over = |(stop, _): &mut (Stop, Time)| {
            site.ending.borrow().is_some() || (runs && !stop.is_getting_on(now))
        };
        let Some((stop, began)) = site.stop.take_if(is_over) else { return Ok(None) };
        let (why, error) = match site.ending.take().map(|ending| (ending, site.close())) {
            Some((Err(error), _) | (Ok(Parting::Stopped), Err(error))) => {
                (Some(error.to_string()), Some(error))
            }
            Some((Ok(Parting::Interrupted(why)), _)) => (Some(why), None),
            Some((Ok(Parting::Stopped), Ok(()))) | None => (None, None),
        };
        let outcome = stop.outcome(why, now);
        site.vouched_for = site.cluster.get().filter(|_| outcome.is_ok()).map(|it| (it, began));
        self.note(format_args!("the stop of site-{index} ends: {outcome:?}"));
        self.account.archive_stops[usize::from(outcome.is_err())] += 1;
        error.map_or(Ok(()), |error| self.heed_failure(index, error))?;
        self.end_archive(index);
        Ok(Some(outcome))
    }

    fn heed_failure(&mut self, index: usize, error: Error) -> Verdict {
        match error {
            Error::Io { .. } | Error::Full { .. } | Error::Stopped { .. }
                if self.sites[index].is_failing => {}
            // The cluster has all that was synced, which the run goes on to check.
            Error::Ahead { .. } => self.sites[index].disk = Simulated::new(self.rng.u64(..)),
            // It and a peer were attached to a new cluster before the folder with the data came.
            Error::OtherCluster { .. } if !self.sites[index].has_had_tables()? => {
                self.sites[index].disk = Simulated::new(self.rng.u64(..));
            }
            // Its data has filled a cluster that had more nodes.
            Error::TooSmall { .. } => self.config.nodes += 1,
            error => return Err(format!("an archive has failed: {error}")),
        }
        Ok(())
    }

    pub(super) fn start_archive(&mut self, index: usize) -> Verdict {
        let mut rng = self.rng.fork();
        let site = &mut self.sites[index];
        if site.archive.is_none() {
            let folder = Folder::open(Box::new(site.disk.clone()), rng.u64(..));
            let mut folder = folder.map_err(|error| format!("a folder does not open: {error}"))?;
            site.keep.into_iter().for_each(|keep| folder.set_keep(keep));
            let is_private = site.notifiers.neighbour.is_some();
            site.allowance_bytes = [0, 2 << 10, 32 << 10, 1 << 20][rng.usize(..4)];
            site.most_piece_bytes = [128, 1 << 10, 4 << 10][rng.usize(..3)];
            let settings = Settings {
                is_private,
                allowance_bytes: site.allowance_bytes,
                piece_bytes: 128..=site.most_piece_bytes,
                piece_time: self.config.link_patience / 5,
                busy_rest: Duration::from_micros([200, 2000, 5000][rng.usize(..3)]),
                in_place_bytes: if is_private || rng.u8(..3) == 0 { 1 << 10 } else { 0 },
                time_of_day_ns: |now| now.0,
                ..Settings::new(format!("site-{index}"), FolderId(rng.u64(..)))
            };
            let workers = Box::new(SimWorkers(site.queues.clone()));
            site.archive =
                Some(Rc::new(Archive::new(folder, settings, workers, site.signals.clone())));
        }
        site.signals.set_phase(Phase::Starting);
        let archive = site.archive.clone().expect("it was just made");
        let queues = site.queues.clone();
        let (disk, notifiers) = (site.disk.clone(), site.notifiers.clone());
        let ending = site.ending.clone();
        site.cluster = Rc::default();
        let cluster = site.cluster.clone();

        let timeout = std::mem::replace(&mut self.config.timeout, TIMEOUT);
        let (pid, compute) = self.start_neighbour(Role::Archive, SyncCommits::No, notifiers);
        for queue in [Queue::Journal, Queue::Base] {
            compute.spawn(queues.clone().work(
                queue,
                disk.clone(),
                compute.handle.clone(),
                rng.fork(),
            ));
        }
        queues.forget_tasks();
        compute.spawn(queues.run_tasks());
        let engine = compute.handle.engine.clone();
        compute.spawn(async move {
            while cluster.get().is_none() && !engine.is_shut() {
                cluster.set(engine.membership().await.ok().map(|(_, view)| view.cluster));
            }
        });
        let engine = compute.handle.engine.clone();
        compute.spawn(async move {
            let outcome = archive.serve(&engine).await;
            ending.replace(Some(outcome));
        });
        self.config.timeout = timeout;
        self.sites[index].pid = Some(pid);
        Ok(())
    }

    /// How often an archive has been attached, or has gone.
    pub(super) fn archive_changes(&self) -> Option<u64> {
        self.ensemble.view.as_ref().map(|view| view.durability.changes)
    }

    /// Whether every archive runs, and is current in the stored view.
    pub(super) fn are_archives_current(&self) -> bool {
        self.sites.iter().all(|site| {
            let view = self.ensemble.view.as_ref();
            let mut members = view.iter().flat_map(|view| &view.members);
            let member = members.find(|member| Some(Pid(member.applicant.pid)) == site.pid);
            let attachment =
                view.zip(member).and_then(|(view, it)| view.durability.attachment(it.id));
            let is_sound = !site.is_failing && !site.signals.is_stopping();
            is_sound
                && site.pid.is_some_and(|pid| self.stays(pid))
                && attachment.is_some_and(|it| it.is_current)
                && site.signals.phase() == Phase::Current
        })
    }

    /// Whether a member runs and means to. The view lists one that has left until a leader hears of it.
    fn stays(&self, pid: Pid) -> bool {
        let role = self.processes.get(&pid).map(|process| &process.role);
        matches!(role, Some(world::Role::Compute(compute)) if !compute.is_leaving())
    }
}

/// For the trace.
pub(super) fn describe(durability: &Durability) -> String {
    if durability.changes == 0 && durability.load.is_none() {
        return String::new();
    }
    let attached =
        durability.attached.iter().map(|it| (it.process.0, &it.folder.host, it.is_current));
    let Durability { incarnation, load, current, .. } = durability;
    format!(
        ", life {}, archives {:?}, {} current, load {load:?}",
        incarnation >> 32,
        Vec::from_iter(attached),
        current.len()
    )
}
