//! A monitor: it listens to every process, tells the other monitors whom it hears, and leads when
//! the store elects it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use pandora_control::io::HOST_TIMEOUT;
use pandora_control::{Actor, Dialer, Event, Geometry, Message, Network, Peer, Time, Uplink};
use pandora_rdma::Readiness;

use crate::detector::Detector;
use crate::leader::{Context, Leader, Record, Supply};
use crate::office::{Office, cannot_salvage};
use crate::salvage::Salvage;
use crate::store::{Store, StoreEvent};

/// How a monitor behaves.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Where others reach it.
    pub address: String,
    /// The operating system's id for its process.
    pub pid: u32,
    /// The replicas of a new cluster. One that has formed keeps its own number.
    pub replicas: u8,
    /// How long a silence counts as a failure.
    pub suspect_after: Duration,
    /// The least time for which a memory node must leave verbs or orders unanswered to count as failed.
    pub link_patience: Duration,
    /// The longest that a connection takes to come back, once a network that was cut is mended.
    pub reconnect_within: Duration,
    /// For how long deletes must have stopped before the slabs that they left sparse are compacted.
    pub compact_after: Duration,
    /// Slows each recovery down, for experiments.
    pub replay_delay: Duration,
    /// The geometry of a new cluster, instead of one that suits its smallest node.
    pub geometry: Option<Geometry>,
    /// How many monitors the cluster should have, if not the most that it has had.
    pub monitors: Option<u8>,
    /// Set if the store is empty, and the view is to be taken from the memory nodes.
    pub salvage: Option<Salvage>,
    /// Whether a new cluster keeps clients out until an archive has loaded it.
    pub awaits_load: bool,
    /// Whether the whole cluster is in the monitor's process. Its parts then cannot fail apart, so none
    /// is given up for being silent or slow, however long that lasts.
    pub is_self_contained: bool,
    /// Set if the only node takes its memory as partitions are made.
    pub supply: Option<Arc<dyn Supply>>,
}

impl Settings {
    /// The defaults, for a monitor in this process.
    pub fn new(address: impl Into<String>) -> Settings {
        Settings {
            address: address.into(),
            pid: std::process::id(),
            replicas: 2,
            suspect_after: Duration::from_millis(500),
            link_patience: Duration::from_millis(500),
            reconnect_within: HOST_TIMEOUT,
            compact_after: Duration::from_secs(1),
            replay_delay: Duration::ZERO,
            geometry: None,
            monitors: None,
            salvage: None,
            awaits_load: false,
            is_self_contained: false,
            supply: None,
        }
    }

    /// How long the leader waits for an answer from a process that it hears.
    pub(crate) fn patience(&self) -> Duration {
        self.link_patience.max(2 * self.suspect_after)
    }
}

/// What a monitor has to say to the process that runs it.
#[derive(Default)]
pub struct Signals {
    leading: AtomicBool,
    wants_rebuilder: AtomicBool,
    keeper: OnceLock<Box<dyn Fn(bool) + Send + Sync>>,
    outage: AtomicBool,
    failure: OnceLock<String>,
}

impl Signals {
    /// Whether the monitor leads.
    pub fn is_leading(&self) -> bool {
        self.leading.load(Ordering::Relaxed)
    }

    /// Whether the process should run a rebuilder, because it leads, and replicas are short or
    /// compaction is due.
    pub fn wants_rebuilder(&self) -> bool {
        self.wants_rebuilder.load(Ordering::Relaxed)
    }

    /// Has `keeper` told that whenever the monitor has acted, so that nobody need poll. It must not wait.
    pub fn set_keeper(&self, keeper: impl Fn(bool) + Send + Sync + 'static) {
        assert!(self.keeper.set(Box::new(keeper)).is_ok(), "the rebuilder has one keeper");
    }

    fn want_rebuilder(&self, is_wanted: bool) {
        self.wants_rebuilder.store(is_wanted, Ordering::Relaxed);
        self.keeper.get().into_iter().for_each(|keeper| keeper(is_wanted));
    }

    /// Whether it leads a cluster that waits for the last replica of something.
    pub fn has_outage(&self) -> bool {
        self.outage.load(Ordering::Relaxed)
    }

    /// Why the monitor has stopped, if it has.
    pub fn failure(&self) -> Option<String> {
        self.failure.get().cloned()
    }
}

