//! What only ZooKeeper can do to a monitor.

mod logins;
mod losses;
mod newcomers;
mod relay;
mod releases;

use std::io;
use std::net::SocketAddr;

use pandora_control::io::Secret;
use tokio::runtime::Runtime;
use zookeeper_client::{Acl, Client, Stat};

use super::*;
use relay::{Relay, State};

fn hosts() -> String {
    env::var("PANDORA_TEST_ZOOKEEPER").expect("run this under scripts/with-zookeeper")
}

/// Directly under the root, because a parent that one test closed would shut out the others.
fn path(test: &str) -> String {
    format!("/stores-{}-{test}", std::process::id())
}

fn options(test: &str) -> ZooKeeperOptions {
    ZooKeeperOptions::new(hosts() + &path(test))
}

fn with_login(test: &str, password: &str) -> ZooKeeperOptions {
    let login =
        Login { scheme: LoginScheme::Digest, user: "pandora".into(), password: password.into() };
    ZooKeeperOptions { login: Some(login), ..options(test) }
}

/// Opens the store as a monitor that listens on the port of its address. Nothing dials either.
fn apply(
    options: &ZooKeeperOptions,
    address: &str,
    secret: Option<&str>,
) -> io::Result<Box<dyn Store>> {
    let port = address.rsplit_once(':').unwrap().1.parse().unwrap();
    let bound = SocketAddr::from(([127, 0, 0, 1], port));
    let secret = secret.map(Secret::new);
    ZooKeeperStore::open(options, Applicant { address, bound, secret: secret.as_ref() })
}

fn open(hosts: &str, test: &str, address: &str) -> Box<dyn Store> {
    apply(&ZooKeeperOptions::new(format!("{hosts}{}", path(test))), address, None).unwrap()
}

#[track_caller]
fn assert_refused(opened: io::Result<Box<dyn Store>>, part: &str) {
    let error = opened.err().expect("the monitor should have been refused").to_string();
    assert!(error.contains(part), "expected {part:?} in {error:?}");
}

#[track_caller]
fn assert_failed(store: &mut dyn Store, part: &str) {
    let event = iter::repeat_with(|| next(store)).find(|e| !matches!(e, StoreEvent::Deposed(_)));
    assert!(matches!(&event, Some(StoreEvent::Failed(why)) if why.contains(part)), "{event:?}");
}

/// The next list of monitors. Only a change of reach may come before it.
#[track_caller]
fn next_monitors(store: &mut dyn Store) -> Vec<String> {
    loop {
        match next_event(store) {
            StoreEvent::Monitors(monitors) => return monitors,
            event => assert!(matches!(event, StoreEvent::OutOfReach(_)), "{event:?}"),
        }
    }
}

/// Does something behind the monitors' backs.
fn meddle<T>(action: impl AsyncFnOnce(Client) -> T) -> T {
    Runtime::new().unwrap().block_on(async {
        let client = Client::connect(&hosts()).await.unwrap();
        client.sync("/").await.unwrap();
        action(client).await
    })
}

/// Every znode of a test, parents first. A `Stat` counts the changes to data, children and ACL.
fn znodes(test: &str, password: Option<&str>) -> Vec<(String, Vec<Acl>, Stat)> {
    meddle(async |client| {
        if let Some(password) = password {
            client.auth("digest", format!("pandora:{password}").as_bytes()).await.unwrap();
        }
        let mut found = Vec::new();
        let mut waiting = vec![path(test)];
        while let Some(path) = waiting.pop() {
            let mut children = client.list_children(&path).await.unwrap();
            children.sort();
            waiting.extend(children.iter().map(|name| format!("{path}/{name}")));
            let (acls, stat) = client.get_acl(&path).await.unwrap();
            found.push((path, acls, stat));
        }
        found
    })
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn passes_the_suite_and_leaves_no_chunks() {
    suite(&|address| open(&hosts(), "suite", address));
    let chunks = meddle(async |client| client.list_children(&path("suite/chunks")).await);
    assert_eq!(chunks, Ok(vec![]));
    ZooKeeperStore::erase(&options("suite")).unwrap();
    assert_eq!(meddle(async |client| client.check_stat(&path("suite")).await), Ok(None));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn monitors_see_each_other_and_lead_in_turn() {
    let mut first = open(&hosts(), "turns", "a:1");
    assert_elected(&mut *first, None);
    let mut second = open(&hosts(), "turns", "b:2");
    assert_eq!(next_monitors(&mut *first), ["a:1", "b:2"]);
    assert_eq!(next_monitors(&mut *second), ["a:1", "b:2"]);

    write(&mut *first, view(1, 0));
    first.resign();
    assert_deposed(&mut *first);
    assert_elected(&mut *second, Some(view(1, 0)));
    write(&mut *second, view(2, 0));
    drop(second);
    let line = meddle(async |client| client.list_children(&path("turns/monitors")).await.unwrap());
    assert!(line.iter().all(|name| !name.contains("b:2")), "a clean exit left {line:?}");
    assert_elected(&mut *first, Some(view(2, 0)));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_write_over_a_view_that_was_not_loaded_is_refused() {
    let mut store = open(&hosts(), "race", "a:1");
    assert_elected(&mut *store, None);
    let rival = format::encode(&view(5, 0));
    meddle(async |client| client.set_data(&path("race/view"), &rival, None).await.unwrap());
    store.write(view(1, 0));
    assert_deposed(&mut *store);
    assert_elected(&mut *store, Some(view(5, 0)));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_write_of_unknown_outcome_is_settled_by_loading_again() {
    let relay = Relay::start();
    let mut store = open(&relay.address, "unknown", "a:1");
    assert_elected(&mut *store, None);
    write(&mut *store, view(1, 0));
    // Only the first write of a spell is followed by other calls, whose replies must not be the one.
    write(&mut *store, view(2, 0));
    relay.set(State::LoseOneReply);
    store.write(view(3, 0));
    assert_deposed(&mut *store);
    assert_elected(&mut *store, Some(view(3, 0)));
    write(&mut *store, view(4, 0));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_leader_whose_session_expires_is_deposed_and_stands_again() {
    let relay = Relay::start();
    let mut first = open(&relay.address, "expiry", "a:1");
    assert_elected(&mut *first, None);
    let mut second = open(&hosts(), "expiry", "b:2");
    relay.set(State::Cut);
    assert_elected(&mut *second, None);
    write(&mut *second, view(1, 0));
    assert_deposed(&mut *first);
    relay.set(State::Clear);
    drop(second);
    assert_elected(&mut *first, Some(view(1, 0)));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_damaged_view_fails_the_store() {
    drop(open(&hosts(), "damage", "a:1"));
    meddle(async |client| client.set_data(&path("damage/view"), b"", None).await.unwrap());
    let event = next(&mut *open(&hosts(), "damage", "a:1"));
    assert!(matches!(&event, StoreEvent::Failed(why) if why.contains("is damaged")), "{event:?}");
}
