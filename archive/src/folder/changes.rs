//! Some of the journals' puts and deletes in memory, sorted to leave the last change to each key.

use std::collections::{BTreeMap, TryReserveError};
use std::hint::black_box;
use std::ops::Range;

use super::codec::Decoder;
use super::cut::Change;

/// How much of a key one round of sorting looks at.
const DIGIT_BYTES: usize = 7;
/// Few enough that they stay in the cache until they are used.
pub(super) const PREFETCH_CHANGES: usize = 256;
/// What a change takes here, beside its bytes.
pub(super) const OVERHEAD_BYTES: u64 = size_of::<RowChange>() as u64;

#[derive(Default)]
pub(super) struct Changes {
    stored: Stored,
    order: Vec<RowChange>,
    /// Once they are sorted: where each table's are in `order`, and how many it had before.
    tables: BTreeMap<u32, (Range<usize>, usize)>,
}

/// Changes as the journals store them. Later ones have higher offsets.
#[derive(Default)]
struct Stored(Vec<u8>);

/// A put or delete in [`Stored`].
#[derive(Clone, Copy)]
struct RowChange {
    /// Its table, and later a part of its key, so that sorting seldom has to fetch the change itself.
    digit: u64,
    offset: usize,
}

impl Changes {
    /// Forgets the changes, and makes room for `count` of so many `bytes` in all.
    pub fn reset(&mut self, count: usize, bytes: usize) -> Result<(), TryReserveError> {
        self.stored.0.clear();
        self.order.clear();
        self.tables.clear();
        self.stored.0.try_reserve_exact(bytes)?;
        self.order.try_reserve_exact(count)
    }

    /// Adds a change that is later than all so far.
    #[inline]
    pub fn add(&mut self, table: u32, bytes: &[u8]) {
        self.order.push(RowChange { digit: table.into(), offset: self.stored.0.len() });
        self.stored.0.extend_from_slice(bytes);
    }

    pub fn sort(&mut self) {
        self.order.sort_unstable_by_key(|change| change.digit);
        let mut start = 0;
        for changes in self.order.chunk_by_mut(|a, b| a.digit == b.digit) {
            let table = changes[0].digit as u32;
            let depth = self.stored.common_prefix_bytes(changes);
            let kept = self.stored.keep_last(changes, depth);
            self.tables.insert(table, (start..start + kept, changes.len()));
            start += changes.len();
        }
    }

    /// The indices of a table's last changes, in ascending order of key, and how many were added.
    pub fn of_table(&self, table: u32) -> (Range<usize>, usize) {
        self.tables.get(&table).cloned().unwrap_or_default()
    }

    /// The key, and the value unless the change is a delete.
    #[inline]
    pub fn row(&self, index: usize) -> (&[u8], Option<&[u8]>) {
        self.stored.row(self.order[index])
    }

    pub fn prefetch(&self, indices: Range<usize>) {
        self.stored.prefetch(&self.order[indices]);
    }
}

impl Stored {
    #[inline]
    fn row(&self, change: RowChange) -> (&[u8], Option<&[u8]>) {
        match Change::decode(&mut Decoder::new(&self.0[change.offset..])) {
            Some(Change::Row { key, value, .. }) => (key, value),
            _ => unreachable!("only puts and deletes are added"),
        }
    }

    /// Sorted changes lie all over memory. In a loop that does nothing else, the cache misses overlap.
    fn prefetch(&self, changes: &[RowChange]) {
        black_box(changes.iter().fold(0, |sum, change| sum ^ self.0[change.offset]));
    }

    /// Numbers and names often begin alike, and a digit spent on that part would sort nothing.
    fn common_prefix_bytes(&self, changes: &[RowChange]) -> usize {
        let keys = changes.iter().map(|change| self.row(*change).0);
        let prefix = keys.reduce(|prefix, key| {
            &prefix[..prefix.iter().zip(key).take_while(|(a, b)| a == b).count()]
        });
        prefix.map_or(0, <[u8]>::len)
    }

    /// Moves the last change of each key to the front, in the order of keys, and counts them. All
    /// keys agree in their first `depth` bytes.
    fn keep_last(&self, changes: &mut [RowChange], depth: usize) -> usize {
        for batch in changes.chunks_mut(PREFETCH_CHANGES) {
            self.prefetch(batch);
            for change in batch {
                change.digit = digit(&self.row(*change).0[depth..]);
            }
        }
        changes.sort_unstable_by_key(|change| change.digit);
        let mut kept = 0;
        let mut start = 0;
        while let Some(&first) = changes.get(start) {
            let count = changes[start..].iter().take_while(|it| it.digit == first.digit).count();
            let tied = &mut changes[start..start + count];
            if count > 1 && goes_on(first.digit) {
                let distinct = self.keep_last(tied, depth + DIGIT_BYTES);
                changes.copy_within(start..start + distinct, kept);
                kept += distinct;
            } else {
                changes[kept] = *tied.iter().max_by_key(|it| it.offset).expect("it has the first");
                kept += 1;
            }
            start += count;
        }
        kept
    }
}

/// The first bytes of `key`, padded with zeros, and then its length, capped at one more than
/// those. Digits that differ are in the order of their keys.
fn digit(key: &[u8]) -> u64 {
    let byte = |index| u64::from(key.get(index).copied().unwrap_or(0));
    let first = (0..DIGIT_BYTES).fold(0, |digit, index| digit << 8 | byte(index));
    first << 8 | key.len().min(DIGIT_BYTES + 1) as u64
}

/// Whether the key is longer than its digit. If not, equal digits mean equal keys.
fn goes_on(digit: u64) -> bool {
    usize::from(digit as u8) > DIGIT_BYTES
}
