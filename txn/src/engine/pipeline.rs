//! The part of a transaction that does not depend on its caller: log, apply and unlatch.
//!
//! The lane, not the transaction, knows which latches each coordinator holds, and takes a commit
//! through these steps. So a dropped future, a panic or a barrier can end a transaction at any point
//! and leave nothing behind.

use std::time::Duration;

use pandora_control::{Time, Verdict};
use pandora_marks::{mark, planted};
use pandora_rdma::{Batch, LinkSet, Op, Span, WORD};

use super::LaneState;
use super::slot::{OUTER_SLOTS, Stage};
use crate::log;
use crate::metrics::Traffic;
use crate::object::{IMAGE_OFFSET, Latch};
use crate::{Address, Conflict, Error, Place, Result};

/// A batch larger than this is not kept for reuse.
const KEPT_BATCH_BYTES: usize = 64 << 10;
/// An entry that has waited this long for log space makes the other lanes wait behind it.
const LOG_PATIENCE: Duration = Duration::from_millis(1);

impl LaneState {
    /// Moves a slot on as far as it can go. A verb that failed is never posted again: the slot stays
    /// where it is until the view removes that node or evicts this process.
    pub(super) fn advance(&mut self, index: usize) {
        let was_first = self.logging.front() == Some(&index);
        self.advance_one(index);
        // Later entries may have been waiting for this one.
        let mut last = index;
        while was_first && let Some(&next) = self.logging.front().filter(|&&next| next != last) {
            self.advance_one(next);
            last = next;
        }
    }

    #[inline]
    fn advance_one(&mut self, index: usize) {
        while let slot = &mut self.slots[index]
            && !slot.in_flight
        {
            let failed = slot.batch.as_ref().map_or(LinkSet::default(), |batch| batch.failed());
            let reached_all = self.links.excuses(failed);
            match slot.stage {
                Stage::Executing => {
                    self.woken.extend(slot.waker.take());
                    if slot.behind.is_some() && self.holds_recalled_latch(index) {
                        self.abort(index);
                    }
                    return;
                }
                // An heir's images must land after its giver's.
                Stage::Logging(run) if reached_all && self.logging.front() == Some(&index) => {
                    self.logging.pop_front();
                    self.answer(index, Ok(()));
                    self.answer_followers(index, run);
                    self.apply(index);
                }
                Stage::Applying(run) if reached_all => {
                    self.give_back_log_space(run);
                    if !self.chains.is_empty() || planted!("release-ignores-chain") {
                        self.leave_chains(index);
                    }
                    if !self.slots[index].followers.is_empty() {
                        self.unlatch_followers(index);
                    }
                    self.unlatch(index);
                }
                // A WRITE that failed may land yet, and the latches are what make that harmless.
                Stage::Aborting if reached_all || slot.is_observer => self.unlatch(index),
                Stage::Unlatching if slot.standing.is_reading_requests => self.hear_requests(index),
                Stage::Unlatching | Stage::Ended => return self.end(index),
                Stage::Aborting | Stage::Queued | Stage::Logging(_) | Stage::Applying(_) => return,
            }
        }
    }

    /// Takes log space for the entry, and has it written there. Returns false if there is none now.
    #[inline]
    pub(super) fn try_log(&mut self, index: usize) -> bool {
        let session = self.session.as_ref().expect("a member logs");
        let slot = &mut self.slots[index];
        assert!(matches!(slot.stage, Stage::Queued), "only a validated transaction logs");
        assert!(!self.closing, "nothing is logged in an epoch whose barrier has begun");
        let entry = slot.batch.as_ref().expect("a queued slot has its entry").reserved();
        let Some(run) =
            session.log_space.take(self.index, entry.len as usize, &mut self.log_sequence)
        else {
            return false;
        };
        if self.may_share(run) {
            self.begin_logging(index, run);
            self.slots[index].in_flight = true;
            self.unsent.slots.push(index);
        } else {
            self.post_unsent();
            self.begin_logging(index, run);
            self.post_to_cells(index);
        }
        true
    }

    /// From here on the transaction cannot abort, and its latches can pass.
    #[inline]
    pub(super) fn begin_logging(&mut self, index: usize, run: log::Run) {
        self.slots[index].stage = Stage::Logging(run);
        self.logging.push_back(index);
        self.wake_heirs(index);
    }

    /// Writes the slot's entry to its log space on every log replica.
    #[inline]
    pub(super) fn post_to_cells(&mut self, index: usize) {
        let session = self.session.as_ref().expect("a member logs");
        let slot = &mut self.slots[index];
        let Stage::Logging(run) = slot.stage else { panic!("it has log space") };
        let mut batch = slot.batch.take().expect("it has its entry");
        let entry = batch.reserved();
        let latch = Latch::new(session.author.process, self.index, index);
        log::seal(batch.bytes_mut(entry), session.author, run.id, latch);
        let offset = log::offset(&session.layout.geometry, session.log_offset, run.id.slot);
        session.log_links.iter().for_each(|link| batch.write_span(link, offset, entry));
        self.post(index, batch);
        self.advance(index);
    }

