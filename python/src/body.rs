//! Running a Python function as the body of a transaction.

use std::future::{pending, poll_fn};
use std::panic::resume_unwind;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Poll;

use pandora::AsyncTx;
use pandora::dynamic::{Retries, move_out, owner};
use pyo3::exceptions::{PyException, PyStopIteration};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyDict, PyTuple, PyType};

use crate::call::wait;
use crate::connection::Connection;
use crate::error::{Failure, Result, usage};
use crate::foreign::foreign;
use crate::transaction::Loan;

#[inline]
fn call<'py>(
    function: &Bound<'py, PyAny>,
    tx: Bound<'py, PyAny>,
    args: &Bound<'py, PyTuple>,
    kwargs: Option<&Bound<'py, PyDict>>,
) -> PyResult<Bound<'py, PyAny>> {
    let arg =
        |index: usize| index.checked_sub(1).map_or(Ok(tx.clone()), |index| args.get_item(index));
    let all = (0..args.len() + 1).map(|index| arg(index).expect("the index is within the tuple"));
    let all = PyTuple::new(function.py(), all)?;
    foreign(|| function.call(all, kwargs.filter(|kwargs| !kwargs.is_empty())))
}

/// Fails if a blocking body has returned a coroutine or a generator, and so has not run.
#[inline]
fn check_has_run(result: &Bound<'_, PyAny>) -> PyResult<()> {
    static COROUTINE: PyOnceLock<Py<PyType>> = PyOnceLock::new();
    static GENERATOR: PyOnceLock<Py<PyType>> = PyOnceLock::new();
    let py = result.py();
    if result.is_exact_instance(COROUTINE.import(py, "types", "CoroutineType")?) {
        result.call_method0("close")?;
        return Err(usage("an `async def` needs `transact_async` or `step_async`").0);
    }
    if result.is_exact_instance(GENERATOR.import(py, "types", "GeneratorType")?) {
        return Err(usage("a generator would run after its transaction has ended; return a list").0);
    }
    Ok(())
}

/// Whether an exception is to end the call at once, whatever the body has read.
fn is_interruption(py: Python<'_>, error: &PyErr, loan: &Loan) -> bool {
    !error.is_instance_of::<PyException>(py) || loan.was_interrupted()
}

/// `Db::transact`, whose waits can be interrupted. `body` takes the transaction and gives it back, unless it is
/// interrupted.
#[inline]
pub(crate) fn transact<T>(
    py: Python<'_>,
    connection: &Connection,
    mut body: impl FnMut(AsyncTx) -> Result<(AsyncTx, Result<T>)>,
) -> Result<T> {
    let db = connection.db(py)?;
    let mut retries = Retries::new(db);
    loop {
        let tx = match retries.try_begin() {
            Some(tx) => tx,
            None => wait(py, db, retries.begin())??,
        };
        let (tx, outcome) =
            retries.run(owner(&tx), || body(tx)).unwrap_or_else(|panic| resume_unwind(panic))?;
        let Some(ending) = retries.finish(tx, outcome.is_ok()) else { return outcome };
        if wait(py, db, Box::pin(ending.wait()))?? {
            return outcome;
        }
    }
}

/// Runs `function(tx, *args, **kwargs)` as a transaction.
pub(crate) fn transact_function<'py>(
    connection: &Bound<'py, Connection>,
    function: &Bound<'py, PyAny>,
    args: &Bound<'py, PyTuple>,
    kwargs: Option<&Bound<'py, PyDict>>,
) -> Result<Bound<'py, PyAny>> {
    let py = connection.py();
    transact(py, connection.get(), |tx| {
        let loan = Loan::new(tx);
        let outcome = match call(function, loan.lend(connection, false)?, args, kwargs) {
            Err(error) if is_interruption(py, &error, &loan) => return Err(error.into()),
            outcome => outcome.map_err(Failure),
        };
        outcome.iter().try_for_each(check_has_run)?;
        Ok((wait(py, connection.get().last(), loan.end())??, outcome))
    })
}

