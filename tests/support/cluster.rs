use std::path::PathBuf;
use std::process::Command;

use pandora::{Db, Error, Tx, Usage};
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
        let patience =
            if monitor_args.contains("--suspect-after") { "" } else { "--suspect-after 1s" };
        let monitor_args = format!("monitor {patience} {store} {monitor_args}");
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

    /// For the nodes that are added from now on.
    pub fn set_node_memory(&mut self, size: &str) {
        self.node_args = self.node_args.replace("32MiB", size);
    }

    pub fn add_node(&mut self) {
        self.add_node_with("");
    }

    /// Returns its address.
    pub fn add_node_with(&mut self, args: &str) -> String {
        let node = self.spawn_node(args);
        let address = node.ready();
        self.nodes.push(node);
        address
    }

    /// Starts a memory node that may not get in.
    pub fn spawn_node(&self, args: &str) -> Process {
        Process::spawn(&mut self.command(&format!("{} {args}", self.node_args)))
    }

    /// Kills a monitor if it still runs, and starts another at its address.
    pub fn restart_monitor(&mut self, index: usize) {
        self.respawn_monitor(index, "").ready();
    }

    /// The same with more flags, and with no wait for it to be ready.
    pub fn respawn_monitor(&mut self, index: usize, args: &str) -> &mut Process {
        self.monitors[index].kill();
        let address = self.address.split(',').nth(index).unwrap();
        let args = format!("{} --listen {address} {args}", self.monitor_args);
        self.monitors[index] = Process::spawn(&mut pandora(&args));
        &mut self.monitors[index]
    }

    /// The file in which a lone monitor keeps its state.
    pub fn state_file(&self) -> PathBuf {
        self.directory.path().join("state/view")
    }

    /// Puts rows of 8 KB in the table `ballast` until `percent` of the capacity is used, or until
    /// the cluster is full. Returns how many.
    pub fn fill(&self, percent: u64) -> u64 {
        let db = self.db();
        let table = db.table::<u64, [u8]>("ballast").unwrap();
        let is_full_enough =
            |usage: Usage| 100 * usage.used_bytes >= percent * usage.capacity_bytes;
        let mut rows = 0;
        while !is_full_enough(db.usage().unwrap()) {
            let keys = rows..rows + 32;
            let put =
                |tx: &mut Tx| keys.clone().try_for_each(|k| tx.put(&table, &k, &[7; 8000][..]));
            match db.transact(put) {
                Err(Error::Full) => break,
                result => result.unwrap(),
            }
            rows = keys.end;
        }
        rows
    }

    /// Asserts that all that [`Cluster::fill`] put is there.
    #[track_caller]
    pub fn assert_ballast(&self, rows: u64) {
        let db = self.db();
        let table = db.open_table::<u64, [u8]>("ballast").unwrap();
        for key in 0..rows {
            assert_eq!(db.transact(|tx| tx.get(&table, &key)).unwrap().unwrap(), [7; 8000]);
        }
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

    /// Waits until a note of the status has `words`.
    #[track_caller]
    pub fn await_note(&self, words: &str) -> Value {
        self.await_status(words, |status| status["notes"].to_string().contains(words))
    }

    /// The same, for a note that leaves the cluster healthy. It is not while a client that has just hung
    /// up is being recovered.
    #[track_caller]
    pub fn await_harmless_note(&self, words: &str) {
        self.await_status(words, |status| {
            status["healthy"] == true && status["notes"].to_string().contains(words)
        });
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
