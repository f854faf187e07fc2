//! What was stored opens in the memory that it ran in, as the system counts it.

use std::path::Path;
use std::process::Command;
use std::time::Instant;
use std::{env, fs, thread};

use pandora::{Db, Options, Table};

/// Says what a child is to do, and where.
const STEP: &str = "PANDORA_TEST_STEP";
const FOLDER: &str = "PANDORA_TEST_FOLDER";
/// For a measurement with other sizes, such as `10000000,8`.
const SIZES: &str = "PANDORA_REOPEN_ROWS_AND_BYTES";
const ROWS_AT_ONCE: u64 = 100;
/// What is on its way from the folder to the cluster, with as many tasks as a load ever has.
const BATCHES_MIB: u64 = 24;
/// Which pages a cluster touches is a matter of chance, and they may be huge.
const PAGES_MIB: u64 = 64;

fn sizes() -> (u64, usize) {
    let sizes = env::var(SIZES).unwrap_or("20000,3000".into());
    let (rows, value_bytes) = sizes.split_once(',').unwrap();
    (rows.parse().unwrap(), value_bytes.parse().unwrap())
}

fn open(dir: &Path) -> (Db, Table<u64, [u8]>) {
    let db = Options::new().sync_commits(false).open(dir).unwrap();
    let table = db.table("rows").unwrap();
    (db, table)
}

/// The sizes of the files whose names begin so, oldest first.
fn file_sizes(dir: &Path, kind: &str) -> Vec<u64> {
    let mut files = Vec::from_iter(fs::read_dir(dir).unwrap().flatten());
    files.retain(|file| file.file_name().to_string_lossy().starts_with(kind));
    files.sort_by_key(fs::DirEntry::file_name);
    files.iter().filter_map(|file| Some(file.metadata().ok()?.len())).collect()
}

fn run(dir: &Path, step: &str) {
    let (rows, value_bytes) = sizes();
    let (db, table) = open(dir);
    let value = vec![7; value_bytes];
    let factor = if step.contains("random") { 0x9e37_79b9_7f4a_7c15 } else { 1 };
    let put = |first: u64| {
        let keys = (first..first + ROWS_AT_ONCE).map(|n| (n % rows).wrapping_mul(factor));
        db.transact(|tx| keys.clone().try_for_each(|key| tx.put(&table, &key, &value))).unwrap();
    };
    let mut firsts = (0..).step_by(ROWS_AT_ONCE as usize);
    firsts.by_ref().take((rows / ROWS_AT_ONCE) as usize).for_each(put);
    if step.contains("overwritten") {
        // The journals are longest while a base is being taken, to replace one that has all the rows.
        let all_bytes = rows * (value_bytes as u64 + 8);
        while !matches!(file_sizes(dir, "base")[..], [old, _] if old > all_bytes) {
            firsts.by_ref().take(10).for_each(put);
        }
    }
    db.sync().unwrap();
    if step.contains("killed") {
        report_peak();
        std::process::exit(0);
    }
}

fn reopen(dir: &Path) {
    let began = Instant::now();
    let (db, table) = open(dir);
    eprint!("opened in {:.2?}; ", began.elapsed());
    let (peak_mib, kept_mib) = (own_mib("VmHWM:"), own_mib("VmRSS:"));
    assert!(peak_mib <= kept_mib * 11 / 10 + BATCHES_MIB, "{peak_mib} MiB, to load {kept_mib}");
    assert!(db.transact(|tx| tx.get(&table, &0)).unwrap().is_some());
    let (rows, value_bytes) = sizes();
    assert!(db.usage().unwrap().used_bytes > rows * (value_bytes as u64 + 56));
}

fn number_after(word: &str, text: &str) -> u64 {
    text.split_whitespace().skip_while(|it| *it != word).nth(1).unwrap().parse().unwrap()
}

fn own_mib(field: &str) -> u64 {
    number_after(field, &fs::read_to_string("/proc/self/status").unwrap()) >> 10
}

fn report_peak() {
    println!(" peak {}", own_mib("VmHWM:"));
}

/// Runs this test again for one step, and returns the most memory that it had, in MiB.
fn peak_of(step: &str, dir: &Path) -> u64 {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", "--nocapture", thread::current().name().unwrap()]);
    let output = command.env(STEP, step).env(FOLDER, dir).output().unwrap();
    eprint!("{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success());
    number_after("peak", &String::from_utf8_lossy(&output.stdout))
}

fn check(life: &str) {
    if let (Ok(step), Some(dir)) = (env::var(STEP), env::var_os(FOLDER)) {
        match step.as_str() {
            "reopen" => reopen(dir.as_ref()),
            step => run(dir.as_ref(), step),
        }
        return report_peak();
    }
    let dir = tempfile::tempdir().unwrap();
    let ran_mib = peak_of(life, dir.path());
    let [base, journal] =
        ["base", "journal"].map(|kind| file_sizes(dir.path(), kind).iter().sum::<u64>() >> 20);
    let reopened_mib = peak_of("reopen", dir.path());
    eprintln!("{life}: {ran_mib} MiB, then {reopened_mib}; bases {base}, journals {journal}");
    assert!(reopened_mib <= ran_mib * 11 / 10 + PAGES_MIB);
}

#[test]
fn after_ascending_inserts_and_a_close() {
    check("ascending, closed");
}

#[test]
fn after_random_inserts_and_a_close() {
    check("random, closed");
}

#[test]
fn after_ascending_overwrites_and_a_kill() {
    check("ascending, overwritten, killed");
}

#[test]
fn after_random_overwrites_and_a_kill() {
    check("random, overwritten, killed");
}
