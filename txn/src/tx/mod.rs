//! Keys and ranges: the transaction that users see.
//!
//! It owns one of each layer below it, and is the only code that knows of them all. What it needs from
//! the catalog, which lies above it, is in `upcalls`.

mod accesses;
mod additions;
mod attempts;
mod bulk;
mod cached;
mod carry;
mod chunks;
mod commit;
mod covered;
mod cursor;
mod displace;
mod entry;
mod expiry;
mod fetch;
mod handle;
mod lookup;
mod nesting;
mod on_snapshot;
#[cfg(feature = "planted")]
mod planted;
mod range;
mod read_ahead;
mod rerun;
mod restructure;
mod room;
mod scanned;
mod setbacks;
mod spans;
mod stamped;
mod status;
mod tables;
mod take;
mod upcalls;
mod validate;

use std::sync::Arc;

use accesses::{Access, Accesses, Found, State, Write};
pub use accesses::{Intent, RecordId};
pub use additions::Adder;
use additions::Additions;
use attempts::Attempt;
pub use attempts::{Attempts, Finishing};
pub(crate) use attempts::{Kind, transact};
pub(crate) use bulk::{Bulk, PlacedBulk};
use cached::CacheUse;
use covered::Covered;
pub use cursor::Cursor;
pub(crate) use displace::Relocation;
pub use expiry::Deadline;
pub use fetch::Fetching;
pub use handle::Tx;
use lookup::{Lookup, Reach};
pub use nesting::{Owner, Written};
use on_snapshot::PastReads;
use pandora_rdma::Span;
use rerun::Rerun;
use restructure::Plan;
use scanned::Scanned;
use status::{Call, Cause, Status};
use tables::Trees;
pub use take::{IfNone, Taken};
use validate::Gap;

use crate::address::AddressMap;
use crate::alloc::Allocator;
use crate::coordinator::Coordinator;
use crate::engine::Lane;
use crate::tree::Edits;
use crate::{Conflict, Engine, Error, Result, TableId};

/// A transaction that used more than this does not keep its memory for the next.
const KEPT_BYTES: usize = 64 << 10;

const ONLY_READ: &str = "a snapshot can only be read, and takes no latch";

/// The state behind a [`Tx`].
pub struct Transaction {
    coordinator: Coordinator,
    allocator: Allocator,
    edits: Edits,

    status: Status,
    /// `None` if it is *manual*: nobody will run it again after a conflict.
    attempt: Option<Attempt>,
    /// The hashes of keys that it latches even if it is only asked to read them.
    hot_keys: Vec<u64>,
    /// Set if it reads a snapshot instead of the present.
    past: Option<Box<PastReads>>,

    trees: Trees,
    accesses: Accesses,
    reads: Reads,
    additions: Additions,
    rerun: Rerun,
    /// The keys that are on their way to being resolved.
    lookups: Vec<Lookup>,
    /// The tree nodes that lookups are reading in this round.
    node_reads: AddressMap<Span>,
    /// What the commit does beyond rewriting records where they are.
    plan: Plan,
}

/// What a transaction has read beside its keys, and how far that can be trusted.
#[derive(Default)]
struct Reads {
    /// The absent keys and the ranges.
    gaps: Vec<Gap>,
    scanned: Scanned,
    covered: Covered,
    cache_use: CacheUse,
    /// Whether anything was read while another transaction held its latch.
    saw_latch: bool,
    /// The last record that it waited to read, and how many round trips it had made by then.
    awaited: Option<(RecordId, u64)>,
    /// Whether each read need only have been current when it was made.
    is_relaxed: bool,
    /// Whether the caller has asked for a latch.
    has_asked_to_latch: bool,
}

impl Reads {
    #[inline]
    fn clear(&mut self) {
        self.gaps.clear();
        self.scanned.clear();
        self.covered.clear();
        self.cache_use = CacheUse::default();
        self.saw_latch = false;
        self.awaited = None;
        self.is_relaxed = false;
        self.has_asked_to_latch = false;
    }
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
            attempt: None,
            hot_keys: Vec::new(),
            past: None,
            trees: Trees::default(),
            reads: Reads::default(),
            additions: Additions::default(),
            rerun: Rerun::default(),
            lookups: Vec::new(),
            node_reads: AddressMap::default(),
            plan: Plan::default(),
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
        self.attempt = None;
        self.hot_keys.clear();
        self.past = None;
        self.trees.clear();
        self.accesses.clear();
        self.reads.clear();
        self.additions.clear();
        self.rerun.clear();
        self.lookups.clear();
    }

    #[inline]
    fn is_manual(&self) -> bool {
        self.attempt.is_none()
    }

    /// Whether its caller has neither written nor asked for a latch.
    fn only_reads(&self) -> bool {
        self.accesses.writes() == 0 && !self.reads.has_asked_to_latch
    }

    /// For one that reads a snapshot: fails if it has done what that does not allow.
    fn check_fit_for_snapshot(&mut self) -> Result<()> {
        match self.only_reads() {
            true => Ok(()),
            false => Err(self.leave_snapshot(Error::Usage(ONLY_READ.into()))),
        }
    }

    /// For a caller that never asked for a snapshot, what only a snapshot can cause becomes a conflict.
    fn leave_snapshot(&mut self, error: Error) -> Error {
        match error {
            Error::Usage(_) | Error::Expired(_) | Error::NoTable(_) if !self.is_manual() => {
                self.fail_for(Cause::LeftSnapshot, Conflict::Reconfigured.into())
            }
            error => error,
        }
    }

    /// Ends a call that has read the snapshot.
    fn leave_past<T>(&mut self, result: Result<T>) -> Result<T> {
        let past = self.past.as_mut().expect("it reads a snapshot");
        self.coordinator.stats += std::mem::take(&mut past.cost);
        let result = result.map_err(|error| self.leave_snapshot(error));
        self.leave(result)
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
        self.trees.is_tied_to_epoch = true;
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
        self.reads.is_relaxed = true;
        self.reads.cache_use = CacheUse::default();
    }

    /// Whether it has taken over the latch of a process that died while it was [taking](Transaction::take) the row.
    pub fn has_met_abandoned_row(&self) -> bool {
        self.coordinator.has_robbed_taker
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
        self.reads.saw_latch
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
        self.accesses.put(id, encode)?;
        self.additions.remove(id);
        Ok(())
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
        self.accesses.write(id, Write::Delete)?;
        self.additions.remove(id);
        Ok(())
    }

    /// The access for a key that the caller has named.
    #[inline(always)]
    fn touch(&mut self, table: TableId, key: &[u8]) -> Result<RecordId> {
        self.check_alive()?;
        if self.reads.scanned.has_rows_of(table) {
            self.adopt_scanned()?;
        }
        self.accesses.touch(table, key)
    }
}
