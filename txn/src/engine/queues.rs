//! The queues in which a lane's transactions wait for a latch, oldest first.
//!
//! A queue's *head* has the latch, or bids for it. The others post no verb. Each is called when the one
//! before it has unlatched, unless it [inherits](super::passing) the latch sooner. Those that only read
//! need no turn of their own: they all go when a head has gone, just ahead of the next.
//!
//! A waiter may keep the latches that it has, but not in the way of an older waiter, nor of any while its own
//! turn depends on another lane. So waits form no cycle within a lane, and one between lanes is short.
//!
//! A queue is only advice: the latch is taken as ever. One that stops moving is dissolved.

use std::collections::VecDeque;

use pandora_control::Time;
use pandora_marks::mark;
use pandora_rdma::{Batch, Span};

use super::LaneState;
use super::passing::Offer;
use super::slot::Stage;
use crate::{Address, Place, Result};

/// A queue survives so many audits with the same head.
const PATIENCE_AUDITS: u32 = 2;

/// What a latch guards. Whoever holds structure waits for no record, so the two kinds form no cycle.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Guarded {
    Record,
    /// A tree node, a descriptor or a free slot.
    Structure,
}

/// What a waiter will do when its turn comes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Reader,
    /// It takes the latch only with a CAS.
    Bidder,
    /// It may also inherit the latch.
    Heir,
}

/// An object that is waited for.
#[derive(Clone, Copy)]
pub(crate) struct Wanted {
    pub(crate) address: Address,
    pub(crate) guarded: Guarded,
    pub(crate) role: Role,
}

/// How a wait in a queue ends.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Call {
    /// It has the latch, and its batch has the object.
    Inherited(Span),
    /// Bid now.
    Next,
    /// The lane's tenure is over. See whether another has asked for the latch, and then bid.
    NextAfterTenure,
    /// Nobody was ahead: the latch is another lane's or process's, or has just been released.
    First,
    /// Give up the latches that others may need, and come again.
    LetGo,
    /// The queue has stopped moving.
    Stalled,
}

pub(super) struct WaitQueue {
    pub(super) wanted: Wanted,
    pub(super) head: usize,
    pub(super) waiters: VecDeque<Waiter>,
    /// The latest image, while the latch may pass with it.
    pub(super) offer: Option<Offer>,
    /// When other lanes last had a chance at the latch.
    tenure_began: Time,
    /// Whether the head's last bid was lost to another lane.
    has_lost_bid: bool,
    audits_with_this_head: u32,
}

#[derive(Clone, Copy)]
pub(super) struct Waiter {
    ticket: u64,
    pub(super) slot: usize,
    pub(super) role: Role,
    has_seen_audit: bool,
}

/// A slot's part in the queues.
#[derive(Default)]
pub(super) struct Standing {
    /// Lower than that of any transaction which the lane began later.
    pub(super) ticket: u64,
    /// The queues of which it may be the head.
    pub(super) heads: Vec<Place>,
    pub(super) waits_in: Option<Place>,
    /// How its wait has ended, until it has heard.
    call: Option<Call>,
}

impl LaneState {
    #[inline]
    pub(crate) fn has_queues(&self) -> bool {
        !self.queues.is_empty()
    }

    /// Whether there is a queue for `latch`, and another slot than this is its head.
    pub(crate) fn is_queue_ahead(&self, index: usize, latch: Place, guarded: Guarded) -> bool {
        self.queues.get(&latch).is_some_and(|it| it.wanted.guarded == guarded && it.head != index)
    }

    /// Makes a slot the head of a new queue, unless there is one for `latch`.
    pub(crate) fn open_queue(&mut self, index: usize, latch: Place, wanted: Wanted) {
        let slot = &mut self.slots[index];
        if matches!(slot.stage, Stage::Executing) && !self.queues.contains_key(&latch) {
            let queue = WaitQueue {
                wanted,
                head: index,
                waiters: VecDeque::new(),
                offer: None,
                tenure_began: self.clock.now(),
                has_lost_bid: false,
                audits_with_this_head: 0,
            };
            self.queues.insert(latch, queue);
            self.set_head(latch, index);
        }
    }

