//! Mapped memory, and the verbs as word-wise atomic operations on it.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::io::{self, ErrorKind::AddrInUse};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::ptr::{null_mut, with_exposed_provenance_mut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, fence};

use pandora_rdma::{MAX_DISCARD_BYTES, Op, WORD, prefetch};
use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap, mmap_anonymous, munmap};

use crate::gate::Gate;
use crate::vacancy;

pub(crate) const HUGE_PAGE_BYTES: usize = 2 << 20;
/// Linux 6.1 and later. The `libc` crate has it only for glibc.
const MADV_COLLAPSE: i32 = 25;
/// Threads that look for a vacancy at the same time find the same one, and one of them gets it.
const VACANCY_TRIES: u32 = 256;

/// A mapping that others may be changing at any time.
pub(crate) struct Memory {
    base: *mut u8,
    /// It only ever grows.
    bytes: AtomicUsize,
    /// The larger range of addresses within which `base` was aligned. It is empty if none was reserved.
    reserved: (*mut c_void, usize),
    shared: bool,
    /// Whether a hole has turned huge pages off.
    is_thinned: AtomicBool,
}

// SAFETY: the mapping belongs to no thread, and is accessed only through atomics.
unsafe impl Send for Memory {}
// SAFETY: as above.
unsafe impl Sync for Memory {}

impl Memory {
    /// Zeros that only this process sees, committed as they are touched. They are not advised to be
    /// huge pages: in a virtual machine, the first touch of one can stop a processor for 40 ms, and a
    /// burst that touches many makes the node look dead.
    pub(crate) fn private(bytes: u64) -> io::Result<Memory> {
        Memory::map(None, bytes)
    }

    /// The first `bytes` of `file`, which is sealed against shrinking.
    pub(crate) fn shared(file: BorrowedFd<'_>, bytes: u64) -> io::Result<Memory> {
        Memory::map(Some(file), bytes)
    }

    fn map(file: Option<BorrowedFd<'_>>, bytes: u64) -> io::Result<Memory> {
        let bytes = usize::try_from(bytes).map_err(io::Error::other)?;
        // Huge pages need an aligned address, which not every kernel picks unasked.
        let slack = if bytes < HUGE_PAGE_BYTES { 0 } else { HUGE_PAGE_BYTES };
        let len = bytes.saturating_add(slack);
        // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
        let start =
            unsafe { mmap_anonymous(null_mut(), len, ProtFlags::empty(), MapFlags::PRIVATE) }?;
        let base = start.map_addr(|address| address.next_multiple_of(slack.max(1)));
        let memory = Memory::at(base, bytes, (start, len), file.is_some());
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: this replaces part of the reservation, to which nothing refers.
        unsafe {
            match file {
                Some(file) => {
                    mmap(base, bytes, access, MapFlags::FIXED | MapFlags::SHARED, file, 0)
                }
                None => mmap_anonymous(base, bytes, access, MapFlags::FIXED | MapFlags::PRIVATE),
            }
        }?;
        memory.advise(0..bytes, libc::MADV_DONTDUMP);
        Ok(memory)
    }

    fn at(base: *mut c_void, bytes: usize, reserved: (*mut c_void, usize), shared: bool) -> Memory {
        Memory {
            base: base.cast(),
            bytes: bytes.into(),
            reserved,
            shared,
            is_thinned: false.into(),
        }
    }

    /// Like [`Memory::private`], at an address from which it can be extended.
    pub(crate) fn extensible(bytes: u64) -> io::Result<Memory> {
        let mut tries = 1..VACANCY_TRIES;
        loop {
            let base =
                with_exposed_provenance_mut(vacancy::find().next_multiple_of(HUGE_PAGE_BYTES));
            let memory = Memory::at(base, 0, (base, 0), false);
            match memory.extend(bytes) {
                Err(error) if error.kind() == AddrInUse && tries.next().is_some() => {}
                Err(error) => return Err(error),
                Ok(()) => {
                    memory.advise(0..memory.bytes(), libc::MADV_NOHUGEPAGE);
                    return Ok(memory);
                }
            }
        }
    }

