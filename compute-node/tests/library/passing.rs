//! Latches that pass between the transactions of a thread.

use std::cell::Cell;

use pandora::{AsyncTx, Error, Table, internal};
use pandora_control::Transport;

use crate::harness::{check, fill, join, ordinary, rows};

const TASKS: u64 = 32;
const ROUNDS: u64 = 50;

#[test]
fn heirs_that_commit_fail_or_only_read_each_see_a_count_of_their_own_time() {
    let cluster = ordinary(Transport::Tcp);
    let db = join(&cluster);
    let table: Table<u32, u64> = db.table("table").unwrap();
    fill(&db, &table, 0..1, &0).unwrap();
    let counts = db.run_all((0..TASKS).map(async |task| {
        let (mut counts, mut last) = (Vec::new(), 0);
        for _ in 0..ROUNDS {
            let latest = Cell::new(0);
            let body = async |tx: &mut AsyncTx| {
                let seen = tx.get_for_update(&table, &0).await?.unwrap();
                latest.set(seen);
                match task % 4 {
                    0 => Ok(()),
                    1 => tx.put(&table, &0, &u64::MAX).and(Err(Error::Exists)),
                    _ => tx.put(&table, &0, &(seen + 1)),
                }
            };
            assert_eq!(db.transact_async(body).await.is_err(), task % 4 == 1);
            let seen = latest.get();
            assert!(last <= seen && seen < u64::MAX, "{seen} after {last}");
            last = seen;
            counts.extend((task % 4 > 1).then_some(seen));
        }
        counts
    }));
    let mut counts = counts.concat();
    counts.sort_unstable();
    let commits = TASKS / 2 * ROUNDS;
    assert_eq!(counts, Vec::from_iter(0..commits));
    assert_eq!(rows(&db, &table), [(0, commits)]);
    assert!(internal::waits(&db).inherited > 0);
    check(&db);
}
