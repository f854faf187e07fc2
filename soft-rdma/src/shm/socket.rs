//! The Unix socket: who is at its other end, and the message that grants a link.
#![allow(unsafe_code)]

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use rustix::process::{Pid, PidfdFlags, geteuid, getpid, pidfd_open};

const GRANT_TIMEOUT: Duration = Duration::from_secs(5);
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(3));

/// Fails unless the other end belongs to the same user as this process.
pub fn check_owner(stream: &UnixStream) -> io::Result<()> {
    let (theirs, ours) = (credentials(stream)?.uid, geteuid().as_raw());
    if theirs != ours {
        let message = format!(
            "shm serves one user only, but its two ends are users {ours} and {theirs}; \
             run both as one user, or use --transport tcp"
        );
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, message));
    }
    Ok(())
}

/// A handle on the process at the other end, unless it is this one or is hidden from this one.
pub(super) fn peer_process(stream: &UnixStream) -> Option<OwnedFd> {
    let pid = Pid::from_raw(credentials(stream).ok()?.pid).filter(|&pid| pid != getpid())?;
    pidfd_open(pid, PidfdFlags::empty()).ok()
}

/// Rustix's own call cannot express the pid of 0 that a peer in another namespace has.
fn credentials(stream: &UnixStream) -> io::Result<libc::ucred> {
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut len = size_of_val(&peer) as libc::socklen_t;
    let (socket, into) = (stream.as_raw_fd(), (&raw mut peer).cast());
    // SAFETY: `into` is valid for `len` bytes.
    match unsafe { libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, into, &mut len) } {
        0 => Ok(peer),
        _ => Err(io::Error::last_os_error()),
    }
}

pub(super) fn send_grant(
    stream: &UnixStream,
    id: u64,
    files: [BorrowedFd<'_>; 2],
    lifeline: Option<BorrowedFd<'_>>,
) -> io::Result<()> {
    let files = Vec::from_iter(files.into_iter().chain(lifeline));
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&files));
    let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
    sendmsg(stream, &[IoSlice::new(&id.to_le_bytes())], &mut control, flags)?;
    Ok(())
}

/// The region's id, its file and that of the gate, and that of the lifeline if there is one.
pub(super) fn receive_grant(
    stream: &UnixStream,
) -> io::Result<(u64, [OwnedFd; 2], Option<OwnedFd>)> {
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(GRANT_TIMEOUT))?;
    let mut id = [0; 8];
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let received = retry_on_intr(|| {
        recvmsg(stream, &mut [IoSliceMut::new(&mut id)], &mut control, RecvFlags::CMSG_CLOEXEC)
    })?;
    if received.bytes != id.len() {
        return Err(io::Error::other("the memory node hung up before it shared its region"));
    }
    let mut files: Vec<OwnedFd> = match control.drain().next() {
        Some(RecvAncillaryMessage::ScmRights(files)) => files.collect(),
        _ => Vec::new(),
    };
    let lifeline = (files.len() == 3).then(|| files.remove(2));
    let is_whole = !received.flags.contains(ReturnFlags::CTRUNC);
    let files = files.try_into().ok().filter(|_| is_whole).ok_or_else(|| {
        io::Error::other("too few file descriptors to map the region; raise them with ulimit -n")
    })?;
    Ok((u64::from_le_bytes(id), files, lifeline))
}
