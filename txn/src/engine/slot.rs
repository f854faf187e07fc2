//! The lane's side of a coordinator, and the calls that a coordinator makes on it.
//!
//! A coordinator calls `attach`, then `post_round` and `take_reply` for each round, then perhaps
//! `post_commit` and `take_outcome`, and at last `detach`. It may detach at any point.

use pandora_marks::planted;
use std::task::Waker;
use std::time::Duration;

use pandora_control::{Extents, Time};
use pandora_rdma::{Batch, Op, Span};

use super::LaneState;
use super::idle::Idleness;
use super::passing::Giving;
use super::queues::Standing;
use crate::log::Run;
use crate::metrics::Traffic;
use crate::object::Latch;
use crate::{Conflict, Place, Result, Stats};

/// How many of a lane's slots can be taken by transactions that are not nested. Those may all wait
/// for a nested one, which must find a slot.
pub(super) const OUTER_SLOTS: usize = Latch::SLOTS - 32;

/// How far a slot's transaction has come.
///
/// ```text
/// Executing -> Queued -> Logging -> Applying -> Unlatching -> Ended
///     |          |                                  ^
///     +----------+----------> Aborting -------------+
/// ```
///
/// A soft barrier takes `Queued` back to `Executing`. An eviction goes from any stage straight to
/// `Ended`, and leaves the rest to recovery.
#[derive(Clone, Copy, Default)]
pub(super) enum Stage {
    /// The transaction is posting rounds.
    Executing,
    /// It will not commit, and its latches go once its last round is back.
    Aborting,
    /// It is valid, and its entry waits for log space.
    Queued,
    /// Its entry is being written to these cells of each log replica. It can no longer abort.
    Logging(Run),
    /// It has committed, and its images are being written to every replica.
    Applying(Run),
    Unlatching,
    #[default]
    Ended,
}

/// What the lane knows of one coordinator.
#[derive(Default)]
pub(super) struct Slot {
    pub(super) stage: Stage,
    /// Whether a coordinator still refers to the slot.
    pub(super) attached: bool,
    /// Here unless the port or the coordinator has it.
    pub(super) batch: Option<Box<Batch>>,
    /// Whether it waits for verbs, its own or those of an entry that it shares, and if so since when at least.
    pub(super) in_flight: bool,
    pub(super) posted_at: Time,
    /// The lane's busy time when the coordinator began to wait.
    pub(super) waiting_since: Duration,
    /// The latches that it has won and not given up, in the order in which it won them.
    pub(super) held: Vec<Place>,
    /// Set from a soft barrier until its transaction has caught up: what has been recalled.
    pub(super) behind: Option<Box<Extents>>,
    /// Whether it is an archive's, which holds no latch and takes no notice of barriers.
    pub(super) is_observer: bool,
    /// Where the archives' receipts will be, if they are being read beside its entry.
    pub(super) receipts: Option<Span>,
    pub(super) idleness: Idleness,
    pub(super) standing: Standing,
    pub(super) giving: Giving,
    /// The slots that share its entry.
    pub(super) followers: Vec<usize>,
    /// What the lane has posted for its commit.
    pub(super) traffic: Traffic,
    /// The answer to a commit, until the coordinator takes it.
    pub(super) outcome: Option<Result<()>>,
    pub(super) waker: Option<Waker>,
}

/// Whether another transaction waits for this one.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Nesting {
    Outer,
    /// It waits for no other transaction to begin, and may take one of the slots kept for that.
    Nested,
}

/// How far an entry has come when the lane has been handed it.
pub(crate) enum Handed {
    Committed,
    /// [`LaneState::take_outcome`] will tell.
    Pending,
    /// Its ring has no room. The transaction has its batch still, and is executing.
    Refused,
}

/// A slot that has just been attached, with its empty batch.
pub(crate) struct Attachment {
    pub(crate) slot: usize,
    pub(crate) ticket: u64,
    pub(crate) batch: Box<Batch>,
}

impl LaneState {
    /// Takes a slot for a new transaction, if transactions can begin.
    #[inline(always)]
    pub(crate) fn attach(&mut self, nesting: Nesting) -> Option<Attachment> {
        self.open_epoch()?;
        let limit = if nesting == Nesting::Nested { Latch::SLOTS } else { OUTER_SLOTS };
        if self.taken_slots() >= limit {
            return None;
        }
        if !self.links.are_dialled() {
            self.links.dial(self.session.as_ref()?, &*self.shared.dialer);
        }
        Some(self.take_slot())
    }

