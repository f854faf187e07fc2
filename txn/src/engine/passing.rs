//! Passing a latch from one transaction of a lane to the next, with no verb.
//!
//! A transaction that has begun to log can no longer abort alone. From then on it is a *giver*: the latch of
//! each object that it wrote can pass, with the new image, to the first in that latch's queue, the *heir*.
//! So a hot object costs a few round trips for each *chain* of heirs, and not for each transaction.
//!
//! | Why it is safe | Where |
//! |---|---|
//! | The heir's entry follows the giver's on the same links, so no replica has the one without the other | `heir_of` |
//! | Entries are answered and applied in the order in which they were logged | `advance` |
//! | The latch is released only when every earlier entry of the chain is wholly applied | `may_unlatch` |
//! | The latch goes on naming the first giver, so that slot is not used again until the chain ends | `Chain::named` |
//! | An heir that logs nothing runs a verb on every link, behind the giver's entry, before it answers | `Coordinator::has_lease` |
//!
//! To a READ by the heir, the object is still another's, and latched. That can only make it wait or run again.

use std::collections::VecDeque;

use pandora_marks::{mark, planted};
use pandora_rdma::{Batch, Span, WORD};

use super::LaneState;
use super::queues::{Role, Waiter};
use super::slot::Stage;
use crate::object::Latch;
use crate::{Address, Place, log};

/// The image that a queue's head has put in its entry.
#[derive(Default)]
pub(super) struct Offer {
    /// The giver's.
    ticket: u64,
    image: Vec<u8>,
}

/// A latch that has passed, from then until it is released.
pub(super) struct Chain {
    /// The slot that the latch's word names.
    named: usize,
    holder: usize,
    /// The givers whose entries are not wholly applied, oldest first.
    unapplied: VecDeque<usize>,
}

/// A slot's part in the chains.
#[derive(Default)]
pub(super) struct Giving {
    /// The latches that it has passed on, until its entry is applied.
    passed: Vec<Place>,
    /// How many chains have a latch that names it.
    pub(super) named_by: usize,
}

impl LaneState {
    pub(super) fn holds(&self, index: usize, latch: Place) -> bool {
        self.slots[index].held.iter().rev().any(|&held| held == latch)
    }

    /// The slot that has `latch`, if it has passed or the slot which it was seen to have `named` has it still.
    pub(crate) fn holder(&self, latch: Place, named: Option<usize>) -> Option<usize> {
        match self.chains.get(&latch) {
            Some(chain) => Some(chain.holder),
            None => named.filter(|&named| named < self.slots.len() && self.holds(named, latch)),
        }
    }

    /// For a slot that is about to hand in `entry`: offers the images that have a queue, and that `may_pass`.
    /// What it has inherited and not changed passes on as it is.
    #[inline]
    pub(crate) fn make_offers(
        &mut self,
        index: usize,
        entry: &[u8],
        may_pass: impl Fn(Address, &[u8]) -> bool,
    ) {
        let standing = &self.slots[index].standing;
        let Some(session) = self.session.as_ref().filter(|_| !standing.heads.is_empty()) else {
            return;
        };
        for latch in &standing.heads {
            let queue = self.queues.get_mut(latch).filter(|queue| queue.head == Some(index));
            if let Some(offer) = queue.and_then(|queue| queue.offer.as_mut()) {
                offer.ticket = standing.ticket;
            }
        }
        for image in log::images(entry).filter(|image| image.address != Address::TOMBSTONE) {
            let queue = self.queues.get_mut(&session.placement.primary(image.address));
            let Some(queue) = queue.filter(|queue| queue.head == Some(index)) else { continue };
            let bytes = &entry[image.span.range()];
            let mut offer = queue.offer.take().unwrap_or_default();
            offer.ticket = standing.ticket;
            bytes.clone_into(&mut offer.image);
            queue.offer = may_pass(image.address, bytes).then_some(offer);
        }
    }

    /// The waiter that can inherit `latch` now, if any.
    fn heir_of(&self, latch: Place) -> Option<usize> {
        let queue = self.queues.get(&latch)?;
        // Those that are ready take no time, so the oldest waits no longer for their going first.
        let is_heir = |waiter: &&Waiter| waiter.role == Role::Heir;
        let ready = queue.waiters.iter().filter(is_heir).find(|waiter| waiter.is_ready);
        let heir = ready.or(queue.waiters.front().filter(is_heir))?;
        let giver = &self.slots[queue.head?];
        let has_logged = match giver.stage {
            // Replay copies a spilled entry last.
            Stage::Logging(run) | Stage::Applying(run) => run.id.slot != log::SPILL_SLOT,
            Stage::Queued => planted!("heir-logs-ahead-of-giver"),
            _ => false,
        };
        let can_pass = has_logged
            && queue.offer.as_ref().is_some_and(|offer| offer.ticket == giver.standing.ticket)
            && self.slots[heir.slot].behind.is_none()
            && self.clock.now() < queue.tenure_ends;
        can_pass.then_some(heir.slot)
    }

