//! The changes that need no barrier: joins, and what nodes and members report having done.

use pandora_control::{
    Applicant, Frame, Geometry, Member, Node, NodeOffer, NodeState, PartitionId, Peer, Role, View,
    Wipe,
};
use pandora_rdma::LinkId;
use pandora_txn::MAX_TRANSACTION_BYTES;

use super::newcomers::Decision;
use super::{Context, Leader, supply};
use crate::planner;

/// How many of an operator's commands can be members at once, beside the clients.
const MAX_TOOLS: usize = 32;
/// Each leader runs one, and those of earlier leaders may not have been evicted yet.
const MAX_REBUILDERS: usize = 8;
/// Not all of them can be attached at once.
const MAX_ARCHIVE_MEMBERS: usize = 8;
const _: () =
    assert!(MAX_TOOLS + MAX_REBUILDERS + MAX_ARCHIVE_MEMBERS <= Geometry::STANDING_ROOM as usize);

impl Leader {
    /// The view with all such changes, if there are any.
    pub(super) fn admit(&self, cx: &Context<'_>) -> Option<View> {
        let mut next = None;
        self.admit_nodes(&mut next, cx);
        self.follow_nodes(&mut next, cx);
        self.follow_members(&mut next, cx);
        self.follow_snapshots(&mut next, cx);
        self.count_monitors(&mut next, cx);
        self.follow_archives(&mut next, cx);
        self.follow_load(&mut next, cx);
        for applicant in self.applicants(cx) {
            let view = next.as_ref().unwrap_or(&self.view);
            let is_kept_out = (view.durability.load.is_some() && applicant.role.is_user())
                || (applicant.role.is_writer() && self.is_too_soon_to_write(cx));
            let lacks_seat = applicant.role == Role::Client
                && view.geometry.is_some_and(|it| planner::free_seat(view, &it).is_none());
            let is_refused = self.refuse_member(view, applicant.role, cx).is_some();
            if !is_kept_out && !lacks_seat && !is_refused && self.can_seat() {
                self.admit_member(self.edit(&mut next), applicant, cx);
            }
        }
        next
    }

