//! Keys, encoded so that byte order is their natural order.

use super::{KeyBytes, utf8};

/// A type that can be the key of a table.
///
/// Keys are strings (`str`, `String`), bytes (`[u8]`, `Vec<u8>`, `[u8; N]`), integers, floats,
/// `bool`, and tuples of up to six of them. A range visits keys in the order of [`Ord`], and floats in
/// that of [`f64::total_cmp`], for which `-0.0` and `0.0` differ.
///
/// `str`, `&str` and `String` name the same table type, and so do `[u8]`, `&[u8]` and `Vec<u8>`. So a
/// table of `(String, u64)` can be opened as one of `(&str, u64)`, whose keys need no `String`.
///
/// The encoding is a stored format, so this trait cannot be implemented outside this crate. Implement
/// [`MappedKey`] instead.
pub trait Key: Field {
    /// What a range returns: `String` for `str`, `Vec<u8>` for `[u8]`, otherwise the type itself.
    type Owned;

    #[doc(hidden)]
    fn type_name() -> String;

    /// Appends the encoding of a whole key.
    #[doc(hidden)]
    #[inline]
    fn encode(&self, out: &mut KeyBytes) {
        self.write(out);
    }

    #[doc(hidden)]
    #[inline]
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
    fn write(&self, out: &mut KeyBytes);
}

/// A type of the program's own that serves as a [`Key`], by standing for a built-in one.
///
/// It is stored as that key, sorts as that does, and names the same table type. Different values must
/// stand for different keys.
///
/// ```
/// #[derive(Debug, PartialEq)]
/// struct Seat {
///     row: u16,
///     letter: u8,
/// }
///
/// impl pandora::MappedKey for Seat {
///     type Stored = (u16, u8);
///
///     fn to_stored(&self) -> (u16, u8) {
///         (self.row, self.letter)
///     }
///
///     fn from_stored((row, letter): (u16, u8)) -> Option<Seat> {
///         Some(Seat { row, letter })
///     }
/// }
///
/// let db = pandora::Db::embedded()?;
/// let taken = db.table::<Seat, str>("taken")?;
/// db.transact(|tx| tx.put(&taken, &Seat { row: 12, letter: b'C' }, "Ada"))?;
/// let row: Vec<_> = db.transact(|tx| tx.range(&taken, pandora::prefix((12,))).collect())?;
/// assert_eq!(row, [(Seat { row: 12, letter: b'C' }, "Ada".into())]);
/// # Ok::<_, pandora::Error>(())
/// ```
pub trait MappedKey: Sized {
    /// The built-in key.
    type Stored: Key;

    /// The key that this stands for.
    fn to_stored(&self) -> Self::Stored;

    /// What stands for a key that has been read, or `None` if nothing does, which is an encoding error.
    fn from_stored(stored: <Self::Stored as Key>::Owned) -> Option<Self>;
}

impl<T: MappedKey> Field for T {
    #[inline]
    fn write(&self, out: &mut KeyBytes) {
        self.to_stored().write(out);
    }
}

impl<T: MappedKey> Key for T {
    type Owned = T;

    fn type_name() -> String {
        T::Stored::type_name()
    }

    #[inline]
    fn encode(&self, out: &mut KeyBytes) {
        self.to_stored().encode(out);
    }

    fn decode(bytes: &[u8]) -> Result<T, String> {
        let key = T::from_stored(T::Stored::decode(bytes)?);
        key.ok_or_else(|| format!("the stored key is not a {}", std::any::type_name::<T>()))
    }

    fn read(bytes: &mut &[u8]) -> Option<T> {
        T::from_stored(T::Stored::read(bytes)?)
    }
}

/// A key whose encoding can begin with that of a `P`.
#[diagnostic::on_unimplemented(
    message = "a key of type `{Self}` cannot start with a `{P}`",
    note = "a string starts with a `&str`, bytes with a `&[u8]`, and a tuple with a tuple of its first fields"
)]
pub trait StartsWith<P> {}

/// A field that is encoded as an `F` is.
pub trait Like<F> {}

impl<F: Key> Like<F> for F {}
impl Like<String> for &str {}
impl Like<Vec<u8>> for &[u8] {}

impl<P, T: MappedKey<Stored: StartsWith<P>>> StartsWith<P> for T {}
impl StartsWith<&str> for str {}
impl StartsWith<&str> for &str {}
impl StartsWith<&str> for String {}
impl StartsWith<&[u8]> for [u8] {}
impl StartsWith<&[u8]> for &[u8] {}
impl StartsWith<&[u8]> for Vec<u8> {}
impl<const N: usize> StartsWith<&[u8]> for [u8; N] {}

/// For each way to cut a tuple in two, given as `[first fields, each with its like] [the rest]`.
macro_rules! starts {
    ([$($field:ident $like:ident)*] []) => {};
    ([$($field:ident $like:ident)*] [$next:ident $next_like:ident $($rest:ident $rest_like:ident)*]) => {
        impl<$($field, $like: Like<$field>,)* $next, $next_like: Like<$next>, $($rest),*>
            StartsWith<($($like,)* $next_like,)> for ($($field,)* $next, $($rest),*) {}
        starts!([$($field $like)* $next $next_like] [$($rest $rest_like)*]);
    };
}

starts!([] [A P]);
starts!([] [A P B Q]);
starts!([] [A P B Q C R]);
starts!([] [A P B Q C R D S]);
starts!([] [A P B Q C R D S E T]);
starts!([] [A P B Q C R D S E T F U]);

/// In a tuple, a zero byte is followed by one of these, so that a prefix sorts first.
const END: u8 = 0x00;
const LITERAL: u8 = 0xff;

fn escape(bytes: &[u8], out: &mut KeyBytes) {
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
            fn write(&self, out: &mut KeyBytes) {
                escape(self.as_ref(), out);
            }
        }

        impl Key for $type {
            type Owned = $owned;

            fn type_name() -> String {
                $name.into()
            }

            #[inline]
            fn encode(&self, out: &mut KeyBytes) {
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
    &str => String, "str", utf8;
    String => String, "str", utf8;
    &[u8] => Vec<u8>, "bytes", Ok::<_, String>;
    [u8] => Vec<u8>, "bytes", Ok::<_, String>;
    Vec<u8> => Vec<u8>, "bytes", Ok::<_, String>;
}

impl<const N: usize> Field for [u8; N] {
    #[inline]
    fn write(&self, out: &mut KeyBytes) {
        out.extend_from_slice(self);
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
            fn write(&self, out: &mut KeyBytes) {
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

/// The sign bit flipped, and all others too if it was set, so that negatives sort first and in reverse.
macro_rules! floats {
    ($($type:ident => $bits:ident),*) => {$(
        impl Field for $type {
            #[inline]
            fn write(&self, out: &mut KeyBytes) {
                let sign = !($bits::MAX >> 1);
                (self.to_bits() ^ if self.is_sign_negative() { $bits::MAX } else { sign }).write(out);
            }
        }

        impl Key for $type {
            type Owned = Self;

            fn type_name() -> String {
                stringify!($type).into()
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                let sign = !($bits::MAX >> 1);
                let stored = $bits::read(bytes)?;
                Some($type::from_bits(stored ^ if stored & sign == 0 { $bits::MAX } else { sign }))
            }
        }
    )*};
}

floats!(f32 => u32, f64 => u64);

impl Field for bool {
    #[inline]
    fn write(&self, out: &mut KeyBytes) {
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
            fn write(&self, out: &mut KeyBytes) {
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
