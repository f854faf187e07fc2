//! How a program hears that the disk of its own archive is failing.
//!
//! An archive of a cluster gives up on a failing disk, and the others go on without it. One that shares
//! its program's process has nobody to go on for. It keeps trying, and meanwhile the program may not write.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::Engine;
use crate::{Error, Result};

/// How often a writer looks whether the archive has tried the disk again.
const LOOK_EVERY: Duration = Duration::from_micros(200);

/// Shared between a program and its archive.
#[derive(Debug, Default)]
pub struct DiskHealth {
    /// Whether there is a cause, for commits to read without the lock.
    is_failing: AtomicBool,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// Why the last write failed, if it did.
    cause: Option<String>,
    /// How many requests for another try there have been, and how many of them had one.
    requested: u64,
    served: u64,
}

impl DiskHealth {
    /// The number of the latest request for another try, and whether that has yet to be served.
    pub fn latest_request(&self) -> (u64, bool) {
        let state = self.state.lock();
        (state.requested, state.served < state.requested)
    }

    /// Notes how a write has ended that began after `request`.
    pub fn report(&self, request: u64, cause: Option<String>) {
        let mut state = self.state.lock();
        self.is_failing.store(cause.is_some(), Relaxed);
        state.cause = cause;
        state.served = state.served.max(request);
    }

    /// Notes that there will be no more tries.
    pub fn give_up(&self, cause: String) {
        self.report(u64::MAX, Some(cause));
    }

    /// Why the last write failed, if it did.
    pub fn cause(&self) -> Option<String> {
        self.state.lock().cause.clone()
    }

    fn request(&self) -> u64 {
        let mut state = self.state.lock();
        state.requested += 1;
        state.requested
    }
}

impl Engine {
    /// Makes this the engine of a program that has an archive of its own, and writes only while that can.
    pub fn depend_on(&self, disk: Arc<DiskHealth>) {
        assert!(self.shared.disk.set(disk).is_ok(), "a program has one archive");
    }

    #[inline]
    pub(crate) fn has_own_archive(&self) -> bool {
        self.shared.disk.get().is_some()
    }

    #[inline]
    pub(crate) fn is_disk_failing(&self) -> bool {
        self.shared.disk.get().is_some_and(|disk| disk.is_failing.load(Relaxed))
    }

    /// If the disk is failing, has the archive try it again, and fails unless that helps.
    pub(crate) async fn require_disk(&self) -> Result<()> {
        let Some(disk) = self.shared.disk.get().filter(|_| self.is_disk_failing()) else {
            return Ok(());
        };
        let request = disk.request();
        let deadline = self.now() + self.shared.settings.timeout;
        self.ring_neighbour();
        while let Some(cause) = disk.cause() {
            if disk.state.lock().served >= request || self.now() > deadline {
                return Err(Error::Unavailable(format!("nothing reaches the disk: {cause}")));
            }
            self.sleep(LOOK_EVERY).await?;
        }
        Ok(())
    }
}
