//! Deciding who has failed.

use pandora_control::{Member, Node, NodeId, NodeState, PartitionId, Subject, Time, View};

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
        let has_quorum = cx.detector.has_quorum();
        let mut failed: Vec<&Node> =
            self.view.live_nodes().filter(|node| has_quorum && self.has_failed(node, cx)).collect();
        let outage = outage(&self.view, &failed);
        if failed.is_empty() {
            failed.extend(self.unreachable_newcomer(cx));
        }
        let others_hear_them = failed.iter().any(|node| {
            cx.detector.suspects(node.offer.token) && !cx.detector.condemns(node.offer.token)
        });
        let mut failed: Vec<NodeId> = failed.iter().map(|node| node.id).collect();

        if let Some(outage) = outage.as_ref().filter(|&outage| Some(outage) != self.outage.as_ref())
        {
            tracing::error!("{}", outage.message);
        }
        self.consider_resigning(!has_quorum || (outage.is_some() && others_hear_them), cx);
        self.outage = outage;
        if self.outage.is_some() || !has_quorum {
            failed.clear();
        }
        // Members cannot pass the barrier while a node that is still in the view does not answer.
        let has_silent = self.view.live_nodes().any(|node| !cx.detector.hears(node.offer.token));
        if !has_quorum || has_silent || !self.is_barrier_shown() {
            self.closing_since = cx.now;
        }
        if has_quorum {
            self.detect_members(&failed, cx);
        }
        failed
    }

    fn has_failed(&self, node: &Node, cx: &Context<'_>) -> bool {
        // A region that was admitted twice keeps its first id.
        let is_another = cx
            .detector
            .node(node)
            .and_then(|report| report.identity)
            .is_some_and(|(_, id)| id != node.id);
        cx.detector.condemns(node.offer.token)
            || is_another
            || self
                .notices
                .unanswered_since(node.offer.token)
                .is_some_and(|since| cx.detector.waited(since) > cx.settings.patience())
            || self.links.blames(node.id)
    }

    /// Whether members have been shown that the epoch is closing.
    fn is_barrier_shown(&self) -> bool {
        let shown = self.publication.shown.as_ref().map(|shown| &shown.whole);
        shown.is_some_and(|shown| {
            let has_same_nodes = shown.live_nodes().count() <= self.view.live_nodes().count();
            shown.closing && shown.barrier == self.view.barrier && has_same_nodes
        })
    }

    /// A node that has just joined, that alone is out of reach of an older member, and that the
    /// cluster can do without. A link is never mended, and the end to go is the newer one.
    fn unreachable_newcomer(&self, cx: &Context<'_>) -> Option<&Node> {
        let mut members = self.reports(cx).filter(|(m, _)| !self.evictions.contains_key(&m.id));
        members.find_map(|(_, report)| {
            let is_newer = |&id: &NodeId| self.newcomers.is_newer(id, report);
            let only_newcomers = report.broken.iter().all(is_newer);
            let node = self.view.node(*report.broken.first().filter(|_| only_newcomers)?)?;
            loss(&self.view, &[node]).is_none().then_some(node)
        })
    }

    fn consider_resigning(&mut self, is_unfit: bool, cx: &mut Context<'_>) {
        self.unfit_since = is_unfit.then(|| self.unfit_since.unwrap_or(cx.now));
        if self.writing.is_none()
            && self
                .unfit_since
                .is_some_and(|since| cx.detector.waited(since) > 2 * cx.settings.patience())
        {
            tracing::warn!(
                "this monitor is cut off from much of the cluster, and lets another lead"
            );
            self.established = false;
            cx.store.resign();
        }
    }

    /// Begins the evictions that are due. The `failed` nodes are about to be removed.
    fn detect_members(&mut self, failed: &[NodeId], cx: &Context<'_>) {
        let view = self.view.clone();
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
            let reason = if clean {
                "it is leaving"
            } else if member.id < view.evict_below {
                "it joined before the cluster was salvaged"
            } else if cx.detector.condemns(member.applicant.token) {
                "it is silent or has hung up"
            } else if blames_member {
                "one of its links is broken"
            } else if self.holds_up_barrier(member, cx) {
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
                    "evicting a compute node"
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
