//! Verbs over shared memory: the caller maps the region and runs them itself.
//!
//! A grant is one message on a Unix socket, with two sealed files: the region, and a page for the
//! link's gate. The socket then carries only DISCARDs, and its end tells the node that the link is
//! gone.

mod discard;
mod grant;
mod link;
mod pages;
mod region;
mod socket;

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, ftruncate, memfd_create};

use crate::memory::Memory;

pub use link::connect;
pub use region::Region;
pub use socket::check_owner;

const GATE_BYTES: u64 = 4096;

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
    ftruncate(&file, bytes)?;
    fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
    Ok(file)
}
