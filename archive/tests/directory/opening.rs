//! What may be opened, and by how many.

use std::fs;
use std::path::Path;

use pandora_archive::Error;
use pandora_archive::disk::Directory;
use pandora_archive::folder::{Folder, Identity};
use tempfile::tempdir;

use crate::{child, open};

#[test]
fn a_second_open_fails_until_the_first_ends() {
    let root = tempdir().unwrap();
    let path = root.path().join("made/with/parents");
    let first = Directory::create(&path).unwrap();
    for second in [Directory::create, Directory::open, Directory::open_read_only] {
        let error = second(&path).unwrap_err();
        assert!(matches!(error, Error::InUse { .. }), "{error}");
        assert!(error.to_string().contains("pandora up --dir"));
    }
    drop(first);
    let _readers = [(); 2].map(|()| Directory::open_read_only(&path).unwrap());
    assert!(matches!(Directory::open(&path), Err(Error::InUse { .. })));
}

#[test]
fn another_process_is_refused() {
    if let Some(path) = child::folder() {
        let Err(Error::InUse { pid, .. }) = Directory::open(&path) else { panic!() };
        return assert_eq!(pid, Some(std::os::unix::process::parent_id()));
    }
    let root = tempdir().unwrap();
    let _held = Directory::open(root.path()).unwrap();
    child::run(root.path(), r#"exec "$@""#);
}

#[test]
fn a_path_that_is_no_folder_is_refused() {
    let root = tempdir().unwrap();
    let file = root.path().join("file");
    fs::write(&file, "mine").unwrap();
    for path in [file.clone(), file.join("below")] {
        for open in [Directory::create, Directory::open, Directory::open_read_only] {
            assert!(matches!(open(&path), Err(Error::NotADirectory { .. })), "{path:?}");
        }
    }
    assert!(matches!(Directory::open(&root.path().join("absent")), Err(Error::NotFound { .. })));
    assert!(matches!(Directory::create(Path::new("")), Err(Error::NotFound { .. })));
    assert_eq!(fs::read_dir(root.path()).unwrap().count(), 1);
}

#[test]
fn a_directory_of_somebody_elses_files_is_refused() {
    for name in ["thesis.tex", "manifest", "journal-2024"] {
        let root = tempdir().unwrap();
        fs::write(root.path().join(name), "somebody else's words").unwrap();
        let error = open(root.path()).err().unwrap();
        assert!(matches!(&error, Error::Foreign { name: found, .. } if found == name), "{error}");
    }
}

#[test]
fn what_systems_and_monitors_leave_does_no_harm() {
    let root = tempdir().unwrap();
    for name in ["lost+found", "monitor"] {
        fs::create_dir(root.path().join(name)).unwrap();
    }
    for name in [".DS_Store", "Thumbs.db"] {
        fs::write(root.path().join(name), "").unwrap();
    }
    let mut folder = open(root.path()).unwrap();
    assert_eq!(folder.position(), None);
    folder.set_identity(Identity::default()).unwrap();
    folder.close().unwrap();
    drop(folder);
    fs::write(root.path().join("notes.txt"), "").unwrap();
    open(root.path()).unwrap().set_identity(Identity::default()).unwrap();
    assert_eq!(fs::read_dir(root.path()).unwrap().count(), 7);
}

#[test]
fn a_later_format_asks_for_an_upgrade() {
    let root = tempdir().unwrap();
    fs::write(root.path().join("manifest"), b"PNDRFLDR\x03\0\0\0 and who knows what").unwrap();
    let error = open(root.path()).err().unwrap();
    assert!(matches!(error, Error::LaterFormat { format: 3, .. }), "{error}");
}

#[test]
fn a_read_only_folder_refuses_changes() {
    let root = tempdir().unwrap();
    let mut folder =
        Folder::open(Box::new(Directory::open_read_only(root.path()).unwrap()), 1).unwrap();
    let error = folder.set_identity(Identity::default()).unwrap_err();
    assert!(error.to_string().contains("opened only for reading"), "{error}");
    assert_eq!(fs::read_dir(root.path()).unwrap().count(), 0);
}
