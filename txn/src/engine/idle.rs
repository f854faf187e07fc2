//! Taking latches back from transactions that nobody is running.
//!
//! The application decides when a future is polled, and how long a transaction's body takes. That may
//! hold up those who want its records, and nobody else. So the lane's audit takes back what else an
//! idle transaction has latched, and the driver audits a lane for as long as there is any such thing.
//!
//! Idleness is counted in audits, so a process that was frozen has not been idle.

use std::time::Duration;

use pandora_marks::{mark, planted};
use pandora_rdma::Batch;

use super::LaneState;
use super::slot::{Slot, Stage};
use super::time::AUDIT_EVERY;
use crate::Conflict;

/// What a slot may lose by being idle.
#[derive(Default)]
pub(super) struct Idleness {
    /// How many audits in a row have found it with no round in flight and no new one posted.
    pub(super) audits: u32,
    /// Set if it latches records that its caller has not asked it to: how many such audits it survives.
    limit: Option<u32>,
    /// Set while its commit waits to be polled.
    suspension: Option<Suspension>,
    /// Whether latches were taken back during the last suspension.
    is_revoked: bool,
    /// Whether it was aborted for going over that limit.
    is_deposed: bool,
}

#[derive(Clone, Copy)]
struct Suspension {
    /// How many of the slot's latches, the earliest, it keeps however long it is idle.
    kept: usize,
    /// How many audits the others survive.
    grace: u32,
}

/// How many audits must pass for `grace` to have passed, whenever the first of them comes.
fn in_audits(grace: Duration) -> u32 {
    grace.as_nanos().div_ceil(AUDIT_EVERY.as_nanos()).try_into().unwrap_or(u32::MAX)
}

impl Slot {
    /// Why the lane has ended a transaction that its coordinator would go on with.
    #[cold]
    pub(super) fn interruption(&self) -> Conflict {
        if self.idleness.is_deposed { Conflict::Latched } else { Conflict::Reconfigured }
    }

    /// Whether it is the lane that has to move it on.
    pub(super) fn is_waiting(&self) -> bool {
        self.in_flight || self.standing.waits_in.is_some()
    }

    /// Whether an audit may yet have to take something back.
    pub(super) fn is_revocable(&self) -> bool {
        let Idleness { limit, suspension, .. } = self.idleness;
        let is_exposed = suspension.is_some_and(|suspension| suspension.kept < self.held.len());
        matches!(self.stage, Stage::Executing) && (is_exposed || limit.is_some())
    }
}

impl LaneState {
    /// Has the slot's transaction aborted once it has been idle with latches for `limit`.
    pub(crate) fn limit_idleness(&mut self, index: usize, limit: Duration) {
        self.slots[index].idleness.limit = Some(in_audits(limit));
        self.note_use();
        self.shared.host.alert_driver();
    }

    /// Notes that the slot's commit has returned to its executor. Unless it is resumed within `grace`
    /// of having its answer, it loses all but the first `kept` of its latches.
    pub(crate) fn suspend(&mut self, index: usize, kept: usize, grace: Duration) {
        let idleness = &mut self.slots[index].idleness;
        idleness.suspension = Some(Suspension { kept, grace: in_audits(grace) });
        idleness.audits = 0;
        self.note_use();
    }

    /// Ends a suspension, and says whether it cost latches. If so, their release is the slot's latest
    /// round, and the coordinator must take its reply before it posts another.
    pub(crate) fn resume(&mut self, index: usize) -> bool {
        let slot = &mut self.slots[index];
        slot.idleness.suspension = None;
        std::mem::take(&mut slot.idleness.is_revoked)
    }

    pub(super) fn audit_idle_slots(&mut self) {
        for index in 0..self.slots.len() {
            let slot = &mut self.slots[index];
            if slot.is_waiting() || slot.held.is_empty() || !matches!(slot.stage, Stage::Executing)
            {
                continue;
            }
            slot.idleness.audits = slot.idleness.audits.saturating_add(1);
            let Idleness { audits, limit, suspension, .. } = slot.idleness;
            if limit.is_some() && self.closing {
                // It may be the barrier that keeps it from posting.
                slot.idleness.audits = 0;
            } else if limit.is_some_and(|limit| audits > limit) {
                mark!("idle-priority-aborted");
                slot.idleness.is_deposed = true;
                self.abort(index);
            } else if let Some(suspension) = suspension.filter(|it| audits > it.grace)
                && !planted!("unpolled-commit-keeps-nodes")
            {
                self.revoke(index, suspension.kept);
            }
        }
    }

    /// Releases all but the first `kept` latches of a slot that goes on executing.
    fn revoke(&mut self, index: usize, kept: usize) {
        let slot = &mut self.slots[index];
        // A WRITE that failed may land yet, and the latches are what make that harmless.
        let has_failed = |batch: &Batch| !batch.failed().is_empty();
        if slot.held.len() <= kept || slot.batch.as_deref().is_some_and(has_failed) {
            return;
        }
        mark!("unpolled-commit-loses-nodes");
        slot.idleness.is_revoked = true;
        slot.waiting_since = self.clock.busy_time();
        self.woken.extend(slot.waker.take());
        self.post_unlatches(index, kept);
        self.leave_queues(index);
    }
}
