//! Waiting for one latch: in the lane's queue, and at its head by looking.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pandora_control::Time;
use pandora_marks::{mark, planted};
use pandora_rdma::Span;

use super::waiting::LONGEST_OVERRUN;
use super::{Backoff, Bid, Coordinator, Outcome};
use crate::engine::{
    Call, Decision, Guarded, Holder, Request, Role, Stake, StallReport, Waited, Waiter,
};
use crate::object::{Latch, Version};
use crate::{Address, Policy, Result};

/// The monitors are told of a wait that has lasted this long.
const REPORT_AFTER: Duration = Duration::from_secs(1);

/// An object whose latch is in a transaction's way.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Obstacle {
    pub(crate) address: Address,
    /// What the latch was seen to be. `None` if there was no need to look, since the lane has a queue for it.
    pub(crate) owner: Option<Latch>,
}

/// One wait, which goes on over calls of [`Coordinator::await_turn`].
pub(crate) struct LatchWait {
    pub(crate) obstacle: Obstacle,
    role: Role,
    guarded: Guarded,
    bid: Bid,
    /// Whether `obstacle.owner` is what the latest look found, and nothing has been heard since.
    is_news: bool,
    /// Of the object, at that look.
    version: Option<Version>,
    /// It begins again whenever the latch is seen to have changed hands.
    backoff: Backoff,
    waited: Duration,
    /// Whether the call needs no other latch that it does not have.
    pub(crate) is_last: bool,
    /// What the word for requests held at the last look, and whether this is the oldest waiter by that.
    request: Request,
    is_asking: bool,
    report: Option<StallReport>,
}

/// How a step of a wait has ended.
pub(crate) enum Turn {
    /// This is the object, with the outcome of the bid unless it is only to be read. It may be latched still.
    Seen(Span, Option<Outcome>),
    /// See to the rest of the call, and then come back.
    Resume,
    /// Release what is at stake, and then go on waiting.
    LetGo,
    GiveUp,
}

impl LatchWait {
    pub(crate) fn new(obstacle: Obstacle, role: Role, guarded: Guarded) -> LatchWait {
        LatchWait {
            obstacle,
            role,
            guarded,
            bid: Bid::FIRST,
            is_news: obstacle.owner.is_some(),
            version: None,
            backoff: Backoff::default(),
            waited: Duration::ZERO,
            is_last: false,
            request: Request::default(),
            is_asking: false,
            report: None,
        }
    }

    fn let_go(&mut self) -> Turn {
        self.is_last = false;
        Turn::LetGo
    }
}

impl Coordinator {
    /// For a user's transaction, which will be run again if its giver does not commit.
    #[inline]
    pub(crate) fn allow_inheriting(&mut self) {
        self.writers_role = Role::Heir;
    }

    /// What it is to a queue for a latch that it wants to have.
    pub(crate) fn writers_role(&self) -> Role {
        self.writers_role
    }

    /// Whether it has seen an image that may not have been committed.
    pub(crate) fn has_inherited(&self) -> bool {
        self.has_inherited
    }

    /// Whether another transaction of the lane is ahead of it at `address`, so that a bid would be in vain.
    #[inline]
    pub(crate) fn is_queue_ahead(&self, address: Address) -> bool {
        let Some(slot) = self.slot.filter(|_| self.are_there_queues) else { return false };
        let latch = self.primary(address);
        !self.has_priority() && self.lane.with(|state| state.is_queue_ahead(slot, latch))
    }

    /// Of several obstacles, the one with the least is to be waited for first.
    pub(crate) fn rank(&self, obstacle: Obstacle) -> impl Ord + use<> {
        self.lane.with(|state| state.rank(self.primary(obstacle.address)))
    }

    /// Has the lane's others queue behind it for `address`, unless there is a queue already.
    pub(super) fn open_queue(&mut self, address: Address) {
        if let Some(slot) = self.slot.filter(|_| !self.has_priority()) {
            let latch = self.primary(address);
            self.lane.with(|state| state.open_queue(slot, latch));
            self.are_there_queues = true;
        }
    }

    /// Lets the next go, in each queue that it heads without having the latch.
    pub(crate) fn stop_bidding(&self) {
        if let Some(slot) = self.slot().ok().filter(|_| self.are_there_queues) {
            self.lane.with(|state| state.stop_bidding(slot, None));
        }
    }

