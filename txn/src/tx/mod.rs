//! Keys and ranges: the transaction that users see.
//!
//! It owns one of each layer below it, and is the only code that knows of them all. What it needs from
//! the catalog, which lies above it, is in `upcalls`.

mod accesses;
mod attempts;
mod cached;
mod call;
mod carry;
mod chunks;
mod commit;
mod covered;
mod displace;
mod entry;
mod fetch;
mod handle;
mod lookup;
mod nesting;
mod on_snapshot;
#[cfg(feature = "planted")]
mod planted;
mod range;
mod restructure;
mod room;
mod scanned;
mod stalls;
mod tables;
mod take;
mod turns;
mod upcalls;
mod validate;

use std::sync::Arc;

use accesses::{Access, Accesses, Found, State, Write};
pub use accesses::{Intent, RecordId};
pub use attempts::Attempts;
pub(crate) use attempts::transact;
use cached::CacheUse;
use covered::Covered;
pub use handle::Tx;
use lookup::Lookup;
pub use nesting::{Owner, Written};
use pandora_rdma::Span;
pub use range::Cursor;
use restructure::Plan;
use scanned::Scanned;
pub use take::Taken;
use validate::Gap;

use crate::address::AddressMap;
use crate::alloc::Allocator;
use crate::coordinator::Coordinator;
use crate::engine::Lane;
use crate::tree::{Edits, Tree};
use crate::{Conflict, Engine, Error, Result, Snapshot, TableId};

/// A transaction that used more than this does not keep its memory for the next.
const KEPT_BYTES: usize = 64 << 10;

enum Status {
    /// Between calls.
    Idle,
    /// In a call. A later call that finds this knows that the earlier was cancelled.
    InCall,
    /// Aborted. Every later call fails in the same way.
    Failed(Error),
}

/// The state behind a [`Tx`].
pub struct Transaction {
    coordinator: Coordinator,
    allocator: Allocator,
    edits: Edits,

    status: Status,
    /// Whether nobody will run the transaction again after a conflict, so that waiting is better.
    is_manual: bool,
    /// Whether it counts against the lane's limit.
    is_admitted: bool,
    /// Whether it is exempt from that limit, and only shows how contended the lane is.
    is_first_attempt: bool,
    /// Whether it relies on its epoch for more than its reads, so that any barrier must abort it.
    is_tied_to_epoch: bool,

    accesses: Accesses,
    /// The absent keys and the ranges that it has read.
    gaps: Vec<Gap>,
    scanned: Scanned,
    covered: Covered,
    cache_use: CacheUse,
    /// Whether anything was read while another transaction held its latch.
    saw_latch: bool,
    /// The keys that are on their way to being resolved.
    lookups: Vec<Lookup>,
    /// The tree nodes that lookups are reading in this round.
    node_reads: AddressMap<Span>,
    /// What the commit does beyond rewriting records where they are.
    plan: Plan,
    /// The tree of a dropped table, which this transaction may use in order to empty it.
    dropped_tree: Option<Tree>,
    /// The trees of the sealed tables that it has met in this epoch, which it may only read.
    sealed_trees: Vec<Tree>,
    /// Whether each read need only have been current when it was made.
    is_relaxed: bool,
    /// Whether the caller has asked for a latch.
    has_asked_to_latch: bool,
    /// Set if it reads this instead of the present. It can then do nothing else.
    snapshot: Option<Snapshot>,
    /// Where a call that could not end at once has come to, until the call that must follow it.
    halted_fetch: Option<Result<Option<fetch::Halt>>>,
    halted_commit: Option<commit::Progress>,
}

impl Transaction {
    #[cold]
    fn new(coordinator: Coordinator) -> Box<Transaction> {
        Box::new(Transaction {
            accesses: Accesses::new(coordinator.session().addresses.hasher()),
            coordinator,
            allocator: Allocator::default(),
            edits: Edits::default(),
            status: Status::Idle,
            is_manual: false,
            is_admitted: false,
            is_first_attempt: false,
            is_tied_to_epoch: false,
            gaps: Vec::new(),
            scanned: Scanned::default(),
            covered: Covered::default(),
            cache_use: CacheUse::default(),
            saw_latch: false,
            lookups: Vec::new(),
            node_reads: AddressMap::default(),
            plan: Plan::default(),
            dropped_tree: None,
            sealed_trees: Vec::new(),
            is_relaxed: false,
            has_asked_to_latch: false,
            snapshot: None,
            halted_fetch: None,
            halted_commit: None,
        })
    }

    /// Whether its memory is little enough to keep for another transaction.
    #[inline]
    fn is_small(&self) -> bool {
        let Accesses { arena, written, .. } = &self.accesses;
        arena.len() + written.len() + self.coordinator.held().bytes().len() <= KEPT_BYTES
    }

    /// Makes the state ready for another transaction.
    #[inline]
    fn reset(&mut self) {
        if self.plan.is_begun() {
            self.reset_plan();
        }
        self.status = Status::Idle;
        self.is_manual = false;
        self.is_admitted = false;
        self.is_first_attempt = false;
        self.is_tied_to_epoch = false;
        self.accesses.clear();
        self.gaps.clear();
        self.scanned.clear();
        self.covered.clear();
        self.cache_use = CacheUse::default();
        self.saw_latch = false;
        self.lookups.clear();
        self.dropped_tree = None;
        self.sealed_trees.clear();
        self.is_relaxed = false;
        self.has_asked_to_latch = false;
        self.snapshot = None;
    }

