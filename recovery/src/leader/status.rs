//! What the leader says of the cluster. The cluster is healthy just when there is no problem to
//! name, so there is a note for each cause.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use pandora_control::{
    Advice, Applicant, Geometry, MonitorStatus, NodeId, NodeState, Partition, ProcessId, Role,
    Status, View,
};

use super::admission::transaction_limit;
use super::archives::heard_archives;
use super::newcomers::Decision;
use super::{Context, Leader};

/// The status from a monitor that has `view` and cannot act on it, because of `problem`.
pub(crate) fn standstill(
    view: &Arc<View>,
    is_elected: bool,
    problem: String,
    cx: &Context<'_>,
) -> Status {
    let silent = view.live_nodes().filter(|node| !cx.detector.hears(node.offer.token));
    let others = cx.detector.witnesses().map(|witness| (&witness.address, witness.pid));
    let monitors = others.chain([(&cx.settings.address, cx.settings.pid)]);
    let monitor = |(address, pid): (&String, u32)| MonitorStatus {
        address: address.clone(),
        pid,
        leader: is_elected && *address == cx.settings.address,
    };
    let mut monitors: Vec<MonitorStatus> = monitors.map(monitor).collect();
    monitors.sort_by(|a, b| a.address.cmp(&b.address));
    let writers = view.members.iter().filter(|member| member.applicant.role.is_writer());
    Status {
        view: view.clone(),
        advice: Advice { outage: Some(problem.clone()), ..Advice::default() },
        healthy: false,
        monitors,
        silent_nodes: silent.map(|node| node.id).collect(),
        lost_partitions: Vec::new(),
        notes: vec![problem],
        incidents: cx.record.incidents.iter().cloned().collect(),
        evictions: cx.record.evictions,
        removals: cx.record.removals,
        archives: heard_archives(view, cx),
        oldest_snapshot_age: Duration::ZERO,
        activities: Vec::from_iter(
            writers.filter_map(|member| {
                Some((member.id, cx.detector.member(member)?.activity.clone()))
            }),
        ),
        now: cx.now,
        totals: cx.detector.totals,
    }
}

impl Leader {
    pub(crate) fn status(&self, cx: &Context<'_>) -> Status {
        let behind = "the memory nodes have had a later view than this monitor's, so it changes \
            nothing. If no other monitor leads, its state is an old copy: start it again with an \
            empty state and --salvage";
        let status = standstill(&self.view, true, behind.into(), cx);
        if self.is_behind(cx) {
            return status;
        }
        let mut notes = self.problems_of_memory(&status.silent_nodes, cx);
        notes.extend(self.problems_of_members(cx));
        notes.extend(self.problems_of_monitors(cx));
        notes.extend(self.problem_of_archives(cx));
        notes.extend(self.failing_archives(cx));
        let healthy = notes.is_empty();
        notes.extend(self.waits(cx));
        notes.extend(self.outsiders(cx));
        notes.extend(self.waiting_archives(cx));
        notes.extend(self.weaknesses(cx));
        Status {
            healthy,
            notes,
            advice: self.advice(cx),
            oldest_snapshot_age: self.pacing.oldest_age(cx.now),
            lost_partitions: self.outage.as_ref().map_or(Vec::new(), |outage| outage.lost.clone()),
            ..status
        }
    }

    fn problems_of_memory(&self, silent: &[NodeId], cx: &Context<'_>) -> Vec<String> {
        let view = &self.view;
        let replicas = usize::from(view.replicas);
        let mut notes = Vec::from_iter(self.outage.as_ref().map(|outage| outage.message.clone()));
        notes.extend(self.account_of_cut());
        notes.extend(self.caution(cx).map(String::from));
        if view.geometry.is_none() {
            notes.extend(self.refuse_member(view, Role::Client, cx));
        }
        for node in &view.nodes {
            if node.state == NodeState::Removed {
                notes.push(format!("memory node {node} is being removed"));
            } else if silent.contains(&node.id)
                && self.outage.is_none()
                && !self.hearing.reached.contains(&node.id)
            {
                notes.push(format!("memory node {node} does not answer"));
            }
        }
        let is_short = |(_, partition): &(_, &Partition)| {
            partition.whole_on().filter(|&id| view.node(id).is_some()).count() < replicas
        };
        let short = view.placed().filter(is_short).count();
        if short > 0 {
            let advice = if self.shortage.surplus_partitions > 0 {
                "; add a memory node, or drop some tables, to rebuild them"
            } else if self.is_settled() {
                "; add a memory node to rebuild them"
            } else {
                ""
            };
            let partitions = view.placed().count();
            notes.push(format!(
                "{short} of {partitions} partitions have fewer than {replicas} whole replicas{advice}"
            ));
        }
        notes
    }

