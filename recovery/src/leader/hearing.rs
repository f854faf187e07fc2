//! Deciding which end of a broken link is at fault.
//!
//! To remove a memory node costs a replica, so that takes better evidence than to evict a member. The
//! leader asks the members to probe the nodes that it is unsure of. One that they reach is alive.

use pandora_control::{Member, MemberReport, Node, NodeId, Reach, Role};
use pandora_marks::{mark, planted};

use super::{Context, Leader, loss};

/// What the leader last made of the memory nodes that it does not hear.
#[derive(Default)]
pub(super) struct Hearing {
    /// Those that it suspects, or soon may, and that are not known to be dead.
    lost: Vec<NodeId>,
    /// Those that members are asked to probe.
    pub(super) doubted: Vec<NodeId>,
    /// Those that it would take for failed, if members did not reach them.
    pub(super) reached: Vec<NodeId>,
    /// Whether it has lost half the nodes or more, and members reach some of those.
    pub(super) is_cut_off: bool,
    /// Whether it has lost more nodes than the cluster could, which is more likely its own fault than theirs.
    pub(super) has_lost_too_many: bool,
    /// Whether another monitor has for some time been better placed to lead.
    is_unfit: bool,
}

/// A member's report that its links are broken, and only to nodes that are on probation.
pub(super) struct Complaint<'a> {
    pub(super) member: &'a Member,
    pub(super) node: &'a Node,
    /// `None` while probes are under way.
    pub(super) is_upheld: Option<bool>,
}

impl Leader {
    /// Whether the fault may well be this monitor's.
    pub(crate) fn seems_cut_off(&self) -> bool {
        self.hearing.is_cut_off || self.hearing.has_lost_too_many || self.hearing.is_unfit
    }

    /// Whether silence is a ground for removing a node or evicting a member.
    pub(super) fn trusts_silence(&self, cx: &Context<'_>) -> bool {
        cx.detector.trusts_silence() && !self.seems_cut_off()
    }

    /// Whether somebody is missing who is being given time to come back. A barrier would stop everybody until then.
    pub(super) fn awaits_reconnections(&self, cx: &Context<'_>) -> bool {
        let nodes = self.view.live_nodes().map(|node| node.offer.token);
        let mut tokens = nodes.chain(self.view.members.iter().map(|member| member.applicant.token));
        !self.trusts_silence(cx) && !tokens.all(|token| cx.detector.hears(token))
    }

    /// Weighs what members have found of the `suspects`, and of the nodes that may soon be such.
    pub(super) fn weigh_silence(&self, suspects: &[&Node], cx: &Context<'_>) -> Hearing {
        let is_suspect = |id: NodeId| suspects.iter().any(|suspect| suspect.id == id);
        let is_lost = |node: &&Node| {
            let is_late = |since| cx.detector.waited(since) > cx.settings.patience() / 2;
            let is_unanswered =
                self.notices.unanswered_since(node.offer.token).is_some_and(is_late);
            (cx.detector.is_quiet(node) || is_unanswered || is_suspect(node.id))
                && !self.is_dead(node, cx)
        };
        let lost = Vec::from_iter(self.view.live_nodes().filter(is_lost));
        let is_reached = |id: &NodeId| {
            self.probers(cx).any(|report| report.reach(*id) == Some(Reach::Reached))
                && !planted!("probes-ignored")
        };
        let mut reached = Vec::from_iter(lost.iter().map(|node| node.id).filter(is_reached));
        let is_cut_off = !reached.is_empty() && 2 * lost.len() >= self.view.live_nodes().count();
        reached.retain(|&id| is_suspect(id));
        // Monitors find out about a node's death at slightly different times.
        let is_lasting = |since| cx.detector.waited(since) > cx.settings.suspect_after / 2;
        Hearing {
            is_cut_off,
            has_lost_too_many: !lost.is_empty() && loss(&self.view, &lost).is_some(),
            is_unfit: self.unfit_since.is_some_and(is_lasting),
            lost: lost.iter().map(|node| node.id).collect(),
            doubted: Vec::new(),
            reached,
        }
    }

    /// The nodes that members are to probe. A complaint is judged by probes of them all. In an outage, each
    /// member finds out for itself whether it has to stop.
    pub(super) fn nodes_to_probe(&self, has_complaints: bool) -> Vec<NodeId> {
        let failed = self.outage.as_ref().map_or(&[][..], |outage| &outage.failed);
        let is_doubted =
            |id: &NodeId| has_complaints || self.hearing.lost.contains(id) || failed.contains(id);
        self.view.live_nodes().map(|node| node.id).filter(is_doubted).collect()
    }

