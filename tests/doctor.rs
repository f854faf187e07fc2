//! `pandora doctor` says what the servers themselves would.

use std::net::TcpListener;

use crate::support::*;

#[test]
fn a_transport_that_does_not_work_fails_only_if_it_is_asked_for() {
    let run = |args| run(pandora(args).env("PANDORA_RDMA_DEVICE", "absent0"), "");
    let report = run("doctor --memory 64MiB --listen 127.0.0.1:0 --json").json();
    let checks = report["checks"].as_array().unwrap();
    // Whether a stopped client can be fenced depends on the host.
    let verdicts = checks
        .iter()
        .filter(|check| check["name"] != "shm-fence")
        .map(|check| format!("{}={}", check["name"].as_str().unwrap(), check["ok"]));
    assert_eq!(
        Vec::from_iter(verdicts).join(" "),
        "shm=true tcp=true verbs=false descriptors=true listen=true"
    );

    run("doctor --transport verbs --listen 127.0.0.1:0").fails(1, "see verbs");
    run("up --transport verbs --listen 127.0.0.1:0")
        .fails(1, checks[2]["detail"].as_str().unwrap());
}

#[test]
fn each_obstacle_is_named_with_its_remedy() {
    let occupant = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = format!("--listen {}", occupant.local_addr().unwrap());
    let few_descriptors = ["prlimit".into(), "--nofile=100".into()];
    for (wrapper, args, words) in [
        (&[][..], &*taken, "the port is in use"),
        (&[], "--listen 127.0.0.1:0 --memory 1000TiB", "lower --memory"),
        (&few_descriptors, "--listen 127.0.0.1:0", "ulimit -n"),
    ] {
        let ended = run(&mut pandora_under(wrapper, &format!("doctor --transport shm {args}")), "");
        assert_has(&ended.stdout, words);
        ended.fails(1, "not ready");
    }
}

const CHECK_SHM: &str = "doctor --transport shm --memory 64MiB --listen 127.0.0.1:0";

#[test]
#[cfg(all(target_arch = "x86_64", target_env = "gnu"))]
fn with_restartable_sequences_a_stopped_client_is_said_to_be_fenced() {
    assert_has(&run(&mut pandora(CHECK_SHM), "").ok(), "shm-fence    ok");
}

#[test]
fn without_restartable_sequences_the_host_is_ready_and_the_remedy_is_named() {
    let report = run(pandora(CHECK_SHM).env("GLIBC_TUNABLES", "glibc.pthread.rseq=0"), "").ok();
    for words in ["shm-fence    no", "--shm-fence kill", "glibc.pthread.rseq"] {
        assert_has(&report, words);
    }
}

#[test]
fn a_cluster_is_joined_and_read() {
    let cluster = Cluster::new("tcp");
    let args = format!("doctor --memory 64MiB --listen 127.0.0.1:0 --cluster {}", cluster.address);
    assert_has(&cluster.run(&args).ok(), "joined");
}

on_shm_and_tcp!(the_fabric_to_each_memory_node_is_tested_and_no_stored_byte_changes);

fn the_fabric_to_each_memory_node_is_tested_and_no_stored_byte_changes(transport: &str) {
    let cluster = Cluster::with(transport, 2, "");
    let rows = cluster.fill(20);
    let doctor = |transport| {
        let flags = format!("--memory 64MiB --listen 127.0.0.1:0 --cluster {}", cluster.address);
        cluster.run(&format!("doctor --transport {transport} {flags}")).ok()
    };
    let report = doctor(transport);
    for name in ["byte-order", "latch-race", "whole-words", "ordering", "revocation", "speed"] {
        assert_eq!(report.matches(&format!("{name:<12} ok  memory node")).count(), 2, "{report}");
    }
    cluster.assert_ballast(rows);
    cluster.assert_sound();

    let other = if transport == "shm" { "tcp" } else { "shm" };
    assert_has(&doctor(other), &format!("not tested: the cluster's transport is {transport}"));
}
