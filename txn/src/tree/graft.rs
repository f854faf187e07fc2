//! Building leaves apart from their tree, and adding them after its last.

use std::ops::Range;

use super::draft::{class_for, fullest};
use super::node::{HEADER_BYTES, write_node};
use super::{Draft, Editor, Node, Tree};
use crate::address::Class;
use crate::coordinator::Addresses;
use crate::layout::Layout;
use crate::setback::Setback;
use crate::{Address, Error, Rows, TableId};

/// How sorted rows are shared out among new leaves. Those are as full as ascending inserts would leave them.
pub(crate) struct NewLeaves {
    pub(crate) class: Class,
    /// For each, its first row, and how much of that row's key is its low fence.
    starts: Vec<(usize, usize)>,
    end: usize,
}

impl NewLeaves {
    /// For the rows of `ranks`, of which there is one at least. If they `are_first`, the table has no others.
    pub(crate) fn plan(
        layout: &Layout,
        rows: &Rows,
        ranks: Range<usize>,
        are_first: bool,
    ) -> NewLeaves {
        let longest = ranks.clone().map(|rank| rows.key(rank).len()).max().unwrap_or(0);
        let class = class_for(longest, layout);
        let room = fullest(class).min(class.room().saturating_sub(HEADER_BYTES + 2 * longest));
        let mut starts =
            vec![(ranks.start, if are_first { 0 } else { rows.key(ranks.start).len() })];
        let mut filled = 0;
        for rank in ranks.clone() {
            let key = rows.key(rank);
            if filled > 0 && filled + Node::entry_bytes(key) > room {
                let shared = key.iter().zip(rows.key(rank - 1)).take_while(|(a, b)| a == b).count();
                starts.push((rank, shared + 1));
                filled = 0;
            }
            filled += Node::entry_bytes(key);
        }
        NewLeaves { class, starts, end: ranks.end }
    }

    pub(crate) fn count(&self) -> usize {
        self.starts.len()
    }

    /// The rows of a leaf.
    pub(crate) fn ranks(&self, leaf: usize) -> Range<usize> {
        self.starts[leaf].0..self.starts.get(leaf + 1).map_or(self.end, |next| next.0)
    }

    /// The low fence of a leaf, or `None` beyond the last.
    pub(crate) fn fence<'a>(&self, rows: &'a Rows, leaf: usize) -> Option<&'a [u8]> {
        self.starts.get(leaf).map(|&(rank, bytes)| &rows.key(rank)[..bytes])
    }

    /// The size of a leaf's payload, and what writes it, given where its `records` are.
    pub(crate) fn payload(
        &self,
        table: TableId,
        rows: &Rows,
        leaf: usize,
        records: &[Address],
    ) -> (usize, impl FnOnce(&mut [u8])) {
        let low = self.fence(rows, leaf).expect("there is such a leaf");
        let high = self.fence(rows, leaf + 1);
        let keys = self.ranks(leaf).map(|rank| rows.key(rank));
        let entry_bytes: usize = keys.clone().map(Node::entry_bytes).sum();
        let bytes = HEADER_BYTES + low.len() + high.map_or(0, <[u8]>::len) + entry_bytes;
        let entries = keys.zip(records.iter().copied());
        (bytes, move |payload| write_node(payload, table, 0, (low, high), entries))
    }
}

impl Editor<'_> {
    /// Ends the tree's last leaf at the first of the fences, and adds `leaves` after it. Only an empty tree takes
    /// an empty fence. If the tree's keys do not leave room for them, the error is [`Error::Exists`].
    pub(crate) async fn graft(
        &mut self,
        tree: Tree,
        leaves: &[(&[u8], Address)],
    ) -> Result<(), Setback> {
        let (fence, _) = leaves[0];
        let path = self.edits.path_to_leaf(self.coordinator, tree, fence).await?;
        let last = path.address;
        self.hold(vec![last]).await?;
        let leaf = self.edits.held_leaf(self.coordinator, path, fence)?.ok_or(Setback::Stale)?;
        let ends_below = match leaf.len().checked_sub(1) {
            Some(rank) => leaf.entry(rank).0 < fence,
            None => last == tree.root && fence.is_empty(),
        };
        if leaf.high.is_some() || !ends_below {
            return Err(Error::Exists.into());
        }

        let stash = |&(low, address): &(&[u8], Address)| (self.coordinator.stash(low), address);
        let new = Vec::from_iter(leaves.iter().map(stash));
        self.edits.draft(self.coordinator, last).high = Some(new[0].0);
        let parent = self.hold_parents(&[last], Addresses::new()).await?[0];
        let draft = self.edits.drafts.remove(&last).expect("it was drafted");
        let mut entries = match draft.is_bare() {
            true => Vec::new(),
            false => self.split(draft, parent.map(|_| last)).await?,
        };
        entries.extend(new);
        match parent {
            Some(parent) => {
                let rank = self.rank_in(parent, last);
                self.edits.draft(self.coordinator, parent).splice(rank..rank + 1, &entries);
            }
            None => self.edits.replace(last, Some(Draft::root(tree.table, 1, entries))),
        }
        self.rebalance(Addresses::new()).await
    }
}
