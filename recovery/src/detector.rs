//! Failure detection: whom this monitor hears, and whom a majority of the monitors does not.

use std::collections::BTreeMap;
use std::time::Duration;

use pandora_control::{Counts, Member, MemberReport, Node, NodeReport, Peer, Time, Token, Witness};
use pandora_marks::{mark, planted};

use crate::Settings;
use crate::doubt::Doubt;

/// The time that running processes need to find a monitor that has just started.
const REDIAL_ALLOWANCE: Duration = Duration::from_millis(150);
/// A connection that has been silent this much longer than a suspect's is closed.
const HANG_UP_AFTER: Duration = Duration::from_secs(30);

/// The latest word from one process.
struct Contact<R> {
    report: R,
    /// `None` once its connection has closed.
    peer: Option<Peer>,
    heard: Time,
}

pub(crate) struct Detector {
    members: BTreeMap<Token, Contact<MemberReport>>,
    nodes: BTreeMap<Token, Contact<NodeReport>>,
    witnesses: BTreeMap<String, Contact<Witness>>,
    /// The processes and nodes that have lately closed a connection which worked, and when.
    hung_up: BTreeMap<Token, Time>,
    /// What the members that can write have reported of their work.
    pub(crate) totals: Counts,
    doubt: Doubt,
    /// The same, for no other cause than that it has heard no memory node at all.
    deafness: Doubt,
    /// The most memory nodes that it has heard at once, less those that have hung up since.
    most_nodes: usize,
    /// The monitors that stand for election, other than this one.
    pub(crate) others: Vec<String>,
    suspect_after: Duration,
    /// Whether time proves nothing, so that only a closed connection counts.
    is_patient: bool,
    now: Time,
    /// Until then, a process that has not been heard from may still be looking for this monitor.
    settled_at: Time,
    /// Until then, silence proves nothing, because this monitor has been frozen.
    lenient_until: Time,
}

/// Files `report` under `key`. A connection speaks for one process at a time, and a process through
/// its newest connection.
fn hear<K: Ord, R>(
    contacts: &mut BTreeMap<K, Contact<R>>,
    key: K,
    peer: Peer,
    report: R,
    now: Time,
) {
    match contacts.get(&key).and_then(|contact| contact.peer) {
        Some(known) if known > peer => return,
        Some(known) if known == peer => {}
        _ => lose(contacts, peer),
    }
    contacts.insert(key, Contact { report, peer: Some(peer), heard: now });
}

fn lose<K, R>(contacts: &mut BTreeMap<K, Contact<R>>, peer: Peer) {
    contacts
        .values_mut()
        .filter(|contact| contact.peer == Some(peer))
        .for_each(|contact| contact.peer = None);
}

fn speaker<R>(contacts: &BTreeMap<Token, Contact<R>>, peer: Peer) -> Option<Token> {
    contacts.iter().find(|(_, contact)| contact.peer == Some(peer)).map(|(&token, _)| token)
}

fn connected<R>(contacts: &BTreeMap<Token, Contact<R>>) -> impl Iterator<Item = (Peer, &R)> {
    contacts.values().filter_map(|contact| Some((contact.peer?, &contact.report)))
}

impl Detector {
    pub(crate) fn new(settings: &Settings) -> Detector {
        let Settings { suspect_after, reconnect_within, is_self_contained, .. } = *settings;
        Detector {
            members: BTreeMap::new(),
            nodes: BTreeMap::new(),
            witnesses: BTreeMap::new(),
            hung_up: BTreeMap::new(),
            totals: Counts::default(),
            doubt: Doubt::new(suspect_after, reconnect_within),
            deafness: Doubt::new(suspect_after, reconnect_within),
            most_nodes: 0,
            others: Vec::new(),
            suspect_after,
            is_patient: is_self_contained,
            now: Time(0),
            settled_at: Time(0),
            lenient_until: Time(0),
        }
    }

