//! Where objects are, and how large.

use std::fmt;
use std::hash::{BuildHasherDefault, Hasher};

use crate::object::{HEADER_BYTES, field};

/// A size of object: 64, 80, 96, 112, 128, 160 and so on, four to each doubling. All are multiples
/// of 16, so that a latch and its version share a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Class(pub(crate) u8);

impl Class {
    /// Up to 16 KiB.
    pub(crate) const COUNT: usize = 33;

    /// The smallest class of at least `bytes`.
    #[inline]
    pub(crate) const fn of(bytes: usize) -> Class {
        if bytes <= 64 {
            return Class(0);
        }
        let shift = (bytes - 1).ilog2() as usize - 2;
        Class((4 * (shift - 4) + ((bytes - 1) >> shift) - 3) as u8)
    }

    /// The smallest class with room for `payload_bytes`.
    #[inline]
    pub(crate) fn holding(payload_bytes: usize) -> Class {
        Class::of(HEADER_BYTES + payload_bytes)
    }

    #[inline]
    pub(crate) const fn bytes(self) -> usize {
        const BYTES: [u32; 64] = {
            let mut bytes = [0; 64];
            let mut class = 0;
            while class < 64 {
                bytes[class] = (4 + class as u32 % 4) << (4 + class / 4);
                class += 1;
            }
            bytes
        };
        BYTES[self.0 as usize % 64] as usize
    }

    /// The longest payload.
    #[inline]
    pub(crate) fn room(self) -> usize {
        self.bytes() - HEADER_BYTES
    }
}

/// An object: its position among all partitions laid end to end, and its class.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(u64);

impl Address {
    /// How many bits an address has.
    pub(crate) const BITS: u32 = 44;
    /// How many bytes it takes in a tree node.
    pub(crate) const BYTES: usize = 6;
    /// Stands in a log entry for a key that is deleted. No object has it, since no class is so large.
    pub const TOMBSTONE: Address = Address((1 << Address::BITS) - 1);
    /// How much memory addresses can reach.
    pub const SPACE_BYTES: u64 = 1 << (Address::BITS - 2);

    #[inline]
    pub(crate) const fn new(position: u64, class: Class) -> Address {
        debug_assert!(position.is_multiple_of(16) && position < Address::SPACE_BYTES);
        Address(position << 2 | class.0 as u64)
    }

    #[inline]
    pub(crate) fn position(self) -> u64 {
        self.0 >> 6 << 4
    }

    #[inline]
    pub(crate) fn class(self) -> Class {
        Class(self.0 as u8 & 63)
    }

    /// Whether `next` is the slot after this one, so that one READ can cover both. A partition begins with
    /// no slot, so the two are in the same.
    #[inline]
    pub(crate) fn precedes(self, next: Address) -> bool {
        self.0 + 4 * self.class().bytes() as u64 == next.0
    }

    #[inline]
    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub(crate) fn from_bits(bits: u64) -> Address {
        Address(bits & ((1 << Address::BITS) - 1))
    }

    #[inline]
    pub(crate) fn to_bytes(self) -> [u8; Address::BYTES] {
        let [bytes @ .., _, _] = self.0.to_le_bytes();
        bytes
    }

    #[inline]
    pub(crate) fn from_bytes(bytes: [u8; Address::BYTES]) -> Address {
        let low = u32::from_le_bytes(field(&bytes, 0));
        let high = u16::from_le_bytes(field(&bytes, 4));
        Address::from_bits(u64::from(high) << 32 | u64::from(low))
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}+{}", self.position(), self.class().bytes())
    }
}

/// A map that takes no randomness from the system, for keys that no user chooses.
pub(crate) type WordMap<K, V> = hashbrown::HashMap<K, V, BuildHasherDefault<WordHasher>>;
pub(crate) type AddressMap<V> = WordMap<Address, V>;

#[derive(Default)]
pub(crate) struct WordHasher(u64);

impl Hasher for WordHasher {
    fn write(&mut self, _: &[u8]) {
        unreachable!("the key hashes as one word");
    }

    #[inline]
    fn write_u64(&mut self, word: u64) {
        let product = u128::from(word) * 0x9e37_79b9_7f4a_7c15;
        self.0 = product as u64 ^ (product >> 64) as u64;
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_gets_the_smallest_class_that_holds_it() {
        for bytes in 1..=16 << 10 {
            let class = Class::of(bytes);
            assert!(class.bytes() >= bytes && class.bytes().is_multiple_of(16));
            assert!(class.0 == 0 || Class(class.0 - 1).bytes() < bytes);
        }
        assert_eq!(usize::from(Class::of(16 << 10).0), Class::COUNT - 1);
    }

    #[test]
    fn the_highest_address_survives_its_encoding() {
        let address = Address::new(Address::SPACE_BYTES - 16, Class(32));
        let decoded = Address::from_bytes(address.to_bytes());
        assert_eq!((decoded.position(), decoded.class()), (Address::SPACE_BYTES - 16, Class(32)));
    }
}
