//! Tables against a `BTreeMap`.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use fastrand::Rng;
use pandora::internal::Cluster;
use pandora::{Db, Error, MAX_KEY_BYTES, MAX_VALUE_BYTES, Result, Table, Tx};
use pandora_control::Transport;

use crate::harness::{TRANSPORTS, check, join, options, ordinary, rows, tiny};

type Bytes = Vec<u8>;
type Model = BTreeMap<Bytes, Bytes>;

#[derive(Clone, Debug)]
enum Op {
    Get(Bytes),
    Lock(Bytes),
    GetMany(Vec<(Bytes, bool)>),
    Put(Bytes, Bytes),
    Insert(Bytes, Bytes),
    Delete(Bytes),
    Scan { bounds: (Bound<Bytes>, Bound<Bytes>), reverse: bool, limit: usize, taken: usize },
}

impl Op {
    /// Does the same to both, and says whether they gave the same answer.
    fn agrees(&self, tx: &mut Tx, table: &Table<[u8], [u8]>, model: &mut Model) -> Result<bool> {
        Ok(match self {
            Op::Get(key) => tx.get(table, key)?.as_ref() == model.get(key),
            Op::Lock(key) => tx.get_for_update(table, key)?.as_ref() == model.get(key),
            Op::GetMany(keys) => {
                let read = |(key, lock): &(Bytes, bool)| match lock {
                    true => table.key(key).for_update(),
                    false => table.key(key),
                };
                let values = tx.get_many(keys.iter().map(read).collect::<Vec<_>>())?;
                values.iter().map(Option::as_ref).eq(keys.iter().map(|(key, _)| model.get(key)))
            }
            Op::Put(key, value) => {
                model.insert(key.clone(), value.clone());
                tx.put(table, key, value).map(|()| true)?
            }
            Op::Insert(key, value) => match tx.insert(table, key, value) {
                Err(Error::Exists) => model.contains_key(key),
                result => result.map(|()| model.insert(key.clone(), value.clone()).is_none())?,
            },
            Op::Delete(key) => {
                model.remove(key);
                tx.delete(table, key).map(|()| true)?
            }
            Op::Scan { bounds, reverse, limit, taken } => {
                let mut expected: Vec<_> = model.iter().filter(|r| bounds.contains(r.0)).collect();
                let mut scan = tx.range(table, bounds.clone());
                if *reverse {
                    expected.reverse();
                    scan = scan.rev();
                }
                expected.truncate(*limit.min(taken));
                let found = scan.limit(*limit).take(*taken).collect::<Result<Vec<_>>>()?;
                found.iter().map(|(key, value)| (key, value)).eq(expected)
            }
        })
    }
}

/// Runs `ops` as one transaction, and returns what the table must hold afterwards.
fn run(db: &Db, table: &Table<[u8], [u8]>, before: &Model, ops: &[Op], context: &str) -> Model {
    let body = |tx: &mut Tx| {
        let mut model = before.clone();
        for (at, op) in ops.iter().enumerate() {
            assert!(op.agrees(tx, table, &mut model)?, "{context}: operation {at} is wrong");
        }
        Ok::<_, Error>(model)
    };
    db.transact(body).unwrap_or_else(|error| panic!("{context}: {error}"))
}

/// What a random run is made of.
struct Mix {
    seeds: u64,
    transactions: usize,
    keys: u32,
    key: fn(u32) -> Bytes,
    value_bytes: fn(&mut Rng) -> usize,
    cache_bytes: usize,
}

const SHORT: Mix = Mix {
    seeds: 6,
    transactions: 300,
    keys: 1500,
    // The empty key, and keys that are prefixes of others.
    key: |n| n.to_le_bytes()[..4 - n.leading_zeros() as usize / 8].to_vec(),
    value_bytes: |rng| rng.usize(..60),
    cache_bytes: 1 << 20,
};

