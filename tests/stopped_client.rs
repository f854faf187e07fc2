//! A `shm` client that is stopped in the middle of a verb holds nobody up.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Instant;

use crate::support::*;

fn is_stopped(pid: u32) -> bool {
    fs::read_dir(format!("/proc/{pid}/task")).unwrap().all(|task| {
        let stat = fs::read_to_string(task.unwrap().path().join("stat"));
        stat.is_ok_and(|stat| stat.contains(") T "))
    })
}

/// A gate's first word says who is inside.
fn is_inside_a_gate(pid: u32) -> bool {
    let memory = File::open(format!("/proc/{pid}/mem")).unwrap();
    let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    maps.lines().filter(|line| line.contains("pandora-gate")).any(|line| {
        let address = u64::from_str_radix(line.split('-').next().unwrap(), 16).unwrap();
        let mut inside = [0; 4];
        memory.read_exact_at(&mut inside, address).unwrap();
        inside != [0; 4]
    })
}

fn stop_inside_a_verb(pid: u32) {
    eventually("the client stops inside a verb", || {
        signal(pid, Signal::STOP);
        let began = Instant::now();
        while !is_stopped(pid) {
            assert!(began.elapsed() < PATIENCE, "the client does not stop");
            thread::yield_now();
        }
        let is_inside = is_inside_a_gate(pid);
        if !is_inside {
            signal(pid, Signal::CONT);
        }
        is_inside
    });
}

/// Runs `bystander` while a busy client is stopped inside a verb. The client then goes on.
fn beside_a_stopped_client(bystander: impl FnOnce(&mut Cluster)) {
    let mut cluster = Cluster::new("shm");
    let client = cluster.shell();
    let pid = client.0.pid();
    client.ok("create busy; create other; put other k v");
    let id_of_client = |cluster: &Cluster| {
        let status = cluster.status();
        let mut members = status["compute_nodes"].as_array().unwrap().iter();
        members.find(|member| member["pid"] == pid).map(|member| member["id"].as_u64())
    };
    let first_id = id_of_client(&cluster);
    let is_done = Arc::new(AtomicBool::new(false));
    let is_told = is_done.clone();
    let busy = thread::spawn(move || {
        let put = format!("put busy k {}", "x".repeat(20_000));
        while !is_told.load(Relaxed) {
            client.ok(&put);
        }
        client
    });

    stop_inside_a_verb(pid);
    bystander(&mut cluster);
    assert!(is_stopped(pid));
    assert_eq!(id_of_client(&cluster), None);

    is_done.store(true, Relaxed);
    signal(pid, Signal::CONT);
    let client = busy.join().unwrap();
    client.ok("put busy k resumed");
    cluster.shell().assert_value("get busy k", "resumed");
    assert!(id_of_client(&cluster) > first_id);
    cluster.assert_sound();
}

#[test]
fn a_drop_and_a_dump_complete_and_the_client_rejoins() {
    beside_a_stopped_client(|cluster| {
        cluster.shell().ok("drop other");
        assert_has(&cluster.run("dump -").ok(), "busy");
    });
}

#[test]
fn a_memory_node_fails_over_and_the_client_rejoins() {
    beside_a_stopped_client(|cluster| {
        cluster.nodes.remove(0).kill();
        cluster.await_healthy();
        cluster.shell().assert_value("get other k", "v");
    });
}