    /// Makes an [extensible](Memory::extensible) mapping `bytes` long, in whole pages. One thread at a time may.
    pub(crate) fn extend(&self, bytes: u64) -> io::Result<()> {
        let added = self.bytes()..usize::try_from(bytes).map_err(io::Error::other)?;
        let wanted = self.base.wrapping_add(added.start).cast();
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let flags = MapFlags::PRIVATE | MapFlags::FIXED_NOREPLACE;
        // SAFETY: this replaces no mapping. A kernel that does not know the flag takes the address as a hint.
        let mapped = match unsafe { mmap_anonymous(wanted, added.len(), access, flags) } {
            // SAFETY: nothing refers to what was just mapped.
            Ok(got) if got != wanted => unsafe { munmap(got, added.len()) }.and(Err(Errno::EXIST)),
            mapped => mapped.map(drop),
        };
        mapped.map_err(|errno| cannot_map(added.len(), errno))?;
        self.bytes.store(added.end, Release);
        self.advise(added.clone(), libc::MADV_DONTDUMP);
        // A forked child may not use it, and sharing it would cost the parent a copy of each page it writes.
        self.advise(added, libc::MADV_WIPEONFORK);
        Ok(())
    }

    /// Makes huge pages of a range of private memory, and has what follows it get them as it is touched.
    pub(crate) fn use_huge_pages(&self, full: Range<usize>) {
        let start = full.start.next_multiple_of(HUGE_PAGE_BYTES).min(self.bytes());
        self.is_thinned.store(false, Relaxed);
        self.advise(start..self.bytes(), libc::MADV_HUGEPAGE);
        self.advise(start..start.max(full.end - full.end % HUGE_PAGE_BYTES), MADV_COLLAPSE);
    }

    /// Whether private memory has had a hole made in it since [`Memory::use_huge_pages`].
    pub(crate) fn is_thinned(&self) -> bool {
        self.is_thinned.load(Relaxed)
    }

    /// Makes the huge page at `index` of [thinned](Memory::is_thinned) memory, if nearly all of it is in use.
    pub(crate) fn collapse_if_dense(&self, index: usize) {
        let range = index * HUGE_PAGE_BYTES..(index + 1) * HUGE_PAGE_BYTES;
        assert!(range.end <= self.bytes());
        let mut pages = vec![0; HUGE_PAGE_BYTES.div_ceil(rustix::param::page_size())];
        // SAFETY: the range is mapped, and there is a byte for each of its pages. A failure leaves them zero.
        unsafe {
            libc::mincore(self.base.add(range.start).cast(), range.len(), pages.as_mut_ptr())
        };
        if pages.iter().filter(|&page| page & 1 == 0).count() <= pages.len() / 8 {
            self.advise(range.clone(), libc::MADV_HUGEPAGE);
            self.collapse(index);
            self.advise(range, libc::MADV_NOHUGEPAGE);
        }
    }

