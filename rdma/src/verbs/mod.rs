//! The libibverbs back end: InfiniBand, RoCE and soft-RoCE.
//!
//! Each link is a reliable-connected queue pair. Its two ends learn each other's addresses over a
//! TCP connection, which then stays open only so that the memory node notices when the link ends.

#![allow(unsafe_code)]

mod device;
mod handshake;
mod link;
mod mapping;
mod memory;
mod options;
mod queue_pair;
mod region;
mod route;
mod sys;

use std::io;

pub use link::connect;
pub use options::{Options, Service, parse_number};
pub use region::Region;

/// Whether the device that `options` lead to is soft-RoCE, whose figures say nothing of a NIC's.
pub fn is_emulated(options: &Options) -> io::Result<bool> {
    Ok(route::Route::choose(options, None)?.device.is_emulated())
}

/// The error for a host that cannot do RDMA as it is set up.
fn unsupported(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, message.into())
}
