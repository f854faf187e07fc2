//! Running one verb on the mapping, in a way that a revocation can stop.

use std::cell::Cell;
use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;

use pandora_rdma::{Direct, Op, Verb, WORD};

use super::discard;
use super::rseq::Thread;
use crate::memory::Memory;

thread_local! {
    /// Whether this thread's last verb, on any link, was a WRITE.
    static HAS_JUST_WRITTEN: Cell<bool> = const { Cell::new(false) };
}

#[derive(Clone)]
pub(super) struct Access {
    pub(super) region: Arc<Memory>,
    pub(super) gate_page: Arc<Memory>,
    pub(super) socket: Arc<UnixStream>,
}

impl Direct for Access {
    fn base(&self) -> usize {
        self.region.base()
    }

    fn run(&self, verb: &Verb, bytes: &mut [u8]) -> io::Result<()> {
        let follows_write = HAS_JUST_WRITTEN.replace(verb.op == Op::Write);
        match verb.op {
            Op::Read => {
                // A load must not overtake an earlier verb. On x86 it could overtake only a WRITE's
                // stores, and not those of a thread that has since handed over the link.
                if follows_write || !cfg!(target_arch = "x86_64") {
                    fence(SeqCst);
                }
                self.read(verb.offset, bytes)
            }
            Op::Write => self.write(verb.offset, bytes),
            Op::Cas => {
                let [expected, desired, found] = bytes.as_chunks_mut().0 else {
                    unreachable!("a CAS has three words");
                };
                *found = self.cas(verb.offset, *expected, *desired)?;
                Ok(())
            }
            Op::Discard => {
                let range = self.region.discardable(verb.offset, verb.op.remote_len(bytes))?;
                discard::ask(&self.socket, range)
            }
        }
    }
}

impl Access {
    /// A READ changes nothing, so no revoker need wait for it. It succeeds only if the gate is still
    /// open afterwards, and so returns nothing that was written after a revocation.
    #[inline]
    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.region.read(offset, into)?;
        self.gate_page.gate().check()
    }

    #[inline]
    fn write(&self, offset: u64, from: &[u8]) -> io::Result<()> {
        let gate = self.gate_page.gate();
        let mut done = 0;
        if let Some(thread) = Thread::current() {
            let words = self.region.words(offset, from.len())?;
            done = WORD * thread.write(gate, words, from.as_chunks().0);
            // An empty WRITE has run no sequence, and so has yet to see the gate.
            if done == from.len() && done > 0 {
                return Ok(());
            }
            // Entering a shut gate as unstoppable could make the revoker wait for nothing.
            gate.check()?;
        }
        gate.pass(|| self.region.write(offset + done as u64, &from[done..]))
    }

    #[inline]
    fn cas(
        &self,
        offset: u64,
        expected: [u8; WORD],
        desired: [u8; WORD],
    ) -> io::Result<[u8; WORD]> {
        let gate = self.gate_page.gate();
        if let Some(thread) = Thread::current() {
            let word = &self.region.words(offset, WORD)?[0];
            let [expected, desired] = [expected, desired].map(u64::from_ne_bytes);
            if let Some(found) = thread.cas(gate, word, expected, desired) {
                return Ok(found.to_ne_bytes());
            }
            gate.check()?;
        }
        gate.pass(|| self.region.cas(offset, expected, desired))
    }
}
