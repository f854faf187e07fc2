//! What can go wrong.

use crate::Wait;

/// The result of a call to Pandora.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Only after [`Error::UnknownOutcome`] may it have taken effect.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
// With a tag of one byte, every `Result` is moved in unaligned pieces, which stalls the processor.
#[repr(u64)]
pub enum Error {
    /// The transaction met another, and has been aborted. Running it again may succeed.
    #[error("conflict: {0}")]
    Conflict(#[from] Conflict),
    /// The key, or the table, is there already. [`Error::KeyExists`] says which key.
    #[error("it exists already")]
    Exists,
    /// `insert_new` has found the key, or a migration has given it to two rows.
    #[error("table {table:?} has the key {key} already")]
    #[non_exhaustive]
    KeyExists {
        /// The table's name.
        table: Box<str>,
        /// The key, as `Debug` shows it.
        key: Box<str>,
    },
    /// The table does not exist, or has been dropped.
    #[error("{0}")]
    NoTable(String),
    /// The table was created with other key or value types.
    #[error("{0}")]
    WrongType(String),
    /// A key, value, name or transaction is over its limit.
    #[error("the {what} is {}{bytes} bytes, and the limit is {limit}", at_least(what))]
    #[non_exhaustive]
    TooLarge {
        /// What is too large.
        what: &'static str,
        /// Its size. For a transaction, that is where the counting stopped.
        bytes: usize,
        /// The most that it may be.
        limit: usize,
    },
    /// There is no room for what the transaction writes. Reads and deletes still work.
    #[error("the cluster is full; delete some data or add memory nodes")]
    Full,
    /// The cluster could not be reached in time, or the data is lost.
    #[error("unavailable: {0}")]
    Unavailable(String),
    /// The commit may or may not have taken effect, now or later. If it does, it does so whole.
    #[error("the outcome of the commit is unknown: {0}")]
    UnknownOutcome(String),
    /// The cluster has been rolled back to an archive, or replaced, so commits that were acknowledged
    /// but not synced may be lost. The `Db` is dead for good; `Db::resume` gives a new one.
    #[error(
        "the cluster was rolled back or replaced, and what was not synced may be lost; call `resume`"
    )]
    RolledBack,
    /// The snapshot can no longer be read. A new one can.
    #[error("the snapshot has expired: {0}")]
    Expired(String),
    /// The lease of a claim has ended, and its message has since been claimed again, completed or set aside.
    #[error(
        "the claim is lost: its lease has ended, and another consumer has had the message since"
    )]
    ClaimLost,
    /// The entry of a log that was to be played next has been trimmed.
    #[error("position {position} has been trimmed; the colour now begins at {first}")]
    #[non_exhaustive]
    Trimmed {
        /// Its position.
        position: u64,
        /// The first that has not been trimmed.
        first: u64,
    },
    /// The sum of an `add` is too large or too small for the table's type. The transaction has failed.
    #[error("a sum does not fit the type of its table's values")]
    Overflow,
    /// Stored bytes are damaged.
    #[error("corrupt data: {0}")]
    Corrupt(String),
    /// A key or value could not be encoded or decoded.
    #[error("{0}")]
    Encoding(String),
    /// The call makes no sense as it was made.
    #[error("{0}")]
    Usage(String),
}

/// Why a transaction was aborted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Conflict {
    /// Another transaction holds the latch of something that this one needs.
    #[error("another transaction holds a latch that this one needs")]
    Latched,
    /// A value that it read has changed.
    #[error("a value that the transaction read has changed")]
    Changed,
    /// A key has appeared or gone in a range that it read, or where it found none.
    #[error("a key has appeared or gone where the transaction looked")]
    Phantom,
    /// The cluster changed under it: a node failed, a table was dropped, or this process rejoined.
    #[error("the cluster was reconfigured during the transaction")]
    Reconfigured,
    /// Another transaction held a latch that this one needs until the time-out had passed.
    #[error("{0}")]
    TimedOut(Wait),
}

