//! Objects, latches, the log and commit; above them the allocator, the B+tree and the catalog.
//! Internal to Pandora, with no stable API.
//!
//! All that lives in remote memory is an object, and only a transaction changes an object. This
//! crate has no socket, thread or clock: a [`Host`] hands it what it needs.
//!
//! A transaction is built in layers, each of which is handed only those below it. From the bottom:
//! `coordinator` (objects and latches), `alloc`, `tree`, `snapshot`, `tx` (keys and ranges) and `catalog`. Under
//! them all is `engine`, which moves verbs and follows the view.
#![forbid(unsafe_code)]

// Formats and plain data.
mod address;
mod arena;
mod cache;
mod error;
mod hash;
mod image_room;
mod key;
mod layout;
pub mod log;
mod metrics;
pub mod object;
mod placement;
mod record;
mod rows;
mod setback;
mod values;
mod wait;

// The engine and the layers.
mod alloc;
pub mod catalog;
mod compact;
mod coordinator;
mod engine;
mod snapshot;
mod tree;
mod tx;

// Work on a whole store.
mod check;
mod copy;
mod freeze;
mod rebuild;
mod usage;

#[cfg(test)]
mod testing;

pub use address::Address;
pub use check::{CheckReport, check};
pub use compact::Moved;
pub use copy::Copier;
pub use engine::{
    DiskHealth, Duty, Engine, Footprint, Host, LEASE, Lane, MAX_LANES, Notifier, Notifiers,
    Observer, Policy, Pulse, Report, Settings, StampClock, SyncCommits, Waits, yield_now,
};
pub use error::{Conflict, Error, ErrorKind, Result};
pub use freeze::Freeze;
pub use metrics::{Conflicts, Cost, Stats};
pub use placement::{Place, Placement};
pub use rebuild::rebuild;
pub use record::TableId;
pub use rows::Rows;
pub use snapshot::{Bounds, Scan, Snapshot};
pub use tx::{
    Adder, Attempts, Cursor, Deadline, Fetching, Finishing, IfNone, Intent, Owner, RecordId, Taken,
    Transaction, Tx, Written,
};
pub use usage::{NodeUsage, Occupancy, Usage, occupancy, usage};
pub use wait::Wait;

/// The longest key, once encoded.
pub const MAX_KEY_BYTES: usize = 1 << 10;
/// The longest value, once encoded.
pub const MAX_VALUE_BYTES: usize = 1 << 20;
/// The most that one transaction can write, in encoded keys and values.
pub const MAX_TRANSACTION_BYTES: usize = 10 << 20;

/// The future of a slow path. Boxing keeps it out of the futures of the fast path, and has it
/// compiled once, here, rather than in every crate that runs a transaction.
type Boxed<'a, T> = std::pin::Pin<Box<dyn Future<Output = T> + Send + 'a>>;
