//! Running one verb on the mapping, in a way that a revocation can stop.

use std::cell::Cell;
use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;

use pandora_rdma::{Direct, Op, Verb, WORD};

use super::rseq::Thread;
use super::{discard, lifeline};
use crate::memory::Memory;

/// After so many restarts in a row with nothing stored, a verb goes on without a sequence. A debugger
/// that steps through one restarts it at every step, and would otherwise never get out.
const MAX_RESTARTS: u32 = 8;

thread_local! {
    /// Whether this thread's last verb, on any link, was a WRITE.
    static HAS_JUST_WRITTEN: Cell<bool> = const { Cell::new(false) };
}

#[derive(Clone)]
pub(super) struct Access {
    pub(super) region: Arc<Memory>,
    pub(super) gate_page: Arc<Memory>,
    /// To the node, unless that is in this process.
    pub(super) socket: Option<Arc<UnixStream>>,
    /// Set if verbs are to fail once the node has died.
    pub(super) lifeline: Option<Arc<Memory>>,
}

impl Direct for Access {
    fn base(&self) -> usize {
        self.region.base()
    }

    fn run(&self, verb: &Verb, bytes: &mut [u8]) -> io::Result<()> {
        let follows_write = HAS_JUST_WRITTEN.replace(verb.op == Op::Write);
        if let Some(page) = &self.lifeline {
            lifeline::check(page)?;
        }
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
            Op::Cas => self.cas(verb.offset, bytes),
            Op::Discard => self.discard(verb.offset, verb.op.remote_len(bytes)),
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

    /// Most WRITEs take one sequence.
    #[inline]
    fn write(&self, offset: u64, from: &[u8]) -> io::Result<()> {
        let gate = self.gate_page.gate();
        let Some(thread) = Thread::current().filter(|_| !from.is_empty()) else {
            return gate.pass(|| self.region.write(offset, from));
        };
        let words = self.region.words(offset, from.len())?;
        let done = WORD * thread.write(gate, words, from.as_chunks().0);
        if done == from.len() {
            return Ok(());
        }
        self.write_rest(thread, offset + done as u64, &from[done..])
    }

    #[inline(never)]
    fn write_rest(&self, thread: Thread, mut offset: u64, mut from: &[u8]) -> io::Result<()> {
        let gate = self.gate_page.gate();
        let mut restarts = 0;
        while !from.is_empty() {
            gate.check()?;
            if restarts == MAX_RESTARTS {
                return gate.pass(|| self.region.write(offset, from));
            }
            let words = self.region.words(offset, from.len())?;
            let done = WORD * thread.write(gate, words, from.as_chunks().0);
            restarts = if done == 0 { restarts + 1 } else { 0 };
            offset += done as u64;
            from = &from[done..];
        }
        Ok(())
    }

    #[cold]
    fn discard(&self, offset: u64, len: usize) -> io::Result<()> {
        let range = self.region.discardable(offset, len)?;
        match &self.socket {
            Some(socket) => discard::ask(socket, range),
            None => self.gate_page.gate().pass(|| {
                self.region.release(range);
                Ok(())
            }),
        }
    }

    #[inline]
    fn cas(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let [expected, desired, result] = bytes.as_chunks_mut().0 else {
            unreachable!("a CAS has three words");
        };
        let gate = self.gate_page.gate();
        if let Some(thread) = Thread::current() {
            let word = &self.region.words(offset, WORD)?[0];
            let [expected, desired] = [*expected, *desired].map(u64::from_ne_bytes);
            for _ in 0..MAX_RESTARTS {
                if let Some(found) = thread.cas(gate, word, expected, desired) {
                    *result = found.to_ne_bytes();
                    return Ok(());
                }
                gate.check()?;
            }
        }
        *result = gate.pass(|| self.region.cas(offset, *expected, *desired))?;
        Ok(())
    }
}
