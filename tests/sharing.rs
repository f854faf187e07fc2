//! `Db::open_shared`, and the server that it starts.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use pandora::{Db, Error, Options, Table};
use rustix::process::{Pid, kill_process};

use crate::support::*;

/// A place for a database. Dropping it ends its server.
struct Folder {
    root: tempfile::TempDir,
    dir: PathBuf,
}

fn options() -> Options {
    Options::new().command(env!("CARGO_BIN_EXE_pandora")).embedded_bytes(64 << 20).timeout(PATIENCE)
}

impl Folder {
    fn new() -> Folder {
        let root = tempfile::tempdir().unwrap();
        Folder { dir: root.path().join("data"), root }
    }

    fn open(&self) -> Db {
        options().open_shared(&self.dir).unwrap()
    }

    /// The processes that have been started to serve this very folder.
    fn servers(&self) -> Vec<u32> {
        let wanted = [b"\0--dir\0", self.dir.as_os_str().as_bytes(), b"\0"].concat();
        let is_server = |pid: &u32| {
            let args = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
            args.ends_with(b"--detached\0") && args.windows(wanted.len()).any(|part| part == wanted)
        };
        let names = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
        names.filter_map(|name| name.to_str()?.parse().ok()).filter(is_server).collect()
    }

    fn server(&self) -> u32 {
        eventually("there is one server", || self.servers().len() == 1);
        self.servers()[0]
    }

    fn kill_servers(&self) {
        for pid in self.servers() {
            // It may have ended by itself meanwhile.
            let _ = kill_process(Pid::from_raw(pid as i32).unwrap(), Signal::KILL);
        }
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        self.kill_servers();
        let log = fs::read_to_string(self.dir.join(".server.log")).unwrap_or_default();
        eprint!("{log}");
        assert!(thread::panicking() || !log.contains("panicked"));
    }
}

fn counters(db: &Db) -> Table<str, i64> {
    db.table("counters").unwrap()
}

fn get(db: &Db, table: &Table<str, i64>, key: &str) -> i64 {
    db.transact(|tx| tx.get(table, key)).unwrap().unwrap_or(0)
}

/// Raises `own` and the total together. Returns the new `own`.
fn count(db: &Db, table: &Table<str, i64>, own: &str) -> pandora::Result<i64> {
    db.transact(|tx| {
        let total = tx.get_for_update(table, "total")?.unwrap_or(0);
        let count = tx.get(table, own)?.unwrap_or(0) + 1;
        tx.put(table, "total", &(total + 1))?;
        tx.put(table, own, &count).map(|()| count)
    })
}

fn assert_sound(db: &Db) {
    let table = counters(db);
    let rows = db.transact(|tx| tx.range(&table, ..).collect::<pandora::Result<Vec<_>>>()).unwrap();
    let signed = |(key, count): &(String, i64)| if key == "total" { -count } else { *count };
    assert_eq!(rows.iter().map(signed).sum::<i64>(), 0, "{rows:?}");
}

#[test]
fn openers_that_race_share_one_server_which_ends_after_the_last() {
    let mut folder = Folder::new();
    // Too long for a socket's address, and not text.
    folder.dir.push(OsStr::from_bytes(&[b"x".repeat(120), vec![0xff]].concat()));
    let open_and_count = || {
        let db = folder.open();
        count(&db, &counters(&db), "openers").map(|_| db).unwrap()
    };
    let handles = thread::scope(|scope| {
        [(); 8].map(|()| scope.spawn(open_and_count)).map(|it| it.join().unwrap())
    });
    let server = folder.server();
    let log = fs::read_to_string(folder.dir.join(".server.log")).unwrap();
    assert_eq!(log.matches("serving").count(), 1, "{log}");
    run(pandora("check --dir").arg(&folder.dir), "").ok();

    handles.into_iter().for_each(|db| db.close().unwrap());
    eventually("the server ends", || !is_alive(server));
    assert!(!folder.dir.join(".socket").exists());
    let db = Db::open(&folder.dir).unwrap();
    assert_eq!(get(&db, &counters(&db), "openers"), 8);
}

