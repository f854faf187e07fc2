//! Compute nodes that die or freeze.

use crate::support::*;

on_shm_and_tcp!(
    a_killed_holder_loses_its_lock_and_its_uncommitted_writes,
    a_frozen_holder_is_evicted_cannot_commit_and_rejoins,
);

fn a_killed_holder_loses_its_lock_and_its_uncommitted_writes(transport: &str) {
    let cluster = Cluster::new(transport);
    let (bank, survivor) = (Bank::open(cluster.db()), cluster.shell());
    for round in 0..5 {
        let mut holder = cluster.shell();
        holder
            .ok(&format!("create t; put t k {round}; begin; lock t k; put t k lost; put t l lost"));
        holder.0.kill();
        survivor.assert_value("lock t k", round.to_string());
        survivor.assert_value("get t l", ());
    }
    let mut members = [std::process::id(), survivor.0.pid()];
    members.sort();
    assert_eq!(pids(&cluster.await_healthy()["compute_nodes"]), members);
    bank.audit();
    cluster.assert_sound();
}

fn a_frozen_holder_is_evicted_cannot_commit_and_rejoins(transport: &str) {
    let cluster = Cluster::new(transport);
    let (holder, survivor) = (cluster.shell(), cluster.shell());
    holder.ok("create t; put t k old; begin; lock t k; put t k stale");
    let id_of_holder = || {
        let status = cluster.status();
        let mut members = status["compute_nodes"].as_array().unwrap().iter();
        members.find(|member| member["pid"] == holder.0.pid()).map(|member| member["id"].as_u64())
    };
    let first_id = id_of_holder();
    holder.0.signal(Signal::STOP);
    survivor.ok("put t other 1; put t k new");
    assert_eq!(id_of_holder(), None);

    holder.0.signal(Signal::CONT);
    let reply = holder.ask("commit");
    assert!(reply["error"] == "conflict" || reply["error"] == "unavailable", "{reply}");
    holder.assert_value("get t k", "new");
    holder.ok("put t k newer");
    survivor.assert_value("get t k", "newer");
    assert!(id_of_holder() > first_id);
    cluster.assert_sound();
}