    #[inline]
    pub(crate) fn base(&self) -> usize {
        self.base.addr()
    }

    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(Acquire)
    }

    /// The gate at the start of the mapping.
    #[inline]
    pub(crate) fn gate(&self) -> &Gate {
        // SAFETY: a mapping is at least a page, and is aligned; a gate is atomics of any value.
        unsafe { &*self.base.cast() }
    }

    #[inline]
    pub(crate) fn words(&self, offset: u64, len: usize) -> io::Result<&[AtomicU64]> {
        let fits = offset.checked_add(len as u64).is_some_and(|end| end <= self.bytes() as u64);
        if !fits || !(offset as usize | len).is_multiple_of(WORD) {
            return Err(self.invalid(offset, len));
        }
        // SAFETY: the words are aligned and within the mapping, which lives as long as `self`.
        Ok(unsafe { std::slice::from_raw_parts(self.base.add(offset as usize).cast(), len / WORD) })
    }

    #[cold]
    fn invalid(&self, offset: u64, len: usize) -> io::Error {
        let bytes = self.bytes();
        let message = format!(
            "{len} bytes at offset {offset} are not whole words of a region of {bytes} bytes"
        );
        io::Error::new(io::ErrorKind::InvalidInput, message)
    }

    /// Takes the words in address order, so that a latch is seen no later than its version.
    #[inline]
    pub(crate) fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let words = self.words(offset, into.len())?;
        let into = into.as_chunks_mut().0;
        let copied = read_lines(words, into);
        for (word, bytes) in words[copied..].iter().zip(&mut into[copied..]) {
            *bytes = word.load(Acquire).to_ne_bytes();
        }
        Ok(())
    }

    /// Whoever sees any of these words also sees what this thread did before.
    #[inline]
    pub(crate) fn write(&self, offset: u64, from: &[u8]) -> io::Result<()> {
        let words = self.words(offset, from.len())?;
        fence(Release);
        for (word, bytes) in words.iter().zip(from.as_chunks().0) {
            word.store(u64::from_ne_bytes(*bytes), Relaxed);
        }
        Ok(())
    }

    /// Returns the word found. Whether or not it swaps, it is a full fence.
    #[inline]
    pub(crate) fn cas(
        &self,
        offset: u64,
        expected: [u8; WORD],
        desired: [u8; WORD],
    ) -> io::Result<[u8; WORD]> {
        // On x86 the instruction is a full fence by itself.
        let order = || {
            if !cfg!(target_arch = "x86_64") {
                fence(SeqCst);
            }
        };
        let word = &self.words(offset, WORD)?[0];
        let (expected, desired) = (u64::from_ne_bytes(expected), u64::from_ne_bytes(desired));
        order();
        let (Ok(found) | Err(found)) = word.compare_exchange(expected, desired, SeqCst, SeqCst);
        order();
        Ok(found.to_ne_bytes())
    }

    /// Starts fetching the lines that a verb will use. Any offset is harmless.
    #[inline]
    pub(crate) fn prefetch(&self, op: Op, offset: u64, len: usize) {
        let len = if op == Op::Cas { WORD } else { len };
        prefetch(self.base().wrapping_add(offset as usize), len, op != Op::Read);
    }

    /// The range of a DISCARD, if it is a valid one.
    pub(crate) fn discardable(&self, offset: u64, len: usize) -> io::Result<Range<usize>> {
        self.words(offset, len)?;
        if len > MAX_DISCARD_BYTES {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "a DISCARD is too long"));
        }
        Ok(offset as usize..offset as usize + len)
    }

    /// The part of `range` that lies within the mapping.
    pub(crate) fn clamp(&self, range: Range<u64>) -> Range<usize> {
        let clamp = |at: u64| at.min(self.bytes() as u64) as usize;
        clamp(range.start)..clamp(range.end)
    }

    /// Sets `range` to zero, and gives the whole pages within it back to the kernel.
    pub(crate) fn release(&self, range: Range<usize>) {
        let page_bytes = rustix::param::page_size();
        let pages = range.start.next_multiple_of(page_bytes)..range.end - range.end % page_bytes;
        if pages.is_empty() || !self.give_back(pages.clone()) {
            return self.zero(range);
        }
        self.zero(range.start..pages.start);
        self.zero(pages.end..range.end);
    }

    fn give_back(&self, pages: Range<usize>) -> bool {
        if self.shared {
            return self.advise(pages, libc::MADV_REMOVE);
        }
        if !(pages.start | pages.end).is_multiple_of(HUGE_PAGE_BYTES) {
            // Where huge pages are the default, the kernel would fill the hole again to make one.
            // Advice on just this range would split the mapping, and a process may have only so many.
            self.advise(0..self.bytes(), libc::MADV_NOHUGEPAGE);
            self.is_thinned.store(true, Relaxed);
        }
        self.advise(pages, libc::MADV_DONTNEED)
    }

    /// Sets `range` to zero, and keeps its pages.
    pub(crate) fn zero(&self, range: Range<usize>) {
        fence(Release);
        for offset in range.step_by(WORD) {
            if let Ok([word]) = self.words(offset as u64, WORD) {
                word.store(0, Relaxed);
            }
        }
    }

    /// Asks for the huge page at `index` to be made now. Returns whether it was.
    pub(crate) fn collapse(&self, index: usize) -> bool {
        self.advise(index * HUGE_PAGE_BYTES..(index + 1) * HUGE_PAGE_BYTES, MADV_COLLAPSE)
    }

    fn advise(&self, range: Range<usize>, advice: i32) -> bool {
        assert!(range.end <= self.bytes());
        // SAFETY: the range stays mapped. At most its words change, as atomics may at any time.
        unsafe { libc::madvise(self.base.add(range.start).cast(), range.len(), advice) == 0 }
    }
}

