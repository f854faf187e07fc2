//! Choosing the messages to pop, and putting right those that are not to be worked on.

use std::sync::atomic::Ordering::Relaxed;

use pandora_txn::{Bounds, IfNone, Taken};
use smallvec::SmallVec;

use super::moves::{Move, Reason};
use super::{Queue, keys};
use crate::{AsyncTx, Result, Value};

/// Messages that have been delayed come after all others, so one pop in so many looks at them first. While there
/// are any, every other pop does.
const DUE_FIRST_EVERY: u32 = 64;

pub(super) type Messages = SmallVec<[Taken; 4]>;

impl AsyncTx {
    /// Takes up to `limit` messages, and none only if none is ready.
    pub(super) async fn take<T: Value + ?Sized>(
        &mut self,
        queue: &Queue<T>,
        limit: usize,
    ) -> Result<Messages> {
        let now_ns = self.inner.time_of_day_ns();
        let Queue { section, retry, shared, .. } = queue;
        // One that has failed is taken alone, or each death that it causes would count against its neighbours too.
        let due_limit = if retry.is_some() { limit.min(1) } else { limit };

        let turns_left = shared.turns_until_due.load(Relaxed);
        shared.turns_until_due.store(turns_left.checked_sub(1).unwrap_or(DUE_FIRST_EVERY), Relaxed);
        if turns_left == 0 {
            // They are in the last leaf, where every push would conflict with a proof.
            let due = section.due(now_ns);
            let messages =
                Box::pin(self.take_within(queue, due, due_limit, IfNone::Ignore)).await?;
            if !messages.is_empty() {
                shared.turns_until_due.store(1, Relaxed);
                return Ok(messages);
            }
        }
        if due_limit < limit {
            let messages =
                Box::pin(self.take_within(queue, section.prompt(), limit, IfNone::Prove)).await?;
            if !messages.is_empty() {
                return Ok(messages);
            }
        }
        let bounds = if due_limit < limit { section.due(now_ns) } else { section.ready(now_ns) };
        self.take_within(queue, bounds, due_limit, IfNone::Prove).await
    }

    async fn take_within<T: Value + ?Sized>(
        &mut self,
        queue: &Queue<T>,
        bounds: Bounds,
        limit: usize,
        if_none: IfNone,
    ) -> Result<Messages> {
        let table = queue.rows.id.within(&self.inner)?;
        let mut messages = Messages::new();
        while messages.is_empty() && limit > 0 {
            let rows = self.inner.take(table, &bounds, limit, if_none).await?;
            if rows.is_empty() {
                break;
            }
            let mut unfit = Vec::new();
            for row in rows {
                match queue.objection_to(row, self.inner.taken_value(row)) {
                    Some(reason) => unfit.push((row, reason)),
                    None => messages.push(row),
                }
            }
            if !unfit.is_empty() {
                self.pass_over(queue, &unfit)?;
            }
        }
        Ok(messages)
    }

    /// Has the `unfit` messages moved once this transaction has ended.
    ///
    /// If it can, it ends it now, before the caller's work. The count of a death must be committed before the next
    /// can happen, and nothing is to be held up or blamed for a message that is being worked on beside it.
    #[cold]
    fn pass_over<T: ?Sized>(&mut self, queue: &Queue<T>, unfit: &[(Taken, Reason)]) -> Result<()> {
        let has_deaths = unfit.iter().any(|&(_, reason)| reason == Reason::NewFailure);
        let gets_further = has_deaths || !queue.shared.are_moves_failing.load(Relaxed);
        let ends_now = queue.retry.is_some() && self.inner.can_run_again() && gets_further;
        if ends_now {
            self.inner.discard_writes();
        }
        for &(row, mut reason) in unfit {
            let key = keys::MessageKey::from(self.inner.key(row.record));
            let mut least_failures = 0;
            if reason == Reason::NewFailure {
                let counted = keys::with_failure(self.inner.taken_value(row));
                least_failures = keys::failures(&counted);
                self.put(&queue.rows, &key, &counted)
                    .map_err(|error| self.inner.abort_with(error))?;
                reason = Reason::CountedFailure;
            } else if !ends_now {
                self.inner.put_back(row)?;
            }
            let since_ns = self.inner.time_of_day_ns();
            let chore =
                Move { since_ns, least_failures, ..Move::new(queue.untyped(), key, reason) };
            self.chores().moves.push(chore);
        }
        if ends_now { Err(self.inner.cut_short()) } else { Ok(()) }
    }
}

impl<T: Value + ?Sized> Queue<T> {
    /// Why a message that has been taken is not to be worked on, if it is not.
    fn objection_to(&self, taken: Taken, row: &[u8]) -> Option<Reason> {
        if self.has_given_up_on(row) {
            Some(Reason::CountedFailure)
        } else if self.retry.is_none() || !taken.is_stored {
            None
        } else if taken.was_abandoned {
            Some(Reason::NewFailure)
        } else {
            self.decode(row).is_err().then_some(Reason::Unreadable)
        }
    }
}
