//! An archive from start to end: one *term* after another, each under one process id.

use std::convert::identity;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use pandora_control::{ArchiveRequest, FolderId, FolderName, ProcessId, Time, View};
use pandora_txn::{Engine, Notifier, Tx};
use parking_lot::Mutex;

use crate::folder::Folder;
use crate::pace::Pace;
use crate::workers::Pending;
use crate::{Error, Phase, Queue, Signals, Workers, enrol, service};

/// How often an archive that waits for the leader looks whether it should stop.
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// How an archive behaves.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The name of its machine.
    pub host: String,
    /// Names the folder, unless that has a name already. It should be random.
    pub new_id: FolderId,
    /// Whether to load an empty cluster without the peers that have not come.
    pub is_forced: bool,
    /// Whether it belongs to one program, whose process it shares. It then outlasts a failing disk, since
    /// there is nobody to go on without it, and sleeps while the program does.
    pub is_private: bool,
    /// How much the folder may hold beyond what its bound grants for the live data.
    pub allowance_bytes: u64,
    /// Writers are held up while more than this waits for the disk, and sooner if that is slow.
    pub max_backlog_bytes: usize,
    /// The bounds on a *piece*: what is written between two syncs.
    pub piece_bytes: RangeInclusive<usize>,
    /// How long a piece should take. The leader must be much more patient.
    pub piece_time: Duration,
    /// The rest between two sweeps while there are commits, and nobody waits for them.
    pub busy_rest: Duration,
    /// A cut smaller than this, if somebody waits for it, is written by the thread that sweeps. That
    /// saves waking two threads, and holds up the sweeps meanwhile.
    pub in_place_bytes: usize,
    /// The time of day in nanoseconds since 1970, given the engine's time.
    pub time_of_day_ns: fn(Time) -> u64,
}

impl Settings {
    /// The defaults.
    pub fn new(host: String, new_id: FolderId) -> Settings {
        Settings {
            host,
            new_id,
            is_forced: false,
            is_private: false,
            allowance_bytes: 64 << 20,
            max_backlog_bytes: 32 << 20,
            piece_bytes: 64 << 10..=2 << 20,
            piece_time: Duration::from_millis(250),
            busy_rest: Duration::from_millis(5),
            in_place_bytes: 0,
            time_of_day_ns: |_| UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64,
        }
    }
}

/// A folder, and the member that keeps it.
pub struct Archive {
    /// Only jobs of [`Queue::Journal`] lock it, one after another.
    folder: Arc<Mutex<Folder>>,
    pub(crate) name: FolderName,
    pub(crate) settings: Settings,
    pub(crate) workers: Box<dyn Workers>,
    pub(crate) signals: Arc<Signals>,
    pub(crate) pace: Arc<Pace>,
}

/// Why an archive has parted from an engine.
#[derive(Debug, PartialEq)]
pub enum Parting {
    /// It was asked to stop, and has done all that this takes.
    Stopped,
    /// The engine has been shut, for this reason. The archive can go on with another.
    Interrupted(String),
}

/// Why a term has ended early.
pub(crate) enum Setback {
    /// Another term can begin.
    Passing(String),
    Fatal(Error),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Setback {
        Setback::Fatal(error)
    }
}

impl From<pandora_txn::Error> for Setback {
    fn from(error: pandora_txn::Error) -> Setback {
        use pandora_txn::Error::{Conflict, RolledBack, Unavailable, UnknownOutcome};
        match error {
            Conflict(_) | Unavailable(_) | UnknownOutcome(_) | RolledBack => {
                Setback::Passing(error.to_string())
            }
            error => Setback::Fatal(Error::Cluster(error)),
        }
    }
}

/// An archive under one process id. An eviction ends it, since entries may then be missed.
#[derive(Clone, Copy)]
pub(crate) struct Term<'a> {
    pub(crate) archive: &'a Archive,
    pub(crate) engine: &'a Arc<Engine>,
    pub(crate) process: ProcessId,
}

impl Archive {
    /// An archive that has yet to change anything in `folder`.
    pub fn new(
        folder: Folder,
        settings: Settings,
        workers: Box<dyn Workers>,
        signals: Arc<Signals>,
    ) -> Archive {
        let id = folder.identity().map_or(settings.new_id, |identity| FolderId(identity.archive));
        let name = FolderName {
            id,
            host: settings.host.clone(),
            dir: folder.path().display().to_string(),
        };
        let pace = Arc::new(Pace::new(settings.piece_bytes.clone(), settings.piece_time));
        Archive { folder: Arc::new(Mutex::new(folder)), name, settings, workers, signals, pace }
    }

