//! Rows on their way from a folder to a cluster.

use std::ops::Range;

use crate::Error;
use crate::folder::Rows;

/// The most that one transaction loads, but for its last row.
const BATCH_ROWS: usize = 2048;
const BATCH_BYTES: usize = 256 << 10;
/// Each task loads a stretch of batches that are neighbours, so that tasks seldom meet in the index.
const STRETCH_BATCHES: usize = 16;
const STRETCH_BYTES: usize = 2 << 20;

/// Some rows of one table.
#[derive(Default)]
pub(super) struct Batch {
    bytes: Vec<u8>,
    /// Where each key and value is.
    rows: Vec<(Range<usize>, Range<usize>)>,
}

impl Batch {
    /// Takes the next rows, if there are any.
    pub fn read(rows: &mut Rows<'_>) -> Result<Option<Batch>, Error> {
        let mut batch = Batch::default();
        while batch.rows.len() < BATCH_ROWS
            && batch.bytes.len() < BATCH_BYTES
            && let Some((key, value)) = rows.next_row()?
        {
            let row = (batch.add(key), batch.add(value));
            batch.rows.push(row);
        }
        Ok((!batch.rows.is_empty()).then_some(batch))
    }

    /// Takes the next few batches, if there are any.
    pub fn read_stretch(rows: &mut Rows<'_>) -> Result<Option<Vec<Batch>>, Error> {
        let mut stretch = Vec::new();
        let mut bytes = 0;
        while stretch.len() < STRETCH_BATCHES
            && bytes < STRETCH_BYTES
            && let Some(batch) = Batch::read(rows)?
        {
            bytes += batch.bytes.len();
            stretch.push(batch);
        }
        Ok((!stretch.is_empty()).then_some(stretch))
    }

    fn add(&mut self, bytes: &[u8]) -> Range<usize> {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(bytes);
        start..self.bytes.len()
    }

    pub fn rows(&self) -> Vec<(&[u8], &[u8])> {
        let bytes = |range: &Range<usize>| &self.bytes[range.clone()];
        self.rows.iter().map(|(key, value)| (bytes(key), bytes(value))).collect()
    }
}
