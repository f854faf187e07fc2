//! A transaction's dealings with the network: rounds of verbs, and latches.

use std::sync::Arc;
use std::time::Duration;

use pandora_control::Geometry;
use pandora_rdma::{Batch, Prefetcher, Span, WORD};

use crate::address::AddressMap;
use crate::engine::{Lane, LaneState, Local, Membership, Session, yield_now};
use crate::object::{self, Latch, Version};
use crate::waiting::Backoff;
use crate::{Address, Conflict, Engine, Error, Place, Result, Stats};

/// How many direct rounds a transaction runs before it lets other tasks have the thread.
const ROUNDS_PER_YIELD: u64 = 64;

/// One slot of a lane, from the transaction's side.
pub(crate) struct Coordinator {
    pub(crate) engine: Arc<Engine>,
    pub(crate) lane: Arc<Lane>,
    pub(crate) session: Arc<Session>,
    /// As of just before the latest round was posted, so that a latch which is stray by this was
    /// known to be stray before it was read.
    pub(crate) membership: Arc<Membership>,
    slot: Option<usize>,
    pub(crate) batch: Option<Box<Batch>>,
    /// What this coordinator puts in the latches that it wins.
    pub(crate) latch: Latch,
    /// How many it holds.
    pub(crate) held: usize,
    releasing: Vec<Place>,
    /// Set once the lane's verbs run in this thread, where it is cache misses that take the time.
    prefetcher: Option<Prefetcher>,
    /// Objects that failed their checksum, and objects that were whole but not what led to them said.
    torn: Sightings,
    astray: Sightings,
    /// Whether it has had to sleep for another transaction.
    pub(crate) was_hindered: bool,
    pub(crate) stats: Stats,
    pub(crate) rng: fastrand::Rng,
}

/// An attempt on one latch, with the READ that follows it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Bid {
    cas: Span,
    pub(crate) read: Span,
}

/// How a bid went.
pub(crate) enum Bidding {
    Won,
    /// The latch is a dead process's: bid again, expecting it.
    Stray(Latch),
    Lost(Latch),
}

impl Coordinator {
    pub(crate) fn new(engine: &Arc<Engine>, lane: &Arc<Lane>, worker: &LaneState) -> Coordinator {
        let (session, membership) = worker.open_epoch().expect("a slot was just attached");
        Coordinator {
            engine: engine.clone(),
            lane: lane.clone(),
            session: session.clone(),
            membership: membership.clone(),
            slot: None,
            batch: None,
            latch: Latch::FREE,
            held: 0,
            releasing: Vec::new(),
            prefetcher: None,
            torn: Sightings::default(),
            astray: Sightings::default(),
            was_hindered: false,
            stats: Stats::default(),
            rng: fastrand::Rng::with_seed(0),
        }
    }

    /// Takes up a slot that `worker` has just attached.
    #[inline]
    pub(crate) fn occupy(&mut self, worker: &mut LaneState, slot: usize, batch: Box<Batch>) {
        worker.refresh(&mut self.membership);
        (self.slot, self.batch, self.held) = (Some(slot), Some(batch), 0);
        self.latch = Latch::new(self.session.author.process, self.lane.index, slot);
        self.rng.seed(worker.rng.u64(..));
        self.was_hindered = false;
        self.releasing.clear();
        self.torn.0.clear();
        self.astray.0.clear();
    }

    /// Gives the slot back, which aborts whatever has not begun to log.
    #[inline]
    pub(crate) fn vacate(&mut self, worker: &mut LaneState) {
        if let Some(slot) = self.slot.take() {
            worker.detach(slot, self.batch.take());
        }
    }

    #[inline]
    pub(crate) fn batch(&self) -> &Batch {
        self.batch.as_ref().expect("a live transaction has its batch between rounds")
    }

