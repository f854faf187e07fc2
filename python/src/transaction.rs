//! The `tx` that a body is given.

use std::sync::Arc;

use pandora::{AsyncTx, Error};
use pyo3::prelude::*;

use crate::call::{Call, wait};
use crate::connection::Connection;
use crate::convert::{none, object, seconds};
use crate::error::Result;
use crate::queue::{Lease, QueueBase};
use crate::slot::Slot;
use crate::store::{Ends, Store};
use crate::table::{TableBase, store};

/// A transaction that a body has. Dropping this aborts it, however long Python keeps its object.
pub(crate) struct Loan(Arc<Slot>);

impl Loan {
    pub(crate) fn new(tx: AsyncTx) -> Loan {
        Loan(Slot::new(tx))
    }

    /// The object for the body.
    #[inline]
    pub(crate) fn lend<'py>(
        &self,
        connection: &Bound<'py, Connection>,
        is_async: bool,
    ) -> PyResult<Bound<'py, PyAny>> {
        BaseTransaction { slot: self.0.clone(), connection: connection.clone().unbind(), is_async }
            .into_object(connection.py())
    }

    /// The object for a transaction that Python commits itself.
    pub(crate) fn give<'py>(
        tx: AsyncTx,
        connection: &Bound<'py, Connection>,
        is_async: bool,
    ) -> PyResult<Bound<'py, PyAny>> {
        BaseTransaction { slot: Slot::new(tx), connection: connection.clone().unbind(), is_async }
            .into_object(connection.py())
    }

    pub(crate) fn check_awaited(&self) -> Result<()> {
        self.0.check_awaited()
    }

    pub(crate) fn was_interrupted(&self) -> bool {
        self.0.was_interrupted()
    }

    /// Takes it back, after the calls that have begun.
    #[inline]
    pub(crate) async fn end(self) -> Result<AsyncTx> {
        self.0.take().await
    }
}

impl Drop for Loan {
    #[inline]
    fn drop(&mut self) {
        self.0.abandon();
    }
}

/// The calls of `Transaction` and of `AsyncTransaction`.
#[pyclass(frozen, subclass, module = "pandora_db._native")]
pub(crate) struct BaseTransaction {
    slot: Arc<Slot>,
    connection: Py<Connection>,
    is_async: bool,
}

/// A transaction in blocking code. Its writes are buffered until it commits, and its reads see them.
#[pyclass(frozen, extends = BaseTransaction, module = "pandora_db")]
pub(crate) struct Transaction;

/// A transaction in an `async def`. Await every call but `put`, `add`, `delete`, `push` and `forget_producer`.
#[pyclass(frozen, extends = BaseTransaction, module = "pandora_db")]
pub(crate) struct AsyncTransaction;

impl BaseTransaction {
    #[inline]
    fn into_object(self, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        let is_async = self.is_async;
        let base = PyClassInitializer::from(self);
        match is_async {
            true => Bound::new(py, base.add_subclass(AsyncTransaction)).map(Bound::into_any),
            false => Bound::new(py, base.add_subclass(Transaction)).map(Bound::into_any),
        }
    }

    /// The result of `call`, or in async code something to await for it.
    #[inline]
    fn answer<F>(&self, py: Python<'_>, call: impl FnOnce(Arc<Slot>) -> F) -> Result<Py<PyAny>>
    where
        F: Future<Output = Result<Py<PyAny>>> + Send + 'static,
    {
        let call = call(self.slot.clone());
        if !self.is_async {
            return wait(py, self.connection.get().last(), call)?;
        }
        let slot = self.slot.clone();
        slot.count_unawaited(1);
        object(Call::new(None, async move {
            slot.count_unawaited(-1);
            call.await
        }))
    }
}

fn queue_store<'a>(queue: &'a Bound<'_, QueueBase>) -> &'a Store {
    queue.as_super().get()
}

#[pymethods]
impl BaseTransaction {
    /// The value of `key`, or `default`. With `for_update` it latches the key, which spares a retry if it is then
    /// written.
    #[pyo3(signature = (table, key, default = None, *, for_update = false))]
    fn get(
        &self,
        table: &Bound<'_, TableBase>,
        key: &Bound<'_, PyAny>,
        default: Option<Py<PyAny>>,
        for_update: bool,
    ) -> Result<Py<PyAny>> {
        let (py, key, table) =
            (table.py(), store(table).key(key)?, table.as_super().clone().unbind());
        self.answer(py, |slot| async move {
            let (rows, key) = (&table.get().table.rows, &key[..]);
            let read = async |tx: &mut AsyncTx| match for_update {
                true => tx.get_for_update(rows, key).await,
                false => tx.get(rows, key).await,
            };
            table.get().decode_or(key, slot.run(read).await?.as_deref(), default)
        })
    }

