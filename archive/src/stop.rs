//! Stopping an archive, and knowing whether that has lost anything.
//!
//! An archive that is asked to stop does whatever it takes to put all that was acknowledged on disk: it
//! joins again, and takes a base, if it must. Its own thread may hang on the disk, so the time is kept here.

use std::sync::Arc;
use std::time::Duration;

use pandora_control::Time;

use crate::{Error, Signals};

/// How often a stop that takes long says how far it has come.
const REPORT_EVERY: Duration = Duration::from_secs(2);
/// A longer time between two looks means that this process was paused, and the archive with it.
const LONGEST_LOOK: Duration = Duration::from_millis(250);

/// One request to stop.
pub struct Stop {
    signals: Arc<Signals>,
    dir: String,
    patience: Duration,
    /// How many bytes the archive had moved when the stop began, and at the last look.
    first_bytes: u64,
    last_bytes: u64,
    /// For how long it has moved none.
    stalled: Duration,
    looked_at: Time,
    reported_at: Time,
}

impl Stop {
    /// Asks the archive of the folder `dir` to stop. It notices when its engine's notifier rings, or soon after.
    pub fn begin(signals: Arc<Signals>, dir: String, patience: Duration, now: Time) -> Stop {
        signals.stop();
        let bytes = signals.moved_bytes();
        Stop {
            signals,
            dir,
            patience,
            first_bytes: bytes,
            last_bytes: bytes,
            stalled: Duration::ZERO,
            looked_at: now,
            reported_at: now,
        }
    }

    /// Whether the archive has moved any bytes within the patience. Ask several times a second.
    pub fn is_getting_on(&mut self, now: Time) -> bool {
        let elapsed = (now - std::mem::replace(&mut self.looked_at, now)).min(LONGEST_LOOK);
        let bytes = self.signals.moved_bytes();
        let has_moved = std::mem::replace(&mut self.last_bytes, bytes) < bytes;
        self.stalled = if has_moved { Duration::ZERO } else { self.stalled + elapsed };
        if now - self.reported_at >= REPORT_EVERY {
            self.reported_at = now;
            let task = if self.signals.has_saved_all() { "tidying" } else { "saving to" };
            let mib = (bytes - self.first_bytes) as f64 / f64::from(1 << 20);
            tracing::info!("still {task} {}: {mib:.1} MiB so far", self.dir);
        }
        self.stalled <= self.patience
    }

    /// Succeeds only if all that was acknowledged before the stop is on disk. `ending` is why the archive has
    /// ended early, unless it has ended well or has been given up.
    pub fn outcome(self, ending: Option<String>, now: Time) -> Result<(), Error> {
        if self.signals.has_saved_all() {
            ending.inspect(|why| tracing::warn!("all is on disk, but was not tidied: {why}"));
            return Ok(());
        }
        let cause = ending.unwrap_or_else(|| {
            let stalled = format!("the archive has got no further for {:?}", self.patience);
            self.signals
                .phase()
                .obstacle()
                .map_or(stalled.clone(), |why| format!("{stalled}: {why}"))
        });
        let lost = match self.signals.lag() {
            Some(lag) if lag.commits == 0 => {
                format!("whatever was committed in the last {:.1?}", now - lag.durable_as_of)
            }
            Some(lag) => format!(
                "the commits of the last {:.1?}, {} or more",
                now - lag.durable_as_of,
                lag.commits
            ),
            None => "whatever was committed since it was last current".into(),
        };
        Err(Error::Unsaved { dir: self.dir.into(), lost, cause })
    }
}
