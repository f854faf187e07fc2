//! A cut as a journal stores it, and the reading of such frames.

use std::ops::Range;

use xxhash_rust::xxh3::Xxh3;

use super::Position;
use super::codec::{Decoder, Salt, put_u32, put_u64};
use super::cut::{TIME_CHANGE_BYTES, put_position, take_position};
use super::files::File;
use super::manifest::MAX_NUMBER;
use crate::Error;

pub(super) const HEADER_BYTES: usize = 56;
const WINDOW_BYTES: usize = 64 << 10;
static ZEROS: &[u8] = &[0; 128];
/// In the word that has the length of the changes.
const TIMED_BIT: u64 = 1 << 63;

/// What precedes a cut's changes. It has a checksum of its own, so its length can be trusted even
/// when the changes are torn.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub body_bytes: u64,
    /// Whether the last change is the cut's time of day.
    pub is_timed: bool,
    /// The manifest's run when this was written.
    pub run: u32,
    /// Among the tables that this cut sets or drops.
    pub highest_table_id: u32,
    pub position: Position,
    pub body_checksum: u64,
}

impl Header {
    /// Replaces `out` with the header of a frame at `offset`.
    pub fn encode(&self, salt: Salt, offset: u64, out: &mut Vec<u8>) {
        out.clear();
        put_u64(out, self.body_bytes | if self.is_timed { TIMED_BIT } else { 0 });
        put_u32(out, self.run);
        put_u32(out, self.highest_table_id);
        put_position(out, self.position);
        put_u64(out, self.body_checksum);
        let checksum = salt.checksum(offset, out);
        put_u64(out, checksum);
    }

    /// The cheap tests come first, because a search tries this at every offset.
    #[inline]
    pub fn decode(salt: Salt, offset: u64, bytes: &[u8]) -> Option<Header> {
        let (fields, checksum) = bytes.split_last_chunk()?;
        let mut from = Decoder::new(fields);
        let first = from.u64()?;
        let is_timed = first & TIMED_BIT != 0;
        let least_bytes = if is_timed { TIME_CHANGE_BYTES as u64 } else { 0 };
        let header = Header {
            body_bytes: Some(first & !TIMED_BIT)
                .filter(|it| (least_bytes..MAX_NUMBER).contains(it))?,
            is_timed,
            run: from.u32().filter(|run| *run > 0)?,
            highest_table_id: from.u32()?,
            position: take_position(&mut from)?,
            body_checksum: from.u64()?,
        };
        (salt.checksum(offset, fields) == u64::from_le_bytes(*checksum)).then_some(header)
    }

    /// Where the changes are, if the frame is at `offset`.
    pub fn body(&self, offset: u64) -> Range<u64> {
        let start = offset + HEADER_BYTES as u64;
        start..start + self.body_bytes
    }
}

/// Reads a journal through a window, so that small cuts do not cost a system call each. Callers
/// ask only for what lies within `length`.
pub(super) struct FrameReader<'a> {
    file: &'a File,
    salt: Salt,
    pub length: u64,
    window: Vec<u8>,
    window_offset: u64,
}

impl<'a> FrameReader<'a> {
    pub fn new(file: &'a File, salt: Salt, length: u64) -> Self {
        FrameReader { file, salt, length, window: Vec::new(), window_offset: 0 }
    }

    pub fn header(&mut self, offset: u64) -> Result<Option<Header>, Error> {
        let salt = self.salt;
        Ok(Header::decode(salt, offset, self.view(offset, HEADER_BYTES)?))
    }

    /// Whether a header of `run` or a later one begins anywhere at or after `offset`.
    pub fn has_header_from(&mut self, mut offset: u64, run: u32) -> Result<bool, Error> {
        let salt = self.salt;
        while offset + HEADER_BYTES as u64 <= self.length {
            let window = self.ahead(offset, HEADER_BYTES)?;
            // Most of what follows the last cut is zeros, and a header is not.
            let zeros =
                window.chunks(ZEROS.len()).take_while(|&it| it == ZEROS).count() * ZEROS.len();
            let skipped = zeros.saturating_sub(HEADER_BYTES - 1);
            offset += skipped as u64;
            for bytes in window[skipped..].windows(HEADER_BYTES).take(ZEROS.len()) {
                if Header::decode(salt, offset, bytes).is_some_and(|header| header.run >= run) {
                    return Ok(true);
                }
                offset += 1;
            }
        }
        Ok(false)
    }

    /// The time of day of the cut at `offset`, if it has one. Only the body's checksum vouches for it.
    pub fn time_ns(&mut self, offset: u64, header: &Header) -> Result<Option<u64>, Error> {
        if !header.is_timed {
            return Ok(None);
        }
        let bytes = size_of::<u64>();
        Ok(Decoder::new(self.view(header.body(offset).end - bytes as u64, bytes)?).u64())
    }

    /// What computes the checksum of a body that begins at `offset`.
    pub fn hasher(&self, offset: u64) -> Xxh3 {
        Xxh3::with_seed(self.salt.0.wrapping_add(offset))
    }

    pub fn is_body_whole(&mut self, offset: u64, header: &Header) -> Result<bool, Error> {
        let body = header.body(offset);
        let mut hasher = self.hasher(body.start);
        self.for_each_piece(body, |_, piece| {
            hasher.update(piece);
            Ok(())
        })?;
        Ok(hasher.digest() == header.body_checksum)
    }

    /// Hands `take` the bytes in `range`, a piece at a time, each with its offset.
    pub fn for_each_piece(
        &mut self,
        range: Range<u64>,
        mut take: impl FnMut(u64, &[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        for offset in range.clone().step_by(WINDOW_BYTES) {
            let count = (range.end - offset).min(WINDOW_BYTES as u64) as usize;
            take(offset, self.view(offset, count)?)?;
        }
        Ok(())
    }

    pub fn view(&mut self, offset: u64, count: usize) -> Result<&[u8], Error> {
        Ok(&self.ahead(offset, count)?[..count])
    }

    /// The bytes from `offset` on that are in the window, which are `count` at least.
    pub fn ahead(&mut self, offset: u64, count: usize) -> Result<&[u8], Error> {
        let end = offset + count as u64;
        assert!(end <= self.length, "ranges are checked against the file's length before reading");
        if offset < self.window_offset || end > self.window_offset + self.window.len() as u64 {
            let window_bytes = (self.length - offset).min(WINDOW_BYTES.max(count) as u64);
            self.window.resize(window_bytes as usize, 0);
            self.window_offset = offset;
            self.file.read_at(offset, &mut self.window)?;
        }
        Ok(&self.window[(offset - self.window_offset) as usize..])
    }
}
