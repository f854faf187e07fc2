//! All that a `Db` runs inside its own process: a cluster, and perhaps an archive.

mod budget;
mod cluster;
mod server;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use pandora_archive::disk::Directory;
use pandora_archive::folder::Folder;
use pandora_archive::{Phase, load};
use pandora_control::Time;
use pandora_control::io::FolderSocket;
use pandora_txn::{Engine, LEASE, Notifier, Notifiers};

pub(crate) use self::budget::Sharing;
use self::budget::{Budget, Size};
pub(crate) use self::cluster::{LocalCluster, LocalNetwork};
pub use self::server::Server;
use crate::options::LEAST_DEFAULT_CACHE_BYTES;
use crate::services::archivist::{failure, workers};
use crate::services::{Archivist, Door, Host};
use crate::{Db, Error, Options, Result};

/// Its parts end in this order, so that the archive has the last commits before the cluster stops.
pub(crate) struct Embedded {
    door: Option<Door>,
    /// With the path of its folder.
    archivist: Option<(Archivist, PathBuf)>,
    cluster: LocalCluster,
    /// A folder that is only read. Its lock keeps writers from making the data stale.
    _folder: Option<Folder>,
}

impl Embedded {
    fn of(cluster: LocalCluster) -> Embedded {
        Embedded { door: None, archivist: None, cluster, _folder: None }
    }

    /// Tells it of the program's engine, before that has joined.
    pub(crate) fn serve(&mut self, engine: &Arc<Engine>) {
        if let Some((archivist, dir)) = &self.archivist {
            archivist.set_neighbour(engine);
            self.door = self.cluster.open_door(dir, engine);
        }
    }

    /// Like dropping it, but says whether its archive, if it has one, has put all on disk.
    pub(crate) fn close(mut self) -> Result<()> {
        self.door = None;
        self.archivist.take().map_or(Ok(()), |(archivist, _)| archivist.finish())
    }

    /// Starts a cluster, and makes `options` those to join it with.
    pub(crate) fn in_memory(options: &mut Options) -> Result<Embedded> {
        start(Size::Usual, false, options).map(Embedded::of)
    }

    /// Starts a cluster with no archive, joins it with `options`, and loads it from the folder at `path`.
    pub(crate) fn read(path: &Path, mut options: Options) -> Result<Db> {
        let disk = Directory::open_read_only(path).map_err(failure)?;
        let folder = Folder::open(Box::new(disk), 0).map_err(failure)?;
        let contents = folder.contents().map_err(failure)?;
        let cluster = start(Size::Loaded, false, &mut options)?;
        let budget = cluster.budget.clone();
        let db =
            options.join_embedded(Embedded { _folder: Some(folder), ..Embedded::of(cluster) })?;
        if let Some(contents) = &contents {
            let (workers, signals) = (workers(), Arc::default());
            let loaded = db.block_on(load(contents, db.engine(), &workers, &signals));
            loaded.map_err(|error| name_limit(failure(error), &budget))?;
        }
        Ok(db)
    }

    /// The same, with an archive that has loaded `folder` and is current. The folder's socket is to be as its
    /// last host left it.
    pub(crate) fn on_disk(folder: Folder, options: &mut Options) -> Result<Embedded> {
        refuse_peers(&folder)?;
        let dir = folder.path().to_owned();
        // The guests of a host that has died may answer from their caches until their leases end.
        let leases_end = if FolderSocket::is_in(&dir) { Time::real() + LEASE } else { Time(0) };
        let is_server = options.sharing == Sharing::Shared;
        let _busy = is_server.then(|| Door::naming(&dir, Host::Busy));
        let cluster = start(Size::Largest, !folder.is_blank(), options)?;

        let [ours, theirs] = [(); 2].map(|()| Arc::<Notifier>::default());
        let for_archive = Options {
            local: options.local.clone(),
            backlog_bytes: cluster.budget.backlog_bytes(),
            notifiers: Notifiers { own: theirs.clone(), neighbour: Some(ours.clone()) },
            ..Options::new()
        };
        options.notifiers = Notifiers { own: ours, neighbour: Some(theirs) };
        let monitors = vec![LocalCluster::ADDRESS.into()];
        let archivist = Archivist::start(folder, monitors, for_archive, false)?;
        let archivist = await_current(archivist).map_err(|it| name_limit(it, &cluster.budget))?;
        std::thread::sleep(leases_end - Time::real());
        Ok(Embedded { archivist: Some((archivist, dir)), ..Embedded::of(cluster) })
    }
}

/// Adds to the error of a load the limit that has kept the cluster from growing, if one has.
fn name_limit(error: Error, budget: &Budget) -> Error {
    match (error, budget.limit_met()) {
        (Error::Unavailable(why), Some(limit)) => Error::Unavailable(format!("{why}: {limit}")),
        (error, _) => error,
    }
}

/// Starts a cluster of the size in `options`, or else of `size`.
fn start(size: Size, awaits_load: bool, options: &mut Options) -> Result<LocalCluster> {
    let cluster = Budget::new(options.embedded_bytes.map_or(size, Size::Given))
        .and_then(|budget| LocalCluster::start(budget, options.sharing, awaits_load))
        .map_err(|error| Error::Unavailable(error.to_string()))?;
    options.local = Some(cluster.network.clone());
    // Whoever has asked for a large cache knows what the data needs.
    let cache_bytes = options.cache_bytes_or_default();
    if options.cache_bytes.is_none_or(|bytes| bytes <= LEAST_DEFAULT_CACHE_BYTES) {
        options.cache_bytes = Some(cache_bytes.min(cluster.budget.cache_bytes()));
    }
    Ok(cluster)
}

/// No other archive can reach a cluster inside this process, so it would wait for ever.
fn refuse_peers(folder: &Folder) -> Result<()> {
    let peers = folder.identity().filter(|_| !folder.is_blank()).map_or(&[][..], |it| &it.peers);
    let Some(peer) = peers.first() else { return Ok(()) };
    Err(Error::Usage(format!(
        "{} has a peer, {} on {}, which may have later commits. Run `pandora up --dir` on it once, and \
         either start that archive and stop it again, or do without it by `pandora rollback --force`",
        folder.path().display(),
        peer.dir,
        peer.host
    )))
}

/// A load takes as long as it takes. Nothing else does, with the whole cluster in this process.
fn await_current(archivist: Archivist) -> Result<Archivist> {
    const PATIENCE: Duration = Duration::from_secs(30);
    let mut phase = Phase::Starting;
    loop {
        match archivist.signals().next_phase(&phase, PATIENCE) {
            Phase::Current => return Ok(archivist),
            Phase::Ended(_) => return Err(archivist.finish().expect_err("nobody has stopped it")),
            Phase::Waiting(why) if phase == Phase::Waiting(why.clone()) => {
                return Err(Error::Unavailable(format!("the archive does not start: {why}")));
            }
            next => phase = next,
        }
    }
}
