//! The commit protocol, from the end of execution to the answer.

use std::time::Duration;

use pandora_control::Geometry;

use super::fetch::Reach;
use super::{Access, Fate, Intent, Setback, State, Transaction, Tx, Write};
use crate::address::Class;
use crate::alloc::{Shortage, make_room};
use crate::error::within_limit;
use crate::waiting::Backoff;
use crate::{Address, Boxed, Conflict, Error, Place, Result, TableId};

/// With more blind writes than this, finding the keys that exist first saves latching leaves and
/// free slots for nothing.
const HOPEFUL_WRITES: usize = 64;

impl Tx {
    /// Commits a transaction that nobody will run again.
    pub async fn commit(mut self) -> Result<()> {
        loop {
            match self.try_commit().await {
                // Making room takes a barrier, which this transaction itself asked for.
                Err(Error::Conflict(_)) if self.work.made_room && self.gaps_are_keys() => {
                    self = self.repeat().await?;
                }
                result => return result,
            }
        }
    }

    /// A new transaction that has read the same and written the same.
    fn repeat(&self) -> Boxed<'_, Result<Tx>> {
        Box::pin(async move {
            let mut tx = Tx::begin(&self.net.engine).await?;
            let reads = self.accesses.iter().filter(|access| access.observed);
            let want =
                |access: &Access| tx.want(access.table, &self.arena[access.key], Intent::Read);
            let records = reads.clone().map(want).collect::<Result<Vec<_>>>()?;
            tx.fetch(&records).await?;
            for (access, record) in reads.zip(records) {
                if tx.value(record)
                    != access.found().and_then(|found| Some(&self.arena[found.value?]))
                {
                    return Err(Conflict::Changed.into());
                }
            }
            for access in &self.accesses {
                let (table, key) = (access.table, &self.arena[access.key]);
                match access.write {
                    Some(Write::Put(value)) => tx.put_bytes(table, key, &self.arena[value])?,
                    Some(Write::Delete) => tx.delete(table, key)?,
                    None => {}
                }
            }
            Ok(tx)
        })
    }
}

impl Transaction {
    /// Whether the transaction has scanned no range.
    fn gaps_are_keys(&self) -> bool {
        self.gaps.len() == self.accesses.iter().filter(|a| matches!(a.state, State::Absent)).count()
    }

    pub(super) async fn try_commit(&mut self) -> Result<()> {
        self.enter()?;
        let result =
            if self.writes == 0 { self.commit_reads().await } else { self.commit_writes().await };
        self.net.stats.commits += u64::from(result.is_ok());
        self.leave(result)
    }

    /// Confirms what was read, and ignores what was written.
    pub(super) async fn commit_reads(&mut self) -> Result<()> {
        let reads = self.reads();
        // One object, read whole and unlatched, was current at that moment.
        if (reads > 1 || self.saw_latch) && self.needs_validation() {
            let mut backoff = Backoff::default();
            while let Err(setback) = self.validate().await {
                self.recover(setback, &mut backoff).await?;
            }
        }
        if reads > 0 { self.net.confirm_lease().await } else { Ok(()) }
    }

    /// Execution is over. The lane applies and unlatches once the answer has been given.
    async fn commit_writes(&mut self) -> Result<()> {
        if self.net.is_frozen() {
            self.net.await_thaw().await?;
        }
        let mut backoff = Backoff::default();
        while let Err(setback) = self.prepare().await {
            self.recover(setback, &mut backoff).await?;
        }
        self.log().await
    }

    async fn prepare(&mut self) -> Result<(), Setback> {
        self.latch_records().await?;
        if self.accesses.iter().any(Access::moves) {
            self.restructure().await?;
        }
        if self.needs_validation() {
            self.validate().await?;
        }
        Ok(())
    }

    /// Latches the written records that exist, as far as they are known. Fails if one that was read
    /// has changed.
    async fn latch_records(&mut self) -> Result<()> {
        let hopeful = self.writes <= HOPEFUL_WRITES && !self.work.frugal;
        for at in 0..self.accesses.len() {
            match self.accesses[at].write {
                Some(Write::Put(_)) if hopeful => {
                    self.enqueue(at, Intent::Update, Reach::Cache, None)
                }
                Some(_) => self.enqueue(at, Intent::Update, Reach::Search, None),
                None => {}
            }
        }
        if self.lookups.is_empty() { Ok(()) } else { self.resolve().await }
    }

