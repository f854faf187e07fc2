//! A set of links that share batches: queueing, completion and failure, for every back end.

mod gather;
mod run;

use std::io;
use std::sync::mpsc::{Receiver, TryRecvError, sync_channel};

use crate::link::{Backlog, Batches};
use crate::{Batch, Bell, Direct, Link, LinkId, LinkSet, Queue, Readiness, WORD};

/// One thread's links to the memory nodes. No method blocks, unless a [`Link`] does.
#[derive(Default)]
pub struct Port {
    lines: Vec<Line>,
    batches: Batches,
    /// Links with queued verbs.
    busy: LinkSet,
    broken: LinkSet,
    /// Links that are open or opening, and take verbs only through their queue.
    indirect: LinkSet,
    /// Links that have yet to answer the flight that is being gathered.
    awaited: LinkSet,
    /// Whether anything was posted since the last send.
    posted: bool,
}

#[derive(Default)]
struct Line {
    state: State,
    direct: Option<Box<dyn Direct>>,
    backlog: Backlog,
    /// `backlog.retired` at the last call of [`Port::break_stalled`], if verbs were queued then.
    audited: Option<u64>,
    /// What `backlog.retired` will be once the last gathered flight is answered.
    due: u64,
}

#[derive(Default)]
enum State {
    #[default]
    Closed,
    Opening(Receiver<io::Result<Box<dyn Link>>>, Bell),
    Open(Box<dyn Link>),
    Broken(io::Error),
}

impl Port {
    /// Puts an open link at `id`, in place of any other.
    pub fn attach(&mut self, id: LinkId, link: Box<dyn Link>) {
        self.replace(id, State::Open(link));
    }

    /// Opens the link at `id` on a thread of its own. Verbs can be posted at once; they wait for it.
    pub fn open(
        &mut self,
        id: LinkId,
        connect: impl FnOnce() -> io::Result<Box<dyn Link>> + Send + 'static,
    ) {
        let opening = Bell::new().and_then(|bell| {
            let (sender, receiver) = sync_channel(1);
            let ringer = bell.clone();
            std::thread::Builder::new().name("pandora-dial".into()).spawn(move || {
                // The port may have closed the link meanwhile, and then nobody wants the result.
                let _ = sender.send(connect());
                ringer.ring();
            })?;
            Ok(State::Opening(receiver, bell))
        });
        self.replace(id, opening.unwrap_or_else(State::Broken));
    }

    /// Closes the link at `id`. Its queued verbs fail, as do later ones.
    pub fn close(&mut self, id: LinkId) {
        self.replace(id, State::Closed);
    }

    /// Breaks the link at `id`, as if it had reported `error`.
    #[cold]
    pub fn fail(&mut self, id: LinkId, error: io::Error) {
        self.replace(id, State::Broken(error));
    }

    fn replace(&mut self, id: LinkId, state: State) {
        if self.lines.len() <= id.index() {
            self.lines.resize_with(id.index() + 1, Line::default);
        }
        match state {
            State::Broken(_) => self.broken.insert(id),
            _ => self.broken.remove(id),
        }
        match state {
            State::Open(_) | State::Opening(..) => self.indirect.insert(id),
            _ => self.indirect.remove(id),
        }
        self.busy.remove(id);
        self.awaited.remove(id);
        let old = std::mem::replace(&mut self.lines[id.index()], Line { state, ..Line::default() });
        for (slot, _) in old.backlog.verbs {
            self.batches.get(slot).failed.insert(id);
            self.batches.retire(slot);
        }
    }

    /// Queues a batch. It comes back from [`Port::completed`] when each verb has completed or failed.
    #[inline]
    pub fn post(&mut self, mut batch: Box<Batch>) {
        let slot = self.batches.vacancy();
        (self.posted, batch.spent) = (true, true);
        let Batch { verbs, outstanding, failed, .. } = &mut *batch;
        for verb in verbs.iter() {
            debug_assert!((verb.span.len as usize).is_multiple_of(WORD));
            match self.lines.get_mut(verb.link.index()) {
                Some(Line { state: State::Open(_) | State::Opening(..), backlog, .. }) => {
                    backlog.verbs.push_back((slot, *verb));
                    self.busy.insert(verb.link);
                    *outstanding += 1;
                }
                _ => failed.insert(verb.link),
            }
        }
        self.batches.fill(slot, batch);
    }

