//! Waiting for a latch in the lane's queue.

use std::time::Duration;

use pandora_control::Time;
use pandora_marks::mark;
use pandora_rdma::Span;

use super::waiting::LONGEST_PAUSE;
use super::{BRIEFLY, Backoff, Coordinator, SHORT_TURN};
use crate::engine::{Call, Guarded, Role, Wanted};
use crate::object::Latch;
use crate::{Address, Result};

/// The longest that one attempt stands in queues that move, at most and as a share of the time-out.
const LONGEST_STAND: Duration = Duration::from_secs(1);
const STAND_DIVISOR: u32 = 4;

/// An object that is wanted, and who is in the way.
#[derive(Clone, Copy)]
pub(crate) struct Contested {
    pub(crate) wanted: Wanted,
    /// What its latch was seen to be. `None` if there was no need to look, since the lane has a queue for it.
    pub(crate) owner: Option<Latch>,
}

/// How a wait has ended.
pub(crate) enum Turn {
    /// It has the latch. This is the object, as a round that won it would have read it.
    Inherited(Span),
    /// It is worth trying again.
    Try,
    /// It must give up its latches of that kind before it waits any more.
    LetGo,
}

/// How one attempt has fared in queues.
#[derive(Default)]
pub(super) struct Queueing {
    /// Whether it is a user's transaction that will be run again if its giver does not commit.
    may_inherit: bool,
    has_inherited: bool,
    /// Whether, when it last looked, the lane had any queue.
    pub(super) are_there_queues: bool,
    /// Set once queues are of no more use to it.
    is_over: bool,
    since: Option<Time>,
    /// The object at which its turn came last, and when it first did there.
    turn: Option<(Address, Time)>,
    /// While it is first in a queue: who last had the latch.
    last_owner: Option<Latch>,
    backoff: Backoff,
}

impl Coordinator {
    #[inline]
    pub(crate) fn allow_inheriting(&mut self) {
        self.queueing.may_inherit = true;
    }

    /// What it is to a queue for a latch that it wants to have.
    pub(crate) fn writers_role(&self) -> Role {
        if self.queueing.may_inherit { Role::Heir } else { Role::Bidder }
    }

    /// Whether a queue is the way to wait. Where verbs run at once, a lane's transactions seldom meet.
    #[inline]
    fn may_queue(&self) -> bool {
        // One that has waited in vain has to ask the owner for a longer turn than a queue's head does.
        !self.is_direct()
            && !self.queueing.is_over
            && self.waited_before < BRIEFLY
            && !self.has_priority()
    }

    pub(crate) fn may_queue_behind(&self, owner: Latch, address: Address) -> bool {
        self.may_queue()
            && !self.is_own(self.holder(owner, address))
            && !self.membership.is_recovering(owner.process())
    }

    /// Whether another transaction of the lane is ahead of it at `address`, so that a bid would be in vain.
    #[inline]
    pub(crate) fn is_queue_ahead(&self, address: Address, guarded: Guarded) -> bool {
        let Some(slot) = self.slot.filter(|_| self.queueing.are_there_queues) else { return false };
        let latch = self.primary(address);
        self.may_queue() && self.lane.with(|state| state.is_queue_ahead(slot, latch, guarded))
    }

    /// For a commit that has met another before: has the lane's others queue behind it for `wanted`, unless
    /// there is a queue already. Otherwise all whom one split has sent to a new leaf would bid for that.
    pub(super) fn open_queue_if_contended(&mut self, wanted: Wanted) -> Result<()> {
        if self.queueing.since.is_some() && self.may_queue() {
            let slot = self.slot()?;
            let latch = self.primary(wanted.address);
            self.lane.with(|state| state.open_queue(slot, latch, wanted));
            self.queueing.are_there_queues = true;
        }
        Ok(())
    }

    /// Lets the next in the queue for `address` go, if it is the head there and does not have the latch.
    pub(crate) fn leave_queue(&mut self, address: Address) {
        if let Some(slot) = self.slot.filter(|_| self.queueing.are_there_queues) {
            let latch = self.primary(address);
            self.lane.with(|state| state.step_down(slot, latch));
        }
    }

    /// Whether it has seen an image that may not have been committed.
    pub(crate) fn has_inherited(&self) -> bool {
        self.queueing.has_inherited
    }

    /// Has those who wait behind it for tree nodes plan again.
    pub(crate) fn dissolve_queues_for_structure(&mut self) {
        if let Some(slot) = self.slot.filter(|_| !self.is_direct()) {
            self.lane.with(|state| state.dissolve_queues_for_structure(slot));
        }
    }

