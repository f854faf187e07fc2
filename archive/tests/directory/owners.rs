//! A service's folder that root has opened.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::thread;

use pandora_archive::Error;
use pandora_archive::disk::Directory;
use pandora_archive::folder::Cut;
use rustix::fs::{Gid, Uid};
use rustix::thread::{set_thread_gid, set_thread_uid};
use tempfile::{TempDir, tempdir};

use crate::{assert_says, child, count, files, start, visit};

const SERVICE: u32 = 65534;

fn as_service(work: impl FnOnce() + Send) {
    let work = || {
        set_thread_gid(Gid::from_raw(SERVICE)).unwrap();
        set_thread_uid(Uid::from_raw(SERVICE)).unwrap();
        work();
    };
    thread::scope(|scope| drop(scope.spawn(work)));
}

fn set_owner(path: &Path, uid: u32, gid: u32, mode: u32) {
    chown(path, Some(uid), Some(gid)).unwrap();
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// With a row, and a last cut that a writer has to write again.
fn folder_of_roots_files() -> TempDir {
    let root = tempdir().unwrap();
    drop(start(root.path()));
    let mut folder = crate::open(root.path()).unwrap();
    folder.resume(Default::default()).unwrap();
    let mut cut = Cut::new();
    cut.put(1, b"root", b"");
    folder.append(&mut cut, Default::default()).unwrap();
    files(root.path()).keys().for_each(|name| set_owner(&root.path().join(name), 0, 0, 0o644));
    root
}

#[test]
#[ignore = "needs root; run by scripts/test"]
fn what_root_creates_is_the_folders_owners_whatever_the_umask() {
    if let Some(path) = child::folder() {
        return drop(start(&path));
    }
    for (uid, mode) in [(SERVICE, 0o700), (0, 0o770)] {
        let root = tempdir().unwrap();
        set_owner(root.path(), uid, SERVICE, mode);
        child::run(root.path(), r#"umask 777; exec "$@""#);
        for entry in fs::read_dir(root.path()).unwrap() {
            let file = entry.unwrap().metadata().unwrap();
            assert_eq!((file.uid(), file.gid(), file.mode() & 0o777), (uid, SERVICE, mode & 0o666));
        }
        as_service(|| visit(root.path(), b"service").unwrap());
    }
}

#[test]
#[ignore = "needs root; run by scripts/test"]
fn the_owner_of_a_folder_can_write_to_it_though_its_files_are_roots() {
    let root = folder_of_roots_files();
    set_owner(root.path(), SERVICE, SERVICE, 0o700);
    let before = files(root.path());
    as_service(|| [b"a", b"b"].iter().for_each(|key| visit(root.path(), *key).unwrap()));
    assert_eq!(count(root.path()), 3);
    assert!(files(root.path()).keys().eq(before.keys()));
}

#[test]
#[ignore = "needs root; run by scripts/test"]
fn without_permission_to_write_a_folder_can_be_read() {
    let root = folder_of_roots_files();
    set_owner(root.path(), 0, 0, 0o755);
    let before = files(root.path());
    for lock_mode in [0o644, 0o600] {
        set_owner(&root.path().join(".lock"), 0, 0, lock_mode);
        as_service(|| {
            assert_eq!(count(root.path()), 1);
            assert!(matches!(Directory::open(root.path()), Err(Error::NotWritable { .. })));
            assert_says(Directory::create(root.path()), "Permission denied");
            assert_says(Directory::create(root.path()), "Options::read_only");
        });
    }
    assert_eq!(files(root.path()), before);
}
