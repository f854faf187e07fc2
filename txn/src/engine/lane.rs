//! The lock around a lane's state, and the ways to wait for that state to change.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use pandora_control::Time;
use pandora_rdma::Readiness;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::meter::Meter;
use super::policy::WaitCounters;
use super::progress::Executor;
use super::{LaneState, Membership, Session, Shared, forked};
use crate::Result;

/// Far longer than an ordinary round holds a lane's lock.
const INSTALL_PATIENCE: Duration = Duration::from_micros(200);

/// A port, and the coordinators that share it.
///
/// A lane does nothing by itself. Somebody must send what is posted, take in what completes, and
/// fire its timers. That is the thread's executor if it *attends* the lane, and otherwise the
/// background driver, which calls [`Engine::tend`](crate::Engine::tend).
///
/// # For an executor
///
/// While [`Host::attends`](crate::Host::attends) is true, futures only post. The executor must
/// repeat these steps for as long as any of them is pending:
///
/// 1. Poll the futures that have been woken.
/// 2. Call [`Lane::flush`], so that their verbs share a doorbell.
/// 3. If none has been woken meanwhile, call [`Lane::arm`] and sleep as it says. It may poll with
///    step 4 first.
/// 4. Call [`Lane::collect`], which wakes those whose answers have come.
///
/// When it stops, however that comes about, it must call [`Lane::hand_over`]: a commit still has to
/// apply and unlatch after its caller has had the answer. None of these methods blocks. In a forked
/// child none may be called, which [`Lane::check_fork`] tells.
///
/// # Within this crate
///
/// The state is reached through a closure that runs under the lock. Which method to use depends on
/// who will move on whatever the closure starts.
///
/// | The closure | Call | Then the lane is moved on by |
/// |---|---|---|
/// | Starts nothing, or posts verbs that the caller awaits with `reply` | `with` | `reply` |
/// | May leave verbs, a timer or a waiter behind, on a thread that runs transactions | `with_progress` | Its executor if that attends, or else the driver |
/// | May leave them behind on any other thread | `with_hand_over` | The driver |
#[repr(align(128))]
pub struct Lane {
    pub(crate) index: usize,
    pub(crate) shared: Arc<Shared>,
    /// A hint for commits: whether the last large one only inserted.
    pub(crate) is_loading: AtomicBool,
    pub(crate) waits: WaitCounters,
    pub(crate) meter: Meter,
    state: Mutex<LaneState>,
    /// The views that the state has yet to act on, oldest first. They are taken under its lock.
    views: Mutex<VecDeque<Update>>,
}

/// A view: the session that it gives the process, if any, and what else it says.
pub(super) type Update = (Option<Arc<Session>>, Arc<Membership>);

impl Lane {
    pub(super) fn new(shared: &Arc<Shared>, index: usize) -> Arc<Lane> {
        let state = Mutex::new(LaneState::new(shared.clone(), index));
        Arc::new(Lane {
            index,
            shared: shared.clone(),
            is_loading: AtomicBool::new(false),
            waits: WaitCounters::default(),
            meter: Meter::default(),
            state,
            views: Mutex::default(),
        })
    }

    /// Has the lane act on a view. A large round can hold the lock for seconds, and the caller sends
    /// the heartbeats, so if the lock is not soon free it is the driver that waits for it.
    pub(super) fn install(&self, update: Update) {
        self.views.lock().push_back(update);
        let Some(mut state) = self.state.try_lock_for(INSTALL_PATIENCE) else {
            return self.shared.host.alert_driver();
        };
        self.install_views(&mut state);
        unlock_and_wake(state);
    }

    /// Acts on the views that have been left for the lane.
    pub(super) fn install_views(&self, state: &mut LaneState) {
        let next = || self.views.lock().pop_front();
        while let Some((session, membership)) = next() {
            state.install(session, membership);
            // A barrier waits for quiet rounds too.
            if !state.is_settled() {
                state.note_use();
            }
            state.hand_over();
        }
    }

    /// Which of its engine's lanes it is.
    #[inline]
    pub fn index(&self) -> usize {
        self.index
    }

    /// Fails in a forked child, where the links are the parent's, and the lock may be held by a
    /// thread that does not exist.
    #[inline]
    pub fn check_fork(&self) -> Result<()> {
        if self.shared.is_forked() { Err(forked()) } else { Ok(()) }
    }

    /// Sends what has been posted. Returns whether any of it is still in flight.
    #[inline]
    pub fn flush(&self) -> bool {
        self.with(|state| {
            state.note_executor(Executor::Busy);
            state.flush();
            !state.is_settled()
        })
    }

    /// Adds to `sources` what to sleep on, and returns until when at most.
    pub fn arm(&self, sources: &mut Vec<Readiness>) -> Time {
        self.with(|state| {
            state.note_executor(Executor::Asleep);
            state.arm(sources)
        })
    }

    /// Takes in what has completed, and wakes those who wait for it. Says whether anything had.
    pub fn collect(&self) -> bool {
        self.with(|state| {
            state.note_executor(Executor::Busy);
            state.collect()
        })
    }

    /// Sends what has been posted, and leaves all that remains to the driver.
    #[inline]
    pub fn hand_over(&self) {
        self.with_hand_over(|state| state.note_executor(Executor::Gone));
    }

