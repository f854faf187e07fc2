//! Taking snapshots beside a run, each of which is held until the next is due.

use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use pandora::Db;

use crate::Result;
use crate::summary::Snapshots;

/// Works on a thread of its own.
pub(super) struct Photographer {
    stop: Sender<()>,
    thread: JoinHandle<Result<Snapshots>>,
}

impl Photographer {
    pub(super) fn start(db: Db, every: Duration) -> Photographer {
        let (stop, stopped) = channel();
        let thread = thread::spawn(move || {
            let mut openings = Vec::new();
            let mut most_kept_bytes = 0;
            loop {
                let began = Instant::now();
                let snapshot = db.snapshot()?;
                openings.push(began.elapsed());
                let rest = stopped.recv_timeout(every.saturating_sub(began.elapsed()));
                most_kept_bytes = db.usage()?.snapshot_bytes.max(most_kept_bytes);
                drop(snapshot);
                if rest != Err(RecvTimeoutError::Timeout) {
                    return Ok(Snapshots::of(openings, most_kept_bytes));
                }
            }
        });
        Photographer { stop, thread }
    }

    pub(super) fn finish(self) -> Result<Snapshots> {
        drop(self.stop);
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}
