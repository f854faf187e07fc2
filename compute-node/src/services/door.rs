//! Answering on the socket of a folder that is open, and asking there.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use pandora_control::io::{
    FolderSocket, Hub, Runner, Service, admit, dial_folder, greet, read_frame, service_asked,
    spawn, write_frame,
};
use pandora_control::{Actor, Event, FolderId, Network, Time};
use pandora_rdma::Readiness;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// Each connection has a thread. A guest has two, and unless it maps the region one for each of its lanes.
const MAX_CONNECTIONS: usize = 1024;
/// The rest after a connection could not be accepted.
const ERROR_PAUSE: Duration = Duration::from_millis(100);

/// Who has a folder open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Host {
    /// A program, whose cluster is reached through the folder's socket.
    Program,
    /// The archive of the cluster with these monitors, which knows the folder by this id.
    Archive(Vec<String>, FolderId),
    /// A server that is loading the folder or closing it, which takes as long as it takes.
    Busy,
}

impl Host {
    /// Asks. It is `None` if nobody listens, as when the folder is closed or only read.
    pub fn of(dir: &Path) -> io::Result<Option<Host>> {
        Ok(Host::visit(dir)?.map(|(host, _)| host))
    }

    /// The same, with a connection that lasts for as long as both ends have the folder.
    pub(crate) fn visit(dir: &Path) -> io::Result<Option<(Host, UnixStream)>> {
        use ErrorKind::{ConnectionRefused, NotADirectory, NotFound};
        let mut socket = match dial_folder(dir) {
            Err(error) if matches!(error.kind(), NotFound | NotADirectory | ConnectionRefused) => {
                return Ok(None);
            }
            dialled => dialled?,
        };
        greet(&mut socket, Service::Folder, None)?;
        Ok(Some((read_frame(&mut socket)?, socket)))
    }
}

/// Serves a connection to the monitor or to the memory node, until it ends with an error or is handed on.
type Serve = dyn Fn(Service, Arc<UnixStream>) -> io::Result<()> + Send + Sync;

/// Answers on a folder's socket. Dropping it removes the socket, and hangs up on all guests.
pub struct Door {
    connections: Arc<Mutex<Connections>>,
    _socket: FolderSocket,
    _acceptor: Runner,
    _thread: Option<Runner>,
}

impl Door {
    /// Only tells those who ask in `dir` of its `host`. There is none if the folder cannot have a socket.
    pub fn naming(dir: &Path, host: Host) -> Option<Door> {
        let (hub, thread) = Hub::start("pandora-door").ok()?;
        let door =
            Door::open(dir, &hub, host, Arc::new(|_, _| Err(ErrorKind::Unsupported.into())))?;
        Some(Door { _thread: Some(thread), ..door })
    }

    /// Lets nobody in any more, if nobody has been connected for `idle`. Says whether that is so.
    pub(crate) fn close_if_idle(&self, idle: Duration) -> bool {
        let mut connections = self.connections.lock();
        let now = Time::real();
        if connections.count() > 0 {
            connections.used_at = now;
        }
        connections.is_closed |= now - connections.used_at >= idle;
        connections.is_closed
    }

    /// Accepts on the thread of `hub`.
    pub(crate) fn open(dir: &Path, hub: &Hub, host: Host, serve: Arc<Serve>) -> Option<Door> {
        let no_socket = |error: &_| tracing::info!("{} cannot be joined: {error}", dir.display());
        let (socket, listener) = FolderSocket::bind(dir).inspect_err(no_socket).ok()?;
        let listener = Arc::new(listener);
        let connections =
            Connections { sockets: Vec::new(), used_at: Time::real(), is_closed: false };
        let connections = Arc::new(Mutex::new(connections));
        let acceptor =
            Acceptor { listener, host, serve, connections: connections.clone(), is_resting: false };
        Some(Door {
            connections,
            _socket: socket,
            _acceptor: hub.add(acceptor, None),
            _thread: None,
        })
    }
}

struct Connections {
    sockets: Vec<Weak<UnixStream>>,
    /// When there was last known to be one.
    used_at: Time,
    is_closed: bool,
}

impl Connections {
    fn count(&mut self) -> usize {
        self.sockets.retain(|socket| socket.strong_count() > 0);
        self.sockets.len()
    }

    fn add(&mut self, socket: &Arc<UnixStream>) -> io::Result<()> {
        if self.is_closed {
            return Err(io::Error::other("the folder is being closed"));
        }
        if self.count() >= MAX_CONNECTIONS {
            return Err(io::Error::other(format!("{MAX_CONNECTIONS} connections are open")));
        }
        self.sockets.push(Arc::downgrade(socket));
        self.used_at = Time::real();
        Ok(())
    }
}

struct Acceptor {
    listener: Arc<UnixListener>,
    host: Host,
    serve: Arc<Serve>,
    connections: Arc<Mutex<Connections>>,
    is_resting: bool,
}

impl Acceptor {
    fn accept(&mut self) -> io::Result<()> {
        let socket = Arc::new(self.listener.accept()?.0);
        self.connections.lock().add(&socket)?;
        let (host, serve) = (self.host.clone(), self.serve.clone());
        let answer = move || {
            let outcome = service_asked(&socket).and_then(|service| match service {
                Service::Folder => introduce(&host, &socket),
                _ => serve(service, socket.clone()),
            });
            if let Err(cause) = outcome {
                tracing::debug!(%cause, "a guest's connection has ended");
                // Closing is not enough while a forked child has a copy of the descriptor.
                let _ = socket.shutdown(Shutdown::Both);
            }
        };
        spawn("pandora-guest", answer).map(drop)
    }
}

/// Says who has the folder, and keeps the connection until the guest ends it.
fn introduce(host: &Host, mut socket: &UnixStream) -> io::Result<()> {
    admit(&mut socket, Service::Folder, None)?;
    write_frame(&mut socket, host)?;
    socket.set_read_timeout(None)?;
    io::copy(&mut socket, &mut io::sink())?;
    Err(ErrorKind::UnexpectedEof.into())
}

impl Actor for Acceptor {
    fn handle(&mut self, _: &mut dyn Network, _: Event) {}

    fn act(&mut self, net: &mut dyn Network) -> Time {
        let failure = self.accept().err().filter(|error| error.kind() != ErrorKind::WouldBlock);
        self.is_resting =
            failure.inspect(|error| tracing::debug!(%error, "no guest can join")).is_some();
        if self.is_resting { net.now() + ERROR_PAUSE } else { Time::NEVER }
    }

    fn arm(&mut self, sources: &mut Vec<Readiness>) -> bool {
        sources.extend(
            (!self.is_resting).then(|| Readiness { fd: self.listener.clone(), writable: false }),
        );
        true
    }
}

impl Drop for Acceptor {
    fn drop(&mut self) {
        for socket in self.connections.lock().sockets.iter().filter_map(Weak::upgrade) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}
