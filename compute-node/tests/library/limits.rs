//! An embedded database under resource limits: it works, or says which is in the way. Each test runs in a
//! process of its own, which a signal would end.
#![allow(unsafe_code)]

use std::path::Path;

use libc::{RLIMIT_AS, RLIMIT_DATA, RLIMIT_FSIZE, RLIMIT_MEMLOCK, RLIMIT_NOFILE, RLIMIT_NPROC};
use pandora::{Db, Error, MAX_VALUE_BYTES, Options, Result, Table};

use crate::footprint::{bytes, descriptors};
use crate::guest::{in_a_fork, in_a_process_of_its_own, in_a_process_under};
use crate::harness::{erase, eventually, fill, options};

const MIB: u64 = 1 << 20;
const VALUE: &[u8] = &[7; 3000];
const BATCH: u32 = 50;
/// The test's own thread then has no arena, within which the heap could grow unseen.
const LIKE_A_MAIN_THREAD: &[&str] = &["MALLOC_ARENA_MAX=1"];

type Values = Table<u32, [u8]>;

fn set_limit(resource: impl Into<i64>, value: u64) {
    let resource = resource.into() as _;
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` outlives both calls.
    unsafe {
        assert_eq!(libc::getrlimit(resource, &mut limit), 0);
        limit.rlim_cur = value.min(limit.rlim_max);
        assert_eq!(libc::setrlimit(resource, &limit), 0);
    }
}

/// Root is above the limits on processes and on locked memory.
fn give_up_root() {
    const NOBODY: u32 = 65534;
    // SAFETY: neither call takes a pointer.
    unsafe { assert!(libc::getuid() != 0 || libc::setuid(NOBODY) == 0) };
}

/// Says whether `result` is a success. A failure must name the `limit`.
#[track_caller]
fn works_or_names<T>(result: Result<T>, limit: &str) -> bool {
    result.map_err(|error| assert!(error.to_string().contains(limit), "{error}")).is_ok()
}

fn write_a_little(db: Result<Db>) -> Result<()> {
    let db = db?;
    fill(&db, &db.table("table")?, 0..BATCH, VALUE)
}

/// Writes until the database is full, checks that reads go on, and returns how many rows it has.
fn fill_up(db: &Db, first: u32) -> u32 {
    let table: Values = db.table("table").unwrap();
    let mut outcomes = (first..)
        .step_by(BATCH as usize)
        .map(|first| fill(db, &table, first..first + BATCH, VALUE).map_err(|error| (first, error)));
    let (rows, error) = outcomes.find_map(Result::err).unwrap();
    assert_eq!(error, Error::Full);
    assert_has(db, 0..rows);
    rows
}

fn assert_has(db: &Db, keys: std::ops::Range<u32>) {
    let table: Values = db.open_table("table").unwrap();
    for key in keys {
        assert_eq!(db.transact(|tx| tx.get(&table, &key)).unwrap().as_deref(), Some(VALUE));
    }
}

/// With `room_mib` to spare, it holds `least_mib`, is then full, and opens again however often it is refilled.
fn outgrow(dir: &Path, room_mib: u64, least_mib: u64) {
    let mut rows = 0;
    for _ in 0..3 {
        let db = options().sync_commits(false).open(dir).unwrap();
        rows = fill_up(&db, rows);
        let held_mib = u64::from(rows) * VALUE.len() as u64 / MIB;
        assert!((least_mib..room_mib).contains(&held_mib), "it holds {held_mib} MiB");
        let table: Values = db.table("table").unwrap();
        erase(&db, &table, 0..4 * BATCH);
        fill(&db, &table, 0..2 * BATCH, VALUE).unwrap();
        fill(&db, &table, 2 * BATCH..4 * BATCH, VALUE).unwrap();
    }
}

#[test]
fn data_that_outgrows_the_address_space_is_full_and_opens_again() {
    in_a_process_of_its_own(|| {
        let dir = tempfile::tempdir().unwrap();
        set_limit(RLIMIT_AS, bytes("VmSize") + 160 * MIB);
        outgrow(dir.path(), 160, 60);
    });
}

#[test]
fn data_that_outgrows_the_data_limit_is_full_and_opens_again() {
    in_a_process_of_its_own(|| {
        let dir = tempfile::tempdir().unwrap();
        set_limit(RLIMIT_DATA, bytes("VmData") + 160 * MIB);
        outgrow(dir.path(), 160, 60);

        set_limit(RLIMIT_DATA, bytes("VmData") + 80 * MIB);
        assert!(!works_or_names(Db::open(&dir), "ulimit -d"));
    });
}

#[test]
fn the_largest_values_fill_a_small_limit_and_are_loaded_under_it() {
    in_a_process_under(LIKE_A_MAIN_THREAD, || {
        let value = vec![7; MAX_VALUE_BYTES];
        for room_mib in [64, 96, 128] {
            let dir = tempfile::tempdir().unwrap();
            let live = || {
                set_limit(RLIMIT_AS, bytes("VmSize") + room_mib * MIB);
                let db = options().sync_commits(false).open(&dir).unwrap();
                let table: Values = db.table("table").unwrap();
                let error = (0..).find_map(|key| fill(&db, &table, key..key + 1, &value).err());
                assert_eq!(error, Some(Error::Full));
            };
            assert!((0..3).all(|_| in_a_fork(live)), "with {room_mib} MiB to spare");
        }
    });
}

#[test]
fn it_is_full_while_the_program_has_the_memory_and_grows_again_afterwards() {
    in_a_process_under(LIKE_A_MAIN_THREAD, || {
        set_limit(RLIMIT_AS, bytes("VmSize") + 256 * MIB);
        let db = options().embedded().unwrap();
        let hoard = std::hint::black_box(Vec::<u8>::with_capacity(140 << 20));
        let rows = fill_up(&db, 0);
        drop(hoard);
        let table: Values = db.table("table").unwrap();
        eventually("it grows", || fill(&db, &table, rows..rows + BATCH, VALUE).ok());
        assert!(fill_up(&db, rows) > 2 * rows);
    });
}

#[test]
fn under_any_limit_on_memory_it_opens_or_names_the_limit() {
    in_a_process_under(LIKE_A_MAIN_THREAD, || {
        for (resource, used, flag) in [(RLIMIT_AS, "VmSize", "-v"), (RLIMIT_DATA, "VmData", "-d")] {
            for room_mib in (1..64).step_by(3) {
                let dir = tempfile::tempdir().unwrap();
                let passed = in_a_fork(|| {
                    set_limit(resource, bytes(used) + room_mib * MIB);
                    let opens = [(); 2].map(|()| write_a_little(Db::open(&dir)));
                    for result in opens.into_iter().chain([write_a_little(Db::embedded())]) {
                        let works = works_or_names(result, &format!("ulimit {flag}"));
                        assert!(works || room_mib < 48);
                    }
                });
                assert!(passed, "ulimit {flag} with {room_mib} MiB to spare");
            }
        }
    });
}

#[test]
fn a_size_that_the_limit_has_no_room_for_is_refused() {
    in_a_process_of_its_own(|| {
        set_limit(RLIMIT_AS, bytes("VmSize") + 256 * MIB);
        assert!(!works_or_names(Options::new().embedded_bytes(1 << 30).embedded(), "ulimit -v"));
    });
}

#[test]
fn under_any_limit_on_descriptors_it_opens_or_names_the_limit() {
    in_a_process_of_its_own(|| {
        // One of them is the list's own.
        let used = descriptors().len() as u64 - 1;
        for spare in 0..=8 {
            let dir = tempfile::tempdir().unwrap();
            set_limit(RLIMIT_NOFILE, used + spare);
            write_a_little(Db::embedded()).unwrap();
            for _ in 0..2 {
                assert!(works_or_names(write_a_little(Db::open(&dir)), "ulimit -n") || spare < 8);
            }
            set_limit(RLIMIT_NOFILE, u64::MAX);
        }
    });
}

#[test]
fn under_any_limit_on_threads_it_opens_or_names_the_limit() {
    in_a_process_of_its_own(|| {
        give_up_root();
        // The limit counts all of the user's threads, so only an ample one is sure to do.
        const AMPLE: u64 = 4096;
        for threads in (0..12).chain([AMPLE]) {
            let dir = tempfile::tempdir().unwrap();
            set_limit(RLIMIT_NPROC, threads);
            for open in
                [|_: &Path| Db::embedded(), |dir: &Path| Db::open(dir), |dir: &Path| Db::open(dir)]
            {
                let works = works_or_names(write_a_little(open(dir.path())), "ulimit -u");
                assert!(if works { threads > 0 } else { threads < AMPLE });
            }
        }
    });
}

#[test]
fn a_limit_on_file_size_fails_writes_to_the_folder_and_nothing_else() {
    in_a_process_of_its_own(|| {
        for limit_bytes in [0, 100, 64 << 10, 64 << 20] {
            let dir = tempfile::tempdir().unwrap();
            set_limit(RLIMIT_FSIZE, limit_bytes);
            write_a_little(Db::embedded()).unwrap();
            let works = works_or_names(write_a_little(Db::open(&dir)), "ulimit -f");
            assert_eq!(works, limit_bytes > MIB);
        }
    });
}

#[test]
fn it_locks_no_memory_and_names_the_limit_if_the_program_locks_all() {
    in_a_process_of_its_own(|| {
        give_up_root();
        set_limit(RLIMIT_MEMLOCK, 0);
        write_a_little(Db::embedded()).unwrap();
        set_limit(RLIMIT_MEMLOCK, 8 * MIB);
        // SAFETY: this takes no pointer.
        assert_eq!(unsafe { libc::mlockall(libc::MCL_FUTURE) }, 0);
        assert!(!works_or_names(Db::embedded(), "ulimit -l"));
    });
}
