//! Verbs over shared memory: the caller maps the region and runs them itself.
//!
//! A grant is one message on a Unix socket, with sealed files: the region, a page for the link's
//! gate, and perhaps one for a lifeline. The socket then carries only DISCARDs, and its end tells the node that the link is
//! gone. A [`LocalRegion`] runs the same verbs with none of that.

mod access;
mod discard;
mod grant;
mod lifeline;
mod link;
mod local;
mod pages;
mod procfs;
mod region;
#[cfg_attr(
    not(all(target_arch = "x86_64", target_pointer_width = "64", target_env = "gnu")),
    path = "no_rseq.rs"
)]
mod rseq;
mod socket;

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, ftruncate, memfd_create};
use rustix::process::{Resource, getrlimit};

use crate::memory::Memory;

pub use link::connect;
pub use local::{LocalRegion, Mapping};
pub use region::Region;
pub use socket::check_owner;

const GATE_BYTES: u64 = 4096;

/// Fails, with the reason, if a process like this one could not be fenced on this host while it is
/// frozen inside a verb.
pub fn check_fencing() -> io::Result<()> {
    let reason = if rseq::Thread::current().is_none() {
        "restartable sequences are not available: they need x86-64, Linux 4.18, and glibc 2.35 \
         linked dynamically, with glibc.pthread.rseq left on"
    } else if !procfs::shows_sleepers().unwrap_or(false) {
        "/proc does not show whether a thread is off its processor"
    } else {
        return Ok(());
    };
    Err(io::Error::new(io::ErrorKind::Unsupported, reason))
}

/// Maps the region with this random id, or finds it mapped. Links share a mapping so that they
/// share its page tables and its entries in the TLB.
fn map_once(id: u64, file: BorrowedFd<'_>) -> io::Result<Arc<Memory>> {
    static MAPPED: Mutex<Vec<(u64, Weak<Memory>)>> = Mutex::new(Vec::new());

    let mut mapped = MAPPED.lock();
    mapped.retain(|(_, memory)| memory.strong_count() > 0);
    if let Some(memory) = mapped.iter().find(|m| m.0 == id).and_then(|m| m.1.upgrade()) {
        return Ok(memory);
    }
    let memory = Arc::new(Memory::shared(file, rustix::fs::fstat(file)?.st_size as u64)?);
    mapped.push((id, Arc::downgrade(&memory)));
    Ok(memory)
}

/// A file that nobody can shrink, so that no mapping of it can fault. It is not in `/dev/shm`, and
/// is not subject to that mount's size.
fn sealed_file(name: &str, bytes: u64) -> io::Result<OwnedFd> {
    let file = memfd_create(name, MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
    // The kernel would say so with a signal.
    if getrlimit(Resource::Fsize).current.is_some_and(|limit| limit < bytes) {
        let why = "it counts as a file, so raise the limit on file size with ulimit -f";
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, why));
    }
    ftruncate(&file, bytes)?;
    fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
    Ok(file)
}
