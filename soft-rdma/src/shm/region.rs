//! The memory node's side.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use pandora_rdma::{Caller, Export};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{
    FallocateFlags, MemfdFlags, SealFlags, fallocate, fcntl_add_seals, ftruncate, memfd_create,
};
use rustix::process::{Signal, pidfd_send_signal};

use super::huge::HugePages;
use super::{GATE_BYTES, check_owner, map_once, socket};
use crate::memory::Memory;
use crate::{check_link_count, room};

/// How long a revoked caller may stay inside a verb before it counts as frozen, not preempted.
const KILL_AFTER: Duration = Duration::from_millis(100);
/// The pause between rounds of upkeep: the least while the region fills, the most while it does not.
const UPKEEP_PAUSE: Range<Duration> = Duration::from_millis(4)..Duration::from_millis(128);

/// A region in shared memory, and the links granted to it.
pub struct Region {
    shared: Arc<Shared>,
    id: u64,
    kill_frozen: bool,
    /// Whether every page was committed at the start, and must stay so.
    committed: bool,
    upkeep: Option<JoinHandle<()>>,
}

struct Shared {
    file: OwnedFd,
    memory: Arc<Memory>,
    huge_pages: HugePages,
    grants: Mutex<Vec<Grant>>,
    stopping: AtomicBool,
}

/// One link. Each has a gate of its own, so that nothing a caller still maps is ever reused.
struct Grant {
    caller: Caller,
    gate_page: Memory,
    socket: UnixStream,
    process: Option<OwnedFd>,
    revoked_at: Option<Instant>,
}

impl Region {
    /// A region of `bytes`. With `kill_frozen`, a revoked process that stays inside a verb is
    /// killed instead of waited for.
    pub fn new(bytes: u64, kill_frozen: bool) -> io::Result<Region> {
        room::check(bytes)?;
        let explain = |error: io::Error| {
            let message = format!("cannot make {} MiB of shared memory: {error}", bytes >> 20);
            io::Error::new(error.kind(), message)
        };
        let file = sealed_file("pandora-region", bytes).map_err(explain)?;
        let committed = room::is_strict();
        if committed {
            fallocate(&file, FallocateFlags::empty(), 0, bytes).map_err(|e| explain(e.into()))?;
        }
        let id = RandomState::new().hash_one(std::process::id());
        let memory = map_once(id, file.as_fd()).map_err(explain)?;
        let shared = Arc::new(Shared {
            file,
            huge_pages: HugePages::new(&memory),
            memory,
            grants: Mutex::default(),
            stopping: AtomicBool::new(false),
        });
        let kept = shared.clone();
        let upkeep =
            thread::Builder::new().name("pandora-shm".into()).spawn(move || kept.keep())?;
        Ok(Region { shared, id, kill_frozen, committed, upkeep: Some(upkeep) })
    }

    /// Gives a link to `caller`, at the other end of `socket`, without waiting for it.
    pub fn grant(&mut self, caller: Caller, socket: UnixStream) -> io::Result<()> {
        check_owner(&socket)?;
        self.shared.forget_closed();
        let mut grants = self.shared.grants.lock();
        check_link_count(grants.len())?;
        let gate = sealed_file("pandora-gate", GATE_BYTES)?;
        let gate_page = Memory::shared(gate.as_fd(), GATE_BYTES)?;
        // Taken before the gate is shared, so whoever enters the gate still had this pid.
        let process = socket::peer_process(&socket);
        socket::send_grant(&socket, self.id, [self.shared.file.as_fd(), gate.as_fd()])?;
        grants.push(Grant { caller, gate_page, socket, process, revoked_at: None });
        Ok(())
    }
}

impl Export for Region {
    fn revoke(&mut self, doomed: &dyn Fn(Caller) -> bool) -> Vec<Caller> {
        let mut running = Vec::new();
        self.shared.grants.lock().retain_mut(|grant| {
            if !doomed(grant.caller) {
                return true;
            }
            if !grant.gate_page.gate().shut() || grant.has_exited() {
                return false;
            }
            let frozen = grant.revoked_at.get_or_insert_with(Instant::now).elapsed() >= KILL_AFTER;
            if let Some(process) = grant.process.as_ref().filter(|_| frozen && self.kill_frozen) {
                // Either way, the caller counts as running until it is seen to have exited.
                let _ = pidfd_send_signal(process, Signal::KILL);
            }
            running.push(grant.caller);
            true
        });
        running
    }

    fn wipe(&mut self, range: Range<u64>) {
        self.shared.memory.wipe(range.clone(), !self.committed);
        self.shared.huge_pages.forget(range);
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        self.shared.stopping.store(true, Ordering::Relaxed);
        self.shared.grants.lock().clear();
        if let Some(upkeep) = self.upkeep.take() {
            upkeep.thread().unpark();
            let _ = upkeep.join();
        }
    }
}

