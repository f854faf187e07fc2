//! A tree node being changed: editing, cutting, joining and encoding it.

use std::ops::Range;

use pandora_rdma::Span;

use super::node::{ENTRY_BYTES, HEADER_BYTES, write_node};
use super::{Node, Patch};
use crate::address::Class;
use crate::arena::Arena;
use crate::coordinator::Coordinator;
use crate::key::compare;
use crate::layout::Layout;
use crate::{Address, TableId};

/// A node's new contents. Keys are spans of the bytes that the coordinator holds.
#[derive(Clone)]
pub(super) struct Draft {
    pub(super) table: TableId,
    pub(super) level: u8,
    pub(super) low: Span,
    pub(super) high: Option<Span>,
    /// In an inner node, the first key is the low fence.
    entries: Vec<(Span, Address)>,
    /// The length of all their keys.
    key_bytes: usize,
    /// The size before this transaction.
    old_bytes: usize,
    /// The entries added last, as far as they are next to each other.
    added: Range<usize>,
}

impl Draft {
    /// A node that covers every key.
    pub(super) fn root(table: TableId, level: u8, entries: Vec<(Span, Address)>) -> Draft {
        Draft {
            table,
            level,
            low: Span::default(),
            high: None,
            key_bytes: key_bytes(&entries),
            entries,
            old_bytes: 0,
            added: 0..0,
        }
    }

    /// A held node as it is stored, or as its `patch` has it. `None` if the object is no node.
    pub(super) fn of_held(
        coordinator: &Coordinator,
        address: Address,
        patch: Option<&Patch>,
    ) -> Option<Draft> {
        let bytes = coordinator.held().bytes();
        let stored = coordinator.held().span(address);
        let payload = &bytes[patch.map_or(stored, Patch::payload)];
        if payload.is_empty() && address == coordinator.layout().catalog_root {
            return Some(Draft::root(TableId::CATALOG, 0, Vec::new()));
        }
        let node = Node::parse(payload)?;
        let low = bytes.span_of(node.low);
        let mut entries = Vec::with_capacity(node.len() + 16);
        entries.extend(node.entries().map(|(key, address)| (bytes.span_of(key), address)));
        let mut key_bytes = node.key_bytes();
        if node.level > 0 {
            entries[0].0 = low;
            key_bytes += node.low.len();
        }
        Some(Draft {
            table: node.table,
            level: node.level,
            low,
            high: node.high.map(|high| bytes.span_of(high)),
            entries,
            key_bytes,
            old_bytes: stored.len as usize,
            added: patch.map_or(0..0, |patch| patch.added.clone()),
        })
    }

    /// The children of an inner node.
    pub(super) fn children(&self) -> impl Iterator<Item = Address> {
        self.entries.iter().map(|&(_, child)| child)
    }

    /// Where the entry of `key` is, or would go.
    pub(super) fn ranks_of(&self, bytes: &Arena, key: &[u8]) -> Range<usize> {
        // Keys that arrive in ascending order go right after the last that was added.
        let next = self.added.end;
        let is_above = |rank: usize| compare(&bytes[self.entries[rank].0], key).is_gt();
        let is_below = |rank: usize| compare(&bytes[self.entries[rank].0], key).is_lt();
        if next > 0 && is_below(next - 1) && (next == self.entries.len() || is_above(next)) {
            return next..next;
        }
        match self.entries.binary_search_by(|entry| compare(&bytes[entry.0], key)) {
            Ok(rank) => rank..rank + 1,
            Err(rank) => rank..rank,
        }
    }

    /// Whether the keys ascend, and lie within the fences.
    pub(super) fn is_in_order(&self, bytes: &Arena) -> bool {
        let keys = self.entries.iter().map(|entry| entry.0).chain(self.high).map(|key| &bytes[key]);
        keys.clone().is_sorted_by(|a, b| a < b) && keys.take(1).all(|key| key >= &bytes[self.low])
    }

    /// The size of the payload.
    pub(super) fn bytes(&self) -> usize {
        let implied = self.entries.first().filter(|_| self.level > 0).map_or(0, |(key, _)| key.len);
        let fences = self.low.len + self.high.map_or(0, |high| high.len);
        let keys = self.key_bytes - implied as usize + fences as usize;
        HEADER_BYTES + ENTRY_BYTES * self.entries.len() + keys
    }

    pub(super) fn encode(&self, bytes: &Arena, payload: &mut [u8]) {
        let fences = (&bytes[self.low], self.high.map(|high| &bytes[high]));
        let stored = |(rank, &(key, address)): (usize, &(Span, Address))| {
            let is_implied = rank == 0 && self.level > 0;
            (if is_implied { &[][..] } else { &bytes[key] }, address)
        };
        let entries = self.entries.iter().enumerate().map(stored);
        write_node(payload, self.table, self.level, fences, entries);
    }

