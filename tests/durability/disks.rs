//! `Db::open` on a disk that is full, or mounted only for reading.

use std::fs;
use std::path::Path;
use std::process::Command;

use pandora::{Db, Error, Options};

use super::{count_to, counted, files};
use crate::support::*;

/// Runs `test` with a disk of 4 MiB, which only its process sees.
fn on_a_small_disk(test: impl FnOnce(&Path)) {
    let Some(disk) = note_for_this_test() else {
        let disk = tempfile::tempdir().unwrap();
        let wrapper = ["unshare", "--map-root-user", "--mount"];
        let inner = run(&mut this_test(&wrapper, disk.path().to_str().unwrap()), "");
        return assert_has(&inner.ok(), "1 passed");
    };
    mount("-t tmpfs -o size=4m small", Path::new(&disk));
    test(Path::new(&disk));
}

fn mount(args: &str, disk: &Path) {
    run(Command::new("mount").args(args.split(' ')).arg(disk), "").ok();
}

fn fill_up(disk: &Path) {
    fs::write(disk.join("filler"), vec![1; 4 << 20]).unwrap_err();
}

fn free(disk: &Path) {
    fs::remove_file(disk.join("filler")).unwrap();
}

/// Puts values of 1 KB until one is refused. Returns how many were not, and why that was.
fn write_until_refused(db: &Db) -> (u32, Error) {
    let table = db.open_table::<u32, [u8]>("large").unwrap();
    let refusal = |key| Some((key, db.transact(|tx| tx.put(&table, &key, &[7; 1000][..])).err()?));
    (0..1_000_000).find_map(refusal).expect("every write was acknowledged")
}

fn large_rows(db: &Db) -> u32 {
    let table = db.open_table::<u32, [u8]>("large").unwrap();
    db.transact(|tx| tx.range(&table, ..).collect::<Result<Vec<_>, _>>()).unwrap().len() as u32
}

#[test]
#[ignore = "needs user namespaces; run by scripts/test"]
fn writes_fail_while_the_disk_is_full_and_reads_go_on_and_nothing_is_lost() {
    on_a_small_disk(|disk| {
        for sync_commits in [true, false] {
            let dir = disk.join("data");
            let db = Options::new().sync_commits(sync_commits).open(&dir).unwrap();
            db.table::<u32, [u8]>("large").unwrap();
            fs::write(disk.join("filler"), vec![1; 4000 << 10]).unwrap();
            let (acknowledged, refusal) = write_until_refused(&db);
            assert_has(&refusal.to_string(), "the disk is full");
            assert!(matches!(write_until_refused(&db), (0, Error::Unavailable(_))));
            assert_has(&db.sync().unwrap_err().to_string(), "the disk is full");
            let rows = large_rows(&db);
            assert!((acknowledged..=acknowledged + 1).contains(&rows));
            assert_eq!(
                db.snapshot().unwrap().range(&db.table::<u32, [u8]>("large").unwrap(), ..).count(),
                rows as usize
            );

            mount("-o remount,size=1g", disk);
            count_to(&db, 10);
            db.close().unwrap();
            let db = Db::open(&dir).unwrap();
            assert_eq!((large_rows(&db), counted(&db)), (rows, 10));

            drop(db);
            free(disk);
            fs::remove_dir_all(dir).unwrap();
            mount("-o remount,size=4m", disk);
        }
    });
}

#[test]
#[ignore = "needs user namespaces; run by scripts/test"]
fn a_close_on_a_full_disk_says_what_is_lost() {
    on_a_small_disk(|disk| {
        let dir = disk.join("data");
        let db = Options::new().sync_commits(false).open(&dir).unwrap();
        db.table::<u32, [u8]>("large").unwrap();
        count_to(&db, 10);
        db.sync().unwrap();
        fill_up(disk);
        let (acknowledged, _) = write_until_refused(&db);
        let loss = db.close().unwrap_err().to_string();
        assert_has(&loss, "the disk is full");

        let db = Db::open(&dir).unwrap();
        assert_eq!(counted(&db), 10);
        assert_has(&loss, &format!(", {} or more", acknowledged - large_rows(&db)));
    });
}

#[test]
#[ignore = "needs user namespaces; run by scripts/test"]
fn a_close_with_no_room_for_a_base_succeeds_and_leaves_no_draft() {
    on_a_small_disk(|disk| {
        mount("-o remount,size=12m", disk);
        let dir = disk.join("data");
        let db = Db::open(&dir).unwrap();
        let table = db.table::<u32, [u8]>("large").unwrap();
        for key in (0..125).cycle().take(800) {
            db.transact(|tx| tx.put(&table, &key, &[7; 10_000][..])).unwrap();
        }
        fs::write(disk.join("filler"), vec![1; 12 << 20]).unwrap_err();
        let filler = fs::File::options().write(true).open(disk.join("filler")).unwrap();
        filler.set_len(filler.metadata().unwrap().len() - (100 << 10)).unwrap();
        db.close().unwrap();
        assert_eq!(files(&dir).keys().filter(|name| name.starts_with("base")).count(), 1);
        assert_eq!(large_rows(&Db::open(&dir).unwrap()), 125);
    });
}

#[test]
#[ignore = "needs user namespaces; run by scripts/test"]
fn a_folder_on_a_full_disk_opens_and_takes_writes_once_there_is_room() {
    on_a_small_disk(|disk| {
        let dir = disk.join("data");
        count_to(&Db::open(&dir).unwrap(), 10);
        fill_up(disk);
        let db = Db::open(&dir).unwrap();
        assert_eq!(counted(&db), 10);
        db.close().unwrap();

        let db = Db::open(&dir).unwrap();
        assert_has(&db.table::<u8, u8>("new").unwrap_err().to_string(), "the disk is full");
        free(disk);
        count_to(&db, 20);
        db.close().unwrap();
        assert_eq!(counted(&Db::open(&dir).unwrap()), 20);
    });
}

#[test]
#[ignore = "needs user namespaces; run by scripts/test"]
fn a_folder_on_a_read_only_mount_opens_for_reading() {
    on_a_small_disk(|disk| {
        let dir = disk.join("data");
        count_to(&Db::open(&dir).unwrap(), 10);
        let before = files(&dir);
        mount("-o remount,ro", disk);
        assert_has(&Db::open(&dir).unwrap_err().to_string(), "read_only");
        let db = Options::new().read_only(true).open(&dir).unwrap();
        assert_eq!(counted(&db), 10);
        db.close().unwrap();
        assert!(files(&dir) == before);
    });
}
