//! How long a process that fails again and again is kept out of the cluster.

use std::time::Duration;

use crate::Time;

/// Times are in units of the failure detector's time-out, or of this if that is longer.
const LONGEST_UNIT: Duration = Duration::from_millis(500);
/// The first failure costs nothing, and the second a fifth of a unit.
const FIRST_DELAY_DIVISOR: u32 = 5;
const LONGEST_DELAY_UNITS: u32 = 64;
/// So long without a failure makes up for one.
const FORGIVEN_AFTER_UNITS: u32 = 20;
/// Enough to reach the longest delay.
const MAX_FAILURES: u32 = 11;

/// The recent failures of one process. Each doubles its wait.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backoff {
    failures: u32,
    until: Time,
}

impl Backoff {
    /// Counts a failure.
    pub fn fail(&mut self, now: Time, suspect_after: Duration) {
        let unit = suspect_after.min(LONGEST_UNIT);
        self.failures = MAX_FAILURES.min(self.failures(now, suspect_after) + 1);
        let delay = match self.failures.checked_sub(2) {
            None => Duration::ZERO,
            Some(doublings) => unit / FIRST_DELAY_DIVISOR * (1 << doublings),
        };
        self.until = now + delay.min(unit * LONGEST_DELAY_UNITS);
    }

    /// When the process may come back.
    pub fn until(&self) -> Time {
        self.until
    }

    /// The failures that have not been made up for.
    pub fn failures(&self, now: Time, suspect_after: Duration) -> u32 {
        let period = suspect_after.min(LONGEST_UNIT) * FORGIVEN_AFTER_UNITS;
        let forgiven = (now - self.until).div_duration_f64(period) as u32;
        self.failures.saturating_sub(forgiven)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNIT: Duration = Duration::from_millis(500);

    /// Fails `uptime` after coming back, and returns the delay in milliseconds.
    fn fail_after(backoff: &mut Backoff, uptime: Duration) -> u128 {
        let now = backoff.until() + uptime;
        backoff.fail(now, UNIT);
        (backoff.until() - now).as_millis()
    }

    #[test]
    fn each_failure_doubles_the_wait_up_to_a_limit() {
        let mut backoff = Backoff::default();
        let delays = [(); 13].map(|()| fail_after(&mut backoff, UNIT));
        assert_eq!(delays[..6], [0, 100, 200, 400, 800, 1600]);
        assert_eq!(delays[9..], [25_600, 32_000, 32_000, 32_000]);
    }

    #[test]
    fn failures_that_are_far_apart_cost_nothing() {
        let mut backoff = Backoff::default();
        assert_eq!([(); 5].map(|()| fail_after(&mut backoff, 20 * UNIT)), [0; 5]);
    }

    #[test]
    fn a_long_run_without_failure_makes_up_for_many() {
        let mut backoff = Backoff::default();
        (0..50).for_each(|_| _ = fail_after(&mut backoff, UNIT));
        assert_eq!(fail_after(&mut backoff, Duration::from_secs(110)), 0);
    }
}
