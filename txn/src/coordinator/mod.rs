//! The lowest layer of a transaction: objects and latches.
//!
//! A [`Coordinator`] reads objects, latches them, and commits new images of those that it has
//! latched. It knows nothing of what their payloads mean. Work is done in *rounds*: add verbs, await
//! [`Coordinator::round`], and look at the results, which last until the next verb is added.

mod bid;
mod damage;
mod entry;
mod hold;
mod log_room;
mod queue;
mod saving;
mod sync;
mod system;
mod waiting;
mod watch;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use bid::{Bid, Bids, Outcome};
use damage::Sightings;
pub(crate) use damage::damaged;
pub(crate) use entry::{Destination, EntryWriter, Logged, Old, WrittenEntry};
pub(crate) use hold::{Addresses, Held, Refusal};
pub(crate) use log_room::ARCHIVE_PATIENCE;
use pandora_control::{Epoch, Extents, Geometry, Time};
use pandora_marks::{mark, planted};
use pandora_rdma::{Batch, Prefetcher, Span, WORD};
pub(crate) use queue::{LatchWait, Obstacle, Turn};
use saving::Saving;
pub(crate) use saving::Shortfall;
pub(crate) use system::SystemTx;
pub(crate) use waiting::{Backoff, Rival};

use crate::engine::{
    Attachment, Lane, LaneState, Membership, Role, Session, Settings, Stake, yield_now,
};
use crate::layout::Layout;
use crate::metrics::Traffic;
use crate::object::{self, Latch, Version};
use crate::{Address, Conflict, Engine, Error, Place, Result, Stats};

/// How many direct rounds a transaction runs before it lets other tasks have the thread.
const ROUNDS_PER_YIELD: u64 = 64;

/// One slot of a lane, from the transaction's side.
pub(crate) struct Coordinator {
    engine: Arc<Engine>,
    lane: Arc<Lane>,
    /// The layers above reach all that belongs to an epoch through this, and keep no copy.
    session: Arc<Session>,
    /// As of just before the latest round was posted, so that a latch which is stray by this was
    /// known to be stray before it was read.
    membership: Arc<Membership>,
    /// `None` once the transaction has ended.
    slot: Option<usize>,
    /// The verbs of the next round, or the results of the last. The lane has it in between.
    batch: Option<Box<Batch>>,
    /// Set once the lane's verbs run in this thread, where it is cache misses that take the time.
    prefetcher: Option<Prefetcher>,

    /// What this coordinator puts in the latches that it wins.
    latch: Latch,
    /// How many it had after the last round. The lane knows which.
    latch_count: usize,
    /// Latches to give up in the next round.
    releasing: Vec<Place>,
    held: Held,
    /// The rows whose latches it has marked as being taken.
    taken_rows: Vec<Address>,
    /// What it is to a queue for a latch that it wants to have.
    writers_role: Role,
    /// What it stakes by waiting for structure with no latch.
    pub(crate) least_stake: Stake,
    has_inherited: bool,
    /// Whether it has stolen a latch with a taker's mark.
    pub(crate) has_robbed_taker: bool,
    /// Whether it gives up rather than do that.
    pub(crate) spares_takers: bool,
    /// Whether it has structure that it had to wait for, and how often it has released such to wait again.
    has_had_turn: bool,
    wasted_turns: u32,
    /// Whether, when it last looked, the lane had any queue.
    are_there_queues: bool,
    /// How long it may go unpolled under a watch.
    grace: Duration,
    saving: Saving,
    /// About when the transaction began.
    began: Time,
    /// Its rank among all that its lane has begun.
    ticket: u64,
    gains_by_caching: bool,

    /// Objects that failed their checksum.
    torn: Sightings,
    /// Objects that were whole, but not what led to them said.
    mismatched: Sightings,
    /// For how long it has slept for other transactions.
    waited: Duration,
    /// How much of the time-out earlier attempts at the transaction have used.
    waited_before: Duration,
    pub(crate) stats: Stats,
    pub(crate) rng: fastrand::Rng,
}

