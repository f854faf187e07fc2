//! How one thread or process stops another from running verbs, without a lock that either could
//! die holding.
//!
//! Each side sets its own word and then reads the other's, with a full fence between. So the runner
//! sees the revocation, or the revoker sees the runner, or both.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, fence};

/// Guards one link. All zeros is an open gate with nobody inside.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Gate {
    inside: AtomicU32,
    revoked: AtomicU32,
}

impl Gate {
    /// Runs `verbs`, unless the gate has been shut. One thread at a time may call this.
    #[inline]
    pub(crate) fn pass<T>(&self, verbs: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.inside.store(1, Relaxed);
        fence(SeqCst);
        let result = if self.revoked.load(Relaxed) == 0 { verbs() } else { Err(revoked()) };
        self.inside.store(0, Release);
        result
    }

    /// Shuts the gate for good. Returns whether verbs may still be running.
    pub(crate) fn shut(&self) -> bool {
        self.revoked.store(1, Relaxed);
        fence(SeqCst);
        self.inside.load(Acquire) != 0
    }
}

#[cold]
fn revoked() -> io::Error {
    io::Error::new(io::ErrorKind::ConnectionAborted, "the memory node has revoked the link")
}
