//! A monitor whose state is lost, damaged or out of date, beside memory nodes that are not.

use std::fs;

use crate::support::*;

on_shm_and_tcp!(salvage_loses_no_acknowledged_commit);

fn lose_state(cluster: &mut Cluster) {
    cluster.monitors[0].kill();
    fs::remove_dir_all(cluster.directory.path().join("state")).unwrap();
}

fn salvage_loses_no_acknowledged_commit(transport: &str) {
    let mut cluster = Cluster::new(transport);
    let bank = Bank::open(cluster.db());
    for _ in 0..2 {
        let holder = cluster.shell();
        holder.ok("create t; put t k old; begin; lock t k; put t k lost");
        lose_state(&mut cluster);
        drop(holder);
        bank.await_progress();

        // The operator's first try, and what it says.
        cluster.restart_monitor(0);
        assert_eq!(cluster.await_note("monitor --salvage")["healthy"], false);
        cluster.run("shell").fails(1, "monitor --salvage");

        cluster.respawn_monitor(0, "--salvage").ready();
        cluster.shell().assert_value("lock t k", "old");
        bank.await_progress();
    }
    cluster.respawn_monitor(0, "--salvage").end().fails(1, "state is not empty");
    cluster.restart_monitor(0);
    cluster.nodes.remove(0);
    bank.audit();
    cluster.assert_sound();
}

#[test]
fn a_node_that_joined_a_monitor_with_no_state_joins_the_salvaged_cluster() {
    let mut cluster = Cluster::new("shm");
    cluster.shell().ok("create t; put t k v");
    lose_state(&mut cluster);
    cluster.restart_monitor(0);
    cluster.add_node();
    cluster.respawn_monitor(0, "--salvage").ready();
    cluster.assert_sound();
    cluster.shell().assert_value("get t k", "v");
}

#[test]
fn salvage_does_without_a_node_that_is_not_needed() {
    let mut cluster = Cluster::new("tcp");
    cluster.shell().ok("create t; put t k v");
    lose_state(&mut cluster);
    cluster.nodes[0].signal(Signal::STOP);
    cluster.respawn_monitor(0, "--salvage").ready();
    cluster.shell().assert_value("get t k", "v");
    cluster.nodes[0].signal(Signal::CONT);
    cluster.assert_sound();
}

#[test]
fn salvage_names_the_needed_nodes_that_are_missing_and_can_be_tried_again() {
    let mut cluster = Cluster::new("tcp");
    cluster.shell().ok("create t; put t k v");
    let address = cluster.status()["memory_nodes"][1]["address"].as_str().unwrap().to_owned();
    lose_state(&mut cluster);
    cluster.nodes[..2].iter().for_each(|node| node.signal(Signal::STOP));
    let ended = cluster.respawn_monitor(0, "--salvage --force").end();
    assert_eq!(ended.stdout, "");
    assert_has(&ended.stderr, &address);
    ended.fails(1, "needed memory nodes are missing");

    cluster.nodes[..2].iter().for_each(|node| node.signal(Signal::CONT));
    cluster.respawn_monitor(0, "--salvage").ready();
    cluster.shell().assert_value("get t k", "v");
}

#[test]
fn salvage_never_goes_back_to_a_node_that_the_cluster_has_left_behind() {
    let mut cluster = Cluster::with("tcp", 2, "");
    let shell = cluster.shell();
    shell.ok("create t; put t k old");
    // It has no connection on which to hear that it is removed.
    cluster.monitors[0].kill();
    cluster.nodes[0].signal(Signal::STOP);
    cluster.restart_monitor(0);
    shell.ok("put t k new");
    cluster.await_status("it is removed", |status| pids(&status["memory_nodes"]).len() == 1);
    lose_state(&mut cluster);

    cluster.nodes[0].signal(Signal::CONT);
    cluster.nodes[1].signal(Signal::STOP);
    cluster.respawn_monitor(0, "--salvage").end().fails(1, "may have gone on there");
    cluster.nodes[1].signal(Signal::CONT);
    cluster.respawn_monitor(0, "--salvage").ready();
    shell.assert_value("get t k", "new");
    cluster.assert_sound();
}

#[test]
fn force_does_without_a_dead_node_that_had_everything() {
    let mut cluster = Cluster::with("shm", 2, "");
    cluster.shell().ok("create t; put t k v");
    lose_state(&mut cluster);
    cluster.nodes.remove(0);
    cluster.respawn_monitor(0, "--salvage --force").ready();
    cluster.shell().assert_value("get t k", "v");
}

#[test]
fn salvage_is_refused_while_the_old_leader_is_alive() {
    let mut cluster = Cluster::with("tcp", 0, "");
    let second = "monitor --dir second --listen";
    let mut placeholder = Process::spawn(&mut cluster.command(&format!("{second} 127.0.0.1:0")));
    let address = placeholder.ready();
    placeholder.signal(Signal::STOP);
    for _ in 0..2 {
        cluster.add_node_with(&format!("--cluster {},{address}", cluster.address));
    }
    let db = cluster.db();
    let bank = Bank::open(db.clone());
    placeholder.kill();

    let salvage = |args: String| Process::spawn(&mut cluster.command(&format!("{args} --salvage")));
    let mut known = salvage(format!("{second} {address}"));
    let mut unknown = salvage("monitor --dir third --listen 127.0.0.1:0".into());
    known.end().fails(1, &format!("still follow the monitor at {}", cluster.address));
    unknown.end().fails(1, "no memory node has come");
    assert_eq!(db.stats().rejoins, 0);
    bank.audit();
    cluster.assert_sound();
}

#[test]
fn a_state_that_was_put_back_from_a_backup_harms_nothing() {
    let mut cluster = Cluster::new("shm");
    let bank = Bank::open(cluster.db());
    // The monitor that runs on the backup then takes the very term that the nodes have had.
    cluster.monitors[0].kill();
    let backup = fs::read(cluster.state_file()).unwrap();
    cluster.restart_monitor(0);
    cluster.add_node();
    cluster.await_status("replicas have moved", |status| status["epoch"].as_u64() > Some(2));
    cluster.await_healthy();
    cluster.monitors[0].kill();
    fs::write(cluster.state_file(), backup).unwrap();

    // Each start stores a view, so the serials catch up with the nodes'.
    for _ in 0..40 {
        cluster.restart_monitor(0);
        assert_eq!(cluster.await_note("an old copy")["healthy"], false);
    }
    bank.await_progress();
    lose_state(&mut cluster);
    cluster.respawn_monitor(0, "--salvage").ready();
    bank.audit();
    cluster.assert_sound();
}

#[test]
fn a_damaged_state_is_left_alone_and_the_error_names_salvage() {
    let mut cluster = Cluster::with("shm", 0, "");
    cluster.run("monitor --listen 127.0.0.1:0 --dir state").fails(1, "another monitor is using it");
    cluster.await_status("the state is stored", |_| true);
    cluster.monitors[0].kill();
    let state = fs::read(cluster.state_file()).unwrap();
    fs::write(cluster.state_file(), &state[..state.len() - 1]).unwrap();
    let ended = cluster.respawn_monitor(0, "").end();
    assert_has(&ended.stderr, "--salvage");
    ended.fails(1, "state/view is damaged");
}
