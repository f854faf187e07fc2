//! `Db::load`, and the bulk path under it.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;
use pandora::{Db, Error, MAX_VALUE_BYTES, Options, Table};
use pandora_control::Transport;

use crate::harness::{TRANSPORTS, check, erase, fill, join, ordinary, rows};

fn was_in_bulk() -> bool {
    pandora_marks::take().contains_key("bulk-written")
}

fn assert_in_bulk() {
    assert!(was_in_bulk() || !pandora_marks::ARE_COUNTED);
}

fn numbers(count: u32) -> impl Iterator<Item = (u32, u32)> {
    (0..count).map(|number| (2 * number, number))
}

#[test]
fn sorted_rows_go_in_bulk_and_make_an_ordinary_table() {
    const COUNT: u32 = 130_000;
    for transport in TRANSPORTS {
        let cluster = ordinary(transport);
        let table = join(&cluster).load("numbers", numbers(COUNT)).unwrap();
        assert_in_bulk();
        let db = join(&cluster);
        assert_eq!(check(&db).records, u64::from(COUNT));
        assert!(rows(&db, &table).into_iter().eq(numbers(COUNT)));

        fill(&db, &table, (1..2 * COUNT + 99).step_by(50), &0).unwrap();
        erase(&db, &table, 0..3000);
        assert_eq!(db.transact(|tx| tx.get(&table, &3000)), Ok(Some(1500)));
        check(&db);
    }
}

#[test]
fn rows_of_any_size_and_order_give_what_puts_would() {
    for seed in 0..8 {
        let rng = &mut Rng::with_seed(seed);
        let key_bytes = [0, 30, 300, 1000][seed as usize % 4];
        let value_bytes = [600, 3000][seed as usize / 4];
        let mut source = Vec::new();
        for number in 0..(10 << 20) / (key_bytes + value_bytes) as u32 {
            let is_stray = seed % 2 == 1 && rng.u32(..500) == 0;
            let number = if is_stray { rng.u32(..=number + 50) } else { number };
            let stem = vec![7; key_bytes];
            let is_chunked = seed == 2 && number == 1000;
            let bytes = if is_chunked { 100_000 } else { rng.usize(value_bytes / 2..value_bytes) };
            source.push(([&stem[..], &number.to_be_bytes()].concat(), vec![rng.u8(..); bytes]));
        }
        let db = Db::embedded().unwrap();
        let table = db.load("rows", source.iter().cloned()).unwrap();
        assert_in_bulk();
        let expected = source.into_iter().fold(BTreeMap::new(), put);
        assert!(rows(&db, &table).into_iter().eq(expected), "seed {seed}");
        check(&db);
    }
}

fn put<K: Ord, V>(mut map: BTreeMap<K, V>, (key, value): (K, V)) -> BTreeMap<K, V> {
    map.insert(key, value);
    map
}

#[test]
fn a_load_that_fails_leaves_no_table_and_takes_no_room() {
    let db = Options::new().embedded_bytes(24 << 20).embedded().unwrap();
    let taken: Table<u32, u32> = db.load("taken", []).unwrap();
    assert_eq!(db.load("taken", numbers(3)).map(drop), Err(Error::Exists));
    let used_bytes = db.usage().unwrap().used_bytes;

    assert_eq!(db.load("rows", numbers(u32::MAX / 2)).map(drop), Err(Error::Full));
    let bytes = |key| if key < 6000 { 1000 } else { MAX_VALUE_BYTES + 1 };
    let too_large = db.load("rows", (0..6001u32).map(|key| (key, vec![0u8; bytes(key)])));
    assert!(matches!(too_large, Err(Error::TooLarge { .. })), "{too_large:?}");
    let panics = numbers(100_000).inspect(|&(_, number)| assert!(number < 70_000));
    catch_unwind(AssertUnwindSafe(|| db.load("rows", panics))).unwrap_err();

    assert_eq!((db.tables().unwrap().len(), rows(&db, &taken)), (1, Vec::new()));
    assert!(db.usage().unwrap().used_bytes < used_bytes + 1000);
    db.load("rows", numbers(100_000)).unwrap();
    assert_eq!(check(&db).records, 100_000);
}

#[test]
fn a_database_on_disk_is_loaded_by_transactions_and_keeps_the_rows() {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::open(&dir).unwrap();
    db.load("numbers", numbers(20_000)).unwrap();
    assert!(!was_in_bulk());
    db.close().unwrap();
    let db = Db::open(&dir).unwrap();
    assert!(
        rows(&db, &db.open_table::<u32, u32>("numbers").unwrap()).into_iter().eq(numbers(20_000))
    );
    check(&db);
}

#[test]
fn a_migration_goes_in_bulk_and_still_finds_a_repeated_key() {
    let cluster = ordinary(Transport::Shm);
    let db = join(&cluster);
    let old = db.load("numbers", numbers(70_000)).unwrap();
    let repeats = |key, value| Ok::<_, Error>((if value == 69_000 { 8 } else { key }, value));
    let refusal = db.migrate::<_, _, u32, u32, _>(&old, repeats).unwrap_err();
    assert!(matches!(refusal, Error::KeyExists { .. }), "{refusal:?}");

    pandora_marks::take();
    let widen = |key, value| Ok::<_, Error>((u64::from(key), value));
    let new: Table<u64, u32> = db.migrate(&old, widen).unwrap();
    assert_in_bulk();
    assert!(rows(&db, &new).into_iter().eq(numbers(70_000).map(|(key, it)| (key.into(), it))));
    check(&db);
}
