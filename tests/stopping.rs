//! Memory nodes that an operator stops.

use crate::support::*;

on_shm_and_tcp!(
    a_rolling_restart_loses_nothing_even_with_one_replica,
    a_node_with_the_last_copy_keeps_serving_until_there_is_room,
);

fn a_rolling_restart_loses_nothing_even_with_one_replica(transport: &str) {
    let mut cluster = Cluster::with(transport, 3, "--replicas 1");
    let bank = Bank::open(cluster.db());
    for _ in 0..3 {
        let mut node = cluster.nodes.remove(0);
        node.signal(Signal::TERM);
        node.end().ok();
        cluster.add_node();
        bank.await_progress();
    }
    bank.audit();
    cluster.assert_sound();
}

fn a_node_with_the_last_copy_keeps_serving_until_there_is_room(transport: &str) {
    let mut cluster = Cluster::new(transport);
    let rows = cluster.fill(72);
    cluster.nodes.remove(0);
    cluster.await_note("to rebuild them");

    let mut node = cluster.nodes.remove(0);
    node.signal(Signal::TERM);
    assert_has(&node.await_log("has the last whole replica"), "WARN");
    cluster.await_note("has the last whole replica");
    cluster.assert_ballast(rows);
    cluster.shell().ok("create t; put t k v");

    // One more node takes the last copies, but has no room for all the others.
    cluster.add_node();
    node.end().fails(1, "No data is lost");
    cluster.assert_ballast(rows);
    cluster.add_node();
    cluster.assert_sound();
}

#[test]
fn of_nodes_that_are_stopped_together_enough_stay() {
    for (replicas, staying) in [(1, 3), (2, 2), (3, 1)] {
        let mut cluster = Cluster::with("shm", 3, &format!("--replicas {replicas}"));
        let bank = Bank::open(cluster.db());
        // With the monitor stopped, no replica moves until all have had their signal.
        cluster.monitors[0].signal(Signal::STOP);
        cluster.nodes.iter().for_each(|node| node.signal(Signal::TERM));
        cluster.nodes.iter().for_each(|node| _ = node.await_log("draining"));
        cluster.monitors[0].signal(Signal::CONT);
        cluster.await_status("the rest refuse to go", |status| {
            let refusals = status["notes"].to_string().matches("last whole replica").count();
            refusals == staying && pids(&status["memory_nodes"]).len() == staying
        });
        bank.await_progress();

        let old = std::mem::take(&mut cluster.nodes);
        (0..3).for_each(|_| cluster.add_node());
        old.into_iter().for_each(|mut node| _ = node.end());
        bank.audit();
        cluster.assert_sound();
    }
}

#[test]
fn a_node_does_not_count_on_the_copy_of_one_that_has_just_frozen() {
    let mut cluster = Cluster::with("tcp", 2, "");
    cluster.shell().ok("create t; put t k v");
    cluster.nodes[0].signal(Signal::STOP);
    cluster.nodes[1].signal(Signal::TERM);
    cluster.nodes[1].await_log("has the last whole replica");
    cluster.nodes.remove(0);
    cluster.shell().assert_value("get t k", "v");
}

#[test]
fn a_node_that_the_others_have_no_room_for_warns_and_fails() {
    let mut cluster = Cluster::with("shm", 2, "");
    cluster.shell().ok("create t; put t k v");
    cluster.nodes[0].signal(Signal::TERM);
    assert_has(&cluster.nodes[0].await_log("no room"), "WARN");
    cluster.nodes[0].end().fails(1, "was not drained");
    cluster.shell().assert_value("get t k", "v");
}

#[test]
fn a_drain_says_that_it_waits_for_a_monitor_and_a_second_signal_ends_it_with_a_warning() {
    let mut cluster = Cluster::new("shm");
    cluster.shell().ok("create t");
    cluster.monitors[0].kill();
    let node = &mut cluster.nodes[0];
    node.signal(Signal::TERM);
    assert_has(&node.await_log("waits for a leading monitor"), "cannot reach a monitor");
    node.signal(Signal::TERM);
    assert!(!node.end().status.success());
    assert_has(&node.await_log("stopped without draining"), "WARN");
}

#[test]
fn hang_ups_drain_a_node_and_never_cut_it_short() {
    let mut cluster = Cluster::with("shm", 0, "--replicas 1");
    // Whoever runs the tests may have had hang-ups ignored, which a node would respect.
    let wrapper = ["env", "--default-signal=HUP"].map(String::from);
    let args = format!("memory-node --memory 32MiB --cluster {}", cluster.address);
    let mut node = Process::spawn(&mut pandora_under(&wrapper, &args));
    node.ready();
    cluster.shell().ok("create t; put t k v");
    node.signal(Signal::HUP);
    node.await_log("has the last whole replica");
    node.signal(Signal::HUP);
    cluster.add_node();
    node.end().ok();
    cluster.shell().assert_value("get t k", "v");
}

#[test]
fn a_node_that_was_taken_for_dead_while_it_drained_does_not_claim_success() {
    let mut cluster = Cluster::new("tcp");
    cluster.shell().ok("create t; put t k v");
    cluster.monitors[0].kill();
    cluster.nodes[0].signal(Signal::TERM);
    cluster.nodes[0].await_log("waits for a leading monitor");
    cluster.nodes[0].signal(Signal::STOP);
    cluster.restart_monitor(0);
    cluster.await_status("it is removed", |status| pids(&status["memory_nodes"]).len() == 2);
    cluster.nodes[0].signal(Signal::CONT);
    cluster.nodes[0].end().fails(1, "took this node for dead");
}

#[test]
#[ignore = "needs namespaces; run by scripts/test"]
fn the_first_process_of_a_container_exits_on_a_second_signal() {
    let cluster = Cluster::with("tcp", 0, "--replicas 1");
    let unshare = "setpriv --pdeathsig KILL unshare --user --map-root-user --pid --kill-child";
    let wrapper = Vec::from_iter(unshare.split(' ').map(String::from));
    let args = format!("memory-node --transport tcp --memory 32MiB --cluster {}", cluster.address);
    let mut container = Process::spawn(pandora_under(&wrapper, &args).env_remove("PANDORA_PARENT"));
    container.ready();
    cluster.shell().ok("create t; put t k v");
    let children = format!("/proc/{0}/task/{0}/children", container.pid());
    let node = std::fs::read_to_string(children).unwrap().trim().parse().unwrap();
    signal(node, Signal::TERM);
    container.await_log("a second signal");
    signal(node, Signal::TERM);
    container.end().fails(128 + Signal::TERM.as_raw(), "stopped without draining");
}
