//! How keys and values become bytes. The encodings and the type names are stored in the cluster
//! and in dumps, so neither may ever change.

mod fingerprint;
mod key;
#[cfg(test)]
mod tests;
mod type_name;
mod value;

pub use key::Key;
pub use value::Value;

fn utf8(bytes: Vec<u8>) -> Result<String, String> {
    String::from_utf8(bytes).map_err(|error| format!("the stored string is not UTF-8: {error}"))
}
