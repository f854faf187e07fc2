//! Handing out the cells of a process's log area to its threads, without a lock.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use pandora_control::EntryId;

use super::{CELL_BYTES, RING_SLOT, SPILL_SLOT};

const GROUP_CELLS: usize = 64;
const NO_LANE: usize = usize::MAX;

/// Which cells hold entries that are not yet applied.
pub(crate) struct LogSpace {
    groups: Box<[Group]>,
    cells: usize,
    spill_sequence: AtomicU64,
    /// The one lane that may take cells, because it has waited long, or [`NO_LANE`]. Small entries
    /// would otherwise never leave a long enough run for a large one.
    reserved_for: AtomicUsize,
}

/// Each lane starts at a group of its own, so lanes seldom share a cache line.
#[repr(align(128))]
struct Group {
    taken: AtomicU64,
    /// The sequence number of the last entry in any of the group's cells.
    sequence: AtomicU64,
}

/// The cells of one entry.
#[derive(Clone, Copy)]
pub(crate) struct Run {
    pub(crate) id: EntryId,
    cells: usize,
}

impl Run {
    /// Stands for an entry at `position` in a ring.
    #[inline]
    pub(crate) fn in_ring(position: u64) -> Run {
        Run { id: EntryId { slot: RING_SLOT, sequence: position }, cells: 0 }
    }
}

#[inline]
fn mask(cells: usize) -> u64 {
    u64::MAX >> (GROUP_CELLS - cells)
}

impl LogSpace {
    pub(crate) fn new(area_bytes: u64) -> LogSpace {
        let cells = area_bytes as usize / CELL_BYTES;
        let group = |first| {
            let missing = !mask(GROUP_CELLS.min(cells - first));
            Group { taken: AtomicU64::new(missing), sequence: AtomicU64::new(0) }
        };
        let groups = (0..cells).step_by(GROUP_CELLS).map(group).collect();
        LogSpace {
            groups,
            cells,
            spill_sequence: AtomicU64::new(0),
            reserved_for: AtomicUsize::new(NO_LANE),
        }
    }

    /// Keeps other lanes from taking cells, unless one of them has done that first.
    pub(crate) fn reserve(&self, lane: usize) {
        self.change_reservation(NO_LANE, lane);
    }

    /// Ends the reservation of `lane`, if it has it.
    pub(crate) fn cancel_reservation(&self, lane: usize) {
        self.change_reservation(lane, NO_LANE);
    }

    fn change_reservation(&self, from: usize, to: usize) {
        // The cells guard themselves, so this needs no order, and may fail.
        let _ = self.reserved_for.compare_exchange(from, to, Ordering::Relaxed, Ordering::Relaxed);
    }

    /// Whether an entry of this size goes to the spill slot.
    #[inline]
    pub(crate) fn spills(&self, entry_bytes: usize) -> bool {
        entry_bytes > self.cells * CELL_BYTES / 2
    }

    /// Takes room for an entry, if there is any now. The caller of a spilled one holds the latch.
    ///
    /// An entry in cells gets a sequence number above the lane's `latest`, and that becomes its own. So replay
    /// can tell the lane's order.
    #[inline]
    pub(crate) fn take(&self, lane: usize, entry_bytes: usize, latest: &mut u64) -> Option<Run> {
        if self.spills(entry_bytes) {
            let sequence = self.spill_sequence.fetch_add(1, Ordering::Relaxed) + 1;
            return Some(Run { id: EntryId { slot: SPILL_SLOT, sequence }, cells: 0 });
        }
        if ![NO_LANE, lane].contains(&self.reserved_for.load(Ordering::Relaxed)) {
            return None;
        }
        let cells = entry_bytes.div_ceil(CELL_BYTES);
        let groups = self.groups.len();
        let run = if cells > GROUP_CELLS {
            let wanted = cells.div_ceil(GROUP_CELLS);
            (0..=groups - wanted).rev().find_map(|first| self.take_groups(first, wanted, *latest))
        } else {
            // The number of groups is a power of two.
            let take = |group| self.take_cells(group & (groups - 1), cells, *latest);
            (lane..lane + groups).find_map(take)
        }?;
        *latest = run.id.sequence;
        Some(run)
    }

