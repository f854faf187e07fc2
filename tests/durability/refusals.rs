//! Folders and disks that will not do. Each refusal names its cause, and changes no file.

use std::fs;
use std::path::Path;

use pandora::{Db, Options};
use tempfile::TempDir;

use super::{count_to, counted, files};
use crate::support::*;

fn folder() -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    count_to(&Db::open(&dir).unwrap(), 10);
    dir
}

#[track_caller]
fn assert_refused(dir: &Path, args: &str, cause: &str) {
    let before = files(dir);
    run(&mut pandora(&format!("{args} --dir {}", dir.display())), "").fails(1, cause);
    assert!(files(dir) == before, "a file has changed");
}

#[test]
fn a_damaged_or_missing_file_and_a_later_format_are_named() {
    let flip = |offset: usize| {
        move |file: &Path| {
            let mut bytes = fs::read(file).unwrap();
            bytes[offset] ^= 4;
            fs::write(file, bytes).unwrap();
        }
    };
    let remove = |file: &Path| fs::remove_file(file).unwrap();
    type Harm<'a> = &'a dyn Fn(&Path);
    let cases: [(&str, Harm<'_>, &str); 6] = [
        ("journal-00000001", &flip(200), "journal-00000001 is damaged at offset"),
        ("base-00000001", &flip(50), "base-00000001 is damaged at offset"),
        ("manifest", &flip(30), "manifest is damaged at offset"),
        ("manifest", &flip(8), "upgrade Pandora"),
        ("journal-00000001", &remove, "journal-00000001 is missing"),
        ("manifest", &remove, "manifest is missing"),
    ];
    for (name, spoil, cause) in cases {
        let dir = folder();
        spoil(&dir.path().join(name));
        assert_refused(dir.path(), "up --listen 127.0.0.1:0 --memory 32MiB", cause);
        assert_refused(dir.path(), "dump -", cause);
        assert_has(&Db::open(&dir).unwrap_err().to_string(), cause);
    }
}

#[test]
fn a_cluster_that_has_had_a_table_refuses_another_folder_and_goes_on() {
    let dir = folder();
    let cluster = Cluster::new("tcp");
    let db = cluster.db();
    db.table::<u8, u8>("gone").unwrap();
    db.drop_table("gone").unwrap();
    assert_refused(
        dir.path(),
        &format!("archive --cluster {}", cluster.address),
        "another database",
    );
    count_to(&db, 1);
}

#[test]
fn a_cluster_that_is_too_small_is_told_so() {
    let dir = tempfile::tempdir().unwrap();
    let db = Options::new().sync_commits(false).open(&dir).unwrap();
    let table = db.table::<u32, [u8]>("ballast").unwrap();
    for key in 0..300 {
        db.transact(|tx| tx.put(&table, &key, &[7; 100_000][..])).unwrap();
    }
    drop(db);
    let up = "up --listen 127.0.0.1:0 --memory 16MiB --memory-nodes 2";
    assert_refused(dir.path(), up, "the cluster is too small");
    let refusal = Options::new().embedded_bytes(16 << 20).open(&dir).unwrap_err();
    assert_has(&refusal.to_string(), "the cluster is too small");
}

#[test]
#[ignore = "needs user namespaces; run by scripts/test"]
fn a_full_disk_stops_the_archive_and_keeps_what_was_synced() {
    let cluster = Cluster::new("tcp");
    fs::create_dir(cluster.directory.path().join("disk")).unwrap();
    let script = r#"mount -t tmpfs -o size=512k tiny disk && "$0" "$@"; cp -r disk kept"#;
    let wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c", script].map(String::from);
    let mut command =
        pandora_under(&wrapper, &format!("archive --dir disk --cluster {}", cluster.address));
    // The shell lies between, and it ends when the archive does.
    let mut archive =
        Process::spawn(command.env_remove("PANDORA_PARENT").current_dir(&cluster.directory));
    archive.ready();

    let db = cluster.db();
    count_to(&db, 10);
    db.sync().unwrap();
    let rows = cluster.fill(10);
    assert_has(&archive.end().stderr, "the disk is full");
    assert!(db.sync().is_err());
    cluster.assert_ballast(rows);
    assert_eq!(counted(&Db::open(cluster.directory.path().join("kept")).unwrap()), 10);
}
