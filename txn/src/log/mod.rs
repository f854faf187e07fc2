//! The redo log: the bytes of an entry, and finding entries in a log area.
//!
//! ```text
//! | checksum 8 | process 8 | epoch 8 | sequence 8 | length 4 | slot 2 | coordinator 2 |
//! | target 8 | image | target 8 | image | ...
//!
//! target   unchanged words, 20 bits | address, 44 bits
//! ```
//!
//! An image is always whole. So many of its words, from the second of its payload on, are as in the version
//! before. An apply leaves those out, and replay does not.
//!
//! A log area is a row of *cells*, the units in which its space is handed out. An entry takes a run
//! of them, and its *slot* is the number of the first. Entries are never erased: the process and
//! epoch tell which still count.
//!
//! In an archived epoch the area is a [`Ring`] instead. There, every image of an entry has the same
//! version, its *stamp*; the keys that it deletes follow as *tombstones*; and in place of the slot
//! stands its *backlog*: how many words before it its lane's oldest unapplied entry began.

mod ring;
mod ring_space;
mod space;

use std::ops::Range;

use pandora_control::{ClusterId, EntryId, Epoch, Geometry, ProcessId};
use pandora_marks::planted;
use pandora_rdma::{Batch, Span, WORD};
pub use ring::{Receipt, Ring};
pub(crate) use ring_space::{RingLane, RingSpace};
pub(crate) use space::{LogSpace, Run};

use crate::Address;
use crate::hash::hash;
use crate::object::{self, Latch, Lineage, Version, field, word};

/// The size of a cell.
pub const CELL_BYTES: usize = 256;
/// The size of an entry before its first image.
pub const HEADER_BYTES: usize = 40;
/// The slot of an entry that is in the spill slot.
pub const SPILL_SLOT: u16 = u16::MAX;
/// The slot of an entry that is in a ring.
pub const RING_SLOT: u16 = u16::MAX - 1;

/// How much of an image an apply always writes: the header, and the word in which a tree node has its count.
const HEAD_BYTES: usize = object::IMAGE_HEADER_BYTES + WORD;
/// To leave out less than this is not worth a second WRITE.
const LEAST_UNCHANGED_BYTES: usize = 64;

/// Whose entries count.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Author {
    /// Seeds the checksum, so that no value that a user stores can pass for an entry.
    pub cluster: ClusterId,
    /// The process.
    pub process: ProcessId,
    /// Entries of earlier epochs were all applied before this one opened.
    pub epoch: Epoch,
}

/// Where in a log replica's region the entry of `slot` is, for a log area that begins at `area`.
#[inline]
pub fn offset(geometry: &Geometry, area: u64, slot: u16) -> u64 {
    match slot {
        SPILL_SLOT => geometry.spill().start,
        cell => area + u64::from(cell) * CELL_BYTES as u64,
    }
}

/// Starts an entry at the beginning of `batch`.
#[inline]
pub(crate) fn begin(batch: &mut Batch) {
    batch.clear();
    batch.reserve(HEADER_BYTES);
}

/// Adds the image of `version` at `address`, and returns where it is.
#[inline]
pub(crate) fn append(
    batch: &mut Batch,
    address: Address,
    version: Version,
    lineage: Lineage,
    payload_bytes: usize,
    fill: impl FnOnce(&mut [u8]),
) -> Span {
    assert!(payload_bytes <= address.class().room(), "an image fits its object");
    let span = batch.reserve(WORD + object::image_bytes(payload_bytes));
    let (head, image) = batch.bytes_mut(span).split_at_mut(WORD);
    head.copy_from_slice(&address.bits().to_le_bytes());
    object::write_image(image, version, lineage, payload_bytes, fill);
    Span::of(span.range().start + WORD..span.range().end)
}

/// Notes how much of an `image` that has just been added is as in the `old` payload.
pub(crate) fn note_unchanged(batch: &mut Batch, image: Span, old: &[u8]) {
    let new = object::image_payload(batch.bytes(image));
    let words = new.as_chunks::<WORD>().0.iter().zip(old.as_chunks::<WORD>().0).skip(1);
    let bytes = WORD * words.take_while(|(new, old)| new == old).count();
    if bytes >= LEAST_UNCHANGED_BYTES {
        set_unchanged(batch, image, bytes);
    }
}

/// For an `image` that takes the place of an `earlier` one: has its apply write what either has changed.
pub(crate) fn cover_changes(batch: &mut Batch, image: Span, earlier: Image) {
    let target = word(batch.bytes(batch.reserved()), image.range().start - WORD);
    set_unchanged(batch, image, unchanged_bytes(target).min(earlier.unchanged_bytes));
}