    pub(crate) fn hear_member(&mut self, peer: Peer, report: MemberReport, now: Time) {
        self.hung_up.remove(&report.applicant.token);
        // The window of a first report may have been counted under another token.
        let last = self.members.get(&report.applicant.token).map(|it| it.report.activity.window);
        if report.applicant.role.is_writer()
            && last.is_some_and(|last| last < report.activity.window)
        {
            self.totals += report.activity.counts;
        }
        hear(&mut self.members, report.applicant.token, peer, report, now);
    }

    pub(crate) fn hear_node(&mut self, peer: Peer, report: NodeReport, now: Time) {
        self.hung_up.remove(&report.offer.token);
        hear(&mut self.nodes, report.offer.token, peer, report, now);
    }

    pub(crate) fn hear_witness(&mut self, peer: Peer, witness: Witness, now: Time) {
        hear(&mut self.witnesses, witness.address.clone(), peer, witness, now);
    }

    /// Notes that a connection has ended. If it had fallen silent before, that is only more silence: both
    /// ends give up on a connection that is cut, and each finds out when the network is mended.
    pub(crate) fn lose(&mut self, peer: Peer) {
        let node = speaker(&self.nodes, peer);
        if let Some(token) = node.or_else(|| speaker(&self.members, peer)) {
            mark!("connection-ends-in-silence" if !self.hears(token));
            if !self.is_patient && (self.hears(token) || planted!("time-out-counts-as-hang-up")) {
                self.hung_up.insert(token, self.now);
                self.most_nodes = self.most_nodes.saturating_sub(node.is_some().into());
            }
        }
        lose(&mut self.members, peer);
        lose(&mut self.nodes, peer);
        lose(&mut self.witnesses, peer);
    }

    /// The compute processes that have a connection, and their latest reports.
    pub(crate) fn members(&self) -> impl Iterator<Item = (Peer, &MemberReport)> {
        connected(&self.members)
    }

    /// The memory nodes that have a connection, and their latest reports.
    pub(crate) fn nodes(&self) -> impl Iterator<Item = (Peer, &NodeReport)> {
        connected(&self.nodes)
    }

    /// The latest report of a member, if it knew its id when it made it.
    pub(crate) fn member(&self, member: &Member) -> Option<&MemberReport> {
        let report = &self.members.get(&member.applicant.token)?.report;
        (report.process == Some(member.id)).then_some(report)
    }

    /// Whether a member has asked to leave, which it can do before it knows its id.
    pub(crate) fn is_leaving(&self, member: &Member) -> bool {
        self.members.get(&member.applicant.token).is_some_and(|contact| contact.report.leaving)
    }

    /// The latest report of a node, however old.
    pub(crate) fn node(&self, node: &Node) -> Option<&NodeReport> {
        Some(&self.nodes.get(&node.offer.token)?.report)
    }

    /// The latest report of a node that has been heard from lately.
    pub(crate) fn fresh_node(&self, node: &Node) -> Option<&NodeReport> {
        let contact = self.nodes.get(&node.offer.token)?;
        self.is_fresh(contact).then_some(&contact.report)
    }

    /// Whether there is any report of a node with this token.
    pub(crate) fn knows_node(&self, token: Token) -> bool {
        self.nodes.contains_key(&token)
    }

    pub(crate) fn tracked(&self) -> usize {
        self.members.len() + self.nodes.len() + self.hung_up.len()
    }

