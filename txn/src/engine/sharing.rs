//! One log entry for all the transactions of a lane that commit in one send.
//!
//! Over a network, an entry takes its log space but is not posted until the lane sends. All that have
//! gathered by then become one entry, with only the last image of each object. So a chain logs a hot object once,
//! and applies it once. The first of them is the *leader*, and the others wait for its verbs.
//!
//! Entries in a ring are not shared, since each has a stamp of its own.

use hashbrown::hash_map::Entry;
use pandora_marks::{mark, planted};
use pandora_rdma::{Batch, Span};

use super::LaneState;
use super::slot::Stage;
use crate::address::AddressMap;
use crate::log::{self, Run};

/// The entries that have their log space, and have not been posted.
#[derive(Default)]
pub(super) struct Unsent {
    /// Oldest first.
    pub(super) slots: Vec<usize>,
    /// Where the shared entry has each object's image.
    copies: AddressMap<Span>,
    spare: Option<Box<Batch>>,
}

impl LaneState {
    /// Whether an entry in `run` is to wait for the next send.
    #[inline]
    pub(super) fn may_share(&self, run: Run) -> bool {
        run.id.slot != log::SPILL_SLOT && !self.links.port.is_direct()
    }

    /// Posts the entries that have gathered, as one if there is log space for that.
    #[inline]
    pub(crate) fn post_unsent(&mut self) {
        if !self.unsent.slots.is_empty() {
            self.post_gathered();
        }
    }

    fn post_gathered(&mut self) {
        let mut slots = std::mem::take(&mut self.unsent.slots);
        if slots.len() > 1 && self.merge(&slots) {
            mark!("entry-shared");
            self.slots[slots[0]].followers.extend(slots.drain(1..));
        }
        for index in slots.drain(..) {
            self.slots[index].in_flight = false;
            self.post_to_cells(index);
        }
        self.unsent.slots = slots;
    }

    /// Gives the first of `slots` an entry for them all, and says whether it could.
    fn merge(&mut self, slots: &[usize]) -> bool {
        let session = self.session.as_ref().expect("a member logs");
        let Unsent { copies, spare, .. } = &mut self.unsent;
        let entry_of = |index: usize| {
            let batch = self.slots[index].batch.as_deref().expect("it has its entry");
            batch.bytes(batch.reserved())
        };
        copies.clear();
        let merged = spare.get_or_insert_default();
        log::begin(merged);
        let mut newest_first = slots.iter().rev();
        let next = || match planted!("older-image-applied-last") {
            true => newest_first.next_back(),
            false => newest_first.next(),
        };
        for entry in std::iter::from_fn(next).map(|&index| entry_of(index)) {
            for image in log::images(entry) {
                match copies.entry(image.address) {
                    Entry::Vacant(last) => {
                        last.insert(log::append_copy(merged, entry, image));
                    }
                    Entry::Occupied(_) if planted!("earlier-change-not-applied") => {}
                    Entry::Occupied(last) => log::cover_changes(merged, *last.get(), image),
                }
            }
        }

        let space = &session.log_space;
        let bytes = merged.reserved().len as usize;
        let run =
            (!space.spills(bytes)).then(|| space.take(self.index, bytes, &mut self.log_sequence));
        let Some(run) = run.flatten() else {
            mark!("no-room-for-shared-entry");
            return false;
        };
        for &index in slots {
            let slot = &mut self.slots[index];
            let Stage::Logging(own) = std::mem::replace(&mut slot.stage, Stage::Logging(run))
            else {
                unreachable!("it has log space")
            };
            space.give_back(own);
        }
        std::mem::swap(spare, &mut self.slots[slots[0]].batch);
        true
    }

    /// For a leader whose entry is on every log replica.
    #[inline]
    pub(super) fn answer_followers(&mut self, leader: usize, run: Run) {
        for at in 0..self.slots[leader].followers.len() {
            let index = self.slots[leader].followers[at];
            assert_eq!(self.logging.pop_front(), Some(index), "they have logged together");
            self.slots[index].stage = Stage::Applying(run);
            self.answer(index, Ok(()));
        }
    }

    /// For a leader whose entry is wholly applied.
    pub(super) fn unlatch_followers(&mut self, leader: usize) {
        let mut followers = std::mem::take(&mut self.slots[leader].followers);
        followers.iter().for_each(|&index| self.leave_chains(index));
        for index in followers.drain(..) {
            self.slots[index].in_flight = false;
            self.unlatch(index);
            self.advance(index);
        }
        self.slots[leader].followers = followers;
    }

    /// For an eviction: no slot waits for another's verbs any more.
    pub(super) fn end_all_sharing(&mut self) {
        let followers = self.slots.iter_mut().flat_map(|slot| slot.followers.drain(..));
        for index in Vec::from_iter(followers.chain(self.unsent.slots.drain(..))) {
            self.slots[index].in_flight = false;
        }
    }
}
