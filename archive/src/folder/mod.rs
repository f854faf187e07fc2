//! The files of one archive: a manifest, a base, and journals of the cuts since that base began.
//!
//! They hold only tables, keys and values. `docs/archive-format.md` has the byte layout and the
//! order of syncs.
//!
//! ```
//! use pandora_archive::disk::Simulated;
//! use pandora_archive::folder::{BaseKind, Cut, Folder, Identity, Position, Table};
//!
//! let disk = Simulated::new(1);
//! let mut folder = Folder::open(Box::new(disk.clone()), 2)?;
//! folder.set_identity(Identity { lineage: 3, ancestry: vec![], archive: 4, peers: vec![] })?;
//! let base = folder.begin_base(BaseKind::Fresh)?.finish()?;
//!
//! let mut cut = Cut::new();
//! cut.set_table(&Table {
//!     id: 1,
//!     birth: 1,
//!     name: "stock".into(),
//!     key_type: "str".into(),
//!     value_type: "str".into(),
//!     is_named: true,
//! });
//! cut.put(1, b"pears", b"12");
//! folder.append(&mut cut, Position { incarnation: 1, changes: 1, stamp: 7 })?;
//! folder.commit_base(base)?;
//!
//! disk.crash();
//! let contents = Folder::open(Box::new(disk), 5)?.contents()?.expect("a base was committed");
//! assert_eq!(contents.rows(1).next_row()?, Some((&b"pears"[..], &b"12"[..])));
//! # Ok::<(), pandora_archive::Error>(())
//! ```

mod base;
mod base_reader;
mod changes;
mod chunks;
mod codec;
mod contents;
mod cut;
mod files;
mod frame;
mod journal;
mod label;
mod lifecycle;
mod manifest;
mod past;
mod ranges;
mod replay;
mod survey;
mod tail;
#[cfg(test)]
mod tests;

pub use base::{BaseWriter, FinishedBase};
pub use contents::{Contents, Row, Rows};
pub use cut::{Cut, MAX_KEY_BYTES, MAX_VALUE_BYTES, Table};
pub use lifecycle::{BaseKind, Folder, Sizes};
pub use manifest::{FORMAT, Identity, PeerFolder};
pub use pandora_control::Position;
pub use past::{Moment, moment_at};
