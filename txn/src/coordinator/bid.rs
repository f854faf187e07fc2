//! Taking latches. Every CAS on a latch is posted here, and every stray latch is stolen here.

use std::time::Duration;

use pandora_marks::{mark, planted};
use pandora_rdma::Span;
use smallvec::SmallVec;

use super::{Backoff, Coordinator, LatchWait, Obstacle, Turn};
use crate::engine::{Guarded, Role, Stake};
use crate::layout::Layout;
use crate::object::Latch;
use crate::{Address, Place, Result};

/// The attempts on one latch, one in each round: [`Bid::post`], run the round, [`Bid::outcome`].
#[derive(Clone, Copy)]
pub(crate) struct Bid {
    /// What the next CAS expects: a free latch, or a stray one that the last CAS found.
    expected: Latch,
    cas: Span,
}

/// How a bid went.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    Won,
    /// The latch is nobody's, but is not what the bid expected. Post it again at once.
    Again,
    /// The latch is this live transaction's.
    Lost(Latch),
}

/// What has a latch.
pub(crate) trait Latchable: Copy {
    /// Where the latch is, and how many bytes from there on to READ behind the CAS.
    fn prepare(self, coordinator: &Coordinator) -> (Place, usize);
}

/// An object, which is read as it is latched.
impl Latchable for Address {
    #[inline]
    fn prepare(self, coordinator: &Coordinator) -> (Place, usize) {
        let bytes = self.class().bytes();
        if let Some(prefetcher) = &coordinator.prefetcher {
            // What is latched is most likely written, on every replica.
            for place in coordinator.session.placement.replicas(self) {
                prefetcher.prefetch(place.link, place.offset, bytes, true);
            }
        }
        (coordinator.primary(self), bytes)
    }
}

/// A latch that guards no object.
impl Latchable for Place {
    fn prepare(self, _: &Coordinator) -> (Place, usize) {
        (self, 0)
    }
}

impl Bid {
    pub(crate) const FIRST: Bid = Bid { expected: Latch::FREE, cas: Span { start: 0, len: 0 } };

    /// Adds the CAS to the next round, and returns the READ behind it.
    #[inline]
    pub(crate) fn post(&mut self, coordinator: &mut Coordinator, target: impl Latchable) -> Span {
        let (place, bytes) = target.prepare(coordinator);
        let latch = coordinator.latch;
        let batch = coordinator.next_batch();
        self.cas = batch.cas(place.link, place.offset, self.expected.0, latch.0);
        if bytes > 0 { batch.read(place.link, place.offset, bytes) } else { Span::default() }
    }

    /// Whether it expects the stray latch of one that died while it was taking the row.
    pub(crate) fn steals_from_taker(&self) -> bool {
        self.expected.is_taking() && !planted!("death-goes-unnoticed")
    }

    /// How it went in the last round. Call it once for each post.
    #[inline]
    pub(crate) fn outcome(&mut self, coordinator: &mut Coordinator) -> Outcome {
        let found = Latch(coordinator.batch().found(self.cas));
        let expected = std::mem::replace(&mut self.expected, Latch::FREE);
        if found == expected {
            mark!("stray-latch-stolen" if found != Latch::FREE);
            coordinator.stats.steals += u64::from(found != Latch::FREE);
            coordinator.has_robbed_taker |= found.is_taking();
            Outcome::Won
        } else if found == Latch::FREE || coordinator.is_stray(found) {
            self.expected = found;
            Outcome::Again
        } else {
            Outcome::Lost(found)
        }
    }
}

/// Bids for several latches, which share their rounds. What to do about one that is lost, and how
/// long to go on, is up to the caller.
pub(crate) struct Bids<T>(SmallVec<[Lot<T>; 4]>);

struct Lot<T> {
    target: T,
    bid: Bid,
    read: Span,
    is_won: bool,
}

impl<T: Latchable> Bids<T> {
    pub(crate) fn new(targets: impl IntoIterator<Item = T>) -> Bids<T> {
        let lot = |target| Lot { target, bid: Bid::FIRST, read: Span::default(), is_won: false };
        Bids(targets.into_iter().map(lot).collect())
    }

    pub(crate) fn are_won(&self) -> bool {
        self.0.iter().all(|lot| lot.is_won)
    }

