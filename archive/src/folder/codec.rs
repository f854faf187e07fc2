//! Integers and strings as bytes. Decoding trusts nothing, and gives `None` for nonsense.

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A secret of one file. With the offset it seeds each checksum, so that bytes which are valid in
/// one place are valid nowhere else, and no stored value can pass for a cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Salt(pub u64);

impl Salt {
    pub fn checksum(self, offset: u64, bytes: &[u8]) -> u64 {
        xxh3_64_with_seed(bytes, self.0.wrapping_add(offset))
    }
}

#[inline]
pub(super) fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

pub(super) fn put_u32(out: &mut Vec<u8>, number: u32) {
    out.extend_from_slice(&number.to_le_bytes());
}

pub(super) fn put_u64(out: &mut Vec<u8>, number: u64) {
    out.extend_from_slice(&number.to_le_bytes());
}

#[inline]
pub(super) fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Takes values from the front of some bytes.
pub(super) struct Decoder<'a> {
    pub rest: &'a [u8],
}

impl<'a> Decoder<'a> {
    pub fn new(rest: &'a [u8]) -> Self {
        Decoder { rest }
    }

    pub fn u32(&mut self) -> Option<u32> {
        Some(u32::from_le_bytes(self.rest.split_off(..4)?.try_into().ok()?))
    }

    pub fn u64(&mut self) -> Option<u64> {
        Some(u64::from_le_bytes(self.rest.split_off(..8)?.try_into().ok()?))
    }

    #[inline]
    pub fn varint(&mut self) -> Option<u64> {
        let mut number = 0;
        let mut shift = 0;
        while shift < u64::BITS {
            let byte = *self.rest.split_off_first()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
            shift += 7;
        }
        None
    }

    pub fn flag(&mut self) -> Option<bool> {
        let byte = *self.rest.split_off_first()?;
        (byte <= 1).then_some(byte == 1)
    }

    #[inline]
    pub fn bytes(&mut self, max_bytes: usize) -> Option<&'a [u8]> {
        let length = usize::try_from(self.varint()?).ok().filter(|length| *length <= max_bytes)?;
        self.rest.split_off(..length)
    }

    pub fn string(&mut self) -> Option<String> {
        Some(str::from_utf8(self.bytes(usize::MAX)?).ok()?.to_owned())
    }

    /// A count and that many items. Memory grows with the items found, not with the count stated.
    pub fn list<T>(&mut self, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = Vec::new();
        for _ in 0..self.varint()? {
            items.push(item(self)?);
        }
        Some(items)
    }
}
