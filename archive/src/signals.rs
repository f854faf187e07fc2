//! What an archive and the process that runs it have to say to each other.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// What an archive is doing.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Phase {
    /// It has yet to hear from its cluster.
    #[default]
    Starting,
    /// It is not attached, for this reason.
    Waiting(String),
    /// It is loading the cluster, and has come so far of so many bytes.
    Loading(u64, u64),
    /// It is attached, and its base does not count yet.
    Copying,
    /// It has all that was synced.
    Current,
    /// It has ended: by a stop, or for this reason.
    Ended(Option<String>),
}

/// Shared between an archive and its process.
#[derive(Debug, Default)]
pub struct Signals {
    phase: Mutex<Phase>,
    changed: Condvar,
    is_stopping: AtomicBool,
    bases: AtomicU64,
}

impl Signals {
    /// What the archive is doing.
    pub fn phase(&self) -> Phase {
        self.phase.lock().clone()
    }

    /// The same, once it is no longer `known` or the `patience` is over.
    pub fn next_phase(&self, known: &Phase, patience: Duration) -> Phase {
        let mut phase = self.phase.lock();
        self.changed.wait_while_for(&mut phase, |phase| phase == known, patience);
        phase.clone()
    }

    /// Says what the archive is doing.
    pub fn set_phase(&self, phase: Phase) {
        let mut known = self.phase.lock();
        if *known != phase {
            *known = phase;
            self.changed.notify_all();
        }
    }

    /// Asks the archive to put on disk all that has been acknowledged, and then to end. It notices when
    /// its engine's chime rings, or soon after.
    pub fn stop(&self) {
        self.is_stopping.store(true, Ordering::SeqCst);
    }

    /// Whether it has been asked to.
    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::SeqCst)
    }

    /// How many bases the archive has written.
    pub fn bases(&self) -> u64 {
        self.bases.load(Ordering::Relaxed)
    }

    pub(crate) fn count_base(&self) {
        self.bases.fetch_add(1, Ordering::Relaxed);
    }
}