    /// Whether every giver so far has committed.
    pub(crate) fn is_all_logged(&self) -> bool {
        self.logging.is_empty()
    }

    pub(super) fn wake_heir(&mut self, latch: Place) {
        if let Some(heir) = self.heir_of(latch) {
            self.woken.extend(self.slots[heir].waker.take());
        }
    }

    /// For a slot that has begun to log.
    #[inline]
    pub(super) fn wake_heirs(&mut self, giver: usize) {
        for at in 0..self.slots[giver].standing.heads.len() {
            self.wake_heir(self.slots[giver].standing.heads[at]);
        }
    }

    /// Gives `latch` to a slot that is being polled, if it is the heir. Returns where in `batch` the object
    /// is, as a READ behind a CAS would show it once the giver's entry is applied.
    pub(super) fn inherit(&mut self, heir: usize, latch: Place, batch: &mut Batch) -> Option<Span> {
        self.heir_of(latch).filter(|&first| first == heir)?;
        let queue = self.queues.get_mut(&latch).expect("an heir is in a queue");
        let giver = queue.head.expect("an heir has a giver");
        let image = &queue.offer.as_ref().expect("an heir has an offer").image;
        let process = self.session.as_ref().expect("a member has givers").author.process;
        let object = batch.reserve(WORD + image.len());
        let (word, rest) = batch.bytes_mut(object).split_at_mut(WORD);
        word.copy_from_slice(&Latch::new(process, self.index, heir).0.to_le_bytes());
        rest.copy_from_slice(image);
        let rank = queue.waiters.iter().position(|waiter| waiter.slot == heir);
        queue.waiters.remove(rank.expect("an heir is in a queue"));
        self.slots[heir].standing.waits_in = None;
        self.set_head(latch, heir);

        mark!("latch-passed");
        let slot = &mut self.slots[giver];
        let at = slot.held.iter().rposition(|&held| held == latch);
        slot.held.swap_remove(at.expect("a giver has the latch of what it wrote"));
        let chain = self.chains.entry(latch).or_insert_with(|| {
            slot.giving.named_by += usize::from(!planted!("named-slot-reused"));
            Chain { named: giver, holder: giver, unapplied: VecDeque::new() }
        });
        assert_eq!(chain.holder, giver, "only its holder passes a latch");
        mark!("latch-passed-again" if chain.named != giver);
        chain.holder = heir;
        if !slot.giving.passed.contains(&latch) {
            slot.giving.passed.push(latch);
            chain.unapplied.push_back(giver);
        }
        self.slots[heir].held.push(latch);
        Some(object)
    }

    /// For a slot whose entry is wholly applied.
    pub(super) fn leave_chains(&mut self, index: usize) {
        while let Some(latch) = self.slots[index].giving.passed.pop() {
            let Some(chain) = self.chains.get_mut(&latch) else {
                assert!(planted!("release-ignores-chain"), "a chain outlasts its entries");
                continue;
            };
            let at = chain.unapplied.iter().position(|&giver| giver == index);
            at.and_then(|at| chain.unapplied.remove(at));
        }
        // A latch that goes back to an earlier giver must not pass with that one's image.
        for latch in &self.slots[index].held {
            self.queues.get_mut(latch).into_iter().for_each(|queue| queue.offer = None);
        }
    }

    /// For a latch that a slot has given up: whether to release it now. If not, it has gone back to a giver
    /// whose entry is not wholly applied, and who will give it up in its turn.
    #[inline]
    pub(super) fn may_unlatch(&mut self, index: usize, latch: Place) -> bool {
        let Some(chain) = self.chains.get_mut(&latch) else { return true };
        assert_eq!(chain.holder, index, "only its holder gives up a latch");
        let Some(&giver) = chain.unapplied.back().filter(|_| !planted!("release-ignores-chain"))
        else {
            let chain = self.chains.remove(&latch).expect("it was there just now");
            self.end_chain(&chain);
            return true;
        };
        mark!("latch-goes-back-to-giver");
        chain.holder = giver;
        self.slots[giver].held.push(latch);
        if self.queues.contains_key(&latch) {
            self.set_head(latch, giver);
            self.wake_heir(latch);
        }
        false
    }

    fn end_chain(&mut self, chain: &Chain) {
        if planted!("named-slot-reused") {
            return;
        }
        let slot = &mut self.slots[chain.named];
        slot.giving.named_by -= 1;
        if matches!(slot.stage, Stage::Ended) {
            self.end(chain.named);
        }
    }

    /// For an eviction, which leaves every latch to be stolen.
    pub(super) fn end_all_chains(&mut self) {
        self.slots.iter_mut().for_each(|slot| slot.giving.passed.clear());
        std::mem::take(&mut self.chains).values().for_each(|chain| self.end_chain(chain));
    }
}
