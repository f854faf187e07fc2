//! Finding out, for the leader, whether this process can reach the memory nodes that it doubts.
//!
//! A probe has a link of its own. So it works in a process that runs no transaction, and one that fails
//! holds up no transaction and is no cause for an eviction.

use std::collections::BTreeMap;
use std::time::Duration;

use pandora_control::{Dialer, NodeId, ProcessId, Reach, Time, View};
use pandora_rdma::{Batch, Caller, Port, Readiness};

/// How many READs go to a node that answers, in each time-out.
const READS: u32 = 4;
/// After so many time-outs a link is opened anew. Verbs can outlive a node's process, but only that grants a link.
const LINK_TIMEOUTS: u32 = 16;

#[derive(Default)]
pub(crate) struct Probes(BTreeMap<NodeId, Probe>);

struct Probe {
    /// `None` until it is dialled, and again once its link has failed.
    port: Option<Port>,
    dialled_at: Time,
    /// When the next READ is due, unless one is in flight.
    due: Option<Time>,
    /// When a READ last succeeded, or else when probing began.
    answered_at: Time,
    reach: Option<Reach>,
}

impl Probes {
    /// From now on probes just these nodes.
    pub(crate) fn aim(&mut self, nodes: &[NodeId], now: Time) {
        self.0.retain(|id, _| nodes.contains(id));
        for &id in nodes {
            let first = || Probe {
                port: None,
                dialled_at: now,
                due: Some(now),
                answered_at: now,
                reach: None,
            };
            self.0.entry(id).or_insert_with(first);
        }
    }

    /// Sends and receives for the member `process`. Returns when to be called again at the latest.
    pub(crate) fn advance(
        &mut self,
        (process, view): (ProcessId, &View),
        dialer: &dyn Dialer,
        now: Time,
        timeout: Duration,
    ) -> Time {
        self.0.retain(|&id, _| view.node(id).is_some());
        let mut wake = Time::NEVER;
        for (&id, probe) in &mut self.0 {
            if probe.due.take_if(|due| now >= *due).is_some() {
                let node = view.node(id).expect("the others are no longer probed");
                let geometry = view.geometry.expect("a cluster with a member has formed");
                probe.port.take_if(|_| now - probe.dialled_at > LINK_TIMEOUTS * timeout);
                let port = probe.port.get_or_insert_with(|| {
                    probe.dialled_at = now;
                    let mut port = Port::default();
                    dialer.dial(&mut port, view.cluster, node, Caller::Process(process));
                    port
                });
                let mut batch = Box::<Batch>::default();
                batch.read(node.link, 0, geometry.probe_bytes());
                port.post(batch);
            }
            wake = wake.min(probe.collect(now, timeout));
        }
        wake
    }

    pub(crate) fn findings(&self) -> Vec<(NodeId, Reach)> {
        self.0.iter().filter_map(|(&id, probe)| Some((id, probe.reach?))).collect()
    }

    /// Adds what READs wait for. Returns false if one can go on now.
    pub(crate) fn arm(&mut self, sources: &mut Vec<Readiness>) -> bool {
        self.0.values_mut().filter_map(|probe| probe.port.as_mut()).all(|port| port.arm(sources))
    }
}

impl Probe {
    /// Takes in the answer, if it has come. Returns when to look again.
    fn collect(&mut self, now: Time, timeout: Duration) -> Time {
        let answer = self.port.as_mut().and_then(|port| {
            port.receive();
            port.send();
            port.completed()
        });
        let overdue_at = self.answered_at + timeout;
        match answer {
            Some(batch) if batch.failed().is_empty() => {
                self.reach = Some(Reach::Reached);
                self.answered_at = now;
                self.due = Some(now + timeout / READS);
            }
            Some(_) => {
                self.reach = Some(Reach::Missed);
                self.port = None;
                self.due = Some(now + timeout);
            }
            None if now >= overdue_at => self.reach = Some(Reach::Missed),
            None => return self.due.unwrap_or(overdue_at),
        }
        self.due.unwrap_or(Time::NEVER)
    }
}
