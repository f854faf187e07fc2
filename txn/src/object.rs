//! The bytes of an object.
//!
//! ```text
//! | latch 8 | version 8 | checksum 8 | length 2 | saved 6 | epoch 8 | payload |
//!           |<---------------------------- image -------------------------->|
//! ```
//!
//! A commit writes the image and never the latch. All zeros is a free object at version 0.
//!
//! A commit that overwrites what a snapshot can see also writes a *saved image*. That is an object
//! too, with the old `saved` and `epoch` in its header, so the saved images of an object form a chain.
//!
//! ```text
//! saved image: | kind 1 | address of the object 6 | epoch of the overwrite 8 | old payload |
//! ```

use std::fmt;

use pandora_control::Epoch;
use pandora_marks::planted;
use pandora_rdma::{ProcessId, WORD};

use crate::Address;
use crate::hash::hash;

/// Where the image begins.
pub const IMAGE_OFFSET: u64 = 8;
/// A READ of this much gets the latch and the version.
pub const PREAMBLE_BYTES: usize = 16;
/// Where the payload begins.
pub(crate) const HEADER_BYTES: usize = 40;
pub(crate) const IMAGE_HEADER_BYTES: usize = HEADER_BYTES - IMAGE_OFFSET as usize;

/// The first byte of a payload. A free object has no payload.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Record = 1,
    Chunk = 2,
    Node = 3,
    Slab = 4,
    Saved = 5,
}

impl Kind {
    /// Whether `payload` is of this kind.
    pub(crate) fn is(self, payload: &[u8]) -> bool {
        payload.first() == Some(&(self as u8))
    }
}

/// Orders the images at one address. It rises with every write, also when the object is freed and reused.
///
/// It is no count of writes. A commit adds one to it, except while an archive is attached: then all that the
/// commit writes gets its *stamp*, which is above every version that it read or overwrote.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u64);

/// When an image was written, and where to look for earlier ones.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Lineage {
    /// Snapshots of later epochs see this image.
    pub(crate) epoch: Epoch,
    /// The bits of an address, or zero. It is left as it is when that saved image is freed, since no
    /// snapshot looks so far back any more.
    saved: u64,
}

/// Where the image before is.
#[derive(Clone, Copy)]
pub(crate) enum Earlier {
    /// The object was free.
    Free,
    At(Address),
    /// There was no room to save it.
    Lost,
}

impl Lineage {
    /// That of an image which is written in `epoch`, and whose `earlier` one has been seen to.
    pub(crate) fn new(epoch: Epoch, earlier: Earlier) -> Lineage {
        let saved = match earlier {
            Earlier::Free => 0,
            Earlier::At(address) => address.bits(),
            Earlier::Lost => Address::TOMBSTONE.bits(),
        };
        Lineage { epoch, saved }
    }

    /// That of an image which replaces this one in `epoch`, if no snapshot needs this one.
    #[inline]
    pub(crate) fn skipping(self, epoch: Epoch) -> Lineage {
        Lineage { epoch, ..self }
    }

    #[inline]
    pub(crate) fn of(object: &[u8]) -> Lineage {
        Lineage { saved: word(object, 24) >> 16, epoch: Epoch(word(object, 32)) }
    }

    pub(crate) fn earlier(self) -> Earlier {
        match Address::from_bits(self.saved) {
            _ if self.saved == 0 => Earlier::Free,
            Address::TOMBSTONE => Earlier::Lost,
            address => Earlier::At(address),
        }
    }
}

/// The payload of a saved image.
pub(crate) struct Saved<'a> {
    /// The object that it is an old image of.
    pub(crate) of: Address,
    /// The epoch in which it was overwritten. Later snapshots do not see it.
    pub(crate) until: Epoch,
    pub(crate) payload: &'a [u8],
}

impl<'a> Saved<'a> {
    /// What comes before the old payload.
    pub(crate) const HEADER_BYTES: usize = 1 + Address::BYTES + 8;

