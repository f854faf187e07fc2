//! The state of one lane, and how it follows the view.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use pandora_control::{Time, Verdict};
use pandora_marks::planted;
use pandora_rdma::{LinkSet, Prefetcher};

use super::claims::Claim;
use super::holders::Holders;
use super::links::Links;
use super::passing::Chain;
use super::policy::Crowd;
use super::progress::DriverWatch;
use super::queues::WaitQueue;
use super::relay::Relay;
use super::ring::RingState;
use super::sharing::Unsent;
use super::slot::Slot;
use super::time::{Clock, Latency, Lease, Timers};
use super::{Membership, Session, Shared};
use crate::address::WordMap;
use crate::tx::Transaction;
use crate::{Error, Place, Stats};

/// How long callers wait for data that the leader has declared missing.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(1);
/// Where nothing waits, so many transactions begin before a task lets the thread's others run.
const STREAK: usize = 32;

/// All that a [`Lane`](super::Lane)'s lock guards. It is a state machine: no method waits, and none
/// calls a waker.
pub(crate) struct LaneState {
    pub(super) shared: Arc<Shared>,
    /// Which of the engine's lanes this is.
    pub(super) index: usize,
    pub(super) links: Links,

    /// `None` while the process is no member.
    pub(super) session: Option<Arc<Session>>,
    /// `None` until the first view.
    pub(super) membership: Option<Arc<Membership>>,
    /// Whether the session's barrier is under way, so that nothing may begin, or begin to log.
    pub(super) closing: bool,
    /// What every call fails with, once the engine has been shut.
    pub(crate) shut_reason: Option<Error>,
    /// Whether nobody fires its timers any more. It has been shut by then.
    pub(super) is_abandoned: bool,
    /// What a commit fails with instead of logging, if the process may no longer write.
    pub(crate) write_refusal: Option<Error>,
    pub(super) lease: Lease,
    pub(super) latency: Latency,
    /// How many views it has acted on.
    pub(super) views: u64,

    /// Transactions begun since a task last yielded.
    streak: usize,
    /// One for each coordinator that the lane has ever had at once.
    pub(super) slots: Vec<Slot>,
    /// Those of `slots` that have ended, and that no transaction refers to.
    pub(super) free_slots: Vec<usize>,
    /// Slots whose entries wait for log space, oldest first.
    pub(super) log_queue: VecDeque<usize>,
    /// Since when the first of them has been first, if it has been refused.
    pub(super) log_refused_since: Option<Time>,
    pub(super) ring: RingState,
    /// Slots whose entries are being written, in the order in which that began.
    pub(super) logging: VecDeque<usize>,
    pub(super) unsent: Unsent,
    /// The sequence number of its latest entry in the log's cells.
    pub(super) log_sequence: u64,
    /// How many transactions have begun.
    pub(super) tickets: u64,
    pub(super) queues: WordMap<Place, WaitQueue>,
    pub(crate) holders: Holders,
    pub(super) chains: WordMap<Place, Chain>,
    pub(crate) crowd: Crowd,
    pub(super) claims: WordMap<u64, Claim>,
    /// Ended transactions of this session, kept for their memory. The lane never looks inside one.
    #[expect(clippy::vec_box, reason = "they move in and out whole")]
    spare: Vec<Box<Transaction>>,

    pub(super) clock: Clock,
    pub(super) timers: Timers,
    /// Tasks to wake at the next view, the next audit, or when a full lane frees a slot.
    pub(super) watchers: Vec<Waker>,
    /// Tasks to wake as soon as the lock is released.
    pub(super) woken: Vec<Waker>,
    pub(super) driver: DriverWatch,
    pub(super) relay: Relay,

    /// The sum over the lane's transactions that have ended.
    pub(crate) stats: Stats,
    /// Seeds each transaction's own generator.
    pub(crate) rng: fastrand::Rng,
}

impl LaneState {
    pub(super) fn new(shared: Arc<Shared>, index: usize) -> LaneState {
        LaneState {
            rng: fastrand::Rng::with_seed(shared.settings.seed ^ (index as u64) << 32),
            shared,
            index,
            links: Links::default(),
            session: None,
            membership: None,
            closing: false,
            shut_reason: None,
            is_abandoned: false,
            write_refusal: None,
            lease: Lease::expired(),
            latency: Latency::default(),
            views: 0,
            streak: 0,
            slots: Vec::new(),
            free_slots: Vec::new(),
            log_queue: VecDeque::new(),
            log_refused_since: None,
            ring: RingState::default(),
            logging: VecDeque::new(),
            unsent: Unsent::default(),
            log_sequence: 0,
            tickets: 0,
            queues: WordMap::default(),
            holders: Holders::default(),
            chains: WordMap::default(),
            crowd: Crowd::default(),
            claims: WordMap::default(),
            spare: Vec::new(),
            clock: Clock::new(),
            timers: Timers::default(),
            watchers: Vec::new(),
            woken: Vec::new(),
            driver: DriverWatch::default(),
            relay: Relay::default(),
            stats: Stats::default(),
        }
    }

    /// The session and the membership, if transactions can begin.
    #[inline]
    pub(crate) fn open_epoch(&self) -> Option<(&Arc<Session>, &Arc<Membership>)> {
        let session = self.session.as_ref()?;
        let membership = self.membership.as_ref()?;
        let is_open = !self.closing && self.links.are_sound() && membership.advice.outage.is_none();
        is_open.then_some((session, membership))
    }

    /// Brings a coordinator's copy of the membership up to date.
    #[inline]
    pub(crate) fn refresh(&self, copy: &mut Arc<Membership>) {
        if let Some(latest) = self.membership.as_ref().filter(|latest| !Arc::ptr_eq(latest, copy)) {
            *copy = latest.clone();
        }
    }