    pub(super) fn edit<'a>(&self, next: &'a mut Option<View>) -> &'a mut View {
        next.get_or_insert_with(|| View::clone(&self.view))
    }

    /// The memory nodes that ask to join.
    pub(super) fn offers<'a>(
        &self,
        cx: &Context<'a>,
    ) -> impl Iterator<Item = (Peer, &'a NodeOffer)> {
        let asking = cx.detector.nodes().filter(|(_, report)| report.identity.is_none());
        asking.map(|(peer, report)| (peer, &report.offer)).filter(|(_, offer)| {
            cx.detector.hears(offer.token)
                && self.view.nodes.iter().all(|n| n.offer.token != offer.token)
        })
    }

    pub(super) fn applicants<'a>(&'a self, cx: &'a Context<'_>) -> impl Iterator<Item = Applicant> {
        let reports = cx.detector.members().map(|(_, report)| report);
        let asking = reports.filter(|r| {
            let is_ours = r.cluster.is_none_or(|cluster| cluster == self.view.cluster);
            r.process.is_none() && !r.leaving && r.resting.is_none() && is_ours
        });
        let is_new = |applicant: &Applicant| {
            self.view.members.iter().all(|member| member.applicant.token != applicant.token)
        };
        asking
            .map(|report| &report.applicant)
            .filter(move |a| cx.detector.hears(a.token) && is_new(a))
            .cloned()
    }

    /// Tries to reach the nodes that ask to join, unless they are refused anyway.
    pub(super) fn vet_nodes(&mut self, cx: &Context<'_>) {
        let offers = self.offers(cx).map(|(_, offer)| offer);
        let offers: Vec<&NodeOffer> =
            offers.filter(|offer| refuse_node(&self.view, offer).is_none()).collect();
        let wake = self.newcomers.vet(&offers, &self.view, cx);
        self.wake = self.wake.min(wake);
    }

    /// What is to become of a node that asks to join `view`.
    pub(super) fn decide(&self, view: &View, offer: &NodeOffer, cx: &Context<'_>) -> Decision {
        refuse_node(view, offer)
            .map_or_else(|| self.newcomers.decision(offer, cx), Decision::Refuse)
    }

    fn admit_nodes(&self, next: &mut Option<View>, cx: &Context<'_>) {
        for (_, offer) in self.offers(cx) {
            let view = next.as_ref().unwrap_or(&self.view);
            let free = |link: &LinkId| view.nodes.iter().all(|node| node.link != *link);
            let link = (0..LinkId::COUNT as u8).map(LinkId).find(free);
            if let Some(link) = link.filter(|_| self.decide(view, offer, cx) == Decision::Admit) {
                let view = self.edit(next);
                tracing::info!(
                    node = view.next_node.0,
                    address = offer.address,
                    "a memory node joins"
                );
                view.nodes.push(Node {
                    id: view.next_node,
                    link,
                    offer: offer.clone(),
                    state: NodeState::Up,
                    dirty: Vec::new(),
                });
                view.next_node.0 += 1;
            }
        }
    }

    /// Why no process can join `view` in this `role` now.
    pub(super) fn refuse_member(
        &self,
        view: &View,
        role: Role,
        cx: &Context<'_>,
    ) -> Option<String> {
        let Some(geometry) = view.geometry else {
            let nodes = view.up_nodes().count();
            let replicas = view.replicas;
            return (nodes < replicas.into()).then(|| {
                self.advice_to_salvage(cx).unwrap_or_else(|| format!(
                    "the cluster needs {replicas} memory nodes for {replicas} replicas, and has {nodes}"
                ))
            });
        };
        let (limit, what) = match role {
            Role::Client => (geometry.seats.into(), "compute processes"),
            Role::Tool | Role::Inspector => (MAX_TOOLS, "commands such as dump running"),
            Role::Rebuilder => (MAX_REBUILDERS, "rebuilders"),
            Role::Archive => (MAX_ARCHIVE_MEMBERS, "archives"),
        };
        let quota = |role| if role == Role::Inspector { Role::Tool } else { role };
        let alike =
            view.members.iter().filter(|member| quota(member.applicant.role) == quota(role));
        if alike.count() >= limit {
            return Some(format!("the cluster has {limit} {what}, which is its limit"));
        }
        let outage = self.outage.as_ref().map(|outage| match self.caution(cx) {
            Some(caution) => format!("{}. But {caution}", outage.message),
            None => outage.message.clone(),
        });
        outage.or_else(|| self.account_of_cut().filter(|_| self.hearing.is_cut_off))
    }

    /// Whether a log can be placed now on as many nodes as it should be.
    fn can_seat(&self) -> bool {
        let nodes = self.view.nodes.len();
        let ready = self.outlook.ready.len();
        let needed =
            if self.view.geometry.is_some() { nodes.min(self.view.replicas.into()) } else { nodes };
        !self.view.closing && ready >= needed.max(1)
    }

    fn admit_member(&self, view: &mut View, applicant: Applicant, cx: &Context<'_>) {
        let ready = &self.outlook.ready;
        if view.geometry.is_none() {
            if ready.len() < view.nodes.len() {
                return;
            }
            let geometry = cx.settings.geometry.unwrap_or_else(|| choose_geometry(view));
            planner::form(view, geometry, ready);
            supply::fit(view, cx);
        }
        let geometry = view.geometry.expect("it has formed");
        let seat = planner::free_seat(view, &geometry).filter(|_| applicant.role == Role::Client);
        let is_free = |&header: &u16| view.members.iter().all(|member| member.header != header);
        let header = seat.map_or_else(|| (geometry.seats..).find(is_free), |seat| Some(seat.0));
        view.members.push(Member {
            id: view.next_process,
            applicant,
            seat,
            loan: None,
            header: header.expect("there is standing room"),
            log_nodes: planner::log_nodes(view, ready, &[]),
        });
        let loan = seat.and_then(|_| planner::first_loan(view, &geometry));
        view.members.last_mut().expect("it was just added").loan = loan;
        view.next_process.0 += 1;
    }

    /// Unless it is told how many monitors there should be, a cluster wants the most that it has had.
    fn count_monitors(&self, next: &mut Option<View>, cx: &Context<'_>) {
        let heard = u8::try_from(cx.detector.witnesses().count() + 1).unwrap_or(u8::MAX);
        let wanted = cx.settings.monitors.unwrap_or(heard.max(self.view.monitors));
        if wanted != self.view.monitors {
            self.edit(next).monitors = wanted;
        }
    }

    /// The wipes that a node owes.
    pub(super) fn wipes<'a>(&self, node: &'a Node) -> impl Iterator<Item = Wipe> + use<'a> {
        let geometry = self.view.geometry;
        node.dirty
            .iter()
            .filter_map(move |&(frame, epoch)| Some(Wipe { range: geometry?.frame(frame), epoch }))
    }

    fn follow_nodes(&self, next: &mut Option<View>, cx: &Context<'_>) {
        for (at, node) in self.view.nodes.iter().enumerate() {
            let Some(report) = cx.detector.node(node) else {
                continue;
            };
            if report.draining && node.state == NodeState::Up {
                self.edit(next).nodes[at].state = NodeState::Draining;
            }
            if !node.dirty.is_empty() && self.wipes(node).all(|wipe| report.wiped.contains(&wipe)) {
                self.edit(next).nodes[at].dirty.clear();
            }
        }
    }

    fn follow_members(&self, next: &mut Option<View>, cx: &Context<'_>) {
        for (member, report) in self.reports(cx) {
            if self.view.frozen_by == Some(member.id)
                && !report.requests.freeze
                && report.seen >= self.frozen_at
            {
                self.edit(next).frozen_by = None;
            }
            for &(PartitionId(id), since) in &report.requests.filled {
                let replicas =
                    self.view.partitions.get(id as usize).map_or(&[][..], |p| &p.replicas);
                for at in
                    (0..replicas.len()).filter(|&at| replicas[at].filling_since == Some(since))
                {
                    self.edit(next).partitions[id as usize].replicas[at].filling_since = None;
                }
            }
        }
    }
}

