//! The B+tree that indexes every table. Leaves map keys to the addresses of records.
//!
//! A node names its table and the keys that it is responsible for, its *fences*. The live nodes of
//! one level share out all keys between them, so a node whose fences hold the key is the right one,
//! however it was reached. That is why inner nodes can be cached and are never validated.

mod descend;
mod draft;
mod node;
mod rebalance;

pub(crate) use descend::Path;
pub(crate) use draft::Draft;
pub(crate) use node::{EMPTY_CATALOG, Node, Seek};
