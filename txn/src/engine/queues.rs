//! The queues in which a lane's transactions wait for a latch, oldest first.
//!
//! A queue's *head* has the latch, or looks at it. The others post no verb. Each is called when the one
//! before it has unlatched, unless it [inherits](super::passing) the latch sooner. Those that only read
//! need no turn of their own: they all go when a head has gone, just ahead of the next.
//!
//! A waiter may keep the latches that it has, but not in the way of an older waiter, and not while a rival has
//! the one that it wants. So waits form no cycle.
//!
//! A queue is only advice: the latch is taken as ever. One whose head stops looking is dissolved.

use std::collections::VecDeque;
use std::time::Duration;

use pandora_control::Time;
use pandora_marks::mark;
use pandora_rdma::{Batch, Span};

use super::LaneState;
use super::passing::Offer;
use super::slot::Stage;
use crate::object::Latch;
use crate::{Place, Result};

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

/// One transaction in a queue.
#[derive(Clone, Copy)]
pub(crate) struct Waiter {
    pub(crate) slot: usize,
    pub(crate) role: Role,
    pub(crate) guarded: Guarded,
    /// Whether this is the last latch that its call needs, so that it would not keep others waiting.
    pub(crate) is_ready: bool,
    /// When it is to look for itself, if its turn has not come.
    pub(crate) until: Time,
}

/// How a wait in a queue ends.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Call {
    /// It has the latch, and its batch has the object.
    Inherited(Span),
    /// Nobody is ahead, but the latch was taken just now. Pause, and then look.
    Pause,
    /// Look now.
    Look,
    /// Leave the latch free for a moment first, for readers or for other lanes.
    StandBack,
    /// A rival has the latch now, so decide again.
    Decide,
    /// An older waiter needs one of its latches.
    LetGo,
    /// The latch is the lane's again, or the tree has changed. See to the rest, and come back.
    Resume,
}

#[derive(Default)]
pub(super) struct WaitQueue {
    /// `None` if the queue is only a reminder that another lane has asked for the latch.
    pub(super) head: Option<usize>,
    pub(super) waiters: VecDeque<Waiter>,
    /// The latest image, while the latch may pass with it.
    pub(super) offer: Option<Offer>,
    pub(super) tenure_ends: Time,
    /// How many have stood in it.
    arrivals: u64,
    /// Who had the latch when the head last lost it.
    rival: Option<Latch>,
    /// When the latch last changed hands within the lane.
    moved_at: Time,
    /// When the head is to look next.
    due_at: Time,
}

/// A slot's part in the queues.
#[derive(Default)]
pub(super) struct Standing {
    /// Lower than that of any attempt which the lane began later.
    pub(super) ticket: u64,
    /// The ticket of the transaction's first attempt.
    pub(super) seniority: u64,
    /// The queues of which it may be the head.
    pub(super) heads: Vec<Place>,
    pub(super) waits_in: Option<(Place, Guarded)>,
    /// How its wait has ended, until it has heard.
    call: Option<Call>,
    /// The latches that it has asked for.
    pub(super) asked: Vec<Place>,
    pub(super) replied_at: Time,
    /// For how long the application has kept it with latches since it last read the requests.
    pub(super) kept_for: Duration,
    pub(super) is_reading_requests: bool,
}

impl Standing {
    /// The order of waiters, oldest first. No two are equal.
    fn order(&self) -> (u64, u64) {
        (self.seniority, self.ticket)
    }
}

impl LaneState {
    /// Gives a slot the `ticket` of its transaction's first attempt. That may have run in another lane, whose
    /// tickets say nothing here, which is only unfair.
    pub(crate) fn inherit_seniority(&mut self, index: usize, ticket: u64) {
        let standing = &mut self.slots[index].standing;
        assert!(standing.waits_in.is_none(), "the order in a queue never changes");
        standing.seniority = standing.seniority.min(ticket);
    }

    #[inline]
    pub(crate) fn has_queues(&self) -> bool {
        !self.queues.is_empty()
    }

    /// Whether there is a queue for `latch`, and this slot is neither its head nor the holder. A stale address
    /// can lead a transaction to a record that it has latched itself, which only a bid will show it.
    pub(crate) fn is_queue_ahead(&self, index: usize, latch: Place) -> bool {
        let has_other_head = self.queues.get(&latch).is_some_and(|queue| queue.head != Some(index));
        mark!("own-latch-has-queue" if has_other_head && self.holds(index, latch));
        has_other_head && !self.holds(index, latch)
    }

    /// The rival that has `latch`, if its queue knows of one, and for how long it is known not to have changed hands.
    pub(crate) fn queue_news(&self, latch: Place) -> (Option<Latch>, Duration) {
        let queue = self.queues.get(&latch).filter(|queue| queue.head.is_some());
        let Some(queue) = queue else { return (None, Duration::ZERO) };
        match queue.rival {
            Some(rival) => (Some(rival), self.holders.held_for(latch, rival)),
            None => (None, self.clock.now() - queue.moved_at),
        }
    }

