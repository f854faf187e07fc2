//! A database that was filled to the brim opens again in the same size.

use std::collections::BTreeMap;

use fastrand::Rng;
use pandora::{Db, Error, Options, Table, Tx};

use crate::harness::check;

type Bytes = Table<[u8], [u8]>;

/// The key of the row that is inserted as number `n`.
type Order = fn(u32) -> Vec<u8>;

const ASCENDING: Order = |n| n.to_be_bytes().into();
const DESCENDING: Order = |n| (!n).to_be_bytes().into();
const RANDOM: Order = |n| n.wrapping_mul(0x9e37_79b9).to_be_bytes().into();
const LONG: Order = |n| [vec![b'k'; 500], ASCENDING(n)].concat();
const UNEVEN: Order = |n| [RANDOM(n), vec![b'k'; n as usize * 7 % 300]].concat();
/// Every sixteenth comes late, into the room that the others have left in their leaves.
const DENSE: Order = |n| match n % 16 {
    15 => ASCENDING(n.wrapping_sub(800)),
    _ => ASCENDING(n),
};

struct Case {
    order: Order,
    /// Each value has one of these sizes.
    value_bytes: &'static [usize],
    tables: usize,
    /// Once it is full, its first rows shrink to these sizes.
    shrunk_bytes: &'static [usize],
}

const fn case(order: Order, value_bytes: &'static [usize]) -> Case {
    Case { order, value_bytes, tables: 1, shrunk_bytes: &[] }
}

/// Inserts rows from number `*next` on, until not even one more fits.
fn fill_up(db: &Db, tables: &[Bytes], case: &Case, next: &mut u32) {
    for at_once in [256, 16, 1] {
        let put = |tx: &mut Tx, n: u32| {
            let mut rng = Rng::with_seed(n.into());
            let value = vec![n as u8; *rng.choice(case.value_bytes).unwrap()];
            tx.put(&tables[rng.usize(..tables.len())], &(case.order)(n), &value)
        };
        let at_once = at_once.min(1 + 300_000 / (1 + case.value_bytes[0] as u32));
        loop {
            match db.transact(|tx| (*next..*next + at_once).try_for_each(|n| put(tx, n))) {
                Ok(()) => *next += at_once,
                Err(Error::Full) => break,
                Err(error) => panic!("{error}"),
            }
        }
    }
}

fn shrink(db: &Db, table: &Bytes, sizes: &[usize]) {
    let shrink = |tx: &mut Tx| {
        let rows = tx.range(table, ..).take(sizes.len()).collect::<Result<BTreeMap<_, _>, _>>()?;
        rows.iter()
            .zip(sizes)
            .try_for_each(|((key, value), &to)| tx.put(table, key, &value[..to.min(value.len())]))
    };
    db.transact(shrink).unwrap();
}

/// Fills a database, and then again whatever room each load has left.
fn assert_reopens(case: &Case) {
    let dir = tempfile::tempdir().unwrap();
    let open = || {
        let db = Options::new().embedded_bytes(16 << 20).sync_commits(false).open(&dir);
        db.unwrap_or_else(|error| panic!("values of {:?}: {error}", case.value_bytes))
    };
    let mut db = open();
    let mut next = 0;
    for _ in 0..2 {
        let name = |n: usize| format!("table {}", n * 7919 % 10_007);
        let tables = Vec::from_iter((0..case.tables).map(|n| db.table(&name(n)).unwrap()));
        fill_up(&db, &tables, case, &mut next);
        shrink(&db, &tables[0], case.shrunk_bytes);
        let usage = db.usage().unwrap();
        assert!(usage.used_bytes > usage.capacity_bytes * 2 / 3, "{usage:?}");
        drop(db);
        db = open();
        assert_eq!(check(&db).records, u64::from(next));
    }
}

const MANY_SIZES: &[usize] = &[20_000, 0, 30, 60, 100, 200, 400, 700, 950, 1500, 2500, 4000, 9000];

#[test]
fn with_values_of_any_size() {
    for value_bytes in [&[0], &[100], &[950], &[4000], &[16_000], &[17_000], &[1 << 20]] {
        assert_reopens(&case(ASCENDING, value_bytes));
    }
}

#[test]
fn with_keys_in_any_order_and_of_any_length() {
    for order in [DESCENDING, RANDOM, LONG, UNEVEN, DENSE] {
        assert_reopens(&case(order, &[100]));
    }
}

#[test]
fn with_values_of_many_sizes() {
    for order in [ASCENDING, RANDOM] {
        assert_reopens(&case(order, MANY_SIZES));
    }
}

#[test]
fn with_many_tables() {
    assert_reopens(&Case { tables: 30, ..case(ASCENDING, MANY_SIZES) });
    assert_reopens(&Case { tables: 300, ..case(ASCENDING, &[100]) });
    assert_reopens(&Case { tables: 1000, ..case(RANDOM, &[1000]) });
}

#[test]
fn with_values_that_have_shrunk_to_sizes_that_had_no_slab() {
    for value_bytes in [&[950], &[10_000]] {
        let shrunk_bytes = &[30, 100, 200, 400, 700, 1500, 5000];
        assert_reopens(&Case { shrunk_bytes, ..case(ASCENDING, value_bytes) });
    }
    // Here it is the last chunk that shrinks.
    let shrunk_bytes = &[98_100, 98_300, 98_700, 99_200];
    assert_reopens(&Case { shrunk_bytes, ..case(ASCENDING, &[100_000]) });
}
