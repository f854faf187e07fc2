//! The two ends of a store whose slow work is done on a thread of its own.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, JoinHandle};

use pandora_control::View;
use pandora_rdma::{Bell, Readiness};

use super::{Store, StoreEvent};

/// Counts the times that a monitor has been elected.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Spell(u64);

pub(super) enum Request {
    Write(Spell, Arc<View>),
    Resign(Spell),
    /// Something that the thread was watching has changed.
    #[cfg(feature = "zookeeper")]
    Look,
    Stop,
}

/// The monitor's end. Dropping it finishes the write under way and ends the thread.
pub(super) struct Handle {
    requests: Sender<Request>,
    events: Receiver<StoreEvent>,
    bell: Bell,
    spell: Spell,
    thread: Option<JoinHandle<()>>,
}

/// The thread's end.
pub(super) struct Worker {
    pub(super) requests: Receiver<Request>,
    events: Sender<StoreEvent>,
    bell: Bell,
    spell: Spell,
    leading: bool,
}

/// Runs `work`, which can also send itself requests. If it fails, the store has failed.
pub(super) fn spawn(
    work: impl FnOnce(&mut Worker, Sender<Request>) -> Result<(), String> + Send + 'static,
) -> io::Result<Handle> {
    let (requests, inbox) = channel();
    let (outbox, events) = channel();
    let bell = Bell::new()?;
    let spell = Spell::default();
    let to_self = requests.clone();
    let mut worker =
        Worker { requests: inbox, events: outbox, bell: bell.clone(), spell, leading: false };
    let thread = thread::Builder::new().name("pandora-store".into()).spawn(move || {
        if let Err(why) = work(&mut worker, to_self) {
            worker.tell(StoreEvent::Failed(why));
        }
    })?;
    Ok(Handle { requests, events, bell, spell, thread: Some(thread) })
}

impl Worker {
    /// Whether a request is to be obeyed. One made before the monitor heard that it was deposed is
    /// not: its view was derived from one that may since have been replaced.
    pub(super) fn is_current(&self, spell: Spell) -> bool {
        self.leading && spell == self.spell
    }

    pub(super) fn elect(&mut self, view: Option<Arc<View>>) {
        self.leading = true;
        self.spell.0 += 1;
        self.tell(StoreEvent::Elected(view));
    }

    pub(super) fn depose(&mut self, why: &str) {
        if std::mem::take(&mut self.leading) {
            self.tell(StoreEvent::Deposed(why.into()));
        }
    }

    pub(super) fn tell(&self, event: StoreEvent) {
        if self.events.send(event).is_ok() {
            self.bell.ring();
        }
    }
}

impl Handle {
    fn ask(&self, request: Request) {
        // If the thread has ended, it has said why in an event.
        let _ = self.requests.send(request);
    }
}

impl Store for Handle {
    fn poll(&mut self) -> Option<StoreEvent> {
        self.bell.silence();
        let event = self.events.try_recv().ok()?;
        self.spell.0 += u64::from(matches!(event, StoreEvent::Elected(_)));
        // Another event may be waiting behind this one.
        self.bell.ring();
        Some(event)
    }

    fn write(&mut self, view: Arc<View>) {
        self.ask(Request::Write(self.spell, view));
    }

    fn resign(&mut self) {
        self.ask(Request::Resign(self.spell));
    }

    fn readiness(&self) -> Option<Readiness> {
        Some(self.bell.readiness())
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.ask(Request::Stop);
        if let Some(thread) = self.thread.take() {
            // A panic has been reported already, by the thread itself.
            let _ = thread.join();
        }
    }
}
