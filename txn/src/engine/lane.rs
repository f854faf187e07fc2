//! The lock around a worker, and the ways to wait for it.
//!
//! Somebody must send what is posted and take in what completes. Under the library's own executor,
//! the executor does. Under any other, a waiting future does what it can without blocking, and
//! leaves the rest to the background driver.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use pandora_control::Time;
use pandora_rdma::Readiness;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::{Common, Worker, forked};
use crate::{Error, Result};

/// A port, and the coordinators that share it.
#[repr(align(128))]
pub struct Lane {
    pub(crate) index: usize,
    pub(crate) common: Arc<Common>,
    worker: Mutex<Worker>,
}

impl Lane {
    pub(super) fn new(common: &Arc<Common>, index: usize) -> Arc<Lane> {
        let worker = Mutex::new(Worker::new(common.clone(), index));
        Arc::new(Lane { index, common: common.clone(), worker })
    }

    /// Fails in a forked child, where the lock may be held by a thread that does not exist, and the links are the
    /// parent's.
    #[inline]
    pub fn check_fork(&self) -> Result<()> {
        if self.common.is_forked() { Err(forked()) } else { Ok(()) }
    }

    /// For an executor: sends what has been posted. Returns whether any of it is still in flight.
    #[inline]
    pub fn flush(&self) -> bool {
        self.attend(|worker| {
            worker.flush();
            !worker.is_settled()
        })
    }

    /// For an executor: takes in what has completed, and wakes those who wait for it.
    pub fn collect(&self) {
        self.attend(Worker::collect);
    }

    /// For an executor: adds what to sleep on, and returns until when at most.
    pub fn arm(&self, sources: &mut Vec<Readiness>) -> Time {
        self.attend(|worker| worker.arm(sources))
    }

    /// For an executor that stops: leaves what remains to be done to the driver.
    #[inline]
    pub fn leave(&self) {
        self.drive(|_| ());
    }

    /// Whether the calling thread's executor sees to this lane.
    #[inline]
    pub(crate) fn is_attended(&self) -> bool {
        self.common.host.attends(self)
    }

    /// Runs `work` for a caller that will see to whatever it posts.
    #[inline]
    pub(crate) fn attend<T>(&self, work: impl FnOnce(&mut Worker) -> T) -> T {
        let mut worker = self.worker.lock();
        let result = work(&mut worker);
        if !worker.woken.is_empty() {
            wake(worker);
        }
        result
    }

    /// Runs `work`, sends whatever is posted, and leaves the rest to the driver.
    #[inline]
    pub(crate) fn drive<T>(&self, work: impl FnOnce(&mut Worker) -> T) -> T {
        self.attend(|worker| {
            let result = work(worker);
            worker.hand_over();
            result
        })
    }

    /// [`Lane::attend`] or [`Lane::drive`], whichever the calling thread needs.
    #[inline]
    pub(crate) fn with<T>(&self, work: impl FnOnce(&mut Worker) -> T) -> T {
        self.attend(|worker| {
            let result = work(worker);
            self.see_to(worker);
            result
        })
    }

    /// Makes sure that somebody will move the lane on.
    #[inline]
    pub(crate) fn see_to(&self, worker: &mut Worker) {
        if !self.is_attended() {
            worker.hand_over();
        }
    }

    /// Waits until `take` has the result of the verbs that `slot` has just queued.
    pub(crate) fn reply<T>(
        &self,
        slot: usize,
        mut take: impl FnMut(&mut Worker) -> Option<Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        // With no executor to send them, yield first, so that other tasks share the doorbell.
        let mut yields = !self.is_attended();
        poll_fn(move |cx: &mut Context<'_>| {
            self.check_fork()?;
            if std::mem::take(&mut yields) {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            self.attend(|worker| {
                let result = take(worker).or_else(|| {
                    self.see_to(worker);
                    take(worker)
                });
                if result.is_none() {
                    worker.wake_on_reply(slot, cx.waker());
                }
                result.map_or(Poll::Pending, Poll::Ready)
            })
        })
    }

    /// Waits, within the time-out, until `test` succeeds. It is tried whenever the view changes or a
    /// slot is freed.
    pub(crate) async fn until<T>(
        &self,
        waiting_for: &str,
        mut test: impl FnMut(&mut Worker) -> Option<T>,
    ) -> Result<T> {
        let mut since = None;
        poll_fn(|cx| {
            self.check_fork()?;
            self.with(|worker| {
                if let Some(value) = test(worker) {
                    return Poll::Ready(Ok(value));
                }
                let since = *since.get_or_insert(worker.busy_time);
                if let Some(reason) = worker.gave_up(since, waiting_for) {
                    return Poll::Ready(Err(Error::Unavailable(reason)));
                }
                worker.wake_on_news(cx.waker());
                Poll::Pending
            })
        })
        .await
    }

    pub(crate) async fn sleep(&self, duration: Duration) -> Result<()> {
        let until = self.common.host.now() + duration;
        poll_fn(|cx| {
            self.check_fork()?;
            if self.common.host.now() >= until {
                return Poll::Ready(Ok(()));
            }
            self.with(|worker| worker.wake_at(until, cx.waker()));
            Poll::Pending
        })
        .await
    }
}

/// A waker is foreign code, which may come back for the lock.
#[inline(never)]
fn wake(mut worker: MutexGuard<'_, Worker>) {
    let woken: SmallVec<[Waker; 16]> = worker.woken.drain(..).collect();
    drop(worker);
    woken.into_iter().for_each(Waker::wake);
}

/// Lets the thread's other tasks run.
#[inline]
pub fn yield_now() -> impl Future<Output = ()> {
    let mut has_yielded = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}
