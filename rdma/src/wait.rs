//! Sleeping until a link, or another thread, has something to say.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

/// A descriptor to sleep on. It is shared so that the sleeper needs no lock on its owner.
#[derive(Clone)]
pub struct Readiness {
    /// Wakes the sleeper when it can be read.
    pub fd: Arc<dyn AsFd + Send + Sync>,
    /// Whether room to write wakes the sleeper too.
    pub writable: bool,
}

/// Sleeps until one of `sources` is ready or `timeout` has passed. It may return early. Says
/// whether the last source is ready.
pub fn wait(sources: &[Readiness], timeout: Option<Duration>) -> bool {
    let mut fds: Vec<PollFd<'_>> = sources
        .iter()
        .map(|source| {
            let write = if source.writable { PollFlags::OUT } else { PollFlags::empty() };
            PollFd::from_borrowed_fd(source.fd.as_fd(), PollFlags::IN | write)
        })
        .collect();
    let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
    // An interruption is an early return, which every caller allows for.
    let _ = poll(&mut fds, timeout.as_ref());
    fds.last().is_some_and(|fd| !fd.revents().is_empty())
}

/// Lets one thread end another's [`wait`].
#[derive(Clone, Debug)]
pub struct Bell(Arc<std::os::fd::OwnedFd>);

impl Bell {
    /// A bell that has not rung.
    pub fn new() -> io::Result<Bell> {
        Ok(Bell(Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)))
    }

    /// Makes the bell ready until it is silenced.
    pub fn ring(&self) {
        // This fails only if the counter is full, and then the bell is ready.
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }

    /// Forgets earlier rings.
    pub fn silence(&self) {
        // This fails only if the bell has not rung.
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }

    /// What to wait on.
    pub fn readiness(&self) -> Readiness {
        Readiness { fd: self.0.clone(), writable: false }
    }

    /// What rings it.
    pub fn waker(&self) -> Waker {
        Arc::new(self.clone()).into()
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.ring();
    }
}
