//! A cluster for the tests of one layer: one memory node in a vector, and one process. There is no
//! monitor, thread or real clock.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use pandora_control::{
    Advice, Applicant, ClusterId, Dialer, Frame, Geometry, Member, Node, NodeId, NodeOffer,
    NodeState, OpenSnapshot, Partition, ProcessId, Replica, Role, Seat, Time, Token, Transport,
    View,
};
use pandora_rdma::{Caller, Link, LinkId, Op, Port, Queue, Readiness, Verb, WORD};
use parking_lot::Mutex;

use crate::coordinator::SystemTx;
use crate::object::{self, Latch};
use crate::{Address, Engine, Host, Lane, Placement, Policy, Settings};

/// Everything is tiny, so that a few rows split nodes and fill slabs.
const GEOMETRY: Geometry = Geometry {
    format: Geometry::FORMAT,
    seats: 1,
    log_bytes: 16 << 10,
    spill_bytes: 256 << 10,
    partition_bytes: 64 << 10,
    slab_bytes: 4 << 10,
    tree_node_bytes: 128,
};
const PROCESS: ProcessId = ProcessId(2);
/// A process that has left the cluster.
pub(crate) const DEAD: ProcessId = ProcessId(1);
/// Another member, which exists only in the latches that a test gives it.
pub(crate) const RIVAL: ProcessId = ProcessId(3);

static NO_FORKS: AtomicU64 = AtomicU64::new(0);

pub(crate) struct TestCluster {
    pub(crate) engine: Arc<Engine>,
    view: Mutex<View>,
    region: Region,
}

impl TestCluster {
    /// A cluster that has so many partitions, and room for no more.
    pub(crate) fn new(partitions: u32, seed: u64) -> TestCluster {
        let region_bytes = GEOMETRY.frame(Frame(partitions)).start;
        let region = Region {
            bytes: Arc::new(Mutex::new(vec![0; region_bytes as usize])),
            answers_left: Arc::new(AtomicU64::new(u64::MAX)),
        };
        let settings = Settings {
            lanes: 1,
            timeout: Duration::from_millis(20),
            link_patience: Duration::from_secs(1),
            cache_bytes: 64 << 10,
            caches_values: true,
            stall_on_dead_owner: false,
            policy: Policy::default(),
            sync_commits: crate::SyncCommits::No,
            notifiers: Default::default(),
            first_stamp: Default::default(),
            advise_table: |_| (),
            forks: &NO_FORKS,
            seed,
        };
        let engine = Engine::new(Arc::<TestHost>::default(), Arc::new(region.clone()), settings);
        let view = Mutex::new(first_view(partitions, region_bytes));
        let cluster = TestCluster { engine, view, region };
        cluster.change_view(|_| ());
        cluster
    }

    fn change_view(&self, change: impl FnOnce(&mut View)) {
        let mut view = self.view.lock();
        change(&mut view);
        let advice = Advice { full: true, ..Advice::default() };
        self.engine.install(&Arc::new(view.clone()), advice, Some(PROCESS), Duration::from_secs(1));
    }

    /// Runs `future` to its end, and passes the barriers that it asks for.
    pub(crate) fn run<T>(&self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        for _ in 0..1_000_000 {
            let poll = future.as_mut().poll(&mut Context::from_waker(Waker::noop()));
            self.engine.any_lane().flush();
            if let Poll::Ready(output) = poll {
                return output;
            }
            let requests = self.engine.report().requests;
            let epoch = self.view.lock().epoch;
            let wants_snapshot = requests.snapshots.awaited.contains(&epoch);
            if requests.end_epoch == Some(epoch) || !requests.recall.is_empty() || wants_snapshot {
                self.change_view(|view| view.closing = true);
                self.change_view(|view| {
                    view.closing = false;
                    view.epoch.0 += 1;
                    view.caches_since = view.epoch;
                    let snapshot = OpenSnapshot { epoch: view.epoch, process: PROCESS };
                    view.snapshots.open.extend(wants_snapshot.then_some(snapshot));
                });
            }
        }
        panic!("it does not finish");
    }

    pub(crate) fn begin(&self) -> SystemTx {
        self.engine.any_lane().flush();
        self.run(SystemTx::begin(&self.engine)).unwrap()
    }

