//! A monitor: it listens to every process, tells the other monitors whom it hears, and leads when
//! the store elects it.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use pandora_control::{Actor, Dialer, Event, Geometry, Message, Network, Peer, Time, Uplink};
use pandora_rdma::Readiness;

use crate::detector::Detector;
use crate::leader::{Context, Leader, Record};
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
    /// Slows each recovery down, for experiments.
    pub replay_delay: Duration,
    /// The geometry of a new cluster, instead of one that suits its smallest node.
    pub geometry: Option<Geometry>,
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
            replay_delay: Duration::ZERO,
            geometry: None,
        }
    }

    /// How long the leader waits for an answer from a process that it hears.
    pub(crate) fn patience(&self) -> Duration {
        self.link_patience.max(2 * self.suspect_after)
    }
}

/// What a monitor has to say to the process that runs it.
#[derive(Debug, Default)]
pub struct Signals {
    leading: AtomicBool,
    wants_rebuilder: AtomicBool,
    outage: AtomicBool,
    failure: OnceLock<String>,
}

impl Signals {
    /// Whether the monitor leads.
    pub fn is_leading(&self) -> bool {
        self.leading.load(Ordering::Relaxed)
    }

    /// Whether the process should run a rebuilder, because it leads and replicas are filling.
    pub fn wants_rebuilder(&self) -> bool {
        self.wants_rebuilder.load(Ordering::Relaxed)
    }

    /// Whether it leads a cluster that waits for the last replica of something.
    pub fn has_outage(&self) -> bool {
        self.outage.load(Ordering::Relaxed)
    }

    /// Why the monitor has stopped, if it has.
    pub(crate) fn failure(&self) -> Option<String> {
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
    leader: Option<Leader>,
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
            detector: Detector::new(settings.suspect_after),
            uplink: Uplink::new(&[]),
            guests: BTreeSet::new(),
            askers: BTreeSet::new(),
            leader: None,
            record: Record::default(),
            settings,
            store,
            dialer,
            signals,
        }
    }

    /// How many items it keeps in all its collections, for tests of their bounds.
    pub fn tracked(&self) -> usize {
        let leader = self.leader.as_ref().map_or(0, Leader::tracked);
        let peers = self.guests.len() + self.askers.len();
        self.detector.tracked() + peers + self.record.tracked() + leader
    }

    fn welcome(&self) -> Message {
        let monitors =
            self.detector.others.iter().chain([&self.settings.address]).cloned().collect();
        Message::Welcome { monitors, suspect_after: self.settings.suspect_after }
    }

    fn lead<T>(
        &mut self,
        net: &mut dyn Network,
        work: impl FnOnce(&mut Option<Leader>, &mut Context<'_>) -> T,
    ) -> T {
        let Monitor { settings, store, dialer, detector, record, .. } = self;
        let (now, store, dialer) = (net.now(), store.as_mut(), &**dialer);
        work(&mut self.leader, &mut Context { now, net, settings, store, dialer, detector, record })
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
                    self.lead(net, |leader, cx| *leader = Some(Leader::new(view, cx)))
                }
                StoreEvent::Stored => {
                    self.lead(net, |leader, cx| leader.iter_mut().for_each(|l| l.stored(cx)))
                }
                StoreEvent::Deposed(reason) => {
                    tracing::warn!(%reason, "this monitor no longer leads");
                    self.leader = None;
                }
                StoreEvent::OutOfReach(reason) => {
                    reason.inspect(|reason| tracing::warn!("{reason}"));
                }
                StoreEvent::Failed(reason) => {
                    self.signals.failure.get_or_init(|| reason);
                    self.leader = None;
                }
            }
        }
    }

    fn part_from(&mut self, peer: Peer) {
        self.guests.remove(&peer);
        self.askers.remove(&peer);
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
            Message::AskStatus => drop(self.askers.insert(peer)),
            _ => {
                net.close(peer);
                self.part_from(peer);
            }
        }
    }

    fn act(&mut self, net: &mut dyn Network) -> Time {
        for peer in self.detector.advance(net.now()) {
            net.close(peer);
            self.part_from(peer);
        }
        self.follow_store(net);

        self.uplink.learn(net, &self.detector.others);
        let Settings { address, pid, suspect_after, .. } = &self.settings;
        let witness = self.detector.testimony(address.clone(), *pid);
        let mut wake = (net.now() + *suspect_after / 4)
            .min(self.uplink.report(net, Message::Witness(witness)));

        let mut askers = std::mem::take(&mut self.askers);
        self.lead(net, |leader, cx| {
            let Some(leader) = leader else { return };
            wake = wake.min(leader.act(cx));
            if !askers.is_empty() && leader.is_established() {
                let status = Message::Status(Box::new(leader.status(cx)));
                std::mem::take(&mut askers).into_iter().for_each(|peer| cx.net.send(peer, &status));
            }
        });
        self.askers = askers;

        let leader = self.leader.as_ref().filter(|leader| leader.is_established());
        self.signals.outage.store(leader.is_some_and(Leader::has_outage), Ordering::Relaxed);
        self.signals.leading.store(leader.is_some(), Ordering::Relaxed);
        self.signals
            .wants_rebuilder
            .store(leader.is_some_and(Leader::is_rebuilding), Ordering::Relaxed);
        wake
    }

    fn arm(&mut self, sources: &mut Vec<Readiness>) -> bool {
        sources.extend(self.store.readiness());
        !self.store.has_event() && self.leader.as_mut().is_none_or(|leader| leader.arm(sources))
    }

    fn is_finished(&self) -> bool {
        self.signals.failure.get().is_some()
    }
}
