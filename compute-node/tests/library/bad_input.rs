//! Each mistake gets a typed error that names it, and changes nothing.

use std::fmt::Debug;
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use pandora::{Db, Error, ErrorKind, Options, Result};
use pandora::{MAX_KEY_BYTES, MAX_TABLE_NAME_BYTES, MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES};
use pandora_control::Transport;

use crate::harness::{TRANSPORTS, check, fill, join, ordinary, rows, tiny};

#[track_caller]
fn assert_fails<T: Debug>(result: Result<T>, kind: ErrorKind, words: &str) {
    let error = result.unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
}

#[test]
fn an_oversized_key_or_value_is_refused_and_the_transaction_goes_on() {
    let db = Db::embedded().unwrap();
    let table = db.table::<[u8], [u8]>("table").unwrap();
    let key = &[1; MAX_KEY_BYTES + 1][..];
    let value = vec![2; MAX_VALUE_BYTES + 1];
    let mut tx = db.begin().unwrap();
    tx.put(&table, b"a", b"kept").unwrap();
    let too_long = "key is 1025 bytes, and the limit is 1024";
    assert_fails(tx.put(&table, key, b""), ErrorKind::TooLarge, too_long);
    assert_fails(tx.insert(&table, key, b""), ErrorKind::TooLarge, too_long);
    assert_fails(tx.delete(&table, key), ErrorKind::TooLarge, too_long);
    assert_fails(tx.get_many((table.key(b"b"), table.key(key))), ErrorKind::TooLarge, too_long);
    assert_fails(tx.put(&table, b"a", &value), ErrorKind::TooLarge, "value");
    assert_fails(tx.insert(&table, b"b", &value), ErrorKind::TooLarge, "value");
    assert_eq!(tx.insert(&table, b"a", b"lost"), Err(Error::Exists));
    assert_eq!(tx.range(&table, key..).count(), 1);
    tx.commit().unwrap();
    assert_eq!(rows(&db, &table), [(b"a".to_vec(), b"kept".to_vec())]);
    check(&db);
}

#[test]
fn a_transaction_of_8_mib_commits_and_one_over_the_limit_is_refused() {
    for transport in TRANSPORTS {
        let cluster = ordinary(transport);
        let db = join(&cluster);
        let table = db.table::<u32, [u8]>("table").unwrap();
        let empty = check(&db);
        let value = vec![1; MAX_VALUE_BYTES];
        let too_many = MAX_TRANSACTION_BYTES / MAX_VALUE_BYTES;
        assert_fails(
            fill(&db, &table, 0..too_many as u32, &value),
            ErrorKind::TooLarge,
            "transaction",
        );
        assert_eq!(check(&db), empty);
        fill(&db, &table, 0..8, &value).unwrap();
        fill(&db, &table, 8..8 + (32 << 10), &value[..256]).unwrap();
        assert_eq!(check(&db).records, 8 + (32 << 10));
    }
}

#[test]
fn a_transaction_too_large_for_the_log_of_small_nodes_is_refused() {
    let db = Options::new().embedded_bytes(16 << 20).embedded().unwrap();
    let table = db.table::<u32, [u8]>("table").unwrap();
    let empty = check(&db);
    let result = fill(&db, &table, 0..3, &vec![1; MAX_VALUE_BYTES]);
    assert_fails(result, ErrorKind::TooLarge, "larger memory nodes");
    assert_eq!(check(&db), empty);
}

#[test]
fn a_table_is_opened_only_by_its_name_and_types() {
    let db = Db::embedded().unwrap();
    let name = "n".repeat(MAX_TABLE_NAME_BYTES + 1);
    assert_fails(db.table::<u32, u64>(&name), ErrorKind::TooLarge, "name");
    assert_fails(db.drop_table(&name), ErrorKind::TooLarge, "name");
    assert_fails(db.open_table::<u32, u64>("stock"), ErrorKind::NoTable, "\"stock\"");
    assert_fails(db.drop_table("stock"), ErrorKind::NoTable, "\"stock\"");
    assert_eq!(db.tables(), Ok(Vec::new()));

    for name in ["stock", "", &name[1..]] {
        db.table::<str, u64>(name).unwrap();
    }
    assert!(matches!(db.table::<u32, u64>("stock"), Err(Error::WrongType(_))));
    assert_fails(
        db.open_table::<str, str>("stock"),
        ErrorKind::Usage,
        "str to u64, not str to str",
    );
    db.open_table::<String, u64>("stock").unwrap();
    let names: Vec<_> = db.tables().unwrap().into_iter().map(|table| table.name).collect();
    assert_eq!(names, ["", &name[1..], "stock"]);
}

#[test]
fn bytes_that_do_not_decode_are_an_error() {
    let db = Db::embedded().unwrap();
    let typed = db.table::<u32, str>("table").unwrap();
    let raw = db.open_raw_table("table").unwrap();
    db.transact(|tx| tx.put(&raw, &[0; 4], &[0xff]).and(tx.put(&raw, &[1], b""))).unwrap();
    assert!(matches!(db.transact(|tx| tx.get(&typed, &0)), Err(Error::Encoding(_))));
    let last = db.transact(|tx| tx.range(&typed, ..).rev().next().transpose());
    assert!(matches!(last, Err(Error::Encoding(_))));
}

