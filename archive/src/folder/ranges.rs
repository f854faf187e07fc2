//! Divides the journals' puts and deletes into *ranges* of keys, of which one at a time is in memory.
//!
//! Sorting on disk would need room there, and the disk may be full or read-only. So the journals are
//! read again for each range instead. A range of a fixed size would make that time quadratic, so it
//! is a fixed share, and small beside the memory that the rows themselves take in a cluster.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;

use super::changes::{Changes, OVERHEAD_BYTES};
use super::chunks::{Chunks, Mark, UNWANTED};
use crate::Error;

/// The mark of a put or delete until it has that of its range.
pub(super) const UNDIVIDED: Mark = UNWANTED - 1;
/// A range takes this share of what a cluster would take for all the changes, as rows.
const SHARES: u64 = 20;
/// The least that a cluster takes for a row, beside its key and value.
const ROW_OVERHEAD_BYTES: u64 = 56;
/// A smaller range is not worth another reading.
const MIN_RANGE_BYTES: u64 = 4 << 10;
/// Enough that ranges are within about a tenth of the size that they should have.
const SAMPLES_PER_RANGE: u64 = 256;

/// A key, and the rank of its table in the order of reading.
type Place<K> = (usize, K);

/// Some of the changes, each of which stands for those since the one before.
pub(super) struct Samples {
    taken: Vec<Sample>,
    /// The memory that the changes since the last sample would take, and at how much the next is due.
    pending_bytes: u64,
    due_bytes: u64,
    mean_gap_bytes: u64,
    /// Even gaps could fall in step with the workload.
    rng: Rng,
    /// What all the changes would take as rows of a cluster.
    row_bytes: u64,
}

struct Sample {
    index: usize,
    table: u32,
    key: Box<[u8]>,
    weight_bytes: u64,
}

impl Samples {
    pub fn new(journal_bytes: u64) -> Samples {
        Samples {
            taken: Vec::new(),
            pending_bytes: 0,
            due_bytes: 0,
            mean_gap_bytes: (journal_bytes / SHARES).max(MIN_RANGE_BYTES) / SAMPLES_PER_RANGE,
            rng: Rng::with_seed(journal_bytes),
            row_bytes: 0,
        }
    }

    /// Is told of each put or delete, with its index and its stored size.
    #[inline]
    pub fn offer(&mut self, index: usize, table: u32, key: &[u8], bytes: usize) {
        self.row_bytes += bytes as u64 + ROW_OVERHEAD_BYTES;
        self.pending_bytes += bytes as u64 + OVERHEAD_BYTES;
        if self.pending_bytes >= self.due_bytes {
            let weight_bytes = std::mem::take(&mut self.pending_bytes);
            self.taken.push(Sample { index, table, key: key.into(), weight_bytes });
            self.due_bytes = self.rng.u64(..2 * self.mean_gap_bytes);
        }
    }

    /// Where each range but the first begins. A key that has changed very often begins one, and its
    /// weight is not counted, since [`Ranges::divide`] keeps only the last change to such a key.
    fn bounds(self, tables: &BTreeMap<u32, TableChanges>) -> Vec<Place<Box<[u8]>>> {
        let range_bytes = (self.row_bytes / SHARES).max(MIN_RANGE_BYTES);
        let place = |Sample { index, table, key, weight_bytes }| {
            let table = tables.get(&table).filter(|table| index >= table.first_item)?;
            Some(((table.rank, key), weight_bytes))
        };
        let mut samples = Vec::from_iter(self.taken.into_iter().filter_map(place));
        samples.sort_unstable();
        let mut bounds = Vec::new();
        let mut bytes = 0;
        for same in samples.chunk_by(|a, b| a.0 == b.0) {
            bytes += same.iter().map(|(_, weight_bytes)| weight_bytes).sum::<u64>();
            if bytes > range_bytes {
                bounds.push(same[0].0.clone());
                bytes = 0;
            }
        }
        assert!(bounds.len() < UNDIVIDED.into(), "each range has a mark");
        bounds
    }
}

