//! What `status` says when the monitors could not recover from another failure.

use std::fs;

use super::servers::Server;
use super::{await_monitors, start};
use crate::support::*;

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn one_monitor_of_three_is_not_healthy_until_it_is_meant_to_be_alone() {
    let mut cluster = start("shm", "majority");
    cluster.shell().ok("create t");
    cluster.monitors[2].kill();
    cluster.await_harmless_note("only 2 of the 3 monitors");
    cluster.monitors[1].kill();
    assert_eq!(cluster.await_note("only 1 of the 3 monitors")["healthy"], false);
    cluster.restart_monitor(0);
    assert_eq!(cluster.await_note("only 1 of the 3 monitors")["healthy"], false);
    cluster.respawn_monitor(0, "--monitors 1").ready();
    cluster.await_healthy();
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_cluster_is_not_healthy_while_its_store_is_down_and_is_salvaged_if_that_comes_back_empty() {
    let home = tempfile::tempdir().unwrap();
    let mut server = Server::start(home.path(), "");
    server.await_mode();
    let mut cluster = Cluster::with("tcp", 3, &format!("--zookeeper {}", server.address));
    await_monitors(&cluster, 3);
    let bank = Bank::open(cluster.db());

    server.process.kill();
    assert_eq!(cluster.await_note("the store is out of reach")["healthy"], false);
    assert_eq!(cluster.await_note("no monitor leads")["healthy"], false);
    bank.await_progress();
    server.restart();
    cluster.await_healthy();

    server.process.kill();
    fs::remove_dir_all(home.path().join("version-2")).unwrap();
    server.restart();
    cluster.monitors.iter_mut().for_each(|monitor| monitor.end().fails(1, "--salvage"));
    bank.await_progress();
    cluster.respawn_monitor(1, "--salvage").ready();
    [0, 2].into_iter().for_each(|index| cluster.restart_monitor(index));
    await_monitors(&cluster, 3);
    bank.audit();
    cluster.assert_sound();
}
