//! A real directory, locked for as long as it is open.

mod file;
mod lock;
mod place;

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{self, Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Access, AtFlags, Dir, OFlags, accessat};
use rustix::io::Errno;

use self::file::RealFile;
use self::place::Place;
use super::{Disk, DiskFile};
use crate::Error;

/// A directory of the file system. Opening it changes nothing, so that works on a full disk.
///
/// Once it is no longer the one at its path, or has lost a file, nobody could open what is written to
/// it. So every sync and every change of names then fails, until that is put right.
#[derive(Debug)]
pub struct Directory(Arc<Place>);

impl Directory {
    /// Like [`Directory::open`], but first creates the directory and any missing parents, durably.
    pub fn create(path: &Path) -> Result<Directory, Error> {
        let path = absolute(path)?;
        create_durably(&path).map_err(|cause| explain("create", &path, cause))?;
        Directory::lock(path, true)
    }

    /// Opens a directory that exists. Fails with [`Error::InUse`] if anybody has it open.
    pub fn open(path: &Path) -> Result<Directory, Error> {
        Directory::lock(absolute(path)?, true)
    }

    /// Opens a directory and refuses every change to it. Readers share it with each other, but
    /// not with a writer, who would remove files under them.
    pub fn open_read_only(path: &Path) -> Result<Directory, Error> {
        Directory::lock(absolute(path)?, false)
    }

    /// The same with no lock, for [`moment_at`](crate::folder::moment_at).
    pub fn open_unlocked(path: &Path) -> Result<Directory, Error> {
        let path = absolute(path)?;
        let handle = open_handle(&path)?;
        Ok(Directory(Arc::new(Place::unlocked(path, handle, false))))
    }

    fn lock(path: PathBuf, is_writable: bool) -> Result<Directory, Error> {
        let handle = open_handle(&path)?;
        if is_writable
            && let Err(cause @ (Errno::ROFS | Errno::ACCESS)) =
                accessat(&handle, ".", Access::WRITE_OK, AtFlags::EACCESS)
        {
            return Err(Error::NotWritable { dir: path, cause: cause.into() });
        }
        Ok(Directory(Arc::new(Place::lock(path, handle, is_writable)?)))
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        self.0.unlock();
    }
}

impl Disk for Directory {
    fn path(&self) -> &Path {
        &self.0.path
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in Dir::read_from(&self.0.handle)? {
            names.push(entry?.file_name().to_string_lossy().into_owned());
        }
        names.retain(|name| name != "." && name != "..");
        names.sort_unstable();
        Ok(names)
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let file = Arc::new(self.0.create(name)?);
        self.0.expect(name, Some(&file));
        Ok(Box::new(RealFile::new(self.0.clone(), name, file, true)))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let file = Arc::new(self.0.open(name, OFlags::RDONLY)?);
        self.0.expect(name, None);
        Ok(Box::new(RealFile::new(self.0.clone(), name, file, false)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name)
    }

    fn release(&self, name: &str) {
        self.0.release(name);
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}

fn open_handle(path: &Path) -> Result<File, Error> {
    // The dot makes this fail on anything but a directory.
    File::open(path.join(".")).map_err(|cause| explain("open", path, cause))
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
