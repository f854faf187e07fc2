//! Running a future for a thread that blocks, or for a task of asyncio.

use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use pandora::Db;
use pandora::dynamic::block_on_with;
use pyo3::prelude::*;

use crate::bell::{Bell, Ringer};
use crate::body::Relay;
use crate::connection::Connection;
use crate::error::{Result, usage};

/// How often a thread that waits looks for a signal, such as Ctrl-C.
const SIGNALS_EVERY: Duration = Duration::from_millis(25);

/// Runs `future` to its end. It releases the GIL while it sleeps, and only then. A signal's exception drops it.
#[inline]
pub(crate) fn wait<F: Future>(py: Python<'_>, db: &Db, future: F) -> Result<F::Output> {
    let mut future = pin!(future);
    // On shared memory most calls end here.
    if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        return Ok(output);
    }
    Ok(block_on_with(db, future, SIGNALS_EVERY, |turn, may_sleep| {
        if may_sleep {
            py.detach(turn)
        } else {
            turn()
        }
        py.check_signals()
    })?)
}

/// The same before there is a database.
pub(crate) fn wait_alone<F: Future>(py: Python<'_>, future: F) -> Result<F::Output> {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Ok(output);
        }
        py.detach(|| thread::park_timeout(SIGNALS_EVERY));
        py.check_signals()?;
    }
}

type Job = Pin<Box<dyn Future<Output = Result<Py<PyAny>>> + Send>>;

/// A call that has yet to run. Wait for it or await it, once.
#[pyclass(frozen, generic, module = "pandora_db._native")]
pub(crate) struct Call {
    connection: Option<Py<Connection>>,
    /// Set if it runs a function of the caller's.
    relay: Option<Arc<Relay>>,
    /// Empty while it is being polled, and when it has ended.
    state: Mutex<Option<(Job, Option<Arc<Ringer>>)>>,
}

/// What `poll` returns beside a value. `_asyncio.py` has the same numbers.
enum Step {
    /// The value is the result.
    Done = 0,
    /// The value is what the caller's coroutine has yielded, for the task to wait on.
    Relay = 1,
    /// Poll it again after other tasks have had their turn.
    Again = 2,
    /// Poll it again when the bell gives its token.
    Sleep = 3,
}

impl Call {
    pub(crate) fn new(
        connection: Option<Py<Connection>>,
        job: impl Future<Output = Result<Py<PyAny>>> + Send + 'static,
    ) -> Call {
        Call { connection, relay: None, state: Mutex::new(Some((Box::pin(job), None))) }
    }

    /// One that runs `job` on the database of `connection`.
    pub(crate) fn on<F>(
        connection: &Py<Connection>,
        job: impl FnOnce(Db) -> F + Send + 'static,
    ) -> Call
    where
        F: Future<Output = Result<Py<PyAny>>> + Send,
    {
        let [ours, its] = Python::attach(|py| [(); 2].map(|()| connection.clone_ref(py)));
        Call::new(Some(ours), async move { job(its.get().db_async().await?.clone()).await })
    }

    pub(crate) fn with_relay(self, relay: Arc<Relay>) -> Call {
        Call { relay: Some(relay), ..self }
    }

    fn swap(
        &self,
        state: Option<(Job, Option<Arc<Ringer>>)>,
    ) -> Option<(Job, Option<Arc<Ringer>>)> {
        std::mem::replace(&mut self.state.lock().expect("nothing panics under the lock"), state)
    }

    fn take(&self) -> Result<(Job, Option<Arc<Ringer>>)> {
        self.swap(None).ok_or_else(|| usage("this call has been awaited already"))
    }
}

#[pymethods]
impl Call {
    /// Blocks until it has ended.
    fn wait(&self, py: Python<'_>) -> Result<Py<PyAny>> {
        let (job, _) = self.take()?;
        match &self.connection {
            Some(connection) => wait(py, connection.get().db(py)?, job)?,
            None => wait_alone(py, job)?,
        }
    }

    /// Moves it on. `thrown` is an exception that the task has had thrown into it.
    fn poll(
        &self,
        py: Python<'_>,
        bell: &Bell,
        token: u64,
        thrown: Option<Bound<'_, PyAny>>,
    ) -> Result<(u8, Py<PyAny>)> {
        let (mut job, ringer) = self.take()?;
        if let Some((relay, thrown)) = self.relay.as_ref().zip(thrown) {
            relay.throw(thrown.unbind());
        }
        let ringer = ringer.unwrap_or_else(|| bell.ringer(token));
        let waker = Waker::from(ringer.clone());
        let (poll, is_woken) =
            ringer.during(|| job.as_mut().poll(&mut Context::from_waker(&waker)));
        if let Poll::Ready(outcome) = poll {
            return outcome.map(|result| (Step::Done as u8, result));
        }
        self.swap(Some((job, Some(ringer))));
        Ok(match self.relay.as_ref().and_then(|relay| relay.take_yielded()) {
            Some(yielded) => (Step::Relay as u8, yielded),
            None => (if is_woken { Step::Again } else { Step::Sleep } as u8, py.None()),
        })
    }

    /// Drops it, unless it has ended.
    fn cancel(&self) {
        drop(self.swap(None));
    }

    fn __await__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        static DRIVE: pyo3::sync::PyOnceLock<Py<PyAny>> = pyo3::sync::PyOnceLock::new();
        DRIVE.import(this.py(), "pandora_db._asyncio", "drive")?.call1((this,))
    }
}