/// The broad kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// [`Error::Conflict`].
    Conflict,
    /// [`Error::Exists`] and [`Error::KeyExists`].
    Exists,
    /// [`Error::NoTable`].
    NoTable,
    /// [`Error::TooLarge`].
    TooLarge,
    /// [`Error::Full`].
    Full,
    /// [`Error::Unavailable`].
    Unavailable,
    /// [`Error::UnknownOutcome`].
    UnknownOutcome,
    /// [`Error::Corrupt`].
    Corrupt,
    /// [`Error::Usage`], [`Error::WrongType`], [`Error::Encoding`] and [`Error::Overflow`].
    Usage,
    /// [`Error::RolledBack`].
    RolledBack,
    /// [`Error::Expired`] and [`Error::ClaimLost`].
    Expired,
    /// [`Error::Trimmed`].
    Trimmed,
}

impl Error {
    /// The broad kind of this error.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Error::Conflict(_) => ErrorKind::Conflict,
            Error::Exists | Error::KeyExists { .. } => ErrorKind::Exists,
            Error::Trimmed { .. } => ErrorKind::Trimmed,
            Error::NoTable(_) => ErrorKind::NoTable,
            Error::TooLarge { .. } => ErrorKind::TooLarge,
            Error::Full => ErrorKind::Full,
            Error::Unavailable(_) => ErrorKind::Unavailable,
            Error::UnknownOutcome(_) => ErrorKind::UnknownOutcome,
            Error::RolledBack => ErrorKind::RolledBack,
            Error::Expired(_) | Error::ClaimLost => ErrorKind::Expired,
            Error::Corrupt(_) => ErrorKind::Corrupt,
            Error::Usage(_) | Error::WrongType(_) | Error::Encoding(_) | Error::Overflow => {
                ErrorKind::Usage
            }
        }
    }

    #[doc(hidden)]
    pub fn key_exists(table: &str, key: &dyn std::fmt::Debug) -> Error {
        Error::KeyExists { table: table.into(), key: format!("{key:?}").into() }
    }

    #[doc(hidden)]
    pub fn trimmed(position: u64, first: u64) -> Error {
        Error::Trimmed { position, first }
    }

    #[doc(hidden)]
    pub fn check_size(what: &'static str, bytes: usize, limit: usize) -> Result<()> {
        within_limit(what, bytes, limit)
    }

    /// What this error means to a caller whose commit may have been logged.
    #[doc(hidden)]
    pub fn after_logging(self) -> Error {
        match self {
            Error::Unavailable(reason) | Error::UnknownOutcome(reason) => {
                Error::UnknownOutcome(reason)
            }
            error => Error::UnknownOutcome(error.to_string()),
        }
    }
}

impl ErrorKind {
    /// The kind's name in snake case, as the shell prints it.
    pub fn as_str(self) -> &'static str {
        match self {
            ErrorKind::Conflict => "conflict",
            ErrorKind::Exists => "exists",
            ErrorKind::NoTable => "no_table",
            ErrorKind::TooLarge => "too_large",
            ErrorKind::Full => "full",
            ErrorKind::Unavailable => "unavailable",
            ErrorKind::UnknownOutcome => "unknown_outcome",
            ErrorKind::Corrupt => "corrupt",
            ErrorKind::Usage => "usage",
            ErrorKind::RolledBack => "rolled_back",
            ErrorKind::Expired => "expired",
            ErrorKind::Trimmed => "trimmed",
        }
    }
}

#[inline]
pub(crate) fn within_limit(what: &'static str, bytes: usize, limit: usize) -> Result<()> {
    if bytes > limit { Err(Error::TooLarge { what, bytes, limit }) } else { Ok(()) }
}

/// A transaction is refused as soon as it is over a limit, and so is never measured whole.
fn at_least(what: &str) -> &'static str {
    if what.contains("transaction") { "at least " } else { "" }
}
