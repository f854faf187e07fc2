//! Deciding who has failed.

use pandora_control::{
    Member, Node, NodeId, NodeState, PartitionId, ProcessId, Subject, Time, View,
};
use pandora_marks::{mark, planted};

use super::hearing::Complaint;
use super::{Context, Leader, record};

/// A member on its way out.
pub(super) struct Eviction {
    pub(super) detected: Time,
    /// When every node had confirmed that its links are terminated.
    pub(super) fenced: Option<Time>,
    /// Whether it asked to leave, having stopped all its transactions.
    pub(super) clean: bool,
}

/// Nodes that have failed and cannot be removed, because they hold the last of something.
#[derive(PartialEq)]
pub(super) struct Outage {
    pub(super) failed: Vec<NodeId>,
    pub(super) lost: Vec<PartitionId>,
    pub(super) message: String,
}

impl Leader {
    /// Begins the evictions that are due, and returns the memory nodes to remove.
    pub(super) fn detect(&mut self, cx: &mut Context<'_>) -> Vec<NodeId> {
        let view = self.view.clone();
        let has_quorum = cx.detector.has_quorum();
        let suspects = Vec::from_iter(
            view.live_nodes().filter(|node| has_quorum && self.has_failed(node, cx)),
        );
        self.hearing = self.weigh_silence(&suspects, cx);
        let mut failed = suspects.clone();
        failed.retain(|node| !self.hearing.reached.contains(&node.id));
        self.note_outage(outage(&view, &failed));

        let is_outheard = cx.detector.is_outheard(view.live_nodes());
        self.consider_resigning(!has_quorum || is_outheard, cx);
        if self.outage.is_some() || self.hearing.is_cut_off {
            mark!("leader-finds-itself-cut-off" if self.hearing.is_cut_off);
            failed.clear();
        } else if !self.trusts_silence(cx) || is_outheard {
            mark!("node-gets-time-to-reconnect" if failed.iter().any(|it| !self.is_dead(it, cx)));
            failed.retain(|node| self.is_dead(node, cx));
        } else if !self.hearing.reached.is_empty() {
            let need = self.what_needs_every_node(cx).filter(|_| loss(&view, &suspects).is_none());
            mark!("reached-node-is-kept" if need.is_none());
            if let Some(need) = need {
                mark!("reached-node-is-removed");
                tracing::warn!("{need} waits for a memory node that only the members reach");
                failed = suspects;
            }
        }
        let mut failed = Vec::from_iter(failed.iter().map(|node| node.id));

        // Members cannot pass the barrier while a node that is still in the view does not answer.
        let has_silent = view.live_nodes().any(|node| !cx.detector.hears(node.offer.token));
        if !has_quorum || has_silent || !self.trusts_silence(cx) || !self.is_barrier_shown() {
            self.closing_since = cx.now;
        }
        let complaints = if has_quorum { self.complaints(cx) } else { Vec::new() };
        let doubted = self.nodes_to_probe(!complaints.is_empty());
        let pending = self.hear_complaints(complaints, &mut failed);
        self.hearing.doubted = doubted;
        if has_quorum {
            self.detect_members(&view, &failed, &pending, cx);
        }
        failed
    }

    fn has_failed(&self, node: &Node, cx: &Context<'_>) -> bool {
        let is_overdue = |since| cx.detector.waited(since) > cx.settings.patience();
        self.is_dead(node, cx)
            || cx.detector.condemns(node.offer.token)
            || self.notices.unanswered_since(node.offer.token).is_some_and(is_overdue)
            || self.links.blames(node.id)
    }

    /// Whether a node has failed in a way that no cut of the network explains.
    pub(super) fn is_dead(&self, node: &Node, cx: &Context<'_>) -> bool {
        let token = node.offer.token;
        // A region that was admitted twice keeps its first id.
        let identity = cx.detector.node(node).and_then(|report| report.identity);
        identity.is_some_and(|(_, id)| id != node.id)
            || (cx.detector.has_hung_up(token) && cx.detector.condemns(token))
    }