    /// Has the node answer so many more flights of verbs, and then none.
    pub(crate) fn fall_silent_after(&self, flights: u64) {
        self.region.answers_left.store(flights, Relaxed);
    }

    fn with_object<T>(&self, address: Address, work: impl FnOnce(&mut [u8]) -> T) -> T {
        self.engine.any_lane().flush();
        let place = Placement::new(&self.view.lock(), &GEOMETRY).primary(address);
        work(&mut self.region.bytes.lock()[place.offset as usize..][..address.class().bytes()])
    }

    /// What is stored at `address`.
    pub(crate) fn payload(&self, address: Address) -> Vec<u8> {
        self.with_object(address, |object| object::payload(object).expect("it is whole").to_vec())
    }

    pub(crate) fn latch(&self, address: Address) -> Latch {
        self.with_object(address, |object| object::preamble(object).0)
    }

    pub(crate) fn set_latch(&self, address: Address, latch: Latch) {
        self.with_object(address, |object| object[..WORD].copy_from_slice(&latch.0.to_le_bytes()));
    }
}

impl Drop for TestCluster {
    fn drop(&mut self) {
        self.engine.shut("the test is over");
    }
}

fn first_view(partitions: u32, region_bytes: u64) -> View {
    let node = NodeId(1);
    let offer = NodeOffer {
        token: Token(0),
        pid: 0,
        address: String::new(),
        transport: Transport::Shm,
        zone: String::new(),
        region_bytes,
    };
    let member = |id, seat| {
        let applicant =
            Applicant { token: Token(0), pid: 0, host: String::new(), role: Role::Client };
        Member { id, applicant, seat, loan: None, header: 0, log_nodes: vec![node] }
    };
    let partition = |index| Partition {
        replicas: vec![Replica { node, frame: Frame(index), filling_since: None }],
    };
    View {
        geometry: Some(GEOMETRY),
        next_process: ProcessId(RIVAL.0 + 1),
        nodes: vec![Node { id: node, link: LinkId(0), offer, state: NodeState::Up, dirty: vec![] }],
        members: vec![member(PROCESS, Some(Seat(0))), member(RIVAL, None)],
        partitions: (0..partitions).map(partition).collect(),
        ..View::new(ClusterId(1), 1)
    }
}

/// Its clock moves a little whenever it is read, so that sleeps end.
#[derive(Default)]
struct TestHost {
    clock_ns: AtomicU64,
}

impl Host for TestHost {
    fn now(&self) -> Time {
        Time(1 + self.clock_ns.fetch_add(1000, Relaxed))
    }

    fn lane(&self) -> usize {
        0
    }

    fn attends(&self, _: &Lane) -> bool {
        true
    }

    fn alert_driver(&self) {}

    fn alert_member(&self) {}
}

/// The node's memory, which is also the way to dial it and the link to it.
#[derive(Clone)]
struct Region {
    bytes: Arc<Mutex<Vec<u8>>>,
    answers_left: Arc<AtomicU64>,
}

impl Region {
    fn run(&self, verb: &Verb, bytes: &mut [u8]) {
        let remote = &mut self.bytes.lock()[verb.offset as usize..];
        match verb.op {
            Op::Read => bytes.copy_from_slice(&remote[..bytes.len()]),
            Op::Write => remote[..bytes.len()].copy_from_slice(bytes),
            Op::Discard => remote[..verb.op.remote_len(bytes)].fill(0),
            Op::Cas => {
                let [expected, desired, found] = bytes.as_chunks_mut::<WORD>().0 else {
                    panic!("a CAS has three words")
                };
                found.copy_from_slice(&remote[..WORD]);
                if found == expected {
                    remote[..WORD].copy_from_slice(desired);
                }
            }
        }
    }
}

impl Dialer for Region {
    fn dial(&self, port: &mut Port, _: ClusterId, node: &Node, _: Caller) {
        port.attach(node.link, Box::new(self.clone()));
    }
}

impl Link for Region {
    fn send(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        if self.answers_left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_err() {
            return Ok(());
        }
        queue.run_all(|verb, bytes| {
            self.run(verb, bytes);
            Ok(())
        })
    }

    fn receive(&mut self, _: &mut Queue<'_>) -> io::Result<()> {
        Ok(())
    }

    fn arm(&mut self) -> io::Result<Option<Readiness>> {
        Ok(None)
    }
}
