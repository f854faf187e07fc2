//! The end of an epoch, from a member's side.
//!
//! At either kind of barrier, what has begun to log is finished. A *hard* barrier aborts all else. A
//! *soft* one moves no primary, so latches keep their meaning, and it only leaves transactions
//! *behind*: their latches stay, but nothing except unlatches is posted for them until they have
//! caught up with the next epoch. If the barrier is called off, they catch up with the same one.

use std::ops::Range;
use std::sync::Arc;

use pandora_control::{Epoch, Extents, SoftBarrier};
use pandora_rdma::Batch;

use super::slot::{Slot, Stage};
use super::{Engine, LaneState, MemberStatus, Membership, Session};
use crate::Result;

const BARRIER: &str = "a barrier, which needs a monitor and every member";

impl Engine {
    /// The epoch, once one is open.
    pub async fn epoch(&self) -> Result<Epoch> {
        self.wait_until(BARRIER, |session, _| Some(session.author.epoch)).await
    }

    /// Passes a barrier, unless `epoch` has ended already.
    pub(crate) async fn pass_barrier(&self, epoch: Epoch) -> Result<()> {
        self.request(|requests| requests.end_epoch = requests.end_epoch.max(Some(epoch)));
        let later =
            |session: &Session, _: &Membership| (session.author.epoch > epoch).then_some(());
        self.wait_until(BARRIER, later).await
    }

    /// Passes a barrier after which no transaction knows an address in `extents` from before it, or
    /// holds a latch there.
    pub(crate) async fn recall(&self, extents: &Extents) -> Result<()> {
        self.request(|requests| {
            let all = requests.recall.drain(..).chain(extents.iter());
            requests.recall = Extents::from_iter(all).iter().collect();
        });
        let is_ours = |pending: &Range<u64>| {
            extents.iter().any(|ours| ours.start < pending.end && pending.start < ours.end)
        };
        let is_settled = |_: &Session, _: &Membership| {
            (!self.shared.status.lock().requests.recall.iter().any(is_ours)).then_some(())
        };
        self.wait_until(BARRIER, is_settled).await
    }
}

impl MemberStatus {
    /// For an epoch that has just opened: withdraws the recalls that its barrier has served.
    pub(super) fn settle_recalls(&mut self) {
        let Some(closing) = &self.closing else { return };
        match &closing.soft_barrier {
            Some(soft) => self.requests.recall.retain(|range| !soft.recalled.covers(range)),
            None => self.requests.recall.clear(),
        }
    }
}

impl Slot {
    /// Whether it has something for a barrier to wait for.
    fn is_transaction(&self) -> bool {
        !matches!(self.stage, Stage::Ended) && !self.is_observer
    }
}

impl LaneState {
    /// Aborts what has not logged, and lets what has finish on the nodes that remain.
    pub(super) fn drain_for_barrier(&mut self) {
        for index in 0..self.slots.len() {
            if self.slots[index].is_transaction() {
                self.abort(index);
            }
        }
    }

    /// Leaves behind what has not logged. A commit that was valid must be validated again.
    pub(super) fn pause_for_barrier(&mut self, barrier: &SoftBarrier) {
        self.end_log_wait();
        for index in std::mem::take(&mut self.log_queue) {
            self.slots[index].stage = Stage::Executing;
        }
        for index in 0..self.slots.len() {
            let slot = &mut self.slots[index];
            if matches!(slot.stage, Stage::Executing) && !slot.is_observer {
                let earlier = slot.behind.take().unwrap_or_default();
                let recalled = earlier.iter().chain(barrier.recalled.iter());
                slot.behind = Some(Box::new(recalled.collect()));
                self.advance(index);
            }
        }
    }

    /// Whether a slot that is behind holds the latch of an address that has been recalled.
    #[cold]
    pub(super) fn holds_recalled_latch(&self, index: usize) -> bool {
        let slot = &self.slots[index];
        let recalled = slot.behind.as_deref().expect("it is behind");
        let placement = &self.session.as_ref().expect("a member holds latches").placement;
        let mut positions = slot.held.iter().filter_map(|&place| placement.position(place));
        !recalled.is_empty() && positions.any(|position| recalled.contains(position))
    }

    /// Whether no slot holds a latch or has a verb in flight.
    pub(super) fn is_quiet(&self) -> bool {
        !self.slots.iter().any(Slot::is_transaction)
    }

    /// Whether every entry that the lane has begun to log has been applied.
    pub(super) fn has_applied_all(&self) -> bool {
        let is_committing =
            |stage| matches!(stage, Stage::Queued | Stage::Logging(_) | Stage::Applying(_));
        !self.slots.iter().any(|slot| is_committing(slot.stage))
    }

    /// Tells the monitors how far this lane has come in the barrier.
    #[cold]
    pub(super) fn acknowledge_barrier(&mut self) {
        let mut transactions = self.slots.iter().filter(|slot| slot.is_transaction());
        let is_paused =
            transactions.all(|slot| matches!(slot.stage, Stage::Executing) && !slot.in_flight);
        if !is_paused {
            return;
        }
        let mut status = self.shared.status.lock();
        let barrier = self.membership.as_ref().map(|membership| membership.view.barrier);
        let author = self.session.as_ref().map(|session| session.author);
        if status.author() != author || status.barrier() != barrier {
            return;
        }
        let before = (status.paused_lanes, status.finished_lanes);
        status.paused_lanes |= 1 << self.index;
        status.finished_lanes |= u64::from(self.is_quiet()) << self.index;
        if before != (status.paused_lanes, status.finished_lanes) {
            self.shared.host.alert_member();
        }
    }

    /// Whether the slot's transaction was interrupted only by a soft barrier, and so can catch up.
    /// If so, it has its `batch` again.
    pub(crate) fn is_behind(&mut self, index: usize, batch: &mut Option<Box<Batch>>) -> bool {
        let slot = &mut self.slots[index];
        if !matches!(slot.stage, Stage::Executing) || slot.behind.is_none() || slot.in_flight {
            return false;
        }
        if batch.is_none() {
            *batch = slot.batch.take_if(|batch| batch.failed().is_empty());
        }
        batch.is_some()
    }

    /// Once an epoch is open, brings a slot that is behind into it. Returns its session, and all that
    /// has been recalled meanwhile.
    pub(crate) fn catch_up(&mut self, index: usize) -> Option<Result<(Arc<Session>, Extents)>> {
        if !matches!(self.slots[index].stage, Stage::Executing) {
            return Some(Err(self.slots[index].interruption().into()));
        }
        let session = self.open_epoch()?.0.clone();
        if !self.links.are_dialled() {
            self.links.dial(&session, &*self.shared.dialer);
        }
        let recalled = self.slots[index].behind.take().expect("it is behind");
        Some(Ok((session, *recalled)))
    }
}
