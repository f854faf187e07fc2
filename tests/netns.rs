//! A cluster on several hosts, whose network is cut while clients append to lists. The history
//! checker judges what they saw.

mod blame;

use std::fs;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

/// A process, alone on its host.
struct Machine {
    process: Process,
    host: Host,
}

struct Site {
    workers: Vec<Machine>,
    nodes: Vec<Machine>,
    monitors: Vec<Machine>,
    /// A lone monitor has none.
    zookeeper: Option<Machine>,
    /// The operator's host, which no cut affects.
    desk: Host,
    directory: TempDir,
    /// Those of the memory nodes and the workers, when all had started.
    first_ids: Vec<Value>,
    network: Network,
}

impl Site {
    /// Three monitors with a ZooKeeper, three memory nodes and three workers.
    fn start() -> Site {
        let mut site = Site::empty();
        let zookeeper = start_zookeeper(site.network.add_host(), &site.directory);
        let store = format!("--zookeeper {}:2181", zookeeper.host.ip);
        site.zookeeper = Some(zookeeper);
        (0..3).for_each(|_| site.add_monitor(&store));
        (0..3).for_each(|_| site.add_node());
        site.add_workers();
        site.first_ids = ids(&site.status());
        assert_eq!(site.first_ids.len(), 6);
        site
    }

    fn empty() -> Site {
        let mut network = Network::new();
        let desk = network.add_host();
        let directory = tempfile::tempdir().unwrap();
        let (workers, nodes, monitors, first_ids) = Default::default();
        Site { workers, nodes, monitors, zookeeper: None, desk, directory, first_ids, network }
    }

    fn add_monitor(&mut self, store: &str) {
        self.add_monitor_with(store, "1s");
    }

    fn add_monitor_with(&mut self, store: &str, suspect_after: &str) {
        let host = self.network.add_host();
        let args =
            format!("monitor --listen {}:7400 {store} --suspect-after {suspect_after}", host.ip);
        self.monitors.push(self.boot(host, &args));
    }

    fn add_node(&mut self) {
        let host = self.network.add_host();
        let args = "memory-node --listen 0.0.0.0:7401 --transport tcp --memory 64MiB";
        self.nodes.push(self.boot(host, args));
    }

    fn add_workers(&mut self) {
        for id in 1..=3 {
            let host = self.network.add_host();
            let args = format!("litmus-worker list-append --id {id} --journal {id}.jsonl");
            self.workers.push(self.boot(host, &args));
        }
    }

    fn status(&self) -> Value {
        run(&mut self.command(&self.desk, "status --json"), "").json()
    }

    fn command(&self, host: &Host, args: &str) -> Command {
        let monitors = Vec::from_iter(self.monitors.iter().map(|m| format!("{}:7400", m.host.ip)));
        let mut command = host.pandora(args);
        command.env("PANDORA_CLUSTER", monitors.join(",")).env("PANDORA_SECRET", "between hosts");
        command.current_dir(self.directory.path());
        command
    }

    fn boot(&self, host: Host, args: &str) -> Machine {
        let process = Process::spawn(&mut self.command(&host, args));
        process.line();
        Machine { process, host }
    }

    fn machines(&self) -> impl Iterator<Item = &Machine> {
        self.workers.iter().chain(&self.nodes).chain(&self.monitors).chain(&self.zookeeper)
    }

    /// Cuts `island` off from all other machines, in both directions.
    fn isolate(&self, island: &[&Machine]) {
        let is_outside =
            |it: &&Machine| island.iter().all(|islander| islander.host.ip != it.host.ip);
        for islander in island {
            separate(islander, self.machines().filter(is_outside));
        }
    }

    #[track_caller]
    fn await_status(&self, what: &str, condition: impl Fn(&Value) -> bool) {
        eventually(what, || {
            let stdout = run(&mut self.command(&self.desk, "status --json"), "").stdout;
            serde_json::from_str(&stdout).is_ok_and(|status| condition(&status))
        });
    }

    #[track_caller]
    fn await_gone(&self, list: &str, machine: &Machine) {
        let pid = machine.process.pid();
        self.await_status("it leaves the view", |status| !pids(&status[list]).contains(&pid));
    }

    /// Mends the network, waits for everybody to be back at work, and judges the history.
    fn heal_and_judge(mut self) {
        self.machines().for_each(|machine| machine.host.heal());
        self.await_status("the cluster is whole again", |status| {
            let counts =
                ["monitors", "memory_nodes", "compute_nodes"].map(|it| pids(&status[it]).len());
            status["healthy"] == true
                && counts == [&self.monitors, &self.nodes, &self.workers].map(Vec::len)
        });
        await_commits(&self.workers);
        for worker in &mut self.workers {
            worker.process.signal(Signal::TERM);
            worker.process.end().ok();
        }
        let monitor = &self.monitors[0].host.ip;
        let args = format!("litmus-check 1.jsonl 2.jsonl 3.jsonl --cluster {monitor}:7400");
        let verdict = run(&mut self.command(&self.desk, &args), "").json();
        assert!(verdict["committed"].as_u64() > Some(100), "{verdict}");
        run(&mut self.command(&self.desk, "check"), "").ok();
    }
}

