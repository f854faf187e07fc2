//! A tree node being changed: editing, cutting, joining and encoding it.

use std::ops::Range;

use pandora_rdma::Span;

use super::Node;
use super::node::{ENTRY_BYTES, HEADER_BYTES, NO_FENCE};
use crate::address::Class;
use crate::alloc::Layout;
use crate::key::compare;
use crate::object::Kind;
use crate::tx::{Arena, Workspace};
use crate::{Address, TableId};

/// A node's new contents. Keys are spans of the workspace's bytes.
#[derive(Clone)]
pub(crate) struct Draft {
    pub(super) table: TableId,
    pub(super) level: u8,
    pub(super) low: Span,
    high: Option<Span>,
    /// In an inner node, the first key is the low fence.
    pub(super) entries: Vec<(Span, Address)>,
    /// The size before this transaction.
    old_bytes: usize,
    /// The entries added last, as far as they are next to each other.
    added: Range<usize>,
}

impl Draft {
    /// A node that covers every key.
    pub(super) fn root(table: TableId, level: u8, entries: Vec<(Span, Address)>) -> Draft {
        Draft { table, level, low: Span::default(), high: None, entries, old_bytes: 0, added: 0..0 }
    }

    pub(super) fn decode(bytes: &Arena, payload: Span) -> Option<Draft> {
        let node = Node::parse(&bytes[payload])?;
        let span = |part: &[u8]| {
            let start = part.as_ptr().addr() - bytes.0.as_ptr().addr();
            Span::of(start..start + part.len())
        };
        let mut entries = Vec::with_capacity(node.len() + 16);
        entries.extend(node.entries().map(|(key, address)| (span(key), address)));
        let (low, high) = (span(node.low), node.high.map(span));
        if node.level > 0 {
            entries[0].0 = low;
        }
        let (table, level, old_bytes) = (node.table, node.level, payload.len as usize);
        Some(Draft { table, level, low, high, entries, old_bytes, added: 0..0 })
    }

    fn stored_keys(&self) -> impl Iterator<Item = Span> {
        let implied = usize::from(self.level > 0);
        let keys = self.entries.iter().skip(implied).map(|entry| entry.0);
        std::iter::repeat_n(Span::default(), implied).chain(keys)
    }

    /// The size of the payload.
    pub(crate) fn bytes(&self) -> usize {
        let keys: u32 =
            self.stored_keys().chain([self.low]).chain(self.high).map(|key| key.len).sum();
        HEADER_BYTES + ENTRY_BYTES * self.entries.len() + keys as usize
    }

    pub(crate) fn encode(&self, bytes: &Arena, payload: &mut [u8]) {
        let mut rest = payload;
        let mut put = |part: &[u8]| {
            rest.split_off_mut(..part.len())
                .expect("the payload was measured")
                .copy_from_slice(part);
        };
        put(&[Kind::Node as u8, self.level]);
        put(&(self.entries.len() as u16).to_le_bytes());
        put(&self.table.0.to_le_bytes());
        put(&(self.low.len as u16).to_le_bytes());
        put(&self.high.map_or(NO_FENCE, |high| high.len as u16).to_le_bytes());
        put(&bytes[self.low]);
        put(&bytes[self.high.unwrap_or_default()]);
        let mut end = 0;
        for key in self.stored_keys() {
            end += key.len as u16 + Address::BYTES as u16;
            put(&end.to_le_bytes());
        }
        for (key, (_, address)) in self.stored_keys().zip(&self.entries) {
            put(&bytes[key]);
            put(&address.to_bytes());
        }
    }

    /// Puts `entries` in place of those at `ranks`.
    pub(super) fn splice(&mut self, ranks: Range<usize>, entries: &[(Span, Address)]) {
        if entries.len() > ranks.len() {
            let start = if self.added.end == ranks.end { self.added.start } else { ranks.end };
            self.added = start..ranks.start + entries.len();
        } else {
            self.added = 0..0;
        }
        self.entries.splice(ranks, entries.iter().copied());
    }

