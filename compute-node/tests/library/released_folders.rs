//! The folders that releases wrote open with all their rows, and can be written to.

use std::fs;
use std::path::Path;

use pandora::{Db, Error, Result, Tx};

fn assert_opens(fixture: &str) -> Result<()> {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("../archive/tests/fixtures");
    let copy = tempfile::tempdir().unwrap();
    for entry in fs::read_dir(fixtures.join(fixture)).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), copy.path().join(entry.file_name())).unwrap();
    }
    for apples in [9, 8] {
        let db = Db::open(&copy)?;
        let names = db.tables()?.into_iter().map(|table| table.name);
        assert_eq!(Vec::from_iter(names), ["blobs", "events", "jobs", "orders", "stock"]);
        assert!(matches!(db.open_table::<u8, bool>("gone"), Err(Error::NoTable(_))));
        assert!(db.open_table::<str, i8>("stock").is_err());

        let stock = db.open_table::<str, u64>("stock")?;
        let found = db.transact(|tx: &mut Tx| tx.range(&stock, ..).collect::<Result<Vec<_>>>())?;
        assert_eq!(found, [("apples".into(), apples), ("plums".into(), 30)]);
        db.transact(|tx| tx.put(&stock, "apples", &(apples - 1)))?;

        let orders = db.open_table::<(u32, i64), (String, Option<f64>)>("orders")?;
        let found = db.transact(|tx: &mut Tx| tx.range(&orders, ..).collect::<Result<Vec<_>>>())?;
        let placed = (-50..50).map(|n| ((7, n), (format!("order {n}"), None)));
        assert_eq!(found, Vec::from_iter(placed.chain([((8, 0), ("paid".into(), Some(2.5)))])));

        let blobs = db.open_table::<[u8], [u8]>("blobs")?;
        assert!(db.transact(|tx| tx.get(&blobs, b""))? == Some(vec![7; 17_000]));

        let jobs = db.queue::<str>("jobs")?;
        assert!(!db.transact(|tx| tx.push_once(&jobs, ("importer", 41), "second"))?);
        assert_eq!(db.peek(&jobs, 10)?, ["second", "third"]);

        let events = db.log::<str>("events")?;
        let play = |colour, from| db.play(&events, colour, from).collect::<Result<Vec<_>>>();
        assert_eq!(db.positions(&events, "eu")?, 1..3);
        assert_eq!(play("eu", 1)?, [(1, "paid".into()), (2, "shipped".into())]);
        assert_eq!(play("billing", 0)?, [(0, "paid".into())]);
    }
    Ok(())
}

#[test]
fn one_that_ceea049_closed() -> Result<()> {
    assert_opens("ceea049/closed")
}

/// All that its second life wrote lies beyond the end that its manifest records.
#[test]
fn one_that_ceea049_had_open_when_it_was_killed() -> Result<()> {
    assert_opens("ceea049/killed")
}
