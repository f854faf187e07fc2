//! The state of one lane: its port, its clock, and its place in the cluster.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use pandora_control::{NodeId, Time};
use pandora_rdma::{Caller, LinkId, LinkSet, Port, Readiness};

use super::admission::Admission;
use super::pipeline::Slot;
use super::{Common, LEASE, News, Session};
use crate::Stats;
use crate::tx::Transaction;

/// How often the driver looks at a lane that is in use, in case its executor has stopped coming.
const WATCH_EVERY: Duration = Duration::from_millis(5);
/// How often waits are checked against their time-outs.
const AUDIT_EVERY: Duration = Duration::from_millis(10);
/// How long callers wait for data that the leader has declared missing.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(1);
/// How soon to look again for log space that another lane holds.
const LOG_RETRY: Duration = Duration::from_micros(50);

pub(crate) struct Worker {
    pub(super) common: Arc<Common>,
    pub(super) index: usize,
    pub(crate) port: Port,
    pub(super) session: Option<Arc<Session>>,
    news: Option<Arc<News>>,
    /// Links to nodes that the closing epoch has lost. A verb that failed on one is excused.
    pub(super) removed: LinkSet,
    /// The node behind each open link.
    dialled: Vec<(LinkId, NodeId)>,
    has_all_links: bool,
    reported_broken: LinkSet,
    closing: bool,
    shut: Option<String>,

    pub(crate) admission: Admission,
    pub(super) slots: Vec<Slot>,
    pub(super) free_slots: Vec<usize>,
    /// Slots whose entries wait for log space.
    pub(super) log_queue: VecDeque<usize>,
    #[expect(clippy::vec_box, reason = "they move in and out whole")]
    pub(crate) spare: Vec<Box<Transaction>>,

    /// When the clock was last read, which is no later than any verb posted since.
    pub(super) now: Time,
    /// For each link, a time at which this process was not yet fenced there.
    pub(super) confirmed: [Time; LinkId::COUNT],
    lease_until: Time,
    /// Time spent with somebody waiting. Time-outs are measured on it, so that a process which was
    /// frozen does not give up on waking, a moment before its answer arrives.
    pub(super) busy_time: Duration,
    next_audit: Time,
    next_link_audit: Duration,

    timers: BTreeMap<(Time, u64), Waker>,
    timers_set: u64,
    pub(super) watchers: Vec<Waker>,
    /// To be woken once the lock is released.
    pub(super) woken: Vec<Waker>,
    /// Whether the driver looks in regularly, and whether the lane was used since it last did.
    watched: bool,
    used: bool,
    /// Whether the driver is to sleep on the lane's links, because no executor does.
    summoned: bool,
    pub(crate) stats: Stats,
    pub(crate) rng: fastrand::Rng,
}

impl Worker {
    pub(super) fn new(common: Arc<Common>, index: usize) -> Worker {
        Worker {
            rng: fastrand::Rng::with_seed(common.settings.seed ^ (index as u64) << 32),
            common,
            index,
            port: Port::default(),
            session: None,
            news: None,
            removed: LinkSet::default(),
            dialled: Vec::new(),
            has_all_links: false,
            reported_broken: LinkSet::default(),
            closing: false,
            shut: None,
            admission: Admission::new(),
            slots: Vec::new(),
            free_slots: Vec::new(),
            log_queue: VecDeque::new(),
            spare: Vec::new(),
            now: Time(0),
            confirmed: [Time(0); LinkId::COUNT],
            lease_until: Time(0),
            busy_time: Duration::ZERO,
            next_audit: Time(0),
            next_link_audit: Duration::ZERO,
            timers: BTreeMap::new(),
            timers_set: 0,
            watchers: Vec::new(),
            woken: Vec::new(),
            watched: false,
            used: false,
            summoned: false,
            stats: Stats::default(),
        }
    }

    /// The session and the news, if transactions can begin.
    #[inline]
    pub(crate) fn open(&self) -> Option<(&Arc<Session>, &Arc<News>)> {
        let (session, news) = (self.session.as_ref()?, self.news.as_ref()?);
        let sound = !self.closing && self.port.broken().is_empty() && news.advice.outage.is_none();
        sound.then_some((session, news))
    }

    /// Brings a transaction's copy of the news up to date.
    #[inline]
    pub(crate) fn update(&self, copy: &mut Arc<News>) {
        if let Some(news) = self.news.as_ref().filter(|news| !Arc::ptr_eq(news, copy)) {
            *copy = news.clone();
        }
    }

    /// Opens the session's links, the first time that the lane needs them.
    #[inline]
    pub(super) fn link_up(&mut self) {
        let Some(session) = self.session.as_ref().filter(|_| !self.has_all_links) else { return };
        for node in session.view.live_nodes() {
            if !self.dialled.contains(&(node.link, node.id)) {
                let caller = Caller::Process(session.author.process);
                self.common.dialer.dial(&mut self.port, session.author.cluster, node, caller);
                self.dialled.push((node.link, node.id));
            }
        }
        self.has_all_links = true;
    }