    /// This lane's caches.
    #[inline]
    pub(crate) fn local(&self) -> parking_lot::MutexGuard<'_, Local> {
        self.session.locals.lock(&self.lane)
    }

    #[inline]
    pub(crate) fn primary(&self, address: Address) -> Place {
        self.session.placement.primary(address)
    }

    /// Adds a READ of the first `bytes` at `address` to the next round.
    #[inline]
    pub(crate) fn read_part(&mut self, address: Address, bytes: usize) -> Span {
        let place = self.primary(address);
        if let Some(prefetcher) = &self.prefetcher {
            prefetcher.prefetch(place.link, place.offset, bytes, false);
        }
        self.fresh_batch().read(place.link, place.offset, bytes)
    }

    /// Adds a READ of a whole object to the next round.
    #[inline]
    pub(crate) fn read(&mut self, address: Address) -> Span {
        self.read_part(address, address.class().bytes())
    }

    /// Adds a CAS on a latch, and a READ of `bytes` behind it, to the next round.
    #[inline]
    pub(crate) fn bid_at(&mut self, place: Place, bytes: usize, expected: Latch) -> Bid {
        let latch = self.latch;
        let batch = self.fresh_batch();
        let cas = batch.cas(place.link, place.offset, expected.0, latch.0);
        let read =
            if bytes > 0 { batch.read(place.link, place.offset, bytes) } else { Span::default() };
        Bid { cas, read }
    }

    #[inline]
    pub(crate) fn bid(&mut self, address: Address, expected: Latch) -> Bid {
        let bytes = address.class().bytes();
        if let Some(prefetcher) = &self.prefetcher {
            // What is latched is most likely written, on every replica.
            for place in self.session.placement.replicas(address) {
                prefetcher.prefetch(place.link, place.offset, bytes, true);
            }
        }
        self.bid_at(self.primary(address), bytes, expected)
    }

    /// How a bid of the last round went.
    #[inline]
    pub(crate) fn bidding(&mut self, bid: Bid) -> Bidding {
        let found = Latch(self.batch().found(bid.cas));
        if self.batch().swapped(bid.cas) {
            self.stats.steals += u64::from(found != Latch::FREE);
            Bidding::Won
        } else if found == Latch::FREE || self.is_stray(found) {
            Bidding::Stray(found)
        } else {
            Bidding::Lost(found)
        }
    }

    /// Gives up a latch in the next round, or when the transaction ends.
    pub(crate) fn release(&mut self, place: Place) {
        self.releasing.push(place);
    }

    /// Runs a round for the sake of latches that are being given up, if there are any.
    pub(crate) async fn settle(&mut self) -> Result<()> {
        if self.releasing.is_empty() { Ok(()) } else { self.round().await }
    }

    #[inline]
    pub(crate) fn is_releasing(&self) -> bool {
        !self.releasing.is_empty()
    }

    /// The batch of the next round. The first call after a round forgets that round's results.
    #[inline]
    pub(crate) fn fresh_batch(&mut self) -> &mut Batch {
        let batch = self.batch.as_mut().expect("a live transaction has its batch between rounds");
        if batch.is_spent() {
            batch.clear();
        }
        batch
    }

    /// Posts the verbs added since the last round, and waits for them all.
    pub(crate) async fn round(&mut self) -> Result<()> {
        if self.prefetcher.is_some()
            && (self.stats.round_trips + 1).is_multiple_of(ROUNDS_PER_YIELD)
        {
            yield_now().await;
        }
        if let Some(slot) = self.post_round()? {
            let take = |worker: &mut LaneState| worker.take_reply(slot, &mut self.batch);
            self.held = self.lane.reply(slot, take).await?;
        }
        Ok(())
    }

    /// Returns the slot to wait on, unless the round is over already.
    fn post_round(&mut self) -> Result<Option<usize>> {
        let slot = self.slot()?;
        self.fresh_batch();
        let Coordinator { lane, batch, releasing, membership, stats, held, prefetcher, .. } = self;
        let verbs = batch.as_mut().expect("a live transaction has its batch between rounds");
        releasing.sort_unstable();
        for place in releasing.iter() {
            verbs.write(place.link, place.offset, &Latch::FREE.0.to_le_bytes());
        }
        stats.round_trips += 1;
        stats.verbs += verbs.verbs().len() as u64;
        lane.with(|worker| {
            worker.refresh(membership);
            let Some(now_held) = worker.post_round(slot, batch, releasing)? else {
                return Ok(Some(slot));
            };
            *held = now_held;
            prefetcher.get_or_insert_with(|| worker.prefetcher());
            Ok(None)
        })
    }

    #[inline]
    fn slot(&self) -> Result<usize> {
        self.lane.check_fork()?;
        Ok(self.slot.ok_or(Conflict::Reconfigured)?)
    }

    /// Hands the entry in the batch, which has `writes` images on all replicas, to the lane. Returns
    /// when every log replica has it.
    pub(crate) async fn log(&mut self, writes: usize) -> Result<()> {
        let slot = self.slot()?;
        self.stats.round_trips += 1;
        self.stats.verbs += (self.session.log_links.len() + writes) as u64;
        if self.lane.with(|worker| worker.post_commit(slot, &mut self.batch))? {
            return Ok(());
        }
        self.lane.reply(slot, |worker| worker.take_outcome(slot)).await
    }

    /// Makes sure that no epoch has opened without this process, so that what it read was current.
    pub(crate) async fn confirm_lease(&mut self) -> Result<()> {
        let slot = self.slot()?;
        let is_fresh = self.lane.with(|worker| worker.may_return_reads(slot));
        if is_fresh { Ok(()) } else { Box::pin(self.probe()).await }
    }

    /// Runs one verb on every node.
    pub(crate) async fn probe(&mut self) -> Result<()> {
        for link in self.session.links.iter() {
            self.fresh_batch().read(link, Geometry::SPILL_LATCH, WORD);
        }
        self.round().await
    }

    /// Takes latches that guard no object, all or none. Gives up after `limit`.
    pub(crate) async fn seize(&mut self, places: &[Place], limit: Duration) -> Result<bool> {
        let mut expected = vec![Latch::FREE; places.len()];
        let mut backoff = Backoff::default();
        while backoff.waited <= limit {
            let bids: Vec<Bid> =
                places.iter().zip(&expected).map(|(&p, &e)| self.bid_at(p, 0, e)).collect();
            self.round().await?;
            let mut won = Vec::new();
            for ((bid, expected), &place) in bids.into_iter().zip(&mut expected).zip(places) {
                *expected = Latch::FREE;
                match self.bidding(bid) {
                    Bidding::Won => won.push(place),
                    Bidding::Stray(owner) => *expected = owner,
                    Bidding::Lost(_) => {}
                }
            }
            if won.len() == places.len() {
                return Ok(true);
            }
            self.releasing.append(&mut won);
            self.pause(&mut backoff).await?;
        }
        Ok(false)
    }

    /// The payload of an object from the last round, or `None` if it was torn.
    #[inline]
    pub(crate) fn payload(&self, object: Span) -> Option<&[u8]> {
        object::payload(self.batch().bytes(object))
    }

    /// Notes that an object failed its checksum, and fails if no writer can explain that.
    #[cold]
    pub(crate) fn note_torn(&mut self, address: Address, object: Span) -> Result<()> {
        let version = self.unlatched_version(object);
        let lasts = version.is_some_and(|v| self.torn.note(address, v, self.stats.round_trips));
        if lasts { Err(damaged(address)) } else { Ok(()) }
    }

    /// Notes that an object is not what led to it said, and says whether no writer can explain that.
    #[cold]
    pub(crate) fn stays_wrong(&mut self, address: Address, object: Span) -> bool {
        let version = self.unlatched_version(object);
        version.is_some_and(|v| self.astray.note(address, v, self.stats.round_trips))
    }

    fn unlatched_version(&self, object: Span) -> Option<Version> {
        let (latch, version) = object::stamp(self.batch().bytes(object));
        (!self.blocks(latch)).then_some(version)
    }

    #[inline]
    pub(crate) fn is_stray(&self, latch: Latch) -> bool {
        self.membership.roster.has_left(latch.process())
    }

    /// Whether a latch read in the last round means that its object may be changing.
    #[inline]
    pub(crate) fn blocks(&self, latch: Latch) -> bool {
        latch != Latch::FREE && latch != self.latch && !self.is_stray(latch)
    }

    #[inline]
    pub(crate) fn is_frozen(&self) -> bool {
        self.membership.view.frozen_by.is_some()
    }

    /// Waits while another member takes a snapshot.
    pub(crate) async fn await_thaw(&mut self) -> Result<()> {
        let thawed = |_: &Session, membership: &Membership| {
            membership.view.frozen_by.is_none().then_some(())
        };
        Box::pin(self.engine.wait_until("a dump to finish", thawed)).await
    }

    /// Counts the work of a transaction that ran on this one's behalf as this one's.
    pub(crate) fn adopt(&mut self, nested: &mut Coordinator) {
        self.stats.round_trips += std::mem::take(&mut nested.stats.round_trips);
        self.stats.verbs += std::mem::take(&mut nested.stats.verbs);
    }
}

/// For each object that looked wrong while unlatched: at which version, in how many rounds, and in
/// which last.
#[derive(Default)]
struct Sightings(AddressMap<(Version, u8, u64)>);

impl Sightings {
    /// A READ may take the first line before a write begins or after it ends, so each version can look
    /// wrong and unlatched twice. This is true from the third time on. Many keys can share one READ, so
    /// it is rounds that count.
    fn note(&mut self, address: Address, version: Version, round: u64) -> bool {
        let (seen, times, last) = self.0.entry(address).or_insert((version, 1, round));
        *times = if *seen == version { times.saturating_add(u8::from(*last != round)) } else { 1 };
        (*seen, *last) = (version, round);
        *times >= 3
    }
}

pub(crate) fn damaged(address: Address) -> Error {
    Error::Corrupt(format!("the object at {address:?} fails its checksum"))
}
