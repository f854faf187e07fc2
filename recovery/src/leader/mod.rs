//! The leading monitor. It changes the view one stored step at a time, and tells nobody of a step
//! until it is stored. All else that it knows it can learn again, so another monitor can take over
//! at any point.

mod admission;
mod archives;
mod compaction;
mod drains;
mod failures;
mod hearing;
mod invariants;
mod links;
mod load;
mod newcomers;
mod notices;
mod publication;
mod record;
mod recover;
mod reorganise;
mod rollback;
mod snapshots;
mod status;
mod succession;
mod supply;

use std::collections::BTreeMap;
use std::sync::Arc;

use compaction::Compaction;
use failures::{Eviction, Outage};
pub(crate) use failures::{Loss, loss};
use hearing::Hearing;
use links::Links;
use newcomers::Newcomers;
use notices::Notices;
use pandora_control::{
    ClusterId, Dialer, Incident, Load, Member, MemberReport, Network, NodeId, ProcessId, Serial,
    Subject, Terms, Time, Token, View,
};
use pandora_marks::{mark, planted};
use pandora_rdma::Readiness;
use publication::Publication;
pub(crate) use record::Record;
use recover::Replay;
use reorganise::{Outlook, Shortage};
use snapshots::BarrierPacing;
pub(crate) use status::standstill;
pub use supply::Supply;

use crate::Settings;
use crate::detector::Detector;
use crate::store::Store;

/// The rest of the monitor.
pub(crate) struct Context<'a> {
    pub(crate) now: Time,
    pub(crate) net: &'a mut dyn Network,
    pub(crate) settings: &'a Settings,
    pub(crate) store: &'a mut dyn Store,
    /// Why the store is out of reach, if it is.
    pub(crate) store_trouble: Option<&'a str>,
    pub(crate) dialer: &'a dyn Dialer,
    pub(crate) detector: &'a Detector,
    pub(crate) record: &'a mut Record,
}

/// A view to store, and what follows once it is.
struct Step {
    view: View,
    /// The recoveries that it ends.
    incidents: Vec<Incident>,
    /// Whether the memory nodes must keep it before members are shown it.
    must_be_kept: bool,
}

impl From<View> for Step {
    fn from(view: View) -> Step {
        Step { view, incidents: Vec::new(), must_be_kept: true }
    }
}

pub(crate) struct Leader {
    /// The view that is stored.
    view: Arc<View>,
    /// The step being stored, and since when.
    writing: Option<(Step, Time)>,
    /// Whether a term of this leader's is stored.
    established: bool,
    /// Reports from before this view say nothing about the freeze.
    frozen_at: Serial,
    /// When the load last took a step, or the cluster formed, which lets archives come.
    load_changed_at: Time,

    evictions: BTreeMap<ProcessId, Eviction>,
    /// For each broken link that a member reports, the orders that the node must answer to show that
    /// the fault is not its own.
    probes: BTreeMap<(ProcessId, NodeId), u64>,
    hearing: Hearing,
    outage: Option<Outage>,
    /// Since when the barrier has had all that it needs but the members.
    closing_since: Time,
    /// When the epoch opened, as far as this leader has seen.
    opened_at: Time,
    /// Since when another monitor would have led better.
    unfit_since: Option<Time>,
    /// Set while the supply has no memory for the partitions that are wanted: when to ask it again.
    refused_until: Option<Time>,
    /// Recoveries of memory nodes and of the last leader that are under way.
    open_incidents: Vec<Incident>,

    links: Links,
    newcomers: Newcomers,
    publication: Publication,
    replay: Option<Replay>,
    outlook: Outlook,
    shortage: Shortage,
    compaction: Compaction,
    pacing: BarrierPacing,
    notices: Notices,
    wake: Time,
}

impl Leader {
    /// Takes over `stored`, or founds a cluster. The first step is always a new term.
    pub(crate) fn new(stored: Option<Arc<View>>, cx: &mut Context<'_>) -> Leader {
        let view = stored.unwrap_or_else(|| {
            let mut view = View::new(ClusterId(cx.net.random()), cx.settings.replicas);
            view.durability.load =
                cx.settings.awaits_load.then_some(Load::Awaiting(Terms::AllFellows));
            Arc::new(view)
        });
        let mut leader = Leader {
            writing: None,
            established: false,
            frozen_at: view.serial,
            load_changed_at: cx.now,
            evictions: BTreeMap::new(),
            probes: BTreeMap::new(),
            hearing: Hearing::default(),
            outage: None,
            closing_since: cx.now,
            opened_at: cx.now,
            unfit_since: None,
            refused_until: None,
            open_incidents: Vec::new(),
            links: Links::default(),
            newcomers: Newcomers::default(),
            publication: Publication::default(),
            replay: None,
            outlook: Outlook::default(),
            shortage: Shortage::default(),
            compaction: Compaction::default(),
            pacing: BarrierPacing::default(),
            notices: Notices::default(),
            wake: Time::NEVER,
            view,
        };
        if !leader.view.nodes.is_empty() {
            leader.open_incidents.push(record::incident(
                Subject::Monitor(leader.view.term),
                0,
                cx.now,
            ));
        }
        let mut next = leader.new_term();
        succession::begin_tenure(&mut next, Token(cx.net.random()));
        if next.geometry.is_none() {
            next.replicas = cx.settings.replicas;
        } else if next.replicas != cx.settings.replicas {
            tracing::warn!(
                "the cluster keeps the {} replicas that it was formed with",
                next.replicas
            );
        }
        leader.write(next.into(), cx);
        leader
    }

