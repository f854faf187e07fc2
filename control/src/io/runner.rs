//! The thread that runs an actor on real sockets.

use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, mem, process};

use pandora_rdma::Bell;

use super::Secret;
use super::sockets::Sockets;
use crate::{Actor, Time};

/// How long an ending runner waits for its last messages to leave.
const LINGER: Duration = Duration::from_millis(200);
/// An actor acts on news no older than this, unless the host is too busy to allow it.
const FRESH: Duration = Duration::from_millis(5);
const MAX_REFRESHES: usize = 3;

/// Runs an actor on a thread of its own, until it has finished or this is dropped.
pub struct Runner {
    shared: Arc<Shared>,
    bell: Bell,
    thread: Option<JoinHandle<()>>,
    pid: u32,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    finished: Mutex<bool>,
    on_finish: Condvar,
}

/// Announces the thread's end, even by a panic.
struct Farewell(Arc<Shared>);

impl Drop for Farewell {
    fn drop(&mut self) {
        *self.0.finished.lock().unwrap_or_else(PoisonError::into_inner) = true;
        self.0.on_finish.notify_all();
    }
}

impl Runner {
    /// Starts the thread. The actor gets the connections that `listener` accepts, and acts whenever
    /// `bell` rings.
    pub fn spawn(
        name: &str,
        actor: impl Actor + Send + 'static,
        listener: Option<TcpListener>,
        secret: Option<Secret>,
        bell: Bell,
    ) -> io::Result<Runner> {
        if let Some(listener) = &listener {
            listener.set_nonblocking(true)?;
        }
        let sockets = Sockets::new(listener, secret, bell.clone());
        let shared = Arc::<Shared>::default();
        let farewell = Farewell(shared.clone());
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            let farewell = farewell;
            run(actor, sockets, &farewell.0.stop);
        })?;
        Ok(Runner { shared, bell, thread: Some(thread), pid: process::id() })
    }

    /// Whether the actor has finished or panicked, and has been dropped.
    pub fn is_finished(&self) -> bool {
        self.wait(Duration::ZERO)
    }

    /// Waits up to `timeout` for [`Runner::is_finished`], and returns it.
    pub fn wait(&self, timeout: Duration) -> bool {
        let finished = self.shared.finished.lock().unwrap_or_else(PoisonError::into_inner);
        let waited = self.shared.on_finish.wait_timeout_while(finished, timeout, |done| !*done);
        *waited.unwrap_or_else(PoisonError::into_inner).0
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        let Some(thread) = self.thread.take() else { return };
        if process::id() != self.pid {
            // This is a forked child: the thread is not here, and the bell is the parent's.
            return mem::forget(thread);
        }
        self.shared.stop.store(true, Ordering::Release);
        self.bell.ring();
        if thread.thread().id() != thread::current().id() {
            // A panic has been reported already, by the thread itself.
            let _ = thread.join();
        }
    }
}

fn run(mut actor: impl Actor, mut sockets: Sockets, stop: &AtomicBool) {
    let mut sources = Vec::new();
    loop {
        // Read before acting, so that the actor sees all that was done before it was stopped.
        let stopping = stop.load(Ordering::Acquire);
        let wake = actor.act(&mut sockets);
        if stopping || actor.is_finished() {
            break;
        }
        sources.clear();
        if sockets.events.is_empty() && wake > Time::real() && actor.arm(&mut sources) {
            sockets.turn(&sources, wake);
        }
        catch_up(&mut actor, &mut sockets);
    }
    sockets.finish(Time::real() + LINGER);
}

/// Hands the actor all that has arrived. If this process is paused meanwhile it looks again, or the
/// actor would take its own absence for the silence of its peers.
fn catch_up(actor: &mut impl Actor, sockets: &mut Sockets) {
    for _ in 0..MAX_REFRESHES {
        let began = Time::real();
        sockets.turn(&[], began);
        while let Some(event) = sockets.events.pop_front() {
            actor.handle(sockets, event);
        }
        if Time::real() - began < FRESH {
            return;
        }
    }
}
