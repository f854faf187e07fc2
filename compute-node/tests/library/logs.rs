//! Logs.

use std::thread;

use pandora::internal::log_rows;
use pandora::{Db, Error, Log, Result, Value};
use pandora_control::Transport;

use crate::full::cramped;
use crate::harness::{DEADLINE, TRANSPORTS, check, join, tiny};

fn played<T: Value + ?Sized>(
    db: &Db,
    log: &Log<T>,
    colour: &str,
    from: u64,
) -> Vec<(u64, T::Owned)> {
    db.play(log, colour, from).collect::<Result<_>>().unwrap()
}

#[test]
fn colours_agree_on_the_order_and_a_waiting_player_sees_no_gap() {
    const EACH: u32 = 300;
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let db = join(&cluster);
        let log = &db.log::<u32>("log").unwrap();
        let followed = thread::scope(|scope| {
            for (first, colours) in
                (0..).step_by(EACH as usize).zip([["a", "b"], ["b", "a"], ["a", "c"]])
            {
                let db = join(&cluster);
                let append =
                    move |entry| drop(db.transact(|tx| tx.append(log, colours, &entry)).unwrap());
                scope.spawn(move || (first..first + EACH).for_each(append));
            }
            db.play(log, "a", 0).wait(DEADLINE).take(3 * EACH as usize).collect::<Result<Vec<_>>>()
        });
        let followed = followed.unwrap();
        assert!(followed.iter().map(|(position, _)| *position).eq(0..3 * u64::from(EACH)));
        assert_eq!(followed, played(&db, log, "a", 0));
        let shared = followed.iter().map(|(_, entry)| *entry).filter(|&entry| entry < 2 * EACH);
        assert!((0..).zip(shared).eq(played(&db, log, "b", 0)));
        check(&db);
    }
}

#[test]
fn an_open_append_holds_up_neither_another_colour_nor_a_player_nor_a_trim() {
    let db = Db::embedded().unwrap();
    let log = db.log::<str>("log").unwrap();
    db.transact(|tx| tx.append(&log, ["a", "b"], "first")).unwrap();
    let mut open = db.begin().unwrap();
    assert_eq!(open.append(&log, ["a"], "second").unwrap(), [1]);
    assert_eq!(db.transact(|tx| tx.append(&log, ["b", "c"], "other")).unwrap(), [1, 0]);
    assert_eq!(played(&db, &log, "a", 0), [(0, "first".into())]);
    db.trim(&log, "a", 9).unwrap();
    open.commit().unwrap();
    assert_eq!(played(&db, &log, "a", 1), [(1, "second".into())]);
    assert_eq!(db.stats().conflicts, 0);
}

#[test]
fn an_entry_is_stored_once_and_freed_with_its_last_colour() {
    let db = Db::embedded().unwrap();
    let log = db.log::<[u8]>("log").unwrap();
    let used = || db.usage().unwrap().used_bytes / 100_000;
    db.transact(|tx| tx.append(&log, ["a", "b", "c", "a"], &[1; 500_000])).unwrap();
    assert_eq!(used(), 5);
    for colour in ["a", "b"] {
        db.trim(&log, colour, 1).unwrap();
        let trimmed = db.play(&log, colour, 0).next().unwrap();
        assert!(matches!(trimmed, Err(Error::Trimmed { position: 0, first: 1, .. })));
    }
    assert_eq!((used(), played(&db, &log, "c", 0).len()), (5, 1));
    db.trim(&log, "c", u64::MAX).unwrap();
    assert_eq!((used(), db.positions(&log, "c").unwrap()), (0, 1..1));
    assert_eq!(db.transact(|tx| tx.append(&log, ["c"], b"")).unwrap(), [1]);
}

#[test]
fn a_log_that_has_filled_the_cluster_can_be_trimmed() {
    let cluster = cramped(Transport::Shm);
    let db = join(&cluster);
    let log = db.log::<[u8]>("log").unwrap();
    let append = || db.transact(|tx| tx.append(&log, ["a", "b"], &[1; 1500]));
    let count = (0..).find(|_| append().is_err()).unwrap();
    assert_eq!(append(), Err(Error::Full));
    ["a", "b"].iter().for_each(|colour| db.trim(&log, colour, count).unwrap());
    assert_eq!(db.block_on(log_rows(&db, &log)), Ok(4));
    assert_eq!(append().unwrap(), [count, count]);
}

#[test]
fn a_bad_append_is_refused_whole() {
    let db = Db::embedded().unwrap();
    let log = db.log::<[u8]>("log").unwrap();
    let mut tx = db.begin().unwrap();
    assert!(matches!(tx.append(&log, [""; 0], b""), Err(Error::Usage(_))));
    assert!(matches!(tx.append(&log, ["a", &"b".repeat(256)], b""), Err(Error::TooLarge { .. })));
    let huge = vec![0; pandora::MAX_VALUE_BYTES];
    assert!(matches!(tx.append(&log, ["a"], &huge), Err(Error::TooLarge { .. })));
    tx.commit().unwrap();
    assert_eq!(db.block_on(log_rows(&db, &log)), Ok(0));
}
