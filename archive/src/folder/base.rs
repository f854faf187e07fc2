//! Writes a base: blocks of rows, a table at a time, and then a block that lists the tables.

use std::collections::BTreeMap;
use std::ops::Range;

use super::codec::{put_u32, put_u64, put_varint};
use super::cut::{Table, put_row};
use super::files::{File, Files};
use super::label::{LABEL_BYTES, Label};
use super::manifest::Extent;
use crate::Error;

/// A checksum, and then the length of what follows the two.
pub(super) const BLOCK_HEADER_BYTES: usize = 16;
const BLOCK_BYTES: usize = 256 << 10;
/// No block of rows is longer: it is written as soon as one row takes it past its usual size.
pub(super) const MAX_ROW_BLOCK_BYTES: u64 = 2 << 20;

/// A table of a base, and where its blocks are.
pub(super) struct Section {
    pub table: Table,
    pub blocks: Range<u64>,
}

/// Writes the draft of a base, on any thread. A failure here stops the folder too.
pub struct BaseWriter {
    file: File,
    extent: Extent,
    synced: u64,
    sections: BTreeMap<u32, Section>,
    highest_table_id: u32,
    /// The table whose rows are coming, and its last key so far.
    current: Option<u32>,
    last_key: Vec<u8>,
    block: Vec<u8>,
}

/// A base that is whole on the disk, for [`Folder::commit_base`](super::Folder::commit_base).
#[must_use = "a base counts only once it is committed"]
pub struct FinishedBase {
    file: File,
    pub(super) extent: Extent,
    pub(super) index_offset: u64,
    pub(super) highest_table_id: u32,
}

impl FinishedBase {
    /// Fails if a change to the folder has failed since the base began. It can then never be committed.
    pub fn check_not_given_up(&self) -> Result<(), Error> {
        self.file.check_not_stopped()
    }
}

impl BaseWriter {
    pub(super) fn create(files: &Files, label: Label) -> Result<BaseWriter, Error> {
        Ok(BaseWriter {
            file: label.create(files)?,
            extent: Extent { label, end: LABEL_BYTES },
            synced: 0,
            sections: BTreeMap::new(),
            highest_table_id: 0,
            current: None,
            last_key: Vec::new(),
            block: vec![0; BLOCK_HEADER_BYTES],
        })
    }

    /// Adds tables, each before its rows. `highest_id` can tell of a table that is long dropped.
    ///
    /// # Panics
    /// If an id comes twice.
    pub fn add_tables(&mut self, tables: &[Table], highest_id: u32) {
        self.highest_table_id = self.highest_table_id.max(highest_id);
        for table in tables {
            let section = Section { table: table.clone(), blocks: 0..0 };
            let earlier = self.sections.insert(table.id, section);
            assert!(earlier.is_none(), "table {} came twice", table.id);
            self.highest_table_id = self.highest_table_id.max(table.id);
        }
    }

    /// Adds a page of rows. Tables can come in any order, but one after the other.
    ///
    /// # Panics
    /// If the table was not added, if another table's rows came since its last page, or if its
    /// keys do not ascend.
    pub fn add_rows<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &mut self,
        table: u32,
        rows: impl IntoIterator<Item = (K, V)>,
    ) -> Result<(), Error> {
        rows.into_iter()
            .try_for_each(|(key, value)| self.add_row(table, key.as_ref(), value.as_ref()))
    }

    /// Writes and syncs the rows so far, if they have come to `bytes` since the last time.
    pub fn sync_after(&mut self, bytes: usize) -> Result<(), Error> {
        if self.extent.end - self.synced + self.block.len() as u64 >= bytes as u64 {
            self.write_rows()?;
            self.file.sync()?;
            self.synced = self.extent.end;
        }
        Ok(())
    }

    /// Writes the list of tables, and syncs the file.
    pub fn finish(mut self) -> Result<FinishedBase, Error> {
        self.write_rows()?;
        let index_offset = self.extent.end;
        put_varint(&mut self.block, self.sections.len() as u64);
        for section in self.sections.values() {
            put_u32(&mut self.block, section.table.id);
            section.table.encode(&mut self.block);
            put_u64(&mut self.block, section.blocks.start);
            put_u64(&mut self.block, section.blocks.end);
        }
        self.write_block()?;
        self.file.sync()?;
        let highest_table_id = self.highest_table_id;
        Ok(FinishedBase { file: self.file, extent: self.extent, index_offset, highest_table_id })
    }

    fn add_row(&mut self, table: u32, key: &[u8], value: &[u8]) -> Result<(), Error> {
        if self.current == Some(table) {
            assert!(*self.last_key < *key, "the keys of table {table} do not ascend");
        } else {
            self.begin_table(table)?;
        }
        self.last_key.clear();
        self.last_key.extend_from_slice(key);
        put_row(&mut self.block, key, value);
        if self.block.len() >= BLOCK_BYTES { self.write_rows() } else { Ok(()) }
    }

    fn begin_table(&mut self, table: u32) -> Result<(), Error> {
        self.write_rows()?;
        let section = self.sections.get_mut(&table).expect("a table is added before its rows");
        assert!(section.blocks.is_empty(), "the rows of table {table} are not together");
        section.blocks = self.extent.end..self.extent.end;
        self.current = Some(table);
        Ok(())
    }

    fn write_rows(&mut self) -> Result<(), Error> {
        let Some(table) = self.current.filter(|_| self.block.len() > BLOCK_HEADER_BYTES) else {
            return Ok(());
        };
        self.write_block()?;
        self.sections.get_mut(&table).expect("it was begun").blocks.end = self.extent.end;
        Ok(())
    }

    fn write_block(&mut self) -> Result<(), Error> {
        let length = (self.block.len() - BLOCK_HEADER_BYTES) as u64;
        self.block[8..BLOCK_HEADER_BYTES].copy_from_slice(&length.to_le_bytes());
        let checksum = self.extent.label.salt.checksum(self.extent.end, &self.block[8..]);
        self.block[..8].copy_from_slice(&checksum.to_le_bytes());
        self.file.write_at(self.extent.end, &self.block)?;
        self.extent.end += self.block.len() as u64;
        self.block.truncate(BLOCK_HEADER_BYTES);
        Ok(())
    }
}
