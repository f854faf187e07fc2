//! For how long a lane has seen latches stay with one holder.
//!
//! This outlasts the queues, which a barrier empties. Otherwise each transaction in turn would hold up others
//! until it had found out for itself that a holder is idle.

use std::collections::BTreeMap;
use std::time::Duration;

use pandora_control::Time;

use crate::Place;
use crate::object::{Latch, Version};

#[derive(Default)]
pub(crate) struct Holders(BTreeMap<Place, Sighting>);

struct Sighting {
    holder: Latch,
    version: Version,
    first: Time,
    last: Time,
}

impl Holders {
    /// Takes in a look that has found `latch` with `holder`, and its object at `version`.
    pub(crate) fn note(&mut self, latch: Place, (holder, version): (Latch, Version), now: Time) {
        let same = self.0.get(&latch).filter(|it| (it.holder, it.version) == (holder, version));
        let first = same.map_or(now, |it| it.first);
        self.0.insert(latch, Sighting { holder, version, first, last: now });
    }

    /// For a latch that a look has won, or found free.
    pub(crate) fn forget(&mut self, latch: Place) {
        self.0.remove(&latch);
    }

    /// For how long `holder` is known to have had `latch`. It may have gone to many others since the last look.
    pub(crate) fn held_for(&self, latch: Place, holder: Latch) -> Duration {
        let sighting = self.0.get(&latch).filter(|it| it.holder == holder);
        sighting.map_or(Duration::ZERO, |it| it.last - it.first)
    }

    /// Forgets the latches that nobody has looked at for as long as they had been held, and for `least`.
    pub(super) fn audit(&mut self, now: Time, least: Duration) {
        self.0.retain(|_, it| now - it.last <= least.max(it.last - it.first));
    }
}