/// The control logic of a monitor.
pub struct Monitor {
    settings: Settings,
    store: Box<dyn Store>,
    dialer: Arc<dyn Dialer>,
    signals: Arc<Signals>,
    detector: Detector,
    /// To the other monitors.
    uplink: Uplink,
    /// Connections that others made, and that have been welcomed.
    guests: BTreeSet<Peer>,
    /// Those of them that wait for the status.
    askers: BTreeSet<Peer>,
    /// Those that ask for a rollback, and whether they force it.
    rollbacks: BTreeMap<Peer, bool>,
    office: Office,
    /// Set until a view has been salvaged, with when the monitor first acted.
    salvage: Option<(Salvage, Option<Time>)>,
    /// Why the store is out of reach, if it is.
    store_trouble: Option<String>,
    record: Record,
}

impl Monitor {
    /// A monitor that stands for election in `store`.
    pub fn new(
        settings: Settings,
        store: Box<dyn Store>,
        dialer: Arc<dyn Dialer>,
        signals: Arc<Signals>,
    ) -> Monitor {
        Monitor {
            detector: Detector::new(&settings),
            uplink: Uplink::new(&[]),
            guests: BTreeSet::new(),
            askers: BTreeSet::new(),
            rollbacks: BTreeMap::new(),
            office: Office::Standby(None),
            salvage: settings.salvage.map(|salvage| (salvage, None)),
            store_trouble: None,
            record: Record::default(),
            settings,
            store,
            dialer,
            signals,
        }
    }

    /// How many items it keeps in all its collections, for tests of their bounds.
    pub fn tracked(&self) -> usize {
        let leader = self.office.leader().map_or(0, Leader::tracked);
        let peers = self.guests.len() + self.askers.len() + self.rollbacks.len();
        self.detector.tracked() + peers + self.record.tracked() + leader
    }

    fn welcome(&self) -> Message {
        let monitors =
            self.detector.others.iter().chain([&self.settings.address]).cloned().collect();
        Message::Welcome { monitors, suspect_after: self.settings.suspect_after }
    }

