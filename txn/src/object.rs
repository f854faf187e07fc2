//! The bytes of an object.
//!
//! ```text
//! | latch 8 | version 8 | checksum 8 | length 4 | payload |
//!           |<------------------ image ---------------->|
//! ```
//!
//! A commit writes the image and never the latch. All zeros is a free object at version 0.

use std::fmt;

use pandora_rdma::{ProcessId, WORD};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Where the image begins.
pub const IMAGE_OFFSET: u64 = 8;
/// A READ of this much gets the latch and the version.
pub const STAMP_BYTES: usize = 16;
/// Where the payload begins.
pub(crate) const HEADER_BYTES: usize = 28;
const IMAGE_HEADER_BYTES: usize = HEADER_BYTES - IMAGE_OFFSET as usize;

/// The first byte of a payload. A free object has no payload.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Record = 1,
    Chunk = 2,
    Node = 3,
    Slab = 4,
}

impl Kind {
    /// Whether `payload` is of this kind.
    pub(crate) fn is(self, payload: &[u8]) -> bool {
        payload.first() == Some(&(self as u8))
    }
}

/// How many times an object has been written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u64);

/// A latch word: zero, or its owner's 48-bit process id above a 16-bit coordinator number. The
/// number's bits are priority (1), lane (5) and slot (10).
///
/// No object is written under a latch with the priority bit, so such a latch keeps out only writers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Latch(pub u64);

impl Latch {
    /// Nobody's.
    pub const FREE: Latch = Latch(0);
    pub(crate) const SLOTS: usize = 1 << 10;
    pub(crate) const LANES: usize = 1 << 5;
    const PRIORITY: u64 = 1 << 15;

    #[inline]
    pub(crate) fn new(process: ProcessId, lane: usize, slot: usize) -> Latch {
        Latch(process.0 << 16 | (lane * Latch::SLOTS + slot) as u64)
    }

    /// The owner's process.
    #[inline]
    pub fn process(self) -> ProcessId {
        ProcessId(self.0 >> 16)
    }

    pub(crate) fn lane(self) -> usize {
        self.0 as usize / Latch::SLOTS % Latch::LANES
    }

    pub(crate) fn slot(self) -> usize {
        self.0 as usize % Latch::SLOTS
    }

    pub(crate) fn with_priority(self) -> Latch {
        Latch(self.0 | Latch::PRIORITY)
    }

    #[inline]
    pub(crate) fn without_priority(self) -> Latch {
        Latch(self.0 & !Latch::PRIORITY)
    }

    #[inline]
    pub(crate) fn has_priority(self) -> bool {
        self.0 & Latch::PRIORITY != 0
    }
}

impl fmt::Debug for Latch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "process {}, coordinator {}", self.process().0, self.0 as u16)
    }
}

/// The `N` bytes at `at`.
#[inline]
pub(crate) fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    *bytes[at..].first_chunk().expect("the caller checked the length")
}

/// The little-endian word at `at`.
#[inline]
pub(crate) fn word(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(field(bytes, at))
}

/// The latch and version at the start of an object.
#[inline]
pub fn stamp(object: &[u8]) -> (Latch, Version) {
    (Latch(word(object, 0)), Version(word(object, 8)))
}

/// The payload of a whole object, or `None` if it is torn or damaged.
#[inline(always)]
pub(crate) fn payload(object: &[u8]) -> Option<&[u8]> {
    let version = word(object, 8);
    let checksum = word(object, 16);
    let len = u32::from_le_bytes(field(object, 24)) as usize;
    let covered = object.get(24..HEADER_BYTES + len)?;
    let whole =
        checksum == xxh3_64_with_seed(covered, version) || (version | checksum == 0 && len == 0);
    whole.then(|| &covered[4..])
}

/// The size of an image with `payload_bytes`, padded to whole words.
#[inline]
pub(crate) fn image_bytes(payload_bytes: usize) -> usize {
    (IMAGE_HEADER_BYTES + payload_bytes).next_multiple_of(WORD)
}

/// The version and size of the image that `bytes` begins with.
#[inline]
pub(crate) fn measure_image(bytes: &[u8]) -> Option<(Version, usize)> {
    let header = bytes.get(..IMAGE_HEADER_BYTES)?;
    let size = image_bytes(u32::from_le_bytes(field(header, 16)) as usize);
    (size <= bytes.len()).then(|| (Version(word(header, 0)), size))
}

/// Makes `image` that of `version`, with a payload of `payload_bytes` that `fill` writes.
#[inline]
pub(crate) fn write_image(
    image: &mut [u8],
    version: Version,
    payload_bytes: usize,
    fill: impl FnOnce(&mut [u8]),
) {
    let end = IMAGE_HEADER_BYTES + payload_bytes;
    let last_word = image.len() - WORD;
    image[last_word..].copy_from_slice(&[0; WORD]);
    image[..8].copy_from_slice(&version.0.to_le_bytes());
    image[16..20].copy_from_slice(&(payload_bytes as u32).to_le_bytes());
    fill(&mut image[IMAGE_HEADER_BYTES..end]);
    let checksum = xxh3_64_with_seed(&image[16..end], version.0);
    image[8..16].copy_from_slice(&checksum.to_le_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_changed_bit_of_an_image_is_noticed() {
        let mut object = [0; 64];
        assert_eq!(payload(&object), Some(&[][..]));
        let image = &mut object[8..8 + image_bytes(5)];
        write_image(image, Version(7), 5, |bytes| bytes.copy_from_slice(b"hello"));
        assert_eq!(payload(&object), Some(&b"hello"[..]));
        for bit in 64..8 * (HEADER_BYTES + 5) {
            let mut damaged = object;
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(payload(&damaged), None, "bit {bit}");
        }
    }
}
