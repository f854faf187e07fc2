//! Splitting nodes that have grown and joining nodes that have dwindled, from the leaves up. It all
//! commits with the transaction that caused it.

use pandora_rdma::Span;

use super::{Draft, Node, Seek};
use crate::address::Class;
use crate::tx::{Setback, Transaction};
use crate::{Address, Conflict, Error, Result};

impl Transaction {
    /// Makes every drafted leaf, and then each level above, fit its place.
    pub(crate) async fn rebalance(&mut self) -> Result<(), Setback> {
        let mut level: Vec<Address> = self.work.drafts.keys().copied().collect();
        while !level.is_empty() {
            let mut parents = Vec::new();
            for address in level {
                // It may have been joined to a sibling.
                let Some(draft) = self.work.drafts.get(&address) else { continue };
                if !self.fits(draft, address) || (draft.has_dwindled(address) && !self.work.frugal)
                {
                    parents.extend(Box::pin(self.rebalance_node(address)).await?);
                }
            }
            parents.sort_unstable();
            parents.dedup();
            level = parents;
        }
        Ok(())
    }

    /// Whether a node can stay at `address`. In a full cluster it does whenever it can.
    fn fits(&self, draft: &Draft, address: Address) -> bool {
        match self.work.frugal {
            true => draft.bytes() <= address.class().room(),
            false => draft.fits(address, &self.net.session.layout),
        }
    }

    /// Returns the parent, if that has changed.
    async fn rebalance_node(&mut self, address: Address) -> Result<Option<Address>, Setback> {
        if address == self.root(self.work.drafts[&address].table).await? {
            return self.rebalance_root(address).await.map(|()| None);
        }
        let parent = self.hold_parent(address).await?;
        self.rebalance_child(parent, address).await?;
        Ok(self.work.drafts.contains_key(&parent).then_some(parent))
    }

    async fn rebalance_child(
        &mut self,
        parent: Address,
        mut address: Address,
    ) -> Result<(), Setback> {
        while self.work.drafts[&address].has_dwindled(address) && !self.work.frugal {
            let Some(joined) = self.join(parent, address).await? else { break };
            address = joined;
        }
        if !self.fits(&self.work.drafts[&address], address) {
            let draft = self.work.drafts.remove(&address).expect("it was drafted");
            let pieces = self.spread(draft, Some(address)).await?;
            let rank = self.rank_in(parent, address);
            self.work.draft(parent).splice(rank..rank + 1, &pieces);
        }
        Ok(())
    }

    /// Latches the parent of a drafted node. No node of that level has been split or joined yet, so
    /// the stored tree still leads there.
    async fn hold_parent(&mut self, child: Address) -> Result<Address, Setback> {
        let draft = &self.work.drafts[&child];
        let (table, level, low) =
            (draft.table, draft.level + 1, self.work.bytes[draft.low].to_vec());
        let path = self.locate(table, Seek::At(&low), level).await?;
        self.hold(vec![path.address]).await?;
        match self.arrive(table, path, self.work.payload(path.address), Seek::At(&low))? {
            Some(parent) if parent.level == level => Ok(path.address),
            _ => Err(Setback::Stale),
        }
    }

    /// The children of a held inner node, as this transaction has left them.
    fn children(&self, parent: Address) -> Vec<Address> {
        match self.work.drafts.get(&parent) {
            Some(draft) => draft.entries.iter().map(|entry| entry.1).collect(),
            None => Node::parse(self.work.payload(parent))
                .into_iter()
                .flat_map(Node::entries)
                .map(|e| e.1)
                .collect(),
        }
    }

    fn rank_in(&self, parent: Address, child: Address) -> usize {
        let rank = self.children(parent).iter().position(|&address| address == child);
        rank.expect("a latched parent points to the latched child that it covers")
    }

    /// A copy of a held node, as this transaction has left it.
    fn current(&self, address: Address) -> Result<Draft> {
        let stored = || Draft::decode(&self.work.bytes, self.work.span(address));
        let draft = self.work.drafts.get(&address).cloned().or_else(stored);
        draft.ok_or_else(|| Error::Corrupt(format!("the child at {address:?} is not a node")))
    }

