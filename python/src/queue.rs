//! The calls on a queue that wait for a message, or are not one transaction.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use async_lock::Mutex;
use pandora::{AsyncTx, Claim, Db, Error, Queue, Retry};
use pyo3::exceptions::PyException;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::body::{Body, Relay};
use crate::call::Call;
use crate::connection::Connection;
use crate::convert::{none, object, seconds};
use crate::error::Result;
use crate::store::{Handle, INTERRUPTION, Store, decode_value};

/// The native part of `Queue`.
#[pyclass(frozen, subclass, generic, extends = Store, module = "pandora_db._native")]
pub(crate) struct QueueBase(pub(crate) Queue<[u8]>);

/// The native part of `Claim`. It is empty once it has been given back.
#[pyclass(frozen, module = "pandora_db._native")]
pub(crate) struct Lease {
    connection: Py<Connection>,
    pub(crate) claim: Arc<Mutex<Option<Claim<[u8]>>>>,
}

#[pymethods]
impl QueueBase {
    /// `retry` is how often, after how long, and whether that doubles.
    #[new]
    fn new(
        py: Python<'_>,
        connection: Py<Connection>,
        handle: &Handle,
        pack: Option<Py<PyAny>>,
        unpack: Option<Py<PyAny>>,
        retry: (u8, f64, bool),
        failed: bool,
    ) -> Result<PyClassInitializer<QueueBase>> {
        let consumer =
            AssertUnwindSafe((handle.0.schema.clone(), unpack.as_ref().map(|it| it.clone_ref(py))));
        let queue = handle.0.checked_queue(Box::new(move |message| {
            let (schema, unpack) = &*consumer;
            let datum = schema.value.decode(message)?;
            Python::attach(|py| match decode_value(py, schema, unpack.as_ref(), &datum) {
                Err(error) if error.is_instance_of::<PyException>(py) => {
                    Err(error.value(py).to_string())
                }
                decoded => {
                    INTERRUPTION.set(decoded.err());
                    Ok(())
                }
            })
        }))?;
        let (times, backoff, is_doubling) = retry;
        let retry = Retry::times(times).after(seconds("backoff", backoff)?);
        let queue = queue.retrying(if is_doubling { retry.doubling() } else { retry });
        let queue = QueueBase(if failed { queue.failed() } else { queue });
        Ok(PyClassInitializer::from(Store::new(connection, handle, pack, unpack))
            .add_subclass(queue))
    }

    fn _step(
        this: &Bound<'_, Self>,
        function: Py<PyAny>,
        wait: f64,
        is_async: bool,
    ) -> Result<Call> {
        let (queue, store, wait) =
            (this.get().0.clone(), this.as_super().clone().unbind(), seconds("wait", wait)?);
        let connection = &this.as_super().get().connection;
        let relay = Arc::<Relay>::default();
        let body = Body {
            connection: connection.clone_ref(this.py()),
            function,
            kwargs: None,
            is_async,
            relay: relay.clone(),
        };
        let job = move |db: Db| async move {
            let (body, store) = (&body, store.get());
            let handle = async move |tx: &mut AsyncTx, message: Vec<u8>| {
                let message =
                    body.unless_interrupted(store.decode_or(&[], Some(&message), None)).await;
                let args = Python::attach(|py| PyTuple::new(py, [message]).map(Bound::unbind))?;
                body.run(tx, &args).await
            };
            object(body.supervise(db.step_async(&queue, wait, handle)).await?.is_some())
        };
        Ok(Call::on(connection, job).with_relay(relay))
    }

    fn _claim(this: &Bound<'_, Self>, wait: f64, lease: f64) -> Result<Call> {
        let (queue, store) = (this.get().0.clone(), this.as_super().clone().unbind());
        let (wait, lease) = (seconds("wait", wait)?, seconds("lease", lease)?);
        Ok(Call::on(&this.as_super().get().connection, move |db| async move {
            let Some(claim) = db.claim_async(&queue, wait, lease).await? else {
                return Ok(none(()));
            };
            let message = store.get().decode_or(&[], Some(&claim.message), None)?;
            let connection = Python::attach(|py| store.get().connection.clone_ref(py));
            object((message, Lease { connection, claim: Arc::new(Mutex::new(Some(claim))) }))
        }))
    }

    fn _peek(this: &Bound<'_, Self>, limit: usize) -> Call {
        let (queue, store) = (this.get().0.clone(), this.as_super().clone().unbind());
        Call::on(&this.as_super().get().connection, move |db| async move {
            store.get().decode_all(&db.peek_async(&queue, limit).await?)
        })
    }

    fn _count(this: &Bound<'_, Self>) -> Call {
        let queue = this.get().0.clone();
        Call::on(&this.as_super().get().connection, |db| async move {
            object(db.len_async(&queue).await?)
        })
    }
}

#[pymethods]
impl Lease {
    fn extend(&self, lease: f64) -> Result<Call> {
        let (claim, lease) = (self.claim.clone(), seconds("lease", lease)?);
        Ok(Call::on(&self.connection, move |db| async move {
            Ok(none(
                db.extend_async(claim.lock().await.as_mut().ok_or(Error::ClaimLost)?, lease)
                    .await?,
            ))
        }))
    }

    fn give_back(&self) -> Call {
        let claim = self.claim.clone();
        Call::on(&self.connection, |db| async move {
            let claim = claim.lock().await.take().ok_or(Error::ClaimLost)?;
            Ok(none(db.give_back_async(claim).await?))
        })
    }
}
