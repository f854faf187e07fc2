//! What the leader says of the cluster.

use std::collections::VecDeque;

use pandora_control::{
    Incident, MonitorStatus, NodeState, Partition, Serial, Status, Subject, Time,
};

use super::{Context, Leader};

const MAX_INCIDENTS: usize = 256;

/// The recoveries that this monitor has led.
#[derive(Default)]
pub(crate) struct Record {
    incidents: VecDeque<Incident>,
    evictions: u64,
    removals: u64,
}

impl Record {
    pub(crate) fn len(&self) -> usize {
        self.incidents.len()
    }

    pub(super) fn add(&mut self, incidents: Vec<Incident>, serial: Serial) {
        for incident in incidents {
            self.evictions += u64::from(matches!(incident.subject, Subject::Compute(_)));
            self.removals += u64::from(matches!(incident.subject, Subject::Memory(_)));
            if self.incidents.len() == MAX_INCIDENTS {
                self.incidents.pop_front();
            }
            self.incidents.push_back(Incident { serial, ..incident });
        }
    }
}

/// A recovery that has just begun.
pub(super) fn incident(subject: Subject, pid: u32, detected: Time) -> Incident {
    let (fenced, replayed) = (detected, detected);
    Incident {
        subject,
        pid,
        detected,
        fenced,
        replayed,
        serial: Serial(0),
        notified: None,
        entries: 0,
    }
}

impl Leader {
    /// Notes the phases of recovery that end with a report rather than with a stored view.
    pub(super) fn keep_record(&mut self, cx: &mut Context<'_>) {
        let has_fenced = |node: &pandora_control::Node| {
            cx.detector
                .nodes
                .get(&node.offer.token)
                .is_some_and(|c| c.report.fenced_below >= self.view.term)
        };
        if !self.open_incidents.is_empty() && self.view.live_nodes().all(has_fenced) {
            let takeover =
                self.open_incidents.extract_if(.., |i| matches!(i.subject, Subject::Monitor(_)));
            let ended =
                takeover.map(|incident| Incident { fenced: cx.now, replayed: cx.now, ..incident });
            cx.record.add(ended.collect(), self.view.serial);
        }
        let survivors =
            self.reports(cx).filter(|(member, _)| !self.evictions.contains_key(&member.id));
        let seen_by_all =
            survivors.map(|(_, report)| report.seen).min().unwrap_or(self.view.serial);
        for incident in
            cx.record.incidents.iter_mut().rev().take_while(|incident| incident.notified.is_none())
        {
            incident.notified = (incident.serial <= seen_by_all).then_some(cx.now);
        }
    }

    pub(crate) fn status(&self, cx: &Context<'_>) -> Status {
        let view = &self.view;
        let silent = view.live_nodes().filter(|node| !cx.detector.hears(node.offer.token));
        let silent_nodes: Vec<_> = silent.map(|node| node.id).collect();
        let is_short = |partition: &&Partition| {
            let whole = partition
                .replicas
                .iter()
                .filter(|r| r.filling_since.is_none() && view.node(r.node).is_some());
            whole.count() < view.replicas.into()
        };
        let short = view.partitions.iter().filter(is_short).count();
        let advice = self.advice();
        let is_missing = |member: &pandora_control::Member| {
            !self.evictions.contains_key(&member.id) && !cx.detector.hears(member.applicant.token)
        };
        let has_removed = view.nodes.iter().any(|node| node.state == NodeState::Removed);
        let is_recovering =
            has_removed || !advice.recovering.is_empty() || view.members.iter().any(is_missing);
        let has_nodes = view.live_nodes().count() >= view.replicas.into();

        let others = cx.detector.witnesses().map(|w| MonitorStatus {
            address: w.address.clone(),
            pid: w.pid,
            leader: false,
        });
        let own = MonitorStatus {
            address: cx.settings.address.clone(),
            pid: cx.settings.pid,
            leader: true,
        };
        let mut monitors: Vec<_> = others.chain([own]).collect();
        monitors.sort_by(|a, b| a.address.cmp(&b.address));
        Status {
            view: view.clone(),
            healthy: has_nodes
                && short == 0
                && silent_nodes.is_empty()
                && !is_recovering
                && self.outage.is_none(),
            notes: self.notes(short, cx),
            lost_partitions: self.outage.as_ref().map_or(Vec::new(), |outage| outage.lost.clone()),
            incidents: cx.record.incidents.iter().cloned().collect(),
            evictions: cx.record.evictions,
            removals: cx.record.removals,
            advice,
            monitors,
            silent_nodes,
        }
    }

    fn notes(&self, short: usize, cx: &Context<'_>) -> Vec<String> {
        let view = &self.view;
        let mut notes = Vec::from_iter(self.refuse_member(view));
        let name = |id: pandora_control::ProcessId| {
            format!(
                "compute node {} (pid {})",
                id.0,
                view.member(id).map_or(0, |member| member.applicant.pid)
            )
        };
        if !cx.detector.has_quorum() {
            notes.push(
                "the leader does not hear a majority of the monitors, and changes nothing".into(),
            );
        }
        for &id in self.evictions.keys() {
            let is_frozen =
                cx.detector.nodes.values().any(|contact| contact.report.waiting_for.contains(&id));
            notes.push(match is_frozen {
                true => format!("{} is frozen inside a shm batch; its recovery waits until it runs or is killed", name(id)),
                false => format!("{} is being recovered", name(id)),
            });
        }
        if view.closing {
            let waited_for = view.members.iter().filter(|member| !self.has_finished(member, cx));
            notes.extend(
                waited_for.map(|member| format!("a barrier waits for {}", name(member.id))),
            );
        }
        notes.extend(
            view.frozen_by.map(|id| format!("writes wait while {} takes a snapshot", name(id))),
        );
        let (filling, partitions) = (view.filling().count(), view.partitions.len());
        if filling > 0 {
            notes.push(format!("rebuilding: {filling} replicas remain to be copied"));
        }
        if short > 0 {
            let advice = if filling == 0 && self.is_settled() {
                "; add a memory node to rebuild them"
            } else {
                ""
            };
            notes.push(format!(
                "{short} of {partitions} partitions have fewer than {} whole replicas{advice}",
                view.replicas
            ));
        }
        let is_foreign = |c: &&crate::detector::Contact<pandora_control::NodeReport>| {
            c.peer.is_some()
                && c.report.identity.is_some_and(|(cluster, _)| cluster != view.cluster)
        };
        notes.extend(cx.detector.nodes.values().filter(is_foreign).map(|contact| {
            let address = &contact.report.offer.address;
            format!("the memory node at {address} belongs to another cluster; restart it, or the monitor with that cluster's state")
        }));
        notes
    }
}
