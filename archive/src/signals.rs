//! What an archive and the process that runs it have to say to each other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use pandora_control::Time;
use pandora_txn::DiskHealth;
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

impl Phase {
    /// What keeps the archive from its work, if that is known.
    pub(crate) fn obstacle(&self) -> Option<&str> {
        match self {
            Phase::Starting => Some("it has not heard from its cluster"),
            Phase::Waiting(why) => Some(why),
            _ => None,
        }
    }
}

/// How far a folder is behind its cluster.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lag {
    /// All that was acknowledged before this is on disk.
    pub(crate) durable_as_of: Time,
    /// So many later commits have been found.
    pub(crate) commits: u64,
}

/// Shared between an archive and its process.
#[derive(Debug, Default)]
pub struct Signals {
    phase: Mutex<Phase>,
    changed: Condvar,
    is_stopping: AtomicBool,
    has_saved_all: AtomicBool,
    /// As of the last time that the folder counted.
    lag: Mutex<Option<Lag>>,
    moved_bytes: AtomicU64,
    bases: AtomicU64,
    /// For the program that shares the process, if one does.
    pub disk: Arc<DiskHealth>,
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

    pub(crate) fn stop(&self) {
        self.is_stopping.store(true, Ordering::SeqCst);
    }

    /// Whether the archive has been asked to [stop](crate::Stop).
    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::SeqCst)
    }

    /// Whether all that was acknowledged before that is on its disk.
    pub(crate) fn has_saved_all(&self) -> bool {
        self.has_saved_all.load(Ordering::SeqCst)
    }

    pub(crate) fn note_all_saved(&self) {
        assert!(self.is_stopping(), "only a stop makes an end of what is to be saved");
        self.has_saved_all.store(true, Ordering::SeqCst);
    }

    /// Whether the folder has ever counted for the archive's cluster.
    pub fn has_counted(&self) -> bool {
        self.lag().is_some()
    }

    pub(crate) fn lag(&self) -> Option<Lag> {
        *self.lag.lock()
    }

    pub(crate) fn set_lag(&self, lag: Lag) {
        *self.lag.lock() = Some(lag);
    }

    /// How much the archive has read of the tables, and written to its disk.
    pub(crate) fn moved_bytes(&self) -> u64 {
        self.moved_bytes.load(Ordering::Relaxed)
    }

    pub(crate) fn count_moved(&self, bytes: usize) {
        self.moved_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    /// How many bases the archive has written.
    pub fn bases(&self) -> u64 {
        self.bases.load(Ordering::Relaxed)
    }

    pub(crate) fn count_base(&self) {
        self.bases.fetch_add(1, Ordering::Relaxed);
    }
}
