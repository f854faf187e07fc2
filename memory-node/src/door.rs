//! Accepting connections, and turning those that pass the handshake into links.

use std::io::{self, Read, Write};
use std::net::TcpListener;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use pandora_control::Transport;
use pandora_control::io::{Secret, Service, admit, read_frame, write_frame};
use pandora_rdma::{Bell, Caller, Readiness, emulation, wait};
use pandora_soft_rdma::shm;
use parking_lot::Mutex;
use rustix::net::{Shutdown, shutdown};
use rustix::process::{Resource, getrlimit};

use crate::MemoryNode;
use crate::handshake::{Errand, Reply, Request};
use crate::region::Region;
use crate::scratch::Scratches;

/// Each handshake has a thread and two descriptors.
const MAX_HANDSHAKES: u64 = 256;
/// While others wait their turn, a handshake that has taken this long is ended.
const PATIENCE: Duration = Duration::from_millis(500);
const FULL_PAUSE: Duration = Duration::from_millis(2);
const ERROR_PAUSE: Duration = Duration::from_millis(100);
/// Links never take the last descriptors, which the connections to the monitors need.
const SPARE_DESCRIPTORS: u64 = 32;

/// The thread that accepts connections. Dropping this stops it, and every handshake.
pub(crate) struct Door {
    stopping: Arc<AtomicBool>,
    bell: Bell,
    thread: Option<JoinHandle<()>>,
}

/// What a handshake needs.
pub(crate) struct Keeper {
    pub(crate) node: Arc<Mutex<MemoryNode<Region>>>,
    pub(crate) scratches: Mutex<Scratches>,
    pub(crate) transport: Transport,
    pub(crate) secret: Option<Secret>,
}

impl Door {
    /// A node on `shm` grants links only on `unix`. On `tcp` it can still say so.
    pub(crate) fn open(
        keeper: Keeper,
        tcp: TcpListener,
        unix: Option<UnixListener>,
    ) -> io::Result<Door> {
        tcp.set_nonblocking(true)?;
        unix.iter().try_for_each(|unix| unix.set_nonblocking(true))?;
        let stopping = Arc::<AtomicBool>::default();
        let bell = Bell::new()?;
        let acceptor = Acceptor {
            keeper: Arc::new(keeper),
            tcp: Arc::new(tcp),
            unix: unix.map(Arc::new),
            handshakes: Vec::new(),
        };
        let stop = stopping.clone();
        let rung = bell.readiness();
        let thread = thread::Builder::new()
            .name("pandora-door".into())
            .spawn(move || acceptor.run(&stop, rung))?;
        Ok(Door { stopping, bell, thread: Some(thread) })
    }
}

impl Drop for Door {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::Release);
        self.bell.ring();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Fails if the process is so near its limit that `newest`, a descriptor just opened, should not
/// be kept. Descriptors are handed out lowest first, so its number counts those in use.
pub(crate) fn check_descriptors(newest: &impl AsFd) -> io::Result<()> {
    let limit = descriptor_limit();
    if newest.as_fd().as_raw_fd() as u64 + SPARE_DESCRIPTORS >= limit {
        return Err(io::Error::other(format!(
            "the memory node has too few file descriptors: its limit is {limit}; raise it with ulimit -n"
        )));
    }
    Ok(())
}

fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

struct Acceptor {
    keeper: Arc<Keeper>,
    tcp: Arc<TcpListener>,
    unix: Option<Arc<UnixListener>>,
    /// Oldest first.
    handshakes: Vec<Handshake>,
}

struct Handshake {
    began: Instant,
    /// A copy of the socket, for ending the handshake early. Gone once the peer has had its say.
    leash: Arc<Mutex<Option<OwnedFd>>>,
    thread: JoinHandle<()>,
}

impl Acceptor {
    fn run(mut self, stopping: &AtomicBool, bell: Readiness) {
        let mut sources = vec![bell, Readiness { fd: self.tcp.clone(), writable: false }];
        sources.extend(self.unix.clone().map(|fd| Readiness { fd, writable: false }));
        let most = (descriptor_limit() / 8).clamp(2, MAX_HANDSHAKES) as usize;
        while !stopping.load(Ordering::Acquire) {
            self.handshakes.retain(|handshake| !handshake.thread.is_finished());
            if self.handshakes.len() >= most {
                let overdue = self.handshakes.iter().take_while(|h| h.began.elapsed() >= PATIENCE);
                overdue.for_each(Handshake::end);
                wait(&sources[..1], Some(FULL_PAUSE));
                continue;
            }
            wait(&sources, None);
            if let Err(error) = self.accept() {
                tracing::warn!(%error, "cannot accept a link");
                wait(&sources[..1], Some(ERROR_PAUSE));
            }
        }
        self.handshakes.iter().for_each(Handshake::end);
        for handshake in self.handshakes {
            let _ = handshake.thread.join();
        }
    }

