//! The one rule for a transaction that meets a latch, and every constant of waiting.
//!
//! Safety rests on none of the constants, so the simulator varies them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use pandora_control::Time;

/// The constants of waiting.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// For how long a lane keeps a latch among its own transactions before it looks whether others want it.
    /// A waiter asks for a latch once it has waited this long.
    pub tenure: Duration,
    /// The longest that a waiter holds up others. A transaction of this age escalates when it loses.
    pub patience: Duration,
    /// For how long a transaction may go unpolled with latches that its caller did not ask for.
    pub grace: Duration,
    /// The shortest pause between two tries.
    pub least_pause: Duration,
    /// A pause is longer than that by the time waited so far, divided by this.
    pub pause_divisor: u32,
    /// Sets how fast pauses grow with the number of rivals.
    pub crowd_step: Duration,
    /// How often a commit may get one tree node or descriptor only to release it for another, before it takes
    /// priority. Many that each need several could otherwise take them from each other for ever.
    pub wasted_turns: u32,
}

impl Default for Policy {
    fn default() -> Policy {
        Policy {
            tenure: Duration::from_millis(2),
            patience: Duration::from_millis(50),
            grace: Duration::from_millis(10),
            least_pause: Duration::from_micros(8),
            pause_divisor: 8,
            crowd_step: Duration::from_millis(4),
            wasted_turns: 1,
        }
    }
}

/// Who has the latch.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Holder {
    /// It will let go without waiting for any latch: it has logged or aborted.
    Finishing,
    /// A transaction ahead in the lane's queue. The queues see to it that such waits form no cycle.
    Ahead,
    /// Any other, which may be waiting for this one.
    Rival,
    /// The holder of priority.
    Priority,
}

/// What the waiter would keep from others meanwhile.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stake {
    /// Nothing, and its caller has nothing better to do.
    Nothing,
    /// Nothing, but its caller has a way round a latch that stays held.
    Time,
    /// Only its place, in a lane that is full or in the line for priority. It keeps that while the latch moves.
    Place,
    /// Only records, while it waits for structure. No holder of structure waits for a record.
    Records,
    /// Latches that the holder may be waiting for.
    Latches,
    /// Priority, and all that it has read.
    Priority,
}

/// How long a wait has lasted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Waited {
    /// Since this waiter came.
    pub(crate) in_all: Duration,
    /// For how long its lane has seen the latch not to change hands. That may have begun before it came.
    pub(crate) unmoved: Duration,
}

impl Waited {
    /// The time that counts against a waiter with this `stake`.
    pub(crate) fn counted(self, stake: Stake) -> Duration {
        match stake {
            Stake::Nothing | Stake::Time => self.in_all,
            Stake::Place => self.unmoved,
            // Otherwise one waiter after another would hold up others until it had found out for itself.
            Stake::Records | Stake::Latches | Stake::Priority => self.in_all.max(self.unmoved),
        }
    }
}

impl From<Duration> for Waited {
    /// For a waiter that stands in no queue, and so knows only of its own wait.
    fn from(waited: Duration) -> Waited {
        Waited { in_all: waited, unmoved: waited }
    }
}

/// What the waiter is to do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Decision {
    Wait,
    /// Release what is at stake, and wait with nothing.
    LetGo,
    GiveUp,
}

impl Policy {
    /// The rule. Two that could be waiting for each other never both keep their latches, and nobody keeps them
    /// for longer than `patience`, unless the holder is sure to let go.
    pub(crate) fn decide(&self, holder: Holder, stake: Stake, waited: Waited) -> Decision {
        let limit = match (holder, stake) {
            (Holder::Finishing, _) | (_, Stake::Nothing) => Duration::MAX,
            (_, Stake::Time | Stake::Place | Stake::Priority) => self.patience,
            (Holder::Ahead, _) | (Holder::Rival, Stake::Records) => self.patience,
            (Holder::Rival | Holder::Priority, _) => Duration::ZERO,
        };
        match stake {
            _ if waited.counted(stake) < limit => Decision::Wait,
            Stake::Records | Stake::Latches => Decision::LetGo,
            Stake::Nothing | Stake::Time | Stake::Place | Stake::Priority => Decision::GiveUp,
        }
    }

