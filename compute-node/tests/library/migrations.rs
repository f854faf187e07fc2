//! Renaming a table, and changing its types.

use pandora::{Conflict, Db, Error, Result, Table};

use crate::harness::{TRANSPORTS, check, fill, join, rows, tiny};

fn widen(key: u32, value: u32) -> Result<(u64, String)> {
    Ok((key.into(), value.to_string()))
}

fn scores(db: &Db) -> Table<u32, u32> {
    let table = db.table("scores").unwrap();
    fill(db, &table, 0..1200, &7).unwrap();
    table
}

#[test]
fn a_renamed_table_keeps_its_rows_and_its_handles_also_on_disk() {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::open(&dir).unwrap();
    let table = scores(&db);
    db.table::<u8, u8>("other").unwrap();
    assert_eq!(db.rename_table("scores", "other"), Err(Error::Exists));
    assert!(matches!(db.rename_table("none", "some"), Err(Error::NoTable(_))));
    db.rename_table("scores", "points").unwrap();
    fill(&db, &table, 1200..1201, &7).unwrap();
    assert!(rows(&db, &db.table::<u32, u32>("scores").unwrap()).is_empty());
    drop(db);

    let db = Db::open(&dir).unwrap();
    assert_eq!(rows(&db, &db.open_table::<u32, u32>("points").unwrap()).len(), 1201);
    assert_eq!(db.tables().unwrap().len(), 3);
}

#[test]
fn during_a_migration_the_table_is_read_but_not_written_and_afterwards_it_is_replaced() {
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let db = join(&cluster);
        let other = join(&cluster);
        let old = scores(&other);
        let advice = db.table::<u64, str>("scores").unwrap_err().to_string();
        assert!(advice.contains("migrate"), "{advice}");
        let mut early = other.begin().unwrap();
        early.get_for_update(&old, &5).unwrap();
        early.put(&old, &5, &0).unwrap();
        let mut early = Some(early);

        let convert = |key, value| {
            if let Some(early) = early.take_if(|_| key == 600) {
                assert!(early.commit().is_err());
                assert_eq!(other.transact(|tx| tx.get(&old, &5)), Ok(Some(7)));
                for key in [5, 5000] {
                    assert!(matches!(fill(&other, &old, key..key + 1, &0), Err(Error::Usage(_))));
                }
            }
            widen(key, value)
        };
        let new: Table<u64, str> = db.migrate(&old, convert).unwrap();
        assert!(rows(&other, &new).into_iter().eq((0..1200).map(|key| (key, "7".into()))));
        assert!(matches!(other.transact(|tx| tx.get(&old, &5)), Err(Error::NoTable(_))));
        other.open_table::<u64, str>("scores").unwrap();
        assert_eq!(check(&db).records, 1200);
    }
}

#[test]
fn a_migration_that_fails_leaves_the_old_table_whole_and_writable() {
    let db = Db::embedded().unwrap();
    let old = scores(&db);
    let refuse = |key, value| if key < 900 { widen(key, value) } else { Err(Error::Full) };
    assert_eq!(db.migrate::<_, _, u64, str, _>(&old, refuse).err(), Some(Error::Full));
    for modulus in [10, 1000] {
        let collide = |key: u32, value| widen(key % modulus, value);
        let error = db.migrate::<_, _, u64, str, _>(&old, collide).unwrap_err();
        assert_eq!(error.to_string(), "table \"scores\" has the key 0 already");
    }
    fill(&db, &old, 0..1200, &8).unwrap();
    assert_eq!(check(&db).records, 1200);
}

/// A folder that is copied while it is open is one that a crash has left.
#[test]
fn a_crash_during_a_migration_leaves_the_old_table_and_one_after_it_the_new() {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::open(&dir).unwrap();
    let convert = |key, value| {
        if key == 1100 {
            let (db, _copy) = crate::on_disk::after_a_crash(dir.path());
            let old = db.open_table::<u32, u32>("scores").unwrap();
            assert_eq!((rows(&db, &old).len(), db.tables().unwrap().len()), (1200, 1));
            fill(&db, &old, 0..1, &8).unwrap();
        }
        widen(key, value)
    };
    db.migrate::<_, _, u64, str, _>(&scores(&db), convert).unwrap();
    let (db, _copy) = crate::on_disk::after_a_crash(dir.path());
    assert_eq!(rows(&db, &db.open_table::<u64, str>("scores").unwrap()).len(), 1200);
    assert_eq!(check(&db).records, 1200);
}

#[test]
fn a_migration_whose_process_leaves_is_undone() {
    let cluster = tiny(pandora_control::Transport::Tcp);
    let db = join(&cluster);
    let old = scores(&db);
    let leaver = join(&cluster);
    let last_key = std::cell::Cell::new(0);
    let convert = |key, value| {
        last_key.set(key);
        widen(key, value)
    };
    let mut migration = Box::pin(leaver.migrate_async::<_, _, u64, str, _>(&old, convert));
    leaver.block_on(std::future::poll_fn(|cx| match migration.as_mut().poll(cx) {
        std::task::Poll::Pending if last_key.get() > 600 => std::task::Poll::Ready(()),
        poll => poll.map(|_| panic!("it has ended")),
    }));
    drop(migration);
    drop(leaver);

    crate::harness::eventually("it can be written", || fill(&db, &old, 0..1, &7).ok());
    assert_eq!(rows(&db, &old).len(), 1200);
    db.migrate::<_, _, u64, str, _>(&old, widen).unwrap();
    assert_eq!(check(&db).records, 1200);
}

