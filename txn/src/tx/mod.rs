//! A transaction: what it has read, and what it will write.

mod attempts;
mod chunks;
mod commit;
mod entry;
mod fetch;
mod handle;
mod hold;
mod range;
mod restructure;
mod validate;

use std::sync::Arc;

pub use attempts::Attempts;
pub(crate) use attempts::transact;
use fetch::Lookup;
pub use handle::Tx;
use hashbrown::HashTable;
pub(crate) use hold::{Setback, Workspace};
use pandora_rdma::Span;
pub use range::Cursor;
use validate::Gap;

use crate::address::AddressMap;
use crate::coordinator::Coordinator;
use crate::engine::Lane;
use crate::error::within_limit;
use crate::object::Version;
use crate::{
    Address, Error, MAX_KEY_BYTES, MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES, Result, TableId, cache,
    key,
};

/// Up to this many keys are found by looking at each.
const UNINDEXED_KEYS: usize = 8;
/// The most that a transaction can read and buffer.
const MAX_ARENA_BYTES: usize = 3 << 30;
/// A transaction that used more than this does not keep its memory for the next.
const KEPT_ARENA_BYTES: usize = 64 << 10;

/// A key that a transaction has touched.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RecordId(usize);

/// Why a key is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Intent {
    /// To read it.
    Read,
    /// To read it and keep others from changing it.
    Update,
}

/// Bytes that are added to, and referred to by position.
#[derive(Default)]
pub(crate) struct Arena(pub(crate) Vec<u8>);

impl Arena {
    #[inline]
    pub(crate) fn push(&mut self, bytes: &[u8]) -> Span {
        let start = self.0.len();
        self.0.extend_from_slice(bytes);
        Span::of(start..self.0.len())
    }
}

impl std::ops::Index<Span> for Arena {
    type Output = [u8];

    #[inline]
    fn index(&self, span: Span) -> &[u8] {
        &self.0[span.range()]
    }
}

/// All that a transaction knows of one key.
struct Access {
    table: TableId,
    hash: u64,
    key: Span,
    state: State,
    /// Whether the caller has seen `state`, so that it must still hold at commit.
    observed: bool,
    /// Set while a lookup is pending.
    wanted: Option<Intent>,
    write: Option<Write>,
}

impl Access {
    #[inline(always)]
    fn is(&self, table: TableId, key: &[u8], arena: &Arena) -> bool {
        self.table == table && key::same(&arena[self.key], key)
    }
}

#[derive(Clone, Copy)]
enum State {
    Unknown,
    Absent,
    Found(Found),
}

#[derive(Clone, Copy)]
struct Found {
    address: Address,
    version: Version,
    /// `None` until the chunks of a large value are loaded.
    value: Option<Span>,
    manifest: Option<Span>,
    /// Whether this transaction holds the latch.
    latched: bool,
}

#[derive(Clone, Copy)]
enum Write {
    Put(Span),
    Delete,
}

enum Fate {
    Alive,
    /// In a call. A later call that finds this knows that the earlier was cancelled.
    Busy,
    Dead(Error),
}

/// The state behind a [`Tx`].
pub struct Transaction {
    pub(crate) net: Coordinator,
    fate: Fate,
    /// Whether nobody will run the transaction again after a conflict, so that waiting is better.
    manual: bool,
    /// Whether it counts against the lane's limit.
    admitted: bool,
    arena: Arena,
    accesses: Vec<Access>,
    /// Indexes `accesses`, once there are many.
    index: HashTable<usize>,
    lookups: Vec<Lookup>,
    /// The tree nodes being read in this round.
    node_reads: AddressMap<Span>,
    gaps: Vec<Gap>,
    /// Whether anything was read while another transaction held its latch.
    pub(crate) saw_latch: bool,
    writes: usize,
    written_bytes: usize,
    pub(crate) work: Workspace,
    /// A dropped table that this transaction may use in order to empty it, and its root.
    pub(crate) sweeping: Option<(TableId, Address)>,
}

