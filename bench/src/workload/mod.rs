//! Workloads: what to load, what to run, and what must hold afterwards.
//!
//! They use only the library's async API, and no clock or thread, so the simulator can run them.

mod client;
mod crowd;
mod definition;
mod log;
mod micro;
mod queue;
mod row;
pub(crate) mod smallbank;
mod spec;
mod tatp;
#[cfg(test)]
mod tests;
mod tpcc;
mod ycsb;
mod zipf;

use std::ops::{Add, Bound, Range};

use fastrand::Rng;
use pandora::internal::Loader;
use pandora::{AsyncTx, Db, Key, Table, Value};
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

pub use client::{Acknowledged, Bench, Client, ClientId, Done, Ending};
pub use crowd::{Crowd, Writes};
pub use definition::{Definition, Simulated};
pub use log::Log;
pub use micro::Micro;
pub use queue::Queue;
pub use smallbank::SmallBank;
pub use spec::{Name, Spec};
pub use tatp::Tatp;
pub use tpcc::Tpcc;
pub use ycsb::{Mix, Ycsb};
pub use zipf::Zipf;

/// A set of tables and the transactions on them.
///
/// It must take its randomness from the generator that it is given, and use no clock and no thread, so that the
/// simulator can run it.
#[allow(async_fn_in_trait, reason = "the futures stay on the thread that made them")]
pub trait Workload: Sized + Sync + 'static {
    /// The inputs of one transaction, which stay the same when it is retried.
    type Request;
    /// Its name on the command line, in lower case.
    const NAME: &str;
    /// One line for `--help`.
    const ABOUT: &str;
    /// Its [`Spec::scale`] without `--scale`.
    const SCALE: u64 = 100_000;
    /// Its scale in the simulator, whose cluster has room for a few hundred kilobytes.
    const SIMULATED_SCALE: u64 = 50;
    /// Whether its transactions add data all the time, so that a local cluster needs room to grow.
    const GROWS: bool = false;
    /// The types of transaction.
    const KINDS: &[Kind];
    /// What each number of an [`Effect`] counts. There are three at most.
    const EFFECTS: &[&str];

    /// About how many bytes one replica of the loaded tables takes.
    fn loaded_bytes(spec: &Spec) -> u64 {
        spec.scale * 128
    }

    /// Opens the tables, and creates those that are missing.
    async fn open(db: &Db, spec: &Spec) -> Result<Self>;

    /// In how many parts the tables are loaded. Each is small enough for one transaction.
    fn parts(&self) -> u64;

    /// Adds one part of the initial rows. Doing so twice must change nothing. It is fastest if each table's keys
    /// ascend from part to part.
    async fn load(&self, rows: &mut Loader<'_>, part: u64, rng: &mut Rng) -> Result<()>;

    /// Picks a client's next transaction: its place in [`Self::KINDS`], and its inputs.
    fn draw(&self, client: ClientId, rng: &mut Rng) -> (usize, Self::Request);

    /// Makes one attempt at a transaction.
    async fn execute(&self, tx: &mut AsyncTx, request: &Self::Request) -> Result<Outcome>;

    /// Checks the invariants of tables that nobody is writing, and returns the sum of all effects
    /// since loading, as the data shows it.
    async fn audit(&self, db: &Db) -> Result<Effect>;

    /// Checks that `misses` in `committed` transactions of one kind is about what it should be.
    fn check_misses(&self, _kind: usize, _committed: u64, _misses: u64) -> Result<()> {
        Ok(())
    }
}

/// A type of transaction.
#[derive(Clone, Copy, Debug)]
pub struct Kind {
    /// Its name in the specification.
    pub(crate) name: &'static str,
    /// Whether it may write.
    pub(crate) writes: bool,
}

impl Kind {
    /// One that never writes.
    pub const fn reader(name: &'static str) -> Kind {
        Kind { name, writes: false }
    }

    /// One that may write.
    pub const fn writer(name: &'static str) -> Kind {
        Kind { name, writes: true }
    }
}

/// What transactions added to the totals that [`Workload::audit`] measures.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Effect(pub [i64; 3]);

impl Add for Effect {
    type Output = Effect;

    #[inline]
    fn add(self, other: Effect) -> Effect {
        Effect(std::array::from_fn(|index| self.0[index] + other.0[index]))
    }
}

/// What a transaction did, if it commits.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// False if it did not find the row or the funds, as the workload expects now and then.
    pub hit: bool,
    /// What it added to the totals.
    pub effect: Effect,
}

impl Outcome {
    /// One that changed no total.
    #[inline]
    pub fn found(hit: bool) -> Outcome {
        Outcome { hit, effect: Effect::default() }
    }

    /// A hit that added `amount` to the total at `index`.
    #[inline]
    pub fn added(index: usize, amount: i64) -> Outcome {
        let mut outcome = Outcome::found(true);
        outcome.effect.0[index] = amount;
        outcome
    }
}

/// Picks an index with the given chances, which add up to 100.
#[inline]
fn pick<const N: usize>(rng: &mut Rng, percentages: [u8; N]) -> usize {
    let (roll, mut sum) = (rng.u8(..100), 0);
    let passed = percentages.map(|percentage| {
        sum += percentage;
        usize::from(roll >= sum)
    });
    passed.iter().sum()
}

/// The skewed choice from `1..=count` that TPC-C and TATP call NURand.
#[inline]
fn non_uniform(rng: &mut Rng, mask: u32, shift: u32, count: u32) -> u32 {
    ((rng.u32(..=mask) | rng.u32(1..=count)) + shift) % count + 1
}

/// The numbers below `count` that belong to `part`, if each part has `per_part` of them.
pub fn span(part: u64, per_part: u64, count: u64) -> Range<u64> {
    part * per_part..count.min((part + 1) * per_part)
}

/// A row that the workload never deletes.
#[inline]
fn present<V>(row: Option<V>) -> Result<V> {
    row.ok_or_else(|| Error::Violation("a row that is never deleted is missing".into()))
}

/// Visits every row in order, a page to a transaction so that memory stays bounded, and counts them.
pub async fn scan<K, V>(
    db: &Db,
    table: &Table<K, V>,
    mut visit: impl FnMut(&K, V::Owned) -> Result<()>,
) -> Result<u64>
where
    K: Key<Owned = K>,
    V: Value + ?Sized,
{
    const PAGE_ROWS: usize = 512;
    let (mut after, mut count) = (Bound::Unbounded, 0);
    loop {
        let rest = (after.as_ref(), Bound::Unbounded);
        let page = db
            .transact_async(async |tx| tx.range(table, rest).limit(PAGE_ROWS).collect().await)
            .await?;
        let last_page = page.len() < PAGE_ROWS;
        for (key, value) in page {
            visit(&key, value)?;
            after = Bound::Excluded(key);
            count += 1;
        }
        if last_page {
            return Ok(count);
        }
    }
}
