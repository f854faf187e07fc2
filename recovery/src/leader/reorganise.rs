//! The barriers that no failure calls for: moving replicas, growing, and what members ask for.

use pandora_control::{Node, NodeId, NodeState, ProcessId, Serial, View};

use super::{Context, Leader};
use crate::planner::{self, Prospects};

/// What the planner thinks of the view. It is asked again only when its inputs change.
#[derive(Default)]
pub(super) struct Outlook {
    /// The view that it was asked about.
    serial: Serial,
    /// The nodes that answer and know their ids, and so can take replicas.
    pub(super) ready: Vec<NodeId>,
    prospects: Prospects,
    /// Whether no replica is filling and no frame is dirty, so that no more room is on its way.
    at_rest: bool,
}

impl Leader {
    pub(super) fn look_ahead(&mut self, cx: &Context<'_>) {
        let view = &self.view;
        let is_ready = |node: &&Node| {
            cx.detector
                .fresh_node(node)
                .is_some_and(|r| r.identity == Some((view.cluster, node.id)))
        };
        let ready: Vec<NodeId> = view.live_nodes().filter(is_ready).map(|node| node.id).collect();
        if (self.outlook.serial, &self.outlook.ready) != (view.serial, &ready)
            && self.evictions.is_empty()
        {
            self.outlook = Outlook {
                serial: view.serial,
                prospects: planner::prospects(view, &ready),
                at_rest: !self.is_rebuilding()
                    && view.nodes.iter().all(|node| node.dirty.is_empty()),
                ready,
            };
        } else if self.outlook.ready != ready {
            // Recovery does not wait for the planner.
            self.outlook = Outlook { ready, ..Outlook::default() };
        }
    }

    /// Whether the planner has seen this view with every node ready, and has nothing more to do.
    pub(super) fn is_settled(&self) -> bool {
        let (Outlook { serial, ready, prospects, at_rest }, view) = (&self.outlook, &self.view);
        let is_current = *serial == view.serial && ready.len() == view.nodes.len();
        is_current && *at_rest && !prospects.can_improve && !view.closing
    }

    /// Whether there is no room for another partition, and none is being made.
    pub(super) fn is_full(&self) -> bool {
        self.is_settled() && !self.outlook.prospects.can_grow
    }

    /// Begins a barrier, if one is wanted. It would pause everybody until the recoveries that are
    /// under way have ended, so it lets them go first.
    pub(super) fn reorganise(&self, cx: &Context<'_>) -> Option<View> {
        let view = &self.view;
        if view.closing || !self.evictions.is_empty() || self.outlook.serial != view.serial {
            return None;
        }
        let Prospects { can_improve, can_restore, can_grow } = self.outlook.prospects;
        let is_drained =
            |node: &Node| node.state == NodeState::Draining && !self.holds_replicas(node.id);
        let wanted = view.nodes.iter().any(is_drained)
            || can_restore
            // Replicas are filled a batch at a time, with one barrier after each batch.
            || (can_improve && !self.is_rebuilding())
            || (can_grow && self.wants_growth(cx))
            || (view.frozen_by.is_none() && self.freezer(cx).is_some())
            || self.reports(cx).any(|(_, report)| report.wishes.end_epoch == Some(view.epoch));
        wanted.then(|| {
            let mut next = View { closing: true, ..View::clone(view) };
            for node in next.nodes.iter_mut().filter(|node| is_drained(node)) {
                node.state = NodeState::Removed;
            }
            next
        })
    }

    /// Whether a node has a replica of any partition or log.
    pub(super) fn holds_replicas(&self, node: NodeId) -> bool {
        let replicas = self.view.partitions.iter().flat_map(|partition| &partition.replicas);
        let logs = self.view.members.iter().flat_map(|member| &member.log_nodes);
        replicas.map(|replica| &replica.node).chain(logs).any(|&id| id == node)
    }

    pub(super) fn wants_growth(&self, cx: &Context<'_>) -> bool {
        self.reports(cx)
            .any(|(_, report)| report.wishes.grow_beyond >= Some(self.view.partitions.len() as u32))
    }

    /// A member that wants the others to stop writing.
    pub(super) fn freezer(&self, cx: &Context<'_>) -> Option<ProcessId> {
        self.reports(cx).find(|(_, report)| report.wishes.freeze).map(|(member, _)| member.id)
    }
}
