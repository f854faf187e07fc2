//! A hash of all that a value shows to `serde`, to compare values that need not be `PartialEq`.
//!
//! It is a sum over the parts, because two equal hash maps list their entries in different orders.

use serde::de::value::Error;
use serde::ser::{self, Serialize};

pub fn fingerprint<T: Serialize>(value: &T) -> Result<u64, String> {
    let mut sum = Sum(0);
    value.serialize(&mut sum).map_err(|error| error.to_string())?;
    Ok(sum.0)
}

struct Sum(u64);

type Done = Result<(), Error>;

#[inline(always)]
fn mix(hash: u64, bytes: &[u8]) -> u64 {
    let fold = |hash: u64, word: u64| {
        let product = u128::from(hash ^ word) * 0x9e37_79b9_7f4a_7c15;
        product as u64 ^ (product >> 64) as u64
    };
    let (words, rest) = bytes.as_chunks();
    let words = words.iter().map(|word| u64::from_le_bytes(*word));
    let last = match bytes.last_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => rest.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    fold(words.fold(hash ^ (bytes.len() as u64) << 56, fold), last)
}

impl Sum {
    #[inline(always)]
    fn add(&mut self, kind: &str, bytes: &[u8]) -> Result<&mut Self, Error> {
        self.0 = self.0.wrapping_add(mix(mix(0, kind.as_bytes()), bytes));
        Ok(self)
    }
}

/// Methods that add their name and some bytes, and then finish with `$then`.
macro_rules! parts {
    ($then:expr => $output:ty; $($method:ident($($name:tt: $type:ty),*) $bytes:expr;)*) => {$(
        #[inline]
        fn $method(self, $($name: $type),*) -> Result<$output, Error> {
            self.add(stringify!($method), $bytes.as_ref()).map($then)
        }
    )*};
}

type Name = &'static str;

impl ser::Serializer for &mut Sum {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    parts! { drop => ();
        serialize_bool(value: bool) [u8::from(value)];
        serialize_u8(value: u8) value.to_be_bytes();
        serialize_u16(value: u16) value.to_be_bytes();
        serialize_u32(value: u32) value.to_be_bytes();
        serialize_u64(value: u64) value.to_be_bytes();
        serialize_u128(value: u128) value.to_be_bytes();
        serialize_i8(value: i8) value.to_be_bytes();
        serialize_i16(value: i16) value.to_be_bytes();
        serialize_i32(value: i32) value.to_be_bytes();
        serialize_i64(value: i64) value.to_be_bytes();
        serialize_i128(value: i128) value.to_be_bytes();
        serialize_f32(value: f32) value.to_be_bytes();
        serialize_f64(value: f64) value.to_be_bytes();
        serialize_char(value: char) u32::from(value).to_be_bytes();
        serialize_str(value: &str) value;
        serialize_bytes(value: &[u8]) value;
        serialize_none() "";
        serialize_unit() "";
        serialize_unit_struct(name: Name) name;
        serialize_unit_variant(_: Name, _: u32, variant: Name) variant;
    }

    parts! { std::convert::identity => Self;
        serialize_seq(_: Option<usize>) "";
        serialize_tuple(_: usize) "";
        serialize_tuple_struct(name: Name, _: usize) name;
        serialize_tuple_variant(_: Name, _: u32, variant: Name, _: usize) variant;
        serialize_map(_: Option<usize>) "";
        serialize_struct(name: Name, _: usize) name;
        serialize_struct_variant(_: Name, _: u32, variant: Name, _: usize) variant;
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Done {
        value.serialize(self.add("some", &[])?)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: Name, value: &T) -> Done {
        value.serialize(self.add("newtype", name.as_bytes())?)
    }

    fn serialize_newtype_variant<T>(self, _: Name, _: u32, variant: Name, value: &T) -> Done
    where
        T: Serialize + ?Sized,
    {
        value.serialize(self.add("variant", variant.as_bytes())?)
    }
}

macro_rules! compounds {
    ($($trait:ident { $($method:ident($($field:ident)?))+ })*) => {$(
        impl ser::$trait for &mut Sum {
            type Ok = ();
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($field: Name,)? value: &T) -> Done {
                $(self.add("field", $field.as_bytes())?;)?
                value.serialize(&mut **self)
            })+

            fn end(self) -> Done {
                Ok(())
            }
        }
    )*};
}

compounds! {
    SerializeSeq { serialize_element() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeMap { serialize_key() serialize_value() }
    SerializeStruct { serialize_field(field) }
    SerializeStructVariant { serialize_field(field) }
}
