//! The anomalies of Adya's thesis, each as a schedule that a weaker store would let through.
//!
//! The table starts as `{1: 10, 2: 20}`. A transaction may fail with a conflict at any step. Those that
//! commit must have seen, and must leave, what running them one after another would.

use std::collections::BTreeMap;

use Step::*;
use pandora::{Db, Error, Result, Table, Tx};

use crate::harness::{TRANSPORTS, check, erase, join, rows, tiny};

type Rows = BTreeMap<u32, u64>;
/// Each step, and whose it is.
type Schedule = &'static [(usize, Step)];

#[derive(Clone, Copy, Debug)]
enum Step {
    Get(u32),
    Scan,
    Put(u32, u64),
    Delete(u32),
    Commit,
    Abort,
}

/// How a schedule is run.
#[derive(Clone, Copy, Debug)]
struct Manner {
    /// Whether reads of single keys latch them.
    locking: bool,
    /// Whether the transactions are of different members.
    apart: bool,
}

const START: [(u32, u64); 2] = [(1, 10), (2, 20)];

impl Step {
    /// Returns what it read.
    fn run(self, slot: &mut Option<Tx>, table: &Table<u32, u64>, locking: bool) -> Result<Rows> {
        let tx = slot.as_mut().unwrap();
        let row = |key, value: Option<u64>| value.map(|value| (key, value)).into_iter().collect();
        match self {
            Get(key) if locking => return Ok(row(key, tx.get_for_update(table, &key)?)),
            Get(key) => return Ok(row(key, tx.get(table, &key)?)),
            Scan => return tx.range(table, ..).collect(),
            Put(key, value) => tx.put(table, &key, &value)?,
            Delete(key) => tx.delete(table, &key)?,
            Commit => slot.take().unwrap().commit()?,
            Abort => *slot = None,
        }
        Ok(Rows::new())
    }

    fn run_alone(self, rows: &mut Rows) -> Rows {
        match self {
            Get(key) => return rows.range(key..=key).map(|(&key, &value)| (key, value)).collect(),
            Scan => return rows.clone(),
            Put(key, value) => drop(rows.insert(key, value)),
            Delete(key) => drop(rows.remove(&key)),
            Commit | Abort => {}
        }
        Rows::new()
    }
}

/// Whether the `committed` transactions, in some order, turn `rows` into `end` and read what they did.
fn is_serial(rows: &Rows, committed: &[&[(Step, Rows)]], end: &Rows) -> bool {
    let can_be_first = |first: usize| {
        let mut rows = rows.clone();
        let mut rest = committed.to_vec();
        rest.remove(first).iter().all(|(step, read)| step.run_alone(&mut rows) == *read)
            && is_serial(&rows, &rest, end)
    };
    if committed.is_empty() { rows == end } else { (0..committed.len()).any(can_be_first) }
}

fn run(members: &[Db; 3], table: &Table<u32, u64>, schedule: Schedule, manner: Manner) {
    let db = &members[0];
    erase(db, table, 0..10);
    db.transact(|tx| START.iter().try_for_each(|(key, value)| tx.put(table, key, value))).unwrap();
    check(db);

    let mut txs = [0, 1, 2].map(|at| members[if manner.apart { at } else { 0 }].begin().ok());
    let mut histories = [const { Vec::new() }; 3];
    let mut committed = Vec::new();
    for &(at, step) in schedule {
        match step.run(&mut txs[at], table, manner.locking) {
            Ok(read) => {
                // Not even a transaction that will fail may see what was never committed.
                assert!(read.values().all(|&value| value < 100), "{manner:?}: {read:?}");
                histories[at].push((step, read));
                committed.extend(matches!(step, Commit).then_some(at));
            }
            Err(error) => assert!(matches!(error, Error::Conflict(_)), "{error}"),
        }
    }
    drop(txs);
    let committed: Vec<_> = committed.into_iter().map(|at| &histories[at][..]).collect();
    let end = Rows::from_iter(rows(db, table));
    assert!(!committed.is_empty(), "{manner:?}: nothing committed");
    assert!(is_serial(&START.into(), &committed, &end), "{manner:?}: {committed:?} left {end:?}");
}

