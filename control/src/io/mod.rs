//! The control plane on real sockets: handshakes, frames, and a thread that runs an actor.

mod blocking;
mod connection;
mod frame;
mod handshake;
mod runner;
mod secret;
mod sockets;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};

pub use blocking::{admit, greet, read_frame, write_frame};
pub use handshake::Service;
pub use runner::Runner;
pub use secret::Secret;

const BACKLOG: i32 = 4096;

/// Listens on `address`, which must be a loopback address unless there is a secret.
pub fn listen(address: &str, secret: Option<&Secret>) -> io::Result<TcpListener> {
    let failure = |kind, why: &dyn std::fmt::Display| {
        io::Error::new(kind, format!("cannot listen on {address}: {why}"))
    };
    let candidates: Vec<SocketAddr> = address
        .to_socket_addrs()
        .map_err(|error| failure(error.kind(), &format!("{error}; write it as HOST:PORT")))?
        .collect();
    if secret.is_none() && candidates.iter().any(|c| !c.ip().to_canonical().is_loopback()) {
        let why = "other hosts could reach it, so the cluster needs a secret; \
                   set PANDORA_SECRET_FILE or PANDORA_SECRET in every process";
        return Err(failure(io::ErrorKind::PermissionDenied, &why));
    }
    let listener = TcpListener::bind(&candidates[..]).map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => {
            let why = "the port is in use; stop the process that has it, or choose another \
                       with --listen (port 0 picks a free one)";
            failure(error.kind(), &why)
        }
        kind => failure(kind, &explain(error)),
    })?;
    // The standard backlog would drop connections when many processes start at once.
    rustix::net::listen(&listener, BACKLOG)?;
    Ok(listener)
}

/// Adds the remedy to an error that comes of having too few file descriptors.
fn explain(error: io::Error) -> io::Error {
    if rustix::io::Errno::from_io_error(&error) == Some(rustix::io::Errno::MFILE) {
        return io::Error::other("too few file descriptors; raise the limit with ulimit -n");
    }
    error
}

fn invalid(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}

fn hung_up() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the peer closed the connection")
}
