//! Moving a lane on: sending, receiving, timers and time-outs, and whether it is an executor or the
//! background driver that does so.

use std::task::Waker;
use std::time::Duration;

use pandora_control::Time;
use pandora_rdma::Readiness;

use super::LaneState;
use super::slot::Slot;

/// How often the driver looks at a lane that is in use, in case its executor has stopped coming.
const WATCH_EVERY: Duration = Duration::from_millis(5);
/// That doubles so often while the executor does come. In a crowd of processes, each look costs as much as a round.
const WATCH_DOUBLINGS: u32 = 4;
/// So many rounds that leave the driver nothing to do get a lane watched all the same, since the driver
/// then keeps the time for it.
const QUIET_ROUNDS: u32 = 1024;
/// A lane that waits only for verbs may be late with its time-outs by one part in so many.
const LATENESS_DIVISOR: u32 = 8;
/// How soon to look again for log space that another lane holds.
const LOG_RETRY: Duration = Duration::from_micros(50);

/// How closely the driver follows a lane. It ignores one that is neither watched nor handed over,
/// so an idle process sleeps.
#[derive(Default)]
pub(super) struct DriverWatch {
    /// The driver looks in every [`WATCH_EVERY`], doubled so often.
    is_watched: bool,
    doublings: u32,
    executor: Executor,
    /// Verbs were posted since it last did, which keeps it watching.
    was_used: bool,
    /// The driver sleeps on the lane's links and timers, because no executor does.
    is_handed_over: bool,
    /// How many quiet rounds there have been while it was not watching.
    quiet_rounds: u32,
}

/// What the lane has last heard of an executor.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Executor {
    #[default]
    Gone,
    Asleep,
    /// It is running futures, and has been here since the driver was.
    Busy,
    /// It is running futures, and has not.
    Late,
}

impl LaneState {
    #[inline]
    pub(super) fn note_executor(&mut self, executor: Executor) {
        self.driver.executor = executor;
    }

    /// Sends what is posted. Where verbs complete at once, runs logged commits to their end.
    pub(super) fn flush(&mut self) {
        self.driver.is_handed_over = false;
        self.retry_log_queue();
        if !self.links.port.is_gathering() {
            self.post_unsent();
        }
        let has_posted = self.links.port.has_unsent();
        self.links.port.send();
        self.clock.read(&*self.shared.host);
        while self.absorb_completions() && !self.links.port.is_idle() {
            self.links.port.send();
        }
        if has_posted {
            self.links.port.gather(self.relay.has_waiters());
        }
        self.do_what_is_due();
    }

    pub(super) fn collect(&mut self) -> bool {
        self.links.port.receive();
        self.clock.read(&*self.shared.host);
        let has_completed = self.absorb_completions();
        self.do_what_is_due();
        has_completed
    }

    #[inline]
    fn do_what_is_due(&mut self) {
        self.timers.fire(self.clock.now(), &mut self.woken);
        if self.clock.now() >= self.clock.next_audit() {
            self.audit();
        }
        if self.links.port.is_idle() {
            self.clock.end_putting_off();
        }
        if let Some(links) = self.links.take_newly_broken() {
            self.report_broken(links);
        }
        if self.closing && self.links.are_sound() {
            self.acknowledge_barrier();
        }
    }

    /// Gives every wait the chance to time out.
    fn audit(&mut self) {
        self.clock.begin_audit();
        if let Some(membership) = &self.membership {
            let usual = self.shared.settings.link_patience.max(2 * membership.suspect_after);
            let patience = membership.view.verb_patience(usual);
            self.links.break_silent(self.clock.busy_time(), patience);
        }
        self.links.port.stop_gathering();
        self.woken.append(&mut self.watchers);
        self.shared.tickets.audit(self.clock.now(), &mut self.woken);
        self.wake_overdue();
        self.audit_idle_slots();
        self.audit_queues();
        self.audit_claims();
    }

    /// Whether a flush would send anything.
    #[inline]
    fn has_unsent(&self) -> bool {
        let port = &self.links.port;
        port.has_unsent() || (!self.unsent.slots.is_empty() && !port.is_gathering())
    }

    /// Whether no verb is in flight, and no entry waits for log space.
    pub(super) fn is_settled(&self) -> bool {
        self.links.port.is_idle() && self.log_queue.is_empty() && self.unsent.slots.is_empty()
    }

    /// Whether anything but a new view is needed to move somebody on.
    fn has_work(&self) -> bool {
        !self.timers.is_empty() || self.has_waits_to_audit() || !self.is_settled()
    }

    /// Whether somebody waits for more than verbs, and has no timer for that.
    fn has_waits_to_audit(&self) -> bool {
        let has_waiters = !self.watchers.is_empty()
            || self.queues.values().any(|queue| !queue.waiters.is_empty())
            || self.shared.tickets.has_callers();
        has_waiters || !self.log_queue.is_empty() || !self.links.are_sound()
    }

