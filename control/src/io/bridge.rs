//! Lets another process talk to a monitor that has no sockets.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use pandora_rdma::Readiness;

use super::connection::Connection;
use super::handshake::Side;
use crate::{Actor, Event, Message, Network, Peer, Time};

/// A monitor inside a program gives up on nobody for being silent. So its bridges do, by hanging up.
const SUSPECT_AFTER: Duration = Duration::from_secs(1);

/// An actor that passes messages between one guest and the monitor of its [`Hub`](super::Hub).
pub struct Bridge {
    connection: Connection,
    socket: Arc<UnixStream>,
    monitor: String,
    peer: Option<Peer>,
    heard: Time,
    is_finished: bool,
}

impl Bridge {
    /// For the guest that has connected on `socket`, and the monitor at the address `monitor`.
    pub fn new(socket: Arc<UnixStream>, monitor: &str) -> io::Result<Bridge> {
        let mut connection = Connection::new(Side::Acceptor, None);
        connection.attach_unix(socket.try_clone()?)?;
        let monitor = monitor.into();
        Ok(Bridge {
            connection,
            socket,
            monitor,
            peer: None,
            heard: Time::real(),
            is_finished: false,
        })
    }
}

impl Actor for Bridge {
    fn handle(&mut self, _: &mut dyn Network, event: Event) {
        let message = match event {
            // The monitor's own address means nothing to a guest.
            Event::Message(_, Message::Welcome { .. }) => {
                Message::Welcome { monitors: Vec::new(), suspect_after: SUSPECT_AFTER }
            }
            Event::Message(_, message) => message,
            Event::Closed(..) => return self.is_finished = true,
        };
        self.is_finished |= self.connection.send(&message).is_err();
    }

    fn act(&mut self, net: &mut dyn Network) -> Time {
        // Taken before it reads, so that a pause of this process is not held against the guest.
        let now = net.now();
        let peer = *self.peer.get_or_insert_with(|| net.dial(&self.monitor));
        let served = self.connection.serve(|message| {
            self.heard = net.now();
            net.send(peer, &message);
        });
        let deadline = self.heard + SUSPECT_AFTER;
        self.is_finished |= served.is_err() || now >= deadline;
        deadline
    }

    fn arm(&mut self, sources: &mut Vec<Readiness>) -> bool {
        sources.push(Readiness { fd: self.socket.clone(), writable: self.connection.has_unsent() });
        true
    }

    fn is_finished(&self) -> bool {
        self.is_finished
    }
}
