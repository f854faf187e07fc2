//! Whom the two locks keep out. From another host, NFS shows only the lock on the file.

use std::fs::{self, File};
use std::os::unix::process::parent_id;
use std::thread;

use pandora_archive::Error;
use pandora_archive::disk::{Directory, Disk};
use tempfile::tempdir;

use crate::{assert_says, child, count, files, start, visit};

#[test]
fn readers_and_writers_lock_both_the_directory_and_a_file() {
    let root = tempdir().unwrap();
    let locks = || [".", ".lock"].map(|name| File::open(root.path().join(name)).unwrap());
    let writer = start(root.path());
    assert!(locks().iter().all(|file| file.try_lock_shared().is_err()));
    drop(writer);
    let writer = Directory::open(root.path()).unwrap();
    assert!(locks().iter().all(|file| file.try_lock_shared().is_err()));
    drop(writer);
    let _reader = Directory::open_read_only(root.path()).unwrap();
    assert!(locks().iter().all(|file| file.try_lock().is_err() && file.try_lock_shared().is_ok()));
}

#[test]
fn either_lock_alone_keeps_them_out() {
    let root = tempdir().unwrap();
    drop(start(root.path()));
    for name in [".", ".lock"] {
        let held = File::open(root.path().join(name)).unwrap();
        held.lock().unwrap();
        for open in [Directory::open, Directory::open_read_only] {
            assert!(matches!(open(root.path()), Err(Error::InUse { .. })), "{name}");
        }
        held.unlock().unwrap();
        visit(root.path(), name.as_bytes()).unwrap();
    }
}

#[test]
fn of_two_hosts_that_found_no_lock_file_only_the_first_may_write() {
    let root = tempdir().unwrap();
    drop(start(root.path()));
    let lock = root.path().join(".lock");
    fs::remove_file(&lock).unwrap();
    let late = Directory::open(root.path()).unwrap();
    let journal = late.open("journal-00000001").unwrap();
    // The other has come, written and gone.
    fs::write(&lock, "").unwrap();
    let before = files(root.path());
    assert_says(late.create("new"), "another host");
    assert_says(late.remove("manifest"), "another host");
    assert_says(late.rename("manifest", "other"), "another host");
    assert_says(journal.write_at(0, b"x"), "another host");
    assert_says(journal.set_length(0), "another host");
    assert_eq!(files(root.path()), before);
}

#[test]
fn a_reader_creates_no_lock_file_and_still_keeps_out_a_writer() {
    let root = tempdir().unwrap();
    drop(start(root.path()));
    fs::remove_file(root.path().join(".lock")).unwrap();
    let before = files(root.path());
    let _reader = Directory::open_read_only(root.path()).unwrap();
    assert_eq!(count(root.path()), 0);
    assert!(matches!(Directory::open(root.path()), Err(Error::InUse { .. })));
    assert_eq!(files(root.path()), before);
}

#[test]
#[ignore = "needs user namespaces; run by scripts/test"]
fn the_holder_is_found_where_stat_gives_another_device_than_the_lock_has() {
    if let Some(path) = child::folder() {
        // On an overlay of two file systems that is so for files, as it is on btrfs for all.
        drop(start(&path.join("lower/db")));
        let layers = "lowerdir=$0/lower,upperdir=$0/top/upper,workdir=$0/top/work,xino=off";
        child::shell(&path, &format!("mount -t overlay -o {layers} overlay $0/merged"));
        let held = File::open(path.join("merged/db/.lock")).unwrap();
        held.lock().unwrap();
        let refusal = Directory::open_read_only(&path.join("merged/db"));
        let Err(Error::InUse { pid, .. }) = refusal else { panic!("{refusal:?}") };
        return assert_eq!(pid, Some(std::process::id()));
    }
    let script = r#"cd "$0"; mkdir lower top merged; mount -t tmpfs a lower; mount -t tmpfs b top
        mkdir top/upper top/work; "$@""#;
    child::run_with_mounts(tempdir().unwrap().path(), script);
}

#[test]
#[ignore = "needs user namespaces; run by scripts/test"]
fn a_holder_that_cannot_be_seen_is_waited_for() {
    if let Some(path) = child::folder() {
        assert_eq!(parent_id(), 0, "no process outside can be seen");
        let Err(Error::InUse { pid: None, .. }) = Directory::open(&path) else { panic!() };
        // This is what has the holder go, so it is still there when the wait begins.
        fs::write(path.join(".asked"), "").unwrap();
        return drop(Directory::open(&path).unwrap());
    }
    let root = tempdir().unwrap();
    let held = Directory::open(root.path()).unwrap();
    let asked = root.path().join(".asked");
    thread::spawn(move || {
        while !asked.exists() && asked.parent().is_some_and(|root| root.exists()) {
            thread::sleep(std::time::Duration::from_millis(100));
        }
        drop(held);
    });
    child::run_with_mounts(root.path(), r#"unshare --pid --fork --mount-proc "$@""#);
}
