//! Who waits for the disk.
//!
//! A process writes a *ticket* in its log's header, and each archive answers with it once all that was
//! acknowledged before is on its disk. Callers that wait at the same time share tickets, and one of
//! them polls for all.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::task::{Poll, Waker};
use std::time::Duration;

use pandora_control::{Durability, ProcessId, Role, Time};
use pandora_marks::planted;
use parking_lot::Mutex;

use super::Engine;
use crate::object::Version;
use crate::{Error, Result};

/// A caller that has not polled for this long may be unpolled itself, and another takes over.
const POLLER_PATIENCE: Duration = Duration::from_millis(10);

/// One poll wakes this share of the callers that have their answer, or at least so many. Thousands
/// that began their next transactions at once would mostly conflict.
const RELEASE_DIVISOR: usize = 32;
const LEAST_RELEASE: usize = 64;

/// Whether transactions wait for the disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SyncCommits {
    /// They do not.
    No,
    /// They do.
    Yes,
    /// They do, and no other process changes any row, so this one knows which reads need not. That lapses
    /// for as long as it [has a guest](Engine::expect_guest).
    Alone,
}

/// What of a transaction has to be on disk.
#[derive(Clone, Copy, Default)]
pub struct Footprint {
    /// Whether it committed a write.
    pub has_written: bool,
    /// The highest version that it read.
    pub newest: Version,
}

impl Footprint {
    /// For a call that may have read anything.
    pub const ANY_READ: Footprint = Footprint { has_written: false, newest: Version(u64::MAX - 1) };
    /// For one that has written.
    pub const ANY_WRITE: Footprint = Footprint { has_written: true, ..Footprint::ANY_READ };
}

#[derive(Default)]
pub(crate) struct Tickets {
    state: Mutex<State>,
    /// For [`SyncCommits::Alone`]: the bits of the lowest stamp that may not be on disk, inverted, so
    /// that zero is none.
    unsynced: AtomicU64,
    /// Whether the state has any.
    has_guests: AtomicBool,
    /// How many calls have not ended. Lanes are audited while there are any.
    calls: AtomicUsize,
}

#[derive(Default)]
struct State {
    /// No higher ticket has been written.
    issued: u64,
    /// The highest that anybody waits for.
    wanted: u64,
    answered: u64,
    /// Who polls.
    poller: Option<u64>,
    /// When anybody last did.
    polled_at: Time,
    /// How many callers there have been, which numbers them.
    callers: u64,
    /// The others, by ascending caller, and the tickets that they wait for.
    waiters: VecDeque<(u64, u64, Waker)>,
    /// For [`SyncCommits::Alone`]: the stamps of commits that are being logged.
    logging: Vec<Version>,
    /// For each ticket that is not answered, the lowest stamp of the commits that it will cover.
    logged: VecDeque<(u64, Version)>,
    /// For [`SyncCommits::Alone`]: the other processes whose commits may not be on disk.
    guests: Vec<ProcessId>,
}

impl State {
    fn is_poll_overdue(&self, now: Time) -> bool {
        now - self.polled_at >= POLLER_PATIENCE
    }

    /// How many of the waiters have their answer.
    fn count_answered(&self) -> usize {
        self.waiters.partition_point(|waiter| waiter.1 <= self.answered)
    }
}

impl Tickets {
    /// The ticket to write, and whether it has not been written before.
    pub(crate) fn issue(&self) -> (u64, bool) {
        let mut state = self.state.lock();
        let is_new = state.issued < state.wanted;
        state.issued = state.wanted;
        (state.issued, is_new)
    }

    /// Whether some callers have their answer, and have yet to be woken.
    pub(crate) fn has_answered_waiters(&self) -> bool {
        self.state.lock().count_answered() > 0
    }

    /// For [`SyncCommits::Alone`]: whether every commit up to `stamp` is on disk.
    pub(crate) fn is_on_disk(&self, stamp: Version) -> bool {
        let has_guests = self.has_guests.load(SeqCst) && !planted!("alone-beside-guest");
        !has_guests && stamp.0 < !self.unsynced.load(SeqCst)
    }

    /// Stops minding `guests`, all of whose commits are on disk.
    pub(crate) fn forget(&self, guests: &[ProcessId]) {
        if !guests.is_empty() {
            let mut state = self.state.lock();
            state.guests.retain(|guest| !guests.contains(guest));
            self.has_guests.store(!state.guests.is_empty(), SeqCst);
        }
    }

    #[inline]
    pub(super) fn has_callers(&self) -> bool {
        self.calls.load(Relaxed) > 0
    }

    /// If nobody polls, wakes every waiter, since any of them may be unpolled too.
    pub(super) fn audit(&self, now: Time, woken: &mut Vec<Waker>) {
        if self.has_callers() && self.state.lock().is_poll_overdue(now) {
            self.wake_all(woken);
        }
    }

    pub(super) fn wake_all(&self, woken: &mut Vec<Waker>) {
        woken.extend(self.state.lock().waiters.drain(..).map(|(_, _, waker)| waker));
    }

    fn publish(&self, state: &State) {
        let logged = state.logged.iter().map(|(_, stamp)| stamp);
        let lowest = state.logging.iter().chain(logged).min();
        self.unsynced.store(lowest.map_or(0, |stamp| !stamp.0), SeqCst);
    }
}

/// Keeps readers of a commit from taking it to be on disk. It is to be dropped once the commit has
/// been logged, or never will be.
pub(crate) struct Unsynced {
    engine: Arc<Engine>,
    stamp: Version,
}

impl Unsynced {
    pub(crate) fn new(engine: &Arc<Engine>, stamp: Version) -> Unsynced {
        let tickets = &engine.shared.tickets;
        let mut state = tickets.state.lock();
        state.logging.push(stamp);
        tickets.publish(&state);
        Unsynced { engine: engine.clone(), stamp }
    }
}

