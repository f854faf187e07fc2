//! How keys and values become bytes. The encodings and the type names are stored in the cluster
//! and in dumps, so no encoding may ever change, and no name but by filling in a `_`.

mod fingerprint;
mod integer;
mod key;
mod key_bytes;
mod matching;
#[cfg(test)]
mod tests;
mod type_name;
mod value;

pub use integer::Integer;
pub(crate) use key::{Field, StartsWith};
pub use key::{Key, MappedKey};
pub(crate) use key_bytes::KeyBytes;
pub(crate) use matching::{check_types, split};
pub use value::Value;

fn utf8(bytes: Vec<u8>) -> Result<String, String> {
    String::from_utf8(bytes).map_err(|error| format!("the stored string is not UTF-8: {error}"))
}
