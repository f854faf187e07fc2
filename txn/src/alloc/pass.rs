//! The order in which slabs are searched, and so filled.
//!
//! A *stripe* is one window of descriptors in each of a few neighbouring partitions, as many as there are memory
//! nodes. Filling a stripe spreads the load over the nodes. Filling one after another leaves the rest of the
//! memory untouched, so that no huge page is made for a few slabs.

use std::ops::Range;
use std::sync::Arc;

use super::Slab;
use super::descriptors::{self, Seen, WINDOW};
use crate::Result;
use crate::coordinator::Coordinator;
use crate::engine::Session;

/// Windows in one round, at most.
const WINDOWS_AT_ONCE: usize = 32;

/// One pass over all descriptors. It goes from the stripe that last had room, and reads twice as many windows
/// in each round.
pub(super) struct Pass {
    session: Arc<Session>,
    /// How many windows a stripe has, and how many stripes there are.
    width: u64,
    stripes: u64,
    /// The windows that are still to come, counted stripe by stripe.
    windows: Range<u64>,
    /// Where within each stripe it begins.
    turn: u64,
    /// One look back finds the room that other processes' deletes have made.
    look_back: Option<u64>,
    at_once: usize,
    /// The first stripe in which it has seen a blank slab, or else that at which the latest round began.
    first_with_blank: Option<u64>,
    latest: u64,
}

impl Pass {
    pub(super) fn begin(coordinator: &mut Coordinator) -> Pass {
        let session = coordinator.session().clone();
        let partitions = session.placement.partitions().len() as u64;
        let width = partitions.min(session.links.len() as u64);
        let stripes = partitions.div_ceil(width) * session.layout.slab_count().div_ceil(WINDOW);
        let mut search = session.slabs.search.lock();
        // A process takes a stripe's partitions in turn, from a random one.
        let turn = search.turn.map_or_else(|| coordinator.rng.u64(..width), |last| last + 1);
        search.turn = Some(turn);
        let first = search.stripe % stripes;
        drop(search);
        Pass {
            session,
            width,
            stripes,
            windows: first * width..(first + stripes) * width,
            turn,
            look_back: Some(coordinator.rng.u64(..(first + 1) * width)),
            at_once: 1,
            first_with_blank: None,
            latest: first,
        }
    }

    /// Has it read a whole stripe in its first round.
    pub(super) fn by_stripes(self) -> Pass {
        Pass { at_once: self.width as usize, look_back: None, ..self }
    }

    fn stripe_of(&self, window: u64) -> u64 {
        window / self.width % self.stripes
    }

    /// `None` if the last partitions are too few to have that window.
    fn slabs_of(&self, window: u64) -> Option<Range<u64>> {
        let placed = self.session.placement.partitions();
        let rows = self.session.layout.slab_count().div_ceil(WINDOW);
        let stripe = self.stripe_of(window);
        let partition = stripe / rows * self.width + (window + self.turn) % self.width;
        let slabs = self.session.layout.slabs(*placed.get(partition as usize)?);
        let start = slabs.start + stripe % rows * WINDOW;
        Some(start..slabs.end.min(start + WINDOW))
    }

    /// The next descriptors, or `None` once all have been seen.
    pub(super) async fn next(
        &mut self,
        coordinator: &mut Coordinator,
    ) -> Result<Option<Vec<Seen>>> {
        let mut ahead = Vec::new();
        while ahead.len() < self.at_once
            && let Some(window) = self.windows.next()
        {
            ahead.extend(self.slabs_of(window).map(|slabs| (self.stripe_of(window), slabs)));
        }
        let Some(&(first, _)) = ahead.first() else { return Ok(None) };
        self.latest = first;
        self.at_once = WINDOWS_AT_ONCE.min(2 * self.at_once);

        let behind = self.look_back.take().and_then(|window| self.slabs_of(window));
        let windows = behind.into_iter().chain(ahead.iter().map(|(_, slabs)| slabs.clone()));
        let seen = descriptors::read(coordinator, &Vec::from_iter(windows)).await?;
        let stripe_of = |it: &Seen| Some(ahead.iter().find(|(_, ids)| ids.contains(&it.id.0))?.0);
        let with_blank = || seen.iter().filter(|it| it.slab == Slab::Blank).find_map(stripe_of);
        self.first_with_blank = self.first_with_blank.or_else(with_blank);
        Ok(Some(seen))
    }

    /// Has the next pass begin where this one has found room.
    pub(super) fn note_success(&self) {
        self.session.slabs.search.lock().stripe = self.first_with_blank.unwrap_or(self.latest);
    }
}
