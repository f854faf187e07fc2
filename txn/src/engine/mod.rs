//! A compute process: its lanes, and how they follow the view.
//!
//! Each thread works in a *lane*: a port, and the slots of the coordinators that share it. A lane
//! has its own lock, so commits on different threads share none.

mod admission;
mod lane;
mod pipeline;
mod session;
mod worker;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

pub use lane::{Lane, yield_now};
use pandora_control::{Advice, Dialer, Epoch, NodeId, ProcessId, Time, View, Wishes};
use pandora_rdma::Readiness;
use parking_lot::Mutex;
pub(crate) use session::{Local, News, Session};
pub(crate) use worker::Worker;

use crate::object::Latch;
use crate::{Error, Result, Stats};

/// How long after its last verb on every node a process may go on returning reads. An epoch that a
/// process did not acknowledge opens this long after that process was fenced.
pub const LEASE: Duration = Duration::from_millis(40);
/// The most lanes that a process can have. Further threads share them.
pub const MAX_LANES: usize = Latch::LANES;

/// The engine's surroundings.
pub trait Host: Send + Sync {
    /// The time.
    fn now(&self) -> Time;
    /// The index of the lane that the calling thread works in.
    fn lane(&self) -> usize;
    /// Whether the calling thread is in an executor that will flush and collect `lane`.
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
    /// The bound on cached addresses and tree nodes.
    pub cache_bytes: usize,
    /// Whether to wait, rather than retry, on the latch of a process that is being recovered.
    pub stall_on_dead_owner: bool,
    /// Told of each large table before it is used, so that it can be given huge pages.
    pub advise_table: fn(&[AtomicU64]),
    /// Changes in a forked child, which must not touch the cluster.
    pub forks: &'static AtomicU64,
    /// The source of all randomness.
    pub seed: u64,
}

/// The transaction machinery of one process.
pub struct Engine {
    pub(crate) common: Arc<Common>,
    pub(crate) lanes: Box<[Arc<Lane>]>,
}

/// What all lanes share. None of it is touched by a commit that goes well.
pub(crate) struct Common {
    pub(crate) host: Arc<dyn Host>,
    pub(crate) settings: Settings,
    dialer: Arc<dyn Dialer>,
    board: Mutex<Board>,
    forks_at_birth: u64,
}

/// Where lanes leave word for the monitors. Its lock is taken inside a lane's, never around one.
#[derive(Default)]
struct Board {
    session: Option<Arc<Session>>,
    /// One bit for each lane that has passed the barrier of the session's epoch.
    finished_lanes: u64,
    broken: Vec<NodeId>,
    wishes: Wishes,
    link_error: Option<String>,
    monitor_trouble: Option<String>,
    rejoins: u64,
    is_shut: bool,
}

impl Common {
    #[inline]
    fn is_forked(&self) -> bool {
        self.settings.forks.load(Ordering::Relaxed) != self.forks_at_birth
    }

    /// Why the cluster may not be answering.
    pub(crate) fn explain(&self, news: Option<&News>, otherwise: &str) -> String {
        let board = self.board.lock();
        let outage = news.and_then(|news| news.advice.outage.as_ref());
        let reasons = [outage, board.link_error.as_ref(), board.monitor_trouble.as_ref()];
        let reasons: Vec<&str> = reasons.into_iter().flatten().map(String::as_str).collect();
        if reasons.is_empty() { otherwise.into() } else { reasons.join("; ") }
    }
}

impl Engine {
    /// An engine that waits for [`Engine::install`] to make it a member.
    pub fn new(host: Arc<dyn Host>, dialer: Arc<dyn Dialer>, settings: Settings) -> Arc<Engine> {
        assert!((1..=MAX_LANES).contains(&settings.lanes));
        let forks_at_birth = settings.forks.load(Ordering::Relaxed);
        let common =
            Arc::new(Common { host, settings, dialer, board: Mutex::default(), forks_at_birth });
        let lanes = (0..common.settings.lanes).map(|index| Lane::new(&common, index)).collect();
        Arc::new(Engine { common, lanes })
    }

    /// Acts on a view, in which this process is the member `process`, or has been evicted.
    pub fn install(
        &self,
        view: &Arc<View>,
        advice: Advice,
        process: Option<ProcessId>,
        suspect_after: Duration,
    ) {
        let member = process.and_then(|id| view.member(id));
        let news =
            Arc::new(News { view: view.clone(), roster: view.roster(), advice, suspect_after });
        let session = {
            let mut board = self.common.board.lock();
            let old = board.session.as_ref().map(|s| (s.author.process, s.author.epoch));
            if old != member.map(|member| (member.id, view.epoch)) {
                board.rejoins += u64::from(member.is_none());
                board.session =
                    member.map(|m| Arc::new(Session::new(view, m, &self.common.settings)));
                board.finished_lanes = 0;
                board.wishes.grow_beyond = None;
            }
            board.wishes.filled.retain(|&filled| view.filling().any(|filling| filling == filled));
            board.session.clone()
        };
        for lane in &self.lanes {
            lane.drive(|worker| worker.install(session.clone(), news.clone()));
        }
        let mut board = self.common.board.lock();
        let was_broken = !board.broken.is_empty();
        board.broken.retain(|&node| member.is_some() && view.node(node).is_some());
        if was_broken && board.broken.is_empty() && member.is_some() {
            board.link_error = None;
        }
    }

