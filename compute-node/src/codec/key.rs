//! Keys, encoded so that byte order is their natural order.

use smallvec::SmallVec;

use super::utf8;

type Buffer = SmallVec<[u8; 32]>;

/// A type that can be the key of a table.
///
/// Keys are strings (`str`, `String`), bytes (`[u8]`, `Vec<u8>`, `[u8; N]`), integers, `bool`,
/// and tuples of up to six of them. A range visits keys in the order of [`Ord`]. `str` and `String`
/// name the same table type, and so do `[u8]` and `Vec<u8>`.
///
/// The encoding is a stored format, so this trait cannot be implemented outside this crate.
pub trait Key: Field {
    /// What a range returns: `String` for `str`, `Vec<u8>` for `[u8]`, otherwise the type itself.
    type Owned;

    #[doc(hidden)]
    fn type_name() -> String;

    /// Appends the encoding of a whole key.
    #[doc(hidden)]
    #[inline]
    fn encode(&self, out: &mut Buffer) {
        self.write(out);
    }

    #[doc(hidden)]
    fn decode(mut bytes: &[u8]) -> Result<Self::Owned, String> {
        let key = Self::read(&mut bytes).filter(|_| bytes.is_empty());
        key.ok_or_else(|| format!("the stored key is not a {}", Self::type_name()))
    }

    /// Takes what [`Field::write`] wrote off the front of `bytes`.
    #[doc(hidden)]
    fn read(bytes: &mut &[u8]) -> Option<Self::Owned>;
}

/// A key as one field of a tuple, where no encoding may be a prefix of another. Seals [`Key`].
pub trait Field {
    fn write(&self, out: &mut Buffer);
}

/// In a tuple, a zero byte is followed by one of these, so that a prefix sorts first.
const END: u8 = 0x00;
const LITERAL: u8 = 0xff;

fn escape(bytes: &[u8], out: &mut Buffer) {
    for &byte in bytes {
        out.push(byte);
        if byte == 0 {
            out.push(LITERAL);
        }
    }
    out.extend_from_slice(&[0, END]);
}

fn unescape(bytes: &mut &[u8]) -> Option<Vec<u8>> {
    let mut plain = Vec::new();
    loop {
        let zero = bytes.iter().position(|&byte| byte == 0)?;
        plain.extend_from_slice(&bytes[..zero]);
        let mark = *bytes.get(zero + 1)?;
        *bytes = &bytes[zero + 2..];
        match mark {
            END => return Some(plain),
            LITERAL => plain.push(0),
            _ => return None,
        }
    }
}

macro_rules! strings {
    ($($type:ty => $owned:ty, $name:literal, $from_bytes:expr;)*) => {$(
        impl Field for $type {
            fn write(&self, out: &mut Buffer) {
                escape(self.as_ref(), out);
            }
        }

        impl Key for $type {
            type Owned = $owned;

            fn type_name() -> String {
                $name.into()
            }

            #[inline]
            fn encode(&self, out: &mut Buffer) {
                out.extend_from_slice(self.as_ref());
            }

            fn decode(bytes: &[u8]) -> Result<$owned, String> {
                $from_bytes(bytes.to_vec())
            }

            fn read(bytes: &mut &[u8]) -> Option<$owned> {
                $from_bytes(unescape(bytes)?).ok()
            }
        }
    )*};
}

strings! {
    str => String, "str", utf8;
    String => String, "str", utf8;
    [u8] => Vec<u8>, "bytes", Ok::<_, String>;
    Vec<u8> => Vec<u8>, "bytes", Ok::<_, String>;
}

impl<const N: usize> Field for [u8; N] {
    #[inline]
    fn write(&self, out: &mut Buffer) {
        // The first field, at least, compiles to one store.
        if out.is_empty() && N <= out.inline_size() {
            *out = Buffer::from_slice(self);
        } else {
            out.extend_from_slice(self);
        }
    }
}

impl<const N: usize> Key for [u8; N] {
    type Owned = Self;

    fn type_name() -> String {
        format!("[u8; {N}]")
    }

    #[inline]
    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let (head, rest) = bytes.split_first_chunk()?;
        *bytes = rest;
        Some(*head)
    }
}

/// Big-endian, with the sign bit flipped (which XOR with `MIN` does) so that negatives sort first.
macro_rules! integers {
    ($($type:ty => $stored:ident),*) => {$(
        impl Field for $type {
            #[inline]
            fn write(&self, out: &mut Buffer) {
                (*self as $stored ^ $stored::MIN).to_be_bytes().write(out);
            }
        }

        impl Key for $type {
            type Owned = Self;

            fn type_name() -> String {
                stringify!($stored).into()
            }

            #[inline]
            fn read(bytes: &mut &[u8]) -> Option<Self> {
                let stored = <[u8; size_of::<$stored>()]>::read(bytes)?;
                Self::try_from($stored::from_be_bytes(stored) ^ $stored::MIN).ok()
            }
        }
    )*};
}

integers!(u8 => u8, u16 => u16, u32 => u32, u64 => u64, u128 => u128, usize => u64);
integers!(i8 => i8, i16 => i16, i32 => i32, i64 => i64, i128 => i128, isize => i64);

impl Field for bool {
    #[inline]
    fn write(&self, out: &mut Buffer) {
        out.push(u8::from(*self));
    }
}

impl Key for bool {
    type Owned = Self;

    fn type_name() -> String {
        "bool".into()
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Self::try_from(u8::read(bytes)?).ok()
    }
}

macro_rules! tuples {
    ($(($($field:ident $index:tt),+))*) => {$(
        impl<$($field: Key),+> Field for ($($field,)+) {
            #[inline]
            fn write(&self, out: &mut Buffer) {
                $(self.$index.write(out);)+
            }
        }

        impl<$($field: Key),+> Key for ($($field,)+) {
            type Owned = ($($field::Owned,)+);

            fn type_name() -> String {
                format!("({})", [$($field::type_name()),+].join(", "))
            }

            #[inline]
            fn read(bytes: &mut &[u8]) -> Option<Self::Owned> {
                Some(($($field::read(bytes)?,)+))
            }
        }
    )*};
}

tuples! {
    (A 0)
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
}
