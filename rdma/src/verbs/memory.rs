//! Memory that is pinned and registered with a device.

use std::ffi::c_uint;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::process::{Resource, getrlimit};

use super::device::{Device, Owned};
use super::mapping::{Mapping, Pages};
use super::sys;

/// How much this process has pinned, to say how high the limit has to be.
static PINNED_BYTES: AtomicUsize = AtomicUsize::new(0);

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
        let attempt = |&pages: &Pages| Memory::in_pages(device, len, access, pages);
        let (last, better) = Pages::choices(len).split_last().expect("there is a choice");
        better.iter().find_map(|pages| attempt(pages).ok()).map_or_else(|| attempt(last), Ok)
    }

    fn in_pages(
        device: &Arc<Device>,
        len: usize,
        access: c_uint,
        pages: Pages,
    ) -> io::Result<Memory> {
        let mapping = Mapping::new(len, pages).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot allocate {}: {error}", size(len as u64)))
        })?;
        let len = mapping.len;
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

    pub fn pages(&self) -> Pages {
        self.mapping.pages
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
