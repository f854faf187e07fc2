//! The commit protocol, from the end of execution to the answer.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::lookup::Reach;
use super::{Access, Found, Intent, State, Status, Transaction, Tx, Write};
use crate::coordinator::{BRIEFLY, Backoff, Logged, WrittenEntry};
use crate::engine::Footprint;
use crate::setback::Setback;
use crate::{Boxed, Conflict, Error, Result};

/// A commit with up to this many writes takes a blind put whose address is not cached for an insert.
/// With more, finding the keys that exist first saves latching leaves and free slots for nothing, unless
/// the last such commit was a *load*: one that found none.
const MAX_SPECULATIVE_WRITES: usize = 64;
/// How long a commit keeps its latches while it waits for an archive to read the log.
pub(super) const LOG_PATIENCE: Duration = Duration::from_millis(2);

impl Tx {
    /// Commits a transaction that nobody will run again.
    pub async fn commit(mut self) -> Result<()> {
        loop {
            match self.try_commit().await {
                // Making room takes a barrier, which this transaction itself asked for.
                Err(Error::Conflict(_)) if self.plan.made_room && !self.has_scanned() => {
                    self = self.repeat().await?;
                }
                result => break result?,
            }
        }
        let engine = self.coordinator.engine();
        if !engine.syncs_commits() {
            return Ok(());
        }
        let engine = engine.clone();
        let footprint = self.footprint(true);
        drop(self);
        Box::pin(engine.sync_transaction(footprint)).await
    }

    /// A new transaction that has read the same and written the same.
    fn repeat(&self) -> Boxed<'_, Result<Tx>> {
        Box::pin(async move {
            let mut tx = Tx::begin(self.coordinator.engine()).await?;
            tx.inherit_retirements(self.plan.retirements);
            let arena = &self.accesses.arena;
            let reads = self.accesses.iter().filter(|access| access.observed);
            let want = |access: &Access| tx.want(access.table, &arena[access.key], Intent::Read);
            let records = reads.clone().map(want).collect::<Result<Vec<_>>>()?;
            tx.fetch(&records).await?;
            for (access, record) in reads.zip(records) {
                let seen = access.found().and_then(|found| Some(&arena[found.value?]));
                if tx.value(record) != seen {
                    return Err(Conflict::Changed.into());
                }
            }
            for access in self.accesses.iter() {
                let key = &arena[access.key];
                match access.write {
                    Some(Write::Put(value)) => tx.put_bytes(access.table, key, &arena[value])?,
                    Some(Write::Delete) => tx.delete(access.table, key)?,
                    None => {}
                }
            }
            Ok(tx)
        })
    }
}

impl Transaction {
    pub(super) async fn try_commit(&mut self) -> Result<()> {
        self.enter()?;
        let is_read_only = self.accesses.writes() == 0;
        let result = self.conclude(is_read_only).await;
        self.coordinator.stats.commits += u64::from(result.is_ok());
        self.leave(result)
    }

    /// Commits, with or without the writes. A barrier makes it begin again.
    async fn conclude(&mut self, is_read_only: bool) -> Result<()> {
        if self.snapshot.is_some() {
            return self.check_fit_for_snapshot();
        }
        loop {
            let result =
                if is_read_only { self.commit_reads().await } else { self.commit_writes().await };
            let Err(error) = result else { return Ok(()) };
            self.carry_over(error).await?;
        }
    }

    /// What has to be on disk, for a transaction whose body `succeeded` or not, and that has ended well.
    pub(super) fn footprint(&self, succeeded: bool) -> Footprint {
        let has_written = succeeded && self.accesses.writes() > 0;
        match self.snapshot {
            Some(_) => Footprint::ANY_READ,
            None => Footprint { has_written, newest: self.newest_version() },
        }
    }

