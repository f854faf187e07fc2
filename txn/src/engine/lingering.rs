//! Noticing the latches that a lane's transactions keep while the application works.
//!
//! A client that takes such a latch again at once leaves no gap for a rival to find, so it has to look
//! whether one is asking for a turn. Audits and the driver sample for them, so that a quick transaction reads no
//! clock and posts no verb for it.

use std::time::Duration;

use pandora_control::Time;
use pandora_marks::mark;

use super::LaneState;
use super::slot::{Slot, Stage};
use super::time::AUDIT_EVERY;
use crate::Place;

/// Rivals find the gaps between holds that are shorter than this.
const LINGERING: Duration = Duration::from_micros(200);
/// The driver samples no more often than this.
const SAMPLE_EVERY: Duration = Duration::from_millis(1);
/// How many latches are remembered of one transaction.
const MOST_PLACES: usize = 64;

/// The latches that were lately held for long.
#[derive(Default)]
pub(super) struct Lingering {
    places: Vec<Place>,
    /// When the latest was added.
    noted_at: Time,
    /// When the driver last sampled.
    sampled_at: Time,
}

impl Slot {
    /// Whether it holds latches and no audit has sampled it yet.
    pub(super) fn awaits_sampling(&self) -> bool {
        let has_latches = matches!(self.stage, Stage::Executing) && !self.held.is_empty();
        has_latches && self.sampled_at.is_none()
    }

    fn is_due_for_sampling(&self) -> bool {
        self.awaits_sampling() && self.is_with_application()
    }

    /// Whether the application has it: it has taken its last reply, or is slow to.
    fn is_with_application(&self) -> bool {
        !self.in_flight && (self.batch.is_none() || self.idleness.audits > 1)
    }
}

impl LaneState {
    fn sample_lingering(&mut self) {
        for slot in self.slots.iter_mut().filter(|slot| slot.is_due_for_sampling()) {
            slot.sampled_at = Some(self.clock.now());
        }
    }

    /// The driver's sample. Audits alone can fall into step with a client, whose return brings on the
    /// next one just as its hold ends.
    pub(super) fn tend_lingering(&mut self) {
        if self.clock.now() - self.lingering.sampled_at >= SAMPLE_EVERY {
            self.lingering.sampled_at = self.clock.now();
            mark!("driver-samples-long-hold" if self.slots.iter().any(Slot::is_due_for_sampling));
            self.sample_lingering();
        }
    }

    pub(super) fn audit_lingering(&mut self) {
        self.sample_lingering();
        let now = self.clock.now();
        // A latch that has been left alone for this long has had its gap.
        if now - self.lingering.noted_at > AUDIT_EVERY {
            self.lingering.places.clear();
        }
    }

    /// For a slot whose execution is over.
    #[inline]
    pub(super) fn note_lingering(&mut self, index: usize) {
        if let Some(sampled_at) = self.slots[index].sampled_at.take() {
            self.remember_latches(index, sampled_at);
        }
    }

    #[cold]
    fn remember_latches(&mut self, index: usize, sampled_at: Time) {
        let now = self.shared.host.now();
        if now - sampled_at >= LINGERING {
            let places = &mut self.lingering.places;
            places.extend(self.slots[index].held.iter().take(MOST_PLACES));
            places.drain(..places.len().saturating_sub(MOST_PLACES));
            self.lingering.noted_at = now;
        }
    }

    #[inline]
    pub(crate) fn has_lingered(&self) -> bool {
        !self.lingering.places.is_empty()
    }

    /// Whether the latch at `place` was lately held for long. It is then forgotten.
    pub(crate) fn take_lingering(&mut self, place: Place) -> bool {
        self.lingering.places.extract_if(.., |known| *known == place).count() > 0
    }
}
