//! The member that fills new replicas and compacts, for the leading monitor to run.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use pandora_control::Role;
use pandora_control::io::{Secret, spawn};
use pandora_txn::{Engine, Moved};
use parking_lot::Mutex;

use crate::{Db, Options};

/// How long it rests after a failure.
const RETRY_AFTER: Duration = Duration::from_millis(20);

/// Works on a thread of its own, until it is dropped.
pub struct Rebuilder {
    state: Arc<Mutex<State>>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct State {
    stopping: bool,
    engine: Option<Arc<Engine>>,
}

impl Rebuilder {
    /// Joins the cluster of the monitor at `address`.
    pub fn start(address: impl Into<String>, secret: Option<Secret>) -> Rebuilder {
        let started =
            Rebuilder::after(&mut None, address.into(), Options { secret, ..Options::new() });
        started.unwrap_or_else(|error| {
            tracing::error!(%error, "cannot start the rebuilder");
            Rebuilder { state: Arc::default(), thread: None }
        })
    }

    /// The same with `options`, once the `last` has left. That stays with the caller if there is no thread to
    /// be had, since to drop it is to wait for it.
    pub(crate) fn after(
        last: &mut Option<Rebuilder>,
        address: String,
        options: Options,
    ) -> io::Result<Rebuilder> {
        let (hand_over, handed) = sync_channel(1);
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let monitors = [address];
        let options = Options { role: Role::Rebuilder, ..options.cache_bytes(0) };
        let thread = spawn("pandora-rebuild", move || {
            drop(handed.recv());
            while !shared.lock().stopping {
                if let Err(error) = options.join(&monitors, None).and_then(|db| run(&db, &shared)) {
                    tracing::debug!(%error, "the rebuilder starts again");
                    thread::sleep(RETRY_AFTER);
                }
            }
        })?;
        let _ = hand_over.send(last.take());
        Ok(Rebuilder { state, thread: Some(thread) })
    }

    /// Whether it has not been told to stop.
    pub(crate) fn is_working(&self) -> bool {
        !self.state.lock().stopping
    }

    /// Tells it to leave the cluster, and does not wait for that.
    pub(crate) fn stop(&self) {
        let mut state = self.state.lock();
        state.stopping = true;
        if let Some(engine) = state.engine.take() {
            engine.shut("the rebuilder is stopping");
        }
    }
}

fn run(db: &Db, state: &Mutex<State>) -> crate::Result<()> {
    state.lock().engine = Some(db.engine().clone());
    while !state.lock().stopping {
        if let Err(error) = db.block_on(pandora_txn::rebuild(db.engine(), &mut Moved::default())) {
            if let crate::Error::Corrupt(_) = error {
                tracing::error!(%error, "the rebuilder cannot do its work");
                thread::sleep(50 * RETRY_AFTER);
            }
            thread::sleep(RETRY_AFTER);
        }
    }
    Ok(())
}

impl Drop for Rebuilder {
    fn drop(&mut self) {
        self.stop();
        // A panic has been reported already, by the thread itself.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
