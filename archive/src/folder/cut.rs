//! Changes, the buffer that gathers them into a cut, and how far a cut has come.

use std::ops::Range;

use pandora_control::Position;

use super::codec::{Decoder, put_bytes, put_u64, put_varint};
use super::frame::HEADER_BYTES;

/// The longest key that a folder stores.
pub const MAX_KEY_BYTES: usize = 1 << 10;
/// The longest value that a folder stores.
pub const MAX_VALUE_BYTES: usize = 1 << 20;

// A change begins with one varint: its table's id, above two bits for its kind.
const KIND_BITS: u32 = 2;
const PUT: u64 = 0;
const DELETE: u64 = 1;
const SET_TABLE: u64 = 2;
const DROP_TABLE: u64 = 3;
/// A cut's time of day is a put to this id, which no table has, with an empty key.
const TIME_TABLE: u32 = 0;
pub(super) const TIME_CHANGE_BYTES: usize = 3 + size_of::<u64>();

pub(super) fn put_position(out: &mut Vec<u8>, position: Position) {
    put_u64(out, position.incarnation);
    put_u64(out, position.changes);
    put_u64(out, position.stamp);
}

pub(super) fn take_position(from: &mut Decoder) -> Option<Position> {
    Some(Position { incarnation: from.u64()?, changes: from.u64()?, stamp: from.u64()? })
}

/// All that is kept of a table, apart from its rows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    /// What changes call it.
    pub id: u32,
    /// Tells it from any other table that had the same id.
    pub birth: u64,
    /// What users call it.
    pub name: String,
    /// The name of its keys' type.
    pub key_type: String,
    /// The name of its values' type.
    pub value_type: String,
    /// False while a restore is still filling it.
    pub is_named: bool,
}

impl Table {
    /// Leaves out the id, which a change has already stated.
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        put_u64(out, self.birth);
        put_bytes(out, self.name.as_bytes());
        put_bytes(out, self.key_type.as_bytes());
        put_bytes(out, self.value_type.as_bytes());
        out.push(u8::from(self.is_named));
    }

    pub(super) fn decode(id: u32, from: &mut Decoder) -> Option<Table> {
        Some(Table {
            id,
            birth: from.u64()?,
            name: from.string()?,
            key_type: from.string()?,
            value_type: from.string()?,
            is_named: from.flag()?,
        })
    }
}

/// Changes that reach the disk together or not at all, in the order in which they apply.
///
/// Clearing keeps the memory, so a cut that is used again allocates only to outgrow its past.
/// A key above [`MAX_KEY_BYTES`] or a value above [`MAX_VALUE_BYTES`] is a panic.
#[derive(Clone)]
pub struct Cut {
    /// Room for the header and then the changes, so that one write stores both.
    pub(super) frame: Vec<u8>,
    pub(super) highest_table_id: u32,
    /// The time of day that it is to be stored with, and the one that has been made its last change.
    offered_ns: Option<u64>,
    pub(super) time_ns: Option<u64>,
}

impl Default for Cut {
    fn default() -> Cut {
        Cut { frame: vec![0; HEADER_BYTES], highest_table_id: 0, offered_ns: None, time_ns: None }
    }
}

impl Cut {
    /// A cut with no changes.
    pub fn new() -> Cut {
        Cut::default()
    }

    /// Inserts or replaces a row.
    #[inline]
    pub fn put(&mut self, table: u32, key: &[u8], value: &[u8]) {
        self.begin_change(PUT, table);
        put_row(&mut self.frame, key, value);
    }

    /// Removes a row, if there is one.
    #[inline]
    pub fn delete(&mut self, table: u32, key: &[u8]) {
        self.begin_change(DELETE, table);
        put_key(&mut self.frame, key);
    }

    /// Creates a table, or restates one and keeps its rows.
    pub fn set_table(&mut self, table: &Table) {
        self.begin_change(SET_TABLE, table.id);
        table.encode(&mut self.frame);
        self.highest_table_id = self.highest_table_id.max(table.id);
    }

    /// Removes a table and its rows. Later puts to it are ignored.
    pub fn drop_table(&mut self, id: u32) {
        self.begin_change(DROP_TABLE, id);
        self.highest_table_id = self.highest_table_id.max(id);
    }

    /// Adds the changes that were made to `other` while its size was within `bytes`.
    #[inline]
    pub fn copy_from(&mut self, other: &Cut, bytes: Range<usize>) {
        self.frame.extend_from_slice(&other.frame[HEADER_BYTES..][bytes]);
        self.highest_table_id = self.highest_table_id.max(other.highest_table_id);
    }

    /// Gives it a time of day, in nanoseconds since 1970. No change may follow.
    pub fn set_time(&mut self, time_ns: u64) {
        self.offered_ns = Some(time_ns);
    }

    /// Makes that time its last change, unless it is already. Where the clock has gone back, it is `least_ns`.
    pub(super) fn record_time(&mut self, least_ns: u64) {
        let Some(offered_ns) = self.offered_ns.take() else { return };
        let time_ns = offered_ns.max(least_ns);
        self.put(TIME_TABLE, &[], &time_ns.to_le_bytes());
        self.time_ns = Some(time_ns);
    }

    /// The size of the changes, as stored.
    pub fn bytes(&self) -> usize {
        self.frame.len() - HEADER_BYTES
    }

    /// Whether there are no changes.
    pub fn is_empty(&self) -> bool {
        self.bytes() == 0
    }

    /// Forgets the changes.
    pub fn clear(&mut self) {
        self.frame.truncate(HEADER_BYTES);
        self.highest_table_id = 0;
        self.offered_ns = None;
        self.time_ns = None;
    }

    #[inline]
    fn begin_change(&mut self, kind: u64, table: u32) {
        put_varint(&mut self.frame, u64::from(table) << KIND_BITS | kind);
    }
}

#[inline]
fn put_key(out: &mut Vec<u8>, key: &[u8]) {
    assert!(key.len() <= MAX_KEY_BYTES, "a key of {} bytes could not be read back", key.len());
    put_bytes(out, key);
}

#[inline]
pub(super) fn put_row(out: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    let length = value.len();
    assert!(length <= MAX_VALUE_BYTES, "a value of {length} bytes could not be read back");
    put_key(out, key);
    put_bytes(out, value);
}

/// One change, as read back.
pub(super) enum Change<'a> {
    /// A put, or with no value a delete.
    Row {
        table: u32,
        key: &'a [u8],
        value: Option<&'a [u8]>,
    },
    SetTable(Box<Table>),
    DropTable(u32),
}

impl<'a> Change<'a> {
    #[inline]
    pub fn decode(from: &mut Decoder<'a>) -> Option<Change<'a>> {
        let tag = from.varint()?;
        let table = u32::try_from(tag >> KIND_BITS).ok()?;
        Some(match tag % (1 << KIND_BITS) {
            PUT => {
                let key = from.bytes(MAX_KEY_BYTES)?;
                Change::Row { table, key, value: Some(from.bytes(MAX_VALUE_BYTES)?) }
            }
            DELETE => Change::Row { table, key: from.bytes(MAX_KEY_BYTES)?, value: None },
            SET_TABLE => Change::SetTable(Box::new(Table::decode(table, from)?)),
            _ => Change::DropTable(table),
        })
    }
}
