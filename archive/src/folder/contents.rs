//! What a folder holds: the base, streamed and merged with the journals' last changes.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Position;
use super::base_reader::{BaseReader, Block};
use super::cut::Table;
use super::files::Files;
use super::manifest::History;
use super::replay::{Changes, PREFETCH_CHANGES, Replay, RowChange, TableState};
use crate::Error;

/// The tables and rows at one cut. Later changes to the folder do not affect it.
///
/// The journals have been verified when this exists. A block of the base is verified when its
/// rows are reached, so all is known to be sound only when every table has been read to its end.
pub struct Contents {
    dir: PathBuf,
    base: BaseReader,
    changes: Changes,
    states: BTreeMap<u32, TableState>,
    tables: Vec<Table>,
    position: Position,
    highest_table_id: u32,
    total_bytes: u64,
    /// The share of the journals' bytes that one surviving change stands for.
    bytes_per_change: u64,
    done_bytes: AtomicU64,
}

/// A key and its value.
pub type Row<'a> = (&'a [u8], &'a [u8]);

impl Contents {
    pub(super) fn read(files: &Files, history: &History) -> Result<Contents, Error> {
        let (base, sections) = BaseReader::open(files, history)?;
        let replay = Replay::run(files, history, sections)?;
        // Nobody will ask for these rows, but damage to them shows that the disk is failing.
        for mut blocks in replay.dropped_blocks {
            let mut block = Block::default();
            while !blocks.is_empty() {
                blocks.start += base.read_rows(blocks.clone(), &mut block)?;
            }
        }
        let states = replay.tables;
        let base_bytes: u64 = states.values().map(|it| it.blocks.end - it.blocks.start).sum();
        let change_count: u64 = states.values().map(|it| it.changes.len() as u64).sum();
        let journal_bytes: u64 = history.journals.iter().map(|journal| journal.end).sum();
        let bytes_per_change = journal_bytes.checked_div(change_count).unwrap_or(0);
        Ok(Contents {
            dir: files.dir().to_owned(),
            base,
            changes: replay.changes,
            tables: states.values().filter_map(|state| state.table.clone()).collect(),
            states,
            position: history.position,
            highest_table_id: history.highest_table_id,
            total_bytes: base_bytes + change_count * bytes_per_change,
            bytes_per_change,
            done_bytes: AtomicU64::new(0),
        })
    }

    /// What to call the folder in messages.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The position of the last cut.
    pub fn position(&self) -> Position {
        self.position
    }

    /// The tables, in ascending order of id.
    pub fn tables(&self) -> &[Table] {
        &self.tables
    }

    /// The highest id that any table has had, or 0 if there never was one.
    pub fn highest_table_id(&self) -> u32 {
        self.highest_table_id
    }

    /// The rows of a table, of which an unknown one has none. Tables can be read in any order, and
    /// on several threads at once.
    pub fn rows(&self, table: u32) -> Rows<'_> {
        let state = self.states.get(&table);
        Rows {
            contents: self,
            blocks: state.map_or(0..0, |state| state.blocks.clone()),
            block: Block::default(),
            next_in_block: 0,
            changes: state.map_or(&[], |state| &state.changes),
            step: Vec::new(),
        }
    }

    /// About the size of the files. It is what [`Contents::done_bytes`] comes to in the end.
    pub fn total_bytes(&self) -> u64 {
        self.total_bytes
    }

    /// How far reading has come, if each table is read once.
    pub fn done_bytes(&self) -> u64 {
        self.done_bytes.load(Relaxed).min(self.total_bytes)
    }
}

/// The rows of one table, in ascending order of key.
pub struct Rows<'a> {
    contents: &'a Contents,
    /// The blocks that are still to be read.
    blocks: Range<u64>,
    block: Block,
    next_in_block: usize,
    /// The changes that come after `step`.
    changes: &'a [RowChange],
    /// The next few changes, last first.
    step: Vec<(&'a [u8], Option<&'a [u8]>)>,
}

impl Rows<'_> {
    /// The next row, or `None` after the last.
    pub fn next_row(&mut self) -> Result<Option<Row<'_>>, Error> {
        loop {
            self.refill()?;
            let order = match (self.block.row(self.next_in_block), self.step.last()) {
                (Some((in_base, _)), Some((changed, _))) => in_base.cmp(changed),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (None, None) => return Ok(None),
            };
            if order.is_le() {
                self.next_in_block += 1;
            }
            if order.is_lt() {
                return Ok(self.block.row(self.next_in_block - 1));
            }
            if let Some((key, Some(value))) = self.step.pop() {
                return Ok(Some((key, value)));
            }
        }
    }

    #[inline]
    fn refill(&mut self) -> Result<(), Error> {
        let contents = self.contents;
        if self.next_in_block >= self.block.row_count() && !self.blocks.is_empty() {
            let bytes = contents.base.read_rows(self.blocks.clone(), &mut self.block)?;
            self.blocks.start += bytes;
            self.next_in_block = 0;
            contents.done_bytes.fetch_add(bytes, Relaxed);
        }
        if self.step.is_empty() && !self.changes.is_empty() {
            let (step, rest) = self.changes.split_at(self.changes.len().min(PREFETCH_CHANGES));
            contents.changes.prefetch(step);
            self.step.extend(step.iter().rev().map(|change| contents.changes.row(*change)));
            self.changes = rest;
            contents.done_bytes.fetch_add(step.len() as u64 * contents.bytes_per_change, Relaxed);
        }
        Ok(())
    }
}