    /// Puts a slot in the queue for `latch`. `named` is the slot that the latch was seen to name, if that is
    /// one of this lane's. [`LaneState::take_call`] tells when to go on.
    pub(crate) fn join_queue(
        &mut self,
        index: usize,
        latch: Place,
        wanted: Wanted,
        named: Option<usize>,
    ) {
        if !matches!(self.slots[index].stage, Stage::Executing) {
            return;
        }
        self.stop_waiting(index);
        for other in std::mem::take(&mut self.slots[index].standing.heads) {
            if other == latch || self.holds(index, other) {
                self.slots[index].standing.heads.push(other);
            } else {
                self.step_down(index, other);
            }
        }
        self.slots[index].standing.call = None;

        let holder = self.holder(latch, named).filter(|&holder| holder != index);
        if holder.is_some() || wanted.role != Role::Reader {
            self.open_queue(index, latch, wanted);
        }
        let Some(queue) = self.queues.get_mut(&latch) else { return self.call(index, Call::First) };
        if let Some(holder) = holder.filter(|&holder| holder != queue.head) {
            queue.offer = None;
            self.set_head(latch, holder);
        } else if queue.head == index {
            queue.has_lost_bid = named.is_none();
            queue.tenure_began = self.clock.now();
            let followers = Vec::from_iter(queue.waiters.iter().map(|waiter| waiter.slot));
            followers.into_iter().for_each(|follower| self.check_latches_of(follower));
            return self.call(index, Call::First);
        }

        let queue = self.queues.get_mut(&latch).expect("it was there just now");
        let standing = &mut self.slots[index].standing;
        let ticket = standing.ticket;
        let rank = queue.waiters.partition_point(|other| other.ticket < ticket);
        let waiter = Waiter { ticket, slot: index, role: wanted.role, has_seen_audit: false };
        queue.waiters.insert(rank, waiter);
        standing.waits_in = Some(latch);
        let head = queue.head;
        self.check_latches_of(index);
        self.check_latches_of(head);
        self.wake_heir(latch);
    }

    /// Has a slot that waits let go of its latches, if it may not keep them.
    fn check_latches_of(&mut self, index: usize) {
        let standing = &self.slots[index].standing;
        let Some(latch) = standing.waits_in.filter(|_| !standing.heads.is_empty()) else { return };
        let awaited = &self.queues[&latch];
        let is_elsewhere = awaited.has_lost_bid && !self.holds(awaited.head, latch);
        let is_held_up = |queue: &WaitQueue| {
            let comes_first = |waiter: &Waiter| is_elsewhere || waiter.ticket < standing.ticket;
            queue.head == index
                && queue.wanted.guarded == awaited.wanted.guarded
                && queue.waiters.front().is_some_and(comes_first)
        };
        if standing.heads.iter().filter_map(|other| self.queues.get(other)).any(is_held_up) {
            mark!("waiter-makes-way");
            self.stop_waiting(index);
            self.call(index, Call::LetGo);
        }
    }

    /// How the slot's wait has ended, once it has. An object that it inherits is put in `batch`.
    pub(crate) fn take_call(&mut self, index: usize, batch: &mut Batch) -> Option<Result<Call>> {
        let slot = &mut self.slots[index];
        if !matches!(slot.stage, Stage::Executing) {
            return Some(Err(slot.interruption().into()));
        }
        match slot.standing.waits_in {
            Some(latch) => self.inherit(index, latch, batch).map(Call::Inherited).map(Ok),
            None => Some(Ok(slot.standing.call.take().unwrap_or(Call::LetGo))),
        }
    }

    /// Takes a slot out of the queue in which it waits, if there is one.
    #[inline]
    pub(super) fn stop_waiting(&mut self, index: usize) {
        let Some(latch) = self.slots[index].standing.waits_in.take() else { return };
        let waiters = &mut self.queues.get_mut(&latch).expect("it waits there").waiters;
        let rank = waiters.iter().position(|waiter| waiter.slot == index);
        waiters.remove(rank.expect("it waits there"));
        self.wake_heir(latch);
    }

