//! Steps: waiting for a message, and dealing with one that keeps failing.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::pin;
use std::time::Duration;

use parking_lot::Mutex;

use super::{MAX_FAILURES, Queue, Section};
use crate::db::catch_unwind_async;
use crate::patience::Patience;
use crate::runtime::block_on;
use crate::{AsyncTx, Db, Error, Result, Tx, Value};

/// What the last attempt at a step has met.
#[derive(Default)]
struct Met {
    /// The key of its message.
    message: smallvec::SmallVec<[u8; 24]>,
    parked: Vec<Vec<u8>>,
}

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

impl AsyncTx {
    async fn pop_for_step<T: Value + ?Sized, E: From<Error>>(
        &mut self,
        queue: &Queue<T>,
        met: &Mutex<Met>,
    ) -> Result<Option<T::Owned>, Failure<E>> {
        let mut parked = Vec::new();
        let taken = self.take(queue, 1, &mut parked).await;
        let row = taken.as_ref().ok().and_then(|taken| taken.first().copied());
        let message = row.map_or(&[][..], |row| self.inner.key(row.record)).into();
        *met.lock() = Met { message, parked };
        taken?;
        let message = row.map(|row| queue.decode(self.inner.taken_value(row)));
        message.transpose().map_err(|error| Failure::Message(error.into()))
    }
}

impl Db {
    /// Waits for up to `wait` for a message, and runs `body` on it, in one transaction with its pop.
    /// Returns `None` if no message came.
    ///
    /// So the message takes effect exactly once, however its consumers die. As with [`Db::transact`],
    /// `body` may run again after a conflict, perhaps on another message.
    ///
    /// If `body` fails or panics, that is passed on, and the message stays first in the queue. After
    /// three such steps it is set aside, in [`Queue::failed`], and the rest go on.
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
                let message = block_on(&lane, tx.0.pop_for_step(queue, &met))?;
                message.map(|message| body(tx, message)).transpose().map_err(Failure::Message)
            };
            let outcome = catch_unwind(AssertUnwindSafe(|| self.transact(attempt)));
            let met = met.into_inner();
            if has_aftermath(&outcome, &met) {
                self.block_on(self.tidy(queue, is_messages_fault(&outcome), met));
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
                let Some(message) = tx.pop_for_step(queue, noted).await? else { return Ok(None) };
                body(tx, message).await.map(Some).map_err(Failure::Message)
            };
            let outcome = catch_unwind_async(pin!(self.transact_async(attempt))).await;
            let met = met.into_inner();
            if has_aftermath(&outcome, &met) {
                self.tidy(queue, is_messages_fault(&outcome), met).await;
            }
            let result = pass_on(outcome)?;
            if result.is_some() || !patience.rest(self).await? {
                return Ok(result);
            }
        }
    }

    /// Counts a failure against the step's message, and sets aside what has failed too often. What cannot
    /// be done now is left to a later step.
    async fn tidy<T: ?Sized>(&self, queue: &Queue<T>, has_failed: bool, mut met: Met) {
        if has_failed && queue.section == Section::Waiting && !met.message.is_empty() {
            match self.count_failure(queue, &met.message).await {
                Ok(failures) if failures >= MAX_FAILURES => met.parked.push(met.message.to_vec()),
                Ok(_) => {}
                Err(error) => {
                    tracing::warn!(queue = queue.name(), %error, "cannot count a failure")
                }
            }
        }
        for key in met.parked {
            if let Err(error) = self.set_aside(queue, &key).await {
                return tracing::warn!(queue = queue.name(), %error, "cannot set a message aside");
            }
        }
    }

    /// Needs no room.
    async fn count_failure<T: ?Sized>(&self, queue: &Queue<T>, key: &[u8]) -> Result<u8> {
        self.transact_async(async |tx| {
            let row = tx.get_for_update(&queue.rows, key).await?;
            let Some(mut row) = row.filter(|row| !row.is_empty()) else { return Ok(0) };
            row[0] = row[0].saturating_add(1);
            tx.put(&queue.rows, key, &row[..]).map(|()| row[0])
        })
        .await
    }

    async fn set_aside<T: ?Sized>(&self, queue: &Queue<T>, key: &[u8]) -> Result<()> {
        self.transact_async(async |tx| {
            let Some(row) = tx.get_for_update(&queue.rows, key).await? else { return Ok(()) };
            tx.put(&queue.rows, &[&[Section::Failed as u8], &key[1..]].concat()[..], &row[..])?;
            tx.delete(&queue.rows, key)
        })
        .await
    }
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

fn has_aftermath<R, E>(outcome: &Outcome<R, E>, met: &Met) -> bool {
    is_messages_fault(outcome) || !met.parked.is_empty()
}

fn pass_on<R, E: From<Error>>(outcome: Outcome<R, E>) -> Result<Option<R>, E> {
    match outcome.unwrap_or_else(|panic| resume_unwind(panic)) {
        Ok(result) => Ok(result),
        Err(Failure::Message(error)) => Err(error),
        Err(Failure::Cluster(error)) => Err(error.into()),
    }
}
