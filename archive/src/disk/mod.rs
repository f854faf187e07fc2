//! One directory of files: the real thing, or a simulation that loses what was not synced.

mod directory;
mod simulated;
mod volatile;

use std::io;
use std::path::Path;

pub use directory::Directory;
pub use simulated::{Counts, Simulated};

/// One directory. Every call blocks. A change of names may be lost in a power cut, whatever
/// becomes of the changes around it, until [`Disk::sync`] has returned.
pub trait Disk: Send + Sync {
    /// What to call the directory in messages.
    fn path(&self) -> &Path;

    /// The names of all entries, in ascending order.
    fn list(&self) -> io::Result<Vec<String>>;

    /// Creates an empty file. Fails if the name is taken.
    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;

    /// Opens a file that exists, and changes nothing.
    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;

    /// Renames a file in one step, replacing any that is called `to`.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Removes a name. Whoever has the file open can go on using it.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// Says that nothing depends on a file any more, so that it is no fault if somebody else removes it.
    fn release(&self, _name: &str) {}

    /// Makes all earlier changes of names durable.
    fn sync(&self) -> io::Result<()>;
}

/// An open file. Any part of a change may be lost until [`DiskFile::sync`] has returned.
pub trait DiskFile: Send + Sync {
    /// The length in bytes.
    fn length(&self) -> io::Result<u64>;

    /// Fills all of `buffer`, or fails.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Writes all of `bytes`. If it fails, it may have written some.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Truncates the file, or extends it with a hole that reads as zeros.
    fn set_length(&self, length: u64) -> io::Result<()>;

    /// Makes earlier writes and the length durable. If it fails, those writes may never reach the
    /// disk, even though reads show them and a later sync succeeds.
    fn sync(&self) -> io::Result<()>;
}
