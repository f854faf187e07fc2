//! The clock from which a process takes its stamps.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use pandora_control::Time;
use pandora_marks::planted;

use crate::object::Version;

/// Counts nanoseconds, and jumps forward on meeting a higher stamp. Only a jump writes anything that
/// threads share. No guarantee rests on its rate.
pub struct StampClock {
    began: Time,
    /// What it shows beyond the time since then.
    lead: AtomicU64,
}

impl StampClock {
    /// A clock that shows `first` at `now`.
    pub fn new(now: Time, first: Version) -> StampClock {
        StampClock { began: now, lead: AtomicU64::new(first.0) }
    }

    /// What the clock shows at `now`, after it has jumped to `least` if it was behind. It never again
    /// shows less.
    #[inline]
    pub fn at_least(&self, least: Version, now: Time) -> Version {
        let elapsed = now.0.saturating_sub(self.began.0);
        let shown = elapsed + self.lead.load(SeqCst);
        if shown < least.0 && !planted!("stamp-clock-falls-back") {
            self.lead.fetch_max(least.0 - elapsed, SeqCst);
        }
        Version(shown).max(least)
    }
}
