//! Znodes that are closed to others.

use std::time::{Duration, Instant};

use super::*;

#[track_caller]
fn assert_closed(test: &str, password: &str, at_least: usize) {
    let znodes = znodes(test, Some(password));
    assert!(znodes.len() >= at_least, "{znodes:?}");
    for (path, acls, _) in znodes {
        assert!(matches!(&acls[..], [only] if only.scheme() == "digest"), "{path}: {acls:?}");
    }
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_login_closes_every_znode_chunks_and_entries_included() {
    let options = with_login("closed", "right");
    let mut store = apply(&options, "a:1", None).unwrap();
    assert_elected(&mut *store, None);
    write(&mut *store, view(1, 120_000));
    assert_closed("closed", "right", 7);

    assert_refused(
        apply(&with_login("closed", "wrong"), "b:2", None),
        "closed to the digest login",
    );
    assert_refused(apply(&super::options("closed"), "b:2", None), "who do not log in");
    drop(store);
    assert!(ZooKeeperStore::erase(&super::options("closed")).is_err());
    ZooKeeperStore::erase(&options).unwrap();
    assert_eq!(meddle(async |client| client.check_stat(&path("closed")).await), Ok(None));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn an_open_path_is_closed_only_when_no_monitor_would_be_shut_out() {
    let mut without = open(&hosts(), "closing", "a:1");
    assert_elected(&mut *without, None);
    write(&mut *without, view(1, 120_000));
    let before = znodes("closing", None);
    let options = with_login("closing", "right");
    assert_refused(apply(&options, "b:2", None), "would shut out the monitor at a:1");
    assert_eq!(znodes("closing", None), before);

    drop(without);
    let mut with = apply(&options, "b:2", None).unwrap();
    assert_elected(&mut *with, Some(view(1, 120_000)));
    assert_closed("closing", "right", 7);
}

/// Since ZooKeeper 3.8.4 that needs the right to read the parent, which a tenant may not have.
#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_monitor_never_asks_whether_its_parent_exists() {
    let relay = Relay::start();
    for test in ["tenants/first", "tenants/second"] {
        assert_elected(&mut *open(&relay.address, test, "a:1"), None);
        assert!(relay.has_seen_exists(&path(test)) && !relay.has_seen_exists(&path("tenants")));
    }
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn the_fingerprint_follows_a_secret_that_is_rotated() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "old").unwrap();
    let secret = Secret::from_file(&file).unwrap();
    let bound = SocketAddr::from(([127, 0, 0, 1], 1));
    let options = options("rotated");
    let monitor = Applicant { address: "a:1", bound, secret: Some(&secret) };
    let mut store = ZooKeeperStore::open(&options, monitor).unwrap();
    assert_elected(&mut *store, None);
    write(&mut *store, view(1, 100));
    assert!(apply(&options, "b:2", Some("new\nold")).is_ok());
    assert_refused(apply(&options, "c:3", Some("new")), "another secret");

    std::fs::write(&file, "new\nold").unwrap();
    let deadline = Instant::now() + Duration::from_secs(30);
    while apply(&options, "d:4", Some("new")).is_err() {
        assert!(Instant::now() < deadline, "the fingerprint is still that of the old secret");
    }
    std::fs::write(&file, "new").unwrap();
    write(&mut *store, view(2, 100));
    assert_refused(apply(&options, "e:5", Some("old")), "another secret");
}
