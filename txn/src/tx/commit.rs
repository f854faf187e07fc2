//! The commit protocol, from the end of execution to the answer.
//!
//! [`Transaction::advance_commit`] has its steps. It never waits: it runs for as long as its rounds are over
//! at once, and then says what it needs. [`Transaction::complete`] gets that, and has it go on.

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;

use pandora_marks::planted;

use super::fetch::Halt;
use super::lookup::Reach;
use super::validate::Validation;
use super::{Access, Cause, Found, Intent, State, Status, Transaction, Tx, Write};
use crate::coordinator::{ARCHIVE_PATIENCE, Backoff, Logged, WrittenEntry};
use crate::engine::{Footprint, Handed};
use crate::setback::Setback;
use crate::{Boxed, Conflict, Error, Result};

/// A commit with up to this many writes takes a blind put whose address is not cached for an insert.
/// With more, finding the keys that exist first saves latching leaves and free slots for nothing, unless
/// the last such commit was a *load*: one that found none.
const MAX_SPECULATIVE_WRITES: usize = 64;

/// The steps of a commit that writes, in their order.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Step {
    Begin,
    Latch,
    Restructure,
    ShutOutReaders,
    Validate,
    HeedFreeze,
    Log,
}

/// What a commit must wait for.
#[derive(Clone, Copy)]
pub(super) enum Need {
    /// The end of a pause of all writers, before this step.
    Thaw(Step),
    /// Another try at the disk of the process's own archive, which is failing.
    Disk,
    /// The latches of its records.
    Latches(Halt),
    /// Those of tree nodes, descriptors and free slots.
    Plan,
    /// The round that has readers heed the latches of priority.
    Exclusion,
    Validation(Validation),
    /// Room for the old images in this entry.
    ImageRoom(WrittenEntry),
    /// The spill slot, or room in the ring, for this entry.
    LogRoom(WrittenEntry),
    /// The log replicas' answers.
    Outcome,
    /// A verb on every node.
    Lease,
}

/// `None` once it has committed.
pub(super) type Progress = Result<Option<Need>, Setback>;

/// What is being committed.
#[derive(Clone, Copy, PartialEq)]
enum Scope {
    /// Its reads are confirmed, and any writes are ignored.
    Reads,
    Writes,
    /// The same under a watch.
    WatchedWrites,
}

impl Tx {
    /// Commits a transaction that nobody will run again.
    pub async fn commit(mut self) -> Result<()> {
        loop {
            match self.try_commit().await {
                // Making room takes a barrier, which this transaction itself asked for.
                Err(Error::Conflict(_))
                    if matches!(self.cause(), Cause::RoomMade) && !self.has_scanned() =>
                {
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
            tx.rerun.time_of_day_ns = self.rerun.time_of_day_ns;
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
            for (id, access) in self.accesses.ids().zip(self.accesses.iter()) {
                let key = &arena[access.key];
                if let Some(addition) = self.additions.get(id) {
                    tx.add(
                        access.table,
                        key,
                        addition.amount,
                        addition.adder,
                        addition.now_ns.is_some(),
                    )?;
                    continue;
                }
                match access.write {
                    Some(Write::Put(value)) => {
                        tx.put_bytes(access.table, key, &self.accesses.written[value])?;
                        let copy = tx.touch(access.table, key)?;
                        tx.accesses[copy].is_stamped = access.is_stamped;
                    }
                    Some(Write::Delete) => tx.delete(access.table, key)?,
                    None => {}
                }
            }
            Ok(tx)
        })
    }
}

/// A commit that has to wait or has failed, from [`Transaction::start_commit`], and how far it has come.
#[must_use]
pub(super) struct Committing(Option<Progress>);

impl Committing {
    /// Goes on to the end.
    pub(super) async fn wait(self, tx: &mut Transaction) -> Result<()> {
        tx.enter()?;
        let mut result = tx.conclude(tx.scope(), self.0).await;
        if let Err(Error::Overflow | Error::Encoding(_)) = result {
            // A sum has failed. That counts only if what it has read is consistent, and has been committed.
            tx.withdraw_plan();
            result = Box::pin(tx.conclude(Scope::Reads, None)).await.and(result);
        }
        tx.coordinator.stats.commits += u64::from(result.is_ok());
        tx.leave(result)
    }
}

impl Transaction {
    /// Commits as far as that takes no waiting. Returns what remains, if anything does.
    #[inline]
    pub(super) fn start_commit(&mut self) -> Option<Committing> {
        if !matches!(self.status, Status::Idle) {
            return Some(Committing(None));
        }
        #[cfg(feature = "planted")]
        if super::planted::is_commit_misordered() {
            return Some(Committing(None));
        }
        let progress = self.begin_commit(self.scope());
        if let Ok(None) = progress {
            self.coordinator.stats.commits += 1;
            return None;
        }
        Some(Committing(Some(progress)))
    }

    pub(super) async fn try_commit(&mut self) -> Result<()> {
        Committing(None).wait(self).await
    }