macro_rules! schedules {
    ($($name:ident: $($at:literal $step:expr),+;)*) => {$(
        #[test]
        fn $name() {
            test(&[$(($at, $step)),+]);
        }
    )*};
}

fn test(schedule: Schedule) {
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let members = [(); 3].map(|()| join(&cluster));
        let table = members[0].table("table").unwrap();
        for (locking, apart) in [(false, false), (false, true), (true, false), (true, true)] {
            run(&members, &table, schedule, Manner { locking, apart });
        }
    }
}

// Values of 100 and more are never committed.
schedules! {
    no_g0_write_cycle:
        0 Put(1, 11), 1 Put(1, 12), 1 Put(2, 22), 0 Put(2, 21), 0 Commit, 1 Commit;
    no_g1a_aborted_read:
        0 Put(1, 101), 0 Put(3, 103), 1 Scan, 0 Abort, 1 Scan, 1 Commit;
    no_g1b_intermediate_read:
        0 Put(1, 101), 1 Get(1), 0 Put(1, 11), 0 Commit, 1 Get(1), 1 Commit;
    no_g1c_circular_information_flow:
        0 Put(1, 11), 1 Put(2, 22), 0 Get(2), 1 Get(1), 0 Commit, 1 Commit;
    no_otv_observed_transaction_vanishes:
        0 Put(1, 11), 0 Put(2, 19), 1 Put(1, 12), 0 Commit, 2 Get(1), 1 Put(2, 18), 1 Commit,
        2 Get(2), 2 Commit;
    no_pmp_predicate_many_preceders:
        0 Scan, 1 Put(3, 30), 1 Commit, 0 Scan, 0 Commit;
    no_pmp_when_one_key_comes_as_another_goes:
        0 Scan, 1 Put(3, 30), 1 Delete(2), 1 Get(4), 1 Commit, 0 Put(4, 40), 0 Commit;
    no_p4_lost_update:
        0 Get(1), 1 Get(1), 0 Put(1, 11), 1 Put(1, 12), 0 Commit, 1 Commit;
    no_p4_lost_insert:
        0 Get(3), 1 Get(3), 0 Put(3, 31), 1 Put(3, 32), 0 Commit, 1 Commit;
    no_p4_update_of_a_deleted_key:
        0 Get(1), 1 Get(1), 1 Delete(1), 1 Commit, 0 Put(1, 11), 0 Commit;
    no_g_single_read_skew:
        0 Get(1), 1 Put(1, 12), 1 Put(2, 18), 1 Commit, 0 Get(2), 0 Commit;
    no_g_single_on_absent_keys:
        0 Get(3), 1 Put(3, 30), 1 Put(4, 40), 1 Commit, 0 Get(4), 0 Commit;
    no_g2_item_write_skew:
        0 Get(1), 1 Get(2), 0 Put(2, 21), 1 Put(1, 11), 2 Put(5, 50), 0 Commit, 1 Commit, 2 Commit;
    no_g2_item_on_absent_keys:
        0 Get(3), 1 Get(4), 0 Put(4, 40), 1 Put(3, 30), 0 Commit, 1 Commit;
    no_g2_anti_dependency_cycle:
        0 Scan, 1 Scan, 0 Put(3, 30), 1 Put(4, 42), 0 Commit, 1 Commit;
    no_g2_with_a_read_only_transaction:
        0 Scan, 1 Get(2), 1 Put(2, 25), 1 Commit, 2 Scan, 2 Commit, 0 Put(1, 0), 0 Commit;
}

#[test]
fn the_judge_rejects_write_skew() {
    let skewed = |read: u32, written| {
        [(Get(read), [START[read as usize - 1]].into()), (Put(written, 0), Rows::new())]
    };
    let first = skewed(1, 2);
    let second = skewed(2, 1);
    assert!(is_serial(&START.into(), &[&first], &[(1, 10), (2, 0)].into()));
    assert!(!is_serial(&START.into(), &[&first, &second], &[(1, 0), (2, 0)].into()));
}
