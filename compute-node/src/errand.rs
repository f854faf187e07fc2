//! Work that blocks, done on a thread of its own so that it holds up no executor.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Poll, Waker};

use pandora_control::io::spawn;
use parking_lot::Mutex;

/// Any number of tasks can wait for one. It goes on if they are cancelled.
#[derive(Clone)]
pub struct Errand<T>(Arc<Mutex<State<T>>>);

struct State<T> {
    outcome: Option<Result<T, Panicked>>,
    waiters: Vec<Waker>,
}

#[derive(Clone, Debug)]
struct Panicked;

impl<T: Clone + Send + 'static> Errand<T> {
    /// Begins `work`. If there is no thread to be had, it is done at once.
    pub fn start(work: impl FnOnce() -> T + Send + 'static) -> Errand<T> {
        let errand = Errand(Arc::new(Mutex::new(State { outcome: None, waiters: Vec::new() })));
        let (work, shared) = (Arc::new(Mutex::new(Some(work))), errand.clone());
        let run = move || {
            let work = work.lock().take().expect("it runs once");
            let outcome = Some(catch_unwind(AssertUnwindSafe(work)).map_err(|_| Panicked));
            let State { waiters, .. } =
                std::mem::replace(&mut *shared.0.lock(), State { outcome, waiters: Vec::new() });
            waiters.into_iter().for_each(Waker::wake);
        };
        if spawn("pandora-errand", run.clone()).is_err() {
            run();
        }
        errand
    }

    /// Whether it has an outcome.
    pub fn has_ended(&self) -> bool {
        self.0.lock().outcome.is_some()
    }

    /// Waits for what the work returns.
    pub async fn outcome(self) -> T {
        poll_fn(|cx| {
            let State { outcome, waiters } = &mut *self.0.lock();
            if outcome.is_none() && !waiters.iter().any(|waiter| waiter.will_wake(cx.waker())) {
                waiters.push(cx.waker().clone());
            }
            outcome.clone().map_or(Poll::Pending, Poll::Ready)
        })
        .await
        .expect("the errand's work returns")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "the errand's work returns")]
    fn a_panic_reaches_those_who_wait() {
        let errand = Errand::<()>::start(|| panic!("in the work"));
        crate::Db::embedded().unwrap().block_on(errand.outcome());
    }
}