    pub(super) fn set_head(&mut self, latch: Place, index: usize) {
        let queue = self.queues.get_mut(&latch).expect("only a queue has a head");
        queue.head = index;
        queue.has_lost_bid = false;
        queue.audits_with_this_head = 0;
        let heads = &mut self.slots[index].standing.heads;
        if !heads.contains(&latch) {
            heads.push(latch);
        }
    }

    pub(super) fn is_tenure_over(&self, queue: &WaitQueue) -> bool {
        self.clock.now() - queue.tenure_began >= self.shared.settings.policy.tenure
    }

    /// For a slot that has posted its unlatches.
    #[inline]
    pub(super) fn leave_queues(&mut self, index: usize) {
        self.stop_waiting(index);
        while let Some(latch) = self.slots[index].standing.heads.pop() {
            self.step_down(index, latch);
        }
    }

    /// If the slot is the head of the queue for `latch`, calls the readers and the next head.
    pub(crate) fn step_down(&mut self, index: usize, latch: Place) {
        let Some(queue) = self.queues.get(&latch).filter(|it| it.head == index) else { return };
        let is_tenure_over = self.is_tenure_over(queue);
        let queue = self.queues.get_mut(&latch).expect("it was there just now");
        let is_reader = |waiter: &Waiter| waiter.role == Role::Reader;
        let readers = Vec::from_iter(queue.waiters.iter().copied().filter(is_reader));
        queue.waiters.retain(|waiter| !is_reader(waiter));
        queue.offer = None;
        if is_tenure_over {
            queue.tenure_began = self.clock.now();
        }
        let next = queue.waiters.pop_front();
        readers.into_iter().for_each(|reader| self.call(reader.slot, Call::Next));
        let Some(next) = next else {
            self.queues.remove(&latch);
            return;
        };
        self.set_head(latch, next.slot);
        self.call(next.slot, if is_tenure_over { Call::NextAfterTenure } else { Call::Next });
    }

    /// For a slot that has changed a tree's shape, or found it changed. Those behind it must plan again.
    pub(crate) fn dissolve_queues_for_structure(&mut self, index: usize) {
        for latch in self.slots[index].standing.heads.clone() {
            let is_it =
                |it: &WaitQueue| it.head == index && it.wanted.guarded == Guarded::Structure;
            if self.queues.get(&latch).is_some_and(is_it) {
                self.dissolve(latch, Call::LetGo);
            }
        }
    }

    fn dissolve(&mut self, latch: Place, call: Call) {
        let queue = self.queues.remove(&latch).expect("a queue is dissolved once");
        queue.waiters.into_iter().for_each(|waiter| self.call(waiter.slot, call));
    }

    /// Ends the wait of a slot that is in no queue any more.
    fn call(&mut self, index: usize, call: Call) {
        let slot = &mut self.slots[index];
        slot.standing.waits_in = None;
        slot.standing.call = Some(call);
        self.woken.extend(slot.waker.take());
    }

    /// Dissolves the queues whose head is idle, or is stuck behind a latch that stays held. In the others,
    /// nobody waits with latches from one audit to the next.
    pub(super) fn audit_queues(&mut self) {
        let mut stalled = Vec::new();
        let mut overdue = Vec::new();
        for (&latch, queue) in &mut self.queues {
            queue.audits_with_this_head += 1;
            stalled.extend((queue.audits_with_this_head > PATIENCE_AUDITS).then_some(latch));
            for waiter in &mut queue.waiters {
                let is_late = std::mem::replace(&mut waiter.has_seen_audit, true);
                let has_latches = !self.slots[waiter.slot].held.is_empty();
                overdue.extend((is_late && has_latches).then_some(waiter.slot));
            }
        }
        for index in overdue {
            mark!("waiter-lets-go-at-audit");
            self.stop_waiting(index);
            self.call(index, Call::LetGo);
        }
        stalled.into_iter().for_each(|latch| self.dissolve(latch, Call::Stalled));
    }
}