    /// Whether a round trip that is saved is worth more than the cache of values costs. When many transactions share
    /// each short one, it is not.
    #[inline]
    pub(crate) fn gains_by_caching(&self) -> bool {
        self.shared.settings.caches_values && self.latency.is_bottleneck(self.taken_slots())
    }

    /// `None` unless its verbs run at once.
    pub(crate) fn prefetcher(&self) -> Option<Prefetcher> {
        self.links.port.is_direct().then(|| self.links.port.prefetcher())
    }

    /// Acts on a view. `session` is `None` if the view has evicted this process.
    pub(super) fn install(&mut self, session: Option<Arc<Session>>, membership: Arc<Membership>) {
        if self.shut_reason.is_some() {
            return;
        }
        let view = &membership.view;
        let new_author = session.as_ref().map(|session| session.author);
        if let Some(old) = self.session.as_ref().map(|session| session.author.process)
            && new_author.is_none_or(|new| new.process != old)
        {
            self.give_up_process_id(view.verdicts.iter().find(|verdict| verdict.process == old));
        }
        if self.session.as_ref().map(|session| session.author) != new_author {
            let was_soft = self.membership.as_ref().is_some_and(|m| m.view.soft_barrier.is_some());
            let has_finished = if was_soft { self.has_applied_all() } else { self.is_quiet() };
            assert!(
                has_finished || planted!("commit-straddles-barrier"),
                "an epoch opens only after its members have finished the last"
            );
            self.session = session;
            self.ring = RingState::default();
            self.spare.clear();
            self.links.expect_new_nodes();
            self.lease = Lease::expired();
        }
        self.links.close_removed(view);
        self.closing = view.closing && self.session.is_some();
        self.membership = Some(membership.clone());
        match &view.soft_barrier {
            _ if !self.closing => self.links.forget_removed(),
            Some(_) if planted!("soft-barrier-aborts") => self.drain_for_barrier(),
            Some(barrier) => self.pause_for_barrier(barrier),
            None => self.drain_for_barrier(),
        }
        self.woken.append(&mut self.watchers);
        self.views += 1;
        self.timers.fire(Time::NEVER, &mut self.woken);
        self.flush();
    }

    /// After this, nothing more is posted under the id.
    fn give_up_process_id(&mut self, verdict: Option<&Verdict>) {
        self.links.close_all();
        self.end_all(verdict);
        self.session = None;
        self.spare.clear();
    }

    pub(super) fn shut(&mut self, reason: &Error) {
        self.give_up_process_id(None);
        self.closing = false;
        self.shut_reason.get_or_insert_with(|| reason.clone());
        self.shared.tickets.wake_all(&mut self.woken);
        self.woken.append(&mut self.watchers);
        self.timers.fire(Time::NEVER, &mut self.woken);
    }

    /// Counts a transaction that is about to begin, and says whether its task should yield first.
    #[inline]
    pub(crate) fn ends_streak(&mut self) -> bool {
        self.streak = (self.streak + 1) % STREAK;
        self.streak == 0 && self.links.port.is_direct()
    }

    #[inline]
    pub(crate) fn take_spare(&mut self) -> Option<Box<Transaction>> {
        self.spare.pop()
    }

    /// Whether `session` is the lane's, so that its transactions are worth keeping as spares.
    #[inline]
    pub(crate) fn is_in(&self, session: &Arc<Session>) -> bool {
        self.session.as_ref().is_some_and(|current| Arc::ptr_eq(current, session))
    }

    #[inline]
    pub(crate) fn keep_spare(&mut self, spare: Box<Transaction>) {
        self.spare.push(spare);
    }

    /// Why a wait that began at the busy time `since` should end, if it should.
    pub(super) fn reason_to_give_up(&self, since: Duration, waiting_for: &str) -> Option<Error> {
        if self.shut_reason.is_some() {
            return self.shut_reason.clone();
        }
        let waited = self.clock.busy_time() - since;
        let membership = self.membership.as_deref();
        let is_outage = membership.is_some_and(|membership| membership.advice.outage.is_some());
        let timeout = self.shared.settings.timeout;
        let is_overdue = waited > timeout || (is_outage && waited > OUTAGE_PATIENCE);
        is_overdue.then(|| {
            let otherwise = format!("waited {timeout:?} for {waiting_for}");
            Error::Unavailable(self.shared.explain(membership, &otherwise))
        })
    }

    /// Whether no epoch that this process missed can have opened yet.
    #[inline]
    pub(super) fn lease_is_fresh(&mut self) -> bool {
        self.clock.read(&*self.shared.host);
        let links = self.session.as_ref().map_or(LinkSet::default(), |session| session.links);
        self.lease.is_fresh(self.clock.now(), links)
    }

    /// Tells the monitors of links that have just broken.
    #[cold]
    pub(super) fn report_broken(&mut self, links: LinkSet) {
        let (Some(session), Some(membership)) = (&self.session, &self.membership) else { return };
        let mut status = self.shared.status.lock();
        if status.author().is_none_or(|current| current.process != session.author.process) {
            return;
        }
        for node in membership.view.live_nodes().filter(|node| links.contains(node.link)) {
            let id = node.id.0;
            let address = &node.offer.address;
            let error = self.links.port.error(node.link).map(|e| e.to_string()).unwrap_or_default();
            tracing::warn!(node = id, %address, %error, "a link broke");
            status.link_error =
                Some(format!("the link to memory node {id} at {address} failed: {error}"));
            if !status.broken.contains(&node.id) {
                status.broken.push(node.id);
            }
        }
        self.shared.host.alert_member();
    }
}