    /// How many wait behind the head.
    pub(crate) fn queue_length(&self, latch: Place) -> usize {
        self.queues.get(&latch).map_or(0, |queue| queue.waiters.len())
    }

    /// The order in which to wait for latches. The busiest comes last, so that it is never kept during a wait.
    pub(crate) fn rank(&self, latch: Place) -> (u32, Place) {
        let arrivals = self.queues.get(&latch).map_or(0, |queue| queue.arrivals);
        ((1 + arrivals).ilog(4), latch)
    }

    /// Makes a slot the head of a new queue, unless there is one for `latch`.
    pub(crate) fn open_queue(&mut self, index: usize, latch: Place) {
        if matches!(self.slots[index].stage, Stage::Executing) && !self.queues.contains_key(&latch)
        {
            let tenure_ends = self.clock.now() + self.shared.settings.policy.tenure;
            self.queues.insert(latch, WaitQueue { tenure_ends, ..WaitQueue::default() });
            self.set_head(latch, index);
        }
    }

    pub(super) fn remember_request(&mut self, latch: Place) {
        self.queues.entry(latch).or_default();
    }

    /// Puts a slot in the queue for `latch`, which it has `seen` to be so, if it has looked.
    /// [`LaneState::take_call`] tells when to go on.
    pub(crate) fn join_queue(&mut self, latch: Place, waiter: Waiter, seen: Option<Latch>) {
        let index = waiter.slot;
        if !matches!(self.slots[index].stage, Stage::Executing) {
            return;
        }
        debug_assert!(!self.holds(index, latch), "nobody waits for a latch that it has");
        self.clock.read(&*self.shared.host);
        self.stop_waiting(index);
        self.stop_bidding(index, Some(latch));
        self.open_queue(index, latch);

        let rival = seen.filter(|&owner| !self.is_ours(owner) || owner.has_priority());
        let named = seen.filter(|_| rival.is_none()).map(Latch::slot);
        let holder = self.holder(latch, named).filter(|&holder| holder != index);
        let head = self.queues[&latch].head;
        match holder.or(head).unwrap_or(index) {
            first if first == index => return self.lead(latch, waiter, seen.is_some(), rival),
            first if Some(first) != head => {
                self.queues.get_mut(&latch).expect("it is open").offer = None;
                self.set_head(latch, first);
                self.note_win(first, latch);
            }
            _ => {}
        }

        let queue = self.queues.get_mut(&latch).expect("it is open");
        let order = |slot: usize| self.slots[slot].standing.order();
        let rank = queue.waiters.partition_point(|other| order(other.slot) < order(index));
        queue.waiters.insert(rank, waiter);
        queue.arrivals += 1;
        let head = queue.head.expect("somebody is ahead");
        self.slots[index].standing.waits_in = Some((latch, waiter.guarded));
        self.check_latches_of(index);
        self.check_latches_of(head);
        self.wake_heir(latch);
    }

    /// Steps down from the queues whose latch the slot does not have, `except` for one.
    pub(crate) fn stop_bidding(&mut self, index: usize, except: Option<Place>) {
        for latch in std::mem::take(&mut self.slots[index].standing.heads) {
            if Some(latch) == except || self.holds(index, latch) {
                self.slots[index].standing.heads.push(latch);
            } else {
                self.step_down(index, latch);
            }
        }
    }

    fn is_ours(&self, owner: Latch) -> bool {
        let process = self.session.as_ref().map(|session| session.author.process);
        Some(owner.process()) == process && owner.lane() == self.index
    }

    /// For a waiter that has nobody ahead of it. If it `has_looked`, it may have seen a `rival`.
    fn lead(&mut self, latch: Place, waiter: Waiter, has_looked: bool, rival: Option<Latch>) {
        let index = waiter.slot;
        if self.queues[&latch].head.is_none() {
            self.set_head(latch, index);
        }
        let queue = self.queues.get_mut(&latch).expect("it is open");
        let is_news = rival.is_some() && queue.rival.is_none();
        queue.rival = rival.or(queue.rival);
        let call = match queue.rival {
            None if self.clock.now() >= queue.tenure_ends && waiter.role != Role::Reader => {
                Call::StandBack
            }
            None if !has_looked => Call::Look,
            _ => Call::Pause,
        };
        self.call(index, call);
        if is_news {
            self.call_all(latch, Call::Decide, |lane, it| !lane.slots[it.slot].held.is_empty());
        }
    }

    /// For a head that is about to pause.
    pub(crate) fn expect_look(&mut self, latch: Place, at: Time) {
        self.queues.get_mut(&latch).into_iter().for_each(|queue| queue.due_at = at);
    }

    /// For a slot that has won `latch`.
    pub(super) fn note_win(&mut self, index: usize, latch: Place) {
        let Some(queue) = self.queues.get_mut(&latch).filter(|it| it.head == Some(index)) else {
            return;
        };
        let now = self.clock.now();
        let is_regained = queue.rival.take().is_some();
        if is_regained || now >= queue.tenure_ends {
            queue.tenure_ends = now + self.shared.settings.policy.tenure;
            queue.moved_at = now;
        }
        if is_regained {
            // They take their other latches all at once, and not one by one while they have this one.
            self.call_all(latch, Call::Resume, |_, waiter| !waiter.is_ready);
        }
    }

