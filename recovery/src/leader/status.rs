//! What the leader says of the cluster.

use pandora_control::{Member, MonitorStatus, Partition, ProcessId, Status};

use super::{Context, Leader};

impl Leader {
    pub(crate) fn status(&self, cx: &Context<'_>) -> Status {
        let view = &self.view;
        let silent = view.live_nodes().filter(|node| !cx.detector.hears(node.offer.token));
        let silent_nodes: Vec<_> = silent.map(|node| node.id).collect();
        let is_short = |partition: &&Partition| {
            partition.whole_on().filter(|&id| view.node(id).is_some()).count()
                < view.replicas.into()
        };
        let short = view.partitions.iter().filter(is_short).count();
        let advice = self.advice();
        let is_missing = |member: &Member| {
            !self.evictions.contains_key(&member.id) && !cx.detector.hears(member.applicant.token)
        };

        let is_recovering = view.is_removing_nodes()
            || !advice.recovering.is_empty()
            || view.members.iter().any(is_missing);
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
        let name = |id: ProcessId| {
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
            let is_frozen = cx.detector.nodes().any(|(_, report)| report.waiting_for.contains(&id));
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
        for (_, report) in cx.detector.nodes() {
            if report.identity.is_some_and(|(cluster, _)| cluster != view.cluster) {
                notes.push(format!(
                    "the memory node at {} belongs to another cluster; restart it, or the monitor \
                     with that cluster's state",
                    report.offer.address
                ));
            }
        }
        notes
    }
}
