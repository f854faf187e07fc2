//! The part of a transaction that does not depend on its caller.
//!
//! The lane, not the transaction, knows which latches each coordinator holds, and takes a commit
//! from log to apply to unlatch. So a dropped future, a panic or a barrier can end a transaction at
//! any point and leave nothing behind.

use std::task::Waker;
use std::time::Duration;

use pandora_control::{Time, Verdict};
use pandora_rdma::{Batch, LinkSet, Op, Span, WORD};

use super::Worker;
use crate::log::{self, Run};
use crate::object::{IMAGE_OFFSET, Latch};
use crate::{Conflict, Error, Place, Result};

/// A batch larger than this is not kept for reuse.
const KEPT_BATCH_BYTES: usize = 64 << 10;
/// How many of a lane's slots can be taken by transactions that are not nested. Those may all wait
/// for a nested one, which must find a slot.
const OUTER_SLOTS: usize = Latch::SLOTS - 32;

#[derive(Clone, Copy, Default)]
enum Stage {
    /// The transaction is posting rounds.
    Executing,
    /// It will not commit, and its latches go once its last round is back.
    Aborting,
    /// It is valid, and its entry waits for log space.
    Queued,
    Logging(Run),
    Applying(Run),
    Unlatching,
    #[default]
    Ended,
}

/// One coordinator.
#[derive(Default)]
pub(super) struct Slot {
    stage: Stage,
    /// Whether a transaction still refers to the slot.
    attached: bool,
    /// Here unless the port or the transaction has it.
    batch: Option<Box<Batch>>,
    in_flight: bool,
    posted_at: Time,
    /// The lane's busy time when the transaction began to wait.
    waiting_since: Duration,
    held: Vec<Place>,
    outcome: Option<Result<()>>,
    waker: Option<Waker>,
}

