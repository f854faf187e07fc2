//! How many transactions of a lane may execute at once.
//!
//! Transactions that share a thread hold their latches while the others run, so under contention each
//! one more makes the rest slower and likelier to conflict. The limit falls while attempts are being
//! wasted and rises while they are not. Those over it wait their turn, which costs nothing.

use std::collections::VecDeque;
use std::task::Waker;

use crate::object::Latch;

const LEAST: usize = 2;
const FIRST: usize = 32;
/// How many attempts end between adjustments, at least.
const WINDOW: usize = 64;
/// Where nothing waits, so many transactions begin before a task lets the thread's others run.
const STREAK: usize = 32;

pub(crate) struct Admission {
    /// Whether transactions run their verbs themselves.
    pub(super) rounds_are_free: bool,
    /// Transactions begun since a task last yielded.
    streak: usize,
    limit: usize,
    active: usize,
    /// Woken, and not yet back.
    called: usize,
    queue: VecDeque<Waker>,
    ended: usize,
    troubled: usize,
    /// Whether an attempt has ended since the last audit.
    moved: bool,
}

impl Admission {
    pub(super) fn new() -> Admission {
        let queue = VecDeque::new();
        Admission {
            rounds_are_free: false,
            streak: 0,
            limit: FIRST,
            active: 0,
            called: 0,
            queue,
            ended: 0,
            troubled: 0,
            moved: false,
        }
    }

    /// Whether a newcomer can begin without passing anybody.
    #[inline]
    pub(crate) fn has_room(&self) -> bool {
        self.queue.is_empty() && self.active + self.called < self.limit
    }

    /// Counts a transaction that is about to begin, and says whether its task should yield first.
    #[inline]
    pub(crate) fn ends_streak(&mut self) -> bool {
        self.streak = (self.streak + 1) % STREAK;
        self.rounds_are_free && self.streak == 0
    }

    pub(crate) fn wait(&mut self, waker: &Waker) {
        self.queue.push_back(waker.clone());
    }

    pub(super) fn is_waited_for(&self) -> bool {
        !self.queue.is_empty()
    }

    #[inline]
    pub(crate) fn enter(&mut self, has_waited: bool) {
        self.called = self.called.saturating_sub(has_waited.into());
        self.active += 1;
    }

    /// Ends an attempt, which was `troubled` if another transaction got in its way.
    #[inline]
    pub(super) fn leave(&mut self, troubled: bool, woken: &mut Vec<Waker>) {
        (self.ended, self.troubled) = (self.ended + 1, self.troubled + usize::from(troubled));
        if self.ended >= WINDOW.max(self.limit) {
            // Where a round costs a system call, sharing it among many is worth more waste.
            let tolerated = if self.rounds_are_free { self.ended / 16 } else { self.ended / 4 };
            if self.troubled > tolerated {
                self.limit = LEAST.max(self.limit.min(self.active + self.called) * 3 / 4);
            } else if 3 * self.troubled < 2 * tolerated {
                self.limit = Latch::SLOTS.min(self.limit + 1 + self.limit / 4);
            }
            (self.ended, self.troubled) = (0, 0);
        }
        (self.active, self.moved) = (self.active - 1, true);
        self.call(woken);
    }

    /// Makes sure that nobody waits for long: the active may be idle, or waiting for the queued, and
    /// the called may have been cancelled.
    pub(super) fn audit(&mut self, woken: &mut Vec<Waker>) {
        if !std::mem::take(&mut self.moved) && self.is_waited_for() {
            self.limit = 2 * self.limit.max(self.active).min(Latch::SLOTS);
        }
        self.called = 0;
        self.call(woken);
    }

    #[inline]
    fn call(&mut self, woken: &mut Vec<Waker>) {
        while self.active + self.called < self.limit
            && let Some(waker) = self.queue.pop_front()
        {
            self.called += 1;
            woken.push(waker);
        }
    }

    pub(super) fn call_all(&mut self, woken: &mut Vec<Waker>) {
        woken.extend(self.queue.drain(..));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps 100 callers busy for a while, and returns how many run at once in the end.
    fn settle(admission: &mut Admission, troubled: impl Fn(usize) -> bool) -> usize {
        let mut woken = Vec::new();
        for _ in 0..10_000 {
            while admission.active + admission.queue.len() < 100 {
                if admission.has_room() {
                    admission.enter(false)
                } else {
                    admission.wait(Waker::noop())
                }
            }
            admission.leave(troubled(admission.active), &mut woken);
            woken.drain(..).for_each(|_| admission.enter(true));
        }
        admission.active
    }

    #[test]
    fn the_limit_finds_the_concurrency_at_which_trouble_begins() {
        let mut admission = Admission::new();
        assert!((6..=13).contains(&settle(&mut admission, |active| active > 10)));
        assert_eq!(settle(&mut admission, |_| false), 99);
    }

    #[test]
    fn those_who_never_finish_keep_nobody_out() {
        let (mut admission, mut woken) = (Admission::new(), Vec::new());
        (0..FIRST).for_each(|_| admission.enter(false));
        assert!(!admission.has_room());
        admission.wait(Waker::noop());
        admission.audit(&mut woken);
        assert_eq!(woken.len(), 1);
    }
}
