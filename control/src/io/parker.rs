//! Putting one thread to sleep until another has something for it.

use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Condvar, Mutex, OnceLock};
use std::task::Wake;
use std::time::Duration;

use pandora_rdma::{Bell, Readiness, wait};

use crate::Time;

const RUNNING: u8 = 0;
const NOTIFIED: u8 = 1;
/// Asleep on the condition variable.
const WAITING: u8 = 2;
/// Asleep on descriptors, the bell among them.
const POLLING: u8 = 3;
/// It is not to sleep, though it has no notice.
const INTERRUPTED: u8 = 4;
/// How often a sleeper looks for itself when there is no descriptor left to wake it with.
const WITHOUT_BELL: Duration = Duration::from_millis(1);

/// Lets one thread sleep. It takes a descriptor only once that thread has others to sleep on.
#[derive(Default)]
pub struct Parker {
    state: AtomicU8,
    lock: Mutex<()>,
    notified: Condvar,
    bell: OnceLock<Option<Bell>>,
}

impl Parker {
    /// Ends the sleep that is under way, or else the next.
    #[inline]
    pub fn unpark(&self) {
        self.rouse(self.state.swap(NOTIFIED, Ordering::AcqRel));
    }

    /// The same, but leaves no notice.
    pub fn interrupt(&self) {
        let interrupt = |state| (state != NOTIFIED).then_some(INTERRUPTED);
        if let Ok(state) = self.state.fetch_update(Ordering::AcqRel, Ordering::Acquire, interrupt) {
            self.rouse(state);
        }
    }

    #[inline]
    fn rouse(&self, state: u8) {
        match state {
            WAITING => {
                // The sleeper has the lock from its last look at the state until it waits.
                drop(self.lock.lock());
                self.notified.notify_one();
            }
            POLLING => self.bell.get().into_iter().flatten().for_each(Bell::ring),
            _ => {}
        }
    }

    /// Whether it has been unparked since it last slept or took notice.
    #[inline]
    pub fn is_notified(&self) -> bool {
        self.state.load(Ordering::Acquire) == NOTIFIED
    }

    /// The same, and forgets it.
    #[inline]
    pub fn take_notice(&self) -> bool {
        self.state.swap(RUNNING, Ordering::AcqRel) == NOTIFIED
    }

    /// Whether [`Parker::park`] would return at once.
    #[inline]
    pub fn is_roused(&self) -> bool {
        self.state.load(Ordering::Acquire) != RUNNING
    }

    /// Sleeps until it is unparked, one of `sources` is ready, or the time has come. It may return early.
    /// Says whether it was unparked.
    pub fn park(&self, sources: &mut Vec<Readiness>, until: Time) -> bool {
        match until - Time::real() {
            Duration::ZERO => {}
            timeout if sources.is_empty() => self.wait(timeout),
            timeout => self.poll(sources, timeout),
        }
        self.take_notice()
    }

    fn wait(&self, timeout: Duration) {
        let guard = self.lock.lock().expect("nothing panics under the lock");
        if self.falls_asleep(WAITING) {
            drop(self.notified.wait_timeout(guard, timeout));
        }
    }

    fn poll(&self, sources: &mut Vec<Readiness>, timeout: Duration) {
        let bell = self.bell.get_or_init(|| Bell::new().ok());
        if !self.falls_asleep(POLLING) {
            return;
        }
        sources.extend(bell.as_ref().map(Bell::readiness));
        let timeout = if bell.is_some() { timeout } else { timeout.min(WITHOUT_BELL) };
        if wait(sources, Some(timeout)) {
            bell.iter().for_each(Bell::silence);
        }
    }

    fn falls_asleep(&self, how: u8) -> bool {
        self.state.compare_exchange(RUNNING, how, Ordering::AcqRel, Ordering::Acquire).is_ok()
    }
}

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        self.unpark();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.unpark();
    }
}
