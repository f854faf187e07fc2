//! How much to hand the disk at once.
//!
//! An archive shows that it is getting on by finishing writes. So on a slow disk each must be small, or
//! the leader would take the archive for stuck. On a fast one each must be large, or syncs would hold it up.

use std::ops::RangeInclusive;
use std::time::Duration;

use pandora_control::Time;
use parking_lot::Mutex;

/// As much may wait for the disk as it writes in the time for so many pieces.
const BACKLOG_PIECES: usize = 16;

/// Shared by the writes of cuts and of bases.
pub(crate) struct Pace {
    bounds: RangeInclusive<usize>,
    /// How long a piece should take.
    target: Duration,
    state: Mutex<State>,
}

struct State {
    /// How much the disk seems to write in the time for a piece, within the bounds.
    rate_bytes: usize,
    /// No more than that, and no more than twice the largest write. A disk may be fast only in bursts.
    piece_bytes: usize,
    moved_at: Time,
}

impl Pace {
    pub(crate) fn new(bounds: RangeInclusive<usize>, target: Duration) -> Pace {
        let least = *bounds.start();
        let state = State { rate_bytes: least, piece_bytes: least, moved_at: Time(0) };
        Pace { bounds, target, state: Mutex::new(state) }
    }

    /// The most to write between two syncs.
    pub(crate) fn piece_bytes(&self) -> usize {
        self.state.lock().piece_bytes
    }

    /// Writers are held up while more than this waits for the disk.
    pub(crate) fn max_backlog_bytes(&self) -> usize {
        BACKLOG_PIECES * self.state.lock().rate_bytes
    }

    /// When the last write ended.
    pub(crate) fn moved_at(&self) -> Time {
        self.state.lock().moved_at
    }

    /// Notes a write of so many `bytes`.
    pub(crate) fn note(&self, bytes: usize, began: Time, ended: Time) {
        let took = (ended - began).max(Duration::from_micros(1));
        let in_time = (bytes as f64 * self.target.div_duration_f64(took)) as usize;
        let mut state = self.state.lock();
        // A small write shows more of the disk's latency than of its rate, which can only be higher.
        let is_too_large = took > 2 * self.target && 2 * bytes >= state.piece_bytes;
        if is_too_large || in_time > state.rate_bytes {
            state.rate_bytes = in_time.clamp(*self.bounds.start(), *self.bounds.end());
        }
        state.piece_bytes = state.piece_bytes.max(2 * bytes).min(state.rate_bytes);
        state.moved_at = ended;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_follow_the_rate_of_the_disk_and_not_the_delay_of_a_small_write() {
        let pace = Pace::new(100..=100_000, Duration::from_millis(100));
        let write = |bytes, ms| {
            pace.note(bytes, Time(0), Time(0) + Duration::from_millis(ms));
            pace.piece_bytes()
        };
        assert_eq!(write(100, 1), 200);
        assert_eq!(pace.max_backlog_bytes(), BACKLOG_PIECES * 10_000);
        assert_eq!(write(60_000, 1), 100_000);
        assert_eq!(write(10, 5000), 100_000);
        assert_eq!(write(100_000, 1000), 10_000);
        assert_eq!(write(10_000, 60_000), 100);
    }
}
