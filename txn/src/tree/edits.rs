//! One transaction's changes to trees, from the first leaf to the log entry.

use std::collections::BTreeMap;

use hashbrown::hash_map::Entry;

use super::path::cached_nodes;
use super::{Draft, Node, Patch, Path, Seek, Tree};
use crate::address::AddressMap;
use crate::coordinator::{Coordinator, EntryWriter};
use crate::{Address, Result, TableId};

/// The nodes that a transaction has changed, in any number of trees.
///
/// For each key that comes, goes or moves, take [`Edits::path_to_leaf`]. Hold those leaves, all in one
/// round, and confirm each with [`Edits::held_leaf`]. Then [`Edits::set`] the keys, and have an
/// [`Editor`](super::Editor) rebalance. The drafts refer to what the coordinator holds, so they must
/// be withdrawn when that is released.
#[derive(Default)]
pub(crate) struct Edits {
    pub(super) drafts: BTreeMap<Address, Draft>,
    /// Changed leaves that have needed no draft.
    patches: AddressMap<Patch>,
    /// The trees that paths have been asked for.
    trees: Vec<Tree>,
    /// Tables whose root has turned out not to be a leaf, which a small cache may forget.
    multi_level: Vec<TableId>,
    /// Whether rows are being taken from the front of a range. Their leaves will soon be empty, so none is joined
    /// to its sibling before that.
    pub(crate) is_draining: bool,
}

impl Edits {
    /// The leaf in which `key` probably belongs. The leaf itself is not read.
    pub(crate) async fn path_to_leaf(
        &mut self,
        coordinator: &mut Coordinator,
        tree: Tree,
        key: &[u8],
    ) -> Result<Path> {
        // Keys come table by table, so this keeps the list short.
        if self.trees.last().is_none_or(|last| last.table != tree.table) {
            self.trees.push(tree);
        }
        let path = Path::root(tree).descend(coordinator, Seek::At(key), 0);
        match path.level {
            Some(0) => Ok(path),
            // A root that is not cached is most likely a leaf.
            None if !self.multi_level.contains(&tree.table) => Ok(path),
            _ => Box::pin(tree.locate(coordinator, Seek::At(key), 0)).await,
        }
    }

    /// Whether the cached parent of the leaf at `path` sends `key` there too.
    pub(crate) fn shares_leaf(coordinator: &Coordinator, path: Path, key: &[u8]) -> bool {
        path.is_chosen_for(coordinator, Seek::At(key))
    }

    /// The held node at `path`, as it is stored, if it is the leaf of `key`. If it is not, the next
    /// path will be better.
    pub(crate) fn held_leaf<'c>(
        &mut self,
        coordinator: &'c Coordinator,
        path: Path,
        key: &[u8],
    ) -> Result<Option<Node<'c>>> {
        let payload = coordinator.held().payload(path.address);
        let Some(node) = path.arrive(coordinator, payload, Seek::At(key))? else { return Ok(None) };
        if node.level > 0 && !self.multi_level.contains(&path.table) {
            self.multi_level.push(path.table);
        }
        Ok((node.level == 0).then_some(node))
    }

    /// Points `key` at `record` in a leaf that has been confirmed, or takes it out.
    pub(crate) fn set(
        &mut self,
        coordinator: &mut Coordinator,
        leaf: Path,
        key: &[u8],
        record: Option<Address>,
    ) {
        if self.patch(coordinator, leaf.address, key, record) {
            return;
        }
        let entry = record.map(|record| (coordinator.stash(key), record));
        let draft = self.draft(coordinator, leaf.address);
        assert!(draft.level == 0 && draft.table == leaf.table, "the leaf was confirmed");
        let ranks = draft.ranks_of(coordinator.held().bytes(), key);
        draft.splice(ranks, entry.as_slice());
    }

    /// Makes the change without a draft, if it can.
    fn patch(
        &mut self,
        coordinator: &mut Coordinator,
        leaf: Address,
        key: &[u8],
        record: Option<Address>,
    ) -> bool {
        let patch = match self.patches.entry(leaf) {
            Entry::Occupied(patch) => Some(patch.into_mut()),
            Entry::Vacant(_) if self.drafts.contains_key(&leaf) => None,
            Entry::Vacant(vacant) => Patch::of_held(coordinator, leaf).map(|it| vacant.insert(it)),
        };
        patch.is_some_and(|patch| patch.set(coordinator, key, record))
    }

    /// The draft of a held node, made if it has none.
    pub(super) fn draft(&mut self, coordinator: &Coordinator, address: Address) -> &mut Draft {
        let mut so_far =
            || Draft::of_held(coordinator, address, self.patches.remove(&address).as_ref());
        self.drafts.entry(address).or_insert_with(|| so_far().expect("it was checked to be a node"))
    }

    /// A copy of a held node as this transaction has left it, or `None` if the object is no node.
    pub(super) fn current(&self, coordinator: &Coordinator, address: Address) -> Option<Draft> {
        let undrafted = || Draft::of_held(coordinator, address, self.patches.get(&address));
        self.drafts.get(&address).cloned().or_else(undrafted)
    }

    /// Makes `draft` the new contents of a held slot, or with `None` forgets what they were to be.
    pub(super) fn replace(&mut self, address: Address, draft: Option<Draft>) {
        self.patches.remove(&address);
        match draft {
            Some(draft) => self.drafts.insert(address, draft),
            None => self.drafts.remove(&address),
        };
    }

    pub(super) fn tree(&self, table: TableId) -> Tree {
        let tree = self.trees.iter().find(|tree| tree.table == table);
        *tree.expect("every change begins with a path to a leaf")
    }

    /// Adds the changed nodes to a log entry.
    pub(crate) fn write_images(&self, entry: &mut EntryWriter<'_>) {
        let bytes = entry.held().bytes();
        for (&address, patch) in &self.patches {
            assert!(!self.drafts.contains_key(&address), "a node has one new image");
            let new = &bytes[patch.payload()];
            entry.write_held(address, new.len(), |payload| payload.copy_from_slice(new));
        }
        for (&address, draft) in &self.drafts {
            debug_assert!(draft.is_in_order(bytes), "a node's keys ascend within its fences");
            entry.write_held(address, draft.bytes(), |payload| draft.encode(bytes, payload));
        }
    }

    /// Whether a node has been split, joined or moved, so that some keys now belong elsewhere.
    #[inline]
    pub(crate) fn has_reshaped(&self) -> bool {
        self.drafts.values().any(|draft| draft.level > 0)
    }

    /// Once the entry is handed in: caches the inner nodes that it has, and forgets whatever it `freed`.
    pub(crate) fn note_commit(
        &mut self,
        coordinator: &Coordinator,
        freed: impl Iterator<Item = Address>,
    ) {
        if self.drafts.is_empty() {
            return;
        }
        let mut nodes = cached_nodes(coordinator);
        freed.for_each(|address| nodes.remove(address));
        for (address, draft) in std::mem::take(&mut self.drafts) {
            nodes.remove(address);
            if draft.level > 0 {
                let mut payload = vec![0; draft.bytes()];
                draft.encode(coordinator.held().bytes(), &mut payload);
                nodes.insert(address, &payload);
            }
        }
    }

    /// Forgets the drafts, but keeps what has been learned of the trees' heights for another try.
    pub(crate) fn withdraw(&mut self) {
        self.drafts.clear();
        self.patches.clear();
        self.trees.clear();
    }

    /// Forgets everything.
    pub(crate) fn reset(&mut self) {
        self.withdraw();
        self.multi_level.clear();
        self.is_draining = false;
    }
}
