//! Polling for a moment before sleeping, for as long as that pays.
//!
//! Waking a thread takes longer than a round trip, on a NIC and on loopback alike. But a poll that
//! comes to nothing is wasted, and one that yields to a busy neighbour loses the processor for a whole
//! time slice, where a sleeper would have been woken at once. So each failure is followed by twice
//! as many waits with no polling, and an idle thread does not poll at all.

use std::time::{Duration, Instant};

/// How long one wait polls.
const BUDGET: Duration = Duration::from_micros(100);
/// How often one of many threads yields before it sleeps.
const TURNS: u32 = 20;
/// The most waits that go without polling, between two that try it.
const MOST_SKIPPED: u32 = 1024;

/// How polling has gone for one thread.
#[derive(Default)]
pub struct Poller {
    /// How many waits the next failure will cost.
    penalty: u32,
    /// How many are still to go without polling.
    skips: u32,
}

impl Poller {
    /// Calls `is_ready` until it says so, and says whether it did. If not, the caller should sleep.
    pub fn poll(&mut self, is_ready: impl FnMut() -> bool) -> bool {
        self.poll_within(BUDGET, u32::MAX, is_ready)
    }

    /// The same for one of many threads that take turns on a processor. It has a few turns, which may take longer.
    pub fn poll_among_threads(&mut self, is_ready: impl FnMut() -> bool) -> bool {
        self.poll_within(10 * BUDGET, TURNS, is_ready)
    }

    #[inline]
    fn poll_within(
        &mut self,
        budget: Duration,
        mut turns: u32,
        mut is_ready: impl FnMut() -> bool,
    ) -> bool {
        if self.skips > 0 {
            self.skips -= 1;
            return false;
        }
        let began = Instant::now();
        let mut has_answer = false;
        let mut is_in_time = true;
        while is_in_time && !has_answer && turns > 0 {
            turns -= 1;
            // Whoever is to answer may be waiting for this processor.
            std::thread::yield_now();
            is_in_time = began.elapsed() < budget;
            has_answer = is_ready();
        }
        if is_in_time {
            self.penalty /= 2;
        } else {
            self.skips = self.penalty;
            self.penalty = MOST_SKIPPED.min(2 * self.penalty + 1);
        }
        has_answer
    }
}

#[test]
fn a_thread_that_polls_in_vain_soon_all_but_stops() {
    let mut poller = Poller::default();
    let mut waits_that_polled = 0;
    for _ in 0..10 * MOST_SKIPPED {
        let mut has_polled = false;
        let never = || {
            has_polled = true;
            false
        };
        assert!(!poller.poll(never));
        waits_that_polled += u32::from(has_polled);
    }
    assert!((10..25).contains(&waits_that_polled), "{waits_that_polled}");
}