#[test]
fn a_handle_that_syncs_loses_nothing_however_often_its_server_is_killed() {
    let folder = Folder::new();
    let is_over = AtomicBool::new(false);
    let work = |db: Db, own: &str| {
        let table = counters(&db);
        let (mut acknowledged, mut unknown) = (0, 0);
        while !is_over.load(SeqCst) {
            match count(&db, &table, own) {
                Ok(count) => {
                    assert!(
                        (1..=unknown + 1).contains(&(count - acknowledged)),
                        "{count} after {acknowledged}"
                    );
                    (acknowledged, unknown) = (count, 0);
                }
                Err(Error::UnknownOutcome(_)) => unknown += 1,
                Err(error) => panic!("{error}"),
            }
        }
        assert!(get(&db, &table, own) >= acknowledged);
    };
    let [shared, own] = [(); 2].map(|()| folder.open());
    let table = counters(&shared);
    thread::scope(|scope| {
        let workers = [(&shared, "a"), (&shared, "b"), (&own, "c")];
        let workers = workers.map(|(db, name)| scope.spawn(move || work(db.clone(), name)));
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..30 {
            // Most kills come while a server starts, or just after.
            thread::sleep(Duration::from_millis(rng.u64(..150)));
            folder.kill_servers();
            if round % 3 == 0 {
                let before = get(&shared, &table, "total");
                let has_failed = || workers.iter().any(|worker| worker.is_finished());
                eventually("commits go on", || {
                    has_failed() || get(&shared, &table, "total") > before
                });
            }
        }
        is_over.store(true, SeqCst);
    });
    assert_sound(&own);
    assert!(pandora::internal::check(&own).unwrap().problems.is_empty());
}

#[test]
fn a_client_that_is_frozen_while_its_server_is_replaced_gets_nothing_from_the_old_memory() {
    if let Some(dir) = note_for_this_test() {
        let db = options().sync_commits(false).open_shared(dir).unwrap();
        let table = counters(&db);
        println!("ready child");
        let error = loop {
            let answered = db.transact(|tx| tx.add(&table, "old", 1));
            if let Err(error) = answered {
                break error;
            }
        };
        assert!(matches!(error, Error::RolledBack | Error::UnknownOutcome(_)), "{error}");
        assert_eq!(db.transact(|tx| tx.get(&table, "new")), Err(Error::RolledBack));
        return assert_eq!(get(&db.resume().unwrap(), &table, "new"), 1);
    }
    let folder = Folder::new();
    let db = folder.open();
    let table = counters(&db);
    let mut child = Process::spawn(&mut this_test(&[], folder.dir.to_str().unwrap()));
    while !child.line().ends_with("ready child") {}
    child.signal(Signal::STOP);
    eventually("the child stops", || is_stopped(child.pid()));
    let server = folder.server();
    folder.kill_servers();
    eventually("the server dies", || !is_alive(server));
    db.transact(|tx| tx.get(&table, "new").and_then(|_| tx.put(&table, "new", &1))).unwrap();
    child.signal(Signal::CONT);
    child.end().ok();
}

#[test]
fn a_handle_that_does_not_sync_hears_of_a_death_and_of_a_stop_which_loses_nothing() {
    let folder = Folder::new();
    let db = options().sync_commits(false).open_shared(&folder.dir).unwrap();
    let table = counters(&db);
    let server = folder.server();
    let mut acknowledged = 0;
    while let Ok(count) = count(&db, &table, "own") {
        acknowledged = count;
        if count == 1000 {
            signal(server, Signal::TERM);
        }
    }
    assert_eq!(db.sync(), Err(Error::RolledBack));
    let db = db.resume().unwrap();
    assert!(get(&db, &table, "own") >= acknowledged.max(1000));

    folder.kill_servers();
    eventually("it hears", || db.transact(|tx| tx.get(&table, "own")) == Err(Error::RolledBack));
    assert_eq!(db.clone().close(), Err(Error::RolledBack));
}

#[test]
fn clients_can_be_killed_or_frozen_at_any_moment() {
    if let Some(dir) = note_for_this_test() {
        let db = options().sync_commits(false).open_shared(dir).unwrap();
        let table = counters(&db);
        loop {
            if let Err(error) = count(&db, &table, "children") {
                assert!(matches!(error, Error::UnknownOutcome(_)), "{error}");
            }
        }
    }
    let folder = Folder::new();
    let spawn = || Process::spawn(&mut this_test(&[], folder.dir.to_str().unwrap()));
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..12 {
        let _killed = [spawn(), spawn()];
        thread::sleep(Duration::from_millis(rng.u64(..120)));
    }
    let db = folder.open();
    let table = counters(&db);
    let await_progress = || {
        let before = get(&db, &table, "children");
        eventually("the child commits", || get(&db, &table, "children") > before);
    };
    let child = spawn();
    await_progress();
    let server = folder.server();
    child.signal(Signal::STOP);
    count(&db, &table, "parent").unwrap();
    child.signal(Signal::CONT);
    await_progress();
    drop(child);
    assert_sound(&db);
    assert_eq!(folder.server(), server);
}