    /// A list of the values of `keys`, which are read together.
    #[pyo3(signature = (table, keys, default = None, *, for_update = false))]
    fn get_many(
        &self,
        table: &Bound<'_, TableBase>,
        keys: &Bound<'_, PyAny>,
        default: Option<Py<PyAny>>,
        for_update: bool,
    ) -> Result<Py<PyAny>> {
        let keys =
            keys.try_iter()?.map(|key| store(table).key(&key?)).collect::<Result<Vec<_>>>()?;
        let (py, table) = (table.py(), table.as_super().clone().unbind());
        let default = default.unwrap_or_else(|| py.None());
        self.answer(py, |slot| async move {
            let reads = keys.iter().map(|key| table.get().table.rows.key(key));
            let reads =
                Vec::from_iter(reads.map(|read| if for_update { read.for_update() } else { read }));
            let values = slot.run(async |tx| tx.get_many(reads).await).await?;
            table.get().decode_many(&keys, &values, &default)
        })
    }

    /// Sets `key` to `value`. In an expiring table, the row is gone after `ttl` seconds.
    #[pyo3(signature = (table, key, value, *, ttl = None))]
    fn put(
        &self,
        table: &Bound<'_, TableBase>,
        key: &Bound<'_, PyAny>,
        value: &Bound<'_, PyAny>,
        ttl: Option<f64>,
    ) -> Result<()> {
        let store = store(table);
        let ttl = ttl.map(|ttl| seconds("ttl", ttl)).transpose()?;
        store.with_row(key, value, |key, value| {
            Ok(self.slot.at_once(|tx| store.put(tx, key, value, ttl))??)
        })
    }

    /// `put` for a key that must be absent. Otherwise it raises `ExistsError`.
    fn insert(
        &self,
        table: &Bound<'_, TableBase>,
        key: &Bound<'_, PyAny>,
        value: &Bound<'_, PyAny>,
    ) -> Result<Py<PyAny>> {
        let (shown, key) = (key.clone().unbind(), store(table).key(key)?);
        let (value, rows) = (store(table).value(&key, value)?, store(table).table.rows.clone());
        self.answer(table.py(), |slot| async move {
            let insert = async |tx: &mut AsyncTx| match tx.insert(&rows, &key[..], &value[..]).await
            {
                Err(Error::Exists) => {
                    Err(Python::attach(|py| Error::key_exists(rows.name(), shown.bind(py))))
                }
                inserted => inserted,
            };
            slot.run(insert).await.map(none)
        })
    }

    /// Adds a whole number to the value of `key` at the commit, with no conflict. An absent key counts as 0.
    #[pyo3(signature = (table, key, amount = 1))]
    fn add(&self, table: &Bound<'_, TableBase>, key: &Bound<'_, PyAny>, amount: i64) -> Result<()> {
        let key = store(table).key(key)?;
        Ok(self.slot.at_once(|tx| store(table).table.add_in(tx, &key, amount.into()))??)
    }

    /// Removes `key`, if it is there.
    fn delete(&self, table: &Bound<'_, TableBase>, key: &Bound<'_, PyAny>) -> Result<()> {
        let key = store(table).key(key)?;
        Ok(self.slot.at_once(|tx| tx.delete(&store(table).table.rows, &key[..]))??)
    }

