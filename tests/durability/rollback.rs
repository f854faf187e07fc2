//! What clients and operators see when every memory node is lost.

use std::thread;
use std::time::{Duration, Instant};

use pandora::{Db, Error, Options};

use super::{count_to, counted};
use crate::support::*;

on_shm_and_tcp!(
    a_reboot_of_every_host_needs_no_command,
    a_cluster_that_was_stopped_in_order_loads_itself_whoever_looks_at_it_meanwhile,
    an_archive_joins_a_busy_cluster_and_outlasts_its_failures,
);

fn a_reboot_of_every_host_needs_no_command(transport: &str) {
    let mut cluster = Cluster::new(transport);
    let mut archive = cluster.archive("data");
    let old = cluster.db();
    count_to(&old, 50);
    old.sync().unwrap();

    let addresses = cluster.lose_nodes();
    archive.kill();
    cluster.restart_monitor(0);
    cluster.spawn_nodes_at(&addresses);
    cluster.await_note("pandora rollback");
    let _archive = cluster.archive("data");
    assert_eq!(counted(&cluster.await_loaded()), 50);
    eventually("the old handle hears of it", || old.tables() == Err(Error::RolledBack));
}

fn a_cluster_that_was_stopped_in_order_loads_itself_whoever_looks_at_it_meanwhile(transport: &str) {
    let mut cluster = Cluster::new(transport);
    let mut archive = cluster.archive("data");
    count_to(&cluster.db(), 50);
    cluster.await_status("the client has left", |it| pids(&it["compute_nodes"]).is_empty());
    archive.signal(Signal::TERM);
    archive.end().ok();
    cluster.await_note("the last archive has gone");
    cluster.run("check").ok();
    cluster.run("dump backup.jsonl").ok();

    // A program is started before the new monitor can know that the old nodes are gone.
    let addresses = cluster.lose_nodes();
    cluster.restart_monitor(0);
    cluster.spawn_nodes_at(&addresses);
    let early = thread::spawn({
        let address = cluster.address.clone();
        move || drop(Options::new().timeout(Duration::from_secs(2)).connect(&address))
    });
    cluster.await_note("pandora rollback");
    early.join().unwrap();
    let _archive = cluster.archive("data");
    assert_eq!(counted(&cluster.await_loaded()), 50);
}

fn an_archive_joins_a_busy_cluster_and_outlasts_its_failures(transport: &str) {
    let mut cluster = Cluster::new(transport);
    let db = cluster.db();
    let bank = Bank::open(db.clone());
    assert_has(&db.sync().unwrap_err().to_string(), "pandora archive --dir");
    assert_eq!(cluster.status()["durable"], false);

    let mut archive = cluster.archive("data");
    let status = cluster.status();
    let listed = &status["archives"][0];
    assert!(status["durable"] == true && listed["state"] == "current", "{status}");
    assert!(listed["pid"] == archive.pid() && listed["lag_ms"].is_u64(), "{status}");
    assert!(listed["dir"].as_str().unwrap().ends_with("/data"), "{status}");

    // Neither failure costs it a new base.
    let shell = cluster.shell();
    shell.ok("create t; put t k v");
    drop(shell);
    cluster.nodes.remove(0);
    cluster.await_healthy();
    bank.await_progress();
    db.sync().unwrap();
    assert!(cluster.directory.path().join("data/base-00000001").exists());

    // Writers go on without an archive that is silent, and it catches up when it wakes.
    archive.signal(Signal::STOP);
    assert_eq!(cluster.await_note("the last archive has gone")["healthy"], false);
    bank.await_progress();
    assert!(matches!(db.sync(), Err(Error::Unavailable(_))));
    archive.signal(Signal::CONT);
    cluster.await_loaded();
    bank.audit();

    archive.signal(Signal::TERM);
    archive.end().ok();
    let stored = Db::open(cluster.directory.path().join("data")).unwrap();
    assert_eq!(Bank::balance(&stored), Bank::balance(&db));
}

#[test]
fn nodes_at_other_addresses_wait_for_the_operator() {
    let mut cluster = Cluster::new("tcp");
    let archive = cluster.archive("data");
    let old = cluster.db();
    count_to(&old, 5);
    let numbers = old.open_table::<u64, u64>("numbers").unwrap();
    let shell = cluster.shell();
    shell.ok("create t; put t k synced; sync");
    cluster.run("rollback").fails(1, "has lost no data");

    archive.signal(Signal::STOP);
    let lost = old.table::<u64, u64>("lost").ok();
    cluster.lose_nodes();
    archive.signal(Signal::CONT);
    cluster.spawn_nodes_at(&vec!["127.0.0.1:0".into(); 2]);
    cluster.await_note("pandora rollback");
    // It may have been evicted while it was stopped.
    assert_has(&cluster.run("rollback --force").ok(), "rolled back to");

    eventually("the old handle hears of it", || old.sync() == Err(Error::RolledBack));
    let new = old.resume().unwrap();
    assert_eq!(old.clone().transact(|tx| tx.get(&numbers, &4)), Err(Error::RolledBack));
    assert_eq!(new.transact(|tx| tx.get(&numbers, &4)), Ok(Some(4)));
    let other = new.table::<u64, u64>("other").unwrap();
    new.transact(|tx| tx.put(&other, &0, &0)).unwrap();
    let through_lost = lost.map(|lost| new.transact(|tx| tx.get(&lost, &0)));
    assert!(matches!(through_lost, None | Some(Err(Error::NoTable(_)))), "{through_lost:?}");

    shell.fails("get t k", "rolled_back");
    shell.assert_value("get t k", "synced");
}