    fn in_office<T>(
        &mut self,
        net: &mut dyn Network,
        work: impl FnOnce(&mut Office, &mut Context<'_>) -> T,
    ) -> T {
        let mut cx = Context {
            now: net.now(),
            net,
            settings: &self.settings,
            store: self.store.as_mut(),
            store_trouble: self.store_trouble.as_deref(),
            dialer: &*self.dialer,
            detector: &self.detector,
            record: &mut self.record,
        };
        work(&mut self.office, &mut cx)
    }

    fn stop(&mut self, reason: String) {
        self.signals.failure.get_or_init(|| reason);
        self.office = Office::Standby(None);
    }

    /// Stops a monitor that is to salvage, if it has waited in vain to be elected.
    fn await_election(&mut self, now: Time) {
        let Some((salvage, began)) = &mut self.salvage else { return };
        let waited = self.detector.waited(*began.get_or_insert(now));
        if matches!(self.office, Office::Standby(_)) && waited > 2 * salvage.patience {
            let why = "another monitor leads on this ZooKeeper path. Stop all the others first, and \
                start them again, without --salvage, once this one is ready";
            self.stop(cannot_salvage(self.store_trouble.as_deref().unwrap_or(why)));
        }
    }

    fn answer_askers(&mut self, net: &mut dyn Network) {
        if !self.askers.is_empty()
            && let Some(status) = self.in_office(net, |office, cx| office.status(cx))
        {
            let status = Message::Status(Box::new(status));
            std::mem::take(&mut self.askers).into_iter().for_each(|peer| net.send(peer, &status));
        }
    }

    /// Only the leader acts on them. The others forget them, or one that came to lead long after could
    /// act on a command that had been given up.
    fn serve_rollbacks(&mut self, net: &mut dyn Network) {
        for (peer, is_forced) in std::mem::take(&mut self.rollbacks) {
            let outcome = self.in_office(net, |office, cx| match office {
                Office::Leading(leader) => Some(leader.roll_back(is_forced, cx)),
                _ => None,
            });
            match outcome {
                Some(Ok(true)) => drop(self.askers.insert(peer)),
                Some(Ok(false)) => drop(self.rollbacks.insert(peer, is_forced)),
                Some(Err(why)) => net.send(peer, &Message::Refused(why)),
                None => {}
            }
        }
    }

    fn follow_store(&mut self, net: &mut dyn Network) {
        while let Some(event) = self.store.poll() {
            match event {
                StoreEvent::Monitors(mut monitors) => {
                    monitors.retain(|address| *address != self.settings.address);
                    monitors.sort_unstable();
                    monitors.dedup();
                    self.detector.others = monitors;
                    let welcome = self.welcome();
                    self.guests.iter().for_each(|&peer| net.send(peer, &welcome));
                }
                StoreEvent::Elected(view) => {
                    let salvage = self.salvage.map(|(salvage, _)| salvage);
                    match self.in_office(net, |_, cx| Office::assume(view, salvage, cx)) {
                        Ok(office) => self.office = office,
                        Err(reason) => return self.stop(reason),
                    }
                }
                StoreEvent::Stored => self.in_office(net, |office, cx| {
                    if let Office::Leading(leader) = office {
                        leader.stored(cx);
                    }
                }),
                StoreEvent::Deposed(reason) => {
                    tracing::warn!(%reason, "this monitor no longer leads");
                    if self.salvage.is_some() {
                        return self.stop(cannot_salvage(&format!("{reason}; try again")));
                    }
                    self.office.resign();
                }
                StoreEvent::OutOfReach(reason) => {
                    match &reason {
                        Some(reason) => tracing::warn!("{reason}"),
                        None => tracing::info!("the store is in reach again"),
                    }
                    self.store_trouble = reason;
                }
                StoreEvent::Failed(reason) => return self.stop(reason),
            }
            self.salvage.take_if(|_| self.office.leader().is_some());
        }
    }

    fn part_from(&mut self, peer: Peer) {
        self.guests.remove(&peer);
        self.askers.remove(&peer);
        self.rollbacks.remove(&peer);
        self.detector.lose(peer);
    }
}

impl Actor for Monitor {
    fn handle(&mut self, net: &mut dyn Network, event: Event) {
        let (peer, message) = match event {
            Event::Closed(peer, _) => {
                self.part_from(peer);
                self.uplink.handle(net, event);
                return;
            }
            Event::Message(_, Message::Welcome { .. }) => {
                self.uplink.handle(net, event);
                return;
            }
            Event::Message(peer, message) => (peer, message),
        };
        if self.guests.insert(peer) {
            net.send(peer, &self.welcome());
        }
        match message {
            Message::Member(report) => self.detector.hear_member(peer, report, net.now()),
            Message::Node(report) => self.detector.hear_node(peer, report, net.now()),
            Message::Witness(witness) => self.detector.hear_witness(peer, witness, net.now()),
            Message::Kept(kept) => {
                if let Office::Salvaging(salvager) = &mut self.office {
                    salvager.hear(kept);
                }
            }
            Message::AskRollback(is_forced) => drop(self.rollbacks.insert(peer, is_forced)),
            Message::AskStatus => drop(self.askers.insert(peer)),
            _ => {
                net.close(peer);
                self.part_from(peer);
            }
        }
    }

    fn act(&mut self, net: &mut dyn Network) -> Time {
        let seems_cut_off = self.office.leader().map(Leader::seems_cut_off);
        for peer in self.detector.advance(net.now(), seems_cut_off) {
            net.close(peer);
            self.part_from(peer);
        }
        self.follow_store(net);

        let mut wake = net.now() + self.settings.suspect_after / 4;
        if !self.settings.is_self_contained {
            self.uplink.learn(net, &self.detector.others);
            let witness = self.detector.testimony(self.settings.address.clone(), self.settings.pid);
            wake = wake.min(self.uplink.report(net, Message::Witness(witness)));
        }

        self.await_election(net.now());
        match self.in_office(net, Office::act) {
            Ok(due) => wake = wake.min(due),
            Err(reason) => self.stop(reason),
        }
        self.serve_rollbacks(net);
        self.answer_askers(net);

        let leader = self.office.leader();
        self.signals.outage.store(leader.is_some_and(Leader::has_outage), Ordering::Relaxed);
        let is_outdated = matches!(self.office, Office::Outdated(..));
        self.signals.leading.store(leader.is_some() || is_outdated, Ordering::Relaxed);
        self.signals.want_rebuilder(leader.is_some_and(Leader::wants_rebuilder));
        wake
    }

    fn arm(&mut self, sources: &mut Vec<Readiness>) -> bool {
        sources.extend(self.store.readiness());
        !self.store.has_event()
            && match &mut self.office {
                Office::Leading(leader) => leader.arm(sources),
                _ => true,
            }
    }

    fn is_finished(&self) -> bool {
        self.signals.failure.get().is_some()
    }
}
