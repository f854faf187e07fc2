//! Keys of a type that is known only by its name.

use std::fmt;

use super::{Datum, Type};
use crate::Key;
use crate::codec::{Field, KeyBytes, split};

const MAX_FIELDS: usize = 6;
const MAX_DEPTH: u32 = 16;

/// The type of a table's keys.
#[derive(Clone, Debug, PartialEq)]
pub struct KeyType(Type);

impl KeyType {
    /// That of the shell's own tables.
    pub const BYTES: KeyType = KeyType(Type::Bytes);

    /// Reads a name such as `(u32, str)`.
    pub fn parse(name: &str) -> Result<KeyType, String> {
        parse(name.trim(), MAX_DEPTH).map(KeyType).ok_or_else(|| {
            format!(
                "{name:.80} is not a type of keys; those are str, bytes, bool, u8 to i128, f32, f64, \
                 [u8; N], and tuples of up to {MAX_FIELDS} of them"
            )
        })
    }

    /// What its name says of it.
    pub fn shape(&self) -> &Type {
        &self.0
    }

    /// The fields of a tuple, or else the type itself.
    pub fn fields(&self) -> &[Type] {
        if self.is_tuple() { self.0.parts() } else { std::slice::from_ref(&self.0) }
    }

    /// Whether a key is a list of its fields.
    pub fn is_tuple(&self) -> bool {
        matches!(self.0, Type::Tuple(_))
    }

    /// Whether a key is stored as it is written.
    pub fn is_plain(&self) -> bool {
        matches!(self.0, Type::Text | Type::Bytes)
    }

    /// Appends the encoding of `key`, or on failure nothing.
    #[inline]
    pub fn encode(&self, key: &Datum<'_>, out: &mut Vec<u8>) -> Result<(), String> {
        let mut bytes = KeyBytes::new();
        match (&self.0, key) {
            (Type::Text | Type::Bytes, Datum::Text(text)) => {
                bytes.extend_from_slice(text.as_bytes())
            }
            (Type::Bytes, Datum::Bytes(plain)) => bytes.extend_from_slice(plain),
            _ => write(&self.0, key, &mut bytes)?,
        }
        out.extend_from_slice(&bytes);
        Ok(())
    }

    /// The same for an end of a range, which may leave out a tuple's last fields.
    pub fn encode_bound(&self, key: &Datum<'_>, out: &mut Vec<u8>) -> Result<(), String> {
        match (&self.0, key) {
            (Type::Tuple(fields), Datum::List(first)) if first.len() < fields.len() => {
                KeyType(Type::Tuple(fields[..first.len()].into())).encode(key, out)
            }
            _ => self.encode(key, out),
        }
    }

    /// A stored key.
    #[inline]
    pub fn decode<'a>(&self, mut bytes: &'a [u8]) -> Result<Datum<'a>, String> {
        let key = match self.0 {
            Type::Text => str::from_utf8(bytes).ok().map(|text| Datum::Text(text.into())),
            Type::Bytes => Some(Datum::Bytes(bytes.into())),
            _ => read(&self.0, &mut bytes).filter(|_| bytes.is_empty()),
        };
        key.ok_or_else(|| format!("the stored key is not a {self}"))
    }
}

fn parse(name: &str, depth: u32) -> Option<Type> {
    match (name, split(name)) {
        ("Vec<u8>" | "[u8]", _) => Some(Type::Bytes),
        (_, Some(("", bytes))) if name.starts_with('[') => {
            bytes.iter().all(|&it| it == "u8").then_some(Type::ByteArray(bytes.len()))
        }
        (_, Some(("", mut fields))) if depth > 0 => {
            // Rust writes a tuple of one field with a comma.
            fields.pop_if(|last| last.is_empty());
            let fields = fields.into_iter().map(|field| parse(field, depth - 1));
            let fields = fields.collect::<Option<Vec<_>>>()?;
            (1..=MAX_FIELDS).contains(&fields.len()).then_some(Type::Tuple(fields))
        }
        _ => Some(Type::parse(name)).filter(|it| {
            use Type::*;
            matches!(it, Bool | Integer { .. } | F32 | F64 | Text | Bytes)
        }),
    }
}

/// What makes negative integers sort first.
fn sign_bit(is_signed: bool, bits: u32) -> u128 {
    u128::from(is_signed) << (bits - 1)
}

fn write(field: &Type, datum: &Datum<'_>, out: &mut KeyBytes) -> Result<(), String> {
    let written = match (field, datum) {
        (Type::Tuple(fields), Datum::List(items)) if fields.len() == items.len() => {
            return fields.iter().zip(items).try_for_each(|(field, item)| write(field, item, out));
        }
        (&Type::Integer { is_signed, bits }, _) => field.bits_of(datum).map(|number| {
            let bytes = (number ^ sign_bit(is_signed, bits)).to_be_bytes();
            out.extend_from_slice(&bytes[bytes.len() - bits as usize / 8..]);
        }),
        (Type::Bool, Datum::Bool(truth)) => Some(truth).map(|truth| truth.write(out)),
        (Type::F32, _) => datum.as_f32().map(|number| number.write(out)),
        (Type::F64, _) => datum.as_f64().map(|number| number.write(out)),
        (Type::Text, Datum::Text(_)) | (Type::Bytes, _) => datum.as_bytes().map(|it| it.write(out)),
        (&Type::ByteArray(len), _) => {
            datum.as_bytes().filter(|it| it.len() == len).map(|it| out.extend_from_slice(it))
        }
        _ => None,
    };
    written.ok_or_else(|| format!("{datum} is not of the type {}", KeyType(field.clone())))
}

fn read<'a>(field: &Type, bytes: &mut &'a [u8]) -> Option<Datum<'a>> {
    Some(match *field {
        Type::Tuple(ref fields) => {
            Datum::List(fields.iter().map(|field| read(field, bytes)).collect::<Option<_>>()?)
        }
        Type::Integer { is_signed, bits } => {
            let stored = bytes.split_off(..bits as usize / 8)?;
            let number = stored.iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
            match is_signed {
                true => Datum::integer(number.wrapping_sub(sign_bit(true, bits)).cast_signed()),
                false => Datum::Unsigned(number),
            }
        }
        Type::Bool => Datum::Bool(bool::read(bytes)?),
        Type::F32 => Datum::of_f32(f32::read(bytes)?),
        Type::F64 => Datum::Float(f64::read(bytes)?),
        Type::Text => Datum::Text(String::read(bytes)?.into()),
        Type::Bytes => Datum::Bytes(Vec::read(bytes)?.into()),
        Type::ByteArray(len) => Datum::Bytes(bytes.split_off(..len)?.into()),
        _ => unreachable!("no key has this type"),
    })
}

/// As a table records it.
impl fmt::Display for KeyType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Type::Text => f.write_str("str"),
            Type::Bytes => f.write_str("bytes"),
            Type::Tuple(fields) => {
                let names = fields.iter().map(|field| KeyType(field.clone()).to_string());
                write!(f, "({})", Vec::from_iter(names).join(", "))
            }
            field => field.fmt(f),
        }
    }
}
