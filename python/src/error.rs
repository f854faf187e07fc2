//! The library's errors as exceptions.

use pandora::Error;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;

pub(crate) type Result<T, E = Failure> = std::result::Result<T, E>;

/// An exception, into which both the library's errors and Python's convert.
pub(crate) struct Failure(pub(crate) PyErr);

pub(crate) fn usage(message: impl Into<String>) -> Failure {
    Error::Usage(message.into()).into()
}

impl From<Error> for Failure {
    #[cold]
    fn from(error: Error) -> Failure {
        let kind = match error {
            Error::WrongType(_) => "wrong_type",
            Error::Encoding(_) | Error::Overflow => "encoding",
            Error::ClaimLost => "claim_lost",
            _ => error.kind().as_str(),
        };
        // This runs no Python code, so it is safe in a daemon thread at exit.
        static CLASSES: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
        Python::attach(|py| {
            let class = CLASSES
                .import(py, "pandora_db._errors", "CLASSES")
                .and_then(|all| all.get_item(kind));
            let made = class.and_then(|class| class.call1((error.to_string(),)));
            Failure(made.map_or_else(|failure| failure, PyErr::from_value))
        })
    }
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Failure {
        Failure(error)
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> PyErr {
        failure.0
    }
}
