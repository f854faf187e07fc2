//! Claims: messages that are hidden for a lease, while their consumer works outside any transaction.
//!
//! A claim delays its message until the lease ends, under a new key, and counts a failure in advance. So a consumer
//! that dies needs nobody to notice, and the key shows whether another has had the message since.

use std::fmt;
use std::time::Duration;

use super::keys::{self, MessageKey};
use super::moves::{Move, Reason};
use super::{Queue, Retry};
use crate::expiring::after;
use crate::patience::Patience;
use crate::runtime::block_on;
use crate::{AsyncTx, Db, Error, Result, Tx, Value};

/// A message that other consumers do not get until its lease ends, from [`Db::claim`].
#[must_use = "the message comes back when the lease ends, unless the claim is completed"]
pub struct Claim<T: Value + ?Sized> {
    /// The message.
    pub message: T::Owned,
    queue: Queue<[u8]>,
    key: MessageKey,
}

impl Db {
    /// Waits for up to `wait` for a message, and hides it from other consumers for `lease`. Use this in place of
    /// [`Db::step`] for an effect outside the store, such as sending a mail, and then [complete](Tx::complete) it.
    ///
    /// A claim whose lease ends counts as a failure, and its message is offered again. So the effect happens
    /// at least once, and the completion exactly once. A queue that is not [`retrying`](Queue::retrying) is taken
    /// to have `Retry::times(2)`.
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// # fn send(_: &str) -> std::io::Result<()> { Ok(()) }
    /// use std::time::Duration;
    ///
    /// let mail = db.queue::<str>("mail")?;
    /// db.transact(|tx| tx.push(&mail, "hello"))?;
    /// while let Some(claim) = db.claim(&mail, Duration::ZERO, Duration::from_secs(60))? {
    ///     match send(&claim.message) {
    ///         Ok(()) => db.transact(|tx| tx.complete(&claim))?,
    ///         Err(_) => db.give_back(claim)?,
    ///     }
    /// }
    /// assert_eq!(db.len(&mail)?, 0);
    /// # Ok(()) }
    /// ```
    pub fn claim<T: Value + ?Sized>(
        &self,
        queue: &Queue<T>,
        wait: Duration,
        lease: Duration,
    ) -> Result<Option<Claim<T>>> {
        let mut patience = Patience::new(wait);
        loop {
            let claim = self.block_on(self.try_claim(queue, lease))?;
            if claim.is_some() || !patience.rest_blocking(self) {
                return Ok(claim);
            }
        }
    }

    /// [`Db::claim`] for async code.
    pub async fn claim_async<T: Value + ?Sized>(
        &self,
        queue: &Queue<T>,
        wait: Duration,
        lease: Duration,
    ) -> Result<Option<Claim<T>>> {
        let mut patience = Patience::new(wait);
        loop {
            let claim = self.try_claim(queue, lease).await?;
            if claim.is_some() || !patience.rest(self).await {
                return Ok(claim);
            }
        }
    }

    async fn try_claim<T: Value + ?Sized>(
        &self,
        queue: &Queue<T>,
        lease: Duration,
    ) -> Result<Option<Claim<T>>> {
        let queue = &queue.retrying(queue.retry.unwrap_or(Retry::USUAL));
        self.transact_async(async |tx| {
            let Some(&taken) = tx.take(queue, 1).await?.first() else { return Ok(None) };
            let row = keys::with_failure(tx.inner.taken_value(taken));
            let key = tx.hide(queue, &row, lease)?;
            Ok(Some(Claim { message: queue.decode(&row)?, queue: queue.untyped(), key }))
        })
        .await
    }

    /// Makes the lease of `claim` end when `lease` has passed from now. It fails as [`Tx::complete`] does.
    pub fn extend<T: Value + ?Sized>(&self, claim: &mut Claim<T>, lease: Duration) -> Result<()> {
        self.block_on(self.extend_async(claim, lease))
    }

    /// [`Db::extend`] for async code. If it is cancelled, the claim may be lost.
    pub async fn extend_async<T: Value + ?Sized>(
        &self,
        claim: &mut Claim<T>,
        lease: Duration,
    ) -> Result<()> {
        let Claim { queue, key, .. } = &*claim;
        let extend = async |tx: &mut AsyncTx| {
            let row = tx.remove_claimed(queue, key).await?;
            tx.hide(queue, &row, lease)
        };
        claim.key = self.transact_async(extend).await?;
        Ok(())
    }

    /// Ends `claim` as a failure. Its message is tried again when the queue's [`Retry`] says, or is set aside.
    /// It fails as [`Tx::complete`] does.
    pub fn give_back<T: Value + ?Sized>(&self, claim: Claim<T>) -> Result<()> {
        self.block_on(self.give_back_async(claim))
    }

    /// [`Db::give_back`] for async code.
    pub async fn give_back_async<T: Value + ?Sized>(
        &self,
        Claim { queue, key, .. }: Claim<T>,
    ) -> Result<()> {
        let was_there = Move::new(queue, key, Reason::CountedFailure).run(self).await?;
        if was_there { Ok(()) } else { Err(Error::ClaimLost) }
    }
}

impl AsyncTx {
    /// See [`Tx::complete`].
    pub async fn complete<T: Value + ?Sized>(&mut self, claim: &Claim<T>) -> Result<()> {
        self.remove_claimed(&claim.queue, &claim.key).await.map(drop)
    }

    async fn remove_claimed(&mut self, queue: &Queue<[u8]>, key: &[u8]) -> Result<Vec<u8>> {
        let row = self.get_for_update(&queue.rows, key).await?.ok_or(Error::ClaimLost)?;
        self.delete(&queue.rows, key).map(|()| row)
    }

    fn hide<T: ?Sized>(
        &mut self,
        queue: &Queue<T>,
        row: &[u8],
        lease: Duration,
    ) -> Result<MessageKey> {
        let key = queue.section.key_due_at(after(self.now_ns(), lease), &mut self.inner);
        self.put(&queue.rows, &key, row).map(|()| key)
    }
}

impl Tx {
    /// Removes the message of `claim` from its queue, with the commit. That works after the lease has ended
    /// too, unless another consumer has had the message since: the error is then [`Error::ClaimLost`].
    pub fn complete<T: Value + ?Sized>(&mut self, claim: &Claim<T>) -> Result<()> {
        block_on(&self.0.inner.lane().clone(), self.0.complete(claim))
    }
}

impl<T: Value<Owned: fmt::Debug> + ?Sized> fmt::Debug for Claim<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Claim").field("message", &self.message).finish_non_exhaustive()
    }
}
