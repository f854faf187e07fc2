//! The pages behind a region: huge ones for the parts in use, and none for the parts given back.
//!
//! Most hosts give shared memory small pages only, but honour a request to collapse them, and every
//! process then maps the huge page. That spares TLB misses and a new process's page faults. It also
//! hastens recovery: the sockets of a killed process close only after its page tables are freed.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};

use super::{map_once, sealed_file};
use crate::memory::{HUGE_PAGE_BYTES, Memory};

/// A collapse can fail because a page is busy, or because this kernel never does it.
const TRIES: u8 = 16;

/// A region's file, as the node sees it.
pub(super) struct Pages {
    file: OwnedFd,
    memory: Arc<Memory>,
    /// Whether every page was committed at the start, and must stay so.
    committed: bool,
    /// One for each huge page. Its lock keeps a collapse from filling a hole that is being made.
    stretches: Box<[Mutex<Stretch>]>,
}

/// The part of a region that one huge page would cover.
#[derive(Clone, Copy)]
struct Stretch {
    /// How many more times to try making the huge page.
    tries: u8,
    /// Whether some of it was given back while the rest stayed. A collapse would undo that, so it
    /// waits until no hole is left.
    is_thinned: bool,
}

impl Pages {
    /// `bytes` of zeros, mapped under `id`.
    pub(super) fn new(id: u64, bytes: u64, committed: bool) -> io::Result<Pages> {
        let file = sealed_file("pandora-region", bytes)?;
        if committed {
            fallocate(&file, FallocateFlags::empty(), 0, bytes)?;
        }
        let memory = map_once(id, file.as_fd())?;
        let untouched = |_| Mutex::new(Stretch { tries: TRIES, is_thinned: false });
        let stretches = (0..memory.bytes() / HUGE_PAGE_BYTES).map(untouched).collect();
        Ok(Pages { file, memory, committed, stretches })
    }

    pub(super) fn file(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    pub(super) fn memory(&self) -> &Memory {
        &self.memory
    }

    /// Tries the first stretch from index `from` on that is in use and is not yet a huge page.
    /// Returns its index.
    pub(super) fn collapse_next(&self, from: usize) -> Option<usize> {
        let mut index = from;
        loop {
            let mut stretch = self.stretches.get(index)?.lock();
            if stretch.tries == 0 || (stretch.is_thinned && self.has_hole(index)) {
                index += 1;
                continue;
            }
            let touched = self.next_touched(index)?;
            if touched == index {
                stretch.tries = if self.memory.collapse(index) { 0 } else { stretch.tries - 1 };
                return Some(index);
            }
            index = touched;
        }
    }

    /// Sets `range` to zero, and gives the whole pages within it back to the kernel.
    pub(super) fn release(&self, range: Range<usize>) {
        if self.committed {
            return self.memory.zero(range);
        }
        for index in range.start / HUGE_PAGE_BYTES..range.end.div_ceil(HUGE_PAGE_BYTES) {
            let start = range.start.max(index * HUGE_PAGE_BYTES);
            let end = range.end.min((index + 1) * HUGE_PAGE_BYTES);
            // The region may end with less than a huge page.
            let stretch = self.stretches.get(index).map(Mutex::lock);
            self.memory.release(start..end);
            if let Some(mut stretch) = stretch {
                let is_thinned = self.next_touched(index) == Some(index);
                *stretch = Stretch { tries: TRIES, is_thinned };
            }
        }
    }

    /// The first stretch from `index` on that has a page.
    fn next_touched(&self, index: usize) -> Option<usize> {
        let data = seek(&self.file, SeekFrom::Data((index * HUGE_PAGE_BYTES) as u64)).ok()?;
        Some(data as usize / HUGE_PAGE_BYTES)
    }

    fn has_hole(&self, index: usize) -> bool {
        let hole = seek(&self.file, SeekFrom::Hole((index * HUGE_PAGE_BYTES) as u64));
        !hole.is_ok_and(|hole| hole as usize / HUGE_PAGE_BYTES > index)
    }
}

#[cfg(test)]
mod tests {
    use std::hash::{BuildHasher, RandomState};
    use std::iter::successors;

    use super::*;

    const SLAB_BYTES: usize = 64 << 10;

    fn pages(committed: bool) -> Pages {
        let id = RandomState::new().hash_one(0);
        Pages::new(id, 8 * HUGE_PAGE_BYTES as u64, committed).unwrap()
    }

    /// The stretches that one round of upkeep tries to collapse.
    fn round(pages: &Pages) -> Vec<usize> {
        successors(pages.collapse_next(0), |index| pages.collapse_next(index + 1)).collect()
    }

    fn settle(pages: &Pages) {
        assert!((0..100).any(|_| round(pages).is_empty()), "it never gives up");
    }

    fn resident_bytes(pages: &Pages) -> usize {
        rustix::fs::fstat(pages.file()).unwrap().st_blocks as usize * 512
    }

    #[test]
    fn only_touched_ranges_are_offered_for_collapse_and_they_keep_their_bytes() {
        let pages = pages(false);
        let offsets = [2, 3, 6].map(|index| index * HUGE_PAGE_BYTES as u64 + 8192);
        offsets.iter().for_each(|&offset| pages.memory.write(offset, &[7; 8]).unwrap());
        assert_eq!(round(&pages), [2, 3, 6]);
        settle(&pages);

        pages.release(0..3 * HUGE_PAGE_BYTES);
        assert_eq!(round(&pages), [], "the wiped page is still committed");
        let found = offsets.map(|offset| pages.memory.cas(offset, [9; 8], [9; 8]).unwrap());
        assert_eq!(found, [[0; 8], [7; 8], [7; 8]]);
        assert_eq!(round(&pages), [2]);
    }

    #[test]
    fn a_hole_in_a_huge_page_stays_until_it_is_used_again() {
        let pages = pages(false);
        pages.memory.write(0, &vec![7; HUGE_PAGE_BYTES]).unwrap();
        settle(&pages);

        pages.release(SLAB_BYTES..3 * SLAB_BYTES);
        assert_eq!(round(&pages), []);
        assert_eq!(resident_bytes(&pages), HUGE_PAGE_BYTES - 2 * SLAB_BYTES);
        pages.memory.write(SLAB_BYTES as u64, &[7; SLAB_BYTES]).unwrap();
        assert_eq!(round(&pages), []);
        pages.memory.write(2 * SLAB_BYTES as u64, &[7; SLAB_BYTES]).unwrap();
        assert_eq!(round(&pages), [0]);
    }

    #[test]
    fn a_region_that_was_committed_at_the_start_is_zeroed_and_keeps_its_pages() {
        let pages = pages(true);
        pages.memory.write(8192, &[7; 8]).unwrap();
        pages.release(0..HUGE_PAGE_BYTES);
        assert_eq!(resident_bytes(&pages), pages.memory.bytes());
        assert_eq!(pages.memory.cas(8192, [9; 8], [9; 8]).unwrap(), [0; 8]);
    }
}
