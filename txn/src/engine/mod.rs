//! A compute process: its lanes, and how they follow the view.
//!
//! Each thread works in a *lane*: a port, and the slots of the coordinators that share it. A lane
//! has its own lock, so commits on different threads share none.

mod archive;
mod barrier;
mod claims;
mod disk;
mod holders;
mod idle;
mod lane;
mod links;
mod meter;
mod names;
mod notify;
mod observer;
mod passing;
mod pipeline;
mod policy;
mod progress;
mod queues;
mod relay;
mod requests;
mod ring;
mod session;
mod sharing;
mod slot;
mod snapshots;
mod stalls;
mod stamps;
mod state;
mod tickets;
mod time;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub use archive::Pulse;
pub use disk::DiskHealth;
pub(crate) use lane::PerLane;
pub use lane::{Lane, yield_now};
pub(crate) use meter::Stopwatch;
pub use notify::{Notifier, Notifiers};
pub use observer::Observer;
use pandora_control::{
    Advice, Barrier, Dialer, NodeId, ProcessId, Requests, Time, Transport, View,
};
use pandora_rdma::Readiness;
use parking_lot::Mutex;
pub(crate) use policy::{Decision, Holder, Stake, Waited};
pub use policy::{Policy, Waits};
pub(crate) use queues::{Call, Guarded, Role, Waiter};
pub use relay::Duty;
pub(crate) use requests::Request;
pub(crate) use session::{Membership, Session};
pub(crate) use slot::{Attachment, Handed, Nesting};
pub(crate) use snapshots::Hold;
pub(crate) use stalls::StallReport;
pub use stamps::StampClock;
pub(crate) use state::LaneState;
pub(crate) use tickets::{Caller, Unsynced};
pub use tickets::{Footprint, SyncCommits};

use crate::log::Author;
use crate::object::{Latch, Version};
use crate::record::TableInfo;
use crate::{Error, Result, Stats, TableId};

/// How long after its last verb on every node a process may go on returning reads. An epoch that a
/// process did not acknowledge opens this long after that process was fenced.
pub const LEASE: Duration = Duration::from_millis(40);
/// The most lanes that a process can have. Further threads share them.
pub const MAX_LANES: usize = Latch::LANES;

/// The engine's surroundings.
pub trait Host: Send + Sync {
    /// The time.
    fn now(&self) -> Time;
    /// The time of day, in nanoseconds since 1970. It can jump either way.
    fn time_of_day_ns(&self) -> u64 {
        self.now().0
    }
    /// The index of the lane that the calling thread works in.
    fn lane(&self) -> usize;
    /// Says that the cluster's transport makes a system call for each send, so that threads gain by sharing a lane.
    fn note_costly_sends(&self) {}
    /// Whether the calling thread is in an executor that moves `lane` on, as [`Lane`] describes.
    fn attends(&self, lane: &Lane) -> bool;
    /// Asks that [`Engine::tend`] be called soon.
    fn alert_driver(&self);
    /// Says that what the process has to tell the monitors has changed.
    fn alert_member(&self);
}

/// How an engine behaves.
#[derive(Clone, Debug)]
pub struct Settings {
    /// At most [`MAX_LANES`].
    pub lanes: usize,
    /// The longest that a call waits, and that conflicts are retried.
    pub timeout: Duration,
    /// The least time for which a link must be silent to count as broken.
    pub link_patience: Duration,
    /// The bound on cached addresses, tree nodes and values.
    pub cache_bytes: usize,
    /// Whether values are cached at all.
    pub caches_values: bool,
    /// Whether one that meets the latch of a process which is being recovered keeps its own meanwhile.
    pub stall_on_dead_owner: bool,
    /// How transactions wait for each other.
    pub policy: Policy,
    /// Whether transactions wait for the disk.
    pub sync_commits: SyncCommits,
    /// For a program and its archive that share a process.
    pub notifiers: Notifiers,
    /// What the clock for stamps shows at first.
    pub first_stamp: Version,
    /// Told of each large table before it is used, so that it can be given huge pages.
    pub advise_table: fn(&[AtomicU64]),
    /// Changes in a forked child, which must not touch the cluster.
    pub forks: &'static AtomicU64,
    /// The source of all randomness.
    pub seed: u64,
}

