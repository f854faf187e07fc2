//! Letting a memory node go when it is asked to stop.
//!
//! A node goes when its replicas have moved. If there is no room for them it may go without that,
//! but never with the last whole replica of anything. It is the stored view that lets it go, one
//! node at a time, so two nodes cannot each count on the other's copy.

use pandora_control::{Drain, Node, NodeId, NodeState};
use pandora_marks::{mark, planted};

use super::{Context, Leader};

impl Leader {
    /// How far the drain of `node` has got.
    pub(super) fn drain(&self, node: NodeId, cx: &Context<'_>) -> Drain {
        let view = &self.view;
        let is_other = |id: NodeId| id != node && view.node(id).is_some();
        let mut drain = Drain { left: 0, last: 0, is_stuck: self.has_no_room(cx) };
        for partition in &view.partitions {
            if partition.replicas.iter().any(|replica| replica.node == node) {
                drain.left += 1;
                drain.last += u32::from(!partition.whole_on().any(is_other));
            }
        }
        for member in view.members.iter().filter(|member| member.log_nodes.contains(&node)) {
            drain.left += 1;
            drain.last += u32::from(!member.log_nodes.iter().copied().any(is_other));
        }
        drain
    }

    /// Whether all that could make room for replicas has been tried.
    fn has_no_room(&self, cx: &Context<'_>) -> bool {
        let has_looked_in_vain = self.reports(cx).any(|(_, report)| {
            matches!(&report.requests.give_back, Some((epoch, found))
                if *epoch == self.view.epoch && found.is_empty())
        });
        self.shortage.blocks_drain && (self.shortage.surplus_partitions == 0 || has_looked_in_vain)
    }

    /// A draining node that may go now.
    pub(super) fn node_to_let_go(&self, cx: &Context<'_>) -> Option<NodeId> {
        // Every node must have answered since the drain began, or the copy that is counted on may
        // be a dead node's.
        let is_unanswered = |node: &Node| self.notices.unanswered_since(node.offer.token).is_some();
        if self.view.live_nodes().any(is_unanswered) {
            return None;
        }
        let may_go = |node: &&Node| {
            let drain = self.drain(node.id, cx);
            let is_dispensable = drain.last == 0 || planted!("stop-with-last-copy");
            mark!("drain-keeps-last-copy" if drain.is_stuck && !is_dispensable);
            let is_over = drain.left == 0 || (drain.is_stuck && is_dispensable);
            // It reports how its drain has ended by the last that it heard.
            is_over && self.notices.has_told(node.offer.token, drain)
        };
        let mut draining = self.view.nodes.iter().filter(|node| node.state == NodeState::Draining);
        Some(draining.find(may_go)?.id)
    }
}
