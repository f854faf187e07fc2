//! The real process, as an engine sees it.

use std::task::Waker;

use pandora_control::Time;
use pandora_control::io::Parker;
use pandora_txn::{Host, Lane, MAX_LANES};
use parking_lot::Mutex;

use super::executor;

pub(super) struct RealHost {
    /// A power of two.
    pub(super) lanes: usize,
    pub(super) driver: Parker,
    member: Waker,
}

impl RealHost {
    pub(super) fn new(member: Waker) -> RealHost {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let lanes = (2 * cores).next_power_of_two().clamp(4, MAX_LANES);
        RealHost { lanes, driver: Parker::default(), member }
    }
}

impl Host for RealHost {
    fn now(&self) -> Time {
        Time::real()
    }

    fn lane(&self) -> usize {
        THREAD.try_with(|thread| thread.0).unwrap_or(0) & (self.lanes - 1)
    }

    fn attends(&self, lane: &Lane) -> bool {
        executor::attends(lane)
    }

    fn alert_driver(&self) {
        self.driver.unpark();
    }

    fn alert_member(&self) {
        self.member.wake_by_ref();
    }
}

/// The lowest number that no other living thread has, so that threads share lanes only when there
/// are too few.
struct ThreadNumber(usize);

static TAKEN: Mutex<Vec<bool>> = Mutex::new(Vec::new());

thread_local! {
    static THREAD: ThreadNumber = {
        let mut taken = TAKEN.lock();
        let number = taken.iter().position(|taken| !taken).unwrap_or_else(|| {
            taken.push(false);
            taken.len() - 1
        });
        taken[number] = true;
        ThreadNumber(number)
    };
}

impl Drop for ThreadNumber {
    fn drop(&mut self) {
        TAKEN.lock()[self.0] = false;
    }
}
