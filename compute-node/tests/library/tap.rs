//! A member whose verbs the test sees, whose clock it moves, and whose links it can borrow.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use pandora::Db;
use pandora::internal::{self, Cluster, Member};
use pandora_control::io::Runner;
use pandora_control::{Applicant, ClusterId, Dialer, Node, Time, Token};
use pandora_memory_node::Connector;
use pandora_rdma::{
    Batch, Bell, Caller, Link, LinkId, Op, Port, Queue, Readiness, VERB_BYTES, Verb, verbs,
};
use pandora_txn::{Engine, Host, Lane, Policy, Settings};
use parking_lot::Mutex;

use crate::harness::{DEADLINE, eventually};

static NO_FORKS: AtomicU64 = AtomicU64::new(0);

type Hook = Box<dyn FnMut(&Verb, &mut [u8]) + Send>;

pub struct Tap {
    pub db: Db,
    engine: Arc<Engine>,
    wires: Arc<Wires>,
    _member: Runner,
}

struct Wires {
    connector: Connector,
    /// The real links.
    port: Mutex<Port>,
    hook: Mutex<Option<Hook>>,
    verbs: AtomicU64,
    bytes: AtomicU64,
    /// Moves a little whenever it is read, so that sleeps end and a lease outlasts any stall.
    clock_ns: AtomicU64,
    member_bell: Bell,
}

impl Tap {
    pub fn join(cluster: &Cluster) -> Tap {
        let secret = Some(cluster.secret.clone());
        let wires = Arc::new(Wires {
            connector: Connector::new(secret.clone(), verbs::Options::default()),
            port: Mutex::default(),
            hook: Mutex::default(),
            verbs: AtomicU64::new(0),
            bytes: AtomicU64::new(0),
            clock_ns: AtomicU64::new(1),
            member_bell: Bell::new().unwrap(),
        });
        let settings = Settings {
            lanes: 1,
            timeout: Duration::from_secs(1),
            link_patience: DEADLINE,
            cache_bytes: 1 << 20,
            caches_values: true,
            stall_on_dead_owner: false,
            policy: Policy::default(),
            seed: 1,
            forks: &NO_FORKS,
            sync_commits: pandora_txn::SyncCommits::No,
            notifiers: Default::default(),
            first_stamp: Default::default(),
            advise_table: |_| (),
        };
        let engine = Engine::new(wires.clone(), Arc::new(Plug(wires.clone())), settings);
        let applicant = Applicant {
            token: Token(1),
            pid: 0,
            host: "tap".into(),
            role: pandora_control::Role::Client,
        };
        let monitors = std::slice::from_ref(&cluster.address);
        let member = Member::new(engine.clone(), monitors, applicant, Arc::default());
        let bell = wires.member_bell.clone();
        let _member = Runner::spawn("tap", member, None, secret, bell).unwrap();
        eventually("the tap has joined", || {
            poll_once(pin!(engine.cluster())).is_ready().then_some(())
        });
        Tap { db: internal::simulated(engine.clone()), engine, wires, _member }
    }

    /// Runs `future`. Returns the round trips to its answer, and the verbs to its last unlatch.
    pub fn measure(&self, future: impl Future<Output = pandora::Result<()>>) -> (u64, u64) {
        let mut future = pin!(future);
        let before = self.wires.verbs.load(Relaxed);
        for round_trips in 0..1_000_000 {
            let poll = poll_once(future.as_mut());
            self.engine.any_lane().flush();
            if let Poll::Ready(result) = poll {
                result.unwrap();
                return (round_trips, self.wires.verbs.load(Relaxed) - before);
            }
        }
        panic!("it does not finish");
    }

    /// What all its verbs have carried.
    pub fn bytes(&self) -> u64 {
        self.wires.bytes.load(Relaxed)
    }

    pub fn pass(&self, time: Duration) {
        self.wires.clock_ns.fetch_add(time.as_nanos() as u64, Relaxed);
    }

    /// Shows `hook` each verb once it has run, and lets it change the result.
    pub fn after_each_verb(&self, hook: impl FnMut(&Verb, &mut [u8]) + Send + 'static) {
        *self.wires.hook.lock() = Some(Box::new(hook));
    }

    pub fn read(&self, link: LinkId, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.wires.run(Op::Read, link, offset, &mut bytes);
        bytes
    }

    pub fn write(&self, link: LinkId, offset: u64, bytes: &[u8]) {
        self.wires.run(Op::Write, link, offset, &mut bytes.to_vec());
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.engine.shut("the test is over");
    }
}

pub fn poll_once<F: Future + ?Sized>(future: std::pin::Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

impl Wires {
    fn run(&self, op: Op, link: LinkId, offset: u64, bytes: &mut [u8]) {
        let mut batch = Box::<Batch>::default();
        match op {
            Op::Read => drop(batch.read(link, offset, bytes.len())),
            Op::Write => batch.write(link, offset, bytes),
            Op::Cas => drop(batch.cas(link, offset, 0, 0)),
            Op::Discard => batch.discard(link, offset, op.remote_len(bytes)),
        }
        let span = batch.reserved();
        batch.bytes_mut(span).copy_from_slice(bytes);
        let mut port = self.port.lock();
        port.post(batch);
        let batch = eventually("a verb completes", || {
            port.send();
            port.receive();
            port.completed()
        });
        assert!(batch.failed().is_empty(), "{:?}", port.error(link));
        bytes.copy_from_slice(batch.bytes(span));
    }
}

impl Host for Wires {
    fn now(&self) -> Time {
        Time(self.clock_ns.fetch_add(500, Relaxed))
    }

    fn lane(&self) -> usize {
        0
    }

    fn attends(&self, _: &Lane) -> bool {
        true
    }

    fn alert_driver(&self) {}

    fn alert_member(&self) {
        self.member_bell.ring();
    }
}

/// What the engine takes for its dialer and its links.
struct Plug(Arc<Wires>);

impl Dialer for Plug {
    fn dial(&self, port: &mut Port, cluster: ClusterId, node: &Node, caller: Caller) {
        self.0.connector.dial(&mut self.0.port.lock(), cluster, node, caller);
        port.attach(node.link, Box::new(Plug(self.0.clone())));
    }
}

impl Link for Plug {
    fn send(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        queue.run_all(|verb, bytes| {
            self.0.run(verb.op, verb.link, verb.offset, bytes);
            self.0.verbs.fetch_add(1, Relaxed);
            self.0.bytes.fetch_add((VERB_BYTES + bytes.len()) as u64, Relaxed);
            self.0.hook.lock().iter_mut().for_each(|hook| hook(verb, bytes));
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
