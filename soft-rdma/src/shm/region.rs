//! The memory node's side.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use pandora_rdma::{Bell, Caller, Export};
use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, EventData, EventFlags};

use super::grant::{Grant, ready};
use super::lifeline::Lifeline;
use super::pages::Pages;
use super::{GATE_BYTES, check_owner, discard, sealed_file, socket};
use crate::memory::Memory;
use crate::{check_link_count, room};

/// The pause between rounds of upkeep: the least while the region fills, the most while it does not.
const UPKEEP_PAUSE: Range<Duration> = Duration::from_millis(4)..Duration::from_millis(128);
/// The key of the bell's events, which no grant has.
const BELL: u64 = u64::MAX;
/// A socket is listened to again only once its request has been served.
const ONE_REQUEST: EventFlags = EventFlags::IN.union(EventFlags::ONESHOT);
const EVENTS_PER_WAIT: usize = 64;

/// A region in shared memory, and the links granted to it.
pub struct Region {
    shared: Arc<Shared>,
    id: u64,
    kill_frozen: bool,
    lifeline: Option<Lifeline>,
    next_key: u64,
    threads: Vec<JoinHandle<()>>,
}

struct Shared {
    pages: Pages,
    /// By keys that are never reused. A DISCARD runs under this lock, so none outlasts a revocation.
    grants: Mutex<BTreeMap<u64, Grant>>,
    /// Watches the grants' sockets, and the bell.
    epoll: OwnedFd,
    /// Rung once `stopping` is set.
    bell: Bell,
    stopping: AtomicBool,
}

impl Region {
    /// A region of `bytes`. With `kill_frozen`, a revoked process that stays inside a verb, and cannot
    /// be fenced there, is killed instead of waited for.
    pub fn new(bytes: u64, kill_frozen: bool) -> io::Result<Region> {
        room::check(bytes)?;
        let id = RandomState::new().hash_one(std::process::id());
        let pages = Pages::new(id, bytes, room::is_strict()).map_err(|error| {
            let message = format!("cannot make {} MiB of shared memory: {error}", bytes >> 20);
            io::Error::new(error.kind(), message)
        })?;
        let bell = Bell::new()?;
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        epoll::add(&epoll, &*bell.readiness().fd, EventData::new_u64(BELL), EventFlags::IN)?;
        let stopping = AtomicBool::new(false);
        let shared = Arc::new(Shared { pages, grants: Mutex::default(), epoll, bell, stopping });
        let mut region =
            Region { shared, id, kill_frozen, lifeline: None, next_key: 0, threads: Vec::new() };
        region.spawn("pandora-shm", Shared::keep)?;
        region.spawn("pandora-discard", Shared::serve)?;
        Ok(region)
    }

    /// One whose links fail as soon as this process has died, for a node that has no monitor to tell of that.
    pub fn with_lifeline(bytes: u64) -> io::Result<Region> {
        let mut region = Region::new(bytes, false)?;
        let lifeline = Lifeline::new().map_err(|error| {
            io::Error::new(error.kind(), format!("cannot make a robust futex: {error}"))
        })?;
        region.lifeline = Some(lifeline);
        Ok(region)
    }

    fn spawn(&mut self, name: &str, work: fn(&Shared)) -> io::Result<()> {
        let shared = self.shared.clone();
        self.threads.push(thread::Builder::new().name(name.into()).spawn(move || work(&shared))?);
        Ok(())
    }

    /// Gives a link to `caller`, at the other end of `socket`, without waiting for it.
    pub fn grant(&mut self, caller: Caller, socket: UnixStream) -> io::Result<()> {
        check_owner(&socket)?;
        self.grant_to_any_user(caller, socket)
    }

    /// The same for a socket that only those can reach who may have all the data.
    pub fn grant_to_any_user(&mut self, caller: Caller, socket: UnixStream) -> io::Result<()> {
        self.shared.forget_closed();
        let mut grants = self.shared.grants.lock();
        check_link_count(grants.len())?;
        let gate = sealed_file("pandora-gate", GATE_BYTES)?;
        let gate_page = Memory::shared(gate.as_fd(), GATE_BYTES)?;
        gate_page.gate().offer_remote_fence();
        // Taken before the gate is shared, so whoever enters the gate still had this pid.
        let process = socket::peer_process(&socket);
        let key = self.next_key;
        self.next_key += 1;
        epoll::add(&self.shared.epoll, &socket, EventData::new_u64(key), ONE_REQUEST)?;
        let lifeline = self.lifeline.as_ref().map(Lifeline::file);
        socket::send_grant(&socket, self.id, [self.shared.pages.file(), gate.as_fd()], lifeline)?;
        grants.insert(key, Grant { caller, gate_page, socket, process, revoked_at: None });
        Ok(())
    }
}

impl Export for Region {
    fn revoke(&mut self, doomed: &dyn Fn(Caller) -> bool) -> Vec<Caller> {
        let mut running = Vec::new();
        self.shared.grants.lock().retain(|_, grant| {
            if !doomed(grant.caller) {
                return true;
            }
            let is_running = grant.revoke(self.kill_frozen);
            running.extend(is_running.then_some(grant.caller));
            is_running
        });
        running
    }

