//! A lone monitor that dies, and is restarted from its file.

use std::fs;

use crate::support::*;

on_shm_and_tcp!(
    transactions_go_on_without_a_monitor_and_it_catches_up,
    a_recovery_that_was_cut_short_is_finished_by_the_next_monitor,
);

fn transactions_go_on_without_a_monitor_and_it_catches_up(transport: &str) {
    let mut cluster = Cluster::new(transport);
    let (bank, holder, survivor) = (Bank::open(cluster.db()), cluster.shell(), cluster.shell());
    holder.ok("create t; put t k old; begin; lock t k; put t k lost");
    survivor.ok("put t l 1");
    cluster.monitors[0].kill();
    drop(holder);
    // Long enough for any lease or suspicion to run out.
    let began = std::time::Instant::now();
    while began.elapsed().as_secs() < 3 {
        bank.await_progress();
    }
    survivor.ok("put t l 2");
    cluster.run("status").fails(1, "cannot reach a monitor");

    cluster.restart_monitor(0);
    survivor.assert_value("lock t k", "old");
    cluster.shell().assert_value("get t l", "2");
    bank.audit();
    cluster.assert_sound();
}

fn a_recovery_that_was_cut_short_is_finished_by_the_next_monitor(transport: &str) {
    let mut cluster = Cluster::with(transport, 3, "--replay-delay 2s");
    let (bank, holder) = (Bank::open(cluster.db()), cluster.shell());
    holder.ok("create t; put t k old; begin; lock t k; put t k lost");
    drop(holder);
    cluster.await_status("the recovery has begun", |status| {
        status["compute_nodes"].as_array().unwrap().iter().any(|node| node["state"] == "recovering")
    });
    cluster.restart_monitor(0);
    cluster.shell().assert_value("lock t k", "old");
    bank.audit();
    cluster.run("check").ok();
}

#[test]
fn a_monitor_that_finds_every_node_gone_says_how_to_start_afresh() {
    let mut cluster = Cluster::new("shm");
    cluster.shell().ok("create t; put t k v");
    cluster.monitors[0].kill();
    cluster.nodes.clear();
    cluster.restart_monitor(0);
    let status = cluster.await_status("it says so", |s| s["notes"].to_string().contains("afresh"));
    assert_eq!(status["healthy"], false);
    eventually("it logs it too", || cluster.monitors[0].log().contains("afresh"));

    cluster.monitors[0].kill();
    fs::remove_dir_all(cluster.directory.path().join("state")).unwrap();
    cluster.restart_monitor(0);
    (0..2).for_each(|_| cluster.add_node());
    cluster.shell().fails("get t k", "no_table");
}
