//! How many transactions of a lane may be retried at once.
//!
//! Transactions that share a thread hold their latches while the others run, so under contention each
//! one more makes the rest slower and likelier to conflict. The limit falls while attempts are being
//! wasted and rises while they are not. Those over it wait their turn, which costs nothing.
//!
//! It applies only to transactions that have conflicted. A first attempt may have nothing to do with
//! the hot keys, and must not queue behind those that do.

use std::collections::VecDeque;
use std::task::Waker;

use crate::object::Latch;

/// The limit never falls below this.
const LEAST_LIMIT: usize = 2;
const FIRST_LIMIT: usize = 32;
/// How many attempts end between adjustments, at least.
const WINDOW: usize = 64;
/// Where nothing waits, so many transactions begin before a task lets the thread's others run.
const STREAK: usize = 32;

pub(crate) struct Admission {
    /// Whether transactions run their verbs themselves.
    pub(super) is_direct: bool,
    /// Transactions begun since a task last yielded.
    streak: usize,
    /// What `active` and `called` may come to.
    limit: usize,
    /// Attempts that are executing.
    active: usize,
    /// Woken, and not yet back.
    called: usize,
    /// Those over the limit, in order of arrival.
    queue: VecDeque<Waker>,
    /// Attempts that have ended since the limit was last adjusted.
    ended: usize,
    /// Those of them that another transaction got in the way of.
    contended: usize,
    /// Whether an attempt has ended since the last audit.
    moved: bool,
}

impl Admission {
    pub(super) fn new() -> Admission {
        Admission {
            is_direct: false,
            streak: 0,
            limit: FIRST_LIMIT,
            active: 0,
            called: 0,
            queue: VecDeque::new(),
            ended: 0,
            contended: 0,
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
        self.is_direct && self.streak == 0
    }

    pub(crate) fn wait(&mut self, waker: &Waker) {
        self.queue.push_back(waker.clone());
    }

    pub(super) fn has_waiters(&self) -> bool {
        !self.queue.is_empty()
    }

    #[inline]
    pub(crate) fn enter(&mut self, has_waited: bool) {
        self.called = self.called.saturating_sub(has_waited.into());
        self.active += 1;
    }

    /// Ends an attempt that has entered, which was `contended` if another transaction got in its way.
    #[inline]
    pub(super) fn leave(&mut self, contended: bool, woken: &mut Vec<Waker>) {
        self.count(contended);
        self.active -= 1;
        self.moved = true;
        self.call(woken);
    }

    /// Ends a first attempt.
    #[inline]
    pub(super) fn pass(&mut self, contended: bool, woken: &mut Vec<Waker>) {
        self.count(contended);
        self.call(woken);
    }

    #[inline]
    fn count(&mut self, contended: bool) {
        self.ended += 1;
        self.contended += usize::from(contended);
        if self.ended >= WINDOW.max(self.limit) {
            // Where a round costs a system call, sharing it among many is worth more waste.
            let tolerated = if self.is_direct { self.ended / 16 } else { self.ended / 4 };
            if self.contended > tolerated {
                self.limit = LEAST_LIMIT.max(self.limit.min(self.active + self.called) * 3 / 4);
            } else if 3 * self.contended < 2 * tolerated {
                self.limit = Latch::SLOTS.min(self.limit + 1 + self.limit / 4);
            }
            self.ended = 0;
            self.contended = 0;
        }
    }

    /// Makes sure that nobody waits for long: the active may be idle, or waiting for the queued, and
    /// the called may have been cancelled.
    pub(super) fn audit(&mut self, woken: &mut Vec<Waker>) {
        if !std::mem::take(&mut self.moved) && self.has_waiters() {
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

    pub(super) fn wake_all(&mut self, woken: &mut Vec<Waker>) {
        woken.extend(self.queue.drain(..));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps 100 callers busy for a while, and returns how many run at once in the end.
    fn settle(admission: &mut Admission, contended: impl Fn(usize) -> bool) -> usize {
        let mut woken = Vec::new();
        for _ in 0..10_000 {
            while admission.active + admission.queue.len() < 100 {
                if admission.has_room() {
                    admission.enter(false)
                } else {
                    admission.wait(Waker::noop())
                }
            }
            admission.leave(contended(admission.active), &mut woken);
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
        let mut admission = Admission::new();
        let mut woken = Vec::new();
        (0..FIRST_LIMIT).for_each(|_| admission.enter(false));
        assert!(!admission.has_room());
        admission.wait(Waker::noop());
        admission.audit(&mut woken);
        assert_eq!(woken.len(), 1);
    }
}