    /// Has those who wait behind it for tree nodes plan again.
    pub(crate) fn dissolve_queues_for_structure(&mut self) {
        if let Some(slot) = self.slot.filter(|_| self.are_there_queues) {
            self.lane.with(|state| state.dissolve_queues_for_structure(slot));
        }
    }

    /// Gives up the latches that are being released, and waits with `stake` until there is something for the
    /// caller to do. Fails when the time-out is over.
    pub(crate) async fn await_turn(&mut self, wait: &mut LatchWait, stake: Stake) -> Result<Turn> {
        loop {
            let began = self.engine.now();
            let (owner, holder, stake, waited) = self.size_up(wait, stake)?;
            let decision = self.decide(holder, stake, waited);
            match decision {
                _ if self.waited >= self.timeout() => return Err(self.blame(owner)),
                Decision::Wait => {}
                Decision::LetGo if planted!("waiter-keeps-latches") => {}
                Decision::LetGo => return Ok(wait.let_go()),
                Decision::GiveUp => {
                    self.stop_bidding();
                    return Ok(Turn::GiveUp);
                }
            }
            if wait.waited >= REPORT_AFTER && wait.report.is_none() {
                wait.report = Some(self.engine.report_stall(owner.process(), wait.waited));
            }

            // It decides again when its patience ends, and then ever more seldom.
            let counted = waited.counted(stake);
            let left = self.timeout() - self.waited;
            let next_decision =
                self.policy().patience.checked_sub(counted).unwrap_or(counted).min(left);
            // A head with nothing at stake has nothing to decide meanwhile.
            let longest = if stake == Stake::Nothing { left } else { next_decision };
            let call = match stake {
                Stake::Priority => Ok(Call::Pause),
                _ => self.queue(wait, began + next_decision).await,
            };
            let meant = if call == Ok(Call::Pause) { longest } else { next_decision };
            let turn = async { self.answer_call(wait, call?, longest).await }.await;
            // A step that a barrier cuts short counts too, or frequent barriers would keep a waiter young.
            let took = (self.engine.now() - began).min(meant + LONGEST_OVERRUN);
            wait.waited += took;
            self.waited += took;
            if let Some(turn) = turn? {
                return Ok(turn);
            }
        }
    }

    /// Does what the queue has called it to. It pauses for the `longest` time at most.
    async fn answer_call(
        &mut self,
        wait: &mut LatchWait,
        call: Call,
        longest: Duration,
    ) -> Result<Option<Turn>> {
        match call {
            Call::Inherited(object) => Ok(Some(Turn::Seen(object, Some(Outcome::Won)))),
            Call::Pause => {
                self.pause_as_head(wait, longest).await?;
                let must_yield = wait.role != Role::Reader
                    && !self.has_priority()
                    && wait.request.has_priority_for(self.primary(wait.obstacle.address));
                self.try_for(wait, must_yield).await
            }
            Call::Look | Call::StandBack => self.try_for(wait, call == Call::StandBack).await,
            Call::Decide => Ok(None),
            Call::LetGo => Ok(Some(wait.let_go())),
            Call::Resume => Ok(Some(Turn::Resume)),
        }
    }

    /// Who is in the way, as far as the lane knows, and the terms in which to put that to the policy.
    fn size_up(&self, wait: &LatchWait, stake: Stake) -> Result<(Latch, Holder, Stake, Waited)> {
        self.slot()?;
        let address = wait.obstacle.address;
        let latch = self.primary(address);
        let seen = wait.obstacle.owner.filter(|_| wait.is_news);
        let (rival, unmoved, is_lane_full) = self.lane.with(|state| {
            let (rival, unmoved) = state.queue_news(latch);
            let unmoved = seen.map_or(unmoved, |it| unmoved.max(state.holders.held_for(latch, it)));
            (rival, unmoved, state.is_full())
        });
        let owner = seen.or(rival).unwrap_or(self.latch);
        let holder = match self.classify(owner, address) {
            Holder::Rival if self.is_in_lane(owner) && rival.is_none() => Holder::Ahead,
            // Its turn comes only after the head's, and the head may lose again.
            Holder::Finishing if rival.is_some() && self.is_queue_ahead(address) => Holder::Rival,
            Holder::Finishing if seen.is_none() => Holder::Ahead,
            holder => holder,
        };
        // Bystanders need its place in the lane.
        let stake = if stake == Stake::Nothing && is_lane_full { Stake::Place } else { stake };
        Ok((owner, holder, stake, Waited { in_all: wait.waited, unmoved }))
    }