impl Transaction {
    #[cold]
    fn new(net: Coordinator) -> Box<Transaction> {
        Box::new(Transaction {
            net,
            fate: Fate::Alive,
            manual: false,
            admitted: false,
            arena: Arena::default(),
            accesses: Vec::new(),
            index: HashTable::new(),
            lookups: Vec::new(),
            node_reads: AddressMap::default(),
            gaps: Vec::new(),
            saw_latch: false,
            writes: 0,
            written_bytes: 0,
            work: Workspace::default(),
            sweeping: None,
        })
    }

    /// Makes the state ready for another transaction, and says whether it is small enough to keep.
    #[inline]
    fn reset(&mut self) -> bool {
        let small = self.arena.0.len() + self.work.bytes.0.len() <= KEPT_ARENA_BYTES;
        self.put_back_slabs();
        self.work.reset();
        (self.fate, self.manual, self.saw_latch, self.sweeping) = (Fate::Alive, false, false, None);
        (self.admitted, self.writes, self.written_bytes) = (false, 0, 0);
        self.arena.0.clear();
        self.accesses.clear();
        self.index.clear();
        self.lookups.clear();
        self.gaps.clear();
        small
    }

    /// The cluster that the transaction runs on.
    #[inline]
    pub fn cluster(&self) -> u64 {
        self.net.session.author.cluster.0
    }

    /// The lane that it runs in.
    #[inline]
    pub fn lane(&self) -> &Arc<Lane> {
        &self.net.lane
    }

    /// Runs one verb on every memory node, which shows that the links work.
    pub async fn probe(&mut self) -> Result<()> {
        self.enter()?;
        let result = self.net.probe().await;
        self.leave(result)
    }

    #[inline]
    fn check_alive(&mut self) -> Result<()> {
        if let Fate::Alive = self.fate { Ok(()) } else { Err(self.cause_of_death()) }
    }

    #[cold]
    fn cause_of_death(&mut self) -> Error {
        if let Fate::Dead(error) = &self.fate {
            return error.clone();
        }
        self.die(Error::Usage("a call on this transaction was cancelled, which aborted it".into()))
    }

    /// Begins a call that uses the network.
    #[inline]
    fn enter(&mut self) -> Result<()> {
        self.check_alive()?;
        self.fate = Fate::Busy;
        Ok(())
    }

    /// Ends such a call. If it failed, so has the transaction.
    #[inline]
    fn leave<T>(&mut self, result: Result<T>) -> Result<T> {
        self.fate = Fate::Alive;
        result.map_err(|error| self.die(error))
    }

    #[cold]
    fn die(&mut self, error: Error) -> Error {
        self.net.stats.conflicts += u64::from(matches!(error, Error::Conflict(_)));
        self.vacate();
        self.fate = Fate::Dead(error.clone());
        error
    }

    /// Aborts, for a conflict that was met outside the calls that see to that themselves.
    pub(crate) fn fail(&mut self, conflict: crate::Conflict) {
        if !matches!(self.fate, Fate::Dead(_)) {
            self.die(conflict.into());
        }
    }

    /// Releases the latches now, rather than when the transaction is dropped.
    fn vacate(&mut self) {
        let lane = self.net.lane.clone();
        if lane.check_fork().is_ok() {
            self.net.stats.verbs += std::mem::take(&mut self.net.held) as u64;
            lane.with_progress(|worker| self.net.vacate(worker));
        }
    }

    #[inline]
    fn hash(&self, table: TableId, key: &[u8]) -> u64 {
        cache::hash(key, self.net.session.hash_seed.wrapping_mul(2 * u64::from(table.0) + 1))
    }

