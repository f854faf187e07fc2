//! Telling members the view and memory nodes their orders, whenever what they were last told is no
//! longer so.

use std::collections::BTreeMap;

use pandora_control::{
    Advice, ClusterId, Drain, Member, MemberReport, Message, NodeReport, NodeState, Orders, Peer,
    Reach, Serial, Standing, Time, Token,
};
use pandora_marks::planted;

use super::newcomers::Decision;
use super::{Context, Leader};

#[derive(Default)]
pub(super) struct Notices {
    members: BTreeMap<Token, (Peer, Told)>,
    nodes: BTreeMap<Token, Sent>,
    /// What the nodes that ask to join were last told.
    offers: BTreeMap<Token, (Peer, Decision)>,
    /// The nodes of other clusters that have been released.
    strays: Vec<(Peer, Token)>,
    /// The number of the last orders.
    orders: u64,
}

#[derive(PartialEq)]
enum Told {
    View(Serial, Advice),
    Advice(Advice),
    Refused(String),
    Deferred(String),
    Replaced(ClusterId),
}

#[derive(Default)]
struct Sent {
    /// Without their view. `None` if they are to be sent again.
    last: Option<(Peer, Orders)>,
    /// The oldest orders that the node has not answered, and when they were sent.
    unanswered: Option<(u64, Time)>,
}

impl Notices {
    /// Has a node's orders sent again, and returns a number that only later orders reach.
    pub(super) fn probe(&mut self, node: Token) -> u64 {
        self.nodes.entry(node).or_default().last = None;
        self.orders + 1
    }

    pub(super) fn tracked(&self) -> usize {
        self.members.len() + self.nodes.len() + self.offers.len() + self.strays.len()
    }

    pub(super) fn unanswered_since(&self, node: Token) -> Option<Time> {
        Some(self.nodes.get(&node)?.unanswered?.1)
    }

    /// Whether a node's latest orders tell it of `drain`.
    pub(super) fn has_told(&self, node: Token, drain: Drain) -> bool {
        let last = self.nodes.get(&node).and_then(|sent| sent.last.as_ref());
        let told = last.map(|(_, orders)| &orders.standing);
        matches!(told, Some(&Standing::Draining(_, told)) if told == drain)
    }
}

impl Leader {
    /// Each message wakes a process that may take this one's processor, so those that a recovery
    /// waits for go first: its revocations, and then the view that ends it.
    pub(super) fn send_notices(&mut self, cx: &mut Context<'_>) {
        if self.evictions.is_empty() {
            self.send_views(cx);
            self.send_orders(cx);
        } else {
            self.send_orders(cx);
            self.send_views(cx);
        }
        self.answer_offers(cx);
        self.release_strays(cx);
    }

    pub(super) fn advice(&self, cx: &Context<'_>) -> Advice {
        Advice {
            recovering: self
                .evictions
                .iter()
                .filter(|(_, eviction)| !eviction.clean)
                .map(|(&id, _)| id)
                .collect(),
            full: self.is_full(),
            surplus_partitions: self.shortage.surplus_partitions,
            evacuating: self.evacuating(cx),
            doubted: self.hearing.doubted.clone(),
            compaction: self.compaction.order,
            outage: self.outage.as_ref().map(|outage| outage.message.clone()),
        }
    }

    fn send_views(&mut self, cx: &mut Context<'_>) {
        let advice = self.advice(cx);
        let mut told = std::mem::take(&mut self.notices.members);
        for (peer, report) in cx.detector.members() {
            let token = report.applicant.token;
            let Some(notice) = self.notice_for(report, &advice, cx) else { continue };
            if told.remove(&token).is_none_or(|old| (old.0, &old.1) != (peer, &notice)) {
                cx.net.send(peer, &self.message(&notice, report));
            }
            self.notices.members.insert(token, (peer, notice));
        }
    }

    /// What the process that makes `report` should know, if anything.
    fn notice_for(&self, report: &MemberReport, advice: &Advice, cx: &Context<'_>) -> Option<Told> {
        let view = &self.view;
        if let Some(cluster) = report.cluster.filter(|&cluster| cluster != view.cluster) {
            if self.has_replaced(cluster, cx) {
                return Some(Told::Replaced(cluster));
            }
            let why = "the cluster that this process belonged to has been replaced by a new one";
            return Some(Told::Refused(self.advice_to_salvage(cx).unwrap_or_else(|| why.into())));
        }
        let is_it = |member: &Member| member.applicant.token == report.applicant.token;
        if report.process.is_none() && !view.members.iter().any(is_it) {
            if report.applicant.role.is_user()
                && let Some(why) = self.load_under_way(cx)
            {
                return Some(Told::Deferred(why));
            }
            return self.refuse_member(view, report.applicant.role, cx).map(Told::Refused);
        }
        // An outage stops a member, and it may be only this monitor that the nodes are lost to.
        let mut failed = self.outage.iter().flat_map(|outage| &outage.failed);
        let is_affected = failed.any(|&node| report.reach(node) == Some(Reach::Missed));
        let mut advice = advice.clone();
        advice.outage.take_if(|_| !is_affected && !planted!("outage-told-unprobed"));
        match &self.publication.shown {
            Some(shown) => Some(Told::View(shown.whole.serial, advice)),
            None => Some(Told::Advice(advice)),
        }
    }

