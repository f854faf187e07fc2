//! An archive on threads of this process, which joins its cluster again whenever it has to.

use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use pandora_archive::disk::Directory;
use pandora_archive::folder::Folder;
use pandora_archive::{Archive, Parting, Phase, Settings, Signals, Threads};
use pandora_control::{FolderId, Role, Time, host_name};
use pandora_txn::Engine;
use parking_lot::Mutex;

use crate::runtime::{self, Runtime};
use crate::{Error, Options, Result};

/// The rest before it joins again.
const REJOIN_AFTER: Duration = Duration::from_millis(20);
/// How often a stop looks whether the archive is still on its way.
const WATCH_EVERY: Duration = Duration::from_millis(20);
/// More would only queue for the spill slot.
const MAX_LOADERS: usize = 6;
const IN_PLACE_BYTES: usize = 16 << 10;

/// Opens the folder at `path`, which is created if there is none, and changes no file in it.
pub fn open_folder(path: &Path) -> Result<Folder> {
    let seed = runtime::random().map_err(|error| Error::Unavailable(error.to_string()))?;
    let path = std::path::absolute(path)
        .map_err(|error| Error::Usage(format!("{path:?} is no path: {error}")))?;
    Directory::create(&path).and_then(|disk| Folder::open(Box::new(disk), seed)).map_err(failure)
}

fn failure(error: pandora_archive::Error) -> Error {
    use pandora_archive::Error::*;
    match error {
        Damaged { .. } | Missing { .. } | Mixed { .. } => Error::Corrupt(error.to_string()),
        NotADirectory { .. } | Foreign { .. } | LaterFormat { .. } => {
            Error::Usage(error.to_string())
        }
        Cluster(error) => error,
        error => Error::Unavailable(error.to_string()),
    }
}

/// Keeps a folder until it is finished or dropped.
pub struct Archivist {
    shared: Arc<Shared>,
    timeout: Duration,
    thread: Option<JoinHandle<Result<()>>>,
}

#[derive(Default)]
struct Shared {
    signals: Arc<Signals>,
    /// The engine that the archive has now.
    engine: Mutex<Option<Arc<Engine>>>,
    /// The program's, if it shares this process.
    neighbour: Mutex<Option<Arc<Engine>>>,
}

impl Archivist {
    /// Starts the archive of `folder`, for the cluster of `monitors`.
    pub fn start(
        folder: Folder,
        monitors: Vec<String>,
        mut options: Options,
        is_forced: bool,
    ) -> Result<Archivist> {
        let unavailable =
            |error: std::io::Error| Error::Unavailable(format!("cannot start an archive: {error}"));
        let new_id = FolderId(runtime::random().map_err(unavailable)?);
        let loaders = thread::available_parallelism().map_or(1, usize::from).clamp(2, MAX_LOADERS);
        // No other process can be held up.
        let in_place_bytes = if options.chimes.neighbour.is_some() { IN_PLACE_BYTES } else { 0 };
        let settings =
            Settings { is_forced, loaders, in_place_bytes, ..Settings::new(host_name(), new_id) };
        let workers = Threads::start(|engine, task| runtime::block_on(engine.any_lane(), task))
            .map_err(unavailable)?;
        options.role = Role::Archive;
        options.sync_commits = None;
        // It reads each row once, but goes down the trees often.
        options.cache_bytes = 4 << 20;
        let timeout = options.timeout;
        let shared = Arc::<Shared>::default();
        let kept = shared.clone();
        let keep = move || {
            let archive = Archive::new(folder, settings, Box::new(workers), kept.signals.clone());
            let served = kept.serve(&archive, &monitors, &options);
            let outcome = served.and(archive.close().map_err(failure));
            kept.signals.set_phase(Phase::Ended(outcome.as_ref().err().map(ToString::to_string)));
            outcome
        };
        let thread = thread::Builder::new()
            .name("pandora-archive".into())
            .spawn(keep)
            .map_err(unavailable)?;
        Ok(Archivist { shared, timeout, thread: Some(thread) })
    }

    /// What the archive is doing.
    pub fn signals(&self) -> &Signals {
        &self.shared.signals
    }

    /// Has `engine` told of the archive's failure, so that its errors can name the cause.
    pub(crate) fn set_neighbour(&self, engine: &Arc<Engine>) {
        *self.shared.neighbour.lock() = Some(engine.clone());
    }

    /// Puts on disk all that has been acknowledged, unless the archive has failed or the cluster does not
    /// answer, and closes the folder.
    pub fn finish(mut self) -> Result<()> {
        self.stop()
    }

    fn stop(&mut self) -> Result<()> {
        let Some(thread) = self.thread.take() else { return Ok(()) };
        let signals = self.signals();
        signals.stop();
        let deadline = Time::real() + self.timeout;
        let mut phase = signals.phase();
        while !matches!(phase, Phase::Ended(_)) && !thread.is_finished() {
            if let Some(engine) = &*self.shared.engine.lock() {
                engine.chime().ring();
                if Time::real() > deadline {
                    engine.shut("the cluster has not answered within the time-out");
                } else if !matches!(phase, Phase::Current | Phase::Copying) {
                    engine.shut("it was stopped");
                }
            }
            phase = signals.next_phase(&phase, WATCH_EVERY);
        }
        thread.join().unwrap_or_else(|_| Err(Error::Unavailable("the archive has panicked".into())))
    }
}

impl Shared {
    fn serve(&self, archive: &Archive, monitors: &[String], options: &Options) -> Result<()> {
        loop {
            let started = Runtime::start(options, monitors, None);
            let (engine, _runtime) =
                started.map_err(|error| Error::Unavailable(error.to_string()))?;
            *self.engine.lock() = Some(engine.clone());
            match runtime::block_on(engine.any_lane(), archive.serve(&engine)) {
                Ok(Parting::Drained) => return Ok(()),
                Ok(Parting::Undrained(why)) => {
                    return Err(Error::Unavailable(format!(
                        "the last commits may not be on disk: {why}"
                    )));
                }
                Ok(Parting::Interrupted(_)) if self.signals.is_stopping() => return Ok(()),
                Ok(Parting::Interrupted(why)) => self.signals.set_phase(Phase::Waiting(why)),
                Err(error) => {
                    // This comes before the archive leaves, which is what makes calls fail.
                    self.neighbour
                        .lock()
                        .iter()
                        .for_each(|engine| engine.set_archive_trouble(error.to_string()));
                    return Err(failure(error));
                }
            }
            thread::sleep(REJOIN_AFTER);
        }
    }
}

impl Drop for Archivist {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            tracing::error!(%error, "the archive has failed");
        }
    }
}
