//! Reads a base, a verified block at a time.

use std::ops::Range;

use super::base::{BLOCK_HEADER_BYTES, MAX_ROW_BLOCK_BYTES, Section};
use super::codec::{Decoder, Salt};
use super::cut::{MAX_KEY_BYTES, MAX_VALUE_BYTES, Table};
use super::files::{File, Files};
use super::manifest::History;
use crate::Error;

pub(super) struct BaseReader {
    file: File,
    salt: Salt,
}

/// One block of rows in memory.
#[derive(Default)]
pub(super) struct Block {
    bytes: Vec<u8>,
    /// Where each key and its value are in `bytes`.
    rows: Vec<(Range<usize>, Range<usize>)>,
}

impl Block {
    pub fn row_count(&self) -> usize {
        self.rows.len()
    }

    #[inline]
    pub fn row(&self, index: usize) -> Option<(&[u8], &[u8])> {
        let (key, value) = self.rows.get(index)?;
        Some((&self.bytes[key.clone()], &self.bytes[value.clone()]))
    }

    /// Finds the rows, whose keys must ascend from `previous`.
    fn parse(&mut self, previous: Option<&[u8]>) -> Option<()> {
        let mut previous = previous;
        let mut from = Decoder::new(&self.bytes[BLOCK_HEADER_BYTES..]);
        while !from.rest.is_empty() {
            let key = from.bytes(MAX_KEY_BYTES).filter(|key| previous < Some(key))?;
            let key_end = self.bytes.len() - from.rest.len();
            let value = from.bytes(MAX_VALUE_BYTES)?;
            let value_end = self.bytes.len() - from.rest.len();
            self.rows.push((key_end - key.len()..key_end, value_end - value.len()..value_end));
            previous = Some(key);
        }
        (!self.rows.is_empty()).then_some(())
    }
}

impl BaseReader {
    /// Opens the base, and gives its tables in ascending order of id.
    pub fn open(files: &Files, history: &History) -> Result<(BaseReader, Vec<Section>), Error> {
        let label = history.base.label;
        let reader = BaseReader { file: label.open(files, history.base.end)?, salt: label.salt };
        let mut index = Vec::new();
        reader.read_block(history.index_offset..history.base.end, &mut index)?;
        let sections = decode_index(&index[BLOCK_HEADER_BYTES..], history.index_offset);
        let nonsense = || reader.file.damaged(history.index_offset, "its tables make no sense");
        let sections = sections.ok_or_else(nonsense)?;
        Ok((reader, sections))
    }

    /// Replaces `block` with the one that follows it, at the start of `blocks`, and gives its size.
    /// After an error `block` has no rows.
    pub fn read_rows(&self, blocks: Range<u64>, block: &mut Block) -> Result<u64, Error> {
        let previous = block.rows.last().map(|(key, _)| block.bytes[key.clone()].to_vec());
        block.rows.clear();
        let limit = blocks.end.min(blocks.start + MAX_ROW_BLOCK_BYTES);
        self.read_block(blocks.start..limit, &mut block.bytes)?;
        if block.parse(previous.as_deref()).is_none() {
            block.rows.clear();
            return Err(self.file.damaged(blocks.start, "a block's rows make no sense"));
        }
        Ok(block.bytes.len() as u64)
    }

    /// Reads the block at the start of `within`, with its header.
    fn read_block(&self, within: Range<u64>, bytes: &mut Vec<u8>) -> Result<(), Error> {
        let offset = within.start;
        let mut header = [0; BLOCK_HEADER_BYTES];
        self.file.read_at(offset, &mut header)?;
        let mut from = Decoder::new(&header);
        let checksum = from.u64();
        let length = from.u64().and_then(|length| length.checked_add(BLOCK_HEADER_BYTES as u64));
        let Some(length) = length.filter(|length| *length <= within.end - offset) else {
            return Err(self.file.damaged(offset, "a block's length is impossible"));
        };
        bytes.resize(length as usize, 0);
        self.file.read_at(offset, bytes)?;
        if checksum != Some(self.salt.checksum(offset, &bytes[8..])) {
            return Err(self.file.damaged(offset, "a block does not match its checksum"));
        }
        Ok(())
    }
}

fn decode_index(bytes: &[u8], index_offset: u64) -> Option<Vec<Section>> {
    let mut from = Decoder::new(bytes);
    let sections = from.list(|from| {
        let table = Table::decode(from.u32()?, from)?;
        let blocks = from.u64()?..from.u64()?;
        (blocks.start <= blocks.end && blocks.end <= index_offset)
            .then_some(Section { table, blocks })
    })?;
    let is_sound = from.rest.is_empty() && sections.is_sorted_by(|a, b| a.table.id < b.table.id);
    is_sound.then_some(sections)
}
