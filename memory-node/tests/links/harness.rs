//! One memory node, and a monitor that says what the test tells it to.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use pandora_control::Transport;
use pandora_control::io::{Runner, listen};
use pandora_control::{
    Actor, ClusterId, Dialer, Event, Message, Network, Node, NodeId, NodeOffer, NodeReport,
    NodeState, Orders, Peer, ProcessId, Roster, Standing, Term, Time, Token,
};
use pandora_memory_node::{Config, Connector, Server};
use pandora_rdma::{Batch, Bell, Caller, LinkId, Port, verbs, wait};
use parking_lot::Mutex;
use rustix::process::{Signal, set_parent_process_death_signal};

pub use crate::simulated::Simulated;

pub const CLUSTER: ClusterId = ClusterId(42);
pub const LINK: LinkId = LinkId(0);
pub const REGION_BYTES: u64 = 72 << 20;
pub const DEADLINE: Duration = Duration::from_secs(120);

/// A memory node of `REGION_BYTES` that has joined in term 1, on any kind of network.
pub trait Rig: Sync {
    /// A port whose link `LINK` is being opened.
    fn dial(&self, caller: Caller) -> Port;
    /// Lets the network run until a batch of `port` has completed.
    fn complete(&self, port: &mut Port) -> Box<Batch>;
    /// Sends the last orders again, changed.
    fn order(&self, change: impl FnOnce(&mut Orders));
    /// Lets the network run until the node's report is `wanted`.
    fn await_report(&self, wanted: impl Fn(&NodeReport) -> bool) -> NodeReport;

    /// Runs one batch. Returns `None` if it failed.
    fn run<T>(
        &self,
        port: &mut Port,
        fill: impl FnOnce(&mut Batch) -> T,
    ) -> Option<(Box<Batch>, T)> {
        let mut batch = Box::<Batch>::default();
        let spans = fill(&mut batch);
        port.post(batch);
        Some((self.complete(port), spans)).filter(|(batch, _)| batch.failed().is_empty())
    }

    fn read(&self, port: &mut Port, offset: u64, len: usize) -> Option<Vec<u8>> {
        let (batch, span) = self.run(port, |batch| batch.read(LINK, offset, len))?;
        Some(batch.bytes(span).to_vec())
    }

    fn write(&self, port: &mut Port, offset: u64, bytes: &[u8]) -> Option<()> {
        self.run(port, |batch| batch.write(LINK, offset, bytes)).map(|_| ())
    }

    fn load(&self, port: &mut Port, offset: u64) -> Option<u64> {
        self.read(port, offset, 8).map(|bytes| word(&bytes))
    }

    /// A port whose link is known to work.
    fn link(&self, caller: Caller) -> Port {
        let mut port = self.dial(caller);
        assert!(self.load(&mut port, 0).is_some(), "{:?}", port.error(LINK));
        port
    }

    /// Revokes a process, and waits for the node to confirm it.
    fn revoke(&self, id: u64) {
        self.order(|orders| orders.revoke = vec![ProcessId(id)]);
        self.await_report(|report| report.revoked.contains(&ProcessId(id)));
    }
}

pub fn process(id: u64) -> Caller {
    Caller::Process(ProcessId(id))
}

pub fn word(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(bytes.as_chunks().0[0])
}

pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(began.elapsed() < DEADLINE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

pub fn complete(port: &mut Port) -> Box<Batch> {
    let began = Instant::now();
    loop {
        port.send();
        port.receive();
        if let Some(batch) = port.completed() {
            return batch;
        }
        let mut sources = Vec::new();
        if port.arm(&mut sources) {
            // A lost wake-up fails the test.
            wait(&sources, Some(DEADLINE));
        }
        assert!(began.elapsed() < DEADLINE, "a batch did not complete");
    }
}

pub fn dial(connector: &Connector, offer: NodeOffer, caller: Caller) -> Port {
    let node = Node { id: NodeId(1), link: LINK, offer, state: NodeState::Up, dirty: Vec::new() };
    let mut port = Port::default();
    connector.dial(&mut port, CLUSTER, &node, caller);
    port
}

/// A real server on loopback.
pub struct Sockets {
    pub server: Server,
    pub connector: Connector,
    script: Script,
    bell: Bell,
    _monitor: Runner,
}

impl Sockets {
    pub fn start(transport: Transport) -> Sockets {
        Sockets::start_with(transport, |_| {})
    }

    pub fn start_with(transport: Transport, adjust: impl FnOnce(&mut Config)) -> Sockets {
        let listener = listen("127.0.0.1:0", None).unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let mut config = Config::new(vec![address], transport, REGION_BYTES);
        config.verbs = verbs::Options::from_env().unwrap();
        adjust(&mut config);
        let (script, bell, secret) =
            (Script::default(), Bell::new().unwrap(), config.secret.clone());
        let monitor =
            Runner::spawn("monitor", script.clone(), Some(listener), secret.clone(), bell.clone());
        let connector = Connector::new(secret, config.verbs.clone());
        let server = Server::start(config).unwrap();
        server.wait_joined(DEADLINE).unwrap();
        Sockets { server, connector, script, bell, _monitor: monitor.unwrap() }
    }

    pub fn offer(&self) -> NodeOffer {
        self.await_report(|_| true).offer
    }

    /// What a twin needs for [`dial_briefed`].
    pub fn brief(&self) -> String {
        let offer = self.offer();
        format!("{} {} {}", offer.token.0, offer.pid, offer.address)
    }
}

/// Opens a link to the `shm` node that gave this [brief](Sockets::brief).
pub fn dial_briefed(brief: &str, caller: Caller) -> Port {
    let [token, pid, address] = brief.split(' ').collect::<Vec<_>>()[..] else { panic!("{brief}") };
    let offer = NodeOffer {
        zone: String::new(),
        token: Token(token.parse().unwrap()),
        pid: pid.parse().unwrap(),
        address: address.into(),
        transport: Transport::Shm,
        region_bytes: REGION_BYTES,
    };
    dial(&Connector::new(None, Default::default()), offer, caller)
}

impl Rig for Sockets {
    fn dial(&self, caller: Caller) -> Port {
        dial(&self.connector, self.offer(), caller)
    }

    fn complete(&self, port: &mut Port) -> Box<Batch> {
        complete(port)
    }

    fn order(&self, change: impl FnOnce(&mut Orders)) {
        self.script.order(change);
        self.bell.ring();
    }

    fn await_report(&self, wanted: impl Fn(&NodeReport) -> bool) -> NodeReport {
        eventually("a report", || self.script.report().filter(&wanted))
    }
}

/// A monitor that admits whichever node reports, and repeats its latest orders.
#[derive(Clone, Default)]
pub struct Script(Arc<Mutex<ScriptState>>);

impl Script {
    pub fn order(&self, change: impl FnOnce(&mut Orders)) {
        let mut state = self.0.lock();
        let orders = state.orders.as_mut().unwrap();
        orders.number += 1;
        change(orders);
    }

    pub fn report(&self) -> Option<NodeReport> {
        Some(self.0.lock().heard.clone()?.1)
    }
}

#[derive(Default)]
struct ScriptState {
    heard: Option<(Peer, NodeReport)>,
    orders: Option<Orders>,
}

impl Actor for Script {
    fn handle(&mut self, _: &mut dyn Network, event: Event) {
        let Event::Message(peer, Message::Node(report)) = event else { return };
        let mut state = self.0.lock();
        if state.orders.as_ref().is_none_or(|orders| orders.token != report.offer.token) {
            state.orders = Some(Orders {
                view_id: Default::default(),
                has_formed: true,
                view: None,
                token: report.offer.token,
                cluster: CLUSTER,
                term: Term(1),
                number: 1,
                standing: Standing::Serving(NodeId(1)),
                roster: Roster { next_process: ProcessId(1), members: Vec::new() },
                revoke: Vec::new(),
                wipe: Vec::new(),
            });
        }
        state.heard = Some((peer, report));
    }

    fn act(&mut self, net: &mut dyn Network) -> Time {
        if let ScriptState { heard: Some((peer, _)), orders: Some(orders) } = &*self.0.lock() {
            net.send(*peer, &Message::Orders(orders.clone()));
        }
        Time::NEVER
    }
}

/// The calling test, run again in a process of its own. Dropping this kills that process.
pub struct Twin(pub Child);

impl Twin {
    const VARIABLE: &str = "PANDORA_TEST_TWIN";

    pub fn spawn(brief: &str) -> Twin {
        Twin::spawn_under(&[], brief)
    }

    /// The same, run by a wrapper such as `unshare`, or with settings such as `NAME=VALUE`. It has a process group of its own, as a shell's
    /// job has.
    pub fn spawn_under(wrapper: &[&str], brief: &str) -> Twin {
        let mut command = Command::new("env");
        command.args(wrapper).arg(std::env::current_exe().unwrap()).process_group(0);
        command.args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]);
        command.arg("--include-ignored");
        Twin(command.env(Twin::VARIABLE, brief).stdout(Stdio::null()).spawn().unwrap())
    }

    /// What this process was told, if it is a twin.
    pub fn brief() -> Option<String> {
        let brief = std::env::var(Twin::VARIABLE).ok()?;
        // Ctrl-C does not reach its process group.
        set_parent_process_death_signal(Some(Signal::KILL)).unwrap();
        Some(brief)
    }
}

impl Drop for Twin {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