    /// Bids once for each latch that is not won yet, and shows `visit` each outcome with its READ.
    pub(crate) async fn round(
        &mut self,
        coordinator: &mut Coordinator,
        mut visit: impl FnMut(&mut Coordinator, T, Outcome, Span) -> Result<()>,
    ) -> Result<()> {
        for lot in self.0.iter_mut().filter(|lot| !lot.is_won) {
            lot.read = lot.bid.post(coordinator, lot.target);
        }
        coordinator.round().await?;
        for lot in self.0.iter_mut().filter(|lot| !lot.is_won) {
            let outcome = lot.bid.outcome(coordinator);
            lot.is_won = outcome == Outcome::Won;
            visit(coordinator, lot.target, outcome, lot.read)?;
        }
        Ok(())
    }
}

impl Coordinator {
    /// Takes latches that guard no object, all or none. If that takes over `limit`, returns who
    /// was last in the way.
    pub(super) async fn latch_all(
        &mut self,
        places: Vec<Place>,
        limit: Duration,
    ) -> Result<Option<Latch>> {
        let mut bids = Bids::new(places);
        let mut backoff = Backoff::default();
        let mut rival = Latch::FREE;
        while backoff.waited() <= limit {
            let note_rival = |_: &mut Coordinator, _, outcome, _| {
                if let Outcome::Lost(owner) = outcome {
                    rival = owner;
                }
                Ok(())
            };
            bids.round(self, note_rival).await?;
            if bids.are_won() {
                return Ok(None);
            }
            for lot in bids.0.iter_mut().filter(|lot| lot.is_won) {
                lot.is_won = false;
                self.releasing.push(lot.target);
            }
            self.pause(&mut backoff).await?;
        }
        Ok(Some(rival))
    }

    /// Tries to take priority: the one latch, cluster-wide, whose holder waits where others let go. Every latch
    /// that it then wins says so. The lane aborts the holder once it has posted nothing for `grace`.
    pub(crate) async fn seek_priority(&mut self, grace: Duration) -> Result<()> {
        assert_eq!(self.latch_count, 0, "priority is waited for with nothing");
        self.limit_idleness(grace)?;
        let obstacle = Obstacle { address: Layout::PRIORITY, owner: None };
        let mut wait = LatchWait::new(obstacle, Role::Bidder, Guarded::Record);
        wait.is_last = true;
        while self.latch_count == 0 {
            // To stand here with nothing while priority goes round is what keeps a crowd from thrashing.
            let stake = if self.waited < self.timeout() / 4 { Stake::Place } else { Stake::Time };
            if let Turn::GiveUp = self.await_turn(&mut wait, stake).await? {
                mark!("priority-refused");
                return Ok(());
            }
        }
        mark!("priority-taken");
        self.latch = self.latch.with_priority();
        Ok(())
    }

    /// Has the lane abort it once it has been idle with latches for `limit`.
    pub(crate) fn limit_idleness(&mut self, limit: Duration) -> Result<()> {
        let slot = self.slot()?;
        self.lane.with(|state| state.limit_idleness(slot, limit));
        Ok(())
    }

    /// For the holder of priority, before it validates: makes readers heed its latches on `records`
    /// and on all that it holds, so that it may write those.
    pub(crate) async fn shut_out_readers(&mut self, mut records: Vec<Address>) -> Result<()> {
        assert!(self.has_priority(), "readers heed every other latch");
        records.extend(self.held.addresses());
        let word = self.latch.without_priority().0.to_le_bytes();
        for address in records {
            let place = self.primary(address);
            self.next_batch().write(place.link, place.offset, &word);
        }
        self.round().await
    }

    /// Shows other takers, from the next round on, that it is taking the row whose latch it has.
    pub(crate) fn mark_as_taking(&mut self, record: Address) {
        let place = self.primary(record);
        self.taken_rows.push(record);
        let word = self.latch.marked_as_taking().0.to_le_bytes();
        self.next_batch().write(place.link, place.offset, &word);
    }

    /// Whether to leave a dead taker's latch on `record` alone. A commit may let go of a row that it has taken,
    /// and latch it again. If another has died of it meanwhile, only a new attempt can count that.
    pub(crate) fn spares_taker(&self, record: Address) -> bool {
        self.spares_takers
            || (self.taken_rows.contains(&record) && !planted!("commit-erases-death"))
    }

    #[inline]
    pub(crate) fn has_priority(&self) -> bool {
        self.latch.has_priority()
    }
}