    #[inline]
    pub(super) fn retry_log_queue(&mut self) {
        while let Some(&index) = self.log_queue.front() {
            if !self.try_log(index) {
                return self.note_log_refusal();
            }
            self.log_queue.pop_front();
            self.end_log_wait();
        }
    }

    #[cold]
    fn note_log_refusal(&mut self) {
        let now = self.clock.now();
        if now - *self.log_refused_since.get_or_insert(now) >= LOG_PATIENCE {
            mark!("log-space-reserved");
            self.session.as_ref().expect("a member logs").log_space.reserve(self.index);
        }
    }

    /// Notes that the first in the queue has left it.
    pub(super) fn end_log_wait(&mut self) {
        if self.log_refused_since.take().is_some() {
            self.session.as_ref().expect("a member logs").log_space.cancel_reservation(self.index);
        }
    }

    #[inline]
    pub(super) fn answer(&mut self, index: usize, outcome: Result<()>) {
        let slot = &mut self.slots[index];
        slot.outcome = Some(outcome);
        self.woken.extend(slot.waker.take());
    }

    /// Writes what has changed of each image to every replica, straight from the entry's bytes.
    #[inline]
    fn apply(&mut self, index: usize) {
        let session = self.session.as_ref().expect("a member applies");
        if let Some(receipts) = self.slots[index].receipts.take() {
            let batch = self.slots[index].batch.as_ref().expect("the log write has come back");
            self.hear_receipts(session, batch, receipts);
        }
        let slot = &mut self.slots[index];
        let Stage::Logging(run) = slot.stage else { panic!("only what is logged is applied") };
        let mut batch = slot.batch.take().expect("the log write has come back");
        assert!(self.links.excuses(batch.failed()), "every log replica has the entry");
        batch.clear_verbs();
        let mut at = log::HEADER_BYTES;
        let entry = Span::of(0..log::sealed_len(batch.bytes(batch.reserved())));
        while let Some(image) = log::image_at(batch.bytes(entry), at) {
            at = image.span.range().end;
            if image.address == Address::TOMBSTONE {
                continue;
            }
            let (head, tail) = image.changes();
            for Place { link, offset } in session.placement.replicas(image.address) {
                batch.write_span(link, offset + IMAGE_OFFSET, head);
                if tail.len > 0 {
                    let within = IMAGE_OFFSET + u64::from(tail.start - head.start);
                    batch.write_span(link, offset + within, tail);
                }
            }
        }
        assert_eq!(at, entry.len as usize, "an entry is applied whole");
        if planted!("unlatch-before-backups") {
            slot.held.drain(..).for_each(|at| batch.write(at.link, at.offset, &[0; WORD]));
        }
        slot.stage = Stage::Applying(run);
        self.post(index, batch);
    }

    /// Releases just the latches that the slot won, where it won them.
    #[inline(always)]
    pub(super) fn unlatch(&mut self, index: usize) {
        let slot = &mut self.slots[index];
        assert!(
            matches!(slot.stage, Stage::Applying(_) | Stage::Aborting) && !slot.in_flight,
            "latches go only once every image has landed, or when there will be none"
        );
        slot.stage = Stage::Unlatching;
        if !slot.held.is_empty() || !slot.standing.asked.is_empty() {
            self.post_unlatches(index, 0);
        }
        self.leave_queues(index);
    }

    /// Releases all but the first `kept` of the slot's latches.
    #[inline(always)]
    pub(super) fn post_unlatches(&mut self, index: usize, kept: usize) {
        if !self.chains.is_empty() {
            let mut latches = self.slots[index].held.split_off(kept);
            latches.retain(|&place| self.may_unlatch(index, place));
            self.slots[index].held.append(&mut latches);
        }
        let slot = &mut self.slots[index];
        let mut batch = slot.batch.take().unwrap_or_default();
        batch.clear();
        let free = batch.reserve(WORD);
        batch.bytes_mut(free).copy_from_slice(&Latch::FREE.0.to_le_bytes());
        slot.held.drain(kept..).for_each(|place| batch.write_span(place.link, place.offset, free));
        if matches!(slot.stage, Stage::Unlatching) && self.has_requests_to_settle(index) {
            self.settle_requests(index, &mut batch);
        }
        match batch.verbs().is_empty() {
            true => self.slots[index].batch = Some(batch),
            false => self.post(index, batch),
        }
    }

