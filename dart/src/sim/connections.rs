//! Simulated control connections.

use std::collections::VecDeque;

use pandora_control::{Event, Message, Network, Peer, Time};

use super::world::{Action, Moment, Pid, World};

/// A control connection. The first end dialled.
pub(super) struct Connection {
    /// `None` for an end that has closed, or never answered.
    ends: [Option<Pid>; 2],
    hosts: [Pid; 2],
    /// What is on its way to each end. `None` is the end of the stream.
    queues: [VecDeque<Option<Message>>; 2],
    /// Since when something has not been acknowledged.
    stalled_since: Option<Time>,
    /// When each end's messages come again, after a stall.
    resumes_at: [Time; 2],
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
        let connection = Connection {
            ends: [Some(self.current), listener],
            hosts,
            queues: Default::default(),
            stalled_since: None,
            resumes_at: [Time(0); 2],
        };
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

    /// Whether a process has yet to notice that the far end of a connection has vanished.
    pub(super) fn talks_to_the_vanished(&self, pid: Pid) -> bool {
        self.connections.values().any(|Connection { ends, hosts, .. }| {
            ends.contains(&Some(pid)) && hosts.iter().any(|host| self.vanished.contains(host))
        })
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

    /// Ends the connections of a process that has died.
    pub(super) fn sever_connections(&mut self, pid: Pid) {
        let peers: Vec<Peer> = self.connections.keys().copied().collect();
        peers.into_iter().for_each(|peer| self.hang_up(peer, pid));
    }

    /// When the next message can get to one end of a connection, which is never while that is cut off.
    fn arrival(&mut self, peer: Peer, to: usize) -> Time {
        let now = self.now();
        let Connection { hosts, stalled_since, .. } = self.connections[&peer];
        let is_cut = self.is_cut(hosts[1 - to], hosts[to]);
        let Some(timeout) = self.config.host_timeout else {
            return if is_cut { Time::NEVER } else { now };
        };
        let is_stalled = is_cut || self.is_cut(hosts[to], hosts[1 - to]);
        if is_stalled && stalled_since.is_none() {
            self.after(timeout, Action::TimeOut(peer, now));
        }
        let connection = self.connections.get_mut(&peer).expect("it is there");
        if is_stalled {
            // For a moment a sender goes on without acknowledgements.
            let stalled_for = now - *connection.stalled_since.get_or_insert(now);
            if is_cut || stalled_for > self.config.suspect_after / 8 {
                return Time::NEVER;
            }
        } else if let Some(since) = connection.stalled_since.take() {
            // Retransmissions back off, so the next may be as far off as the stall was long.
            let backoff = (now - since).min(timeout);
            connection.resumes_at = [(); 2].map(|()| now + backoff.mul_f32(self.rng.f32()));
        }
        connection.resumes_at[to]
    }

    /// One end gives up on a stalled connection. The other finds out when the network is mended.
    pub(super) fn time_out(&mut self, peer: Peer, since: Time) {
        let end = self.rng.usize(..2);
        let Some(connection) = self.connections.get_mut(&peer) else { return };
        if connection.stalled_since != Some(since) {
            return;
        }
        connection.queues = Default::default();
        let Some(pid) = connection.ends[end].or(connection.ends[1 - end]) else { return };
        self.hang_up(peer, pid);
        self.receive(pid, Event::Closed(peer, "it timed out".into()));
    }

    pub(super) fn deliver(&mut self, peer: Peer, to: usize) -> Moment {
        let Some(&Connection { ends, .. }) = self.connections.get(&peer) else {
            return Moment::Other;
        };
        let Some(pid) = ends[to] else { return Moment::Other };
        match self.arrival(peer, to) {
            Time::NEVER => {
                self.hold(Action::Deliver(peer, to));
                return Moment::Other;
            }
            later if later > self.now() => {
                self.after(later - self.now(), Action::Deliver(peer, to));
                return Moment::Other;
            }
            _ => {}
        }
        // What was on its way when a connection timed out has been lost.
        let queued = self.connections.get_mut(&peer).and_then(|c| c.queues[to].pop_front());
        let Some(message) = queued else { return Moment::Other };
        let is_order = matches!(message, Some(Message::Orders(_)));
        let event = message
            .map_or_else(|| Event::Closed(peer, "it hung up".into()), |m| Event::Message(peer, m));
        if let Event::Closed(..) = event {
            self.hang_up(peer, pid);
        }
        self.receive(pid, event);
        if is_order { Moment::Recovery } else { Moment::Other }
    }
}
