//! A file that replaces another only once it is whole and synced.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, linkat, open};
use tempfile::{Builder, NamedTempFile};

use crate::interrupt::Litter;

/// The only way to give a nameless file a name, short of being root.
const OWN_FILES: &str = "/proc/self/fd";

/// Only its owner can read it. If it is not published, nothing is left of it.
pub struct Draft {
    pub file: File,
    /// It has none where the file system allows that, so that not even SIGKILL leaves it behind.
    name: Option<Litter>,
    target: PathBuf,
    directory: PathBuf,
}

impl Draft {
    /// Begins a file for `path`. A symbolic link is followed, not replaced.
    pub fn new(path: &Path) -> io::Result<Draft> {
        let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let directory = target.parent().ok_or(io::ErrorKind::IsADirectory)?.to_owned();
        let nameless = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let (file, name) = match open(&directory, nameless, Mode::RUSR | Mode::WUSR) {
            Ok(file) if Path::new(OWN_FILES).exists() => (file.into(), None),
            _ => hidden(|builder| builder.tempfile_in(&directory))
                .map(|(file, name)| (file, Some(name)))?,
        };
        Ok(Draft { file, name, target, directory })
    }

    pub fn publish(self) -> io::Result<()> {
        let Draft { file, name, target, directory } = self;
        file.sync_all()?;
        // A link cannot replace a file, so even a nameless draft goes by way of a hidden name.
        let source = format!("{OWN_FILES}/{}", file.as_raw_fd());
        let link = |to: &Path| Ok(linkat(CWD, &source, CWD, to, AtFlags::SYMLINK_FOLLOW)?);
        let name = match name {
            Some(name) => name,
            None => hidden(|builder| builder.make_in(&directory, link))?.1,
        };
        fs::rename(name.path(), target)?;
        File::open(directory)?.sync_all()
    }
}

fn hidden<F>(
    make: impl FnOnce(&Builder<'_, '_>) -> io::Result<NamedTempFile<F>>,
) -> io::Result<(F, Litter)> {
    Litter::create(|| Ok(make(Builder::new().prefix(".pandora-dump-"))?.keep()?))
}
