//! A directory in memory that crashes and fails on demand, the same way for the same seed.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use super::volatile::{Bytes, Inode, Names, Relink};
use super::{Disk, DiskFile};

/// A simulated disk. Clones are handles to the same disk: give one to a folder, and keep one to
/// break it with. Faults count from 0, so `fail_sync(0)` fails the next sync.
#[derive(Clone)]
pub struct Simulated(Arc<Mutex<State>>);

/// What a simulated disk has been asked to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// All calls, reads included.
    pub operations: u64,
    /// Writes to files.
    pub writes: u64,
    /// The bytes in those writes.
    pub written_bytes: u64,
    /// Syncs of files and of the directory.
    pub syncs: u64,
    /// Changes of a name or of a file's length.
    pub metadata_changes: u64,
}

#[derive(Clone)]
struct State {
    rng: Rng,
    names: Names,
    /// Each open file holds a clone of its token, which keeps it from being forgotten.
    files: BTreeMap<Inode, (Bytes, Arc<()>)>,
    /// Files that were opened before the last restart no longer work.
    restarts: u64,
    counts: Counts,
    capacity_bytes: Option<u64>,
    faults: Faults,
}

/// The counts at which things go wrong.
#[derive(Clone, Default)]
struct Faults {
    write: Option<u64>,
    sync: Option<u64>,
    death: Option<u64>,
}

impl Simulated {
    /// An empty disk.
    pub fn new(seed: u64) -> Simulated {
        Simulated(Arc::new(Mutex::new(State {
            rng: Rng::with_seed(seed),
            names: Names::default(),
            files: BTreeMap::new(),
            restarts: 0,
            counts: Counts::default(),
            capacity_bytes: None,
            faults: Faults::default(),
        })))
    }

    /// An independent copy, unsynced changes included, whose luck follows `seed`.
    pub fn fork(&self, seed: u64) -> Simulated {
        let mut state = self.0.lock().clone();
        state.rng = Rng::with_seed(seed);
        for (_, token) in state.files.values_mut() {
            *token = Arc::default();
        }
        Simulated(Arc::new(Mutex::new(state)))
    }

    /// A power cut: loses, tears and reorders what was not synced, then restarts.
    pub fn crash(&self) {
        let state = &mut *self.0.lock();
        state.names.crash(&mut state.rng);
        for (bytes, _) in state.files.values_mut() {
            bytes.crash(&mut state.rng);
        }
        state.restart();
    }

    /// A new process on the same host: open files stop working and planned faults are called off.
    /// What was not synced is still shown, and still at risk.
    pub fn restart(&self) {
        self.0.lock().restart();
    }

    /// Limits the sum of the files' lengths. `Some(0)` lets nothing grow, and `None` is no limit.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.0.lock().capacity_bytes = bytes;
    }

    /// Fails the `nth` write from now, after a part of it is done.
    pub fn fail_write(&self, nth: u64) {
        let mut state = self.0.lock();
        state.faults.write = Some(state.counts.writes + nth);
    }

    /// Fails the `nth` sync from now. What it left out is lost at the next crash, whatever syncs
    /// come between, although reads show it until then.
    pub fn fail_sync(&self, nth: u64) {
        let mut state = self.0.lock();
        state.faults.sync = Some(state.counts.syncs + nth);
    }

    /// Fails the `nth` operation from now, and all after it until a crash or restart.
    pub fn die_at(&self, nth: u64) {
        let mut state = self.0.lock();
        state.faults.death = Some(state.counts.operations + nth);
    }

    /// Calls off all faults, and the limit on the files' lengths.
    pub fn mend(&self) {
        let mut state = self.0.lock();
        state.faults = Faults::default();
        state.capacity_bytes = None;
    }

    /// The sum of the files' lengths.
    pub fn used_bytes(&self) -> u64 {
        self.0.lock().used_bytes()
    }

    /// The totals so far.
    pub fn counts(&self) -> Counts {
        self.0.lock().counts
    }

    fn operate(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock();
        state.counts.operations += 1;
        if state.faults.death.is_some_and(|death| state.counts.operations > death) {
            return Err(io::Error::other("the simulated disk is dead"));
        }
        Ok(state)
    }

    fn handle(&self, state: &State, inode: Inode) -> Box<dyn DiskFile> {
        let _token = state.files[&inode].1.clone();
        Box::new(OpenFile { disk: self.clone(), inode, restarts: state.restarts, _token })
    }
}

