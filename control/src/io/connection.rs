//! One non-blocking control connection, from its handshake to its end.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use pandora_rdma::emulation;
use rustix::event::{PollFd, PollFlags};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SendFlags, Shutdown, SocketFlags, SocketType, sockopt};

use super::handshake::{Handshake, Side};
use super::{HOST_TIMEOUT, Secret, Service, frame, host_timeout, hung_up, keep_alive};
use crate::Message;

const MAX_FRAME_BYTES: usize = 16 << 20;
/// A peer that lets this much pile up unread is cut off.
const MAX_BACKLOG_BYTES: usize = 4 << 20;
const READ_BYTES: usize = 16 << 10;
/// Keeps one talkative peer from starving the others.
const MAX_READS_PER_TURN: usize = 64;

pub(super) struct Connection {
    /// `None` while a name is being resolved.
    stream: Option<OwnedFd>,
    is_tcp: bool,
    /// Addresses to try next, last first, until a byte has been sent.
    fallbacks: Vec<SocketAddr>,
    handshake: Handshake,
    inbox: Vec<u8>,
    outbox: Vec<u8>,
    /// Frames that wait for the handshake.
    held: Vec<u8>,
}

fn suspect_after(message: &Message) -> Option<Duration> {
    match message {
        Message::Welcome { suspect_after, .. } => Some(*suspect_after),
        _ => None,
    }
}

impl Connection {
    /// A connection that has no socket yet.
    pub(super) fn new(side: Side, secret: Option<&Secret>) -> Connection {
        let mut outbox = Vec::new();
        let handshake = Handshake::new(side, Service::Monitor, secret, &mut outbox);
        let (fallbacks, inbox, held) = Default::default();
        Connection { stream: None, is_tcp: false, fallbacks, handshake, inbox, outbox, held }
    }

    pub(super) fn attach(&mut self, stream: TcpStream) -> io::Result<()> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        keep_alive(&stream)?;
        sockopt::set_tcp_user_timeout(&stream, HOST_TIMEOUT.as_millis() as u32)?;
        self.stream = Some(stream.into());
        self.is_tcp = true;
        Ok(())
    }

    pub(super) fn attach_unix(&mut self, stream: UnixStream) -> io::Result<()> {
        stream.set_nonblocking(true)?;
        self.stream = Some(stream.into());
        Ok(())
    }

    /// Begins to connect to the first of `addresses` that will have it.
    pub(super) fn connect(&mut self, addresses: Vec<SocketAddr>) -> io::Result<()> {
        self.fallbacks = addresses.into_iter().rev().collect();
        self.fall_back(io::Error::other("the name has no address"))
    }

    fn fall_back(&mut self, mut error: io::Error) -> io::Result<()> {
        while let Some(address) = self.fallbacks.pop() {
            match begin_connect(address) {
                Ok(stream) => return self.attach(stream),
                Err(next) => error = next,
            }
        }
        Err(error)
    }

    pub(super) fn is_open(&self) -> bool {
        self.handshake.wants() == 0
    }

    pub(super) fn has_unsent(&self) -> bool {
        !self.outbox.is_empty() || !self.held.is_empty()
    }

    pub(super) fn poll_fd(&self) -> Option<PollFd<'_>> {
        let write = if self.outbox.is_empty() { PollFlags::empty() } else { PollFlags::OUT };
        Some(PollFd::new(self.stream.as_ref()?, PollFlags::IN | write))
    }

    pub(super) fn send(&mut self, message: &Message) -> io::Result<()> {
        self.follow(suspect_after(message))?;
        let queue = if self.is_open() { &mut self.outbox } else { &mut self.held };
        if queue.len() > MAX_BACKLOG_BYTES {
            return Err(io::Error::other("the peer does not read what it is sent"));
        }
        frame::encode(message, MAX_FRAME_BYTES, queue)?;
        // A broken socket is ready, and `serve` reports it after reading what arrived first.
        if self.is_open() && !emulation::is_cut() {
            let _ = self.flush();
        }
        Ok(())
    }

    /// Suits the kernel's time-out to the monitor's `suspect_after`, if that has just been stated.
    fn follow(&self, suspect_after: Option<Duration>) -> io::Result<()> {
        let Some((stream, suspect_after)) =
            self.stream.as_ref().filter(|_| self.is_tcp).zip(suspect_after)
        else {
            return Ok(());
        };
        let timeout_ms = host_timeout(suspect_after).as_millis().min(i32::MAX as u128);
        Ok(sockopt::set_tcp_user_timeout(stream, timeout_ms as u32)?)
    }

    /// Writes and reads what the socket allows, and hands over each whole message.
    pub(super) fn serve(&mut self, mut deliver: impl FnMut(Message)) -> io::Result<()> {
        let flushed = match self.flush() {
            Err(error) if !self.is_open() => return self.fall_back(error),
            flushed => flushed,
        };
        let mut buffer = [0; READ_BYTES];
        for _ in 0..MAX_READS_PER_TURN {
            let Some(stream) = &self.stream else { break };
            match rustix::io::read(stream, &mut buffer) {
                Ok(0) => return Err(hung_up()),
                Ok(count) => self.inbox.extend(&buffer[..count]),
                Err(Errno::AGAIN) => break,
                Err(errno) => return Err(errno.into()),
            }
            let mut stated = None;
            let parsed = self.parse(&mut |message| {
                stated = suspect_after(&message).or(stated);
                deliver(message);
            });
            self.follow(stated)?;
            // A refusal is sent too, so that the peer can say why it was refused.
            let _ = self.flush();
            parsed?;
        }
        flushed
    }

    fn parse(&mut self, deliver: &mut impl FnMut(Message)) -> io::Result<()> {
        let mut rest = &self.inbox[..];
        while !self.is_open()
            && let Some((bytes, after)) = rest.split_at_checked(self.handshake.wants())
        {
            self.handshake.step(bytes, &mut self.outbox)?;
            rest = after;
        }
        if self.is_open() {
            self.outbox.append(&mut self.held);
            while let Some((header, after)) = rest.split_first_chunk()
                && let length = frame::body_bytes(*header, MAX_FRAME_BYTES)?
                && let Some((body, after)) = after.split_at_checked(length)
            {
                deliver(frame::decode(body)?);
                rest = after;
            }
        }
        let used = self.inbox.len() - rest.len();
        self.inbox.drain(..used);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        while let (Some(stream), false) = (&self.stream, self.outbox.is_empty()) {
            match net::send(stream, &self.outbox, SendFlags::NOSIGNAL) {
                Ok(count) => drop(self.outbox.drain(..count)),
                Err(Errno::AGAIN) => break,
                Err(errno) => return Err(errno.into()),
            }
            self.fallbacks.clear();
        }
        Ok(())
    }
}

impl Drop for Connection {
    /// Closing is not enough: a forked child may hold a copy of the descriptor.
    fn drop(&mut self) {
        if let Some(stream) = &self.stream {
            let _ = net::shutdown(stream, Shutdown::Both);
        }
    }
}

fn begin_connect(address: SocketAddr) -> io::Result<TcpStream> {
    let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    let socket = net::socket_with(family, SocketType::STREAM, flags, None)?;
    match net::connect(&socket, &address) {
        Ok(()) | Err(Errno::INPROGRESS) => Ok(socket.into()),
        Err(errno) => Err(errno.into()),
    }
}