impl Drop for Unsynced {
    fn drop(&mut self) {
        if self.engine.is_forked() {
            return;
        }
        let mut state = self.engine.shared.tickets.state.lock();
        let at = state.logging.iter().position(|&stamp| stamp == self.stamp);
        state.logging.swap_remove(at.expect("only this removes its stamp"));
        let ticket = state.issued + 1;
        match state.logged.back_mut() {
            Some((last, lowest)) if *last == ticket => *lowest = self.stamp.min(*lowest),
            _ => state.logged.push_back((ticket, self.stamp)),
        }
    }
}

/// One call of [`Engine::sync`]. However it ends, somebody polls for the rest.
pub(crate) struct Caller<'a> {
    engine: &'a Engine,
    number: u64,
    pub(crate) ticket: u64,
}

impl Drop for Caller<'_> {
    fn drop(&mut self) {
        if self.engine.is_forked() {
            return;
        }
        self.engine.shared.tickets.calls.fetch_sub(1, Relaxed);
        let mut state = self.engine.shared.tickets.state.lock();
        if let Ok(at) = state.waiters.binary_search_by_key(&self.number, |waiter| waiter.0) {
            state.waiters.remove(at);
        }
        state.poller.take_if(|number| *number == self.number);
        let heir = state.waiters.back().filter(|_| state.poller.is_none()).map(|w| w.2.clone());
        drop(state);
        heir.into_iter().for_each(Waker::wake);
    }
}

impl Caller<'_> {
    pub(crate) fn new(engine: &Engine) -> Result<Caller<'_>> {
        engine.lane()?;
        engine.shared.tickets.calls.fetch_add(1, Relaxed);
        let mut state = engine.shared.tickets.state.lock();
        state.wanted = state.issued + 1;
        state.callers += 1;
        Ok(Caller { engine, number: state.callers, ticket: state.wanted })
    }

    /// Waits until the ticket is answered, or it is this caller's turn to poll. Says which.
    pub(crate) async fn is_answered(&self) -> Result<bool> {
        let lane = self.engine.lane()?;
        poll_fn(|cx| {
            lane.check_fork()?;
            let now = self.engine.now();
            let mut state = self.engine.shared.tickets.state.lock();
            if state.answered >= self.ticket {
                return Poll::Ready(Ok(true));
            }
            if state.poller.is_none_or(|it| it == self.number) || state.is_poll_overdue(now) {
                state.poller = Some(self.number);
                state.polled_at = now;
                return Poll::Ready(Ok(false));
            }
            let waiter = (self.number, self.ticket, cx.waker().clone());
            match state.waiters.binary_search_by_key(&self.number, |waiter| waiter.0) {
                Ok(at) => state.waiters[at] = waiter,
                Err(at) => state.waiters.insert(at, waiter),
            }
            drop(state);
            // The lane's audits look after the poller.
            lane.with_progress(|_| {});
            Poll::Pending
        })
        .await
    }
}

impl Engine {
    /// Must be called before another member is given a link, if this one takes itself to be
    /// [alone](SyncCommits::Alone). Its reads then wait for the disk, until that member has gone.
    pub fn expect_guest(&self, guest: ProcessId) {
        let tickets = &self.shared.tickets;
        let mut state = tickets.state.lock();
        if self.shared.settings.sync_commits == SyncCommits::Alone && !state.guests.contains(&guest)
        {
            state.guests.push(guest);
            tickets.has_guests.store(true, SeqCst);
        }
    }

    /// The guests that will never make another commit: those that have been recovered, or only read.
    pub(crate) fn harmless_guests(&self) -> Vec<ProcessId> {
        if !self.shared.tickets.has_guests.load(SeqCst) {
            return Vec::new();
        }
        let Some(membership) = self.any_lane().with(|state| state.membership.clone()) else {
            return Vec::new();
        };
        let is_harmless = |&guest: &ProcessId| {
            let role = membership.view.member(guest).map(|member| member.applicant.role);
            role == Some(Role::Inspector) || membership.roster.has_left(guest)
        };
        self.shared.tickets.state.lock().guests.iter().copied().filter(is_harmless).collect()
    }

    /// Wakes some of those who have their answer, and returns the latest ticket that is answered.
    pub(crate) fn note_answer(&self, ticket: u64) -> u64 {
        let tickets = &self.shared.tickets;
        let mut state = tickets.state.lock();
        if ticket > state.answered {
            state.answered = ticket;
            state.logged.retain(|&(covered_by, _)| covered_by > ticket);
            tickets.publish(&state);
        }
        let answered = state.answered;
        let count = state.count_answered();
        let count = count.min(LEAST_RELEASE.max(count / RELEASE_DIVISOR));
        let woken = Vec::from_iter(state.waiters.drain(..count));
        drop(state);
        woken.into_iter().for_each(|(_, _, waker)| waker.wake());
        answered
    }

    /// Fails unless an archive is attached.
    pub(crate) fn require_archive(&self, durability: &Durability) -> Result<()> {
        if !durability.attached.is_empty() {
            return Ok(());
        }
        let advice =
            "start one with `pandora archive --dir`, or the cluster with `pandora up --dir`";
        let cause = self.shared.disk.get().and_then(|disk| disk.cause());
        let cause = cause.as_deref().unwrap_or(advice);
        Err(Error::Unavailable(format!(
            "no archive is attached, so nothing reaches a disk: {cause}"
        )))
    }

    /// Whether transactions wait for the disk.
    #[inline]
    pub fn syncs_commits(&self) -> bool {
        self.shared.settings.sync_commits != SyncCommits::No
    }
}
