//! A file and a directory as a page cache sees them: what reads show, what the disk holds, and
//! the changes that lie between the two.

use std::collections::BTreeMap;

use fastrand::Rng;

const SECTOR_BYTES: usize = 512;

#[derive(Clone, Default)]
pub(super) struct Bytes {
    visible: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Edit>,
}

#[derive(Clone)]
enum Edit {
    Write { offset: usize, bytes: Vec<u8> },
    SetLength(usize),
}

impl Bytes {
    pub fn visible(&self) -> &[u8] {
        &self.visible
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        overwrite(&mut self.visible, offset, bytes);
        self.unsynced.push(Edit::Write { offset, bytes: bytes.to_vec() });
    }

    pub fn set_length(&mut self, length: usize) {
        self.visible.resize(length, 0);
        self.unsynced.push(Edit::SetLength(length));
    }

    pub fn sync(&mut self) {
        for edit in self.unsynced.drain(..) {
            match edit {
                Edit::Write { offset, bytes } => overwrite(&mut self.durable, offset, &bytes),
                Edit::SetLength(length) => self.durable.resize(length, 0),
            }
        }
        self.durable.resize(self.visible.len(), 0);
    }

    /// Each change meets its own fate, so a later one can outlive an earlier one.
    pub fn sync_partly(&mut self, rng: &mut Rng) {
        for edit in self.unsynced.drain(..) {
            match edit {
                Edit::Write { offset, bytes } => tear(&mut self.durable, offset, &bytes, rng),
                Edit::SetLength(length) if rng.bool() => self.durable.resize(length, 0),
                Edit::SetLength(_) => {}
            }
        }
    }

    pub fn crash(&mut self, rng: &mut Rng) {
        self.sync_partly(rng);
        self.visible.clone_from(&self.durable);
    }
}

fn overwrite(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    if bytes.is_empty() {
        return;
    }
    let end = offset + bytes.len();
    file.resize(end.max(file.len()), 0);
    file[offset..end].copy_from_slice(bytes);
}

/// Writes nothing, everything, some sectors, the first bytes, or all but a run of bytes.
fn tear(file: &mut Vec<u8>, offset: usize, bytes: &[u8], rng: &mut Rng) {
    let mut keep = |from: usize, to: usize| overwrite(file, offset + from, &bytes[from..to]);
    match rng.u8(..5) {
        0 => {}
        1 => keep(0, bytes.len()),
        2 => {
            let mut from = 0;
            while from < bytes.len() {
                let to = bytes.len().min(from + SECTOR_BYTES - (offset + from) % SECTOR_BYTES);
                if rng.bool() {
                    keep(from, to);
                }
                from = to;
            }
        }
        3 => keep(0, rng.usize(..=bytes.len())),
        _ => {
            let gap = rng.usize(..=bytes.len());
            keep(0, gap);
            keep(rng.usize(gap..=bytes.len()), bytes.len());
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Inode(pub u64);

#[derive(Clone, Default)]
pub(super) struct Names {
    visible: BTreeMap<String, Inode>,
    durable: BTreeMap<String, Inode>,
    unsynced: Vec<Relink>,
}

/// One atomic change of a directory. A rename has both parts.
#[derive(Clone)]
pub(super) struct Relink {
    pub remove: Option<String>,
    pub insert: Option<(String, Inode)>,
}

impl Relink {
    fn apply(&self, names: &mut BTreeMap<String, Inode>) {
        if let Some(name) = &self.remove {
            names.remove(name);
        }
        names.extend(self.insert.clone());
    }
}

impl Names {
    pub fn visible(&self) -> &BTreeMap<String, Inode> {
        &self.visible
    }

    /// Whether the file has a name now, or could have one after a crash.
    pub fn may_name(&self, inode: Inode) -> bool {
        let inserted = self.unsynced.iter().filter_map(|relink| relink.insert.as_ref());
        let settled = self.visible.values().chain(self.durable.values());
        settled.chain(inserted.map(|(_, inode)| inode)).any(|named| *named == inode)
    }

    pub fn change(&mut self, relink: Relink) {
        relink.apply(&mut self.visible);
        self.unsynced.push(relink);
    }

    pub fn sync(&mut self) {
        for relink in self.unsynced.drain(..) {
            relink.apply(&mut self.durable);
        }
    }

    pub fn sync_partly(&mut self, rng: &mut Rng) {
        self.unsynced.retain(|_| rng.bool());
        self.sync();
    }

    pub fn crash(&mut self, rng: &mut Rng) {
        self.sync_partly(rng);
        self.visible.clone_from(&self.durable);
    }
}
