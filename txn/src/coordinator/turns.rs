//! Asking for a turn at a latch, and hearing that somebody has.
//!
//! Each node has a few words for requests, of which a latch's offset picks one. A request is only a
//! hint: it may be overwritten, or outlive its waiter. So a waiter repeats it whenever it looks at the
//! latch, and whoever grants it clears it.
//!
//! ```text
//! request    the latch's offset, 48 bits | how long a gap the waiter needs in ms, 16 bits
//! ```

use std::time::Duration;

use pandora_control::Geometry;
use pandora_rdma::{Span, WORD};

use super::Coordinator;
use crate::{Address, Place};

/// A gap that a waiter does not miss if it looks as often as the longest back-off has it.
pub(crate) const SHORT_TURN: Duration = Duration::from_millis(5);
const LONGEST_TURN: Duration = Duration::from_secs(1);
const GAP_BITS: u32 = u16::BITS;

/// The READ of the word that would hold a request for one latch.
#[derive(Clone, Copy)]
pub(crate) struct Inquiry {
    latch: Place,
    read: Span,
}

/// Where on its node a request for `latch` goes.
fn request_offset(latch: Place) -> u64 {
    // Slots are evenly spaced, and may be so by a multiple of the number of words.
    let hash = latch.offset.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    Geometry::TURN_REQUESTS + hash % Geometry::TURN_REQUEST_WORDS * WORD as u64
}

impl Coordinator {
    /// Asks, in the next round, that the latch of `address` be left alone for `gap` once it is free.
    pub(crate) fn ask_for_turn(&mut self, address: Address, gap: Duration) {
        let latch = self.primary(address);
        let request =
            latch.offset << GAP_BITS | gap.min(LONGEST_TURN).as_micros().div_ceil(1000) as u64;
        self.next_batch().write(latch.link, request_offset(latch), &request.to_le_bytes());
    }

    /// Whether [`Coordinator::inquire`] can find anything. The holder of priority has waited enough.
    #[inline]
    pub(crate) fn may_owe_turn(&self) -> bool {
        self.has_lane_lingered && !self.has_priority()
    }

    /// If the lane has just held the latch of `address` for long, looks for a request in the next round.
    pub(crate) fn inquire(&mut self, address: Address) -> Option<Inquiry> {
        let latch = self.primary(address);
        let has_lingered = self.lane.with(|state| {
            self.has_lane_lingered = state.has_lingered();
            state.take_lingering(latch)
        });
        has_lingered.then(|| self.read_request(address))
    }

    /// Looks for a request in the next round.
    pub(super) fn read_request(&mut self, address: Address) -> Inquiry {
        let latch = self.primary(address);
        Inquiry { latch, read: self.next_batch().read(latch.link, request_offset(latch), WORD) }
    }

    /// The gap that the last round found to be asked for, if any.
    pub(crate) fn requested_gap(&self, inquiry: Inquiry) -> Option<Duration> {
        let request = crate::object::word(self.bytes(inquiry.read), 0);
        let gap = Duration::from_millis((request as u16).into());
        (request >> GAP_BITS == inquiry.latch.offset).then(|| gap.min(self.timeout() / 4))
    }

    /// Clears a request in the next round.
    pub(crate) fn clear_request(&mut self, inquiry: Inquiry) {
        self.next_batch().write(inquiry.latch.link, request_offset(inquiry.latch), &[0; WORD]);
    }
}
