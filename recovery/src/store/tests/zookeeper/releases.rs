//! A path that is shared with the release which wrote version 1 of the view.

use zookeeper_client::{Acls, CreateMode, CreateOptions};

use super::*;

const MIGRATION: &str = "run `pandora dump` with the old release";
const OPEN: CreateOptions<'static> = CreateMode::Persistent.with_acls(Acls::anyone_all());

/// Makes a path as that release leaves it, with a view that it really wrote.
fn make_old_path(test: &str, chunked: bool) {
    let view = fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/view-1")).unwrap();
    let root = path(test);
    meddle(async |client| {
        for name in ["view", "chunks", "monitors"] {
            client.mkdir(&format!("{root}/{name}"), &OPEN).await.unwrap();
        }
        let mut head = &view[..];
        if chunked {
            client.create(&format!("{root}/chunks/0-ab-0"), &view, &OPEN).await.unwrap();
            head = b"chunks 0-ab 1";
        }
        client.set_data(&format!("{root}/view"), head, None).await.unwrap();
    });
}

/// Stands in the line as that release's monitors do, until it is dropped.
fn stand_as_old_monitor(test: &str) -> impl Sized + use<> {
    let runtime = Runtime::new().unwrap();
    let client = runtime.block_on(async {
        let client = Client::connect(&hosts()).await.unwrap();
        let prefix = format!("{}/monitors/{}@old:9@", path(test), client.session_id());
        let options = CreateMode::EphemeralSequential.with_acls(Acls::anyone_all());
        client.create(&prefix, &[], &options).await.unwrap();
        client
    });
    (client, runtime)
}

#[track_caller]
fn assert_elected_with_a_view(store: &mut dyn Store) {
    assert!(matches!(next(store), StoreEvent::Elected(Some(_))));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_monitor_is_refused_while_old_ones_stand_in_the_line() {
    make_old_path("old-line", false);
    let _old = stand_as_old_monitor("old-line");
    let before = znodes("old-line", None);
    assert_refused(apply(&with_login("old-line", "any"), "a:1", Some("any")), MIGRATION);
    assert_eq!(znodes("old-line", None), before);
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_path_with_an_old_view_is_neither_closed_nor_marked() {
    for (test, chunked) in [("old-view", false), ("old-chunks", true)] {
        make_old_path(test, chunked);
        let changes = || {
            let znodes = znodes(test, None).into_iter();
            Vec::from_iter(znodes.map(|(path, acls, stat)| (path, acls, stat.mzxid)))
        };
        let before = changes();
        for secret in ["one", "two"] {
            let mut store = apply(&with_login(test, secret), "a:1", Some(secret)).unwrap();
            assert_elected_with_a_view(&mut *store);
        }
        assert_eq!(changes(), before);
    }
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_monitor_with_only_an_old_view_gives_way_to_an_old_monitor() {
    make_old_path("give-way", false);
    let mut leader = open(&hosts(), "give-way", "a:1");
    assert_elected_with_a_view(&mut *leader);
    let mut standby = open(&hosts(), "give-way", "b:2");
    let _old = stand_as_old_monitor("give-way");
    assert_failed(&mut *leader, MIGRATION);
    assert_failed(&mut *standby, MIGRATION);
    let line = meddle(async |client| client.list_children(&path("give-way/monitors")).await);
    assert!(matches!(&line.unwrap()[..], [only] if only.contains("old:9")));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn the_first_write_over_an_old_view_marks_the_path_and_closes_it() {
    make_old_path("take-over", false);
    let options = with_login("take-over", "right");
    let mut leader = apply(&options, "a:1", Some("one")).unwrap();
    assert_elected_with_a_view(&mut *leader);
    let mut misfit = apply(&options, "b:2", Some("two")).unwrap();
    write(&mut *leader, view(1, 0));
    assert_failed(&mut *misfit, "another secret");
    write(&mut *leader, view(2, 0));
    assert_refused(apply(&super::options("take-over"), "c:3", Some("one")), "who do not log in");
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn an_old_monitor_neither_counts_nor_hinders_in_a_cluster_of_this_release() {
    let mut first = open(&hosts(), "old-guest", "a:1");
    assert_elected(&mut *first, None);
    write(&mut *first, view(1, 0));
    let _old = stand_as_old_monitor("old-guest");
    let mut second = open(&hosts(), "old-guest", "b:2");
    assert_eq!(next_monitors(&mut *first), ["a:1", "b:2"]);
    drop(first);
    assert_elected(&mut *second, Some(view(1, 0)));
    write(&mut *second, view(2, 0));
}
