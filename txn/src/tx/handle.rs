//! Beginning a transaction, and ending it when its handle is dropped. Its state is kept for the next.

use std::future::poll_fn;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::task::Poll;

use super::Transaction;
use crate::coordinator::Coordinator;
use crate::engine::{Lane, LaneState, Nesting, yield_now};
use crate::{Boxed, Engine, Result};

/// A running transaction. Dropping it aborts it, unless its commit has begun to log.
pub struct Tx(Option<Box<Transaction>>);

impl Tx {
    /// Begins a transaction that its caller will not retry by itself.
    pub async fn begin(engine: &Arc<Engine>) -> Result<Tx> {
        engine.lane()?.yield_if_due().await;
        let mut tx = Tx::await_slot(engine, Nesting::Outer).await?;
        tx.is_manual = true;
        Ok(tx)
    }

    /// Begins a transaction that another waits for, and that waits for none itself.
    pub(crate) async fn begin_nested(engine: &Arc<Engine>) -> Result<Tx> {
        Tx::await_slot(engine, Nesting::Nested).await
    }

    /// Begins a first attempt, unless that means waiting or yielding.
    pub(super) fn try_first_attempt(engine: &Arc<Engine>) -> Option<Tx> {
        let lane = engine.lane().ok()?;
        let mut tx = lane.with(|state| match state.admission.ends_streak() {
            true => None,
            false => Tx::attach(engine, lane, state, Nesting::Outer),
        })?;
        tx.is_first_attempt = true;
        Some(tx)
    }

    /// Begins a first attempt, after the thread's other tasks have had their turn.
    pub(super) async fn await_first_attempt(engine: &Arc<Engine>) -> Result<Tx> {
        yield_now().await;
        let mut tx = Tx::await_slot(engine, Nesting::Outer).await?;
        tx.is_first_attempt = true;
        Ok(tx)
    }

    /// Begins a later attempt, unless that means waiting or yielding.
    pub(super) fn try_attempt(engine: &Arc<Engine>) -> Option<Tx> {
        let lane = engine.lane().ok()?;
        lane.with(|state| {
            let may_begin = !state.admission.ends_streak() && state.admission.has_room();
            if may_begin { Tx::admit(engine, lane, state, false) } else { None }
        })
    }

    /// Begins a later attempt when its turn has come, after the thread's other tasks have had theirs.
    pub(super) async fn await_attempt(engine: &Arc<Engine>) -> Result<Tx> {
        let lane = engine.lane()?;
        let mut has_yielded = false;
        let mut has_waited = false;
        let admitted = poll_fn(|cx| -> Poll<Result<Option<Tx>>> {
            lane.check_fork()?;
            lane.with(|state| {
                let is_open = state.open_epoch().is_some();
                if is_open && !has_waited && !state.admission.has_room() {
                    has_waited = true;
                    state.admission.wait(cx.waker());
                    lane.ensure_progress(state);
                } else if is_open && !has_waited && !has_yielded {
                    has_yielded = true;
                    state.wake_soon(cx.waker());
                } else {
                    return Poll::Ready(Ok(Tx::admit(engine, lane, state, has_waited)));
                }
                Poll::Pending
            })
        });
        match admitted.await? {
            Some(tx) => Ok(tx),
            None => Tx::await_slot(engine, Nesting::Outer).await,
        }
    }

    #[inline(always)]
    fn admit(
        engine: &Arc<Engine>,
        lane: &Arc<Lane>,
        state: &mut LaneState,
        has_waited: bool,
    ) -> Option<Tx> {
        let mut tx = Tx::attach(engine, lane, state, Nesting::Outer)?;
        state.admission.enter(has_waited);
        tx.is_admitted = true;
        Some(tx)
    }

    fn await_slot(engine: &Arc<Engine>, nesting: Nesting) -> Boxed<'_, Result<Tx>> {
        Box::pin(async move {
            let lane = engine.lane()?;
            let attach = |state: &mut LaneState| Tx::attach(engine, lane, state, nesting);
            lane.wait_until("the cluster to admit a transaction", attach).await
        })
    }

    #[inline(always)]
    fn attach(
        engine: &Arc<Engine>,
        lane: &Arc<Lane>,
        state: &mut LaneState,
        nesting: Nesting,
    ) -> Option<Tx> {
        let attachment = state.attach(nesting)?;
        let spare = state.take_spare();
        let mut tx =
            spare.unwrap_or_else(|| Transaction::new(Coordinator::new(engine, lane, state)));
        tx.coordinator.begin(state, attachment);
        Some(Tx(Some(tx)))
    }
}

impl Drop for Tx {
    fn drop(&mut self) {
        let Some(mut tx) = self.0.take() else { return };
        let lane = tx.lane().clone();
        if lane.check_fork().is_err() {
            return std::mem::forget(tx);
        }
        let was_admitted = tx.is_admitted;
        let was_first_attempt = tx.is_first_attempt;
        let was_contended = tx.coordinator.was_contended();
        let is_small = tx.is_small();
        tx.reset();
        let unwanted = lane.with_progress(|state| {
            tx.coordinator.end(state);
            if was_admitted {
                state.end_attempt(was_contended);
            } else if was_first_attempt {
                state.end_first_attempt(was_contended);
            }
            if !is_small || !state.is_in(tx.coordinator.session()) {
                return Some(tx);
            }
            state.keep_spare(tx);
            None
        });
        // Freeing much memory takes long, so it is not done under the lock.
        drop(unwanted);
    }
}

impl Deref for Tx {
    type Target = Transaction;

    #[inline]
    fn deref(&self) -> &Transaction {
        self.0.as_ref().expect("only drop takes the state")
    }
}

impl DerefMut for Tx {
    #[inline]
    fn deref_mut(&mut self) -> &mut Transaction {
        self.0.as_mut().expect("only drop takes the state")
    }
}
