//! How soon a store says that real servers are out of reach. The times are taken at the store,
//! because only a leader answers `status`.

use std::fs;
use std::time::{Duration, Instant};

use pandora_recovery::store::{Applicant, Store, StoreEvent, ZooKeeperOptions, ZooKeeperStore};

use super::servers::Server;
use crate::support::*;

/// Long enough to tell from the delays of a busy machine.
const SESSION_TIMEOUT: Duration = Duration::from_secs(5);

/// Nothing dials the monitor's address.
fn open(server: &Server, port: u16) -> Box<dyn Store> {
    let mut options = ZooKeeperOptions::new(&server.address);
    options.session_timeout = SESSION_TIMEOUT;
    let address = format!("127.0.0.1:{port}");
    let applicant = Applicant { address: &address, bound: address.parse().unwrap(), secret: None };
    let mut store = ZooKeeperStore::open(&options, applicant).unwrap();
    await_event(&mut *store, |event| matches!(event, StoreEvent::Monitors(_)));
    store
}

#[track_caller]
fn await_event(store: &mut dyn Store, wanted: impl Fn(&StoreEvent) -> bool) -> StoreEvent {
    let mut found = None;
    eventually("the store has the event", || {
        found = std::iter::from_fn(|| store.poll()).find(&wanted);
        found.is_some()
    });
    found.unwrap()
}

/// Asserts that the next news of reach from every store is `expected`. Returns how long that took.
#[track_caller]
fn await_reach(stores: &mut [Box<dyn Store>], expected: bool) -> Duration {
    let began = Instant::now();
    for store in stores {
        let is_news =
            |e: &StoreEvent| matches!(e, StoreEvent::OutOfReach(_) | StoreEvent::Failed(_));
        match await_event(&mut **store, is_news) {
            StoreEvent::OutOfReach(why) => assert_eq!(why.is_none(), expected, "{why:?}"),
            event => panic!("{event:?}"),
        }
    }
    began.elapsed()
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn leader_and_standby_say_once_that_a_server_is_dead_or_frozen_and_once_that_it_is_back() {
    let home = tempfile::tempdir().unwrap();
    let mut server = Server::start(home.path(), "");
    server.await_mode();
    let mut stores = [open(&server, 1), open(&server, 2)];

    server.process.kill();
    let took = await_reach(&mut stores, false);
    assert!(took < Duration::from_secs(1), "{took:?}");
    // By now the leader has tried many times, and its session has run out.
    await_event(&mut *stores[0], |event| {
        assert!(!matches!(event, StoreEvent::OutOfReach(_)), "{event:?}");
        matches!(event, StoreEvent::Deposed(_))
    });
    server.restart();
    await_reach(&mut stores, true);

    server.process.signal(Signal::STOP);
    let took = await_reach(&mut stores, false);
    assert!(took < SESSION_TIMEOUT, "{took:?}");
    server.process.signal(Signal::CONT);
    await_reach(&mut stores, true);
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_server_that_answers_but_has_lost_its_quorum_is_out_of_reach() {
    let directory = tempfile::tempdir().unwrap();
    let mut servers = Server::start_three(directory.path());
    servers.sort_by_cached_key(|server| server.await_mode() != "leader");
    let [leader, followers @ ..] = &servers;
    let mut stores = [open(leader, 1), open(leader, 2)];

    followers.iter().for_each(|server| server.process.signal(Signal::STOP));
    let took = await_reach(&mut stores, false);
    assert!(took < SESSION_TIMEOUT, "{took:?}");
    followers.iter().for_each(|server| server.process.signal(Signal::CONT));
    await_reach(&mut stores, true);
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_monitor_whose_server_comes_back_empty_ends_and_names_the_remedy() {
    let home = tempfile::tempdir().unwrap();
    let mut server = Server::start(home.path(), "");
    server.await_mode();
    let args = format!("monitor --listen 127.0.0.1:0 --zookeeper {}", server.address);
    let mut monitor = Process::spawn(&mut pandora(&args));
    monitor.ready();
    server.process.kill();
    fs::remove_dir_all(home.path().join("version-2")).unwrap();
    server.restart();
    let ended = monitor.end();
    assert!(ended.stderr.matches("WARN").count() <= 4, "{}", ended.stderr);
    ended.fails(1, "pandora monitor --salvage");
}