    /// Whether an audit has yet to deal with the latches of a transaction that may be idle.
    fn needs_audit(&self) -> bool {
        self.slots.iter().any(Slot::is_revocable)
    }

    pub(super) fn arm(&mut self, sources: &mut Vec<Readiness>) -> Time {
        let now = self.clock.now();
        if self.has_unsent() || !self.links.port.arm(sources) {
            return now;
        }
        if self.links.port.is_gathering() {
            return self.clock.next_audit();
        }
        let log = if self.log_queue.is_empty() { Time::NEVER } else { now + LOG_RETRY };
        let audit = match (self.has_waits_to_audit(), self.is_settled()) {
            (true, _) => self.clock.next_audit(),
            // On a host that is overloaded, the audits of a crowd would starve the memory nodes that it waits for.
            (false, false) => {
                let settings = &self.shared.settings;
                self.clock
                    .put_off_audit(settings.link_patience.min(settings.timeout) / LATENESS_DIVISOR)
            }
            (false, true) => Time::NEVER,
        };
        self.timers.earliest().min(log).min(audit)
    }

    /// Does what can be done without waiting, and alerts the driver for the rest.
    #[inline]
    pub(super) fn hand_over(&mut self) {
        if self.relay.is_running() {
            return;
        }
        let was_handed_over = self.driver.is_handed_over;
        let has_posted = self.has_unsent();
        if has_posted {
            self.flush();
        }
        self.driver.is_handed_over = self.has_work();
        if self.driver.is_handed_over && (has_posted || !was_handed_over) {
            self.shared.host.alert_driver();
        }
    }

    /// The driver's turn. Adds what it is to sleep on, and returns until when at most.
    pub(super) fn tend(&mut self, sources: &mut Vec<Readiness>) -> Time {
        let was_handed_over = self.driver.is_handed_over;
        if !was_handed_over {
            if !self.driver.is_watched {
                return Time::NEVER;
            }
            // The executor sleeps on one link of a flight, and would miss an answer taken from it.
            let next_audit = self.clock.next_audit();
            if self.links.port.is_gathering() && self.shared.host.now() < next_audit {
                return next_audit + WATCH_EVERY * ((1 << self.driver.doublings) - 1);
            }
        }
        self.collect();
        self.flush();
        self.driver.is_handed_over = was_handed_over && self.has_work();
        let needs_audit = self.needs_audit();
        let is_asleep = self.driver.executor == Executor::Asleep;
        let may_be_idle = |slot: &Slot| slot.is_revocable() && !(is_asleep && slot.is_waiting());
        let is_needed = self.slots.iter().any(may_be_idle)
            || self.driver.executor == Executor::Late
            || self.links.port.is_direct();
        let is_watched =
            std::mem::take(&mut self.driver.was_used) || needs_audit || self.has_work();
        let driver = &mut self.driver;
        driver.is_watched = is_watched;
        driver.doublings = if is_needed { 0 } else { WATCH_DOUBLINGS.min(driver.doublings + 1) };
        if driver.executor == Executor::Busy {
            driver.executor = Executor::Late;
        }
        let period = WATCH_EVERY * (1 << driver.doublings);
        let look_again = if is_watched { self.clock.now() + period } else { Time::NEVER };
        if self.driver.is_handed_over { self.arm(sources).min(look_again) } else { look_again }
    }

    /// Whether the driver follows the lane. It does from before an entry is logged until after that.
    pub(super) fn is_watched(&self) -> bool {
        self.driver.is_watched
    }

    /// The time, to within [`WATCH_EVERY`]. While the lane is in use, that reads no clock.
    #[inline]
    pub(crate) fn rough_time(&self) -> Time {
        let DriverWatch { is_watched, doublings, executor, .. } = self.driver;
        let is_kept = is_watched && (doublings == 0 || executor == Executor::Busy);
        if is_kept { self.clock.now() } else { self.shared.host.now() }
    }

    /// Notes that verbs are being posted, which must finish even if their poster never returns.
    #[inline]
    pub(super) fn note_use(&mut self) {
        self.driver.was_used = true;
        if !self.driver.is_watched {
            self.driver.is_watched = true;
            self.shared.host.alert_driver();
        }
    }

    /// Notes verbs that have run already, or that leave no latch, so that nobody but a barrier needs to see them
    /// finished. A client that only works now and then so lets the driver sleep.
    #[inline]
    pub(super) fn note_quiet_use(&mut self) {
        if !self.driver.is_watched {
            self.driver.quiet_rounds = (self.driver.quiet_rounds + 1) % QUIET_ROUNDS;
        }
        if self.driver.is_watched || self.driver.quiet_rounds == 0 {
            self.note_use();
        }
    }

    pub(super) fn wake_at(&mut self, time: Time, waker: &Waker) {
        self.timers.set(time, waker);
        // A driver that is asleep has not heard of this timer.
        self.driver.is_handed_over = false;
    }
}
