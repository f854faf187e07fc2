//! The memory node's logic: it follows the leader's orders, and says how far it has got.

mod drain;
mod fence;
#[cfg(test)]
mod tests;
mod wipes;

use std::io;
use std::sync::Arc;

use pandora_control::{
    Actor, ClusterId, Drain, Event, Kept, Message, Network, NodeId, NodeOffer, NodeReport, Orders,
    Peer, Standing, Term, Time, Token, Uplink, ViewId,
};
use pandora_rdma::{Caller, Export};
use serde::{Deserialize, Serialize};

pub use drain::{Outcome, Wait};
use fence::Fence;
use wipes::Wipes;

/// A memory node over any back end.
pub struct MemoryNode<E> {
    uplink: Uplink,
    offer: NodeOffer,
    new_region: Box<dyn FnMut() -> io::Result<E> + Send>,
    draining: bool,
    /// Whether it has ever been admitted, with this region or an earlier one.
    has_served: bool,
    /// Which leader has put off its admission, and why.
    deferral: Option<(Peer, String)>,
    state: State<E>,
}

enum State<E> {
    Serving(Box<Life<E>>),
    Stopped(Result<Outcome, (io::ErrorKind, String)>),
}

/// A region, and all that is forgotten with it.
struct Life<E> {
    region: E,
    identity: Option<(ClusterId, NodeId)>,
    /// The term and number of the latest orders, and the connection that brought them.
    heard: (Term, u64),
    leader: Option<Peer>,
    /// The latest view and its name. Only monitors can read it.
    view: Option<Arc<[u8]>>,
    kept: ViewId,
    may_hold_data: bool,
    drain: Option<Drain>,
    fence: Fence,
    wipes: Wipes,
}

/// Why a caller gets no link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    /// The token is not that of the node's region.
    #[error("the region asked for is gone: the node has stopped, restarted or rejoined")]
    OtherRegion,
    /// The node has joined another cluster.
    #[error("it belongs to another cluster")]
    OtherCluster,
    /// The process has been evicted or has left, or the monitor's term has ended.
    #[error("it has revoked this caller")]
    Revoked,
}

impl<E: Export> MemoryNode<E> {
    /// A node that offers a region to these monitors. It calls `new_region` now, and again, under
    /// a new token, each time that it is removed.
    pub fn new(
        monitors: &[String],
        offer: NodeOffer,
        mut new_region: impl FnMut() -> io::Result<E> + Send + 'static,
    ) -> io::Result<MemoryNode<E>> {
        Ok(MemoryNode {
            uplink: Uplink::new(monitors),
            offer,
            state: State::serving(new_region()?),
            new_region: Box::new(new_region),
            draining: false,
            has_served: false,
            deferral: None,
        })
    }

    /// The region, if `caller` may have a link to it. No order can be read while the region is
    /// borrowed, so a link granted through it cannot slip past a revocation.
    ///
    /// Regions go by their token, because a caller can learn a node's id before the node does.
    pub fn admit(
        &mut self,
        cluster: ClusterId,
        token: Token,
        caller: Caller,
    ) -> Result<&mut E, Refusal> {
        match &mut self.state {
            State::Serving(life) if token == self.offer.token => {
                if !life.may_be_in(cluster) {
                    Err(Refusal::OtherCluster)
                } else if life.fence.bars(caller) {
                    Err(Refusal::Revoked)
                } else {
                    Ok(&mut life.region)
                }
            }
            _ => Err(Refusal::OtherRegion),
        }
    }

    /// Asks for the node's replicas to be moved, after which it stops.
    pub fn drain(&mut self) {
        self.draining = true;
        if self.is_free() {
            self.stop(Ok(Outcome::Drained));
        }
    }

    /// The node's id, while it is in a cluster.
    pub fn id(&self) -> Option<NodeId> {
        match &self.state {
            State::Serving(life) => Some(life.identity?.1),
            State::Stopped(_) => None,
        }
    }

