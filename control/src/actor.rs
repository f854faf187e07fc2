//! The shape of control-plane code: a state machine that is handed its network, clock and
//! randomness, so that sockets and the simulator can both run it.

use pandora_rdma::{Caller, Port, Readiness};

use crate::{ClusterId, Message, Node, Time};

/// One control connection. Numbers are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Peer(pub u64);

/// What can happen on a connection.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "nearly every event is a message")]
pub enum Event {
    /// A message arrived. This is also how an actor learns of a connection that the other side made.
    Message(Peer, Message),
    /// The connection ended or could not be made, for the reason given. Nothing more comes from it.
    Closed(Peer, String),
}

/// An actor's surroundings. No method blocks. A connection delivers messages in order until it ends.
pub trait Network {
    /// The time.
    fn now(&self) -> Time;
    /// A random number.
    fn random(&mut self) -> u64;
    /// Begins to connect. Messages can be sent at once, and wait for the connection.
    fn dial(&mut self, address: &str) -> Peer;
    /// Sends a message. On a connection that has ended, it is lost.
    fn send(&mut self, peer: Peer, message: &Message);
    /// Ends a connection, with no [`Event::Closed`] on this side.
    fn close(&mut self, peer: Peer);
}

/// The control logic of one process.
pub trait Actor {
    /// Takes note of an event.
    fn handle(&mut self, net: &mut dyn Network, event: Event);

    /// Does whatever is due, and returns when to be called again at the latest. It is also called
    /// after every burst of events, and whenever something local may have changed.
    fn act(&mut self, net: &mut dyn Network) -> Time;

    /// Adds what else should wake the actor. Returns false if it should act again without sleeping.
    fn arm(&mut self, _sources: &mut Vec<Readiness>) -> bool {
        true
    }

    /// Whether the actor has nothing more to do, ever.
    fn is_finished(&self) -> bool {
        false
    }
}

/// Opens links to memory nodes.
pub trait Dialer: Send + Sync {
    /// Begins to open the link at `node.link` of `port`, without blocking.
    fn dial(&self, port: &mut Port, cluster: ClusterId, node: &Node, caller: Caller);
}
