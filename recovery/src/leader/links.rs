//! The leader's own links to the memory nodes: opening them, and noticing when they break.

use std::collections::BTreeMap;

use pandora_control::{NodeId, Term, Time, View};
use pandora_marks::planted;
use pandora_rdma::{Caller, LinkId};

use super::Context;
use crate::remote::Remote;

/// How many times in a row the link to a node may fail before the node is to blame.
const MAX_FAILURES: u32 = 3;

#[derive(Default)]
pub(super) struct Links {
    pub(super) remote: Remote,
    dialled: Vec<(LinkId, NodeId)>,
    /// How many times the link to a node has failed since a replay last succeeded.
    failures: BTreeMap<NodeId, u32>,
    /// While no node can be removed, new terms are not tried sooner than this.
    retry_at: Time,
}

impl Links {
    /// Opens links ahead of need, so that a recovery does not wait for them.
    pub(super) fn open(&mut self, view: &View, cx: &Context<'_>) {
        for node in view.live_nodes().filter(|node| cx.detector.hears(node.offer.token)) {
            if !self.dialled.contains(&(node.link, node.id)) {
                let term =
                    if planted!("old-leader-not-fenced") { Term(u64::MAX) } else { view.term };
                let caller = Caller::Monitor(term);
                cx.dialer.dial(&mut self.remote.port(), view.cluster, node, caller);
                self.dialled.push((node.link, node.id));
            }
        }
    }

    /// Closes the links of an earlier term, and those to removed nodes.
    pub(super) fn follow(&mut self, old: &View, view: &View) {
        if old.term != view.term {
            (self.remote, self.dialled) = Default::default();
        }
        self.failures.retain(|&id, _| view.node(id).is_some());
        for (link, _) in self.dialled.extract_if(.., |(_, id)| view.node(*id).is_none()) {
            self.remote.port().close(link);
        }
    }

    /// Counts the links that have failed, and says whether it is time for a new term. A verb on such
    /// a link may yet take effect, and nothing else can prevent that.
    pub(super) fn note_broken(&mut self, view: &View, is_stuck: bool, cx: &Context<'_>) -> bool {
        let port = self.remote.port();
        if port.broken().is_empty() || (is_stuck && cx.now < self.retry_at) {
            return false;
        }
        self.retry_at = cx.now + cx.settings.patience();
        for node in view.live_nodes().filter(|node| port.broken().contains(node.link)) {
            let error = port.error(node.link).map(ToString::to_string);
            tracing::warn!(node = node.id.0, error, "the monitor's link to a memory node broke");
            *self.failures.entry(node.id).or_default() += 1;
        }
        true
    }

    pub(super) fn note_success(&mut self) {
        self.failures.clear();
    }

    /// Whether the link to a node has failed so often that the node is to blame.
    pub(super) fn blames(&self, node: NodeId) -> bool {
        self.failures.get(&node).is_some_and(|&failures| failures >= MAX_FAILURES)
    }
}
