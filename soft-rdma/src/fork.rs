//! Forks. A child inherits its parent's mappings and sockets, and must not use them.
#![allow(unsafe_code)]

use std::io;
use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering};

static FORKS: AtomicU64 = AtomicU64::new(0);

extern "C" fn count_fork() {
    FORKS.fetch_add(1, Ordering::Relaxed);
}

/// A counter that is different in any child forked after this call. Unlike asking for the process
/// id, it takes no system call.
#[inline]
pub fn forks() -> &'static AtomicU64 {
    static WATCH: Once = Once::new();
    WATCH.call_once(|| {
        // SAFETY: the handler only adds to an atomic, which is allowed in the child of a fork.
        let status = unsafe { libc::pthread_atfork(None, None, Some(count_fork)) };
        assert_eq!(status, 0, "out of memory");
    });
    &FORKS
}

/// Keeps every descriptor of this process, but for the standard three, from the programs that it runs.
pub fn close_descriptors_on_exec() -> io::Result<()> {
    for entry in std::fs::read_dir("/proc/self/fd")? {
        let number = entry?.file_name().to_str().and_then(|name| name.parse::<i32>().ok());
        if let Some(descriptor) = number.filter(|&number| number > libc::STDERR_FILENO) {
            // SAFETY: this only sets a flag, and fails harmlessly on a descriptor that has been closed since.
            unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
        }
    }
    Ok(())
}