    /// A list of the keys and values that have `prefix`, from `start` on and before `stop`.
    #[pyo3(signature = (table, *, prefix = None, start = None, stop = None, reverse = false, limit = None))]
    fn range<'py>(
        &self,
        table: &Bound<'py, TableBase>,
        prefix: Option<Bound<'py, PyAny>>,
        start: Option<Bound<'py, PyAny>>,
        stop: Option<Bound<'py, PyAny>>,
        reverse: bool,
        limit: Option<usize>,
    ) -> Result<Py<PyAny>> {
        let span = store(table).span(&(prefix, start, stop))?;
        let (py, table) = (table.py(), table.as_super().clone().unbind());
        self.answer(py, |slot| async move {
            let scan = async |tx: &mut AsyncTx| {
                let scan =
                    tx.range(&table.get().table.rows, span).limit(limit.unwrap_or(usize::MAX));
                if reverse { scan.rev() } else { scan }.collect().await
            };
            object(table.get().decode_rows(&slot.run(scan).await?)?)
        })
    }

    /// For each of `prefixes`, what `range` would give. The scans share their round trips.
    #[pyo3(signature = (table, prefixes, *, reverse = false, limit = None))]
    fn ranges(
        &self,
        table: &Bound<'_, TableBase>,
        prefixes: &Bound<'_, PyAny>,
        reverse: bool,
        limit: Option<usize>,
    ) -> Result<Py<PyAny>> {
        let scan = |prefix: PyResult<Bound<'_, PyAny>>| {
            let scan =
                store(table).table.rows.range(store(table).span(&(Some(prefix?), None, None))?);
            Ok(if reverse { scan.rev() } else { scan }.limit(limit.unwrap_or(usize::MAX)))
        };
        let scans = prefixes.try_iter()?.map(scan).collect::<Result<Vec<_>>>()?;
        let (py, table) = (table.py(), table.as_super().clone().unbind());
        self.answer(py, |slot| async move {
            let found = slot.run(async |tx| tx.ranges(scans).await).await?;
            object(
                found
                    .iter()
                    .map(|rows| table.get().decode_rows(rows))
                    .collect::<Result<Vec<_>>>()?,
            )
        })
    }

    /// How many rows `range` would give.
    #[pyo3(signature = (table, *, prefix = None, start = None, stop = None))]
    fn count<'py>(
        &self,
        table: &Bound<'py, TableBase>,
        prefix: Option<Bound<'py, PyAny>>,
        start: Option<Bound<'py, PyAny>>,
        stop: Option<Bound<'py, PyAny>>,
    ) -> Result<Py<PyAny>> {
        let ends: Ends<'_> = (prefix, start, stop);
        let (rows, span) = (store(table).table.rows.clone(), store(table).span(&ends)?);
        self.answer(table.py(), |slot| async move {
            object(slot.run(async |tx| tx.count(&rows, span).await).await?)
        })
    }

    /// Removes the rows that `range` would give. `Table.clear` does so for more than a transaction can.
    #[pyo3(signature = (table, *, prefix = None, start = None, stop = None))]
    fn delete_range<'py>(
        &self,
        table: &Bound<'py, TableBase>,
        prefix: Option<Bound<'py, PyAny>>,
        start: Option<Bound<'py, PyAny>>,
        stop: Option<Bound<'py, PyAny>>,
    ) -> Result<Py<PyAny>> {
        let (rows, span) =
            (store(table).table.rows.clone(), store(table).span(&(prefix, start, stop))?);
        self.answer(table.py(), |slot| async move {
            slot.run(async |tx| tx.delete_range(&rows, span).await).await.map(none)
        })
    }

    /// Adds a message to `queue`. No consumer gets it for `delay` seconds.
    #[pyo3(signature = (queue, message, *, delay = 0.0))]
    fn push(
        &self,
        queue: &Bound<'_, QueueBase>,
        message: &Bound<'_, PyAny>,
        delay: f64,
    ) -> Result<()> {
        let (message, delay) = (queue_store(queue).value(&[], message)?, seconds("delay", delay)?);
        Ok(self.slot.at_once(|tx| tx.push_after(&queue.get().0, &message[..], delay))??)
    }

    /// `push`, unless `producer` has pushed this `sequence` or a higher one. Says whether it pushed.
    fn push_once(
        &self,
        queue: &Bound<'_, QueueBase>,
        producer: String,
        sequence: u64,
        message: &Bound<'_, PyAny>,
    ) -> Result<Py<PyAny>> {
        let (py, message, queue) =
            (queue.py(), queue_store(queue).value(&[], message)?, queue.get().0.clone());
        self.answer(py, |slot| async move {
            object(
                slot.run(async |tx| {
                    tx.push_once(&queue, (&producer, sequence), &message[..]).await
                })
                .await?,
            )
        })
    }

    /// Frees what `push_once` keeps of a producer that will push no more.
    fn forget_producer(&self, queue: &Bound<'_, QueueBase>, producer: &str) -> Result<()> {
        Ok(self.slot.at_once(|tx| tx.forget_producer(&queue.get().0, producer))??)
    }

    /// Takes the oldest message that nobody else has popped, or gives `default`.
    #[pyo3(signature = (queue, default = None))]
    fn pop(&self, queue: &Bound<'_, QueueBase>, default: Option<Py<PyAny>>) -> Result<Py<PyAny>> {
        let (py, store, queue) =
            (queue.py(), queue.as_super().clone().unbind(), queue.get().0.clone());
        self.answer(py, |slot| async move {
            store.get().decode_or(
                &[],
                slot.run(async |tx| tx.pop(&queue).await).await?.as_deref(),
                default,
            )
        })
    }

    /// A list of up to `limit` messages, which is empty only if the queue is.
    fn pop_many(&self, queue: &Bound<'_, QueueBase>, limit: usize) -> Result<Py<PyAny>> {
        let (py, store, queue) =
            (queue.py(), queue.as_super().clone().unbind(), queue.get().0.clone());
        self.answer(py, |slot| async move {
            store.get().decode_all(&slot.run(async |tx| tx.pop_many(&queue, limit).await).await?)
        })
    }

    /// Removes the message of `claim`, or raises `ClaimLostError` if another consumer has had it since.
    fn complete(&self, claim: &Bound<'_, PyAny>) -> Result<Py<PyAny>> {
        let lease =
            claim.getattr("_lease")?.cast_into::<Lease>().map_err(PyErr::from)?.get().claim.clone();
        self.answer(claim.py(), |slot| async move {
            let claim = lease.lock().await;
            let claim = claim.as_ref().ok_or(Error::ClaimLost)?;
            slot.run(async |tx| tx.complete(claim).await).await.map(none)
        })
    }

    /// Appends `entry` to each of `colours`, and gives its position in each.
    fn append(
        &self,
        log: &Bound<'_, Store>,
        colours: Vec<String>,
        entry: &Bound<'_, PyAny>,
    ) -> Result<Py<PyAny>> {
        let (py, entry, log) = (log.py(), log.get().value(&[], entry)?, log.get().table.log()?);
        self.answer(py, |slot| async move {
            object(slot.run(async |tx| tx.append(&log, colours, &entry[..]).await).await?)
        })
    }

    fn _commit(&self, py: Python<'_>) -> Result<Py<PyAny>> {
        self.slot.check_awaited()?;
        self.answer(py, |slot| async move { Ok(none(slot.take().await?.commit().await?)) })
    }

    /// Whether `key` is there, whether or not its value can be decoded.
    fn contains(&self, table: &Bound<'_, TableBase>, key: &Bound<'_, PyAny>) -> Result<Py<PyAny>> {
        let (key, rows) = (store(table).key(key)?, store(table).table.rows.clone());
        self.answer(table.py(), |slot| async move {
            object(slot.run(async |tx| tx.get(&rows, &key[..]).await).await?.is_some())
        })
    }

    fn _abort(&self) {
        self.slot.abandon();
    }
}
