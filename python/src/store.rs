//! What tables, queues and logs have in common: their types, and how Python's objects are encoded for them.

use std::cell::Cell;
use std::ops::Bound::{Excluded, Included, Unbounded};

use pandora::Error;
use pandora::dynamic::{AnyTable, Datum, KeySpan, KeyType, Kind, Schema, Type, ValueType};
use pyo3::exceptions::PyException;
use pyo3::prelude::*;

use crate::call::Call;
use crate::connection::Connection;
use crate::convert::{Place, from_datum, none, object, seconds, to_datum};
use crate::error::{Failure, Result, usage};
use crate::foreign::foreign;
use crate::reading::Pages;

thread_local! {
    /// A Ctrl-C that has come while a queue was checking a message. It is raised when the message is decoded.
    pub(crate) static INTERRUPTION: Cell<Option<PyErr>> = const { Cell::new(None) };
}

/// A table, a queue or a log that has been opened.
#[pyclass(frozen, module = "pandora_db._native")]
pub(crate) struct Handle(pub(crate) AnyTable);

#[pymethods]
impl Handle {
    /// Its name, its kind, and the names of its types.
    fn describe(&self) -> (&str, &str, &str, &str) {
        let schema = &self.0.schema;
        (&schema.info.name, schema.kind_name(), schema.key_type(), &schema.info.value_type)
    }
}

/// For something of this `kind` that is to be made.
pub(crate) fn schema_of(name: &str, kind: &str, key: &str, value: &str) -> Result<Schema> {
    let value = ValueType::parse(value).map_err(usage)?;
    let table =
        || KeyType::parse(key).map(|key| Schema::new(name, key, value.clone())).map_err(usage);
    match kind {
        "queue" => Ok(Schema::of_kind(name, Kind::Queue, &value)),
        "log" => Ok(Schema::of_kind(name, Kind::Log, &value)),
        "expiring_table" => table().map(Schema::expiring),
        _ => table(),
    }
}

/// The base of `Table`, `Queue` and `Log`.
#[pyclass(frozen, subclass, module = "pandora_db._native")]
pub(crate) struct Store {
    pub(crate) connection: Py<Connection>,
    pub(crate) table: AnyTable,
    /// If its values are dataclasses: what makes plain data of one, and what makes one of plain data.
    pack: Option<Py<PyAny>>,
    pub(crate) unpack: Option<Py<PyAny>>,
}

