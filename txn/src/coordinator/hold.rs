//! Holding objects: latching them, and keeping what they said.
//!
//! This is for the objects behind the records: tree nodes, slab descriptors and free slots. Rivals
//! meet at those by accident, so that is a setback, and no conflict.

use pandora_marks::planted;
use pandora_rdma::Span;
use smallvec::SmallVec;

use super::{Backoff, Bids, Coordinator, LatchWait, Obstacle, Old, Outcome, Turn, damaged};
use crate::address::AddressMap;
use crate::arena::Arena;
use crate::engine::{Guarded, Holder, Stake};
use crate::object::{self, Kind, Lineage, Version};
use crate::setback::Setback;
use crate::{Address, Conflict, Result};

/// A commit that needs more objects than this at once heads no queue before it has lost a bid.
const MOST_OPENED_QUEUES: usize = 8;

/// Objects to hold. An ordinary insert or delete needs no allocation for them.
pub(crate) type Addresses = SmallVec<[Address; 4]>;

/// The objects that a coordinator holds, as they were when it latched them.
#[derive(Default)]
pub(crate) struct Held {
    objects: AddressMap<HeldObject>,
    /// Their payloads, and whatever [`Coordinator::stash`] has added.
    bytes: Arena,
    /// How much of `bytes` must outlive [`Coordinator::release_held`].
    pinned_bytes: usize,
}

struct HeldObject {
    version: Version,
    lineage: Lineage,
    payload: Span,
    /// Latched during execution, and kept until the transaction ends.
    is_pinned: bool,
}

/// An object that could not be held.
pub(crate) struct Refusal {
    pub(crate) obstacle: Obstacle,
    /// Whether it was seen to be a record, which nothing that is held should be.
    pub(crate) is_record: bool,
}

impl Held {
    #[inline]
    pub(super) fn clear(&mut self) {
        self.objects.clear();
        self.bytes.truncate(0);
        self.pinned_bytes = 0;
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.objects.is_empty()
    }

    pub(super) fn addresses(&self) -> impl Iterator<Item = Address> {
        self.objects.keys().copied()
    }

    /// The highest version among them.
    #[inline]
    pub(super) fn newest(&self) -> Version {
        self.objects.values().map(|object| object.version).max().unwrap_or_default()
    }

    /// The version of an object, if it is held.
    #[inline]
    pub(crate) fn version(&self, address: Address) -> Option<Version> {
        Some(self.objects.get(&address)?.version)
    }

    /// The header and the payload of an object, if it is held.
    #[inline]
    pub(crate) fn get(&self, address: Address) -> Option<(Old, &[u8])> {
        let &HeldObject { version, lineage, payload, .. } = self.objects.get(&address)?;
        Some((Old { version, lineage }, &self.bytes[payload]))
    }

    /// Where in [`Held::bytes`] the payload of a held object is.
    #[inline]
    pub(crate) fn span(&self, address: Address) -> Span {
        self.objects.get(&address).expect("it is held").payload
    }

    /// The payload of a held object.
    #[inline]
    pub(crate) fn payload(&self, address: Address) -> &[u8] {
        &self.bytes[self.span(address)]
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &Arena {
        &self.bytes
    }
}

impl Coordinator {
    #[inline]
    pub(crate) fn held(&self) -> &Held {
        &self.held
    }

    /// For a system transaction: latches and reads those of `addresses` that are not held yet. Returns those
    /// whose holders are not about to let go. It keeps the others either way.
    pub(crate) async fn hold(&mut self, addresses: impl Into<Addresses>) -> Result<Vec<Refusal>> {
        let addresses = addresses.into();
        let mut backoff = Backoff::default();
        loop {
            let refusals = self.bid_once(self.not_held(&addresses)).await?;
            let will_go = |it: &Refusal| self.is_finishing(it.obstacle);
            let is_overdue = backoff.waited() >= self.timeout();
            if refusals.is_empty() || !refusals.iter().all(will_go) || is_overdue {
                return Ok(refusals);
            }
            self.pause(&mut backoff).await?;
        }
    }

