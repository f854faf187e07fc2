//! Telling an object that is being written from one that is damaged.

use pandora_marks::mark;
use pandora_rdma::Span;

use super::Coordinator;
use crate::address::AddressMap;
use crate::object::Version;
use crate::{Address, Error, Result};

/// A READ may take an object's first line before a write begins or after it ends, so each version can
/// look wrong and unlatched twice with nothing amiss.
const INNOCENT_SIGHTINGS: u8 = 2;

/// The objects that have looked wrong while they were unlatched.
#[derive(Default)]
pub(super) struct Sightings(AddressMap<Sighting>);

struct Sighting {
    version: Version,
    /// Many keys can share one READ, so it is rounds that count.
    rounds: u8,
    last_round: u64,
}

impl Sightings {
    #[inline]
    pub(super) fn clear(&mut self) {
        self.0.clear();
    }

    /// Notes a sighting, and says whether there have now been more than a writer can explain.
    fn note(&mut self, address: Address, version: Version, round: u64) -> bool {
        let seen = self.0.entry(address).or_insert(Sighting::first(version, round));
        if seen.version != version {
            *seen = Sighting::first(version, round);
        } else if seen.last_round != round {
            seen.rounds = seen.rounds.saturating_add(1);
            seen.last_round = round;
        }
        seen.rounds > INNOCENT_SIGHTINGS
    }
}

impl Sighting {
    fn first(version: Version, round: u64) -> Sighting {
        Sighting { version, rounds: 1, last_round: round }
    }
}

impl Coordinator {
    /// Notes that an object failed its checksum, and fails if no writer can explain that.
    #[cold]
    pub(crate) fn note_torn(&mut self, address: Address, object: Span) -> Result<()> {
        mark!("torn-read");
        let version = self.unlatched_version(object);
        let lasts = version.is_some_and(|v| self.torn.note(address, v, self.stats.round_trips));
        if lasts { Err(damaged(address)) } else { Ok(()) }
    }

    /// Notes that an object is not what led to it said, and says whether no writer can explain that.
    #[cold]
    pub(crate) fn note_mismatch(&mut self, address: Address, object: Span) -> bool {
        let version = self.unlatched_version(object);
        version.is_some_and(|v| self.mismatched.note(address, v, self.stats.round_trips))
    }

    fn unlatched_version(&self, object: Span) -> Option<Version> {
        let (latch, version) = self.preamble(object);
        (!self.blocks(latch)).then_some(version)
    }
}

pub(crate) fn damaged(address: Address) -> Error {
    Error::Corrupt(format!("the object at {address:?} fails its checksum"))
}
