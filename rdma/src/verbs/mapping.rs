//! Anonymous memory in the largest pages that the host will give.
//!
//! A NIC caches one translation for each page of a registration, and uses one page size for all of it: that
//! of the smallest. So a large mapping begins and ends at the edge of a huge page.

use std::ffi::c_void;
use std::{fmt, io};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

const HUGE_BYTES: usize = 2 << 20;
const GIANT_BYTES: usize = 1 << 30;

/// Where a mapping's pages come from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pages {
    /// The pool of 1 GiB pages that the administrator has reserved.
    Giant,
    /// That of 2 MiB pages.
    Huge,
    /// Ordinary memory, in huge pages as far as the kernel finds them.
    Transparent,
    Small,
}

impl Pages {
    /// What is worth trying for `len` bytes, best first.
    pub fn choices(len: usize) -> &'static [Pages] {
        match len {
            ..HUGE_BYTES => &[Pages::Small],
            _ if len.is_multiple_of(GIANT_BYTES) => {
                &[Pages::Giant, Pages::Huge, Pages::Transparent]
            }
            _ => &[Pages::Huge, Pages::Transparent],
        }
    }
}

impl fmt::Display for Pages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Pages::Giant => "reserved 1 GiB pages",
            Pages::Huge => "reserved 2 MiB pages",
            Pages::Transparent => "ordinary pages (a NIC is faster with vm.nr_hugepages raised)",
            Pages::Small => "small pages",
        })
    }
}

pub struct Mapping {
    pub start: *mut c_void,
    /// What was asked for, rounded up to whole huge pages unless they are small.
    pub len: usize,
    pub pages: Pages,
    pid: u32,
}

// SAFETY: the mapping belongs to no thread.
unsafe impl Send for Mapping {}

impl Mapping {
    pub fn new(len: usize, pages: Pages) -> io::Result<Mapping> {
        let unit = if pages == Pages::Small { 1 } else { HUGE_BYTES };
        let len = len.checked_next_multiple_of(unit).ok_or(io::ErrorKind::OutOfMemory)?;
        let start = match pages {
            Pages::Giant => map(len, MapFlags::HUGETLB | MapFlags::HUGE_1GB),
            Pages::Huge => map(len, MapFlags::HUGETLB | MapFlags::HUGE_2MB),
            Pages::Transparent => map_aligned(len),
            Pages::Small => map(len, MapFlags::empty()),
        }?;
        let mapping = Mapping { start, len, pages, pid: std::process::id() };
        // SAFETY: the range is ours, and neither advice changes its contents.
        unsafe {
            if pages == Pages::Transparent {
                // A kernel may lack them, and they are not needed.
                let _ = madvise(start, len, Advice::LinuxHugepage);
            }
            // Copy-on-write after a fork could part us from the pages that the NIC uses.
            madvise(start, len, Advice::LinuxDontFork)?;
        }
        Ok(mapping)
    }
}

fn map(len: usize, flags: MapFlags) -> io::Result<*mut c_void> {
    let protection = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel picks an unused address.
    Ok(unsafe { mmap_anonymous(std::ptr::null_mut(), len, protection, MapFlags::PRIVATE | flags) }?)
}

/// Maps one huge page more than `len`, and trims both ends.
fn map_aligned(len: usize) -> io::Result<*mut c_void> {
    let rough = map(len.saturating_add(HUGE_BYTES), MapFlags::empty())?;
    let head = rough.align_offset(HUGE_BYTES);
    let start = rough.wrapping_byte_add(head);
    // SAFETY: both ranges were just mapped, and nothing refers to them.
    unsafe {
        if head > 0 {
            munmap(rough, head)?;
        }
        munmap(start.wrapping_byte_add(len), HUGE_BYTES - head)?;
    }
    Ok(start)
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // A forked child never had the mapping, and may have put another in its place.
        if self.pid == std::process::id() {
            // SAFETY: the range is ours, and nothing refers to it any more.
            let _ = unsafe { munmap(self.start, self.len) };
        }
    }
}

#[test]
fn ordinary_memory_begins_and_ends_at_the_edge_of_a_huge_page() {
    for len in [HUGE_BYTES, HUGE_BYTES + 4096, 5 * HUGE_BYTES - 4096] {
        let mapping = Mapping::new(len, Pages::Transparent).unwrap();
        assert_eq!(mapping.start.addr() % HUGE_BYTES, 0);
        assert_eq!(mapping.len, len.next_multiple_of(HUGE_BYTES));
        // SAFETY: the range is mapped.
        unsafe { mapping.start.cast::<u8>().write_bytes(1, mapping.len) };
    }
}
