//! A strictly serializable key-value store for disaggregated memory.

mod codec;

pub use codec::{Key, Value};