impl Worker {
    /// Takes a slot for a new transaction, if transactions can begin.
    #[inline]
    pub(crate) fn attach(&mut self, nested: bool) -> Option<(usize, Box<Batch>)> {
        self.open()?;
        if self.taken_slots() >= if nested { Latch::SLOTS } else { OUTER_SLOTS } {
            return None;
        }
        self.link_up();
        let index = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(Slot::default());
            self.slots.len() - 1
        });
        let slot = &mut self.slots[index];
        (slot.stage, slot.attached, slot.outcome) = (Stage::Executing, true, None);
        let mut batch = slot.batch.take().unwrap_or_default();
        batch.clear();
        Some((index, batch))
    }

    #[inline]
    fn taken_slots(&self) -> usize {
        self.slots.len() - self.free_slots.len()
    }

    /// Lets go of a slot. Unless its log write has begun, the transaction aborts.
    #[inline]
    pub(crate) fn detach(&mut self, index: usize, batch: Option<Box<Batch>>) {
        let slot = &mut self.slots[index];
        slot.attached = false;
        if batch.is_some() {
            slot.batch = batch;
        }
        self.woken.extend(slot.waker.take());
        self.abort(index);
    }

    /// Posts one round of a transaction, which gives up the latches in `releasing`. If the round is
    /// over at once, the batch stays, and the result is how many latches the slot now holds.
    #[inline]
    pub(crate) fn post_round(
        &mut self,
        index: usize,
        batch: &mut Option<Box<Batch>>,
        releasing: &mut Vec<Place>,
    ) -> Result<Option<usize>> {
        let slot = self.executing(index)?;
        if !releasing.is_empty() {
            slot.held.retain(|place| releasing.binary_search(place).is_err());
            releasing.clear();
        }
        let verbs = batch.as_deref_mut().expect("a transaction has its batch between rounds");
        if !self.port.is_direct() {
            self.queue(index, batch.take().expect("it was just seen"));
            return Ok(None);
        }
        self.port.run(verbs);
        self.note_round(index, verbs, self.now);
        if !verbs.failed().is_empty() {
            self.slots[index].batch = batch.take();
            return Err(Conflict::Reconfigured.into());
        }
        Ok(Some(self.slots[index].held.len()))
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
            return Some(Err(Conflict::Reconfigured.into()));
        }
        if slot.in_flight {
            let since = slot.waiting_since;
            return Some(Err(Error::Unavailable(self.gave_up(since, "a memory node")?)));
        }
        *batch = slot.batch.take_if(|batch| batch.failed().is_empty());
        Some(if batch.is_some() { Ok(slot.held.len()) } else { Err(Conflict::Reconfigured.into()) })
    }

    /// Whether what the slot's transaction has read may be returned without asking every node.
    #[inline]
    pub(crate) fn may_return_reads(&mut self, index: usize) -> bool {
        matches!(self.slots[index].stage, Stage::Executing) && self.lease_is_fresh()
    }

    /// Takes over a validated transaction, whose entry is in `batch`. Says whether it has committed
    /// already.
    #[inline]
    pub(crate) fn post_commit(
        &mut self,
        index: usize,
        batch: &mut Option<Box<Batch>>,
    ) -> Result<bool> {
        let slot = self.executing(index)?;
        (slot.stage, slot.batch) = (Stage::Queued, batch.take());
        if !self.log_queue.is_empty() || !self.log(index) {
            self.log_queue.push_back(index);
        }
        Ok(matches!(self.slots[index].outcome, Some(Ok(()))))
    }

    #[inline]
    pub(crate) fn take_outcome(&mut self, index: usize) -> Option<Result<()>> {
        let slot = &mut self.slots[index];
        let (since, logging) = (slot.waiting_since, matches!(slot.stage, Stage::Logging(_)));
        slot.outcome.take().or_else(|| {
            let reason = self.gave_up(since, "the log")?;
            if logging {
                return Some(Err(Error::UnknownOutcome(reason)));
            }
            self.abort(index);
            Some(Err(Error::Unavailable(reason)))
        })
    }

    #[inline]
    fn executing(&mut self, index: usize) -> Result<&mut Slot> {
        self.note_use();
        let slot = &mut self.slots[index];
        slot.waiting_since = self.busy_time;
        match slot.stage {
            Stage::Executing => Ok(slot),
            _ => Err(Conflict::Reconfigured.into()),
        }
    }

    /// Whether `slot` holds the latch at `place` and has yet to decide what to do with it.
    pub(crate) fn is_contending(&self, slot: usize, place: Place) -> bool {
        self.slots.get(slot).is_some_and(|slot| {
            matches!(slot.stage, Stage::Executing) && slot.held.iter().rev().any(|&p| p == place)
        })
    }

    #[inline]
    pub(super) fn wake_on_reply(&mut self, index: usize, waker: &Waker) {
        self.slots[index].waker = Some(waker.clone());
    }

    pub(super) fn wake_overdue(&mut self) {
        for index in 0..self.slots.len() {
            let slot = &self.slots[index];
            if slot.waker.is_some() && self.gave_up(slot.waiting_since, "").is_some() {
                self.woken.extend(self.slots[index].waker.take());
            }
        }
    }

    /// Runs the batch of a commit or an abort if the port can, and otherwise queues it. The caller
    /// advances the slot.
    #[inline(always)]
    fn post(&mut self, index: usize, mut batch: Box<Batch>) {
        if !self.port.is_direct() {
            return self.queue(index, batch);
        }
        self.port.run(&mut batch);
        self.slots[index].batch = Some(batch);
    }

    #[inline(never)]
    fn queue(&mut self, index: usize, mut batch: Box<Batch>) {
        let slot = &mut self.slots[index];
        (slot.in_flight, slot.posted_at) = (true, self.now);
        batch.tag = index as u32;
        self.port.post(batch);
    }

    /// Takes in completed batches, and says whether there were any.
    pub(super) fn absorb(&mut self) -> bool {
        let mut any = false;
        while let Some(batch) = self.port.completed() {
            any = true;
            let index = batch.tag as usize;
            if let Slot { stage: Stage::Executing | Stage::Aborting, posted_at, .. } =
                self.slots[index]
            {
                self.note_round(index, &batch, posted_at);
            }
            let slot = &mut self.slots[index];
            (slot.in_flight, slot.batch) = (false, Some(batch));
            self.advance(index);
        }
        self.retry_log_queue();
        any
    }

    /// Notes the latches that a transaction's round has won, and the nodes that it has reached.
    #[inline]
    fn note_round(&mut self, index: usize, batch: &Batch, posted_at: Time) {
        let (held, failed) = (&mut self.slots[index].held, batch.failed());
        for verb in batch.verbs().iter().filter(|verb| !failed.contains(verb.link)) {
            let confirmed = &mut self.confirmed[verb.link.index()];
            *confirmed = posted_at.max(*confirmed);
            if verb.op == Op::Cas && batch.swapped(verb.span) {
                held.push(Place { link: verb.link, offset: verb.offset });
            }
        }
    }

    /// Moves a slot on as far as it can go. A verb that failed is never posted again: the slot stays
    /// where it is until the view removes that node or evicts this process.
    fn advance(&mut self, index: usize) {
        while let slot = &mut self.slots[index]
            && !slot.in_flight
        {
            let failed = slot.batch.as_ref().map_or(LinkSet::default(), |batch| batch.failed());
            let reached_all = failed.without(self.removed).is_empty();
            match slot.stage {
                Stage::Executing => return self.woken.extend(slot.waker.take()),
                Stage::Logging(run) if reached_all => {
                    self.answer(index, Ok(()));
                    self.apply(index, run);
                }
                Stage::Applying(run) if reached_all => {
                    self.session.as_ref().expect("a member applies").log_space.give_back(run);
                    self.unlatch(index);
                }
                // A WRITE that failed may land yet, and the latches are what make that harmless.
                Stage::Aborting if reached_all => self.unlatch(index),
                Stage::Unlatching | Stage::Ended => return self.end(index),
                Stage::Aborting | Stage::Queued | Stage::Logging(_) | Stage::Applying(_) => return,
            }
        }
    }

    #[inline]
    fn answer(&mut self, index: usize, outcome: Result<()>) {
        let slot = &mut self.slots[index];
        slot.outcome = Some(outcome);
        self.woken.extend(slot.waker.take());
    }

    /// Writes the entry to every log replica, if there is log space now.
    #[inline]
    fn log(&mut self, index: usize) -> bool {
        let session = self.session.as_ref().expect("a member logs");
        let slot = &mut self.slots[index];
        let entry = slot.batch.as_ref().expect("a queued slot has its entry").reserved();
        let Some(run) = session.log_space.take(self.index, entry.len as usize) else {
            return false;
        };
        let mut batch = slot.batch.take().expect("a queued slot has its entry");
        let latch = Latch::new(session.author.process, self.index, index);
        log::seal(batch.bytes_mut(entry), session.author, run.id, latch);
        let offset = log::offset(&session.layout.geometry, session.log_offset, run.id.slot);
        session.log_links.iter().for_each(|link| batch.write_span(link, offset, entry));
        slot.stage = Stage::Logging(run);
        self.post(index, batch);
        self.advance(index);
        true
    }

    #[inline]
    pub(super) fn retry_log_queue(&mut self) {
        while self.log_queue.front().copied().is_some_and(|index| self.log(index)) {
            self.log_queue.pop_front();
        }
    }

    /// Writes each image of the entry to every replica, straight from the entry's bytes.
    #[inline]
    fn apply(&mut self, index: usize, run: Run) {
        let session = self.session.as_ref().expect("a member applies");
        let slot = &mut self.slots[index];
        let mut batch = slot.batch.take().expect("a logged slot has its entry");
        batch.clear_verbs();
        let mut at = log::HEADER_BYTES;
        while let Some(image) = log::image_at(batch.bytes(batch.reserved()), at) {
            for place in session.placement.replicas(image.address) {
                batch.write_span(place.link, place.offset + IMAGE_OFFSET, image.span);
            }
            at = image.span.range().end;
        }
        slot.stage = Stage::Applying(run);
        self.post(index, batch);
    }

    /// Releases just the latches that the slot won, where it won them.
    #[inline(always)]
    fn unlatch(&mut self, index: usize) {
        let slot = &mut self.slots[index];
        slot.stage = Stage::Unlatching;
        if slot.held.is_empty() {
            return;
        }
        let mut batch = slot.batch.take().unwrap_or_default();
        batch.clear();
        let free: Span = batch.reserve(WORD);
        batch.bytes_mut(free).copy_from_slice(&Latch::FREE.0.to_le_bytes());
        slot.held.drain(..).for_each(|place| batch.write_span(place.link, place.offset, free));
        self.post(index, batch);
    }

    #[inline(always)]
    fn end(&mut self, index: usize) {
        let slot = &mut self.slots[index];
        slot.stage = Stage::Ended;
        if !slot.attached {
            if slot.batch.take_if(|batch| batch.capacity() > KEPT_BATCH_BYTES).is_some() {
                slot.held = Vec::new();
            }
            if matches!(self.taken_slots(), OUTER_SLOTS | Latch::SLOTS) {
                self.woken.append(&mut self.watchers);
            }
            self.free_slots.push(index);
        }
    }

    /// Aborts the slot's transaction unless its log write has begun, and moves it on.
    #[inline]
    fn abort(&mut self, index: usize) {
        let stage = self.slots[index].stage;
        if let Stage::Queued = stage {
            self.log_queue.retain(|&queued| queued != index);
        }
        if let Stage::Executing | Stage::Queued = stage {
            self.slots[index].stage = Stage::Aborting;
            if self.slots[index].attached {
                self.answer(index, Err(Conflict::Reconfigured.into()));
            }
        }
        self.advance(index);
    }

    /// For a barrier: aborts what has not logged, and lets what has finish on the nodes that remain.
    pub(super) fn wind_up(&mut self) {
        for index in 0..self.slots.len() {
            if !matches!(self.slots[index].stage, Stage::Ended) {
                self.abort(index);
            }
        }
    }

    /// Whether no slot holds a latch or has a verb in flight.
    pub(super) fn is_quiet(&self) -> bool {
        self.slots.iter().all(|slot| matches!(slot.stage, Stage::Ended))
    }

    /// For an eviction, once the links are closed: ends every transaction without another verb.
    /// One that was logging takes the verdict.
    pub(super) fn abandon(&mut self, verdict: Option<&Verdict>) {
        self.log_queue.clear();
        while let Some(batch) = self.port.completed() {
            let slot = &mut self.slots[batch.tag as usize];
            (slot.in_flight, slot.batch) = (false, Some(batch));
        }
        for index in 0..self.slots.len() {
            let retry = Err(Conflict::Reconfigured.into());
            match (self.slots[index].stage, verdict) {
                (Stage::Ended, _) => continue,
                (Stage::Logging(run), Some(verdict)) if verdict.committed.contains(&run.id) => {
                    self.answer(index, Ok(()));
                }
                (Stage::Logging(_), None) => {
                    let reason = "this process left the cluster, and no verdict on its log is kept";
                    self.answer(index, Err(Error::UnknownOutcome(reason.into())));
                }
                (Stage::Executing | Stage::Queued | Stage::Logging(_), _) => {
                    self.answer(index, retry)
                }
                (Stage::Aborting | Stage::Applying(_) | Stage::Unlatching, _) => {}
            }
            self.slots[index].held.clear();
            self.end(index);
        }
    }
}
