//! A memory node on real sockets and threads.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self as unix, UnixListener};
use std::sync::Arc;
use std::time::{Duration, Instant};

use pandora_control::io::{Runner, listen};
use pandora_control::{Actor, Event, Network, NodeOffer, Time, Token, Transport};
use pandora_rdma::Bell;
use parking_lot::{Condvar, Mutex};

use crate::config::local_ip;
use crate::door::{Door, Keeper, check_descriptors};
use crate::handshake::shm_name;
use crate::region::Region;
use crate::scratch::{SCRATCH_BYTES, Scratches};
use crate::{Config, MemoryNode, Outcome, Wait};

/// A memory node that runs on threads of this process. Dropping it stops it at once.
pub struct Server {
    address: String,
    bell: Bell,
    _door: Door,
    runner: Runner,
    shared: Shared,
}

/// The node as the thread that talks to the monitors runs it.
#[derive(Clone)]
struct Shared {
    node: Arc<Mutex<MemoryNode<Region>>>,
    acted: Arc<Condvar>,
}

impl Server {
    /// Makes the region, listens, and begins to join the cluster.
    pub fn start(config: Config) -> io::Result<Server> {
        config.check()?;
        let transport = config.transport;
        let secret = config.secret.clone();
        let monitors = config.cluster.clone();
        let tcp = listen(&config.listen, secret.as_ref())?;
        let bound = tcp.local_addr()?;
        let address = config.address_to_advertise(bound)?;
        let pid = std::process::id();
        let local_ip = local_ip(bound, &address);
        let offer = NodeOffer {
            token: Token(RandomState::new().hash_one(pid)),
            pid,
            address: address.clone(),
            transport,
            region_bytes: config.region_bytes,
            zone: config.zone.clone(),
        };
        check_descriptors(&tcp)?;
        let unix = (transport == Transport::Shm)
            .then(|| {
                UnixListener::bind_addr(&unix::SocketAddr::from_abstract_name(shm_name(&offer))?)
            })
            .transpose()?;
        let small = Config { region_bytes: SCRATCH_BYTES, shm_fence_kill: false, ..config.clone() };
        let scratches = Mutex::new(Scratches::new(move || Region::new(&small, local_ip)));
        let node = MemoryNode::new(&monitors, offer, move || Region::new(&config, local_ip))?;
        let shared = Shared { node: Arc::new(Mutex::new(node)), acted: Arc::default() };
        let keeper =
            Keeper { node: shared.node.clone(), scratches, transport, secret: secret.clone() };
        let door = Door::open(keeper, tcp, unix)?;
        let bell = Bell::new()?;
        let runner = Runner::spawn("pandora-node", shared.clone(), None, secret, bell.clone())?;
        Ok(Server { address, bell, _door: door, runner, shared })
    }

    /// The address that the node advertises.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Waits until the node is in the cluster. The error says why it is not.
    pub fn wait_joined(&self, timeout: Duration) -> io::Result<()> {
        let mut began = Instant::now();
        let mut node = self.shared.node.lock();
        while node.id().is_none() {
            if let Some(outcome) = node.outcome() {
                return Err(outcome.map_or_else(|e| e, |end| io::Error::other(end.to_string())));
            }
            if node.deferral().is_some() {
                // A leader has heard it, and will decide.
                began = Instant::now();
            }
            let Some(left) = timeout.checked_sub(began.elapsed()) else {
                let why = node.unreachable().unwrap_or("no leading monitor has answered".into());
                let why = format!("the memory node has not joined after {timeout:?}: {why}");
                return Err(io::Error::new(ErrorKind::TimedOut, why));
            };
            self.shared.acted.wait_for(&mut node, left);
        }
        Ok(())
    }

    /// Asks for the node's replicas to be moved. It then stops, and has an [`outcome`](Self::outcome).
    pub fn drain(&self) {
        self.shared.node.lock().drain();
        self.bell.ring();
    }

    /// What the node waits for, while it drains.
    pub fn drain_wait(&self) -> Option<Wait> {
        self.shared.node.lock().drain_wait()
    }

    /// How the node stopped, if it has.
    pub fn outcome(&self) -> Option<io::Result<Outcome>> {
        let ended = self.runner.is_finished();
        let panicked = || ended.then(|| Err(io::Error::other("the memory node has panicked")));
        self.shared.node.lock().outcome().or_else(panicked)
    }
}

impl Actor for Shared {
    fn handle(&mut self, net: &mut dyn Network, event: Event) {
        self.node.lock().handle(net, event);
    }

    fn act(&mut self, net: &mut dyn Network) -> Time {
        let wake = self.node.lock().act(net);
        self.acted.notify_all();
        wake
    }

    fn is_finished(&self) -> bool {
        self.node.lock().is_finished()
    }
}
