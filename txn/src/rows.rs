//! Many rows on their way into a table.

use std::ops::Range;

use crate::error::within_limit;
use crate::{MAX_KEY_BYTES, MAX_VALUE_BYTES, Result, key};

/// Enough to fill some dozens of slabs, so that the last, which is partly filled, wastes little.
const FULL_BYTES: usize = 3 << 20;
/// About what a row takes in memory beside its key and value.
const ROW_BYTES: usize = 64;

/// Keys and their values, in one buffer.
#[derive(Default)]
pub struct Rows {
    bytes: Vec<u8>,
    /// Where each key begins, where its value does, and where that ends.
    bounds: Vec<[u32; 3]>,
    is_unsorted: bool,
}

impl Rows {
    /// Adds a row with the value that `encode` appends. If this fails, nothing has changed.
    #[inline]
    pub fn push(
        &mut self,
        key: &[u8],
        encode: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        within_limit("key", key.len(), MAX_KEY_BYTES)?;
        let start = self.bytes.len();
        // To go on doubling could take twice the memory, which a load under a limit does not have.
        if start >= FULL_BYTES / 16 && self.bytes.capacity() < FULL_BYTES {
            self.bytes.reserve_exact((FULL_BYTES + FULL_BYTES / 16).saturating_sub(start));
        }
        self.bytes.extend_from_slice(key);
        let middle = self.bytes.len();
        encode(&mut self.bytes)
            .and_then(|()| within_limit("value", self.bytes.len() - middle, MAX_VALUE_BYTES))
            .inspect_err(|_| self.bytes.truncate(start))?;
        if let Some(last) = self.len().checked_sub(1) {
            self.is_unsorted |= key::compare(self.key(last), key).is_ge();
        }
        let bound = |at| u32::try_from(at).expect("rows are written soon after they are full");
        self.bounds.push([start, middle, self.bytes.len()].map(bound));
        Ok(())
    }

    /// The same for a value that is encoded.
    #[inline]
    pub fn push_bytes(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.push(key, |out| {
            out.extend_from_slice(value);
            Ok(())
        })
    }

    /// How many there are.
    #[inline]
    pub fn len(&self) -> usize {
        self.bounds.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.bounds.is_empty()
    }

    /// Whether they are enough to be written.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.bytes.len() + ROW_BYTES * self.len() >= FULL_BYTES
    }

    /// Whether each key is above the one before.
    pub fn is_sorted(&self) -> bool {
        !self.is_unsorted
    }

    #[inline]
    pub(crate) fn key(&self, rank: usize) -> &[u8] {
        key_at(&self.bytes, &self.bounds[rank])
    }

    /// A key and its value.
    #[inline]
    pub fn row(&self, rank: usize) -> (&[u8], &[u8]) {
        let [start, middle, end] = self.bounds[rank];
        self.bytes[start as usize..end as usize].split_at((middle - start) as usize)
    }

    /// Those of some ranks.
    #[inline]
    pub fn at(&self, ranks: Range<usize>) -> impl ExactSizeIterator<Item = (&[u8], &[u8])> {
        ranks.map(|rank| self.row(rank))
    }

    /// The first of `ranks`, as many as suit one ordinary transaction. Its log entry fits the smallest spill slot.
    pub fn first_part(&self, ranks: Range<usize>) -> Range<usize> {
        const PART_ROWS: usize = 2048;
        const PART_BYTES: usize = 256 << 10;
        let mut bytes = 0;
        let has_room = |(key, value): &(&[u8], &[u8])| {
            let before = bytes;
            bytes += key.len() + value.len();
            before == 0 || bytes <= PART_BYTES
        };
        ranks.start..ranks.start + self.at(ranks).take(PART_ROWS).take_while(has_room).count()
    }

    /// How many keys are at or below `key`, among rows that are sorted.
    pub(crate) fn rank_above(&self, key: &[u8]) -> usize {
        self.bounds.partition_point(|bounds| key_at(&self.bytes, bounds) <= key)
    }

    /// Sorts them, and keeps the last of those that have the same key.
    pub(crate) fn sort(&mut self) {
        if std::mem::take(&mut self.is_unsorted) {
            let key = |bounds: &[u32; 3]| key_at(&self.bytes, bounds);
            self.bounds.reverse();
            self.bounds.sort_by(|a, b| key::compare(key(a), key(b)));
            self.bounds.dedup_by(|a, b| key(a) == key(b));
        }
    }
}

#[inline]
fn key_at<'a>(bytes: &'a [u8], &[start, end, _]: &[u32; 3]) -> &'a [u8] {
    &bytes[start as usize..end as usize]
}
