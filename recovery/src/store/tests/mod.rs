//! One suite for every store that outlives its monitor, and then what is special to each.

use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, iter, thread};

use pandora_control::{ClusterId, EntryId, ProcessId, Serial, Verdict};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::*;

const PATIENCE: Duration = Duration::from_secs(30);

/// Opens the same store again, for the monitor at an address.
type Open<'a> = &'a dyn Fn(&str) -> Box<dyn Store>;

/// A view of about ten bytes for each of `entries`.
fn view(serial: u64, entries: u64) -> Arc<View> {
    let committed = (0..entries).map(|i| EntryId { slot: 0, sequence: !i >> 1 }).collect();
    let verdicts = [Verdict { process: ProcessId(1), committed }].into();
    Arc::new(View { serial: Serial(serial), verdicts, ..View::new(ClusterId(7), 2) })
}

fn next_event(store: &mut dyn Store) -> StoreEvent {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(event) = store.poll() {
            return event;
        }
        pandora_rdma::wait(store.readiness().as_slice(), Some(PATIENCE));
        assert!(Instant::now() < deadline, "the store did not wake its monitor");
    }
}

/// The next event that is neither a list of monitors nor about reach.
fn next(store: &mut dyn Store) -> StoreEvent {
    loop {
        match next_event(store) {
            StoreEvent::Monitors(_) | StoreEvent::OutOfReach(_) => {}
            event => return event,
        }
    }
}

#[track_caller]
fn assert_elected(store: &mut dyn Store, view: Option<Arc<View>>) {
    assert!(next(store) == StoreEvent::Elected(view), "not elected with the expected view");
}

#[track_caller]
fn assert_deposed(store: &mut dyn Store) {
    assert!(matches!(next(store), StoreEvent::Deposed(_)));
}

#[track_caller]
fn write(store: &mut dyn Store, view: Arc<View>) {
    store.write(view);
    assert_eq!(next(store), StoreEvent::Stored);
}

fn a_lone_monitor_leads_and_after_resigning_leads_again(store: &mut dyn Store) {
    assert_eq!(next_event(store), StoreEvent::Monitors(vec!["a:1".into()]));
    assert_elected(store, None);
    write(store, view(1, 1));
    store.resign();
    assert_deposed(store);
    assert_elected(store, Some(view(1, 1)));
}

fn a_write_from_an_earlier_spell_is_ignored(store: &mut dyn Store) {
    write(store, view(2, 1));
    store.resign();
    store.write(view(99, 1));
    assert_deposed(store);
    assert_elected(store, Some(view(2, 1)));
    store.resign();
    assert_deposed(store);
    assert_elected(store, Some(view(2, 1)));
}

fn views_of_any_size_outlive_their_monitor(open: Open<'_>) {
    let mut last = view(2, 1);
    for (serial, entries) in [(3, 250_000), (4, 120_000), (5, 0)] {
        let mut store = open("b:2");
        assert_elected(&mut *store, Some(last));
        last = view(serial, entries);
        write(&mut *store, last.clone());
    }
    assert_elected(&mut *open("b:2"), Some(last));
}

fn suite(open: Open<'_>) {
    let mut store = open("a:1");
    a_lone_monitor_leads_and_after_resigning_leads_again(&mut *store);
    a_write_from_an_earlier_spell_is_ignored(&mut *store);
    drop(store);
    views_of_any_size_outlive_their_monitor(open);
}

#[test]
fn the_memory_store_keeps_its_view() {
    let mut store = MemoryStore::new("a:1");
    a_lone_monitor_leads_and_after_resigning_leads_again(&mut store);
    a_write_from_an_earlier_spell_is_ignored(&mut store);
}

/// One on a disk, as a rule, and one in memory, which is written without a thread.
fn directories() -> [tempfile::TempDir; 2] {
    [tempfile::tempdir(), tempfile::tempdir_in("/dev/shm")].map(Result::unwrap)
}

#[test]
fn the_file_store_passes_the_suite() {
    for directory in directories() {
        suite(&|address| FileStore::open(&directory.path().join("new/state"), address).unwrap());
    }
}

#[test]
fn a_second_monitor_cannot_use_the_directory() {
    let directory = tempfile::tempdir().unwrap();
    let _first = FileStore::open(directory.path(), "a:1").unwrap();
    let error = FileStore::open(directory.path(), "b:2").err().unwrap();
    assert!(error.to_string().contains("another monitor is using it"), "{error}");
}

#[test]
fn a_damaged_or_newer_file_is_refused_and_left_alone() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("view");
    let whole = format::encode(&view(1, 3));
    let refusal = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        let error = FileStore::open(directory.path(), "a:1").err().unwrap().to_string();
        assert_eq!(fs::read(&path).unwrap(), bytes);
        assert!(error.starts_with(path.to_str().unwrap()), "{error}");
        error
    };
    for index in 0..whole.len() {
        assert!(refusal(&whole[..index]).contains("is damaged"));
        let mut flipped = whole.clone();
        flipped[index] ^= 2;
        let expected = if (8..12).contains(&index) { "format version" } else { "is damaged" };
        assert!(refusal(&flipped).contains(expected));
    }
}

#[test]
fn a_write_that_cannot_be_made_fails_the_store_and_keeps_the_old_view() {
    for directory in directories() {
        let mut store = FileStore::open(directory.path(), "a:1").unwrap();
        assert_elected(&mut *store, None);
        write(&mut *store, view(1, 0));
        fs::create_dir(directory.path().join("view.new")).unwrap();
        store.write(view(2, 0));
        assert!(
            matches!(next(&mut *store), StoreEvent::Failed(why) if why.contains("cannot write"))
        );
        drop(store);
        assert_elected(&mut *FileStore::open(directory.path(), "a:1").unwrap(), Some(view(1, 0)));
    }
}

/// Runs the calling test again in a process of its own, and returns true in that one.
fn is_alone() -> bool {
    const VARIABLE: &str = "PANDORA_TEST_ALONE";
    if env::var_os(VARIABLE).is_some() {
        return true;
    }
    let mut twin = Command::new(env::current_exe().unwrap());
    twin.args(["--exact", thread::current().name().unwrap()]).env(VARIABLE, "1");
    let output = String::from_utf8(twin.output().unwrap().stdout).unwrap();
    assert!(output.contains("ok. 1 passed"), "{output}");
    false
}

#[test]
fn a_write_needs_no_free_descriptor_and_waits_if_even_its_spare_is_gone() {
    if !is_alone() {
        return;
    }
    let limit = |current| {
        let limit = Rlimit { current: Some(current), ..getrlimit(Resource::Nofile) };
        setrlimit(Resource::Nofile, limit).unwrap();
    };
    for directory in directories() {
        limit(64);
        let mut store = FileStore::open(directory.path(), "a:1").unwrap();
        assert_elected(&mut *store, None);
        let mut hoard = Vec::new();
        for serial in 1..=2 {
            hoard.extend(iter::from_fn(|| fs::File::open("/dev/null").ok()));
            write(&mut *store, view(serial, 0));
        }
        drop(hoard);

        limit(1);
        store.write(view(3, 0));
        assert_eq!(store.poll(), None);
        pandora_rdma::wait(store.readiness().as_slice(), Some(Duration::from_millis(200)));
        assert!(store.poll().is_none() && !store.has_event());
        limit(64);
        assert_eq!(next(&mut *store), StoreEvent::Stored);
        drop(store);
        assert_elected(&mut *FileStore::open(directory.path(), "a:1").unwrap(), Some(view(3, 0)));
    }
}

#[cfg(feature = "zookeeper")]
mod zookeeper;