    fn is_in(&self, cluster: ClusterId) -> bool {
        matches!(&self.state, State::Serving(life) if life.identity.is_some_and(|(ours, _)| ours == cluster))
    }

    /// Whether the node has no data to lose, and no leader that could be about to give it some.
    fn is_free(&self) -> bool {
        let State::Serving(life) = &self.state else { return false };
        !life.may_hold_data && life.leader.and_then(|peer| self.uplink.address(peer)).is_none()
    }

    /// How the node stopped, if it has.
    pub fn outcome(&self) -> Option<io::Result<Outcome>> {
        match &self.state {
            State::Serving(_) => None,
            State::Stopped(end) => {
                Some(end.clone().map_err(|(kind, why)| io::Error::new(kind, why)))
            }
        }
    }

    /// If no monitor can be reached, why.
    pub fn unreachable(&self) -> Option<String> {
        self.uplink.unreachable()
    }

    /// Why the leader has yet to admit or refuse the node, if it has said.
    pub fn deferral(&self) -> Option<&str> {
        let (leader, why) = self.deferral.as_ref()?;
        self.uplink.address(*leader).and(Some(why))
    }

    /// What the node waits for, while it drains.
    pub fn drain_wait(&self) -> Option<Wait> {
        let State::Serving(life) = &self.state else { return None };
        self.draining.then(|| match life.leader.and_then(|peer| self.uplink.address(peer)) {
            Some(_) => life.drain.map_or(Wait::Answer, Wait::Replicas),
            None => Wait::Leader(self.unreachable()),
        })
    }

    fn obey(&mut self, net: &mut dyn Network, leader: Peer, orders: Orders) {
        let State::Serving(life) = &mut self.state else { return };
        let ours = orders.token == self.offer.token && life.may_be_in(orders.cluster);
        // A higher term with an older view is a leader whose state was restored from a backup.
        if !ours
            || (orders.term, orders.number) <= life.heard
            || orders.view_id.serial < life.kept.serial
        {
            return;
        }
        let id = match orders.standing {
            Standing::Removed if self.draining => {
                let outcome = Outcome::after(life.drain);
                return self.stop(Ok(outcome));
            }
            Standing::Removed => return self.renew(net),
            Standing::Serving(id) => id,
            Standing::Draining(id, drain) => {
                life.drain = Some(drain);
                id
            }
        };
        self.has_served = true;
        self.deferral = None;
        life.identity = Some((orders.cluster, id));
        life.heard = (orders.term, orders.number);
        life.leader = Some(leader);
        if let Some(view) = orders.view {
            life.kept = orders.view_id;
            life.may_hold_data = orders.has_formed;
            life.view = Some(view);
        }
        life.fence.raise(orders.term, &orders.roster, &orders.revoke);
        life.wipes.order(orders.wipe, self.offer.region_bytes);
    }

    /// Hands the view to a monitor that salvages. Once it has claimed the node with a term, no
    /// earlier leader can replace that view.
    fn show_view(&mut self, net: &mut dyn Network, peer: Peer, token: Token, claim: Option<Term>) {
        let State::Serving(life) = &mut self.state else { return };
        if token != self.offer.token {
            return;
        }
        if let Some(term) = claim.filter(|&term| term > life.heard.0) {
            life.heard = (term, 0);
            life.fence.raise_term(term);
            // A node that an unformed cluster took in meanwhile must stay free to be released.
            let may_be_stray = life.identity.is_some() && !life.may_hold_data;
            if !may_be_stray {
                life.leader = Some(peer);
            }
        }
        net.send(peer, &Message::Kept(Kept { token, term: life.heard.0, view: life.view.clone() }));
    }

    fn defer(&mut self, leader: Peer, why: String) {
        if self.deferral.as_ref().is_none_or(|(_, known)| *known != why) {
            tracing::warn!("this memory node is not admitted yet: {why}");
        }
        self.deferral = Some((leader, why));
    }