    #[inline]
    fn scope(&self) -> Scope {
        let has_writes = self.accesses.writes() > 0 || self.plan.has_own_work();
        if has_writes || self.additions.has_overflowed { Scope::Writes } else { Scope::Reads }
    }

    /// Commits, going on from the `progress` that has been made. A setback or a barrier makes it begin again.
    async fn conclude(&mut self, scope: Scope, mut progress: Option<Progress>) -> Result<()> {
        let mut backoff = Backoff::default();
        loop {
            #[cfg(feature = "planted")]
            if scope == Scope::Writes {
                self.misorder_commit().await?;
            }
            let progress = progress.take().unwrap_or_else(|| self.begin_commit(scope));
            let Err(setback) = self.complete(progress, scope).await else { return Ok(()) };
            if let Err(error) = self.prepare_retry(setback, &mut backoff).await {
                self.carry_over(error).await?;
                backoff = Backoff::default();
            }
        }
    }

    /// What has to be on disk, for a transaction whose body `succeeded` or not, and that has ended well.
    pub(super) fn footprint(&self, succeeded: bool) -> Footprint {
        let has_written = succeeded && self.accesses.writes() > 0;
        match self.past {
            Some(_) => Footprint::ANY_READ,
            None => Footprint { has_written, newest: self.newest_version() },
        }
    }

    #[inline]
    fn begin_commit(&mut self, scope: Scope) -> Progress {
        match scope {
            _ if self.past.is_some() => Ok(self.check_fit_for_snapshot().map(|()| None)?),
            Scope::Reads => self.validate_reads(),
            Scope::Writes | Scope::WatchedWrites => self.advance_commit(Step::Begin),
        }
    }

    /// Takes the steps from `next` on. The lane applies and unlatches once the answer has been given.
    fn advance_commit(&mut self, next: Step) -> Progress {
        if self.additions.has_overflowed {
            return Err(Error::Overflow.into());
        }
        if next <= Step::Begin && self.engine().is_disk_failing() {
            return Ok(Some(Need::Disk));
        }
        if next <= Step::Begin && self.coordinator.is_frozen() {
            return Ok(Some(Need::Thaw(Step::Latch)));
        }
        if next <= Step::Latch
            && let Some(halt) = self.latch_records()?
        {
            return Ok(Some(Need::Latches(halt)));
        }
        if next <= Step::Restructure && !self.additions.is_empty() {
            self.sum_up()?;
        }
        if next <= Step::Restructure && self.needs_plan() {
            return Ok(Some(Need::Plan));
        }

        // Every latch that the writes need is held by now.
        assert!(self.lookups.is_empty(), "every written key has been resolved");
        if !self.trees.sealed.is_empty() {
            self.refuse_sealed_writes()?;
        }
        if next <= Step::ShutOutReaders && self.coordinator.has_priority() {
            return Ok(Some(Need::Exclusion));
        }
        let skips_validation = planted!("validate-before-latching") && self.reads.gaps.is_empty();
        if next <= Step::Validate && self.needs_validation() && !skips_validation {
            let validation = self.begin_validation()?;
            if !matches!(validation, Validation::Passed) {
                return Ok(Some(Need::Validation(validation)));
            }
        }
        if next <= Step::HeedFreeze && self.coordinator.is_frozen() {
            return Ok(Some(Need::Thaw(Step::Log)));
        }
        let entry = self.write_entry();
        if !self.coordinator.has_settled_images(&entry) {
            return Ok(Some(Need::ImageRoom(entry)));
        }
        self.log(entry)
    }

