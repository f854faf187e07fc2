//! Beginning a transaction, and ending it when its handle is dropped. Its state is kept for the next.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::{PastReads, Transaction};
use crate::coordinator::Coordinator;
use crate::engine::{Lane, LaneState, Nesting};
use crate::{Boxed, Engine, Result, Snapshot};

/// A running transaction. Dropping it aborts it, unless its commit has begun to log.
pub struct Tx(Option<Box<Transaction>>);

impl Tx {
    /// Begins a transaction that its caller will not retry by itself.
    pub async fn begin(engine: &Arc<Engine>) -> Result<Tx> {
        engine.lane()?.yield_if_due().await;
        Tx::await_slot(engine, Nesting::Outer).await
    }

    /// Begins a transaction that reads `snapshot`, and that need not be committed.
    pub async fn reading(snapshot: &Snapshot) -> Result<Tx> {
        let mut tx = Tx::begin(snapshot.engine()).await?;
        tx.past = Some(PastReads::new(snapshot));
        Ok(tx)
    }

    /// Moves the transaction out. What stays behind can only be dropped or replaced.
    #[inline]
    pub fn move_out(&mut self) -> Tx {
        Tx(self.0.take())
    }

    /// Begins a transaction, unless that means waiting or yielding.
    pub(super) fn try_attach(engine: &Arc<Engine>) -> Option<Tx> {
        let lane = engine.lane().ok()?;
        lane.with(|state| match state.ends_streak() {
            true => None,
            false => Tx::attach(engine, lane, state, Nesting::Outer),
        })
    }

    pub(super) fn await_slot(engine: &Arc<Engine>, nesting: Nesting) -> Boxed<'_, Result<Tx>> {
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
        let is_small = tx.is_small();
        tx.reset();
        let unwanted = lane.with_progress(|state| {
            tx.coordinator.end(state);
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
