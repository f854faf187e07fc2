//! The B+tree that indexes every table. Leaves map keys to the addresses of records.
//!
//! A node names its table and the keys that it is responsible for, its *fences*. The live nodes of
//! one level share out all keys between them, so a node whose fences hold the key is the right one,
//! however it was reached. That is why inner nodes can be cached and are never validated.
//!
//! A tree is handed its root and a coordinator, and an allocator when it changes shape. It knows
//! nothing of the catalog, or of what is at the addresses in its leaves.

mod cache;
mod descend;
mod draft;
mod edits;
mod graft;
mod node;
mod patch;
mod path;
mod rebalance;
mod relocate;
mod size;
#[cfg(test)]
mod tests;

pub(crate) use cache::NodeCache;
pub(crate) use descend::{Leaf, Peek, Peeked};
use draft::Draft;
pub(crate) use edits::Edits;
pub(crate) use graft::NewLeaves;
pub(crate) use node::{Node, Seek, node_payload, node_payload_at};
use patch::Patch;
pub(crate) use path::Path;
pub(crate) use rebalance::{Editor, Rebalancing};
pub(crate) use size::KeySizes;

use crate::{Address, TableId};

/// One table's tree. Its root never moves, so this stays true for as long as the table exists.
#[derive(Clone, Copy)]
pub(crate) struct Tree {
    pub(crate) table: TableId,
    pub(crate) root: Address,
    /// Whether the table has been dropped, so that another process may free the root at any time.
    pub(crate) is_dropped: bool,
}

impl Tree {
    pub(crate) fn new(table: TableId, root: Address) -> Tree {
        Tree { table, root, is_dropped: false }
    }
}
