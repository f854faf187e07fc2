//! Moving a node, as it is, out of a slab that is being emptied.
//!
//! Only its parent points to a node. To everybody else a move looks as a join does: the old address is
//! free at a new version, so a cached parent is found to be stale, and a gap is counted again.

use super::path::cached_nodes;
use super::{Editor, Seek, Tree};
use crate::setback::Setback;

impl Editor<'_> {
    /// Moves the node at `level` that covers `key`, if it is in a slab that the allocator shuns and is
    /// not the root. Says whether it did.
    ///
    /// No node of a higher level may have been changed in any other way, or moved, since the way to
    /// the parent is through the stored tree.
    pub(crate) async fn relocate(
        &mut self,
        tree: Tree,
        level: u8,
        key: &[u8],
    ) -> Result<bool, Setback> {
        let Some(parent_level) = level.checked_add(1) else { return Ok(false) };
        let seek = Seek::At(key);
        let path = tree.locate(self.coordinator, seek, parent_level).await?;
        let parent = path.address;
        self.hold(vec![parent]).await?;
        let payload = self.coordinator.held().payload(parent);
        let old = match path.arrive(self.coordinator, payload, seek)? {
            Some(node) if node.level == parent_level => node.child(seek),
            // The tree has lost that level.
            Some(node) if node.level < parent_level => return Ok(false),
            _ => {
                // The other nodes that are to move would each find one more stale parent.
                cached_nodes(self.coordinator).clear();
                return Err(Setback::Stale);
            }
        };
        // Two keys can lead to one node, which has then left its parent's draft already.
        let rank = self.children(parent).iter().position(|&child| child == old);
        let is_in_the_way = self.allocator.shuns(self.coordinator.layout().slab_of(old));
        let Some(rank) = rank.filter(|_| is_in_the_way) else { return Ok(false) };

        let new = self.allocator.propose(self.coordinator, old.class()).await?;
        let layout = self.coordinator.layout();
        self.hold(vec![old, layout.descriptor_of(old), new, layout.descriptor_of(new)]).await?;
        self.allocator.claim(self.coordinator, new)?;
        let draft = self.current(old)?;
        let entry = (draft.low, new);
        self.free(old)?;
        self.edits.drafts.insert(new, draft);
        self.edits.draft(self.coordinator, parent).splice(rank..rank + 1, &[entry]);
        Ok(true)
    }
}
