//! A cluster on several hosts, whose network is cut while clients append to lists. The history
//! checker judges what they saw.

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
    zookeeper: Machine,
    /// The operator's host, which no cut affects.
    desk: Host,
    directory: TempDir,
    /// Those of the memory nodes and the workers, when all had started.
    first_ids: Vec<Value>,
    _network: Network,
}

impl Site {
    fn start() -> Site {
        let (mut network, directory) = (Network::new(), tempfile::tempdir().unwrap());
        let (zookeeper, desk) =
            (start_zookeeper(network.add_host(), &directory), network.add_host());
        let mut hosts = Vec::from_iter((0..9).map(|_| network.add_host())).into_iter();
        let (workers, nodes, monitors, first_ids) = Default::default();
        let mut site = Site {
            workers,
            nodes,
            monitors,
            zookeeper,
            desk,
            directory,
            first_ids,
            _network: network,
        };
        for host in hosts.by_ref().take(3) {
            let (ip, zookeeper) = (&host.ip, &site.zookeeper.host.ip);
            let args = format!(
                "monitor --listen {ip}:7400 --zookeeper {zookeeper}:2181 --suspect-after 1s"
            );
            site.monitors.push(site.boot(host, &args));
        }
        for host in hosts.by_ref().take(3) {
            let args = "memory-node --listen 0.0.0.0:7401 --transport tcp --memory 64MiB";
            site.nodes.push(site.boot(host, args));
        }
        for (id, host) in (1..).zip(hosts) {
            let args = format!("litmus-worker list-append --id {id} --journal {id}.jsonl");
            site.workers.push(site.boot(host, &args));
        }
        site.first_ids = ids(&run(&mut site.command(&site.desk, "status --json"), "").json());
        assert_eq!(site.first_ids.len(), 6);
        site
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
        self.workers.iter().chain(&self.nodes).chain(&self.monitors).chain([&self.zookeeper])
    }

    /// Cuts `island` off from all other machines, in both directions.
    fn isolate(&self, island: &[&Machine]) {
        for outsider in self.machines().filter(|m| island.iter().all(|i| i.host.ip != m.host.ip)) {
            for islander in island {
                islander.host.stop_hearing(&outsider.host);
                outsider.host.stop_hearing(&islander.host);
            }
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
            let lists = ["monitors", "memory_nodes", "compute_nodes"];
            status["healthy"] == true && lists.iter().all(|list| pids(&status[list]).len() == 3)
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
    site.isolate(&[&site.zookeeper]);
    let leader = &site.monitors[0].process;
    eventually("the leader loses its session", || leader.log().contains("cannot connect"));
    await_commits(&site.workers);
    site.heal_and_judge();
}
