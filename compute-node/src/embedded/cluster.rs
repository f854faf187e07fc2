//! A cluster of one monitor and one memory node, which share a thread with its members and need no network.

use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use pandora_control::io::{Bridge, Hub, Runner, Service};
use pandora_control::{Actor, Event, Network, Time};
use pandora_memory_node::{LocalDialer, LocalNode};
use pandora_recovery::store::MemoryStore;
use pandora_recovery::{Monitor, Settings, Signals, Supply};
use pandora_txn::Engine;

use super::budget::{Budget, Sharing};
use crate::Options;
use crate::services::{Door, Host, Keeper};

/// Nobody is suspected, so this only sets how rare heartbeats are.
const SUSPECT_AFTER: Duration = Duration::from_secs(10);
/// The upkeep of pages takes a quarter of the thread's time, in slices of this length, and then rests.
const UPKEEP_SLICE: Duration = Duration::from_millis(5);
const UPKEEP_REST: Duration = Duration::from_secs(10);

/// How a member reaches a [`LocalCluster`], in place of sockets.
#[derive(Clone)]
pub(crate) struct LocalNetwork {
    pub(crate) hub: Hub,
    pub(crate) dialer: Arc<LocalDialer>,
}

/// Dropping it stops it.
pub(crate) struct LocalCluster {
    pub(super) network: LocalNetwork,
    pub(super) budget: Arc<Budget>,
    _keeper: Keeper,
    // The thread stops before its actors, or the monitor would report the node as failed.
    _thread: Runner,
    _actors: [Runner; 3],
}

impl LocalCluster {
    /// The address of its monitor.
    pub(crate) const ADDRESS: &str = "this process";

    /// Starts the cluster. If it `awaits_load`, clients are kept out until an archive has loaded it.
    pub(super) fn start(
        budget: Budget,
        sharing: Sharing,
        awaits_load: bool,
    ) -> io::Result<LocalCluster> {
        let budget = Arc::new(budget);
        let supplier = budget.clone();
        let region_bytes = budget.ceiling_bytes(awaits_load);
        let node =
            LocalNode::new(Self::ADDRESS, region_bytes, move || supplier.new_region(sharing))?;
        let (hub, thread) = Hub::start("pandora-cluster")?;
        let network = LocalNetwork { hub, dialer: node.dialer() };

        let signals = Arc::<Signals>::default();
        let for_rebuilder = Options { local: Some(network.clone()), ..Options::new() };
        let keeper = Keeper::start(&signals, Self::ADDRESS.into(), for_rebuilder);
        let settings = Settings {
            replicas: 1,
            geometry: Some(budget.geometry),
            supply: Some(budget.clone()),
            suspect_after: SUSPECT_AFTER,
            is_self_contained: true,
            awaits_load,
            ..Settings::new(Self::ADDRESS)
        };
        let store = Box::new(MemoryStore::new(Self::ADDRESS));
        let monitor = Monitor::new(settings, store, node.dialer(), signals);
        let upkeep = Upkeep { budget: budget.clone(), offset: 0, due: Time(0) };
        let hub = &network.hub;
        let actors =
            [hub.add(monitor, Some(Self::ADDRESS)), hub.add(node, None), hub.add(upkeep, None)];
        Ok(LocalCluster { network, budget, _keeper: keeper, _thread: thread, _actors: actors })
    }

    /// Lets other processes join through the socket of `dir`, beside the program whose `engine` this is.
    pub(super) fn open_door(&self, dir: &Path, engine: &Arc<Engine>) -> Option<Door> {
        let LocalNetwork { hub, dialer } = self.network.clone();
        let engine = engine.clone();
        let serve = move |service, socket: Arc<UnixStream>| {
            if service == Service::MemoryNode {
                return dialer.serve_guest(&socket, |guest| engine.expect_guest(guest));
            }
            let bridge = hub.add(Bridge::new(socket, Self::ADDRESS)?, None);
            while !bridge.wait(Duration::MAX) {}
            Err(io::ErrorKind::ConnectionAborted.into())
        };
        Door::open(dir, &self.network.hub, Host::Program, Arc::new(serve))
    }
}

/// Goes over the region again and again, to mend its huge pages.
struct Upkeep {
    budget: Arc<Budget>,
    offset: u64,
    due: Time,
}

impl Actor for Upkeep {
    fn handle(&mut self, _: &mut dyn Network, _: Event) {}

    fn act(&mut self, net: &mut dyn Network) -> Time {
        let began = net.now();
        while self.due <= began {
            let next = self.budget.mend_huge_page(self.offset);
            self.offset = next.unwrap_or(0);
            match net.now() {
                now if next.is_none() => self.due = now + UPKEEP_REST,
                now if now - began >= UPKEEP_SLICE => self.due = now + 3 * (now - began),
                _ => {}
            }
        }
        self.due
    }
}

impl fmt::Debug for LocalNetwork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalNetwork").finish_non_exhaustive()
    }
}
