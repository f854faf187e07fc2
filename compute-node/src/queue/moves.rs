//! Moving a message that cannot be worked on now: to a later time, or aside.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::keys::{self, MessageKey, Section};
use super::{Queue, Retry};
use crate::expiring::after;
use crate::{AsyncTx, Db, Error, Result};

/// For how long a message that one consumer cannot decode is hidden from all.
const UNREADABLE_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reason {
    /// It has failed, and that has yet to be counted.
    NewFailure,
    CountedFailure,
    /// This consumer cannot decode it.
    Unreadable,
}

pub(crate) struct Move {
    pub(super) queue: Queue<[u8]>,
    pub(super) key: MessageKey,
    pub(super) reason: Reason,
    /// Its delay counts from no earlier than this time of day.
    pub(super) since_ns: u64,
    /// Its failures, as counted by a transaction that may not have committed.
    pub(super) least_failures: u8,
}

impl Move {
    pub(super) fn new(queue: Queue<[u8]>, key: MessageKey, reason: Reason) -> Move {
        Move { queue, key, reason, since_ns: 0, least_failures: 0 }
    }

    /// A move needs room, but counting a failure does not. Returns false if the message has gone.
    pub(super) async fn run(&self, db: &Db) -> Result<bool> {
        let moved = db.transact_async(async |tx| self.apply(tx, true).await).await;
        self.queue.shared.are_moves_failing.store(moved.is_err(), Relaxed);
        if moved == Err(Error::Full) && self.reason == Reason::NewFailure {
            db.transact_async(async |tx| self.apply(tx, false).await).await?;
        }
        moved
    }

    /// The same for a caller that has nobody to tell. A later consumer will meet the message again.
    pub(crate) async fn run_or_leave(&self, db: &Db) {
        if let Err(error) = self.run(db).await {
            tracing::warn!(queue = self.queue.name(), %error, "cannot delay a message or set it aside");
        }
    }

    async fn apply(&self, tx: &mut AsyncTx, may_move: bool) -> Result<bool> {
        let Queue { rows, retry, .. } = &self.queue;
        let Some(mut row) = tx.get_for_update(rows, &self.key).await? else { return Ok(false) };
        while keys::failures(&row) < self.least_failures {
            row = keys::with_failure(&row);
        }
        // Another consumer may have had it meanwhile, and died of it.
        if retry.is_some() && tx.inner.has_met_abandoned_row() {
            row = keys::with_failure(&row);
        }
        self.write(tx, row, may_move).map(|()| true)
    }

    /// For a transaction that holds the message, whose `row` this is.
    pub(super) fn write(&self, tx: &mut AsyncTx, mut row: Vec<u8>, may_move: bool) -> Result<()> {
        let Queue { rows, section, retry, .. } = &self.queue;
        if self.reason == Reason::NewFailure {
            row = keys::with_failure(&row);
        }
        let delay = match self.reason {
            Reason::Unreadable => Some(UNREADABLE_DELAY),
            _ => retry.map(|retry: Retry| retry.delay_after(keys::failures(&row))),
        };
        let key = match delay {
            _ if !may_move => self.key.clone(),
            _ if self.queue.has_given_up_on(&row) => {
                Section::Failed.key_from(&self.key, &mut tx.inner)
            }
            Some(delay) => {
                section.key_due_at(after(tx.now_ns().max(self.since_ns), delay), &mut tx.inner)
            }
            None => self.key.clone(),
        };
        tx.delete(rows, &self.key)?;
        tx.put(rows, &key, &row)
    }
}
