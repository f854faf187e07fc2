//! The libibverbs back end: InfiniBand, RoCE and soft-RoCE.
//!
//! Each link is a reliable-connected queue pair. Its two ends learn each other's addresses over a
//! TCP connection, which then stays open only so that the memory node notices when the link ends.

#![allow(unsafe_code)]

mod device;
mod handshake;
mod link;
mod memory;
mod queue_pair;
mod region;
mod route;
mod sys;

use std::io;
use std::str::FromStr;

pub use link::connect;
pub use region::Region;

const DEVICE_VARIABLE: &str = "PANDORA_RDMA_DEVICE";
const PORT_VARIABLE: &str = "PANDORA_RDMA_PORT";
const GID_INDEX_VARIABLE: &str = "PANDORA_RDMA_GID_INDEX";

/// Which of this host's RDMA addresses to use. What is `None` is chosen automatically.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// The device's name, such as `mlx5_0`.
    pub device: Option<String>,
    /// The device's port, counted from 1.
    pub port: Option<u8>,
    /// The place of the source address in the port's GID table.
    pub gid_index: Option<u32>,
}

impl Options {
    /// Reads `PANDORA_RDMA_DEVICE`, `PANDORA_RDMA_PORT` and `PANDORA_RDMA_GID_INDEX`.
    pub fn from_env() -> io::Result<Options> {
        Ok(Options {
            device: variable(DEVICE_VARIABLE)?,
            port: variable(PORT_VARIABLE)?,
            gid_index: variable(GID_INDEX_VARIABLE)?,
        })
    }
}

fn variable<T: FromStr>(name: &str) -> io::Result<Option<T>> {
    let Some(text) = std::env::var_os(name).filter(|text| !text.is_empty()) else {
        return Ok(None);
    };
    text.to_string_lossy().parse().map(Some).map_err(|_| {
        let message = format!("{name} is {text:?}; set it to a small number, or unset it");
        io::Error::new(io::ErrorKind::InvalidInput, message)
    })
}

/// The error for a host that cannot do RDMA as it is set up.
fn unsupported(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, message.into())
}