/// An engine's part of its process's report to the monitors.
pub struct Report {
    /// The barrier that every lane has passed.
    pub finished: Option<Barrier>,
    /// The same, if that barrier is soft.
    pub paused: Option<Barrier>,
    /// The nodes to which a link is broken.
    pub broken: Vec<NodeId>,
    /// What the process asks of the leader.
    pub requests: Requests,
}

/// The transaction machinery of one process.
pub struct Engine {
    pub(crate) shared: Arc<Shared>,
    pub(crate) lanes: Box<[Arc<Lane>]>,
    last_stamp: LastStamp,
    opened: Mutex<BTreeMap<TableId, TableInfo>>,
}

/// On a line of its own, because every transaction reads what would be beside it.
#[derive(Default)]
#[repr(align(128))]
struct LastStamp {
    stamp: AtomicU64,
    /// How far these stamps are ahead of the clock.
    lead: AtomicU64,
}

/// What all lanes share. None of it is touched by an update that goes well.
pub(crate) struct Shared {
    pub(crate) host: Arc<dyn Host>,
    pub(crate) settings: Settings,
    dialer: Arc<dyn Dialer>,
    status: Mutex<MemberStatus>,
    stamps: StampClock,
    pub(crate) tickets: tickets::Tickets,
    /// Set if the process has an archive of its own.
    disk: OnceLock<Arc<DiskHealth>>,
    /// When an archive last said that it keeps this process waiting only because its disk is slow.
    disk_moved_at: Mutex<Option<Time>>,
    /// If this engine has taken over from one that was rolled back: the births of the tables then.
    pub(crate) births_at_rollback: OnceLock<BTreeMap<TableId, u64>>,
    /// The change in the number of sparse slabs since the last report.
    sparse_slabs: AtomicI64,
    /// What `settings.forks` was in the process that made the engine.
    forks_at_birth: u64,
}

/// What the process has to report to the monitors, and what its errors mention. Its lock is taken
/// inside a lane's, never around one.
#[derive(Default)]
struct MemberStatus {
    /// The latest session, which a lane may not have been given yet.
    session: Option<Arc<Session>>,
    /// The latest view of the barrier that is under way, if one is.
    closing: Option<Arc<View>>,
    /// One bit for each lane that has no transaction left in that barrier.
    finished_lanes: u64,
    /// One bit for each lane whose transactions are all between rounds, which is enough for a soft barrier.
    paused_lanes: u64,
    /// Nodes to which some lane's link has broken.
    broken: Vec<NodeId>,
    /// What the process asks of the leader.
    requests: Requests,
    /// The snapshots that it waits for or reads.
    snapshots: snapshots::Ledger,
    /// Why the latest link broke.
    link_error: Option<String>,
    /// Why no monitor is of use.
    monitor_trouble: Option<String>,
    /// Set if the process is an archive that sweeps.
    pulse: Option<Pulse>,
    /// The long waits for latches: since when, and for whom.
    stalls: Vec<(Time, ProcessId)>,
    /// How often the process has been evicted.
    rejoins: u64,
    is_shut: bool,
}

impl MemberStatus {
    fn author(&self) -> Option<Author> {
        self.session.as_ref().map(|session| session.author)
    }

    /// The barrier that is under way.
    fn barrier(&self) -> Option<Barrier> {
        self.closing.as_ref().map(|view| view.barrier)
    }
}

impl Shared {
    #[inline]
    fn is_forked(&self) -> bool {
        self.settings.forks.load(Ordering::Relaxed) != self.forks_at_birth
    }

    /// The process's stamp now, which is `least` or more. No later one is lower.
    #[inline]
    pub(crate) fn stamp(&self, least: Version) -> Version {
        self.stamps.at_least(least, self.host.now())
    }

    /// Takes in the receipts that the archives of `view` have left in the session's log.
    pub(crate) fn hear_receipts(&self, session: &Session, view: &View, receipts: &[u8]) {
        let space = session.ring.as_ref().expect("only an archived epoch has receipts");
        let news = space.hear(receipts, &view.durability.attached);
        self.stamp(news.stamp);
        if news.has_disk_moved {
            *self.disk_moved_at.lock() = Some(self.host.now());
        }
    }

    /// Whether a wait for the archives is making progress, however long it has lasted.
    pub(crate) fn is_disk_moving(&self) -> bool {
        self.disk_moved_at.lock().is_some_and(|at| self.host.now() - at < self.settings.timeout)
    }

