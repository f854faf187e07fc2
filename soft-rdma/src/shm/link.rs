//! The caller's side.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use pandora_rdma::{Direct, Link, Op, Queue, Readiness, Verb};

use super::{GATE_BYTES, discard, map_once, socket};
use crate::memory::Memory;

struct ShmLink {
    access: Access,
}

#[derive(Clone)]
struct Access {
    region: Arc<Memory>,
    gate_page: Arc<Memory>,
    socket: Arc<UnixStream>,
}

/// Takes up the link that [`Region::grant`](super::Region::grant) gives to the other end of `stream`.
pub fn connect(stream: UnixStream) -> io::Result<Box<dyn Link>> {
    let (id, [region, gate]) = socket::receive_grant(&stream)?;
    let region = map_once(id, region.as_fd())?;
    let gate_page = Arc::new(Memory::shared(gate.as_fd(), GATE_BYTES)?);
    Ok(Box::new(ShmLink { access: Access { region, gate_page, socket: Arc::new(stream) } }))
}

impl Direct for Access {
    fn base(&self) -> usize {
        self.region.base()
    }

    /// A processor lets a load overtake an earlier store, which a link must not. The gate's fence
    /// sees to that too.
    fn run(&self, verb: &Verb, bytes: &mut [u8]) -> io::Result<()> {
        let gate = self.gate_page.gate();
        match verb.op {
            Op::Read => gate.pass(|| self.region.read(verb.offset, bytes)),
            Op::Write => gate.pass(|| self.region.write(verb.offset, bytes)),
            Op::Cas => {
                let [expected, desired, found] = bytes.as_chunks_mut().0 else {
                    unreachable!("a CAS has three words");
                };
                *found = gate.pass(|| self.region.cas(verb.offset, *expected, *desired))?;
                Ok(())
            }
            Op::Discard => {
                let range = self.region.discardable(verb.offset, verb.op.remote_len(bytes))?;
                discard::ask(&self.socket, range)
            }
        }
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
