//! The simulated network: control connections, and the timing of links.

use std::collections::VecDeque;
use std::sync::Arc;

use pandora_control::{ClusterId, Dialer, Event, Message, Network, Node, Peer, Time, Token};
use pandora_rdma::{Caller, Port};
use pandora_soft_rdma::sim::{Fabric, LinkKey};
use parking_lot::Mutex;

use super::config::Hardware;
use super::world::{Action, Moment, Pid, Role, World};

/// A control connection. The first end dialled.
pub(super) struct Connection {
    /// `None` for an end that has closed, or never answered.
    ends: [Option<Pid>; 2],
    hosts: [Pid; 2],
    /// What is on its way to each end. `None` is the end of the stream.
    queues: [VecDeque<Option<Message>>; 2],
}

/// Where a link leads.
pub(super) struct Route {
    pub(super) owner: Pid,
    pub(super) node: Pid,
    /// What to ask the node for, until it has been asked.
    request: Option<(ClusterId, Token, Caller)>,
    running: bool,
    /// Its verbs do not run before then.
    pub(super) stalled_until: Time,
}

/// Links that processes have dialled in their current step.
pub(super) type Dials = Arc<Mutex<Vec<(LinkKey, Route)>>>;

pub(super) struct SimDialer {
    pub(super) pid: Pid,
    pub(super) fabric: Fabric,
    pub(super) dials: Dials,
}

impl Dialer for SimDialer {
    fn dial(&self, port: &mut Port, cluster: ClusterId, node: &Node, caller: Caller) {
        let (key, link) = self.fabric.link(caller);
        port.attach(node.link, link);
        let request = Some((cluster, node.offer.token, caller));
        self.dials.lock().push((
            key,
            Route {
                owner: self.pid,
                node: Pid(node.offer.pid),
                request,
                running: false,
                stalled_until: Time(0),
            },
        ));
    }
}

impl Network for World {
    fn now(&self) -> Time {
        self.clock.now()
    }

    fn random(&mut self) -> u64 {
        self.rng.u64(..)
    }

    fn dial(&mut self, address: &str) -> Peer {
        self.last_peer += 1;
        let (peer, listener) =
            (Peer(self.last_peer), self.find(|process| process.name == address).pop());
        let hosts = [self.current, listener.unwrap_or(self.current)];
        let connection =
            Connection { ends: [Some(self.current), listener], hosts, queues: Default::default() };
        self.connections.insert(peer, connection);
        if listener.is_none() {
            self.transmit(peer, 0, None);
        }
        peer
    }

    fn send(&mut self, peer: Peer, message: &Message) {
        let Some(end) = self.end_of(peer, self.current) else { return };
        let connection = &self.connections[&peer];
        if self.vanished.contains(&connection.hosts[1 - end]) && self.rng.u8(..8) == 0 {
            // Nothing is acknowledged, and in the end the kernel gives up.
            self.transmit(peer, end, None);
        }
        self.transmit(peer, 1 - end, Some(message.clone()));
    }

    fn close(&mut self, peer: Peer) {
        self.hang_up(peer, self.current);
    }
}

impl World {
    fn end_of(&self, peer: Peer, pid: Pid) -> Option<usize> {
        self.connections.get(&peer)?.ends.iter().position(|&end| end == Some(pid))
    }

    fn transmit(&mut self, peer: Peer, to: usize, message: Option<Message>) {
        if let Some(connection) = self.connections.get_mut(&peer).filter(|c| c.ends[to].is_some()) {
            connection.queues[to].push_back(message);
            self.soon(Action::Deliver(peer, to));
        }
    }

    fn hang_up(&mut self, peer: Peer, pid: Pid) {
        let Some(end) = self.end_of(peer, pid) else { return };
        if !self.vanished.contains(&pid) {
            self.transmit(peer, 1 - end, None);
        }
        let ends = &mut self.connections.get_mut(&peer).expect("it has an end").ends;
        ends[end] = None;
        if *ends == [None, None] {
            self.connections.remove(&peer);
        }
    }

    /// Resets one of a process's connections, which both ends notice.
    pub(super) fn reset_connection(&mut self, pid: Pid) {
        let peers: Vec<Peer> =
            self.connections.keys().copied().filter(|&p| self.end_of(p, pid).is_some()).collect();
        if let Some(peer) = self.rng.choice(peers) {
            (0..2).for_each(|end| self.transmit(peer, end, None));
        }
    }

    /// Makes the far ends of a process's connections see them close, while it notices nothing.
    pub(super) fn drop_connections(&mut self, pid: Pid) {
        for peer in self.connections.keys().copied().collect::<Vec<_>>() {
            let far = self.end_of(peer, pid).and_then(|end| self.connections[&peer].ends[1 - end]);
            if let Some(far) = far {
                self.hang_up(peer, far);
                self.receive(far, Event::Closed(peer, "it was reset".into()));
            }
        }
    }

    fn receive(&mut self, pid: Pid, event: Event) {
        self.processes.get_mut(&pid).expect("an open end has its process").inbox.push_back(event);
        self.wake(pid, self.now());
    }

