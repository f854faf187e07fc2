//! The memory node's logic: it follows the leader's orders, and says how far it has got.

mod fence;
#[cfg(test)]
mod tests;
mod wipes;

use std::{fmt, io};

use pandora_control::{
    Actor, ClusterId, Event, Message, Network, NodeId, NodeOffer, NodeReport, Orders, Standing,
    Term, Time, Token, Uplink,
};
use pandora_rdma::{Caller, Export};
use serde::{Deserialize, Serialize};

use fence::Fence;
use wipes::Wipes;

/// A memory node over any back end.
pub struct MemoryNode<E> {
    uplink: Uplink,
    offer: NodeOffer,
    new_region: Box<dyn FnMut() -> io::Result<E> + Send>,
    draining: bool,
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
    heard: (Term, u64),
    fence: Fence,
    wipes: Wipes,
}

/// How a node that was asked to drain has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It held no replica any more.
    Drained,
    /// The other nodes had no room for its replicas, so it took them with it.
    Undrainable,
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Outcome::Drained => "drained: no replica is left on this node",
            Outcome::Undrainable => {
                "stopped without draining: the other memory nodes have no room for this one's \
                 replicas; add a memory node to restore them"
            }
        })
    }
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
        if !self.is_finished() && self.id().is_none() {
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

    fn obey(&mut self, net: &mut dyn Network, orders: Orders) {
        let State::Serving(life) = &mut self.state else { return };
        let ours = orders.token == self.offer.token && life.may_be_in(orders.cluster);
        if !ours || (orders.term, orders.number) <= life.heard {
            return;
        }
        match orders.standing {
            Standing::Removed if self.draining => self.stop(Ok(Outcome::Drained)),
            Standing::Removed => self.renew(net),
            Standing::Undrainable(_) if self.draining => self.stop(Ok(Outcome::Undrainable)),
            Standing::Serving(id) | Standing::Undrainable(id) => {
                life.identity = Some((orders.cluster, id));
                life.heard = (orders.term, orders.number);
                life.fence.raise(orders.term, &orders.roster, &orders.revoke);
                life.wipes.order(orders.wipe, self.offer.region_bytes);
            }
        }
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
        let (fence, wipes) = (Fence::new(), Wipes::default());
        State::Serving(Box::new(Life { region, identity: None, heard: (Term(0), 0), fence, wipes }))
    }
}

impl<E> Life<E> {
    fn may_be_in(&self, cluster: ClusterId) -> bool {
        self.identity.is_none_or(|(ours, _)| ours == cluster)
    }
}

impl<E: Export> Actor for MemoryNode<E> {
    fn handle(&mut self, net: &mut dyn Network, event: Event) {
        match self.uplink.handle(net, event) {
            Some(Message::Orders(orders)) => self.obey(net, orders),
            // Once it has joined it may hold data, and a refusal can only be late or another cluster's.
            Some(Message::Refused(why)) if self.id().is_none() => {
                let why = format!("the cluster refused this memory node: {why}");
                self.stop(Err((io::ErrorKind::ConnectionRefused, why)));
            }
            _ => {}
        }
    }

    fn act(&mut self, net: &mut dyn Network) -> Time {
        let State::Serving(life) = &mut self.state else { return Time::NEVER };
        let Life { region, identity, heard, fence, wipes } = &mut **life;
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