    /// The cluster that the transaction runs on.
    #[inline]
    pub fn cluster(&self) -> u64 {
        self.coordinator.session().author.cluster.0
    }

    /// The engine that it runs in.
    #[inline]
    pub fn engine(&self) -> &Arc<Engine> {
        self.coordinator.engine()
    }

    /// The lane that it runs in.
    #[inline]
    pub fn lane(&self) -> &Arc<Lane> {
        self.coordinator.lane()
    }

    /// Its objects and latches, for work that has nothing to do with keys. Whatever that learns of
    /// the epoch may end up in a write, so the transaction will not outlive the epoch.
    pub(crate) fn coordinator(&mut self) -> &mut Coordinator {
        self.is_tied_to_epoch = true;
        &mut self.coordinator
    }

    /// Runs one verb on every memory node, which shows that the links work.
    pub async fn probe(&mut self) -> Result<()> {
        self.enter()?;
        let result = self.coordinator.probe().await;
        self.leave(result)
    }

    /// For a transaction that only reads, and whose reads need not belong together: each is then only sure
    /// to show all that was committed before it. So writers give it no conflict.
    pub fn relax(&mut self) {
        self.is_relaxed = true;
        self.cache_use = CacheUse::default();
    }

    /// A random number.
    #[inline]
    pub fn random(&mut self) -> u64 {
        self.coordinator.rng.u64(..)
    }

    /// The key of `record`.
    #[inline]
    pub fn key(&self, record: RecordId) -> &[u8] {
        self.accesses.key(record)
    }

    /// The value of a record that has been fetched, as this transaction sees it.
    #[inline]
    pub fn value(&mut self, record: RecordId) -> Option<&[u8]> {
        self.accesses.observe(record)
    }

    /// The key and the stored value of a record that a scan has found.
    pub(crate) fn stored_row(&self, record: RecordId) -> (&[u8], &[u8]) {
        let value = self.accesses[record].found().and_then(|found| found.value);
        (self.key(record), &self.accesses.arena[value.expect("it was loaded")])
    }

    /// Whether anything was read while another transaction held its latch.
    pub(crate) fn saw_latch(&self) -> bool {
        self.saw_latch
    }

    /// How many objects hold a record that has been fetched.
    pub(crate) fn object_count(&self, record: RecordId) -> usize {
        1 + self.accesses.stored_chunks(record).len()
    }

    /// Buffers a write of the value that `encode` appends. If this fails, nothing has changed.
    #[inline]
    pub fn put(
        &mut self,
        table: TableId,
        key: &[u8],
        encode: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let id = self.touch(table, key)?;
        self.accesses.put(id, encode)
    }

    pub(crate) fn put_bytes(&mut self, table: TableId, key: &[u8], value: &[u8]) -> Result<()> {
        self.put(table, key, |out| {
            out.extend_from_slice(value);
            Ok(())
        })
    }

    /// Buffers a delete.
    pub fn delete(&mut self, table: TableId, key: &[u8]) -> Result<()> {
        let id = self.touch(table, key)?;
        self.accesses.write(id, Write::Delete)
    }

    /// The access for a key that the caller has named.
    #[inline(always)]
    fn touch(&mut self, table: TableId, key: &[u8]) -> Result<RecordId> {
        self.check_alive()?;
        if self.scanned.has_rows_of(table) {
            self.adopt_scanned()?;
        }
        self.accesses.touch(table, key)
    }

    #[inline]
    fn check_alive(&mut self) -> Result<()> {
        if let Status::Idle = self.status { Ok(()) } else { Err(self.failure()) }
    }

    #[cold]
    fn failure(&mut self) -> Error {
        if let Status::Failed(error) = &self.status {
            return error.clone();
        }
        self.fail(Error::Usage("a call on this transaction was cancelled, which aborted it".into()))
    }

    /// Begins a call that uses the network.
    #[inline]
    fn enter(&mut self) -> Result<()> {
        self.check_alive()?;
        self.status = Status::InCall;
        Ok(())
    }

    /// Ends such a call. If it failed, so has the transaction.
    #[inline]
    fn leave<T>(&mut self, result: Result<T>) -> Result<T> {
        self.status = Status::Idle;
        result.map_err(|error| self.fail(error))
    }

    /// Aborts, and releases the latches now rather than when the transaction is dropped.
    #[cold]
    fn fail(&mut self, error: Error) -> Error {
        let is_cut_off = error == Conflict::Reconfigured.into();
        let error =
            if is_cut_off && self.coordinator.is_rolled_back() { Error::RolledBack } else { error };
        self.coordinator.stats.conflicts += u64::from(matches!(error, Error::Conflict(_)));
        self.coordinator.abort();
        self.status = Status::Failed(error.clone());
        error
    }

    /// Aborts, for a caller that has made only some of the writes which belong together.
    #[cold]
    pub fn abort_with(&mut self, error: Error) -> Error {
        if let Status::Idle = self.status { self.fail(error) } else { error }
    }

    /// Aborts if `error` can have come from a round that was run on the coordinator directly, after
    /// which no other round is possible.
    pub(crate) fn note_error(&mut self, error: &Error) {
        let is_fatal = matches!(error, Error::Conflict(_) | Error::Unavailable(_));
        if is_fatal && !matches!(self.status, Status::Failed(_)) {
            self.fail(error.clone());
        }
    }
}
