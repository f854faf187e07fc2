//! One step of a descent, with no verb. A caller that has many keys takes them down together, and
//! posts the READs itself.

use parking_lot::MutexGuard;
use smallvec::SmallVec;

use super::{Node, NodeCache, Seek, Tree, node_payload};
use crate::coordinator::Coordinator;
use crate::{Address, Conflict, Error, Result, TableId};

/// A node that has yet to be read, and how it was come by.
///
/// Begin with [`Path::root`]. Then [`Path::descend`] as far as the cache goes, read the node,
/// [`Path::arrive`] at it, and go [`Path::down`] from it, until it is a leaf.
#[derive(Clone, Copy)]
pub(crate) struct Path {
    pub(crate) address: Address,
    /// What its parent says. `None` for a root that is not cached.
    pub(super) level: Option<u8>,
    parent: Option<Address>,
    pub(super) table: TableId,
    is_dropped: bool,
}

/// The inner nodes that the coordinator's lane remembers.
#[inline]
pub(super) fn cached_nodes(coordinator: &Coordinator) -> MutexGuard<'_, NodeCache> {
    coordinator.session().nodes.lock(coordinator.lane())
}

impl Path {
    pub(crate) fn root(tree: Tree) -> Path {
        let Tree { table, root, is_dropped } = tree;
        Path { address: root, level: None, parent: None, table, is_dropped }
    }

    /// Follows cached nodes towards `seek`, no lower than `level`.
    pub(crate) fn descend(mut self, coordinator: &Coordinator, seek: Seek<'_>, level: u8) -> Path {
        let nodes = cached_nodes(coordinator);
        while self.level.is_none_or(|at| at > level) {
            let is_right = |node: &Node<'_>| {
                node.table == self.table
                    && self.level.is_none_or(|at| at == node.level)
                    && node.covers(seek)
            };
            match nodes.get(self.address).filter(is_right) {
                Some(node) if node.level > level => self = self.down(node, seek),
                Some(node) => return Path { level: Some(node.level), ..self },
                None => break,
            }
        }
        self
    }

    /// The node in `payload`, which was read from this path, if it covers `seek`. If it does not, the
    /// cached parent that led here is forgotten, and the descent must start again.
    pub(crate) fn arrive<'p>(
        self,
        coordinator: &Coordinator,
        payload: &'p [u8],
        seek: Seek<'_>,
    ) -> Result<Option<Node<'p>>> {
        let payload = node_payload(coordinator.layout(), self.address, payload);
        let node =
            Node::parse(payload).filter(|node| node.table == self.table && node.covers(seek));
        // The root stays where it is, and changes level. Any other node keeps its level.
        let node = node.filter(|node| self.parent.is_none() || self.level == Some(node.level));
        match (node, self.parent) {
            (Some(node), _) if node.level > 0 => {
                cached_nodes(coordinator).insert(self.address, payload);
            }
            (Some(_), Some(_)) => {}
            (Some(_), None) => cached_nodes(coordinator).remove(self.address),
            (None, Some(parent)) => cached_nodes(coordinator).remove(parent),
            (None, None) if self.is_dropped => return Err(Conflict::Changed.into()),
            (None, None) => {
                let message = format!("the root at {:?} is not a node of its table", self.address);
                return Err(Error::Corrupt(message));
            }
        }
        Ok(node)
    }

    /// Whether this is a leaf that its cached parent leads to for `seek`.
    pub(super) fn is_chosen_for(self, coordinator: &Coordinator, seek: Seek<'_>) -> bool {
        let nodes = cached_nodes(coordinator);
        let parent = self.parent.and_then(|parent| nodes.get(parent));
        let is_right =
            |node: &Node<'_>| node.table == self.table && node.level == 1 && node.covers(seek);
        parent.filter(is_right).is_some_and(|parent| parent.child(seek) == self.address)
    }

    /// The leaves beyond this one, as far as its cached parent has them, from `first` up to `last`, or down.
    pub(super) fn siblings(
        self,
        coordinator: &Coordinator,
        (first, last): (Seek<'_>, Seek<'_>),
        most: usize,
    ) -> SmallVec<[Path; 4]> {
        let nodes = cached_nodes(coordinator);
        let parent = self.parent.and_then(|parent| nodes.get(parent));
        let Some(parent) = parent.filter(|node| node.table == self.table && node.level == 1) else {
            return SmallVec::new();
        };
        let [first, last] = [first, last].map(|seek| parent.child_rank(seek));
        let rank = |step| if first < last { first + step } else { first - step };
        let sibling = |step| Path { address: parent.entry(rank(step)).1, ..self };
        (1..=first.abs_diff(last).min(most)).map(sibling).collect()
    }

    /// The way on from the inner `node` at this path.
    #[inline]
    pub(crate) fn down(self, node: Node<'_>, seek: Seek<'_>) -> Path {
        let address = node.child(seek);
        Path { address, level: Some(node.level - 1), parent: Some(self.address), ..self }
    }

    /// For a node that has not been what its parent says for longer than any commit can explain.
    pub(crate) fn corrupt(self) -> Error {
        let address = self.address;
        Error::Corrupt(format!(
            "the object at {address:?} is not the tree node that its parent says"
        ))
    }
}
