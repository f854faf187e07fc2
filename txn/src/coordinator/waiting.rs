//! Whether to wait for another transaction, for how long, and how to back off meanwhile.

use std::time::Duration;

use pandora_control::Time;
use pandora_marks::{mark, planted};

use super::Coordinator;
use crate::engine::Lane;
use crate::object::Latch;
use crate::{Address, Result};

/// A latch that is still held after this long *stays held*, and no transaction goes on waiting for it
/// with anything that another may need. That goes for the holder of priority too.
pub(crate) const BRIEFLY: Duration = Duration::from_millis(50);
/// The most that one pause counts for. Any more, and it is the waiter that was frozen or unpolled.
pub(super) const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// Who has the latch of a row that a taker wants.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rival {
    /// Another taker, which is at work.
    Taker,
    /// A transaction of this process that has taken the row, and can no longer abort.
    Predecessor,
    /// One that may leave the row where it is.
    Other,
}

impl Coordinator {
    /// How long this transaction may wait, with its latches, for `owner` to release `address`.
    ///
    /// Waits cannot form a cycle: a transaction of this process that has logged or aborted waits for
    /// no latch, nor does recovery, and only one transaction has priority.
    fn tolerance(&self, owner: Latch, address: Address) -> Duration {
        let settings = self.settings();
        if self.membership.is_recovering(owner.process()) {
            return if settings.stall_on_dead_owner { self.timeout() } else { Duration::ZERO };
        }
        if self.is_about_to_unlatch(owner, address) {
            return self.timeout();
        }
        // Otherwise each waiter in turn would take priority, and hold up bystanders while it finds out.
        let may_hope = self.latch.has_priority() && !self.engine.is_stuck(address, owner);
        mark!("priority-meets-stuck-latch" if self.latch.has_priority() && !may_hope);
        if may_hope && planted!("waiter-keeps-latches") {
            return self.timeout();
        }
        if may_hope { BRIEFLY.min(self.timeout()) } else { Duration::ZERO }
    }

    /// Whether `owner` is a transaction of this process that has logged or aborted.
    fn is_about_to_unlatch(&self, owner: Latch, address: Address) -> bool {
        if owner.process() != self.latch.process() {
            return false;
        }
        let place = self.primary(address);
        !self.engine.lanes[owner.lane()].with(|state| state.is_contending(owner.slot(), place))
    }

    /// Who has the latch of `address` that was seen to name `owner`. It may have passed since that won it.
    pub(super) fn holder(&self, owner: Latch, address: Address) -> Latch {
        if owner.process() != self.latch.process() {
            return owner;
        }
        let place = self.primary(address);
        let heir = self.engine.lanes[owner.lane()].with(|state| state.holder(place, None));
        heir.map_or(owner, |heir| Latch::new(owner.process(), owner.lane(), heir))
    }

    /// What a taker is to make of the latch that `owner` has on the row at `address`.
    pub(crate) fn judge_taker(&self, owner: Latch, address: Address) -> Rival {
        if !owner.is_taking() || self.membership.is_recovering(owner.process()) {
            return Rival::Other;
        }
        if owner.process() != self.latch.process() {
            return Rival::Taker;
        }
        let place = self.primary(address);
        self.engine.lanes[owner.lane()].with(|state| {
            if state.is_contending(owner.slot(), place) {
                Rival::Taker
            } else if state.is_committing(owner.slot(), place) {
                Rival::Predecessor
            } else {
                Rival::Other
            }
        })
    }

    /// Whether to go on waiting for `owner`. A transaction that is `idle` holds up nobody by waiting.
    pub(crate) fn may_wait(
        &self,
        owner: Latch,
        address: Address,
        idle: bool,
        backoff: &Backoff,
    ) -> bool {
        (idle && backoff.waited < BRIEFLY) || backoff.waited < self.tolerance(owner, address)
    }

    /// The same for an object that is torn, or is not what points to it says: a commit is being applied.
    pub(crate) fn may_await_commit(&self, owner: Latch, idle: bool, backoff: &Backoff) -> bool {
        (idle && backoff.waited < BRIEFLY) || backoff.waited < self.tolerance_of_commit(owner)
    }

    /// How long to wait for a commit that is known to be under way, which only its owner's death can
    /// hold up.
    pub(crate) fn tolerance_of_commit(&self, owner: Latch) -> Duration {
        let settings = self.settings();
        let retry = self.membership.is_recovering(owner.process()) && !settings.stall_on_dead_owner;
        if retry { Duration::ZERO } else { self.timeout() }
    }

    /// Waits a little, and longer each time, before something is tried again.
    pub(crate) async fn pause(&mut self, backoff: &mut Backoff) -> Result<()> {
        if backoff.sleeps_next() {
            self.flush_releases().await?;
        }
        let before = backoff.waited;
        backoff.pause(&self.lane, &mut self.rng).await?;
        self.waited += LONGEST_PAUSE.min(backoff.waited - before);
        Ok(())
    }

    /// The longest that any one wait of this attempt may take.
    pub(crate) fn timeout(&self) -> Duration {
        self.settings().timeout.saturating_sub(self.waited_before)
    }

    /// Takes what earlier attempts have `waited` off the time-out.
    pub(crate) fn inherit_wait(&mut self, waited: Duration) {
        self.waited_before = waited;
    }

    /// For how long it has slept for other transactions.
    pub(crate) fn waited(&self) -> Duration {
        self.waited
    }
}

/// Randomised exponential back-off.
#[derive(Default)]
pub(crate) struct Backoff {
    tries: u32,
    /// When the first sleep began.
    since: Option<Time>,
    waited: Duration,
}

impl Backoff {
    /// Most latches are gone within a round trip or two, so the first tries follow at once.
    const PROMPT_TRIES: u32 = 2;
    const FIRST_SLEEP_NS: u64 = 8_000;
    const DOUBLINGS: u32 = 8;

    /// The time from the start of the first sleep to the end of the last.
    #[inline]
    pub(crate) fn waited(&self) -> Duration {
        self.waited
    }

    /// Counts the time up to `now`, which was spent waiting in some other way.
    pub(super) fn catch_up(&mut self, now: Time) {
        self.waited = now - *self.since.get_or_insert(now);
    }

    /// Counts a try after which the pause is made in some other way.
    pub(super) fn count_try(&mut self, now: Time) {
        self.tries += 1;
        self.catch_up(now);
    }

    /// Whether there has been no pause yet.
    pub(crate) fn is_fresh(&self) -> bool {
        self.tries == 0
    }

    pub(crate) fn sleeps_next(&self) -> bool {
        self.tries >= Backoff::PROMPT_TRIES
    }

    pub(crate) async fn pause(&mut self, lane: &Lane, rng: &mut fastrand::Rng) -> Result<()> {
        if self.sleeps_next() {
            let host = &lane.shared.host;
            let since = *self.since.get_or_insert_with(|| host.now());
            let doublings = (self.tries - Backoff::PROMPT_TRIES).min(Backoff::DOUBLINGS);
            let longest = Backoff::FIRST_SLEEP_NS << doublings;
            lane.sleep(Duration::from_nanos(rng.u64(longest / 4..=longest))).await?;
            self.waited = host.now() - since;
        }
        self.tries += 1;
        Ok(())
    }
}
