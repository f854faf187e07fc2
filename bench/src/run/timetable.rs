//! When transactions are due, in a run that offers a fixed rate.
//!
//! Clients that each wait for their last answer offer nothing during a stall, which so shows in just one
//! latency each. Here a stall counts against every transaction that fell due in it.

use std::cell::Cell;
use std::task::Poll;
use std::time::Duration;

use pandora::Db;
use pandora_control::Time;

use crate::Result;

/// A sleep can end this much late, which would count as latency. So the end of a wait is spent awake.
const WAKE_EARLY_BY: Duration = Duration::from_micros(100);

/// One thread's share. Whichever of its coordinators is free takes the next transaction.
pub struct Timetable {
    first: Time,
    interval_ns: f64,
    taken: Cell<u64>,
}

impl Timetable {
    /// Begins after `phase` of one interval, so that threads do not keep step.
    pub fn new(per_s: f64, now: Time, phase: f64) -> Timetable {
        let interval_ns = 1e9 / per_s;
        Timetable {
            first: Time(now.0 + (phase * interval_ns) as u64),
            interval_ns,
            taken: Cell::new(0),
        }
    }

    /// When the next transaction is due, which may be in the past.
    pub fn take(&self) -> Time {
        let index = self.taken.replace(self.taken.get() + 1);
        Time(self.first.0.saturating_add((index as f64 * self.interval_ns) as u64))
    }
}

/// Returns at `due`, or sooner if `is_over` says so. Says whether it is due.
pub async fn await_due(db: &Db, due: Time, is_over: impl Fn(Time) -> bool) -> Result<bool> {
    /// The end of a run is announced only shortly before it comes.
    const LOOK_EVERY: Duration = Duration::from_millis(100);
    loop {
        let now = Time::real();
        if now >= due || is_over(now) {
            return Ok(!is_over(now));
        }
        match (due - now).checked_sub(WAKE_EARLY_BY) {
            Some(rest) => pandora::internal::sleep(db, rest.min(LOOK_EVERY)).await?,
            None => yield_now().await,
        }
    }
}

/// Lets the thread's other coordinators run, and the host's other processes.
async fn yield_now() {
    std::thread::yield_now();
    let mut has_yielded = false;
    std::future::poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

#[test]
fn due_times_do_not_drift_or_depend_on_when_they_are_taken() {
    let timetable = Timetable::new(3e6, Time(1000), 0.0);
    let times = Vec::from_iter((0..=3000).map(|_| timetable.take().0));
    assert_eq!([times[0], times[1], times[2]], [1000, 1333, 1666]);
    assert!(times[3000].abs_diff(1_001_000) <= 1);
}