    /// Whether the calling thread's executor moves this lane on.
    #[inline]
    fn is_attended(&self) -> bool {
        self.shared.host.attends(self)
    }

    /// Runs `work` under the lock, and sends nothing.
    #[inline]
    pub(crate) fn with<T>(&self, work: impl FnOnce(&mut LaneState) -> T) -> T {
        let mut state = self.state.lock();
        let result = work(&mut state);
        if !state.woken.is_empty() {
            unlock_and_wake(state);
        }
        result
    }

    /// Runs `work` under the lock, and then [`Lane::ensure_progress`].
    #[inline]
    pub(crate) fn with_progress<T>(&self, work: impl FnOnce(&mut LaneState) -> T) -> T {
        self.with(|state| {
            let result = work(state);
            self.ensure_progress(state);
            result
        })
    }

    /// Runs `work` under the lock, sends whatever is posted, and leaves the rest to the driver.
    #[inline]
    pub(crate) fn with_hand_over<T>(&self, work: impl FnOnce(&mut LaneState) -> T) -> T {
        self.with(|state| {
            let result = work(state);
            state.hand_over();
            result
        })
    }

    /// Hands the lane over to the driver, unless the calling thread's executor attends it.
    #[inline]
    pub(crate) fn ensure_progress(&self, state: &mut LaneState) {
        if !self.is_attended() {
            state.hand_over();
        }
    }

    /// Waits until `take` has the result of the verbs that `slot` has just queued.
    pub(crate) fn reply<T>(
        &self,
        slot: usize,
        mut take: impl FnMut(&mut LaneState) -> Option<Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        // With no executor to send them, yield first, so that other tasks share the doorbell.
        let mut yields = !self.is_attended();
        poll_fn(move |cx: &mut Context<'_>| {
            self.check_fork()?;
            if std::mem::take(&mut yields) {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            self.with(|state| {
                let result = take(state).or_else(|| {
                    self.ensure_progress(state);
                    take(state)
                });
                if result.is_none() {
                    state.wake_on_reply(slot, cx.waker());
                }
                result.map_or(Poll::Pending, Poll::Ready)
            })
        })
    }

    /// Waits, within the time-out, until `test` succeeds. It is tried whenever the view changes or a
    /// slot is freed. `waiting_for` explains a time-out.
    pub(crate) async fn wait_until<T>(
        &self,
        waiting_for: &str,
        mut test: impl FnMut(&mut LaneState) -> Option<T>,
    ) -> Result<T> {
        let mut since = None;
        poll_fn(|cx| {
            self.check_fork()?;
            self.with_progress(|state| {
                if let Some(value) = test(state) {
                    return Poll::Ready(Ok(value));
                }
                let since = *since.get_or_insert(state.clock.busy_time());
                if let Some(error) = state.reason_to_give_up(since, waiting_for) {
                    return Poll::Ready(Err(error));
                }
                state.watchers.push(cx.waker().clone());
                Poll::Pending
            })
        })
        .await
    }

    /// Lets the thread's other tasks run, if transactions have long been beginning without a pause.
    pub(crate) async fn yield_if_due(&self) {
        if self.with(|state| state.ends_streak()) {
            yield_now().await;
        }
    }

    pub(crate) async fn sleep(&self, duration: Duration) -> Result<()> {
        self.sleep_unless(duration, || false).await
    }

    /// Sleeps between two tries at something. A new view ends that, since it may bring a recovery.
    pub(crate) async fn pause(&self, duration: Duration) -> Result<()> {
        self.check_fork()?;
        let views = || self.with(|state| state.views);
        let before = views();
        self.sleep_unless(duration, || views() != before).await
    }

    async fn sleep_unless(&self, duration: Duration, is_over: impl Fn() -> bool) -> Result<()> {
        let until = self.shared.host.now() + duration;
        poll_fn(|cx| {
            self.check_fork()?;
            if self.shared.host.now() >= until || is_over() {
                return Poll::Ready(Ok(()));
            }
            self.with_progress(|state| match &state.shut_reason {
                Some(reason) if state.is_abandoned => Poll::Ready(Err(reason.clone())),
                _ => {
                    state.wake_at(until, cx.waker());
                    Poll::Pending
                }
            })
        })
        .await
    }
}

/// A waker is foreign code, which may come back for the lock.
#[inline(never)]
fn unlock_and_wake(mut state: MutexGuard<'_, LaneState>) {
    let woken: SmallVec<[Waker; 16]> = state.woken.drain(..).collect();
    drop(state);
    woken.into_iter().for_each(Waker::wake);
}

/// One `T` for each lane. Each has a lock and a cache line of its own, so lanes do not meet.
pub(crate) struct PerLane<T>(Box<[Padded<T>]>);

#[repr(align(128))]
struct Padded<T>(Mutex<T>);

impl<T> PerLane<T> {
    pub(crate) fn new(lanes: usize, mut make: impl FnMut() -> T) -> PerLane<T> {
        PerLane((0..lanes).map(|_| Padded(Mutex::new(make()))).collect())
    }

    #[inline]
    pub(crate) fn lock(&self, lane: &Lane) -> MutexGuard<'_, T> {
        self.0[lane.index].0.lock()
    }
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
