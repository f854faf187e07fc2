//! Letting the revoker pay for both fences of a gate.
//!
//! A fence before every WRITE makes it wait for the cache misses of the last, and revocations are
//! rare. Linux's `membarrier` runs a fence on every running thread of the processes that have signed
//! up for it. If the revoker does that between its store and its load, those threads need none.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::thread;

use rustix::thread::{MembarrierCommand, membarrier};

/// Signing up takes milliseconds, so a process does it only after so many fences of its own.
const FENCES_BEFORE_SIGNING_UP: u32 = 4096;

static IS_SIGNED_UP: AtomicBool = AtomicBool::new(false);
static FENCES: AtomicU32 = AtomicU32::new(0);

/// Runs a fence on every thread that relies on it. Says whether this host allows that.
pub(crate) fn run() -> bool {
    membarrier(MembarrierCommand::GlobalExpedited).is_ok()
}

/// Whether [`run`], in any process, reaches this one's threads.
#[inline]
pub(crate) fn reaches_this_process() -> bool {
    IS_SIGNED_UP.load(Relaxed) || {
        count_fence();
        false
    }
}

#[cold]
fn count_fence() {
    let is_due = || FENCES.fetch_add(1, Relaxed) + 1 == FENCES_BEFORE_SIGNING_UP;
    if FENCES.load(Relaxed) < FENCES_BEFORE_SIGNING_UP && is_due() {
        let sign_up = || {
            let result = membarrier(MembarrierCommand::RegisterGlobalExpedited);
            IS_SIGNED_UP.store(result.is_ok(), Relaxed);
        };
        // Without the thread, the process goes on with its own fences.
        let _ = thread::Builder::new().name("pandora-fence".into()).spawn(sign_up);
    }
}

/// For the child of a fork, which has not signed up.
pub(crate) fn forget() {
    IS_SIGNED_UP.store(false, Relaxed);
    FENCES.store(0, Relaxed);
}
