//! The socket inside a folder that is open, through which those who may write the folder can join its cluster.
//!
//! It has no secret. The kernel lets only those connect who may write the socket, which has the folder's
//! owner, group and permissions. Where a monitor's address is wanted, a folder's absolute path stands for it.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, chown};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD, Mode, OFlags, accessat, getxattr};
use rustix::io::retry_on_intr;
use rustix::net::{self, AddressFamily, RecvFlags, SocketAddrUnix, SocketFlags, SocketType};

use super::handshake::DEADLINE;
use super::{BACKLOG, Service, hung_up};

/// It is hidden, so that no release takes it for data.
const NAME: &str = ".socket";

/// The socket's name in the folder. Dropping this removes it.
pub struct FolderSocket {
    path: PathBuf,
    /// Tells it from that of whoever may have opened the folder since.
    inode: (u64, u64),
}

impl FolderSocket {
    /// Whether `dir` has one. For whoever has just taken the folder's lock, that is a sign of a crash.
    pub fn is_in(dir: &Path) -> bool {
        fs::symlink_metadata(dir.join(NAME)).is_ok()
    }

    /// Listens in `dir`, in place of any socket that a crash has left. The caller has the folder's lock.
    pub fn bind(dir: &Path) -> io::Result<(FolderSocket, UnixListener)> {
        let folder = open_path(dir, OFlags::DIRECTORY)?;
        let path = short_path(&folder).join(NAME);
        // If one stays, binding says so.
        let _ = fs::remove_file(&path);
        let socket = new_socket(SocketFlags::NONBLOCK)?;
        net::bind(&socket, &SocketAddrUnix::new(&path)?)?;

        // Another user may replace the name at any time, so it is looked up only once.
        let made = open_path(&path, OFlags::NOFOLLOW)?;
        let metadata = made.metadata()?;
        if !metadata.file_type().is_socket() || metadata.nlink() != 1 {
            return Err(io::Error::other("the socket was replaced"));
        }
        let name = FolderSocket { path: dir.join(NAME), inode: inode(&metadata) };
        share_as(&folder, &made)?;
        // Nobody can connect before this.
        net::listen(&socket, BACKLOG)?;
        Ok((name, socket.into()))
    }
}

impl Drop for FolderSocket {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|found| inode(&found) == self.inode) {
            // One that stays is harmless, as after a crash.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Lets nobody write `socket` who may not write the `folder`, but for this process's own user.
fn share_as(folder: &File, socket: &File) -> io::Result<()> {
    // With an access list, the group's bits are only its mask.
    let has_list = getxattr(short_path(folder), "system.posix_acl_access", &mut [0u8; 0]).is_ok();
    let folder = folder.metadata()?;
    let path = short_path(socket);
    // Only root may give a file away, and only a member to a group.
    let _ = chown(&path, Some(folder.uid()), None);
    let _ = chown(&path, None, Some(folder.gid()));
    let has_its_group = socket.metadata()?.gid() == folder.gid();
    // In a sticky folder the others may add files, but not replace the database's.
    let is_sticky = folder.mode() & 0o1000 != 0;
    let writers = if has_its_group && !is_sticky && !has_list { folder.mode() & 0o022 } else { 0 };
    fs::set_permissions(&path, Permissions::from_mode(0o600 | writers))
}

/// Connects to whoever has `dir` open. It does not wait.
pub fn dial_folder(dir: &Path) -> io::Result<UnixStream> {
    let target = open_path(&dir.join(NAME), OFlags::NOFOLLOW)?;
    // The kernel would let it through a mount that is read-only.
    accessat(CWD, dir, Access::WRITE_OK, AtFlags::EACCESS)
        .map_err(|_| ErrorKind::PermissionDenied)?;
    let socket = new_socket(SocketFlags::NONBLOCK)?;
    net::connect(&socket, &SocketAddrUnix::new(short_path(&target))?)?;
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false).map(|()| stream)
}

/// What the other end of a new connection asks for. Its hello is left to be read.
pub fn service_asked(stream: &UnixStream) -> io::Result<Service> {
    let mut hello = [0; Service::HELLO_BYTES];
    stream.set_read_timeout(Some(DEADLINE))?;
    let (count, _) = retry_on_intr(|| net::recv(stream, &mut hello, RecvFlags::PEEK))?;
    stream.set_read_timeout(None)?;
    match count {
        0 => Err(hung_up()),
        Service::HELLO_BYTES => Ok(Service::asked_in(hello)),
        _ => Err(io::Error::new(ErrorKind::InvalidData, "a hello comes in one piece")),
    }
}

fn new_socket(flags: SocketFlags) -> io::Result<std::os::fd::OwnedFd> {
    Ok(net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        flags | SocketFlags::CLOEXEC,
        None,
    )?)
}

fn open_path(path: &Path, flags: OFlags) -> io::Result<File> {
    Ok(rustix::fs::open(path, flags | OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?.into())
}

/// A socket's address has room for only 107 bytes.
fn short_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

fn inode(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}
