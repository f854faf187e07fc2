//! Reads the journals into memory, and finds the last change to each key.
//!
//! A base is copied while cuts go on, so it can show any table or row as it was at any moment of
//! the copy. Whatever changed during the copy also has a change in the journals, and the last change
//! wins. So the mixture does not matter, provided that no row is judged by whether its table is
//! known at that point of the replay.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::io::ErrorKind;
use std::ops::Range;

use super::base::Section;
use super::codec::Decoder;
use super::cut::{Change, Table};
use super::files::Files;
use super::frame::{FrameReader, HEADER_BYTES};
use super::label::LABEL_BYTES;
use super::manifest::{Extent, History};
use crate::Error;

/// How much of a key one round of sorting looks at.
const DIGIT_BYTES: usize = 7;
/// Few enough that they stay in the cache until they are used.
pub(super) const PREFETCH_CHANGES: usize = 256;

/// The changes of all cuts, as they were stored.
#[derive(Default)]
pub(super) struct Changes(Vec<u8>);

/// A put or delete in [`Changes`]. Later changes have higher offsets.
#[derive(Clone, Copy)]
pub(super) struct RowChange {
    /// A part of the key, so that sorting seldom has to fetch the key itself.
    digit: u64,
    offset: usize,
}

/// All that the base and the journals say of one table id.
#[derive(Default)]
pub(super) struct TableState {
    pub table: Option<Table>,
    is_dropped: bool,
    /// The base's rows, unless the table has been dropped since.
    pub blocks: Range<u64>,
    /// After the replay, one for each key, in ascending order.
    pub changes: Vec<RowChange>,
}

#[derive(Default)]
pub(super) struct Replay {
    pub changes: Changes,
    pub tables: BTreeMap<u32, TableState>,
    /// The base's rows of tables that were dropped.
    pub dropped_blocks: Vec<Range<u64>>,
}

impl Replay {
    pub fn run(files: &Files, history: &History, base: Vec<Section>) -> Result<Replay, Error> {
        let mut replay = Replay::default();
        for Section { table, blocks } in base {
            let state = replay.tables.entry(table.id).or_default();
            state.table = Some(table);
            state.blocks = blocks;
        }
        for journal in &history.journals {
            replay.read_journal(files, journal)?;
        }
        replay.tables.retain(|_, state| state.table.is_some());
        for state in replay.tables.values_mut() {
            let depth = replay.changes.common_prefix_bytes(&state.changes);
            let kept = replay.changes.keep_last(&mut state.changes, depth);
            state.changes.truncate(kept);
            state.changes.shrink_to_fit();
        }
        Ok(replay)
    }

    fn read_journal(&mut self, files: &Files, journal: &Extent) -> Result<(), Error> {
        let file = journal.label.open(files, journal.min_file_bytes())?;
        if self.changes.0.try_reserve_exact(journal.end as usize).is_err() {
            return Err(Error::io("load", file.path(), ErrorKind::OutOfMemory.into()));
        }
        let salt = journal.label.salt;
        let mut reader = FrameReader::new(&file, salt, journal.min_file_bytes());
        let mut offset = LABEL_BYTES;
        while offset < journal.end {
            let header = reader.header(offset)?.filter(|it| it.body(offset).end <= journal.end);
            let header =
                header.ok_or_else(|| file.damaged(offset, "a cut's header is unreadable"))?;
            let start = self.changes.0.len();
            reader.for_each_piece(header.body(offset), |_, piece| {
                self.changes.0.extend_from_slice(piece);
                Ok(())
            })?;
            let checksum = salt.checksum(offset + HEADER_BYTES as u64, &self.changes.0[start..]);
            if checksum != header.body_checksum {
                return Err(file.damaged(offset, "a cut does not match its checksum"));
            }
            self.apply(start)
                .ok_or_else(|| file.damaged(offset, "a cut's changes make no sense"))?;
            offset = header.body(offset).end;
        }
        Ok(())
    }

