//! What only ZooKeeper can do to a monitor.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

use zookeeper_client::Client;

use super::*;

fn hosts() -> String {
    std::env::var("PANDORA_TEST_ZOOKEEPER").expect("run this under scripts/with-zookeeper")
}

fn path(test: &str) -> String {
    format!("/stores-{}/{test}", std::process::id())
}

fn open(hosts: &str, test: &str, address: &str) -> Box<dyn Store> {
    ZooKeeperStore::open(&format!("{hosts}{}", path(test)), address).unwrap()
}

/// Does something behind the monitors' backs.
fn meddle<T>(action: impl AsyncFnOnce(Client) -> T) -> T {
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let client = Client::connect(&hosts()).await.unwrap();
        client.sync("/").await.unwrap();
        action(client).await
    })
}

const CLEAR: u8 = 0;
const LOSE_ONE_REPLY: u8 = 1;
const CUT: u8 = 2;

/// A way to one server that a test can spoil. Returns its address and its state.
fn relay() -> (String, Arc<AtomicU8>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, state) = (listener.local_addr().unwrap(), Arc::new(AtomicU8::new(CLEAR)));
    let shared = state.clone();
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let far = TcpStream::connect(hosts().split(',').next().unwrap()).unwrap();
            for (from, to, is_reply) in [(&near, &far, false), (&far, &near, true)] {
                let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                let state = shared.clone();
                thread::spawn(move || pump(from, to, is_reply, &state));
            }
        }
    });
    (address.to_string(), state)
}

fn pump(mut from: TcpStream, mut to: TcpStream, is_reply: bool, state: &AtomicU8) {
    const PING_REPLY_BYTES: usize = 20;
    let mut buffer = [0; 4096];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        let lost = is_reply
            && count > PING_REPLY_BYTES
            && state.compare_exchange(LOSE_ONE_REPLY, CLEAR, SeqCst, SeqCst).is_ok();
        if lost || state.load(SeqCst) == CUT || to.write_all(&buffer[..count]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn passes_the_suite_and_leaves_no_chunks() {
    suite(&|address| open(&hosts(), "suite", address));
    let chunks = meddle(async |client| client.list_children(&path("suite/chunks")).await);
    assert_eq!(chunks, Ok(vec![]));
    ZooKeeperStore::erase(&(hosts() + &path("suite"))).unwrap();
    assert_eq!(meddle(async |client| client.check_stat(&path("suite")).await), Ok(None));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn monitors_see_each_other_and_lead_in_turn() {
    let mut first = open(&hosts(), "turns", "a:1");
    assert_elected(&mut *first, None);
    let mut second = open(&hosts(), "turns", "b:2");
    let both = || StoreEvent::Monitors(vec!["a:1".into(), "b:2".into()]);
    assert_eq!(next_event(&mut *first), both());
    assert_eq!(next_event(&mut *second), both());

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
    let (address, state) = relay();
    let mut store = open(&address, "unknown", "a:1");
    assert_elected(&mut *store, None);
    write(&mut *store, view(1, 0));
    // Only the first write of a spell is followed by other calls, whose replies must not be the one.
    write(&mut *store, view(2, 0));
    state.store(LOSE_ONE_REPLY, SeqCst);
    store.write(view(3, 0));
    assert_deposed(&mut *store);
    assert_elected(&mut *store, Some(view(3, 0)));
    write(&mut *store, view(4, 0));
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn a_leader_whose_session_expires_is_deposed_and_stands_again() {
    let (address, state) = relay();
    let mut first = open(&address, "expiry", "a:1");
    assert_elected(&mut *first, None);
    let mut second = open(&hosts(), "expiry", "b:2");
    state.store(CUT, SeqCst);
    assert_elected(&mut *second, None);
    write(&mut *second, view(1, 0));
    assert_deposed(&mut *first);
    state.store(CLEAR, SeqCst);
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
