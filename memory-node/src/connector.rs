//! Opening a link to a memory node.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use pandora_control::io::{
    Secret, Service, dial_folder, greet, keep_alive, read_frame, write_frame,
};
use pandora_control::{ClusterId, Dialer, Node, NodeOffer, Token, Transport};
use pandora_rdma::{Caller, Link, Port, ProcessId, emulation, verbs};
use pandora_soft_rdma::{shm, tcp};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, connect, socket_with};

use crate::handshake::{Errand, GuestAccess, Reply, Request, shm_name};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Opens links to memory nodes, over whichever transport each offers.
#[derive(Clone, Debug)]
pub struct Connector {
    secret: Option<Secret>,
    verbs: verbs::Options,
    /// Set if the only node is inside the program that has this folder open.
    folder: Option<PathBuf>,
}

impl Connector {
    /// A connector that proves `secret`, and picks its RDMA device by `verbs`.
    pub fn new(secret: Option<Secret>, verbs: verbs::Options) -> Connector {
        Connector { secret, verbs, folder: None }
    }

    /// One for a guest of the program that has `folder` open.
    pub fn through(folder: PathBuf) -> Connector {
        Connector { secret: None, verbs: verbs::Options::default(), folder: Some(folder) }
    }

    fn connect(&self, offer: &NodeOffer, request: &Request) -> io::Result<Box<dyn Link>> {
        if let Some(folder) = &self.folder {
            let mut stream = self.ask(dial_folder(folder)?, request)?;
            return match read_frame(&mut stream)? {
                GuestAccess::Socket => tcp::connect_unix(stream),
                GuestAccess::Mapping => shm::connect(stream),
            };
        }
        match offer.transport {
            Transport::Shm => shm::connect(self.ask(dial_unix(offer)?, request)?),
            Transport::Tcp => tcp::connect(self.ask(dial_tcp(offer)?, request)?),
            Transport::Verbs => verbs::connect(&self.verbs, self.ask(dial_tcp(offer)?, request)?),
        }
    }

    fn ask<S: Read + Write + AsFd>(&self, mut stream: S, request: &Request) -> io::Result<S> {
        greet(&mut stream, Service::MemoryNode, self.secret.as_ref())?;
        write_frame(&mut stream, request)?;
        let reply: Reply = read_frame(&mut stream)?;
        reply.map(|()| stream).map_err(|why| io::Error::new(ErrorKind::ConnectionRefused, why))
    }
}

impl Dialer for Connector {
    fn dial(&self, port: &mut Port, cluster: ClusterId, node: &Node, caller: Caller) {
        let connector = self.clone();
        let offer = node.offer.clone();
        let request = Request {
            cluster,
            token: offer.token,
            transport: offer.transport,
            caller,
            scratch: None,
        };
        port.open(node.link, move || {
            emulation::await_network();
            connector.connect(&offer, &request).and_then(emulation::wrap).map_err(|error| {
                let remedy = match Errno::from_io_error(&error) {
                    Some(Errno::MFILE) => "; raise the limit on file descriptors with ulimit -n",
                    _ => "",
                };
                let NodeOffer { address, transport, .. } = &offer;
                let what = format!("cannot link to the memory node at {address} over {transport}");
                io::Error::new(error.kind(), format!("{what}: {error}{remedy}"))
            })
        });
    }
}

/// A region of [`SCRATCH_BYTES`](crate::SCRATCH_BYTES) on a memory node, apart from the node's own. It is made
/// for its first link, and freed when this is dropped.
pub struct Scratch {
    connector: Connector,
    offer: NodeOffer,
    name: Token,
}

impl Scratch {
    /// Names a new one, on the node that has made `offer`.
    pub fn new(connector: Connector, offer: NodeOffer) -> Scratch {
        Scratch { connector, offer, name: Token(RandomState::new().hash_one(())) }
    }

    /// Opens a link for `caller`, which may be any number.
    pub fn link(&self, caller: u64) -> io::Result<Box<dyn Link>> {
        self.connector.connect(&self.offer, &self.request(caller, Errand::Link))
    }

    /// Returns when the node has confirmed that the links of `caller` are cut off.
    pub fn revoke(&self, caller: u64) -> io::Result<()> {
        self.send(&self.request(caller, Errand::Revoke))
    }

    fn request(&self, caller: u64, errand: Errand) -> Request {
        Request {
            cluster: ClusterId::default(),
            token: self.offer.token,
            transport: self.offer.transport,
            caller: Caller::Process(ProcessId(caller)),
            scratch: Some((self.name, errand)),
        }
    }

    fn send(&self, request: &Request) -> io::Result<()> {
        match self.offer.transport {
            Transport::Shm => self.connector.ask(dial_unix(&self.offer)?, request).map(drop),
            _ => self.connector.ask(dial_tcp(&self.offer)?, request).map(drop),
        }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // A node that cannot be told frees it later by itself.
        let _ = self.send(&self.request(0, Errand::Free));
    }
}

fn dial_tcp(offer: &NodeOffer) -> io::Result<TcpStream> {
    let mut failure = io::Error::new(ErrorKind::NotFound, "the name has no address");
    for address in offer.address.to_socket_addrs()? {
        match TcpStream::connect_timeout(&address, CONNECT_TIMEOUT) {
            Ok(stream) => {
                return stream.set_nodelay(true).and(keep_alive(&stream)).map(|()| stream);
            }
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

fn dial_unix(offer: &NodeOffer) -> io::Result<UnixStream> {
    let socket = socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    // This also bounds the wait for a node whose backlog is full.
    set_socket_timeout(&socket, Timeout::Send, Some(CONNECT_TIMEOUT))?;
    let address = SocketAddrUnix::new_abstract_name(&shm_name(offer))?;
    retry_on_intr(|| connect(&socket, &address)).map_err(|errno| match errno {
        Errno::CONNREFUSED => io::Error::new(
            ErrorKind::ConnectionRefused,
            "it has stopped, or is on another host or in another container; shm works only within \
             one, so start the memory nodes with --transport tcp or verbs to reach them from here",
        ),
        errno => errno.into(),
    })?;
    let stream = UnixStream::from(socket);
    shm::check_owner(&stream)?;
    Ok(stream)
}
