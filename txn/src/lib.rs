//! Objects, latches, the log and commit; above them the allocator, the B+tree and the catalog.
//! Internal to Pandora, with no stable API.
//!
//! All that lives in remote memory is an object, and only a transaction changes an object. This
//! crate has no socket, thread or clock: a [`Host`] hands it what it needs.
#![forbid(unsafe_code)]

mod address;
mod alloc;
mod cache;
pub mod catalog;
mod check;
mod coordinator;
mod engine;
mod error;
mod key;
pub mod log;
mod metrics;
pub mod object;
mod placement;
mod rebuild;
mod record;
pub mod snapshot;
mod tree;
mod tx;
mod waiting;

pub use address::Address;
pub use alloc::{NodeUsage, Occupancy, Usage, occupancy, usage};
pub use check::{CheckReport, check};
pub use engine::{Engine, Host, LEASE, Lane, MAX_LANES, Settings, yield_now};
pub use error::{Conflict, Error, ErrorKind, Result};
pub use metrics::{Conflicts, Cost, Stats};
pub use placement::{Place, Placement};
pub use rebuild::rebuild;
pub use record::TableId;
pub use tx::{Attempts, Cursor, Intent, RecordId, Transaction, Tx};

/// The longest key, once encoded.
pub const MAX_KEY_BYTES: usize = 1 << 10;
/// The longest value, once encoded.
pub const MAX_VALUE_BYTES: usize = 1 << 20;
/// The most that one transaction can write, in encoded keys and values.
pub const MAX_TRANSACTION_BYTES: usize = 10 << 20;

/// The future of a slow path. Boxing keeps it out of the futures of the fast path, and has it
/// compiled once, here, rather than in every crate that runs a transaction.
type Boxed<'a, T> = std::pin::Pin<Box<dyn Future<Output = T> + Send + 'a>>;
