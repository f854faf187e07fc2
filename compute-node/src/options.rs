//! Settings, and joining a cluster with them.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pandora_control::Role;
use pandora_control::io::Secret;
use pandora_soft_rdma::Room;
use pandora_txn::{Notifiers, Tx};

use crate::embedded::{Embedded, LocalCluster, LocalNetwork, Sharing};
use crate::runtime::Runtime;
use crate::services::open_folder;
use crate::shared::Visit;
use crate::{Db, Error, Result};

/// How often a new member tries its links before it gives up.
const LINK_ATTEMPTS: usize = 3;
/// By default the cache may take this share of the memory that the process can get, and no less than so much.
const CACHE_DIVISOR: u64 = 16;
pub(crate) const LEAST_DEFAULT_CACHE_BYTES: usize = 64 << 20;

/// Settings for a [`Db`].
///
/// ```no_run
/// # use std::time::Duration;
/// let db = pandora::Options::new().timeout(Duration::from_secs(2)).connect("127.0.0.1:7400")?;
/// # Ok::<_, pandora::Error>(())
/// ```
///
/// On the `verbs` transport the device, port and GID are chosen automatically. The environment
/// variables `PANDORA_RDMA_DEVICE`, `PANDORA_RDMA_PORT` and `PANDORA_RDMA_GID_INDEX` override that.
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) timeout: Duration,
    pub(crate) cache_bytes: Option<usize>,
    pub(crate) secret: Option<Secret>,
    pub(crate) stall_on_dead_owner: bool,
    pub(crate) role: Role,
    pub(crate) embedded_bytes: Option<u64>,
    pub(crate) sync_commits: Option<bool>,
    pub(crate) read_only: bool,
    pub(crate) caches_values: bool,
    pub(crate) notifiers: Notifiers,
    /// Set if the cluster is inside this process.
    pub(crate) local: Option<LocalNetwork>,
    /// Whether the guests of such a cluster map its memory.
    pub(crate) sharing: Sharing,
    /// Set for a shared open.
    pub(crate) visit: Option<Visit>,
    pub(crate) command: Option<PathBuf>,
    /// For an archive: the most that may wait for its disk, if memory is scarce.
    pub(crate) backlog_bytes: usize,
}

impl Default for Options {
    fn default() -> Options {
        Options::new()
    }
}

impl Options {
    /// The defaults.
    pub fn new() -> Options {
        Options {
            timeout: Duration::from_secs(10),
            cache_bytes: None,
            secret: None,
            stall_on_dead_owner: false,
            role: Role::Client,
            embedded_bytes: None,
            sync_commits: None,
            read_only: false,
            caches_values: true,
            notifiers: Notifiers::default(),
            local: None,
            sharing: Sharing::Private,
            visit: None,
            command: None,
            backlog_bytes: usize::MAX,
        }
    }

    /// The longest that a call waits for any one thing, and that conflicts are retried. The default
    /// is 10 s. It does not limit how long a transaction that makes progress may take.
    pub fn timeout(self, timeout: Duration) -> Options {
        Options { timeout, ..self }
    }

    /// The most memory for cached record addresses and tree nodes. It is taken as it is needed: some
    /// 32 bytes for each record that is read. The default is a sixteenth of what the host, the container and the
    /// process's limits leave, and 64 MiB at least.
    pub fn cache_bytes(self, cache_bytes: usize) -> Options {
        Options { cache_bytes: Some(cache_bytes), ..self }
    }

    pub(crate) fn cache_bytes_or_default(&self) -> usize {
        let share = || Room::now(0).map_or(0, |room| (room.bytes / CACHE_DIVISOR) as usize);
        let bytes = self.cache_bytes.unwrap_or_else(|| share().max(LEAST_DEFAULT_CACHE_BYTES));
        bytes.min(u32::MAX as usize * 16)
    }

    /// The cluster's secret. The default is `$PANDORA_SECRET`, or the contents of the file that
    /// `$PANDORA_SECRET_FILE` names, or none.
    pub fn secret(self, secret: impl AsRef<[u8]>) -> Options {
        Options { secret: Some(Secret::new(secret)), ..self }
    }

    /// What a transaction does when it meets the latch of a process that is being recovered: wait for
    /// the recovery and keep its own latches, or, by default, release them while it waits.
    pub fn stall_on_dead_owner(self, stall_on_dead_owner: bool) -> Options {
        Options { stall_on_dead_owner, ..self }
    }

    /// What the memory node inside this process may grow to. The default is most of what the
    /// host, the container and the process's limits leave, and for [`Options::embedded`] 1 GiB at most.
    pub fn embedded_bytes(self, embedded_bytes: u64) -> Options {
        Options { embedded_bytes: Some(embedded_bytes), ..self }
    }