    fn note_outage(&mut self, outage: Option<Outage>) {
        if let Some(news) = outage.as_ref().filter(|_| outage != self.outage) {
            tracing::error!("{}", news.message);
        }
        self.outage = outage;
    }

    /// Adds to `failed` a newcomer that is out of the members' reach. A link is never mended, so one end
    /// must go. Returns the members that may be right to complain of one, and so stay for now.
    fn hear_complaints(
        &self,
        mut complaints: Vec<Complaint<'_>>,
        failed: &mut Vec<NodeId>,
    ) -> Vec<ProcessId> {
        mark!("complaint-of-newcomer-dismissed" if complaints.iter().any(|it| it.is_upheld == Some(false)));
        complaints.retain(|complaint| complaint.is_upheld != Some(false));
        if let Some(upheld) = complaints.iter().find(|complaint| complaint.is_upheld.is_some())
            && failed.is_empty()
            && self.outage.is_none()
            && !self.seems_cut_off()
        {
            mark!("complaint-of-newcomer-upheld");
            failed.push(upheld.node.id);
        }
        complaints.iter().map(|complaint| complaint.member.id).collect()
    }

    /// Whether members have been shown that the epoch is closing.
    fn is_barrier_shown(&self) -> bool {
        let shown = self.publication.shown.as_ref().map(|shown| &shown.whole);
        shown.is_some_and(|shown| {
            let has_same_nodes = shown.live_nodes().count() <= self.view.live_nodes().count();
            shown.closing && shown.barrier == self.view.barrier && has_same_nodes
        })
    }

    fn consider_resigning(&mut self, is_unfit: bool, cx: &mut Context<'_>) {
        self.unfit_since = is_unfit.then(|| self.unfit_since.unwrap_or(cx.now));
        if self.writing.is_none()
            && self
                .unfit_since
                .is_some_and(|since| cx.detector.waited(since) > 2 * cx.settings.patience())
        {
            mark!("leader-gives-way" if cx.detector.has_quorum());
            tracing::warn!(
                "this monitor is cut off from some of the cluster, and lets another lead"
            );
            self.established = false;
            cx.store.resign();
        }
    }

    /// Begins the evictions that are due. The `failed` nodes are about to be removed, and the broken links of the
    /// `complainants` may yet turn out to be a node's fault.
    fn detect_members(
        &mut self,
        view: &View,
        failed: &[NodeId],
        complainants: &[ProcessId],
        cx: &Context<'_>,
    ) {
        let mut probes = std::mem::take(&mut self.probes);
        for member in &view.members {
            if self.evictions.contains_key(&member.id) {
                continue;
            }
            let broken = cx.detector.member(member).map_or(&[][..], |report| &report.broken);
            // A link is never mended, so one end must go. It is the member if the node still answers.
            let mut blames_member = false;
            for node in
                broken.iter().filter(|id| !failed.contains(id)).filter_map(|&id| view.node(id))
            {
                let key = (member.id, node.id);
                let orders =
                    probes.remove(&key).unwrap_or_else(|| self.notices.probe(node.offer.token));
                blames_member |=
                    cx.detector.fresh_node(node).is_some_and(|r| r.heard >= (view.term, orders));
                self.probes.insert(key, orders);
            }
            let clean = cx.detector.is_leaving(member);
            let token = member.applicant.token;
            let may_condemn = self.trusts_silence(cx) || cx.detector.has_hung_up(token);
            let reason = if clean {
                "it is leaving"
            } else if member.id < view.evict_below {
                "it joined before the cluster was salvaged"
            } else if may_condemn && cx.detector.condemns(token) {
                "it is silent or has hung up"
            } else if blames_member && !complainants.contains(&member.id) {
                mark!("evicted-for-broken-link");
                "one of its links is broken"
            } else if self.holds_up_barrier(member, cx) {
                mark!("evicted-for-holding-up-barrier");
                "it holds up a barrier"
            } else if let Some(reason) = self.archival_reason_to_evict(member, cx) {
                reason
            } else {
                continue;
            };
            if !clean {
                tracing::info!(
                    process = member.id.0,
                    pid = member.applicant.pid,
                    reason,
                    "evicting the {}",
                    member.applicant.role.noun()
                );
            }
            self.evictions.insert(member.id, Eviction { detected: cx.now, fenced: None, clean });
        }
    }