    /// The access for a key, made if this is the first.
    #[inline(always)]
    fn access(&mut self, table: TableId, key: &[u8]) -> Result<usize> {
        within_limit("key", key.len(), MAX_KEY_BYTES)?;
        if self.accesses.len() > UNINDEXED_KEYS {
            return Ok(self.indexed_access(table, key));
        }
        for (at, access) in self.accesses.iter().enumerate() {
            if access.is(table, key, &self.arena) {
                return Ok(at);
            }
        }
        Ok(self.add_access(table, key, self.hash(table, key)))
    }

    fn indexed_access(&mut self, table: TableId, key: &[u8]) -> usize {
        let hash = self.hash(table, key);
        let Transaction { accesses, arena, index, .. } = self;
        // Neighbouring keys have neighbouring hashes.
        let spread = |hash: u64| hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ hash >> 8;
        for next in index.len()..accesses.len() {
            index.insert_unique(spread(accesses[next].hash), next, |&at| spread(accesses[at].hash));
        }
        let known = index.find(spread(hash), |&at| accesses[at].is(table, key, arena)).copied();
        known.unwrap_or_else(|| self.add_access(table, key, hash))
    }

    #[inline]
    fn add_access(&mut self, table: TableId, key: &[u8], hash: u64) -> usize {
        let (key, state, at) = (self.arena.push(key), State::Unknown, self.accesses.len());
        self.accesses.push(Access {
            table,
            hash,
            key,
            state,
            observed: false,
            wanted: None,
            write: None,
        });
        at
    }

    /// The key of `record`.
    #[inline]
    pub fn key(&self, record: RecordId) -> &[u8] {
        &self.arena[self.accesses[record.0].key]
    }

    /// The value of a record that has been fetched, as this transaction sees it.
    #[inline]
    pub fn value(&mut self, record: RecordId) -> Option<&[u8]> {
        let access = &mut self.accesses[record.0];
        access.observed |= access.write.is_none();
        match (access.write, access.state) {
            (Some(Write::Put(value)), _) => Some(&self.arena[value]),
            (Some(Write::Delete), _) | (None, State::Absent) => None,
            (None, State::Found(found)) => Some(&self.arena[found.value.expect("it was loaded")]),
            (None, State::Unknown) => unreachable!("it was fetched"),
        }
    }

    /// Buffers a write of the value that `encode` appends. If this fails, nothing has changed.
    #[inline]
    pub fn put(
        &mut self,
        table: TableId,
        key: &[u8],
        encode: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        self.check_alive()?;
        let at = self.access(table, key)?;
        let start = self.arena.0.len();
        let result = encode(&mut self.arena.0).and_then(|()| {
            within_limit("value", self.arena.0.len() - start, MAX_VALUE_BYTES)?;
            self.check_arena()?;
            self.write(at, Write::Put(Span::of(start..self.arena.0.len())))
        });
        result.inspect_err(|_| self.arena.0.truncate(start))
    }

    pub(crate) fn put_bytes(&mut self, table: TableId, key: &[u8], value: &[u8]) -> Result<()> {
        self.put(table, key, |out| {
            out.extend_from_slice(value);
            Ok(())
        })
    }

    /// Buffers a delete.
    pub fn delete(&mut self, table: TableId, key: &[u8]) -> Result<()> {
        self.check_alive()?;
        let at = self.access(table, key)?;
        self.write(at, Write::Delete)
    }

    #[inline]
    fn write(&mut self, at: usize, write: Write) -> Result<()> {
        let access = &mut self.accesses[at];
        let bytes = |write: Write| match write {
            Write::Put(value) => (access.key.len + value.len) as usize,
            Write::Delete => access.key.len as usize,
        };
        let total = self.written_bytes - access.write.map_or(0, bytes) + bytes(write);
        within_limit("transaction", total, MAX_TRANSACTION_BYTES)?;
        self.written_bytes = total;
        self.writes += usize::from(access.write.replace(write).is_none());
        Ok(())
    }

    #[inline]
    fn check_arena(&self) -> Result<()> {
        within_limit("data that the transaction holds", self.arena.0.len(), MAX_ARENA_BYTES)
    }
}
