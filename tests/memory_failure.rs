//! Memory nodes that die, freeze and join.

use crate::support::*;

on_shm_and_tcp!(
    replicas_are_rebuilt_so_that_a_second_node_can_be_lost,
    a_node_that_joins_takes_over_lost_replicas,
    a_frozen_node_is_removed_and_comes_back_empty,
    more_failures_than_replicas_is_an_error_and_never_an_empty_table,
);

fn replicas_are_rebuilt_so_that_a_second_node_can_be_lost(transport: &str) {
    let mut cluster = Cluster::with(transport, 4, "");
    let (bank, holder) = (Bank::open(cluster.db()), cluster.shell());
    holder.ok("create t; put t k old; begin; lock t k; put t k lost");
    let epoch = cluster.status()["epoch"].as_u64();
    cluster.nodes.remove(0);
    drop(holder);
    bank.await_progress();
    assert!(cluster.await_healthy()["epoch"].as_u64() > epoch);
    cluster.nodes.remove(0);
    bank.audit();
    cluster.shell().assert_value("lock t k", "old");
    cluster.assert_sound();
}

fn a_node_that_joins_takes_over_lost_replicas(transport: &str) {
    let mut cluster = Cluster::with(transport, 2, "");
    let bank = Bank::open(cluster.db());
    for _ in 0..2 {
        cluster.nodes.remove(0);
        bank.await_progress();
        let status = cluster.await_status("it has left", |s| pids(&s["memory_nodes"]).len() == 1);
        assert_eq!(status["healthy"], false);
        assert_has(&cluster.run("status").ok(), "replicas are whole");
        cluster.add_node();
        cluster.await_healthy();
    }
    bank.audit();
    cluster.assert_sound();
}

fn a_frozen_node_is_removed_and_comes_back_empty(transport: &str) {
    let cluster = Cluster::new(transport);
    let bank = Bank::open(cluster.db());
    cluster.nodes[0].signal(Signal::STOP);
    cluster.await_status("it is removed", |status| pids(&status["memory_nodes"]).len() == 2);
    bank.await_progress();
    cluster.nodes[0].signal(Signal::CONT);
    assert_eq!(cluster.await_healthy()["memory_nodes"][2]["id"], 4);
    bank.audit();
    cluster.assert_sound();
}

fn more_failures_than_replicas_is_an_error_and_never_an_empty_table(transport: &str) {
    let mut cluster = Cluster::with(transport, 2, "");
    let shell = cluster.shell();
    shell.ok("create t; put t k v");
    cluster.nodes.clear();
    let status = cluster.await_status("the loss is reported", |s| s["lost_partitions"][0] == 0);
    assert_eq!(status["healthy"], false);
    assert_has(&cluster.run("status").ok(), "lost partitions");
    cluster.add_node();
    cluster.add_node();
    assert_has(&shell.fails("get t k", "unavailable"), "replica");
    assert_eq!(cluster.status()["healthy"], false);
}