    /// Waits for one need after another, until it has committed.
    async fn complete(&mut self, mut progress: Progress, scope: Scope) -> Result<(), Setback> {
        while let Some(need) = progress? {
            progress = match need {
                Need::Thaw(next) => {
                    self.coordinator.await_thaw().await?;
                    self.advance_commit(next)
                }
                Need::Disk => {
                    Box::pin(self.engine().require_disk()).await?;
                    self.advance_commit(Step::Begin)
                }
                Need::Latches(halt) => {
                    self.finish_lookups(halt).await?;
                    self.advance_commit(Step::Restructure)
                }
                Need::Plan => return self.finish_under_watch(None).await,
                Need::Exclusion => {
                    if !planted!("write-under-read-latch") {
                        self.shut_out_readers().await?;
                    }
                    self.advance_commit(Step::Validate)
                }
                Need::Validation(so_far) => {
                    self.validate(so_far).await?;
                    match scope {
                        Scope::Reads => self.confirm_reads(),
                        _ => self.advance_commit(Step::HeedFreeze),
                    }
                }
                Need::ImageRoom(entry) => {
                    let entry = self.settle_images(entry).await?;
                    self.log(entry)
                }
                Need::LogRoom(entry)
                    if scope == Scope::Writes && self.coordinator.spills(&entry) =>
                {
                    return self.finish_under_watch(Some(entry)).await;
                }
                Need::LogRoom(entry) => {
                    match Box::pin(self.coordinator.log(entry, ARCHIVE_PATIENCE)).await? {
                        Logged::Committed => self.note_commit(),
                        Logged::NoRoom(destination) => Err(Setback::LogFull(destination)),
                    }
                }
                Need::Outcome => {
                    self.coordinator.await_outcome().await?;
                    self.note_commit()
                }
                Need::Lease => return Ok(Box::pin(self.coordinator.probe()).await?),
            };
        }
        Ok(())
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
                if let Some(result) = watch.run(pin!(self.finish(entry.take()))).await {
                    return result;
                }
                self.coordinator.recover_from_revocation().await?;
                self.withdraw_plan();
            }
        })
    }

    async fn finish(&mut self, written: Option<WrittenEntry>) -> Result<(), Setback> {
        if written.is_none() && self.needs_plan() {
            self.restructure().await?;
        }
        let progress = match written {
            Some(entry) => self.log(entry),
            None => self.advance_commit(Step::ShutOutReaders),
        };
        self.complete(progress, Scope::WatchedWrites).await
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
    #[inline]
    pub(super) fn latch_records(&mut self) -> Result<Option<Halt>> {
        let engine = self.coordinator.engine();
        if engine.syncs_commits() || engine.has_own_archive() {
            engine.require_archive(&self.coordinator.membership().view.durability)?;
        }
        let is_small = self.accesses.writes() <= MAX_SPECULATIVE_WRITES;
        let is_loading = || self.lane().is_loading.load(Relaxed);
        let speculates = (is_small || is_loading()) && !self.plan.is_short_of_room;
        for id in self.accesses.ids() {
            let access = &self.accesses[id];
            let reach = match access.write {
                _ if matches!(access.state, State::Found(Found { latched: true, .. })) => continue,
                Some(_) if self.additions.needs_value(id) => Reach::Prove,
                Some(Write::Put(_)) if speculates => Reach::Cache,
                Some(_) => Reach::Search,
                None => continue,
            };
            self.enqueue(id, Intent::Update, reach, None);
        }
        if self.lookups.is_empty() { Ok(None) } else { self.begin_lookups() }
    }

    /// Writes the new images as one entry to each log replica. That is the commit.
    #[inline]
    fn log(&mut self, entry: WrittenEntry) -> Progress {
        if entry.is_empty() {
            // All its deletes were of absent keys, which is a read.
            return self.confirm_lease();
        }
        if !self.coordinator.logs_plainly(&entry) {
            return Ok(Some(Need::LogRoom(entry)));
        }
        match self.coordinator.post_entry(entry)? {
            Handed::Committed => self.note_commit(),
            Handed::Pending => {
                if self.edits.has_reshaped() {
                    self.note_new_shape();
                    self.coordinator.dissolve_queues_for_structure();
                }
                Ok(Some(Need::Outcome))
            }
            Handed::Refused => Ok(Some(Need::LogRoom(entry))),
        }
    }

    /// Brings the caches up to date.
    #[inline]
    fn note_commit(&mut self) -> Progress {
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
        Ok(None)
    }

    /// The commit of a transaction that only reads.
    fn validate_reads(&mut self) -> Progress {
        // One object, read whole and unlatched, was current at that moment.
        let is_doubtful =
            self.may_have_read_stale() || (self.read_count() > 1 && !self.reads.is_relaxed);
        if is_doubtful && self.reads.awaited.is_some() {
            self.exempt_last_read();
        }
        if is_doubtful && self.needs_validation() {
            let validation = self.begin_validation()?;
            if !matches!(validation, Validation::Passed) {
                return Ok(Some(Need::Validation(validation)));
            }
        }
        self.confirm_reads()
    }

    #[inline]
    fn confirm_reads(&mut self) -> Progress {
        if self.coordinator.is_archived() {
            // What this process commits next may depend on what it has read.
            self.lane().shared.stamp(self.newest_version());
        }
        if self.read_count() > 0 { self.confirm_lease() } else { Ok(None) }
    }

    #[inline]
    fn confirm_lease(&mut self) -> Progress {
        let is_fresh = self.coordinator.has_lease()? || planted!("reads-without-lease");
        Ok(if is_fresh { None } else { Some(Need::Lease) })
    }

    /// For a caller that failed for a reason of its own: whether what it read was consistent.
    pub(super) fn confirm_failure(&mut self) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            if let Status::InCall = self.status {
                // It cancelled a call, perhaps on a time-out, and what it saw can no longer be checked.
                // That may be stale, but must have been committed.
                return match self.coordinator.has_inherited() {
                    true => self.leave(Err(Conflict::Reconfigured.into())),
                    false => Ok(()),
                };
            }
            self.enter()?;
            let result = self.conclude(Scope::Reads, None).await;
            self.leave(result)
        })
    }

    /// Whether any gap is more than an absent key.
    pub(super) fn has_scanned(&self) -> bool {
        let absent = self.accesses.iter().filter(|access| matches!(access.state, State::Absent));
        self.reads.gaps.len() != absent.count()
    }
}
