//! What can go wrong with a folder or its disk.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use crate::folder::{FORMAT, Position};

const RESTORE: &str = "restore the whole folder from a backup or from another archive";

/// Why a folder cannot be opened, read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The directory is open elsewhere, in this process or another.
    #[error(
        "{} is in use by {}; close it there, or share it with `open_shared` or `pandora up --dir`",
        dir.display(),
        describe_holder(*pid)
    )]
    InUse {
        /// The directory.
        dir: PathBuf,
        /// Who holds the lock, if the system tells.
        pid: Option<u32>,
    },
    /// The directory does not exist, and was not to be created.
    #[error("there is no folder {}; check the path", dir.display())]
    NotFound {
        /// The directory.
        dir: PathBuf,
    },
    /// The directory was to be opened for writing, and can at most be read.
    #[error(
        "cannot write to {}: {cause}; {}, or only read it, with `Options::read_only`",
        dir.display(),
        remedy(cause)
    )]
    NotWritable {
        /// The directory.
        dir: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// The path, or a part of it, is a file.
    #[error("{} is a file, or lies under one; give the path of a folder", path.display())]
    NotADirectory {
        /// The path as it was given.
        path: PathBuf,
    },
    /// The directory holds no database, and is not empty.
    #[error(
        "{} is not a Pandora folder: it holds {name:?}; give a new or empty folder",
        dir.display()
    )]
    Foreign {
        /// The directory.
        dir: PathBuf,
        /// One of the files in it.
        name: String,
    },
    /// A later release wrote the folder.
    #[error(
        "{} is of format {format}, and this release reads up to {FORMAT}; upgrade Pandora",
        file.display()
    )]
    LaterFormat {
        /// The manifest.
        file: PathBuf,
        /// The format that it states.
        format: u32,
    },
    /// A file that the folder needs is gone.
    #[error("{} is missing; put it back, or {RESTORE}", file.display())]
    Missing {
        /// The file.
        file: PathBuf,
    },
    /// A file is not as it was written.
    #[error("{} is damaged at offset {offset}: {why}; {RESTORE}", file.display())]
    Damaged {
        /// The file.
        file: PathBuf,
        /// Where the damaged part begins, or where the file ends too soon.
        offset: u64,
        /// What is wrong there.
        why: &'static str,
    },
    /// A file is whole, but was not written together with the manifest.
    #[error(
        "{} belongs to another folder, or to another copy of this one; move it away, or {RESTORE}",
        file.display()
    )]
    Mixed {
        /// The file.
        file: PathBuf,
    },
    /// The folder holds the contents of another database.
    #[error(
        "{} holds database {held:016x}, not {offered:016x}; give each database its own folder",
        dir.display()
    )]
    OtherLineage {
        /// The directory.
        dir: PathBuf,
        /// The lineage in the manifest.
        held: u64,
        /// The lineage that was to replace it.
        offered: u64,
    },
    /// A cut's position is before that of the cut which it was to follow.
    #[error(
        "{} has reached {reached}, and cannot go back to {offered}; load the cluster from it",
        dir.display()
    )]
    Backwards {
        /// The directory.
        dir: PathBuf,
        /// The position of the last cut.
        reached: Position,
        /// The position of the refused one.
        offered: Position,
    },
    /// The folder cannot go back to the time that was asked for.
    #[error("{} does not go back so far", dir.display())]
    TooEarly {
        /// The directory.
        dir: PathBuf,
        /// How far it does, in nanoseconds since 1970. `None` if no cut has a time, as in format 1.
        earliest_ns: Option<u64>,
    },
    /// The cluster has, or has had, tables of another database.
    #[error(
        "{} holds another database than this cluster, which has had tables of its own; to load the \
         folder, start a new cluster, and to archive this one, give an empty folder",
        dir.display()
    )]
    OtherCluster {
        /// The directory.
        dir: PathBuf,
    },
    /// The cluster was loaded from a folder that lacks some of what this one has.
    #[error(
        "{} may have commits that this cluster lacks, because that was loaded from a folder which was \
         behind it; keep them with `pandora dump --dir`, and give this archive an empty folder",
        dir.display()
    )]
    Ahead {
        /// The directory.
        dir: PathBuf,
    },
    /// The contents do not fit in the cluster.
    #[error(
        "the cluster is too small for {}: it was full after {percent}% of the data; give it more memory",
        dir.display()
    )]
    TooSmall {
        /// The directory.
        dir: PathBuf,
        /// How far the load had come.
        percent: u64,
    },
    /// The cluster has refused something that trying again would not mend.
    #[error("{0}")]
    Cluster(pandora_txn::Error),
    /// The disk, or the user's quota, has no room.
    #[error(
        "cannot {action} {}: the disk is full; free some space",
        path.display()
    )]
    Full {
        /// What was tried.
        action: &'static str,
        /// The file or directory.
        path: PathBuf,
    },
    /// The system reported some other failure.
    #[error("cannot {action} {}: {cause}; {}", path.display(), remedy(cause))]
    Io {
        /// What was tried.
        action: &'static str,
        /// The file or directory.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// An archive has stopped, and its folder lacks commits that were acknowledged.
    #[error("{} lacks {lost}: {cause}", dir.display())]
    Unsaved {
        /// The directory.
        dir: PathBuf,
        /// Which commits.
        lost: String,
        /// Why they could not be written.
        cause: String,
    },
    /// An earlier change failed, so nobody knows what the disk holds until it is read again.
    #[error("the folder has stopped after an earlier failure: {first}")]
    Stopped {
        /// The message of that failure.
        first: String,
    },
}

impl Error {
    pub(crate) fn io(action: &'static str, path: &Path, cause: io::Error) -> Error {
        let path = path.to_owned();
        match cause.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Error::Full { action, path },
            _ => Error::Io { action, path, cause },
        }
    }
}

fn describe_holder(pid: Option<u32>) -> String {
    match pid {
        Some(pid) if pid == std::process::id() => format!("this process ({pid})"),
        Some(pid) => format!("process {pid}"),
        None => "another process".to_owned(),
    }
}

fn remedy(cause: &io::Error) -> &'static str {
    match cause.kind() {
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
            "check its owner, its permissions and how it is mounted"
        }
        ErrorKind::FileTooLarge => "raise the limit, or use a file system that takes larger files",
        ErrorKind::StaleNetworkFileHandle => "put it back",
        ErrorKind::ResourceBusy => "close it there, then open the folder again",
        ErrorKind::OutOfMemory => "open the folder on a host with more free memory",
        _ if Errno::from_io_error(cause) == Some(Errno::MFILE) => {
            "raise the limit on file descriptors with ulimit -n"
        }
        _ => "check the disk and the process's limits",
    }
}