    fn name(&self, id: ProcessId) -> String {
        match self.view.member(id).map(|member| &member.applicant) {
            Some(it) => format!("{} {} (pid {})", it.role.noun(), id.0, it.pid),
            None => format!("compute node {}", id.0),
        }
    }

    /// A member's name, with the machine to look for it on.
    fn locate(&self, id: ProcessId) -> String {
        match self.view.member(id).map(|member| &member.applicant) {
            Some(it) => format!("{} {} (pid {} on {})", it.role.noun(), id.0, it.pid, it.host),
            None => self.name(id),
        }
    }

    fn problems_of_members(&self, cx: &Context<'_>) -> Vec<String> {
        let mut notes = Vec::new();
        for member in &self.view.members {
            let is_frozen = || cx.detector.nodes().any(|(_, r)| r.waiting_for.contains(&member.id));
            let problem = match self.evictions.get(&member.id) {
                Some(eviction) if eviction.clean => continue,
                Some(_) if is_frozen() => {
                    "is frozen inside a shm batch; its recovery waits until it runs or is killed"
                }
                Some(_) => "is being recovered",
                None if cx.detector.hears(member.applicant.token) => continue,
                None => "does not answer",
            };
            notes.push(format!("{} {problem}", self.name(member.id)));
        }
        notes
    }

    /// What would keep the next failure from being recovered.
    fn problems_of_monitors(&self, cx: &Context<'_>) -> Vec<String> {
        let mut notes = Vec::new();
        let is_slow = |&(_, since): &(_, _)| cx.detector.waited(since) > cx.settings.patience();
        if let Some(why) = cx.store_trouble {
            notes.push(format!("the store is out of reach, so no failure can be recovered: {why}"));
        } else if self.writing.as_ref().is_some_and(is_slow) {
            notes.push("the store is slow to take a write, and every recovery waits for it".into());
        }
        let (heard, wanted) = self.monitor_count(cx);
        if !cx.detector.has_quorum() {
            notes.push(
                "the leader does not hear a majority of the monitors, and changes nothing".into(),
            );
        } else if 2 * heard <= wanted {
            notes.push(format!(
                "only {heard} of the {wanted} monitors can be heard, which is no majority; start \
                 the others, or give --monitors if there are to be fewer"
            ));
        }
        notes
    }

    /// How many monitors the leader hears, itself included, and how many there should be.
    fn monitor_count(&self, cx: &Context<'_>) -> (usize, usize) {
        (cx.detector.witnesses().count() + 1, self.view.monitors.into())
    }

    /// What is under way.
    fn waits(&self, cx: &Context<'_>) -> Vec<String> {
        let view = &self.view;
        let mut notes = Vec::new();
        if view.closing {
            for member in view.members.iter().filter(|member| !self.has_finished(member, cx)) {
                notes.push(format!("a barrier waits for {}", self.name(member.id)));
            }
        }
        if let Some(id) = view.frozen_by {
            notes.push(format!("writes wait for {}, which has paused them", self.name(id)));
        }
        for (_, report) in cx.detector.members() {
            if let Some((waiter, stall)) = report.process.zip(report.stall) {
                notes.push(format!(
                    "{} has waited {} s for a latch that {} holds",
                    self.locate(waiter),
                    stall.seconds,
                    self.locate(stall.holder)
                ));
            }
        }
        let filling = view.filling().count();
        if filling > 0 {
            notes.push(format!("rebuilding: {filling} replicas remain to be copied"));
        }
        for node in view.nodes.iter().filter(|node| node.state == NodeState::Draining) {
            notes.push(format!("memory node {node} is draining: it {}", self.drain(node.id, cx)));
        }
        notes
    }