impl Shared {
    /// Callers tell the node nothing, so it looks for closed links and newly touched pages.
    fn keep(&self) {
        let mut pause = UPKEEP_PAUSE.start;
        let mut from = 0;
        while !self.stopping.load(Ordering::Relaxed) {
            let began = Instant::now();
            if let Some(index) =
                self.huge_pages.collapse_next(&self.memory, self.file.as_fd(), from)
            {
                (from, pause) = (index + 1, UPKEEP_PAUSE.start);
                // In a virtual machine a collapse can stop a processor for 40 ms. Heartbeats need
                // their turn.
                thread::park_timeout(3 * began.elapsed());
            } else {
                self.forget_closed();
                thread::park_timeout(pause);
                (from, pause) = (0, UPKEEP_PAUSE.end.min(pause * 2));
            }
        }
    }

    fn forget_closed(&self) {
        let mut grants = self.grants.lock();
        let mut closed = ready(grants.iter().map(Grant::hang_up).collect()).into_iter();
        grants.retain(|_| closed.next() != Some(true));
    }
}

impl Grant {
    /// Hang-up is reported unasked, once the caller has dropped the link or its last thread has
    /// stopped running.
    fn hang_up(&self) -> PollFd<'_> {
        PollFd::new(&self.socket, PollFlags::empty())
    }

    /// A forked child can keep the socket open, so the process is watched too. Its handle is
    /// ready only when every thread has ended.
    fn has_exited(&self) -> bool {
        let exit = self.process.iter().map(|process| PollFd::new(process, PollFlags::IN));
        ready(exit.chain([self.hang_up()]).collect()).contains(&true)
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.gate_page.gate().shut();
    }
}

/// Which of `fds` are ready now. After an error none is, which only puts off a conclusion.
fn ready(mut fds: Vec<PollFd<'_>>) -> Vec<bool> {
    let _ = poll(&mut fds, Some(&Timespec::default()));
    fds.iter().map(|fd| !fd.revents().is_empty()).collect()
}

/// A file that nobody can shrink, so that no mapping of it can fault. It is not in `/dev/shm`, and
/// is not subject to that mount's size.
fn sealed_file(name: &str, bytes: u64) -> io::Result<OwnedFd> {
    let file = memfd_create(name, MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
    ftruncate(&file, bytes)?;
    fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
    Ok(file)
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use pandora_rdma::ProcessId;
    use rustix::process::{Pid, PidfdFlags, pidfd_open};

    use super::*;
    use crate::memory::HUGE_PAGE_BYTES;

    /// This process stands in for a forked child that has outlived the caller.
    #[test]
    fn a_caller_that_has_exited_is_gone_though_its_socket_is_open() {
        let mut region = Region::new(4096, false).unwrap();
        let (ours, theirs) = UnixStream::pair().unwrap();
        let caller = Caller::Process(ProcessId(1));
        region.grant(caller, ours).unwrap();
        let (_, [_, gate]) = socket::receive_grant(&theirs).unwrap();
        let gate_page = Memory::shared(gate.as_fd(), GATE_BYTES).unwrap();
        let mut child = Command::new("sleep").arg("60").spawn().unwrap();
        let process = pidfd_open(Pid::from_child(&child), PidfdFlags::empty()).unwrap();
        region.shared.grants.lock()[0].process = Some(process);

        let running = gate_page.gate().pass(|| {
            let while_alive = region.revoke(&|_| true);
            child.kill().and_then(|()| child.wait())?;
            Ok([while_alive, region.revoke(&|_| true)])
        });
        assert_eq!(running.unwrap(), [vec![caller], vec![]]);
        assert!(gate_page.gate().pass(|| Ok(())).is_err());
    }

    #[test]
    fn only_touched_ranges_are_offered_for_collapse_and_they_keep_their_bytes() {
        let bytes = 8 * HUGE_PAGE_BYTES as u64;
        let file = sealed_file("test", bytes).unwrap();
        let memory = Memory::shared(file.as_fd(), bytes).unwrap();
        let pages = HugePages::new(&memory);
        let offsets = [2, 3, 6].map(|index| index * HUGE_PAGE_BYTES as u64 + 8192);
        offsets.iter().for_each(|&offset| memory.write(offset, &[7; 8]).unwrap());
        let round = || {
            let next = |from| pages.collapse_next(&memory, file.as_fd(), from);
            std::iter::successors(next(0), |index| next(index + 1)).collect::<Vec<_>>()
        };
        assert_eq!(round(), [2, 3, 6]);
        assert!((0..100).any(|_| round().is_empty()), "it never gives up");

        memory.wipe(0..3 * HUGE_PAGE_BYTES as u64, true);
        pages.forget(0..3 * HUGE_PAGE_BYTES as u64);
        assert_eq!(round(), [], "the wiped page is still committed");
        let found = offsets.map(|offset| memory.cas(offset, [9; 8], [9; 8]).unwrap());
        assert_eq!(found, [[0; 8], [7; 8], [7; 8]]);
        assert_eq!(round(), [2]);
    }
}