/// Drops all that goes between `one` and the `others`.
fn separate<'a>(one: &Machine, others: impl IntoIterator<Item = &'a Machine>) {
    for other in others {
        one.host.stop_hearing(&other.host);
        other.host.stop_hearing(&one.host);
    }
}

fn start_zookeeper(host: Host, directory: &TempDir) -> Machine {
    let (config, data) = (directory.path().join("zoo.cfg"), directory.path().display());
    let settings = "tickTime=200\nadmin.enableServer=false\nclientPort=2181";
    fs::write(&config, format!("{settings}\ndataDir={data}\n")).unwrap();
    let java = "--pdeathsig KILL java -Xmx128m -XX:+UseSerialGC -XX:TieredStopAtLevel=1 \
                -XX:-UsePerfData -cp /usr/share/java/zookeeper.jar \
                org.apache.zookeeper.server.ZooKeeperServerMain";
    let process = Process::spawn(host.command("setpriv").args(java.split(' ')).arg(config));
    eventually("ZooKeeper listens", || {
        assert!(is_alive(process.pid()), "ZooKeeper did not start; is it installed?");
        !run(host.command("ss").args(["-Hltn", "sport = 2181"]), "").ok().is_empty()
    });
    Machine { process, host }
}

/// Whoever is put out comes back under a new id.
fn ids(status: &Value) -> Vec<Value> {
    let lists = ["memory_nodes", "compute_nodes"].map(|list| status[list].as_array().unwrap());
    lists.into_iter().flatten().map(|entry| entry["id"].clone()).collect()
}

/// Waits until each worker has committed more, counting from now.
#[track_caller]
fn await_commits(workers: &[Machine]) {
    let commits = |worker: &Machine| -> u64 {
        let reports = worker.process.new_lines().map(|line| line.parse::<Value>().unwrap());
        reports.map(|report| report["tally"]["commits"].as_u64().unwrap()).sum()
    };
    for worker in workers {
        commits(worker);
        let mut total = 0;
        eventually("the worker commits", || {
            total += commits(worker);
            total >= 100
        });
    }
}

#[test]
#[ignore = "needs network namespaces and ZooKeeper; run by scripts/test"]
fn a_compute_node_that_the_monitors_cannot_hear_is_fenced_though_it_reaches_memory() {
    let site = Site::start();
    site.monitors.iter().for_each(|monitor| monitor.host.stop_hearing(&site.workers[0].host));
    site.await_gone("compute_nodes", &site.workers[0]);
    await_commits(&site.workers[1..]);
    site.heal_and_judge();
}

#[test]
#[ignore = "needs network namespaces and ZooKeeper; run by scripts/test"]
fn a_one_way_cut_between_a_compute_node_and_a_memory_node_does_not_stop_the_others() {
    let site = Site::start();
    // Its verbs run, but it never learns that they did.
    site.workers[0].host.stop_hearing(&site.nodes[0].host);
    site.await_status("one of the two is put out", |status| ids(status) != site.first_ids);
    await_commits(&site.workers[1..]);
    site.heal_and_judge();
}

#[test]
#[ignore = "needs network namespaces and ZooKeeper; run by scripts/test"]
fn a_compute_node_cut_off_together_with_a_memory_node_is_put_out_with_it() {
    let site = Site::start();
    site.isolate(&[&site.workers[0], &site.nodes[0]]);
    site.await_gone("compute_nodes", &site.workers[0]);
    site.await_gone("memory_nodes", &site.nodes[0]);
    await_commits(&site.workers[1..]);
    site.heal_and_judge();
}

#[test]
#[ignore = "needs network namespaces and ZooKeeper; run by scripts/test"]
fn a_leading_monitor_that_is_cut_off_is_replaced_and_evicts_nobody() {
    let site = Site::start();
    let first = &site.monitors[0];
    let leads = |status: &Value| {
        let monitors = status["monitors"].as_array().unwrap();
        monitors.iter().any(|m| m["leader"] == true && m["pid"] == first.process.pid())
    };
    site.await_status("the first monitor leads", leads);
    site.isolate(&[first]);
    site.await_status("another monitor leads", |status| !leads(status));
    await_commits(&site.workers);
    site.await_status("the members are those of the start", |status| ids(status) == site.first_ids);
    site.heal_and_judge();
}

#[test]
#[ignore = "needs network namespaces and ZooKeeper; run by scripts/test"]
fn transactions_go_on_while_zookeeper_is_cut_off() {
    let site = Site::start();
    site.isolate(&[site.zookeeper.as_ref().unwrap()]);
    let leader = &site.monitors[0].process;
    eventually("the leader loses its session", || leader.log().contains("cannot connect"));
    await_commits(&site.workers);
    site.heal_and_judge();
}
