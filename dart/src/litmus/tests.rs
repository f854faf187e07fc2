use std::cell::RefCell;

use super::*;
use crate::history::{self, AnomalyKind, Client};

fn store() -> (Db, Variables) {
    let db = Db::embedded().unwrap();
    let table = db.table("litmus").unwrap();
    (db, table)
}

#[test]
fn every_assertion_holds_between_concurrent_instances() {
    let (db, table) = &store();
    for (test, width) in TESTS.iter().flat_map(|test| [(test, 2), (test, 5)]) {
        let trial = Trial { db, table, test, group: width, width, probe: &|_| {} };
        db.run_all((0..4).map(async |seed| {
            let rng = &mut Rng::with_seed(seed);
            for _ in 0..20 {
                trial.assert().await.unwrap();
                trial.write(rng).await.unwrap();
            }
        }));
    }
    assert!(db.stats().conflicts > 0, "the instances never met");
}

#[test]
fn every_assertion_fails_on_the_state_that_its_anomaly_leaves() {
    type State = [(u64, u64)];
    let cases: &[(&str, u64, &State)] = &[
        ("direct-write", 2, &[(0, 7), (1, 8)]),
        ("direct-write", 3, &[(0, 7), (1, 7), (2, 8)]),
        ("insert-delete", 2, &[(1, 7)]),
        ("read-write", 2, &[(0, 7), (1, 8)]),
        ("read-write", 3, &[(0, 7), (1, 8), (2, 9), (3, 4), (4, 5), (5, 6)]),
        ("indirect-write", 2, &[(0, 1), (1, 2)]),
        ("indirect-write", 2, &[(0, 1), (1, 1), (2, 1)]),
        ("indirect-write", 2, &[(0, 2), (1, 1)]),
        ("phantom", 2, &[(70, 0), (80, 0)]),
        ("real-time", 2, &[(1, 1)]),
        ("real-time", 3, &[(0, 2), (1, 1), (2, 2)]),
    ];
    assert!(TESTS.iter().all(|test| cases.iter().any(|(name, ..)| *name == test.name)));
    let (db, table) = &store();
    for (&(name, width, state), group) in cases.iter().zip(0..) {
        for (variable, value) in state {
            db.transact(|tx| tx.put(table, &(name.to_owned(), group, *variable), value)).unwrap();
        }
        let test = TESTS.iter().find(|test| test.name == name).unwrap();
        let verdict = db.block_on(Trial { db, table, test, group, width, probe: &|_| {} }.assert());
        let Err(Failure::Violation(report)) = verdict else { panic!("{name} accepts {state:?}") };
        assert!(report.contains(test.claim), "{report}");
    }
}

#[test]
fn the_probe_is_called_after_every_statement_and_before_the_commit() {
    let (db, table) = &store();
    let points = RefCell::new(Vec::new());
    let probe = &|point| points.borrow_mut().push(point);
    let trial = Trial { db, table, test: &TESTS[0], group: 0, width: 2, probe };
    db.block_on(trial.write(&mut Rng::with_seed(0))).unwrap();
    assert_eq!(*points.borrow(), [Point::Statement, Point::Statement, Point::Commit]);
}

#[test]
fn a_list_append_history_passes_until_the_store_loses_a_list() {
    let db = &Db::embedded().unwrap();
    let lists = &db.table("lists").unwrap();
    let clock = &{
        let now = std::cell::Cell::new(0);
        move || now.replace(now.get() + 1)
    };
    let histories = db.run_all((0..4).map(async |process| {
        let mut client = Client::new(db, lists, process).interleaving();
        let (rng, mut records) = (&mut Rng::with_seed(process.into()), Vec::new());
        for _ in 0..50 {
            let done =
                client.run_random(0..4, rng, clock, |begun| records.push(begun.clone())).await;
            records.push(done.unwrap());
        }
        records
    }));
    let history = history::merge(histories.concat());
    assert_eq!(history.len(), 200);
    assert!(db.stats().conflicts > 0, "the callers never met");
    let verdict = || {
        let mut history = history.clone();
        db.block_on(Client::new(db, lists, 4).read_all(&mut history, clock)).unwrap();
        history::check(&history).map_err(|anomaly| anomaly.kind)
    };
    assert_eq!(verdict(), Ok(()));
    db.transact(|tx| tx.delete(lists, &0)).unwrap();
    assert!(matches!(verdict(), Err(AnomalyKind::Lost | AnomalyKind::Cycle)));
}
