//! One synced commit at a time, through `Db::open`, redb and LMDB, each with its default syncing.
//!
//! `cargo run --release -p pandora-bench --features rivals --example synced -- DIR`
//!
//! Each commit adds one to a random key of 10,000. The three take turns, so that all share the same noise.

use std::error::Error;
use std::path::Path;
use std::time::{Duration, Instant};

use heed::byteorder::BigEndian;
use heed::types::U64;
use redb::ReadableTable;

type Result<T> = std::result::Result<T, Box<dyn Error>>;
/// Adds one to each key in one transaction, and returns the last sum.
type Store = Box<dyn FnMut(std::ops::Range<u64>) -> Result<u64>>;

const KEYS: u64 = 10_000;
const ROUNDS: usize = 9;
const TURN: Duration = Duration::from_millis(700);

fn main() -> Result<()> {
    let parent = std::env::args().nth(1).ok_or("name a folder on the disk to measure")?;
    let folder = tempfile::tempdir_in(parent)?;
    let path = |name| folder.path().join(name);
    let mut stores = [
        ("Pandora", pandora(&path("pandora"))?),
        ("redb", redb(&path("redb"))?),
        ("LMDB", lmdb(&path("lmdb"))?),
    ];
    let mut sums = stores.each_ref().map(|_| vec![1; KEYS as usize]);
    let mut rates = stores.each_ref().map(|_| Vec::new());
    stores.iter_mut().try_for_each(|(_, add)| add(0..KEYS).map(drop))?;

    let mut rng = fastrand::Rng::with_seed(1);
    for at in (0..stores.len()).cycle().take(ROUNDS * stores.len()) {
        let began = Instant::now();
        let mut commits = 0;
        while began.elapsed() < TURN {
            let key = rng.u64(..KEYS);
            sums[at][key as usize] += 1;
            assert_eq!(stores[at].1(key..key + 1)?, sums[at][key as usize]);
            commits += 1;
        }
        rates[at].push(f64::from(commits) / began.elapsed().as_secs_f64());
    }
    rates.iter_mut().for_each(|rates| rates.sort_by(f64::total_cmp));
    for ((name, _), rates_of_it) in stores.iter().zip(&rates) {
        let median = rates_of_it[ROUNDS / 2];
        println!(
            "{name:8} {median:7.0} commits/s; Pandora makes {:.2} times as many",
            rates[0][ROUNDS / 2] / median
        );
    }
    Ok(())
}

fn pandora(path: &Path) -> Result<Store> {
    let db = pandora::Db::open(path)?;
    let table = db.table::<u64, u64>("sums")?;
    Ok(Box::new(move |keys| {
        db.transact(|tx| {
            let mut sum = 0;
            for key in keys.clone() {
                sum = tx.get_for_update(&table, &key)?.unwrap_or(0) + 1;
                tx.put(&table, &key, &sum)?;
            }
            Ok::<_, pandora::Error>(sum)
        })
        .map_err(Into::into)
    }))
}

fn redb(path: &Path) -> Result<Store> {
    let db = redb::Database::create(path)?;
    Ok(Box::new(move |keys| {
        let tx = db.begin_write()?;
        let mut table = tx.open_table(redb::TableDefinition::<u64, u64>::new("sums"))?;
        let mut sum = 0;
        for key in keys {
            sum = table.get(key)?.map_or(0, |old| old.value()) + 1;
            table.insert(key, sum)?;
        }
        drop(table);
        tx.commit()?;
        Ok(sum)
    }))
}

#[allow(unsafe_code)]
fn lmdb(path: &Path) -> Result<Store> {
    std::fs::create_dir(path)?;
    // SAFETY: nothing else opens or changes the files of this new folder.
    let env = unsafe { heed::EnvOpenOptions::new().map_size(1 << 30).open(path) }?;
    let mut tx = env.write_txn()?;
    let table = env.create_database::<U64<BigEndian>, U64<BigEndian>>(&mut tx, None)?;
    tx.commit()?;
    Ok(Box::new(move |keys| {
        let mut tx = env.write_txn()?;
        let mut sum = 0;
        for key in keys {
            sum = table.get(&tx, &key)?.unwrap_or(0) + 1;
            table.put(&mut tx, &key, &sum)?;
        }
        tx.commit()?;
        Ok(sum)
    }))
}
