//! What a directory shares with its open files: its locks, and what it should hold.
//!
//! Every name is resolved from the open directory, never from its path. So nothing is ever written to
//! another directory that has taken that path.

use std::collections::BTreeMap;
use std::fs::{File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::UNIX_EPOCH;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, Mode, OFlags, Stat, fstat, openat, renameat, stat, statat, unlinkat};
use rustix::io::Errno;

use super::lock;
use crate::Error;

/// NFS keeps a directory's lock to one host, and only a file's holds for all. It is hidden, so that
/// a release which knows nothing of it still takes a folder with no other file for empty.
const LOCK_NAME: &str = ".lock";
/// No file system's times are coarser. Until one is this old, a further change may leave it as it is.
const TIME_GRAIN_S: i128 = 2;

#[derive(Debug)]
pub(super) struct Place {
    /// Absolute, so that a change of the working directory does not move it.
    pub path: PathBuf,
    pub handle: File,
    is_writable: bool,
    /// `None` in a folder that had none, until the first change.
    lock_file: Mutex<Option<File>>,
    expected: Mutex<Expected>,
}

#[derive(Debug, Default)]
struct Expected {
    /// The files that have been opened and not removed, each with the descriptor that writes to it.
    files: BTreeMap<String, Weak<File>>,
    /// The directory's time of change when they were last seen to be there.
    seen_at: Option<(i128, i128)>,
}

impl Place {
    pub fn unlocked(path: PathBuf, handle: File, is_writable: bool) -> Place {
        let (lock_file, expected) = Default::default();
        Place { path, handle, is_writable, lock_file, expected }
    }

    pub fn lock(path: PathBuf, handle: File, is_writable: bool) -> Result<Place, Error> {
        lock::take(&handle, is_writable, &path)?;
        let place = Place::unlocked(path, handle, is_writable);
        match place.take_lock_file() {
            // A reader that cannot lock the file still keeps out the writers of its own host.
            Ok(()) => Ok(place),
            Err(Error::Io { .. }) if !is_writable => Ok(place),
            Err(error) => {
                place.unlock();
                Err(error)
            }
        }
    }

    fn take_lock_file(&self) -> Result<(), Error> {
        let open = |access| self.open(LOCK_NAME, access | OFlags::NOFOLLOW);
        // Only NFS needs more than reading for an exclusive lock.
        let opened = self.is_writable.then(|| open(OFlags::RDWR).ok()).flatten();
        let file = match opened.map_or_else(|| open(OFlags::RDONLY), Ok) {
            Ok(file) => file,
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(()),
            Err(cause) => return Err(Error::io("open", &self.path.join(LOCK_NAME), cause)),
        };
        lock::take(&file, self.is_writable, &self.path)?;
        *self.lock_file.lock() = Some(file);
        Ok(())
    }

    /// Closing is not enough: a child that another thread is starting shares the descriptors.
    pub fn unlock(&self) {
        for file in self.lock_file.lock().iter().chain([&self.handle]) {
            let _ = file.unlock();
        }
    }

    /// Comes before any change. If there was no lock file, whoever creates it is the one writer: what
    /// any other has read of the folder may be out of date.
    pub fn begin_change(&self) -> io::Result<()> {
        if !self.is_writable {
            let why = "the folder was opened only for reading";
            return Err(io::Error::new(ErrorKind::PermissionDenied, why));
        }
        self.check()?;
        let mut lock_file = self.lock_file.lock();
        if lock_file.is_none() {
            let created = self.create_as_owner(LOCK_NAME);
            let locked = created.and_then(|file| Ok(file.try_lock().map(|()| file)?));
            *lock_file = Some(locked.map_err(|cause| match cause.kind() {
                ErrorKind::AlreadyExists | ErrorKind::WouldBlock => {
                    let why = "the folder is in use by a process on another host";
                    io::Error::new(ErrorKind::ResourceBusy, why)
                }
                _ => cause,
            })?);
        }
        Ok(())
    }

