//! Scans that share their rounds give what they would give one by one.

use std::collections::BTreeMap;

use fastrand::Rng;
use pandora::{Conflict, Error, Table};
use pandora_control::Transport;

use crate::harness::{erase, fill, join, tiny};

const KEYS: u32 = 600;

#[test]
fn ranges_match_a_model_beside_own_writes_large_values_and_a_stale_cache() {
    let cluster = tiny(Transport::Shm);
    let [db, other] = [(); 2].map(|()| join(&cluster));
    let table: Table<u32, [u8]> = db.table("table").unwrap();
    let mut stored = BTreeMap::new();
    let rng = &mut Rng::with_seed(1);
    for round in 0..300 {
        let first = rng.u32(..KEYS);
        let keys = first..first + if round % 10 == 0 { 1 } else { rng.u32(..60) };
        if round % 3 == 1 {
            erase(&other, &table, keys.clone());
            stored.retain(|key, _| !keys.contains(key));
        } else {
            let value = vec![round as u8; if round % 10 == 0 { 3000 } else { 4 }];
            fill(&other, &table, keys.clone(), &value[..]).unwrap();
            stored.extend(keys.map(|key| (key, value.clone())));
        }

        let mut tx = db.begin().unwrap();
        let mut seen = stored.clone();
        if round % 4 == 0 {
            tx.put(&table, &first, &[9][..]).unwrap();
            seen.insert(first, vec![9]);
        }
        let mut scans = Vec::new();
        let mut expected = Vec::new();
        for _ in 0..rng.usize(..5) {
            let low = rng.u32(..KEYS);
            let keys = low..low + rng.u32(..300);
            let limit = if rng.bool() { rng.usize(..120) } else { usize::MAX };
            let mut rows = Vec::from_iter(seen.range(keys.clone()).map(|(&k, v)| (k, v.clone())));
            let mut scan = table.range(keys).limit(limit);
            if rng.bool() {
                scan = scan.rev();
                rows.reverse();
            }
            rows.truncate(limit);
            scans.push(scan);
            expected.push(rows);
        }
        assert_eq!(tx.ranges(scans).unwrap(), expected, "round {round}");
        tx.commit().unwrap();
        stored = seen;
    }
}

#[test]
fn a_key_that_comes_into_any_of_the_ranges_is_a_conflict() {
    let cluster = tiny(Transport::Shm);
    let db = join(&cluster);
    let table: Table<u32, u32> = db.table("table").unwrap();
    fill(&db, &table, (0..KEYS).step_by(2), &0).unwrap();
    for (key, is_inside) in [(1, true), (151, true), (201, false), (401, false), (597, true)] {
        let mut tx = db.begin().unwrap();
        tx.ranges([table.range(..200), table.range(300..).rev().limit(70)]).unwrap();
        fill(&db, &table, key..key + 1, &0).unwrap();
        let expected = if is_inside { Err(Error::Conflict(Conflict::Phantom)) } else { Ok(()) };
        assert_eq!(tx.commit(), expected, "key {key}");
    }
}
