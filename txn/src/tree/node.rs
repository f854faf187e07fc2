//! The bytes of a tree node.
//!
//! ```text
//! | kind 1 | level 1 | count 2 | table 4 | low length 2 | high length 2 | low | high |
//! | key, address 6 | key, address 6 | ... | end of each entry, 2 each |
//! ```
//!
//! The ends come last, so that a change leaves the entries before it where they are.
//!
//! The low fence is included and the high one is not; a high length of 0xffff means no fence. The
//! first key of an inner node is stored empty, and stands for the low fence.

use std::cmp::Ordering;
use std::hint::select_unpredictable;
use std::ops::Range;

use crate::key::{self, compare, copy_short};
use crate::layout::Layout;
use crate::object::{Kind, field};
use crate::{Address, TableId};

pub(super) const HEADER_BYTES: usize = 12;
const NO_FENCE: u16 = u16::MAX;
/// What an entry takes beside its key.
pub(super) const ENTRY_BYTES: usize = 2 + Address::BYTES;

/// The root of the catalog before it is first written.
const EMPTY_CATALOG: &[u8] = &[Kind::Node as u8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff];

/// What the `payload` at `address` stands for. Memory starts as zeros, which at the catalog's root
/// mean an empty leaf.
#[inline]
pub(crate) fn node_payload<'a>(layout: &Layout, address: Address, payload: &'a [u8]) -> &'a [u8] {
    node_payload_at(layout.catalog_root, address, payload)
}

/// The same for a caller that has no layout.
#[inline]
pub(crate) fn node_payload_at(catalog_root: Address, address: Address, payload: &[u8]) -> &[u8] {
    if payload.is_empty() && address == catalog_root { EMPTY_CATALOG } else { payload }
}