    /// The reports of the members whose probes are evidence. The rebuilder's are not: it shares the leader's network.
    pub(super) fn probers<'a>(
        &'a self,
        cx: &'a Context<'_>,
    ) -> impl Iterator<Item = &'a MemberReport> {
        self.members_heard(cx, |role| role != Role::Rebuilder)
    }

    /// The reports of the members that are heard, are to stay, and have a role that `counts`.
    fn members_heard<'a>(
        &'a self,
        cx: &'a Context<'_>,
        counts: fn(Role) -> bool,
    ) -> impl Iterator<Item = &'a MemberReport> {
        self.reports(cx).filter_map(move |(member, report)| {
            let stays = cx.detector.hears(member.applicant.token)
                && !self.evictions.contains_key(&member.id);
            (stays && counts(member.applicant.role)).then_some(report)
        })
    }

    /// What waits for an answer from every node, if anything does.
    pub(super) fn what_needs_every_node(&self, cx: &Context<'_>) -> Option<&'static str> {
        let needs = [
            (!self.evictions.is_empty(), "the revocation of a member"),
            (self.view.closing, "a barrier"),
            (!self.is_published(), "a new view"),
            (self.applicants(cx).next().is_some(), "a join"),
        ];
        needs.into_iter().find_map(|(waits, what)| waits.then_some(what))
    }

    /// The complaints of members that were working before the node joined, if the cluster can do without it.
    pub(super) fn complaints<'a>(&'a self, cx: &'a Context<'_>) -> Vec<Complaint<'a>> {
        let complaint = |(member, report): (&'a Member, &'a MemberReport)| {
            let node = self.view.node(*report.broken.first()?)?;
            let is_valid = !self.evictions.contains_key(&member.id)
                && report.broken.iter().all(|&id| self.newcomers.is_newer(id, report))
                && loss(&self.view, &[node]).is_none();
            is_valid.then(|| Complaint { member, node, is_upheld: self.judge(report, node, cx) })
        };
        self.reports(cx).filter_map(complaint).collect()
    }

    /// A newcomer is at fault if no program reaches it, while the one that complains reaches the older nodes.
    fn judge(&self, complaint: &MemberReport, node: &Node, cx: &Context<'_>) -> Option<bool> {
        if planted!("newcomer-blamed-unprobed") {
            return Some(true);
        }
        let known = self.publication.shown.as_ref().map_or(&self.view, |shown| &shown.whole);
        let mut reaches_some = false;
        for other in known.live_nodes().filter(|other| self.view.node(other.id).is_some()) {
            match complaint.reach(other.id)? {
                Reach::Reached if other.id == node.id => return Some(false),
                Reach::Reached => reaches_some = true,
                Reach::Missed if self.newcomers.is_newer(other.id, complaint) => {}
                Reach::Missed => return Some(false),
            }
        }
        for report in self.members_heard(cx, Role::is_user) {
            if report.reach(node.id)? == Reach::Reached {
                mark!("newcomer-reached-by-others");
                return Some(false);
            }
        }
        Some(reaches_some)
    }

    /// What to add to the news of an outage, if there is only this monitor's word for it.
    pub(super) fn caution(&self, cx: &Context<'_>) -> Option<&'static str> {
        (self.outage.is_some() && self.probers(cx).next().is_none()).then_some(
            "no member has confirmed that, so it may be this monitor that is cut off; \
             check its network before you give anything up",
        )
    }

    /// What to say while members reach nodes that this monitor does not.
    pub(super) fn account_of_cut(&self) -> Option<String> {
        let nodes = self.hearing.reached.iter().filter_map(|&id| self.view.node(id));
        let names = Vec::from_iter(nodes.map(ToString::to_string)).join(", ");
        let consequence = match self.hearing.is_cut_off {
            true => "Transactions go on, but nothing is recovered and nobody joins",
            false => "Such a node is removed if a recovery, a join or a barrier has to wait for it",
        };
        (!names.is_empty()).then(|| {
            format!(
                "the leading monitor is cut off from memory nodes that members still reach: {names}. \
                 {consequence}; mend the monitor's network"
            )
        })
    }
}
