//! The library's own executor. When its futures all wait, it sends their verbs and sleeps on the
//! links themselves, so no other thread is involved.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use pandora_control::Time;
use pandora_control::io::Parker;
use pandora_rdma::{Poller, Readiness};
use pandora_soft_rdma::forks;
use pandora_txn::{Duty, Engine, Lane};

use super::host::thread_number;

/// How often a forked child, which may not touch the lane, polls futures that wait for something else.
const POLL_IN_FORK: Duration = Duration::from_millis(1);
/// For each task, how many polls there may be between two sends.
const POLLS_PER_TASK: usize = 4;
/// A thread with so many tasks has enough to send without other threads.
const TASKS_FOR_OWN_LANE: usize = 8;

/// One of several futures that share a parker.
struct Task {
    ready: AtomicBool,
    parker: Arc<Parker>,
}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.ready.store(true, Ordering::Release);
        self.parker.unpark();
    }
}

/// Calls a thread to send for the others.
struct Relief(Arc<Parker>);

impl Wake for Relief {
    fn wake(self: Arc<Self>) {
        self.0.interrupt();
    }
}

/// What a thread needs to run futures, kept from one call to the next.
struct ThreadState {
    parker: Arc<Parker>,
    waker: Waker,
    relief: Waker,
    sources: Vec<Readiness>,
    poller: Poller,
    sender_poller: Poller,
    forks: u64,
}

thread_local! {
    /// The address and the index of the lane that this thread's executor drives.
    static ATTENDED: Cell<Option<(usize, usize)>> = const { Cell::new(None) };
    static THREAD_STATE: Cell<Option<Box<ThreadState>>> = const { Cell::new(None) };
}

#[inline]
pub(super) fn attends(lane: &Lane) -> bool {
    ATTENDED.get().is_some_and(|(address, _)| address == std::ptr::from_ref(lane).addr())
}

#[inline]
pub(super) fn attended_index() -> Option<usize> {
    ATTENDED.get().map(|(_, index)| index)
}

/// A thread's promise to drive a lane, which it hands back however the futures end.
struct Attendance<'a> {
    lane: &'a Lane,
    /// What [`ATTENDED`] was before, since a future may itself block on another.
    outer: Option<(usize, usize)>,
    thread: Option<Box<ThreadState>>,
}

impl<'a> Attendance<'a> {
    #[inline]
    fn begin(lane: &'a Lane) -> Attendance<'a> {
        let forks = forks().load(Ordering::Relaxed);
        // A parent's bell must not be shared with its forked child.
        let kept =
            THREAD_STATE.try_with(Cell::take).ok().flatten().filter(|thread| thread.forks == forks);
        let thread = kept.unwrap_or_else(|| {
            let parker = Arc::<Parker>::default();
            Box::new(ThreadState {
                waker: parker.clone().into(),
                relief: Arc::new(Relief(parker.clone())).into(),
                parker,
                sources: Vec::new(),
                poller: Poller::default(),
                sender_poller: Poller::default(),
                forks,
            })
        });
        Attendance {
            lane,
            outer: ATTENDED.replace(Some((std::ptr::from_ref(lane).addr(), lane.index()))),
            thread: Some(thread),
        }
    }

    #[inline]
    fn thread(&mut self) -> &mut ThreadState {
        self.thread.as_mut().expect("only drop takes it")
    }

    /// Sends what the futures have posted, and returns when one of them may be able to go on, or at `limit`.
    #[inline]
    fn turn(&mut self, limit: Time) {
        let lane = self.lane;
        let thread = self.thread();
        if lane.check_fork().is_err() {
            thread.parker.park(&mut thread.sources, Time::real() + POLL_IN_FORK);
            return;
        }
        let duty = loop {
            match lane.take_duty(&thread.relief) {
                Duty::Alone { in_flight } => return thread.await_links(lane, in_flight, limit),
                Duty::Send => {
                    thread.await_links(lane, true, limit);
                    break Duty::Send;
                }
                Duty::Sleep if thread.await_sender(limit) || Time::real() >= limit => {
                    break Duty::Sleep;
                }
                Duty::Sleep => {}
            }
        };
        lane.end_duty(duty, &thread.relief);
    }
}

impl ThreadState {
    /// Returns false if no future has been woken.
    fn await_sender(&mut self, limit: Time) -> bool {
        self.sender_poller.poll_among_threads(|| self.parker.is_roused());
        self.parker.park(&mut self.sources, limit)
    }

