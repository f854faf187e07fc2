//! Keeps a copy of Pandora's tables on disk. Internal, with no stable API.
//!
//! An [`Archive`] is a member of a cluster that reads the other members' logs, and appends what they
//! have committed to a [`folder::Folder`], on a [`disk::Disk`] that is real or simulated. It has no
//! socket and no clock, and leaves all that blocks to its [`Workers`].

#![forbid(unsafe_code)]

mod archive;
mod backlog;
mod bases;
pub mod disk;
mod enrol;
mod error;
pub mod folder;
mod journal_writer;
mod load;
mod pace;
mod service;
mod signals;
mod stop;
mod sweep;
mod workers;

pub use archive::{Archive, Parting, Settings};
pub use error::Error;
pub use load::load;
pub use signals::{Phase, Signals};
pub use stop::Stop;
pub use workers::{Job, Queue, Task, Threads, Workers};
