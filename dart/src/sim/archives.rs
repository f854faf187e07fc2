//! Simulated archives: the shipped one, on a disk that is slow, fails, and loses what was not synced.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use fastrand::Rng;
use pandora_archive::disk::Simulated;
use pandora_archive::folder::Folder;
use pandora_archive::{
    Archive, Error, Job, Parting, Phase, Queue, Settings, Signals, Task, Workers,
};
use pandora_control::{Durability, FolderId, Role, Time};
use pandora_txn::{Chime, Engine, SyncCommits};

use super::compute::Handle;
use super::workload::Verdict;
use super::world::{self, Pid, World};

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
}

/// The jobs that wait for the disk.
#[derive(Default)]
pub(super) struct Queues {
    jobs: [RefCell<VecDeque<Job>>; 2],
    chimes: [Chime; 2],
    /// The tasks that have yet to begin, and what rings for them.
    tasks: RefCell<Vec<Task>>,
    task_chime: Chime,
    /// No job runs before then.
    pub(super) stalled_until: Cell<Time>,
    /// Whether a job has run since the folder was last judged.
    pub(super) has_run: Cell<bool>,
}

struct SimWorkers(Rc<Queues>);

impl Workers for SimWorkers {
    fn submit(&self, queue: Queue, job: Job) {
        self.0.jobs[queue as usize].borrow_mut().push_back(job);
        self.0.chimes[queue as usize].ring();
    }

    fn is_idle(&self, queue: Queue) -> bool {
        // The caller is about to write.
        self.0.has_run.set(true);
        self.0.jobs[queue as usize].borrow().is_empty()
    }

    fn spawn(&self, _: &Arc<Engine>, task: Task) {
        self.0.tasks.borrow_mut().push(task);
        self.0.task_chime.ring();
    }
}

impl Queues {
    fn run_next(&self, queue: Queue) {
        let job = self.jobs[queue as usize].borrow_mut().pop_front();
        job.into_iter().for_each(|job| job());
        self.has_run.update(|has_run| has_run || queue == Queue::Journal);
    }

    /// Runs all tasks side by side. They die with their process.
    async fn run_tasks(self: Rc<Queues>) {
        let mut running = Vec::new();
        poll_fn(|cx| {
            while pin!(self.task_chime.heard()).poll(cx).is_ready() {
                running.append(&mut self.tasks.borrow_mut());
            }
            running.retain_mut(|task: &mut Task| task.as_mut().poll(cx).is_pending());
            Poll::Pending
        })
        .await
    }

    async fn work(self: Rc<Queues>, queue: Queue, handle: Handle, mut rng: Rng) {
        let usual = Duration::from_micros([50, 500, 4000][rng.usize(..3)]);
        loop {
            while self.jobs[queue as usize].borrow().is_empty() {
                self.chimes[queue as usize].heard().await;
            }
            handle
                .sleep(usual.mul_f32(rng.f32()) + (self.stalled_until.get() - handle.clock.now()))
                .await;
            self.run_next(queue);
        }
    }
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
        self.is_failing = false;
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
            let site = &mut self.sites[index];
            let has_failed =
                matches!(*site.ending.borrow(), Some(Err(_))) || site.signals.is_stopping();
            if let Some(ending) = site.ending.take() {
                let pid = site.pid.expect("it has run");
                self.note(format_args!("{} ends: {ending:?}", self.name(pid)));
                ending.err().map_or(Ok(()), |error| self.heed_failure(index, error))?;
                self.leave(pid);
                if has_failed {
                    let loses_power = self.rng.bool();
                    self.kill(pid, false);
                    self.sites[index].crash(loses_power, &mut self.rng);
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
                if site.signals.is_stopping() || self.rng.bool() {
                    site.crash(self.rng.bool(), &mut self.rng);
                }
                self.start_archive(index)?;
            }
        }
        Ok(())
    }

    fn heed_failure(&mut self, index: usize, error: Error) -> Verdict {
        match error {
            Error::Io { .. } | Error::Full { .. } | Error::Stopped { .. }
                if self.sites[index].is_failing => {}
            // The cluster has all that was synced, which the run goes on to check.
            Error::Ahead { .. } => self.sites[index].disk = Simulated::new(self.rng.u64(..)),
            // It and a fellow were attached to a new cluster before the folder with the data came.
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
            let folder = folder.map_err(|error| format!("a folder does not open: {error}"))?;
            let settings = Settings {
                journal_allowance_bytes: [0, 2 << 10, 1 << 20][rng.usize(..3)],
                max_backlog_bytes: [1 << 10, 1 << 20][rng.usize(..2)],
                busy_rest: Duration::from_micros([200, 2000, 5000][rng.usize(..3)]),
                in_place_bytes: [0, 0, 1 << 10][rng.usize(..3)],
                ..Settings::new(format!("site-{index}"), FolderId(rng.u64(..)))
            };
            let workers = Box::new(SimWorkers(site.queues.clone()));
            site.archive =
                Some(Rc::new(Archive::new(folder, settings, workers, site.signals.clone())));
        }
        site.signals.set_phase(Phase::Starting);
        let archive = site.archive.clone().expect("it was just made");
        let queues = site.queues.clone();
        let ending = site.ending.clone();

        // A load is many transactions, and each time-out would start it again.
        let timeout = std::mem::replace(&mut self.config.timeout, Duration::from_secs(2));
        let (pid, compute) = self.start_member(Role::Archive, SyncCommits::No);
        for queue in [Queue::Journal, Queue::Base] {
            compute.spawn(queues.clone().work(queue, compute.handle.clone(), rng.fork()));
        }
        queues.tasks.take();
        compute.spawn(queues.run_tasks());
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
