//! A monitor's doubt of itself.
//!
//! Silence says that a link is broken, and not which end. While it may be the monitor that is cut off,
//! silence proves nothing. Nor does it just afterwards, since connections come back one by one.

use std::time::Duration;

use pandora_control::Time;
use pandora_marks::planted;

pub(crate) struct Doubt {
    suspect_after: Duration,
    /// The longest that a connection takes to come back.
    reconnect_within: Duration,
    /// When the monitor last had no cause for doubt, if it has ever run.
    sure_at: Option<Time>,
    /// When every peer has had its time to come back.
    until: Time,
}

impl Doubt {
    pub(crate) fn new(suspect_after: Duration, reconnect_within: Duration) -> Doubt {
        Doubt { suspect_after, reconnect_within, sure_at: None, until: Time(0) }
    }

    /// Notes whether there is cause for doubt now.
    pub(crate) fn note(&mut self, has_cause: bool, now: Time) {
        let sure_at = self.sure_at.get_or_insert(now);
        if !has_cause {
            *sure_at = now;
        } else if planted!("no-time-to-reconnect") {
            self.until = now + Duration::from_nanos(1);
        } else {
            // TCP backs off in step with the length of a cut, which began before it was noticed.
            let cut = now - *sure_at + self.suspect_after / 2;
            let allowance = (2 * cut).min(self.reconnect_within);
            self.until = self.until.max(now + allowance + self.suspect_after);
        }
    }

    pub(crate) fn is_over(&self, now: Time) -> bool {
        now >= self.until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_longer_cut_earns_a_longer_allowance_up_to_a_limit() {
        let ms = Duration::from_millis;
        for (cut_ms, allowance_ms) in [(10, 220), (400, 1000), (60_000, 5100)] {
            let mut doubt = Doubt::new(ms(100), ms(5000));
            doubt.note(false, Time(0));
            assert!(doubt.is_over(Time(0)));
            let healed = Time(0) + ms(cut_ms);
            doubt.note(true, healed);
            doubt.note(false, healed + ms(1));
            assert!(!doubt.is_over(healed + ms(allowance_ms - 1)));
            assert!(doubt.is_over(healed + ms(allowance_ms)));
        }
    }
}
