//! The disk as a folder uses it: errors name their file, and once a change has failed, no file that is
//! open is changed again.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use crate::Error;
use crate::disk::{Disk, DiskFile};

/// The first failed change, shared by a directory and all its open files.
#[derive(Clone, Default)]
struct Fuse(Arc<OnceLock<String>>);

impl Fuse {
    fn check(&self) -> Result<(), Error> {
        self.0.get().map_or(Ok(()), |first| Err(Error::Stopped { first: first.clone() }))
    }

    fn guard<T>(
        &self,
        action: &'static str,
        path: &Path,
        change: impl FnOnce() -> io::Result<T>,
    ) -> Result<T, Error> {
        self.check()?;
        change().map_err(|cause| {
            let error = Error::io(action, path, cause);
            self.0.get_or_init(|| error.to_string());
            error
        })
    }
}

#[derive(Clone)]
pub(super) struct Files {
    disk: Arc<dyn Disk>,
    fuse: Fuse,
    /// Files that are kept open, so that they can be read even if their names go.
    pinned: Arc<BTreeMap<String, Arc<dyn DiskFile>>>,
}

impl Files {
    pub fn new(disk: Box<dyn Disk>) -> Files {
        Files { disk: disk.into(), fuse: Fuse::default(), pinned: Arc::default() }
    }

    /// The same, with these files pinned.
    pub fn pin(&self, names: impl Iterator<Item = String>) -> Result<Files, Error> {
        let pinned = names.map(|name| self.open(&name).map(|file| (name, file.inner)));
        Ok(Files { pinned: Arc::new(pinned.collect::<Result<_, _>>()?), ..self.clone() })
    }

    pub fn dir(&self) -> &Path {
        self.disk.path()
    }

    pub fn check_not_stopped(&self) -> Result<(), Error> {
        self.fuse.check()
    }

    /// Allows changes again, but only through files that are opened from now on.
    pub fn start_afresh(&mut self) {
        let old = std::mem::take(&mut self.fuse);
        old.0.get_or_init(|| "the file was given up".into());
    }

    /// Fails if the directory is no longer the one at its path.
    pub fn check_in_place(&self) -> Result<(), Error> {
        self.disk.sync().map_err(|cause| Error::io("sync", self.dir(), cause))
    }

    pub fn list(&self) -> Result<Vec<String>, Error> {
        self.disk.list().map_err(|cause| Error::io("list", self.dir(), cause))
    }

    pub fn open(&self, name: &str) -> Result<File, Error> {
        let path = self.dir().join(name);
        match self.pinned.get(name).cloned().map_or_else(|| self.disk.open(name).map(Arc::from), Ok)
        {
            Ok(inner) => Ok(File { inner, path, fuse: self.fuse.clone() }),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Err(Error::Missing { file: path }),
            Err(cause) => Err(Error::io("open", &path, cause)),
        }
    }

    pub fn create(&self, name: &str) -> Result<File, Error> {
        let path = self.dir().join(name);
        let inner = self.fuse.guard("create", &path, || self.disk.create(name))?.into();
        Ok(File { inner, path, fuse: self.fuse.clone() })
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<(), Error> {
        self.fuse.guard("replace", &self.dir().join(to), || self.disk.rename(from, to))
    }

    pub fn remove(&self, name: &str) -> Result<(), Error> {
        self.fuse.guard("remove", &self.dir().join(name), || self.disk.remove(name))
    }

    pub fn release(&self, name: &str) {
        self.disk.release(name);
    }

    pub fn remove_all(&self, is_unwanted: impl Fn(&str) -> bool) -> Result<(), Error> {
        let names = self.fuse.guard("list", self.dir(), || self.disk.list())?;
        names.iter().filter(|name| is_unwanted(name)).try_for_each(|name| self.remove(name))
    }

    pub fn sync(&self) -> Result<(), Error> {
        self.fuse.guard("sync", self.dir(), || self.disk.sync())
    }
}

pub(super) struct File {
    inner: Arc<dyn DiskFile>,
    path: PathBuf,
    fuse: Fuse,
}

impl File {
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn damaged(&self, offset: u64, why: &'static str) -> Error {
        Error::Damaged { file: self.path.clone(), offset, why }
    }

    pub fn check_not_stopped(&self) -> Result<(), Error> {
        self.fuse.check()
    }

    pub fn mixed(&self) -> Error {
        Error::Mixed { file: self.path.clone() }
    }

    pub fn length(&self) -> Result<u64, Error> {
        self.inner.length().map_err(|cause| Error::io("read", &self.path, cause))
    }

    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Error> {
        self.inner.read_at(offset, buffer).map_err(|cause| match cause.kind() {
            ErrorKind::UnexpectedEof => self.damaged(offset, "the file has been cut short"),
            _ => Error::io("read", &self.path, cause),
        })
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        self.fuse.guard("write", &self.path, || self.inner.write_at(offset, bytes))
    }

    pub fn set_length(&self, length: u64) -> Result<(), Error> {
        self.fuse.guard("resize", &self.path, || self.inner.set_length(length))
    }

    pub fn sync(&self) -> Result<(), Error> {
        self.fuse.guard("sync", &self.path, || self.inner.sync())
    }
}
