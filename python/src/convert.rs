//! Python's objects as the dynamic layer's plain data, and back.

use std::borrow::Cow;
use std::time::Duration;

use pandora::dynamic::{Datum, Type};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{
    PyBool, PyByteArray, PyBytes, PyDict, PyFloat, PyInt, PyList, PyString, PyTuple,
};

use crate::error::{Result, usage};

/// Python itself can compare, copy and print a value of this depth.
const MAX_DEPTH: u32 = 200;
/// A longer time counts as this, which is 30 years.
const MOST_SECONDS: f64 = 1e9;
const ANY: &Type = &Type::Opaque(String::new());

/// Where a part of a value stands.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    shape: &'a Type,
    /// Within a key, where sequences are tuples.
    is_key: bool,
    depth: u32,
}

impl<'a> Place<'a> {
    pub(crate) fn key(shape: &'a Type) -> Place<'a> {
        Place { shape, is_key: true, depth: 0 }
    }

    pub(crate) fn of(shape: &'a Type) -> Place<'a> {
        Place { shape, is_key: false, depth: 0 }
    }

    /// Its type, if it is not `None`.
    fn shape(self) -> &'a Type {
        if let Type::Option(inner) = self.shape { inner } else { self.shape }
    }

    fn has_tuples(self) -> bool {
        self.is_key || matches!(self.shape(), Type::Tuple(_))
    }

    fn item(self, index: usize) -> Place<'a> {
        let shape = match self.shape() {
            Type::List(item) => item,
            Type::Tuple(items) => items.get(index).unwrap_or(ANY),
            _ => ANY,
        };
        Place { shape, depth: self.depth + 1, ..self }
    }

    /// Those of a dict's keys and of its values.
    fn entry(self) -> [Place<'a>; 2] {
        let [key, value] =
            if let Type::Map(parts) = self.shape() { parts.each_ref() } else { [ANY; 2] };
        let depth = self.depth + 1;
        [Place { shape: key, is_key: true, depth }, Place { shape: value, depth, ..self }]
    }
}

/// Fails, with the reason, unless `object` would come back equal.
#[inline]
pub(crate) fn to_datum<'a>(
    object: &'a Bound<'_, PyAny>,
    place: Place<'_>,
) -> Result<Datum<'a>, String> {
    if let Ok(text) = object.cast::<PyString>() {
        if matches!(place.shape(), Type::Bytes | Type::ByteArray(_)) {
            return Err("a str would come back as bytes; encode it".into());
        }
        let text = text.to_str().map_err(|_| "a str with a lone surrogate has no UTF-8")?;
        return Ok(Datum::Text(text.into()));
    }
    if let Ok(truth) = object.cast::<PyBool>() {
        return Ok(Datum::Bool(truth.is_true()));
    }
    if object.is_instance_of::<PyInt>() {
        let narrow = object.extract::<i64>().map(i128::from).or_else(|_| object.extract());
        let number = narrow.map(Datum::integer).or_else(|_| object.extract().map(Datum::Unsigned));
        let number = number.map_err(|_| "an int has more than 128 bits")?;
        let is_rounded = *place.shape() == Type::F32 && !Datum::is_f32(&number);
        return if is_rounded { Err(rounded(&number)) } else { Ok(number) };
    }
    if let Ok(bytes) = object.cast::<PyBytes>() {
        return Ok(Datum::Bytes(bytes.as_bytes().into()));
    }
    other_datum(object, place)
}

fn rounded(number: &Datum<'_>) -> String {
    format!("{number} would come back rounded to an f32")
}

