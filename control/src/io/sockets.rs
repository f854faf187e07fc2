//! All the connections of one actor: its [`Network`].

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;
use std::time::Duration;

use pandora_rdma::{Bell, Readiness, emulation, wait};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::connection::Connection;
use super::handshake::{DEADLINE, Side};
use super::secret::random_bytes;
use super::{Secret, dial_folder, explain};
use crate::{Event, Message, Network, Peer, Time};

const MAX_CONNECTIONS: usize = 2048;
/// Beyond this the oldest stranger makes way, so that silent ones cannot keep a member out.
const MAX_STRANGERS: usize = 256;
/// Well under `MAX_STRANGERS`, so that a newcomer is heard before it can be the oldest.
const MAX_ACCEPTS_PER_TURN: usize = 16;
/// How long the listener rests when it is out of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

type Resolution = (Peer, io::Result<Vec<SocketAddr>>);

pub(super) struct Sockets {
    listener: Option<TcpListener>,
    accept_at: Time,
    secret: Option<Secret>,
    bell: Bell,
    next_peer: u64,
    connections: BTreeMap<Peer, Connection>,
    /// Accepted connections that have brought no message, and so are unknown to the actor.
    strangers: BTreeSet<Peer>,
    /// When each stranger, and each dialled connection that is not yet open, is given up. Later
    /// peers have later deadlines.
    deadlines: BTreeMap<Peer, Time>,
    /// Those that have ended during an emulated cut. Their peers hear of that after it.
    unannounced: Vec<Connection>,
    resolutions: (Sender<Resolution>, Receiver<Resolution>),
    pub(super) events: VecDeque<Event>,
}

impl Sockets {
    pub(super) fn new(
        listener: Option<TcpListener>,
        secret: Option<Secret>,
        bell: Bell,
    ) -> Sockets {
        Sockets {
            listener,
            accept_at: Time(0),
            secret,
            bell,
            next_peer: 0,
            connections: BTreeMap::new(),
            strangers: BTreeSet::new(),
            deadlines: BTreeMap::new(),
            unannounced: Vec::new(),
            resolutions: channel(),
            events: VecDeque::new(),
        }
    }

    /// Sleeps until `wake` at the latest, or until the bell, a socket or one of `sources` is ready.
    /// Then serves the sockets, which adds to `events`.
    pub(super) fn turn(&mut self, sources: &[Readiness], wake: Time) {
        if emulation::is_cut() {
            wait(sources, Some(emulation::LOOK_EVERY.min(wake - Time::real())));
            return;
        }
        self.unannounced.clear();
        let ready = self.sleep(sources, wake);
        if emulation::is_cut() {
            return;
        }
        self.bell.silence();
        while let Ok((peer, addresses)) = self.resolutions.1.try_recv() {
            self.attempt(peer, |connection| connection.connect(addresses?));
        }
        for peer in ready {
            self.serve(peer);
        }
        self.accept();
        let now = Time::real();
        while let Some((&peer, _)) = self.deadlines.first_key_value().filter(|(_, at)| **at <= now)
        {
            self.end(peer, io::Error::other(format!("no answer within {DEADLINE:?}")));
        }
    }

    /// Stops accepting, and waits until `deadline` at the latest for all that was sent to leave.
    pub(super) fn finish(mut self, deadline: Time) {
        self.listener = None;
        while self.connections.values().any(Connection::has_unsent) && Time::real() < deadline {
            self.turn(&[], deadline);
            self.events.clear();
        }
    }