    /// Why the cluster may not be answering.
    pub(crate) fn explain(&self, membership: Option<&Membership>, otherwise: &str) -> String {
        let status = self.status.lock();
        let outage = membership.and_then(|membership| membership.advice.outage.as_ref());
        let reasons = [outage, status.link_error.as_ref(), status.monitor_trouble.as_ref()];
        let reasons: Vec<&str> = reasons.into_iter().flatten().map(String::as_str).collect();
        if reasons.is_empty() { otherwise.into() } else { reasons.join("; ") }
    }
}

impl Engine {
    /// An engine that waits for [`Engine::install`] to make it a member.
    pub fn new(host: Arc<dyn Host>, dialer: Arc<dyn Dialer>, settings: Settings) -> Arc<Engine> {
        assert!((1..=MAX_LANES).contains(&settings.lanes));
        let forks_at_birth = settings.forks.load(Ordering::Relaxed);
        let shared = Arc::new(Shared {
            stamps: StampClock::new(host.now(), settings.first_stamp),
            tickets: tickets::Tickets::default(),
            disk: OnceLock::new(),
            disk_moved_at: Mutex::default(),
            births_at_rollback: OnceLock::new(),
            host,
            settings,
            dialer,
            status: Mutex::default(),
            sparse_slabs: AtomicI64::new(0),
            forks_at_birth,
        });
        let lanes = (0..shared.settings.lanes).map(|index| Lane::new(&shared, index)).collect();
        Arc::new(Engine {
            shared,
            lanes,
            last_stamp: LastStamp::default(),
            opened: Mutex::default(),
        })
    }

    /// Acts on a view, in which this process is the member `process`, or has been evicted.
    pub fn install(
        &self,
        view: &Arc<View>,
        advice: Advice,
        process: Option<ProcessId>,
        suspect_after: Duration,
    ) {
        if view.live_nodes().any(|node| node.offer.transport == Transport::Tcp) {
            self.shared.host.note_costly_sends();
        }
        let member = process.and_then(|id| view.member(id));
        let membership = Arc::new(Membership {
            view: view.clone(),
            roster: view.roster(),
            newest_snapshot: view.snapshots.newest().unwrap_or_default(),
            advice,
            suspect_after,
        });
        let session = {
            let mut status = self.shared.status.lock();
            let old = status.author().map(|author| (author.process, author.epoch));
            if old != member.map(|member| (member.id, view.epoch)) {
                status.rejoins += u64::from(member.is_none());
                let last = status.session.take();
                let settings = &self.shared.settings;
                status.session =
                    member.map(|it| Arc::new(Session::new(view, it, settings, last.as_deref())));
                status.requests.grow_beyond = None;
                if member.is_some() {
                    status.settle_recalls();
                } else {
                    // The leader counts each id from zero.
                    status.requests.sparse_slabs = 0;
                }
            }
            let closing = (view.closing && member.is_some()).then(|| view.clone());
            if closing.as_ref().map(|view| view.barrier) != status.barrier() {
                status.finished_lanes = 0;
                status.paused_lanes = 0;
            }
            status.closing = closing;
            status
                .requests
                .filled
                .retain(|&filled| view.filling().any(|filling| filling == filled));
            status.session.clone()
        };
        for lane in &self.lanes {
            lane.install((session.clone(), membership.clone()));
        }
        // An archive has logs to sweep, and whoever waits for one may have fewer to wait for.
        self.shared.settings.notifiers.own.ring();
        let mut status = self.shared.status.lock();
        let was_broken = !status.broken.is_empty();
        status.broken.retain(|&node| member.is_some() && view.node(node).is_some());
        if was_broken && status.broken.is_empty() && member.is_some() {
            status.link_error = None;
        }
    }

    /// Ends the engine for good: running and later calls fail with `reason`. Without this it is never
    /// freed, because its spare transactions refer to it.
    pub fn shut(&self, reason: &str) {
        self.shut_with(&Error::Unavailable(reason.into()));
    }

    /// The same with any error.
    pub fn shut_with(&self, reason: &Error) {
        {
            let mut status = self.shared.status.lock();
            status.session = None;
            status.is_shut = true;
        }
        for lane in &self.lanes {
            lane.with_hand_over(|state| state.shut(reason));
        }
        self.shared.settings.notifiers.own.ring();
    }