#[test]
fn no_value_that_a_reader_has_cached_lets_a_write_past_a_migration() {
    let cluster = tiny(pandora_control::Transport::Tcp);
    let db = join(&cluster);
    let other = join(&cluster);
    let old = scores(&other);
    let convert = |key, value| {
        for _ in (0..200).filter(|_| key == 0) {
            other.transact(|tx| tx.get(&old, &1).and(tx.get(&old, &2))).unwrap();
            let written = other.transact(|tx| tx.get(&old, &1).and_then(|_| tx.put(&old, &1, &8)));
            assert!(matches!(written, Err(Error::Usage(_))), "{written:?}");
        }
        widen(key, value)
    };
    db.migrate::<_, _, u64, str, _>(&old, convert).unwrap();
}

#[test]
fn of_two_migrations_in_one_process_the_earlier_gives_way_and_loses_no_write() {
    let cluster = tiny(pandora_control::Transport::Tcp);
    let db = join(&cluster);
    let old = scores(&db);
    let interfere = || {
        assert!(db.migrate::<_, _, u64, str, _>(&old, |_, _| Err(Error::Full)).is_err());
        fill(&db, &old, 0..1, &8).unwrap();
        // This one is abandoned with its seal in place.
        let has_begun = std::cell::Cell::new(false);
        let note = |key, value| {
            has_begun.set(true);
            widen(key, value)
        };
        let mut again = std::pin::pin!(db.migrate_async::<_, _, u64, str, _>(&old, note));
        db.block_on(std::future::poll_fn(|cx| match again.as_mut().poll(cx) {
            std::task::Poll::Pending if has_begun.get() => std::task::Poll::Ready(()),
            poll => poll.map(|_| panic!("it has ended")),
        }));
    };
    let convert = |key, value| {
        if key == 0 {
            std::thread::scope(|scope| scope.spawn(interfere).join().unwrap());
        }
        widen(key, value)
    };
    assert!(matches!(db.migrate::<_, _, u64, str, _>(&old, convert), Err(Error::Unavailable(_))));
    let new: Table<u64, str> = db.migrate(&old, widen).unwrap();
    assert_eq!(rows(&db, &new)[0], (0, "8".into()));
}

/// A migration of `checking`, in the middle of which `meanwhile` runs.
fn migrate_checking(db: &Db, old: &Table<u32, u32>, meanwhile: impl FnOnce()) -> Table<u32, u64> {
    let mut meanwhile = Some(meanwhile);
    let convert = |key, value| {
        meanwhile.take().into_iter().for_each(|meanwhile| meanwhile());
        Ok::<_, Error>((key, u64::from(value)))
    };
    db.migrate(old, convert).unwrap()
}

#[test]
fn a_reader_of_a_sealed_table_does_not_outlive_the_swap() {
    const RECONFIGURED: Error = Error::Conflict(Conflict::Reconfigured);
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let db = join(&cluster);
        let other = join(&cluster);
        let checking = other.table::<u32, u32>("checking").unwrap();
        let savings = other.table::<u32, u32>("savings").unwrap();
        fill(&other, &checking, 0..200, &100).unwrap();
        fill(&other, &savings, 0..200, &0).unwrap();

        let mut readers = Vec::new();
        let migrated = migrate_checking(&db, &checking, || {
            for _ in 0..4 {
                let mut reader = other.begin().unwrap();
                assert_eq!(reader.get(&checking, &7), Ok(Some(100)));
                readers.push(reader);
            }
        });
        db.transact(|tx| tx.put(&migrated, &7, &0).and(tx.put(&savings, &7, &100))).unwrap();

        let [mut sums, mut reads_on, mut scans, mut writes] = readers.try_into().unwrap();
        assert_eq!(sums.get(&savings, &7), Err(RECONFIGURED));
        assert_eq!(reads_on.get(&checking, &150), Err(RECONFIGURED));
        assert_eq!(scans.range(&checking, ..).next(), Some(Err(RECONFIGURED)));
        writes.put(&savings, &8, &100).unwrap();
        assert_eq!(writes.commit(), Err(RECONFIGURED));
    }
}

/// With a snapshot open the old rows stay, so no version tells the reader that they are gone.
#[test]
fn a_reader_of_a_sealed_table_does_not_outlive_a_swap_whose_old_rows_are_kept() {
    let db = Db::embedded().unwrap();
    let checking = db.table::<u32, u32>("checking").unwrap();
    let savings = db.table::<u32, u32>("savings").unwrap();
    fill(&db, &checking, 0..1, &100).unwrap();
    let _snapshot = db.snapshot().unwrap();
    let mut reader = None;
    let migrated = migrate_checking(&db, &checking, || {
        let reader = reader.insert(db.begin().unwrap());
        assert_eq!(reader.get(&checking, &0), Ok(Some(100)));
    });
    db.transact(|tx| tx.put(&migrated, &0, &0).and(tx.put(&savings, &0, &100))).unwrap();
    let mut reader = reader.unwrap();
    let sum = reader.get(&savings, &0).and_then(|saved| reader.commit().map(|()| saved));
    assert_eq!(sum, Err(Conflict::Reconfigured.into()));
}

#[test]
fn a_seal_that_has_ended_is_forgotten_at_a_barrier() {
    let db = Db::embedded().unwrap();
    let old = scores(&db);
    let mut writer = None;
    let give_up = |_, _| {
        writer.insert(db.begin().unwrap()).get(&old, &1).unwrap();
        Err(Error::Full)
    };
    assert_eq!(db.migrate::<_, _, u64, str, _>(&old, give_up).err(), Some(Error::Full));
    let _barrier = db.snapshot().unwrap();
    let mut writer = writer.unwrap();
    writer.put(&old, &1, &8).unwrap();
    writer.commit().unwrap();
}
