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
use serde::{Deserialize, Serialize};

/// Each connection has a thread. A guest has one for each of its lanes, and one for the monitor.
const MAX_CONNECTIONS: usize = 256;
/// The rest after a connection could not be accepted.
const ERROR_PAUSE: Duration = Duration::from_millis(100);

/// Who has a folder open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Host {
    /// A program, whose cluster is reached through the folder's socket.
    Program,
    /// The archive of the cluster with these monitors, which knows the folder by this id.
    Archive(Vec<String>, FolderId),
}

impl Host {
    /// Asks. It is `None` if nobody listens, as when the folder is closed or only read.
    pub fn of(dir: &Path) -> io::Result<Option<Host>> {
        use ErrorKind::{ConnectionRefused, NotADirectory, NotFound};
        let mut socket = match dial_folder(dir) {
            Err(error) if matches!(error.kind(), NotFound | NotADirectory | ConnectionRefused) => {
                return Ok(None);
            }
            dialled => dialled?,
        };
        greet(&mut socket, Service::Folder, None)?;
        read_frame(&mut socket).map(Some)
    }
}

/// Serves a connection to the monitor or to the memory node, until it ends.
type Serve = dyn Fn(Service, Arc<UnixStream>) -> io::Result<()> + Send + Sync;

/// Answers on a folder's socket. Dropping it removes the socket, and hangs up on all guests.
pub struct Door {
    _socket: FolderSocket,
    _acceptor: Runner,
    _thread: Option<Runner>,
}

impl Door {
    /// Sends those who ask in `dir` to `monitors`. There is none if the folder cannot have a socket.
    pub fn of_archive(dir: &Path, monitors: Vec<String>, id: FolderId) -> Option<Door> {
        let (hub, thread) = Hub::start("pandora-door").ok()?;
        let door = Door::open(dir, &hub, Host::Archive(monitors, id), Arc::new(|_, _| Ok(())))?;
        Some(Door { _thread: Some(thread), ..door })
    }

    /// Accepts on the thread of `hub`.
    pub(crate) fn open(dir: &Path, hub: &Hub, host: Host, serve: Arc<Serve>) -> Option<Door> {
        let no_socket = |error: &_| tracing::info!("{} cannot be joined: {error}", dir.display());
        let (socket, listener) = FolderSocket::bind(dir).inspect_err(no_socket).ok()?;
        let listener = Arc::new(listener);
        let acceptor =
            Acceptor { listener, host, serve, connections: Vec::new(), is_resting: false };
        Some(Door { _socket: socket, _acceptor: hub.add(acceptor, None), _thread: None })
    }
}

struct Acceptor {
    listener: Arc<UnixListener>,
    host: Host,
    serve: Arc<Serve>,
    connections: Vec<Weak<UnixStream>>,
    is_resting: bool,
}

impl Acceptor {
    fn accept(&mut self) -> io::Result<()> {
        let socket = Arc::new(self.listener.accept()?.0);
        self.connections.retain(|connection| connection.strong_count() > 0);
        if self.connections.len() >= MAX_CONNECTIONS {
            return Err(io::Error::other(format!("{MAX_CONNECTIONS} connections are open")));
        }
        self.connections.push(Arc::downgrade(&socket));
        let (host, serve) = (self.host.clone(), self.serve.clone());
        let answer = move || {
            let outcome = service_asked(&socket).and_then(|service| match service {
                Service::Folder => admit(&mut &*socket, service, None)
                    .and_then(|()| write_frame(&mut &*socket, &host)),
                _ => serve(service, socket.clone()),
            });
            tracing::debug!(?outcome, "a guest's connection has ended");
            // Closing is not enough while a forked child has a copy of the descriptor.
            let _ = socket.shutdown(Shutdown::Both);
        };
        spawn("pandora-guest", answer).map(drop)
    }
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
        for socket in self.connections.iter().filter_map(Weak::upgrade) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}