fn set_unchanged(batch: &mut Batch, image: Span, bytes: usize) {
    let target = batch.bytes_mut(Span::of(image.range().start - WORD..image.range().start));
    let address = Address::from_bits(word(target, 0));
    let words = (bytes / WORD) as u64;
    target.copy_from_slice(&(words << Address::BITS | address.bits()).to_le_bytes());
}

#[inline]
fn unchanged_bytes(target: u64) -> usize {
    (target >> Address::BITS) as usize * WORD
}

/// Adds an image of another `entry`, and returns where it is.
#[inline]
pub(crate) fn append_copy(batch: &mut Batch, entry: &[u8], image: Image) -> Span {
    let bytes = &entry[image.span.range().start - WORD..image.span.range().end];
    let span = batch.reserve(bytes.len());
    batch.bytes_mut(span).copy_from_slice(bytes);
    Span::of(span.range().start + WORD..span.range().end)
}

/// Fills in the header.
#[inline]
pub(crate) fn seal(entry: &mut [u8], author: Author, id: EntryId, latch: Latch) {
    let length = entry.len() as u32;
    entry[8..16].copy_from_slice(&author.process.0.to_le_bytes());
    entry[16..24].copy_from_slice(&author.epoch.0.to_le_bytes());
    entry[24..32].copy_from_slice(&id.sequence.to_le_bytes());
    entry[32..36].copy_from_slice(&length.to_le_bytes());
    entry[36..38].copy_from_slice(&id.slot.to_le_bytes());
    entry[38..40].copy_from_slice(&(latch.0 as u16).to_le_bytes());
    let checksum = hash(&entry[8..], author.cluster.0);
    entry[..8].copy_from_slice(&checksum.to_le_bytes());
}

/// The size of the sealed entry that `bytes` begins with.
#[inline]
pub(crate) fn sealed_len(bytes: &[u8]) -> usize {
    u32::from_le_bytes(field(bytes, 32)) as usize
}

/// One object's new contents.
#[derive(Clone, Copy, Debug)]
pub struct Image {
    /// The object.
    pub address: Address,
    /// Its new version.
    pub version: Version,
    /// Where in the entry the image is.
    pub span: Span,
    unchanged_bytes: usize,
}

impl Image {
    /// What a replica that has the version before needs: the image's start, and perhaps its end.
    #[inline]
    pub(crate) fn changes(&self) -> (Span, Span) {
        let Range { start, end } = self.span.range();
        match self.unchanged_bytes {
            0 => (self.span, Span::default()),
            bytes => {
                (Span::of(start..start + HEAD_BYTES), Span::of(start + HEAD_BYTES + bytes..end))
            }
        }
    }
}

/// The image whose target is at `at` in `entry`. The next is where its span ends.
#[inline]
pub(crate) fn image_at(entry: &[u8], at: usize) -> Option<Image> {
    let (target, rest) = entry.get(at..)?.split_first_chunk::<WORD>()?;
    let (version, bytes) = object::measure_image(rest)?;
    let target = u64::from_le_bytes(*target);
    Some(Image {
        address: Address::from_bits(target),
        version,
        span: Span::of(at + WORD..at + WORD + bytes),
        unchanged_bytes: unchanged_bytes(target),
    })
}

/// The images of an entry, sealed or not.
pub(crate) fn images(entry: &[u8]) -> impl Iterator<Item = Image> {
    let next = move |image: &Image| image_at(entry, image.span.range().end);
    std::iter::successors(image_at(entry, HEADER_BYTES), next)
}

/// A whole entry.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    /// Which entry.
    pub id: EntryId,
    /// All of it.
    pub bytes: &'a [u8],
}

impl<'a> Entry<'a> {
    /// The length that `bytes` claims, if it begins with a header of `author`'s.
    pub fn claimed_len(bytes: &[u8], author: Author) -> Option<usize> {
        let header = bytes.get(..HEADER_BYTES)?;
        let len = sealed_len(header);
        let ours = (word(header, 8), word(header, 16)) == (author.process.0, author.epoch.0);
        (ours && len >= HEADER_BYTES && len.is_multiple_of(WORD)).then_some(len)
    }

