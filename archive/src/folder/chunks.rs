//! An index of the journals that lets them be read again in part, and holds none of their data.
//!
//! A journal is a row of *items*: the headers of cuts, and changes. Each item has a *mark* of one
//! byte, and neighbouring items form a *chunk*, which is read only if it has a mark that is wanted.

use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::codec::Decoder;
use super::cut::Change;
use super::files::Files;
use super::frame::HEADER_BYTES;
use super::label::LABEL_BYTES;
use super::manifest::Extent;
use crate::Error;

/// A chunk ends with the item that takes it to this size.
const CHUNK_BYTES: u32 = 4 << 10;

/// Says which reading wants an item.
pub(super) type Mark = u8;
/// The mark of a cut's header.
pub(super) const HEADER: Mark = Mark::MAX;
/// The mark of a change that no reading wants.
pub(super) const UNWANTED: Mark = Mark::MAX - 1;

#[derive(Default)]
struct Chunk {
    bytes: u32,
    items: u32,
    /// A cut's own checksum can be verified only by reading all of it.
    checksum: u64,
}

/// A put or delete that has been read again.
pub(super) struct Item<'a> {
    /// Its place among all items.
    pub index: usize,
    pub table: u32,
    pub key: &'a [u8],
    /// The whole change, as it is stored.
    pub bytes: &'a [u8],
}

pub(super) struct Chunks {
    files: Files,
    /// Oldest first. They are opened one at a time, since there can be very many.
    journals: Vec<(Extent, Vec<Chunk>)>,
    marks: Vec<Mark>,
    /// The chunk that items are being added to, and the hash of their bytes.
    last: Chunk,
    hasher: Xxh3,
}

impl Chunks {
    pub fn new(files: Files) -> Chunks {
        let (journals, marks, last, hasher) = Default::default();
        Chunks { files, journals, marks, last, hasher }
    }

    /// The number of items so far.
    pub fn len(&self) -> usize {
        self.marks.len()
    }

    pub fn begin_journal(&mut self, journal: Extent) {
        self.journals.push((journal, Vec::new()));
    }

    /// How many more bytes of items would fill the chunk.
    pub fn room(&self) -> usize {
        (CHUNK_BYTES - self.last.bytes) as usize
    }

    /// Adds an item. Its bytes follow, with those of its neighbours.
    #[inline]
    pub fn add_item(&mut self, mark: Mark) {
        self.marks.push(mark);
        self.last.items += 1;
    }

    /// Adds the bytes of the items since the last call.
    pub fn add_bytes(&mut self, bytes: &[u8]) {
        self.hasher.update(bytes);
        self.last.bytes += bytes.len() as u32;
        if self.last.bytes >= CHUNK_BYTES {
            self.end_chunk();
        }
    }

    pub fn end_chunk(&mut self) {
        let chunk = Chunk { checksum: self.hasher.digest(), ..std::mem::take(&mut self.last) };
        self.hasher.reset();
        self.journals.last_mut().expect("a journal has begun").1.push(chunk);
    }

    pub fn set_mark(&mut self, index: usize, mark: Mark) {
        self.marks[index] = mark;
    }

    /// Shows `visit` the puts and deletes that have the mark `wanted`, oldest first. It returns
    /// the mark that each is to have from now on.
    pub fn read(
        &mut self,
        wanted: Mark,
        mut visit: impl FnMut(Item<'_>) -> Mark,
    ) -> Result<(), Error> {
        let mut buffer = Vec::new();
        let mut first_index = 0;
        for (journal, chunks) in &self.journals {
            let file = journal.label.open(&self.files, journal.min_file_bytes())?;
            let mut offset = LABEL_BYTES;
            for chunk in chunks {
                let marks = &mut self.marks[first_index..][..chunk.items as usize];
                if marks.contains(&wanted) {
                    buffer.resize(chunk.bytes as usize, 0);
                    file.read_at(offset, &mut buffer)?;
                    if xxh3_64(&buffer) != chunk.checksum {
                        return Err(file.damaged(offset, "it has changed since it was first read"));
                    }
                    visit_chunk(&buffer, marks, first_index, wanted, &mut visit);
                }
                first_index += marks.len();
                offset += u64::from(chunk.bytes);
            }
        }
        Ok(())
    }
}

fn visit_chunk(
    bytes: &[u8],
    marks: &mut [Mark],
    first_index: usize,
    wanted: Mark,
    visit: &mut impl FnMut(Item<'_>) -> Mark,
) {
    let mut from = Decoder::new(bytes);
    for (index, mark) in (first_index..).zip(marks) {
        let rest = from.rest;
        if *mark == HEADER {
            from.rest = &rest[HEADER_BYTES..];
            continue;
        }
        let change = Change::decode(&mut from).expect("these bytes were decoded before");
        if *mark == wanted
            && let Change::Row { table, key, .. } = change
        {
            *mark = visit(Item { index, table, key, bytes: &rest[..rest.len() - from.rest.len()] });
        }
    }
}