impl State {
    fn restart(&mut self) {
        self.restarts += 1;
        self.faults = Faults::default();
    }

    fn find(&self, name: &str) -> io::Result<Inode> {
        self.names.visible().get(name).copied().ok_or_else(|| ErrorKind::NotFound.into())
    }

    fn bytes(&mut self, inode: Inode) -> &mut Bytes {
        &mut self.files.get_mut(&inode).expect("an open file is never forgotten").0
    }

    fn relink(&mut self, remove: Option<&str>, insert: Option<(&str, Inode)>) {
        self.counts.metadata_changes += 1;
        let remove = remove.map(str::to_owned);
        let insert = insert.map(|(name, inode)| (name.to_owned(), inode));
        self.names.change(Relink { remove, insert });
    }

    /// How long the file may become.
    fn room(&self, inode: Inode) -> u64 {
        let Some(capacity) = self.capacity_bytes else { return u64::MAX };
        self.length(inode) + capacity.saturating_sub(self.used_bytes())
    }

    fn length(&self, inode: Inode) -> u64 {
        self.files[&inode].0.visible().len() as u64
    }

    fn used_bytes(&self) -> u64 {
        self.names.visible().values().map(|&inode| self.length(inode)).sum()
    }

    fn count_sync(&mut self) -> io::Result<()> {
        let fails = self.faults.sync == Some(self.counts.syncs);
        self.counts.syncs += 1;
        if fails { Err(io::Error::other("a simulated sync failed")) } else { Ok(()) }
    }
}

impl Disk for Simulated {
    fn path(&self) -> &Path {
        Path::new("simulated")
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.operate()?.names.visible().keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let mut state = self.operate()?;
        if state.find(name).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let inode = Inode(state.counts.operations);
        state.files.insert(inode, Default::default());
        state.relink(None, Some((name, inode)));
        Ok(self.handle(&state, inode))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let state = self.operate()?;
        Ok(self.handle(&state, state.find(name)?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.operate()?;
        let inode = state.find(from)?;
        state.relink(Some(from), Some((to, inode)));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.operate()?;
        state.find(name)?;
        state.relink(Some(name), None);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.operate()?;
        state.count_sync().inspect_err(|_| state.names.sync_partly(&mut state.rng))?;
        state.names.sync();
        let names = &state.names;
        state.files.retain(|inode, file| Arc::strong_count(&file.1) > 1 || names.may_name(*inode));
        Ok(())
    }
}

struct OpenFile {
    disk: Simulated,
    inode: Inode,
    restarts: u64,
    _token: Arc<()>,
}

impl OpenFile {
    fn operate(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.disk.operate()?;
        if state.restarts != self.restarts {
            return Err(io::Error::other("the file was opened before a simulated restart"));
        }
        Ok(state)
    }
}

impl DiskFile for OpenFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.operate()?.bytes(self.inode).visible().len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut state = self.operate()?;
        let rest = state.bytes(self.inode).visible().get(offset as usize..).unwrap_or_default();
        buffer.copy_from_slice(rest.get(..buffer.len()).ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.operate()?;
        let fails = state.faults.write == Some(state.counts.writes);
        state.counts.writes += 1;
        state.counts.written_bytes += bytes.len() as u64;
        let fitting =
            state.room(self.inode).saturating_sub(offset).min(bytes.len() as u64) as usize;
        let written = if fails { state.rng.usize(..=fitting) } else { fitting };
        let grows = offset as usize + written > state.bytes(self.inode).visible().len();
        state.counts.metadata_changes += u64::from(grows);
        state.bytes(self.inode).write(offset as usize, &bytes[..written]);
        if fails {
            return Err(io::Error::other("a simulated write failed"));
        }
        if written < bytes.len() { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        let mut state = self.operate()?;
        if length > state.room(self.inode) {
            return Err(ErrorKind::StorageFull.into());
        }
        state.counts.metadata_changes += 1;
        state.bytes(self.inode).set_length(length as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.operate()?;
        let outcome = state.count_sync();
        let mut rng = state.rng.fork();
        match outcome {
            Ok(()) => state.bytes(self.inode).sync(),
            Err(_) => state.bytes(self.inode).sync_partly(&mut rng),
        }
        outcome
    }
}