    /// Ends the connections and links of a process that has died.
    pub(super) fn sever(&mut self, pid: Pid) {
        let peers: Vec<Peer> = self.connections.keys().copied().collect();
        peers.into_iter().for_each(|peer| self.hang_up(peer, pid));
        let node_is_missed =
            !self.vanished.contains(&pid) && self.config.hardware != Hardware::SharedMemory;
        for (&key, route) in &self.routes {
            if route.owner == pid || (route.node == pid && node_is_missed) {
                self.fabric.break_link(key, &mut self.rng);
            }
        }
    }

    pub(super) fn is_cut(&self, from: Pid, to: Pid) -> bool {
        let host = |pid| self.processes.get(&pid).map_or(pid, |process| process.host);
        !self.cuts.is_empty() && self.cuts.contains(&(host(from), host(to)))
    }

    pub(super) fn is_paused(&self, pid: Pid) -> bool {
        self.processes.get(&pid).is_some_and(|process| process.paused)
    }

    pub(super) fn deliver(&mut self, peer: Peer, to: usize) -> Moment {
        let Some(&Connection { ends, hosts, .. }) = self.connections.get(&peer) else {
            return Moment::Other;
        };
        let Some(pid) = ends[to] else { return Moment::Other };
        if self.is_cut(hosts[1 - to], hosts[to]) {
            self.hold(Action::Deliver(peer, to));
            return Moment::Other;
        }
        let message =
            self.connections.get_mut(&peer).and_then(|c| c.queues[to].pop_front()).flatten();
        let is_order = matches!(message, Some(Message::Orders(_)));
        let event = message
            .map_or_else(|| Event::Closed(peer, "it hung up".into()), |m| Event::Message(peer, m));
        if let Event::Closed(..) = event {
            self.hang_up(peer, pid);
        }
        self.receive(pid, event);
        if is_order { Moment::Recovery } else { Moment::Other }
    }

    /// Schedules the links that have something new to do.
    pub(super) fn stir(&mut self) {
        self.routes.extend(self.dials.lock().drain(..));
        for key in self.fabric.take_stirred() {
            if self
                .routes
                .get_mut(&key)
                .is_some_and(|route| !std::mem::replace(&mut route.running, true))
            {
                self.soon(Action::Run(key));
            }
        }
    }

    pub(super) fn run_link(&mut self, key: LinkKey) -> Moment {
        let Some(&Route { owner, node, request, .. }) = self.routes.get(&key) else {
            return Moment::Other;
        };
        let (backlog, stall) =
            (self.fabric.backlog(key), self.routes[&key].stalled_until - self.now());
        if !stall.is_zero() {
            self.after(stall, Action::Run(key));
            return Moment::Other;
        }
        let is_stopped = match self.config.hardware {
            _ if request.is_some() => self.is_paused(node) || self.vanished.contains(&node),
            Hardware::Tcp => self.is_paused(node) || self.vanished.contains(&node),
            Hardware::Nic => self.vanished.contains(&node),
            Hardware::SharedMemory => self.is_paused(owner),
        };
        if backlog > 0 && (is_stopped || self.is_cut(owner, node)) {
            self.hold(Action::Run(key));
            return Moment::Other;
        }
        if let Some((cluster, token, caller)) = request {
            let region =
                self.processes.get_mut(&node).and_then(|process| match &mut process.role {
                    Role::Node(actor) => actor.admit(cluster, token, caller).ok(),
                    _ => None,
                });
            match region {
                Some(region) => region.grant(key),
                None => self.fabric.break_link(key, &mut self.rng),
            }
        }

        let (mut moment, steps) = (
            Moment::Other,
            if self.single_step { 1 } else { self.rng.usize(1..=2 * backlog.max(1)) },
        );
        for _ in 0..steps {
            let Some((verb, finished)) = self.fabric.run(key, &mut self.rng, self.config.tearing)
            else {
                break;
            };
            *self.verbs_served.entry(node).or_default() += u64::from(finished);
            if self.trace.is_some() {
                let (who, whom, part) =
                    (self.name(owner), self.name(node), if finished { "" } else { ", in part" });
                self.note(format_args!(
                    "    {who}: {:?} {:#x}+{} on {whom}{part}",
                    verb.op, verb.offset, verb.span.len
                ));
            }
            moment = match self.processes.get(&owner).map(|process| &process.role) {
                Some(Role::Monitor { .. }) => Moment::Replay,
                Some(Role::Compute(_)) => Moment::Verb(owner, verb.op),
                _ => Moment::Other,
            };
        }
        let has_more = self.fabric.backlog(key) > 0;
        let route = self.routes.get_mut(&key).expect("it was there");
        (route.request, route.running) = (None, has_more);
        if has_more {
            let pause = self.config.latency.mul_f32(self.rng.f32() / 4.0);
            if self.rng.f32() < self.config.straggling {
                self.soon(Action::Run(key))
            } else {
                self.after(pause, Action::Run(key))
            }
        }
        if !has_more || self.rng.u8(..4) == 0 {
            self.soon(Action::Reply(key));
        }
        moment
    }

    pub(super) fn reply(&mut self, key: LinkKey) {
        let Some(&Route { owner, node, .. }) = self.routes.get(&key) else { return };
        if self.is_cut(node, owner) {
            return self.hold(Action::Reply(key));
        }
        if self.fabric.reply(key) {
            self.wake(owner, self.now());
        } else {
            self.routes.remove(&key);
        }
    }
}
