//! A strictly serializable key-value store for disaggregated memory.