#[test]
fn an_archive_that_was_not_current_needs_force() {
    let mut cluster = Cluster::new("tcp");
    let mut archive = cluster.archive("data");
    let db = cluster.db();
    count_to(&db, 5);
    archive.signal(Signal::TERM);
    archive.end().ok();
    cluster.await_note("the last archive has gone");
    count_to(&db, 10);

    let addresses = cluster.lose_nodes();
    cluster.spawn_nodes_at(&addresses);
    cluster.await_note("pandora rollback");
    cluster.run("rollback").fails(1, "no archive is running");
    let _archive = cluster.spawn_archive("data");
    cluster.await_status("the archive is heard", |it| it["archives"][0].is_object());
    cluster.run("rollback").fails(1, "--force");
    cluster.run("rollback --force").ok();
    assert_eq!(counted(&cluster.await_loaded()), 5);
}

#[test]
fn a_new_cluster_that_loses_its_nodes_before_it_is_loaded_can_be_forced_to_start_again() {
    let first = Cluster::new("tcp");
    let mut archive = first.archive("data");
    let db = first.db();
    count_to(&db, 5);
    db.sync().unwrap();
    archive.kill();

    let mut cluster = Cluster::new("tcp");
    let [from, to] = [&first, &cluster].map(|it| it.directory.path().join("data"));
    std::fs::rename(from, to).unwrap();
    drop(cluster.db());
    let addresses = cluster.lose_nodes();
    cluster.await_status("the loss is known", |it| it["lost_partitions"][0].is_number());
    let _archive = cluster.spawn_archive("data");
    cluster.await_status("the archive is heard", |it| it["archives"][0].is_object());
    let mut rollback = Process::spawn(&mut cluster.command("rollback --force"));
    cluster.await_note("the cluster is empty");
    cluster.spawn_nodes_at(&addresses);
    rollback.end().ok();
    assert_eq!(counted(&cluster.await_loaded()), 5);
}

#[test]
fn a_commit_that_waits_for_the_disk_in_vain_has_an_unknown_outcome() {
    let cluster = Cluster::new("tcp");
    let archive = cluster.archive("data");
    let db = Options::new().sync_commits(true).connect(&cluster.address).unwrap();
    count_to(&db, 1);
    let numbers = db.open_table::<u64, u64>("numbers").unwrap();
    archive.signal(Signal::STOP);
    eventually("the archive has stopped", || is_stopped(archive.pid()));
    let outcome = db.transact(|tx| tx.put(&numbers, &1, &1));
    assert!(matches!(outcome, Err(Error::UnknownOutcome(_))), "{outcome:?}");
    assert_eq!(counted(&cluster.db()), 2);

    // With no archive at all it is refused, and has no effect.
    let outcome = db.transact(|tx| tx.put(&numbers, &2, &2));
    assert!(matches!(outcome, Err(Error::Unavailable(_))), "{outcome:?}");
    assert_eq!(counted(&cluster.db()), 2);
}

#[test]
fn the_client_of_a_cluster_that_was_replaced_fails_at_once_and_can_resume() {
    let start = |listen: &str| {
        let up = Process::spawn(&mut pandora(&format!("up --memory 32MiB --listen {listen}")));
        let address = up.ready();
        (up, address)
    };
    let (mut first, address) = start("127.0.0.1:0");
    let old = Db::connect(&address).unwrap();
    count_to(&old, 1);
    let numbers = old.open_table::<u64, u64>("numbers").unwrap();
    first.signal(Signal::TERM);
    first.end();
    let _second = start(&address);

    eventually("the old handle hears of it", || old.tables() == Err(Error::RolledBack));
    let began = Instant::now();
    let clone = old.clone();
    assert_eq!(thread::spawn(move || clone.sync()).join().unwrap(), Err(Error::RolledBack));
    assert!(began.elapsed() < Duration::from_secs(10), "it has waited for the time-out");

    let new = old.resume().unwrap();
    count_to(&new, 1);
    assert!(matches!(new.transact(|tx| tx.get(&numbers, &0)), Err(Error::NoTable(_))));
}
