//! How a waiter makes it known to other lanes that it wants a latch.
//!
//! Each node has a few words for requests, of which a latch's offset picks one. A request is only advice: it
//! may be overwritten, or outlive its waiter. So a waiter repeats it whenever it looks at the latch, and its
//! lane clears it when its transaction ends.
//!
//! ```text
//! request    the latch's offset, 48 bits | for how long it has been waited for in ms, 16 bits
//! ```
//!
//! A lane reads the word at the end of a tenure. One whose transactions never meet has no tenure, so it reads
//! the words beside an unlatch, whenever its application has kept latches for as long.

use std::time::Duration;

use pandora_control::Geometry;
use pandora_marks::{mark, planted};
use pandora_rdma::{Batch, LinkSet, Op, Span, VERB_BYTES, WORD};

use super::LaneState;
use crate::Place;
use crate::metrics::Traffic;

const AGE_BITS: u32 = u16::BITS;

/// What one of those words holds.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Request(u64);

impl Request {
    pub(crate) fn new(latch: Place, age: Duration) -> Request {
        Request(latch.offset << AGE_BITS | age.as_millis().clamp(1, u16::MAX.into()) as u64)
    }

    /// For how long `latch` has been waited for, if this is a request for it.
    pub(crate) fn age_for(self, latch: Place) -> Option<Duration> {
        let age = Duration::from_millis((self.0 as u16).into());
        (self.0 >> AGE_BITS == latch.offset && !age.is_zero()).then_some(age)
    }

    /// Whether the holder of priority asks for `latch`. It gives the greatest age.
    pub(crate) fn has_priority_for(self, latch: Place) -> bool {
        self == Request::new(latch, Duration::MAX)
    }

    /// Where on its node a request for `latch` goes.
    fn offset(latch: Place) -> u64 {
        // Slots are evenly spaced, and may be so by a multiple of the number of words.
        let hash = latch.offset.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        Geometry::TURN_REQUESTS + hash % Geometry::TURN_REQUEST_WORDS * WORD as u64
    }

    pub(crate) fn read(batch: &mut Batch, latch: Place) -> Span {
        batch.read(latch.link, Request::offset(latch), WORD)
    }

    pub(crate) fn parse(word: &[u8]) -> Request {
        Request(crate::object::word(word, 0))
    }

    pub(crate) fn write(self, batch: &mut Batch, latch: Place) {
        batch.write(latch.link, Request::offset(latch), &self.0.to_le_bytes());
    }
}

impl LaneState {
    /// Notes that a slot has asked for `latch`.
    pub(crate) fn note_request(&mut self, index: usize, latch: Place) {
        let asked = &mut self.slots[index].standing.asked;
        if !asked.contains(&latch) {
            asked.push(latch);
        }
    }

    /// For a slot that the application has just given back.
    #[inline]
    pub(super) fn count_time_with_application(&mut self, index: usize) {
        if !self.slots[index].held.is_empty() {
            let now = self.rough_time();
            let standing = &mut self.slots[index].standing;
            standing.kept_for += now - std::mem::replace(&mut standing.replied_at, now);
        }
    }

    /// Whether the slot's last batch has more to do than to unlatch.
    #[inline]
    pub(super) fn has_requests_to_settle(&self, index: usize) -> bool {
        let standing = &self.slots[index].standing;
        !standing.asked.is_empty() || standing.kept_for >= self.shared.settings.policy.tenure
    }

    /// Adds to a batch of unlatches: clears the slot's requests, and reads the others' if that is due.
    #[cold]
    pub(super) fn settle_requests(&mut self, index: usize, batch: &mut Batch) {
        let links = LinkSet::from_iter(batch.verbs().iter().map(|verb| verb.link));
        let standing = &mut self.slots[index].standing;
        standing.asked.drain(..).for_each(|latch| Request::default().write(batch, latch));
        if standing.kept_for >= self.shared.settings.policy.tenure && !links.is_empty() {
            standing.kept_for = Duration::ZERO;
            standing.is_reading_requests = !planted!("looper-gives-no-turn");
            let bytes = Geometry::TURN_REQUEST_WORDS as usize * WORD;
            for link in links.iter() {
                batch.read(link, Geometry::TURN_REQUESTS, bytes);
                self.stats.count(Traffic { verbs: 1, bytes: (VERB_BYTES + bytes) as u64 });
            }
        }
    }

    /// For a slot whose batch has read the requests: has the lane's next bidders stand back.
    #[cold]
    pub(super) fn hear_requests(&mut self, index: usize) {
        self.slots[index].standing.is_reading_requests = false;
        let batch = self.slots[index].batch.take().expect("the unlatches are back");
        let reads = batch.verbs().iter().filter(|verb| verb.op == Op::Read);
        for read in reads.filter(|read| !batch.failed().contains(read.link)) {
            let words = batch.bytes(read.span).chunks(WORD).map(Request::parse);
            for request in words.filter(|&request| request != Request::default()) {
                mark!("request-heard-at-unlatch");
                self.remember_request(Place { link: read.link, offset: request.0 >> AGE_BITS });
            }
        }
        self.slots[index].batch = Some(batch);
    }
}
