//! What an embedded database takes from its process. Each test runs in one of its own.

use std::time::Duration;
use std::{fs, thread};

use pandora::{Db, Options, Table, internal};

use crate::guest::{in_a_fork, in_a_process_of_its_own, in_a_process_under};
use crate::harness::{check, erase, eventually, fill, rows};

const MIB: u64 = 1 << 20;

/// A figure of this process's, such as `VmSize`.
pub fn bytes(name: &str) -> u64 {
    let text =
        ["status", "smaps_rollup"].map(|file| fs::read_to_string(format!("/proc/self/{file}")));
    let text: String = text.into_iter().flatten().collect();
    let kib = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap();
    kib.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
}

/// What each descriptor leads to.
pub fn descriptors() -> Vec<String> {
    let links = fs::read_dir("/proc/self/fd").unwrap().flatten().map(|fd| fd.path().read_link());
    links.flatten().map(|target| target.display().to_string()).collect()
}

/// For each of the library's threads, how often it has gone to sleep.
fn sleeps() -> Vec<u64> {
    let of_thread = |task: fs::DirEntry| {
        let status = fs::read_to_string(task.path().join("status")).ok()?;
        let count =
            status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"))?;
        status.starts_with("Name:\tpandora-").then(|| count.trim().parse().unwrap())
    };
    fs::read_dir("/proc/self/task").unwrap().flatten().filter_map(of_thread).collect()
}

/// Writes `mib` of values, of 1 KiB each, from the `first_mib` on.
fn write(db: &Db, first_mib: u32, mib: u32) {
    let table: Table<u32, [u8]> = db.table("table").unwrap();
    for first in (first_mib << 10..(first_mib + mib) << 10).step_by(64) {
        fill(db, &table, first..first + 64, &[7; 1024]).unwrap();
    }
}

fn await_rest(threads: usize) {
    eventually("only the resident threads are left", || (sleeps().len() == threads).then_some(()));
    eventually("a second passes with hardly a wake-up", || {
        let before: u64 = sleeps().iter().sum();
        thread::sleep(Duration::from_secs(1));
        (sleeps().iter().sum::<u64>().abs_diff(before) < 10).then_some(())
    });
}

#[test]
fn in_memory_it_takes_two_threads_that_sleep_and_no_descriptor() {
    in_a_process_of_its_own(|| {
        let before = descriptors();
        let db = Db::embedded().unwrap();
        write(&db, 0, 1);
        await_rest(2);
        assert_eq!(descriptors(), before);
    });
}

#[test]
fn on_disk_it_takes_four_threads_that_sleep_and_a_few_descriptors_of_the_folder() {
    in_a_process_of_its_own(|| {
        let dir = tempfile::tempdir().unwrap();
        let before = descriptors();
        let db = Db::open(&dir).unwrap();
        write(&db, 0, 1);
        await_rest(4);
        let mut taken = descriptors();
        taken.retain(|target| !before.contains(target));
        let folder = dir.path().canonicalize().unwrap().display().to_string();
        assert!(taken.len() <= 8, "{taken:?}");
        // The others are the folder's socket, and what wakes the thread that listens to it.
        taken.retain(|target| !target.starts_with(&folder));
        assert!(taken.len() == 2 && taken.iter().any(|it| it.starts_with("socket:")), "{taken:?}");
    });
}

#[test]
#[ignore = "needs user namespaces; run by scripts/test"]
fn it_needs_neither_loopback_nor_dev_shm() {
    let script = r#"mount -t tmpfs -o size=4k tiny /dev/shm && exec "$0" "$@""#;
    in_a_process_under(
        &["unshare", "--map-root-user", "--net", "--mount", "sh", "-c", script],
        || {
            write(&Db::embedded().unwrap(), 0, 1);
            let dir = tempfile::tempdir().unwrap();
            write(&Db::open(&dir).unwrap(), 0, 1);
            assert_eq!(check(&Db::open(&dir).unwrap()).records, 1024);
        },
    );
}