    fn renew(&mut self, net: &mut dyn Network) {
        tracing::warn!("removed from the cluster; joining again with an empty region");
        // The old region goes first, because there may be no room for two.
        self.stop(Ok(Outcome::Drained));
        self.offer.token = Token(net.random());
        self.state = (self.new_region)().map(State::serving).unwrap_or_else(|error| {
            let why = format!("removed from the cluster, and cannot join again: {error}");
            State::Stopped(Err((error.kind(), why)))
        });
    }

    fn stop(&mut self, end: Result<Outcome, (io::ErrorKind, String)>) {
        if let State::Serving(life) = &mut self.state {
            // A batch that is still running need not be waited for: these bytes are worthless.
            life.region.revoke(&|_| true);
            self.state = State::Stopped(end);
        }
    }
}

impl<E> State<E> {
    fn serving(region: E) -> State<E> {
        State::Serving(Box::new(Life {
            region,
            identity: None,
            heard: (Term(0), 0),
            leader: None,
            view: None,
            kept: ViewId::default(),
            may_hold_data: false,
            drain: None,
            fence: Fence::new(),
            wipes: Wipes::default(),
        }))
    }
}

impl<E> Life<E> {
    fn may_be_in(&self, cluster: ClusterId) -> bool {
        self.identity.is_none_or(|(ours, _)| ours == cluster)
    }
}

impl<E: Export> Actor for MemoryNode<E> {
    fn handle(&mut self, net: &mut dyn Network, event: Event) {
        let (Event::Message(peer, _) | Event::Closed(peer, _)) = event;
        match self.uplink.handle(net, event) {
            Some(Message::Orders(orders)) => self.obey(net, peer, orders),
            Some(Message::AskKept(token, claim)) => self.show_view(net, peer, token, claim),
            Some(Message::Release(token)) if token == self.offer.token && self.is_free() => {
                self.renew(net)
            }
            Some(Message::Replaced(cluster)) if self.is_in(cluster) => match self.draining {
                true => self.stop(Ok(Outcome::Drained)),
                false => self.renew(net),
            },
            // Once it has joined it may hold data, and a refusal can only be late or another cluster's.
            Some(_) if self.id().is_some() => {}
            Some(Message::Deferred(why)) => self.defer(peer, why),
            // Its settings have worked before, so what is in the way may pass.
            Some(Message::Refused(why)) if self.has_served => self.defer(peer, why),
            Some(Message::Refused(why)) => {
                let why = format!("the cluster refused this memory node: {why}");
                self.stop(Err((io::ErrorKind::ConnectionRefused, why)));
            }
            _ => {}
        }
    }

    fn act(&mut self, net: &mut dyn Network) -> Time {
        if self.draining && self.is_free() {
            self.stop(Ok(Outcome::Drained));
        }
        let State::Serving(life) = &mut self.state else { return Time::NEVER };
        let Life { region, identity, heard, leader, kept, may_hold_data, fence, wipes, .. } =
            &mut **life;
        let now = net.now();
        let mut wake = fence.enforce(region, now);
        // An earlier leader's replay could still write into a range after it was wiped.
        if fence.fenced_below() == heard.0 && wipes.advance(region) {
            wake = now;
        }
        let (waiting_for, revoked) = fence.waiting_and_revoked();
        let report = NodeReport {
            offer: self.offer.clone(),
            identity: *identity,
            heard: *heard,
            leader: leader.and_then(|peer| self.uplink.address(peer)).map(String::from),
            kept: *kept,
            may_hold_data: *may_hold_data,
            fenced_below: fence.fenced_below(),
            revoked,
            waiting_for,
            wiped: wipes.done(),
            draining: self.draining,
        };
        wake.min(self.uplink.report(net, Message::Node(report)))
    }

    fn is_finished(&self) -> bool {
        matches!(self.state, State::Stopped(_))
    }
}