    fn is_in_lane(&self, owner: Latch) -> bool {
        owner.has_lane_of(self.latch)
    }

    /// Stands in the lane's queue, `until` then at most.
    async fn queue(&mut self, wait: &mut LatchWait, until: Time) -> Result<Call> {
        let seen = wait.obstacle.owner.filter(|_| std::mem::take(&mut wait.is_news));
        // Whoever this calls to a latch that it gives up will bid right behind the release.
        if self.is_releasing() {
            self.post_round()?;
        }
        let slot = self.slot()?;
        let latch = self.primary(wait.obstacle.address);
        let LatchWait { role, guarded, is_last, .. } = *wait;
        let waiter =
            Waiter { slot, role, guarded, is_ready: is_last || role == Role::Reader, until };
        self.lane.with(|state| state.join_queue(latch, waiter, seen));
        self.are_there_queues = true;
        self.await_reply().await?;
        self.next_batch();
        let batch = self.batch.as_deref_mut().expect("the round is over");
        let call = self.lane.reply(slot, |state| state.take_call(slot, batch)).await?;
        if let Call::Inherited(_) = call {
            self.lane.waits.inherited.fetch_add(1, Relaxed);
            self.has_inherited = true;
            self.latch_count += 1;
        }
        Ok(call)
    }

    /// The oldest waiter of all lanes looks often, and the others as seldom as their crowd is large.
    async fn pause_as_head(&mut self, wait: &mut LatchWait, longest: Duration) -> Result<()> {
        self.flush_releases().await?;
        let latch = self.primary(wait.obstacle.address);
        let mut pause = wait.backoff.next(&self.lane, &mut self.rng);
        let share = self.rng.f32();
        let now = self.engine.now();
        // Only a look tells an old call whether it is the oldest.
        let is_old = self.waited_before + self.waited >= self.policy().patience;
        let may_be_oldest = wait.is_asking || (is_old && wait.version.is_none());
        self.lane.with(|state| {
            let is_elsewhere = state.queue_news(latch).0.is_some_and(|it| !self.is_in_lane(it));
            if is_elsewhere && !may_be_oldest && !self.has_priority() {
                // All who stand behind it would wait out the pause too.
                let share = share / (1 + state.queue_length(latch)) as f32;
                pause += state.crowd.spread(self.policy(), now).mul_f32(share);
            }
            pause = pause.min(longest);
            state.expect_look(latch, now + pause);
        });
        self.lane.pause(pause).await
    }

    /// Looks at the object, unless it `stands_back` first and somebody takes the latch meanwhile.
    async fn try_for(&mut self, wait: &mut LatchWait, stands_back: bool) -> Result<Option<Turn>> {
        if stands_back && self.stand_back(wait).await? {
            return Ok(None);
        }
        self.look(wait).await.map(Some)
    }

    /// Runs one round that reads the object, bids for it unless it is only to be read, and asks for it.
    async fn look(&mut self, wait: &mut LatchWait) -> Result<Turn> {
        let address = wait.obstacle.address;
        let latch = self.primary(address);
        let is_bid = wait.role != Role::Reader;
        let object = if is_bid { wait.bid.post(self, address) } else { self.read(address) };
        let age =
            if self.has_priority() { Duration::MAX } else { self.waited_before + self.waited };
        let may_ask = age >= self.policy().tenure && !self.is_queue_ahead(address);
        let request = may_ask.then(|| Request::read(self.next_batch(), latch));
        if may_ask && (wait.is_asking || self.has_priority()) {
            self.ask_for(address, age)?;
        }
        self.round().await?;

        if let Some(request) = request.map(|read| Request::parse(self.bytes(read))) {
            // A waiter that lives rewrites its request.
            let is_live = request != std::mem::replace(&mut wait.request, request);
            let is_oldest = !is_live || request.age_for(latch).is_none_or(|other| other <= age);
            wait.is_asking = is_oldest && !request.has_priority_for(latch);
        }
        let outcome = is_bid.then(|| wait.bid.outcome(self));
        let (word, version) = self.preamble(object);
        match outcome {
            Some(Outcome::Lost(owner)) => self.note_holder(wait, owner, version),
            None if self.is_in_the_way(word, wait.guarded) => self.note_holder(wait, word, version),
            Some(Outcome::Again) => {}
            Some(Outcome::Won) | None => {
                self.lane.with(|state| {
                    state.crowd.note_win();
                    state.holders.forget(latch);
                });
                if !is_bid {
                    self.stop_bidding();
                }
            }
        }
        Ok(Turn::Seen(object, outcome))
    }

