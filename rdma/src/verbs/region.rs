//! The memory node's end: a registered region, and the queue pairs that lead to it.
//!
//! The NIC runs the verbs. One thread answers handshakes and frees the pairs of closed links.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, TcpStream};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt;

use super::handshake::{self, Answer, FRAME_BYTES, Frame, Grant, Window};
use super::memory::Memory;
use super::queue_pair::{QueuePair, Role};
use super::route::{Address, Route};
use super::{Options, sys};
use crate::{Bell, Caller, Export};

const MAX_LINKS: usize = 16_384;
/// After this much silence, and again as often, TCP asks whether a link's host is still there.
const KEEPALIVE: Duration = Duration::from_secs(30);

/// Memory that other hosts can read and write through this host's NIC.
pub struct Region {
    shared: Arc<Shared>,
    keeper: Option<JoinHandle<()>>,
    memory: Memory,
    address: Address,
}

struct Shared {
    /// The user's choices, narrowed to the device that the region is registered with.
    options: Options,
    window: Window,
    /// A caller learns of its pair only under this lock, so a handshake that is still under way cannot
    /// outlive a revocation. Pairs are made and freed outside it: that takes a NIC's firmware
    /// milliseconds, and the node's heartbeats wait for a revocation.
    links: Mutex<Links>,
    bell: Bell,
}

#[derive(Default)]
struct Links {
    by_number: BTreeMap<u64, Tenant>,
    granted: u64,
    closing: bool,
}

struct Tenant {
    caller: Caller,
    stream: Arc<TcpStream>,
    stage: Stage,
}

enum Stage {
    /// The caller's endpoint has not yet arrived whole.
    Greeting {
        frame: Box<Frame>,
        filled: usize,
        deadline: Instant,
    },
    Serving(QueuePair),
    /// Kept until the caller hangs up, so that its packets cannot reach a new pair of that number.
    Fenced {
        _pair: QueuePair,
    },
}

impl Region {
    /// Pins and registers `bytes` of zeros.
    pub fn new(options: &Options, bytes: u64) -> io::Result<Region> {
        Region::near(options, bytes, None)
    }

    /// The same, on the device that has `local_ip` for a GID, if `options` allow one that has.
    pub fn near(options: &Options, bytes: u64, local_ip: Option<IpAddr>) -> io::Result<Region> {
        let Route { device, address, service } = Route::choose(options, local_ip)?;
        if let Some(key) = service.partition_key {
            device.partition_index(address.port, key)?;
        }
        let len = usize::try_from(bytes).map_err(io::Error::other)?;
        let memory = Memory::new(&device, len, sys::ACCESS_REMOTE)?;
        let shared = Arc::new(Shared {
            options: Options { device: Some(device.name.clone()), ..options.clone() },
            window: Window { address: memory.address(), bytes, key: memory.remote_key },
            links: Mutex::default(),
            bell: Bell::new()?,
        });
        let keeper = std::thread::Builder::new().name("pandora-verbs".into()).spawn({
            let shared = shared.clone();
            move || shared.keep()
        })?;
        Ok(Region { shared, keeper: Some(keeper), memory, address })
    }

    /// The region's device, its preferred port and GID, and its pages, in words.
    pub fn describe(&self) -> String {
        format!("{}, in {}", self.address, self.memory.pages())
    }

    /// Gives `caller` a link, without waiting for it. The other end of `stream` goes to
    /// [`connect`](super::connect). From now on, revoking `caller` covers this link.
    pub fn grant(&self, caller: Caller, stream: TcpStream) -> io::Result<()> {
        stream.set_nonblocking(true)?;
        sockopt::set_socket_keepalive(&stream, true)?;
        sockopt::set_tcp_keepidle(&stream, KEEPALIVE)?;
        sockopt::set_tcp_keepintvl(&stream, KEEPALIVE)?;
        let mut links = self.shared.links();
        if links.by_number.len() >= MAX_LINKS {
            let error = io::Error::other(format!("all {MAX_LINKS} links are in use"));
            return answer(&stream, &handshake::refusal(&error)).and(Err(error));
        }
        let deadline = Instant::now() + handshake::TIMEOUT;
        let stage = Stage::Greeting { frame: Box::new([0; FRAME_BYTES]), filled: 0, deadline };
        links.granted += 1;
        let number = links.granted;
        links.by_number.insert(number, Tenant { caller, stream: Arc::new(stream), stage });
        self.shared.bell.ring();
        Ok(())
    }
}