fn other_datum(object: &Bound<'_, PyAny>, place: Place<'_>) -> Result<Datum<'static>, String> {
    if object.is_none() {
        return Ok(Datum::Null);
    }
    if let Ok(number) = object.cast::<PyFloat>() {
        // The two zeros are equal, so they are one key.
        let is_zero_key = place.is_key && number.value() == 0.0;
        let number = Datum::Float(if is_zero_key { 0.0 } else { number.value() });
        let is_rounded = *place.shape() == Type::F32 && !Datum::is_f32(&number);
        return if is_rounded { Err(rounded(&number)) } else { Ok(number) };
    }
    if let Ok(bytes) = object.cast::<PyByteArray>() {
        return Ok(Datum::Bytes(bytes.to_vec().into()));
    }
    if place.depth >= MAX_DEPTH {
        return Err(format!("it is nested more than {MAX_DEPTH} deep, or contains itself"));
    }
    let part = |object: Bound<'_, PyAny>, place| to_datum(&object, place).map(owned);
    if let Ok(dict) = object.cast::<PyDict>() {
        let [keys, values] = place.entry();
        let entries = dict.iter().map(|(key, value)| Ok((part(key, keys)?, part(value, values)?)));
        return entries.collect::<Result<_, _>>().map(Datum::Map);
    }
    let items = match (object.cast::<PyList>(), object.cast::<PyTuple>(), place.has_tuples()) {
        (Ok(list), _, false) => Vec::from_iter(list),
        (_, Ok(tuple), true) => Vec::from_iter(tuple),
        (Ok(_), ..) => return Err("a list would come back as a tuple; give a tuple".into()),
        (_, Ok(_), _) => return Err("a tuple would come back as a list; give a list".into()),
        _ => {
            let name = object.get_type().name().map(|name| name.to_string()).unwrap_or_default();
            return Err(format!(
                "a {name} cannot be stored; use None, bool, int, float, str, bytes, lists and dicts, or the \
                 dataclass that the table was opened with"
            ));
        }
    };
    let items = items.into_iter().enumerate().map(|(index, item)| part(item, place.item(index)));
    items.collect::<Result<_, _>>().map(Datum::List)
}

fn owned(datum: Datum<'_>) -> Datum<'static> {
    match datum {
        Datum::Null => Datum::Null,
        Datum::Bool(truth) => Datum::Bool(truth),
        Datum::Unsigned(number) => Datum::Unsigned(number),
        Datum::Negative(number) => Datum::Negative(number),
        Datum::Float(number) => Datum::Float(number),
        Datum::Text(text) => Datum::Text(Cow::Owned(text.into())),
        Datum::Bytes(bytes) => Datum::Bytes(Cow::Owned(bytes.into())),
        Datum::Extension(kind, bytes) => Datum::Extension(kind, Cow::Owned(bytes.into())),
        Datum::List(items) => Datum::List(items.into_iter().map(owned).collect()),
        Datum::Map(entries) => {
            Datum::Map(entries.into_iter().map(|(key, value)| (owned(key), owned(value))).collect())
        }
    }
}

pub(crate) fn from_datum<'py>(
    py: Python<'py>,
    datum: &Datum<'_>,
    place: Place<'_>,
) -> PyResult<Bound<'py, PyAny>> {
    match datum {
        Datum::Null => Ok(py.None().into_bound(py)),
        Datum::Bool(truth) => truth.into_bound_py_any(py),
        // Narrow integers convert several times faster.
        &Datum::Unsigned(number) => match u64::try_from(number) {
            Ok(narrow) => narrow.into_bound_py_any(py),
            Err(_) => number.into_bound_py_any(py),
        },
        &Datum::Negative(number) => match i64::try_from(number) {
            Ok(narrow) => narrow.into_bound_py_any(py),
            Err(_) => number.into_bound_py_any(py),
        },
        Datum::Float(number) => number.into_bound_py_any(py),
        Datum::Text(text) => Ok(PyString::new(py, text).into_any()),
        Datum::Bytes(bytes) => Ok(PyBytes::new(py, bytes).into_any()),
        Datum::List(items) => {
            let items = items
                .iter()
                .enumerate()
                .map(|(index, item)| from_datum(py, item, place.item(index)));
            let items = items.collect::<PyResult<Vec<_>>>()?;
            match place.has_tuples() {
                true => PyTuple::new(py, items).map(Bound::into_any),
                false => PyList::new(py, items).map(Bound::into_any),
            }
        }
        Datum::Map(entries) => {
            let ([keys, values], dict) = (place.entry(), PyDict::new(py));
            for (key, value) in entries {
                dict.set_item(from_datum(py, key, keys)?, from_datum(py, value, values)?)?;
            }
            Ok(dict.into_any())
        }
        Datum::Extension(..) => Err(pyo3::exceptions::PyValueError::new_err(
            "Python has no form for a MessagePack extension",
        )),
    }
}

/// The argument called `name`, which is in seconds.
pub(crate) fn seconds(name: &str, seconds: f64) -> Result<Duration> {
    if seconds.is_nan() || seconds < 0.0 {
        return Err(usage(format!("`{name}` is {seconds}, and must be zero or more seconds")));
    }
    Ok(Duration::from_secs_f64(seconds.min(MOST_SECONDS)))
}

/// For the result of a future, which is always polled with the GIL held.
pub(crate) fn object(value: impl for<'py> IntoPyObject<'py>) -> Result<Py<PyAny>> {
    Ok(Python::attach(|py| value.into_py_any(py))?)
}

/// The same for a call that has no result.
pub(crate) fn none((): ()) -> Py<PyAny> {
    Python::attach(|py| py.None())
}
