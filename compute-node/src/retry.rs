//! The loop that runs a transaction until it has ended, for any way of running its body.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::Poll;

use pandora_txn::{Attempts, Finishing, Owner, Written};

use crate::chores::Chores;
use crate::{AsyncTx, Cost, Db, Result, nesting};

/// The attempts at one transaction. Whoever runs its body, be that a blocking call, a future or another
/// language, repeats these steps:
///
/// 1. [`Retries::try_begin`], or else [`Retries::begin`].
/// 2. Run the body, each stretch of it through [`Retries::run`].
/// 3. [`Retries::finish`]. If that returns something, wait for it, and hear whether to begin again.
pub struct Retries<'db> {
    /// The caller's handle, and the one that it stands for.
    front: &'db Db,
    db: &'db Db,
    attempts: Attempts<'db>,
    /// What transactions nested in the running body have committed.
    nested_writes: Vec<Written>,
    /// How many attempts those have defeated.
    defeats: u32,
}

/// The end of an attempt that has to wait.
#[must_use]
pub struct Ending<'a, 'db> {
    retry: &'a mut Retries<'db>,
    /// `None` if it has committed.
    finishing: Option<Finishing>,
    chores: Option<Box<Chores>>,
}

impl<'db> Retries<'db> {
    /// Before the first attempt.
    #[inline]
    pub fn new(front: &'db Db) -> Retries<'db> {
        let db = front.current();
        let attempts = Attempts::within(db.engine(), nesting::enclosing(db.engine()));
        Retries { front, db, attempts, nested_writes: Vec::new(), defeats: 0 }
    }

    /// Begins an attempt, unless that means waiting.
    #[inline]
    pub fn try_begin(&mut self) -> Option<AsyncTx> {
        self.attempts.try_begin().map(AsyncTx::new)
    }

    /// Begins an attempt.
    pub async fn begin(&mut self) -> Result<AsyncTx> {
        loop {
            match self.attempts.begin().await {
                Err(error) if self.front.outlasts(&error) => {
                    self.front.live().await?;
                    *self = Retries::new(self.front);
                }
                begun => return begun.map(AsyncTx::new),
            }
        }
    }

    /// Runs a stretch of the body of `owner`, to its end or to a panic.
    #[inline]
    pub fn run<T>(&mut self, owner: Owner, body: impl FnOnce() -> T) -> std::thread::Result<T> {
        let body = || catch_unwind(AssertUnwindSafe(body));
        let (outcome, nested_writes) = nesting::enclose(self.db.engine(), owner, body);
        if let Some(writes) = nested_writes {
            self.attempts.has_enclosed = true;
            self.nested_writes.extend(writes);
        }
        outcome
    }

    /// Runs a whole body that is a future.
    #[inline]
    pub fn run_future<F: Future>(
        &mut self,
        owner: Owner,
        mut body: Pin<&mut F>,
    ) -> impl Future<Output = std::thread::Result<F::Output>> {
        poll_fn(move |cx| match self.run(owner, || body.as_mut().poll(cx)) {
            Ok(poll) => poll.map(Ok),
            Err(panic) => Poll::Ready(Err(panic)),
        })
    }

    /// Commits if the body `succeeded`, and otherwise checks that it failed on consistent reads. Returns
    /// nothing if the transaction has ended, and otherwise what remains to be done.
    #[inline]
    pub fn finish(&mut self, tx: AsyncTx, succeeded: bool) -> Option<Ending<'_, 'db>> {
        if !self.nested_writes.is_empty() {
            self.defeats += u32::from(tx.inner.is_invalidated_by(&self.nested_writes));
            self.nested_writes.clear();
        }
        let finishing = self.attempts.finish(tx.inner, succeeded);
        let is_over = finishing.is_none()
            && tx.chores.is_none()
            && self.attempts.footprint.is_none()
            && self.attempts.written.is_empty();
        (!is_over).then_some(Ending { retry: self, finishing, chores: tx.chores })
    }

    /// What the attempts have cost so far.
    #[inline]
    pub fn cost(&self) -> Cost {
        self.attempts.cost
    }
}

impl Ending<'_, '_> {
    /// Returns false if the body must run again.
    pub async fn wait(self) -> Result<bool> {
        let outcome = self.retry.conclude(self.finishing).await;
        if let Some(chores) = self.chores {
            chores.run(self.retry.db, outcome.as_ref().err()).await;
        }
        outcome
            .or_else(|error| if self.retry.front.outlasts(&error) { Ok(false) } else { Err(error) })
    }
}

impl Retries<'_> {
    async fn conclude(&mut self, finishing: Option<Finishing>) -> Result<bool> {
        let Retries { db, attempts, defeats, .. } = self;
        if let Some(finishing) = finishing
            && !finishing.wait(attempts).await?
        {
            return if *defeats < nesting::MAX_DEFEATS {
                Ok(false)
            } else {
                Err(nesting::defeated())
            };
        }
        if !attempts.written.is_empty() {
            nesting::report(db.engine(), &attempts.written);
        }
        if let Some(footprint) = attempts.footprint {
            db.await_disk(footprint).await?;
        }
        Ok(true)
    }
}
