//! The calls on a table that are one transaction each, and worth having in native code.

use std::time::{Duration, Instant};

use pandora::AsyncTx;
use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;

use crate::body::transact;
use crate::call::{Call, wait};
use crate::connection::Connection;
use crate::convert::{none, object, seconds};
use crate::error::Result;
use crate::foreign::foreign;
use crate::store::{Ends, Handle, Store, schema_of};

/// The native part of `Table`.
#[pyclass(frozen, subclass, mapping, generic, extends = Store, module = "pandora_db._native")]
pub(crate) struct TableBase;

#[inline]
pub(crate) fn store<'a>(table: &'a Bound<'_, TableBase>) -> &'a Store {
    table.as_super().get()
}

impl Store {
    #[inline]
    fn read(&self, py: Python<'_>, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let connection = self.connection.get();
        transact(py, connection, |mut tx| {
            let value = wait(py, connection.last(), tx.get(&self.table.rows, key))?;
            Ok((tx, value.map_err(Into::into)))
        })
    }

    #[inline]
    fn write(
        &self,
        py: Python<'_>,
        change: impl Fn(&mut AsyncTx) -> pandora::Result<()>,
    ) -> Result<()> {
        transact(py, self.connection.get(), |mut tx| {
            let outcome = change(&mut tx);
            Ok((tx, outcome.map_err(Into::into)))
        })
    }

    #[inline]
    pub(crate) fn put(
        &self,
        tx: &mut AsyncTx,
        key: &[u8],
        value: &[u8],
        ttl: Option<Duration>,
    ) -> pandora::Result<()> {
        match ttl {
            Some(ttl) => tx.put_for(&self.table.rows, key, value, ttl),
            None => tx.put(&self.table.rows, key, value),
        }
    }
}

#[pymethods]
impl TableBase {
    #[new]
    fn new(
        connection: Py<Connection>,
        handle: &Handle,
        pack: Option<Py<PyAny>>,
        unpack: Option<Py<PyAny>>,
    ) -> PyClassInitializer<TableBase> {
        PyClassInitializer::from(Store::new(connection, handle, pack, unpack))
            .add_subclass(TableBase)
    }

    fn __getitem__(this: &Bound<'_, Self>, key: &Bound<'_, PyAny>) -> Result<Py<PyAny>> {
        let (py, store) = (this.py(), store(this));
        let encoded = store.key(key)?;
        let value = store
            .read(py, &encoded)?
            .ok_or_else(|| PyKeyError::new_err((key.clone().unbind(),)))?;
        store.decode(py, &encoded, &value)
    }

    fn __contains__(this: &Bound<'_, Self>, key: &Bound<'_, PyAny>) -> Result<bool> {
        Ok(store(this).read(this.py(), &store(this).key(key)?)?.is_some())
    }

    fn __setitem__(
        this: &Bound<'_, Self>,
        key: &Bound<'_, PyAny>,
        value: &Bound<'_, PyAny>,
    ) -> Result<()> {
        TableBase::put(this, key, value, None)
    }

    /// It shares a slot with `__setitem__`, which stays native only if this is.
    fn __delitem__(this: &Bound<'_, Self>, key: &Bound<'_, PyAny>) -> PyResult<()> {
        this.call_method1("_remove", (key,)).map(drop)
    }

    /// The value of `key`, or `default` if there is none.
    #[pyo3(signature = (key, default = None))]
    fn get(
        this: &Bound<'_, Self>,
        key: &Bound<'_, PyAny>,
        default: Option<Py<PyAny>>,
    ) -> Result<Py<PyAny>> {
        let key = store(this).key(key)?;
        store(this).decode_or(&key, store(this).read(this.py(), &key)?.as_deref(), default)
    }

    /// Sets `key` to `value`. In an expiring table, the row is gone after `ttl` seconds.
    #[pyo3(signature = (key, value, *, ttl = None))]
    fn put(
        this: &Bound<'_, Self>,
        key: &Bound<'_, PyAny>,
        value: &Bound<'_, PyAny>,
        ttl: Option<f64>,
    ) -> Result<()> {
        let store = store(this);
        let ttl = ttl.map(|ttl| seconds("ttl", ttl)).transpose()?;
        store.with_row(key, value, |key, value| {
            store.write(this.py(), |tx| store.put(tx, key, value, ttl))
        })
    }

    /// Adds a whole number to the value of `key`, with no conflict. An absent key counts as 0.
    #[pyo3(signature = (key, amount = 1))]
    fn add(this: &Bound<'_, Self>, key: &Bound<'_, PyAny>, amount: i64) -> Result<()> {
        let store = store(this);
        let key = store.key(key)?;
        store.write(this.py(), |tx| store.table.add_in(tx, &key, amount.into()))
    }

    fn _clear(this: &Bound<'_, Self>, ends: Ends<'_>) -> Result<Call> {
        let (rows, span) = (store(this).table.rows.clone(), store(this).span(&ends)?);
        Ok(Call::on(&store(this).connection, |db| async move {
            Ok(none(db.clear_async(&rows, span).await?))
        }))
    }

    fn _watch(
        this: &Bound<'_, Self>,
        key: &Bound<'_, PyAny>,
        seen: Py<PyAny>,
        wait: f64,
    ) -> Result<Call> {
        let (key, wait) = (store(this).key(key)?, seconds("wait", wait)?);
        let table = this.as_super().clone().unbind();
        Ok(Call::on(&store(this).connection, move |db| async move {
            let (table, end) = (table.get(), Instant::now() + wait);
            // Equal values can have different bytes, so the first round only reads.
            let (mut stored, mut left) = (None, Duration::ZERO);
            loop {
                stored = db.watch_async(&table.table.rows, &key[..], &stored, left).await?;
                let value = table.decode_or(&key, stored.as_deref(), None)?;
                left = end.saturating_duration_since(Instant::now());
                if left.is_zero() || Python::attach(|py| value.bind(py).ne(&seen))? {
                    return Ok(value);
                }
            }
        }))
    }

    fn _migrate(
        this: &Bound<'_, Self>,
        convert: Py<PyAny>,
        key: Option<&str>,
        value: &str,
        pack: Option<Py<PyAny>>,
    ) -> Result<Call> {
        let was = &store(this).table.schema;
        let schema = schema_of(&was.info.name, "table", key.unwrap_or(was.key_type()), value)?;
        let old = this.as_super().clone().unbind();
        Ok(Call::on(&store(this).connection, move |db| async move {
            let convert = |key, value| {
                let row = old.get().decode_rows(&[(key, value)])?.remove(0);
                Python::attach(|py| {
                    Store::encode_row(
                        &schema,
                        pack.as_ref(),
                        &foreign(|| convert.bind(py).call1(row))?,
                    )
                })
            };
            object(Handle(old.get().table.migrate(&db, &schema, convert).await?))
        }))
    }
}
