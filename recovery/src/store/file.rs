//! The view in a file, for a cluster with one monitor.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pandora_control::View;

use super::worker::{self, Request, Worker};
use super::{Store, StoreEvent, format};

/// Keeps the view in the file `view` of a directory, which it locks against other monitors.
pub struct FileStore {
    path: PathBuf,
    /// Holds the lock, and makes renames durable.
    directory: File,
    view: Option<Arc<View>>,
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
        let (store, monitors) = (FileStore { path, directory, view }, vec![address.to_owned()]);
        Ok(Box::new(worker::spawn(move |worker, _| {
            worker.tell(StoreEvent::Monitors(monitors));
            store.serve(worker)
        })?))
    }

    fn serve(mut self, worker: &mut Worker) -> Result<(), String> {
        worker.elect(self.view.clone());
        loop {
            match worker.requests.recv() {
                Ok(Request::Write(spell, view)) if worker.is_current(spell) => {
                    // There is no second try: after a failed sync, nobody knows what the disk has.
                    self.replace(&view).map_err(|error| {
                        format!("cannot write {}: {error}", self.path.display())
                    })?;
                    self.view = Some(view);
                    worker.tell(StoreEvent::Stored);
                }
                Ok(Request::Resign(spell)) if worker.is_current(spell) => {
                    worker.depose("it resigned");
                    worker.elect(self.view.clone());
                }
                Ok(Request::Stop) | Err(_) => return Ok(()),
                Ok(_) => {}
            }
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
