//! Cuts of a lone monitor, or of one member. None may cost a replica.

use std::thread;
use std::time::{Duration, Instant};

use super::*;

/// One monitor and four memory nodes, of which two join after `start_clients`.
fn start_with<T>(start_clients: impl FnOnce(&mut Site) -> T) -> (Site, T) {
    start_suspecting_after("1s", start_clients)
}

fn start_suspecting_after<T>(time: &str, start_clients: impl FnOnce(&mut Site) -> T) -> (Site, T) {
    let mut site = Site::empty();
    site.add_monitor_with("--dir state", time);
    (0..2).for_each(|_| site.add_node());
    let clients = start_clients(&mut site);
    (0..2).for_each(|_| site.add_node());
    site.await_rest();
    site.first_ids = ids(&site.status());
    (site, clients)
}

fn start() -> Site {
    let (site, ()) = start_with(Site::add_workers);
    await_commits(&site.workers);
    site
}

/// A client that needs no monitor, as the workers do for their snapshots.
fn start_shell(site: &mut Site) -> (Shell, Host) {
    let host = site.network.add_host();
    let shell = Shell::start(&mut site.command(&host, "shell --json"));
    shell.ok("create t; put t k 0");
    (shell, host)
}

/// Has `shell` write and read for so long, with no failure.
#[track_caller]
fn work(shell: &Shell, seconds: u64) {
    let began = Instant::now();
    for round in (0..).take_while(|_| began.elapsed() < Duration::from_secs(seconds)) {
        shell.ok(&format!("put t k {round}"));
        shell.assert_value("get t k", round.to_string());
        thread::sleep(Duration::from_millis(20));
    }
}

impl Site {
    /// Waits until no replica is being moved, and none is about to be. A barrier that met a cut would
    /// rightly cost a node.
    fn await_rest(&self) {
        let is_quiet = |status: &Value| {
            status["healthy"] == true
                && status["notes"] == serde_json::json!([])
                && pids(&status["memory_nodes"]).len() == self.nodes.len()
        };
        eventually("the replicas are spread", || {
            let before = self.status();
            thread::sleep(Duration::from_secs(1));
            let after = self.status();
            // Workers take snapshots all the time, and each of those ends an epoch.
            let is_steady = before["epoch"] == after["epoch"] || !self.workers.is_empty();
            is_quiet(&before) && is_quiet(&after) && is_steady
        });
    }

    #[track_caller]
    fn await_note(&self, words: &str) {
        self.await_status(words, |status| status["notes"].to_string().contains(words));
    }

    #[track_caller]
    fn assert_no_node_was_removed(&self) {
        let log = self.monitors[0].process.log();
        assert!(!log.contains("removing a memory node"), "{log}");
    }

    /// Mends the network, and checks that everybody comes back as who they were.
    #[track_caller]
    fn heal_with_no_loss(&self) {
        self.machines().for_each(|machine| machine.host.heal());
        self.await_status("everybody is heard again", |status| status["healthy"] == true);
        self.assert_no_node_was_removed();
        assert_eq!(ids(&self.status()), self.first_ids);
    }
}

/// By default the kernel would give up on its connections within 10 s, before it suspects anybody.
#[test]
#[ignore = "needs network namespaces; run by scripts/test"]
fn a_lenient_monitor_takes_no_cut_for_a_hang_up() {
    let (site, (shell, _host)) = start_suspecting_after("12s", start_shell);
    site.isolate(&[&site.monitors[0]]);
    work(&shell, 11);
    site.heal_with_no_loss();
}

#[test]
#[ignore = "needs network namespaces; run by scripts/test"]
fn a_lone_monitor_that_was_cut_off_waits_for_everybody_to_come_back() {
    let (site, (shell, host)) = start_with(start_shell);
    // The longer cut outlasts the connections.
    for seconds in [3, 7] {
        let monitor = &site.monitors[0];
        site.isolate(&[monitor]);
        monitor.host.stop_hearing(&host);
        work(&shell, seconds);
        site.await_note("it may be this monitor that is cut off");
        site.heal_with_no_loss();
    }
    work(&shell, 1);
}

#[test]
#[ignore = "needs network namespaces; run by scripts/test"]
fn a_monitor_that_is_cut_off_from_the_memory_nodes_stops_no_client() {
    let (site, (shell, _host)) = start_with(start_shell);
    for nodes in [&site.nodes[..1], &site.nodes[..]] {
        separate(&site.monitors[0], nodes);
        // Until the leader has noticed the cut, `status` would join, and so have the one node removed.
        work(&shell, 3);
        site.await_note("cut off from memory nodes that members still reach");
        let notes = site.status()["notes"].to_string();
        assert!(!notes.contains("gone") && !notes.contains("lost"), "{notes}");
        site.heal_with_no_loss();
    }
}

#[test]
#[ignore = "needs network namespaces; run by scripts/test"]
fn a_client_that_cannot_reach_memory_nodes_is_the_one_to_go() {
    for first_node in [0, 3] {
        let site = start();
        separate(&site.workers[0], &site.nodes[first_node..]);
        let evictions = || site.workers[0].process.log().matches("was evicted").count();
        eventually("it has been evicted again and again", || evictions() >= 3);
        await_commits(&site.workers[1..]);
        site.assert_no_node_was_removed();
        site.heal_and_judge();
    }
}

#[test]
#[ignore = "needs network namespaces; run by scripts/test"]
fn an_archive_that_cannot_reach_a_memory_node_stops_the_writers_once() {
    let mut site = start();
    let host = site.network.add_host();
    let archive = site.boot(host, "archive --dir data");
    separate(&archive, &site.nodes[..1]);
    let evictions = || archive.process.log().matches("was evicted").count();
    eventually("it has been evicted again and again", || evictions() >= 3);
    await_commits(&site.workers);
    let log = site.monitors[0].process.log();
    assert_eq!(log.matches("an archive is attached").count(), 1, "{log}");
    let status = site.status();
    let notes = status["notes"].to_string();
    assert_has(&notes, "it has to reach every memory node");
    assert!(status["healthy"] == false && !notes.contains("compute node"), "{status}");

    archive.host.heal();
    site.nodes[0].host.heal();
    site.await_status("it is current again", |status| status["durable"] == true);
    site.assert_no_node_was_removed();
    site.heal_and_judge();
}

#[test]
#[ignore = "needs network namespaces; run by scripts/test"]
fn a_link_that_is_idle_stays_open_behind_a_firewall() {
    let mut site = Site::empty();
    site.add_monitor("--dir state");
    (0..2).for_each(|_| site.add_node());
    let host = site.network.add_host();
    host.forget_connections_after(7);
    let shell = Shell::start(&mut site.command(&host, "shell --json"));
    shell.ok("create t; put t k v");
    let before = ids(&site.status());
    thread::sleep(Duration::from_secs(9));
    shell.ok("put t k w");
    assert_eq!(ids(&site.status()), before);
}
