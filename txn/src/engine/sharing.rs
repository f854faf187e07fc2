//! One log entry for all the transactions of a lane that commit in one send.
//!
//! While a lane has queues, an entry takes its log space but is not posted until the lane sends. All that have
//! gathered by then become one entry, with only the last image of each object. So a chain logs a hot object once,
//! and applies it once. The first of them is the *leader*, and the others wait for its verbs.
//!
//! Entries in a ring are not shared, since each has a stamp of its own.

use pandora_marks::{mark, planted};
use pandora_rdma::Batch;

use super::LaneState;
use super::slot::Stage;
use crate::address::AddressMap;
use crate::log::{self, Run};

/// The entries that have their log space, and have not been posted.
#[derive(Default)]
pub(super) struct Unsent {
    /// Oldest first.
    pub(super) slots: Vec<usize>,
    /// For each object, which of them has its last image.
    last_writers: AddressMap<usize>,
    spare: Option<Box<Batch>>,
}

/// A slot's part in a shared entry.
#[derive(Default)]
pub(super) struct Sharing {
    /// If it is the leader: the others.
    pub(super) followers: Vec<usize>,
    /// How many of the verbs that it would have needed alone were not posted.
    pub(super) saved_verbs: usize,
}

impl LaneState {
    /// Whether an entry in `run` is to wait for the next send.
    #[inline]
    pub(super) fn may_share(&self, run: Run) -> bool {
        (self.has_queues() || !self.unsent.slots.is_empty())
            && run.id.slot != log::SPILL_SLOT
            && !self.links.port.is_direct()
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
            self.slots[slots[0]].sharing.followers.extend(slots.drain(1..));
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
        let Unsent { last_writers, spare, .. } = &mut self.unsent;
        let entry_of = |index: usize| {
            let batch = self.slots[index].batch.as_deref().expect("it has its entry");
            batch.bytes(batch.reserved())
        };
        last_writers.clear();
        for &index in slots {
            for image in log::images(entry_of(index)) {
                if !(planted!("older-image-applied-last")
                    && last_writers.contains_key(&image.address))
                {
                    last_writers.insert(image.address, index);
                }
            }
        }
        let merged = spare.get_or_insert_default();
        log::begin(merged);
        let mut saved_verbs = smallvec::SmallVec::<[usize; 64]>::new();
        for &index in slots {
            let mut saved = if index == slots[0] { 0 } else { session.log_links.len() };
            for image in log::images(entry_of(index)) {
                match last_writers[&image.address] == index {
                    true => log::append_copy(merged, entry_of(index), image),
                    false => saved += session.placement.replicas(image.address).len(),
                }
            }
            saved_verbs.push(saved);
        }

        let space = &session.log_space;
        let bytes = merged.reserved().len as usize;
        let run =
            (!space.spills(bytes)).then(|| space.take(self.index, bytes, &mut self.log_sequence));
        let Some(run) = run.flatten() else {
            mark!("no-room-for-shared-entry");
            return false;
        };
        for (&index, saved) in slots.iter().zip(saved_verbs) {
            let slot = &mut self.slots[index];
            let Stage::Logging(own) = std::mem::replace(&mut slot.stage, Stage::Logging(run))
            else {
                unreachable!("it has log space")
            };
            space.give_back(own);
            slot.sharing.saved_verbs = saved;
        }
        std::mem::swap(spare, &mut self.slots[slots[0]].batch);
        true
    }

    /// For a leader whose entry is on every log replica.
    #[inline]
    pub(super) fn answer_followers(&mut self, leader: usize, run: Run) {
        for at in 0..self.slots[leader].sharing.followers.len() {
            let index = self.slots[leader].sharing.followers[at];
            assert_eq!(self.logging.pop_front(), Some(index), "they have logged together");
            self.slots[index].stage = Stage::Applying(run);
            self.answer(index, Ok(()));
        }
    }

    /// For a leader whose entry is wholly applied.
    pub(super) fn unlatch_followers(&mut self, leader: usize) {
        let mut followers = std::mem::take(&mut self.slots[leader].sharing.followers);
        followers.iter().for_each(|&index| self.leave_chains(index));
        for index in followers.drain(..) {
            self.slots[index].in_flight = false;
            self.unlatch(index);
            self.advance(index);
        }
        self.slots[leader].sharing.followers = followers;
    }

    /// For an eviction: no slot waits for another's verbs any more.
    pub(super) fn end_all_sharing(&mut self) {
        let followers = self.slots.iter_mut().flat_map(|slot| slot.sharing.followers.drain(..));
        for index in Vec::from_iter(followers.chain(self.unsent.slots.drain(..))) {
            self.slots[index].in_flight = false;
        }
    }

    /// How many verbs the slot's commit has saved by sharing its entry.
    pub(crate) fn take_saved_verbs(&mut self, index: usize) -> u64 {
        std::mem::take(&mut self.slots[index].sharing.saved_verbs) as u64
    }
}