    /// The entry that `bytes` begins with, if it is whole and `author` wrote it for `slot`.
    pub fn parse(bytes: &'a [u8], author: Author, slot: u16) -> Option<Entry<'a>> {
        let bytes = bytes.get(..Entry::claimed_len(bytes, author)?)?;
        let id = EntryId { slot: u16::from_le_bytes(field(bytes, 36)), sequence: word(bytes, 24) };
        let whole = word(bytes, 0) == hash(&bytes[8..], author.cluster.0);
        (whole && id.slot == slot).then_some(Entry { id, bytes })
    }

    /// The entry that `bytes` begins with, if it is whole and `author` wrote it for `position`.
    #[inline]
    fn parse_in_ring(bytes: &'a [u8], author: Author, position: u64) -> Option<Entry<'a>> {
        if word(bytes.get(..HEADER_BYTES)?, 24) != position {
            return None;
        }
        let bytes = bytes.get(..Entry::claimed_len(bytes, author)?)?;
        let whole = word(bytes, 0) == hash(&bytes[8..], author.cluster.0);
        whole.then_some(Entry { id: EntryId { slot: RING_SLOT, sequence: position }, bytes })
    }

    /// The stamp of an entry of an archived epoch.
    #[inline]
    pub fn stamp(&self) -> Version {
        image_at(self.bytes, HEADER_BYTES).map_or(Version(0), |image| image.version)
    }

    /// The lane that logged it.
    pub fn lane(&self) -> usize {
        Latch(u16::from_le_bytes(field(self.bytes, 38)).into()).lane()
    }

    /// For an entry in a ring: its lane had applied all that it had logged below this position.
    pub fn applied_to(&self) -> u64 {
        let backlog = u64::from(u16::from_le_bytes(field(self.bytes, 36))) * WORD as u64;
        self.id.sequence.saturating_sub(backlog)
    }

    /// The whole entries in one replica of a log area.
    pub fn scan(area: &'a [u8], author: Author) -> impl Iterator<Item = Entry<'a>> {
        let slots = 0..(area.len() / CELL_BYTES) as u16;
        slots.filter_map(move |slot| {
            Entry::parse(&area[usize::from(slot) * CELL_BYTES..], author, slot)
        })
    }

    /// The cells that the entry covers, or none if it is not in cells.
    pub fn cells(&self) -> Range<usize> {
        match self.id.slot {
            SPILL_SLOT | RING_SLOT => 0..0,
            slot => slot.into()..usize::from(slot) + self.bytes.len().div_ceil(CELL_BYTES),
        }
    }

    /// Its images.
    pub fn images(&self) -> impl Iterator<Item = Image> + use<'a> {
        images(self.bytes)
            .filter(|image| !(planted!("inserts-not-logged") && image.version == Version(1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::address::Class;

    const AUTHOR: Author = Author { cluster: ClusterId(9), process: ProcessId(3), epoch: Epoch(2) };

    fn entry(rng: &mut fastrand::Rng) -> (Vec<u8>, usize) {
        let mut batch = Batch::default();
        begin(&mut batch);
        let images = rng.usize(1..6);
        for index in 0..images as u64 {
            let address = Address::new(index << 10, Class::of(1024));
            append(
                &mut batch,
                address,
                Version(index),
                Lineage::default(),
                rng.usize(..300),
                |bytes| rng.fill(bytes),
            );
        }
        let mut bytes = batch.bytes(batch.reserved()).to_vec();
        seal(&mut bytes, AUTHOR, EntryId { slot: 0, sequence: 5 }, Latch(1));
        (bytes, images)
    }

    #[test]
    fn an_entry_counts_only_whole_and_for_its_author_and_slot() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let (mut bytes, images) = entry(&mut rng);
            assert_eq!(Entry::parse(&bytes, AUTHOR, 0).unwrap().images().count(), images);
            assert!(Entry::parse(&bytes, AUTHOR, 1).is_none());
            assert!(Entry::parse(&bytes, Author { epoch: Epoch(3), ..AUTHOR }, 0).is_none());
            assert!(Entry::parse(&bytes, Author { process: ProcessId(4), ..AUTHOR }, 0).is_none());
            assert!(Entry::parse(&bytes[..rng.usize(..bytes.len())], AUTHOR, 0).is_none());
            let at = rng.usize(..bytes.len());
            bytes[at] ^= rng.u8(1..);
            assert_eq!(Entry::scan(&bytes, AUTHOR).count(), 0);
        }
    }

    #[test]
    fn images_of_a_mangled_entry_with_a_good_checksum_stay_within_it() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..2000 {
            let (mut bytes, _) = entry(&mut rng);
            for _ in 0..20 {
                let at = rng.usize(HEADER_BYTES..bytes.len());
                bytes[at] = rng.u8(..);
            }
            seal(&mut bytes, AUTHOR, EntryId { slot: 0, sequence: 5 }, Latch(1));
            let entry = Entry::parse(&bytes, AUTHOR, 0).unwrap();
            assert!(entry.images().all(|image| image.span.range().end <= bytes.len()));
        }
    }
}