/// A function that the library's async calls run as a body.
pub(crate) struct Body {
    pub(crate) connection: Py<Connection>,
    pub(crate) function: Py<PyAny>,
    pub(crate) kwargs: Option<Py<PyDict>>,
    /// Whether the function returns something to await.
    pub(crate) is_async: bool,
    pub(crate) relay: Arc<Relay>,
}

/// What passes between a body and the task that awaits the whole call.
#[derive(Default)]
pub(crate) struct Relay(Mutex<Mail>);

#[derive(Default)]
struct Mail {
    yielded: Option<Py<PyAny>>,
    thrown: Option<Py<PyAny>>,
    interruption: Option<PyErr>,
}

impl Relay {
    fn mail(&self) -> MutexGuard<'_, Mail> {
        self.0.lock().expect("nothing panics under the lock")
    }

    pub(crate) fn take_yielded(&self) -> Option<Py<PyAny>> {
        self.mail().yielded.take()
    }

    pub(crate) fn throw(&self, exception: Py<PyAny>) {
        self.mail().thrown = Some(exception);
    }

    /// Does what `await` does. The task polls again when what was yielded is done, so this needs no waker.
    async fn delegate(&self, awaitable: Py<PyAny>) -> PyResult<Py<PyAny>> {
        let steps = Python::attach(|py| awaitable.call_method0(py, "__await__"))?;
        let step = |py: Python<'_>| {
            let thrown = self.mail().thrown.take();
            let stepped = foreign(|| match thrown {
                Some(exception) => steps.call_method1(py, "throw", (exception,)),
                None => steps.call_method0(py, "__next__"),
            });
            match stepped {
                Ok(yielded) => {
                    self.mail().yielded = Some(yielded);
                    Poll::Pending
                }
                Err(end) if end.is_instance_of::<PyStopIteration>(py) => {
                    Poll::Ready(end.value(py).getattr("value").map(Bound::unbind))
                }
                Err(error) => Poll::Ready(Err(error)),
            }
        };
        poll_fn(|_| Python::attach(step)).await
    }
}

impl Body {
    /// Runs the function once. If it is interrupted this never ends, and [`Body::supervise`] takes over.
    pub(crate) async fn run(&self, tx: &mut AsyncTx, args: &Py<PyTuple>) -> Result<Py<PyAny>> {
        let loan = Loan::new(move_out(tx));
        let mut outcome = Python::attach(|py| {
            let lent = loan.lend(self.connection.bind(py), self.is_async)?;
            let kwargs = self.kwargs.as_ref().map(|kwargs| kwargs.bind(py));
            call(self.function.bind(py), lent, args.bind(py), kwargs).map(Bound::unbind)
        });
        if self.is_async
            && let Ok(awaitable) = outcome
        {
            outcome = self.relay.delegate(awaitable).await;
        }
        let mistake = Python::attach(|py| match &outcome {
            Ok(_) if self.is_async => loan.check_awaited().err().map(|failure| failure.0),
            Ok(result) => check_has_run(result.bind(py)).err(),
            Err(error) => is_interruption(py, error, &loan).then(|| error.clone_ref(py)),
        });
        let returned = match mistake {
            Some(error) => Err(Failure(error)),
            None => loan.end().await,
        };
        *tx = self.unless_interrupted(returned).await;
        outcome.map_err(Failure)
    }

    /// An error ends the whole call at once, and is no fault of the transaction's or of a message's.
    pub(crate) async fn unless_interrupted<T>(&self, outcome: Result<T>) -> T {
        match outcome {
            Ok(value) => return value,
            Err(failure) => self.relay.mail().interruption = Some(failure.0),
        }
        pending().await
    }

    /// Runs a `call` that has this as its body, and drops it if that is interrupted.
    pub(crate) async fn supervise<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        let mut call = pin!(call);
        poll_fn(|cx| {
            let poll = call.as_mut().poll(cx);
            self.relay
                .mail()
                .interruption
                .take()
                .map_or(poll, |error| Poll::Ready(Err(error.into())))
        })
        .await
    }
}
