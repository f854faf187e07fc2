//! Time, as one lane keeps it: its clock, its timers and its lease.

use std::collections::BTreeMap;
use std::task::Waker;
use std::time::Duration;

use pandora_control::Time;
use pandora_rdma::{LinkId, LinkSet};

use super::{Host, LEASE};

/// How often waits are checked against their time-outs.
pub(super) const AUDIT_EVERY: Duration = Duration::from_millis(10);

/// The host's clock as it was last read, and the time by which waits are measured.
pub(super) struct Clock {
    now: Time,
    busy_time: Duration,
    next_audit: Time,
    /// Until when somebody has chosen to sleep on verbs, and so to be late for an audit.
    put_off_to: Time,
}

impl Clock {
    pub(super) fn new() -> Clock {
        Clock { now: Time(0), busy_time: Duration::ZERO, next_audit: Time(0), put_off_to: Time(0) }
    }

    #[inline]
    pub(super) fn read(&mut self, host: &dyn Host) {
        self.now = host.now();
    }

    /// When the clock was last read, which is no later than any verb posted since.
    #[inline]
    pub(super) fn now(&self) -> Time {
        self.now
    }

    /// Time spent with somebody waiting. Time-outs are measured on it, so that a process which was
    /// frozen does not give up on waking, a moment before its answer arrives.
    #[inline]
    pub(super) fn busy_time(&self) -> Duration {
        self.busy_time
    }

    /// When waits are next to be checked against their time-outs.
    #[inline]
    pub(super) fn next_audit(&self) -> Time {
        self.next_audit
    }

    /// Lets the next audit be so much late, and returns when it is then due.
    pub(super) fn put_off_audit(&mut self, by: Duration) -> Time {
        self.put_off_to = self.next_audit + by;
        self.put_off_to
    }

    /// For a lane whose verbs have all come back.
    #[inline]
    pub(super) fn end_putting_off(&mut self) {
        self.put_off_to = Time(0);
    }

    /// Adds the time since the last audit to the busy time.
    pub(super) fn begin_audit(&mut self) {
        // A long gap was idleness or a freeze, and does not count as waiting.
        let excused = AUDIT_EVERY + (self.put_off_to - self.next_audit);
        self.busy_time += AUDIT_EVERY + (self.now - self.next_audit).min(excused);
        self.next_audit = self.now + AUDIT_EVERY;
    }
}

/// Tasks that sleep until a time.
#[derive(Default)]
pub(super) struct Timers {
    /// By time, and then in the order in which they were set.
    wakers: BTreeMap<(Time, u64), Waker>,
    ever_set: u64,
}

impl Timers {
    pub(super) fn set(&mut self, time: Time, waker: &Waker) {
        self.ever_set += 1;
        self.wakers.insert((time, self.ever_set), waker.clone());
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.wakers.is_empty()
    }

    pub(super) fn earliest(&self) -> Time {
        self.wakers.first_key_value().map_or(Time::NEVER, |(&(time, _), _)| time)
    }

    /// Moves those that are due by `now` to `woken`.
    #[inline]
    pub(super) fn fire(&mut self, now: Time, woken: &mut Vec<Waker>) {
        while let Some(timer) = self.wakers.first_entry().filter(|timer| timer.key().0 <= now) {
            woken.push(timer.remove());
        }
    }
}

/// The evidence that no epoch has opened without this process.
///
/// Such an epoch opens [`LEASE`] after the process was fenced, and a verb that succeeds shows that it
/// was not yet fenced on that node when the verb was posted.
pub(super) struct Lease {
    /// For each link, when the latest verb that succeeded was posted. Zero if there was none.
    confirmed: [Time; LinkId::COUNT],
    /// What `confirmed` came to when it was last looked at.
    expiry: Time,
}

impl Lease {
    pub(super) fn expired() -> Lease {
        Lease { confirmed: [Time(0); LinkId::COUNT], expiry: Time(0) }
    }

    #[inline]
    pub(super) fn confirm(&mut self, link: LinkId, posted_at: Time) {
        let confirmed = &mut self.confirmed[link.index()];
        *confirmed = posted_at.max(*confirmed);
    }

    /// Whether every one of `links` has been confirmed recently enough.
    #[inline]
    pub(super) fn is_fresh(&mut self, now: Time, links: LinkSet) -> bool {
        if now >= self.expiry {
            let oldest = links.iter().map(|link| self.confirmed[link.index()]).min();
            // A tenth of the lease allows for clocks that run at different rates.
            let expiry = oldest.filter(|&at| at > Time(0)).map(|at| at + LEASE / 10 * 9);
            self.expiry = expiry.unwrap_or(Time(0));
        }
        now < self.expiry
    }
}

/// How long the network itself takes, as opposed to the queues that a busy lane makes.
#[derive(Default)]
pub(super) struct Latency {
    rounds: u32,
    /// The shortest of the round trips that have been timed.
    shortest: Option<Duration>,
}

impl Latency {
    /// Counts a round, and now and then asks how long it has taken.
    #[inline]
    pub(super) fn sample(&mut self, round_trip: impl FnOnce() -> Duration) {
        const TIME_EVERY: u32 = 64;
        self.rounds = self.rounds.wrapping_add(1);
        if self.rounds < TIME_EVERY || self.rounds.is_multiple_of(TIME_EVERY) {
            self.shortest = Some(round_trip().min(self.shortest.unwrap_or(Duration::MAX)));
        }
    }

    /// Whether a lane with so many transactions `in_flight` waits for the network, rather than for its processor.
    #[inline]
    pub(super) fn is_bottleneck(&self, in_flight: usize) -> bool {
        /// So many wait even on loopback, where each round trip takes system calls and wake-ups.
        const FEW: usize = 96;
        /// About what a processor spends on one round of one transaction.
        const ROUND_WORK: Duration = Duration::from_micros(1);
        in_flight <= FEW
            || self.shortest.is_some_and(|shortest| ROUND_WORK * in_flight as u32 <= shortest)
    }
}
