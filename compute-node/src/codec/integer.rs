//! Values that are one MessagePack integer.

use super::Value;
use crate::{Error, Result};

/// A type that [`Tx::add`](crate::Tx::add) can add to: an integer of up to 64 bits.
pub trait Integer: Value<Owned = Self> + Sized + Sealed {
    /// Appends the encoding of a stored number, or of zero, plus `amount`.
    #[doc(hidden)]
    fn add(stored: Option<&[u8]>, amount: i128, out: &mut Vec<u8>) -> Result<()>;
}

pub trait Sealed {}

macro_rules! integers {
    ($($integer:ty)*) => {$(
        impl Sealed for $integer {}

        impl Integer for $integer {
            fn add(stored: Option<&[u8]>, amount: i128, out: &mut Vec<u8>) -> Result<()> {
                let stored = stored.map_or(Ok(0), Self::decode).map_err(Error::Encoding)?;
                let sum = Self::try_from(amount.saturating_add(stored as i128));
                sum.map_err(|_| Error::Overflow)?.encode(out).map_err(Error::Encoding)
            }
        }
    )*};
}

integers!(u8 u16 u32 u64 usize i8 i16 i32 i64 isize);

/// The integer that is all of `bytes`, if there is one. This costs a fraction of what `serde` takes for it.
#[inline(always)]
pub(super) fn read(bytes: &[u8]) -> Option<i128> {
    Some(match *bytes {
        [small @ (0x00..=0x7f | 0xe0..=0xff)] => small.cast_signed().into(),
        [0xcc, byte] => byte.into(),
        [0xd0, byte] => byte.cast_signed().into(),
        [0xcd, a, b] => u16::from_be_bytes([a, b]).into(),
        [0xd1, a, b] => i16::from_be_bytes([a, b]).into(),
        [0xce, a, b, c, d] => u32::from_be_bytes([a, b, c, d]).into(),
        [0xd2, a, b, c, d] => i32::from_be_bytes([a, b, c, d]).into(),
        [0xcf, ref rest @ ..] => u64::from_be_bytes(rest.try_into().ok()?).into(),
        [0xd3, ref rest @ ..] => i64::from_be_bytes(rest.try_into().ok()?).into(),
        _ => return None,
    })
}

#[test]
fn it_reads_what_serde_writes() {
    let edges = (0..64).flat_map(|shift| [-1, 0, 1].map(|step| (1i128 << shift) + step));
    for number in edges.flat_map(|edge| [edge, -edge]) {
        if let Ok(signed) = i64::try_from(number) {
            assert_eq!(read(&rmp_serde::to_vec(&signed).unwrap()), Some(number));
        }
        if let Ok(unsigned) = u64::try_from(number) {
            assert_eq!(read(&rmp_serde::to_vec(&unsigned).unwrap()), Some(number));
        }
    }
    assert_eq!([&[][..], &[0xc0], &[0xcd, 1], &[1, 1]].map(read), [None; 4]);
}