    /// The same with no waiting. What the lane has a queue for is refused without a bid.
    pub(crate) async fn try_hold(&mut self, addresses: &[Address]) -> Result<Vec<Refusal>> {
        let mut addresses = self.not_held(addresses);
        // Otherwise all whom one split has sent to a new leaf would bid for that.
        if !self.waited.is_zero() && addresses.len() <= MOST_OPENED_QUEUES {
            addresses.iter().for_each(|&address| self.open_queue(address));
        }
        let mut queued = Vec::new();
        addresses.retain(|&mut address| {
            let obstacle = Obstacle { address, owner: None };
            let is_queued = self.is_queue_ahead(address);
            queued.extend(is_queued.then_some(Refusal { obstacle, is_record: false }));
            !is_queued
        });
        queued.append(&mut self.bid_once(addresses).await?);
        Ok(queued)
    }

    fn not_held(&self, addresses: &[Address]) -> Addresses {
        let is_new = |address: &Address| !self.held.objects.contains_key(address);
        let mut addresses = Addresses::from_iter(addresses.iter().copied().filter(is_new));
        addresses.sort_unstable();
        addresses.dedup();
        addresses
    }

    /// Bids until it has them all, or has lost some.
    async fn bid_once(&mut self, addresses: Addresses) -> Result<Vec<Refusal>> {
        let mut bids = Bids::new(addresses);
        let mut refusals = Vec::new();
        while !bids.are_won() && refusals.is_empty() {
            let visit = |this: &mut Coordinator, address, outcome, object| {
                match outcome {
                    Outcome::Won => this.keep(address, object)?,
                    Outcome::Again => refusals.extend(this.spare_abandoned_row(address, object)),
                    Outcome::Lost(owner) => refusals.push(Refusal {
                        obstacle: Obstacle { address, owner: Some(owner) },
                        is_record: this.is_record(object),
                    }),
                }
                Ok(())
            };
            bids.round(self, visit).await?;
        }
        Ok(refusals)
    }

    /// Only a wrong guess leads here to a row. To steal the latch of one that died taking it would erase the
    /// only sign of that.
    fn spare_abandoned_row(&self, address: Address, object: Span) -> Option<Refusal> {
        let (owner, _) = self.preamble(object);
        let is_abandoned = owner.is_taking() && self.is_record(object);
        let obstacle = Obstacle { address, owner: Some(owner) };
        (is_abandoned && !planted!("guess-erases-death"))
            .then_some(Refusal { obstacle, is_record: true })
    }

    fn is_record(&self, object: Span) -> bool {
        self.payload(object).is_some_and(|payload| Kind::Record.is(payload))
    }

    /// Whether the obstacle's holder has been seen, and will let go without waiting for any latch.
    pub(crate) fn is_finishing(&self, Obstacle { address, owner }: Obstacle) -> bool {
        owner.is_some_and(|owner| self.classify(owner, address) == Holder::Finishing)
    }

    /// Waits until one of `refusals` is held, or worth another bid. If it `may_release` what it holds, since nothing
    /// has been drafted from that, it does so rather than fail.
    pub(crate) async fn hold_in_turn(
        &mut self,
        refusals: &[Refusal],
        may_release: bool,
    ) -> Result<(), Setback> {
        let obstacles = refusals.iter().map(|refusal| refusal.obstacle);
        let obstacle = obstacles.min_by_key(|&it| self.rank(it)).expect("something was refused");
        let mut wait = LatchWait::new(obstacle, self.writers_role, Guarded::Structure);
        wait.is_last = refusals.len() == 1;
        loop {
            let stake = self.stake_for_structure(self.least_stake);
            match self.await_turn(&mut wait, stake).await? {
                Turn::Seen(object, Some(Outcome::Won)) => {
                    self.has_had_turn = true;
                    return Ok(self.keep(obstacle.address, object)?);
                }
                Turn::Seen(object, _)
                    if self.is_record(object) && !self.is_finishing(wait.obstacle) =>
                {
                    return Ok(());
                }
                Turn::Seen(..) => {}
                Turn::Resume => return Err(Setback::Overtaken),
                Turn::LetGo if self.wastes_too_many_turns() => return Err(Setback::Starved),
                Turn::LetGo if stake == Stake::Latches && may_release => self.release_held(),
                Turn::LetGo => return Err(Setback::Busy(Some(wait.obstacle))),
                Turn::GiveUp => return Err(Conflict::Latched.into()),
            }
        }
    }

