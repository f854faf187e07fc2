//! What a folder holds: the base, streamed and merged with the journals' last changes.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::Position;
use super::base_reader::{BaseReader, Block};
use super::changes::{Changes, PREFETCH_CHANGES};
use super::chunks::Mark;
use super::cut::Table;
use super::files::Files;
use super::manifest::History;
use super::ranges::Ranges;
use super::replay::Replay;
use crate::Error;

/// The tables and rows at one cut. Later cuts do not affect it, but it goes on reading the files, so
/// no base may be committed until it is done with.
///
/// The journals have been verified when this exists. A block of the base is verified when its
/// rows are reached, so all is known to be sound only when every table has been read to its end.
pub struct Contents {
    dir: PathBuf,
    base: BaseReader,
    /// Where each table's rows are in the base.
    blocks: BTreeMap<u32, Range<u64>>,
    ranges: Mutex<Ranges>,
    tables: Vec<Table>,
    position: Position,
    highest_table_id: u32,
    total_bytes: u64,
    /// The share of the journals' bytes that one change stands for.
    bytes_per_change: u64,
    done_bytes: AtomicU64,
}

/// A key and its value.
pub type Row<'a> = (&'a [u8], &'a [u8]);

impl Contents {
    pub(super) fn read(files: &Files, history: &History) -> Result<Contents, Error> {
        let (base, sections) = BaseReader::open(files, history)?;
        let Replay { tables: states, dropped_blocks, chunks, samples } =
            Replay::run(files, history, sections)?;
        // Nobody will ask for these rows, but damage to them shows that the disk is failing.
        for mut blocks in dropped_blocks {
            let mut block = Block::default();
            while !blocks.is_empty() {
                blocks.start += base.read_rows(blocks.clone(), &mut block)?;
            }
        }
        let tables = Vec::from_iter(states.values().filter_map(|state| state.table.clone()));
        let order = by_name(&tables).into_iter().map(|it| (it.id, states[&it.id].first_item));
        let ranges = Ranges::divide(chunks, samples, order)?;
        let base_bytes: u64 = states.values().map(|it| it.blocks.end - it.blocks.start).sum();
        let change_count = ranges.change_count() as u64;
        let journal_bytes: u64 = history.journals.iter().map(|journal| journal.end).sum();
        let bytes_per_change = journal_bytes.checked_div(change_count).unwrap_or(0);
        Ok(Contents {
            dir: files.dir().to_owned(),
            base,
            blocks: states.into_iter().map(|(id, state)| (id, state.blocks)).collect(),
            ranges: Mutex::new(ranges),
            tables,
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

    /// The same in the order of their names, which is the quickest to read them in.
    pub fn tables_by_name(&self) -> Vec<&Table> {
        by_name(&self.tables)
    }

    /// The highest id that any table has had, or 0 if there never was one.
    pub fn highest_table_id(&self) -> u32 {
        self.highest_table_id
    }

    /// The rows of a table, of which an unknown one has none. Tables can be read in any order, and
    /// on several threads at once, but that reads the journals more often.
    pub fn rows(&self, table: u32) -> Rows<'_> {
        Rows {
            contents: self,
            table,
            blocks: self.blocks.get(&table).cloned().unwrap_or_default(),
            block: Block::default(),
            next_in_block: 0,
            ranges: self.ranges.lock().of_table(table),
            changes: Arc::default(),
            step: 0..0,
            end: 0,
            unreported: 0,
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

    /// For a reader that starts again.
    pub fn reset_progress(&self) {
        self.done_bytes.store(0, Relaxed);
    }
}

fn by_name(tables: &[Table]) -> Vec<&Table> {
    let mut tables = Vec::from_iter(tables);
    tables.sort_by_key(|&table| &table.name);
    tables
}

/// The rows of one table, in ascending order of key.
pub struct Rows<'a> {
    contents: &'a Contents,
    table: u32,
    /// The blocks that are still to be read.
    blocks: Range<u64>,
    block: Block,
    next_in_block: usize,
    /// The ranges that are still to be read.
    ranges: Range<Mark>,
    /// Those of the range before. The next few are at `step`, and the table's go on up to `end`.
    changes: Arc<Changes>,
    step: Range<usize>,
    end: usize,
    /// How many of the journals' changes those after `step` stand for.
    unreported: usize,
}

impl Rows<'_> {
    /// The next row, or `None` after the last.
    pub fn next_row(&mut self) -> Result<Option<Row<'_>>, Error> {
        loop {
            self.refill()?;
            let change = (!self.step.is_empty()).then(|| self.changes.row(self.step.start));
            let order = match (self.block.row(self.next_in_block), change) {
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
            self.step.start += 1;
            if change.is_some_and(|(_, value)| value.is_some()) {
                let (key, value) = self.changes.row(self.step.start - 1);
                return Ok(value.map(|value| (key, value)));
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
        while self.step.start == self.end && !self.ranges.is_empty() {
            self.read_range()?;
        }
        if self.step.is_empty() && self.step.end < self.end {
            let left = self.end - self.step.end;
            self.step.end += left.min(PREFETCH_CHANGES);
            self.changes.prefetch(self.step.clone());
            let share = self.unreported * self.step.len() / left;
            self.unreported -= share;
            contents.done_bytes.fetch_add(share as u64 * contents.bytes_per_change, Relaxed);
        }
        Ok(())
    }

    fn read_range(&mut self) -> Result<(), Error> {
        // Letting go of the last range lets the next have its memory.
        self.changes = Arc::default();
        self.changes = self.contents.ranges.lock().read(self.ranges.start, &self.contents.dir)?;
        self.ranges.start += 1;
        let (indices, count) = self.changes.of_table(self.table);
        self.step = indices.start..indices.start;
        self.end = indices.end;
        self.unreported = count;
        Ok(())
    }
}
