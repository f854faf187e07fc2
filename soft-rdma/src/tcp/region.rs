//! The memory node's side: the links, and the thread that serves them.

use std::io;
use std::net::{Shutdown, TcpStream};
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};

use pandora_rdma::{Bell, Caller, Export, Poller, emulation};
use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, EventData, EventFlags};

use super::buffer::Buffer;
use super::serve::{Stop, run_burst};
use crate::gate::Gate;
use crate::memory::Memory;
use crate::{check_link_count, room};

/// The key of the bell's events. A connection's is its descriptor.
const BELL: u64 = u64::MAX;
const EVENTS_PER_WAIT: usize = 256;
const AT_ONCE: Timespec = Timespec { tv_sec: 0, tv_nsec: 0 };

/// A region in private memory, and the links granted to it.
pub struct Region {
    memory: Arc<Memory>,
    grants: Vec<Weak<Grant>>,
    bell: Bell,
    /// The way to hand the thread a link. Closing it stops the thread.
    server: Option<(Sender<Arc<Grant>>, JoinHandle<()>)>,
}

struct Grant {
    caller: Caller,
    socket: TcpStream,
    gate: Gate,
}

impl Region {
    /// A region of `bytes`.
    pub fn new(bytes: u64) -> io::Result<Region> {
        room::check(bytes)?;
        let memory = Arc::new(Memory::private(bytes).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot map {} MiB: {error}", bytes >> 20))
        })?);
        let (bell, epoll) = (Bell::new()?, epoll::create(epoll::CreateFlags::CLOEXEC)?);
        epoll::add(&epoll, &*bell.readiness().fd, EventData::new_u64(BELL), EventFlags::IN)?;
        let (sender, arrivals) = channel();
        let server = Server {
            memory: memory.clone(),
            epoll,
            bell: bell.clone(),
            arrivals,
            connections: Vec::new(),
        };
        let thread = thread::Builder::new().name("pandora-tcp".into()).spawn(|| server.run())?;
        Ok(Region { memory, grants: Vec::new(), bell, server: Some((sender, thread)) })
    }

    /// Gives a link to `caller`, at the other end of `socket`, without waiting for it.
    pub fn grant(&mut self, caller: Caller, socket: TcpStream) -> io::Result<()> {
        self.grants.retain(|grant| grant.strong_count() > 0);
        check_link_count(self.grants.len())?;
        socket.set_nodelay(true)?;
        socket.set_nonblocking(true)?;
        let grant = Arc::new(Grant { caller, socket, gate: Gate::default() });
        self.grants.push(Arc::downgrade(&grant));
        let sent = self.server.as_ref().and_then(|(sender, _)| sender.send(grant).ok());
        self.bell.ring();
        sent.ok_or_else(|| io::Error::other("the thread that serves verbs has stopped"))
    }
}

impl Export for Region {
    fn revoke(&mut self, doomed: &dyn Fn(Caller) -> bool) -> Vec<Caller> {
        let grants = self.grants.iter().filter_map(Weak::upgrade);
        grants.filter(|grant| doomed(grant.caller) && grant.cut()).map(|g| g.caller).collect()
    }

    fn wipe(&mut self, range: Range<u64>) {
        self.memory.release(self.memory.clamp(range));
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.server.take() {
            drop(sender);
            self.bell.ring();
            let _ = thread.join();
        }
    }
}

impl Grant {
    /// Returns whether a burst is still running.
    fn cut(&self) -> bool {
        let running = self.gate.shut().is_some();
        // This tells the caller, and wakes the thread. It fails only if the socket is down already.
        let _ = self.socket.shutdown(Shutdown::Both);
        running
    }
}

struct Server {
    memory: Arc<Memory>,
    epoll: OwnedFd,
    bell: Bell,
    arrivals: Receiver<Arc<Grant>>,
    /// Indexed by descriptor.
    connections: Vec<Option<Connection>>,
}

impl Server {
    fn run(mut self) {
        let mut events = Vec::with_capacity(EVENTS_PER_WAIT);
        let mut poller = Poller::default();
        loop {
            // With a valid descriptor, the only error is an interruption.
            let mut wait = |timeout| {
                epoll::wait(&self.epoll, spare_capacity(&mut events), timeout).is_ok_and(|n| n > 0)
            };
            if !poller.poll(|| wait(Some(&AT_ONCE))) {
                wait(None);
            }
            emulation::await_network();
            for event in events.drain(..) {
                match event.data.u64() {
                    BELL if self.take_arrivals() => {}
                    BELL => return,
                    key => self.serve(key as usize),
                }
            }
        }
    }

    /// Returns false once the region has been dropped.
    fn take_arrivals(&mut self) -> bool {
        self.bell.silence();
        loop {
            let grant = match self.arrivals.try_recv() {
                Ok(grant) => grant,
                Err(error) => return error == TryRecvError::Empty,
            };
            let key = grant.socket.as_raw_fd() as usize;
            let data = EventData::new_u64(key as u64);
            if let Err(error) = epoll::add(&self.epoll, &grant.socket, data, EventFlags::IN) {
                tracing::warn!(caller = ?grant.caller, %error, "cannot serve a new link");
                continue;
            }
            self.connections.resize_with(self.connections.len().max(key + 1), || None);
            let (requests, replies) = (Buffer::new(), Buffer::new());
            self.connections[key] = Some(Connection { grant, requests, replies, backed_up: false });
        }
    }

    fn serve(&mut self, key: usize) {
        let Some(connection) = &mut self.connections[key] else { return };
        if let Err(error) = connection.step(&self.memory, &self.epoll) {
            tracing::debug!(caller = ?connection.grant.caller, %error, "a link has ended");
            // Closing is not enough while a forked child has a copy of the descriptor.
            let _ = epoll::delete(&self.epoll, &connection.grant.socket);
            self.connections[key] = None;
        }
    }
}

struct Connection {
    grant: Arc<Grant>,
    requests: Buffer,
    replies: Buffer,
    /// Whether replies are waiting for room. No more is read until they have it.
    backed_up: bool,
}

impl Connection {
    /// One read, one burst and one write, so that no link can starve the others.
    fn step(&mut self, memory: &Memory, epoll: &OwnedFd) -> io::Result<()> {
        let Grant { socket, gate, .. } = &*self.grant;
        if !self.backed_up {
            self.requests.fill(socket)?;
        }
        let stop = gate.pass(|| Ok(run_burst(memory, &mut self.requests, &mut self.replies)))?;
        self.replies.flush(socket)?;
        if stop == Stop::Rejected {
            return Err(io::Error::other("a request was malformed or out of bounds"));
        }
        let backed_up = stop == Stop::Full || !self.replies.is_empty();
        if std::mem::replace(&mut self.backed_up, backed_up) != backed_up {
            let interest = if backed_up { EventFlags::OUT } else { EventFlags::IN };
            epoll::modify(epoll, socket, EventData::new_u64(socket.as_raw_fd() as u64), interest)?;
        }
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.grant.cut();
    }
}
