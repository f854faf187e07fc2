//! The monitor of an embedded cluster evicts nobody for being slow. Here an archive is a script, and time
//! is virtual.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use pandora_control::io::Hub;
use pandora_control::{
    Actor, Applicant, ArchiveReport, ArchiveRequest, Delays, Event, FolderId, FolderName,
    MemberReport, Message, Network, Peer, Requests, Role, Serial, Time, Token, Uplink, View,
};
use pandora_memory_node::{LocalNode, OwnRegion};
use pandora_recovery::store::MemoryStore;
use pandora_recovery::{Monitor, Settings};
use pandora_soft_rdma::shm::LocalRegion;

use crate::harness::DEADLINE;

const MONITOR: &str = "monitor";
const REGION_BYTES: u64 = 16 << 20;
const TICK: Duration = Duration::from_millis(20);
const FAULT_LASTS: Duration = Duration::from_secs(100);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Silence,
    HoldingUpABarrier,
    NoProgress,
}

/// An actor, or its network, on the test's clock.
struct Clocked<T>(T, Arc<AtomicU64>);

impl<A: Actor> Actor for Clocked<A> {
    fn handle(&mut self, net: &mut dyn Network, event: Event) {
        self.0.handle(&mut Clocked(net, self.1.clone()), event);
    }

    fn act(&mut self, net: &mut dyn Network) -> Time {
        self.0.act(&mut Clocked(net, self.1.clone()));
        Time(0)
    }
}

impl Network for Clocked<&mut dyn Network> {
    fn now(&self) -> Time {
        Time(self.1.load(Relaxed))
    }

    fn random(&mut self) -> u64 {
        self.0.random()
    }

    fn dial(&mut self, address: &str) -> Peer {
        self.0.dial(address)
    }

    fn send(&mut self, peer: Peer, message: &Message) {
        self.0.send(peer, message);
    }

    fn close(&mut self, peer: Peer) {
        self.0.close(peer);
    }
}

/// Gets itself attached, has its fault, and says whether it is still a member. It also moves the clock.
struct Script {
    fault: Fault,
    clock: Arc<AtomicU64>,
    uplink: Uplink,
    view: Option<Arc<View>>,
    attached_at: Option<Time>,
    survival: Sender<bool>,
}

impl Actor for Script {
    fn handle(&mut self, net: &mut dyn Network, event: Event) {
        if let Some(Message::View(view, _)) = self.uplink.handle(net, event) {
            if !view.durability.attached.is_empty() {
                self.attached_at.get_or_insert(net.now());
            }
            self.view = Some(view);
        }
    }

    fn act(&mut self, net: &mut dyn Network) -> Time {
        self.clock.fetch_add(TICK.as_nanos() as u64, Relaxed);
        let view = self.view.as_ref();
        let faulty_for = self.attached_at.map(|at| net.now() - at);
        let has = |fault| faulty_for.is_some() && self.fault == fault;
        if faulty_for > Some(FAULT_LASTS) {
            let _ = self.survival.send(!view.unwrap().durability.attached.is_empty());
        }
        if has(Fault::Silence) {
            return Time(0);
        }
        let process = view.and_then(|view| Some(view.members.first()?.id));
        let archive = ArchiveReport {
            folder: FolderName { id: FolderId(1), host: String::new(), dir: String::new() },
            request: process.filter(|_| faulty_for.is_none()).zip(Some(ArchiveRequest::Attach)),
            lag_ms: 0,
            stuck_ms: faulty_for.filter(|_| has(Fault::NoProgress)).unwrap_or_default().as_millis()
                as u64,
            delays: Delays::default(),
        };
        let holds_up = has(Fault::HoldingUpABarrier);
        let passed = view.filter(|view| view.closing && !holds_up).map(|view| view.barrier);
        let end_epoch = view.filter(|_| holds_up).map(|view| view.epoch);
        let report = MemberReport {
            applicant: Applicant {
                token: Token(7),
                pid: 0,
                host: String::new(),
                role: Role::Archive,
            },
            cluster: view.map(|view| view.cluster),
            process,
            first_process: process,
            seen: view.map_or(Serial(0), |view| view.serial),
            finished: passed,
            paused: passed,
            broken: Vec::new(),
            probed: Vec::new(),
            leaving: false,
            resting: None,
            requests: Requests { archive: Some(archive.into()), end_epoch, ..Requests::default() },
            stall: None,
            activity: Arc::default(),
        };
        self.uplink.report(net, Message::Member(report))
    }
}

fn survives(fault: Fault, is_self_contained: bool) -> bool {
    let new_region = || Ok(OwnRegion::Private(LocalRegion::new(REGION_BYTES)?.0));
    let node = LocalNode::new(MONITOR, REGION_BYTES, new_region).unwrap();
    let settings = Settings { replicas: 1, is_self_contained, ..Settings::new(MONITOR) };
    let store = Box::new(MemoryStore::new(MONITOR));
    let monitor = Monitor::new(settings, store, node.dialer(), Arc::default());
    let clock = Arc::new(AtomicU64::new(1));
    let (survival, outcome) = channel();
    let uplink = Uplink::new(&[MONITOR.into()]);
    let script =
        Script { fault, clock: clock.clone(), uplink, view: None, attached_at: None, survival };

    let (hub, _thread) = Hub::start("hub").unwrap();
    let _actors = [
        hub.add(Clocked(monitor, clock.clone()), Some(MONITOR)),
        hub.add(Clocked(node, clock.clone()), None),
        hub.add(Clocked(script, clock), None),
    ];
    outcome.recv_timeout(DEADLINE).unwrap()
}

#[test]
fn what_gets_an_archive_evicted_elsewhere_is_waited_out_inside_one_process() {
    for fault in [Fault::Silence, Fault::HoldingUpABarrier, Fault::NoProgress] {
        assert!(!survives(fault, false), "{fault:?}");
        assert!(survives(fault, true), "{fault:?}");
    }
}
