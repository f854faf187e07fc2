//! The constants of waiting. No guarantee rests on their values, so the simulator varies them.

use std::time::Duration;

/// How transactions wait in their lane's queues.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// For how long a lane keeps a latch among its own transactions before it lets others have a try.
    pub tenure: Duration,
    /// An owner elsewhere that keeps a latch for this long is slow, and is not queued for.
    pub slow_owner: Duration,
    /// By how much, at least, a lane's back-off grows when yet another rival has won.
    pub crowd_step: Duration,
}

impl Default for Policy {
    fn default() -> Policy {
        Policy {
            tenure: Duration::from_millis(2),
            slow_owner: Duration::from_millis(10),
            crowd_step: Duration::from_micros(20),
        }
    }
}
