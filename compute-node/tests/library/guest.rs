//! The library in somebody else's process. These tests count what a process has, so each runs in one
//! of its own.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{env, fs, thread};

use pandora::internal::Shape;
use pandora::{Db, Error, Table};
use pandora_control::Transport;

use crate::harness::{TRANSPORTS, check, eventually, fill, join, rows, start, tiny};

pub fn in_a_process_of_its_own(test: impl FnOnce()) {
    in_a_process_under(&[], test);
}

/// The same, run by a wrapper such as `unshare`, or with settings such as `NAME=VALUE`.
pub fn in_a_process_under(wrapper: &[&str], test: impl FnOnce()) {
    const INSIDE: &str = "PANDORA_TEST_INSIDE";
    const PASSED: &str = "the test has run";
    if env::var_os(INSIDE).is_some() {
        test();
        return print!("{PASSED}");
    }
    let mut command = Command::new("env");
    command.args(wrapper).arg(env::current_exe().unwrap()).env(INSIDE, "1");
    command.args([
        "--exact",
        "--nocapture",
        "--include-ignored",
        thread::current().name().unwrap(),
    ]);
    let output = command.output().unwrap();
    let passed =
        output.status.success() && String::from_utf8_lossy(&output.stdout).contains(PASSED);
    assert!(passed, "{}: {}", output.status, String::from_utf8_lossy(&output.stderr));
    assert_eq!(String::from_utf8_lossy(&output.stderr), "", "the library prints nothing");
}

/// The threads and descriptors of this process, and its mappings of memory nodes.
fn belongings() -> [usize; 3] {
    let count = |directory| fs::read_dir(directory).unwrap().count();
    let mappings = fs::read_to_string("/proc/self/maps").unwrap().matches("memfd:").count();
    [count("/proc/self/task"), count("/proc/self/fd"), mappings]
}

/// Counts the bytes in use. The system's own figure includes what its threads have cached.
struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;
static HEAP_BYTES: AtomicUsize = AtomicUsize::new(0);

// SAFETY: every call is passed on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HEAP_BYTES.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller has promised what this needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HEAP_BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller has promised what this needs.
        unsafe { System.dealloc(pointer, layout) }
    }
}

fn give_back_to(before: [usize; 3]) {
    let is_back = || belongings().iter().zip(before).all(|(now, before)| *now <= before);
    eventually("threads, descriptors and mappings are given back", || is_back().then_some(()));
}

/// Runs `child` in a forked copy of this process, and says whether it returned.
pub fn in_a_fork(child: impl FnOnce()) -> bool {
    // SAFETY: the child ends with `_exit`, and glibc keeps its allocator usable across a fork.
    let pid = unsafe { libc::fork() };
    assert!(pid >= 0);
    if pid == 0 {
        // SAFETY: this only sets a timer, which ends a child that hangs.
        unsafe { libc::alarm(60) };
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(child));
        // SAFETY: it ends the process, without running the parent's exit handlers.
        unsafe { libc::_exit(outcome.is_err().into()) };
    }
    let mut status = 0;
    // SAFETY: `pid` is this process's child, and `status` outlives the call.
    unsafe { libc::waitpid(pid, &mut status, 0) == pid && status == 0 }
}