    pub fn open(&self, name: &str, flags: OFlags) -> io::Result<File> {
        Ok(openat(&self.handle, name, flags | OFlags::CLOEXEC, Mode::from(0o666))?.into())
    }

    pub fn create(&self, name: &str) -> io::Result<File> {
        self.begin_change()?;
        self.create_as_owner(name)
    }

    /// Creates a file that those can use whose folder this is, whoever runs this and with whatever umask.
    fn create_as_owner(&self, name: &str) -> io::Result<File> {
        let file = self.open(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)?;
        let (folder, made) = (self.handle.metadata()?, file.metadata()?);
        let is_shared = folder.mode() & 0o020 != 0;
        let wanted_mode = if is_shared && made.uid() == 0 { 0o660 } else { 0o600 };
        // Only root may give a file away, and some file systems have neither owners nor modes.
        if made.mode() & wanted_mode != wanted_mode {
            let _ = file.set_permissions(Permissions::from_mode(made.mode() | wanted_mode));
        }
        if made.uid() != folder.uid() || (made.uid() == 0 && made.gid() != folder.gid()) {
            let _ = fchown(&file, Some(folder.uid()), Some(folder.gid()));
        }
        Ok(file)
    }

    pub fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.begin_change()?;
        let files = &mut self.expected.lock().files;
        renameat(&self.handle, from, &self.handle, to)?;
        let writer = files.remove(from).unwrap_or_default();
        files.insert(to.to_owned(), writer);
        Ok(())
    }

    pub fn remove(&self, name: &str) -> io::Result<()> {
        self.begin_change()?;
        self.release(name);
        Ok(unlinkat(&self.handle, name, AtFlags::empty())?)
    }

    /// Undoes [`Place::expect`].
    pub fn release(&self, name: &str) {
        self.expected.lock().files.remove(name);
    }

    pub fn sync(&self) -> io::Result<()> {
        self.handle.sync_all()?;
        self.check()
    }

    /// Notes that the folder must keep this name, and perhaps for the file of a `writer`.
    pub fn expect(&self, name: &str, writer: Option<&Arc<File>>) {
        let files = &mut self.expected.lock().files;
        let known = files.entry(name.to_owned()).or_default();
        if let Some(writer) = writer {
            *known = Arc::downgrade(writer);
        }
    }

    /// Fails unless whoever opened the path now would find these files. While no name in the folder
    /// changes, that takes one `stat` of the path and one of the handle.
    pub fn check(&self) -> io::Result<()> {
        let Some(folder) = found_at(stat(&self.path), Some(&self.handle))? else {
            return Err(lost("the folder was moved, deleted or replaced while it was open".into()));
        };
        let changed_at = (i128::from(folder.st_ctime), i128::from(folder.st_ctime_nsec));
        let mut expected = self.expected.lock();
        if expected.seen_at == Some(changed_at) {
            return Ok(());
        }
        let now_s = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        for (name, writer) in &expected.files {
            let named = statat(&self.handle, name, AtFlags::empty());
            if found_at(named, writer.upgrade().as_deref())?.is_none() {
                return Err(lost(format!(
                    "{name} was moved, deleted or replaced while it was open"
                )));
            }
        }
        let is_settled = changed_at.0 + TIME_GRAIN_S < now_s.into();
        expected.seen_at = is_settled.then_some(changed_at);
        Ok(())
    }
}

/// What a name leads to, unless that is nothing, or another file than the one that is `open`. Some file
/// systems keep the number only of a file that is open.
pub(super) fn found_at(
    named: Result<Stat, Errno>,
    open: Option<&File>,
) -> io::Result<Option<Stat>> {
    let named = match named {
        Err(Errno::NOENT | Errno::NOTDIR) => return Ok(None),
        named => named?,
    };
    let is_same = |open: Stat| (open.st_dev, open.st_ino) == (named.st_dev, named.st_ino);
    Ok(open.map(fstat).transpose()?.is_none_or(is_same).then_some(named))
}

pub(super) fn lost(what: String) -> io::Error {
    io::Error::new(ErrorKind::StaleNetworkFileHandle, what)
}
