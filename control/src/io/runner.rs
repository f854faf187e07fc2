//! The handle to an actor that runs, and the thread that runs one on real sockets.

use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::Waker;
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, mem, process};

use pandora_rdma::Bell;

use super::sockets::Sockets;
use super::{Secret, spawn};
use crate::{Actor, Time};

/// How long an ending runner waits for its last messages to leave.
const LINGER: Duration = Duration::from_millis(200);
/// An actor acts on news no older than this, unless the host is too busy to allow it.
const FRESH: Duration = Duration::from_millis(5);
const MAX_REFRESHES: usize = 3;

/// An actor that runs until it has finished or this is dropped.
pub struct Runner {
    shared: Arc<Shared>,
    waker: Waker,
    /// `None` if the thread is a hub's.
    thread: Option<JoinHandle<()>>,
    pid: u32,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    finished: Mutex<bool>,
    on_finish: Condvar,
}

/// The other end of a [`Runner`]. Dropping it announces the actor's end, even in a panic.
pub(super) struct Lifeline(Arc<Shared>);

impl Lifeline {
    /// Whether the runner has been dropped.
    pub(super) fn is_cut(&self) -> bool {
        self.0.stop.load(Ordering::Acquire)
    }
}

impl Drop for Lifeline {
    fn drop(&mut self) {
        *self.0.finished.lock().unwrap_or_else(PoisonError::into_inner) = true;
        self.0.on_finish.notify_all();
    }
}

impl Runner {
    /// Starts a thread for `actor`, on sockets. It gets the connections that `listener` accepts, and acts
    /// whenever `bell` rings.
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
        let (runner, lifeline) = Runner::new(bell.waker());
        Ok(runner.on(spawn(name, move || run(actor, sockets, &lifeline))?))
    }

    /// `waker` has the actor's thread look at the lifeline.
    pub(super) fn new(waker: Waker) -> (Runner, Lifeline) {
        let shared = Arc::<Shared>::default();
        let lifeline = Lifeline(shared.clone());
        (Runner { shared, waker, thread: None, pid: process::id() }, lifeline)
    }

    /// Makes it wait for `thread` when it is dropped.
    pub(super) fn on(mut self, thread: JoinHandle<()>) -> Runner {
        self.thread = Some(thread);
        self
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
        let thread = self.thread.take();
        if process::id() != self.pid {
            // This is a forked child: the thread is not here, and the bell is the parent's.
            return mem::forget(thread);
        }
        self.shared.stop.store(true, Ordering::Release);
        self.waker.wake_by_ref();
        if let Some(thread) = thread.filter(|it| it.thread().id() != thread::current().id()) {
            // A panic has been reported already, by the thread itself.
            let _ = thread.join();
        }
    }
}

fn run(mut actor: impl Actor, mut sockets: Sockets, lifeline: &Lifeline) {
    let mut sources = Vec::new();
    loop {
        // Read before acting, so that the actor sees all that was done before it was stopped.
        let stopping = lifeline.is_cut();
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