    /// Moves time on, forgets those who are gone, and returns the connections to close.
    ///
    /// A leader knows whether it `seems_cut_off`. Any other monitor has no view and no probes, so it doubts
    /// itself once it has lost half the nodes. It may be elected while their connections come back.
    pub(crate) fn advance(&mut self, now: Time, seems_cut_off: Option<bool>) -> Vec<Peer> {
        if self.now == Time(0) {
            self.settled_at = now + self.suspect_after + REDIAL_ALLOWANCE;
        } else if now - self.now > self.suspect_after / 2 {
            // This monitor was frozen, and the others may have been frozen with it. Their silence
            // began up to a heartbeat earlier, so less than a whole `suspect_after` can condemn them.
            let grace = self.suspect_after.min(now - self.now);
            self.lenient_until = self.lenient_until.max(now + grace);
        }
        self.now = now;
        let heard = self.nodes.values().filter(|contact| self.is_prompt(contact)).count();
        self.most_nodes = self.most_nodes.max(heard);
        let has_cause = heard == 0 || seems_cut_off.unwrap_or(2 * heard <= self.most_nodes);
        self.doubt.note(!self.is_patient && has_cause, now);
        self.deafness.note(!self.is_patient && heard == 0, now);
        let kept_for = if self.trusts_silence() { self.suspect_after } else { HANG_UP_AFTER };
        self.hung_up.retain(|_, at| now - *at <= kept_for);

        let mut stale = Vec::new();
        if self.is_settled() {
            let mut keep = |peer: Option<Peer>, heard: Time| {
                let is_stale = !self.is_patient && now - heard > self.suspect_after + HANG_UP_AFTER;
                stale.extend(peer.filter(|_| is_stale));
                peer.is_some() && !is_stale
            };
            self.members.retain(|_, contact| keep(contact.peer, contact.heard));
            self.nodes.retain(|_, contact| keep(contact.peer, contact.heard));
            self.witnesses.retain(|_, contact| keep(contact.peer, contact.heard));
        }
        stale
    }

    /// How long something has been awaited. What went before a freeze of this monitor does not count.
    pub(crate) fn waited(&self, since: Time) -> Duration {
        if self.is_patient { Duration::ZERO } else { self.now - since.max(self.lenient_until) }
    }

    /// Whether every process that is running has had time to find this monitor.
    pub(crate) fn is_settled(&self) -> bool {
        self.is_patient || self.now >= self.settled_at.max(self.lenient_until)
    }

    fn is_fresh<R>(&self, contact: &Contact<R>) -> bool {
        contact.peer.is_some()
            && (self.is_patient || self.now - contact.heard <= self.suspect_after)
    }

    fn is_prompt<R>(&self, contact: &Contact<R>) -> bool {
        contact.peer.is_some() && self.now - contact.heard <= self.suspect_after / 2
    }

    /// Whether a node has been silent for half the time-out or more. Those that one cut has silenced are
    /// all quiet before the first is suspected.
    pub(crate) fn is_quiet(&self, node: &Node) -> bool {
        let token = node.offer.token;
        let is_prompt = self.nodes.get(&token).is_some_and(|contact| self.is_prompt(contact));
        !self.is_patient && !is_prompt && !self.has_hung_up(token)
    }

    /// Whether `token` has closed its connection, which is no silence, and counts at once.
    pub(crate) fn has_hung_up(&self, token: Token) -> bool {
        self.hung_up.contains_key(&token)
    }

    /// Whether this monitor is sure enough of its own hearing to act on another's silence.
    pub(crate) fn trusts_silence(&self) -> bool {
        self.doubt.is_over(self.now)
    }

    /// Whether it hears no memory node, or heard none so lately that some may have yet to come back.
    pub(crate) fn was_deaf(&self) -> bool {
        !self.deafness.is_over(self.now)
    }

