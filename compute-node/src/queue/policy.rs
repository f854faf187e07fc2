//! How often and how soon a message that has failed is tried again.

use std::time::Duration;

/// Doubling ends here, unless the first delay is longer.
const LONGEST_DELAY: Duration = Duration::from_secs(3600);

/// A policy for [`Queue::retrying`](crate::Queue::retrying).
///
/// ```
/// use std::time::Duration;
///
/// // After 1, 2, 4 and so on up to 128 seconds.
/// let retry = pandora::Retry::times(8).after(Duration::from_secs(1)).doubling();
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Retry {
    times: u8,
    delay: Duration,
    is_doubling: bool,
}

impl Retry {
    /// That of a queue which has none.
    pub(super) const USUAL: Retry = Retry::times(2);

    /// A message that fails is tried so many more times, 254 at most, and then set aside.
    pub const fn times(times: u8) -> Retry {
        Retry { times, delay: Duration::ZERO, is_doubling: false }
    }

    /// It waits this long after each failure. The default is not at all.
    pub const fn after(self, delay: Duration) -> Retry {
        Retry { delay, ..self }
    }

    /// Each wait is twice the last, up to an hour.
    pub const fn doubling(self) -> Retry {
        Retry { is_doubling: true, ..self }
    }

    pub(super) fn gives_up_after(self, failures: u8) -> bool {
        failures >= self.times.saturating_add(1)
    }

    pub(super) fn delay_after(self, failures: u8) -> Duration {
        let doublings = if self.is_doubling { failures.saturating_sub(1) } else { 0 };
        let delay = self.delay.saturating_mul(2u32.saturating_pow(doublings.into()));
        delay.min(LONGEST_DELAY.max(self.delay))
    }
}

#[test]
fn delays_double_up_to_a_bound() {
    let retry = Retry::times(255).after(Duration::from_secs(1));
    assert_eq!(
        [1, 2, 3, 200].map(|it| retry.doubling().delay_after(it).as_secs()),
        [1, 2, 4, 3600]
    );
    assert_eq!(retry.delay_after(9).as_secs(), 1);
    assert_eq!([254, 255].map(|it| retry.gives_up_after(it)), [false, true]);
}
