//! Keeping work in the background to a small share of the time.

use std::time::Duration;

use pandora_control::Time;

use crate::{Engine, Result};

/// Each rest is so many times as long as the work before it.
const REST_FACTOR: u32 = 9;
/// Less work than this is not worth a sleep.
const SHORTEST_STINT: Duration = Duration::from_millis(1);
/// A stint that takes longer has been waiting, not working.
const LONGEST_STINT: Duration = Duration::from_millis(50);

pub(super) struct Pace {
    rested_at: Time,
}

impl Pace {
    pub(super) fn begin(engine: &Engine) -> Pace {
        Pace { rested_at: engine.shared.host.now() }
    }

    /// Rests, if it is time to.
    pub(super) async fn keep(&mut self, engine: &Engine) -> Result<()> {
        let host = &engine.shared.host;
        let stint = host.now() - self.rested_at;
        if stint < SHORTEST_STINT {
            return Ok(());
        }
        engine.lane()?.sleep(REST_FACTOR * stint.min(LONGEST_STINT)).await?;
        self.rested_at = host.now();
        Ok(())
    }
}