    pub(super) fn install(&mut self, session: Option<Arc<Session>>, news: Arc<News>) {
        if self.shut.is_some() {
            return;
        }
        let author = |session: &Option<Arc<Session>>| session.as_ref().map(|s| s.author);
        if let Some(old) = author(&self.session)
            && author(&session).is_none_or(|new| new.process != old.process)
        {
            let verdict = news.view.verdicts.iter().find(|verdict| verdict.process == old.process);
            self.forsake(verdict);
        }
        if author(&self.session) != author(&session) {
            self.session = session;
            self.spare.clear();
            self.has_all_links = false;
            self.confirmed.fill(Time(0));
            self.lease_until = Time(0);
        }
        for (link, _) in self.dialled.extract_if(.., |(_, node)| news.view.node(*node).is_none()) {
            self.port.close(link);
            self.removed.insert(link);
        }
        self.closing = news.view.closing && self.session.is_some();
        self.news = Some(news);
        if self.closing {
            self.wind_up();
        } else {
            self.removed = LinkSet::default();
        }
        self.woken.append(&mut self.watchers);
        self.flush();
    }

    /// Gives up the process id: nothing more is posted under it.
    fn forsake(&mut self, verdict: Option<&pandora_control::Verdict>) {
        self.dialled.drain(..).for_each(|(link, _)| self.port.close(link));
        self.abandon(verdict);
        self.session = None;
        self.spare.clear();
    }

    pub(super) fn shut(&mut self, reason: &str) {
        self.forsake(None);
        self.closing = false;
        self.shut.get_or_insert_with(|| reason.into());
        self.admission.call_all(&mut self.woken);
        self.woken.append(&mut self.watchers);
        self.woken.extend(std::mem::take(&mut self.timers).into_values());
    }

    /// Ends an attempt that was admitted.
    #[inline]
    pub(crate) fn dismiss(&mut self, troubled: bool) {
        self.admission.leave(troubled, &mut self.woken);
    }

    /// Keeps an ended transaction's memory for the next one of its session.
    #[inline]
    pub(crate) fn keep(&mut self, spare: Box<Transaction>) -> Option<Box<Transaction>> {
        if self.session.as_ref().is_some_and(|session| Arc::ptr_eq(session, &spare.net.session)) {
            self.spare.push(spare);
            return None;
        }
        Some(spare)
    }

    /// Why a wait that began at `since` should end, if it should.
    pub(super) fn gave_up(&self, since: Duration, waiting_for: &str) -> Option<String> {
        let waited = self.busy_time - since;
        let outage = self.news.as_ref().is_some_and(|news| news.advice.outage.is_some());
        let timeout = self.common.settings.timeout;
        self.shut.clone().or_else(|| {
            (waited > timeout || (outage && waited > OUTAGE_PATIENCE)).then(|| {
                let otherwise = format!("waited {timeout:?} for {waiting_for}");
                self.common.explain(self.news.as_deref(), &otherwise)
            })
        })
    }

    /// Whether no epoch that this process missed can have opened yet.
    #[inline]
    pub(super) fn lease_is_fresh(&mut self) -> bool {
        self.now = self.common.host.now();
        if self.now >= self.lease_until
            && let Some(session) = &self.session
        {
            let oldest = session.links.iter().map(|link| self.confirmed[link.index()]).min();
            // A tenth of the lease allows for clocks that run at different rates.
            self.lease_until =
                oldest.filter(|&at| at > Time(0)).map_or(Time(0), |at| at + LEASE / 10 * 9);
        }
        self.now < self.lease_until
    }

    /// Sends what is posted. Where verbs complete at once, runs logged commits to their end.
    pub(super) fn flush(&mut self) {
        self.summoned = false;
        self.retry_log_queue();
        let has_posted = self.port.has_unsent();
        self.port.send();
        self.now = self.common.host.now();
        while self.absorb() && !self.port.is_idle() {
            self.port.send();
        }
        if has_posted {
            self.port.gather();
        }
        self.admission.rounds_are_free = self.port.is_direct();
        self.keep_house();
    }

    pub(super) fn collect(&mut self) {
        self.port.receive();
        self.now = self.common.host.now();
        self.absorb();
        self.keep_house();
    }

    #[inline]
    fn keep_house(&mut self) {
        while let Some(timer) = self.timers.first_entry().filter(|timer| timer.key().0 <= self.now)
        {
            self.woken.push(timer.remove());
        }
        if self.now >= self.next_audit {
            self.audit();
        }
        if self.port.broken() != self.reported_broken {
            self.report_broken();
        }
        if self.closing && self.port.broken().is_empty() && self.is_quiet() {
            self.report_finished();
        }
    }