    fn message(&self, notice: &Told, report: &MemberReport) -> Message {
        match notice {
            Told::Refused(reason) => Message::Refused(reason.clone()),
            Told::Deferred(reason) => Message::Deferred(reason.clone()),
            Told::Replaced(cluster) => Message::Replaced(*cluster),
            Told::Advice(advice) => Message::Advice(self.view.serial, advice.clone()),
            Told::View(_, advice) => {
                let shown =
                    self.publication.shown.as_ref().expect("a view is told only once it is shown");
                let is_evicted = report.process.is_some_and(|id| shown.whole.member(id).is_none());
                let view = if is_evicted { &shown.whole } else { &shown.lean };
                Message::View(view.clone(), advice.clone())
            }
        }
    }

    /// Tells the nodes that ask to join why they are not admitted.
    fn answer_offers(&mut self, cx: &mut Context<'_>) {
        let mut told = std::mem::take(&mut self.notices.offers);
        for (peer, offer) in Vec::from_iter(self.offers(cx)) {
            let answer = (peer, self.decide(&self.view, offer, cx));
            if told.remove(&offer.token).as_ref() != Some(&answer) {
                match answer.1.clone() {
                    Decision::Refuse(why) => cx.net.send(peer, &Message::Refused(why)),
                    Decision::Defer(Some(why)) => cx.net.send(peer, &Message::Deferred(why)),
                    Decision::Defer(None) | Decision::Admit => {}
                }
            }
            self.notices.offers.insert(offer.token, answer);
        }
    }

    /// Takes in the nodes of a cluster that has been rolled back. So too those of one that never formed
    /// and has no leader, such as one that a monitor founded on an empty state before a salvage.
    fn release_strays(&mut self, cx: &mut Context<'_>) {
        let told = std::mem::take(&mut self.notices.strays);
        for (peer, report) in cx.detector.nodes() {
            let token = report.offer.token;
            let message = match report.identity {
                Some((id, _)) if self.view.durability.forerunners.contains(&id) => {
                    Message::Replaced(id)
                }
                Some((id, _))
                    if id != self.view.cluster
                        && !report.may_hold_data
                        && report.leader.is_none() =>
                {
                    Message::Release(token)
                }
                _ => continue,
            };
            if !told.contains(&(peer, token)) {
                cx.net.send(peer, &message);
            }
            self.notices.strays.push((peer, token));
        }
    }

    fn send_orders(&mut self, cx: &mut Context<'_>) {
        let is_live = |token: &Token| self.view.live_nodes().any(|n| n.offer.token == *token);
        self.notices.nodes.retain(|token, _| cx.detector.knows_node(*token) || is_live(token));
        // A node that this monitor cannot even reach owes it an answer too.
        for node in self.view.live_nodes().filter(|node| cx.detector.suspects(node.offer.token)) {
            let sent = self.notices.nodes.entry(node.offer.token).or_default();
            if sent.unanswered.is_none() {
                *sent = Sent { last: None, unanswered: Some((self.notices.orders + 1, cx.now)) };
            }
        }
        for (peer, report) in cx.detector.nodes() {
            let Some(mut orders) = self.orders(report, cx) else { continue };
            let sent = self.notices.nodes.entry(orders.token).or_default();
            sent.unanswered.take_if(|&mut (number, _)| report.heard >= (orders.term, number));
            orders.number = sent.last.as_ref().map_or(0, |(_, last)| last.number);
            if sent.last.as_ref().is_none_or(|(to, last)| (*to, last) != (peer, &orders)) {
                self.notices.orders += 1;
                orders.number = self.notices.orders;
                let view = (report.kept != orders.view_id).then(|| self.publication.encoded());
                cx.net.send(peer, &Message::Orders(Orders { view, ..orders.clone() }));
                sent.last = Some((peer, orders.clone()));
            }
            if report.heard < (orders.term, orders.number) {
                sent.unanswered.get_or_insert((orders.number, cx.now));
            }
        }
    }

    /// A node's orders, but for their number and view. A node of another cluster gets none: its
    /// data may yet be wanted.
    fn orders(&self, report: &NodeReport, cx: &Context<'_>) -> Option<Orders> {
        let view = &self.view;
        let token = report.offer.token;
        if report.identity.is_some_and(|(cluster, _)| cluster != view.cluster) {
            return None;
        }
        let node = view.nodes.iter().find(|node| node.offer.token == token);
        let is_removed =
            self.has_removed(report) || node.is_some_and(|node| node.state == NodeState::Removed);
        let standing = match node {
            // It discards its memory, which a salvage may need until the others keep its removal.
            _ if is_removed => {
                let shown = &self.publication.shown.as_ref()?.whole;
                let is_gone = shown.live_nodes().all(|node| node.offer.token != token);
                is_gone.then_some(Standing::Removed)?
            }
            Some(node) if node.state == NodeState::Draining => {
                Standing::Draining(node.id, self.drain(node.id, cx))
            }
            node => Standing::Serving(node?.id),
        };
        let revoked = self.evictions.keys().filter(|_| !planted!("replay-before-revocation"));
        Some(Orders {
            token,
            cluster: view.cluster,
            term: view.term,
            number: 0,
            view_id: view.id(),
            has_formed: view.geometry.is_some(),
            view: None,
            standing,
            roster: view.roster(),
            revoke: revoked.copied().collect(),
            wipe: node.into_iter().flat_map(|node| self.wipes(node)).collect(),
        })
    }
}
