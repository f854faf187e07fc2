//! A folder that is no longer where it was opened, or no longer whole.

use std::fs;
use std::path::Path;

use pandora_archive::disk::{Directory, Disk, DiskFile};
use tempfile::tempdir;

use crate::{assert_says, files};

/// A directory with a file that is being written, and one that has been read and closed.
fn open(path: &Path) -> (Directory, Box<dyn DiskFile>) {
    let disk = Directory::create(path).unwrap();
    fs::write(path.join("read"), "").unwrap();
    disk.open("read").unwrap();
    let file = disk.create("written").unwrap();
    file.sync().unwrap();
    (disk, file)
}

#[track_caller]
fn assert_refuses(disk: &Directory, file: &dyn DiskFile, what: &str) {
    let words = format!("{what} was moved, deleted or replaced");
    assert_says(file.write_at(0, b"lost").and_then(|()| file.sync()), &words);
    assert_says(disk.sync(), &words);
    assert_says(disk.create("new"), &words);
    assert_says(disk.rename("written", "new"), &words);
    assert_says(disk.remove("written"), &words);
}

#[track_caller]
fn assert_works(disk: &Directory, file: &dyn DiskFile) {
    file.sync().unwrap();
    disk.create("new").unwrap().sync().unwrap();
    disk.remove("new").unwrap();
    disk.sync().unwrap();
}

#[test]
fn a_moved_folder_takes_no_change_until_it_is_back_and_nor_does_one_in_its_place() {
    for moved in ["parent", "parent/db"] {
        let root = tempdir().unwrap();
        let [path, moved, away] = ["parent/db", moved, "away"].map(|it| root.path().join(it));
        let (disk, file) = open(&path);
        fs::rename(&moved, &away).unwrap();
        assert_refuses(&disk, &*file, "the folder");

        fs::create_dir_all(&path).unwrap();
        fs::write(path.join("written"), "another's").unwrap();
        let before = files(&path);
        assert_refuses(&disk, &*file, "the folder");
        assert_eq!(disk.open("written").unwrap().length().unwrap(), 4);
        assert_eq!(disk.list().unwrap(), [".lock", "read", "written"]);
        assert_eq!(files(&path), before);

        fs::remove_dir_all(&moved).unwrap();
        fs::rename(&away, &moved).unwrap();
        assert_works(&disk, &*file);
    }
}

#[test]
fn a_deleted_folder_takes_no_change() {
    let root = tempdir().unwrap();
    let (disk, file) = open(root.path());
    drop(root);
    assert_refuses(&disk, &*file, "the folder");
}

#[test]
fn a_folder_that_has_lost_a_file_takes_no_change_until_it_is_back() {
    let root = tempdir().unwrap();
    let (path, away) = (root.path().join("db"), root.path().join("away"));
    let (disk, file) = open(&path);
    for name in ["read", "written"] {
        fs::rename(path.join(name), &away).unwrap();
        assert_refuses(&disk, &*file, name);
        fs::rename(&away, path.join(name)).unwrap();
        assert_works(&disk, &*file);
    }
    fs::copy(path.join("written"), &away).unwrap();
    fs::rename(&away, path.join("written")).unwrap();
    assert_refuses(&disk, &*file, "written");
}

#[test]
fn what_it_has_renamed_or_removed_itself_is_not_lost() {
    let root = tempdir().unwrap();
    let (disk, file) = open(root.path());
    disk.rename("written", "read").unwrap();
    assert_works(&disk, &*file);
    disk.remove("read").unwrap();
    assert_works(&disk, &*file);
}
