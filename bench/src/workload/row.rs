//! Compact rows: columns are stored without their names, and text needs no allocation.

use std::fmt;
use std::ops::Deref;

use fastrand::Rng;
use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Declares structs that are stored as tuples.
macro_rules! rows {
    ($($(#[$doc:meta])* $name:ident { $($column:ident: $type:ty),+ $(,)? })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug)]
        pub struct $name {
            $(pub $column: $type),+
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                serde::Serialize::serialize(&($(&self.$column),+), to)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                let ($($column),+) = serde::Deserialize::deserialize(from)?;
                Ok($name { $($column),+ })
            }
        }
    )*};
}
pub(super) use rows;

/// A column of at most `N` bytes.
#[derive(Clone, Copy, Debug)]
pub struct Text<const N: usize> {
    len: u16,
    bytes: [u8; N],
}

impl<const N: usize> Text<N> {
    /// As much of `pieces`, one after another, as fits.
    #[inline]
    pub fn of(pieces: &[&[u8]]) -> Self {
        let (mut bytes, mut len) = ([0; N], 0);
        for piece in pieces {
            let taken = piece.len().min(N - len);
            bytes[len..len + taken].copy_from_slice(&piece[..taken]);
            len += taken;
        }
        Text { len: len as u16, bytes }
    }

    /// From `least` to `N` random capital letters.
    pub fn letters(rng: &mut Rng, least: usize) -> Self {
        Self::random(rng, least, b'A', 26)
    }

    /// `N` random digits.
    pub fn digits(rng: &mut Rng) -> Self {
        Self::random(rng, N, b'0', 10)
    }

    fn random(rng: &mut Rng, least: usize, first: u8, choices: u16) -> Self {
        let mut bytes = [0; N];
        rng.fill(&mut bytes);
        let bytes = bytes.map(|byte| first + ((u16::from(byte) * choices) >> 8) as u8);
        Text { len: rng.u16(least as u16..=N as u16), bytes }
    }
}

impl<const N: usize> Deref for Text<N> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

impl<const N: usize> Serialize for Text<N> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(self)
    }
}

impl<'de, const N: usize> Deserialize<'de> for Text<N> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Column<const N: usize>;

        impl<const N: usize> Visitor<'_> for Column<N> {
            type Value = Text<N>;

            fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(formatter, "at most {N} bytes")
            }

            fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<Text<N>, E> {
                let text = (bytes.len() <= N).then(|| Text::of(&[bytes]));
                text.ok_or_else(|| E::invalid_length(bytes.len(), &self))
            }
        }

        from.deserialize_bytes(Column)
    }
}