    /// Keeps the folder for the cluster that `engine` joins, in the role of an archive. It first loads
    /// that cluster, if it is empty. After an error the folder has all that was reported to be in it.
    pub async fn serve(&self, engine: &Arc<Engine>) -> Result<Parting, Error> {
        loop {
            engine.note_pulse(None);
            engine.report_as_archive(&self.name, None);
            let why = match engine.membership().await {
                Ok((process, _)) => {
                    let term = Term { archive: self, engine, process };
                    let why = match term.run().await {
                        Ok(()) => return Ok(Parting::Stopped),
                        Err(Setback::Fatal(error)) => return Err(error),
                        Err(Setback::Passing(why)) => why,
                    };
                    if self.signals.is_stopping() && term.is_cluster_empty().await {
                        self.signals.note_all_saved();
                    }
                    if self.signals.has_saved_all() {
                        return Ok(Parting::Stopped);
                    }
                    self.signals.set_phase(Phase::Waiting(why.clone()));
                    term.resign().await;
                    self.await_base_writes().await;
                    why
                }
                Err(error) => error.to_string(),
            };
            if engine.is_shut() {
                return Ok(Parting::Interrupted(why));
            }
            self.signals.set_phase(Phase::Waiting(why));
        }
    }

    /// Waits for the jobs that are under way, and closes the folder.
    pub fn close(self) -> Result<(), Error> {
        drop(self.workers);
        self.folder.lock().close()
    }

    /// Has `work` done on the folder, and then `conclude` on what it returns.
    pub(crate) fn submit<W: 'static, T: Send + 'static>(
        &self,
        notifier: Arc<Notifier>,
        work: impl FnOnce(&mut Folder) -> W + Send + 'static,
        conclude: impl FnOnce(W) -> T + Send + 'static,
    ) -> Pending<T> {
        let folder = self.folder.clone();
        let work = move || work(&mut folder.lock());
        Pending::submit(&*self.workers, Queue::Journal, notifier, work, conclude)
    }

    /// The same for work that is done before this returns. No job may be ahead of it.
    pub(crate) fn run_in_place<T>(&self, work: impl FnOnce(&mut Folder) -> T) -> T {
        assert!(self.workers.is_idle(Queue::Journal));
        work(&mut self.folder.lock())
    }

    /// Waits until nothing more is written to a base that has been given up, so that its file can go.
    pub(crate) async fn await_base_writes(&self) {
        Pending::submit(&*self.workers, Queue::Base, Arc::default(), || (), identity).take().await;
    }

    /// Has `work` done on the folder, after all that was asked for before.
    pub(crate) fn with_folder<T: Send + 'static, F: FnOnce(&mut Folder) -> T + Send + 'static>(
        &self,
        work: F,
    ) -> impl Future<Output = T> + use<T, F> {
        self.submit(Arc::default(), work, identity).take()
    }
}

impl Term<'_> {
    /// Returns once the archive has been asked to stop, and has done all that this takes.
    async fn run(self) -> Result<(), Setback> {
        let enrolment = enrol::enrol(self).await?;
        service::serve(self, enrolment).await
    }

    pub(crate) fn request(self, request: ArchiveRequest) {
        self.engine.report_as_archive(&self.archive.name, Some((self.process, request)));
    }

    /// Fails unless `process` is still this term's id.
    pub(crate) fn confirm(self, process: ProcessId) -> Result<(), Setback> {
        if process == self.process {
            Ok(())
        } else {
            Err(Setback::Passing("it was evicted".into()))
        }
    }

    /// The latest view, as long as the term lasts.
    pub(crate) async fn view(self) -> Result<Arc<View>, Setback> {
        let (process, view) = self.engine.membership().await?;
        self.confirm(process).map(|()| view)
    }

    /// Rests until the view may have changed.
    pub(crate) async fn rest(self) -> Result<(), Setback> {
        Ok(self.engine.nap(LOOK_EVERY).await?)
    }

    /// What to call when a write that begins now has ended well, with its size.
    pub(crate) fn time_write(self) -> impl FnOnce(usize) + Send + use<> {
        let Archive { pace, signals, .. } = self.archive;
        let (pace, signals, engine) = (pace.clone(), signals.clone(), self.engine.clone());
        let began = engine.now();
        move |bytes| {
            pace.note(bytes, began, engine.now());
            signals.count_moved(bytes);
        }
    }

    /// Whether the cluster has yet to be loaded, and so has acknowledged nothing. The view may be old, but
    /// a load ends with a barrier, which waits for this process until its verbs fail.
    async fn is_cluster_empty(self) -> bool {
        let is_empty = async || self.view().await.is_ok_and(|it| it.durability.terms().is_some());
        let probe = async { Tx::begin(self.engine).await?.probe().await };
        is_empty().await && probe.await.is_ok() && is_empty().await
    }

    /// Has the leader evict this id, so that nobody goes on counting on it.
    async fn resign(self) {
        self.request(ArchiveRequest::Resign);
        while self.view().await.is_ok() && self.rest().await.is_ok() {}
    }
}
