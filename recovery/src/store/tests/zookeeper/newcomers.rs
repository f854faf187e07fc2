//! Monitors that do not belong with the cluster at their path.

use std::sync::Barrier;

use super::*;

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn another_secret_is_refused_and_changes_nothing_even_with_every_monitor_down() {
    for (test, rightful, other, cause) in [
        ("other-secret", Some("one"), Some("two"), "a cluster with another secret"),
        ("lacks-secret", Some("one"), None, "this monitor has none"),
        ("needless-secret", None, Some("two"), "a cluster that has no secret"),
    ] {
        let assert_harmless = || {
            let before = znodes(test, None);
            assert_refused(apply(&options(test), "b:2", other), cause);
            assert_refused(apply(&with_login(test, "would close it"), "b:2", other), cause);
            assert_eq!(znodes(test, None), before);
        };
        let mut store = apply(&options(test), "a:1", rightful).unwrap();
        assert_elected(&mut *store, None);
        write(&mut *store, view(1, 0));
        assert_harmless();
        drop(store);
        assert_harmless();
        assert_elected(&mut *apply(&options(test), "c:3", rightful).unwrap(), Some(view(1, 0)));
    }
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_fingerprint_is_salted() {
    let [first, second] = ["salt-1", "salt-2"].map(|test| {
        drop(apply(&options(test), "a:1", Some("the same")).unwrap());
        meddle(async |client| client.get_data(&(path(test) + "/monitors")).await.unwrap().0)
    });
    assert_ne!(first, second);
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn deleting_the_monitors_znode_lets_the_secret_be_set_anew() {
    let mut store = apply(&options("anew"), "a:1", Some("old")).unwrap();
    assert_elected(&mut *store, None);
    write(&mut *store, view(1, 0));
    drop(store);
    meddle(async |client| client.delete(&path("anew/monitors"), None).await.unwrap());
    assert_elected(&mut *apply(&options("anew"), "a:1", Some("new")).unwrap(), Some(view(1, 0)));
    assert_refused(apply(&options("anew"), "a:1", Some("old")), "another secret");
}

/// Starts two monitors at once, and asserts that just one of them is refused.
#[track_caller]
fn race(start: impl Fn(u16) -> io::Result<Box<dyn Store>> + Sync, cause: &str) {
    let barrier = Barrier::new(2);
    let start = |port| {
        barrier.wait();
        start(port)
    };
    let mut outcomes = thread::scope(|scope| {
        let other = scope.spawn(|| start(2));
        [start(1), other.join().unwrap()]
    });
    outcomes.sort_by_key(Result::is_err);
    let [winner, loser] = outcomes;
    assert_refused(loser, cause);
    assert_elected(&mut *winner.unwrap(), None);
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn of_two_secrets_that_start_at_once_just_one_gets_the_path() {
    for round in 0..20 {
        let options = options(&format!("secret-race-{round}"));
        let start = |port: u16| apply(&options, &format!("a:{port}"), Some(&port.to_string()));
        race(start, "another secret");
    }
}

fn apply_as_a1(test: &str, port: u16) -> io::Result<Box<dyn Store>> {
    let bound = SocketAddr::from(([127, 0, 0, 1], port));
    ZooKeeperStore::open(&options(test), Applicant { address: "a:1", bound, secret: None })
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn the_address_of_a_running_monitor_is_refused() {
    let mut first = apply_as_a1("twin", 1).unwrap();
    assert_elected(&mut *first, None);
    let before = znodes("twin", None);
    assert_refused(apply_as_a1("twin", 2), "already has a running monitor at a:1");
    assert_eq!(znodes("twin", None), before);
    write(&mut *first, view(1, 0));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn of_two_monitors_that_start_at_once_with_one_address_just_one_stays() {
    race(|port| apply_as_a1("twin-race", port), "already has a running monitor at a:1");
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn the_address_of_a_dead_monitor_on_another_host_is_free_when_its_session_expires() {
    let relay = Relay::start();
    let mut dead = open(&relay.address, "moved", "a:1");
    assert_elected(&mut *dead, None);
    relay.set(State::Cut);
    drop(dead);
    assert_elected(&mut *apply_as_a1("moved", 2).unwrap(), None);
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_monitor_restarted_on_its_socket_does_not_wait_for_its_old_session() {
    let relay = Relay::start();
    let mut lasting = ZooKeeperOptions::new(relay.address.clone() + &path("restart"));
    lasting.session_timeout = 2 * PATIENCE;
    let mut dead = apply(&lasting, "a:1", None).unwrap();
    assert_elected(&mut *dead, None);
    relay.set(State::Cut);
    drop(dead);
    let began = Instant::now();
    assert_elected(&mut *open(&hosts(), "restart", "a:1"), None);
    assert!(began.elapsed() < PATIENCE);
}
