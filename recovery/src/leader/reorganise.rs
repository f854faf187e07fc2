//! The barriers that no failure calls for: moving replicas, growing, and what members ask for.

use pandora_control::{
    Node, NodeId, NodeState, PartitionId, ProcessId, Role, Serial, SoftBarrier, Time, View,
};
use pandora_marks::mark;

use super::{Context, Leader};
use crate::planner::{self, Prospects};

/// While replicas are rebuilt, an epoch lasts for this share of the leader's patience at least.
const REBUILDING_EPOCH_DIVISOR: u32 = 20;

/// What the planner thinks of the view. It is asked again only when its inputs change.
#[derive(Default)]
pub(super) struct Outlook {
    /// The view that it was asked about.
    serial: Serial,
    /// The nodes that answer and know their ids, and so can take replicas.
    pub(super) ready: Vec<NodeId>,
    pub(super) prospects: Prospects,
    /// Whether no replica is filling and no frame is dirty, so that no more room is on its way.
    at_rest: bool,
}

/// What the planner could not mend, the last time that it looked at an open epoch. Unlike the outlook,
/// this holds steady while members come and go.
#[derive(Default)]
pub(super) struct Shortage {
    /// How many empty partitions the rebuilder should give back.
    pub(super) surplus_partitions: u32,
    /// Whether a node is draining, and none of its replicas can move.
    pub(super) blocks_drain: bool,
}

impl Leader {
    pub(super) fn look_ahead(&mut self, cx: &Context<'_>) {
        let view = &self.view;
        // One that has heard only from the leader before a salvage would still let that one remove it.
        let is_ready = |node: &&Node| {
            cx.detector.fresh_node(node).is_some_and(|r| {
                let knows_id = r.identity == Some((view.cluster, node.id));
                mark!("node-missed-salvage" if knows_id && self.missed_salvage(r));
                knows_id && !self.missed_salvage(r)
            })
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
            if !self.view.closing {
                self.shortage = self.measure_shortage();
            }
        } else if self.outlook.ready != ready {
            // Recovery does not wait for the planner.
            self.outlook = Outlook { ready, ..Outlook::default() };
        }
    }

    fn measure_shortage(&self) -> Shortage {
        if !self.is_settled() {
            return Shortage::default();
        }
        Shortage {
            surplus_partitions: planner::surplus(&self.view),
            blocks_drain: self.view.nodes.iter().any(|node| node.state == NodeState::Draining),
        }
    }

    /// Whether the planner has seen this view with every node ready, and has nothing more to do.
    pub(super) fn is_settled(&self) -> bool {
        let Outlook { serial, ready, prospects, at_rest } = &self.outlook;
        let view = &self.view;
        let is_current = *serial == view.serial && ready.len() == view.nodes.len();
        is_current && *at_rest && !prospects.can_improve && !view.closing
    }

    /// Whether there is no room for another partition, and none is being made.
    pub(super) fn is_full(&self) -> bool {
        self.is_settled() && self.is_published() && !self.can_grow()
    }

    /// Begins a barrier, if one is wanted. It would pause everybody until the recoveries that are
    /// under way have ended, so it lets them go first.
    pub(super) fn reorganise(&self, cx: &Context<'_>) -> Option<View> {
        let view = &self.view;
        if view.closing || !self.evictions.is_empty() || self.outlook.serial != view.serial {
            return None;
        }
        if self.awaits_reconnections(cx) {
            return None;
        }
        let Prospects { can_improve, can_restore, .. } = self.outlook.prospects;
        let leaving = self.node_to_let_go(cx);
        let giving_back = self.partitions_given_back(cx);
        // Replicas are filled a batch at a time, with one barrier after each batch.
        let improves = can_restore || (can_improve && !self.is_rebuilding());
        let takes_away = leaving.is_some() || !giving_back.is_empty();
        let mut askers =
            self.reports(cx).filter(|(_, it)| it.requests.end_epoch == Some(view.epoch));
        let is_asked = askers.clone().next().is_some();
        let is_for_replicas = takes_away
            || improves
            || askers.any(|(member, _)| member.applicant.role == Role::Rebuilder);
        if !is_for_replicas && self.rebuilder_keeps_epoch_until(cx).is_some() {
            mark!("barrier-waits-for-rebuilder" if is_asked);
            return None;
        }
        let wanted = is_for_replicas
            || is_asked
            || self.archives_want_barrier(cx)
            || (self.can_grow() && self.wants_growth(cx))
            || (view.frozen_by.is_none() && self.freezer(cx).is_some());
        if !wanted && self.optional_barrier_at(cx).is_some_and(|at| at <= cx.now) {
            let soft_barrier = Some(SoftBarrier { is_optional: true, ..SoftBarrier::default() });
            return Some(View { closing: true, soft_barrier, ..View::clone(view) });
        }
        wanted.then(|| {
            let is_hard =
                takes_away || (improves && planner::would_move_primary(view, &self.outlook.ready));
            let recalled = self.reports(cx).flat_map(|(_, r)| r.requests.recall.iter().cloned());
            let soft_barrier = (!is_hard)
                .then(|| SoftBarrier { recalled: recalled.collect(), is_optional: false });
            let mut next = View { closing: true, soft_barrier, giving_back, ..View::clone(view) };
            for node in next.nodes.iter_mut().filter(|node| Some(node.id) == leaving) {
                node.state = NodeState::Removed;
            }
            next
        })
    }

    /// Until when the epoch stays open for the sake of lost replicas, if it does. Each barrier interrupts the
    /// rebuilder, so a stream of them could keep it from ever getting on.
    pub(super) fn rebuilder_keeps_epoch_until(&self, cx: &Context<'_>) -> Option<Time> {
        let until = self.opened_at + cx.settings.patience() / REBUILDING_EPOCH_DIVISOR;
        let is_at_work = || self.is_rebuilding() || !self.evacuating(cx).is_empty();
        (cx.now < until && is_at_work()).then_some(until)
    }

    /// The partitions that the rebuilder is emptying, to make room for lost replicas.
    pub(super) fn evacuating(&self, cx: &Context<'_>) -> Vec<PartitionId> {
        if self.shortage.surplus_partitions == 0 {
            return Vec::new();
        }
        self.reports(cx).flat_map(|(_, report)| &report.requests.evacuating).copied().collect()
    }

    /// The partitions that a member has emptied and sealed in this epoch.
    fn partitions_given_back(&self, cx: &Context<'_>) -> Vec<PartitionId> {
        let mut offers = self.reports(cx).filter_map(|(_, r)| r.requests.give_back.as_ref());
        let offer = offers.find(|(epoch, found)| *epoch == self.view.epoch && !found.is_empty());
        offer.map_or(Vec::new(), |(_, partitions)| partitions.clone())
    }

    pub(super) fn wants_growth(&self, cx: &Context<'_>) -> bool {
        let beyond = self.reports(cx).filter_map(|(_, report)| report.requests.grow_beyond).max();
        beyond.is_some_and(|beyond| beyond as usize >= self.view.placed().count())
    }

    /// A member that wants the others to stop writing.
    pub(super) fn freezer(&self, cx: &Context<'_>) -> Option<ProcessId> {
        self.reports(cx).find(|(_, report)| report.requests.freeze).map(|(member, _)| member.id)
    }
}
