//! A memory node on real sockets and threads.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self as unix, UnixListener};
use std::sync::Arc;
use std::time::{Duration, Instant};

use pandora_control::io::{Runner, Secret, listen};
use pandora_control::{Actor, Event, Geometry, Network, NodeOffer, Time, Token, Transport};
use pandora_rdma::{Bell, verbs};
use parking_lot::{Condvar, Mutex};

use crate::door::{Door, Keeper, check_descriptors};
use crate::handshake::shm_name;
use crate::region::Region;
use crate::{MemoryNode, Outcome};

/// How to run a memory node.
#[derive(Clone, Debug)]
pub struct Config {
    /// The monitors' addresses.
    pub cluster: Vec<String>,
    /// Where to listen for links.
    pub listen: String,
    /// The address that others are to dial, if it is not the one listened on. For a node that
    /// listens on every interface, the default is the one that leads to the monitors.
    pub advertise: Option<String>,
    /// How verbs reach the region.
    pub transport: Transport,
    /// The size of the region.
    pub region_bytes: u64,
    /// What callers and monitors must prove that they know.
    pub secret: Option<Secret>,
    /// Whether to kill a revoked process that is frozen inside a `shm` batch, instead of waiting.
    pub shm_fence_kill: bool,
    /// Which RDMA device to use.
    pub verbs: verbs::Options,
}

impl Config {
    /// A node with no secret, on a free loopback port.
    pub fn new(cluster: Vec<String>, transport: Transport, region_bytes: u64) -> Config {
        Config {
            cluster,
            listen: "127.0.0.1:0".into(),
            advertise: None,
            transport,
            region_bytes,
            secret: None,
            shm_fence_kill: false,
            verbs: verbs::Options::default(),
        }
    }

    fn check(&self) -> io::Result<()> {
        let invalid = |why: String| Err(io::Error::new(ErrorKind::InvalidInput, why));
        if self.cluster.is_empty() {
            return invalid("a memory node needs the address of a monitor; give --cluster".into());
        }
        if self.region_bytes < Geometry::MIN_REGION_BYTES {
            let (bytes, least_mib) = (self.region_bytes, Geometry::MIN_REGION_BYTES >> 20);
            return invalid(format!(
                "a region of {bytes} bytes is too small; raise --memory to {least_mib}MiB or more"
            ));
        }
        Ok(())
    }

    fn address_to_advertise(&self, bound: SocketAddr) -> io::Result<String> {
        if let Some(address) = &self.advertise {
            return Ok(address.clone());
        }
        if !bound.ip().is_unspecified() {
            return Ok(bound.to_string());
        }
        // Connecting a UDP socket picks a route and sends nothing.
        let route = |monitor| {
            let socket = UdpSocket::bind((bound.ip(), 0)).ok()?;
            socket.connect(monitor).and_then(|()| socket.local_addr()).ok()
        };
        let monitors = self.cluster.iter().filter_map(|m| m.to_socket_addrs().ok()).flatten();
        let ips = monitors.filter_map(route).map(|local| local.ip().to_canonical());
        let ip = ips.min_by_key(|ip| ip.is_loopback()).ok_or_else(|| {
            let why = format!(
                "cannot tell which of this host's addresses to advertise for {bound}, because no \
                 route leads to a monitor; give --listen one address"
            );
            io::Error::new(ErrorKind::AddrNotAvailable, why)
        })?;
        Ok(SocketAddr::new(ip, bound.port()).to_string())
    }
}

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
        let (transport, secret, monitors) =
            (config.transport, config.secret.clone(), config.cluster.clone());
        let tcp = listen(&config.listen, secret.as_ref())?;
        let (address, pid) = (config.address_to_advertise(tcp.local_addr()?)?, std::process::id());
        let offer = NodeOffer {
            token: Token(RandomState::new().hash_one(pid)),
            pid,
            address: address.clone(),
            transport,
            region_bytes: config.region_bytes,
        };
        check_descriptors(&tcp)?;
        let unix = (transport == Transport::Shm)
            .then(|| {
                UnixListener::bind_addr(&unix::SocketAddr::from_abstract_name(shm_name(&offer))?)
            })
            .transpose()?;
        let node = MemoryNode::new(&monitors, offer, move || Region::new(&config))?;
        let shared = Shared { node: Arc::new(Mutex::new(node)), acted: Arc::default() };
        let keeper = Keeper { node: shared.node.clone(), transport, secret: secret.clone() };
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
        let began = Instant::now();
        let mut node = self.shared.node.lock();
        while node.id().is_none() {
            if let Some(outcome) = node.outcome() {
                return Err(outcome.map_or_else(|e| e, |end| io::Error::other(end.to_string())));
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_on_every_interface_advertises_the_one_that_leads_to_a_monitor() {
        let listener = listen("127.0.0.1:0", None).unwrap();
        let monitor = listener.local_addr().unwrap().to_string();
        let mut config = Config::new(vec![monitor], Transport::Tcp, 0);
        let everywhere = "0.0.0.0:7401".parse().unwrap();
        assert_eq!(config.address_to_advertise(everywhere).unwrap(), "127.0.0.1:7401");
        config.cluster = vec!["no port".into()];
        assert!(config.address_to_advertise(everywhere).is_err());
        config.advertise = Some("memory-1:7401".into());
        assert_eq!(config.address_to_advertise(everywhere).unwrap(), "memory-1:7401");
    }
}
