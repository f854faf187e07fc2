//! The tasks of one thread. Each returns how many rows, or for an update transactions, it did a second.
//!
//! Row `n` has the key `2 * n`, so that odd keys are absent.

use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::Result;
use crate::stores::Store;

const TURN: Duration = Duration::from_millis(200);
/// The clock is read once for so many transactions.
const BURST: u64 = 64;
const ROWS_PER_SCAN: u64 = 100;
const INSERTS_PER_TURN: u64 = 20_000;
const FIRST_VALUE: u64 = 1 << 20;

/// A store, and what it should hold.
pub struct Rows {
    store: Box<dyn Store>,
    count: u64,
    rng: fastrand::Rng,
    /// The odd keys that the last turn inserted.
    inserted: Vec<u64>,
    updates: u64,
    _folder: TempDir,
}

pub fn load(store: &mut dyn Store, rows: u64) -> Result<()> {
    store.load((0..2 * rows).step_by(2), FIRST_VALUE)
}

/// Adds one to each of two different rows.
pub fn update(store: &dyn Store, rows: u64, rng: &mut fastrand::Rng) -> Result<()> {
    let first = rng.u64(..rows);
    let second = (first + rng.u64(1..rows)) % rows;
    store.increment([2 * first, 2 * second])
}

/// Reads every row, and checks that they show just so many `updates`.
pub fn verify(store: &dyn Store, rows: u64, updates: u64) -> Result<()> {
    let mut sum = 0;
    for row in 0..rows {
        sum += store.get(2 * row)?.ok_or("a row is missing")?;
    }
    assert_eq!(sum, rows * FIRST_VALUE + 2 * updates, "the values do not add up");
    Ok(())
}

/// Repeats `step` for one turn. Returns how often, and in how many seconds.
pub fn take_turn(mut step: impl FnMut() -> Result<()>) -> Result<(u64, f64)> {
    let began = Instant::now();
    let mut steps = 0;
    while began.elapsed() < TURN {
        (0..BURST).try_for_each(|_| step())?;
        steps += BURST;
    }
    Ok((steps, began.elapsed().as_secs_f64()))
}

fn rate(step: impl FnMut() -> Result<()>) -> Result<f64> {
    take_turn(step).map(|(steps, seconds)| steps as f64 / seconds)
}

impl Rows {
    pub fn new(store: Box<dyn Store>, count: u64, folder: TempDir) -> Rows {
        let rng = fastrand::Rng::with_seed(1);
        Rows { store, count, rng, inserted: Vec::new(), updates: 0, _folder: folder }
    }

    pub fn load(&mut self) -> Result<f64> {
        let began = Instant::now();
        load(&mut *self.store, self.count)?;
        Ok(self.count as f64 / began.elapsed().as_secs_f64())
    }

    pub fn verify(&mut self) -> Result<()> {
        verify(&*self.store, self.count, self.updates)
    }

    pub fn insert(&mut self) -> Result<f64> {
        let mut keys =
            Vec::from_iter((0..INSERTS_PER_TURN).map(|_| 2 * self.rng.u64(..self.count) + 1));
        keys.sort_unstable();
        keys.dedup();
        self.rng.shuffle(&mut keys);
        let began = Instant::now();
        keys.iter().try_for_each(|&key| self.store.put(&[key], key))?;
        let rate = keys.len() as f64 / began.elapsed().as_secs_f64();
        for &key in keys.iter().step_by(100) {
            assert_eq!(self.store.get(key)?, Some(key));
        }
        self.inserted = keys;
        Ok(rate)
    }

    /// Deletes what the last turn inserted, in another order.
    pub fn delete(&mut self) -> Result<f64> {
        let mut keys = std::mem::take(&mut self.inserted);
        self.rng.shuffle(&mut keys);
        let began = Instant::now();
        keys.iter().try_for_each(|&key| self.store.delete(key))?;
        let rate = keys.len() as f64 / began.elapsed().as_secs_f64();
        for &key in keys.iter().step_by(100) {
            assert_eq!(self.store.get(key)?, None);
        }
        Ok(rate)
    }

    pub fn get_absent(&mut self) -> Result<f64> {
        rate(|| {
            assert_eq!(self.store.get(2 * self.rng.u64(..self.count) + 1)?, None);
            Ok(())
        })
    }

    pub fn get(&mut self) -> Result<f64> {
        rate(|| {
            assert!(self.store.get(2 * self.rng.u64(..self.count))? >= Some(FIRST_VALUE));
            Ok(())
        })
    }

    pub fn update(&mut self) -> Result<f64> {
        rate(|| {
            self.updates += 1;
            update(&*self.store, self.count, &mut self.rng)
        })
    }

    pub fn scan(&mut self) -> Result<f64> {
        let store = &self.store;
        scan_rate(self.count, &mut self.rng, &|first, rows| store.scan(first, rows))
    }

    /// The same within one snapshot, or one read transaction.
    pub fn scan_snapshot(&mut self) -> Result<f64> {
        scan_rate(self.count, &mut self.rng, &*self.store.snapshot()?)
    }
}

fn scan_rate(
    rows: u64,
    rng: &mut fastrand::Rng,
    scan: &dyn Fn(u64, usize) -> Result<(u64, u64)>,
) -> Result<f64> {
    let scans = rate(|| {
        let first = 2 * rng.u64(..rows - ROWS_PER_SCAN);
        let (keys, values) = scan(first, ROWS_PER_SCAN as usize)?;
        assert_eq!(keys, ROWS_PER_SCAN * (first + ROWS_PER_SCAN - 1));
        assert!(values >= ROWS_PER_SCAN * FIRST_VALUE);
        Ok(())
    })?;
    Ok(scans * ROWS_PER_SCAN as f64)
}
