//! Handing a hot latch straight to the next in line, which saves one of the three round trips of a hold.
//!
//! The *heir* is called as soon as the *giver* has posted its images. Its CAS is made to expect the
//! giver's latch, and it and its READ run behind those images on the same link. Neither of the two hears
//! of its round until both are back. So the heir has the latch only once all replicas have the images,
//! just as if it had been released and won again. In between, the latch names one or the other, and
//! recovery asks only for the process.

use pandora_marks::{mark, planted};
use pandora_rdma::{Batch, Op, Span, WORD};

use super::LaneState;
use super::slot::Stage;
use crate::Place;
use crate::object::Latch;

/// A slot's part in a hand-over.
#[derive(Default)]
pub(super) enum Handover {
    #[default]
    None,
    /// Its next round may take the latch at `place` from `giver`, and any other that it bids for.
    Offered { giver: usize, place: Place },
    /// Its round is in flight with these CASes redirected.
    Heir { giver: usize, bids: Vec<(Place, Span)> },
    /// Its images are in flight.
    Giver { heir: usize },
    /// Its batch is back, and its partner's is not.
    Back(Box<Batch>, Box<Handover>),
}

impl Handover {
    /// Whether the slot's batch and another's wait for each other.
    #[inline]
    pub(super) fn has_partner(&self) -> bool {
        !matches!(self, Handover::None | Handover::Offered { .. })
    }

    pub(super) fn offer(&mut self, giver: usize, place: Place) {
        if !self.has_partner() {
            *self = Handover::Offered { giver, place };
        }
    }
}

fn set_word(batch: &mut Batch, cas: Span, index: usize, latch: Latch) {
    batch.bytes_mut(cas).as_chunks_mut::<WORD>().0[index] = latch.0.to_le_bytes();
}

/// Which words of a CAS are the expected one and the one found.
const EXPECTED: usize = 0;
const FOUND: usize = 2;

impl LaneState {
    /// For a round that is about to be posted by a slot that has had an offer.
    #[cold]
    pub(super) fn take_up_offer(&mut self, heir: usize, batch: &mut Batch) {
        let Handover::Offered { giver, place } = std::mem::take(&mut self.slots[heir].handover)
        else {
            panic!("a slot with a partner has a batch in flight");
        };
        let slot = &self.slots[giver];
        let is_applying = matches!(slot.stage, Stage::Applying(_)) && slot.in_flight;
        if !is_applying || slot.handover.has_partner() {
            return;
        }
        let cases = batch.verbs().iter().filter(|verb| verb.op == Op::Cas);
        let bids = cases.map(|verb| (Place { link: verb.link, offset: verb.offset }, verb.span));
        let expects_free = |cas| crate::object::word(batch.bytes(cas), 0) == Latch::FREE.0;
        let bids = bids.filter(|(place, cas)| slot.held.contains(place) && expects_free(*cas));
        let bids = Vec::from_iter(bids);
        // Only a round of lookups bids for that record, and it bids for nothing but records.
        if bids.iter().all(|&(other, _)| other != place) {
            return;
        }
        let process = self.session.as_ref().expect("a member posts").author.process;
        let expected = Latch::new(process, self.index, giver);
        bids.iter().for_each(|&(_, cas)| set_word(batch, cas, EXPECTED, expected));
        self.slots[giver].handover = Handover::Giver { heir };
        self.slots[heir].handover = Handover::Heir { giver, bids };
    }

    /// For a completed batch of a slot that has a part in a hand-over. Once both are back, moves the
    /// latches, and lets both slots go on.
    #[cold]
    pub(super) fn meet_partner(&mut self, batch: Box<Batch>) {
        let index = batch.tag as usize;
        let part = std::mem::take(&mut self.slots[index].handover);
        let (Handover::Heir { giver: partner, .. } | Handover::Giver { heir: partner }) = part
        else {
            panic!("it has a partner, and a batch comes back once");
        };
        let (other, others_part) = match std::mem::take(&mut self.slots[partner].handover) {
            Handover::Back(other, others_part) => (other, *others_part),
            pending => {
                self.slots[partner].handover = pending;
                self.slots[index].handover = Handover::Back(batch, part.into());
                return;
            }
        };
        let (images, mut round, giver, bids) = match (part, others_part) {
            (Handover::Heir { giver, bids }, Handover::Giver { .. }) => (other, batch, giver, bids),
            (Handover::Giver { .. }, Handover::Heir { giver, bids }) => (batch, other, giver, bids),
            _ => panic!("a hand-over has one giver and one heir"),
        };

        // An image that may not have landed keeps the heir, too, from going on or unlatching.
        round.fail_on(images.failed());
        for (place, cas) in bids {
            let has_run = !round.failed().contains(place.link);
            assert!(!has_run || round.found(cas) != Latch::FREE.0, "the giver had the latch");
            if has_run && round.swapped(cas) {
                mark!("latch-handed-over");
                if !planted!("giver-unlatches-for-heir") {
                    self.slots[giver].held.retain(|&held| held != place);
                }
                set_word(&mut round, cas, FOUND, Latch::FREE);
            }
            set_word(&mut round, cas, EXPECTED, Latch::FREE);
        }
        self.absorb_batch(images);
        self.absorb_batch(round);
    }

    /// For an eviction: ends the slot's part, and returns its batch if that was waiting for another.
    pub(super) fn cancel_handover(&mut self, index: usize) -> Option<Box<Batch>> {
        match std::mem::take(&mut self.slots[index].handover) {
            Handover::Back(batch, _) => Some(batch),
            _ => None,
        }
    }
}
