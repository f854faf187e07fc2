//! Links whose verbs the posting thread runs itself, on memory that it has mapped.

use std::io;

use crate::{LinkId, Verb};

const LINE_BYTES: usize = 64;
/// Beyond this, the processor's own prefetcher has noticed the stream.
const PREFETCH_BYTES: usize = 1024;

/// A way past a link's queue. It keeps the link's order, and fails when the link would.
pub trait Direct: Send {
    /// The address at which the region is mapped. It is only ever prefetched from.
    fn base(&self) -> usize;

    /// Runs one verb to its end.
    fn run(&self, verb: &Verb, bytes: &mut [u8]) -> io::Result<()>;
}

/// Starts the cache misses of verbs ahead of time. It owns nothing: a stale address is harmless.
#[derive(Clone)]
pub struct Prefetcher(pub(crate) [usize; LinkId::COUNT]);

impl Prefetcher {
    /// Starts fetching `len` bytes of a region.
    #[inline]
    pub fn prefetch(&self, link: LinkId, offset: u64, len: usize, for_write: bool) {
        prefetch(
            self.0[link.index() % LinkId::COUNT].wrapping_add(offset as usize),
            len,
            for_write,
        );
    }
}

/// Starts fetching `len` bytes at `address`, which need not be mapped.
#[inline]
pub fn prefetch(address: usize, len: usize, for_write: bool) {
    prefetch_line(address, for_write);
    let reach = address % LINE_BYTES + len.min(PREFETCH_BYTES);
    let mut ahead = LINE_BYTES;
    while ahead < reach {
        prefetch_line(address.wrapping_add(ahead), for_write);
        ahead += LINE_BYTES;
    }
}

#[inline(always)]
#[allow(unsafe_code)]
fn prefetch_line(address: usize, for_write: bool) {
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    macro_rules! hint {
        ($instruction:literal) => {
            // SAFETY: a prefetch changes nothing and never faults.
            unsafe {
                std::arch::asm!($instruction, in(reg) address, options(nostack, nomem, preserves_flags))
            }
        };
    }
    match (address, for_write) {
        #[cfg(target_arch = "x86_64")]
        (_, true) => hint!("prefetchw [{}]"),
        #[cfg(target_arch = "x86_64")]
        (_, false) => hint!("prefetcht0 [{}]"),
        #[cfg(target_arch = "aarch64")]
        (_, true) => hint!("prfm pstl1keep, [{}]"),
        #[cfg(target_arch = "aarch64")]
        (_, false) => hint!("prfm pldl1keep, [{}]"),
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        _ => {}
    }
}
