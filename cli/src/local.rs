//! A cluster of real processes on this host, for `up`, `bench` and `litmus`.

use std::fmt;
use std::process::ExitStatus;

use anyhow::{Context, Result, bail};
use clap::{Args, value_parser};

use crate::args::{MonitorArgs, Monitors, NodeArgs, ShmFence, Usage};
use crate::child::{Child, Signal};
use crate::scratch::Scratch;

/// A free port on loopback.
pub const ANY_PORT: &str = "127.0.0.1:0";
const MONITORS_WITH_ZOOKEEPER: usize = 3;

/// What a local cluster is made of.
#[derive(Args, Clone, Debug)]
pub struct Shape {
    /// How many memory nodes to run
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..=32))]
    pub memory_nodes: u8,
    #[command(flatten)]
    pub node: NodeArgs,
    #[command(flatten)]
    pub monitor: MonitorArgs,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Monitor,
    MemoryNode,
}

/// One place in a local cluster, whichever process fills it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Server {
    pub role: Role,
    index: usize,
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.role == Role::Monitor { "monitor" } else { "memory node" })
    }
}

struct Place {
    role: Role,
    child: Child,
    address: String,
}

/// Dropping it kills its processes and removes their state.
pub struct LocalCluster {
    shape: Shape,
    /// A free port on the address that the cluster listens on.
    any_port: String,
    places: Vec<Place>,
    /// Last, so that it is dropped after the monitors.
    state: Scratch,
}

impl LocalCluster {
    /// Starts a cluster whose first monitor listens on `listen`. Returns when every node has joined.
    pub fn start(shape: &Shape, listen: &str) -> Result<LocalCluster> {
        let (nodes, replicas) = (shape.memory_nodes, shape.monitor.replicas);
        if nodes < replicas {
            bail!(Usage(format!(
                "{replicas} replicas need {replicas} memory nodes; \
                 raise --memory-nodes or lower --replicas"
            )));
        }
        let host = listen.rsplit_once(':').map_or(listen, |(host, _)| host);
        let state = Scratch::new(&shape.monitor)?;
        let (shape, any_port) = (shape.clone(), format!("{host}:0"));
        let mut cluster = LocalCluster { shape, any_port, places: Vec::new(), state };
        cluster.places.push(cluster.launch(Role::Monitor, listen)?);
        if cluster.shape.monitor.zookeeper.is_some() {
            for _ in 1..MONITORS_WITH_ZOOKEEPER {
                cluster.add(Role::Monitor)?;
            }
        }
        for _ in 0..nodes {
            cluster.add(Role::MemoryNode)?;
        }
        Ok(cluster)
    }

    /// The addresses of the monitors. A monitor keeps its address when it is restarted.
    pub fn monitors(&self) -> Monitors {
        let monitors = self.places.iter().filter(|place| place.role == Role::Monitor);
        Monitors(monitors.map(|place| place.address.clone()).collect())
    }

    /// The servers of one kind, alive or not, oldest first.
    pub fn servers(&self, role: Role) -> Vec<Server> {
        let indexes = (0..self.places.len()).filter(|&index| self.places[index].role == role);
        indexes.map(|index| Server { role, index }).collect()
    }

    pub fn pid(&self, server: Server) -> u32 {
        self.places[server.index].child.pid()
    }

    pub fn signal(&mut self, server: Server, signal: Signal) -> Result<()> {
        self.places[server.index].child.signal(signal)
    }

    /// How a server ended, if it has.
    pub fn exit_status(&mut self, server: Server) -> Option<ExitStatus> {
        self.places[server.index].child.exit_status()
    }

    /// Starts one more server, and waits until it is ready.
    pub fn add(&mut self, role: Role) -> Result<Server> {
        self.places.push(self.launch(role, &self.any_port)?);
        Ok(Server { role, index: self.places.len() - 1 })
    }

    /// Kills a server if it still runs, starts another in its place, and waits until that is ready.
    pub fn restart(&mut self, server: Server) -> Result<()> {
        self.places[server.index].child.kill();
        let listen = match server.role {
            Role::Monitor => &self.places[server.index].address,
            Role::MemoryNode => &self.any_port,
        };
        self.places[server.index] = self.launch(server.role, listen)?;
        Ok(())
    }

    fn launch(&self, role: Role, listen: &str) -> Result<Place> {
        let mut args = if role == Role::Monitor { self.monitor_args() } else { self.node_args() };
        args.push(format!("--listen={listen}"));
        let login = self.state.login().filter(|_| role == Role::Monitor);
        let mut child = Child::spawn_with(&args, login)?;
        let address = child.await_ready();
        let address = address.with_context(|| format!("`pandora {}` did not start", args[0]))?;
        Ok(Place { role, child, address })
    }

    fn monitor_args(&self) -> Vec<String> {
        let monitor = &self.shape.monitor;
        let mut args = vec![
            "monitor".into(),
            format!("--replicas={}", monitor.replicas),
            format!("--suspect-after={:?}", monitor.suspect_after),
            format!("--replay-delay={:?}", monitor.replay_delay),
        ];
        args.extend(self.state.flags());
        args
    }

    fn node_args(&self) -> Vec<String> {
        let node = &self.shape.node;
        vec![
            "memory-node".into(),
            format!("--cluster={}", self.monitors()),
            format!("--transport={}", node.transport),
            format!("--memory={}", node.memory),
            format!(
                "--shm-fence={}",
                if node.shm_fence == ShmFence::Kill { "kill" } else { "wait" }
            ),
        ]
    }
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        // All are stopped before any dies, or the survivors would set about recovering it.
        for place in &mut self.places {
            let _ = place.child.signal(Signal::STOP);
        }
        if self.places.is_empty() {
            self.state.give_up();
        }
    }
}