    /// Whoever only looks at structure is about to bid for it, so the latch of priority is in its way too.
    pub(super) fn is_in_the_way(&self, latch: Latch, guarded: Guarded) -> bool {
        match guarded {
            Guarded::Record => self.blocks(latch),
            Guarded::Structure => self.blocks(latch.without_priority()),
        }
    }

    /// Asks for the latch of `address` in the next round, as one that has waited for `age`.
    pub(crate) fn ask_for(&mut self, address: Address, age: Duration) -> Result<()> {
        let slot = self.slot()?;
        let latch = self.primary(address);
        Request::new(latch, age).write(self.next_batch(), latch);
        self.lane.with(|state| state.note_request(slot, latch));
        Ok(())
    }

    /// Takes in that a look has found the object at `version` and latched by `owner`.
    fn note_holder(&mut self, wait: &mut LatchWait, owner: Latch, version: Version) {
        let last_owner = wait.obstacle.owner.replace(owner);
        wait.is_news = true;
        let is_other_lane = |last: Latch| !last.has_lane_of(owner) && !self.is_in_lane(last);
        let is_loss = last_owner.is_some_and(is_other_lane) && !self.is_in_lane(owner);
        let is_loss = is_loss && !wait.is_asking && !self.is_queue_ahead(wait.obstacle.address);
        let (latch, now) = (self.primary(wait.obstacle.address), self.engine.now());
        self.lane.with(|state| {
            state.holders.note(latch, (owner, version), now);
            if is_loss {
                state.crowd.note_loss(self.policy());
            }
        });
        // Whoever has it now may soon be done, however long the one before took.
        let is_rewritten = wait.version.replace(version).is_some_and(|last| last != version);
        // Only the oldest heeds a holder that has written nothing, or a crowd would look as often as that moves.
        let has_moved = is_rewritten || (wait.is_asking && last_owner != Some(owner));
        if has_moved && wait.backoff.waited() >= self.policy().tenure {
            wait.backoff = Backoff::default();
        }
    }

    /// Leaves the latch free for a round trip, and for as long as another lane's request needs. Says whether
    /// somebody has taken it meanwhile.
    async fn stand_back(&mut self, wait: &mut LatchWait) -> Result<bool> {
        let address = wait.obstacle.address;
        let latch = self.primary(address);
        let Policy { tenure, patience, .. } = *self.policy();
        let began = self.engine.now();
        let mut backoff = Backoff::default();
        loop {
            let preamble = self.read_bytes(address, crate::object::PREAMBLE_BYTES);
            let request = Request::read(self.next_batch(), latch);
            self.round().await?;
            wait.request = Request::parse(self.bytes(request));
            let (owner, version) = self.preamble(preamble);
            if owner != Latch::FREE && !self.is_stray(owner) {
                self.note_holder(wait, owner, version);
                return Ok(true);
            }
            let Some(age) = wait.request.age_for(latch) else {
                return Ok(false);
            };
            // Its pauses are no longer than this, so if it has not come by then, it has gone.
            let longest = tenure + patience.min(2 * self.policy().pause(age));
            let now = self.engine.now();
            if now - began >= longest {
                mark!("request-expired");
                Request::default().write(self.next_batch(), latch);
                return Ok(false);
            }
            if backoff.is_fresh() {
                mark!("turn-given");
                self.lane.waits.stood_back.fetch_add(1, Relaxed);
            }
            let pause = backoff.next(&self.lane, &mut self.rng);
            self.lane.with(|state| state.expect_look(latch, now + pause));
            self.lane.pause(pause).await?;
        }
    }
}