    /// Joins a node to a sibling, if it has one and that is worth it. Returns the joined node.
    async fn join(
        &mut self,
        parent: Address,
        address: Address,
    ) -> Result<Option<Address>, Setback> {
        let (children, rank) =
            (self.children(parent), self.rank_in(parent, address).saturating_sub(1));
        let Some(&[left, right]) = children.get(rank..rank + 2) else {
            // Joining the parent to its sibling gives this node siblings.
            self.work.draft(parent);
            return Ok(None);
        };
        let layout = &self.net.session.layout;
        self.hold(vec![left, right, layout.descriptor_of(right)]).await?;
        let halves = [self.current(left)?, self.current(right)?];
        let only_children: Vec<Address> = halves.iter().filter_map(Draft::only_child).collect();
        let [first, second] = halves;
        let joined = first.join(second);
        if !self.work.drafts[&address].is_bare() && joined.bytes() > left.class().room() * 3 / 4 {
            return Ok(None);
        }
        self.work.drafts.remove(&right);
        self.free_held(right)?;
        self.work.drafts.insert(left, joined);
        self.work.draft(parent).splice(rank + 1..rank + 2, &[]);
        // An only child that was emptied had no sibling to join until now.
        let is_bare = |child: &Address| self.work.drafts.get(child).is_some_and(Draft::is_bare);
        if let Some(child) = only_children.into_iter().rev().find(is_bare) {
            Box::pin(self.rebalance_child(left, child)).await?;
        }
        Ok(Some(left))
    }

    /// Cuts a draft into nodes, the first at `home` if it fits there. Returns their parent's entries.
    async fn spread(
        &mut self,
        draft: Draft,
        home: Option<Address>,
    ) -> Result<Vec<(Span, Address)>, Setback> {
        let class = draft.class(&self.net.session.layout);
        let pieces = draft.cut(&self.work.bytes, class);
        let kept = home.filter(|home| pieces[0].bytes() <= home.class().room());
        let mut addresses = Vec::from_iter(kept);
        for piece in &pieces[addresses.len()..] {
            addresses.push(self.propose(class.max(Class::holding(piece.bytes()))).await?);
        }
        let (new, left) =
            (&addresses[usize::from(kept.is_some())..], home.filter(|_| kept.is_none()));
        let layout = &self.net.session.layout;
        self.hold(new.iter().chain(&left).flat_map(|&at| [at, layout.descriptor_of(at)]).collect())
            .await?;
        new.iter().try_for_each(|&address| self.claim(address))?;
        left.into_iter().try_for_each(|address| self.free_held(address))?;

        let entries =
            pieces.iter().zip(&addresses).map(|(piece, &address)| (piece.low, address)).collect();
        self.work.drafts.extend(addresses.into_iter().zip(pieces));
        Ok(entries)
    }

    /// The root never moves, so that a table is one address. It grows by pushing its entries down,
    /// and shrinks by taking over those of an only child.
    async fn rebalance_root(&mut self, root: Address) -> Result<(), Setback> {
        let session = self.net.session.clone();
        while let Some(child) = self.work.drafts[&root].only_child() {
            self.hold(vec![child, session.layout.descriptor_of(child)]).await?;
            let draft = self.current(child)?;
            if !draft.fits(root, &session.layout) {
                break;
            }
            self.work.drafts.remove(&child);
            self.free_held(child)?;
            self.work.drafts.insert(root, draft);
        }
        while !self.fits(&self.work.drafts[&root], root) {
            let draft = self.work.drafts.remove(&root).expect("it was drafted");
            let (table, level) = (draft.table, draft.level + 1);
            let entries = self.spread(draft, None).await?;
            self.work.drafts.insert(root, Draft::root(table, level, entries));
        }
        Ok(())
    }

    /// Creates the root of a new table, and frees what is left of an emptied one.
    pub(crate) async fn plant_and_uproot(&mut self) -> Result<(), Setback> {
        if let Some((table, root)) = self.work.new_root {
            self.hold(vec![root, self.net.session.layout.descriptor_of(root)]).await?;
            // The catalog's new entry names this slot, so no other will do.
            self.claim(root).map_err(|_| Conflict::Changed)?;
            self.work.drafts.insert(root, Draft::root(table, 0, Vec::new()));
        }
        let mut nodes = Vec::from_iter(self.work.old_root);
        while let Some(address) = nodes.pop() {
            self.hold(vec![address, self.net.session.layout.descriptor_of(address)]).await?;
            if self.current(address)?.level > 0 {
                nodes.extend(self.children(address));
            }
            self.free_held(address)?;
        }
        Ok(())
    }

    /// Puts the inner nodes that a commit wrote in the cache, and takes out those that it freed.
    pub(crate) fn cache_drafts(&self) {
        let mut local = self.net.local();
        self.work.freed.iter().for_each(|&(address, _)| local.nodes.remove(address));
        for (&address, draft) in &self.work.drafts {
            local.nodes.remove(address);
            if draft.level > 0 {
                let mut payload = vec![0; draft.bytes()];
                draft.encode(&self.work.bytes, &mut payload);
                local.nodes.insert(address, &payload);
            }
        }
    }
}
