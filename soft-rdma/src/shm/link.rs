//! The caller's side.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};

use pandora_rdma::{Link, Op, Queue, Readiness, Verb};

use super::{GATE_BYTES, map_once, socket};
use crate::memory::Memory;

struct ShmLink {
    region: Arc<Memory>,
    gate_page: Memory,
    _socket: UnixStream,
}

/// Takes up the link that [`Region::grant`](super::Region::grant) gives to the other end of `stream`.
pub fn connect(stream: UnixStream) -> io::Result<Box<dyn Link>> {
    let (id, [region, gate]) = socket::receive_grant(&stream)?;
    let region = map_once(id, region.as_fd())?;
    let gate_page = Memory::shared(gate.as_fd(), GATE_BYTES)?;
    Ok(Box::new(ShmLink { region, gate_page, _socket: stream }))
}

impl Link for ShmLink {
    fn prefetch(&self, verb: &Verb) {
        self.region.prefetch(verb.op, verb.offset, verb.span.len as usize);
    }

    fn send(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        let region = &*self.region;
        // A processor lets a load overtake an earlier store, which a link must not. The gate's
        // fence keeps this order between one call and the next.
        let mut stores_pending = false;
        self.gate_page.gate().pass(|| {
            queue.run_all(|verb, bytes| match verb.op {
                Op::Read => {
                    if std::mem::take(&mut stores_pending) {
                        fence(Ordering::SeqCst);
                    }
                    region.read(verb.offset, bytes)
                }
                Op::Write => {
                    stores_pending = true;
                    region.write(verb.offset, bytes)
                }
                Op::Cas => {
                    let [expected, desired, found] = bytes.as_chunks_mut().0 else {
                        unreachable!("a CAS has three words");
                    };
                    stores_pending = false;
                    *found = region.cas(verb.offset, *expected, *desired)?;
                    Ok(())
                }
            })
        })
    }

    /// Nothing is ever in flight, but verbs may have been queued before the link was open.
    fn receive(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        self.send(queue)
    }

    fn arm(&mut self) -> io::Result<Option<Readiness>> {
        Ok(None)
    }
}