    #[inline(always)]
    pub(super) fn take_slot(&mut self) -> Attachment {
        let index = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(Slot::default());
            self.slots.len() - 1
        });
        let slot = &mut self.slots[index];
        assert!(matches!(slot.stage, Stage::Ended) && !slot.attached, "a free slot has no user");
        slot.stage = Stage::Executing;
        slot.attached = true;
        slot.outcome = None;
        slot.behind = None;
        slot.receipts = None;
        slot.is_observer = false;
        slot.traffic = Traffic::default();
        slot.idleness = Idleness::default();
        self.tickets += 1;
        slot.standing.ticket = self.tickets;
        slot.standing.seniority = self.tickets;
        let mut batch = slot.batch.take().unwrap_or_default();
        batch.clear();
        Attachment { slot: index, ticket: self.tickets, batch }
    }

    #[inline]
    pub(crate) fn taken_slots(&self) -> usize {
        self.slots.len() - self.free_slots.len()
    }

    /// Whether only nested transactions can begin.
    pub(crate) fn is_full(&self) -> bool {
        self.taken_slots() >= OUTER_SLOTS
    }

    /// Lets go of a slot. Unless its log write has begun, the transaction aborts.
    #[inline]
    pub(crate) fn detach(&mut self, index: usize, batch: Option<Box<Batch>>) {
        let slot = &mut self.slots[index];
        assert!(slot.attached, "a slot is detached once");
        slot.attached = false;
        if batch.is_some() {
            slot.batch = batch;
        }
        self.woken.extend(slot.waker.take());
        if let Stage::Executing = slot.stage {
            self.count_time_with_application(index);
        }
        self.abort(index);
    }

    /// Posts one round of a transaction, which gives up the latches in the ascending `releasing`. If
    /// the round is over at once, the batch stays, and the result is how many latches the slot holds.
    #[inline]
    pub(crate) fn post_round(
        &mut self,
        index: usize,
        batch: &mut Option<Box<Batch>>,
        releasing: &mut Vec<Place>,
    ) -> Result<Option<usize>> {
        let slot = self.executing(index)?;
        let verbs = batch.as_deref_mut().expect("a transaction has its batch between rounds");
        if slot.behind.is_some() && !verbs.verbs().is_empty() {
            return Err(Conflict::Reconfigured.into());
        }
        if !releasing.is_empty() {
            let before = slot.held.len();
            slot.held.retain(|place| releasing.binary_search(place).is_err());
            assert_eq!(before - slot.held.len(), releasing.len(), "only its owner frees a latch");
            for place in releasing.drain(..) {
                if self.may_unlatch(index, place) {
                    verbs.write(place.link, place.offset, &Latch::FREE.0.to_le_bytes());
                    self.step_down(index, place);
                }
            }
        }
        if !self.links.port.is_direct() {
            self.stop_waiting(index);
            if verbs.verbs().is_empty() {
                return Ok(Some(self.slots[index].held.len()));
            }
            let only_reads = verbs.verbs().iter().all(|verb| verb.op == Op::Read);
            self.note_use_by(index, only_reads && self.slots[index].held.is_empty());
            self.queue(index, batch.take().expect("it was just seen"));
            return Ok(None);
        }
        self.links.port.run(verbs);
        self.note_round(index, verbs, self.clock.now());
        let latches = self.slots[index].held.len();
        let has_failed = !verbs.failed().is_empty();
        self.note_use_by(index, !has_failed);
        if has_failed {
            self.slots[index].batch = batch.take();
            return Err(Conflict::Reconfigured.into());
        }
        Ok(Some(latches))
    }

    /// Tells the driver of a slot's round.
    #[inline]
    fn note_use_by(&mut self, index: usize, is_quiet: bool) {
        if self.slots[index].is_observer {
            return;
        }
        if is_quiet { self.note_quiet_use() } else { self.note_use() }
    }

    /// Gives back the batch of a round that is over, and says how many latches the slot now holds.
    #[inline]
    pub(crate) fn take_reply(
        &mut self,
        index: usize,
        batch: &mut Option<Box<Batch>>,
    ) -> Option<Result<usize>> {
        let slot = &mut self.slots[index];
        if !matches!(slot.stage, Stage::Executing) {
            return Some(Err(slot.interruption().into()));
        }
        if slot.in_flight {
            let since = slot.waiting_since;
            return self.reason_to_give_up(since, "a memory node").map(Err);
        }
        *batch = slot.batch.take_if(|batch| batch.failed().is_empty());
        Some(if batch.is_some() { Ok(slot.held.len()) } else { Err(Conflict::Reconfigured.into()) })
    }

    /// Whether what the slot's transaction has read may be returned without asking every node.
    #[inline]
    pub(crate) fn may_return_reads(&mut self, index: usize) -> bool {
        let slot = &self.slots[index];
        matches!(slot.stage, Stage::Executing) && slot.behind.is_none() && self.lease_is_fresh()
    }

    /// Takes over a validated transaction, whose entry is in `batch`.
    #[inline]
    pub(crate) fn post_commit(
        &mut self,
        index: usize,
        batch: &mut Option<Box<Batch>>,
    ) -> Result<Handed> {
        // An archive in this process hears from the driver that there is something to sweep.
        if !self.links.port.is_direct() || self.shared.settings.notifiers.neighbour.is_some() {
            self.note_use();
        }
        if let Some(refusal) = &self.write_refusal {
            return Err(refusal.clone());
        }
        let slot = self.executing(index)?;
        assert!(!slot.held.is_empty(), "a transaction that writes holds latches");
        if slot.behind.is_some() {
            return Err(Conflict::Reconfigured.into());
        }
        slot.stage = Stage::Queued;
        slot.batch = batch.take();
        if self.goes_to_ring(index) {
            if !self.try_log_to_ring(index) {
                self.slots[index].stage = Stage::Executing;
                *batch = self.slots[index].batch.take();
                return Ok(Handed::Refused);
            }
        } else if !self.log_queue.is_empty() || !self.try_log(index) {
            self.log_queue.push_back(index);
            if planted!("heir-logs-ahead-of-giver") {
                self.log_queue.rotate_right(1);
            }
        }
        let has_committed = matches!(self.slots[index].outcome, Some(Ok(())));
        self.note_use_by(index, has_committed);
        Ok(if has_committed { Handed::Committed } else { Handed::Pending })
    }

    #[inline]
    fn goes_to_ring(&self, index: usize) -> bool {
        let session = self.session.as_ref().expect("a member logs");
        let entry = || self.slots[index].batch.as_ref().expect("it has its entry").reserved();
        session.ring.is_some() && !session.log_space.spills(entry().len as usize)
    }

    /// The answer to a commit, once there is one or it is overdue.
    #[inline]
    pub(crate) fn take_outcome(&mut self, index: usize) -> Option<Result<()>> {
        if let Some(outcome) = self.slots[index].outcome.take() {
            return Some(outcome);
        }
        let slot = &self.slots[index];
        if let Stage::Executing = slot.stage {
            return Some(Err(Conflict::Reconfigured.into()));
        }
        let error = self.reason_to_give_up(slot.waiting_since, "the log")?;
        if let Stage::Logging(_) = slot.stage {
            return Some(Err(error.after_logging()));
        }
        self.abort(index);
        Some(Err(error))
    }

    /// For a commit that has been answered: counts what the lane has posted for it. Returns how many latches it has left.
    #[inline]
    pub(crate) fn take_traffic(&mut self, index: usize, stats: &mut Stats) -> usize {
        let slot = &mut self.slots[index];
        stats.count(std::mem::take(&mut slot.traffic));
        slot.held.len()
    }

    /// The slot of a transaction that is about to post, unless a barrier or an eviction has ended it.
    #[inline]
    fn executing(&mut self, index: usize) -> Result<&mut Slot> {
        self.count_time_with_application(index);
        let slot = &mut self.slots[index];
        slot.waiting_since = self.clock.busy_time();
        slot.idleness.audits = 0;
        if !matches!(slot.stage, Stage::Executing) {
            return Err(slot.interruption().into());
        }
        assert!(!slot.in_flight, "a transaction has one round in flight at a time");
        Ok(slot)
    }

    /// Whether the latch at `place`, which was seen to name a slot, has a holder that has yet to decide what to do.
    pub(crate) fn is_contending(&self, named: usize, place: Place) -> bool {
        let stage = self.holder(place, Some(named)).map(|holder| self.slots[holder].stage);
        matches!(stage, Some(Stage::Executing))
    }

    /// Whether it has one that has begun to log.
    pub(crate) fn is_committing(&self, named: usize, place: Place) -> bool {
        let stage = self.holder(place, Some(named)).map(|holder| self.slots[holder].stage);
        matches!(stage, Some(Stage::Logging(_) | Stage::Applying(_)))
    }

    #[inline]
    pub(super) fn wake_on_reply(&mut self, index: usize, waker: &Waker) {
        self.slots[index].waker = Some(waker.clone());
    }

    pub(super) fn wake_overdue(&mut self) {
        for index in 0..self.slots.len() {
            let slot = &self.slots[index];
            if slot.waker.is_some() && self.reason_to_give_up(slot.waiting_since, "").is_some() {
                self.woken.extend(self.slots[index].waker.take());
            }
        }
    }
}
