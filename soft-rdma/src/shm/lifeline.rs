//! Letting the callers of a region see, with one load, that the process which keeps it has died.
//!
//! A thread of that process owns a *robust futex* in a shared page. However the thread ends, the kernel marks that
//! word, and does so before it closes the process's files. So whoever takes over a lock of the dead process knows
//! that every verb which begins from then on will fail.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::mpsc::{Sender, channel};
use std::thread::{self, JoinHandle};

use super::{GATE_BYTES, sealed_file};
use crate::memory::Memory;

/// The node's end. Dropping it counts as the death of the process.
pub(super) struct Lifeline {
    file: OwnedFd,
    /// Dropping the sender ends the thread.
    owner: Option<(Sender<()>, JoinHandle<()>)>,
    /// The kernel uses both until the thread has ended.
    _list: Arc<RobustList>,
    _page: Arc<Memory>,
}

/// The kernel's `struct robust_list_head`, followed by the only entry of its circular list.
#[derive(Default)]
#[repr(C)]
struct RobustList {
    first: AtomicU64,
    /// From an entry to its futex.
    futex_offset: AtomicU64,
    pending: AtomicU64,
    entry: AtomicU64,
}

impl Lifeline {
    pub(super) fn new() -> io::Result<Lifeline> {
        let file = sealed_file("pandora-lifeline", GATE_BYTES)?;
        let page = Arc::new(Memory::shared(file.as_fd(), GATE_BYTES)?);
        let list = Arc::<RobustList>::default();
        let (report, outcome) = channel();
        let (keep_alive, dropped) = channel();
        let (its_list, its_page) = (list.clone(), page.clone());
        let thread = thread::Builder::new().name("pandora-lifeline".into()).spawn(move || {
            let _ = report.send(own(&its_list, &its_page));
            let _ = dropped.recv();
        })?;
        let lifeline =
            Lifeline { file, owner: Some((keep_alive, thread)), _list: list, _page: page };
        outcome.recv().map_err(io::Error::other)?.map(|()| lifeline)
    }

    pub(super) fn file(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Drop for Lifeline {
    fn drop(&mut self) {
        if let Some((keep_alive, thread)) = self.owner.take() {
            drop(keep_alive);
            let _ = thread.join();
        }
    }
}

/// Makes the calling thread the owner of the futex at the start of `page`.
fn own(list: &RobustList, page: &Memory) -> io::Result<()> {
    if !cfg!(all(target_pointer_width = "64", target_endian = "little")) {
        return Err(io::Error::new(
            io::ErrorKind::Unsupported,
            "it needs a 64-bit, little-endian host",
        ));
    }
    let address = |word: &AtomicU64| word.as_ptr().expose_provenance() as u64;
    let futex = futex(page);
    futex.store(rustix::thread::gettid().as_raw_nonzero().get() as u64, SeqCst);
    list.first.store(address(&list.entry), SeqCst);
    list.entry.store(address(&list.first), SeqCst);
    list.futex_offset.store(address(futex).wrapping_sub(address(&list.entry)), SeqCst);
    let head_bytes = std::mem::offset_of!(RobustList, entry);
    // SAFETY: the list and the page outlive this thread. It takes none of the C library's robust mutexes, whose
    // list this replaces.
    match unsafe { libc::syscall(libc::SYS_set_robust_list, std::ptr::from_ref(list), head_bytes) }
    {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[inline]
fn futex(page: &Memory) -> &AtomicU64 {
    &page.words(0, size_of::<u64>()).expect("a page has a first word")[0]
}

/// For a caller, which has mapped the `page`: fails if the node has died.
#[inline]
pub(super) fn check(page: &Memory) -> io::Result<()> {
    if futex(page).load(Relaxed) & u64::from(libc::FUTEX_OWNER_DIED) == 0 {
        Ok(())
    } else {
        Err(died())
    }
}

#[cold]
fn died() -> io::Error {
    io::Error::new(io::ErrorKind::ConnectionAborted, "its process has ended")
}

#[test]
fn the_kernel_marks_the_page_when_its_owner_ends() {
    let lifeline = Lifeline::new().unwrap();
    let page = Memory::shared(lifeline.file(), GATE_BYTES).unwrap();
    check(&page).unwrap();
    drop(lifeline);
    assert!(check(&page).is_err());
}