    fn wastes_too_many_turns(&mut self) -> bool {
        self.wasted_turns += u32::from(self.has_had_turn);
        let is_too_many = self.wasted_turns > self.policy().wasted_turns;
        if is_too_many {
            self.wasted_turns = 0;
        }
        is_too_many
    }

    /// For a commit that holds no structure: waits until an obstacle has gone. Returns false if it must
    /// release its records first.
    pub(crate) async fn outwait(&mut self, wait: &mut LatchWait, least: Stake) -> Result<bool> {
        loop {
            match self.await_turn(wait, self.stake_for_structure(least)).await? {
                Turn::Seen(object, _)
                    if self.is_in_the_way(self.preamble(object).0, Guarded::Structure)
                        && !self.is_record(object) => {}
                Turn::Seen(..) | Turn::Resume => return Ok(true),
                Turn::LetGo => return Ok(false),
                Turn::GiveUp => return Err(Conflict::Latched.into()),
            }
        }
    }

    fn stake_for_structure(&self, least: Stake) -> Stake {
        match self.stake(least) {
            Stake::Latches if self.held.is_empty() => Stake::Records,
            stake => stake,
        }
    }

    /// Keeps a copy of an object whose latch the last round won.
    fn keep(&mut self, address: Address, object: Span) -> Result<()> {
        let object = self.batch.as_ref().expect("the round is over").bytes(object);
        let (latch, version) = object::preamble(object);
        debug_assert_eq!(latch, self.latch, "a READ behind a CAS runs after it");
        let payload = object::payload(object).ok_or_else(|| damaged(address))?;
        let payload = self.held.bytes.push(payload);
        self.held.objects.insert(
            address,
            HeldObject { version, lineage: Lineage::of(object), payload, is_pinned: false },
        );
        Ok(())
    }

    /// Keeps `bytes` beside the held payloads, until [`Coordinator::release_held`].
    pub(crate) fn stash(&mut self, bytes: &[u8]) -> Span {
        self.held.bytes.push(bytes)
    }

    /// Stashes a copy of held bytes, with `room` for so many in all.
    pub(crate) fn stash_copy(&mut self, bytes: Span, room: usize) -> Span {
        self.held.bytes.push_copy(bytes, room)
    }

    /// What has been stashed, to change it.
    #[inline]
    pub(crate) fn stashed_mut(&mut self, stashed: Span) -> &mut [u8] {
        &mut self.held.bytes.as_vec()[stashed.range()]
    }

    /// Keeps a held object until the transaction ends.
    pub(crate) fn pin(&mut self, address: Address) {
        self.held.objects.get_mut(&address).expect("it is held").is_pinned = true;
        self.held.pinned_bytes = self.held.bytes.len();
    }

    /// Gives up one held object in the next round, unless it is pinned.
    pub(crate) fn release_one_held(&mut self, address: Address) {
        if self.held.objects.get(&address).is_some_and(|object| !object.is_pinned) {
            self.held.objects.remove(&address);
            self.release(address);
        }
    }

    /// Gives up every held object that is not pinned, in the next round.
    pub(crate) fn release_held(&mut self) {
        self.has_had_turn = false;
        for (address, _) in self.held.objects.extract_if(|_, object| !object.is_pinned) {
            self.releasing.push(self.session.placement.primary(address));
        }
        self.held.bytes.truncate(self.held.pinned_bytes);
    }
}
