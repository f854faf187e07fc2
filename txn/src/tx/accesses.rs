//! What a transaction knows of each key that it has touched, and what it will write there.

use std::ops::{Index, IndexMut};

use hashbrown::HashTable;
use pandora_rdma::Span;

use crate::arena::Arena;
use crate::cache::spread;
use crate::error::within_limit;
use crate::object::{HEADER_BYTES, Lineage, Version};
use crate::record::{Manifest, Record};
use crate::{
    Address, MAX_KEY_BYTES, MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES, Result, TableId, cache, key,
};

/// Up to this many keys are found by looking at each.
const UNINDEXED_KEYS: usize = 8;
/// The most that a transaction can read.
const MAX_ARENA_BYTES: usize = 3 << 30;
/// Values that were written and then replaced are let go once they outweigh the rest by this much.
const REPLACED_BYTES: usize = 4 << 20;

/// A key that a transaction has touched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RecordId(usize);

/// Why a key is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Intent {
    /// To read it.
    Read,
    /// To read it and keep others from changing it.
    Update,
}

/// All that a transaction knows of one key.
pub(super) struct Access {
    pub(super) table: TableId,
    /// What the address cache knows the key by.
    pub(super) hash: u64,
    pub(super) key: Span,
    pub(super) state: State,
    /// Whether the caller has seen `state`, so that it must still hold at commit.
    pub(super) observed: bool,
    /// Set while a lookup is pending.
    pub(super) wanted: Option<Intent>,
    pub(super) write: Option<Write>,
    /// Whether the write only takes the record out of a slab that is being emptied.
    pub(super) is_displaced: bool,
    /// Whether `state` has come from the cache of values, and not from a READ.
    pub(super) is_cached: bool,
    /// Whether the row has been taken and put back, so that later takes pass it by.
    pub(super) is_put_back: bool,
    /// Whether the key is to come after all others, and may be replaced for that.
    pub(super) is_stamped: bool,
}

/// What is stored under a key.
#[derive(Clone, Copy)]
pub(super) enum State {
    Unknown,
    Absent,
    Found(Found),
}

#[derive(Clone, Copy)]
pub(super) struct Found {
    pub(super) address: Address,
    pub(super) version: Version,
    pub(super) lineage: Lineage,
    /// `None` until the chunks of a large value are loaded.
    pub(super) value: Option<Span>,
    pub(super) manifest: Option<Span>,
    /// Whether this transaction holds the latch.
    pub(super) latched: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Write {
    /// The value is in [`Accesses::written`].
    Put(Span),
    Delete,
}

/// Whether a record of `payload_bytes` should stay at `address`. It moves when it has outgrown its
/// slot, or needs no more than half. One whose size wavers a little thus settles in the larger slot.
#[inline]
pub(super) fn suits(address: Address, payload_bytes: usize) -> bool {
    let slot_bytes = address.class().bytes();
    let bytes = HEADER_BYTES + payload_bytes;
    bytes <= slot_bytes && 2 * bytes > slot_bytes
}

impl Access {
    #[inline(always)]
    fn is(&self, table: TableId, key: &[u8], arena: &Arena) -> bool {
        self.table == table && key::same(&arena[self.key], key)
    }

    #[inline]
    pub(super) fn found(&self) -> Option<Found> {
        match self.state {
            State::Found(found) => Some(found),
            _ => None,
        }
    }

    /// The record, if it was read and only its version can show that it has not changed.
    #[inline]
    pub(super) fn only_read(&self) -> Option<Found> {
        self.found().filter(|found| self.observed && !found.latched)
    }

    /// Whether the write needs anything but a new image of the record.
    #[inline]
    pub(super) fn moves(&self) -> bool {
        match (self.write, self.state) {
            (None, _) | (Some(Write::Delete), State::Absent) => false,
            (Some(Write::Put(value)), State::Found(found)) => {
                let bytes = Record::bytes(self.key.len as usize, value.len as usize);
                found.manifest.is_some() || self.is_displaced || !suits(found.address, bytes)
            }
            _ => true,
        }
    }
}

/// A transaction's read set and write set, in the order in which it first touched the keys. It uses
/// no verb.
pub(super) struct Accesses {
    /// Every key that an access or a gap refers to, and every value that was read.
    pub(super) arena: Arena,
    /// The values that are written. Only [`Write::Put`] refers to them, so they can be moved.
    pub(super) written: Arena,
    list: Vec<Access>,
    /// Indexes `list`, once that is long.
    index: HashTable<usize>,
    hasher: cache::KeyHasher,
    /// How many keys are written.
    writes: usize,
    /// How many of them are deleted.
    deletes: usize,
    /// The size of those keys and their values.
    written_bytes: usize,
}

impl Accesses {
    pub(super) fn new(hasher: cache::KeyHasher) -> Accesses {
        Accesses {
            arena: Arena::default(),
            written: Arena::default(),
            list: Vec::new(),
            index: HashTable::new(),
            hasher,
            writes: 0,
            deletes: 0,
            written_bytes: 0,
        }
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.arena.truncate(0);
        self.written.truncate(0);
        self.list.clear();
        self.index.clear();
        self.writes = 0;
        self.deletes = 0;
        self.written_bytes = 0;
    }