    pub(crate) fn is_in_lane(&self, owner: Latch) -> bool {
        owner.process() == self.latch.process() && owner.lane() == self.lane.index
    }

    /// Gives up the latches that are being released, and waits for its turn.
    pub(crate) async fn queue_for(
        &mut self,
        Contested { wanted, owner }: Contested,
    ) -> Result<Turn> {
        let slot = self.slot()?;
        let latch = self.primary(wanted.address);
        let named = owner.filter(|&owner| self.is_in_lane(owner)).map(Latch::slot);
        let joined_at = self.engine.now();
        // Whoever this calls to a latch that it gives up will bid right behind the release.
        if self.is_releasing() {
            self.post_round()?;
        }
        self.lane.with(|state| state.join_queue(slot, latch, wanted, named));
        self.queueing.are_there_queues = true;
        self.await_reply().await?;
        self.next_batch();
        let batch = self.batch.as_deref_mut().expect("the round is over");
        let call = self.lane.reply(slot, |state| state.take_call(slot, batch)).await?;

        self.queueing.last_owner.take_if(|_| call != Call::First);
        let turn = match (call, owner) {
            (Call::Inherited(object), _) => {
                self.queueing.has_inherited = true;
                self.latch_count += 1;
                Turn::Inherited(object)
            }
            (Call::Next, _) | (Call::First, None) => Turn::Try,
            (Call::NextAfterTenure, _) => self.give_turn(wanted.address).await?,
            (Call::First, Some(owner)) => self.watch_owner(wanted, owner).await?,
            (Call::LetGo, _) => Turn::LetGo,
            (Call::Stalled, _) => {
                mark!("queue-dissolved");
                self.queueing.is_over = true;
                Turn::Try
            }
        };
        self.note_stand(wanted.address, joined_at);
        Ok(turn)
    }

    fn note_stand(&mut self, address: Address, joined_at: Time) {
        let now = self.engine.now();
        self.waited += LONGEST_PAUSE.min(now - joined_at);
        let longest = LONGEST_STAND.min(self.timeout() / STAND_DIVISOR);
        let queueing = &mut self.queueing;
        queueing.is_over |= now - *queueing.since.get_or_insert(joined_at) >= longest;
        // A queue does not keep other lanes from the latch, so it may be passed over every time.
        queueing.turn.take_if(|(other, _)| *other != address);
        let (_, came_at) = *queueing.turn.get_or_insert((address, now));
        mark!("queue-passed-over" if now - came_at >= BRIEFLY);
        queueing.is_over |= now - came_at >= BRIEFLY;
    }

    /// Leaves the latch free for a round trip, and for longer if another lane has asked for that.
    async fn give_turn(&mut self, address: Address) -> Result<Turn> {
        let inquiry = self.read_request(address);
        self.round().await?;
        if let Some(gap) = self.requested_gap(inquiry) {
            mark!("turn-given");
            self.clear_request(inquiry);
            self.round().await?;
            self.lane.sleep(if self.latch_count > 0 { gap.min(SHORT_TURN) } else { gap }).await?;
        }
        Ok(Turn::Try)
    }

    /// For the first in a queue, whose latch is elsewhere. It backs off while the owner stays the same, and
    /// further for each new one, since that is how a crowd shows.
    async fn watch_owner(&mut self, wanted: Wanted, owner: Latch) -> Result<Turn> {
        let policy = self.settings().policy;
        let last_owner = self.queueing.last_owner.replace(owner);
        if last_owner != Some(owner) {
            self.queueing.backoff = Backoff::default();
        }
        if self.queueing.backoff.sleeps_next() {
            self.ask_for_turn(wanted.address, policy.tenure);
        }
        let is_slow = self.queueing.backoff.waited() >= policy.slow_owner;
        mark!("queue-left-for-slow-owner" if is_slow);
        self.queueing.is_over |= is_slow;
        if wanted.guarded == Guarded::Structure {
            // Its commit pauses, once it holds no structure.
            self.queueing.backoff.count_try(self.engine.now());
            return Ok(Turn::LetGo);
        }
        if last_owner != Some(owner) && !self.is_in_lane(owner) {
            let spread = self.lane.with(|state| {
                state.spread = match last_owner {
                    None => state.spread / 2,
                    Some(_) => state.spread * 3 / 2 + policy.crowd_step,
                };
                state.spread
            });
            if spread > policy.crowd_step {
                let spread = spread.min(self.timeout() / STAND_DIVISOR);
                self.lane.sleep(spread.mul_f32(self.rng.f32())).await?;
            }
        }
        self.queueing.backoff.pause(&self.lane, &mut self.rng).await?;
        Ok(Turn::Try)
    }
}
