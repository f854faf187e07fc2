//! How many nodes a tree will have, before it is built.

use super::draft::class_for;
use super::node::{ENTRY_BYTES, HEADER_BYTES};
use crate::address::Class;
use crate::layout::Layout;

/// The keys of one table.
#[derive(Default)]
pub(crate) struct KeySizes {
    count: usize,
    total_bytes: usize,
    longest_bytes: usize,
}

impl KeySizes {
    pub(crate) fn add(&mut self, key: &[u8]) {
        self.count += 1;
        self.total_bytes += key.len();
        self.longest_bytes = self.longest_bytes.max(key.len());
    }

    /// The class and the number of the nodes below the root, if each is full. It is an estimate unless
    /// all keys are of one length.
    pub(crate) fn nodes(&self, layout: &Layout) -> (Class, usize) {
        let class = class_for(self.longest_bytes, layout);
        let key_bytes = self.total_bytes.div_ceil(self.count.max(1));
        let entries_in = |node: Class, fences| {
            (node.room() - HEADER_BYTES - fences * key_bytes) / (key_bytes + ENTRY_BYTES)
        };
        let (mut level, mut nodes) = (self.count, 0);
        while level > entries_in(layout.catalog_root.class(), 0) {
            level = level.div_ceil(entries_in(class, 2).max(2));
            nodes += level;
        }
        (class, nodes)
    }
}
