//! What a commit does between two tries.

use pandora_marks::mark;

use super::Transaction;
use crate::coordinator::{Backoff, Destination, LatchWait, Obstacle};
use crate::engine::{Guarded, Role, Stake};
use crate::setback::Setback;
use crate::{Boxed, Conflict, Error, Result};

impl Transaction {
    /// Lets go of all but the records, and waits for what has held the commit up. Fails if it may not try again.
    pub(super) fn prepare_retry<'a>(
        &'a mut self,
        setback: Setback,
        backoff: &'a mut Backoff,
    ) -> Boxed<'a, Result<()>> {
        Box::pin(async move {
            match setback {
                Setback::Failed(error) => return Err(error),
                Setback::Lost(conflict, key) => return Err(self.lose(key, conflict)),
                Setback::LogFull(destination) => {
                    return self.await_log_room(destination, backoff).await;
                }
                Setback::NoRoom(_) if self.plan.is_compaction => return Err(Error::Full),
                Setback::NoRoom(class) if self.plan.is_short_of_room => {
                    if self.is_manual() && self.has_scanned() {
                        self.outlive_growth().await?;
                    }
                    return Err(self.abort_and_make_room(class).await);
                }
                Setback::NoRoom(_) => self.plan.is_short_of_room = true,
                Setback::Stale => self.coordinator.dissolve_queues_for_structure(),
                Setback::NotLast(table, section) => {
                    self.coordinator.dissolve_queues_for_structure();
                    self.withdraw_plan();
                    self.coordinator.flush_releases().await?;
                    return self.follow_last_key(table, section).await;
                }
                Setback::Starved if !self.plan.is_compaction => return self.take_priority().await,
                Setback::Busy(_) | Setback::Overtaken | Setback::Starved => {}
            }
            let limit = match self.coordinator.least_stake {
                Stake::Time => self.coordinator.policy().patience,
                _ => self.coordinator.timeout(),
            };
            if backoff.waited() >= limit {
                return Err(Conflict::Latched.into());
            }
            self.withdraw_plan();
            if let Setback::Busy(Some(obstacle)) = setback {
                return self.outwait(obstacle).await;
            }
            self.coordinator.flush_releases().await?;
            match setback {
                Setback::Overtaken => Ok(()),
                _ => self.coordinator.pause(backoff).await,
            }
        })
    }

    /// Waits until a latch on structure has gone. If it has to release its records for that, the commit takes
    /// them again, and fails only if one that was read has changed.
    pub(super) async fn outwait(&mut self, obstacle: Obstacle) -> Result<()> {
        let may_use_snapshot =
            self.attempt.is_some_and(|it| it.may_use_snapshot) && self.only_reads();
        let least = if may_use_snapshot { Stake::Time } else { self.coordinator.least_stake };
        let mut wait = LatchWait::new(obstacle, Role::Reader, Guarded::Structure);
        while !self.coordinator.outwait(&mut wait, least).await? {
            mark!("commit-waits-with-nothing");
            self.unlatch_records();
        }
        Ok(())
    }

    /// Goes on with priority if it can get that, and without running the body again.
    async fn take_priority(&mut self) -> Result<()> {
        mark!("commit-takes-priority");
        self.withdraw_plan();
        self.unlatch_records();
        self.coordinator.flush_releases().await?;
        self.coordinator.seek_priority(2 * self.coordinator.policy().grace).await
    }

    /// Waits for the archives with no latch, unless it has priority, which ends only with its attempt.
    async fn await_log_room(
        &mut self,
        destination: Destination,
        backoff: &mut Backoff,
    ) -> Result<()> {
        mark!("commit-waits-for-archive");
        self.withdraw_plan();
        if !self.coordinator.has_priority() {
            self.unlatch_records();
        }
        // The batch still has the entry.
        self.coordinator.next_batch().clear();
        self.coordinator.flush_releases().await?;
        self.coordinator.await_log_room(destination, backoff).await
    }
}