    /// Says of an engine that has been shut that its driver ends. Whoever sleeps on it fails, since nobody
    /// would wake them.
    pub fn abandon(&self) {
        for lane in &self.lanes {
            lane.with(|state| {
                assert!(state.shut_reason.is_some(), "an engine that runs needs its driver");
                state.is_abandoned = true;
                state.timers.fire(Time::NEVER, &mut state.woken);
            });
        }
    }

    /// Fails, with `reason`, every commit that writes and has not begun to log.
    pub fn refuse_writes(&self, reason: &Error) {
        for lane in &self.lanes {
            lane.with(|state| state.write_refusal = Some(reason.clone()));
        }
    }

    /// Fails unless a table that was opened in another cluster has survived into this one.
    #[cold]
    pub fn check_inherited(&self, table: TableId, birth: u64) -> Result<()> {
        match self.shared.births_at_rollback.get() {
            Some(births) if births.get(&table) == Some(&birth) => Ok(()),
            Some(_) => Err(Error::NoTable("the table did not survive the rollback".into())),
            None => Err(Error::Usage("the table belongs to another cluster".into())),
        }
    }

    /// What opens its links.
    pub fn dialer(&self) -> &dyn Dialer {
        &*self.shared.dialer
    }

    /// Whether this is a forked copy of the process.
    pub fn is_forked(&self) -> bool {
        self.shared.is_forked()
    }

    /// Whether the engine has been shut.
    pub fn is_shut(&self) -> bool {
        self.shared.status.lock().is_shut
    }

    /// Whether it was shut because its cluster has been rolled back or replaced.
    pub fn is_rolled_back(&self) -> bool {
        self.lanes[0].with(|state| state.shut_reason == Some(Error::RolledBack))
    }

    /// What the process has to tell the monitors.
    pub fn report(&self) -> Report {
        let mut status = self.shared.status.lock();
        status.requests.sparse_slabs += self.shared.sparse_slabs.swap(0, Ordering::Relaxed);
        // A recall names its epoch, or a report on its way would get it a second barrier.
        if !status.requests.recall.is_empty() {
            status.requests.end_epoch = status.author().map(|author| author.epoch);
        }
        let passed_by = |lanes: u64| {
            let is_all = lanes.count_ones() as usize == self.lanes.len();
            status.barrier().filter(|_| is_all && status.session.is_some())
        };
        let mut requests = status.requests.clone();
        if let Some(author) = status.author() {
            status.snapshots.fill_in(&mut requests.snapshots, author);
        }
        if let Some((report, pulse)) = requests.archive.as_mut().zip(status.pulse) {
            pulse.fill_in(report, self.now());
        }
        Report {
            finished: passed_by(status.finished_lanes),
            paused: passed_by(status.paused_lanes),
            broken: status.broken.clone(),
            requests,
        }
    }

    /// Notes why no monitor is of use, for errors to mention.
    pub fn set_monitor_trouble(&self, trouble: Option<String>) {
        self.shared.status.lock().monitor_trouble = trouble;
    }

    /// Why a link has broken since the last call, unless its node has been removed.
    pub fn take_link_error(&self) -> Option<String> {
        self.shared.status.lock().link_error.take()
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        if self.shared.is_forked() {
            return Stats::default();
        }
        let mut stats = Stats { rejoins: self.shared.status.lock().rejoins, ..Stats::default() };
        self.lanes.iter().for_each(|lane| stats += lane.with_hand_over(|state| state.stats));
        stats
    }

    /// What waiting has come to.
    pub fn waits(&self) -> Waits {
        let mut waits = Waits::default();
        self.lanes.iter().for_each(|lane| lane.waits.add_to(&mut waits));
        waits
    }

    /// For the background driver: moves on whatever no executor is seeing to. Adds what to sleep
    /// on, and returns until when at most.
    pub fn tend(&self, sources: &mut Vec<Readiness>) -> Time {
        let mut may_have_logged = false;
        let tend = |lane: &Arc<Lane>| {
            lane.with(|state| {
                lane.install_views(state);
                may_have_logged |= state.is_watched();
                state.tend(sources)
            })
        };
        let until = self.lanes.iter().map(tend).min().unwrap_or(Time::NEVER);
        if may_have_logged {
            self.shared
                .settings
                .notifiers
                .neighbour
                .iter()
                .for_each(|notifier| notifier.note_activity());
        }
        until
    }

    /// Whether every transaction has finished or is idle, as far as the network goes.
    pub fn is_settled(&self) -> bool {
        self.lanes.iter().all(|lane| lane.with_hand_over(|state| state.is_settled()))
    }

