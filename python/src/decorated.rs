//! A blocking function that `Database.transactional` has decorated. A wrapper in Python would add a tenth to a short call.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use pyo3::{PyTraverseError, PyVisit};

use crate::body::transact_function;
use crate::connection::Connection;
use crate::error::Result;

/// A transactional function.
#[pyclass(frozen, dict, weakref, module = "pandora_db._native")]
pub(crate) struct Transactional {
    connection: Py<Connection>,
    function: Py<PyAny>,
}

#[pymethods]
impl Transactional {
    #[new]
    fn new(connection: Py<Connection>, function: Py<PyAny>) -> Transactional {
        Transactional { connection, function }
    }

    #[pyo3(signature = (*args, **kwargs))]
    fn __call__<'py>(
        &self,
        args: &Bound<'py, PyTuple>,
        kwargs: Option<&Bound<'py, PyDict>>,
    ) -> Result<Bound<'py, PyAny>> {
        transact_function(
            self.connection.bind(args.py()),
            self.function.bind(args.py()),
            args,
            kwargs,
        )
    }

    /// In a class it becomes a method, as any function does.
    fn __get__<'py>(
        this: Bound<'py, Self>,
        instance: Option<Bound<'py, PyAny>>,
        _owner: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        match instance {
            Some(instance) => {
                this.py().import("types")?.call_method1("MethodType", (this, instance))
            }
            None => Ok(this.into_any()),
        }
    }

    /// It is pickled by its name, as any function is.
    fn __reduce__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        this.getattr("__qualname__")
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.function)
    }
}