#[test]
fn a_handle_used_after_fork_fails_and_harms_neither_side() {
    in_a_process_of_its_own(|| {
        for transport in TRANSPORTS {
            let cluster = tiny(transport);
            let db = join(&cluster);
            let table: Table<u32, u64> = db.table("table").unwrap();
            fill(&db, &table, 0..3, &0).unwrap();
            let begin = |key| {
                let mut tx = db.begin().unwrap();
                tx.get_for_update(&table, &key).and(tx.put(&table, &key, &1)).map(|()| tx).unwrap()
            };
            let txs = [begin(0), begin(1)];
            let mut inherited = Some((txs, db));

            assert!(in_a_fork(|| {
                let ([mut tx, committed], db) = inherited.take().unwrap();
                let results = [
                    tx.get(&table, &2).map(drop),
                    committed.commit(),
                    fill(&db, &table, 0..3, &9),
                    db.begin().map(drop),
                    db.tables().map(drop),
                    db.drop_table("table"),
                    db.usage().map(drop),
                    db.block_on(db.transact_async(async |_| Ok(()))),
                ];
                for result in results {
                    assert!(matches!(&result, Err(Error::Usage(why)) if why.contains("fork")));
                }
                db.stats();
                drop((tx, db));
                fill(&join(&cluster), &table, 2..3, &2).unwrap();
            }));

            let (txs, db) = inherited.unwrap();
            assert_eq!(pandora::internal::check(&db).unwrap().held_latches, 2);
            txs.into_iter().for_each(|tx| tx.commit().unwrap());
            assert_eq!(rows(&db, &table), [(0, 1), (1, 1), (2, 2)]);
            assert_eq!(db.stats().rejoins, 0);
            check(&db);
        }
    });
}

#[test]
fn dropping_the_last_handle_ends_the_threads_and_the_embedded_cluster() {
    in_a_process_of_its_own(|| {
        let before = belongings();
        // The descriptor that a thread sleeps on stays with that thread.
        let user = thread::spawn(|| {
            let db = Db::embedded().unwrap();
            let table: Table<u32, u64> = db.table("table").unwrap();
            let mut tx = db.clone().begin().unwrap();
            drop(db);
            tx.put(&table, &1, &1).and(tx.commit()).unwrap();
            table
        });
        let _table = user.join().unwrap();
        give_back_to(before);
    });
}

/// `PANDORA_TEST_CONNECTS` sets how many.
#[test]
fn connects_and_drops_leak_nothing() {
    let connects = env::var("PANDORA_TEST_CONNECTS").map_or(300, |count| count.parse().unwrap());
    in_a_process_of_its_own(|| {
        for transport in TRANSPORTS {
            // A new monitor forgets nobody until it has listened for this long.
            let suspect_after = Duration::from_secs(1);
            let cluster = start(Shape { transport, suspect_after, nodes: 2, ..Shape::default() });
            let db = join(&cluster);
            let table: Table<u32, u64> = db.table("table").unwrap();
            let visit = |number| fill(&join(&cluster), &table, 0..1, &number).unwrap();
            // The monitor's lists of the latest departures fill up first.
            (0..300).for_each(visit);
            let before = belongings();
            let heap_before = HEAP_BYTES.load(Relaxed);
            (0..connects).for_each(visit);
            give_back_to(before);
            eventually("the heap is as small", || {
                (HEAP_BYTES.load(Relaxed) < heap_before + 30_000).then_some(())
            });
            assert_eq!(rows(&db, &table), [(0, connects - 1)]);
            check(&db);
        }
    });
}

/// How often the threads of a `Db` have been switched out, be it asleep or busy.
fn switches() -> u64 {
    let of_thread = |task: fs::DirEntry| {
        let status = fs::read_to_string(task.path().join("status")).ok()?;
        let is_ours = status.contains("pandora-driver") || status.contains("pandora-member");
        let counts = status.lines().filter_map(|line| line.split_once("ctxt_switches:"));
        is_ours.then(|| counts.map(|(_, count)| count.trim().parse::<u64>().unwrap()).sum::<u64>())
    };
    let counts: Vec<u64> =
        fs::read_dir("/proc/self/task").unwrap().flatten().filter_map(of_thread).collect();
    assert_eq!(counts.len(), 2);
    counts.iter().sum()
}

#[test]
fn an_idle_handle_wakes_only_for_heartbeats() {
    in_a_process_of_its_own(|| {
        let cluster = tiny(Transport::Tcp);
        let db = join(&cluster);
        fill(&db, &db.table("table").unwrap(), 0..100, &0u64).unwrap();
        // This cluster's heartbeats are many seconds apart.
        eventually("a second passes without a wake-up", || {
            let before = switches();
            thread::sleep(Duration::from_secs(1));
            (switches() == before).then_some(())
        });
    });
}
