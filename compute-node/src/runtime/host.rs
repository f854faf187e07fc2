//! The real process, as an engine sees it.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::Waker;

use pandora_control::Time;
use pandora_control::io::Parker;
use pandora_txn::{Host, Lane, MAX_LANES};
use parking_lot::Mutex;

use super::executor;

/// Where sends are costly and there are more threads than lanes, only one lane in so many is used.
const SHARED_LANE_DIVISOR: usize = 8;

pub(super) struct RealHost {
    /// A power of two.
    pub(super) lanes: usize,
    pub(super) driver: Parker,
    member: Waker,
    are_sends_costly: AtomicBool,
}

impl RealHost {
    pub(super) fn new(member: Waker) -> RealHost {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let lanes = (2 * cores).next_power_of_two().clamp(4, MAX_LANES);
        RealHost {
            lanes,
            driver: Parker::default(),
            member,
            are_sends_costly: AtomicBool::new(false),
        }
    }
}

impl Host for RealHost {
    fn now(&self) -> Time {
        Time::real()
    }

    fn time_of_day_ns(&self) -> u64 {
        std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64
    }

    fn lane(&self) -> usize {
        let choose = || {
            let is_crowded =
                self.are_sends_costly.load(Relaxed) && LIVING.load(Relaxed) > self.lanes;
            let lanes =
                if is_crowded { self.lanes.div_ceil(SHARED_LANE_DIVISOR) } else { self.lanes };
            thread_number() & (lanes - 1)
        };
        executor::attended_index().filter(|&index| index < self.lanes).unwrap_or_else(choose)
    }

    fn note_costly_sends(&self) {
        self.are_sends_costly.store(true, Relaxed);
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
/// How many are taken.
static LIVING: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static THREAD: ThreadNumber = {
        let mut taken = TAKEN.lock();
        let number = taken.iter().position(|taken| !taken).unwrap_or_else(|| {
            taken.push(false);
            taken.len() - 1
        });
        taken[number] = true;
        LIVING.fetch_add(1, Relaxed);
        ThreadNumber(number)
    };
}

#[inline]
pub(super) fn thread_number() -> usize {
    THREAD.try_with(|thread| thread.0).unwrap_or(0)
}

impl Drop for ThreadNumber {
    fn drop(&mut self) {
        TAKEN.lock()[self.0] = false;
        LIVING.fetch_sub(1, Relaxed);
    }
}