impl Coordinator {
    /// A coordinator for the session in which `state` has just attached a slot. It can
    /// [`begin`](Coordinator::begin) any number of that session's transactions, one after another.
    pub(crate) fn new(engine: &Arc<Engine>, lane: &Arc<Lane>, state: &LaneState) -> Coordinator {
        let (session, membership) = state.open_epoch().expect("a slot was just attached");
        Coordinator {
            engine: engine.clone(),
            lane: lane.clone(),
            session: session.clone(),
            membership: membership.clone(),
            slot: None,
            batch: None,
            prefetcher: None,
            latch: Latch::FREE,
            latch_count: 0,
            releasing: Vec::new(),
            held: Held::default(),
            taken_rows: Vec::new(),
            writers_role: Role::Bidder,
            least_stake: Stake::Nothing,
            has_inherited: false,
            has_robbed_taker: false,
            spares_takers: false,
            has_had_turn: false,
            wasted_turns: 0,
            are_there_queues: false,
            grace: Duration::ZERO,
            saving: Saving::default(),
            began: Time(0),
            ticket: 0,
            gains_by_caching: false,
            torn: Sightings::default(),
            mismatched: Sightings::default(),
            waited: Duration::ZERO,
            waited_before: Duration::ZERO,
            stats: Stats::default(),
            rng: fastrand::Rng::with_seed(0),
        }
    }

    /// Begins a transaction in a slot that `state` has just attached.
    #[inline(always)]
    pub(crate) fn begin(&mut self, state: &mut LaneState, attachment: Attachment) {
        assert!(self.slot.is_none(), "the last transaction has ended");
        state.refresh(&mut self.membership);
        self.slot = Some(attachment.slot);
        self.batch = Some(attachment.batch);
        self.latch = Latch::new(self.session.author.process, self.lane.index, attachment.slot);
        self.rng.seed(state.rng.u64(..));
        self.waited = Duration::ZERO;
        self.waited_before = Duration::ZERO;
        self.releasing.clear();
        self.held.clear();
        self.taken_rows.clear();
        self.writers_role = Role::Bidder;
        self.least_stake = Stake::Nothing;
        self.has_inherited = false;
        self.has_robbed_taker = false;
        self.spares_takers = false;
        self.has_had_turn = false;
        self.wasted_turns = 0;
        self.are_there_queues = state.has_queues();
        self.grace = self.policy().grace;
        self.saving.clear();
        self.began = state.rough_time();
        self.ticket = attachment.ticket;
        self.gains_by_caching = state.gains_by_caching();
        self.torn.clear();
        self.mismatched.clear();
    }

    /// Ends the transaction, which aborts unless it has begun to log, and hands in its counters.
    #[inline]
    pub(crate) fn end(&mut self, state: &mut LaneState) {
        self.detach(state);
        state.stats += std::mem::take(&mut self.stats);
        self.lane.meter.set_commits(state.stats.commits);
    }

    /// Has the lane release every latch now. Any later round fails.
    pub(crate) fn abort(&mut self) {
        let lane = self.lane.clone();
        if lane.check_fork().is_ok() {
            lane.with_progress(|state| self.detach(state));
        }
    }

    #[inline]
    fn detach(&mut self, state: &mut LaneState) {
        // Each latch costs one more WRITE, which the lane posts.
        self.stats.count(Traffic::of_unlatches(std::mem::take(&mut self.latch_count)));
        if let Some(slot) = self.slot.take() {
            state.detach(slot, self.batch.take());
        }
    }

    #[inline]
    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    #[inline]
    pub(crate) fn lane(&self) -> &Arc<Lane> {
        &self.lane
    }

    #[inline]
    pub(crate) fn session(&self) -> &Arc<Session> {
        &self.session
    }

    #[inline]
    pub(crate) fn membership(&self) -> &Membership {
        &self.membership
    }

    #[inline]
    pub(crate) fn settings(&self) -> &Settings {
        &self.lane.shared.settings
    }

    #[inline]
    pub(crate) fn layout(&self) -> &Layout {
        &self.session.layout
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.session.author.epoch
    }

    /// What this coordinator puts in the latches that it wins.
    #[inline]
    pub(crate) fn latch(&self) -> Latch {
        self.latch
    }

    /// Whether `latch` is this coordinator's, for reading or for writing.
    #[inline]
    pub(crate) fn is_own(&self, latch: Latch) -> bool {
        latch.has_owner_of(self.latch)
    }

    /// How many latches it holds, of any kind.
    #[inline]
    pub(crate) fn latch_count(&self) -> usize {
        self.latch_count
    }

    /// About when the transaction began.
    #[inline]
    pub(crate) fn began(&self) -> Time {
        self.began
    }

    /// See [`LaneState::gains_by_caching`]. This is as of when it began.
    #[inline]
    pub(crate) fn gains_by_caching(&self) -> bool {
        self.gains_by_caching
    }

    /// Whether its verbs are known to run at once, in this thread.
    #[inline]
    pub(crate) fn is_direct(&self) -> bool {
        self.prefetcher.is_some()
    }

