//! `--keep`, and `dump --at`.

use std::ffi::OsString;
use std::fs;
use std::path::Path;

use jiff::Timestamp;
use pandora::{Db, Table};

use crate::support::*;

const ROWS: u32 = 200;

fn fill(db: &Db, table: &Table<u32, [u8]>, value: &[u8]) {
    db.transact(|tx| (0..ROWS).try_for_each(|key| tx.put(table, &key, value))).unwrap();
}

fn bases(dir: &Path) -> Vec<OsString> {
    let names = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().file_name());
    names.filter(|name| name.to_string_lossy().starts_with("base")).collect()
}

#[test]
fn a_table_that_was_overwritten_with_garbage_is_recovered_beside_live_writers() {
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().join("data");
    let command = |args: &str| run(pandora(args).current_dir(&root), "");
    let up = "up --dir data --keep 1h --listen 127.0.0.1:0 --memory 32MiB";
    let mut up = Process::spawn(pandora(up).current_dir(&root));
    up.ready();
    up.signal(Signal::TERM);
    up.end().ok();

    // The folder remembers the setting.
    let db = pandora::Options::new().sync_commits(false).open(&dir).unwrap();
    let users = db.table::<u32, [u8]>("users").unwrap();
    let bank = Bank::open(db.clone());
    fill(&db, &users, b"precious");
    db.sync().unwrap();
    let before = Timestamp::now();
    // Once the third base has begun, the second has replaced the first.
    eventually("the garbage has pushed the old rows out of the contents", || {
        fill(&db, &users, &[0xee; 20_000]);
        bases(&dir).len() >= 3
    });

    command(&format!("dump --dir data --at {before} --table users then")).ok();
    command("restore --dir data --table users --as users_then then").ok();
    let then = db.open_table::<u32, [u8]>("users_then").unwrap();
    let rows = db.transact(|tx| tx.range(&then, ..).collect::<Result<Vec<_>, _>>()).unwrap();
    assert_eq!(rows, Vec::from_iter((0..ROWS).map(|key| (key, b"precious".to_vec()))));

    // The latest moment, too, is whole while the journal grows.
    for index in 0..3 {
        command("dump --dir data --at 0 now").ok();
        command(&format!("restore --dir copy-{index} now")).ok();
        Bank::balance(&Db::open(root.path().join(format!("copy-{index}"))).unwrap());
    }
    // Nothing depends on the files of the past.
    fs::remove_file(dir.join(bases(&dir).iter().min().unwrap())).unwrap();
    fill(&db, &users, b"later");
    db.sync().unwrap();
    bank.await_progress();
    command("dump --dir data --at 2h early").fails(1, "goes back only to 2");
    command("dump --at 1s nowhere").fails(2, "--dir");
    command("dump --dir absent --at 1s nowhere").fails(1, "there is no folder");
}

#[test]
fn a_folder_of_format_1_says_how_far_back_it_goes() {
    let root = tempfile::tempdir().unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("../archive/tests/fixtures/format-1");
    fs::create_dir(root.path().join("data")).unwrap();
    for entry in fs::read_dir(fixture).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), root.path().join("data").join(entry.file_name())).unwrap();
    }
    let ended = run(pandora("dump --dir data --at 1s then").current_dir(&root), "");
    ended.fails(1, "no further than its present contents");
}