    #[inline]
    fn await_links(&mut self, lane: &Lane, in_flight: bool, limit: Time) {
        let ThreadState { parker, sources, poller, .. } = self;
        if !parker.take_notice() {
            let has_news = || lane.collect() || parker.is_notified();
            if in_flight && poller.poll(has_news) {
                parker.take_notice();
                return;
            }
            let until = lane.arm(sources).min(limit);
            parker.park(sources, until);
            sources.clear();
        } else if !in_flight {
            return;
        }
        lane.collect();
        parker.take_notice();
    }
}

impl Drop for Attendance<'_> {
    #[inline]
    fn drop(&mut self) {
        ATTENDED.set(self.outer);
        if self.lane.check_fork().is_ok() {
            self.lane.hand_over();
        }
        // The thread may be ending.
        let _ = THREAD_STATE.try_with(|thread| thread.set(self.thread.take()));
    }
}

#[inline]
pub(crate) fn block_on<F: Future>(lane: &Lane, future: F) -> F::Output {
    let mut attendance = Attendance::begin(lane);
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) =
            future.as_mut().poll(&mut Context::from_waker(&attendance.thread().waker))
        {
            return output;
        }
        attendance.turn(Time::NEVER);
    }
}

/// See [`crate::dynamic::block_on_with`].
pub(crate) fn block_on_with<F: Future, E>(
    lane: &Lane,
    future: F,
    longest: Duration,
    mut around: impl FnMut(&mut (dyn FnMut() + Send), bool) -> Result<(), E>,
) -> Result<F::Output, E> {
    let mut attendance = Attendance::begin(lane);
    let mut future = pin!(future);
    loop {
        let thread = attendance.thread();
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&thread.waker)) {
            return Ok(output);
        }
        let limit = Time::real() + longest;
        let may_sleep = !thread.parker.is_notified();
        around(&mut || attendance.turn(limit), may_sleep)?;
    }
}

pub(crate) fn run_all<F: Future>(
    engine: &Engine,
    futures: impl IntoIterator<Item = F>,
) -> Vec<F::Output> {
    let futures = Vec::from_iter(futures.into_iter().map(Box::pin));
    let fills_sends = futures.len() >= TASKS_FOR_OWN_LANE;
    let lane = if fills_sends { engine.own_lane(thread_number()) } else { engine.any_lane() };
    let mut attendance = Attendance::begin(lane);
    let start = |(index, future)| {
        let task = Arc::new(Task {
            ready: AtomicBool::new(true),
            parker: attendance.thread().parker.clone(),
        });
        (index, future, Waker::from(task.clone()), task)
    };
    let mut running: Vec<_> = futures.into_iter().enumerate().map(start).collect();
    let mut outputs: Vec<Option<F::Output>> = running.iter().map(|_| None).collect();
    // One task can wake another, as when it passes on a latch, and their verbs should go out together.
    let mut polls_left = 0;
    loop {
        let mut polls = 0;
        running.retain_mut(|(index, future, waker, task)| {
            if !task.ready.load(Ordering::Relaxed) || !task.ready.swap(false, Ordering::AcqRel) {
                return true;
            }
            polls += 1;
            let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(waker)) else {
                return true;
            };
            outputs[*index] = Some(output);
            false
        });
        if running.is_empty() {
            return outputs.into_iter().flatten().collect();
        }
        if polls_left > polls && attendance.thread().parker.take_notice() {
            polls_left -= polls.max(1);
        } else {
            attendance.turn(Time::NEVER);
            polls_left = POLLS_PER_TASK * running.len();
        }
    }
}