    /// Has a slot that waits let go of its latches, if an older one waits for any of the same kind.
    fn check_latches_of(&mut self, index: usize) {
        let standing = &self.slots[index].standing;
        let Some((_, guarded)) = standing.waits_in else { return };
        let is_older = |waiter: &Waiter| {
            waiter.guarded == guarded && self.slots[waiter.slot].standing.order() < standing.order()
        };
        let is_held_up = |queue: &WaitQueue| {
            queue.head == Some(index) && queue.waiters.front().is_some_and(is_older)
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
        slot.standing.replied_at = self.clock.now();
        slot.idleness.audits = 0;
        match slot.standing.waits_in {
            Some((latch, _)) => self.inherit(index, latch, batch).map(Call::Inherited).map(Ok),
            None => Some(Ok(slot.standing.call.take().unwrap_or(Call::Resume))),
        }
    }

    /// Takes a slot out of the queue in which it waits, if there is one.
    #[inline]
    pub(super) fn stop_waiting(&mut self, index: usize) {
        let Some((latch, _)) = self.slots[index].standing.waits_in.take() else { return };
        self.queues.get_mut(&latch).expect("it waits there").waiters.retain(|it| it.slot != index);
        self.wake_heir(latch);
    }

    pub(super) fn set_head(&mut self, latch: Place, index: usize) {
        let queue = self.queues.get_mut(&latch).expect("only a queue has a head");
        queue.head = Some(index);
        queue.moved_at = self.clock.now();
        queue.due_at = self.clock.now();
        let heads = &mut self.slots[index].standing.heads;
        if !heads.contains(&latch) {
            heads.push(latch);
        }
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
    pub(super) fn step_down(&mut self, index: usize, latch: Place) {
        if self.queues.get(&latch).is_none_or(|queue| queue.head != Some(index)) {
            return;
        }
        let has_readers = self.queues[&latch].waiters.iter().any(|it| it.role == Role::Reader);
        if has_readers {
            self.call_all(latch, Call::Look, |_, waiter| waiter.role == Role::Reader);
        }
        let queue = self.queues.get_mut(&latch).expect("it was there just now");
        queue.offer = None;
        let is_after_tenure = queue.rival.is_none() && self.clock.now() >= queue.tenure_ends;
        let call = if is_after_tenure || has_readers { Call::StandBack } else { Call::Look };
        let Some(next) = queue.waiters.pop_front() else {
            self.queues.remove(&latch);
            return;
        };
        self.set_head(latch, next.slot);
        self.call(next.slot, call);
    }

    /// For a slot that has changed a tree's shape, or found it changed. Those behind it must plan again.
    pub(crate) fn dissolve_queues_for_structure(&mut self, index: usize) {
        for latch in self.slots[index].standing.heads.clone() {
            if self.queues.get(&latch).is_some_and(|queue| queue.head == Some(index)) {
                self.call_all(latch, Call::Resume, |_, it| it.guarded == Guarded::Structure);
            }
        }
    }

    /// Takes the waiters that `is_meant` accepts out of a queue, and calls them.
    fn call_all(&mut self, latch: Place, call: Call, is_meant: impl Fn(&Self, &Waiter) -> bool) {
        let queue = self.queues.get_mut(&latch).expect("only a queue has waiters");
        let mut waiters = std::mem::take(&mut queue.waiters);
        waiters.retain(|waiter| {
            let is_called = is_meant(self, waiter);
            if is_called {
                self.call(waiter.slot, call);
            }
            !is_called
        });
        self.queues.get_mut(&latch).expect("it was there just now").waiters = waiters;
        self.wake_heir(latch);
    }

    /// Ends the wait of a slot that is in no queue any more.
    fn call(&mut self, index: usize, call: Call) {
        let slot = &mut self.slots[index];
        slot.standing.waits_in = None;
        slot.standing.call = Some(call);
        self.woken.extend(slot.waker.take());
    }

    /// Calls the waiters whose time is up, and dissolves the queues whose head has not been polled.
    pub(super) fn audit_queues(&mut self) {
        let now = self.clock.now();
        self.holders.audit(now, self.shared.settings.policy.patience);
        for latch in Vec::from_iter(self.queues.keys().copied()) {
            let WaitQueue { head, due_at, .. } = self.queues[&latch];
            let is_alive = match head {
                Some(head) if self.slots[head].in_flight || self.holds(head, latch) => true,
                Some(_) => now < due_at + self.shared.settings.policy.grace,
                None => (0..self.slots.len()).any(|slot| self.holds(slot, latch)),
            };
            mark!("queue-dissolved" if !is_alive && !self.queues[&latch].waiters.is_empty());
            self.call_all(latch, Call::Look, |_, waiter| !is_alive || now >= waiter.until);
            if !is_alive {
                self.queues.remove(&latch);
            }
        }
    }
}
