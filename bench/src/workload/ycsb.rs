//! The six core workloads of YCSB (Cooper and others, SoCC 2010). Each operation is one transaction.

use std::collections::BTreeMap;
use std::sync::Mutex;

use fastrand::Rng;
use pandora::internal::Loader;
use pandora::{AsyncTx, Db, Table};
use serde::{Deserialize, Serialize};

use super::{ClientId, Effect, Kind, Outcome, Spec, Workload, Zipf, pick, present, scan, span};
use crate::Result;
use crate::error::ensure;

const FIELDS: usize = 10;
const FIELD_BYTES: usize = 100;
const WORD: usize = size_of::<u32>();
const ROWS_PER_PART: u64 = 16;
const SKEW: f64 = 0.99;
/// YCSB's scrambled distribution draws from so many, whatever the number of rows.
const RANKS: u64 = 10_000_000_000;
const LONGEST_SCAN: usize = 100;

/// One of YCSB's workloads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mix {
    /// Half reads, half updates.
    #[default]
    A,
    /// 95% reads, 5% updates.
    B,
    /// Only reads.
    C,
    /// 95% reads of the latest rows, 5% inserts.
    D,
    /// 95% scans, 5% inserts.
    E,
    /// Half reads, half read-modify-writes.
    F,
}

impl Mix {
    /// All six.
    pub const ALL: [Mix; 6] = [Mix::A, Mix::B, Mix::C, Mix::D, Mix::E, Mix::F];

    /// The share of each of [`Ycsb::KINDS`].
    fn percentages(self) -> [u8; 5] {
        match self {
            Mix::A => [50, 50, 0, 0, 0],
            Mix::B => [95, 5, 0, 0, 0],
            Mix::C => [100, 0, 0, 0, 0],
            Mix::D => [95, 0, 5, 0, 0],
            Mix::E => [0, 0, 5, 95, 0],
            Mix::F => [50, 0, 0, 0, 50],
        }
    }

    pub(super) fn inserts(self) -> bool {
        matches!(self, Mix::D | Mix::E)
    }
}

/// The workload.
pub struct Ycsb {
    mix: Mix,
    scale: u64,
    ranks: Zipf,
    ages: Zipf,
    inserts: Mutex<Inserts>,
    /// Each field repeats one word, which tells its row, its place and how often it has been updated.
    pub(super) rows: Table<String, [u8]>,
}

/// The rows that this process has inserted.
#[derive(Default)]
struct Inserts {
    /// The latest of each client, which has ended when the client draws again.
    under_way: BTreeMap<ClientId, u64>,
    /// Oldest first.
    ended: Vec<u64>,
}

/// A row is known by the number in its key.
pub enum Request {
    Read(u64),
    /// Of a row whose insert may have had an unknown outcome.
    ReadInserted(u64),
    Update(u64, usize),
    Insert(u64),
    Scan(u64, usize),
}

/// 64-bit FNV-1a of the number's bytes, with which YCSB scatters its keys.
fn scatter(number: u64) -> u64 {
    let step = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    number.to_le_bytes().into_iter().fold(0xcbf2_9ce4_8422_2325, step).cast_signed().unsigned_abs()
}

pub(super) fn key(row: u64) -> String {
    ["user", itoa::Buffer::new().format(row)].concat()
}

/// The word of a field that has never been updated.
fn first_word(row: u64, field: usize) -> u32 {
    (row as u32).wrapping_mul(2 * field as u32 + 1)
}

fn set_field(value: &mut [u8], field: usize, word: u32) {
    value[field * FIELD_BYTES..][..FIELD_BYTES].as_chunks_mut().0.fill(word.to_le_bytes());
}

fn new_value(row: u64) -> Vec<u8> {
    let mut value = vec![0; FIELDS * FIELD_BYTES];
    (0..FIELDS).for_each(|field| set_field(&mut value, field, first_word(row, field)));
    value
}

/// The word of each field, unless the value is torn.
fn words(key: &str, value: &[u8]) -> Result<[u32; FIELDS]> {
    let fields = value.as_chunks::<FIELD_BYTES>().0;
    let is_whole = |field: &[u8; FIELD_BYTES]| field[WORD..] == field[..FIELD_BYTES - WORD];
    ensure!(
        value.len() == FIELDS * FIELD_BYTES && fields.iter().all(is_whole),
        Violation,
        "row {key} is torn"
    );
    Ok(std::array::from_fn(|field| u32::from_le_bytes(fields[field].as_chunks().0[0])))
}

impl Ycsb {
    fn popular(&self, rng: &mut Rng) -> u64 {
        scatter(scatter(self.ranks.draw(rng)) % self.scale)
    }