    #[inline]
    pub(super) fn ids(&self) -> impl Iterator<Item = RecordId> + use<> {
        (0..self.list.len()).map(RecordId)
    }

    #[inline]
    pub(super) fn iter(&self) -> std::slice::Iter<'_, Access> {
        self.list.iter()
    }

    /// How many keys are written.
    #[inline]
    pub(super) fn writes(&self) -> usize {
        self.writes
    }

    /// Whether any key of `table` is written.
    pub(super) fn has_written(&self, table: TableId) -> bool {
        self.writes > 0 && self.iter().any(|it| it.table == table && it.write.is_some())
    }

    /// How many keys are given a value.
    pub(super) fn puts(&self) -> usize {
        self.writes - self.deletes
    }

    /// The access for a key, made if this is the first.
    #[inline(always)]
    pub(super) fn touch(&mut self, table: TableId, key: &[u8]) -> Result<RecordId> {
        within_limit("key", key.len(), MAX_KEY_BYTES)?;
        if self.list.len() > UNINDEXED_KEYS {
            return Ok(self.touch_indexed(table, key));
        }
        for (at, access) in self.list.iter().enumerate() {
            if access.is(table, key, &self.arena) {
                return Ok(RecordId(at));
            }
        }
        Ok(self.add(table, key, self.hasher.hash(table, key)))
    }

    fn touch_indexed(&mut self, table: TableId, key: &[u8]) -> RecordId {
        let hash = self.hasher.hash(table, key);
        let Accesses { list, arena, index, .. } = self;
        for next in index.len()..list.len() {
            index.insert_unique(spread(list[next].hash), next, |&at| spread(list[at].hash));
        }
        let known = index.find(spread(hash), |&at| list[at].is(table, key, arena)).copied();
        known.map_or_else(|| self.add(table, key, hash), RecordId)
    }

    #[inline]
    fn add(&mut self, table: TableId, key: &[u8], hash: u64) -> RecordId {
        let id = RecordId(self.list.len());
        self.list.push(Access {
            table,
            hash,
            key: self.arena.push(key),
            state: State::Unknown,
            observed: false,
            wanted: None,
            write: None,
            is_displaced: false,
            is_put_back: false,
            is_stamped: false,
            is_cached: false,
        });
        id
    }

    #[inline]
    pub(super) fn key(&self, id: RecordId) -> &[u8] {
        &self.arena[self[id].key]
    }

    /// The value of a key that has been fetched, as the transaction sees it. Unless that is its own
    /// write, the key joins the read set.
    #[inline]
    pub(super) fn observe(&mut self, id: RecordId) -> Option<&[u8]> {
        let access = &mut self.list[id.0];
        access.observed |= access.write.is_none();
        self.value(id)
    }

    /// The same for a key that has been observed.
    #[inline]
    pub(super) fn value(&self, id: RecordId) -> Option<&[u8]> {
        match (self[id].write, self[id].state) {
            (Some(Write::Put(value)), _) => Some(&self.written[value]),
            (Some(Write::Delete), _) | (None, State::Absent) => None,
            (None, State::Found(found)) => Some(&self.arena[found.value.expect("it was loaded")]),
            (None, State::Unknown) => unreachable!("it was fetched"),
        }
    }

    /// Observes a key that has a value, and returns a place in the arena where that value stays.
    #[inline]
    pub(super) fn keep_value(&mut self, id: RecordId) -> Span {
        self.observe(id).expect("it has a value");
        match self[id].write {
            Some(Write::Put(value)) => self.arena.push(&self.written[value]),
            _ => self[id].found().and_then(|found| found.value).expect("it was loaded"),
        }
    }

    /// The manifest of a large value that the caller may ask for, and whose chunks have not been read.
    #[inline]
    pub(super) fn unloaded(&self, id: RecordId) -> Option<Span> {
        match (self[id].write, self[id].state) {
            (None, State::Found(Found { value: None, manifest, .. })) => manifest,
            _ => None,
        }
    }

    /// The chunks of the value that is stored, if it has any.
    #[inline]
    pub(super) fn stored_chunks(&self, id: RecordId) -> Vec<Address> {
        let manifest = self[id].found().and_then(|found| found.manifest);
        manifest.map_or(Vec::new(), |manifest| Manifest(&self.arena[manifest]).chunks())
    }

