//! Running a rebuilder beside an embedded monitor, for as long as that wants one.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use pandora_control::io::Secret;
use pandora_recovery::Signals;

use super::Rebuilder;

/// A thread that sleeps until the monitor changes its mind. Dropping this stops it and the rebuilder.
pub(super) struct Keeper {
    stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Keeper {
    pub(super) fn start(
        signals: Arc<Signals>,
        address: String,
        secret: Secret,
    ) -> io::Result<Keeper> {
        let stopping = Arc::<AtomicBool>::default();
        let is_stopping = stopping.clone();
        let watched = signals.clone();
        let keep = move || {
            let mut rebuilder = None;
            while !is_stopping.load(Ordering::Acquire) {
                if !watched.wants_rebuilder() {
                    rebuilder = None;
                } else if rebuilder.is_none() {
                    rebuilder = Some(Rebuilder::start(&address, Some(secret.clone())));
                }
                thread::park();
            }
        };
        let thread = thread::Builder::new().name("pandora-keeper".into()).spawn(keep)?;
        signals.set_keeper(thread.thread().clone());
        Ok(Keeper { stopping, thread: Some(thread) })
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::Release);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            // A panic has been reported already, by the thread itself.
            let _ = thread.join();
        }
    }
}
