//! A strictly serializable key-value store for disaggregated memory.
//!
//! The process that links this library is a *compute node*: it runs whole transactions itself, with
//! one-sided reads and writes on passive, replicated memory nodes. If it dies at any point, each of
//! its transactions is applied whole or not at all, and other processes go on.
//!
//! ```
//! # fn main() -> pandora::Result<()> {
//! let db = pandora::Db::embedded()?; // or Db::open("shop.pandora"), or Db::connect("127.0.0.1:7400")
//! let stock = db.table::<str, u64>("stock")?;
//! db.transact(|tx| tx.put(&stock, "apple", &10))?;
//!
//! let left = db.transact(|tx| {
//!     let left = tx.get_for_update(&stock, "apple")?.unwrap_or(0).saturating_sub(3);
//!     tx.put(&stock, "apple", &left)?;
//!     Ok::<_, pandora::Error>(left)
//! })?;
//! assert_eq!(left, 7);
//! # Ok(()) }
//! ```
//!
//! Start at [`Db`]. [`Tx`] is a transaction for blocking code and [`AsyncTx`] for async code, under
//! any runtime. [`Db::run_all`] keeps many transactions in flight on one thread, which is the fastest
//! way to run them over a network.
#![forbid(unsafe_code)]

mod blocking;
mod chores;
mod close;
mod codec;
mod db;
#[doc(hidden)]
pub mod dynamic;
mod embedded;
mod errand;
mod expiring;
#[doc(hidden)]
pub mod internal;
mod load;
mod log;
mod member;
mod migrate;
mod nesting;
mod options;
mod patience;
mod probes;
mod queue;
mod range;
mod ranges;
mod reads;
mod retry;
mod runtime;
mod services;
mod shared;
mod snapshot;
mod spans;
mod table;
mod tx;
mod watch;

/// Runs the examples of the guide. The file is a link, which packaging replaces by a copy.
#[cfg(doctest)]
#[doc = include_str!("../GUIDE.md")]
struct Guide;

#[cfg(doctest)]
#[doc = include_str!("../QUEUES.md")]
struct QueuesAndLogs;

#[cfg(doctest)]
#[doc = concat!("```\n", include_str!("../examples/tickets.rs"), "```")]
struct TicketShop;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

/// Runs the programs that each release was published with. They must work for ever, and are never edited.
#[cfg(doctest)]
#[doc = include_str!("../tests/released/b262d90/guide.md")]
#[doc = concat!("```\n", include_str!("../tests/released/b262d90/shop.rs"), "```")]
#[doc = concat!("```\n", include_str!("../tests/released/b262d90/tokio_bank.rs"), "```")]
#[doc = include_str!("../tests/released/ceea049/guide.md")]
#[doc = concat!("```no_run\n", include_str!("../tests/released/ceea049/bank.rs"), "```")]
#[doc = concat!("```\n", include_str!("../tests/released/ceea049/orders.rs"), "```")]
#[doc = concat!("```\n", include_str!("../tests/released/ceea049/sharded_map.rs"), "```")]
#[doc = concat!("```\n", include_str!("../tests/released/ceea049/shop.rs"), "```")]
#[doc = concat!("```\n", include_str!("../tests/released/ceea049/tokio_bank.rs"), "```")]
struct Released;

pub use blocking::{Range, Tx};
pub use codec::{Integer, Key, MappedKey, Value};
pub use db::Db;
pub use log::{AsyncPlay, Log, MAX_COLOUR_BYTES, Play};
pub use options::Options;
pub use pandora_txn::catalog::{MAX_TABLE_NAME_BYTES, TableInfo};
pub use pandora_txn::{
    Conflict, Conflicts, Cost, Error, ErrorKind, MAX_KEY_BYTES, MAX_TRANSACTION_BYTES,
    MAX_VALUE_BYTES, NodeUsage, Result, Stats, Usage, Wait,
};
pub use queue::{Claim, Queue, Retry};
pub use range::{AsyncRange, KeyRange, Prefix, prefix};
pub use ranges::Scan;
pub use reads::{Read, Reads};
pub use snapshot::{AsyncSnapshotRange, Snapshot, SnapshotRange};
pub use table::Table;
pub use tx::AsyncTx;