    /// Buffers a write of the value that `encode` appends. If this fails, nothing has changed.
    #[inline]
    pub(super) fn put(
        &mut self,
        id: RecordId,
        encode: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        if self.written.len() > REPLACED_BYTES {
            self.forget_replaced_values();
        }
        let start = self.written.len();
        let result = encode(self.written.as_vec()).and_then(|()| {
            within_limit("value", self.written.len() - start, MAX_VALUE_BYTES)?;
            self.check_size()?;
            self.write(id, Write::Put(self.written.since(start)))
        });
        result.inspect_err(|_| self.written.truncate(start))
    }

    /// Buffers a write of a `value` that is in the arena.
    pub(super) fn put_kept(&mut self, id: RecordId, value: Span) -> Result<()> {
        let copy = self.written.push(&self.arena[value]);
        self.write(id, Write::Put(copy))
    }

    #[cold]
    fn forget_replaced_values(&mut self) {
        if self.written.len() <= 2 * self.written_bytes + REPLACED_BYTES {
            return;
        }
        let old = std::mem::take(&mut self.written);
        for access in &mut self.list {
            if let Some(Write::Put(value)) = &mut access.write {
                *value = self.written.push(&old[*value]);
            }
        }
    }

    /// Buffers a write in place of any earlier one.
    #[inline]
    pub(super) fn write(&mut self, id: RecordId, write: Write) -> Result<()> {
        let access = &mut self.list[id.0];
        let bytes = |write: Write| match write {
            Write::Put(value) => (access.key.len + value.len) as usize,
            Write::Delete => access.key.len as usize,
        };
        let total = self.written_bytes - access.write.map_or(0, bytes) + bytes(write);
        within_limit("transaction", total, MAX_TRANSACTION_BYTES)?;
        self.written_bytes = total;
        self.writes += usize::from(access.write.is_none());
        self.deletes += usize::from(matches!(write, Write::Delete));
        self.deletes -= usize::from(matches!(access.write, Some(Write::Delete)));
        access.write = Some(write);
        Ok(())
    }

    /// Gives a key that is not stored another name, which is not stored either.
    pub(super) fn rename(&mut self, id: RecordId, key: &[u8]) {
        let access = &mut self.list[id.0];
        assert!(access.found().is_none() && access.key.len as usize == key.len());
        access.hash = self.hasher.hash(access.table, key);
        access.key = self.arena.push(key);
        self.index.clear();
    }

    pub(super) fn forget_writes(&mut self) {
        self.list.iter_mut().for_each(|access| access.write = None);
        self.written.truncate(0);
        (self.writes, self.deletes, self.written_bytes) = (0, 0, 0);
    }

    /// Forgets a buffered delete.
    pub(super) fn undelete(&mut self, id: RecordId) {
        let access = &mut self.list[id.0];
        assert!(matches!(access.write, Some(Write::Delete)), "it was being deleted");
        access.write = None;
        self.written_bytes -= access.key.len as usize;
        self.writes -= 1;
        self.deletes -= 1;
    }

    #[inline]
    pub(super) fn check_size(&self) -> Result<()> {
        self.check_room_for(0)
    }

    /// Fails unless the transaction can hold so many `bytes` more.
    #[inline]
    pub(super) fn check_room_for(&self, bytes: usize) -> Result<()> {
        within_limit("data that the transaction holds", self.arena.len() + bytes, MAX_ARENA_BYTES)
    }
}

impl Index<RecordId> for Accesses {
    type Output = Access;

    #[inline]
    fn index(&self, id: RecordId) -> &Access {
        &self.list[id.0]
    }
}

impl IndexMut<RecordId> for Accesses {
    #[inline]
    fn index_mut(&mut self, id: RecordId) -> &mut Access {
        &mut self.list[id.0]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::AddressCache;

    #[test]
    fn values_that_are_replaced_or_deleted_do_not_pile_up() {
        let mut accesses = Accesses::new(AddressCache::new(0, 1, |_| ()).hasher());
        for round in 0..200_u8 {
            let id = accesses.touch(TableId(1), &[round / 2]).unwrap();
            let grow = |out: &mut Vec<u8>| {
                out.resize(out.len() + MAX_VALUE_BYTES, round);
                Ok(())
            };
            accesses.put(id, grow).unwrap();
            assert_eq!(accesses.value(id).unwrap()[..2], [round; 2]);
            if round % 2 == 1 {
                accesses.write(id, Write::Delete).unwrap();
            }
            assert!(accesses.written.len() <= REPLACED_BYTES + 4 * MAX_VALUE_BYTES);
        }
    }
}
