//! The payload of a slab's descriptor.
//!
//! ```text
//! blank:   nothing
//! holding: | kind 1 | class 1 | one bit for each slot, without trailing zero words |
//! retired: | kind 1 | 0xff    | epoch 8 |
//! images:  | kind 1 | 0xfe    | epoch 8 | claimed bytes 8 |
//! ```

use pandora_control::{Epoch, Snapshots};

use crate::address::Class;
use crate::layout::Layout;
use crate::object::Kind;

const RETIRED: u8 = 0xff;
const IMAGES: u8 = 0xfe;

/// One bit for each slot of a slab.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Bitmap {
    words: [u64; 16],
    /// How many bits are set.
    count: usize,
}

impl Bitmap {
    fn parse(bytes: &[u8]) -> Bitmap {
        let mut bitmap = Bitmap::default();
        for (word, bytes) in bitmap.words.iter_mut().zip(bytes.as_chunks().0) {
            *word = u64::from_le_bytes(*bytes);
            bitmap.count += if *word == u64::MAX { 64 } else { word.count_ones() as usize };
        }
        bitmap
    }

    /// With the first `count` bits set.
    pub(super) fn first(count: usize) -> Bitmap {
        let word = |at: usize| !u64::MAX.unbounded_shl(count.saturating_sub(64 * at) as u32);
        Bitmap { words: std::array::from_fn(word), count }
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> bool {
        self.words[index / 64] >> (index % 64) & 1 == 1
    }

    /// Returns whether the bit changed.
    #[inline]
    pub(crate) fn set(&mut self, index: usize, value: bool) -> bool {
        let changes = self.get(index) != value;
        self.words[index / 64] ^= u64::from(changes) << (index % 64);
        self.count = self.count + usize::from(changes && value) - usize::from(changes && !value);
        changes
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    /// The first clear bit from `start` on.
    #[inline]
    pub(crate) fn first_clear(&self, start: usize) -> usize {
        let clear = (start / 64..self.words.len()).find_map(|at| {
            let skipped = if at == start / 64 { (1 << (start % 64)) - 1 } else { 0 };
            let word = self.words[at] | skipped;
            (word != u64::MAX).then(|| at * 64 + word.trailing_ones() as usize)
        });
        clear.unwrap_or(64 * self.words.len())
    }

    fn words(&self) -> &[u64] {
        &self.words[..self.words.iter().rposition(|&word| word != 0).map_or(0, |last| last + 1)]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Slab {
    /// All zeros, and of no class.
    Blank,
    Holding(Class, Bitmap),
    /// Empty, and to be wiped once this epoch has ended and nobody remembers its addresses.
    Retired(Epoch),
    /// It has no slots. Images are saved in it during this epoch, in the bytes that have been claimed.
    Images {
        epoch: Epoch,
        claimed: u64,
    },
}

impl Slab {
    pub(crate) fn parse(payload: &[u8]) -> Option<Slab> {
        if payload.is_empty() {
            return Some(Slab::Blank);
        }
        let (&class, rest) = payload.strip_prefix(&[Kind::Slab as u8])?.split_first()?;
        let mut words = rest.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
        match class {
            RETIRED => Some(Slab::Retired(Epoch(words.next()?))),
            IMAGES => Some(Slab::Images { epoch: Epoch(words.next()?), claimed: words.next()? }),
            _ if usize::from(class) >= Class::COUNT => None,
            _ => Some(Slab::Holding(Class(class), Bitmap::parse(rest))),
        }
    }

    /// Whether no slot of the slab is in use.
    pub(crate) fn is_empty(&self) -> bool {
        !matches!(self, Slab::Holding(_, used) if used.count() > 0)
    }

    /// Whether a snapshot may reach into the slab, whose descriptor was `written` in that epoch. It then
    /// must not be retired, even if it is empty: a freed object still leads to its saved images.
    pub(crate) fn is_pinned(&self, written: Epoch, snapshots: &Snapshots) -> bool {
        matches!(self, Slab::Holding(..) | Slab::Images { .. }) && snapshots.predate(written)
    }

    /// Whether deletes have left a quarter of it in use, or less. One that is being filled has no
    /// holes and does not count, but a lone survivor may be in any slot.
    pub(crate) fn is_sparse(&self, layout: &Layout) -> bool {
        let Slab::Holding(class, used) = self else { return false };
        let count = used.count();
        count <= layout.slots(*class) / 4 && (count == 1 || used.first_clear(0) < count)
    }

    /// The size of the payload.
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Slab::Blank => 0,
            Slab::Holding(_, used) => 2 + 8 * used.words().len(),
            Slab::Retired(_) => 2 + 8,
            Slab::Images { .. } => 2 + 16,
        }
    }

    pub(crate) fn encode(&self, payload: &mut [u8]) {
        let (tag, words) = match self {
            Slab::Blank => return,
            Slab::Holding(class, used) => (class.0, used.words()),
            Slab::Retired(epoch) => (RETIRED, &[epoch.0][..]),
            Slab::Images { epoch, claimed } => (IMAGES, &[epoch.0, *claimed][..]),
        };
        payload[..2].copy_from_slice(&[Kind::Slab as u8, tag]);
        for (bytes, word) in payload[2..].as_chunks_mut().0.iter_mut().zip(words) {
            *bytes = word.to_le_bytes();
        }
    }
}