    /// The longest pause before the next try, for one that has `waited` so long.
    pub(crate) fn pause(&self, waited: Duration) -> Duration {
        self.least_pause + waited / self.pause_divisor
    }
}

/// How much longer a lane pauses because other lanes are waiting too. It outlasts transactions, and has no cap.
#[derive(Default)]
pub(crate) struct Crowd {
    spread: Duration,
    used_at: Time,
}

impl Crowd {
    /// The most to add to a pause. A crowd that has not been met for long has gone.
    pub(crate) fn spread(&mut self, policy: &Policy, now: Time) -> Duration {
        let unused_for = now - std::mem::replace(&mut self.used_at, now);
        if unused_for > policy.patience + self.spread * policy.pause_divisor {
            self.spread = Duration::ZERO;
        }
        self.spread
    }

    /// The latch has gone to yet another lane. A long spread grows by less of itself than a short one, so that
    /// the lanes of a crowd settle on the same.
    pub(crate) fn note_loss(&mut self, policy: &Policy) {
        let step = policy.crowd_step;
        self.spread += step.mul_f32((1.0 + self.spread.div_duration_f32(step)).sqrt());
    }

    pub(crate) fn note_win(&mut self) {
        self.spread -= self.spread / 4;
    }
}

/// How often a process's transactions have done each thing that waiting can come to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Waits {
    /// Went on waiting for a latch.
    pub waited: u64,
    /// Released their latches in order to wait.
    pub let_go: u64,
    /// Stopped waiting.
    pub gave_up: u64,
    /// Were passed a latch.
    pub inherited: u64,
    /// Left a latch to another lane that had asked for it.
    pub stood_back: u64,
}

/// One lane's part of [`Waits`].
#[derive(Default)]
pub(crate) struct WaitCounters {
    decisions: [AtomicU64; 3],
    pub(crate) inherited: AtomicU64,
    pub(crate) stood_back: AtomicU64,
}

impl WaitCounters {
    pub(crate) fn count(&self, decision: Decision) {
        self.decisions[decision as usize].fetch_add(1, Relaxed);
    }

    pub(super) fn add_to(&self, waits: &mut Waits) {
        waits.waited += self.decisions[Decision::Wait as usize].load(Relaxed);
        waits.let_go += self.decisions[Decision::LetGo as usize].load(Relaxed);
        waits.gave_up += self.decisions[Decision::GiveUp as usize].load(Relaxed);
        waits.inherited += self.inherited.load(Relaxed);
        waits.stood_back += self.stood_back.load(Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nobody_holds_up_others_for_longer_than_patience_behind_a_holder_that_may_be_waiting() {
        let policy = Policy::default();
        for holder in [Holder::Ahead, Holder::Rival, Holder::Priority] {
            for stake in [Stake::Records, Stake::Latches, Stake::Priority] {
                assert_ne!(policy.decide(holder, stake, policy.patience.into()), Decision::Wait);
            }
            assert_eq!(
                policy.decide(holder, Stake::Nothing, Duration::from_secs(9).into()),
                Decision::Wait
            );
        }
        assert_eq!(
            policy.decide(Holder::Rival, Stake::Latches, Duration::ZERO.into()),
            Decision::LetGo
        );
    }

    #[test]
    fn a_place_is_kept_for_as_long_as_the_latch_changes_hands() {
        let policy = Policy::default();
        let moving = Waited { in_all: 100 * policy.patience, unmoved: policy.tenure };
        assert_eq!(policy.decide(Holder::Rival, Stake::Place, moving), Decision::Wait);
        let stuck = Waited { in_all: Duration::ZERO, unmoved: policy.patience };
        assert_eq!(policy.decide(Holder::Rival, Stake::Place, stuck), Decision::GiveUp);
    }

    #[test]
    fn lanes_that_lose_equally_often_settle_on_the_same_spread() {
        let policy = Policy::default();
        let [short, long] = [0, 1000].map(|ms| {
            let mut crowd = Crowd { spread: Duration::from_millis(ms), used_at: Time(0) };
            for _ in 0..50 {
                (0..3).for_each(|_| crowd.note_loss(&policy));
                crowd.note_win();
            }
            crowd.spread
        });
        assert!(short > 10 * policy.crowd_step && long < short * 11 / 10, "{short:?} {long:?}");
    }
}
