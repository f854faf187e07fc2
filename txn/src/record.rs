//! The payloads that hold users' data.
//!
//! ```text
//! record: | kind 1 | chunked 1 | key length 2 | table 4 | key | value, or manifest |
//! manifest: | hash of the value 8 | address 6 | address 6 | ...
//! chunk:  | kind 1 | part of a value |
//! ```

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::Address;
use crate::key::copy_short;
use crate::object::{Kind, field, word};

/// A table's name and types.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TableInfo {
    /// Its name.
    pub name: String,
    /// The type of its keys, such as `str` or `(u32, u64)`.
    pub key_type: String,
    /// The type of its values.
    pub value_type: String,
}

/// A table. Ids are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TableId(pub u32);

impl TableId {
    /// The table of the other tables.
    pub(crate) const CATALOG: TableId = TableId(0);
}

const HEADER_BYTES: usize = 8;

/// A key and its value. It names its table and key, so a stale address is noticed.
#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    pub(crate) table: TableId,
    pub(crate) key: &'a [u8],
    /// The value, or its manifest if it is `chunked`.
    pub(crate) body: &'a [u8],
    pub(crate) chunked: bool,
}

impl<'a> Record<'a> {
    #[inline]
    pub(crate) fn parse(payload: &'a [u8]) -> Option<Record<'a>> {
        let (header, rest) = payload.split_first_chunk::<HEADER_BYTES>()?;
        let (key, body) = rest.split_at_checked(u16::from_le_bytes(field(header, 2)).into())?;
        let table = TableId(u32::from_le_bytes(field(header, 4)));
        (header[0] == Kind::Record as u8).then_some(Record {
            table,
            key,
            body,
            chunked: header[1] != 0,
        })
    }

    /// The size of the payload of a record.
    #[inline]
    pub(crate) fn bytes(key_bytes: usize, body_bytes: usize) -> usize {
        HEADER_BYTES + key_bytes + body_bytes
    }

    /// The size of this one's.
    #[inline]
    pub(crate) fn size(&self) -> usize {
        Record::bytes(self.key.len(), self.body.len())
    }

    #[inline]
    pub(crate) fn write(&self, payload: &mut [u8]) {
        let (header, rest) = payload.split_at_mut(HEADER_BYTES);
        header[..2].copy_from_slice(&[Kind::Record as u8, self.chunked.into()]);
        header[2..4].copy_from_slice(&(self.key.len() as u16).to_le_bytes());
        header[4..].copy_from_slice(&self.table.0.to_le_bytes());
        let (key, body) = rest.split_at_mut(self.key.len());
        copy_short(key, self.key);
        copy_short(body, self.body);
    }
}

/// Says where the parts of a value too large for one object are. The hash lets a reader notice
/// that the chunks have been reused without adding them to its read set.
pub(crate) struct Manifest<'a>(pub(crate) &'a [u8]);

impl Manifest<'_> {
    pub(crate) fn bytes(chunks: usize) -> usize {
        8 + chunks * Address::BYTES
    }

    pub(crate) fn encode(value: &[u8], chunks: &[Address]) -> Vec<u8> {
        let addresses = chunks.iter().flat_map(|chunk| chunk.to_bytes());
        xxh3_64(value).to_le_bytes().into_iter().chain(addresses).collect()
    }

    pub(crate) fn chunks(&self) -> Vec<Address> {
        self.0[8..].as_chunks().0.iter().copied().map(Address::from_bytes).collect()
    }

    pub(crate) fn describes(&self, value: &[u8]) -> bool {
        word(self.0, 0) == xxh3_64(value)
    }
}

/// The part of a value in a chunk.
pub(crate) fn chunk_part(payload: &[u8]) -> Option<&[u8]> {
    payload.strip_prefix(&[Kind::Chunk as u8])
}