/// A position among keys.
#[derive(Clone, Copy)]
pub(crate) enum Seek<'a> {
    At(&'a [u8]),
    /// Just below a key, or above all.
    Before(Option<&'a [u8]>),
}

impl Seek<'_> {
    #[inline]
    fn is_at_or_above(self, key: &[u8]) -> bool {
        match self {
            Seek::At(sought) => compare(key, sought).is_le(),
            Seek::Before(bound) => bound.is_none_or(|bound| compare(key, bound).is_lt()),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Node<'a> {
    pub(crate) table: TableId,
    /// Zero for a leaf.
    pub(crate) level: u8,
    pub(crate) low: &'a [u8],
    pub(crate) high: Option<&'a [u8]>,
    /// Where in `body` each entry ends.
    ends: &'a [[u8; 2]],
    body: &'a [u8],
}

#[inline]
fn split_entry(entry: &[u8]) -> (&[u8], Address) {
    let (key, address) = entry.split_last_chunk().expect("an entry has an address");
    (key, Address::from_bytes(*address))
}

/// Writes a node whose size has been measured as that of `payload`.
pub(super) fn write_node<'a>(
    payload: &mut [u8],
    table: TableId,
    level: u8,
    (low, high): (&[u8], Option<&[u8]>),
    entries: impl ExactSizeIterator<Item = (&'a [u8], Address)>,
) {
    let mut rest = payload;
    let mut put = |part: &[u8]| {
        rest.split_off_mut(..part.len()).expect("the payload was measured").copy_from_slice(part);
    };
    put(&[Kind::Node as u8, level]);
    put(&(entries.len() as u16).to_le_bytes());
    put(&table.0.to_le_bytes());
    put(&(low.len() as u16).to_le_bytes());
    put(&high.map_or(NO_FENCE, |high| high.len() as u16).to_le_bytes());
    put(low);
    put(high.unwrap_or_default());
    let (mut body, ends) = rest.split_at_mut(rest.len() - 2 * entries.len());
    let mut end = 0;
    for ((key, address), noted) in entries.zip(ends.as_chunks_mut().0) {
        let size = key.len() + Address::BYTES;
        let entry = body.split_off_mut(..size).expect("the payload was measured");
        let (stored_key, stored_address) = entry.split_last_chunk_mut().expect("it has room");
        copy_short(stored_key, key);
        *stored_address = address.to_bytes();
        end += size as u16;
        *noted = end.to_le_bytes();
    }
    assert!(body.is_empty(), "the payload was measured");
}

impl<'a> Node<'a> {
    /// What the entry of `key` takes in a node.
    #[inline]
    pub(crate) fn entry_bytes(key: &[u8]) -> usize {
        key.len() + ENTRY_BYTES
    }

    #[inline]
    pub(crate) fn parse(payload: &'a [u8]) -> Option<Node<'a>> {
        let (header, rest) = payload.split_first_chunk::<HEADER_BYTES>()?;
        let short = |at| u16::from_le_bytes(field(header, at));
        if header[0] != Kind::Node as u8 {
            return None;
        }
        let (low, rest) = rest.split_at_checked(short(8).into())?;
        let (high, rest) = match short(10) {
            NO_FENCE => (None, rest),
            len => rest.split_at_checked(len.into()).map(|(high, rest)| (Some(high), rest))?,
        };
        let (body, ends) = rest.split_at(rest.len().checked_sub(2 * usize::from(short(2)))?);
        let table = TableId(u32::from_le_bytes(field(header, 4)));
        Some(Node { table, level: header[1], low, high, ends: ends.as_chunks().0, body })
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.ends.len()
    }

    /// The length of all its keys, as they are stored.
    pub(super) fn key_bytes(&self) -> usize {
        self.body.len() - self.len() * Address::BYTES
    }

    /// Where among the entries that of `rank` begins, or would.
    #[inline]
    pub(super) fn start_of(&self, rank: usize) -> usize {
        rank.checked_sub(1).map_or(0, |last| u16::from_le_bytes(self.ends[last]).into())
    }

    #[inline]
    pub(crate) fn entry(&self, rank: usize) -> (&'a [u8], Address) {
        split_entry(&self.body[self.start_of(rank)..self.start_of(rank + 1)])
    }

    pub(crate) fn entries(self) -> impl Iterator<Item = (&'a [u8], Address)> {
        self.entries_at(0..self.len())
    }

    #[inline]
    pub(crate) fn entries_at(
        self,
        ranks: Range<usize>,
    ) -> impl Iterator<Item = (&'a [u8], Address)> {
        let mut start = self.start_of(ranks.start);
        self.ends[ranks].iter().map(move |&end| {
            let end = usize::from(u16::from_le_bytes(end));
            split_entry(&self.body[std::mem::replace(&mut start, end)..end])
        })
    }

    /// Whether `seek` is within the fences.
    #[inline]
    pub(crate) fn covers(&self, seek: Seek<'_>) -> bool {
        seek.is_at_or_above(self.low) && self.high.is_none_or(|high| !seek.is_at_or_above(high))
    }

    /// How many keys are at or below `seek`.
    #[inline]
    fn rank(&self, seek: Seek<'_>) -> usize {
        match seek {
            Seek::At(key) => self.search(key).map_or_else(|rank| rank, |rank| rank + 1),
            Seek::Before(Some(key)) => self.search(key).unwrap_or_else(|rank| rank),
            Seek::Before(None) => self.len(),
        }
    }

    /// The rank of `key`, or as an error that which it would have.
    fn search(&self, key: &[u8]) -> Result<usize, usize> {
        if self.len() == 0 {
            return Err(0);
        }
        let sought = (key::head(key), key.len());
        let is_above = |rank: usize| {
            let [start, end] = [rank - 1, rank].map(|at| u16::from_le_bytes(self.ends[at]).into());
            let len = end - start - Address::BYTES;
            let entry = &self.body[start..];
            let head = key::head_within(entry, len);
            if len.min(key.len()) > key::HEAD_BYTES && head == sought.0 {
                return &entry[..len] > key;
            }
            let wide = |(head, len): (u64, usize)| u128::from(head) << 64 | len as u128;
            wide((head, len)) > wide(sought)
        };
        // The next step depends on no branch, since none could be predicted.
        let mut low = 0;
        let mut size = self.len();
        while size > 1 {
            let middle = low + size / 2;
            low = select_unpredictable(is_above(middle), low, middle);
            size -= size / 2;
        }
        match compare(self.entry(low).0, key) {
            Ordering::Equal => Ok(low),
            Ordering::Less => Err(low + 1),
            Ordering::Greater => Err(low),
        }
    }

    /// The entries of a leaf from `low` up to, and not including, `high`.
    pub(crate) fn ranks(&self, low: &[u8], high: Option<&[u8]>) -> Range<usize> {
        let is_inside = |&high: &&[u8]| self.high.is_none_or(|fence| compare(high, fence).is_lt());
        let end = self.rank(Seek::Before(high.filter(is_inside)));
        if compare(low, self.low).is_le() {
            0..end
        } else {
            self.rank(Seek::Before(Some(low)))..end
        }
    }

    /// The record of `key` in a leaf.
    #[inline]
    pub(crate) fn find(&self, key: &[u8]) -> Option<Address> {
        Some(self.entry(self.search_from_end(key).ok()?).1)
    }

    /// [`Node::search`] for a leaf. Keys that arrive in ascending order lie beyond its last.
    #[inline]
    pub(super) fn search_from_end(&self, key: &[u8]) -> Result<usize, usize> {
        match self.len().checked_sub(1) {
            Some(last) if compare(self.entry(last).0, key).is_ge() => self.search(key),
            _ => Err(self.len()),
        }
    }

    /// Which child of an inner node is nearest to `seek`.
    pub(crate) fn child_rank(&self, seek: Seek<'_>) -> usize {
        self.rank(seek).saturating_sub(1)
    }

    /// The child of an inner node that covers `seek`.
    #[inline]
    pub(crate) fn child(&self, seek: Seek<'_>) -> Address {
        self.entry(self.rank(seek) - 1).1
    }
}