    /// A view that fences every link that any leader has opened so far, this one's too.
    fn new_term(&self) -> View {
        let mut next = View::clone(&self.view);
        next.term.0 += 1;
        next
    }

    fn write(&mut self, mut step: Step, cx: &mut Context<'_>) {
        assert!(self.writing.is_none(), "the view changes one step at a time");
        step.view.serial = Serial(self.view.serial.0 + 1);
        if self.established && self.kept_by_all(cx) > Serial(0) {
            succession::forget_earlier_tenures(&mut step.view);
        }
        step.view.barrier.0 += u64::from(step.view.closing && !self.view.closing);
        archives::normalise(&mut step.view);
        snapshots::normalise(&mut step.view);
        if !planted!("stop-with-last-copy") {
            invariants::check_step(&self.view, &step.view);
        }
        cx.store.write(Arc::new(step.view.clone()));
        self.writing = Some((step, cx.now));
    }

    pub(crate) fn stored(&mut self, cx: &mut Context<'_>) {
        let Some((step, _)) = self.writing.take() else { return };
        let old = std::mem::replace(&mut self.view, Arc::new(step.view));
        let view = self.view.clone();
        self.established = true;
        cx.record.add(step.incidents, view.serial);
        self.publication.add(&view, step.must_be_kept);
        self.newcomers.follow(&old, &view, cx);
        self.evictions.retain(|&id, _| view.member(id).is_some());
        self.links.follow(&old, &view);
        self.compaction.follow(&view);
        self.pacing.follow(&old, &view, cx.now);
        if old.frozen_by != view.frozen_by {
            self.frozen_at = view.serial;
        }
        if old.durability.load != view.durability.load || old.geometry != view.geometry {
            self.load_changed_at = cx.now;
        }
        if !old.closing || old.live_nodes().count() > view.live_nodes().count() {
            self.closing_since = cx.now;
        }
        if old.epoch != view.epoch {
            self.opened_at = cx.now;
        }
        if old.term != view.term {
            tracing::info!(term = view.term.0, "this monitor leads");
        }
    }

    /// Does what is due, and returns when to be called again at the latest.
    pub(crate) fn act(&mut self, cx: &mut Context<'_>) -> Time {
        self.wake = Time::NEVER;
        if !self.established || self.is_behind(cx) {
            return self.wake;
        }
        self.links.open(&self.view, cx);
        self.publish(cx);
        self.vet_nodes(cx);
        self.look_ahead(cx);
        self.draw_on_supply(cx);
        self.weigh_compaction(cx);
        self.time_snapshots(cx);
        self.wake = self.rebuilder_keeps_epoch_until(cx).map_or(self.wake, |at| at.min(self.wake));
        let failed = self.detect(cx);
        // Revocations go out before anything is stored, and the view as soon as it is.
        self.send_notices(cx);
        self.run_replay(cx);
        if self.writing.is_none() && cx.detector.has_quorum() {
            if let Some(terms) = self.due_rollback(cx) {
                self.replace_cluster(terms, cx);
            } else if let Some(step) = self.next_step(&failed, cx) {
                self.write(step, cx);
            }
        }
        self.keep_record(cx);
        self.wake
    }

    /// The next view to store, most urgent change first.
    fn next_step(&mut self, failed: &[NodeId], cx: &mut Context<'_>) -> Option<Step> {
        if !failed.is_empty() {
            return Some(self.remove_nodes(failed, cx).into());
        }
        if self.links.note_broken(&self.view, self.outage.is_some() || self.seems_cut_off(), cx) {
            mark!("new-term-for-broken-link");
            self.replay = None;
            return Some(self.new_term().into());
        }
        if let Some(step) = self.recover(cx) {
            return Some(step);
        }
        let view = self.call_off(cx).or_else(|| self.admit(cx)).or_else(|| self.reorganise(cx));
        view.map(Step::from)
    }

    /// The members that this monitor has a report from.
    fn reports<'a>(
        &'a self,
        cx: &'a Context<'_>,
    ) -> impl Iterator<Item = (&'a Member, &'a MemberReport)> + Clone {
        self.view.members.iter().filter_map(|member| Some((member, cx.detector.member(member)?)))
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
        let parts = self.notices.tracked() + self.newcomers.tracked() + self.compaction.tracked();
        self.view.members.len() + verdicts + pending + parts
    }

    pub(crate) fn view(&self) -> &Arc<View> {
        &self.view
    }

    fn is_rebuilding(&self) -> bool {
        self.view.filling().next().is_some()
    }

    /// Whether there are replicas to fill, partitions to give back, or slabs to compact or to free.
    pub(crate) fn wants_rebuilder(&self) -> bool {
        self.is_rebuilding()
            || self.shortage.surplus_partitions > 0
            || self.compaction.order.is_some()
            || self.view.snapshots.kept_until.is_some()
    }

    pub(crate) fn arm(&mut self, sources: &mut Vec<Readiness>) -> bool {
        let is_replaying = self.replay.as_ref().is_some_and(Replay::is_running);
        (!is_replaying || self.links.remote.port().arm(sources)) && self.newcomers.arm(sources)
    }
}
