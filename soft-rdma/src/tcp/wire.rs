//! The wire format. A request is one little-endian word, then its payload:
//!
//! ```text
//! | offset in words, 48 bits | length in words, 14 bits | kind, 2 bits |
//! ```
//!
//! Replies come in the order of the requests: a status byte, then the result. A large verb travels
//! as several pieces, so that both ends can work in small buffers.

use pandora_rdma::{Op, WORD};

/// The most that one request reads or writes.
pub(super) const PIECE_BYTES: usize = 32 << 10;
pub(super) const HEADER_BYTES: usize = 8;
/// The first offset that a header cannot express.
pub(super) const OFFSET_LIMIT: u64 = (WORD as u64) << 48;

/// The status of a request that ran.
pub(super) const DONE: u8 = 0;
/// The status of a request that was out of bounds or malformed. The link ends with it.
pub(super) const REJECTED: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Read,
    /// The last piece of a WRITE.
    Write,
    /// An earlier piece of a WRITE. It gets no reply unless it is rejected.
    WritePart,
    /// Its length is that of its payload: the words expected and desired.
    Cas,
    /// It has the code of a CAS, and a payload of one word: how many bytes to discard.
    Discard,
}

impl Kind {
    #[inline]
    fn code(self) -> u64 {
        match self {
            Kind::Read => 0,
            Kind::Write => 1,
            Kind::WritePart => 2,
            Kind::Cas | Kind::Discard => 3,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Header {
    pub(super) kind: Kind,
    pub(super) offset: u64,
    pub(super) len: usize,
}

impl Header {
    #[inline]
    pub(super) fn encode(self) -> [u8; HEADER_BYTES] {
        let (offset, len) = (self.offset / WORD as u64, (self.len / WORD) as u64);
        (offset << 16 | len << 2 | self.kind.code()).to_le_bytes()
    }

    #[inline]
    fn decode(bytes: [u8; HEADER_BYTES]) -> Header {
        let word = u64::from_le_bytes(bytes);
        let len = usize::from(word as u16 >> 2) * WORD;
        let last = if len == WORD { Kind::Discard } else { Kind::Cas };
        let kind = [Kind::Read, Kind::Write, Kind::WritePart, last][word as usize & 3];
        Header { kind, offset: (word >> 16) * WORD as u64, len }
    }

    #[inline]
    pub(super) fn is_valid(self) -> bool {
        if self.kind == Kind::Cas { self.len == 2 * WORD } else { self.len <= PIECE_BYTES }
    }

    #[inline]
    pub(super) fn op(self) -> Op {
        match self.kind {
            Kind::Read => Op::Read,
            Kind::Write | Kind::WritePart => Op::Write,
            Kind::Cas => Op::Cas,
            Kind::Discard => Op::Discard,
        }
    }

    #[inline]
    pub(super) fn reply_bytes(self) -> usize {
        match self.kind {
            Kind::Read => 1 + self.len,
            Kind::Write | Kind::Discard => 1,
            Kind::WritePart => 0,
            Kind::Cas => 1 + WORD,
        }
    }
}

/// The whole requests at the start of some bytes, each with its payload. An invalid header has
/// none, so that it is never waited for.
#[derive(Clone)]
pub(super) struct Requests<'a>(pub(super) &'a [u8]);

impl<'a> Iterator for Requests<'a> {
    type Item = (Header, &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let (header, rest) = self.0.split_first_chunk()?;
        let header = Header::decode(*header);
        let has_payload = header.kind != Kind::Read && header.is_valid();
        let (payload, rest) = rest.split_at_checked(if has_payload { header.len } else { 0 })?;
        self.0 = rest;
        Some((header, payload))
    }
}
