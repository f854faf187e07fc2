//! The caller's side.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use pandora_rdma::{Direct, Link, Queue, Readiness};

use super::access::Access;
use super::{GATE_BYTES, map_once, socket};
use crate::memory::Memory;

pub(super) struct ShmLink(pub(super) Access);

/// Takes up the link that [`Region::grant`](super::Region::grant) gives to the other end of `stream`.
pub fn connect(stream: UnixStream) -> io::Result<Box<dyn Link>> {
    let (id, [region, gate], lifeline) = socket::receive_grant(&stream)?;
    let region = map_once(id, region.as_fd())?;
    let gate_page = Arc::new(Memory::shared(gate.as_fd(), GATE_BYTES)?);
    let lifeline =
        lifeline.map(|file| Memory::shared(file.as_fd(), GATE_BYTES)).transpose()?.map(Arc::new);
    Ok(Box::new(ShmLink(Access { region, gate_page, socket: Some(Arc::new(stream)), lifeline })))
}

impl Link for ShmLink {
    fn direct(&self) -> Option<Box<dyn Direct>> {
        Some(Box::new(self.0.clone()))
    }

    fn send(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        queue.run_all(|verb, bytes| self.0.run(verb, bytes))
    }

    /// Nothing is ever in flight, but verbs may have been queued before the link was open.
    fn receive(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        self.send(queue)
    }

    fn arm(&mut self) -> io::Result<Option<Readiness>> {
        Ok(None)
    }
}