    /// Ends the engine for good: running and later calls fail with `reason`. Without this it is never
    /// freed, because its spare transactions refer to it.
    pub fn shut(&self, reason: &str) {
        {
            let mut board = self.common.board.lock();
            (board.session, board.is_shut) = (None, true);
        }
        for lane in &self.lanes {
            lane.drive(|worker| worker.shut(reason));
        }
    }

    /// Whether this is a forked copy of the process.
    pub fn is_forked(&self) -> bool {
        self.common.is_forked()
    }

    /// Whether the engine has been shut.
    pub fn is_shut(&self) -> bool {
        self.common.board.lock().is_shut
    }

    /// The epoch whose barrier every lane has passed, the nodes to which a link is broken, and
    /// what the process asks of the leader.
    pub fn report(&self) -> (Option<Epoch>, Vec<NodeId>, Wishes) {
        let board = self.common.board.lock();
        let finished = board.finished_lanes.count_ones() as usize == self.lanes.len();
        let epoch = board.session.as_ref().filter(|_| finished).map(|s| s.author.epoch);
        (epoch, board.broken.clone(), board.wishes.clone())
    }

    /// Notes why no monitor is of use, for errors to mention.
    pub fn set_monitor_trouble(&self, trouble: Option<String>) {
        self.common.board.lock().monitor_trouble = trouble;
    }

    /// Why a link has broken since the last call, unless its node has been removed.
    pub fn take_link_error(&self) -> Option<String> {
        self.common.board.lock().link_error.take()
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        if self.common.is_forked() {
            return Stats::default();
        }
        let mut stats = Stats { rejoins: self.common.board.lock().rejoins, ..Stats::default() };
        self.lanes.iter().for_each(|lane| stats += lane.drive(|worker| worker.stats));
        stats
    }

    /// For the background driver: moves on whatever no executor is seeing to. Adds what to sleep
    /// on, and returns until when at most.
    pub fn tend(&self, sources: &mut Vec<Readiness>) -> Time {
        let wake = self.lanes.iter().map(|lane| lane.attend(|worker| worker.tend(sources)));
        wake.min().unwrap_or(Time::NEVER)
    }

    /// Whether every transaction has finished or is idle, as far as the network goes.
    pub fn is_settled(&self) -> bool {
        self.lanes.iter().all(|lane| lane.drive(|worker| worker.is_settled()))
    }

    /// The calling thread's lane, even in a forked child.
    #[inline]
    pub fn any_lane(&self) -> &Arc<Lane> {
        &self.lanes[self.common.host.lane()]
    }

    /// The calling thread's lane.
    #[inline]
    pub fn lane(&self) -> Result<&Arc<Lane>> {
        let lane = self.any_lane();
        lane.check_fork()?;
        Ok(lane)
    }

    pub(crate) fn wish(&self, change: impl FnOnce(&mut Wishes)) {
        if !self.common.is_forked() {
            change(&mut self.common.board.lock().wishes);
            self.common.host.alert_member();
        }
    }

    /// Waits until `test` accepts the state of an open epoch. `waiting_for` explains a time-out.
    pub(crate) async fn until<T>(
        &self,
        waiting_for: &str,
        mut test: impl FnMut(&Session, &News) -> Option<T>,
    ) -> Result<T> {
        let test =
            |worker: &mut Worker| worker.open().and_then(|(session, news)| test(session, news));
        self.lane()?.until(waiting_for, test).await
    }

    /// Passes a barrier, unless `epoch` has ended already.
    pub(crate) async fn outlive(&self, epoch: Epoch) -> Result<()> {
        self.wish(|wishes| wishes.end_epoch = wishes.end_epoch.max(Some(epoch)));
        let later = |session: &Session, _: &News| (session.author.epoch > epoch).then_some(());
        self.until("a barrier, which needs a monitor and every member", later).await
    }

    /// The cluster's id, once the process is a member.
    pub async fn cluster(&self) -> Result<u64> {
        self.until("a monitor to admit this process", |s, _| Some(s.author.cluster.0)).await
    }
}

#[cold]
fn forked() -> Error {
    Error::Usage("this handle was made before a fork; the child must connect by itself".into())
}
