//! Sorting rows in bounded memory. That finds repeated keys, and lets the rows be loaded in bulk.
//!
//! Sorted *runs* go to one temporary file, and are merged from there.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};

use crate::target::temporary_file;

const RUN_BYTES: usize = 16 << 20;
/// The readers of the runs share this much, unless each would then have less than the least.
const MERGE_BYTES: usize = 8 << 20;
const LEAST_READER_BYTES: usize = 4 << 10;
/// A row is stored behind its offset in the input, its key's length and its value's.
const HEAD_BYTES: usize = 16;

/// A key and its value, and where in the input they came from.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub offset: u64,
}

impl<'a> Row<'a> {
    fn head(bytes: &[u8]) -> (u64, usize, usize) {
        let head = u128::from_le_bytes(*bytes.first_chunk().expect("a row begins with its head"));
        (head as u64, (head >> 64) as u32 as usize, (head >> 96) as usize)
    }

    /// The row that `bytes` begin with.
    #[inline]
    fn parse(bytes: &'a [u8]) -> Row<'a> {
        let (offset, key_bytes, value_bytes) = Row::head(bytes);
        let (key, rest) = bytes[HEAD_BYTES..].split_at(key_bytes);
        Row { key, value: &rest[..value_bytes], offset }
    }

    fn len(&self) -> usize {
        HEAD_BYTES + self.key.len() + self.value.len()
    }

    fn order(&self) -> (&'a [u8], u64) {
        (self.key, self.offset)
    }
}

pub struct Sorter {
    run_bytes: usize,
    bytes: Vec<u8>,
    /// The first bytes of each key, which settle most comparisons, and where its row is.
    index: Vec<(u64, u32)>,
    file: File,
    runs: Vec<Range<u64>>,
}

impl Sorter {
    pub fn new() -> Result<Sorter> {
        let (bytes, index, runs) = Default::default();
        Ok(Sorter { run_bytes: RUN_BYTES, bytes, index, file: temporary_file()?, runs })
    }

    #[inline]
    pub fn add(&mut self, Row { key, value, offset }: Row<'_>) -> Result<()> {
        let start = std::array::from_fn(|at| key.get(at).copied().unwrap_or(0));
        self.index.push((u64::from_be_bytes(start), self.bytes.len() as u32));
        let head = u128::from(offset) | (key.len() as u128) << 64 | (value.len() as u128) << 96;
        [&head.to_le_bytes(), key, value]
            .iter()
            .for_each(|part| self.bytes.extend_from_slice(part));
        if self.bytes.len() >= self.run_bytes { self.end_run() } else { Ok(()) }
    }

    fn end_run(&mut self) -> Result<()> {
        let row = |at: u32| Row::parse(&self.bytes[at as usize..]);
        self.index.sort_unstable_by(|a, b| {
            a.0.cmp(&b.0).then_with(|| row(a.1).order().cmp(&row(b.1).order()))
        });
        let mut out = BufWriter::with_capacity(256 << 10, &self.file);
        let write =
            |(_, at): (u64, u32)| out.write_all(&self.bytes[at as usize..][..row(at).len()]);
        let written = self.index.drain(..).try_for_each(write).and_then(|()| out.flush());
        written.context("cannot write a temporary file; set TMPDIR")?;
        let start = self.runs.last().map_or(0, |run| run.end);
        self.runs.push(start..start + self.bytes.len() as u64);
        self.bytes.clear();
        Ok(())
    }

    pub fn finish(mut self) -> Result<Sorted> {
        self.end_run()?;
        Ok(Sorted { file: self.file, runs: self.runs })
    }
}

pub struct Sorted {
    file: File,
    runs: Vec<Range<u64>>,
}

impl Sorted {
    /// Shows `visit` the rows by ascending key. Those with one key come in the order of the input.
    pub fn each(&self, mut visit: impl FnMut(Row<'_>) -> Result<()>) -> Result<()> {
        let share = LEAST_READER_BYTES.max(MERGE_BYTES / self.runs.len().max(32));
        let mut heap = BinaryHeap::new();
        for run in &self.runs {
            let input = BufReader::with_capacity(share, Part(&self.file, run.clone()));
            let mut run = Run { input, left_bytes: run.end - run.start, row: Vec::new() };
            heap.extend(run.advance()?.then_some(Reverse(run)));
        }
        while let Some(mut first) = heap.peek_mut() {
            visit(Row::parse(&first.0.row))?;
            if !first.0.advance()? {
                PeekMut::pop(first);
            }
        }
        Ok(())
    }
}

/// A stretch of a file.
struct Part<'a>(&'a File, Range<u64>);

impl Read for Part<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Part(file, left) = self;
        let wanted = buffer.len().min((left.end - left.start) as usize);
        file.read_at(&mut buffer[..wanted], left.start).inspect(|&count| left.start += count as u64)
    }
}

/// A run that is being merged, and its first row.
struct Run<'a> {
    input: BufReader<Part<'a>>,
    left_bytes: u64,
    row: Vec<u8>,
}

impl Run<'_> {
    /// Returns false at its end.
    fn advance(&mut self) -> io::Result<bool> {
        if self.left_bytes == 0 {
            return Ok(false);
        }
        self.row.resize(HEAD_BYTES, 0);
        self.input.read_exact(&mut self.row)?;
        let (_, key_bytes, value_bytes) = Row::head(&self.row);
        self.row.resize(HEAD_BYTES + key_bytes + value_bytes, 0);
        self.input.read_exact(&mut self.row[HEAD_BYTES..])?;
        self.left_bytes -= self.row.len() as u64;
        Ok(true)
    }
}

impl Ord for Run<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        Row::parse(&self.row).order().cmp(&Row::parse(&other.row).order())
    }
}

impl PartialOrd for Run<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Run<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Run<'_> {}

#[test]
fn rows_come_out_in_order_however_many_runs_they_take() {
    let mut rng = fastrand::Rng::with_seed(1);
    for run_bytes in [1, 300, RUN_BYTES] {
        let mut bytes = |most| Vec::from_iter((0..rng.usize(..most)).map(|_| rng.u8(..2)));
        let mut rows = Vec::from_iter((0..500).map(|offset| (bytes(12), offset, bytes(40))));
        let mut sorter = Sorter { run_bytes, ..Sorter::new().unwrap() };
        for (key, offset, value) in &rows {
            sorter.add(Row { key, value, offset: *offset }).unwrap();
        }
        let mut found = Vec::new();
        let keep = |row: Row<'_>| {
            found.push((row.key.to_vec(), row.offset, row.value.to_vec()));
            Ok(())
        };
        sorter.finish().unwrap().each(keep).unwrap();
        rows.sort();
        assert_eq!(found, rows);
    }
}
