//! Gives the benchmarks their clusters and child processes.

use std::path::Path;
use std::process::ExitStatus;
use std::time::Duration;

use pandora::{Db, Options};
use pandora_bench::report::size;
use pandora_bench::run::{Cluster, Launcher, Needs, Process, Signal, memory_needed};
use pandora_bench::{Error, Result};
use pandora_control::{Dialer, Status, Transport};

use crate::args::{Monitors, Usage};
use crate::child::Child;
use crate::local::{ANY_PORT, LocalCluster, Role, Server, Shape};
use crate::{network, process};

fn failed(error: anyhow::Error) -> Error {
    if error.is::<Usage>() {
        Error::Usage(error.to_string())
    } else {
        Error::Failed(format!("{error:#}"))
    }
}

/// Starts local clusters of one shape.
pub struct Local {
    pub shape: Shape,
    /// Whether to choose the nodes' memory.
    pub fit_memory: bool,
}

impl Launcher for Local {
    fn transport(&self) -> Transport {
        self.shape.node.transport
    }

    fn launch_with(&self, needs: Needs, folder: Option<&Path>) -> Result<Box<dyn Cluster>> {
        let mut shape = self.shape.clone();
        shape.node.transport = needs.transport.unwrap_or(shape.node.transport);
        shape.emulation = needs.emulation;
        shape.monitor.replay_delay += needs.replay_delay;
        shape.monitor.zookeeper.take_if(|_| needs.lone_monitor);
        if self.fit_memory {
            shape.node.memory = fitting_memory(&shape, needs)?;
        }
        let local = LocalCluster::start(&shape, ANY_PORT, folder).map_err(failed)?;
        Ok(Box::new(Target { monitors: local.monitors(), local: Some(local) }))
    }
}

fn fitting_memory(shape: &Shape, needs: Needs) -> Result<u64> {
    let (nodes, replicas) = (u64::from(shape.memory_nodes), u64::from(shape.monitor.replicas));
    let for_data = |bytes| memory_needed(bytes, nodes - u64::from(needs.spare_node), replicas);
    // Small nodes have small logs. But RDMA pins every page, whether it is used or not.
    let least = if shape.node.transport == Transport::Verbs { 128 << 20 } else { 512 << 20 };
    let host = rustix::system::sysinfo();
    let share = host.totalram * u64::from(host.mem_unit) * 3 / 4 / nodes;
    let needed = for_data(needs.loaded_bytes);
    if needed > share {
        return Err(Error::Failed(format!(
            "at this scale each of {nodes} memory nodes needs {}, but this host can spare {}; \
             lower --scale",
            size(needed),
            size(share),
        )));
    }
    Ok(for_data(needs.loaded_bytes + needs.growth_bytes).max(least).min(share >> 20 << 20))
}

/// The cluster that a benchmark runs on.
pub struct Target {
    monitors: Monitors,
    local: Option<LocalCluster>,
}

impl Target {
    pub fn existing(monitors: &Monitors) -> Target {
        Target { monitors: monitors.clone(), local: None }
    }

    fn local(&mut self) -> Result<&mut LocalCluster> {
        self.local
            .as_mut()
            .ok_or_else(|| Error::Usage("this cluster is not the benchmark's".into()))
    }

    fn server(&mut self, pid: u32) -> Result<Server> {
        let local = self.local()?;
        let mut servers = [Role::Monitor, Role::MemoryNode, Role::Archive]
            .into_iter()
            .flat_map(|r| local.servers(r));
        let server = servers.find(|&server| local.pid(server) == pid);
        server.ok_or_else(|| Error::Failed(format!("process {pid} is not the benchmark's")))
    }
}

impl Cluster for Target {
    fn connect(&self, options: Options) -> Result<Db> {
        Ok(process::with_secret(options).connect(&self.monitors.to_string())?)
    }

    fn dialer(&self) -> Result<Box<dyn Dialer>> {
        Ok(Box::new(process::connector()?))
    }

    fn is_local(&self) -> bool {
        self.local.is_some()
    }

    fn status(&self) -> Result<Status> {
        self.monitors.status().map_err(failed)
    }

    fn spawn_worker(&self, job: &str, emulation: Option<Duration>) -> Result<Box<dyn Process>> {
        let args =
            ["bench", "worker", job, "--cluster", &self.monitors.to_string()].map(String::from);
        Ok(Box::new(
            Child::spawn(args.into_iter().chain(network::flag(emulation))).map_err(failed)?,
        ))
    }

    fn signal(&mut self, pid: u32, signal: Signal) -> Result<()> {
        let server = self.server(pid)?;
        self.local()?.signal(server, signal).map_err(failed)
    }

    fn kill_all(&mut self) -> Result<()> {
        self.local().map(LocalCluster::kill_all)
    }

    fn reboot(&mut self) -> Result<()> {
        self.local()?.reboot(true).map_err(failed)
    }

    fn restart(&mut self, pid: u32) -> Result<()> {
        let server = self.server(pid)?;
        self.local()?.restart(server).map_err(failed)
    }

    fn add_memory_node(&mut self) -> Result<()> {
        self.local()?.add(Role::MemoryNode).map(drop).map_err(failed)
    }
}

impl Process for Child {
    fn pid(&self) -> u32 {
        self.pid()
    }

    fn signal(&mut self, signal: Signal) -> Result<()> {
        self.signal(signal).map_err(failed)
    }

    fn exit_status(&mut self) -> Option<ExitStatus> {
        self.exit_status()
    }
}
