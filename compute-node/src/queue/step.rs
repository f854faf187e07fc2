//! Steps: waiting for a message, and dealing with one that keeps failing.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::pin;
use std::time::Duration;

use pandora_txn::Taken;
use parking_lot::Mutex;

use super::keys::MessageKey;
use super::moves::{Move, Reason};
use super::{Queue, Section};
use crate::db::catch_unwind_async;
use crate::patience::Patience;
use crate::runtime::block_on;
use crate::{AsyncTx, Db, Error, Result, Tx, Value};

/// Why a step has failed.
enum Failure<E> {
    /// The message could not be decoded, or the body returned an error.
    Message(E),
    Cluster(Error),
}

impl<E> From<Error> for Failure<E> {
    fn from(error: Error) -> Self {
        Failure::Cluster(error)
    }
}

type Outcome<R, E> = std::thread::Result<Result<Option<R>, Failure<E>>>;

/// What the last attempt at a step has met.
struct Met<E> {
    key: Option<MessageKey>,
    /// The body's error, if the attempt is to commit just the move of its message.
    error: Option<E>,
}

impl<E> Default for Met<E> {
    fn default() -> Self {
        Met { key: None, error: None }
    }
}

impl AsyncTx {
    async fn pop_for_step<T: Value + ?Sized, E: From<Error>>(
        &mut self,
        queue: &Queue<T>,
        met: &Mutex<Met<E>>,
    ) -> Result<Option<(Taken, T::Owned)>, Failure<E>> {
        *met.lock() = Met::default();
        let Some(&row) = self.take(queue, 1).await?.first() else { return Ok(None) };
        met.lock().key = Some(self.inner.key(row.record).into());
        let message = queue.decode(self.inner.taken_value(row));
        message.map(|message| Some((row, message))).map_err(|error| Failure::Message(error.into()))
    }

    /// For a body that has failed. The message is moved while it is held, so that no other consumer tries it early.
    #[cold]
    fn fail_step<T: ?Sized, R, E>(
        &mut self,
        queue: &Queue<T>,
        row: Taken,
        error: E,
        met: &Mutex<Met<E>>,
    ) -> Result<Option<R>, Failure<E>> {
        if queue.retry.is_none() || queue.section != Section::Waiting || !self.inner.can_go_on() {
            return Err(Failure::Message(error));
        }
        self.inner.discard_writes();
        let key = self.inner.key(row.record).into();
        let stored = self.inner.taken_value(row).to_vec();
        if Move::new(queue.untyped(), key, Reason::NewFailure).write(self, stored, true).is_err() {
            return Err(Failure::Message(error));
        }
        met.lock().error = Some(error);
        Ok(None)
    }
}

impl Db {
    /// Waits for up to `wait` for a message, and runs `body` on it, in one transaction with its pop.
    /// Returns `None` if no message came.
    ///
    /// So the message takes effect exactly once, however its consumers die. As with [`Db::transact`],
    /// `body` may run again after a conflict, perhaps on another message.
    ///
    /// So for an effect outside the store, such as sending a mail, use [`Db::claim`] instead.
    ///
    /// If `body` fails or panics, that is passed on. The message is tried again as [`Queue::retrying`] says.
    /// Without that it stays first in the queue, and after three such steps is set aside, in [`Queue::failed`].
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// let orders = db.queue::<u64>("orders")?;
    /// let shipped = db.table::<u64, bool>("shipped")?;
    /// db.transact(|tx| tx.push(&orders, &7))?;
    ///
    /// let wait = std::time::Duration::from_millis(20);
    /// while db.step(&orders, wait, |tx, order| tx.put(&shipped, &order, &true))?.is_some() {}
    /// assert_eq!(db.transact(|tx| tx.get(&shipped, &7))?, Some(true));
    /// # Ok(()) }
    /// ```
    pub fn step<T: Value + ?Sized, R, E: From<Error>>(
        &self,
        queue: &Queue<T>,
        wait: Duration,
        mut body: impl FnMut(&mut Tx, T::Owned) -> Result<R, E>,
    ) -> Result<Option<R>, E> {
        let mut patience = Patience::new(wait);
        loop {
            let met = Mutex::default();
            let attempt = |tx: &mut Tx| {
                let lane = tx.0.inner.lane().clone();
                let Some((row, message)) = block_on(&lane, tx.0.pop_for_step(queue, &met))? else {
                    return Ok(None);
                };
                body(tx, message).map(Some).or_else(|error| tx.0.fail_step(queue, row, error, &met))
            };
            let outcome = catch_unwind(AssertUnwindSafe(|| self.transact(attempt)));
            let (outcome, aftermath) = conclude(queue, met.into_inner(), outcome);
            if let Some(aftermath) = aftermath {
                self.block_on(aftermath.run_or_leave(self));
            }
            let result = pass_on(outcome)?;
            if result.is_some() || !patience.rest_blocking(self) {
                return Ok(result);
            }
        }
    }

