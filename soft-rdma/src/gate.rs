//! How one thread or process stops another from running verbs, without a lock that either could
//! die holding.
//!
//! Each side sets its own word and then reads the other's, with a full fence between. So the runner
//! sees the revocation, or the revoker sees the runner, or both. The revoker may offer to run
//! the runner's fence for it.

use std::io;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, fence};

use crate::remote_fence;

const NOBODY: u32 = 0;
/// No thread has this id.
const UNSTOPPABLE: u32 = u32::MAX;

/// Guards one link. All zeros is an open gate with nobody inside. One thread at a time may pass.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Gate {
    /// [`NOBODY`], [`UNSTOPPABLE`], or the id of a thread that runs restartable sequences.
    inside: AtomicU32,
    revoked: AtomicU32,
    /// Set before the gate is shared, if the revoker will run a [`remote_fence`].
    is_fenced_remotely: AtomicU32,
}

/// A thread, as it is numbered in its own pid namespace.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ThreadId(pub(crate) u32);

/// Who was inside a gate after it had been shut.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Occupant {
    /// A thread that will finish its verb, however long it sleeps first.
    Unstoppable,
    /// A thread that looks at the gate again whenever it has been off its processor.
    Restartable(ThreadId),
}

impl Gate {
    /// Runs `verbs`, unless the gate has been shut.
    #[inline]
    pub(crate) fn pass<T>(&self, verbs: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.inside.store(UNSTOPPABLE, Relaxed);
        fence(SeqCst);
        let result = self.check().and_then(|()| verbs());
        self.inside.store(NOBODY, Release);
        result
    }

    /// Runs `sequence` on `thread`, which is the current one. It is given the word that is zero
    /// while the gate is open, and must check it, after a fence if [`Gate::needs_fence`].
    #[inline]
    #[cfg_attr(not(all(target_arch = "x86_64", target_env = "gnu")), allow(dead_code))]
    pub(crate) fn pass_restartable<T>(
        &self,
        thread: ThreadId,
        sequence: impl FnOnce(&AtomicU32) -> T,
    ) -> T {
        self.inside.store(thread.0, Relaxed);
        let result = sequence(&self.revoked);
        self.inside.store(NOBODY, Release);
        result
    }

    /// For the revoker: promises to run a [`remote_fence`] when it shuts the gate, if this host can.
    pub(crate) fn offer_remote_fence(&self) {
        static IS_POSSIBLE: LazyLock<bool> = LazyLock::new(remote_fence::run);
        self.is_fenced_remotely.store(u32::from(*IS_POSSIBLE), Relaxed);
    }

    /// Whether a sequence has to run a fence of its own.
    #[inline]
    #[cfg_attr(not(all(target_arch = "x86_64", target_env = "gnu")), allow(dead_code))]
    pub(crate) fn needs_fence(&self) -> bool {
        self.is_fenced_remotely.load(Relaxed) == 0 || !remote_fence::reaches_this_process()
    }

    /// Fails if the gate has been shut.
    #[inline]
    pub(crate) fn check(&self) -> io::Result<()> {
        if self.revoked.load(Relaxed) == 0 { Ok(()) } else { Err(revoked()) }
    }

    /// Shuts the gate for good. Returns who may still be running a verb. Whoever enters later finds
    /// the gate shut.
    pub(crate) fn shut(&self) -> Option<Occupant> {
        self.revoked.store(1, Relaxed);
        fence(SeqCst);
        if self.is_fenced_remotely.load(Relaxed) != 0 && !remote_fence::run() {
            // Anybody may be inside. The revoker will ask again.
            return Some(Occupant::Unstoppable);
        }
        match self.inside.load(Acquire) {
            NOBODY => None,
            UNSTOPPABLE => Some(Occupant::Unstoppable),
            thread => Some(Occupant::Restartable(ThreadId(thread))),
        }
    }
}

#[cold]
fn revoked() -> io::Error {
    io::Error::new(io::ErrorKind::ConnectionAborted, "the memory node has revoked the link")
}