/// The `prefix`, `start` and `stop` of a range.
pub(crate) type Ends<'py> =
    (Option<Bound<'py, PyAny>>, Option<Bound<'py, PyAny>>, Option<Bound<'py, PyAny>>);

#[pymethods]
impl Store {
    #[new]
    pub(crate) fn new(
        connection: Py<Connection>,
        handle: &Handle,
        pack: Option<Py<PyAny>>,
        unpack: Option<Py<PyAny>>,
    ) -> Store {
        Store { connection, table: handle.0.clone(), pack, unpack }
    }

    /// Its name, as it was when it was opened.
    #[getter]
    fn name(&self) -> &str {
        &self.table.schema.info.name
    }

    fn _play(this: Bound<'_, Self>, colour: String, start: u64, wait: f64) -> Result<Call> {
        let (log, wait) = (this.get().table.log()?, seconds("wait", wait)?);
        let store = this.clone().unbind();
        Ok(Call::on(&this.get().connection, move |db| async move {
            let play = db.play_async(&log, &colour, start);
            object(Pages::of_log(store, if wait.is_zero() { play } else { play.wait(wait) }))
        }))
    }

    fn _positions(&self, colour: String) -> Result<Call> {
        let log = self.table.log()?;
        Ok(Call::on(&self.connection, |db| async move {
            let positions = db.positions_async(&log, &colour).await?;
            object((positions.start, positions.end))
        }))
    }

    fn _trim(&self, colour: String, before: u64) -> Result<Call> {
        let log = self.table.log()?;
        Ok(Call::on(&self.connection, move |db| async move {
            Ok(none(db.trim_async(&log, &colour, before).await?))
        }))
    }
}

/// Words an exception of a dataclass's conversion as the reason for a refusal, but lets Ctrl-C through.
fn refusal(py: Python<'_>, schema: &Schema, key: &[u8], error: PyErr) -> Failure {
    if !error.is_instance_of::<PyException>(py) {
        return error.into();
    }
    let failure = Failure::from(schema.misfit(key, &error.value(py).to_string()));
    failure.0.set_cause(py, Some(error));
    failure
}

#[inline]
fn encode_key(
    schema: &Schema,
    key: &Bound<'_, PyAny>,
    is_bound: bool,
    mut bytes: Vec<u8>,
) -> Result<Vec<u8>> {
    bytes.clear();
    let encoded = to_datum(key, Place::key(schema.key.shape())).and_then(|key| match is_bound {
        true => schema.key.encode_bound(&key, &mut bytes),
        false => schema.key.encode(&key, &mut bytes),
    });
    let name = &schema.info.name;
    encoded
        .map(|()| bytes)
        .map_err(|why| Error::Encoding(format!("a key of table {name:?}: {why}")).into())
}

#[inline]
fn encode_value(
    schema: &Schema,
    pack: Option<&Py<PyAny>>,
    key: &[u8],
    value: &Bound<'_, PyAny>,
    mut bytes: Vec<u8>,
) -> Result<Vec<u8>> {
    let py = value.py();
    let packed = pack.map(|pack| foreign(|| pack.bind(py).call1((value,)))).transpose();
    let packed = packed.map_err(|error| refusal(py, schema, key, error))?;
    bytes.clear();
    let datum = to_datum(packed.as_ref().unwrap_or(value), Place::of(schema.value.shape()));
    let encoded = datum.and_then(|datum| schema.value.encode(&datum, &mut bytes));
    encoded.map(|()| bytes).map_err(|why| schema.misfit(key, &why).into())
}

/// The plain data of a stored value, through `unpack`.
#[inline]
pub(crate) fn decode_value<'py>(
    py: Python<'py>,
    schema: &Schema,
    unpack: Option<&Py<PyAny>>,
    value: &Datum<'_>,
) -> PyResult<Bound<'py, PyAny>> {
    let plain = from_datum(py, value, Place::of(schema.value.shape()))?;
    match unpack {
        Some(unpack) => {
            INTERRUPTION.take().map_or_else(|| foreign(|| unpack.bind(py).call1((plain,))), Err)
        }
        None => Ok(plain),
    }
}

impl Store {
    /// Shows `write` the encodings of a row. It allocates nothing for one that is small.
    #[inline]
    pub(crate) fn with_row<T>(
        &self,
        key: &Bound<'_, PyAny>,
        value: &Bound<'_, PyAny>,
        write: impl FnOnce(&[u8], &[u8]) -> Result<T>,
    ) -> Result<T> {
        const KEPT_BYTES: usize = 64 << 10;
        thread_local!(static BUFFERS: Cell<(Vec<u8>, Vec<u8>)> = const { Cell::new((Vec::new(), Vec::new())) });
        let (for_key, for_value) = BUFFERS.take();
        let key = encode_key(&self.table.schema, key, false, for_key)?;
        let value = encode_value(&self.table.schema, self.pack.as_ref(), &key, value, for_value)?;
        let outcome = write(&key, &value);
        if key.capacity() + value.capacity() <= KEPT_BYTES {
            BUFFERS.set((key, value));
        }
        outcome
    }

    #[inline]
    pub(crate) fn key(&self, key: &Bound<'_, PyAny>) -> Result<Vec<u8>> {
        encode_key(&self.table.schema, key, false, Vec::new())
    }

    /// The encoding of the value of `key`, which is empty for a message or an entry.
    #[inline]
    pub(crate) fn value(&self, key: &[u8], value: &Bound<'_, PyAny>) -> Result<Vec<u8>> {
        encode_value(&self.table.schema, self.pack.as_ref(), key, value, Vec::new())
    }

