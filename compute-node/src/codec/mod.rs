//! How keys and values become bytes. The encodings and the type names are stored in the cluster
//! and in dumps, so no encoding may ever change, and no name but by filling in a `_`.

mod fingerprint;
mod key;
mod matching;
#[cfg(test)]
mod tests;
mod type_name;
mod value;

pub use key::{Key, MappedKey};
pub(crate) use key::{KeyBytes, StartsWith};
pub(crate) use matching::check_types;
pub use value::Value;

fn utf8(bytes: Vec<u8>) -> Result<String, String> {
    String::from_utf8(bytes).map_err(|error| format!("the stored string is not UTF-8: {error}"))
}