    pub(crate) fn parse(payload: &'a [u8]) -> Option<Saved<'a>> {
        let (header, payload) = payload.split_at_checked(Saved::HEADER_BYTES)?;
        let of = Address::from_bytes(field(header, 1));
        Kind::Saved.is(header).then(|| Saved { of, until: Epoch(word(header, 7)), payload })
    }

    /// Begins a payload, and returns where the old one goes.
    pub(crate) fn begin(payload: &mut [u8], of: Address, until: Epoch) -> &mut [u8] {
        let (header, rest) = payload.split_at_mut(Saved::HEADER_BYTES);
        header[0] = Kind::Saved as u8;
        header[1..7].copy_from_slice(&of.to_bytes());
        header[7..].copy_from_slice(&until.0.to_le_bytes());
        rest
    }
}

/// A latch word: zero, or its owner's 48-bit process id above a 16-bit coordinator number. The
/// number's bits are priority (1), lane (5) and slot (10).
///
/// No object is written under a latch with the priority bit, so such a latch keeps out only writers.
///
/// No process id has the top bit. In a latch, that marks a row which is being *taken*, and which other
/// takers pass by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Latch(pub u64);

impl Latch {
    /// Nobody's.
    pub const FREE: Latch = Latch(0);
    pub(crate) const SLOTS: usize = 1 << 10;
    pub(crate) const LANES: usize = 1 << 5;
    const PRIORITY: u64 = 1 << 15;
    const TAKING: u64 = 1 << 63;

    #[inline]
    pub(crate) fn new(process: ProcessId, lane: usize, slot: usize) -> Latch {
        Latch(process.0 << 16 | (lane * Latch::SLOTS + slot) as u64)
    }

    /// The owner's process.
    #[inline]
    pub fn process(self) -> ProcessId {
        ProcessId((self.0 & !Latch::TAKING) >> 16)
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

    pub(crate) fn marked_as_taking(self) -> Latch {
        Latch(self.0 | Latch::TAKING)
    }

    pub(crate) fn is_taking(self) -> bool {
        self.0 & Latch::TAKING != 0
    }

    /// Whether both are of one lane of one process.
    pub(crate) fn has_lane_of(self, other: Latch) -> bool {
        (self.process(), self.lane()) == (other.process(), other.lane())
    }

    /// Whether both are one coordinator's.
    #[inline]
    pub(crate) fn has_owner_of(self, other: Latch) -> bool {
        (self.0 ^ other.0) & !(Latch::PRIORITY | Latch::TAKING) == 0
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
pub fn preamble(object: &[u8]) -> (Latch, Version) {
    (Latch(word(object, 0)), Version(word(object, 8)))
}

/// The payload of a whole object, or `None` if it is torn or damaged.
#[inline(always)]
pub(crate) fn payload(object: &[u8]) -> Option<&[u8]> {
    let version = word(object, 8);
    let checksum = word(object, 16);
    let len = usize::from(u16::from_le_bytes(field(object, 24)));
    let covered = object.get(24..HEADER_BYTES + len)?;
    let is_blank = || version | checksum | word(object, 24) | word(object, 32) == 0;
    let whole = checksum == hash(covered, version) || is_blank() || planted!("no-checksum");
    whole.then(|| &covered[HEADER_BYTES - 24..])
}

/// The payload of an image that is known to be whole.
#[inline]
pub(crate) fn image_payload(image: &[u8]) -> &[u8] {
    &image[IMAGE_HEADER_BYTES..][..u16::from_le_bytes(field(image, 16)).into()]
}

/// Whether an image that is known to be whole is a saved one.
pub fn is_saved_image(image: &[u8]) -> bool {
    Kind::Saved.is(image_payload(image))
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
    let size = image_bytes(u16::from_le_bytes(field(header, 16)).into());
    (size <= bytes.len()).then(|| (Version(word(header, 0)), size))
}

/// Makes `image` that of `version`, with a payload of `payload_bytes` that `fill` writes.
#[inline]
pub(crate) fn write_image(
    image: &mut [u8],
    version: Version,
    lineage: Lineage,
    payload_bytes: usize,
    fill: impl FnOnce(&mut [u8]),
) {
    let end = IMAGE_HEADER_BYTES + payload_bytes;
    let last_word = image.len() - WORD;
    image[last_word..].copy_from_slice(&[0; WORD]);
    image[..8].copy_from_slice(&version.0.to_le_bytes());
    image[16..24].copy_from_slice(&(lineage.saved << 16 | payload_bytes as u64).to_le_bytes());
    image[24..32].copy_from_slice(&lineage.epoch.0.to_le_bytes());
    fill(&mut image[IMAGE_HEADER_BYTES..end]);
    let checksum = hash(&image[16..end], version.0);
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
        let lineage = Lineage::new(Epoch(3), Earlier::Lost);
        write_image(image, Version(7), lineage, 5, |bytes| bytes.copy_from_slice(b"hello"));
        assert_eq!(Lineage::of(&object), lineage);
        assert_eq!(payload(&object), Some(&b"hello"[..]));
        for bit in 64..8 * (HEADER_BYTES + 5) {
            let mut damaged = object;
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(payload(&damaged), None, "bit {bit}");
        }
    }
}