#[test]
fn address_space_and_memory_grow_with_the_data() {
    // glibc's arenas would hide the library's own addresses.
    in_a_process_under(&["MALLOC_ARENA_MAX=1"], || {
        let dir = tempfile::tempdir().unwrap();
        let [mapped, resident] = ["VmSize", "RssAnon"].map(bytes);
        let assert_within = |mapped_mib: u64, resident_mib: u64| {
            let taken = [bytes("VmSize") - mapped, bytes("RssAnon") - resident].map(|it| it / MIB);
            assert!(taken[0] <= mapped_mib && taken[1] <= resident_mib, "{taken:?} MiB");
            assert_eq!(bytes("RssShmem"), 0);
        };
        let db = Options::new().open(&dir).unwrap();
        assert_within(160, 4);
        write(&db, 0, 4);
        assert_within(168, 16);
        write(&db, 4, 60);
        assert_within(288, 128);
    });
}

#[test]
fn only_memory_that_is_densely_used_gets_huge_pages() {
    let setting = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    let setting = setting.unwrap_or_default();
    // With this setting the heap has them too.
    let are_everywhere = setting.contains("[always]");
    let are_offered = are_everywhere || setting.contains("[madvise]");
    in_a_process_of_its_own(|| {
        let db = Db::embedded().unwrap();
        write(&db, 0, 4);
        assert!(are_everywhere || bytes("AnonHugePages") == 0);
        write(&db, 4, 28);
        assert_eq!(bytes("AnonHugePages") >= 32 * MIB, are_offered);

        let left_bytes = if are_everywhere { bytes("RssAnon") - 16 * MIB } else { 24 * MIB };
        let table: Table<u32, [u8]> = db.table("table").unwrap();
        for first in (0..32 << 10).step_by(128) {
            erase(&db, &table, first + 1..first + 128);
        }
        eventually("the memory is given back", || (bytes("RssAnon") < left_bytes).then_some(()));
        write(&db, 0, 32);
        eventually("it is in huge pages again", || {
            (bytes("AnonHugePages") >= 30 * MIB).then_some(())
        });
    });
}

#[test]
fn growing_costs_a_lone_manual_transaction_no_conflict_though_it_has_scanned() {
    let db = Db::embedded().unwrap();
    let table: Table<u32, [u8]> = db.table("table").unwrap();
    let epoch = internal::epoch(&db).unwrap();
    for key in 0..200 {
        let mut tx = db.begin().unwrap();
        assert_eq!(tx.range(&table, key.max(1) - 1..).count(), usize::from(key > 0));
        tx.put(&table, &key, &[7; 200_000]).and(tx.commit()).unwrap();
    }
    assert!(internal::epoch(&db).unwrap() > epoch, "it has not grown");
}

#[test]
fn many_databases_grow_side_by_side() {
    let open_and_grow = || {
        let db = Options::new().embedded_bytes(16 << 20).embedded().unwrap();
        write(&db, 0, 5);
        db
    };
    let dbs = thread::scope(|scope| {
        let threads = [(); 8].map(|()| scope.spawn(open_and_grow));
        threads.map(|thread| thread.join().unwrap())
    });
    dbs.iter().for_each(|db| assert_eq!(check(db).records, 5 << 10));
}

#[test]
fn a_forked_child_shares_none_of_its_memory_and_can_have_a_database_of_its_own() {
    in_a_process_of_its_own(|| {
        let db = Db::embedded().unwrap();
        write(&db, 0, 24);
        let table: Table<u32, u64> = db.table("small").unwrap();
        fill(&db, &table, 0..1, &1).unwrap();
        let mut inherited = Some(db);
        assert!(in_a_fork(|| {
            assert!(bytes("RssAnon") < 16 * MIB);
            let db = inherited.take().unwrap();
            assert!(fill(&db, &table, 0..1, &2).unwrap_err().to_string().contains("fork"));
            drop(db);
            write(&Db::embedded().unwrap(), 0, 1);
        }));
        assert_eq!(rows(&inherited.unwrap(), &table), [(0, 1)]);
    });
}