    fn wipe(&mut self, range: Range<u64>) {
        let pages = &self.shared.pages;
        pages.release(pages.memory().clamp(range));
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        self.shared.stopping.store(true, Ordering::Relaxed);
        self.shared.grants.lock().clear();
        self.shared.bell.ring();
        for thread in self.threads.drain(..) {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

impl Shared {
    /// Callers do not say what they touch or close, so the node looks.
    fn keep(&self) {
        let mut pause = UPKEEP_PAUSE.start;
        let mut from = 0;
        while !self.stopping.load(Ordering::Relaxed) {
            let began = Instant::now();
            if let Some(index) = self.pages.collapse_next(from) {
                from = index + 1;
                pause = UPKEEP_PAUSE.start;
                // In a virtual machine a collapse can stop a processor for 40 ms. Heartbeats need
                // their turn.
                thread::park_timeout(3 * began.elapsed());
            } else {
                // A large region with many holes takes a while to search.
                let rest = 10 * began.elapsed();
                self.forget_closed();
                thread::park_timeout(pause.max(rest));
                from = 0;
                pause = UPKEEP_PAUSE.end.min(pause * 2);
            }
        }
    }

    fn forget_closed(&self) {
        let mut grants = self.grants.lock();
        let mut closed = ready(grants.values().map(Grant::hang_up).collect()).into_iter();
        grants.retain(|_, _| closed.next() != Some(true));
    }

    /// Runs the callers' DISCARDs, one at a time.
    fn serve(&self) {
        let mut events = Vec::with_capacity(EVENTS_PER_WAIT);
        while !self.stopping.load(Ordering::Relaxed) {
            // With a valid descriptor, the only error is an interruption.
            let _ = epoll::wait(&self.epoll, spare_capacity(&mut events), None);
            events.drain(..).for_each(|event| self.serve_one(event.data));
        }
    }

    fn serve_one(&self, key: EventData) {
        let grants = self.grants.lock();
        let Some(grant) = grants.get(&key.u64()) else { return };
        let is_served = grant.revoked_at.is_none()
            && discard::serve(&grant.socket, &self.pages).is_ok()
            && epoll::modify(&self.epoll, &grant.socket, key, ONE_REQUEST).is_ok();
        if !is_served {
            grant.refuse_requests();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use pandora_rdma::{Batch, LinkId, ProcessId};
    use rustix::process::{Pid, PidfdFlags, pidfd_open};

    use super::*;

    const CALLER: Caller = Caller::Process(ProcessId(1));

    /// A region with one link, and the caller's socket and gate.
    fn granted() -> (Region, UnixStream, Memory) {
        let mut region = Region::new(4096, false).unwrap();
        let (ours, theirs) = UnixStream::pair().unwrap();
        region.grant(CALLER, ours).unwrap();
        let (_, [_, gate], _) = socket::receive_grant(&theirs).unwrap();
        (region, theirs, Memory::shared(gate.as_fd(), GATE_BYTES).unwrap())
    }

    /// This process stands in for a forked child that has outlived the caller.
    #[test]
    fn a_caller_that_has_exited_is_gone_though_its_socket_is_open() {
        let (mut region, _socket, gate_page) = granted();
        let mut child = Command::new("sleep").arg("60").spawn().unwrap();
        let process = pidfd_open(Pid::from_child(&child), PidfdFlags::empty()).unwrap();
        region.shared.grants.lock().get_mut(&0).unwrap().process = Some(process);

        let running = gate_page.gate().pass(|| {
            let while_alive = region.revoke(&|_| true);
            child.kill().and_then(|()| child.wait())?;
            Ok([while_alive, region.revoke(&|_| true)])
        });
        assert_eq!(running.unwrap(), [vec![CALLER], vec![]]);
        assert!(gate_page.gate().pass(|| Ok(())).is_err());
    }

    /// A process that is killed shuts no gate.
    #[test]
    fn every_verb_fails_once_the_lifeline_has_ended() {
        let mut region = Region::with_lifeline(4096).unwrap();
        let (ours, theirs) = UnixStream::pair().unwrap();
        region.grant(CALLER, ours).unwrap();
        let link = crate::shm::connect(theirs).unwrap().direct().unwrap();
        let mut batch = Batch::default();
        batch.write(LinkId(0), 0, &[7; 8]);
        batch.read(LinkId(0), 0, 8);
        let succeed =
            || Vec::from_iter(batch.verbs().iter().map(|verb| link.run(verb, &mut [0; 8]).is_ok()));
        assert_eq!(succeed(), [true; 2]);
        region.lifeline = None;
        assert_eq!(succeed(), [false; 2]);
    }

    #[test]
    fn a_caller_that_is_still_waited_for_can_discard_nothing() {
        let (mut region, socket, gate_page) = granted();
        region.shared.pages.memory().write(0, &[7; 8]).unwrap();
        let inside = gate_page.gate().pass(|| {
            assert_eq!(region.revoke(&|_| true), [CALLER]);
            assert!(discard::ask(&socket, 0..4096).is_err());
            assert_eq!(region.revoke(&|_| true), [CALLER], "the refusal was taken for an exit");
            Ok(())
        });
        inside.unwrap();
        assert_eq!(region.shared.pages.memory().cas(0, [0; 8], [0; 8]).unwrap(), [7; 8]);
    }

    #[test]
    fn a_request_out_of_bounds_is_refused_as_are_all_after_it() {
        let (_region, socket, _) = granted();
        discard::ask(&socket, 0..4096).unwrap();
        assert!(discard::ask(&socket, 0..8192).is_err());
        assert!(discard::ask(&socket, 0..4096).is_err());
    }

    #[test]
    fn a_discard_that_the_node_does_not_answer_times_out() {
        let (region, socket, _) = granted();
        let _frozen = region.shared.grants.lock();
        assert_eq!(discard::ask(&socket, 0..4096).unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
