//! A cluster of real processes on this host, for `up`, `bench` and `litmus`.

use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, value_parser};
use pandora::internal::open_folder;

use crate::args::{MonitorArgs, Monitors, NodeArgs, ShmFence, Usage};
use crate::child::{Child, Signal};
use crate::network;
use crate::scratch::Scratch;

/// A free port on loopback.
pub const ANY_PORT: &str = "127.0.0.1:0";
/// An archive says itself what it is doing, or waiting for.
const LOAD_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
/// An archive that is started only to be stopped gets this long, and there are so many of them at most.
const ARCHIVE_START: Duration = Duration::from_secs(2);
const STOP_TRIES: u32 = 3;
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
    /// What its archive is to keep, if not what the folder remembers.
    #[arg(skip)]
    pub keep: Option<Duration>,
    /// The delay of an emulated network, if its servers are to have one.
    #[arg(skip)]
    pub emulation: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Monitor,
    MemoryNode,
    Archive,
}

/// One place in a local cluster, whichever process fills it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Server {
    pub role: Role,
    index: usize,
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.role {
            Role::Monitor => "monitor",
            Role::MemoryNode => "memory node",
            Role::Archive => "archive",
        })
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
    /// Its archive's folder, if it has one, and whether the cluster is to be loaded from that.
    dir: Option<PathBuf>,
    awaits_load: bool,
    places: Vec<Place>,
    /// Last, so that it is dropped after the monitors.
    state: Scratch,
}

impl LocalCluster {
    /// Starts a cluster whose first monitor listens on `listen`, with an archive if there is a `dir`.
    /// Returns when every node has joined, and the folder's data is back.
    pub fn start(shape: &Shape, listen: &str, dir: Option<&Path>) -> Result<LocalCluster> {
        let (nodes, replicas) = (shape.memory_nodes, shape.monitor.replicas);
        if nodes < replicas {
            bail!(Usage(format!(
                "{replicas} replicas need {replicas} memory nodes; \
                 raise --memory-nodes or lower --replicas"
            )));
        }
        let host = listen.rsplit_once(':').map_or(listen, |(host, _)| host);
        let awaits_load = has_data(dir)?;
        let mut cluster = LocalCluster {
            shape: shape.clone(),
            any_port: format!("{host}:0"),
            dir: dir.map(Path::to_owned),
            awaits_load,
            places: Vec::new(),
            state: Scratch::new(&shape.monitor)?,
        };
        cluster.places.push(cluster.launch(Role::Monitor, listen)?);
        if cluster.shape.monitor.zookeeper.is_some() {
            for _ in 1..MONITORS_WITH_ZOOKEEPER {
                cluster.add(Role::Monitor)?;
            }
        }
        for _ in 0..nodes {
            cluster.add(Role::MemoryNode)?;
        }
        if dir.is_some() {
            cluster.add(Role::Archive)?;
        }
        Ok(cluster)
    }

    /// Kills every server at once.
    pub fn kill_all(&mut self) {
        self.freeze();
        self.places.iter_mut().for_each(|place| place.child.kill());
    }

    /// After [`LocalCluster::kill_all`]: starts them all again where they were, as after a reboot. The
    /// monitors keep their state, unless it is to be `forgotten`.
    pub fn reboot(&mut self, is_forgotten: bool) -> Result<()> {
        if is_forgotten {
            self.awaits_load = has_data(self.dir.as_deref())?;
            self.state = Scratch::new(&self.shape.monitor)?;
        }
        // A node's `ready` may have to wait for the rollback, which waits for the others and the archive.
        let mut children = Vec::new();
        for Place { role, address, .. } in &self.places {
            children.push(self.spawn(*role, address)?);
            if *role == Role::Monitor {
                await_ready(children.last_mut().expect("it was just added"), *role)?;
            }
        }
        for (place, mut child) in self.places.iter_mut().zip(children) {
            if place.role != Role::Monitor {
                await_ready(&mut child, place.role)?;
            }
            place.child = child;
        }
        Ok(())
    }

    /// Kills the servers of one kind at once.
    pub fn kill(&mut self, role: Role) {
        let servers = self.servers(role);
        servers.iter().for_each(|&server| _ = self.signal(server, Signal::STOP));
        servers.iter().for_each(|server| self.places[server.index].child.kill());
    }

    /// Has the archive put all that is acknowledged on disk, and stop. If it is not running, or is killed
    /// meanwhile, another does so.
    pub fn stop_archive(&mut self) -> Result<()> {
        let [server] = self.servers(Role::Archive)[..] else { bail!("the cluster has no archive") };
        let mut tries = 0;
        let status = loop {
            if self.exit_status(server).is_some() {
                self.respawn_archive(server)?;
                // By then it knows what a signal means. Whether it gets anywhere shows when it has ended.
                let _ = self.places[server.index].child.await_ready_within(ARCHIVE_START);
            }
            let status = self.places[server.index].child.stop()?;
            tries += 1;
            if status.code().is_some() || tries == STOP_TRIES {
                break status;
            }
        };
        ensure!(status.success(), "not all commits are on disk: the archive ended with {status}");
        Ok(())
    }

    /// Starts another archive in place of one that has ended, and does not wait for its base.
    pub fn respawn_archive(&mut self, server: Server) -> Result<()> {
        self.places[server.index].child = self.spawn(Role::Archive, &self.any_port)?;
        Ok(())
    }

    /// All are stopped before any dies, or the survivors would set about recovering it.
    fn freeze(&mut self) {
        for place in &mut self.places {
            let _ = place.child.signal(Signal::STOP);
        }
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
            Role::MemoryNode | Role::Archive => &self.any_port,
        };
        self.places[server.index] = self.launch(server.role, listen)?;
        Ok(())
    }

    fn launch(&self, role: Role, listen: &str) -> Result<Place> {
        let mut child = self.spawn(role, listen)?;
        let address = await_ready(&mut child, role)?;
        Ok(Place { role, child, address })
    }

    fn spawn(&self, role: Role, listen: &str) -> Result<Child> {
        let emulate = network::flag(self.shape.emulation);
        let with_listen = |args: Vec<String>| {
            args.into_iter().chain([format!("--listen={listen}")]).chain(emulate.clone())
        };
        match role {
            Role::Monitor => {
                Child::spawn_with(with_listen(self.monitor_args()), self.state.login())
            }
            Role::MemoryNode => Child::spawn(with_listen(self.node_args())),
            Role::Archive => {
                let mut dir = OsString::from("--dir=");
                dir.push(self.dir.as_ref().expect("only a cluster with a folder has an archive"));
                let args = ["archive".into(), format!("--cluster={}", self.monitors()).into(), dir];
                let keep = self.shape.keep.map(|keep| format!("--keep={keep:?}").into());
                Child::spawn(args.into_iter().chain(keep).chain(emulate.map(Into::into)))
            }
        }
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
        args.extend(self.awaits_load.then(|| "--await-load".into()));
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

/// Fails if the folder cannot be used, before anything has been started.
fn has_data(dir: Option<&Path>) -> Result<bool> {
    Ok(dir.map(open_folder).transpose()?.is_some_and(|folder| !folder.is_blank()))
}

fn await_ready(child: &mut Child, role: Role) -> Result<String> {
    let (command, address) = match role {
        Role::Monitor => ("monitor", child.await_ready()),
        Role::MemoryNode => ("memory-node", child.await_ready()),
        Role::Archive => ("archive", child.await_ready_within(LOAD_TIMEOUT)),
    };
    address.with_context(|| format!("`pandora {command}` did not start"))
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        self.freeze();
        if self.places.is_empty() {
            self.state.give_up();
        }
    }
}
