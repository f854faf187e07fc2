//! The leading monitor. It changes the view one stored step at a time, and tells nobody of a step
//! until it is stored. All else that it knows it can learn again, so another monitor can take over
//! at any point.

mod admission;
mod failures;
mod notices;
mod recover;
mod status;

use std::collections::BTreeMap;
use std::sync::Arc;

use failures::{Eviction, Outage};
use notices::Notices;
use pandora_control::{
    ClusterId, Dialer, Incident, Network, Node, NodeId, NodeState, ProcessId, Serial, Subject,
    Time, View,
};
use pandora_rdma::{Caller, LinkId, Readiness};
use recover::Replay;
pub(crate) use status::Record;

use crate::detector::Detector;
use crate::remote::Remote;
use crate::store::Store;
use crate::{Settings, planner};

/// The rest of the monitor.
pub(crate) struct Context<'a> {
    pub(crate) now: Time,
    pub(crate) net: &'a mut dyn Network,
    pub(crate) settings: &'a Settings,
    pub(crate) store: &'a mut dyn Store,
    pub(crate) dialer: &'a dyn Dialer,
    pub(crate) detector: &'a Detector,
    pub(crate) record: &'a mut Record,
}

pub(crate) struct Leader {
    /// The view that is stored.
    view: Arc<View>,
    /// The view being stored, and the recoveries that it ends.
    writing: Option<(Arc<View>, Vec<Incident>)>,
    /// Whether a term of this leader's is stored.
    established: bool,
    /// Reports from before this view say nothing about the freeze.
    frozen_at: Serial,

    evictions: BTreeMap<ProcessId, Eviction>,
    /// For each broken link that a member reports, the orders that the node must answer to show that
    /// the fault is not its own.
    probes: BTreeMap<(ProcessId, NodeId), u64>,
    /// How many times in a row the leader's own link to a node has failed.
    link_failures: BTreeMap<NodeId, u32>,
    /// In an outage, new terms are not tried sooner than this.
    retry_links_at: Time,
    outage: Option<Outage>,
    /// Since when the barrier has had all that it needs but the members.
    closing_since: Time,
    /// Since when another monitor would have led better.
    unfit_since: Option<Time>,
    /// Recoveries of memory nodes and of the last leader that are under way.
    open_incidents: Vec<Incident>,

    remote: Remote,
    dialled: Vec<(LinkId, NodeId)>,
    replay: Option<Replay>,
    outlook: Outlook,
    notices: Notices,
    wake: Time,
}

/// What the planner thinks of the view. It is asked again only when its inputs change.
#[derive(Default)]
struct Outlook {
    serial: Serial,
    ready: Vec<NodeId>,
    can_improve: bool,
    can_grow: bool,
    /// Whether no replica is filling and no frame is dirty, so that no more room is on its way.
    at_rest: bool,
}

impl Leader {
    /// Takes over `stored`, or founds a cluster. The first step is always a new term.
    pub(crate) fn new(stored: Option<Arc<View>>, cx: &mut Context<'_>) -> Leader {
        let view = stored.unwrap_or_else(|| {
            Arc::new(View::new(ClusterId(cx.net.random()), cx.settings.replicas))
        });
        let mut leader = Leader {
            writing: None,
            established: false,
            frozen_at: view.serial,
            evictions: BTreeMap::new(),
            probes: BTreeMap::new(),
            link_failures: BTreeMap::new(),
            retry_links_at: cx.now,
            outage: None,
            closing_since: cx.now,
            unfit_since: None,
            open_incidents: Vec::new(),
            remote: Remote::default(),
            dialled: Vec::new(),
            replay: None,
            outlook: Outlook::default(),
            notices: Notices::default(),
            wake: Time::NEVER,
            view,
        };
        if !leader.view.nodes.is_empty() {
            leader.open_incidents.push(status::incident(
                Subject::Monitor(leader.view.term),
                0,
                cx.now,
            ));
        }
        let mut next = leader.new_term();
        if next.geometry.is_none() {
            next.replicas = cx.settings.replicas;
        } else if next.replicas != cx.settings.replicas {
            tracing::warn!(
                "the cluster keeps the {} replicas that it was formed with",
                next.replicas
            );
        }
        leader.write(next, Vec::new(), cx);
        leader
    }

    /// A view that fences every link that any leader has opened so far, this one's too.
    fn new_term(&self) -> View {
        let mut next = View::clone(&self.view);
        next.term.0 += 1;
        next
    }

    fn write(&mut self, mut next: View, incidents: Vec<Incident>, cx: &mut Context<'_>) {
        next.serial = Serial(self.view.serial.0 + 1);
        let next = Arc::new(next);
        cx.store.write(next.clone());
        self.writing = Some((next, incidents));
    }

    pub(crate) fn stored(&mut self, cx: &mut Context<'_>) {
        let Some((view, incidents)) = self.writing.take() else { return };
        let old = std::mem::replace(&mut self.view, view);
        let view = self.view.clone();
        self.established = true;
        cx.record.add(incidents, view.serial);
        self.evictions.retain(|&id, _| view.member(id).is_some());
        self.link_failures.retain(|&id, _| view.node(id).is_some());
        if old.frozen_by != view.frozen_by {
            self.frozen_at = view.serial;
        }
        if !old.closing || old.live_nodes().count() > view.live_nodes().count() {
            self.closing_since = cx.now;
        }
        if old.term != view.term {
            tracing::info!(term = view.term.0, "this monitor leads");
            (self.remote, self.dialled) = (Remote::default(), Vec::new());
        }

        let mut port = self.remote.port();
        self.dialled
            .extract_if(.., |(_, id)| view.node(*id).is_none())
            .for_each(|(link, _)| port.close(link));
    }

