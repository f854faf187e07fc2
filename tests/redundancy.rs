//! Replicas that come back whenever there is a way.

use pandora::{Error, Options};
use pandora_recovery::ask_status;

use crate::support::*;

on_shm_and_tcp!(empty_partitions_are_given_back_so_that_the_rest_can_be_rebuilt);

fn empty_partitions_are_given_back_so_that_the_rest_can_be_rebuilt(transport: &str) {
    let mut cluster = Cluster::new(transport);
    cluster.fill(100);
    cluster.await_harmless_note("too full to rebuild");
    cluster.shell().ok("drop ballast; create t; put t k v");
    cluster.await_status("it is no longer too full", |status| {
        status["used_bytes"].is_u64() && !status["notes"].to_string().contains("too full")
    });
    cluster.nodes.remove(0);
    assert_eq!(cluster.await_healthy()["partitions"], 24);
    cluster.shell().assert_value("get t k", "v");
    cluster.assert_sound();

    // The cluster grows into them again.
    cluster.add_node();
    let rows = cluster.fill(100);
    assert_eq!(cluster.await_healthy()["partitions"], 36);
    cluster.assert_ballast(rows);
    cluster.assert_sound();
}

#[test]
fn a_drop_after_the_loss_makes_room_too() {
    let mut cluster = Cluster::new("shm");
    cluster.fill(100);
    cluster.nodes.remove(0);
    assert_eq!(cluster.await_note("or drop some tables")["healthy"], false);
    cluster.shell().ok("drop ballast");
    cluster.assert_sound();
}

#[test]
fn thinly_used_partitions_are_emptied_so_that_the_rest_can_be_rebuilt() {
    let mut cluster = Cluster::new("shm");
    let rows = cluster.fill(100);
    let db = cluster.db();
    let table = db.open_table::<u64, [u8]>("ballast").unwrap();
    // Each slab keeps three rows of eight, too many for compaction in the background.
    let survives = |key: &u64| key % 8 < 3;
    let doomed = Vec::from_iter((0..rows).filter(|key| !survives(key)));
    for keys in doomed.chunks(64) {
        db.transact(|tx| keys.iter().try_for_each(|key| tx.delete(&table, key))).unwrap();
    }
    cluster.await_status("it is no longer too full", |status| {
        status["used_bytes"].is_u64() && !status["notes"].to_string().contains("too full")
    });
    cluster.nodes.remove(0);
    cluster.await_status("the node is out", |status| pids(&status["memory_nodes"]).len() == 2);
    assert_eq!(cluster.await_healthy()["partitions"], 24);
    for key in 0..rows {
        let value = db.transact(|tx| tx.get(&table, &key)).unwrap();
        assert_eq!(value, survives(&key).then(|| vec![7; 8000]));
    }
    cluster.assert_sound();
}

#[test]
fn a_drain_gives_empty_partitions_back_rather_than_give_up() {
    let mut cluster = Cluster::new("shm");
    cluster.fill(100);
    cluster.shell().ok("drop ballast");
    let mut node = cluster.nodes.remove(0);
    node.signal(Signal::TERM);
    node.end().ok();
    cluster.assert_sound();
}

#[test]
fn with_every_seat_taken_the_clusters_own_work_goes_on() {
    let mut cluster = Cluster::with("shm", 3, "");
    let shell = cluster.shell();
    shell.ok("create t; put t k v");
    let maximum = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum;
    let limit = rustix::process::Rlimit { current: maximum, maximum };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, limit).unwrap();
    let connect = || Options::new().cache_bytes(0).connect(&cluster.address);
    let _clients = Vec::from_iter((1..256).map(|_| connect().unwrap()));
    assert!(matches!(connect(), Err(Error::Unavailable(why)) if why.contains("256")));

    cluster.nodes.remove(0);
    cluster.await_healthy();
    cluster.run("dump backup.jsonl").ok();
    shell.ok("drop t");
    cluster.run("restore backup.jsonl").ok();
    cluster.run("check").ok();
    shell.assert_value("get t k", "v");
    let status = cluster.await_status("memory is measured", |status| status["used_bytes"].is_u64());
    assert_eq!(pids(&status["compute_nodes"]).len(), 256);
}

#[test]
fn a_whole_zone_can_be_lost() {
    let mut cluster = Cluster::with("tcp", 0, "");
    for zone in ["east", "east", "west", "west"] {
        cluster.add_node_with(&format!("--zone {zone}"));
    }
    let bank = Bank::open(cluster.db());
    assert_eq!(cluster.status()["memory_nodes"][3]["zone"], "west");
    cluster.nodes[..2].iter().for_each(|node| node.signal(Signal::STOP));
    cluster.nodes.drain(..2);
    bank.await_progress();
    cluster.await_healthy();

    // Replicas that had to share a zone move apart once there is another.
    (0..2).for_each(|_| _ = cluster.add_node_with("--zone east"));
    let monitors = [cluster.address.clone()];
    eventually("every partition is in both zones", || {
        let view = ask_status(&monitors, None, PATIENCE).unwrap().view;
        let is_east = |id| view.node(id).is_some_and(|node| node.offer.zone == "east");
        view.placed().all(|(_, p)| p.replicas.len() == 2 && p.whole_on().any(is_east))
    });
    cluster.nodes[..2].iter().for_each(|node| node.signal(Signal::STOP));
    cluster.nodes.drain(..2);
    bank.audit();
    cluster.assert_sound();
}

#[test]
fn the_zone_is_the_hosts_name_unless_it_is_given() {
    let cluster = Cluster::with("shm", 1, "");
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    assert_eq!(cluster.status()["memory_nodes"][0]["zone"], host);
    cluster.run("memory-node --zone=").fails(2, "--zone");
}

#[test]
fn a_small_node_at_formation_is_warned_of_and_the_later_error_names_the_way_out() {
    let mut cluster = Cluster::with("shm", 0, "");
    for size in ["16MiB", "256MiB", "256MiB"] {
        let node = Process::spawn(&mut cluster.command(&format!("memory-node --memory {size}")));
        node.ready();
        cluster.nodes.push(node);
    }
    let db = cluster.db();
    assert_has(&cluster.monitors[0].await_log("less than 2 MiB"), "WARN");
    cluster.await_harmless_note("formed with a small memory node");
    let table = db.table::<u8, [u8]>("t").unwrap();
    let value = vec![0; 1 << 20];
    let error = db.transact(|tx| (0..3).try_for_each(|key| tx.put(&table, &key, &value[..])));
    assert_has(&error.unwrap_err().to_string(), "restore a dump into a new cluster");
}