    /// [`Db::step`] for async code. Each attempt runs a clone of `body`.
    pub async fn step_async<T: Value + ?Sized, R, E: From<Error>>(
        &self,
        queue: &Queue<T>,
        wait: Duration,
        body: impl AsyncFnOnce(&mut AsyncTx, T::Owned) -> Result<R, E> + Clone,
    ) -> Result<Option<R>, E> {
        let mut patience = Patience::new(wait);
        loop {
            let met = Mutex::default();
            let (noted, body) = (&met, body.clone());
            let attempt = async move |tx: &mut AsyncTx| {
                let Some((row, message)) = tx.pop_for_step(queue, noted).await? else {
                    return Ok(None);
                };
                let result = body(tx, message).await;
                result.map(Some).or_else(|error| tx.fail_step(queue, row, error, noted))
            };
            let outcome = catch_unwind_async(pin!(self.transact_async(attempt))).await;
            let (outcome, aftermath) = conclude(queue, met.into_inner(), outcome);
            if let Some(aftermath) = aftermath {
                Box::pin(aftermath.run_or_leave(self)).await;
            }
            let result = pass_on(outcome)?;
            if result.is_some() || !patience.rest(self).await {
                return Ok(result);
            }
        }
    }
}

/// The outcome of a step, and the move that its message still needs if the step has failed through its fault.
fn conclude<T: ?Sized, R, E>(
    queue: &Queue<T>,
    met: Met<E>,
    outcome: Outcome<R, E>,
) -> (Outcome<R, E>, Option<Move>) {
    let outcome = match (met.error, outcome) {
        (Some(error), Ok(Ok(_))) => return (Ok(Err(Failure::Message(error))), None),
        // It was the move that needed room.
        (Some(error), Ok(Err(Failure::Cluster(Error::Full)))) => Ok(Err(Failure::Message(error))),
        (_, outcome) => outcome,
    };
    let key = met.key.filter(|_| is_messages_fault(&outcome) && queue.section == Section::Waiting);
    (outcome, key.map(|key| Move::new(queue.untyped(), key, Reason::NewFailure)))
}

/// Whether another step would most likely fail on the message in the same way.
fn is_messages_fault<R, E>(outcome: &Outcome<R, E>) -> bool {
    match outcome {
        Err(_) | Ok(Err(Failure::Message(_))) => true,
        Ok(Err(Failure::Cluster(error))) => {
            matches!(error, Error::TooLarge { .. } | Error::NoTable(_))
        }
        Ok(Ok(_)) => false,
    }
}

fn pass_on<R, E: From<Error>>(outcome: Outcome<R, E>) -> Result<Option<R>, E> {
    match outcome.unwrap_or_else(|panic| resume_unwind(panic)) {
        Ok(result) => Ok(result),
        Err(Failure::Message(error)) => Err(error),
        Err(Failure::Cluster(error)) => Err(error.into()),
    }
}
