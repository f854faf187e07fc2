//! Keys and values in JSON: a string, or `{"base64":"..."}`.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

/// A string if the bytes are UTF-8.
pub fn to_json(bytes: &[u8]) -> Value {
    let to_base64 = |_| json!({ "base64": BASE64_STANDARD.encode(bytes) });
    str::from_utf8(bytes).map_or_else(to_base64, Value::from)
}

pub fn from_json(value: Value) -> Result<Vec<u8>, String> {
    match value {
        Value::String(text) => Ok(text.into_bytes()),
        value => match (value.as_object().map(|fields| fields.len()), &value["base64"]) {
            (Some(1), Value::String(text)) => {
                BASE64_STANDARD.decode(text).map_err(|error| format!("bad base64: {error}"))
            }
            _ => Err(r#"expected a string or {"base64":"..."}"#.into()),
        },
    }
}
