//! One link as the node sees it, and when its caller counts as cut off.

use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use pandora_rdma::Caller;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Signal, pidfd_send_signal};

use super::procfs;
use crate::gate::Occupant;
use crate::memory::Memory;

/// How long a revoked caller may stay inside a verb before it counts as frozen, not preempted.
const KILL_AFTER: Duration = Duration::from_millis(100);

/// Each link has a gate of its own, so that nothing a caller still maps is ever reused.
pub(super) struct Grant {
    pub(super) caller: Caller,
    pub(super) gate_page: Memory,
    pub(super) socket: UnixStream,
    /// The caller's process, unless it is this one or is hidden from this one.
    pub(super) process: Option<OwnedFd>,
    pub(super) revoked_at: Option<Instant>,
}

impl Grant {
    /// Shuts the gate. Returns whether a verb may yet take effect; if so, call again.
    pub(super) fn revoke(&mut self, kill_frozen: bool) -> bool {
        let revoked_at = *self.revoked_at.get_or_insert_with(Instant::now);
        let Some(occupant) = self.gate_page.gate().shut() else { return false };
        if self.has_exited() || self.will_restart(occupant) {
            return false;
        }
        if let Some(process) = &self.process
            && kill_frozen
            && revoked_at.elapsed() >= KILL_AFTER
        {
            // Either way, the caller counts as running until it is seen to have exited.
            let _ = pidfd_send_signal(process, Signal::KILL);
        }
        true
    }

    /// Whether the occupant of the gate, which is shut, is sure to look at it again before it stores.
    /// A reused id can mislead this only if the occupant has ended, and then it stores nothing either.
    fn will_restart(&self, occupant: Occupant) -> bool {
        match (occupant, &self.process) {
            (Occupant::Restartable(thread), Some(process)) => {
                procfs::is_off_processor(process.as_fd(), thread)
            }
            _ => false,
        }
    }

    /// Fails the caller's DISCARDs from now on. Shutting both directions would look like a hang-up,
    /// which must come from the caller alone.
    pub(super) fn refuse_requests(&self) {
        let _ = self.socket.shutdown(Shutdown::Write);
    }

    /// Hang-up is reported unasked, once the caller has dropped the link or its last thread has
    /// stopped running.
    pub(super) fn hang_up(&self) -> PollFd<'_> {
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
        // Closing is not enough while a forked child has a copy of the descriptor.
        self.refuse_requests();
    }
}

/// Which of `fds` are ready now. After an error none is, which only puts off a conclusion.
pub(super) fn ready(mut fds: Vec<PollFd<'_>>) -> Vec<bool> {
    let _ = poll(&mut fds, Some(&Timespec::default()));
    fds.iter().map(|fd| !fd.revents().is_empty()).collect()
}