fn cannot_map(bytes: usize, errno: Errno) -> io::Error {
    let (kind, why) = match errno {
        Errno::EXIST => (AddrInUse, "the program has mapped something else there".into()),
        Errno::AGAIN => (errno.kind(), "raise the limit on locked memory with ulimit -l".into()),
        _ => (errno.kind(), format!("{errno}; check ulimit -v and -d, and the host's overcommit")),
    };
    io::Error::new(kind, format!("cannot map {} MiB: {why}", bytes.div_ceil(1 << 20)))
}

/// Copies as many of the first words as it can two at a time, and says how many.
#[cfg(target_arch = "x86_64")]
#[inline]
fn read_lines(words: &[AtomicU64], into: &mut [[u8; WORD]]) -> usize {
    const LINE_WORDS: usize = 8;
    // Intel and AMD promise that an aligned load of 16 bytes is atomic where there is AVX.
    if !words.as_ptr().addr().is_multiple_of(2 * WORD) || !is_x86_feature_detected!("avx") {
        return 0;
    }
    let lines = words.as_chunks::<LINE_WORDS>().0;
    for (from, to) in lines.iter().zip(into.as_chunks_mut::<LINE_WORDS>().0) {
        // SAFETY: both have 64 bytes, and `from` is aligned. Each load is atomic, with acquire order.
        unsafe {
            std::arch::asm!(
                "movdqa {a}, [{from}]",
                "movdqa {b}, [{from} + 16]",
                "movdqu [{to}], {a}",
                "movdqu [{to} + 16], {b}",
                "movdqa {a}, [{from} + 32]",
                "movdqa {b}, [{from} + 48]",
                "movdqu [{to} + 32], {a}",
                "movdqu [{to} + 48], {b}",
                from = in(reg) from.as_ptr(),
                to = in(reg) to.as_mut_ptr(),
                a = out(xmm_reg) _,
                b = out(xmm_reg) _,
                options(nostack, preserves_flags),
            );
        }
    }
    lines.len() * LINE_WORDS
}

#[cfg(not(target_arch = "x86_64"))]
fn read_lines(_: &[AtomicU64], _: &mut [[u8; WORD]]) -> usize {
    0
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: every reference into the mapping borrowed from `self`.
        let _ = unsafe { munmap(self.reserved.0, self.reserved.1.max(self.bytes())) };
    }
}

/// Asks for huge pages under a large table that is used at random, where it covers whole ones.
pub fn prefer_huge_pages(table: &[AtomicU64]) {
    let start = table.as_ptr().map_addr(|address| address.next_multiple_of(HUGE_PAGE_BYTES));
    let bytes = table.as_ptr_range().end.addr().saturating_sub(start.addr());
    // SAFETY: the range lies within the table, and this advice changes none of its bytes.
    unsafe {
        libc::madvise(start.cast_mut().cast(), bytes - bytes % HUGE_PAGE_BYTES, libc::MADV_HUGEPAGE)
    };
}