#[test]
fn a_table_of_another_cluster_is_refused() {
    let db = Db::embedded().unwrap();
    let other = Db::embedded().unwrap();
    let ours = db.table::<u32, u64>("table").unwrap();
    let theirs = other.table::<u32, u64>("table").unwrap();
    let mut tx = db.begin().unwrap();
    let scanned = tx.range(&theirs, ..).next().unwrap().map(drop);
    let read = tx.get(&theirs, &1).map(drop);
    for result in [scanned, read, tx.put(&theirs, &1, &1), tx.delete(&theirs, &1)] {
        assert_fails(result, ErrorKind::Usage, "another cluster");
    }
    tx.commit().unwrap();
    assert_eq!(rows(&db, &ours), []);
}

#[test]
fn handles_of_a_dropped_table_fail_in_every_member_even_once_its_name_is_taken() {
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let members = [join(&cluster), join(&cluster)];
        let old = members[0].table::<u32, u64>("table").unwrap();
        members.iter().for_each(|db| fill(db, &old, 0..100, &1).unwrap());
        let mut running = members[1].begin().unwrap();
        running.get_for_update(&old, &1).and(running.put(&old, &1, &2)).unwrap();

        members[0].drop_table("table").unwrap();
        assert_fails(running.commit(), ErrorKind::Conflict, "reconfigured");
        let new = members[1].table::<u32, u64>("table").unwrap();
        fill(&members[1], &new, 1..2, &3).unwrap();
        for db in &members {
            let gone = |result| assert_fails(result, ErrorKind::NoTable, "dropped");
            gone(db.transact(|tx| tx.get(&old, &1).map(drop)));
            gone(db.transact(|tx| tx.put(&old, &1, &4)));
            gone(db.transact(|tx| tx.delete(&old, &1)));
            gone(db.transact(|tx| tx.range(&old, ..).next().unwrap().map(drop)));
            assert_eq!(rows(db, &new), [(1, 3)]);
        }
        check(&members[0]);
    }
}

#[test]
fn members_that_create_and_drop_tables_at_once_agree() {
    let cluster = tiny(Transport::Shm);
    std::thread::scope(|scope| {
        for member in 0..4 {
            let db = join(&cluster);
            scope.spawn(move || {
                for round in 0..10 {
                    let shared = db.table::<u32, u64>(&format!("shared {round}")).unwrap();
                    fill(&db, &shared, member..member + 1, &0).unwrap();
                    let own = db.table::<u32, u64>(&format!("own {member}")).unwrap();
                    fill(&db, &own, 0..200, &0).unwrap();
                    db.drop_table(own.name()).unwrap();
                }
            });
        }
    });
    let report = check(&join(&cluster));
    assert_eq!((report.tables, report.records), (10, 40));
}

#[test]
fn a_missing_monitor_is_reported_without_waiting_for_the_time_out() {
    // The near end of a connection is a port that this test holds, and on which nothing listens.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let held = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let address = held.local_addr().unwrap().to_string();
    let connect = |address| Options::new().timeout(Duration::MAX).connect(address);
    assert_fails(connect(&address), ErrorKind::Unavailable, &address);
    assert_fails(connect(""), ErrorKind::Usage, "list of monitors");
    assert_fails(connect("no port"), ErrorKind::Unavailable, "no port");
}

#[test]
fn a_wrong_secret_is_refused() {
    let cluster = tiny(Transport::Shm);
    let result = Options::new().secret("not the secret").connect(&cluster.address);
    assert_fails(result, ErrorKind::Unavailable, "secret");
}

#[test]
fn extreme_options_cause_no_panic() {
    let works = |options: Options| {
        let db = options.embedded()?;
        fill(&db, &db.table("table")?, 0..1000, &0u64).map(|()| check(&db).records)
    };
    assert_eq!(works(Options::new().timeout(Duration::MAX).cache_bytes(usize::MAX)), Ok(1000));
    assert_eq!(works(Options::new().cache_bytes(0).stall_on_dead_owner(true)), Ok(1000));
    assert_eq!(works(Options::new().embedded_bytes((16 << 20) + 1)), Ok(1000));
    assert_fails(works(Options::new().embedded_bytes(0)), ErrorKind::Unavailable, "16");
    assert_fails(works(Options::new().embedded_bytes(u64::MAX)), ErrorKind::Unavailable, "");
    // Whether anything has to wait is a matter of luck.
    let db = Options::new().timeout(Duration::ZERO).embedded();
    drop(db.and_then(|db| fill(&db, &db.table("table")?, 0..1000, &0u64)));
}

#[test]
fn a_latch_that_is_never_released_ends_in_a_conflict_at_the_time_out() {
    let cluster = tiny(Transport::Shm);
    let holder = join(&cluster);
    let db = cluster.connect(Options::new().timeout(Duration::from_millis(700))).unwrap();
    let table = holder.table::<u32, u64>("table").unwrap();
    fill(&holder, &table, 0..2, &0).unwrap();
    let mut tx = holder.begin().unwrap();
    tx.get_for_update(&table, &0).unwrap();
    assert_fails(fill(&db, &table, 0..2, &1), ErrorKind::Conflict, "latch");
    drop(tx);
    assert_eq!(rows(&holder, &table), [(0, 0), (1, 0)]);
    check(&holder);
}