impl Mix {
    /// One transaction's operations. Tables grow and shrink by turns, as `growing` says.
    fn ops(&self, rng: &mut Rng, model: &Model, growing: bool) -> Vec<Op> {
        let near = rng.u32(..self.keys);
        let key = |rng: &mut Rng| match rng.u8(..3) {
            0 => (self.key)(rng.u32(..self.keys)),
            1 => (self.key)((near + rng.u32(..4)) % self.keys),
            _ => model.keys().nth(rng.usize(..=model.len())).cloned().unwrap_or_default(),
        };
        let value = |rng: &mut Rng| {
            let mut value = vec![0; (self.value_bytes)(rng)];
            let seed = rng.u64(..);
            Rng::with_seed(seed).fill(&mut value);
            value
        };
        let bound = |rng: &mut Rng| match rng.u8(..3) {
            0 => Bound::Included(key(rng)),
            1 => Bound::Excluded(key(rng)),
            _ => Bound::Unbounded,
        };
        let count = |rng: &mut Rng| if rng.bool() { rng.usize(..50) } else { usize::MAX };
        let length = if rng.u8(..12) == 0 { self.keys as usize / 5 } else { 8 };
        let mut ops = Vec::new();
        if !growing && rng.u8(..12) == 0 {
            let stretch = model.range(key(rng)..).take(rng.usize(..=model.len()));
            ops.extend(stretch.map(|(key, _)| Op::Delete(key.clone())));
        }
        for _ in 0..rng.usize(..=length) {
            // A long transaction is mostly writes.
            let first = if length > 8 && rng.u8(..20) > 0 { 5 } else { 0 };
            ops.push(match rng.u8(first..12) {
                0 => Op::Get(key(rng)),
                1 => Op::Lock(key(rng)),
                2 => Op::GetMany((0..rng.u8(..20)).map(|_| (key(rng), rng.bool())).collect()),
                3 | 4 => {
                    let bounds = (bound(rng), bound(rng));
                    let reverse = rng.bool();
                    Op::Scan { bounds, reverse, limit: count(rng), taken: count(rng) }
                }
                5 => Op::Insert(key(rng), value(rng)),
                6 => Op::Put(key(rng), value(rng)),
                7.. if growing && rng.u8(..6) > 0 => Op::Put(key(rng), value(rng)),
                _ => Op::Delete(key(rng)),
            });
        }
        ops
    }

    /// Two members take turns, so that what each has cached goes stale.
    fn test(&self, cluster: &Cluster) {
        let members = [(); 2].map(|()| cluster.connect(options().cache_bytes(self.cache_bytes)));
        let members = members.map(Result::unwrap);
        let db = &members[0];
        let table = db.table("model").unwrap();
        let empty = check(db);
        for seed in 0..self.seeds {
            let mut rng = Rng::with_seed(seed);
            let mut model = Model::new();
            let mut turn = 0;
            for step in 0..self.transactions {
                let context = format!("seed {seed}, transaction {step}");
                let ops =
                    self.ops(&mut rng, &model, (4 * step / self.transactions).is_multiple_of(2));
                turn ^= usize::from(rng.u8(..8) == 0);
                if rng.u8(..10) == 0 {
                    let mut tx = members[turn].begin().unwrap();
                    let mut model = model.clone();
                    // Making room aborts a transaction, but nothing makes room while this one runs.
                    let agrees = |op: &Op| op.agrees(&mut tx, &table, &mut model) != Ok(false);
                    assert!(ops.iter().all(agrees), "{context}, which is dropped");
                } else {
                    model = run(&members[turn], &table, &model, &ops, &context);
                }
                if (step + 1) % (self.transactions / 4) == 0 {
                    assert_eq!(check(db).records, model.len() as u64, "{context}");
                    assert!(
                        Model::from_iter(rows(&members[1 - turn], &table)) == model,
                        "{context}"
                    );
                }
            }
            run(db, &table, &model, &Vec::from_iter(model.keys().cloned().map(Op::Delete)), "end");
            assert_eq!(check(db), empty, "seed {seed}");
        }
    }
}

#[test]
fn deep_trees_match_the_model() {
    SHORT.test(&tiny(Transport::Shm));
}

