//! Folders where there is little of something: room, memory, descriptors, or the right to write.

use std::fs;

use pandora_archive::Error;
use pandora_archive::disk::{Directory, Disk};
use pandora_archive::folder::{BaseKind, Cut, Identity, Position};
use tempfile::tempdir;

use crate::{assert_says, child, count, files, open, start, visit};

#[test]
fn a_write_beyond_the_file_size_limit_is_an_error_that_names_it() {
    let Some(path) = child::folder() else {
        return child::run(tempdir().unwrap().path(), r#"ulimit -f 8; exec "$@""#);
    };
    let limit = rustix::process::getrlimit(rustix::process::Resource::Fsize).current.unwrap();
    let file = Directory::create(&path.join("raw")).unwrap().create("file").unwrap();
    file.write_at(limit - 1, b"x").unwrap();
    file.set_length(limit).unwrap();
    let words = format!("the file size limit (ulimit -f) is {limit}");
    assert_says(file.write_at(limit, b"x"), &words);
    assert_says(file.write_at(limit - 1, b"xy"), &words);
    assert_says(file.set_length(limit + 1), &words);
}

#[test]
fn a_folder_is_read_with_fewer_descriptors_than_it_has_journals() {
    if let Some(path) = child::folder() {
        return assert_eq!(count(&path), 30);
    }
    let root = tempdir().unwrap();
    let mut folder = start(root.path());
    for key in 0..30 {
        folder.begin_base(BaseKind::Shortening).unwrap();
        let mut cut = Cut::new();
        cut.put(1, &[key], &[0; 1000]);
        folder.append(&mut cut, Position::default()).unwrap();
    }
    drop(folder);
    child::run(root.path(), r#"ulimit -n 10; exec "$@""#);
}

#[test]
fn reading_takes_a_small_share_of_the_journals_size_even_if_that_is_one_cut() {
    const KEYS: u32 = 150_000;
    const JOURNAL_BYTES: usize = 48 << 20;
    let peak_bytes = || {
        let status = fs::read_to_string("/proc/self/status").unwrap();
        let mut words = status.split_whitespace().skip_while(|word| *word != "VmHWM:");
        words.nth(1).unwrap().parse::<usize>().unwrap() << 10
    };
    if let Some(path) = child::folder() {
        let before = peak_bytes();
        assert!(count(&path) > 0);
        let grown = peak_bytes() - before;
        return assert!(grown < JOURNAL_BYTES / 6, "{grown} bytes");
    }
    let mut rng = fastrand::Rng::with_seed(1);
    // The share of changes that go to one key, and the size of the values.
    for (hot_percent, value_bytes) in [(0, 100), (90, 100), (0, 200_000)] {
        let root = tempdir().unwrap();
        let mut cut = Cut::new();
        let value = vec![7; value_bytes];
        while cut.bytes() < JOURNAL_BYTES {
            let key = if rng.u8(..100) < hot_percent { KEYS / 2 } else { rng.u32(..KEYS) };
            cut.put(1, &key.to_be_bytes(), &value);
        }
        start(root.path()).append(&mut cut, Position::default()).unwrap();
        child::run(root.path(), r#"exec "$@""#);
    }
}

#[test]
#[ignore = "needs user namespaces; run by scripts/test"]
fn a_folder_on_a_read_only_mount_can_be_read() {
    if let Some(path) = child::folder() {
        assert_eq!(count(&path), 1);
        assert_says(Directory::create(&path), "Read-only file system");
        return assert_says(Directory::create(&path), "Options::read_only");
    }
    let root = tempdir().unwrap();
    drop(start(root.path()));
    visit(root.path(), b"").unwrap();
    let script = r#"mount --bind "$0" "$0"; mount -o remount,bind,ro "$0"; "$@""#;
    child::run_with_mounts(root.path(), script);
    fs::remove_file(root.path().join(".lock")).unwrap();
    child::run_with_mounts(root.path(), script);
}

#[test]
#[ignore = "needs user namespaces; run by scripts/test"]
fn a_folder_on_a_full_disk_opens_and_takes_writes_once_there_is_room() {
    let Some(root) = child::folder() else {
        let script = r#"mount -t tmpfs -o size=256k,nr_inodes=16 tiny "$0"; "$@""#;
        return child::run_with_mounts(tempdir().unwrap().path(), script);
    };
    let path = root.join("db");
    drop(start(&path));
    visit(&path, b"").unwrap();
    fs::remove_file(path.join(".lock")).unwrap();
    let ballast = root.join("ballast");
    fs::create_dir(&ballast).unwrap();
    fs::write(ballast.join("blocks"), [1; 256 << 10]).unwrap_err();
    assert!((0..16).any(|inode| fs::write(ballast.join(inode.to_string()), "").is_err()));

    let before = files(&path);
    assert_eq!(count(&path), 1);
    let refusal = open(&path).unwrap().resume(Identity::default());
    assert!(matches!(refusal, Err(Error::Full { .. })), "{refusal:?}");
    assert_eq!(files(&path), before);

    let disk = Directory::open(&path).unwrap();
    assert_says(disk.create("new"), "No space");
    fs::remove_dir_all(ballast).unwrap();
    disk.create("new").unwrap().write_at(0, b"room").unwrap();
}
