//! The control plane in a real process: sockets with their handshakes and frames, and the threads that
//! run actors, on sockets or without.

mod blocking;
mod bridge;
mod connection;
mod folder_socket;
mod frame;
mod handshake;
mod hub;
mod parker;
mod runner;
mod secret;
mod sockets;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::thread::{self, JoinHandle};
use std::time::Duration;

pub use blocking::{admit, greet, read_frame, write_frame};
pub use bridge::Bridge;
pub use folder_socket::{FolderSocket, dial_folder, service_asked};
pub use handshake::{Service, VERSION};
pub use hub::Hub;
pub use parker::Parker;
pub use runner::Runner;
use rustix::net::sockopt;
pub use secret::{Keys, Secret};

/// When the kernel gives up on a control connection whose peer acknowledges nothing. Dialling again then
/// finds a mended network sooner than TCP's backoff would. A lenient monitor has [a longer one](host_timeout).
pub const HOST_TIMEOUT: Duration = Duration::from_secs(5);
const BACKLOG: i32 = 4096;

/// The same for a monitor with this `suspect_after`. It takes a connection that ends before then for the end
/// of a process, so the kernel must not give up first.
pub fn host_timeout(suspect_after: Duration) -> Duration {
    HOST_TIMEOUT.max(suspect_after.saturating_mul(2))
}

/// Has the kernel probe a connection that is idle, so that no firewall forgets it.
pub fn keep_alive(stream: &TcpStream) -> io::Result<()> {
    sockopt::set_socket_keepalive(stream, true)?;
    sockopt::set_tcp_keepidle(stream, HOST_TIMEOUT)?;
    Ok(sockopt::set_tcp_keepintvl(stream, HOST_TIMEOUT)?)
}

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

/// Starts a thread. The error names the limits that can prevent that.
pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    thread::Builder::new().name(name.into()).spawn(work).map_err(|error| {
        let why = format!(
            "cannot start a thread: {error}; raise the limit on processes (ulimit -u, or the \
             container's pids.max), or that on memory (ulimit -v and -d)"
        );
        io::Error::new(error.kind(), why)
    })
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
