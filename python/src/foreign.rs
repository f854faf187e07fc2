//! Calling Python code from native code.
//!
//! At exit Python ends a daemon thread wherever that next wants the GIL. If native frames are beneath it then, the
//! process aborts. So such calls are counted, for the exit to wait for, and other threads begin none after it has begun.

use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, ThreadId};

use pyo3::prelude::*;

use crate::error::usage;

/// The GIL orders its changes.
static RUNNING: AtomicUsize = AtomicUsize::new(0);
static EXITING: OnceLock<ThreadId> = OnceLock::new();

/// Runs `call`, which may run any Python code.
#[inline]
pub(crate) fn foreign<T>(call: impl FnOnce() -> PyResult<T>) -> PyResult<T> {
    if EXITING.get().is_some_and(|&exiting| exiting != thread::current().id()) {
        return Err(usage("the database has been closed, since the program is exiting").0);
    }
    RUNNING.store(RUNNING.load(Relaxed) + 1, Relaxed);
    let outcome = call();
    RUNNING.store(RUNNING.load(Relaxed).saturating_sub(1), Relaxed);
    outcome
}

/// Says that this thread is ending the program. Returns whether it can do so safely yet.
#[pyfunction]
pub(crate) fn prepare_exit() -> bool {
    EXITING.get_or_init(|| thread::current().id());
    RUNNING.load(Relaxed) == 0
}

/// For a forked child, which does not have its parent's other threads.
#[pyfunction]
pub(crate) fn forget_threads() {
    RUNNING.store(0, Relaxed);
}