    #[inline]
    fn primary(&self, address: Address) -> Place {
        self.session.placement.primary(address)
    }

    /// Adds a READ of a whole object to the next round.
    #[inline]
    pub(crate) fn read(&mut self, address: Address) -> Span {
        self.read_bytes(address, address.class().bytes())
    }

    /// Adds a READ of so many `bytes` from `address` on to the next round.
    #[inline]
    pub(crate) fn read_bytes(&mut self, address: Address, bytes: usize) -> Span {
        let place = self.primary(address);
        if let Some(prefetcher) = &self.prefetcher {
            prefetcher.prefetch(place.link, place.offset, bytes, false);
        }
        self.next_batch().read(place.link, place.offset, bytes)
    }

    /// Adds WRITEs of whole `objects` from `first` on to the next round, for every replica. Nothing may lead there.
    pub(crate) fn write_unlogged(&mut self, first: Address, objects: &[u8]) {
        let session = self.session.clone();
        let batch = self.next_batch();
        let span = batch.reserve(objects.len());
        batch.bytes_mut(span).copy_from_slice(objects);
        let replicas = if planted!("bulk-skips-backups") { 1 } else { usize::MAX };
        for place in session.placement.replicas(first).take(replicas) {
            batch.write_span(place.link, place.offset, span);
        }
    }

    /// Gives up the latch of an object in the next round, or when the transaction ends.
    pub(crate) fn release(&mut self, address: Address) {
        self.releasing.push(self.primary(address));
    }

    #[inline]
    pub(crate) fn is_releasing(&self) -> bool {
        !self.releasing.is_empty()
    }

    /// Runs a round for the sake of latches that are being given up, if there are any.
    pub(crate) async fn flush_releases(&mut self) -> Result<()> {
        if self.is_releasing() { self.round().await } else { Ok(()) }
    }

    /// The batch of the next round. The first call after a round forgets that round's results.
    #[inline]
    pub(crate) fn next_batch(&mut self) -> &mut Batch {
        let batch = self.batch.as_mut().expect("a live transaction has its batch between rounds");
        if batch.is_spent() {
            batch.clear();
        }
        batch
    }

    /// Posts the verbs added since the last round, and waits for them all.
    pub(crate) async fn round(&mut self) -> Result<()> {
        if self.is_yield_due() {
            yield_now().await;
        }
        if self.post_round()? { Ok(()) } else { self.await_reply().await }
    }

    /// Whether the next round must be left to [`Coordinator::round`], which lets other tasks run first.
    #[inline]
    pub(crate) fn is_yield_due(&self) -> bool {
        // A task that yields may not be polled again, so latches that are due to go, go first.
        (self.stats.round_trips + 1).is_multiple_of(ROUNDS_PER_YIELD)
            && self.is_direct()
            && !self.is_releasing()
    }

    /// Waits until the round that has been posted is over.
    pub(crate) async fn await_reply(&mut self) -> Result<()> {
        if self.batch.is_none() {
            let slot = self.slot()?;
            let take = |state: &mut LaneState| {
                self.are_there_queues = state.has_queues();
                state.take_reply(slot, &mut self.batch)
            };
            self.latch_count = self.lane.reply(slot, take).await?;
            if planted!("stray-judged-after-read") {
                self.lane.with(|state| state.refresh(&mut self.membership));
            }
        }
        Ok(())
    }

    /// The half of a round that does not wait. Says whether the round is over already, and if it is not,
    /// [`Coordinator::await_reply`] must follow.
    pub(crate) fn post_round(&mut self) -> Result<bool> {
        let slot = self.slot()?;
        self.next_batch();
        self.releasing.sort_unstable();
        let mut traffic = Traffic::of(self.batch());
        traffic.count(Traffic::of_unlatches(self.releasing.len()));
        self.stats.round_trips += u64::from(traffic.verbs > 0);
        self.stats.count(traffic);
        self.lane.with(|state| {
            state.refresh(&mut self.membership);
            self.are_there_queues = state.has_queues();
            let Some(count) = state.post_round(slot, &mut self.batch, &mut self.releasing)? else {
                return Ok(false);
            };
            self.latch_count = count;
            if self.prefetcher.is_none() {
                self.prefetcher = state.prefetcher();
            }
            Ok(true)
        })
    }

    #[inline]
    fn slot(&self) -> Result<usize> {
        self.lane.check_fork()?;
        Ok(self.slot.ok_or(Conflict::Reconfigured)?)
    }

