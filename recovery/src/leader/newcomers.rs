//! Keeping memory nodes that do not work from hurting a cluster that does.
//!
//! A node is admitted only once the leader has read from it. One that has failed lately waits, and
//! longer each time. And for a while after it has joined, a link that breaks between it and an older
//! member is taken to be its fault.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use pandora_control::{
    Backoff, MemberReport, Node, NodeId, NodeOffer, NodeState, ProcessId, Time, Token, View,
};
use pandora_marks::planted;
use pandora_rdma::{Batch, Caller, LinkId, Port, Readiness, WORD};

use super::Context;

/// Longer than any one step of opening a link is given, so that the error is the link's own.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(12);
/// A node whose trial takes longer than this is told what it waits for.
const TRIAL_PATIENCE: Duration = Duration::from_secs(1);
/// How long a node is a newcomer, in units of the failure detector's time-out.
const PROBATION_UNITS: u32 = 120;
/// The one link of a trial's port.
const LINK: LinkId = LinkId(0);

#[derive(Default)]
pub(super) struct Newcomers {
    trials: BTreeMap<Token, Trial>,
    /// By address, which a node keeps when it rejoins. Also by host, for those that are restarted on
    /// a new port each time.
    failures: BTreeMap<String, Backoff>,
    /// Until when each is on probation, and the first member that is not older than it.
    probation: BTreeMap<NodeId, (Time, ProcessId)>,
}

enum Trial {
    Running { port: Port, since: Time },
    Passed,
    Failed { why: String, retry_at: Time },
}

/// What is to become of a node that asks to join.
#[derive(Clone, PartialEq)]
pub(super) enum Decision {
    Admit,
    /// Not yet, and why, if that is worth saying.
    Defer(Option<String>),
    Refuse(String),
}

impl Newcomers {
    /// Tries the nodes that make `offers`. Returns when to be called again at the latest.
    pub(super) fn vet(&mut self, offers: &[&NodeOffer], view: &View, cx: &Context<'_>) -> Time {
        let suspect_after = cx.settings.suspect_after;
        self.failures.retain(|_, backoff| backoff.failures(cx.now, suspect_after) > 0);
        self.probation.retain(|&id, (until, _)| cx.now < *until && view.node(id).is_some());
        self.trials.retain(|&token, trial| {
            let is_due = matches!(trial, Trial::Failed { retry_at, .. } if cx.now >= *retry_at);
            !is_due && offers.iter().any(|offer| offer.token == token)
        });
        let mut wake = Time::NEVER;
        for offer in offers {
            match self.barred_until(offer, cx.now) {
                Some(until) => wake = wake.min(until),
                None => {
                    let trial = self.trials.entry(offer.token);
                    trial.or_insert_with(|| Trial::begin(offer, view, cx)).advance(offer, cx);
                }
            }
        }
        wake
    }

    fn barred_until(&self, offer: &NodeOffer, now: Time) -> Option<Time> {
        Some(self.backoff(offer)?.until()).filter(|&until| now < until)
    }

    fn backoff(&self, offer: &NodeOffer) -> Option<&Backoff> {
        let known = [offer.address.as_str(), host(offer)].map(|key| self.failures.get(key));
        known.into_iter().flatten().max_by_key(|backoff| backoff.until())
    }

    pub(super) fn decision(&self, offer: &NodeOffer, cx: &Context<'_>) -> Decision {
        let address = &offer.address;
        if let Some(backoff) = self.backoff(offer).filter(|backoff| cx.now < backoff.until()) {
            let times = backoff.failures(cx.now, cx.settings.suspect_after);
            return Decision::Defer(Some(format!(
                "a node at {address}, or on that host, was removed {times} times in a row, so it is \
                 let back ever more slowly"
            )));
        }
        match self.trials.get(&offer.token) {
            Some(Trial::Passed) => Decision::Admit,
            Some(Trial::Failed { why, .. }) => Decision::Refuse(why.clone()),
            Some(Trial::Running { since, .. }) if cx.now - *since > TRIAL_PATIENCE => {
                Decision::Defer(Some(format!("the leader is still trying to reach {address}")))
            }
            Some(Trial::Running { .. }) | None => Decision::Defer(None),
        }
    }

    /// Puts the nodes that `view` has added on probation.
    pub(super) fn follow(&mut self, old: &View, view: &View, cx: &Context<'_>) {
        let until = cx.now + cx.settings.suspect_after * PROBATION_UNITS;
        for node in view.nodes.iter().filter(|node| node.id >= old.next_node) {
            self.probation.insert(node.id, (until, old.next_process));
        }
    }

    /// Whether `node` has lately joined a cluster in which `member` was working already.
    pub(super) fn is_newer(&self, node: NodeId, member: &MemberReport) -> bool {
        let first_younger = self.probation.get(&node).map(|&(_, first_younger)| first_younger);
        member
            .first_process
            .zip(first_younger)
            .is_some_and(|(id, first_younger)| id < first_younger)
    }

    pub(super) fn note_failure(&mut self, node: &Node, cx: &Context<'_>) {
        // Neither a node that has long worked, nor one that is known by its address, bars its host.
        let is_unknown = !self.failures.contains_key(&node.offer.address);
        let host = (is_unknown && self.probation.contains_key(&node.id)).then(|| host(&node.offer));
        for key in BTreeSet::from_iter(host.into_iter().chain([node.offer.address.as_str()])) {
            self.failures.entry(key.into()).or_default().fail(cx.now, cx.settings.suspect_after);
        }
    }

    /// Adds what trials wait for. Returns false if one can go on now.
    pub(super) fn arm(&mut self, sources: &mut Vec<Readiness>) -> bool {
        self.trials.values_mut().all(|trial| match trial {
            Trial::Running { port, .. } => port.arm(sources),
            Trial::Passed | Trial::Failed { .. } => true,
        })
    }

    pub(super) fn tracked(&self) -> usize {
        self.trials.len() + self.failures.len() + self.probation.len()
    }
}

fn host(offer: &NodeOffer) -> &str {
    offer.address.rsplit_once(':').map_or(&offer.address, |(host, _)| host)
}

impl Trial {
    /// Opens a link as any member would, and reads one word.
    fn begin(offer: &NodeOffer, view: &View, cx: &Context<'_>) -> Trial {
        let node = Node {
            id: view.next_node,
            link: LINK,
            offer: offer.clone(),
            state: NodeState::Up,
            dirty: Vec::new(),
        };
        let mut port = Port::default();
        cx.dialer.dial(&mut port, view.cluster, &node, Caller::Monitor(view.term));
        let mut batch = Box::<Batch>::default();
        batch.read(LINK, 0, WORD);
        port.post(batch);
        Trial::Running { port, since: cx.now }
    }

    fn advance(&mut self, offer: &NodeOffer, cx: &Context<'_>) {
        let Trial::Running { port, since } = self else { return };
        port.receive();
        port.send();
        let error = match port.completed() {
            Some(batch) if batch.failed().is_empty() || planted!("node-admitted-unreached") => {
                return *self = Trial::Passed;
            }
            Some(_) => port.error(LINK).map(ToString::to_string).unwrap_or_default(),
            None if cx.detector.waited(*since) > TRIAL_TIMEOUT => "it does not answer".into(),
            None => return,
        };
        let why = format!(
            "the leading monitor cannot reach it at {} ({error}); check its --advertise and \
             --listen, and the firewalls between",
            offer.address
        );
        tracing::warn!("a memory node is refused: {why}");
        *self = Trial::Failed { why, retry_at: cx.now + 4 * cx.settings.patience() };
    }
}