/// Which changes are a table's.
struct TableChanges {
    rank: usize,
    first_item: usize,
    /// The lowest and the highest range that has any.
    ranges: Option<(Mark, Mark)>,
}

/// How many changes a range has, and their stored size.
#[derive(Clone, Copy, Default)]
struct Size {
    count: usize,
    bytes: usize,
}

pub(super) struct Ranges {
    chunks: Chunks,
    tables: BTreeMap<u32, TableChanges>,
    sizes: Vec<Size>,
    /// The range that was read last. The next table may begin in it.
    latest: Option<(Mark, Arc<Changes>)>,
}

impl Ranges {
    /// Marks each change with its range. `tables` come in the order in which they will be read, each
    /// with its first item. Changes to any other table are left out.
    pub fn divide(
        mut chunks: Chunks,
        samples: Samples,
        tables: impl Iterator<Item = (u32, usize)>,
    ) -> Result<Ranges, Error> {
        let ranked =
            |(rank, (id, first_item))| (id, TableChanges { rank, first_item, ranges: None });
        let mut tables = BTreeMap::from_iter(tables.enumerate().map(ranked));
        let bounds = samples.bounds(&tables);
        let bounds = Vec::from_iter(bounds.iter().map(|(rank, key)| (*rank, &key[..])));
        let mut sizes = vec![Size::default(); bounds.len() + 1];
        let mut last_at_bound = vec![None; bounds.len()];
        chunks.read(UNDIVIDED, |item| {
            let table = tables.get_mut(&item.table).filter(|it| item.index >= it.first_item);
            let Some(table) = table else { return UNWANTED };
            let found = bounds.binary_search(&(table.rank, item.key));
            let range = found.map_or_else(|after| after, |at| at + 1) as Mark;
            let (lowest, highest) = table.ranges.unwrap_or((range, range));
            table.ranges = Some((lowest.min(range), highest.max(range)));
            if let Ok(at) = found {
                last_at_bound[at] = Some((item.index, item.bytes.len()));
                return UNWANTED;
            }
            sizes[usize::from(range)].add(item.bytes.len());
            range
        })?;
        for (range, last) in (1..).zip(last_at_bound) {
            let (index, bytes) = last.expect("a bound is the key of a change");
            chunks.set_mark(index, range);
            sizes[usize::from(range)].add(bytes);
        }
        Ok(Ranges { chunks, tables, sizes, latest: None })
    }

    /// The number of changes in all ranges.
    pub fn change_count(&self) -> usize {
        self.sizes.iter().map(|size| size.count).sum()
    }

    /// The ranges that have a table's changes.
    pub fn of_table(&self, table: u32) -> Range<Mark> {
        let ranges = self.tables.get(&table).and_then(|table| table.ranges);
        ranges.map_or(0..0, |(lowest, highest)| lowest..highest + 1)
    }

    /// The sorted changes of a range. They take the memory of the last, if nobody else has that.
    pub fn read(&mut self, range: Mark, dir: &Path) -> Result<Arc<Changes>, Error> {
        if let Some((_, changes)) = self.latest.as_ref().filter(|(latest, _)| *latest == range) {
            return Ok(changes.clone());
        }
        let spent = self.latest.take().and_then(|(_, changes)| Arc::into_inner(changes));
        let mut changes = spent.unwrap_or_default();
        let most = |of: fn(&Size) -> usize| self.sizes.iter().map(of).max().unwrap_or(0);
        if changes.reset(most(|size| size.count), most(|size| size.bytes)).is_err() {
            return Err(Error::io("load", dir, ErrorKind::OutOfMemory.into()));
        }
        self.chunks.read(range, |item| {
            changes.add(item.table, item.bytes);
            range
        })?;
        changes.sort();
        Ok(self.latest.insert((range, Arc::new(changes))).1.clone())
    }
}

impl Size {
    fn add(&mut self, bytes: usize) {
        self.count += 1;
        self.bytes += bytes;
    }
}
