//! Znodes that are closed to others.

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
