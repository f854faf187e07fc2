//! A crowd: many processes, each of which commits a small transaction now and then.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrand::Rng;
use pandora::internal::Loader;
use pandora::{AsyncTx, Db, Table};
use serde::{Deserialize, Serialize};

use super::{ClientId, Effect, Kind, Outcome, Spec, Workload, scan};
use crate::Result;

/// What each client of a crowd writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Writes {
    /// A counter of its own.
    Own,
    /// New keys of its own, which lie among the others' newest.
    New,
    /// The one counter that they all share.
    #[default]
    Shared,
}

/// The crowd workload. Each commit adds one to the sum of the table's values.
pub struct Crowd {
    writes: Writes,
    /// How many keys this process has drawn to insert.
    drawn: AtomicU64,
    pub(super) counters: Table<Key, u64>,
}

/// A sequence number, and the two parts of a client's id.
type Key = (u64, u64, u32);

impl Workload for Crowd {
    type Request = Key;
    const NAME: &str = "crowd";
    const ABOUT: &str = "Many processes, each of which commits and then rests";
    const SCALE: u64 = 1;
    const SIMULATED_SCALE: u64 = 1;
    const KINDS: &[Kind] = &[Kind::writer("Write")];
    const EFFECTS: &[&str] = &["increments"];

    fn loaded_bytes(_: &Spec) -> u64 {
        0
    }

    async fn open(db: &Db, spec: &Spec) -> Result<Self> {
        let counters = db.table_async(&spec.table("counters")).await?;
        Ok(Crowd { writes: spec.writes, drawn: AtomicU64::new(0), counters })
    }

    fn parts(&self) -> u64 {
        1
    }

    async fn load(&self, rows: &mut Loader<'_>, _: u64, _: &mut Rng) -> Result<()> {
        Ok(rows.put(&self.counters, &Key::default(), &0)?)
    }

    fn draw(&self, (process, coordinator): ClientId, _: &mut Rng) -> (usize, Key) {
        let key = match self.writes {
            Writes::Own => (1, process, coordinator),
            Writes::New => (1 + self.drawn.fetch_add(1, Relaxed), process, coordinator),
            Writes::Shared => Key::default(),
        };
        (0, key)
    }

    async fn execute(&self, tx: &mut AsyncTx, key: &Key) -> Result<Outcome> {
        let count = match self.writes {
            Writes::New => None,
            Writes::Own | Writes::Shared => tx.get_for_update(&self.counters, key).await?,
        };
        tx.put(&self.counters, key, &(count.unwrap_or(0) + 1))?;
        Ok(Outcome::added(0, 1))
    }

    async fn audit(&self, db: &Db) -> Result<Effect> {
        let mut sum = 0;
        let add = |_: &Key, count: u64| {
            sum += count as i64;
            Ok(())
        };
        scan(db, &self.counters, add).await?;
        Ok(Effect([sum, 0, 0]))
    }
}