    #[inline]
    fn batch(&self) -> &Batch {
        self.batch.as_ref().expect("a live transaction has its batch between rounds")
    }

    /// What a READ of the last round got.
    #[inline]
    pub(crate) fn bytes(&self, read: Span) -> &[u8] {
        self.batch().bytes(read)
    }

    /// The latch and version of an object from the last round.
    #[inline]
    pub(crate) fn preamble(&self, object: Span) -> (Latch, Version) {
        object::preamble(self.bytes(object))
    }

    /// The payload of an object from the last round, or `None` if it was torn.
    #[inline]
    pub(crate) fn payload(&self, object: Span) -> Option<&[u8]> {
        object::payload(self.bytes(object))
    }

    #[inline]
    pub(crate) fn is_stray(&self, latch: Latch) -> bool {
        self.membership.roster.has_left(latch.process())
            || (planted!("notify-before-replay") && self.membership.is_recovering(latch.process()))
    }

    /// Whether a latch read in the last round means that its object may be changing.
    #[inline]
    pub(crate) fn blocks(&self, latch: Latch) -> bool {
        latch != Latch::FREE
            && !latch.has_priority()
            && !self.is_own(latch)
            && !self.is_stray(latch)
    }

    /// Whether no epoch can have opened without this process, so that what it read was current. If one
    /// can, a [probe](Coordinator::probe) tells.
    ///
    /// An heir always needs that. It runs behind the giver's entry on every link, and so shows both that the
    /// giver has committed, and that the latch was still this process's after the heir began.
    #[inline]
    pub(crate) fn has_lease(&self) -> Result<bool> {
        let slot = self.slot()?;
        mark!("heir-logs-nothing" if self.has_inherited());
        let has_own_reads = !self.has_inherited()
            || planted!("heir-answers-at-once")
            || (planted!("heir-answers-with-no-verb") && self.lane.with(|it| it.is_all_logged()));
        Ok(has_own_reads && self.lane.with(|state| state.may_return_reads(slot)))
    }

    /// Runs one verb on every node.
    pub(crate) async fn probe(&mut self) -> Result<()> {
        if self.has_inherited && self.slot().is_ok() {
            self.lane.with(LaneState::post_unsent);
        }
        for link in self.session.links.iter() {
            self.next_batch().read(link, Geometry::SPILL_LATCH, WORD);
        }
        self.round().await
    }

    /// Whether the cluster that it ran on is gone for good.
    pub(crate) fn is_rolled_back(&self) -> bool {
        let is_so = |state: &mut LaneState| state.shut_reason == Some(Error::RolledBack);
        self.lane.check_fork().is_ok() && self.lane.with(is_so)
    }

    /// After a round or a commit has failed: whether a soft barrier was all that was wrong.
    #[cold]
    pub(crate) fn is_behind(&mut self) -> bool {
        let Ok(slot) = self.slot() else { return false };
        self.lane.with(|state| state.is_behind(slot, &mut self.batch))
    }

    /// Takes a coordinator that is behind into the next epoch, with the latches that it is not giving
    /// up. No address that it knew in the extents which this returns may be used again.
    pub(crate) async fn catch_up(&mut self) -> Result<Extents> {
        self.next_batch().clear();
        self.flush_releases().await?;
        let slot = self.slot()?;
        let catch_up = |state: &mut LaneState| {
            state.refresh(&mut self.membership);
            state.catch_up(slot)
        };
        let (session, recalled) = self.lane.wait_until("a barrier to end", catch_up).await??;
        if session.author != self.session.author {
            self.saving.clear();
        }
        self.session = session;
        self.prefetcher = None;
        Ok(recalled)
    }

    /// Whether a member has paused all writers.
    #[inline]
    pub(crate) fn is_frozen(&self) -> bool {
        self.membership.view.frozen_by.is_some()
    }

    pub(crate) async fn await_thaw(&mut self) -> Result<()> {
        let thawed =
            |_: &Session, latest: &Membership| latest.view.frozen_by.is_none().then_some(());
        Box::pin(self.engine.wait_until("a dump or a check that has paused writers", thawed)).await
    }

    /// Counts the work of a transaction that ran on this one's behalf as this one's.
    pub(crate) fn adopt_cost(&mut self, nested: &mut Coordinator) {
        self.stats.round_trips += std::mem::take(&mut nested.stats.round_trips);
        self.stats.verbs += std::mem::take(&mut nested.stats.verbs);
        self.stats.bytes += std::mem::take(&mut nested.stats.bytes);
    }
}
