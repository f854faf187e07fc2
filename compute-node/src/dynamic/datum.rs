//! Plain data, of which every key and value is made.

use std::borrow::Cow;
use std::fmt;

/// A key, a value, or a part of one.
#[derive(Clone, Debug, PartialEq)]
pub enum Datum<'a> {
    /// `None` or `()`.
    Null,
    /// True or false.
    Bool(bool),
    /// An integer that is zero or more.
    Unsigned(u128),
    /// One that is below zero.
    Negative(i128),
    /// A float of either size.
    Float(f64),
    /// A string, a character, or an enum's variant that has no fields.
    Text(Cow<'a, str>),
    /// Bytes.
    Bytes(Cow<'a, [u8]>),
    /// A sequence or a tuple.
    List(Vec<Datum<'a>>),
    /// A map, a struct, or a variant with its fields. The entries keep their order.
    Map(Vec<(Datum<'a>, Datum<'a>)>),
    /// One of MessagePack's extensions: its number, and its bytes.
    Extension(i8, Cow<'a, [u8]>),
}

impl Datum<'_> {
    /// No value is nested deeper, since a program could not read it.
    pub const MAX_DEPTH: usize = 1024;

    /// An integer of either sign.
    #[inline]
    pub fn integer(number: i128) -> Datum<'static> {
        u128::try_from(number).map_or(Datum::Negative(number), Datum::Unsigned)
    }

    /// The float that is written as `number` is, such as 0.1, if that leads back to it.
    pub(super) fn of_f32(number: f32) -> Datum<'static> {
        let short = number.to_string().parse().ok().filter(|&short: &f64| short as f32 == number);
        Datum::Float(short.unwrap_or(number.into()))
    }

    /// The text's bytes, if it is text or bytes.
    #[inline]
    pub(super) fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Datum::Text(text) => Some(text.as_bytes()),
            Datum::Bytes(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// The float, or one that equals the integer.
    pub(super) fn as_f64(&self) -> Option<f64> {
        const EXACT: u128 = 1 << f64::MANTISSA_DIGITS;
        match *self {
            Datum::Float(number) => Some(number),
            Datum::Unsigned(number @ ..=EXACT) => Some(number as f64),
            Datum::Negative(number) if number.unsigned_abs() <= EXACT => Some(number as f64),
            _ => None,
        }
    }

    /// Whether it is a number that comes back the same from an `f32`.
    pub fn is_f32(&self) -> bool {
        let back = self.as_f32().and_then(|short| Datum::of_f32(short).as_f64());
        back.is_some_and(|back| back.is_nan() || Some(back) == self.as_f64())
    }

    /// The nearest `f32`, unless the number is too large for one.
    pub(super) fn as_f32(&self) -> Option<f32> {
        let number = self.as_f64()?;
        Some(number as f32).filter(|short| short.is_finite() == number.is_finite())
    }
}

/// For messages, so long parts are cut short.
impl fmt::Display for Datum<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MOST_BYTES: usize = 80;
        const MOST_ITEMS: usize = 8;
        let rest = |is_cut: bool| if is_cut { "..." } else { "" };
        match self {
            Datum::Null => f.write_str("null"),
            Datum::Bool(truth) => write!(f, "{truth}"),
            Datum::Unsigned(number) => write!(f, "{number}"),
            Datum::Negative(number) => write!(f, "{number}"),
            Datum::Float(number) => write!(f, "{number:?}"),
            Datum::Text(text) => {
                let start = &text[..text.floor_char_boundary(MOST_BYTES)];
                write!(f, "{start:?}{}", rest(text.len() > MOST_BYTES))
            }
            Datum::Bytes(bytes) | Datum::Extension(_, bytes) => {
                let start = bytes[..bytes.len().min(MOST_BYTES)].escape_ascii();
                write!(f, "\"{start}\"{}", rest(bytes.len() > MOST_BYTES))
            }
            Datum::List(items) => {
                let start = Vec::from_iter(items.iter().take(MOST_ITEMS).map(Datum::to_string));
                write!(f, "[{}{}]", start.join(","), rest(items.len() > MOST_ITEMS))
            }
            Datum::Map(entries) => write!(f, "{{{}}}", rest(!entries.is_empty())),
        }
    }
}
