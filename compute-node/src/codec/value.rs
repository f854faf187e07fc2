//! Values: strings and bytes as they are, all else as MessagePack.

use std::any::{Any, TypeId};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::fingerprint::fingerprint;
use super::{integer, type_name, utf8};

/// A type that can be the value of a table: `str`, `[u8]`, or any owned `serde` type.
///
/// `str` and `String` name the same table type and are stored as they are, and so are `[u8]` and
/// `Vec<u8>`. All else is stored as MessagePack with field names, so a struct may gain a field
/// that has a `#[serde(default)]`. But a program that lacks the field loses it when it writes the value back. While
/// two versions run side by side, both must keep the fields that they do not know; the guide shows how.
///
/// # Table types
///
/// A table remembers its type as `serde` sees it, not by its Rust path. Structs and enums are
/// told apart by their (`serde`) name alone, without generic arguments; keep the old name with
/// `#[serde(rename)]` when you rename one. Untagged enums and `serde_json::Value` all count as one
/// type, `any`.
///
/// # What is written can be read
///
/// A write first checks that the value would come back the same, and fails with an encoding error
/// if not. That refuses `Some(None)` and `Some(())`, which MessagePack cannot tell from `None`.
/// The check sees what `Serialize` shows: it cannot notice a `#[serde(skip)]` field, or two
/// variants of an untagged enum that serialize alike, of which the first is read back.
pub trait Value: Sealed {
    /// What a read returns: `String` for `str`, `Vec<u8>` for `[u8]`, otherwise the type itself.
    type Owned;

    #[doc(hidden)]
    fn type_name() -> String;

    /// Appends the encoding, or on failure nothing.
    #[doc(hidden)]
    fn encode(&self, out: &mut Vec<u8>) -> Result<(), String>;

    #[doc(hidden)]
    fn decode(bytes: &[u8]) -> Result<Self::Owned, String>;
}

pub trait Sealed {}
impl Sealed for str {}
impl Sealed for [u8] {}
impl<T: Serialize + DeserializeOwned> Sealed for T {}

impl Value for [u8] {
    type Owned = Vec<u8>;

    fn type_name() -> String {
        "bytes".into()
    }

    #[inline]
    fn encode(&self, out: &mut Vec<u8>) -> Result<(), String> {
        out.extend_from_slice(self);
        Ok(())
    }

    #[inline]
    fn decode(bytes: &[u8]) -> Result<Vec<u8>, String> {
        Ok(bytes.to_vec())
    }
}

impl Value for str {
    type Owned = String;

    fn type_name() -> String {
        "str".into()
    }

    #[inline]
    fn encode(&self, out: &mut Vec<u8>) -> Result<(), String> {
        self.as_bytes().encode(out)
    }

    #[inline]
    fn decode(bytes: &[u8]) -> Result<String, String> {
        utf8(bytes.to_vec())
    }
}

// The tests on `T` below are settled at compile time.
impl<T: Serialize + DeserializeOwned + 'static> Value for T {
    type Owned = T;

    fn type_name() -> String {
        if is::<T, String>() {
            str::type_name()
        } else if is::<T, Vec<u8>>() {
            <[u8]>::type_name()
        } else {
            type_name::of::<T>()
        }
    }

    #[inline]
    fn encode(&self, out: &mut Vec<u8>) -> Result<(), String> {
        let any: &dyn Any = self;
        if let Some(string) = any.downcast_ref::<String>() {
            return string.as_str().encode(out);
        }
        if let Some(bytes) = any.downcast_ref::<Vec<u8>>() {
            return bytes.as_slice().encode(out);
        }
        let start = out.len();
        pack(self, out)
            .and_then(|()| if is_number::<T>() { Ok(()) } else { read_back(self, &out[start..]) })
            .inspect_err(|_| out.truncate(start))
    }

    #[inline]
    fn decode(bytes: &[u8]) -> Result<T, String> {
        if is::<T, String>() {
            str::decode(bytes).map(cast)
        } else if is::<T, Vec<u8>>() {
            <[u8]>::decode(bytes).map(cast)
        } else if let Some(integer) = unpack_integer(bytes) {
            Ok(integer)
        } else {
            unpack(bytes).map_err(|error| format!("the stored value does not fit: {error}"))
        }
    }
}

#[inline(always)]
fn unpack_integer<T: 'static>(bytes: &[u8]) -> Option<T> {
    macro_rules! one_of {
        ($($integer:ty)*) => {$(
            if is::<T, $integer>() {
                return <$integer>::try_from(integer::read(bytes)?).ok().map(cast);
            }
        )*};
    }
    one_of!(u8 u16 u32 u64 usize i8 i16 i32 i64 isize);
    None
}

// Both directions claim to be human-readable because `serde` always does so when it reads a
// flattened or untagged type, and types such as `IpAddr` take another form when it is not claimed.
#[inline]
fn pack<T: Serialize>(value: &T, out: &mut Vec<u8>) -> Result<(), String> {
    let mut packer = rmp_serde::Serializer::new(out).with_struct_map().with_human_readable();
    value.serialize(&mut packer).map_err(|error| error.to_string())
}

#[inline]
fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, rmp_serde::decode::Error> {
    T::deserialize(&mut rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable())
}

fn read_back<T: Serialize + DeserializeOwned>(value: &T, bytes: &[u8]) -> Result<(), String> {
    let copy: T = unpack(bytes).map_err(|error| format!("it could not be read back: {error}"))?;
    if fingerprint(value)? == fingerprint(&copy)? {
        return Ok(());
    }
    Err("it would be read back as another value, as Some(None), Some(()) and ambiguous untagged \
         enums are; use a tagged enum instead"
        .into())
}

#[inline]
fn is<A: 'static, B: 'static>() -> bool {
    TypeId::of::<A>() == TypeId::of::<B>()
}

#[inline]
fn is_number<T: 'static>() -> bool {
    macro_rules! any_of {
        ($($number:ty)*) => { $(is::<T, $number>())||* };
    }
    any_of!(u8 u16 u32 u64 usize i8 i16 i32 i64 isize f32 f64)
}

#[inline]
fn cast<A: 'static, B: 'static>(value: A) -> B {
    let slot: &mut dyn Any = &mut Some(value);
    slot.downcast_mut().and_then(Option::take).expect("the caller compared the types")
}
