//! Values of a type that is known only by its name.

use std::fmt;
use std::io::Write;

use pandora_txn::Adder;
use rmp::{Marker, encode};

use super::{Datum, Type};
use crate::{Error, Integer};

/// The type of a table's values.
#[derive(Clone, Debug, PartialEq)]
pub struct ValueType {
    shape: Type,
    /// Whether a value is stored as it is, and not as MessagePack.
    is_plain: bool,
}

impl ValueType {
    /// The type that a table has recorded as `name`.
    pub fn recorded(name: &str) -> ValueType {
        ValueType { shape: Type::parse(name), is_plain: ["str", "bytes"].contains(&name) }
    }

    /// The one that a table would record for a Rust type which is written as `name`.
    pub fn parse(name: &str) -> Result<ValueType, String> {
        fn is_sound(shape: &Type) -> bool {
            let is_name = |name: &str| name.chars().all(|c| c.is_alphanumeric() || c == '_');
            match shape {
                Type::Opaque(name) => !name.is_empty() && is_name(name),
                _ => shape.parts().iter().all(is_sound),
            }
        }
        match Type::parse(name) {
            Type::List(item) if *item == Type::U8 => Ok(ValueType::recorded("bytes")),
            Type::Bytes if name.trim() == "bytes" => Ok(ValueType::recorded("bytes")),
            Type::Text => Ok(ValueType::recorded("str")),
            shape if is_sound(&shape) => Ok(ValueType { shape, is_plain: false }),
            _ => Err(format!(
                "{name:.80} is not a type of values; give one such as str, bytes, u64, Vec<f64>, \
                 Map<String, bool>, any, or the name of a struct"
            )),
        }
    }

    /// What its name says of it.
    pub fn shape(&self) -> &Type {
        &self.shape
    }

    /// Whether a value is stored as it is written.
    pub fn is_plain(&self) -> bool {
        self.is_plain
    }

    /// Appends the encoding of `value`, or on failure nothing.
    #[inline]
    pub fn encode(&self, value: &Datum<'_>, out: &mut Vec<u8>) -> Result<(), String> {
        match (&self.shape, value) {
            _ if !self.is_plain => {
                let start = out.len();
                return pack(&self.shape, value, out, 1).inspect_err(|_| out.truncate(start));
            }
            (_, Datum::Text(text)) => out.extend_from_slice(text.as_bytes()),
            (Type::Bytes, Datum::Bytes(bytes)) => out.extend_from_slice(bytes),
            _ => return Err(format!("{value} is not of the type {self}")),
        }
        Ok(())
    }

    /// A stored value.
    #[inline]
    pub fn decode<'a>(&self, mut bytes: &'a [u8]) -> Result<Datum<'a>, String> {
        let value = match self.shape {
            _ if !self.is_plain => unpack(&self.shape, &mut bytes, 1).filter(|_| bytes.is_empty()),
            Type::Text => str::from_utf8(bytes).ok().map(|text| Datum::Text(text.into())),
            _ => Some(Datum::Bytes(bytes.into())),
        };
        value.ok_or_else(|| format!("the stored value is not a {self}"))
    }

    /// What adds to a value, if that can be a whole number. A plain one is its decimal digits.
    pub(super) fn adder(&self) -> Option<Adder> {
        let by_size =
            |adders: [Adder; 4], bits: u32| adders.get(bits.ilog2() as usize - 3).copied();
        match self.shape {
            _ if self.is_plain => Some(add_to_digits),
            Type::Integer { is_signed: true, bits } => {
                by_size([i8::add, i16::add, i32::add, i64::add], bits)
            }
            Type::Integer { is_signed: false, bits } => {
                by_size([u8::add, u16::add, u32::add, u64::add], bits)
            }
            Type::Opaque(ref name) if ["any", "_"].contains(&&**name) => Some(i64::add),
            _ => None,
        }
    }
}

impl Type {
    /// Fails unless `datum` could be a part of a value where this type is wanted.
    pub fn check(&self, datum: &Datum<'_>) -> Result<(), String> {
        pack(self, datum, &mut Vec::new(), 1)
    }
}

