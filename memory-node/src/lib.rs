//! The memory node, and how links to it are opened. Internal to Pandora, with no stable API.
//!
//! A memory node owns a region, and grants and revokes links to it. It never interprets the bytes.
//! [`MemoryNode`] is its logic, with no socket or clock. [`Server`] runs that on real sockets, and
//! [`Connector`] opens links to a server. [`LocalNode`] is for a cluster inside one process.
#![forbid(unsafe_code)]

mod actor;
mod config;
mod connector;
mod door;
mod handshake;
mod local;
mod region;
mod scratch;
mod server;

pub use actor::{MemoryNode, Outcome, Refusal, Wait};
pub use config::Config;
pub use connector::{Connector, Scratch};
pub use local::{LocalDialer, LocalNode, OwnRegion};
pub use scratch::SCRATCH_BYTES;
pub use server::Server;
