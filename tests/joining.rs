//! Commands with `--dir` on a folder that a program or a cluster has open.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use pandora::{Db, Options};
use serde_json::json;

use crate::support::*;

fn on(dir: &Path, args: &str) -> Command {
    let mut command = pandora(args);
    command.arg("--dir").arg(dir).current_dir(dir.parent().unwrap());
    command
}

fn get(db: &Db, key: &str) -> Option<u64> {
    let table = db.open_table::<str, u64>("stock").unwrap();
    db.transact(|tx| tx.get(&table, key)).unwrap()
}

#[test]
fn every_command_works_beside_a_busy_program() {
    let root = tempfile::tempdir().unwrap();
    // Too long for a socket's address, and not text.
    let dir = root.path().join(OsStr::from_bytes(&[b"x".repeat(120), vec![0xff]].concat()));
    let db = Db::open(&dir).unwrap();
    let bank = Bank::open(db.clone());
    let acknowledged = bank.acknowledged();
    fs::write(root.path().join("towns.csv"), "id,name\n1,Oslo\n").unwrap();

    run(&mut on(&dir, "dump backup"), "").ok();
    run(&mut on(&dir, "check"), "").ok();
    run(&mut on(&dir, "shell --typed"), "create stock str u64\nput stock apple 7\n").ok();
    assert_eq!(get(&db, "apple"), Some(7));
    run(&mut on(&dir, "import towns towns.csv --key id"), "").ok();
    assert_has(&run(&mut on(&dir, "export towns"), "").ok(), "1,Oslo");
    run(&mut on(&dir, "dump --table stock one"), "").ok();
    run(&mut on(&dir, "restore --table stock --as copy one"), "").ok();
    let status = run(&mut on(&dir, "status --json --tables"), "").json();
    assert_eq!(pids(&status["compute_nodes"]), [std::process::id()]);
    let copy = json!({
        "name": "copy", "kind": "table", "key_type": "str", "value_type": "u64", "rows": 1, "bytes": 6
    });
    assert!(status["tables"].as_array().unwrap().contains(&copy), "{status}");
    bank.await_progress();
    drop(bank);
    db.close().unwrap();

    assert!(!dir.join(".socket").exists());
    assert_eq!(run(&mut on(&dir, "status --json --tables"), "").json()["durable"], false);
    let restored = root.path().join("restored");
    run(&mut on(&restored, "restore backup"), "").ok();
    assert!(Bank::balance(&Db::open(&restored).unwrap()) >= acknowledged);
}

#[test]
fn the_folder_of_a_cluster_leads_to_that_cluster() {
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().join("data");
    let mut up = Process::spawn(&mut on(&dir, "up --listen 127.0.0.1:0 --memory 32MiB"));
    let db = Db::connect(&up.ready()).unwrap();
    run(&mut on(&dir, "shell --typed"), "create stock str u64\nput stock apple 7\n").ok();
    assert_eq!(get(&db, "apple"), Some(7));
    let status = run(&mut on(&dir, "status --json"), "").json();
    assert_eq!(pids(&status["memory_nodes"]).len(), 3);

    // The socket stays, and nobody listens.
    let archive = pids(&status["archives"])[0];
    up.kill();
    eventually("the archive has gone", || !is_alive(archive));
    assert!(dir.join(".socket").exists());
    assert_has(&run(&mut on(&dir, "export stock"), "").ok(), "apple,7");
    let _db = Db::open(&dir).unwrap();
    assert_has(&run(&mut on(&dir, "export stock"), "").ok(), "apple,7");
}

#[test]
fn a_guest_that_is_stopped_or_killed_with_a_latch_does_not_hold_up_its_host() {
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().join("data");
    let db = Db::open(&dir).unwrap();
    let stock = db.table::<str, u64>("stock").unwrap();
    for (count, signal) in [(1, Signal::STOP), (2, Signal::KILL)] {
        let shell = Shell::start(&mut on(&dir, "shell --json --typed"));
        shell.ok("put stock apple 0; begin; lock stock apple; put stock apple 99");
        shell.0.signal(signal);
        db.transact(|tx| tx.put(&stock, "apple", &count)).unwrap();
        db.snapshot().unwrap();
        if signal == Signal::STOP {
            shell.0.signal(Signal::CONT);
            shell.fails("commit", "conflict");
            shell.assert_value("get stock apple", count);
        }
    }
    assert_eq!(get(&db, "apple"), Some(2));
}

#[test]
fn what_a_guest_is_told_is_kept_though_its_host_closes() {
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().join("data");
    let db = Options::new().sync_commits(false).open(&dir).unwrap();
    db.table::<str, u64>("stock").unwrap();
    let shell = Shell::start(&mut on(&dir, "shell --json --typed"));
    shell.ok("put stock apple 0");
    let closer = std::thread::spawn(|| db.close());
    let is_kept = |count: &u64| shell.ask(&format!("put stock apple {count}"))["ok"] == true;
    let last = (1..).take_while(is_kept).last();
    closer.join().unwrap().unwrap();
    assert!(get(&Db::open(&dir).unwrap(), "apple") >= last.or(Some(0)));
}

#[test]
fn the_socket_is_for_those_who_may_write_the_folder() {
    for (folder, socket) in [(0o755, 0o600), (0o770, 0o620), (0o777, 0o622), (0o1777, 0o600)] {
        let dir = tempfile::tempdir().unwrap();
        fs::set_permissions(&dir, Permissions::from_mode(folder)).unwrap();
        let _db = Db::open(&dir).unwrap();
        assert_eq!(fs::metadata(dir.path().join(".socket")).unwrap().mode() & 0o7777, socket);
    }
}

#[test]
fn nonsense_on_the_socket_harms_nothing_and_a_lost_socket_is_explained() {
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().join("data");
    let _db = Db::open(&dir).unwrap();
    let other_release = [&b"PANDORA\0\x63\0\x01\0"[..], &[0; 32]].concat();
    for words in [&b"?"[..], b"GET / HTTP/1.1\r\n\r\n", &other_release] {
        let mut socket = UnixStream::connect(dir.join(".socket")).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        socket.write_all(words).unwrap();
        let ended = socket.read_to_end(&mut Vec::new());
        assert!(ended.is_ok() || ended.unwrap_err().kind() == std::io::ErrorKind::ConnectionReset);
    }
    run(&mut on(&dir, "check"), "").ok();
    fs::remove_file(dir.join(".socket")).unwrap();
    run(&mut on(&dir, "check"), "").fails(1, "which cannot be joined: it has no socket");
}

#[test]
fn an_address_that_leads_to_another_cluster_is_not_followed() {
    let other = Cluster::new("tcp");
    let dir = other.directory.path().join("data");
    fs::create_dir(&dir).unwrap();
    let _door = pandora::internal::Door::naming(
        &dir,
        pandora::internal::Host::Archive(vec![other.address.clone()], pandora_control::FolderId(7)),
    );
    run(&mut on(&dir, "shell"), "create stock\n").fails(1, "does not have that archive");
}
