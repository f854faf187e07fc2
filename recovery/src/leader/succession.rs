//! Noticing that the memory nodes have had a later view than this leader's.
//!
//! A leader that has been deposed can see that before its store tells it. So can one whose state was
//! put back from a backup, or whose cluster was salvaged while it was cut off. None of them may act.

use pandora_control::{NodeReport, Serial, Token, View, ViewId};
use pandora_marks::mark;

use super::{Context, Leader};
use crate::salvage::generation;

/// Bounds the view while some node has heard from none of the leaders.
const MAX_TENURES: usize = 256;

/// Notes that the next view after `view` is the first of a leader that has drawn `tenure`.
pub(super) fn begin_tenure(view: &mut View, tenure: Token) {
    if view.tenures.len() == MAX_TENURES {
        view.tenures.remove(0);
    }
    view.tenures.push(ViewId { tenure, serial: Serial(view.serial.0 + 1) });
}

/// Once every node keeps a view of the present leader's, none will show an earlier one's again.
pub(super) fn forget_earlier_tenures(view: &mut View) {
    view.tenures.drain(..view.tenures.len() - 1);
}

impl Leader {
    /// The reports of this cluster's nodes, but for those that this leader knows to be removed.
    fn nodes_that_count<'a>(&'a self, cx: &'a Context<'_>) -> impl Iterator<Item = &'a NodeReport> {
        let view = &self.view;
        cx.detector.nodes().map(|(_, report)| report).filter(|report| {
            report.identity.is_some_and(|(cluster, _)| cluster == view.cluster)
                && !self.has_removed(report)
        })
    }

    /// Whether a node of this cluster was once in the view, and is not now.
    pub(super) fn has_removed(&self, report: &NodeReport) -> bool {
        let view = &self.view;
        // A node that missed a salvage may have an id of which the salvaged view had not heard.
        report.identity.is_some_and(|(_, id)| {
            let is_live = view.node(id).is_some_and(|node| node.offer.token == report.offer.token);
            !is_live && (id < view.next_node || self.missed_salvage(report))
        })
    }

    pub(super) fn missed_salvage(&self, report: &NodeReport) -> bool {
        generation(report.heard.0) < generation(self.view.term)
    }

    /// Whether some node has had a later term, or a view that did not lead to this leader's.
    pub(super) fn is_behind(&self, cx: &Context<'_>) -> bool {
        // A new node may have heard first from the leader whose cluster was salvaged.
        let is_current = |report: &&NodeReport| !self.missed_salvage(report);
        let mut reports = self.nodes_that_count(cx).filter(is_current);
        reports
            .any(|report| report.heard.0 > self.view.term || !self.view.descends_from(report.kept))
    }

    /// Whether another monitor has salvaged the cluster. This one's store is then of no more use.
    ///
    /// The salvaged cluster may since have replaced every node, and given the new ones ids that this leader takes
    /// for those of removed ones. So a leader that cannot go on believes any node.
    pub(crate) fn is_superseded(&self, cx: &Context<'_>) -> bool {
        let ours = generation(self.view.term);
        cx.detector.nodes().any(|(_, report)| {
            let is_later = report.identity.is_some_and(|(cluster, _)| cluster == self.view.cluster)
                && generation(report.heard.0) > ours;
            mark!("superseded-by-unknown-node" if is_later && self.outage.is_some() && self.has_removed(report));
            is_later && (self.outage.is_some() || !self.has_removed(report))
        })
    }
}