    /// Gets ready to try again after a setback, or fails.
    fn recover<'a>(
        &'a mut self,
        setback: Setback,
        backoff: &'a mut Backoff,
    ) -> Boxed<'a, Result<()>> {
        Box::pin(async move {
            let limit = match setback {
                Setback::Failed(error) => return Err(error),
                Setback::NoRoom(class) if self.work.frugal => {
                    return Err(self.run_short(class).await);
                }
                Setback::NoRoom(_) => {
                    self.work.frugal = true;
                    Duration::MAX
                }
                // The owner may be waiting for a record of this transaction's.
                Setback::Busy(owner) if owner.has_priority() && self.holds_records() => {
                    Duration::ZERO
                }
                Setback::Busy(owner) => self.net.tolerance_of_commit(owner),
                Setback::Stale => self.net.lane.shared.settings.timeout,
            };
            if backoff.waited >= limit {
                return Err(Conflict::Latched.into());
            }
            self.let_go().await?;
            self.net.pause(backoff).await
        })
    }

    /// Aborts and makes room. Returns a conflict if that worked, so that the caller tries again.
    async fn run_short(&mut self, class: Class) -> Error {
        let shortage = Shortage::new(class, self);
        self.vacate();
        self.put_back_slabs();
        let made = make_room(&self.net.engine, shortage).await;
        self.work.made_room = made.is_ok();
        made.err().unwrap_or(Conflict::Reconfigured.into())
    }

    /// Proposes the root of a new table. The commit creates it there, or fails.
    pub(crate) async fn plant(&mut self, table: TableId) -> Result<Address> {
        self.enter()?;
        let root = match self.propose(self.net.session.layout.catalog_root.class()).await {
            Ok(root) => Ok(root),
            Err(Setback::NoRoom(class)) => Err(self.run_short(class).await),
            Err(setback) => Err(setback.into()),
        };
        self.work.new_root = root.as_ref().ok().map(|&root| (table, root));
        self.leave(root)
    }

    fn holds_records(&self) -> bool {
        self.accesses.iter().any(|access| access.found().is_some_and(|found| found.latched))
    }

    /// Writes the new images as one entry to each log replica. That is the commit.
    pub(crate) async fn log(&mut self) -> Result<()> {
        if self.net.is_frozen() {
            self.net.await_thaw().await?;
        }
        let writes = self.write_entry();
        let bytes = self.net.batch().reserved().len as usize;
        if writes == 0 {
            // All its deletes were of absent keys, which is a read.
            return self.net.confirm_lease().await;
        }
        if self.net.session.log_space.spills(bytes) {
            self.seize_spill_slot(bytes).await?;
        }
        self.net.log(writes).await?;
        if self.work.used {
            self.learn_from_commit();
        }
        Ok(())
    }

    /// Takes the spill slot of each log node. Its holder waits for nothing else, so waiting for it
    /// with latches held is safe.
    fn seize_spill_slot(&mut self, entry_bytes: usize) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            let session = self.net.session.clone();
            let slot = session.layout.geometry.spill();
            let what = if session.layout.geometry.spill_bytes < Geometry::MAX_SPILL_BYTES {
                "transaction's log entry (its limit was fixed by the smallest memory node when the \
                 cluster formed; to raise it, restore a dump into a new cluster of larger memory nodes)"
            } else {
                "transaction's log entry"
            };
            within_limit(what, entry_bytes, (slot.end - slot.start) as usize)?;
            let places: Vec<Place> = session
                .log_links
                .iter()
                .map(|link| Place { link, offset: Geometry::SPILL_LATCH })
                .collect();
            let entry = self.net.batch.replace(Box::default());
            if !self.net.seize(&places, self.net.lane.shared.settings.timeout).await? {
                return Err(Conflict::Latched.into());
            }
            self.net.batch = entry;
            Ok(())
        })
    }

    /// Brings the caches up to date with a commit that changed the index.
    fn learn_from_commit(&mut self) {
        let addresses = &self.net.session.addresses;
        for plan in &self.work.moves {
            let access = &self.accesses[plan.access];
            match plan.target {
                // Rows that are only ever appended would otherwise push out those that are read.
                Some(_) if access.found().is_none() && !addresses.is_small() => {}
                Some(target) => addresses.insert(access.hash, target),
                None => addresses.remove(access.hash),
            }
        }
        self.cache_drafts();
        self.learn_slabs();
    }

    /// For a caller that failed for a reason of its own: whether what it read was consistent.
    pub(super) fn confirm_failure(&mut self) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            if let Fate::Busy = self.fate {
                // It cancelled a call, perhaps on a time-out, and what it saw can no longer be checked.
                return Ok(());
            }
            self.enter()?;
            let result = self.commit_reads().await;
            self.leave(result)
        })
    }
}
