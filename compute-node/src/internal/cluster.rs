//! A monitor and memory nodes on threads of this process, and on real sockets.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use pandora_control::io::{Secret, listen};
use pandora_control::{Geometry, Transport};
use pandora_memory_node::{Config, Connector};
use pandora_rdma::verbs;
use pandora_recovery::Settings;
use pandora_recovery::store::MemoryStore;

use super::with_secret;
use crate::services::Keeper;
use crate::{Db, Options, Result};

/// Its parts can only fail together, so silence means a debugger or a busy host.
const SUSPECT_AFTER: Duration = Duration::from_secs(60);
const JOIN_WITHIN: Duration = Duration::from_secs(30);

/// What a [`Cluster`] is made of.
#[derive(Clone, Debug)]
pub struct Shape {
    /// How many memory nodes.
    pub nodes: usize,
    /// How many replicas.
    pub replicas: u8,
    /// The size of each node.
    pub node_bytes: u64,
    /// How verbs reach them.
    pub transport: Transport,
    /// In place of the geometry that suits `node_bytes`.
    pub geometry: Option<Geometry>,
    /// How long a silence counts as a failure.
    pub suspect_after: Duration,
    /// In place of the usual time between deletes and compaction.
    pub compact_after: Option<Duration>,
}

impl Default for Shape {
    fn default() -> Shape {
        Shape {
            nodes: 3,
            replicas: 2,
            node_bytes: 128 << 20,
            transport: Transport::Shm,
            geometry: None,
            suspect_after: SUSPECT_AFTER,
            compact_after: None,
        }
    }
}

/// A cluster that only this process can join. Dropping it stops it.
pub struct Cluster {
    /// Where its monitor listens.
    pub address: String,
    /// What a member must know.
    pub secret: Secret,
    _keeper: Keeper,
    // The monitor stops before the nodes, or it would report the nodes as failed.
    _monitor: pandora_recovery::Server,
    _nodes: Vec<pandora_memory_node::Server>,
}

impl Cluster {
    /// Starts the cluster, and waits for its memory nodes to join.
    pub fn start(shape: &Shape) -> io::Result<Cluster> {
        let secret = Secret::random();
        let listener = listen("127.0.0.1:0", Some(&secret))?;
        let address = listener.local_addr()?.to_string();
        let Shape { replicas, geometry, suspect_after, .. } = *shape;
        let usual = Settings::new(&address);
        let compact_after = shape.compact_after.unwrap_or(usual.compact_after);
        let settings = Settings { replicas, geometry, suspect_after, compact_after, ..usual };
        let dialer = Arc::new(Connector::new(Some(secret.clone()), verbs::Options::default()));
        let store = Box::new(MemoryStore::new(&address));
        let monitor = pandora_recovery::Server::start(
            listener,
            settings,
            store,
            dialer,
            Some(secret.clone()),
        )?;
        let start_node = |_| {
            let mut config = Config::new(vec![address.clone()], shape.transport, shape.node_bytes);
            config.secret = Some(secret.clone());
            let node = pandora_memory_node::Server::start(config)?;
            node.wait_joined(JOIN_WITHIN).map(|()| node)
        };
        let nodes = (0..shape.nodes).map(start_node).collect::<io::Result<_>>()?;
        let for_rebuilder = with_secret(Options::new(), Some(secret.clone()));
        let keeper = Keeper::start(monitor.signals(), address.clone(), for_rebuilder);
        Ok(Cluster { address, secret, _keeper: keeper, _monitor: monitor, _nodes: nodes })
    }

    /// Joins it as a new member.
    pub fn connect(&self, options: Options) -> Result<Db> {
        with_secret(options, Some(self.secret.clone())).connect(&self.address)
    }
}
