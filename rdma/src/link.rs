//! What a back end implements on the side that posts verbs.

use std::collections::VecDeque;
use std::io;

use crate::{Batch, Direct, Readiness, Verb};

/// A reliable connection to one memory node. Verbs complete in the order of posting, and no method
/// blocks, except to run a DISCARD on shared memory. After an error the port drops the link and fails
/// all its verbs.
pub trait Link: Send {
    /// The way past the queue, if the link has one.
    fn direct(&self) -> Option<Box<dyn Direct>> {
        None
    }

    /// Whether each [`Link::send`] is a system call, so that it pays to send seldom.
    fn sends_by_system_call(&self) -> bool {
        true
    }

    /// Sends as many unsent verbs as it can, with one doorbell or system call. A link that runs
    /// verbs itself also retires them.
    fn send(&mut self, queue: &mut Queue<'_>) -> io::Result<()>;

    /// Retires the verbs that have completed.
    fn receive(&mut self, queue: &mut Queue<'_>) -> io::Result<()>;

    /// Called before sleeping while verbs are queued. Returns what becomes ready once `receive`
    /// or `send` can get further, or `None` if there is no reason to sleep.
    fn arm(&mut self) -> io::Result<Option<Readiness>>;
}

/// The verbs queued on one link, oldest first: those in flight, then the unsent.
#[derive(Default)]
pub(crate) struct Backlog {
    pub(crate) verbs: VecDeque<(u32, Verb)>,
    pub(crate) sent: usize,
    pub(crate) retired: u64,
}

/// The batches that a port owns.
#[derive(Default)]
pub(crate) struct Batches {
    slots: Vec<Option<Box<Batch>>>,
    free: Vec<u32>,
    pub(crate) completed: VecDeque<Box<Batch>>,
}

impl Batches {
    #[inline]
    pub(crate) fn vacancy(&mut self) -> u32 {
        self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u32 - 1
        })
    }

    #[inline]
    pub(crate) fn fill(&mut self, slot: u32, batch: Box<Batch>) {
        if batch.outstanding == 0 {
            self.completed.push_back(batch);
            self.free.push(slot);
        } else {
            self.slots[slot as usize] = Some(batch);
        }
    }

    #[inline]
    pub(crate) fn get(&mut self, slot: u32) -> &mut Batch {
        self.slots[slot as usize].as_mut().expect("a queued verb has its batch")
    }

    #[inline]
    pub(crate) fn retire(&mut self, slot: u32) {
        let batch = self.get(slot);
        batch.outstanding -= 1;
        if batch.outstanding == 0 {
            self.completed.extend(self.slots[slot as usize].take());
            self.free.push(slot);
        }
    }
}

/// A link's view of its queued verbs and their bytes.
pub struct Queue<'a> {
    pub(crate) backlog: &'a mut Backlog,
    pub(crate) batches: &'a mut Batches,
}

impl Queue<'_> {
    /// The oldest verb not yet sent, and its bytes.
    #[inline]
    pub fn next_unsent(&mut self) -> Option<(Verb, &[u8])> {
        let &(slot, verb) = self.backlog.verbs.get(self.backlog.sent)?;
        Some((verb, self.batches.get(slot).bytes(verb.span)))
    }

    /// Marks the verb from [`Queue::next_unsent`] as in flight.
    #[inline]
    pub fn mark_sent(&mut self) {
        self.backlog.sent += 1;
    }

    /// The oldest verb in flight, and its bytes, for the link to put the result in.
    #[inline]
    pub fn oldest(&mut self) -> Option<(Verb, &mut [u8])> {
        let &(slot, verb) = self.backlog.verbs.front().filter(|_| self.backlog.sent > 0)?;
        Some((verb, self.batches.get(slot).bytes_mut(verb.span)))
    }

    /// The bytes of the oldest verb, for a link that gets results before it has sent all of it.
    #[inline]
    pub(crate) fn front_bytes(&mut self) -> &mut [u8] {
        let &(slot, verb) = self.backlog.verbs.front().expect("a verb is queued");
        self.batches.get(slot).bytes_mut(verb.span)
    }

    /// Completes the verb from [`Queue::oldest`].
    #[inline]
    pub fn retire(&mut self) {
        let (slot, _) = self.backlog.verbs.pop_front().expect("a verb is in flight");
        self.backlog.sent -= 1;
        self.backlog.retired += 1;
        self.batches.retire(slot);
    }

    /// Runs and retires every queued verb, for a link that never has one in flight.
    #[inline]
    pub fn run_all(
        &mut self,
        mut run: impl FnMut(&Verb, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        while let Some((slot, verb)) = self.backlog.verbs.front() {
            run(verb, self.batches.get(*slot).bytes_mut(verb.span))?;
            self.batches.retire(*slot);
            self.backlog.verbs.pop_front();
            self.backlog.retired += 1;
        }
        Ok(())
    }
}