    /// Whether every entry that has begun to be logged has been applied.
    pub(crate) fn has_applied_all(&self) -> bool {
        self.lanes.iter().all(|lane| lane.with_hand_over(|state| state.has_applied_all()))
    }

    /// Waits until the last unlatches have run. The rebuilder does so before it reports a job done, since
    /// the leader may then stop it at once, which would leave those latches stray.
    pub(crate) async fn settle(&self) -> Result<()> {
        while !self.is_settled() && !self.is_shut() {
            self.sleep(Duration::from_micros(200)).await?;
        }
        Ok(())
    }

    /// The calling thread's lane, even in a forked child.
    #[inline]
    pub fn any_lane(&self) -> &Arc<Lane> {
        &self.lanes[self.shared.host.lane()]
    }

    /// The lane that the thread of this `number` has when threads do not share.
    pub fn own_lane(&self, number: usize) -> &Arc<Lane> {
        &self.lanes[number % self.lanes.len()]
    }

    /// The calling thread's lane.
    #[inline]
    pub fn lane(&self) -> Result<&Arc<Lane>> {
        let lane = self.any_lane();
        lane.check_fork()?;
        Ok(lane)
    }

    /// About the time of day in nanoseconds, and higher than at any earlier call.
    #[inline]
    pub fn next_stamp(&self) -> u64 {
        let now = self.shared.stamp(Version(0)).0 + self.last_stamp.lead.load(Ordering::Relaxed);
        let next = |last: u64| now.max(last + 1);
        let update = |last| Some(next(last));
        let (Ok(last) | Err(last)) =
            self.last_stamp.stamp.fetch_update(Ordering::Relaxed, Ordering::Relaxed, update);
        next(last)
    }

    /// The highest that [`Engine::next_stamp`] has returned.
    pub(crate) fn last_stamp(&self) -> u64 {
        self.last_stamp.stamp.load(Ordering::Relaxed)
    }

    /// Makes every later [`Engine::next_stamp`] higher than `stamp`.
    pub fn pass_stamp(&self, stamp: u64) {
        // No clock has given a higher one, and sums of these cannot overflow.
        let stamp = stamp.min(u64::MAX / 2);
        let lead = (stamp + 1).saturating_sub(self.shared.stamp(Version(0)).0);
        self.last_stamp.lead.fetch_max(lead, Ordering::Relaxed);
    }

    /// The time of day, in nanoseconds since 1970. It can jump either way.
    pub fn time_of_day_ns(&self) -> u64 {
        self.shared.host.time_of_day_ns()
    }

    /// Changes what the process asks of the leader.
    pub(crate) fn request(&self, change: impl FnOnce(&mut Requests)) {
        if !self.shared.is_forked() {
            change(&mut self.shared.status.lock().requests);
            self.shared.host.alert_member();
        }
    }

    /// Notes that a commit has changed the number of sparse slabs. Small changes wait for the next
    /// heartbeat, since a slab may come and go with every commit.
    pub(crate) fn count_sparse_slabs(&self, change: i64) {
        const WORTH_REPORTING: i64 = 4;
        if change == 0 {
            return;
        }
        let unreported = self.shared.sparse_slabs.fetch_add(change, Ordering::Relaxed) + change;
        if unreported.abs() >= WORTH_REPORTING {
            self.shared.host.alert_member();
        }
    }

    /// Waits until `test` accepts the state of an open epoch. `waiting_for` explains a time-out.
    pub(crate) async fn wait_until<T>(
        &self,
        waiting_for: &str,
        mut test: impl FnMut(&Session, &Membership) -> Option<T>,
    ) -> Result<T> {
        let test = |state: &mut LaneState| {
            state.open_epoch().and_then(|(session, membership)| test(session, membership))
        };
        self.lane()?.wait_until(waiting_for, test).await
    }

    /// The session, once an epoch is open.
    pub(crate) async fn session(&self) -> Result<Arc<Session>> {
        let session = |state: &mut LaneState| Some(state.open_epoch()?.0.clone());
        self.lane()?.wait_until("an epoch to open", session).await
    }

    /// The cluster's id, once the process is a member.
    pub async fn cluster(&self) -> Result<u64> {
        self.wait_until("a monitor to admit this process", |s, _| Some(s.author.cluster.0)).await
    }
}

#[cold]
fn forked() -> Error {
    Error::Usage("this handle was made before a fork; the child must connect by itself".into())
}
