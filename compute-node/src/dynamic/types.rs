//! What a type's name says of its values.

use std::fmt;

use super::Datum;
use crate::codec::split;

/// Names are nested no deeper than this, and a name that a dump brings may say anything.
const MAX_DEPTH: u32 = 32;

/// A type, as far as its name tells.
#[derive(Clone, Debug, PartialEq)]
pub enum Type {
    /// `()`.
    Unit,
    /// `bool`.
    Bool,
    /// From `u8` to `i128`.
    Integer {
        /// Whether it has numbers below zero.
        is_signed: bool,
        /// Its size.
        bits: u32,
    },
    /// `f32`.
    F32,
    /// `f64`.
    F64,
    /// `char`.
    Char,
    /// A string.
    Text,
    /// Any number of bytes.
    Bytes,
    /// Just so many bytes, in a key.
    ByteArray(usize),
    /// That, or nothing.
    Option(Box<Type>),
    /// Any number of that.
    List(Box<Type>),
    /// A tuple, or an array.
    Tuple(Vec<Type>),
    /// A map from the first to the second.
    Map(Box<[Type; 2]>),
    /// A struct, an enum, `any` or `_`. The name says nothing of what is inside.
    Opaque(String),
}

impl Type {
    pub(super) const U8: Type = Type::Integer { is_signed: false, bits: 8 };
    pub(super) const ANY: &Type = &Type::Opaque(String::new());

    /// Reads a name such as `Vec<(u32, String)>`. One that it does not know is opaque.
    pub fn parse(name: &str) -> Type {
        Type::parse_within(name.trim(), MAX_DEPTH)
    }

    fn parse_within(name: &str, depth: u32) -> Type {
        let compound = || {
            let (kind, names) = split(name).filter(|_| depth > 0)?;
            let parts = names.into_iter().map(|part| Type::parse_within(part, depth - 1));
            // The parts of an array are alike, and one of arrays of arrays could have billions.
            let mut parts = match name.starts_with('[') {
                true => {
                    let (count, first) = (parts.len(), parts.take(1).next());
                    let is_small = |part: &Type| count * part.count_parts() <= 1 << 16;
                    first.map_or(Some(Vec::new()), |it| is_small(&it).then(|| vec![it; count]))?
                }
                false => Vec::from_iter(parts),
            };
            match (kind, parts.len()) {
                ("", _) => Some(Type::Tuple(parts)),
                ("Option", 1) => parts.pop().map(Box::new).map(Type::Option),
                ("Vec", 1) => parts.pop().map(Box::new).map(Type::List),
                ("Map", 2) => parts.try_into().ok().map(Type::Map),
                _ => None,
            }
        };
        match (name, name.split_at_checked(1)) {
            ("()", _) => Type::Unit,
            ("bool", _) => Type::Bool,
            ("f32", _) => Type::F32,
            ("f64", _) => Type::F64,
            ("char", _) => Type::Char,
            ("str" | "String", _) => Type::Text,
            ("bytes" | "ByteBuf", _) => Type::Bytes,
            (_, Some((sign @ ("u" | "i"), bits @ ("8" | "16" | "32" | "64" | "128" | "size")))) => {
                Type::Integer { is_signed: sign == "i", bits: bits.parse().unwrap_or(u64::BITS) }
            }
            _ => compound().unwrap_or_else(|| Type::Opaque(name.into())),
        }
    }

    fn count_parts(&self) -> usize {
        1 + self.parts().iter().map(Type::count_parts).sum::<usize>()
    }

    pub(super) fn parts(&self) -> &[Type] {
        match self {
            Type::Option(part) | Type::List(part) => std::slice::from_ref(part),
            Type::Tuple(parts) => parts,
            Type::Map(parts) => &parts[..],
            _ => &[],
        }
    }

    /// The bits of an integer, in two's complement, if this is a type of integers that has it.
    #[inline]
    pub fn bits_of(&self, datum: &Datum<'_>) -> Option<u128> {
        let &Type::Integer { is_signed, bits } = self else { return None };
        let highest = u128::MAX >> (u128::BITS - bits + u32::from(is_signed));
        match *datum {
            Datum::Unsigned(number) => Some(number).filter(|&number| number <= highest),
            Datum::Negative(number) if is_signed => {
                Some(number.cast_unsigned()).filter(|&number| !number <= highest)
            }
            _ => None,
        }
    }

    /// Says that `datum` is not of this type.
    #[cold]
    pub(super) fn refusal(&self, datum: &Datum<'_>) -> String {
        format!("{datum} is not of the type {self}")
    }
}

/// As it stands inside the name of a value's type.
impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = Vec::from_iter(self.parts().iter().map(Type::to_string));
        match self {
            Type::Unit => f.write_str("()"),
            Type::Bool => f.write_str("bool"),
            Type::Integer { is_signed, bits } => {
                write!(f, "{}{bits}", if *is_signed { 'i' } else { 'u' })
            }
            Type::F32 => f.write_str("f32"),
            Type::F64 => f.write_str("f64"),
            Type::Char => f.write_str("char"),
            Type::Text => f.write_str("String"),
            Type::Bytes => f.write_str("ByteBuf"),
            Type::ByteArray(len) => write!(f, "[u8; {len}]"),
            Type::Option(_) => write!(f, "Option<{}>", parts[0]),
            Type::List(_) => write!(f, "Vec<{}>", parts[0]),
            Type::Map(_) => write!(f, "Map<{}>", parts.join(", ")),
            Type::Tuple(_) => match &parts[..] {
                [] => f.write_str("[_; 0]"),
                [first, rest @ ..] if rest.len() != 1 && rest.iter().all(|it| it == first) => {
                    write!(f, "[{first}; {}]", parts.len())
                }
                _ => write!(f, "({})", parts.join(", ")),
            },
            Type::Opaque(name) => f.write_str(name),
        }
    }
}
