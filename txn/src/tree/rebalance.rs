//! Splitting nodes that have grown and joining nodes that have dwindled, from the leaves up. It all
//! commits with the transaction that caused it.

use pandora_rdma::Span;

use super::path::cached_nodes;
use super::{Draft, Edits, Node, Path, Seek, Tree};
use crate::address::Class;
use crate::alloc::Allocator;
use crate::coordinator::{Addresses, Coordinator};
use crate::setback::Setback;
use crate::{Address, Conflict, Error, Result};

/// How far to go to keep a tree in shape.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Rebalancing {
    /// Split nodes at their best size, and join those that are thin.
    #[default]
    Eager,
    /// For a cluster that is full: split only a node that does not fit its slot, and join none.
    Lazy,
    /// The same for keys that come in ascending order, and must fit: a split leaves full nodes behind.
    Tight,
}

/// Changes the shape of trees. This is all that it needs of a transaction.
pub(crate) struct Editor<'a> {
    pub(super) coordinator: &'a mut Coordinator,
    pub(super) allocator: &'a mut Allocator,
    pub(super) edits: &'a mut Edits,
    rebalancing: Rebalancing,
    /// Free slots that are held for the splits to come.
    spares: Vec<Address>,
}

impl<'a> Editor<'a> {
    pub(crate) fn new(
        coordinator: &'a mut Coordinator,
        allocator: &'a mut Allocator,
        edits: &'a mut Edits,
        rebalancing: Rebalancing,
    ) -> Editor<'a> {
        Editor { coordinator, allocator, edits, rebalancing, spares: Vec::new() }
    }

    /// Holds nodes, descriptors and free slots. If one is refused, stops trusting what led to it, so
    /// that the next plan does not wait for something that it does not need.
    pub(crate) async fn hold(&mut self, addresses: impl Into<Addresses>) -> Result<(), Setback> {
        let addresses = addresses.into();
        let has_no_drafts = self.coordinator.held().is_empty();
        loop {
            let refusals = self.coordinator.try_hold(&addresses).await?;
            if refusals.is_empty() {
                return Ok(());
            }
            let mut is_needed = true;
            for refusal in &refusals {
                let is_ceded = self.allocator.cede(self.coordinator, refusal);
                let is_stale =
                    refusal.is_record && !self.coordinator.is_finishing(refusal.obstacle);
                if !is_ceded && is_stale {
                    cached_nodes(self.coordinator).clear();
                }
                is_needed &= !is_ceded && !is_stale;
            }
            if !is_needed {
                return Err(Setback::Busy(None));
            }
            Box::pin(self.coordinator.hold_in_turn(&refusals, has_no_drafts)).await?;
        }
    }

    /// Holds a slot that is to be claimed or freed, and its descriptor.
    async fn hold_slot(&mut self, slot: Address) -> Result<(), Setback> {
        self.hold(vec![slot, self.coordinator.layout().descriptor_of(slot)]).await
    }

    /// Creates an empty tree, whose root is a slot that the allocator has proposed.
    pub(crate) async fn create(&mut self, tree: Tree) -> Result<(), Setback> {
        self.hold_slot(tree.root).await?;
        // The caller has written this address down, so no other will do.
        self.allocator.claim(self.coordinator, tree.root).map_err(|_| Conflict::Changed)?;
        self.edits.drafts.insert(tree.root, Draft::root(tree.table, 0, Vec::new()));
        Ok(())
    }

    /// Frees every node of a tree that has no keys left.
    pub(crate) async fn destroy(&mut self, tree: Tree) -> Result<(), Setback> {
        let mut nodes = vec![tree.root];
        while let Some(address) = nodes.pop() {
            self.hold_slot(address).await?;
            if self.current(address)?.level > 0 {
                nodes.extend(self.children(address));
            }
            self.free(address)?;
        }
        Ok(())
    }

    /// Makes every drafted leaf, and then each level above, fit its place. Its first round also holds `others`.
    pub(crate) async fn rebalance(&mut self, mut others: Addresses) -> Result<(), Setback> {
        let mut level: Vec<Address> = self.edits.drafts.keys().copied().collect();
        loop {
            level.retain(|&node| self.is_unbalanced(node));
            if level.is_empty() && others.is_empty() {
                return Ok(());
            }
            level = Box::pin(self.rebalance_level(&level, std::mem::take(&mut others))).await?;
        }
    }

    /// Returns the nodes' parents, which may now be unbalanced in turn.
    async fn rebalance_level(
        &mut self,
        nodes: &[Address],
        others: Addresses,
    ) -> Result<Vec<Address>, Setback> {
        let parents = self.hold_parents(nodes, others).await?;
        for (&node, &parent) in nodes.iter().zip(&parents) {
            match parent {
                // It has been joined to a sibling.
                _ if !self.is_unbalanced(node) => {}
                Some(parent) => self.rebalance_child(parent, node).await?,
                None => self.rebalance_root(node).await?,
            }
        }
        let mut parents = Vec::from_iter(parents.into_iter().flatten());
        parents.sort_unstable();
        parents.dedup();
        Ok(parents)
    }

    fn is_unbalanced(&self, node: Address) -> bool {
        self.edits.drafts.contains_key(&node) && (self.must_split(node) || self.should_join(node))
    }

    fn must_split(&self, address: Address) -> bool {
        let draft = &self.edits.drafts[&address];
        match self.rebalancing {
            Rebalancing::Eager => !draft.fits(address, self.coordinator.layout()),
            Rebalancing::Lazy | Rebalancing::Tight => draft.bytes() > address.class().room(),
        }
    }

    fn should_join(&self, address: Address) -> bool {
        let draft = &self.edits.drafts[&address];
        let may_stay_thin = self.edits.is_draining && draft.level == 0 && !draft.is_bare();
        self.rebalancing == Rebalancing::Eager && draft.has_dwindled(address) && !may_stay_thin
    }

    /// Holds the parents of drafted nodes, of which a root has none. The same round holds most of the slots
    /// and descriptors that the nodes will need, and whatever is `wanted` already.
    pub(super) async fn hold_parents(
        &mut self,
        nodes: &[Address],
        mut wanted: Addresses,
    ) -> Result<Vec<Option<Address>>, Setback> {
        let mut paths = Vec::with_capacity(nodes.len());
        for &node in nodes {
            let path = self.locate_parent(node).await?;
            if let Some(path) = path {
                wanted.push(path.address);
                self.foresee(node, &mut wanted).await?;
            }
            paths.push(path);
        }
        // They are taken from the end, and neighbouring nodes should lie in the order of their keys.
        self.spares.reverse();
        self.hold(wanted).await?;
        for &slot in &self.spares {
            self.allocator.confirm(self.coordinator, slot)?;
        }
        let confirm = |(&node, path): (_, Option<Path>)| {
            path.map(|path| self.confirm_parent(path, node)).transpose()
        };
        nodes.iter().zip(paths).map(confirm).collect()
    }

    /// No node of the parent's level has been split or joined yet, so the stored tree still leads there.
    async fn locate_parent(&mut self, child: Address) -> Result<Option<Path>> {
        let Draft { table, level, low, .. } = self.edits.drafts[&child];
        let tree = self.edits.tree(table);
        if child == tree.root {
            return Ok(None);
        }
        let low = self.coordinator.held().bytes()[low].to_vec();
        tree.locate(self.coordinator, Seek::At(&low), level + 1).await.map(Some)
    }

    /// The address of the held node at `path`, if that is the parent of `child`.
    fn confirm_parent(&self, path: Path, child: Address) -> Result<Address, Setback> {
        let Draft { level, low, .. } = self.edits.drafts[&child];
        let held = self.coordinator.held();
        let seek = Seek::At(&held.bytes()[low]);
        match path.arrive(self.coordinator, held.payload(path.address), seek)? {
            Some(parent) if parent.level == level + 1 => Ok(path.address),
            _ => Err(Setback::Stale),
        }
    }

    /// Adds what joining or splitting `node` will probably need. Whatever is missing costs a further round.
    async fn foresee(&mut self, node: Address, wanted: &mut Addresses) -> Result<(), Setback> {
        if self.should_join(node) {
            wanted.push(self.coordinator.layout().descriptor_of(node));
        } else if self.rebalancing == Rebalancing::Eager {
            let draft = &self.edits.drafts[&node];
            let class = draft.class(self.coordinator.layout());
            for _ in 1..draft.likely_pieces(class) {
                let slot = self.allocator.propose(self.coordinator, class).await?;
                wanted.extend([slot, self.coordinator.layout().descriptor_of(slot)]);
                self.spares.push(slot);
            }
        }
        Ok(())
    }

    async fn rebalance_child(
        &mut self,
        parent: Address,
        mut child: Address,
    ) -> Result<(), Setback> {
        while self.should_join(child) {
            let Some(joined) = self.join(parent, child).await? else { break };
            child = joined;
        }
        if self.must_split(child) {
            let draft = self.edits.drafts.remove(&child).expect("it was drafted");
            let pieces = self.split(draft, Some(child)).await?;
            let rank = self.rank_in(parent, child);
            self.edits.draft(self.coordinator, parent).splice(rank..rank + 1, &pieces);
        }
        Ok(())
    }

    /// The root never moves, so that a table is one address. It grows by pushing its entries down,
    /// and shrinks by taking over those of an only child.
    async fn rebalance_root(&mut self, root: Address) -> Result<(), Setback> {
        while let Some(child) = self.edits.drafts[&root].only_child() {
            self.hold_slot(child).await?;
            let draft = self.current(child)?;
            if !draft.fits(root, self.coordinator.layout()) {
                break;
            }
            self.free(child)?;
            self.edits.drafts.insert(root, draft);
        }
        while self.must_split(root) {
            let draft = self.edits.drafts.remove(&root).expect("it was drafted");
            let Draft { table, level, .. } = draft;
            let entries = self.split(draft, None).await?;
            self.edits.drafts.insert(root, Draft::root(table, level + 1, entries));
        }
        Ok(())
    }

    /// Joins a node to a sibling, if it has one and that is worth it. Returns the joined node.
    async fn join(&mut self, parent: Address, child: Address) -> Result<Option<Address>, Setback> {
        let children = self.children(parent);
        let rank = self.rank_in(parent, child).saturating_sub(1);
        let Some(&[left, right]) = children.get(rank..rank + 2) else {
            // Joining the parent to its sibling gives this node siblings.
            self.edits.draft(self.coordinator, parent);
            return Ok(None);
        };
        self.hold(vec![left, right, self.coordinator.layout().descriptor_of(right)]).await?;
        let first = self.current(left)?;
        let second = self.current(right)?;
        let only_children = [second.only_child(), first.only_child()];
        let joined = first.join(second);
        if !self.edits.drafts[&child].is_bare() && joined.bytes() > left.class().room() * 3 / 4 {
            return Ok(None);
        }
        self.free(right)?;
        self.edits.replace(left, Some(joined));
        self.edits.draft(self.coordinator, parent).splice(rank + 1..rank + 2, &[]);
        // An only child that was emptied had no sibling to join until now.
        let is_bare = |node: &Address| self.edits.drafts.get(node).is_some_and(Draft::is_bare);
        if let Some(emptied) = only_children.into_iter().flatten().find(is_bare) {
            Box::pin(self.rebalance_child(left, emptied)).await?;
        }
        Ok(Some(left))
    }

    /// Cuts a draft into nodes, the first at `home` if it fits there. Returns their parent's entries.
    pub(super) async fn split(
        &mut self,
        draft: Draft,
        home: Option<Address>,
    ) -> Result<Vec<(Span, Address)>, Setback> {
        let class = draft.class(self.coordinator.layout());
        let is_tight = self.rebalancing == Rebalancing::Tight;
        let pieces = draft.cut(self.coordinator.held().bytes(), class, is_tight);
        let kept = home.filter(|home| pieces[0].bytes() <= home.class().room());
        let vacated = home.filter(|_| kept.is_none());
        let mut new = Vec::new();
        for piece in &pieces[usize::from(kept.is_some())..] {
            let class = class.max(Class::holding(piece.bytes()));
            new.push(match self.spares.iter().rposition(|spare| spare.class() == class) {
                Some(at) => self.spares.remove(at),
                None => self.allocator.propose(self.coordinator, class).await?,
            });
        }

        let layout = self.coordinator.layout();
        let slots = new.iter().chain(&vacated);
        self.hold(
            slots.flat_map(|&slot| [slot, layout.descriptor_of(slot)]).collect::<Addresses>(),
        )
        .await?;
        for &slot in &new {
            self.allocator.claim(self.coordinator, slot)?;
        }
        if let Some(slot) = vacated {
            self.free(slot)?;
        }

        let mut entries = Vec::with_capacity(pieces.len());
        for (address, piece) in kept.into_iter().chain(new).zip(pieces) {
            entries.push((piece.low, address));
            self.edits.drafts.insert(address, piece);
        }
        Ok(entries)
    }

    /// Frees a held node, whose descriptor is held too.
    pub(super) fn free(&mut self, address: Address) -> Result<()> {
        self.edits.replace(address, None);
        self.allocator.free_held(self.coordinator, address)
    }

    /// A copy of a held node, as this transaction has left it.
    pub(super) fn current(&self, address: Address) -> Result<Draft> {
        let draft = self.edits.current(self.coordinator, address);
        draft.ok_or_else(|| Error::Corrupt(format!("the child at {address:?} is not a node")))
    }

    /// The children of a held inner node, as this transaction has left them.
    pub(super) fn children(&self, parent: Address) -> Vec<Address> {
        if let Some(draft) = self.edits.drafts.get(&parent) {
            return draft.children().collect();
        }
        let stored = Node::parse(self.coordinator.held().payload(parent));
        stored.into_iter().flat_map(Node::entries).map(|(_, child)| child).collect()
    }

    pub(super) fn rank_in(&self, parent: Address, child: Address) -> usize {
        let rank = self.children(parent).iter().position(|&address| address == child);
        rank.expect("a latched parent points to the latched child that it covers")
    }
}