fn add_to_digits(stored: Option<&[u8]>, amount: i128, out: &mut Vec<u8>) -> crate::Result<()> {
    let number = |digits| str::from_utf8(digits).ok()?.parse::<i64>().ok();
    let stored = stored.map_or(Some(0), number);
    let stored =
        stored.ok_or_else(|| Error::Encoding("the stored value is not a whole number".into()))?;
    let sum = i64::try_from(amount.saturating_add(stored.into())).map_err(|_| Error::Overflow)?;
    write!(out, "{sum}").map_err(|error| Error::Encoding(error.to_string()))
}

fn pack(shape: &Type, datum: &Datum<'_>, out: &mut Vec<u8>, depth: usize) -> Result<(), String> {
    const ROOMY: &str = "a vector takes any write";
    if depth >= Datum::MAX_DEPTH {
        return Err(format!("it is nested {depth} deep, so no program could read it"));
    }
    let is_opaque = matches!(shape, Type::Opaque(_));
    let refusal = || shape.refusal(datum);
    match (shape, datum) {
        (Type::Option(_) | Type::Unit | Type::Opaque(_), Datum::Null) => {
            encode::write_nil(out).expect(ROOMY);
        }
        (Type::Option(inner), _) => pack(inner, datum, out, depth)?,
        (Type::Bool | Type::Opaque(_), &Datum::Bool(truth)) => {
            encode::write_bool(out, truth).expect(ROOMY);
        }
        (Type::Integer { bits: u128::BITS, .. }, _) => {
            let bits = shape.bits_of(datum).ok_or_else(refusal)?;
            encode::write_bin(out, &bits.to_be_bytes()).expect(ROOMY);
        }
        (Type::Integer { .. }, _) if shape.bits_of(datum).is_none() => return Err(refusal()),
        (Type::Integer { .. } | Type::Opaque(_), &Datum::Unsigned(number)) => {
            let number = number.try_into().map_err(|_| too_wide(datum))?;
            encode::write_uint(out, number).expect(ROOMY);
        }
        (Type::Integer { .. } | Type::Opaque(_), &Datum::Negative(number)) => {
            let number = number.try_into().map_err(|_| too_wide(datum))?;
            encode::write_sint(out, number).expect(ROOMY);
        }
        (Type::F32, _) => encode::write_f32(out, datum.as_f32().ok_or_else(refusal)?).expect(ROOMY),
        (Type::F64, _) | (Type::Opaque(_), Datum::Float(_)) => {
            encode::write_f64(out, datum.as_f64().ok_or_else(refusal)?).expect(ROOMY);
        }
        (Type::Char, Datum::Text(text)) if text.chars().count() != 1 => return Err(refusal()),
        (Type::Char | Type::Text | Type::Opaque(_), Datum::Text(text)) => {
            encode::write_str(out, text).expect(ROOMY);
        }
        (Type::Bytes, _) | (Type::Opaque(_), Datum::Bytes(_)) => {
            encode::write_bin(out, datum.as_bytes().ok_or_else(refusal)?).expect(ROOMY);
        }
        (Type::Tuple(parts), Datum::List(items)) if parts.len() != items.len() => {
            return Err(refusal());
        }
        (Type::Tuple(_) | Type::List(_) | Type::Opaque(_), Datum::List(items)) => {
            encode::write_array_len(out, items.len() as u32).expect(ROOMY);
            for (item, part) in items.iter().zip(parts_of(shape)) {
                pack(part, item, out, depth + 1)?;
            }
        }
        (Type::Map(_) | Type::Opaque(_), Datum::Map(entries)) => {
            encode::write_map_len(out, entries.len() as u32).expect(ROOMY);
            let items = entries.iter().flat_map(|(key, value)| [key, value]);
            for (item, part) in items.zip(parts_of(shape)) {
                pack(part, item, out, depth + 1)?;
            }
        }
        (_, Datum::Extension(number, bytes)) if is_opaque => {
            encode::write_ext_meta(out, bytes.len() as u32, *number).expect(ROOMY);
            out.extend_from_slice(bytes);
        }
        _ => return Err(refusal()),
    }
    Ok(())
}

#[cold]
fn too_wide(number: &Datum<'_>) -> String {
    format!("{number} has more than 64 bits; write it as a string")
}