    /// Sends what has been posted, with one doorbell or system call for each link.
    pub fn send(&mut self) {
        if self.is_gathering() {
            return;
        }
        self.posted = false;
        self.each_busy(|link, queue| link.send(queue));
        for id in self.indirect.without(self.busy).iter() {
            self.look_for_direct(id);
        }
    }

    /// Whether [`Port::send`] has anything new to send.
    #[inline]
    pub fn has_unsent(&self) -> bool {
        self.posted && !self.is_gathering()
    }

    /// Takes in the completions that have arrived.
    pub fn receive(&mut self) {
        self.each_busy(|link, queue| link.receive(queue));
        self.note_answers();
    }

    #[inline]
    fn each_busy(&mut self, step: impl Fn(&mut dyn Link, &mut Queue<'_>) -> io::Result<()>) {
        for id in self.busy.iter() {
            let line = &mut self.lines[id.index()];
            let result = line.state.finish_opening().and_then(|()| match &mut line.state {
                State::Open(link) => {
                    let (backlog, batches) = (&mut line.backlog, &mut self.batches);
                    step(link.as_mut(), &mut Queue { backlog, batches })
                }
                _ => Ok(()),
            });
            match result {
                Ok(()) if line.backlog.verbs.is_empty() => self.busy.remove(id),
                Ok(()) => {}
                Err(error) => self.fail(id, error),
            }
        }
    }

    /// The next batch that has completed.
    #[inline]
    pub fn completed(&mut self) -> Option<Box<Batch>> {
        if self.is_gathering() { None } else { self.batches.completed.pop_front() }
    }

    /// Adds to `sources` what to [`wait`](crate::wait) on for the port to get further. Returns
    /// false if it can get further now, so that the caller must not sleep.
    pub fn arm(&mut self, sources: &mut Vec<Readiness>) -> bool {
        // The link that was sent to last is likely to answer last.
        let last = self.awaited.iter().last().map(|id| LinkSet::from_iter([id]));
        for id in last.unwrap_or(self.busy).iter() {
            let source = match &mut self.lines[id.index()].state {
                State::Open(link) => link.arm(),
                State::Opening(_, bell) => Ok(Some(bell.readiness())),
                State::Closed | State::Broken(_) => unreachable!("a dead link has no verbs"),
            };
            match source {
                Ok(Some(source)) => sources.push(source),
                Ok(None) => return false,
                Err(error) => {
                    self.fail(id, error);
                    return false;
                }
            }
        }
        self.is_gathering() || self.batches.completed.is_empty()
    }

    /// Breaks each link that has had verbs queued since the last call and has completed none.
    pub fn break_stalled(&mut self) {
        for index in 0..self.lines.len() {
            let line = &mut self.lines[index];
            let now = (!line.backlog.verbs.is_empty()).then_some(line.backlog.retired);
            if now.is_some() && std::mem::replace(&mut line.audited, now) == now {
                let error = io::Error::new(io::ErrorKind::TimedOut, "it does not answer");
                self.fail(LinkId(index as u8), error);
            }
        }
    }

    /// Whether no batch is in flight or waiting to be taken.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.busy.is_empty() && self.batches.completed.is_empty()
    }

    /// The links that have failed, as opposed to being closed.
    #[inline]
    pub fn broken(&self) -> LinkSet {
        self.broken
    }

    /// Why the link at `id` broke.
    pub fn error(&self, id: LinkId) -> Option<&io::Error> {
        match &self.lines.get(id.index())?.state {
            State::Broken(error) => Some(error),
            _ => None,
        }
    }
}

impl State {
    #[inline]
    fn finish_opening(&mut self) -> io::Result<()> {
        if let State::Opening(receiver, _) = self {
            match receiver.try_recv() {
                Ok(link) => *self = State::Open(link?),
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => return Err(io::Error::other("dialling failed")),
            }
        }
        Ok(())
    }
}
