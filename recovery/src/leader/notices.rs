//! Telling members the view and memory nodes their orders, whenever what they were last told is no
//! longer so.

use std::collections::BTreeMap;
use std::sync::Arc;

use pandora_control::{
    Advice, Message, NodeReport, NodeState, Orders, Peer, Serial, Standing, Time, Token, View,
};

use super::admission::refuse_node;
use super::{Context, Leader};

#[derive(Default)]
pub(super) struct Notices {
    members: BTreeMap<Token, (Peer, Told)>,
    nodes: BTreeMap<Token, Sent>,
    /// The number of the last orders.
    orders: u64,
}

#[derive(PartialEq)]
enum Told {
    View(Serial, Advice),
    Refused(String),
}

#[derive(Default)]
struct Sent {
    /// `None` if they are to be sent again.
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
        self.members.len() + self.nodes.len()
    }

    pub(super) fn unanswered_since(&self, node: Token) -> Option<Time> {
        Some(self.nodes.get(&node)?.unanswered?.1)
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
    }

    pub(super) fn advice(&self) -> Advice {
        Advice {
            recovering: self
                .evictions
                .iter()
                .filter(|(_, eviction)| !eviction.clean)
                .map(|(&id, _)| id)
                .collect(),
            full: self.is_full(),
            surplus_partitions: 0,
            outage: self.outage.as_ref().map(|outage| outage.message.clone()),
        }
    }

    fn send_views(&mut self, cx: &mut Context<'_>) {
        let (view, advice) = (&self.view, self.advice());
        let mut told = std::mem::take(&mut self.notices.members);
        // Verdicts can be most of a view, and only the evicted need them.
        let mut lean = None;
        for (peer, report) in cx.detector.members() {
            let token = report.applicant.token;
            let is_member = || view.members.iter().any(|member| member.applicant.token == token);
            let news = if report.cluster.is_some_and(|cluster| cluster != view.cluster) {
                Told::Refused(
                    "the cluster that this process belonged to has been replaced by a new one"
                        .into(),
                )
            } else if report.process.is_some() || is_member() {
                Told::View(view.serial, advice.clone())
            } else if let Some(reason) = self.refuse_member(view) {
                Told::Refused(reason)
            } else {
                continue;
            };
            if told.remove(&token).is_none_or(|old| (old.0, &old.1) != (peer, &news)) {
                let strip = || Arc::new(View { verdicts: Default::default(), ..View::clone(view) });
                let message = match &news {
                    Told::Refused(reason) => Message::Refused(reason.clone()),
                    Told::View(..) if report.process.is_none_or(|id| view.member(id).is_some()) => {
                        Message::View(lean.get_or_insert_with(strip).clone(), advice.clone())
                    }
                    Told::View(..) => Message::View(view.clone(), advice.clone()),
                };
                cx.net.send(peer, &message);
            }
            self.notices.members.insert(token, (peer, news));
        }
    }

    fn send_orders(&mut self, cx: &mut Context<'_>) {
        let refusal = |(peer, offer)| Some((peer, refuse_node(&self.view, offer)?));
        for (peer, reason) in self.offers(cx).filter_map(refusal).collect::<Vec<_>>() {
            cx.net.send(peer, &Message::Refused(reason));
        }

        let is_known = |token: &Token| {
            cx.detector.knows_node(*token)
                || self.view.live_nodes().any(|n| n.offer.token == *token)
        };
        self.notices.nodes.retain(|token, _| is_known(token));
        // A node that this monitor cannot even reach owes it an answer too.
        for node in self.view.live_nodes().filter(|node| cx.detector.suspects(node.offer.token)) {
            let sent = self.notices.nodes.entry(node.offer.token).or_default();
            if sent.unanswered.is_none() {
                *sent = Sent { last: None, unanswered: Some((self.notices.orders + 1, cx.now)) };
            }
        }
        for (peer, report) in cx.detector.nodes() {
            let Some(mut orders) = self.orders(report) else { continue };
            let sent = self.notices.nodes.entry(orders.token).or_default();
            sent.unanswered.take_if(|&mut (number, _)| report.heard >= (orders.term, number));
            orders.number = sent.last.as_ref().map_or(0, |(_, last)| last.number);
            if sent.last.as_ref().is_none_or(|(to, last)| (*to, last) != (peer, &orders)) {
                self.notices.orders += 1;
                orders.number = self.notices.orders;
                cx.net.send(peer, &Message::Orders(orders.clone()));
                sent.last = Some((peer, orders.clone()));
            }
            if report.heard < (orders.term, orders.number) {
                sent.unanswered.get_or_insert((orders.number, cx.now));
            }
        }
    }

    /// A node's orders, but for their number. A node of another cluster gets none: its data may yet
    /// be wanted.
    fn orders(&self, report: &NodeReport) -> Option<Orders> {
        let (view, token) = (&self.view, report.offer.token);
        let node = view.nodes.iter().find(|node| node.offer.token == token);
        let id = match report.identity {
            Some((cluster, id)) => {
                (cluster == view.cluster && id < view.next_node).then_some(id)?
            }
            None => node?.id,
        };
        let standing = match view.node(id).map(|node| node.state) {
            Some(NodeState::Draining)
                if self.is_settled() && self.writing.is_none() && self.holds_replicas(id) =>
            {
                Standing::Undrainable(id)
            }
            Some(_) => Standing::Serving(id),
            None => Standing::Removed,
        };
        Some(Orders {
            token,
            cluster: view.cluster,
            term: view.term,
            number: 0,
            standing,
            roster: view.roster(),
            revoke: self.evictions.keys().copied().collect(),
            wipe: node.into_iter().flat_map(|node| self.wipes(node)).collect(),
        })
    }
}