    /// Puts `entries` in place of those at `ranks`.
    pub(super) fn splice(&mut self, ranks: Range<usize>, entries: &[(Span, Address)]) {
        if entries.len() > ranks.len() {
            let start = if self.added.end == ranks.end { self.added.start } else { ranks.end };
            self.added = start..ranks.start + entries.len();
        } else {
            self.added = 0..0;
        }
        self.key_bytes += key_bytes(entries);
        self.key_bytes -= key_bytes(&self.entries[ranks.clone()]);
        match entries {
            &[entry] if ranks.is_empty() => self.entries.insert(ranks.start, entry),
            _ => drop(self.entries.splice(ranks, entries.iter().copied())),
        }
    }

    /// The class of node that suits these keys.
    pub(super) fn class(&self, layout: &Layout) -> Class {
        let keys = self.entries.iter().map(|entry| entry.0).chain([self.low]).chain(self.high);
        class_for(keys.map(|key| key.len as usize).max().unwrap_or(0), layout)
    }

    /// Whether the node can stay at `address`.
    pub(super) fn fits(&self, address: Address, layout: &Layout) -> bool {
        let bytes = self.bytes();
        let room = address.class().room();
        bytes <= room
            && (room <= layout.geometry.tree_node_bytes as usize
                || bytes <= self.class(layout).room())
    }

    /// Whether the node should be joined to a sibling. One that was already thin has been tried.
    pub(super) fn has_dwindled(&self, address: Address) -> bool {
        let thin = address.class().room() / 4;
        self.is_bare() || (self.bytes() < thin && self.old_bytes >= thin)
    }

    /// Whether it is a leaf with no record, or an inner node with no choice.
    pub(super) fn is_bare(&self) -> bool {
        self.entries.len() <= usize::from(self.level > 0)
    }

    /// The child of an inner node that has no other.
    pub(super) fn only_child(&self) -> Option<Address> {
        (self.level > 0 && self.is_bare()).then(|| self.entries[0].1)
    }

    /// The node that covers the keys of this one and of its right sibling.
    pub(super) fn join(mut self, right: Draft) -> Draft {
        assert!(self.table == right.table && self.level == right.level, "siblings are alike");
        self.entries.extend(right.entries);
        self.key_bytes += right.key_bytes;
        Draft { high: right.high, old_bytes: 0, added: 0..0, ..self }
    }

    /// About how many pieces [`Draft::cut`] makes.
    pub(super) fn likely_pieces(&self, class: Class) -> usize {
        self.bytes().div_ceil(fullest(class))
    }

    /// Cuts the node into pieces that each fit `class`.
    ///
    /// Keys that arrive in ascending order would leave half-empty nodes behind them, so after such
    /// keys the pieces are filled and the cut follows the last. Otherwise the pieces are equal.
    /// A cut that `is_tight` leaves no room in any but the last.
    pub(super) fn cut(&self, bytes: &Arena, class: Class, is_tight: bool) -> Vec<Draft> {
        let size = |rank: usize| self.entries[rank].0.len as usize + ENTRY_BYTES;
        let count = self.entries.len();
        let least = 1 + usize::from(self.level > 0);
        let ascending = self.added.len() > 1 || (self.added.end == count && count > 0);
        let total: usize = (0..count).map(size).sum();
        let full = fullest(class);
        let target = if ascending { full } else { total / (total / full + 1).max(2) + 1 };

        let mut pieces = Vec::new();
        let mut start = 0;
        let mut low = self.low;
        while start < count || pieces.is_empty() {
            let fence =
                |end: usize| if end < count { Some(self.separator(bytes, end)) } else { self.high };
            let mut end = start;
            let mut filled = 0;
            while end < count {
                let fences = (low.len + fence(end + 1).unwrap_or_default().len) as usize;
                let overflows = HEADER_BYTES + fences + filled + size(end) > class.room();
                let after_run =
                    ascending && end == self.added.end && pieces.is_empty() && filled > full / 2;
                let is_enough = !is_tight && (filled >= target || after_run);
                if end - start >= least && (overflows || is_enough) {
                    break;
                }
                filled += size(end);
                end += 1;
            }
            let high = fence(end);
            let piece = Draft::root(self.table, self.level, self.entries[start..end].to_vec());
            pieces.push(Draft { low, high, ..piece });
            start = end;
            low = high.unwrap_or_default();
        }
        pieces
    }

    /// The shortest fence between the entry at `rank` and the one before.
    fn separator(&self, bytes: &Arena, rank: usize) -> Span {
        let left = self.entries[rank - 1].0;
        let right = self.entries[rank].0;
        let shared = bytes[left].iter().zip(&bytes[right]).take_while(|(a, b)| a == b).count();
        if self.level == 0 { Span { len: shared as u32 + 1, ..right } } else { right }
    }
}

/// The class of node that has room for eight keys of so many bytes at least.
pub(super) fn class_for(key_bytes: usize, layout: &Layout) -> Class {
    let bytes = (10 * (key_bytes + ENTRY_BYTES)).next_power_of_two();
    Class::of(bytes.clamp(layout.geometry.tree_node_bytes as usize, layout.largest.bytes()))
}

/// How many bytes of entries a piece gets at most.
pub(super) fn fullest(class: Class) -> usize {
    class.room() * 15 / 16
}

fn key_bytes(entries: &[(Span, Address)]) -> usize {
    entries.iter().map(|(key, _)| key.len as usize).sum()
}