impl Export for Region {
    fn revoke(&mut self, doomed: &dyn Fn(Caller) -> bool) -> Vec<Caller> {
        let links = &mut self.shared.links().by_number;
        let is_due = |_: &u64, tenant: &mut Tenant| {
            !matches!(tenant.stage, Stage::Fenced { .. }) && doomed(tenant.caller)
        };
        let mut unfenced = Vec::new();
        for (number, mut tenant) in links.extract_if(.., is_due).collect::<Vec<_>>() {
            // This fails only if the caller has hung up already.
            let _ = tenant.stream.shutdown(Shutdown::Write);
            let Stage::Serving(pair) = tenant.stage else { continue };
            tenant.stage = match pair.fence() {
                Ok(()) => Stage::Fenced { _pair: pair },
                Err(error) => {
                    tracing::warn!(caller = ?tenant.caller, %error, "cannot revoke a link yet");
                    unfenced.push(tenant.caller);
                    Stage::Serving(pair)
                }
            };
            links.insert(number, tenant);
        }
        unfenced
    }

    fn wipe(&mut self, range: Range<u64>) {
        self.memory.zero(range.start as usize..range.end as usize);
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        self.shared.links().closing = true;
        self.shared.bell.ring();
        if let Some(keeper) = self.keeper.take() {
            // A panic there has been reported already.
            let _ = keeper.join();
        }
    }
}

impl Shared {
    fn links(&self) -> MutexGuard<'_, Links> {
        self.links.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn keep(&self) {
        while let Some(stirring) = self.wait() {
            for number in stirring {
                if let Err(error) = self.attend(number) {
                    let ended = self.links().by_number.remove(&number);
                    let caller = ended.map(|tenant| tenant.caller);
                    tracing::debug!(?caller, %error, "a link ended");
                }
            }
        }
    }

    /// Sleeps until some links need attention, and returns them, or `None` if the region is closing.
    fn wait(&self) -> Option<Vec<u64>> {
        self.bell.silence();
        let (now, mut links) = (Instant::now(), self.links());
        if links.closing {
            return None;
        }
        links.by_number.retain(|_, tenant| tenant.deadline().is_none_or(|deadline| deadline > now));
        let deadline = links.by_number.values().filter_map(Tenant::deadline).min();
        let (numbers, streams): (Vec<u64>, Vec<Arc<TcpStream>>) =
            links.by_number.iter().map(|(number, tenant)| (number, tenant.stream.clone())).unzip();
        drop(links);

        let bell = self.bell.readiness().fd;
        let mut fds: Vec<_> =
            streams.iter().map(|stream| PollFd::new(stream, PollFlags::IN)).collect();
        fds.push(PollFd::new(&bell, PollFlags::IN));
        let timeout = deadline.and_then(|deadline| Timespec::try_from(deadline - now).ok());
        // After an interruption no link stirs, and the caller comes back.
        let _ = poll(&mut fds, timeout.as_ref());
        let stirring = numbers.into_iter().zip(fds).filter(|(_, fd)| !fd.revents().is_empty());
        Some(stirring.map(|(number, _)| number).collect())
    }

    /// Takes in what a link's stream has to say. An error ends the link.
    fn attend(&self, number: u64) -> io::Result<()> {
        let heard = self.links().by_number.get_mut(&number).map(Tenant::listen);
        let Some((greeting, stream)) = heard.transpose()?.flatten() else { return Ok(()) };
        let pair = self.pair_with(&greeting, &stream).or_else(|error| {
            tracing::warn!(%error, "cannot grant a link");
            answer(&stream, &handshake::refusal(&error)).and(Err(error))
        })?;
        let grant = Grant { endpoint: pair.endpoint.clone(), window: self.window };
        let mut links = self.links();
        // It is gone if its caller has been revoked meanwhile.
        let Some(tenant) = links.by_number.get_mut(&number) else { return Ok(()) };
        tenant.stage = Stage::Serving(pair);
        answer(&stream, &Ok(grant))
    }

    fn pair_with(&self, greeting: &Frame, stream: &TcpStream) -> io::Result<QueuePair> {
        let peer = handshake::decode(greeting)?;
        let route = Route::choose(&self.options, Some(stream.local_addr()?.ip()))?;
        let pair = QueuePair::new(route, Role::Responder)?;
        pair.connect(&peer)?;
        Ok(pair)
    }
}

impl Tenant {
    /// Reads what has arrived, and returns the greeting once it is whole.
    fn listen(&mut self) -> io::Result<Option<(Frame, Arc<TcpStream>)>> {
        // Once it has greeted, a caller has nothing to say but that it is gone.
        let Stage::Greeting { frame, filled, .. } = &mut self.stage else {
            return Err(io::ErrorKind::ConnectionAborted.into());
        };
        match (&*self.stream).read(&mut frame[*filled..]) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(count) => *filled += count,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        Ok((*filled == FRAME_BYTES).then(|| (**frame, self.stream.clone())))
    }

    fn deadline(&self) -> Option<Instant> {
        match self.stage {
            Stage::Greeting { deadline, .. } => Some(deadline),
            Stage::Serving(_) | Stage::Fenced { .. } => None,
        }
    }
}

fn answer(mut stream: &TcpStream, answer: &Answer) -> io::Result<()> {
    stream.write_all(&handshake::encode(answer)?)
}
