//! A file of a real directory. It is open only for reading until it is first changed, since most
//! never are, and they may be somebody else's.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{OFlags, fstat};
use rustix::process::{Resource, getrlimit};

use super::place::{Place, found_at, lost};
use crate::disk::DiskFile;

/// Where a file is copied to before the copy replaces it.
const COPY_NAME: &str = ".copy";

pub(super) struct RealFile {
    place: Arc<Place>,
    name: String,
    /// The descriptor, and whether it is open for writing.
    opened: Mutex<(Arc<File>, bool)>,
}

impl RealFile {
    pub fn new(place: Arc<Place>, name: &str, file: Arc<File>, is_writable: bool) -> RealFile {
        RealFile { place, name: name.to_owned(), opened: Mutex::new((file, is_writable)) }
    }

    fn file(&self) -> Arc<File> {
        self.opened.lock().0.clone()
    }

    /// The descriptor with which to change the file up to `end`.
    fn writable(&self, end: u64) -> io::Result<Arc<File>> {
        check_size_limit(end)?;
        let (file, is_writable) = &mut *self.opened.lock();
        if !*is_writable {
            *file = Arc::new(self.reopen(file)?);
            *is_writable = true;
            self.place.expect(&self.name, Some(file));
        }
        Ok(file.clone())
    }

    fn reopen(&self, read: &File) -> io::Result<File> {
        self.place.begin_change()?;
        match self.place.open(&self.name, OFlags::RDWR) {
            Ok(file) if found_at(fstat(&file), Some(read))?.is_some() => Ok(file),
            Ok(_) => Err(lost(format!("{} was replaced while it was open", self.name))),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => self.replace_by_copy(read),
            Err(error) => Err(error),
        }
    }

    /// Whoever may write to a folder can make any file of it their own that they can read.
    fn replace_by_copy(&self, mut original: &File) -> io::Result<File> {
        check_size_limit(original.metadata()?.len())?;
        // A crash may have left one. If it cannot be removed, creating it says so.
        let _ = self.place.remove(COPY_NAME);
        let mut copy = self.place.create(COPY_NAME)?;
        let copied = io::Seek::rewind(&mut original)
            .and_then(|()| io::copy(&mut original, &mut copy))
            .and_then(|_| copy.sync_all())
            .and_then(|()| self.place.rename(COPY_NAME, &self.name));
        if copied.is_err() {
            let _ = self.place.remove(COPY_NAME);
        }
        copied.and_then(|()| self.place.sync()).map(|()| copy)
    }
}

impl DiskFile for RealFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.file().metadata()?.len())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file().read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.writable(offset + bytes.len() as u64)?.write_all_at(bytes, offset)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        let grows = length > self.length()?;
        self.writable(if grows { length } else { 0 })?.set_len(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.file().sync_data()?;
        self.place.check()
    }
}

/// The kernel's own answer to a write beyond the limit is a signal that kills the process.
fn check_size_limit(end: u64) -> io::Result<()> {
    match getrlimit(Resource::Fsize).current {
        Some(limit) if end > limit => Err(io::Error::new(
            ErrorKind::FileTooLarge,
            format!("it would have {end} bytes, and the file size limit (ulimit -f) is {limit}"),
        )),
        _ => Ok(()),
    }
}
