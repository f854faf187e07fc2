//! Huge pages for the parts of a region that are in use.
//!
//! Most hosts give shared memory small pages only, but honour a request to collapse them, and every
//! process then maps the huge page. That spares TLB misses and a new process's page faults. It also
//! hastens recovery: the sockets of a killed process close only after its page tables are freed.

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use rustix::fs::{SeekFrom, seek};

use crate::memory::{HUGE_PAGE_BYTES, Memory};

/// A collapse can fail because a page is busy, or because this kernel never does it.
const TRIES: u8 = 16;

/// For each huge page of a region, how many more times to try making it.
pub(super) struct HugePages(Box<[AtomicU8]>);

impl HugePages {
    pub(super) fn new(memory: &Memory) -> HugePages {
        HugePages((0..memory.bytes() / HUGE_PAGE_BYTES).map(|_| AtomicU8::new(TRIES)).collect())
    }

    /// Tries the first page from index `from` on that has been touched and is not yet huge.
    /// Returns its index.
    pub(super) fn collapse_next(
        &self,
        memory: &Memory,
        file: BorrowedFd<'_>,
        mut from: usize,
    ) -> Option<usize> {
        loop {
            let index = (from..self.0.len()).find(|&index| self.0[index].load(Relaxed) > 0)?;
            let touched = seek(file, SeekFrom::Data((index * HUGE_PAGE_BYTES) as u64)).ok()?;
            from = touched as usize / HUGE_PAGE_BYTES;
            if from == index {
                let tries = &self.0[index];
                let left = if memory.collapse(index) { 0 } else { tries.load(Relaxed) - 1 };
                tries.store(left, Relaxed);
                return Some(index);
            }
        }
    }

    /// Notes that the pages within `range` have gone back to the kernel.
    pub(super) fn forget(&self, range: Range<u64>) {
        let pages = self.0.iter().take(range.end as usize / HUGE_PAGE_BYTES);
        for tries in pages.skip((range.start as usize).div_ceil(HUGE_PAGE_BYTES)) {
            tries.store(TRIES, Relaxed);
        }
    }
}