    /// Ends the slot's transaction, and frees the slot if its coordinator has gone and no latch names it.
    #[inline(always)]
    pub(super) fn end(&mut self, index: usize) {
        let slot = &mut self.slots[index];
        assert!(slot.held.is_empty() && !slot.in_flight, "a transaction leaves nothing behind");
        slot.stage = Stage::Ended;
        if !slot.attached && slot.giving.named_by == 0 {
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
    pub(super) fn abort(&mut self, index: usize) {
        let stage = self.slots[index].stage;
        if let Stage::Queued = stage {
            if self.log_queue.front() == Some(&index) {
                self.end_log_wait();
            }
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

    /// Runs the batch of a commit or an abort if the port can, and otherwise queues it. The caller
    /// advances the slot.
    #[inline(always)]
    pub(super) fn post(&mut self, index: usize, mut batch: Box<Batch>) {
        self.slots[index].traffic.count(Traffic::of(&batch));
        if !self.links.port.is_direct() {
            return self.queue(index, batch);
        }
        self.links.port.run(&mut batch);
        self.slots[index].batch = Some(batch);
    }

    #[inline(never)]
    pub(super) fn queue(&mut self, index: usize, mut batch: Box<Batch>) {
        let slot = &mut self.slots[index];
        slot.in_flight = true;
        slot.posted_at = self.clock.now();
        batch.tag = index as u32;
        self.links.port.post(batch);
    }

    /// Takes in completed batches, and says whether there were any.
    pub(super) fn absorb_completions(&mut self) -> bool {
        let mut any = false;
        while let Some(batch) = self.links.port.completed() {
            any = true;
            self.absorb_batch(batch);
        }
        self.retry_log_queue();
        any
    }

    #[inline]
    fn absorb_batch(&mut self, batch: Box<Batch>) {
        let index = batch.tag as usize;
        let slot = &self.slots[index];
        if let Stage::Executing | Stage::Aborting = slot.stage {
            let posted_at = slot.posted_at;
            if batch.failed().is_empty() && !batch.verbs().is_empty() {
                self.latency.sample(|| self.shared.host.now() - posted_at);
            }
            self.note_round(index, &batch, posted_at);
        }
        self.take_back(batch);
        self.advance(index);
    }

    /// Returns a batch from the port to its slot.
    #[inline]
    fn take_back(&mut self, batch: Box<Batch>) {
        let slot = &mut self.slots[batch.tag as usize];
        assert!(slot.in_flight, "only what was posted completes");
        slot.in_flight = false;
        slot.batch = Some(batch);
    }

    /// Notes the latches that a transaction's round has won, and the nodes that it has reached.
    #[inline]
    pub(super) fn note_round(&mut self, index: usize, batch: &Batch, posted_at: Time) {
        let failed = batch.failed();
        for verb in batch.verbs().iter().filter(|verb| !failed.contains(verb.link)) {
            self.lease.confirm(verb.link, posted_at);
            if verb.op == Op::Cas
                && (batch.swapped(verb.span) || planted!("abort-frees-others-latches"))
            {
                let latch = Place { link: verb.link, offset: verb.offset };
                self.slots[index].held.push(latch);
                if self.has_queues() {
                    self.note_win(index, latch);
                }
            }
        }
        if !self.slots[index].held.is_empty() {
            self.slots[index].standing.replied_at = self.rough_time();
        }
    }

    /// For an eviction, once the links are closed: ends every transaction without another verb.
    /// One that was logging takes the verdict.
    pub(super) fn end_all(&mut self, verdict: Option<&Verdict>) {
        self.end_log_wait();
        self.log_queue.clear();
        self.logging.clear();
        self.end_all_sharing();
        self.end_all_chains();
        while let Some(batch) = self.links.port.completed() {
            self.take_back(batch);
        }
        for index in 0..self.slots.len() {
            match self.slots[index].stage {
                Stage::Ended => continue,
                Stage::Logging(run) => self.answer(index, outcome_of(run, verdict)),
                Stage::Executing | Stage::Queued => {
                    self.answer(index, Err(Conflict::Reconfigured.into()));
                }
                Stage::Aborting | Stage::Applying(_) | Stage::Unlatching => {}
            }
            self.slots[index].held.clear();
            self.slots[index].standing.asked.clear();
            self.slots[index].standing.is_reading_requests = false;
            self.leave_queues(index);
            self.end(index);
        }
    }
}

/// What became of an entry that was being logged when its process left the cluster.
fn outcome_of(run: log::Run, verdict: Option<&Verdict>) -> Result<()> {
    match verdict {
        Some(verdict) if verdict.committed.contains(&run.id) => {
            mark!("verdict-commits");
            Ok(())
        }
        Some(_) => {
            mark!("verdict-aborts");
            Err(Conflict::Reconfigured.into())
        }
        None => {
            let reason = "this process left the cluster, and no verdict on its log is kept";
            Err(Error::UnknownOutcome(reason.into()))
        }
    }
}
