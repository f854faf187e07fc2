//! `dump` and `restore`.

use std::fs;
use std::io::{Read, Write};
use std::process::Stdio;
use std::time::Instant;

use serde_json::json;

use crate::support::*;

const FIXTURE: &str = include_str!("fixtures/dump-1.jsonl");

on_shm_and_tcp!(a_dump_taken_under_writers_is_one_snapshot);

fn a_dump_taken_under_writers_is_one_snapshot(transport: &str) {
    let (source, target) = (Cluster::new(transport), Cluster::new(transport));
    let (bank, copy) = (Bank::open(source.db()), target.db());
    let mut transfers = 0;
    for _ in 0..3 {
        let dump = source.run("dump -").ok();
        run(&mut target.command("restore --overwrite -"), dump).ok();
        let counted = Bank::balance(&copy);
        assert!(counted > transfers);
        transfers = counted;
        bank.await_progress();
    }
    bank.audit();
    target.assert_sound();
}

#[test]
fn a_dump_of_version_1_restores_exactly() {
    let cluster = Cluster::new("shm");
    let utf16 = format!("\u{feff}{}", FIXTURE.replace('\n', "\r\n\r\n"));
    let utf16 = Vec::from_iter(utf16.trim_end().encode_utf16().flat_map(u16::to_le_bytes));
    for file in [FIXTURE.as_bytes(), &utf16] {
        fs::write(cluster.directory.path().join("in.jsonl"), file).unwrap();
        cluster.run("restore in.jsonl --overwrite").ok();
        cluster.run("dump out.jsonl").ok();
        assert_eq!(
            fs::read_to_string(cluster.directory.path().join("out.jsonl")).unwrap(),
            FIXTURE
        );
    }
    let db = cluster.db();
    let stock = db.open_table::<str, u64>("stock").unwrap();
    assert_eq!(db.transact(|tx| tx.get(&stock, "apple")).unwrap(), Some(3));
    assert!(db.open_table::<u64, u64>("stock").is_err());
    cluster.shell().assert_value(r#"get raw {"base64":"/wA="}"#, json!({"base64": "/v8="}));
}

#[test]
fn the_largest_keys_and_values_come_back() {
    let cluster = Cluster::new("shm");
    let (key, value) = ("k".repeat(pandora::MAX_KEY_BYTES), "\\".repeat(pandora::MAX_VALUE_BYTES));
    let shell = cluster.shell();
    shell.ok(&format!("create t; put t {key} {value}; put t a {value}; put t b small"));
    cluster.run("dump big.jsonl").ok();
    shell.ok("drop t");
    cluster.run("restore big.jsonl").ok();
    assert!(shell.ok(&format!("get t {key}"))["value"] == value);
}

#[test]
fn a_bad_file_or_an_existing_table_changes_nothing() {
    let cluster = Cluster::new("shm");
    let shell = cluster.shell();
    let restore = |args, file: &str| run(&mut cluster.command(args), file);
    shell.ok("create unrelated");
    let lines = Vec::from_iter(FIXTURE.lines());
    let end = lines.len();
    restore("restore -", &lines[..end - 1].join("\n"))
        .fails(1, &format!("line {end}: the file is truncated"));
    restore("restore -", &FIXTURE.replace(lines[2], "{]")).fails(1, "line 3: malformed");
    restore("restore -", "").fails(1, "line 1: the file is empty");
    restore("restore missing.jsonl", "").fails(1, "missing.jsonl");
    assert_eq!(shell.ok("tables")["tables"], json!(["unrelated"]));

    shell.ok("create stock; put stock mine 1");
    restore("restore -", FIXTURE).fails(1, "\"stock\" exists; drop it, or pass --overwrite");
    restore("restore --overwrite -", &FIXTURE.replace("apple", "ample")).fails(1, "checksum");
    assert_eq!(shell.ok("tables")["tables"], json!(["stock", "unrelated"]));
    shell.assert_value("get stock mine", "1");
    restore("restore --overwrite -", FIXTURE).ok();
    shell.assert_value("get stock mine", ());
    shell.ok("scan unrelated");
    cluster.assert_sound();
}

#[test]
fn a_restore_that_is_interrupted_or_killed_leaves_nothing_visible() {
    let cluster = Cluster::new("shm");
    let shell = cluster.shell();
    shell.ok("tables");
    let start = FIXTURE.lines().take(2).map(|line| format!("{line}\n"));
    let records = (0..20_000).map(|key| format!("{{\"key\":\"{key:05}\",\"value\":\"v\"}}\n"));
    let unfinished = String::from_iter(start.chain(records));
    for signal in [Signal::INT, Signal::KILL] {
        let mut restore = Process::spawn(&mut cluster.command("restore -"));
        // This is many times what the pipe and the queue hold, so most has been stored.
        restore.stdin.as_ref().unwrap().write_all(unfinished.as_bytes()).unwrap();
        restore.signal(signal);
        assert!(!restore.end().status.success());
        assert_eq!(shell.ok("tables")["tables"], json!([]));
        if signal == Signal::INT {
            assert_eq!(cluster.run("check --json").json()["records"], 0);
        }
    }
    run(&mut cluster.command("restore -"), FIXTURE).ok();
    cluster.assert_sound();
    let records = FIXTURE.lines().filter(|line| line.starts_with("{\"key\"")).count();
    assert_eq!(cluster.run("check --json").json()["records"], records);
}

#[test]
fn a_reader_that_stalls_keeps_no_writer_waiting_and_may_hang_up() {
    let cluster = Cluster::new("shm");
    let shell = cluster.shell();
    shell.ok(&format!("create t; put t big {}", "v".repeat(500_000)));
    let mut dump = cluster.command("dump -");
    let mut dump = dump.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut pipe = dump.stdout.take().unwrap();
    pipe.read_exact(&mut [0; 10]).unwrap();
    shell.ok("put t k v");
    drop(pipe);
    assert_eq!(dump.wait_with_output().unwrap().status.code(), Some(1));
}

#[test]
fn a_dump_that_fails_leaves_the_old_file_and_no_other() {
    let mut cluster = Cluster::with("tcp", 2, "");
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("backup");
    fs::write(&path, "old").unwrap();
    cluster.shell().ok("create t");
    cluster.run("dump no/such/directory").fails(1, "cannot dump to no/such/directory");
    cluster.nodes.clear();
    assert!(!cluster.run(&format!("dump {}", path.display())).status.success());
    assert_eq!(fs::read_to_string(path).unwrap(), "old");
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
}

#[test]
fn a_dump_that_is_killed_leaves_no_file_and_no_writer_waiting() {
    let cluster = Cluster::new("tcp");
    let (shell, directory) = (cluster.shell(), tempfile::tempdir().unwrap());
    shell.ok("create t");
    (0..10).for_each(|key| drop(shell.ok(&format!("put t {key} {}", "v".repeat(1_000_000)))));
    let path = directory.path().join("backup");
    eventually("a dump is killed as it writes", || {
        let _ = fs::remove_file(&path);
        let mut dump = Process::spawn(&mut cluster.command(&format!("dump {}", path.display())));
        let is_writing = || {
            let files = fs::read_dir(format!("/proc/{}/fd", dump.pid())).into_iter().flatten();
            let mut paths = files.filter_map(|file| fs::read_link(file.ok()?.path()).ok());
            paths.any(|path| path.starts_with(&directory))
        };
        let deadline = Instant::now() + PATIENCE;
        while is_alive(dump.pid()) && !is_writing() && Instant::now() < deadline {
            std::thread::yield_now();
        }
        dump.kill();
        !path.exists()
    });
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
    shell.ok("put t k v");
}

#[test]
fn a_dump_to_a_device_replaces_nothing_and_claims_no_false_success() {
    let cluster = Cluster::new("shm");
    let path = cluster.directory.path().join("log");
    fs::write(&path, "old\n").unwrap();
    let appended = fs::File::options().append(true).open(&path).unwrap();
    assert!(
        cluster.command("dump /dev/stdout").stdout(appended).output().unwrap().status.success()
    );
    assert!(fs::read_to_string(path).unwrap().starts_with("old\n{\"format\""));

    let ended = cluster.run("dump /dev/full");
    assert!(!ended.stderr.contains("dumped"), "{}", ended.stderr);
    ended.fails(1, "No space left");
}

/// The limit is on the heap and the stacks. Some of the rows are in the base, and the rest in journals.
#[test]
fn a_folder_is_dumped_in_a_fraction_of_the_memory_that_its_rows_take() {
    const ROWS: u32 = 12_000;
    const VALUE_BYTES: usize = 10_000;
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().join("data");
    let db = pandora::Options::new().sync_commits(false).open(&dir).unwrap();
    db.load("rows", (0..ROWS).map(|key| (key, "v".repeat(VALUE_BYTES)))).unwrap();
    db.close().unwrap();

    let limit = format!("--data={}", ROWS as usize * VALUE_BYTES / 3);
    let args = format!("dump --dir {} /dev/null", dir.display());
    let ended = run(&mut pandora_under(&["prlimit".into(), limit], &args), "");
    assert_has(&ended.stderr, &format!("dumped 1 table and {ROWS} records"));
    ended.ok();
}