    /// Who is kept out, and why.
    fn outsiders(&self, cx: &Context<'_>) -> Vec<String> {
        let view = &self.view;
        let mut notes = Vec::new();
        if view.geometry.is_some() && self.outage.is_none() && !self.hearing.is_cut_off {
            notes.extend(self.refuse_member(view, Role::Client, cx));
        }
        for (_, report) in cx.detector.members() {
            if let Some(why) = &report.resting {
                let Applicant { role, pid, .. } = report.applicant;
                notes.push(format!("the {} with pid {pid} {why}", role.noun()));
            }
        }
        for (_, offer) in self.offers(cx) {
            if let Decision::Refuse(why) | Decision::Defer(Some(why)) = self.decide(view, offer, cx)
            {
                notes
                    .push(format!("the memory node with pid {} is not admitted: {why}", offer.pid));
            }
        }
        // Before a cluster forms, that advice stands among the problems if it is short of nodes.
        if view.geometry.is_some() || view.up_nodes().count() >= view.replicas.into() {
            notes.extend(self.advice_to_salvage(cx));
        }
        notes
    }

    /// What to do about memory nodes of another cluster, if there are any.
    pub(super) fn advice_to_salvage(&self, cx: &Context<'_>) -> Option<String> {
        let reports = cx.detector.nodes().map(|(_, report)| report);
        let foreign = reports.filter(|r| {
            let is_given_up = |id| self.view.durability.forerunners.contains(&id);
            r.may_hold_data
                && r.identity.is_some_and(|(id, _)| id != self.view.cluster && !is_given_up(id))
        });
        let mut addresses: Vec<&str> = foreign.map(|r| r.offer.address.as_str()).collect();
        addresses.sort_unstable();
        let who = match addresses[..] {
            [] => return None,
            [one] => format!("the memory node at {one} belongs"),
            _ => format!("the memory nodes at {} belong", addresses.join(", ")),
        };
        Some(format!(
            "{who} to another cluster, whose data is lost if its nodes are stopped. To get it back, \
             stop the monitors and start one with that cluster's state, or with an empty state and \
             `pandora monitor --salvage`"
        ))
    }

    /// What is not wrong yet, but is worth knowing.
    fn weaknesses(&self, cx: &Context<'_>) -> Vec<String> {
        let view = &self.view;
        let mut notes = Vec::new();
        let (heard, wanted) = self.monitor_count(cx);
        if heard < wanted && 2 * heard > wanted {
            notes.push(format!("only {heard} of the {wanted} monitors can be heard"));
        }
        let crowded = if self.is_settled() { crowded_partitions(view) } else { 0 };
        if crowded > 0 {
            notes.push(format!(
                "{crowded} partitions have two replicas in one zone, because the other zones have no \
                 room; add a memory node there"
            ));
        }
        let largest = view.up_nodes().map(|node| node.offer.region_bytes).max().unwrap_or(0);
        if let Some(geometry) = view.geometry
            && geometry.spill_bytes < Geometry::for_region(largest).spill_bytes
            && let Some(limit) = transaction_limit(&geometry)
        {
            notes.push(format!("the cluster formed with a small memory node, so {limit}"));
        }
        notes
    }
}

/// How many partitions are in fewer zones than they could be, if every node had room.
fn crowded_partitions(view: &View) -> usize {
    let zones = |nodes: &mut dyn Iterator<Item = NodeId>| {
        BTreeSet::from_iter(nodes.filter_map(|id| Some(&view.node(id)?.offer.zone))).len()
    };
    let available = zones(&mut view.up_nodes().map(|node| node.id));
    let is_crowded = |(_, partition): &(_, &Partition)| {
        zones(&mut partition.whole_on()) < available.min(partition.whole_on().count())
    };
    view.placed().filter(is_crowded).count()
}
