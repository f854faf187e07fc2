//! Where a transaction lies while Python has it. Calls that are awaited together take turns at it.

use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};

use pandora::AsyncTx;

use crate::error::{Failure, Result, usage};

pub(crate) struct Slot(Mutex<State>);

struct State {
    /// `None` while a call has it, and once it has ended.
    tx: Option<AsyncTx>,
    has_ended: bool,
    /// Whether a call was dropped before its end, which aborts the transaction.
    was_interrupted: bool,
    /// How many calls have been made in async code, and not awaited.
    unawaited: isize,
    /// How many calls wait for their turn.
    queued: usize,
    waiters: Vec<Waker>,
}

/// A call's place among those that wait.
struct Place<'a>(&'a Slot);

/// One call's turn. Dropping it puts the transaction back, unless that has been abandoned meanwhile.
struct Turn<'a> {
    slot: &'a Slot,
    tx: Option<AsyncTx>,
    is_complete: bool,
}

#[cold]
fn ended() -> Failure {
    usage("the transaction has ended; use `tx` only inside its function or its block")
}

impl Slot {
    pub(crate) fn new(tx: AsyncTx) -> Arc<Slot> {
        let state = State {
            tx: Some(tx),
            has_ended: false,
            was_interrupted: false,
            unawaited: 0,
            queued: 0,
            waiters: Vec::new(),
        };
        Arc::new(Slot(Mutex::new(state)))
    }

    /// No Python code runs under this lock.
    #[inline]
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs a call that cannot wait for its turn.
    #[inline]
    pub(crate) fn at_once<T>(&self, call: impl FnOnce(&mut AsyncTx) -> T) -> Result<T> {
        let mut state = self.state();
        let (outcome, has_ended) = (state.tx.as_mut().map(call), state.has_ended);
        drop(state);
        let busy = || usage("another call on this transaction is under way; let it end first");
        outcome.ok_or_else(|| if has_ended { ended() } else { busy() })
    }

    /// Waits until no call has the transaction, and takes it: `for_good`, or else for one turn. Taking it
    /// for good comes after all who wait, or they would be left out of the commit.
    #[inline]
    async fn acquire(&self, for_good: bool) -> Result<AsyncTx> {
        let mut place = None;
        let acquired = poll_fn(|cx| {
            let mut state = self.state();
            let is_wanted = state.tx.is_none() || (for_good && state.queued > 0);
            if is_wanted && !state.has_ended {
                if !for_good && place.is_none() {
                    state.queued += 1;
                    place = Some(Place(self));
                }
                state.waiters.push(cx.waker().clone());
                return Poll::Pending;
            }
            state.has_ended |= for_good;
            Poll::Ready(state.tx.take())
        });
        acquired.await.ok_or_else(ended)
    }

    /// Runs a call that may wait, when it is its turn.
    #[inline]
    pub(crate) async fn run<T>(
        &self,
        call: impl AsyncFnOnce(&mut AsyncTx) -> pandora::Result<T>,
    ) -> Result<T> {
        let mut turn =
            Turn { slot: self, tx: Some(self.acquire(false).await?), is_complete: false };
        let outcome = call(turn.tx.as_mut().expect("only dropping takes it")).await;
        turn.is_complete = true;
        Ok(outcome?)
    }

    /// Ends Python's use of the transaction, after the calls that have begun.
    #[inline]
    pub(crate) async fn take(&self) -> Result<AsyncTx> {
        self.acquire(true).await
    }

    /// Aborts the transaction, now or when the call that has it ends.
    #[inline]
    pub(crate) fn abandon(&self) {
        let mut state = self.state();
        state.has_ended = true;
        state.tx = None;
    }

    pub(crate) fn was_interrupted(&self) -> bool {
        self.state().was_interrupted
    }

    pub(crate) fn count_unawaited(&self, change: isize) {
        self.state().unawaited += change;
    }

    /// Such a call would silently be left out of the commit.
    pub(crate) fn check_awaited(&self) -> Result<()> {
        if self.state().unawaited == 0 {
            return Ok(());
        }
        Err(usage(
            "a call on the transaction was never awaited, so nothing is committed; await all but put, add, \
             delete, push and forget_producer",
        ))
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.queued -= 1;
        state.waiters.drain(..).for_each(Waker::wake);
    }
}

impl Drop for Turn<'_> {
    #[inline]
    fn drop(&mut self) {
        let mut state = self.slot.state();
        state.was_interrupted |= !self.is_complete;
        if !state.has_ended {
            state.tx = self.tx.take();
        }
        // No waker of this module runs Python code, or takes this lock.
        state.waiters.drain(..).for_each(Waker::wake);
    }
}
