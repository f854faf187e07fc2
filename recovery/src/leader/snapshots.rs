//! Opening and closing snapshots, and pacing the barriers that they ask for.
//!
//! A snapshot opens with any epoch. If no barrier is due anyway it gets an *optional* one, which
//! others must hardly notice: it is called off if a member is slow to acknowledge it, and the next
//! waits until this one has been a small share of the time.

use std::collections::BTreeMap;
use std::time::Duration;

use pandora_control::{Epoch, Member, MemberReport, OpenSnapshot, Time, View};
use pandora_marks::mark;

use super::{Context, Leader};

/// The rest after an optional barrier is so many times as long as the barrier.
const REST_FACTOR: u32 = 19;
/// A barrier that took longer than this was held up by a failure, and earns no more rest.
const LONGEST_COUNTED: Duration = Duration::from_millis(100);
/// How long members have to acknowledge one, at least. That doubles whenever it was not enough, up to
/// this share of the time after which they would be evicted.
const LEAST_PATIENCE: Duration = Duration::from_millis(8);
const PATIENCE_DIVISOR: u32 = 8;

/// The timing of optional barriers. None of it is stored.
#[derive(Default)]
pub(super) struct BarrierPacing {
    /// When members were shown the one that is under way, or that they still take to be.
    shown_at: Option<Time>,
    /// Whether that one has been called off.
    is_called_off: bool,
    next_at: Time,
    patience: Duration,
    /// When a snapshot was last open.
    open_at: Time,
    /// When each that is open was first seen.
    births: BTreeMap<Epoch, Time>,
}

impl BarrierPacing {
    /// Takes note of a view that has been stored.
    pub(super) fn follow(&mut self, old: &View, view: &View, now: Time) {
        let birth = |epoch| (epoch, self.births.get(&epoch).copied().unwrap_or(now));
        self.births = view.snapshots.open.iter().map(|it| birth(it.epoch)).collect();
        if !old.snapshots.open.is_empty() {
            self.open_at = now;
        }
    }

    pub(super) fn oldest_age(&self, now: Time) -> Duration {
        self.births.first_key_value().map_or(Duration::ZERO, |(_, &birth)| now - birth)
    }
}

/// Brings what a view says of snapshots into line with the rest of it.
pub(super) fn normalise(view: &mut View) {
    let is_member = |id| view.members.iter().any(|member| member.id == id);
    view.snapshots.open.retain(|snapshot| is_member(snapshot.process));
    if !view.snapshots.open.is_empty() {
        view.snapshots.kept_until = Some(view.epoch);
    }
}

/// Whether `member` waits for a snapshot that `view` does not have.
fn lacks_snapshot(view: &View, member: &Member, report: &MemberReport) -> bool {
    let mut awaited = report.requests.snapshots.awaited.iter();
    awaited.any(|&after| view.snapshots.first_after(after, member.id).is_none())
}

impl Leader {
    /// Measures for how long members are paused, and asks to be woken when something falls due.
    pub(super) fn time_snapshots(&mut self, cx: &Context<'_>) {
        let shown = self.publication.shown.as_ref();
        let is_pausing = shown.is_some_and(|shown| shown.whole.is_closing_optionally());
        let pacing = &mut self.pacing;
        if is_pausing {
            pacing.shown_at.get_or_insert(cx.now);
        } else if let Some(shown_at) = pacing.shown_at.take() {
            let paused = (cx.now - shown_at).min(LONGEST_COUNTED);
            pacing.next_at = cx.now + REST_FACTOR * paused;
            pacing.patience = match std::mem::take(&mut pacing.is_called_off) {
                true => 2 * pacing.patience.max(LEAST_PATIENCE),
                false => (2 * paused).min(pacing.patience),
            };
        }
        let due = [self.call_off_at(cx), self.optional_barrier_at(cx)].into_iter().flatten();
        self.wake = due.filter(|&at| at > cx.now).fold(self.wake, Time::min);
    }

    /// When an optional barrier is to begin, if one is wanted.
    pub(super) fn optional_barrier_at(&self, cx: &Context<'_>) -> Option<Time> {
        let view = &self.view;
        if view.closing || self.pacing.shown_at.is_some() {
            return None;
        }
        if self.reports(cx).any(|(member, report)| lacks_snapshot(view, member, report)) {
            return Some(self.pacing.next_at);
        }
        // Saved images are freed only once their epoch has ended, which another snapshot may see to.
        let has_leftovers =
            view.snapshots.open.is_empty() && view.snapshots.kept_until == Some(view.epoch);
        let quiet_at = self.pacing.open_at + cx.settings.compact_after;
        has_leftovers.then(|| self.pacing.next_at.max(quiet_at))
    }

    fn call_off_at(&self, cx: &Context<'_>) -> Option<Time> {
        let shown_at = self.pacing.shown_at.filter(|_| self.view.is_closing_optionally())?;
        let longest = cx.settings.patience() / PATIENCE_DIVISOR;
        Some(shown_at + self.pacing.patience.max(LEAST_PATIENCE).min(longest))
    }

    /// The view in which the epoch goes on after all, if a member holds up an optional barrier.
    pub(super) fn call_off(&mut self, cx: &Context<'_>) -> Option<View> {
        let is_due = self.call_off_at(cx).is_some_and(|at| at <= cx.now);
        // A replay that has begun relies on the barrier, and is about to end it.
        if !is_due || self.replay.is_some() {
            return None;
        }
        self.pacing.is_called_off = true;
        mark!("snapshot-barrier-called-off");
        Some(View { closing: false, soft_barrier: None, ..View::clone(&self.view) })
    }

    /// Gives the epoch that `next` opens its snapshots, and says whether caches outlive the barrier.
    pub(super) fn open_snapshots(&self, next: &mut View, cx: &Context<'_>) {
        let ended = self.view.epoch;
        let any = |test: &dyn Fn(&MemberReport) -> bool| self.reports(cx).any(|(_, it)| test(it));
        if any(&|report| report.requests.snapshots.expire_in == Some(ended)) {
            mark!("snapshots-expired-on-request");
            next.snapshots.open.clear();
        }
        for (member, report) in self.reports(cx) {
            if lacks_snapshot(next, member, report) {
                next.snapshots.open.push(OpenSnapshot { epoch: next.epoch, process: member.id });
            }
        }
        // Every member has acknowledged the barrier in a report that tells of its drops, or has left.
        if !self.view.is_closing_optionally() || any(&|report| report.requests.dropped_in == ended)
        {
            next.caches_since = next.epoch;
        }
    }

    /// Closes the snapshots that are no longer read, and notes when their memory has been freed.
    pub(super) fn follow_snapshots(&self, next: &mut Option<View>, cx: &Context<'_>) {
        let snapshots = &self.view.snapshots;
        for (member, report) in self.reports(cx) {
            let requests = &report.requests.snapshots;
            let is_unread =
                |it: &OpenSnapshot| it.process == member.id && !requests.needs(it.epoch);
            if snapshots.open.iter().any(is_unread) {
                self.edit(next).snapshots.open.retain(|it| !is_unread(it));
            }
            if snapshots.kept_until.is_some_and(|until| until < requests.freed_before) {
                self.edit(next).snapshots.kept_until = None;
            }
        }
    }
}
