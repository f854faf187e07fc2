//! Appends cuts to one journal file.
//!
//! Before a cut is written, the file is durably long enough for it and for one more header. So no
//! crash leaves a cut that runs off the end of the file, or a file that ends right after a cut,
//! and a reader who finds either knows that the file was truncated.
//!
//! A large cut is written in pieces, and its header comes with the last. So one that is left unfinished
//! is no cut at all, and can be trimmed away.

use std::mem;

use pandora_marks::mark;

use super::Position;
use super::cut::Cut;
use super::files::{File, Files};
use super::frame::{HEADER_BYTES, Header};
use super::label::{LABEL_BYTES, Label};
use super::manifest::Extent;
use crate::Error;

/// Below this, allocating blocks in each sync costs more than writing zeros to them in advance.
const SMALL_CUT_BYTES: u64 = 64 << 10;
const MIN_ZEROS_BYTES: u64 = 8 << 10;
const MAX_ZEROS_BYTES: u64 = 1 << 20;
/// A large cut leaves a hole for a few more like it, which spares them the sync of a new length.
const LARGE_CUTS_AHEAD: u64 = 8;
const MAX_HOLE_BYTES: u64 = 16 << 20;

static ZEROS: [u8; MIN_ZEROS_BYTES as usize] = [0; _];

pub(super) struct Journal {
    file: File,
    extent: Extent,
    run: u32,
    /// The length of the file, which is durable.
    length: u64,
    /// Up to here the file has been written, so that the disk has blocks for it.
    allocated: u64,
    /// The size of the small cuts since the last large one. As many zeros are written ahead.
    small_bytes: u64,
    /// How much of the changes of an unfinished cut is on the disk.
    written: usize,
    /// False once a write or a sync has failed, after which nothing beyond the extent can be trusted.
    is_sound: bool,
    header: Vec<u8>,
}

impl Journal {
    /// Creates an empty journal and syncs it, but not its name.
    pub fn create(files: &Files, label: Label, run: u32) -> Result<Journal, Error> {
        let journal = Journal::new(label.create(files)?, Extent { label, end: LABEL_BYTES }, run);
        journal.trim()?;
        journal.file.sync()?;
        Ok(journal)
    }

    /// Goes on after `extent`, and discards what lies beyond. The stored manifest must have `run`
    /// already, or a torn cut of the run before would seem to have been truncated.
    pub fn reopen(files: &Files, extent: Extent, run: u32) -> Result<Journal, Error> {
        let file = extent.label.open(files, extent.min_file_bytes())?;
        let journal = Journal::new(file, extent, run);
        journal.trim()?;
        Ok(journal)
    }

    fn new(file: File, extent: Extent, run: u32) -> Journal {
        let length = extent.min_file_bytes();
        let allocated = extent.end;
        let (small_bytes, written, header) = Default::default();
        Journal {
            file,
            extent,
            run,
            length,
            allocated,
            small_bytes,
            written,
            is_sound: true,
            header,
        }
    }

    pub fn extent(&self) -> Extent {
        self.extent
    }

    /// The same journal through `files`, unless a change to it has failed.
    pub fn renew(self, files: &Files) -> Result<Option<Journal>, Error> {
        if !self.is_sound {
            return Ok(None);
        }
        Ok(Some(Journal { file: self.extent.label.open(files, self.length)?, ..self }))
    }

    /// Stores up to `max_bytes` more of the changes of a cut, and returns how many are left.
    pub fn append(
        &mut self,
        cut: &mut Cut,
        position: Position,
        max_bytes: usize,
    ) -> Result<usize, Error> {
        assert!(mem::take(&mut self.is_sound), "a journal that has failed is replaced");
        let frame_bytes = cut.frame.len() as u64;
        if self.written == 0 && frame_bytes < SMALL_CUT_BYTES && cut.bytes() <= max_bytes {
            self.prepare_for_small(frame_bytes, max_bytes as u64)?;
        } else if self.written == 0 {
            self.prepare_for_large(frame_bytes)?;
        }
        let offset = self.extent.end;
        assert!(offset + frame_bytes + HEADER_BYTES as u64 <= self.length);

        let left = (cut.bytes() - self.written).saturating_sub(max_bytes);
        let piece = HEADER_BYTES + self.written..cut.frame.len() - left;
        if left == 0 {
            self.fill_in_header(cut, position);
        }
        if left == 0 && self.written == 0 {
            self.file.write_at(offset, &cut.frame)?;
        } else {
            self.file.write_at(offset + piece.start as u64, &cut.frame[piece.clone()])?;
            if left == 0 {
                self.file.write_at(offset, &cut.frame[..HEADER_BYTES])?;
            }
        }
        self.file.sync()?;

        self.written += piece.len();
        if left == 0 {
            self.written = 0;
            self.extent.end += frame_bytes;
            self.allocated = self.allocated.max(self.extent.end);
        }
        self.is_sound = true;
        Ok(left)
    }

    fn fill_in_header(&mut self, cut: &mut Cut, position: Position) {
        let offset = self.extent.end;
        let salt = self.extent.label.salt;
        let (header_room, body) = cut.frame.split_at_mut(HEADER_BYTES);
        let header = Header {
            body_bytes: body.len() as u64,
            is_timed: cut.time_ns.is_some(),
            run: self.run,
            highest_table_id: cut.highest_table_id,
            position,
            body_checksum: salt.checksum(offset + HEADER_BYTES as u64, body),
        };
        header.encode(salt, offset, &mut self.header);
        header_room.copy_from_slice(&self.header);
    }

    /// Gives back the space ahead. That needs no sync, as the file is valid at either length.
    pub fn retire(self) -> Result<(), Error> {
        if self.length > self.extent.min_file_bytes() { self.trim() } else { Ok(()) }
    }

    /// The same for a journal that another follows, in case a crash or a failure came between.
    pub fn trim_finished(files: &Files, extent: &Extent) -> Result<(), Error> {
        let needed = extent.min_file_bytes();
        let file = extent.label.open(files, needed)?;
        if file.length()? <= needed {
            return Ok(());
        }
        mark!("finished-journal-trimmed-late");
        file.set_length(needed)
    }

    fn trim(&self) -> Result<(), Error> {
        self.file.set_length(self.extent.min_file_bytes())
    }

    fn prepare_for_small(&mut self, frame_bytes: u64, max_bytes: u64) -> Result<(), Error> {
        self.small_bytes += frame_bytes;
        let needed = self.extent.min_file_bytes() + frame_bytes;
        if needed <= self.allocated {
            return Ok(());
        }
        let target =
            needed + self.small_bytes.min(max_bytes).clamp(MIN_ZEROS_BYTES, MAX_ZEROS_BYTES);
        // In small pieces, or the page cache may use large pages, and write a whole one per cut.
        while self.allocated < target {
            let zeros = &ZEROS[(self.allocated % MIN_ZEROS_BYTES) as usize..];
            self.file.write_at(self.allocated, zeros)?;
            self.allocated += zeros.len() as u64;
        }
        if self.allocated > self.length {
            self.file.sync()?;
            self.length = self.allocated;
        }
        Ok(())
    }

    fn prepare_for_large(&mut self, frame_bytes: u64) -> Result<(), Error> {
        self.small_bytes = 0;
        let needed = self.extent.min_file_bytes() + frame_bytes;
        if needed > self.length {
            let length = needed + (frame_bytes * LARGE_CUTS_AHEAD).min(MAX_HOLE_BYTES);
            self.file.set_length(length)?;
            self.file.sync()?;
            self.length = length;
        }
        Ok(())
    }
}