    /// Returns the peers whose sockets are ready.
    fn sleep(&self, sources: &[Readiness], mut wake: Time) -> Vec<Peer> {
        let now = Time::real();
        let bell = self.bell.readiness();
        let (peers, mut fds): (Vec<Peer>, Vec<PollFd<'_>>) =
            self.connections.iter().filter_map(|(&peer, c)| Some((peer, c.poll_fd()?))).unzip();
        fds.extend(sources.iter().chain([&bell]).map(|source| {
            let write = if source.writable { PollFlags::OUT } else { PollFlags::empty() };
            PollFd::from_borrowed_fd(source.fd.as_fd(), PollFlags::IN | write)
        }));
        match &self.listener {
            Some(listener) if now >= self.accept_at => {
                fds.push(PollFd::new(listener, PollFlags::IN));
            }
            Some(_) => wake = wake.min(self.accept_at),
            None => {}
        }
        wake = self.deadlines.values().next().map_or(wake, |&first| first.min(wake));
        // An interruption is an early return, which does no harm.
        let _ = poll(&mut fds, Timespec::try_from(wake - now).ok().as_ref());
        let ready = peers.into_iter().zip(&fds).filter(|(_, fd)| !fd.revents().is_empty());
        ready.map(|(peer, _)| peer).collect()
    }

    fn serve(&mut self, peer: Peer) {
        let Some(connection) = self.connections.get_mut(&peer) else { return };
        let outcome = connection.serve(|message| {
            self.strangers.remove(&peer);
            self.events.push_back(Event::Message(peer, message));
        });
        if connection.is_open() && !self.strangers.contains(&peer) {
            self.deadlines.remove(&peer);
        }
        if let Err(error) = outcome {
            self.end(peer, error);
        }
    }

    fn accept(&mut self) {
        for _ in 0..MAX_ACCEPTS_PER_TURN {
            let Some(listener) = &self.listener else { return };
            if Time::real() < self.accept_at {
                return;
            }
            match listener.accept() {
                Ok((stream, _)) => {
                    let crowded = self.strangers.len() >= MAX_STRANGERS
                        || self.connections.len() >= MAX_CONNECTIONS;
                    if crowded && !self.evict_stranger() {
                        tracing::warn!("refused a connection: {MAX_CONNECTIONS} are open");
                        continue;
                    }
                    let peer = self.add(Side::Acceptor);
                    self.strangers.insert(peer);
                    self.attempt(peer, |connection| connection.attach(stream));
                    self.serve(peer);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                // The kernel reports a lack of descriptors even when nobody is waiting.
                Err(_) if !has_caller(listener) => return,
                Err(error) => {
                    if !self.evict_stranger() {
                        tracing::warn!("cannot accept a connection: {}", explain(error));
                        self.accept_at = Time::real() + ACCEPT_PAUSE;
                    }
                    return;
                }
            }
        }
    }

    fn evict_stranger(&mut self) -> bool {
        self.strangers.first().copied().map(|oldest| self.forget(oldest)).is_some()
    }

    fn add(&mut self, side: Side) -> Peer {
        self.next_peer += 1;
        let peer = Peer(self.next_peer);
        self.connections.insert(peer, Connection::new(side, self.secret.as_ref()));
        self.deadlines.insert(peer, Time::real() + DEADLINE);
        peer
    }

    /// Does something with a connection, if it has not ended, and ends it if that fails.
    fn attempt(&mut self, peer: Peer, action: impl FnOnce(&mut Connection) -> io::Result<()>) {
        if let Some(Err(error)) = self.connections.get_mut(&peer).map(action) {
            self.end(peer, error);
        }
    }

    fn end(&mut self, peer: Peer, error: io::Error) {
        if self.strangers.contains(&peer) {
            tracing::debug!("turned a stranger away: {error}");
        } else {
            self.events.push_back(Event::Closed(peer, explain(error).to_string()));
        }
        self.forget(peer);
    }

    fn forget(&mut self, peer: Peer) {
        self.unannounced.extend(self.connections.remove(&peer).filter(|_| emulation::is_cut()));
        self.strangers.remove(&peer);
        self.deadlines.remove(&peer);
    }

    /// Looks a name up on a thread of its own, because the resolver can block for many seconds.
    fn resolve(&mut self, peer: Peer, name: String) {
        let answer = self.resolutions.0.clone();
        let bell = self.bell.clone();
        let spawned = thread::Builder::new().name("pandora-resolve".into()).spawn(move || {
            if answer.send((peer, name.to_socket_addrs().map(Vec::from_iter))).is_ok() {
                bell.ring();
            }
        });
        self.attempt(peer, |_| spawned.map(drop));
    }
}

fn has_caller(listener: &TcpListener) -> bool {
    poll(&mut [PollFd::new(listener, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
}

impl Network for Sockets {
    fn now(&self) -> Time {
        Time::real()
    }

    fn random(&mut self) -> u64 {
        u64::from_le_bytes(random_bytes())
    }

    fn dial(&mut self, address: &str) -> Peer {
        let peer = self.add(Side::Dialler);
        match address.parse() {
            Ok(address) => self.attempt(peer, |connection| connection.connect(vec![address])),
            Err(_) if address.starts_with('/') => {
                self.attempt(peer, |connection| {
                    connection.attach_unix(dial_folder(address.as_ref())?)
                });
            }
            Err(_) => self.resolve(peer, address.to_owned()),
        }
        peer
    }

    fn send(&mut self, peer: Peer, message: &Message) {
        self.attempt(peer, |connection| connection.send(message));
    }

    fn close(&mut self, peer: Peer) {
        self.forget(peer);
        self.events.retain(|(Event::Message(from, _) | Event::Closed(from, _))| *from != peer);
    }
}
