//! Three monitors that share a ZooKeeper ensemble.

mod access;
mod certificates;
mod health;
mod outages;
mod servers;

use std::net::TcpListener;

use crate::support::*;

fn start(transport: &str, test: &str) -> Cluster {
    let args = format!("--zookeeper {}/tests-{}/{test}", ensemble(), std::process::id());
    let cluster = Cluster::with(transport, 3, &args);
    await_monitors(&cluster, 3);
    cluster
}

fn await_monitors(cluster: &Cluster, count: usize) {
    cluster
        .await_status("the monitors have met", |status| pids(&status["monitors"]).len() == count);
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn each_leader_in_turn_can_be_killed_and_restarted() {
    let mut cluster = start("shm", "turns");
    let bank = Bank::open(cluster.db());
    for _ in 0..3 {
        let (leader, holder) = (cluster.leader(), cluster.shell());
        holder.ok("create t; put t k old; begin; lock t k");
        cluster.monitors[leader].kill();
        bank.await_progress();
        drop(holder);
        assert_ne!(cluster.leader(), leader);
        cluster.shell().assert_value("lock t k", "old");
        cluster.restart_monitor(leader);
        await_monitors(&cluster, 3);
    }
    bank.audit();
    cluster.assert_sound();
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_leader_a_memory_node_and_a_compute_node_can_die_together() {
    for transport in ["shm", "tcp"] {
        let mut cluster = start(transport, transport);
        let (bank, holder, leader) = (Bank::open(cluster.db()), cluster.shell(), cluster.leader());
        holder.ok("create t; put t k old; begin; lock t k; put t k new");
        cluster.monitors[leader].kill();
        cluster.nodes.remove(0);
        drop(holder);
        cluster.await_healthy();
        cluster.shell().assert_value("lock t k", "old");
        bank.audit();
        cluster.assert_sound();
    }
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_frozen_leader_is_replaced_and_does_no_harm_when_it_wakes() {
    let cluster = start("tcp", "frozen");
    let (bank, leader) = (Bank::open(cluster.db()), cluster.leader());
    cluster.monitors[leader].signal(Signal::STOP);
    assert_ne!(cluster.leader(), leader);
    cluster.monitors[leader].signal(Signal::CONT);
    await_monitors(&cluster, 3);
    bank.audit();
    cluster.assert_sound();
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_client_that_knows_only_a_standby_finds_the_leader() {
    let cluster = start("shm", "standby");
    let standby = cluster.address.split(',').nth((cluster.leader() + 1) % 3).unwrap();
    cluster.run(&format!("status --cluster {standby}")).ok();
    Shell::start(&mut pandora(&format!("shell --json --cluster {standby}"))).ok("create t");
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn up_runs_three_monitors() {
    let args = format!("up --listen 127.0.0.1:0 --memory 32MiB --zookeeper {}", ensemble());
    let mut up = Process::spawn(&mut pandora(&args));
    let args = format!("status --json --cluster {}", up.ready());
    eventually("there are three", || {
        pids(&run(&mut pandora(&args), "").json()["monitors"]).len() == 3
    });
    up.signal(Signal::TERM);
    assert!(!up.end().stderr.contains("left behind"));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn the_znodes_of_up_are_removed_even_if_it_is_killed() {
    let args = format!("up --listen 127.0.0.1:0 --memory 32MiB --zookeeper {}", ensemble());
    let mut up = Process::spawn(&mut pandora(&format!("{args} --replicas 3")));
    let status = run(&mut pandora(&format!("status --json --cluster {}", up.ready())), "").json();
    let location = flag_of(pids(&status["monitors"])[0], "--zookeeper");
    up.kill();
    assert!(!up.end().stderr.contains("left behind"));
    // A monitor that found the old state would keep its three replicas.
    assert_eq!(Cluster::with("shm", 0, &format!("--zookeeper {location}")).status()["replicas"], 2);
}

#[test]
fn a_monitor_that_cannot_reach_its_ensemble_says_so() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    let args = format!("monitor --listen 127.0.0.1:0 --zookeeper {address}");
    run(&mut pandora(&args), "")
        .fails(1, &format!("ZooKeeper at {address}/pandora: cannot connect"));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_monitor_with_another_secret_is_refused_and_the_cluster_goes_on() {
    let cluster = start("shm", "secret");
    let leader = cluster.leader();
    let location = format!("{}/tests-{}/secret", ensemble(), std::process::id());
    let mut newcomer = pandora(&format!("monitor --listen 127.0.0.1:0 --zookeeper {location}"));
    run(newcomer.env("PANDORA_SECRET", "another"), "").fails(1, "a cluster that has no secret");
    assert_eq!(cluster.leader(), leader);
    cluster.assert_sound();
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_monitor_that_advertises_the_leaders_address_is_refused_and_the_leader_stays() {
    let cluster = start("shm", "twin");
    let leader = cluster.leader();
    let address = cluster.address.split(',').nth(leader).unwrap();
    let location = format!("{}/tests-{}/twin", ensemble(), std::process::id());
    let args = format!("monitor --listen 127.0.0.1:0 --advertise {address} --zookeeper {location}");
    run(&mut pandora(&args), "").fails(1, &format!("already has a running monitor at {address}"));
    assert_eq!(cluster.leader(), leader);
    cluster.assert_sound();
}