    /// Whether another monitor hears more of `nodes` than this one.
    pub(crate) fn is_outheard<'a>(&self, nodes: impl Iterator<Item = &'a Node>) -> bool {
        let tokens = Vec::from_iter(nodes.map(|node| node.offer.token));
        let ours = tokens.iter().filter(|&&token| !self.suspects(token)).count();
        self.witnesses().any(|witness| {
            tokens.iter().filter(|token| witness.hears.binary_search(token).is_ok()).count() > ours
        })
    }

    /// Whether this monitor has heard from `token` lately.
    pub(crate) fn hears(&self, token: Token) -> bool {
        self.members.get(&token).is_some_and(|contact| self.is_fresh(contact))
            || self.nodes.get(&token).is_some_and(|contact| self.is_fresh(contact))
    }

    /// Whether this monitor takes `token` for dead. A closed connection counts at once.
    pub(crate) fn suspects(&self, token: Token) -> bool {
        let peer =
            self.members.get(&token).map(|c| c.peer).or(self.nodes.get(&token).map(|c| c.peer));
        match peer {
            None => self.is_settled(),
            Some(None) => true,
            Some(Some(_)) => !self.hears(token) && self.now >= self.lenient_until,
        }
    }

    /// What to tell the other monitors.
    pub(crate) fn testimony(&self, address: String, pid: u32) -> Witness {
        let known = self.members.keys().chain(self.nodes.keys());
        let (misses, mut hears): (Vec<Token>, Vec<Token>) =
            known.partition(|&&token| self.suspects(token));
        hears.sort_unstable();
        Witness { address, pid, hears, is_settled: self.is_settled(), misses }
    }

    /// The other monitors that this one has heard from lately.
    pub(crate) fn witnesses(&self) -> impl Iterator<Item = &Witness> {
        let contacts = self.others.iter().filter_map(|address| self.witnesses.get(address));
        contacts.filter(|contact| self.is_fresh(contact)).map(|contact| &contact.report)
    }

    fn is_majority(&self, others: usize) -> bool {
        2 * (others + 1) > self.others.len() + 1
    }

    /// Whether this monitor and those that it hears are a majority.
    pub(crate) fn has_quorum(&self) -> bool {
        self.is_majority(self.witnesses().count())
    }

    /// Whether a majority of the monitors, this one among them, suspects `token`.
    pub(crate) fn condemns(&self, token: Token) -> bool {
        let misses = |witness: &&Witness| {
            witness.misses.contains(&token)
                || (witness.is_settled && witness.hears.binary_search(&token).is_err())
        };
        self.suspects(token) && self.is_majority(self.witnesses().filter(misses).count())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn detector() -> Detector {
        Detector::new(&Settings { suspect_after: SECOND, ..Settings::new("a") })
    }

    #[test]
    fn a_process_is_condemned_only_when_a_majority_misses_it() {
        let mut detector = detector();
        let token = Token(7);
        detector.others = vec!["b".into(), "c".into()];
        let testify = |detector: &mut Detector, seconds: u32, hears: Option<Vec<Token>>| {
            let now = Time(1) + seconds * SECOND;
            detector.hear_witness(
                Peer(1),
                Witness {
                    address: "b".into(),
                    pid: 0,
                    is_settled: hears.is_some(),
                    hears: hears.unwrap_or_default(),
                    misses: Vec::new(),
                },
                now,
            );
            detector.advance(now, None);
            let condemned = detector.condemns(token);
            // A gap of a whole second would count as a stall.
            detector.advance(now + SECOND / 2, None);
            condemned
        };
        assert!(!testify(&mut detector, 0, Some(vec![])), "this monitor has only just started");
        assert!(!testify(&mut detector, 1, Some(vec![])), "it may still be redialling");
        assert!(!testify(&mut detector, 2, Some(vec![token])), "another monitor hears it");
        assert!(!testify(&mut detector, 3, None), "the other has only just started");
        assert!(testify(&mut detector, 4, Some(vec![])));
        detector.lose(Peer(1));
        assert!(detector.suspects(token) && !detector.condemns(token) && !detector.has_quorum());
    }

    #[test]
    fn a_stall_of_the_whole_host_condemns_nobody() {
        let mut detector = detector();
        let token = Token(7);
        let mut condemns_at = |millis: u64| {
            detector.advance(Time(1) + Duration::from_millis(millis), None);
            detector.condemns(token)
        };
        assert!((0..10).any(|beat| condemns_at(beat * 250)));
        assert!(!condemns_at(2150), "it has had no time to speak since the stall");
        assert!((9..16).any(|beat| condemns_at(beat * 250)));
        detector.advance(Time(1) + 60 * SECOND, None);
        assert_eq!(
            detector.waited(Time(1)),
            Duration::ZERO,
            "nor has it had time to answer orders"
        );
    }
}
