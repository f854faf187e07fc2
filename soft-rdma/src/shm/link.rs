//! The caller's side.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use pandora_rdma::{Direct, Link, Op, Queue, Readiness, Verb};

use super::{GATE_BYTES, map_once, socket};
use crate::memory::Memory;

struct ShmLink {
    access: Access,
    _socket: UnixStream,
}

#[derive(Clone)]
struct Access {
    region: Arc<Memory>,
    gate_page: Arc<Memory>,
}

/// Takes up the link that [`Region::grant`](super::Region::grant) gives to the other end of `stream`.
pub fn connect(stream: UnixStream) -> io::Result<Box<dyn Link>> {
    let (id, [region, gate]) = socket::receive_grant(&stream)?;
    let region = map_once(id, region.as_fd())?;
    let gate_page = Arc::new(Memory::shared(gate.as_fd(), GATE_BYTES)?);
    Ok(Box::new(ShmLink { access: Access { region, gate_page }, _socket: stream }))
}

impl Direct for Access {
    fn base(&self) -> usize {
        self.region.base()
    }

    /// A processor lets a load overtake an earlier store, which a link must not. The gate's fence
    /// sees to that too.
    fn run(&self, verb: &Verb, bytes: &mut [u8]) -> io::Result<()> {
        self.gate_page.gate().pass(|| match verb.op {
            Op::Read => self.region.read(verb.offset, bytes),
            Op::Write => self.region.write(verb.offset, bytes),
            Op::Cas => {
                let [expected, desired, found] = bytes.as_chunks_mut().0 else {
                    unreachable!("a CAS has three words");
                };
                *found = self.region.cas(verb.offset, *expected, *desired)?;
                Ok(())
            }
        })
    }
}

impl Link for ShmLink {
    fn direct(&self) -> Option<Box<dyn Direct>> {
        Some(Box::new(self.access.clone()))
    }

    fn send(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        queue.run_all(|verb, bytes| self.access.run(verb, bytes))
    }

    /// Nothing is ever in flight, but verbs may have been queued before the link was open.
    fn receive(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        self.send(queue)
    }

    fn arm(&mut self) -> io::Result<Option<Readiness>> {
        Ok(None)
    }
}
