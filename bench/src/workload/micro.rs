//! The microbenchmark: each transaction reads some counters and increments others.

use fastrand::Rng;
use pandora::internal::Loader;
use pandora::{AsyncTx, Db, Table};
use smallvec::SmallVec;

use super::{ClientId, Effect, Kind, Outcome, Spec, Workload, Zipf, present, scan, span};
use crate::Result;
use crate::error::ensure;

const BYTES_PER_PART: u64 = 64 << 10;

/// The microbenchmark.
pub struct Micro {
    spec: Spec,
    keys: Zipf,
    writers_keys: Option<Zipf>,
    /// A value is its counter's eight bytes, repeated, so that a mixture of two values shows.
    pub(super) counters: Table<u64, [u8]>,
}

/// Distinct keys, and whether each is incremented.
type Request = SmallVec<[(u64, bool); 8]>;

fn fill(value: &mut [u8], count: u64) {
    value.iter_mut().zip(count.to_le_bytes().iter().cycle()).for_each(|(to, from)| *to = *from);
}

impl Micro {
    fn keys_per_part(&self) -> u64 {
        (BYTES_PER_PART / (self.spec.value_bytes + 64)).max(1)
    }

    fn count(&self, key: u64, value: &[u8]) -> Result<u64> {
        let sized = value.len() as u64 == self.spec.value_bytes;
        ensure!(sized && value[8..] == value[..value.len() - 8], Violation, "key {key} is torn");
        Ok(u64::from_le_bytes(value.as_chunks().0[0]))
    }
}

impl Workload for Micro {
    type Request = Request;
    const NAME: &str = "micro";
    const ABOUT: &str = "Counters, with the mix set by flags";
    const SCALE: u64 = 1_000_000;
    const KINDS: &[Kind] = &[Kind::reader("Read"), Kind::writer("Update")];
    const EFFECTS: &[&str] = &["increments"];

    fn loaded_bytes(spec: &Spec) -> u64 {
        spec.scale * ((spec.value_bytes + 44) * 5 / 4 + 36)
    }

    async fn open(db: &Db, spec: &Spec) -> Result<Self> {
        let zipf = |exponent| Zipf::new(spec.hot_keys.unwrap_or(spec.scale), exponent);
        let keys = zipf(spec.zipf);
        let writers_keys = spec.write_zipf.map(zipf);
        let counters = db.table_async(&spec.table("counters")).await?;
        Ok(Micro { spec: spec.clone(), keys, writers_keys, counters })
    }

    fn parts(&self) -> u64 {
        self.spec.scale.div_ceil(self.keys_per_part())
    }

    async fn load(&self, rows: &mut Loader<'_>, part: u64, _: &mut Rng) -> Result<()> {
        let zero = vec![0; self.spec.value_bytes as usize];
        for key in span(part, self.keys_per_part(), self.spec.scale) {
            rows.put(&self.counters, &key, zero.as_slice())?;
        }
        Ok(())
    }

    fn draw(&self, _: ClientId, rng: &mut Rng) -> (usize, Request) {
        let mut request = Request::new();
        let writes = |rng: &mut Rng| rng.f64() < self.spec.write_share;
        let is_writer = self.writers_keys.as_ref().map(|_| writes(rng));
        let keys = self.writers_keys.as_ref().filter(|_| is_writer == Some(true));
        for _ in 0..self.spec.keys_per_txn {
            let mut key = keys.unwrap_or(&self.keys).draw(rng);
            // Under a steep skew, drawing again until the key is new could take very long.
            while request.iter().any(|&(taken, _)| taken == key) {
                key = (key + 1) % self.keys.count;
            }
            request.push((key, is_writer.unwrap_or_else(|| writes(rng))));
        }
        (usize::from(request.iter().any(|&(_, written)| written)), request)
    }

    async fn execute(&self, tx: &mut AsyncTx, request: &Request) -> Result<Outcome> {
        let read = |&(key, written): &(u64, bool)| {
            let read = self.counters.key(&key);
            if written { read.for_update() } else { read }
        };
        let values = if self.spec.dependent {
            let mut values = Vec::with_capacity(request.len());
            for access in request {
                values.push(tx.get_many(read(access)).await?);
            }
            values
        } else {
            tx.get_many(Vec::from_iter(request.iter().map(read))).await?
        };
        let mut increments = 0;
        for (&(key, written), value) in request.iter().zip(values) {
            let mut value = present(value)?;
            let count = self.count(key, &value)?;
            if written {
                fill(&mut value, count + 1);
                tx.put(&self.counters, &key, value.as_slice())?;
                increments += 1;
            }
        }
        Ok(Outcome::added(0, increments))
    }

    async fn audit(&self, db: &Db) -> Result<Effect> {
        let (mut sum, keys) = (0, self.spec.scale);
        let rows = scan(db, &self.counters, |&key, value| {
            sum += self.count(key, &value)?;
            Ok(())
        })
        .await?;
        ensure!(rows == keys, Violation, "there are {rows} counters, not {keys}");
        Ok(Effect([sum as i64, 0, 0]))
    }
}
