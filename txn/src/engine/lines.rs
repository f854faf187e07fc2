//! Lines, in which a lane's transactions wait for a hot record.
//!
//! Over a network a latch is held for three round trips, and rivals that retry at random leave it idle
//! for longer than that. So those of one lane stand in line, oldest first and holding nothing. Only
//! the *head* bids. The next is woken as the head's images are posted, and is handed the latch. If the
//! head aborts, the next is woken as its unlatch is posted, and the CAS runs right behind that.
//!
//! Those that only want to read the record need no turn of their own. They all go when the head has gone,
//! just ahead of the next.
//!
//! A line is only advice: the latch is taken as ever. One that stops moving is dissolved.

use std::collections::{BTreeMap, VecDeque};

use pandora_control::Time;

use super::LaneState;
use super::slot::Stage;
use crate::{Place, Result};

/// After so many heads in a row, one leaves a gap in which another lane or process can take the latch.
const STREAK: u32 = 8;
/// A line survives so many audits with the same head.
const PATIENCE_AUDITS: u32 = 2;

/// The lines of one lane, by latch.
#[derive(Default)]
pub(super) struct Lines(BTreeMap<Place, Line>);

struct Line {
    head: usize,
    /// Slots, and when their transactions began.
    waiters: VecDeque<(Time, usize)>,
    readers: Vec<usize>,
    heads_so_far: u32,
    audits_with_this_head: u32,
}

/// A slot's part in the lines.
#[derive(Default)]
pub(super) struct Standing {
    /// The lines that it may head or wait in.
    lines: Vec<Place>,
    /// How its wait has ended, until it has heard.
    call: Option<Call>,
}

/// How a wait in line ends.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Call {
    /// Bid now.
    Next,
    /// Let a round trip pass, and then bid.
    NextAfterGap,
    /// Nobody was ahead: the latch is another lane's or process's, or has just been released.
    First,
    /// The line has been dissolved.
    Stalled,
}

impl Lines {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl LaneState {
    /// Takes a slot out of any other line, and puts it in the one for `latch`. `owner` is the slot that
    /// was seen to have the latch, if that is one of this lane's. [`LaneState::take_call`] tells when to go on.
    pub(crate) fn join_line(
        &mut self,
        index: usize,
        began: Time,
        latch: Place,
        owner: Option<usize>,
        only_reads: bool,
    ) {
        let has_latch = |&owner: &usize| {
            owner != index && self.slots.get(owner).is_some_and(|it| it.held.contains(&latch))
        };
        let owner = owner.filter(has_latch);
        self.slots[index].standing.lines.retain(|&other| other != latch);
        self.leave_lines(index);
        self.slots[index].standing = Standing { lines: vec![latch], call: None };

        if only_reads && owner.is_none() && !self.lines.0.contains_key(&latch) {
            self.slots[index].standing.call = Some(Call::First);
            return;
        }
        let line = self.lines.0.entry(latch).or_insert_with(|| Line {
            head: index,
            waiters: VecDeque::new(),
            readers: Vec::new(),
            heads_so_far: 0,
            audits_with_this_head: 0,
        });
        if line.head == index {
            let Some(owner) = owner else {
                self.slots[index].standing.call = Some(Call::First);
                return;
            };
            line.head = owner;
            line.audits_with_this_head = 0;
            self.slots[owner].standing.lines.push(latch);
        }
        if only_reads {
            return line.readers.push(index);
        }
        let rank = line.waiters.partition_point(|&(other, _)| other <= began);
        line.waiters.insert(rank, (began, index));
    }

    /// How the slot's wait in line has ended, once it has.
    pub(crate) fn take_call(&mut self, index: usize) -> Option<Result<Call>> {
        let slot = &mut self.slots[index];
        match slot.stage {
            Stage::Executing => slot.standing.call.take().map(Ok),
            _ => Some(Err(slot.interruption().into())),
        }
    }

    /// For a slot that has posted its images: calls the next in its line early, for a hand-over.
    #[inline]
    pub(super) fn call_heir(&mut self, giver: usize) {
        let Some(&place) = self.slots[giver].standing.lines.last() else { return };
        let Some(line) = self.lines.0.get(&place) else { return };
        // Readers and other lanes need a moment in which the latch is free.
        let may_hand_over = line.head == giver
            && line.readers.is_empty()
            && !(line.heads_so_far + 1).is_multiple_of(STREAK);
        if let Some(&(_, heir)) = line.waiters.front().filter(|_| may_hand_over) {
            self.slots[giver].standing.lines.pop();
            self.leave_line(giver, place);
            self.slots[heir].handover.offer(giver, place);
        }
    }

    /// For a slot that has posted its unlatches, or is about to.
    #[inline]
    pub(super) fn leave_lines(&mut self, index: usize) {
        while let Some(latch) = self.slots[index].standing.lines.pop() {
            self.leave_line(index, latch);
        }
    }

    #[inline(never)]
    fn leave_line(&mut self, index: usize, latch: Place) {
        let Some(line) = self.lines.0.get_mut(&latch) else { return };
        line.waiters.retain(|&(_, waiter)| waiter != index);
        line.readers.retain(|&reader| reader != index);
        if line.head != index {
            return;
        }
        for reader in std::mem::take(&mut line.readers) {
            self.call(reader, Call::Next);
        }
        let line = self.lines.0.get_mut(&latch).expect("it was there just now");
        let Some((_, next)) = line.waiters.pop_front() else {
            self.lines.0.remove(&latch);
            return;
        };
        line.head = next;
        line.heads_so_far += 1;
        line.audits_with_this_head = 0;
        let is_gap_due = line.heads_so_far.is_multiple_of(STREAK);
        self.call(next, if is_gap_due { Call::NextAfterGap } else { Call::Next });
    }

    fn call(&mut self, index: usize, call: Call) {
        let slot = &mut self.slots[index];
        slot.standing.call = Some(call);
        self.woken.extend(slot.waker.take());
    }

    /// Dissolves the lines whose head is idle, or is stuck behind a latch that stays held.
    pub(super) fn audit_lines(&mut self) {
        let is_stalled = |_: &Place, line: &mut Line| {
            line.audits_with_this_head += 1;
            line.audits_with_this_head > PATIENCE_AUDITS
        };
        let stalled = self.lines.0.extract_if(.., is_stalled);
        let all_in =
            |(_, line): (_, Line)| line.waiters.into_iter().map(|(_, it)| it).chain(line.readers);
        for waiter in Vec::from_iter(stalled.flat_map(all_in)) {
            self.call(waiter, Call::Stalled);
        }
    }
}
