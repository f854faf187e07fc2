//! What can stop a benchmark.

/// Why a transaction, a verification or a whole run did not succeed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The library's own error.
    #[error(transparent)]
    Db(#[from] pandora::Error),
    /// The data is not what the committed transactions should have left.
    #[error("verification failed: {0}")]
    Violation(String),
    /// A transaction chose to roll back. That is counted, and the run goes on.
    #[error("the transaction was rolled back")]
    RolledBack,
    /// What was asked for makes no sense.
    #[error("{0}")]
    Usage(String),
    /// The run could not go on.
    #[error("{0}")]
    Failed(String),
    /// The operating system's error.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// A result whose error is an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Returns the given kind of error, with a formatted message, unless a condition holds.
macro_rules! ensure {
    ($condition:expr, $kind:ident, $($message:tt)+) => {
        if !$condition {
            return Err($crate::Error::$kind(format!($($message)+)));
        }
    };
}
pub(crate) use ensure;
