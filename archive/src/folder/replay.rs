//! The first reading of the journals. It verifies them and finds which tables exist, and keeps of
//! their rows only an index and a sample.
//!
//! A base is copied while cuts go on, so it can show any table or row as it was at any moment of
//! the copy. Whatever changed during the copy also has a change in the journals, and the last change
//! wins. So the mixture does not matter, provided that no row is judged by whether its table is
//! known at that point of the replay.

use std::collections::BTreeMap;
use std::ops::Range;

use super::base::Section;
use super::chunks::{Chunks, HEADER, UNWANTED};
use super::codec::Decoder;
use super::cut::{Change, MAX_KEY_BYTES, MAX_VALUE_BYTES, Table};
use super::files::Files;
use super::frame::{FrameReader, HEADER_BYTES};
use super::label::LABEL_BYTES;
use super::manifest::{Extent, History};
use super::ranges::{Samples, UNDIVIDED};
use crate::Error;

/// No change is longer. A table's names are one value of a cluster's catalog.
const MAX_CHANGE_BYTES: u64 = (MAX_VALUE_BYTES + 2 * MAX_KEY_BYTES) as u64;

/// All that the base and the journals say of one table id, but for its rows.
#[derive(Default)]
pub(super) struct TableState {
    pub table: Option<Table>,
    is_dropped: bool,
    /// The base's rows, unless the table has been dropped since.
    pub blocks: Range<u64>,
    /// Changes before this item are to an earlier table of this id.
    pub first_item: usize,
}

pub(super) struct Replay {
    pub tables: BTreeMap<u32, TableState>,
    /// The base's rows of tables that were dropped.
    pub dropped_blocks: Vec<Range<u64>>,
    pub chunks: Chunks,
    pub samples: Samples,
}

impl Replay {
    pub fn run(files: &Files, history: &History, base: Vec<Section>) -> Result<Replay, Error> {
        let state = |Section { table, blocks }| {
            (table.id, TableState { table: Some(table), blocks, ..TableState::default() })
        };
        let mut replay = Replay {
            tables: base.into_iter().map(state).collect(),
            dropped_blocks: Vec::new(),
            chunks: Chunks::new(files.clone()),
            samples: Samples::new(history.journals.iter().map(|journal| journal.end).sum()),
        };
        for journal in &history.journals {
            replay.read_journal(files, journal)?;
        }
        replay.tables.retain(|_, state| state.table.is_some());
        Ok(replay)
    }

    fn read_journal(&mut self, files: &Files, journal: &Extent) -> Result<(), Error> {
        let file = journal.label.open(files, journal.min_file_bytes())?;
        let mut reader = FrameReader::new(&file, journal.label.salt, journal.min_file_bytes());
        self.chunks.begin_journal(*journal);
        let mut offset = LABEL_BYTES;
        while offset < journal.end {
            let header = reader.header(offset)?.filter(|it| it.body(offset).end <= journal.end);
            let header =
                header.ok_or_else(|| file.damaged(offset, "a cut's header is unreadable"))?;
            self.chunks.add_item(HEADER);
            self.chunks.add_bytes(reader.view(offset, HEADER_BYTES)?);
            match self.read_changes(&mut reader, header.body(offset))? {
                Some(checksum) if checksum == header.body_checksum => {}
                None if reader.is_body_whole(offset, &header)? => {
                    return Err(file.damaged(offset, "a cut's changes make no sense"));
                }
                _ => return Err(file.damaged(offset, "a cut does not match its checksum")),
            }
            offset = header.body(offset).end;
        }
        self.chunks.end_chunk();
        Ok(())
    }

    /// Applies a cut's changes, a few at a time. Returns their checksum, unless they make no sense.
    fn read_changes(
        &mut self,
        reader: &mut FrameReader<'_>,
        mut body: Range<u64>,
    ) -> Result<Option<u64>, Error> {
        let mut hasher = reader.hasher(body.start);
        let mut least_bytes = 1;
        while !body.is_empty() {
            let left = body.end - body.start;
            let bytes = reader.ahead(body.start, left.min(least_bytes) as usize)?;
            let bytes = &bytes[..left.min(bytes.len() as u64) as usize];
            let applied = self.apply(bytes);
            least_bytes = match applied {
                [] if least_bytes == MAX_CHANGE_BYTES => return Ok(None),
                // The next change may only reach beyond the window.
                [] => MAX_CHANGE_BYTES,
                _ => 1,
            };
            hasher.update(applied);
            self.chunks.add_bytes(applied);
            body.start += applied.len() as u64;
        }
        Ok(Some(hasher.digest()))
    }

    /// Applies the whole changes that `bytes` begin with, until they fill the chunk, and returns them.
    fn apply<'a>(&mut self, bytes: &'a [u8]) -> &'a [u8] {
        let room = self.chunks.room();
        let mut from = Decoder::new(bytes);
        let mut done = 0;
        while done < room
            && let Some(change) = Change::decode(&mut from)
        {
            let index = self.chunks.len();
            let end = bytes.len() - from.rest.len();
            self.chunks.add_item(match change {
                Change::Row { .. } => UNDIVIDED,
                _ => UNWANTED,
            });
            match change {
                Change::Row { table, key, .. } => self.samples.offer(index, table, key, end - done),
                Change::SetTable(table) => {
                    let state = self.tables.entry(table.id).or_default();
                    state.table = Some(*table);
                    if std::mem::take(&mut state.is_dropped) {
                        state.first_item = index;
                    }
                }
                Change::DropTable(id) => {
                    let dropped = TableState { is_dropped: true, ..TableState::default() };
                    let earlier = self.tables.insert(id, dropped);
                    self.dropped_blocks.extend(earlier.map(|state| state.blocks));
                }
            }
            done = end;
        }
        &bytes[..done]
    }
}