#[test]
fn deep_trees_match_the_model_over_tcp() {
    Mix { seeds: 1, transactions: 120, ..SHORT }.test(&tiny(Transport::Tcp));
}

#[test]
fn deep_trees_match_the_model_with_next_to_no_cache() {
    for cache_bytes in [0, 8 << 10] {
        Mix { seeds: 2, cache_bytes, ..SHORT }.test(&tiny(Transport::Shm));
    }
}

#[test]
fn values_that_grow_shrink_and_are_chunked_match_the_model() {
    let value_bytes = |rng: &mut Rng| match rng.u8(..4) {
        0 => rng.usize(..3),
        // Around the sizes of one chunk and of two.
        1 => rng.usize(980..1000) + 995 * rng.usize(..2),
        2 => rng.usize(..1000),
        _ => rng.usize(..6000),
    };
    Mix { seeds: 4, keys: 200, value_bytes, ..SHORT }.test(&tiny(Transport::Shm));
}

#[test]
fn keys_of_every_length_match_the_model() {
    // Long shared prefixes make long fences.
    let key = |n: u32| {
        let padding = [0, 0, 30, 400, MAX_KEY_BYTES - 4, MAX_KEY_BYTES - 4][n as usize % 6];
        [vec![(n % 5) as u8; padding], n.to_be_bytes().to_vec()].concat()
    };
    Mix { seeds: 3, transactions: 200, key, ..SHORT }.test(&ordinary(Transport::Shm));
}

#[test]
fn the_largest_keys_and_values_match_the_model() {
    let key = |n: u32| vec![n as u8; MAX_KEY_BYTES * (n as usize % 2)];
    let value_bytes = |rng: &mut Rng| [0, 20_000, MAX_VALUE_BYTES][rng.usize(..3)];
    for transport in TRANSPORTS {
        Mix { seeds: 1, transactions: 24, keys: 8, key, value_bytes, ..SHORT }
            .test(&ordinary(transport));
    }
}

/// Every three operations on one key, with the key present or absent before, and cut into
/// transactions in every way. `writer` changes the key behind the back of `member`, unless they are
/// the same.
fn every_short_sequence(member: &Db, writer: &Db) {
    let table = member.table("model").unwrap();
    let key = || b"m".to_vec();
    let everything = (Bound::Unbounded, Bound::Unbounded);
    let scan = Op::Scan { bounds: everything, reverse: false, limit: 9, taken: 9 };
    let put = |bytes| Op::Put(key(), vec![bytes as u8; bytes]);
    let insert = Op::Insert(key(), vec![7]);
    let delete = Op::Delete(key());
    let ops =
        [Op::Get(key()), Op::Lock(key()), scan.clone(), insert, delete, put(0), put(99), put(2001)];
    let mut model = Model::new();
    for number in 0..ops.len().pow(3) {
        let sequence = [1, 8, 64].map(|place| ops[number / place % 8].clone());
        for start in [&ops[4], &ops[5], &ops[7]] {
            for cuts in [&[0, 3][..], &[0, 1, 3], &[0, 2, 3], &[0, 1, 2, 3]] {
                let context = format!("sequence {number}, cut at {cuts:?}");
                model = run(writer, &table, &model, &ops[4..5], &context);
                model = run(writer, &table, &model, std::slice::from_ref(start), &context);
                for cut in cuts.windows(2) {
                    model = run(member, &table, &model, &sequence[cut[0]..cut[1]], &context);
                }
                run(writer, &table, &model, &[Op::Get(key()), scan.clone()], &context);
            }
        }
    }
    check(member);
}

#[test]
fn every_short_sequence_on_a_cached_key_matches_the_model() {
    let cluster = tiny(Transport::Shm);
    let db = join(&cluster);
    every_short_sequence(&db, &db);
}

#[test]
fn every_short_sequence_on_a_cold_or_stale_key_matches_the_model() {
    let cluster = tiny(Transport::Shm);
    every_short_sequence(&join(&cluster), &join(&cluster));
}
