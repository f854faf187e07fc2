//! Putting the [policy](crate::Policy)'s question, pausing, and keeping count of the time-out.

use std::time::Duration;

use pandora_control::Time;

use super::Coordinator;
use crate::engine::{Decision, Holder, Lane, Policy, Stake, Waited};
use crate::object::Latch;
use crate::{Address, Conflict, Error, Result};

/// The most by which a pause counts for more than it was meant to last. Any more, and it is the waiter that
/// was frozen or unpolled.
pub(super) const LONGEST_OVERRUN: Duration = Duration::from_millis(250);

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
    #[inline]
    pub(crate) fn policy(&self) -> &Policy {
        &self.settings().policy
    }

    /// What `owner`, which has the latch of `address`, is to one that stands in no queue.
    pub(crate) fn classify(&self, owner: Latch, address: Address) -> Holder {
        let is_finishing = if owner.process() == self.latch.process() {
            let place = self.primary(address);
            !self.engine.lanes[owner.lane()].with(|state| state.is_contending(owner.slot(), place))
        } else {
            self.settings().stall_on_dead_owner && self.membership.is_recovering(owner.process())
        };
        match is_finishing {
            true => Holder::Finishing,
            false if owner.has_priority() => Holder::Priority,
            false => Holder::Rival,
        }
    }

    /// What it keeps from others by waiting as it is. If that is nothing, it is said to stake `otherwise`.
    pub(crate) fn stake(&self, otherwise: Stake) -> Stake {
        match self.latch_count - self.releasing.len() {
            _ if self.has_priority() => Stake::Priority,
            0 => otherwise,
            _ => Stake::Latches,
        }
    }

    pub(super) fn decide(&self, holder: Holder, stake: Stake, waited: Waited) -> Decision {
        let decision = self.policy().decide(holder, stake, waited);
        self.lane.waits.count(decision);
        decision
    }

    /// For a caller that can neither stand in a queue nor let go: whether to look again after a pause.
    pub(crate) fn may_wait(&self, holder: Holder, otherwise: Stake, backoff: &Backoff) -> bool {
        backoff.waited < self.timeout()
            && self.decide(holder, self.stake(otherwise), backoff.waited.into()) == Decision::Wait
    }

    /// The same for an object that is torn, or is not what points to it says. A commit is being applied, and
    /// only its owner's death can hold that up.
    pub(crate) fn may_await_commit(&self, owner: Latch, backoff: &Backoff) -> bool {
        let is_dead = self.membership.is_recovering(owner.process());
        let may_stall = !is_dead || self.settings().stall_on_dead_owner;
        backoff.waited < self.timeout() && (may_stall || backoff.waited < self.policy().patience)
    }

    /// Who has the latch of `address` that was seen to name `owner`. It may have passed since that won it.
    pub(crate) fn holder(&self, owner: Latch, address: Address) -> Latch {
        if owner.process() != self.latch.process() {
            return owner;
        }
        let place = self.primary(address);
        let heir = self.engine.lanes[owner.lane()].with(|state| state.holder(place, None));
        heir.map_or(owner, |heir| Latch::new(owner.process(), owner.lane(), heir))
    }

    /// Says whether to bid for `row`, and if so has the lane's other takers pass it by. One that `has_rival`
    /// already has no order to keep with those who have committed.
    pub(crate) fn claim_row(&self, row: u64, has_rival: bool) -> bool {
        // Where verbs run at once, a bid costs no more than this.
        let Some(slot) = self.slot.filter(|_| !self.is_direct()) else { return true };
        self.lane.with(|state| state.claim_row(slot, row, has_rival))
    }

    /// For a row that it has claimed and not got, perhaps because it `is_taken`.
    pub(crate) fn drop_claim(&self, row: u64, is_taken: bool) {
        if let Some(slot) = self.slot.filter(|_| !self.is_direct()) {
            self.lane.with(|state| state.drop_claim(slot, row, is_taken));
        }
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

    /// Waits for another transaction, a little longer each time, before something is tried again.
    pub(crate) async fn pause(&mut self, backoff: &mut Backoff) -> Result<()> {
        self.stop_bidding();
        if backoff.sleeps_next() {
            self.flush_releases().await?;
        }
        let before = backoff.waited;
        backoff.pause(&self.lane, &mut self.rng).await?;
        self.waited += (backoff.waited - before).min(self.policy().pause(before) + LONGEST_OVERRUN);
        Ok(())
    }

    /// What earlier attempts have left of the time-out.
    pub(crate) fn timeout(&self) -> Duration {
        self.settings().timeout.saturating_sub(self.waited_before)
    }

    /// Takes what earlier attempts have `waited` off the time-out.
    pub(crate) fn inherit_wait(&mut self, waited: Duration) {
        self.waited_before = waited;
    }

    pub(crate) fn ticket(&self) -> u64 {
        self.ticket
    }

    /// Has an attempt that stands in no queue yet take the place in queues that goes with an earlier `ticket`.
    pub(crate) fn inherit_seniority(&self, ticket: u64) -> Result<()> {
        let slot = self.slot()?;
        self.lane.with(|state| state.inherit_seniority(slot, ticket));
        Ok(())
    }

    /// For how long this attempt has waited for other transactions.
    pub(crate) fn waited(&self) -> Duration {
        self.waited
    }

    /// The error for a call that waits no longer for `owner`.
    #[cold]
    pub(crate) fn give_up_on(&self, owner: Latch) -> Error {
        if self.waited >= self.timeout() { self.blame(owner) } else { Conflict::Latched.into() }
    }

    /// The error for a call whose time has run out in a wait for `owner`.
    pub(super) fn blame(&self, owner: Latch) -> Error {
        self.engine.blame(owner.process(), self.waited_before + self.waited)
    }
}

/// Random pauses that grow with the time waited.
#[derive(Clone, Copy, Default)]
pub(crate) struct Backoff {
    tries: u32,
    /// When the first sleep began.
    since: Option<Time>,
    waited: Duration,
}

impl Backoff {
    /// Leaves a time that was spent in queues out of the next pauses.
    pub(crate) fn discount(&mut self, queued: Duration) {
        self.since = self.since.map(|since| since + queued);
    }

    /// Most latches are gone within a round trip or two, so the first tries follow at once.
    const PROMPT_TRIES: u32 = 2;

    /// The time from the start of the first sleep to the end of the last.
    #[inline]
    pub(crate) fn waited(&self) -> Duration {
        self.waited
    }

    pub(super) fn is_fresh(&self) -> bool {
        self.tries == 0
    }

    pub(crate) fn sleeps_next(&self) -> bool {
        self.tries >= Backoff::PROMPT_TRIES
    }

    /// Counts a try, and returns for how long to pause after it.
    pub(super) fn next(&mut self, lane: &Lane, rng: &mut fastrand::Rng) -> Duration {
        self.tries += 1;
        if self.tries <= Backoff::PROMPT_TRIES {
            return Duration::ZERO;
        }
        let now = lane.shared.host.now();
        self.waited = now - *self.since.get_or_insert(now);
        lane.shared.settings.policy.pause(self.waited).mul_f32(0.5 + rng.f32() / 2.0)
    }

    pub(crate) async fn pause(&mut self, lane: &Lane, rng: &mut fastrand::Rng) -> Result<()> {
        let pause = self.next(lane, rng);
        if let Some(since) = self.since {
            lane.pause(pause).await?;
            self.waited = lane.shared.host.now() - since;
        }
        Ok(())
    }
}
