//! What a transaction gives up when it meets a latch that stays held, so that waiting does not spread.

use std::time::Duration;

use super::Transaction;
use crate::Result;
use crate::coordinator::{Backoff, Destination, Obstacle};

/// After this much waiting, a transaction is no longer in the way of the lane's others.
const STALLED: Duration = Duration::from_millis(10);

impl Transaction {
    /// Gives its place in the lane's limit to another transaction, if it has been waiting for long.
    pub(super) fn leave_limit_if_stalled(&mut self) {
        if self.coordinator.waited() >= STALLED {
            self.leave_limit();
        }
    }

    pub(super) fn leave_limit(&mut self) {
        if std::mem::take(&mut self.is_admitted) {
            self.lane().with_progress(|state| state.end_attempt(true));
        }
    }

    /// Waits for the archives with no latch, unless it has priority, which ends only with its attempt.
    pub(super) async fn await_log_room(
        &mut self,
        destination: Destination,
        backoff: &mut Backoff,
    ) -> Result<()> {
        self.withdraw_plan();
        self.leave_limit();
        if !self.coordinator.has_priority() {
            self.unlatch_records();
        }
        // The batch still has the entry.
        self.coordinator.next_batch().clear();
        self.coordinator.flush_releases().await?;
        self.coordinator.await_log_room(destination, backoff).await
    }

    /// For a commit whose plan has been withdrawn: gives up its records too, and waits for
    /// `obstacle`. The commit takes them again, and fails only if one that was read has changed.
    pub(super) async fn stand_aside(
        &mut self,
        obstacle: Obstacle,
        backoff: &mut Backoff,
    ) -> Result<()> {
        assert!(!self.coordinator.has_priority(), "priority ends only with its attempt");
        self.leave_limit();
        self.unlatch_records();
        self.coordinator.flush_releases().await?;
        self.coordinator.outwait(obstacle, backoff).await
    }
}