#[test]
fn the_server_keeps_nothing_of_its_starter_and_bounds_its_log() {
    let folder = Folder::new();
    // As a web server's listening socket may be, this is inherited by whatever its process runs.
    let script = folder.root.path().join("pandora");
    let command = format!(
        "exec 9>{0}/leaked; exec {1} \"$@\"",
        folder.root.path().display(),
        env!("CARGO_BIN_EXE_pandora")
    );
    install(&script, &command);
    let _db = options().command(script).open_shared(&folder.dir).unwrap();
    let server = folder.server();
    let targets = fs::read_dir(format!("/proc/{server}/fd")).unwrap().flatten();
    for target in targets.filter_map(|entry| fs::read_link(entry.path()).ok()) {
        assert!(
            !target.ends_with("leaked") && !target.to_string_lossy().starts_with("pipe:"),
            "{target:?}"
        );
    }
    assert_eq!(
        rustix::process::getsid(Pid::from_raw(server as i32)).ok(),
        Pid::from_raw(server as i32)
    );
    assert_eq!(fs::read_link(format!("/proc/{server}/cwd")).unwrap(), Path::new("/"));

    let log = folder.dir.join(".server.log");
    fs::File::options().append(true).open(&log).unwrap().write_all(&[b'\n'; 1 << 20]).unwrap();
    eventually("the log is begun anew", || fs::metadata(&log).is_ok_and(|it| it.len() < 1 << 10));
}

/// Another process writes it, since a script that any thread's child has open for writing cannot be run.
fn install(script: &Path, command: &str) {
    run(std::process::Command::new("tee").arg(script), format!("#!/bin/sh\n{command}\n")).ok();
    fs::set_permissions(script, Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn a_server_or_a_command_of_another_release_is_named_and_harms_nothing() {
    let folder = Folder::new();
    let refusal = |options: Options| options.open_shared(&folder.dir).unwrap_err().to_string();
    assert_has(
        &refusal(options().command("/nowhere/pandora")),
        "with `/nowhere/pandora`: No such file",
    );
    let later = folder.root.path().join("later");
    install(
        &later,
        &format!("shift 2; exec {} serve --protocol=99 \"$@\"", env!("CARGO_BIN_EXE_pandora")),
    );
    assert_has(&refusal(options().command(later)), "speaks protocol version 3, not 99");
    assert!(!folder.dir.exists());

    let holder = Db::open(&folder.dir).unwrap();
    fs::remove_file(folder.dir.join(".socket")).unwrap();
    let in_use = format!("in use by process {}", std::process::id());
    assert_has(&refusal(options().timeout(Duration::from_millis(100))), "of an older release");
    let listener = UnixListener::bind(folder.dir.join(".socket")).unwrap();
    let greeter = thread::spawn(move || {
        let mut socket = listener.accept().unwrap().0;
        socket.write_all(b"PANDORA\0\x63\0").unwrap();
        let _ = socket.read_to_end(&mut Vec::new());
    });
    let message = refusal(options());
    assert_has(&message, &in_use);
    assert_has(&message, "speaks protocol version 99");
    greeter.join().unwrap();
    count(&holder, &counters(&holder), "holder").unwrap();
    holder.close().unwrap();

    // Its socket is now stale.
    let db = folder.open();
    assert_eq!(get(&db, &counters(&db), "holder"), 1);
}

#[test]
fn a_folder_that_cannot_be_opened_says_why_and_gets_no_log() {
    let folder = Folder::new();
    fs::create_dir(&folder.dir).unwrap();
    fs::write(folder.dir.join("notes.txt"), "").unwrap();
    assert_eq!(options().open_shared(&folder.dir).unwrap_err(), Db::open(&folder.dir).unwrap_err());
    assert_eq!(fs::read_dir(&folder.dir).unwrap().count(), 1);
}

#[test]
fn it_joins_a_program_or_a_cluster_that_has_the_folder_and_outlasts_the_program() {
    let folder = Folder::new();
    let program = Db::open(&folder.dir).unwrap();
    let db = folder.open();
    let table = counters(&db);
    count(&db, &table, "guest").unwrap();
    assert_eq!((get(&program, &table, "guest"), folder.servers()), (1, vec![]));
    program.close().unwrap();
    assert_eq!(get(&db, &table, "guest"), 1);
    let server = folder.server();
    db.close().unwrap();
    signal(server, Signal::TERM);
    eventually("the server ends", || !is_alive(server));

    let up =
        Process::spawn(pandora("up --listen 127.0.0.1:0 --memory 32MiB --dir").arg(&folder.dir));
    up.ready();
    let db = folder.open();
    assert_eq!((count(&db, &counters(&db), "guest"), folder.servers()), (Ok(2), vec![]));
}

#[test]
fn a_table_of_a_folder_that_has_been_replaced_is_not_taken_for_another() {
    let folder = Folder::new();
    let db = folder.open();
    let table = counters(&db);
    fs::rename(&folder.dir, folder.root.path().join("moved")).unwrap();
    let other = Db::open(&folder.dir).unwrap();
    count(&other, &counters(&other), "other").unwrap();
    folder.kill_servers();
    eventually("it hears", || {
        matches!(db.transact(|tx| tx.get(&table, "other")), Err(Error::NoTable(_)))
    });
}