    /// Notes that `client` has ended its last insert, and may have begun `next`. Returns the row that is to be read
    /// at this `age`.
    fn latest(&self, client: ClientId, next: Option<u64>, age: u64) -> Request {
        let Inserts { under_way, ended } =
            &mut *self.inserts.lock().expect("nothing panics under the lock");
        ended.extend(under_way.remove(&client));
        under_way.extend(next.map(|row| (client, row)));
        match age.checked_sub(ended.len() as u64) {
            None => Request::ReadInserted(ended[ended.len() - 1 - age as usize]),
            Some(age) => Request::Read(scatter(self.scale - 1 - age)),
        }
    }
}

impl Workload for Ycsb {
    type Request = Request;
    const NAME: &str = "ycsb";
    const ABOUT: &str = "YCSB's core workloads, one for each --mix";
    const SIMULATED_SCALE: u64 = 12;
    const KINDS: &[Kind] = &[
        Kind::reader("Read"),
        Kind::writer("Update"),
        Kind::writer("Insert"),
        Kind::reader("Scan"),
        Kind::writer("ReadModifyWrite"),
    ];
    const EFFECTS: &[&str] = &["updates", "rows"];

    fn loaded_bytes(spec: &Spec) -> u64 {
        spec.scale * 1350
    }

    async fn open(db: &Db, spec: &Spec) -> Result<Self> {
        Ok(Ycsb {
            mix: spec.mix,
            scale: spec.scale,
            ranks: Zipf::new(RANKS, SKEW),
            ages: Zipf::new(spec.scale, SKEW),
            inserts: Mutex::default(),
            rows: db.table_async(&spec.table("rows")).await?,
        })
    }

    fn parts(&self) -> u64 {
        self.scale.div_ceil(ROWS_PER_PART)
    }

    async fn load(&self, rows: &mut Loader<'_>, part: u64, _: &mut Rng) -> Result<()> {
        for row in span(part, ROWS_PER_PART, self.scale).map(scatter) {
            rows.put(&self.rows, &key(row), &new_value(row)[..])?;
        }
        Ok(())
    }

    fn draw(&self, client: ClientId, rng: &mut Rng) -> (usize, Request) {
        let kind = pick(rng, self.mix.percentages());
        let request = match kind {
            0 if self.mix == Mix::D => self.latest(client, None, self.ages.draw(rng)),
            0 => Request::Read(self.popular(rng)),
            2 => {
                // Runs with one seed draw the same numbers, but their clients differ.
                let row = scatter(rng.u64(..) ^ client.0);
                if self.mix == Mix::D {
                    self.latest(client, Some(row), 0);
                }
                Request::Insert(row)
            }
            3 => Request::Scan(self.popular(rng), rng.usize(1..=LONGEST_SCAN)),
            _ => Request::Update(self.popular(rng), rng.usize(..FIELDS)),
        };
        (kind, request)
    }

    async fn execute(&self, tx: &mut AsyncTx, request: &Request) -> Result<Outcome> {
        match *request {
            Request::Read(row) | Request::ReadInserted(row) => {
                let key = key(row);
                let value = tx.get(&self.rows, &key).await?;
                if value.is_none() && matches!(request, Request::ReadInserted(_)) {
                    return Ok(Outcome::found(false));
                }
                words(&key, &present(value)?).map(|_| Outcome::found(true))
            }
            Request::Update(row, field) => {
                let key = key(row);
                let mut value = present(tx.get_for_update(&self.rows, &key).await?)?;
                let word = words(&key, &value)?[field];
                set_field(&mut value, field, word.wrapping_add(1));
                tx.put(&self.rows, &key, &value[..])?;
                Ok(Outcome::added(0, 1))
            }
            Request::Insert(row) => {
                tx.put(&self.rows, &key(row), &new_value(row)[..])?;
                Ok(Outcome::added(1, 1))
            }
            Request::Scan(row, length) => {
                let first = key(row);
                let rows = tx.range(&self.rows, &first..).limit(length).collect().await?;
                present(rows.first().filter(|(key, _)| *key == first))?;
                ensure!(
                    rows.is_sorted_by(|a, b| a.0 < b.0),
                    Violation,
                    "a scan from {first} is out of order"
                );
                rows.iter().try_for_each(|(key, value)| words(key, value).map(drop))?;
                Ok(Outcome::found(true))
            }
        }
    }

    async fn audit(&self, db: &Db) -> Result<Effect> {
        let mut updates = 0;
        let count = |key: &String, value: Vec<u8>| {
            let row = present(key.strip_prefix("user").and_then(|digits| digits.parse().ok()))?;
            for (field, word) in words(key, &value)?.into_iter().enumerate() {
                updates += i64::from(word.wrapping_sub(first_word(row, field)));
            }
            Ok(())
        };
        let rows = scan(db, &self.rows, count).await?;
        Ok(Effect([updates, rows as i64 - self.scale as i64, 0]))
    }
}
