//! Logging to a ring, from a lane's side.

use std::time::Duration;

use pandora_control::{EntryId, Time};
use pandora_rdma::{Batch, Span, WORD};

use super::{LaneState, Session};
use crate::log::{self, RingLane, Run};
use crate::object::Latch;

/// A lane that logs reads the receipts at least this often, and so many times for each lap.
const INQUIRE_EVERY: Duration = Duration::from_millis(5);
const INQUIRIES_PER_LAP: u64 = 8;

/// What a lane knows of the ring of its session.
#[derive(Default)]
pub(super) struct RingState {
    lane: RingLane,
    /// When, and at which position, the receipts are next to be read beside an entry.
    inquire_at: (Time, u64),
}

impl LaneState {
    /// Writes the entry to every replica of the ring. Returns false if there is no room now.
    #[inline]
    pub(super) fn try_log_to_ring(&mut self, index: usize) -> bool {
        let session = self.session.as_ref().expect("a member logs");
        let space = session.ring.as_ref().expect("the epoch is archived");
        let ring = &space.ring;
        let slot = &mut self.slots[index];
        let entry = slot.batch.as_ref().expect("a queued slot has its entry").reserved();
        let lane = &mut self.ring.lane;
        let Some(position) = space.take(self.index, lane, entry.len.into()) else { return false };
        let mut batch = slot.batch.take().expect("a queued slot has its entry");
        let backlog = (position - lane.oldest().expect("it has this entry")) / WORD as u64;
        let id =
            EntryId { slot: backlog.try_into().expect("the window is short"), sequence: position };
        let latch = Latch::new(session.author.process, self.index, index);
        log::seal(batch.bytes_mut(entry), session.author, id, latch);

        let old_tail = lane.tail;
        let end = position + u64::from(entry.len);
        if end > old_tail {
            lane.tail = end.next_multiple_of(ring.granule());
        }
        for link in session.log_links.iter() {
            if end > old_tail {
                ring.write_tail(&mut batch, link, self.index, lane.tail, old_tail == 0);
            }
            ring.write(&mut batch, link, position, entry);
        }
        let (due_at, due_position) = self.ring.inquire_at;
        if self.clock.now() >= due_at || position >= due_position {
            let next_position = position + ring.bytes() / INQUIRIES_PER_LAP;
            self.ring.inquire_at = (self.clock.now() + INQUIRE_EVERY, next_position);
            slot.receipts = Some(ring.read_receipts(&mut batch, session.first_log_link()));
        }
        self.begin_logging(index, Run::in_ring(position));
        self.post(index, batch);
        self.advance(index);
        true
    }

    /// Takes in the receipts that were read beside an entry.
    #[inline(never)]
    pub(super) fn hear_receipts(&self, session: &Session, batch: &Batch, receipts: Span) {
        let membership = self.membership.as_ref().expect("a member has a view");
        if batch.failed().is_empty() {
            self.shared.hear_receipts(session, &membership.view, batch.bytes(receipts));
        }
    }

    /// Gives back the log space of an entry that has been applied everywhere.
    #[inline]
    pub(super) fn give_back_log_space(&mut self, run: Run) {
        let session = self.session.as_ref().expect("a member applies");
        match &session.ring {
            Some(space) if run.id.slot == log::RING_SLOT => {
                space.give_back(self.index, &mut self.ring.lane, run.id.sequence);
            }
            _ => session.log_space.give_back(run),
        }
    }
}