    /// Opens links ahead of need, so that a recovery does not wait for them.
    fn link_up(&mut self, cx: &Context<'_>) {
        for node in self.view.live_nodes().filter(|node| cx.detector.hears(node.offer.token)) {
            if !self.dialled.contains(&(node.link, node.id)) {
                cx.dialer.dial(
                    &mut self.remote.port(),
                    self.view.cluster,
                    node,
                    Caller::Monitor(self.view.term),
                );
                self.dialled.push((node.link, node.id));
            }
        }
    }

    /// Does what is due, and returns when to be called again at the latest.
    pub(crate) fn act(&mut self, cx: &mut Context<'_>) -> Time {
        self.wake = Time::NEVER;
        if !self.established {
            return self.wake;
        }
        self.link_up(cx);
        self.look_ahead(cx);
        let failed = self.detect(cx);
        // Revocations go out before anything is stored, and the view as soon as it is.
        self.send_notices(cx);
        self.run_replay(cx);
        if self.writing.is_none()
            && cx.detector.has_quorum()
            && let Some((next, incidents)) = self.next_step(&failed, cx)
        {
            self.write(next, incidents, cx);
        }
        self.keep_record(cx);
        self.wake
    }

    /// The next view to store, most urgent change first.
    fn next_step(
        &mut self,
        failed: &[NodeId],
        cx: &mut Context<'_>,
    ) -> Option<(View, Vec<Incident>)> {
        if !failed.is_empty() {
            return Some((self.remove_nodes(failed, cx), Vec::new()));
        }
        if self.note_broken_links(cx) {
            return Some((self.new_term(), Vec::new()));
        }
        self.recover(cx)
            .or_else(|| Some((self.admit(cx).or_else(|| self.reorganise(cx))?, Vec::new())))
    }

    fn look_ahead(&mut self, cx: &Context<'_>) {
        let view = &self.view;
        let is_ready = |node: &&Node| {
            let report = cx.detector.nodes.get(&node.offer.token).map(|contact| &contact.report);
            cx.detector.hears(node.offer.token)
                && report.is_some_and(|r| r.identity == Some((view.cluster, node.id)))
        };
        let ready: Vec<NodeId> = view.live_nodes().filter(is_ready).map(|node| node.id).collect();
        if (self.outlook.serial, &self.outlook.ready) != (view.serial, &ready)
            && self.evictions.is_empty()
        {
            self.outlook = Outlook {
                serial: view.serial,
                can_improve: planner::improve(view, &ready, false) != **view,
                can_grow: planner::improve(view, &ready, true).partitions.len()
                    > view.partitions.len(),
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
    fn is_settled(&self) -> bool {
        let Outlook { serial, ready, can_improve, at_rest, .. } = &self.outlook;
        let all_ready = ready.len() == self.view.nodes.len();
        *serial == self.view.serial && all_ready && *at_rest && !can_improve && !self.view.closing
    }

    /// Begins a barrier that no failure calls for. It would pause everybody until the recoveries that
    /// are under way have ended, so it lets them go first.
    fn reorganise(&self, cx: &Context<'_>) -> Option<View> {
        let view = &self.view;
        if view.closing || !self.evictions.is_empty() || self.outlook.serial != view.serial {
            return None;
        }
        let is_drained =
            |node: &Node| node.state == NodeState::Draining && !self.holds_replicas(node.id);
        let wanted = view.nodes.iter().any(is_drained)
            // Replicas are filled a batch at a time, with one barrier after each batch.
            || (self.outlook.can_improve && (!self.is_rebuilding() || self.is_short_of_replicas()))
            || (self.outlook.can_grow && self.wants_growth(cx))
            || (view.frozen_by.is_none() && self.freezer(cx).is_some())
            || self.reports(cx).any(|(_, report)| report.wishes.end_epoch == Some(view.epoch));
        wanted.then(|| {
            let mut next = View { closing: true, ..View::clone(view) };
            next.nodes
                .iter_mut()
                .filter(|node| is_drained(node))
                .for_each(|node| node.state = NodeState::Removed);
            next
        })
    }

    /// Whether a node has a replica of any partition or log.
    fn holds_replicas(&self, node: NodeId) -> bool {
        let replicas = self.view.partitions.iter().flat_map(|partition| &partition.replicas);
        let logs = self.view.members.iter().flat_map(|member| &member.log_nodes);
        replicas.map(|replica| &replica.node).chain(logs).any(|&id| id == node)
    }

    fn is_short_of_replicas(&self) -> bool {
        let next = || planner::improve(&self.view, &self.outlook.ready, false);
        let wanted = usize::from(self.view.replicas);
        let short =
            |view: &View| view.partitions.iter().filter(|p| p.replicas.len() < wanted).count();
        short(&self.view) > 0 && short(&next()) < short(&self.view)
    }

    pub(crate) fn is_established(&self) -> bool {
        self.established
    }

    pub(crate) fn has_outage(&self) -> bool {
        self.outage.is_some()
    }

    pub(crate) fn tracked(&self) -> usize {
        let verdicts: usize = self.view.verdicts.iter().map(|v| 1 + v.committed.len()).sum();
        let pending = self.evictions.len() + self.probes.len() + self.open_incidents.len();
        self.view.members.len() + verdicts + pending + self.notices.len()
    }

    pub(crate) fn is_rebuilding(&self) -> bool {
        self.view.filling().next().is_some()
    }

    pub(crate) fn arm(&mut self, sources: &mut Vec<Readiness>) -> bool {
        !self.replay.as_ref().is_some_and(Replay::is_running) || self.remote.port().arm(sources)
    }
}