    fn holds_up_barrier(&self, member: &Member, cx: &Context<'_>) -> bool {
        if !self.view.closing || self.has_finished(member, cx) {
            return false;
        }
        // A newcomer may be what keeps it, and a link is given up only after twice the patience.
        let may_be_kept = cx.detector.member(member).is_some_and(|report| {
            self.view.live_nodes().any(|node| self.newcomers.is_newer(node.id, report))
        });
        let patience = self.view.verb_patience(cx.settings.patience());
        let patience = patience * if may_be_kept { 3 } else { 1 };
        cx.detector.waited(self.closing_since) > patience
    }

    /// Whether a member has acknowledged the barrier.
    pub(super) fn has_finished(&self, member: &Member, cx: &Context<'_>) -> bool {
        let is_soft = self.view.soft_barrier.is_some();
        let acknowledged = cx.detector.member(member).and_then(|report| match is_soft {
            true => report.paused,
            false => report.finished,
        });
        acknowledged == Some(self.view.barrier)
            || (planted!("commit-straddles-barrier") && self.view.is_closing_optionally())
    }

    /// Begins the barrier that replaces the primaries on `failed`, or widens the one under way.
    pub(super) fn remove_nodes(&mut self, failed: &[NodeId], cx: &Context<'_>) -> View {
        self.replay = None;
        let mut next = View { closing: true, soft_barrier: None, ..View::clone(&self.view) };
        for node in next.nodes.iter_mut().filter(|node| failed.contains(&node.id)) {
            tracing::warn!(
                node = node.id.0,
                address = node.offer.address,
                "removing a memory node"
            );
            node.state = NodeState::Removed;
            self.newcomers.note_failure(node, cx);
            self.open_incidents.push(record::incident(
                Subject::Memory(node.id),
                node.offer.pid,
                cx.now,
            ));
        }
        next
    }
}

/// What has its last whole replica on some nodes.
pub(crate) struct Loss {
    pub(crate) partitions: Vec<PartitionId>,
    pub(crate) logs: usize,
}

/// What the cluster would lose with the `failed` nodes, if anything.
pub(crate) fn loss(view: &View, failed: &[&Node]) -> Option<Loss> {
    let survives = |id: NodeId| view.node(id).is_some() && failed.iter().all(|node| node.id != id);
    let lost = view.placed().filter(|(_, partition)| !partition.whole_on().any(survives));
    let partitions: Vec<PartitionId> = lost.map(|(id, _)| id).collect();
    let has_lost_log = |member: &&Member| !member.log_nodes.iter().any(|&id| survives(id));
    let logs = view.members.iter().filter(has_lost_log).count();
    (!partitions.is_empty() || logs > 0).then_some(Loss { partitions, logs })
}

/// Why `failed` cannot be removed, if they cannot.
fn outage(view: &View, failed: &[&Node]) -> Option<Outage> {
    if failed.is_empty() {
        return None;
    }
    let Loss { partitions: lost, logs } = loss(view, failed)?;
    let names: Vec<String> = failed.iter().map(ToString::to_string).collect();
    let who = match names.len() {
        count if count == view.live_nodes().count() => {
            format!("all memory nodes are gone: no answer from {}", names.join(", "))
        }
        1 => format!("memory node {} does not answer", names[0]),
        _ => format!("memory nodes {} do not answer", names.join(", ")),
    };
    let advice = Leader::advice_to_roll_back(view).unwrap_or(
        "to start afresh, stop the cluster, start the monitor with an empty --dir or a new ZooKeeper \
         path, and restore a dump",
    );
    let message = format!(
        "{who}, and no other has a whole replica of {} of the {} partitions or of {logs} logs. The cluster waits. \
         If those processes have exited, that data is lost: {advice}",
        lost.len(),
        view.placed().count(),
    );
    Some(Outage { failed: failed.iter().map(|node| node.id).collect(), lost, message })
}
