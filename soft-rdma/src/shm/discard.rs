//! DISCARD, the one verb that the node runs for the caller.
//!
//! Giving pages back takes a system call. A caller that froze just before making it would wake and
//! zero memory that is no longer its own, so it asks the node, which knows who is revoked.
//!
//! A request is two little-endian words on the link's socket: the offset and the length. The answer
//! is one byte. To refuse, the node shuts the socket.

use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use pandora_rdma::WORD;
use rustix::io::retry_on_intr;
use rustix::net::{RecvFlags, SendFlags, recv, send};

use super::pages::Pages;

/// The caller's thread can do nothing else meanwhile, so a frozen node must not keep it for long.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
const DONE: u8 = 0;

/// Has the node discard `range`, and waits until it has.
#[cold]
pub(super) fn ask(mut socket: &UnixStream, range: Range<usize>) -> io::Result<()> {
    let request = [range.start, range.len()].map(|word| (word as u64).to_le_bytes());
    socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
    let answered = say(socket, request.as_flattened()).and_then(|()| socket.read_exact(&mut [0]));
    answered.map_err(|error| match error.kind() {
        ErrorKind::WouldBlock => io::Error::new(ErrorKind::TimedOut, "it does not answer"),
        _ => io::Error::new(ErrorKind::ConnectionAborted, "it has stopped, or revoked the link"),
    })
}

/// Runs the request that has arrived on `socket`, and answers it. An error ends the link.
pub(super) fn serve(socket: &UnixStream, pages: &Pages) -> io::Result<()> {
    let mut request = [[0; WORD]; 2];
    let (received, _) = recv(socket, request.as_flattened_mut(), RecvFlags::DONTWAIT)?;
    // So short a message is never split.
    if received != size_of_val(&request) {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    let [offset, len] = request.map(u64::from_le_bytes);
    pages.release(pages.memory().discardable(offset, len as usize)?);
    say(socket, &[DONE])
}

/// There is always room, because each end waits for the other.
fn say(socket: &UnixStream, message: &[u8]) -> io::Result<()> {
    retry_on_intr(|| send(socket, message, SendFlags::DONTWAIT | SendFlags::NOSIGNAL))?;
    Ok(())
}