    /// Applies the changes from `start` on.
    fn apply(&mut self, start: usize) -> Option<()> {
        let bytes = &self.changes.0;
        let mut from = Decoder::new(&bytes[start..]);
        while !from.rest.is_empty() {
            let offset = bytes.len() - from.rest.len();
            match Change::decode(&mut from)? {
                Change::Row { table, .. } => {
                    let state = self.tables.entry(table).or_default();
                    if !state.is_dropped {
                        state.changes.push(RowChange { digit: 0, offset });
                    }
                }
                Change::SetTable(table) => {
                    let state = self.tables.entry(table.id).or_default();
                    state.table = Some(*table);
                    state.is_dropped = false;
                }
                Change::DropTable(id) => {
                    let dropped = TableState { is_dropped: true, ..TableState::default() };
                    let earlier = self.tables.insert(id, dropped);
                    self.dropped_blocks.extend(earlier.map(|state| state.blocks));
                }
            }
        }
        Some(())
    }
}

impl Changes {
    /// The key, and the value unless the change is a delete.
    #[inline]
    pub fn row(&self, change: RowChange) -> (&[u8], Option<&[u8]>) {
        match Change::decode(&mut Decoder::new(&self.0[change.offset..])) {
            Some(Change::Row { key, value, .. }) => (key, value),
            _ => unreachable!("the replay decoded a row's change here"),
        }
    }

    /// Sorted changes lie all over memory. In a loop that does nothing else, the cache misses overlap.
    pub fn prefetch(&self, changes: &[RowChange]) {
        black_box(changes.iter().fold(0, |sum, change| sum ^ self.0[change.offset]));
    }

    /// Numbers and names often begin alike, and a digit spent on that part would sort nothing.
    fn common_prefix_bytes(&self, changes: &[RowChange]) -> usize {
        let keys = changes.iter().map(|change| self.row(*change).0);
        let prefix = keys.reduce(|prefix, key| {
            &prefix[..prefix.iter().zip(key).take_while(|(a, b)| a == b).count()]
        });
        prefix.map_or(0, <[u8]>::len)
    }

    /// Moves the last change of each key to the front, in the order of keys, and counts them. All
    /// keys agree in their first `depth` bytes.
    fn keep_last(&self, changes: &mut [RowChange], depth: usize) -> usize {
        for batch in changes.chunks_mut(PREFETCH_CHANGES) {
            self.prefetch(batch);
            for change in batch {
                change.digit = digit(&self.row(*change).0[depth..]);
            }
        }
        changes.sort_unstable_by_key(|change| change.digit);
        let mut kept = 0;
        let mut start = 0;
        while let Some(&first) = changes.get(start) {
            let count = changes[start..].iter().take_while(|it| it.digit == first.digit).count();
            let tied = &mut changes[start..start + count];
            if count > 1 && goes_on(first.digit) {
                let distinct = self.keep_last(tied, depth + DIGIT_BYTES);
                changes.copy_within(start..start + distinct, kept);
                kept += distinct;
            } else {
                changes[kept] = *tied.iter().max_by_key(|it| it.offset).expect("it has the first");
                kept += 1;
            }
            start += count;
        }
        kept
    }
}

/// The first bytes of `key`, padded with zeros, and then its length, capped at one more than
/// those. Digits that differ are in the order of their keys.
fn digit(key: &[u8]) -> u64 {
    let byte = |index| u64::from(key.get(index).copied().unwrap_or(0));
    let first = (0..DIGIT_BYTES).fold(0, |digit, index| digit << 8 | byte(index));
    first << 8 | key.len().min(DIGIT_BYTES + 1) as u64
}

/// Whether the key is longer than its digit. If not, equal digits mean equal keys.
fn goes_on(digit: u64) -> bool {
    usize::from(digit as u8) > DIGIT_BYTES
}