    fn audit(&mut self) {
        // A long gap was idleness or a freeze, and does not count as waiting.
        self.busy_time += AUDIT_EVERY + (self.now - self.next_audit).min(AUDIT_EVERY);
        self.next_audit = self.now + AUDIT_EVERY;
        if let Some(news) = self.news.as_ref().filter(|_| self.busy_time >= self.next_link_audit) {
            let patience = self.common.settings.link_patience.max(2 * news.suspect_after);
            self.next_link_audit = self.busy_time + patience;
            self.port.break_stalled();
        }
        self.port.stop_gathering();
        self.woken.append(&mut self.watchers);
        self.admission.audit(&mut self.woken);
        self.wake_overdue();
    }

    #[cold]
    fn report_broken(&mut self) {
        let fresh = self.port.broken().without(self.reported_broken);
        self.reported_broken = self.port.broken();
        let Some(session) = &self.session else { return };
        let mut board = self.common.board.lock();
        if board
            .session
            .as_ref()
            .is_none_or(|current| current.author.process != session.author.process)
        {
            return;
        }
        for node in session.view.nodes.iter().filter(|node| fresh.contains(node.link)) {
            let (id, address) = (node.id.0, &node.offer.address);
            let error = self.port.error(node.link).map(|e| e.to_string()).unwrap_or_default();
            tracing::warn!(node = id, %address, %error, "a link broke");
            board.link_error =
                Some(format!("the link to memory node {id} at {address} failed: {error}"));
            if !board.broken.contains(&node.id) {
                board.broken.push(node.id);
            }
        }
        self.common.host.alert_member();
    }

    #[cold]
    fn report_finished(&mut self) {
        let mut board = self.common.board.lock();
        let author = |session: &Option<Arc<Session>>| session.as_ref().map(|s| s.author);
        if author(&board.session) == author(&self.session)
            && board.finished_lanes & 1 << self.index == 0
        {
            board.finished_lanes |= 1 << self.index;
            self.common.host.alert_member();
        }
    }

    pub(super) fn is_settled(&self) -> bool {
        self.port.is_idle() && self.log_queue.is_empty()
    }

    /// Whether anything but a new view is needed to move somebody on.
    fn has_work(&self) -> bool {
        let waited_for =
            !self.timers.is_empty() || !self.watchers.is_empty() || self.admission.is_waited_for();
        waited_for || !self.is_settled() || !self.port.broken().is_empty()
    }

    pub(super) fn arm(&mut self, sources: &mut Vec<Readiness>) -> Time {
        if self.port.has_unsent() || !self.port.arm(sources) {
            return self.now;
        }
        if self.port.is_gathering() {
            return self.next_audit;
        }
        let timer = self.timers.first_key_value().map_or(Time::NEVER, |((at, _), _)| *at);
        let log = if self.log_queue.is_empty() { Time::NEVER } else { self.now + LOG_RETRY };
        let audit = if self.has_work() { self.next_audit } else { Time::NEVER };
        timer.min(log).min(audit)
    }

    /// Does what can be done without waiting, and summons the driver for the rest.
    #[inline]
    pub(super) fn hand_over(&mut self) {
        let was_summoned = self.summoned;
        let posted = self.port.has_unsent();
        if posted {
            self.flush();
        }
        self.summoned = self.has_work();
        if self.summoned && (posted || !was_summoned) {
            self.common.host.alert_driver();
        }
    }

    pub(super) fn tend(&mut self, sources: &mut Vec<Readiness>) -> Time {
        let summoned = self.summoned;
        if !summoned && !self.watched {
            return Time::NEVER;
        }
        // The executor sleeps on one link of a flight, and would miss an answer that is taken from it.
        if !summoned && self.port.is_gathering() && self.common.host.now() < self.next_audit {
            return self.next_audit;
        }
        self.collect();
        self.flush();
        self.summoned = summoned && self.has_work();
        self.watched = std::mem::take(&mut self.used) || self.has_work();
        let look_again = if self.watched { self.now + WATCH_EVERY } else { Time::NEVER };
        if self.summoned { self.arm(sources).min(look_again) } else { look_again }
    }

    /// Notes that verbs are being posted, which must finish even if their poster never returns.
    #[inline]
    pub(super) fn note_use(&mut self) {
        self.used = true;
        if !self.watched {
            self.watched = true;
            self.common.host.alert_driver();
        }
    }

    pub(crate) fn wake_soon(&mut self, waker: &Waker) {
        self.woken.push(waker.clone());
    }

    pub(super) fn wake_on_news(&mut self, waker: &Waker) {
        self.watchers.push(waker.clone());
    }

    pub(super) fn wake_at(&mut self, time: Time, waker: &Waker) {
        self.timers_set += 1;
        self.timers.insert((time, self.timers_set), waker.clone());
        // A driver that is asleep has not heard of this timer.
        self.summoned = false;
    }
}
