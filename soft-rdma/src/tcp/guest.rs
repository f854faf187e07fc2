//! Verbs from another process, on a region that is private to this one.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use super::buffer::Buffer;
use super::serve::{Stop, run_burst};
use crate::memory::Memory;

/// The serving end of one link to a [`LocalRegion`](crate::shm::LocalRegion).
pub struct GuestLink {
    pub(crate) region: Arc<Memory>,
    pub(crate) gate_page: Arc<Memory>,
}

impl GuestLink {
    /// Runs the verbs that come on `socket`, which must block, until the link ends. The error says why it has.
    pub fn serve(self, socket: &UnixStream) -> io::Result<()> {
        let (mut requests, mut replies) = (Buffer::new(), Buffer::new());
        let mut stop = Stop::Starved;
        while stop != Stop::Rejected {
            if stop == Stop::Starved {
                requests.fill(socket)?;
            }
            let burst = || Ok(run_burst(&self.region, &mut requests, &mut replies));
            stop = self.gate_page.gate().pass(burst)?;
            while !replies.is_empty() {
                replies.flush(socket)?;
            }
        }
        Err(io::Error::other("a request was malformed or out of bounds"))
    }
}