    /// Execution is over. The lane applies and unlatches once the answer has been given.
    async fn commit_writes(&mut self) -> Result<()> {
        if self.coordinator.is_frozen() {
            self.coordinator.await_thaw().await?;
        }
        let engine = self.coordinator.engine();
        if engine.syncs_commits() {
            engine.require_archive(&self.coordinator.membership().view.durability)?;
        }
        let mut backoff = Backoff::default();
        while let Err(setback) = self.latch_and_log().await {
            self.prepare_retry(setback, &mut backoff).await?;
        }
        Ok(())
    }

    async fn latch_and_log(&mut self) -> Result<(), Setback> {
        self.latch_records().await?;
        if self.accesses.iter().any(Access::moves) {
            return self.finish_under_watch(None).await;
        }
        let entry = self.validate_and_write_entry().await?;
        if self.coordinator.spills(&entry) {
            return self.finish_under_watch(Some(entry)).await;
        }
        self.log(entry).await
    }

    /// The rest of a commit that needs more than its records: tree nodes, descriptors or the spill
    /// slot. If it is left unpolled it loses those, and begins again from here.
    fn finish_under_watch(
        &mut self,
        mut entry: Option<WrittenEntry>,
    ) -> Boxed<'_, Result<(), Setback>> {
        Box::pin(async move {
            // A round overwrites the entry.
            entry.take_if(|_| self.coordinator.is_releasing());
            self.coordinator.flush_releases().await?;
            loop {
                let watch = self.coordinator.watch()?;
                if let Some(result) = watch.run(self.finish(entry.take())).await {
                    return result;
                }
                self.coordinator.recover_from_revocation().await?;
                self.withdraw_plan();
            }
        })
    }

    async fn finish(&mut self, written: Option<WrittenEntry>) -> Result<(), Setback> {
        if let Some(entry) = written {
            return self.log(entry).await;
        }
        let has_moves = self.accesses.iter().any(Access::moves);
        if has_moves {
            self.restructure().await?;
        }
        let entry = self.validate_and_write_entry().await?;
        self.log(entry).await
    }

    /// Every latch that the writes need is held by now.
    async fn validate_and_write_entry(&mut self) -> Result<WrittenEntry, Setback> {
        assert!(self.lookups.is_empty(), "every written key has been resolved");
        if !self.sealed_trees.is_empty() {
            self.refuse_sealed_writes()?;
        }
        if self.coordinator.has_priority() {
            self.shut_out_readers().await?;
        }
        if self.needs_validation() {
            self.validate().await?;
        }
        if self.coordinator.is_frozen() {
            self.coordinator.await_thaw().await?;
        }
        let entry = self.write_entry();
        if self.coordinator.has_settled_images(&entry) {
            return Ok(entry);
        }
        Ok(self.settle_images(entry).await?)
    }

    fn shut_out_readers(&mut self) -> Boxed<'_, Result<()>> {
        let written = self.accesses.iter().filter(|access| access.write.is_some());
        let address = |found: Found| {
            assert!(found.latched, "only its owner rewrites a latch");
            found.address
        };
        let records = written.filter_map(Access::found).map(address).collect();
        Box::pin(self.coordinator.shut_out_readers(records))
    }

    /// Latches the written records that exist, as far as they are known. Fails if one that was read
    /// has changed.
    async fn latch_records(&mut self) -> Result<()> {
        let is_small = self.accesses.writes() <= MAX_SPECULATIVE_WRITES;
        let is_loading = || self.lane().is_loading.load(Relaxed);
        let speculates = (is_small || is_loading()) && !self.plan.is_short_of_room;
        for id in self.accesses.ids() {
            let reach = match self.accesses[id].write {
                Some(Write::Put(_)) if speculates => Reach::Cache,
                Some(_) => Reach::Search,
                None => continue,
            };
            self.enqueue(id, Intent::Update, reach, None);
        }
        if self.lookups.is_empty() { Ok(()) } else { self.resolve().await }
    }

    /// Writes the new images as one entry to each log replica. That is the commit.
    async fn log(&mut self, entry: WrittenEntry) -> Result<(), Setback> {
        if entry.is_empty() {
            // All its deletes were of absent keys, which is a read.
            return Ok(self.coordinator.confirm_lease().await?);
        }
        if let Logged::NoRoom(destination) = self.coordinator.log(entry, LOG_PATIENCE).await? {
            return Err(Setback::LogFull(destination));
        }
        if !self.coordinator.is_direct() {
            self.expire_written();
        }
        if self.plan.is_begun() {
            self.note_committed_plan();
        }
        if self.accesses.writes() > MAX_SPECULATIVE_WRITES {
            let is_load = self.accesses.iter().all(|access| access.found().is_none());
            self.lane().is_loading.store(is_load, Relaxed);
        }
        Ok(())
    }

    /// Confirms what was read, and ignores what was written.
    async fn commit_reads(&mut self) -> Result<()> {
        let reads = self.read_count();
        // One object, read whole and unlatched, was current at that moment.
        if ((reads > 1 && !self.is_relaxed) || self.may_have_read_stale())
            && self.needs_validation()
        {
            let mut backoff = Backoff::default();
            while let Err(setback) = self.validate().await {
                self.prepare_retry(setback, &mut backoff).await?;
            }
        }
        if self.coordinator.is_archived() {
            // What this process commits next may depend on what it has read.
            self.lane().shared.stamp(self.newest_version());
        }
        if reads > 0 { self.coordinator.confirm_lease().await } else { Ok(()) }
    }

    /// For a caller that failed for a reason of its own: whether what it read was consistent.
    pub(super) fn confirm_failure(&mut self) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            if let Status::InCall = self.status {
                // It cancelled a call, perhaps on a time-out, and what it saw can no longer be checked.
                return Ok(());
            }
            self.enter()?;
            let result = self.conclude(true).await;
            self.leave(result)
        })
    }

    /// After a setback: lets go of all but the records, and of those too if it has long been waiting,
    /// and pauses. Fails if it may wait no longer.
    fn prepare_retry<'a>(
        &'a mut self,
        setback: Setback,
        backoff: &'a mut Backoff,
    ) -> Boxed<'a, Result<()>> {
        Box::pin(async move {
            let limit = match setback {
                Setback::Failed(error) => return Err(error),
                Setback::LogFull(destination) => {
                    return self.await_log_room(destination, backoff).await;
                }
                Setback::NoRoom(_) if self.plan.is_compaction => return Err(Error::Full),
                Setback::NoRoom(class) if self.plan.is_short_of_room => {
                    return Err(self.abort_and_make_room(class).await);
                }
                Setback::NoRoom(_) => {
                    self.plan.is_short_of_room = true;
                    Duration::MAX
                }
                // The owner may be waiting for a record of this transaction's.
                Setback::Busy(owner) if owner.has_priority() && self.has_latched_records() => {
                    Duration::ZERO
                }
                // Priority's patience went on the attempt to hold the object.
                Setback::Busy(_)
                    if self.coordinator.has_priority() && self.coordinator.waited() >= BRIEFLY =>
                {
                    Duration::ZERO
                }
                Setback::Busy(owner) => self.coordinator.tolerance_of_commit(owner),
                Setback::Stale => self.coordinator.timeout(),
            };
            if backoff.waited() >= limit {
                return Err(self.coordinator.give_up_after(backoff));
            }
            self.withdraw_plan();
            self.coordinator.flush_releases().await?;
            self.leave_limit_if_stalled();
            let stays_held = backoff.waited() >= BRIEFLY && !self.coordinator.has_priority();
            if let Some(obstacle) = self.coordinator.take_obstacle().filter(|_| stays_held) {
                self.stand_aside(obstacle, backoff).await?;
            }
            self.coordinator.pause(backoff).await
        })
    }

    fn has_latched_records(&self) -> bool {
        self.accesses.iter().any(|access| access.found().is_some_and(|found| found.latched))
    }

    /// Whether any gap is more than an absent key.
    fn has_scanned(&self) -> bool {
        let absent = self.accesses.iter().filter(|access| matches!(access.state, State::Absent));
        self.gaps.len() != absent.count()
    }
}
