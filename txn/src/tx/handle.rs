//! Beginning a transaction, and ending it when its handle is dropped. Its state is kept for the next.

use std::future::poll_fn;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::task::Poll;

use super::Transaction;
use crate::coordinator::Coordinator;
use crate::engine::{Attachment, Lane, LaneState, Nesting, yield_now};
use crate::{Boxed, Engine, Result};

/// A running transaction. Dropping it aborts it, unless its commit has begun to log.
pub struct Tx(Option<Box<Transaction>>);

impl Tx {
    /// Begins a transaction that its caller will not retry by itself.
    pub async fn begin(engine: &Arc<Engine>) -> Result<Tx> {
        if engine.lane()?.with(|worker| worker.admission.ends_streak()) {
            yield_now().await;
        }
        let mut tx = Tx::await_slot(engine, false).await?;
        tx.manual = true;
        Ok(tx)
    }

    /// Begins a transaction that another waits for, and that waits for none itself.
    pub(crate) async fn begin_nested(engine: &Arc<Engine>) -> Result<Tx> {
        Tx::await_slot(engine, true).await
    }

    /// Begins an attempt, unless that means waiting or yielding.
    pub(super) fn try_attempt(engine: &Arc<Engine>) -> Option<Tx> {
        let lane = engine.lane().ok()?;
        lane.with(|worker| {
            let may_begin = !worker.admission.ends_streak() && worker.admission.has_room();
            if may_begin { Tx::admit(engine, lane, worker, false) } else { None }
        })
    }

    /// Begins an attempt when its turn has come, after the thread's other tasks have had theirs.
    pub(super) async fn await_attempt(engine: &Arc<Engine>) -> Result<Tx> {
        let (lane, mut has_yielded, mut has_waited) = (engine.lane()?, false, false);
        let admitted = poll_fn(|cx| -> Poll<Result<Option<Tx>>> {
            lane.check_fork()?;
            lane.with(|worker| {
                let is_open = worker.open_epoch().is_some();
                if is_open && !has_waited && !worker.admission.has_room() {
                    has_waited = true;
                    worker.admission.wait(cx.waker());
                    lane.ensure_progress(worker);
                } else if is_open && !has_waited && !std::mem::replace(&mut has_yielded, true) {
                    worker.wake_soon(cx.waker());
                } else {
                    return Poll::Ready(Ok(Tx::admit(engine, lane, worker, has_waited)));
                }
                Poll::Pending
            })
        });
        match admitted.await? {
            Some(tx) => Ok(tx),
            None => Tx::await_slot(engine, false).await,
        }
    }

    #[inline]
    fn admit(
        engine: &Arc<Engine>,
        lane: &Arc<Lane>,
        worker: &mut LaneState,
        has_waited: bool,
    ) -> Option<Tx> {
        let mut tx = Tx::attach(engine, lane, worker, false)?;
        worker.admission.enter(has_waited);
        tx.admitted = true;
        Some(tx)
    }

    fn await_slot(engine: &Arc<Engine>, nested: bool) -> Boxed<'_, Result<Tx>> {
        Box::pin(async move {
            let lane = engine.lane()?;
            let attach = |worker: &mut LaneState| Tx::attach(engine, lane, worker, nested);
            lane.wait_until("the cluster to admit a transaction", attach).await
        })
    }

    #[inline]
    fn attach(
        engine: &Arc<Engine>,
        lane: &Arc<Lane>,
        worker: &mut LaneState,
        nested: bool,
    ) -> Option<Tx> {
        let nesting = if nested { Nesting::Nested } else { Nesting::Outer };
        let Attachment { slot, batch } = worker.attach(nesting)?;
        let spare = worker.take_spare();
        let mut state =
            spare.unwrap_or_else(|| Transaction::new(Coordinator::new(engine, lane, worker)));
        state.net.occupy(worker, slot, batch);
        Some(Tx(Some(state)))
    }
}

impl Drop for Tx {
    fn drop(&mut self) {
        let Some(mut state) = self.0.take() else { return };
        let lane = state.net.lane.clone();
        if lane.check_fork().is_err() {
            return std::mem::forget(state);
        }
        let contended = state.net.stats.conflicts > 0 || state.net.was_hindered;
        let (admitted, small) = (state.admitted, state.reset());
        state.net.stats.verbs += state.net.held as u64;
        let unwanted = lane.with_progress(|worker| {
            state.net.vacate(worker);
            if admitted {
                worker.end_attempt(contended);
            }
            worker.stats += std::mem::take(&mut state.net.stats);
            if !small || !worker.is_in(&state.net.session) {
                return Some(state);
            }
            worker.keep_spare(state);
            None
        });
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
