//! Waiting for something that passive memory cannot announce.

use std::time::Duration;

use pandora_control::Time;

use crate::Db;

/// The rests between looks double from the first of these to the second, which leaves a round trip or
/// two of the 10 ms within which a waiter is to notice.
const FIRST_REST: Duration = Duration::from_micros(50);
const LONGEST_REST: Duration = Duration::from_millis(8);

pub(crate) struct Patience {
    wait: Duration,
    /// Set at the first rest, so that a call which finds what it wants reads no clock.
    deadline: Option<Time>,
    rest: Duration,
}

impl Patience {
    pub(crate) fn new(wait: Duration) -> Patience {
        Patience { wait, deadline: None, rest: FIRST_REST }
    }

    /// How long to sleep before the next look, unless the wait is over.
    fn next_rest(&mut self, db: &Db) -> Option<Duration> {
        let now = db.engine().now();
        let left = *self.deadline.get_or_insert(now + self.wait) - now;
        let rest = self.rest.min(left);
        self.rest = LONGEST_REST.min(2 * self.rest);
        (!left.is_zero()).then_some(rest)
    }

    /// Sleeps until it is time to look again. Returns false if the wait is over.
    pub(crate) async fn rest(&mut self, db: &Db) -> bool {
        let Some(rest) = self.next_rest(db) else { return false };
        // The next look finds out whether the error lasts.
        let _ = db.engine().sleep(rest).await;
        true
    }

    /// The same for a thread with nothing else to do. The lane stays idle, which saves most wake-ups.
    pub(crate) fn rest_blocking(&mut self, db: &Db) -> bool {
        self.next_rest(db).map(std::thread::sleep).is_some()
    }
}
