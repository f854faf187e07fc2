//! The view in a file, for a cluster with one monitor.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::RecvTimeoutError;
use std::time::Duration;

use pandora_control::View;
use pandora_rdma::Readiness;
use rustix::fs::{FsWord, fstatfs};
use rustix::io::Errno;

use super::worker::{self, Request, Worker};
use super::{MemoryStore, Store, StoreEvent, format};

const RETRY_AFTER: Duration = Duration::from_millis(50);
const TMPFS_MAGIC: FsWord = 0x0102_1994;

/// Keeps the view in the file `view` of a directory, which it locks against other monitors.
pub struct FileStore {
    path: PathBuf,
    /// Holds the lock, and makes renames durable.
    directory: File,
    /// Given up for each write, so that connections cannot take the last descriptor.
    spare: Option<File>,
    /// Whether the last write found no descriptor.
    is_starved: bool,
}

impl FileStore {
    /// Opens or creates the store in `directory`, for the monitor at `address`. A file that cannot
    /// be read is an error, and is left as it is.
    pub fn open(directory: &Path, address: &str) -> io::Result<Box<dyn Store>> {
        let path = directory.join("view");
        let directory = lock(directory).map_err(|error| {
            let why =
                format!("cannot keep the monitor's state in {}: {error}", directory.display());
            io::Error::new(error.kind(), why)
        })?;
        let view = load(&path).map_err(|why| {
            io::Error::new(ErrorKind::InvalidData, format!("{} {why}", path.display()))
        })?;
        let spare = directory.try_clone().ok();
        let file = FileStore { path, directory, spare, is_starved: false };
        if fstatfs(&file.directory).is_ok_and(|mount| mount.f_type == TMPFS_MAGIC) {
            let memory = MemoryStore::holding(view, address);
            return Ok(Box::new(Direct { file, memory, unwritten: None }));
        }
        let monitors = vec![address.to_owned()];
        Ok(Box::new(worker::spawn(move |worker, _| {
            worker.tell(StoreEvent::Monitors(monitors));
            file.serve(worker, view)
        })?))
    }

    fn serve(mut self, worker: &mut Worker, mut stored: Option<Arc<View>>) -> Result<(), String> {
        worker.elect(stored.clone());
        let mut unwritten = None;
        loop {
            let patience = if unwritten.is_some() { RETRY_AFTER } else { Duration::MAX };
            match worker.requests.recv_timeout(patience) {
                Ok(Request::Write(spell, view)) if worker.is_current(spell) => {
                    unwritten = Some(view)
                }
                Ok(Request::Resign(spell)) if worker.is_current(spell) => {
                    unwritten = None;
                    worker.depose("it resigned");
                    worker.elect(stored.clone());
                }
                Ok(Request::Stop) | Err(RecvTimeoutError::Disconnected) => return Ok(()),
                _ => {}
            }
            if let Some(view) = &unwritten
                && self.try_replace(view)?
            {
                stored = unwritten.take();
                worker.tell(StoreEvent::Stored);
            }
        }
    }

    /// Returns false, having changed nothing, if there is no descriptor to do it with. No other
    /// failure gets a second try: after a failed sync, nobody knows what the disk has.
    fn try_replace(&mut self, view: &View) -> Result<bool, String> {
        self.spare = None;
        let outcome = self.replace(view);
        self.spare = self.directory.try_clone().ok();
        let errno = outcome.as_ref().err().and_then(Errno::from_io_error);
        let is_starved = matches!(errno, Some(Errno::MFILE | Errno::NFILE));
        let was_starved = std::mem::replace(&mut self.is_starved, is_starved);
        let path = self.path.display();
        if is_starved && !was_starved {
            tracing::warn!(
                "cannot write {path} yet: too few file descriptors; raise the limit with ulimit -n"
            );
        }
        match outcome {
            Err(error) if !is_starved => Err(format!("cannot write {path}: {error}")),
            _ => Ok(!is_starved),
        }
    }

    fn replace(&self, view: &View) -> io::Result<()> {
        let draft = self.path.with_extension("new");
        let mut file = File::create(&draft)?;
        file.write_all(&format::encode(view))?;
        file.sync_data()?;
        fs::rename(draft, &self.path)?;
        self.directory.sync_all()
    }
}

/// A file in memory, written on the monitor's own thread. No disk can keep that waiting, and on a
/// busy host it takes longer to wake another thread than to write.
struct Direct {
    file: FileStore,
    memory: MemoryStore,
    /// If there is no descriptor for it, it is tried again at each poll.
    unwritten: Option<Arc<View>>,
}

impl Store for Direct {
    fn poll(&mut self) -> Option<StoreEvent> {
        if let Some(view) = self.unwritten.take() {
            match self.file.try_replace(&view) {
                Ok(true) => self.memory.write(view),
                Ok(false) => self.unwritten = Some(view),
                Err(why) => return Some(StoreEvent::Failed(why)),
            }
        }
        self.memory.poll()
    }

    fn write(&mut self, view: Arc<View>) {
        self.unwritten = self.memory.knows_it_leads().then_some(view);
    }

    fn resign(&mut self) {
        self.unwritten = None;
        self.memory.resign();
    }

    fn readiness(&self) -> Option<Readiness> {
        None
    }

    fn has_event(&self) -> bool {
        self.memory.has_event() || (self.unwritten.is_some() && !self.file.is_starved)
    }
}

fn lock(path: &Path) -> io::Result<File> {
    if !path.exists() {
        fs::create_dir_all(path)?;
        File::open(path.join(".."))?.sync_all()?;
    }
    let directory = File::open(path.join("."))?;
    match directory.try_lock() {
        Ok(()) => Ok(directory),
        Err(TryLockError::WouldBlock) => Err(io::Error::new(
            ErrorKind::ResourceBusy,
            "another monitor is using it; several monitors need --zookeeper",
        )),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn load(path: &Path) -> Result<Option<Arc<View>>, String> {
    match fs::read(path) {
        Ok(bytes) => Ok(Some(Arc::new(format::decode(&bytes)?))),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(format!("cannot be read: {error}")),
    }
}
