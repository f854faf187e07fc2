//! Whether the ensemble is in reach, as the monitor has been told.

use std::time::Instant;

use super::session::RECONNECT_GRACE;
use crate::store::StoreEvent;

#[derive(Default)]
pub(super) struct Reach {
    /// When the first of the steps began that have failed since the last success.
    failing_since: Option<Instant>,
    told_out_of_reach: bool,
    warned_of_no_session: bool,
}

impl Reach {
    pub(super) fn is_lost(&self) -> bool {
        self.told_out_of_reach
    }

    /// Notes a step that passed through a quorum. Returns what the monitor is to be told.
    pub(super) fn succeed(&mut self) -> Option<StoreEvent> {
        std::mem::take(self).told_out_of_reach.then_some(StoreEvent::OutOfReach(None))
    }

    /// Says, once in an outage, why no new session can be had. That may be more than the monitor
    /// was told when the outage began: a certificate that has expired, for one.
    pub(super) fn warn_of_no_session(&mut self, why: &str) {
        if self.told_out_of_reach && !self.warned_of_no_session {
            self.warned_of_no_session = true;
            tracing::warn!("{why}");
        }
    }

    /// Notes a step that failed. A change of server, or a race that was lost, is no outage.
    pub(super) fn fail(&mut self, began: Instant, why: &str) -> Option<StoreEvent> {
        let since = self.failing_since.get_or_insert(began);
        if self.told_out_of_reach || since.elapsed() < RECONNECT_GRACE {
            return None;
        }
        self.told_out_of_reach = true;
        Some(StoreEvent::OutOfReach(Some(why.into())))
    }
}