/// The types of the items of a list, or of the keys and values of a map in turn. They never end.
fn parts_of(shape: &Type) -> impl Iterator<Item = &Type> {
    shape.parts().iter().cycle().chain(std::iter::repeat(Type::ANY))
}

/// Takes one value off the front of `bytes`. They say what it is, so `shape` only tells wide integers from bytes.
fn unpack<'a>(shape: &Type, bytes: &mut &'a [u8], depth: usize) -> Option<Datum<'a>> {
    let shape = if let Type::Option(inner) = shape { inner } else { shape };
    let marker = Marker::from_u8(*bytes.split_off_first().filter(|_| depth <= Datum::MAX_DEPTH)?);
    let number = follower(marker, bytes)?;
    let len = number as usize;
    use Marker::*;
    Some(match marker {
        Null => Datum::Null,
        True | False => Datum::Bool(marker == True),
        FixPos(_) | U8 | U16 | U32 | U64 => Datum::Unsigned(number.into()),
        FixNeg(small) => Datum::Negative(small.into()),
        I8 => Datum::integer((number as i8).into()),
        I16 => Datum::integer((number as i16).into()),
        I32 => Datum::integer((number as i32).into()),
        I64 => Datum::integer((number as i64).into()),
        F32 => Datum::of_f32(f32::from_bits(number as u32)),
        F64 => Datum::Float(f64::from_bits(number)),
        FixStr(_) | Str8 | Str16 | Str32 => {
            Datum::Text(str::from_utf8(bytes.split_off(..len)?).ok()?.into())
        }
        Bin8 | Bin16 | Bin32 => {
            let plain = bytes.split_off(..len)?;
            match (shape, plain.try_into()) {
                (Type::Integer { is_signed: true, .. }, Ok(wide)) => {
                    Datum::integer(i128::from_be_bytes(wide))
                }
                (Type::Integer { .. }, Ok(wide)) => Datum::Unsigned(u128::from_be_bytes(wide)),
                _ => Datum::Bytes(plain.into()),
            }
        }
        FixArray(_) | Array16 | Array32 => {
            let items = parts_of(shape).take(len).map(|part| unpack(part, bytes, depth + 1));
            Datum::List(items.collect::<Option<_>>()?)
        }
        FixMap(_) | Map16 | Map32 => {
            let mut parts = parts_of(shape);
            let mut entries = Vec::with_capacity(len.min(16));
            let mut next = || unpack(parts.next()?, bytes, depth + 1);
            for _ in 0..len {
                entries.push((next()?, next()?));
            }
            Datum::Map(entries)
        }
        FixExt1 | FixExt2 | FixExt4 | FixExt8 | FixExt16 | Ext8 | Ext16 | Ext32 => {
            let kind = bytes.split_off_first()?.cast_signed();
            Datum::Extension(kind, bytes.split_off(..len)?.into())
        }
        Reserved => return None,
    })
}

/// The number or the length that a marker has, or that follows it.
#[inline]
fn follower(marker: Marker, bytes: &mut &[u8]) -> Option<u64> {
    use Marker::*;
    let width = match marker {
        FixPos(small) | FixStr(small) | FixArray(small) | FixMap(small) => {
            return Some(small.into());
        }
        FixExt1 | FixExt2 | FixExt4 | FixExt8 | FixExt16 => {
            return Some(1 << (marker.to_u8() - FixExt1.to_u8()));
        }
        Null | True | False | FixNeg(_) | Reserved => 0,
        U8 | I8 | Str8 | Bin8 | Ext8 => 1,
        U16 | I16 | Str16 | Bin16 | Array16 | Map16 | Ext16 => 2,
        U32 | I32 | F32 | Str32 | Bin32 | Array32 | Map32 | Ext32 => 4,
        U64 | I64 | F64 => 8,
    };
    Some(bytes.split_off(..width)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

/// As a table records it.
impl fmt::Display for ValueType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.shape {
            Type::Text if self.is_plain => f.write_str("str"),
            Type::Bytes if self.is_plain => f.write_str("bytes"),
            _ => self.shape.fmt(f),
        }
    }
}