    #[inline]
    fn take_cells(&self, index: usize, cells: usize, above: u64) -> Option<Run> {
        let group = &self.groups[index];
        let mut first = 0;
        let claim = |taken: u64| {
            let starts = (1..cells).fold(!taken, |starts, _| starts & starts >> 1);
            first = (starts != 0).then(|| starts.trailing_zeros() as usize)?;
            Some(taken | mask(cells) << first)
        };
        group.taken.fetch_update(Ordering::Acquire, Ordering::Relaxed, claim).ok()?;
        let next = |last: u64| last.max(above) + 1;
        let (Ok(last) | Err(last)) =
            group.sequence.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |it| Some(next(it)));
        let sequence = next(last);
        Some(Run { id: EntryId { slot: (index * GROUP_CELLS + first) as u16, sequence }, cells })
    }

    fn take_groups(&self, first: usize, count: usize, above: u64) -> Option<Run> {
        let groups = &self.groups[first..first + count];
        let claim = |group: &&Group| {
            group.taken.compare_exchange(0, u64::MAX, Ordering::Acquire, Ordering::Relaxed).is_ok()
        };
        let won = groups.iter().take_while(claim).count();
        if won < count {
            groups[..won].iter().for_each(|group| group.taken.store(0, Ordering::Release));
            return None;
        }
        let sequence =
            groups.iter().map(|g| g.sequence.load(Ordering::Relaxed)).fold(above, u64::max) + 1;
        groups.iter().for_each(|group| group.sequence.store(sequence, Ordering::Relaxed));
        let id = EntryId { slot: (first * GROUP_CELLS) as u16, sequence };
        Some(Run { id, cells: count * GROUP_CELLS })
    }

    /// Gives back the cells of an entry that has been applied everywhere.
    #[inline]
    pub(crate) fn give_back(&self, run: Run) {
        let first = usize::from(run.id.slot);
        for cell in (first..first + run.cells).step_by(GROUP_CELLS) {
            let cells = mask(run.cells.min(GROUP_CELLS)) << (cell % GROUP_CELLS);
            let taken = self.groups[cell / GROUP_CELLS].taken.fetch_and(!cells, Ordering::Release);
            debug_assert_eq!(taken & cells, cells, "cells are given back once");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reservation_keeps_other_lanes_out_until_it_is_cancelled() {
        let space = LogSpace::new(64 << 10);
        space.reserve(1);
        space.reserve(2);
        space.cancel_reservation(2);
        assert_eq!(
            [0, 1, 2].map(|lane| space.take(lane, 100, &mut 0).is_some()),
            [false, true, false]
        );
        space.cancel_reservation(1);
        assert!(space.take(0, 100, &mut 0).is_some());
    }

    #[test]
    fn runs_never_overlap_and_a_later_one_outnumbers_those_that_it_covers() {
        let mut rng = fastrand::Rng::with_seed(1);
        let space = LogSpace::new(64 << 10);
        let mut cells = [(false, 0); 256];
        let mut runs = Vec::new();
        let mut latest = [0; 4];
        for _ in 0..20_000 {
            let lane = rng.usize(..4);
            let before = latest[lane];
            let bytes = if rng.u8(..10) == 0 { rng.usize(1..=32 << 10) } else { rng.usize(1..900) };
            if let Some(run) = space.take(lane, bytes, &mut latest[lane]) {
                assert!(run.cells * CELL_BYTES >= bytes);
                assert!(run.id.sequence > before && run.id.sequence == latest[lane]);
                for cell in &mut cells[run.id.slot.into()..][..run.cells] {
                    assert!(!cell.0 && cell.1 < run.id.sequence);
                    *cell = (true, run.id.sequence);
                }
                runs.push(run);
            }
            if runs.len() > rng.usize(..20) {
                let run = runs.swap_remove(rng.usize(..runs.len()));
                cells[run.id.slot.into()..][..run.cells].iter_mut().for_each(|cell| cell.0 = false);
                space.give_back(run);
            }
        }
        runs.into_iter().for_each(|run| space.give_back(run));
        assert!(
            space.take(0, 32 << 10, &mut 0).is_some() && space.take(0, 32 << 10, &mut 0).is_some()
        );
    }
}