    /// The class of node that suits these keys: room for eight of the longest at least.
    pub(super) fn class(&self, layout: &Layout) -> Class {
        let keys = self.entries.iter().map(|entry| entry.0).chain([self.low]).chain(self.high);
        let longest = keys.map(|key| key.len as usize).max().unwrap_or(0);
        let bytes = (10 * (longest + ENTRY_BYTES)).next_power_of_two();
        Class::of(bytes.clamp(layout.geometry.tree_node_bytes as usize, layout.largest.bytes()))
    }

    /// Whether the node can stay at `address`.
    pub(super) fn fits(&self, address: Address, layout: &Layout) -> bool {
        let (bytes, room) = (self.bytes(), address.class().room());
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
        self.entries.extend(right.entries);
        Draft { high: right.high, old_bytes: 0, added: 0..0, ..self }
    }

    /// Cuts the node into pieces that each fit `class`.
    ///
    /// Keys that arrive in ascending order would leave half-empty nodes behind them, so after such
    /// keys the pieces are filled and the cut follows the last. Otherwise the pieces are equal.
    pub(super) fn cut(&self, bytes: &Arena, class: Class) -> Vec<Draft> {
        let size = |rank: usize| self.entries[rank].0.len as usize + ENTRY_BYTES;
        let (count, least) = (self.entries.len(), 1 + usize::from(self.level > 0));
        let ascending = self.added.len() > 1 || (self.added.end == count && count > 0);
        let total: usize = (0..count).map(size).sum();
        let full = class.room() * 15 / 16;
        let target = if ascending { full } else { total / (total / full + 1).max(2) + 1 };

        let (mut pieces, mut start, mut low) = (Vec::new(), 0, self.low);
        while start < count || pieces.is_empty() {
            let fence =
                |end: usize| if end < count { Some(self.separator(bytes, end)) } else { self.high };
            let (mut end, mut filled) = (start, 0);
            while end < count {
                let fences = (low.len + fence(end + 1).unwrap_or_default().len) as usize;
                let overflows = HEADER_BYTES + fences + filled + size(end) > class.room();
                let after_run =
                    ascending && end == self.added.end && pieces.is_empty() && filled > full / 2;
                if end - start >= least && (overflows || filled >= target || after_run) {
                    break;
                }
                filled += size(end);
                end += 1;
            }
            let (high, entries) = (fence(end), self.entries[start..end].to_vec());
            pieces.push(Draft {
                low,
                high,
                entries,
                ..Draft::root(self.table, self.level, Vec::new())
            });
            (start, low) = (end, high.unwrap_or_default());
        }
        pieces
    }

    /// The shortest fence between the entry at `rank` and the one before.
    fn separator(&self, bytes: &Arena, rank: usize) -> Span {
        let (left, right) = (self.entries[rank - 1].0, self.entries[rank].0);
        let shared = bytes[left].iter().zip(&bytes[right]).take_while(|(a, b)| a == b).count();
        if self.level == 0 { Span { len: shared as u32 + 1, ..right } } else { right }
    }
}

impl Workspace {
    /// The draft of a held node, made if it is the first change.
    pub(super) fn draft(&mut self, address: Address) -> &mut Draft {
        let payload = (!self.drafts.contains_key(&address)).then(|| self.span(address));
        let decode = || Draft::decode(&self.bytes, payload?);
        self.drafts.entry(address).or_insert_with(|| decode().expect("it was checked to be a node"))
    }

    /// Points `key` at `record` in a held leaf, or takes it out.
    pub(crate) fn edit_leaf(&mut self, leaf: Address, key: &[u8], record: Option<Address>) {
        let entry = record.map(|record| (self.bytes.push(key), record));
        self.draft(leaf);
        let draft = self.drafts.get_mut(&leaf).expect("it was just drafted");
        let ranks = match draft.entries.binary_search_by(|entry| compare(&self.bytes[entry.0], key))
        {
            Ok(rank) => rank..rank + 1,
            Err(rank) => rank..rank,
        };
        draft.splice(ranks, entry.as_slice());
    }
}
