//! Memory that is pinned and registered with a device.

use std::ffi::{c_uint, c_void};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};
use rustix::process::{Resource, getrlimit};

use super::device::{Device, Owned};
use super::sys;

/// How much this process has pinned, to say how high the limit has to be.
static PINNED_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Mapping {
    start: *mut c_void,
    len: usize,
    pid: u32,
}

// SAFETY: the mapping belongs to no thread.
unsafe impl Send for Mapping {}

impl Mapping {
    fn new(len: usize) -> io::Result<Mapping> {
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks an unused address.
        let start =
            unsafe { mmap_anonymous(std::ptr::null_mut(), len, protection, MapFlags::PRIVATE) }?;
        let mapping = Mapping { start, len, pid: std::process::id() };
        // SAFETY: the range is ours, and neither advice changes its contents.
        unsafe {
            // Huge pages spare the NIC's address cache, but are not needed.
            let _ = madvise(start, len, Advice::LinuxHugepage);
            // Copy-on-write after a fork could part us from the pages that the NIC uses.
            madvise(start, len, Advice::LinuxDontFork)?;
        }
        Ok(mapping)
    }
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

/// Registered bytes, zero at first. The NIC may change them, so no reference to them is ever made.
pub struct Memory {
    // Fields are dropped in order, and the registration must go first.
    _registration: Owned<sys::Mr>,
    mapping: Mapping,
    _device: Arc<Device>,
    pub local_key: u32,
    pub remote_key: u32,
}

impl Memory {
    pub fn new(device: &Arc<Device>, len: usize, access: c_uint) -> io::Result<Memory> {
        let mapping = Mapping::new(len).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot allocate {}: {error}", size(len as u64)))
        })?;
        let (library, access) = (device.library, access | sys::ACCESS_LOCAL_WRITE);
        let what = format!("pin {}", size(len as u64));
        // SAFETY: `Memory` keeps the mapping and the device for longer than the registration.
        let registration = unsafe {
            let pointer = (library.ibv_reg_mr)(device.domain.as_ptr(), mapping.start, len, access);
            Owned::new(pointer, library.ibv_dereg_mr, &what)
        };
        let needed = (PINNED_BYTES.load(Relaxed) + len) as u64;
        let registration =
            registration.map_err(|error| match getrlimit(Resource::Memlock).current {
                Some(allowed) if allowed < needed => over_limit(&what, needed, allowed),
                _ => error,
            })?;
        PINNED_BYTES.fetch_add(len, Relaxed);
        // SAFETY: the registration is alive, and never changes.
        let sys::Mr { lkey: local_key, rkey: remote_key, .. } = unsafe { *registration.as_ptr() };
        let _device = device.clone();
        Ok(Memory { _registration: registration, mapping, _device, local_key, remote_key })
    }

    /// The address by which a NIC knows the first byte.
    #[inline]
    pub fn address(&self) -> u64 {
        self.mapping.start as u64
    }

    #[inline]
    fn checked(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= self.mapping.len && len <= self.mapping.len - offset);
        self.mapping.start.cast::<u8>().wrapping_add(offset)
    }

    /// Copies out bytes that no verb in flight uses.
    #[inline]
    pub fn read(&self, offset: usize, into: &mut [u8]) {
        let source = self.checked(offset, into.len());
        // SAFETY: the range is mapped, and `into` cannot lie in it.
        unsafe { source.copy_to_nonoverlapping(into.as_mut_ptr(), into.len()) }
    }

    /// Overwrites bytes that no verb in flight uses.
    #[inline]
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        let target = self.checked(offset, bytes.len());
        // SAFETY: the range is mapped, and `bytes` cannot lie in it.
        unsafe { target.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }

    /// Clears bytes that no verb in flight uses.
    pub fn zero(&mut self, range: Range<usize>) {
        // SAFETY: the range is mapped.
        unsafe { self.checked(range.start, range.len()).write_bytes(0, range.len()) }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        PINNED_BYTES.fetch_sub(self.mapping.len, Relaxed);
    }
}

fn over_limit(what: &str, needed: u64, allowed: u64) -> io::Error {
    let message = format!(
        "cannot {what}: this process needs {} of locked memory and the memlock limit is {}; raise \
         it with ulimit -l unlimited, LimitMEMLOCK=infinity (systemd) or --ulimit memlock=-1 (Docker)",
        size(needed),
        size(allowed)
    );
    io::Error::new(io::ErrorKind::OutOfMemory, message)
}

fn size(bytes: u64) -> String {
    match bytes {
        _ if bytes >= 1 << 30 && bytes.is_multiple_of(1 << 30) => format!("{} GiB", bytes >> 30),
        _ if bytes >= 1 << 20 && bytes.is_multiple_of(1 << 20) => format!("{} MiB", bytes >> 20),
        _ => format!("{} KiB", bytes.div_ceil(1 << 10)),
    }
}