    /// Takes at most one connection from each listener, so that neither can starve the other.
    fn accept(&mut self) -> io::Result<()> {
        if let Some((stream, _)) =
            self.unix.as_ref().map_or(Ok(None), |unix| waiting(unix.accept()))?
        {
            match shm::check_owner(&stream) {
                Ok(()) => self.begin(stream, true)?,
                Err(error) => tracing::debug!(%error, "refused a link"),
            }
        }
        if let Some((stream, _)) = waiting(self.tcp.accept())? {
            // This fails only on a connection that has ended, as the handshake will find.
            let _ = stream.set_nodelay(true);
            self.begin(stream, false)?;
        }
        Ok(())
    }

    fn begin<S>(&mut self, mut stream: S, is_unix: bool) -> io::Result<()>
    where
        S: Read + Write + AsFd + Into<OwnedFd> + Send + 'static,
    {
        let leash = Arc::new(Mutex::new(Some(stream.as_fd().try_clone_to_owned()?)));
        let keeper = self.keeper.clone();
        let held = leash.clone();
        let thread = thread::Builder::new().name("pandora-admit".into()).spawn(move || {
            let request = keeper.hear(&mut stream);
            held.lock().take();
            if let Err(error) = request.and_then(|request| keeper.answer(stream, is_unix, &request))
            {
                tracing::debug!(%error, "refused a link");
            }
        })?;
        self.handshakes.push(Handshake { began: Instant::now(), leash, thread });
        Ok(())
    }
}

/// The connection accepted, or `None` if none was waiting after all.
fn waiting<T>(accepted: io::Result<T>) -> io::Result<Option<T>> {
    use io::ErrorKind::{ConnectionAborted, WouldBlock};
    match accepted {
        Err(error) if matches!(error.kind(), WouldBlock | ConnectionAborted) => Ok(None),
        accepted => accepted.map(Some),
    }
}

impl Handshake {
    fn end(&self) {
        if let Some(socket) = &*self.leash.lock() {
            let _ = shutdown(socket, Shutdown::Both);
        }
    }
}

impl Keeper {
    fn hear(&self, stream: &mut (impl Read + Write + AsFd)) -> io::Result<Request> {
        emulation::await_network();
        admit(stream, Service::MemoryNode, self.secret.as_ref())?;
        read_frame(stream)
    }

    /// The lock is held from admission to grant. The reply cannot block: it is among the first
    /// bytes sent on the socket.
    fn answer<S>(&self, mut stream: S, is_unix: bool, request: &Request) -> io::Result<()>
    where
        S: Write + AsFd + Into<OwnedFd>,
    {
        let Request { cluster, token, transport, caller, scratch } = *request;
        if let Err(error) =
            self.check_transport(transport, is_unix).and_then(|()| check_descriptors(&stream))
        {
            return reply(&mut stream, Err(error));
        }
        match scratch {
            None => {
                let mut node = self.node.lock();
                grant(node.admit(cluster, token, caller).map_err(io::Error::other), caller, stream)
            }
            Some((name, Errand::Link)) => grant(self.scratches.lock().open(name), caller, stream),
            Some((name, Errand::Revoke)) => {
                reply(&mut stream, self.scratches.lock().revoke(name, caller))
            }
            Some((name, Errand::Free)) => {
                self.scratches.lock().free(name);
                reply(&mut stream, Ok(()))
            }
        }
    }

    fn check_transport(&self, asked: Transport, is_unix: bool) -> io::Result<()> {
        let ours = self.transport;
        if asked != ours {
            return Err(io::Error::other(format!("its transport is {ours}, not {asked}")));
        }
        if (ours == Transport::Shm) != is_unix {
            return Err(io::Error::other("it grants shm links only on its own host's Unix socket"));
        }
        Ok(())
    }
}

/// Tells the caller whether there is a `result`, and passes it on.
pub(crate) fn reply<T>(stream: &mut (impl Write + AsFd), result: io::Result<T>) -> io::Result<T> {
    let reply: Reply = result.as_ref().map(|_| ()).map_err(io::Error::to_string);
    write_frame(stream, &reply).and(result)
}

fn grant<S>(region: io::Result<&mut Region>, caller: Caller, mut stream: S) -> io::Result<()>
where
    S: Write + AsFd + Into<OwnedFd>,
{
    let granted = reply(&mut stream, region)?.grant(caller, stream.into());
    granted.inspect_err(|error| tracing::warn!(?caller, %error, "cannot grant a link"))
}
