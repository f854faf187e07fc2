//! Memory nodes and clients that join a running cluster, and do not work.

use std::net::{TcpListener, TcpStream};

use serde_json::Value;

use crate::support::*;

#[test]
fn a_node_that_advertises_the_wrong_address_is_refused_and_changes_nothing() {
    let cluster = Cluster::new("tcp");
    let db = cluster.db();
    let bank = Bank::open(db.clone());
    let before = cluster.await_healthy();

    // A port that is held but not listened on refuses callers, and no other test can take it.
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let holder = TcpStream::connect(mute.local_addr().unwrap()).unwrap();
    let addresses = [
        holder.local_addr().unwrap().to_string(),
        mute.local_addr().unwrap().to_string(),
        cluster.address.clone(),
        before["memory_nodes"][0]["address"].as_str().unwrap().to_owned(),
    ];
    let start = |address: &String| cluster.spawn_node(&format!("--advertise {address}"));
    for (mut node, address) in addresses.each_ref().map(start).into_iter().zip(&addresses) {
        let ended = node.end();
        assert_eq!(ended.stdout, "", "it is never ready");
        ended.fails(1, &format!("cannot reach it at {address}"));
    }

    assert_eq!(cluster.await_healthy()["epoch"], before["epoch"]);
    assert_eq!(db.stats().rejoins, 0);
    bank.audit();
}

/// A port that is free now, below those that the kernel hands out.
fn spare_address() -> String {
    let ports = (0..).map(|n| 10_000 + (std::process::id() + 7 * n) % 10_000);
    let mut addresses = ports.map(|port| format!("127.0.0.1:{port}"));
    addresses.find(|address| TcpListener::bind(address).is_ok()).unwrap()
}

#[test]
fn a_node_that_keeps_dying_is_let_back_ever_more_slowly() {
    keep_dying(format!("--listen {}", spare_address()));
}

#[test]
fn a_node_that_keeps_dying_gains_nothing_by_a_new_port() {
    keep_dying(String::new());
}

fn keep_dying(args: String) {
    let mut cluster = Cluster::with("tcp", 2, "");
    cluster.shell().ok("create t");
    let mut log = String::new();
    eventually("it is made to wait", || {
        let mut node = cluster.spawn_node(&args);
        node.ready();
        node.kill();
        log = node.end().stderr;
        cluster.await_status("it is removed", |status| pids(&status["memory_nodes"]).len() == 2);
        log.contains("let back ever more slowly")
    });
    assert_has(&log, "times in a row");
    cluster.add_node_with(&args);
    cluster.assert_sound();
}

#[test]
fn a_client_that_keeps_being_evicted_comes_back_ever_more_slowly() {
    let cluster = Cluster::new("tcp");
    let shell = cluster.shell();
    shell.ok("create t; put t k v");
    eventually("it is made to wait", || {
        shell.assert_value("get t k", "v");
        shell.0.signal(Signal::STOP);
        cluster.await_status("it is evicted", |status| pids(&status["compute_nodes"]).is_empty());
        shell.0.signal(Signal::CONT);
        let is_resting = |status: &Value| status["notes"].to_string().contains("times in a row");
        is_resting(&cluster.await_status("it rests or is back", |status| {
            is_resting(status) || pids(&status["compute_nodes"]) == [shell.0.pid()]
        }))
    });
    shell.assert_value("get t k", "v");
}

#[test]
#[ignore = "needs network namespaces; run by scripts/test"]
fn netns_a_node_that_only_the_monitor_reaches_is_removed_and_no_client_is() {
    let mut network = Network::new();
    let [servers, newcomer, desk] = [(); 3].map(|()| network.add_host());
    let directory = tempfile::tempdir().unwrap();
    let command = |host: &Host, args: &str| {
        let mut command = host.pandora(args);
        command.env("PANDORA_CLUSTER", format!("{}:7400", servers.ip));
        command.env("PANDORA_SECRET", "between hosts").current_dir(directory.path());
        command
    };
    let boot = |host: &Host, args: &str| {
        let process = Process::spawn(&mut command(host, args));
        process.ready();
        process
    };
    let node = "memory-node --listen 0.0.0.0:0 --transport tcp --memory 32MiB";
    let monitor = boot(&servers, &format!("monitor --listen {}:7400 --dir state", servers.ip));
    let _nodes = [boot(&servers, node), boot(&servers, node)];
    let shell = Shell::start(&mut command(&desk, "shell --json"));
    shell.ok("create t; put t k v");

    newcomer.stop_hearing(&desk);
    let _newcomer = boot(&newcomer, node);
    eventually("the newcomer has been removed twice", || {
        shell.ok("put t k v");
        monitor.log().matches("removing a memory node").count() >= 2
    });
    assert!(!monitor.log().contains("evicting"), "{}", monitor.log());
}
