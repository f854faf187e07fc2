//! One folder for many processes: joining whoever has it open, or else a server that is started for it.

mod guest;
pub(crate) mod launch;
mod succession;

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

pub(crate) use guest::Guest;
use pandora_archive::disk::Directory;
use pandora_control::io::Secret;
use pandora_control::{FolderId, Time};
pub(crate) use succession::{Succession, on_live};

use crate::errand::Errand;
use crate::services::Host;
use crate::{Db, Error, Options, Result};

/// The rests between two tries double from the first to the second.
const FIRST_REST: Duration = Duration::from_millis(2);
const LONGEST_REST: Duration = Duration::from_millis(100);

/// How a handle has come to its cluster by way of a folder.
#[derive(Clone, Debug)]
pub(crate) struct Visit {
    dir: PathBuf,
    /// If the cluster is inside the folder's host: a connection that ends when that has gone, and keeps a
    /// server from going.
    pub(crate) host: Option<Arc<UnixStream>>,
    /// Gives the folder an address that is text.
    _handle: Option<Arc<File>>,
}

/// Why a try has failed.
enum Setback {
    /// The folder's host is loading it or closing it.
    Busy,
    /// Another try may succeed.
    Passing(Error),
    Lasting(Error),
}

impl Db {
    /// Opens the database in the folder at `path`, which is created if there is none, together with any number of
    /// other processes. Any of them can be killed at any time.
    ///
    /// It joins whoever has the folder open. If nobody has, it runs the [`pandora` command](Options::command)
    /// as a server, which ends a few seconds after its last client. The clients map the server's memory, so a
    /// transaction makes no system call.
    ///
    /// A commit returns when it is on disk. If the server dies, the commits in flight fail with
    /// [`Error::UnknownOutcome`], and the next call starts another. Only what cannot simply run again fails with
    /// [`Error::RolledBack`]: a snapshot, a transaction from [`Db::begin`], a drop, a renaming, a load or a migration.
    /// Without [`Options::sync_commits`] the last commits may be lost, so every call fails so until [`Db::resume`].
    ///
    /// ```no_run
    /// let db = pandora::Db::open_shared("shop.pandora")?;
    /// let visits = db.table::<str, u64>("visits")?;
    /// db.transact(|tx| tx.add(&visits, "/", 1))?;
    /// # Ok::<_, pandora::Error>(())
    /// ```
    pub fn open_shared(path: impl AsRef<Path>) -> Result<Db> {
        Options::new().open_shared(path)
    }

    /// [`Db::open_shared`] for async code.
    pub async fn open_shared_async(path: impl AsRef<Path>) -> Result<Db> {
        Options::new().open_shared_async(path).await
    }
}

impl Options {
    /// [`Db::open_shared`], with these settings. [`Options::embedded_bytes`] counts only if it starts the server.
    pub fn open_shared(mut self, path: impl AsRef<Path>) -> Result<Db> {
        let path = path.as_ref();
        let dir = std::path::absolute(path)
            .map_err(|error| Error::Usage(format!("{path:?} is no path: {error}")))?;
        if self.read_only && !dir.exists() {
            return Err(Error::Unavailable(format!("there is no folder {}", dir.display())));
        }
        let syncs = *self.sync_commits.get_or_insert(true);
        let db = self.join_folder(&dir)?;
        Ok(if syncs { Succession::begin(db) } else { db })
    }

    /// [`Options::open_shared`] for async code.
    pub async fn open_shared_async(self, path: impl AsRef<Path>) -> Result<Db> {
        let path = path.as_ref().to_owned();
        Errand::start(|| self.open_shared(path)).outcome().await
    }

    /// Joins the present host of the folder that these options have visited, if they have.
    pub(crate) fn revisit(&self) -> Option<Result<Db>> {
        Some(self.join_folder(&self.visit.as_ref()?.dir))
    }

    fn join_folder(&self, dir: &Path) -> Result<Db> {
        let mut deadline = Time::real() + self.timeout;
        let mut rest = FIRST_REST;
        loop {
            match self.try_folder(dir) {
                Ok(db) => return Ok(db),
                Err(Setback::Busy) => deadline = Time::real() + self.timeout,
                Err(Setback::Passing(_)) if Time::real() < deadline => {}
                Err(Setback::Passing(error) | Setback::Lasting(error)) => return Err(error),
            }
            thread::sleep(rest);
            rest = LONGEST_REST.min(2 * rest);
        }
    }

    fn try_folder(&self, dir: &Path) -> Result<Db, Setback> {
        let ask = || Host::visit(dir).map_err(|error| cannot_join(dir, &error));
        let host = match ask()? {
            None => launch::start_server(dir, self).and_then(|()| ask())?,
            host => host,
        };
        let joined = match host {
            Some((Host::Program, socket)) => self.join_host(dir, socket),
            Some((Host::Archive(monitors, id), _)) => self.join_cluster(dir, &monitors, id),
            Some((Host::Busy, _)) => return Err(Setback::Busy),
            None => Err(Error::RolledBack),
        };
        joined.map_err(|error| match error {
            Error::RolledBack => Setback::Passing(launch::server_ended(dir)),
            Error::Unavailable(_) => Setback::Passing(error),
            error => Setback::Lasting(error),
        })
    }

    fn join_host(&self, dir: &Path, socket: UnixStream) -> Result<Db> {
        let (address, handle) = match dir.to_str() {
            Some(text) => (text.to_owned(), None),
            None => {
                let handle = File::open(dir).map_err(|error| {
                    Error::Unavailable(format!("cannot open {}: {error}", dir.display()))
                })?;
                (format!("/proc/self/fd/{}", handle.as_raw_fd()), Some(Arc::new(handle)))
            }
        };
        let visit = Visit { dir: dir.into(), host: Some(Arc::new(socket)), _handle: handle };
        Options { visit: Some(visit), ..self.clone() }.join(&[address], None)
    }

    fn join_cluster(&self, dir: &Path, monitors: &[String], id: FolderId) -> Result<Db> {
        let secret = match &self.secret {
            None => Secret::from_env().map_err(|error| Error::Usage(error.to_string()))?,
            given => given.clone(),
        };
        let its_cluster =
            format!("{} is the folder of the cluster at {}", dir.display(), monitors.join(","));
        let status = pandora_recovery::ask_status(monitors, secret.as_ref(), self.timeout)
            .map_err(|error| Error::Unavailable(format!("{its_cluster}: {error}")))?;
        // From another network namespace, the archive's addresses may lead to another cluster.
        if status.archives.iter().all(|archive| archive.report.folder.id != id) {
            return Err(Error::Unavailable(format!(
                "{its_cluster}, but what answers there does not have it"
            )));
        }
        let visit = Visit { dir: dir.into(), host: None, _handle: None };
        Options { visit: Some(visit), secret, ..self.clone() }.join(monitors, None)
    }
}

fn cannot_join(dir: &Path, error: &io::Error) -> Setback {
    let shown = dir.display();
    match error.kind() {
        ErrorKind::PermissionDenied => {
            Setback::Lasting(Error::Usage(format!("only those who may write {shown} can share it")))
        }
        ErrorKind::InvalidData => {
            let holder = match Directory::open_read_only(dir) {
                Err(pandora_archive::Error::InUse { pid: Some(pid), .. }) => {
                    format!("process {pid}")
                }
                _ => "another process".into(),
            };
            Setback::Lasting(Error::Unavailable(format!("{shown} is in use by {holder}: {error}")))
        }
        _ => Setback::Passing(Error::Unavailable(format!("cannot join {shown}: {error}"))),
    }
}