    /// A pair of a key and a value, for a table that has yet to be made.
    pub(crate) fn encode_row(
        schema: &Schema,
        pack: Option<&Py<PyAny>>,
        row: &Bound<'_, PyAny>,
    ) -> Result<(Vec<u8>, Vec<u8>)> {
        let (key, value) = row.extract::<(Bound<'_, PyAny>, Bound<'_, PyAny>)>()?;
        let key = encode_key(schema, &key, false, Vec::new())?;
        encode_value(schema, pack, &key, &value, Vec::new()).map(|value| (key, value))
    }

    #[inline]
    pub(crate) fn decode(&self, py: Python<'_>, key: &[u8], value: &[u8]) -> Result<Py<PyAny>> {
        let schema = &self.table.schema;
        let datum = schema.value.decode(value).map_err(|why| schema.misfit(key, &why))?;
        let decoded = decode_value(py, schema, self.unpack.as_ref(), &datum);
        decoded.map(Bound::unbind).map_err(|error| refusal(py, schema, key, error))
    }

    /// The same for a future. An absent value gives `default`, or `None`.
    #[inline]
    pub(crate) fn decode_or(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        default: Option<Py<PyAny>>,
    ) -> Result<Py<PyAny>> {
        Python::attach(|py| match value {
            Some(value) => self.decode(py, key, value),
            None => Ok(default.unwrap_or_else(|| py.None())),
        })
    }

    /// Pairs of keys and values.
    pub(crate) fn decode_rows(
        &self,
        rows: &[(Vec<u8>, Vec<u8>)],
    ) -> Result<Vec<(Py<PyAny>, Py<PyAny>)>> {
        let schema = &self.table.schema;
        Python::attach(|py| {
            let decode = |(key, value): &(Vec<u8>, Vec<u8>)| {
                let datum = schema.key.decode(key).map_err(|why| schema.misfit(key, &why))?;
                Ok((
                    from_datum(py, &datum, Place::key(schema.key.shape()))?.unbind(),
                    self.decode(py, key, value)?,
                ))
            };
            rows.iter().map(decode).collect()
        })
    }

    /// A list of the values of `keys`.
    pub(crate) fn decode_many(
        &self,
        keys: &[Vec<u8>],
        values: &[Option<Vec<u8>>],
        default: &Py<PyAny>,
    ) -> Result<Py<PyAny>> {
        let default = || Some(Python::attach(|py| default.clone_ref(py)));
        let decode = |(key, value): (&Vec<u8>, &Option<Vec<u8>>)| {
            self.decode_or(key, value.as_deref(), default())
        };
        object(keys.iter().zip(values).map(decode).collect::<Result<Vec<_>>>()?)
    }

    /// A list of messages.
    pub(crate) fn decode_all(&self, messages: &[Vec<u8>]) -> Result<Py<PyAny>> {
        let decode = |message: &Vec<u8>| self.decode_or(&[], Some(message), None);
        object(messages.iter().map(decode).collect::<Result<Vec<_>>>()?)
    }

    /// The stored keys that have the prefix, from the start on and before the stop.
    pub(crate) fn span(&self, (prefix, start, stop): &Ends<'_>) -> Result<KeySpan> {
        let schema = &self.table.schema;
        if prefix.is_some()
            && !matches!(schema.key.shape(), Type::Text | Type::Bytes | Type::Tuple(_))
        {
            let (name, keys) = (&schema.info.name, schema.key_type());
            return Err(usage(format!(
                "the keys of table {name:?} are {keys}, which has no prefixes; give start and stop"
            )));
        }
        let encode = |end: &Option<Bound<'_, PyAny>>| {
            end.as_ref().map(|end| encode_key(schema, end, true, Vec::new())).transpose()
        };
        let (prefix, start, stop) = (encode(prefix)?, encode(start)?, encode(stop)?);
        let after_prefix = prefix.as_ref().and_then(|prefix| {
            let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
            Some([&prefix[..last], &[prefix[last] + 1]].concat())
        });
        let high = after_prefix.into_iter().chain(stop).min();
        Ok((prefix.max(start).map_or(Unbounded, Included), high.map_or(Unbounded, Excluded)))
    }
}