/// The geometry that suits the smallest node, with a warning if that limits transactions.
fn choose_geometry(view: &View) -> Geometry {
    let smallest = view.up_nodes().min_by_key(|node| node.offer.region_bytes);
    let smallest = smallest.expect("a cluster forms on some node");
    let geometry = Geometry::for_region(smallest.offer.region_bytes);
    if let Some(limit) = transaction_limit(&geometry) {
        let mib = smallest.offer.region_bytes >> 20;
        tracing::warn!("memory node {smallest} has only {mib} MiB, so {limit}");
    }
    geometry
}

/// What `geometry` does to transactions, if it lets them write less than they otherwise could.
pub(super) fn transaction_limit(geometry: &Geometry) -> Option<String> {
    (geometry.spill_bytes < MAX_TRANSACTION_BYTES as u64).then(|| {
        format!(
            "a transaction can write less than {} MiB for as long as this cluster lasts; for the \
             full {} MiB, form a cluster whose every node has 128 MiB or more",
            geometry.spill_bytes >> 20,
            MAX_TRANSACTION_BYTES >> 20
        )
    })
}

/// Why a memory node can never join.
fn refuse_node(view: &View, offer: &NodeOffer) -> Option<String> {
    if let Some(other) = view.live_nodes().find(|node| node.offer.transport != offer.transport) {
        let ours = other.offer.transport;
        let theirs = offer.transport;
        return Some(format!(
            "the cluster's transport is {ours}, not {theirs}; start this node with --transport {ours}"
        ));
    }
    if let Some(geometry) =
        view.geometry.filter(|geometry| geometry.frames(offer.region_bytes) == 0)
    {
        let least_mib = geometry.frame(Frame(0)).end.div_ceil(1 << 20);
        return Some(format!("a node of this cluster needs --memory {least_mib}MiB or more"));
    }
    (view.live_nodes().count() >= LinkId::COUNT)
        .then(|| format!("the cluster has {} memory nodes, which is its limit", LinkId::COUNT))
}
