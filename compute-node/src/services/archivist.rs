//! An archive on threads of this process, which joins its cluster again whenever it has to.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use pandora_archive::disk::Directory;
use pandora_archive::folder::Folder;
use pandora_archive::{Archive, Parting, Phase, Settings, Signals, Stop, Threads};
use pandora_control::io::spawn;
use pandora_control::{FolderId, Role, Time, host_name};
use pandora_txn::Engine;
use parking_lot::Mutex;

use crate::runtime::{self, Runtime};
use crate::{Error, Options, Result};

/// The rest before it joins again.
const REJOIN_AFTER: Duration = Duration::from_millis(20);
/// How often a stop looks whether the archive is still on its way.
const WATCH_EVERY: Duration = Duration::from_millis(20);
/// How long an archive that has been given up gets to end. One that takes longer hangs on its disk.
const LAST_WAIT: Duration = Duration::from_secs(1);
const IN_PLACE_BYTES: usize = 16 << 10;

/// Opens the folder at `path`, which is created if there is none, and changes no file in it.
pub fn open_folder(path: &Path) -> Result<Folder> {
    let path = std::path::absolute(path)
        .map_err(|error| Error::Usage(format!("{path:?} is no path: {error}")))?;
    lock_folder(&path).map_err(failure)
}

pub(crate) fn lock_folder(path: &Path) -> Result<Folder, pandora_archive::Error> {
    let seed = runtime::random()
        .map_err(|error| pandora_archive::Error::Cluster(Error::Unavailable(error.to_string())))?;
    Folder::open(Box::new(Directory::create(path)?), seed)
}

pub(crate) fn failure(error: pandora_archive::Error) -> Error {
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
    dir: String,
    id: FolderId,
    timeout: Duration,
    thread: Option<JoinHandle<Result<()>>>,
}

#[derive(Default)]
struct Shared {
    signals: Arc<Signals>,
    /// The engine that the archive has now.
    engine: Mutex<Option<Arc<Engine>>>,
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
        let id = folder.identity().map_or(new_id, |identity| FolderId(identity.archive));
        let is_private = options.notifiers.neighbour.is_some();
        // No other process can be held up.
        let in_place_bytes = if is_private { IN_PLACE_BYTES } else { 0 };
        let usual = Settings::new(host_name(), new_id);
        let settings = Settings { is_forced, is_private, in_place_bytes, ..usual };
        let dir = folder.path().display().to_string();
        options.role = Role::Archive;
        options.sync_commits = None;
        // It reads each row once, but goes down the trees often.
        options.cache_bytes = Some(4 << 20);
        let max_backlog_bytes = settings.max_backlog_bytes.min(options.backlog_bytes);
        let settings = Settings { max_backlog_bytes, ..settings };
        let timeout = options.timeout;
        let shared = Arc::<Shared>::default();
        let kept = shared.clone();
        let keep = move || {
            let archive = Archive::new(folder, settings, Box::new(workers()), kept.signals.clone());
            let serve = AssertUnwindSafe(|| kept.serve(&archive, &monitors, &options));
            let served = catch_unwind(serve).unwrap_or_else(|_| Err(panicked()));
            let outcome = served.and(archive.close().map_err(failure));
            kept.signals.set_phase(Phase::Ended(outcome.as_ref().err().map(cause_of)));
            outcome
        };
        let thread = spawn("pandora-archive", keep).map_err(unavailable)?;
        Ok(Archivist { shared, dir, id, timeout, thread: Some(thread) })
    }

    /// What the cluster calls its folder.
    pub fn folder_id(&self) -> FolderId {
        self.id
    }

    /// What the archive is doing.
    pub fn signals(&self) -> &Signals {
        &self.shared.signals
    }

    /// Lets `engine` write only while the archive can.
    pub(crate) fn set_neighbour(&self, engine: &Arc<Engine>) {
        engine.depend_on(self.signals().disk.clone());
    }

    /// Puts on disk all that has been acknowledged, for as long as that takes, and closes the folder. It
    /// fails, and says what is lost, if the archive has failed or gets no further within the time-out.
    pub fn finish(mut self) -> Result<()> {
        self.stop()
    }

    fn stop(&mut self) -> Result<()> {
        let Some(thread) = self.thread.take() else { return Ok(()) };
        let signals = &self.shared.signals;
        let has_ended = |phase: &Phase| matches!(phase, Phase::Ended(_)) || thread.is_finished();
        let mut phase = signals.phase();
        // What it has refused or failed to do before it had a folder to keep is an error of its own kind.
        if has_ended(&phase) && !signals.has_counted() {
            return thread.join().unwrap_or_else(|_| Err(panicked()));
        }

        let mut stop = Stop::begin(signals.clone(), self.dir.clone(), self.timeout, Time::real());
        while !has_ended(&phase) && stop.is_getting_on(Time::real()) {
            self.shared.engine.lock().iter().for_each(|engine| engine.notifier().ring());
            phase = signals.next_phase(&phase, WATCH_EVERY);
        }
        if has_ended(&phase) {
            let ending = thread.join().unwrap_or_else(|_| Err(panicked()));
            return stop
                .outcome(ending.err().as_ref().map(cause_of), Time::real())
                .map_err(failure);
        }

        let outcome = stop.outcome(None, Time::real()).map_err(failure);
        let deadline = Time::real() + LAST_WAIT;
        while !has_ended(&phase) && Time::real() < deadline {
            self.shared.engine.lock().iter().for_each(|engine| engine.shut("it was given up"));
            phase = signals.next_phase(&phase, WATCH_EVERY);
        }
        outcome
    }
}

pub(crate) fn workers() -> Threads {
    Threads::new(|engine, task| runtime::block_on(engine.any_lane(), task))
}

fn panicked() -> Error {
    Error::Unavailable("the archive has panicked".into())
}

/// An error's message, to go inside another's.
fn cause_of(error: &Error) -> String {
    if let Error::Unavailable(cause) = error { cause.clone() } else { error.to_string() }
}

impl Shared {
    fn serve(&self, archive: &Archive, monitors: &[String], options: &Options) -> Result<()> {
        loop {
            let started = Runtime::start(options, monitors, None);
            let (engine, _runtime) =
                started.map_err(|error| Error::Unavailable(error.to_string()))?;
            *self.engine.lock() = Some(engine.clone());
            let parting = runtime::block_on(engine.any_lane(), archive.serve(&engine));
            // This comes before the archive leaves, which is what makes calls fail.
            let parting = parting.inspect_err(|error| self.signals.disk.give_up(error.to_string()));
            match parting.map_err(failure)? {
                Parting::Stopped => return Ok(()),
                Parting::Interrupted(why) if self.signals.is_stopping() => {
                    return Err(Error::Unavailable(why));
                }
                Parting::Interrupted(why) => self.signals.set_phase(Phase::Waiting(why)),
            }
            thread::sleep(REJOIN_AFTER);
        }
    }
}

impl Drop for Archivist {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            tracing::error!("{error}");
        }
    }
}