    /// Whether a commit waits for the disk as well as for the replicas. A transaction that writes nothing
    /// then waits until what it read is on disk. The default is true for [`Options::open`] and
    /// [`Options::open_shared`], and false for [`Options::connect`], where it needs an archive.
    ///
    /// A commit that has waited for the disk in vain fails with [`Error::UnknownOutcome`].
    pub fn sync_commits(self, sync_commits: bool) -> Options {
        Options { sync_commits: Some(sync_commits), ..self }
    }

    /// Whether every write is to fail, with [`Error::Usage`]. [`Options::open`] then changes no byte of the
    /// folder, which must exist, and works on a read-only mount. Any number of readers can have a folder
    /// at once, but no writer beside them.
    pub fn read_only(self, read_only: bool) -> Options {
        Options { read_only, ..self }
    }

    /// The `pandora` command with which [`Options::open_shared`] starts a server. The default is
    /// `$PANDORA_COMMAND`, or else the one on the `PATH`.
    pub fn command(self, command: impl Into<PathBuf>) -> Options {
        Options { command: Some(command.into()), ..self }
    }

    /// [`Db::connect`], with these settings.
    pub fn connect(mut self, addresses: &str) -> Result<Db> {
        let monitors: Vec<String> =
            addresses.split(',').map(|address| address.trim().into()).collect();
        if monitors.iter().any(|address| address.is_empty() || address.starts_with('/')) {
            let message =
                format!("{addresses:?} is not a list of monitors such as \"127.0.0.1:7400\"");
            return Err(Error::Usage(message));
        }
        if self.secret.is_none() {
            self.secret = Secret::from_env().map_err(|error| Error::Usage(error.to_string()))?;
        }
        self.join(&monitors, None)
    }

    /// [`Db::embedded`], with these settings.
    pub fn embedded(mut self) -> Result<Db> {
        if self.sync_commits == Some(true) {
            return Err(Error::Usage(
                "`embedded` has no disk to sync commits to; use `open`".into(),
            ));
        }
        let embedded = Embedded::in_memory(&mut self)?;
        self.join_embedded(embedded).inspect(|db| self.restrict(db))
    }

    /// [`Db::open`], with these settings.
    pub fn open(mut self, path: impl AsRef<Path>) -> Result<Db> {
        if self.read_only {
            // All that it can read is on disk already.
            self.sync_commits = None;
            return Embedded::read(path.as_ref(), self.clone()).inspect(|db| self.restrict(db));
        }
        self.sync_commits.get_or_insert(true);
        let embedded = Embedded::on_disk(open_folder(path.as_ref())?, &mut self)?;
        self.join_embedded(embedded)
    }

    fn restrict(&self, db: &Db) {
        if self.read_only {
            let refusal = "the database was opened with `read_only`, and cannot be written";
            db.engine().refuse_writes(&Error::Usage(refusal.into()));
        }
    }

    pub(crate) fn join_embedded(&self, embedded: Embedded) -> Result<Db> {
        let monitors = [LocalCluster::ADDRESS.into()];
        self.join(&monitors, Some(embedded))
    }

    pub(crate) fn join(&self, monitors: &[String], embedded: Option<Embedded>) -> Result<Db> {
        let db = self.start(monitors, embedded)?;
        db.block_on(try_links(&db))?;
        Ok(db)
    }

    /// A handle that has yet to join.
    pub(crate) fn start(&self, monitors: &[String], embedded: Option<Embedded>) -> Result<Db> {
        let mut options = self.clone();
        let is_embedded = embedded.is_some();
        if !is_embedded {
            // Two handles that are made with the same options are not neighbours.
            options.notifiers = Notifiers::default();
        }
        let (engine, runtime) =
            Runtime::start(&options, monitors, embedded).map_err(unavailable)?;
        let db = Db::new(engine, Some(runtime));
        // An embedded cluster may have yet to be loaded through this handle.
        if !is_embedded {
            self.restrict(&db);
        }
        Ok(db)
    }
}

/// Waits until `db` is a member. One that cannot open links would be evicted and rejoin for ever. One
/// failure proves nothing, since a memory node may just have died.
pub(crate) async fn try_links(db: &Db) -> Result<()> {
    let mut failure = None;
    for _ in 0..LINK_ATTEMPTS {
        match async { Tx::begin(db.engine()).await?.probe().await }.await {
            Ok(()) => return Ok(()),
            Err(Error::Conflict(_)) => failure = db.engine().take_link_error(),
            Err(error) => return Err(error),
        }
        if failure.is_none() {
            break;
        }
    }
    failure.map_or(Ok(()), |failure| Err(Error::Unavailable(failure)))
}

fn unavailable(error: io::Error) -> Error {
    Error::Unavailable(error.to_string())
}
