use std::process::Command;

use pandora::Db;
use serde_json::Value;
use tempfile::TempDir;

use super::process::Ended;
use super::{Process, Shell, eventually, pandora, run};

/// Servers started one by one, as an operator would.
pub struct Cluster {
    pub nodes: Vec<Process>,
    pub monitors: Vec<Process>,
    /// The monitors' addresses, with commas between.
    pub address: String,
    /// Holds the monitor's state, and whatever the test puts there.
    pub directory: TempDir,
    monitor_args: String,
    node_args: String,
}

impl Cluster {
    /// One monitor, three memory nodes and two replicas.
    pub fn new(transport: &str) -> Cluster {
        Cluster::with(transport, 3, "")
    }

    /// With `--zookeeper` among `monitor_args` there are three monitors.
    pub fn with(transport: &str, nodes: usize, monitor_args: &str) -> Cluster {
        let directory = tempfile::tempdir().unwrap();
        let (count, store) = match monitor_args.contains("--zookeeper") {
            true => (3, String::new()),
            false => (1, format!("--dir {}/state", directory.path().display())),
        };
        let monitor_args = format!("monitor --suspect-after 1s {store} {monitor_args}");
        let start =
            |_| Process::spawn(&mut pandora(&format!("{monitor_args} --listen 127.0.0.1:0")));
        let monitors = Vec::from_iter((0..count).map(start));
        let address = Vec::from_iter(monitors.iter().map(Process::ready)).join(",");
        let node_args = format!("memory-node --transport {transport} --memory 32MiB");
        let mut cluster =
            Cluster { nodes: Vec::new(), monitors, address, directory, monitor_args, node_args };
        (0..nodes).for_each(|_| cluster.add_node());
        cluster
    }

    pub fn add_node(&mut self) {
        let node = Process::spawn(&mut self.command(&self.node_args));
        node.ready();
        self.nodes.push(node);
    }

    /// Kills a monitor if it still runs, and starts another at its address.
    pub fn restart_monitor(&mut self, index: usize) {
        self.monitors[index].kill();
        let address = self.address.split(',').nth(index).unwrap();
        let args = format!("{} --listen {address}", self.monitor_args);
        self.monitors[index] = Process::spawn(&mut pandora(&args));
        self.monitors[index].ready();
    }

    /// The index of the monitor that leads.
    pub fn leader(&self) -> usize {
        let status = self.status();
        let leader = status["monitors"].as_array().unwrap().iter().find(|m| m["leader"] == true);
        self.monitors.iter().position(|monitor| leader.unwrap()["pid"] == monitor.pid()).unwrap()
    }

    /// A command on this cluster, in its directory.
    pub fn command(&self, args: &str) -> Command {
        let mut command = pandora(args);
        command.env("PANDORA_CLUSTER", &self.address).current_dir(self.directory.path());
        command
    }

    pub fn run(&self, args: &str) -> Ended {
        run(&mut self.command(args), "")
    }

    pub fn shell(&self) -> Shell {
        Shell::start(&mut self.command("shell --json"))
    }

    pub fn db(&self) -> Db {
        Db::connect(&self.address).unwrap()
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.run("status --json").json()
    }

    #[track_caller]
    pub fn await_status(&self, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        let mut status = Value::Null;
        eventually(what, || {
            // An election can take longer than the command waits.
            let Ok(now) = serde_json::from_str::<Value>(&self.run("status --json").stdout) else {
                return false;
            };
            if now["notes"] != status["notes"] {
                eprintln!("{now}");
            }
            status = now;
            condition(&status)
        });
        status
    }

    /// Waits until the cluster is healthy, on just those memory nodes that are in `nodes`.
    #[track_caller]
    pub fn await_healthy(&self) -> Value {
        let mut nodes = Vec::from_iter(self.nodes.iter().map(Process::pid));
        nodes.sort();
        self.await_status("the cluster is healthy", |status| {
            status["healthy"] == true && pids(&status["memory_nodes"]) == nodes
        })
    }

    /// Asserts that the cluster becomes healthy, and then passes `check`.
    #[track_caller]
    pub fn assert_sound(&self) {
        self.await_healthy();
        self.run("check").ok();
    }
}

/// The pids in one of the lists of a status, ascending.
pub fn pids(list: &Value) -> Vec<u32> {
    let entries = list.as_array().unwrap().iter();
    let mut pids = Vec::from_iter(entries.map(|entry| entry["pid"].as_u64().unwrap() as u32));
    pids.sort();
    pids
}
