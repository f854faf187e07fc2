//! A real directory, locked for as long as it is open.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{self, Path, PathBuf};
use std::thread;
use std::time::Duration;

use rustix::fs::{major, minor};

use super::{Disk, DiskFile};
use crate::Error;

/// A process that has been killed keeps its lock until its last write has ended, which is waited for.
const DYING_TRIES: u32 = 2000;
const DYING_REST: Duration = Duration::from_millis(5);

/// A directory of the file system. The lock is on the directory itself, so it needs no file and
/// ends with its process.
#[derive(Debug)]
pub struct Directory {
    /// Absolute, so that a change of the working directory does not move the files.
    path: PathBuf,
    /// Holds the lock, and makes changes of names durable.
    handle: File,
    is_writable: bool,
}

impl Directory {
    /// Like [`Directory::open`], but first creates the directory and any missing parents, durably.
    pub fn create(path: &Path) -> Result<Directory, Error> {
        let path = absolute(path)?;
        create_durably(&path).map_err(|cause| explain("create", &path, cause))?;
        Directory::lock(path, true)
    }

    /// Opens a directory that exists. Fails at once with [`Error::InUse`] if anybody has it open.
    pub fn open(path: &Path) -> Result<Directory, Error> {
        Directory::lock(absolute(path)?, true)
    }

    /// Opens a directory and refuses every change to it. Readers share it with each other, but
    /// not with a writer, who would remove files under them.
    pub fn open_read_only(path: &Path) -> Result<Directory, Error> {
        Directory::lock(absolute(path)?, false)
    }

    fn lock(path: PathBuf, is_writable: bool) -> Result<Directory, Error> {
        // The dot makes this fail on anything but a directory.
        let handle = File::open(path.join(".")).map_err(|cause| explain("open", &path, cause))?;
        for tries_left in (0..DYING_TRIES).rev() {
            match if is_writable { handle.try_lock() } else { handle.try_lock_shared() } {
                Ok(()) => return Ok(Directory { path, handle, is_writable }),
                Err(TryLockError::Error(cause)) => return Err(Error::io("lock", &path, cause)),
                Err(TryLockError::WouldBlock) => {}
            }
            // A holder that cannot be found may just have gone.
            let pid = holder(&handle);
            let may_go = pid.map_or(tries_left == DYING_TRIES - 1, is_dying);
            if !may_go || tries_left == 0 {
                return Err(Error::InUse { dir: path, pid });
            }
            thread::sleep(DYING_REST);
        }
        unreachable!("the last try returns")
    }

    fn check_writable(&self) -> io::Result<()> {
        if self.is_writable {
            return Ok(());
        }
        Err(io::Error::new(ErrorKind::PermissionDenied, "the folder was opened only for reading"))
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        // Closing is not enough: a child that another thread is starting shares the descriptor.
        let _ = self.handle.unlock();
    }
}

impl Disk for Directory {
    fn path(&self) -> &Path {
        &self.path
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            names.push(entry?.file_name().to_string_lossy().into_owned());
        }
        names.sort_unstable();
        Ok(names)
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.check_writable()?;
        Ok(Box::new(RealFile(File::create_new(self.path.join(name))?)))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let path = self.path.join(name);
        let file = OpenOptions::new().read(true).write(self.is_writable).open(path)?;
        Ok(Box::new(RealFile(file)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.check_writable()?;
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.check_writable()?;
        fs::remove_file(self.path.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        self.handle.sync_all()
    }
}

/// Whether a process has been sent SIGKILL, or has gone.
fn is_dying(pid: u32) -> bool {
    const SIGKILL_BIT: u64 = 1 << 8;
    let Ok(status) = fs::read_to_string(format!("/proc/{pid}/status")) else { return true };
    let pending = status.lines().find_map(|line| line.strip_prefix("ShdPnd:"));
    pending
        .and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok())
        .is_some_and(|mask| mask & SIGKILL_BIT != 0)
}

struct RealFile(File);

impl DiskFile for RealFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.0.set_len(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}

fn absolute(path: &Path) -> Result<PathBuf, Error> {
    path::absolute(path).map_err(|_| Error::NotFound { dir: path.to_owned() })
}

fn create_durably(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent() else { return Ok(()) };
    if path.try_exists()? {
        // Whoever made it may not have synced its name. But a parent can be closed to us.
        return File::open(parent).map_or(Ok(()), |parent| sync_if_supported(&parent));
    }
    create_durably(parent)?;
    match fs::create_dir(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => File::open(parent)?.sync_all(),
    }
}

/// A folder can be a mount point on a file system that is read-only and has no sync.
fn sync_if_supported(directory: &File) -> io::Result<()> {
    directory.sync_all().or_else(|error| match error.kind() {
        ErrorKind::InvalidInput | ErrorKind::ReadOnlyFilesystem => Ok(()),
        _ => Err(error),
    })
}

fn explain(action: &'static str, path: &Path, cause: io::Error) -> Error {
    match cause.kind() {
        ErrorKind::NotFound => Error::NotFound { dir: path.to_owned() },
        ErrorKind::NotADirectory => Error::NotADirectory { path: path.to_owned() },
        _ => Error::io(action, path, cause),
    }
}

/// Finds the lock in the kernel's list, whose lines read `1: FLOCK ADVISORY WRITE pid file 0 EOF`.
fn holder(directory: &File) -> Option<u32> {
    let metadata = directory.metadata().ok()?;
    let device = metadata.dev();
    let wanted = format!("{:02x}:{:02x}:{}", major(device), minor(device), metadata.ino());
    let locks = fs::read_to_string("/proc/locks").ok()?;
    locks.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "FLOCK", _, _, pid, file, ..] if file == wanted => pid.parse().ok(),
        _ => None,
    })
}
