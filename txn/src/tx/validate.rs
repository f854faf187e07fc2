//! Checking that what was read still holds.

use pandora_marks::{mark, planted};
use pandora_rdma::Span;

use super::scanned::Row;
use super::{Access, Reads, RecordId, State, Transaction};
use crate::arena::Arena;
use crate::coordinator::{Backoff, Coordinator, Obstacle};
use crate::engine::Stake;
use crate::object::{PREAMBLE_BYTES, Version};
use crate::setback::Setback;
use crate::tree::{Leaf, Seek};
use crate::{Address, Boxed, Conflict, Result, TableId};

/// How often changed leaves are read again before the transaction gives up.
const MAX_RECOUNTS: u32 = 4;

/// A stretch of keys within one leaf in which the transaction knows every key. An absent key is a
/// gap with none.
///
/// Counting them is enough: each is also in the read set, so if none has gone and the count is the
/// same, none has come. A transaction that has only counted them depends on nothing but the count.
#[derive(Clone, Copy)]
pub(super) struct Gap {
    pub(super) table: TableId,
    /// Included.
    low: Span,
    /// Excluded.
    high: Option<Span>,
    keys: usize,
    pub(super) leaf: Address,
    /// Of the leaf, when the keys were counted.
    pub(super) version: Version,
}

/// Where in a round's results the latches and versions begin. Those of the leaves follow the records'.
#[derive(Clone, Copy)]
pub(super) struct Preambles {
    records: usize,
    rows: usize,
}

/// How far validation has come.
#[derive(Clone, Copy)]
pub(super) enum Validation {
    Due,
    /// Its first round has been posted, and may be over.
    Posted(Preambles),
    Passed,
}

/// The results of READs of latches and versions, one after another from `start` on.
#[inline]
pub(super) fn preambles_from(start: usize) -> impl Iterator<Item = Span> {
    (start..).step_by(PREAMBLE_BYTES).map(|at| Span::of(at..at + PREAMBLE_BYTES))
}

impl Gap {
    pub(super) fn has(&self, table: TableId, key: &[u8], arena: &Arena) -> bool {
        let is_below_high = self.high.is_none_or(|high| key < &arena[high]);
        self.table == table && &arena[self.low] <= key && is_below_high
    }
}

impl Transaction {
    /// Notes that `leaf`, at `version`, does not have a key.
    pub(super) fn note_absent(&mut self, id: RecordId, leaf: Address, version: Version) {
        let access = &mut self.accesses[id];
        assert!(
            !(access.observed && access.found().is_some()),
            "a row that was seen stays in the read set"
        );
        access.state = State::Absent;
        access.wanted = None;
        let Access { table, key, .. } = *access;
        let high = Some(self.accesses.arena.push_successor(key));
        self.reads.gaps.push(Gap { table, low: key, high, keys: 0, leaf, version });
    }

    /// Notes that `leaf` has so many `keys` from `low` up to `high`.
    pub(super) fn note_gap(&mut self, leaf: &Leaf, low: &[u8], high: Option<&[u8]>, keys: usize) {
        let arena = &mut self.accesses.arena;
        self.reads.gaps.push(Gap {
            table: leaf.table,
            low: arena.push(low),
            high: high.map(|high| arena.push(high)),
            keys,
            leaf: leaf.address,
            version: leaf.version,
        });
    }

    /// How many objects the caller's view of the data rests on.
    #[inline]
    pub(super) fn read_count(&self) -> usize {
        let is_read = |access: &&Access| access.observed && matches!(access.state, State::Found(_));
        self.reads.gaps.len()
            + self.reads.scanned.rows().len()
            + self.accesses.iter().filter(is_read).count()
    }

    /// For a transaction that only reads. If it read one record after all others, and those still hold, they all
    /// held at that moment. So that one needs no validation, which a record that had to be waited for would
    /// seldom pass.
    #[cold]
    pub(super) fn exempt_last_read(&mut self) {
        let Some((id, round_trips)) = self.reads.awaited.take() else { return };
        let is_last = round_trips == self.coordinator.stats.round_trips;
        // A gap may be counted again, which is a later read.
        let is_plain = self.reads.gaps.is_empty() && !self.may_have_read_stale();
        if is_last && is_plain && self.read_count() > 1 {
            mark!("last-read-not-validated");
            self.accesses[id].observed = false;
            // Even one other read must be validated now.
            self.reads.saw_latch = true;
        }
    }

    /// Whether any read is not protected by a latch of this transaction's.
    #[inline]
    pub(super) fn needs_validation(&self) -> bool {
        if planted!("heir-does-not-validate") && self.coordinator.has_inherited() {
            return false;
        }
        !self.reads.gaps.is_empty()
            || self.accesses.iter().any(|access| access.only_read().is_some())
    }

    /// Validates as far as that takes no waiting. Unless all is then well, [`Transaction::validate`] must
    /// follow, and be given what this returns.
    #[inline]
    pub(super) fn begin_validation(&mut self) -> Result<Validation, Setback> {
        let mut stale = self.stale_gaps_in_held_leaves();
        if !stale.is_empty() || self.coordinator.is_yield_due() {
            return Ok(Validation::Due);
        }
        let Some(start) = self.post_preambles() else { return Ok(Validation::Passed) };
        let has_passed = self.coordinator.post_round()?
            && self.check_preambles(start, &mut stale, &Backoff::default())?
            && stale.is_empty();
        Ok(if has_passed { Validation::Passed } else { Validation::Posted(start) })
    }

    /// Checks that each object that was only read has the same version and is not latched. Every
    /// latch that the commit needs must be held by now.
    ///
    /// A leaf that has changed is read again, and does no harm if its gaps have not. But that is a
    /// new read, so then everything is validated afresh.
    pub(super) async fn validate(&mut self, mut so_far: Validation) -> Result<(), Setback> {
        let mut backoff = Backoff::default();
        for _ in 0..MAX_RECOUNTS {
            let mut stale = self.stale_gaps_in_held_leaves();
            while stale.is_empty() {
                let start = match std::mem::replace(&mut so_far, Validation::Due) {
                    Validation::Posted(start) => {
                        self.coordinator.await_reply().await.map(|()| start)?
                    }
                    _ => match self.post_preambles() {
                        Some(start) => Box::pin(self.coordinator.round()).await.map(|()| start)?,
                        None => return Ok(()),
                    },
                };
                if self.reads.cache_use.learns() {
                    self.update_cache(start.records);
                }
                let is_unlatched = self.check_preambles(start, &mut stale, &backoff)?;
                if is_unlatched && stale.is_empty() {
                    return Ok(());
                }
                self.coordinator.pause(&mut backoff).await?;
            }
            self.recount(stale).await?;
        }
        Err(Conflict::Phantom.into())
    }

    /// Those need no READ: a held leaf's version is known.
    #[inline]
    fn stale_gaps_in_held_leaves(&self) -> Vec<usize> {
        let held = self.coordinator.held();
        if held.is_empty() {
            return Vec::new();
        }
        let is_stale = |gap: &Gap| held.version(gap.leaf).is_some_and(|now| now != gap.version);
        (0..self.reads.gaps.len()).filter(|&at| is_stale(&self.reads.gaps[at])).collect()
    }

    /// Adds a READ for each object that is to be validated, unless there is none.
    #[inline]
    fn post_preambles(&mut self) -> Option<Preambles> {
        let Transaction { coordinator, accesses, reads: Reads { gaps, scanned, .. }, .. } = self;
        let records = coordinator.next_batch().reserved().range().end;
        for found in accesses.iter().filter_map(Access::only_read) {
            coordinator.read_bytes(found.address, PREAMBLE_BYTES);
        }
        for gap in gaps.iter() {
            if coordinator.held().version(gap.leaf).is_none() {
                coordinator.read_bytes(gap.leaf, PREAMBLE_BYTES);
            }
        }
        let rows = scanned.post_preambles(coordinator);
        (coordinator.next_batch().reserved().range().end > records)
            .then_some(Preambles { records, rows })
    }

    /// Judges one round of validation, and adds the gaps whose leaves have changed to `stale`. Returns
    /// false if a latch that is about to go was in the way.
    #[inline]
    fn check_preambles(
        &mut self,
        start: Preambles,
        stale: &mut Vec<usize>,
        backoff: &Backoff,
    ) -> Result<bool, Setback> {
        let Transaction { coordinator, accesses, reads: Reads { gaps, scanned, .. }, .. } = self;
        let mut is_unlatched = true;
        // Says whether the version is the one that was `seen`, or returns a latch that it may not wait for.
        let mut check = |coordinator: &mut Coordinator, address, seen, preamble| {
            let (latch, version) = coordinator.preamble(preamble);
            if coordinator.blocks(latch) && !planted!("validation-ignores-latches") {
                is_unlatched = false;
                // It would most likely wait only to find a new version.
                let holder = || coordinator.classify(latch, address);
                if version == seen && !coordinator.may_wait(holder(), Stake::Latches, backoff) {
                    return Err(Some(Obstacle { address, owner: Some(latch) }));
                }
            }
            Ok(version == seen)
        };
        let judge = |checked| match checked {
            Ok(true) => Ok(()),
            Ok(false) => Err(Conflict::Changed),
            Err(_) => Err(Conflict::Latched),
        };

        let mut preambles = preambles_from(start.records);
        let reads = accesses.iter().filter_map(|access| Some((access.hash, access.only_read()?)));
        for ((hash, found), preamble) in reads.zip(&mut preambles) {
            let checked = judge(check(coordinator, found.address, found.version, preamble));
            checked.map_err(|conflict| Setback::Lost(conflict, hash))?;
        }
        let check_row =
            |row: Row, preamble| judge(check(coordinator, row.address, row.version, preamble));
        scanned.each_preamble(start.rows, check_row)?;
        for (at, gap) in gaps.iter().enumerate() {
            if coordinator.held().version(gap.leaf).is_none() {
                let preamble = preambles.next().expect("they never end");
                // Another's latch on a leaf is no conflict yet: its keys may lie outside the gap.
                if !check(coordinator, gap.leaf, gap.version, preamble).map_err(Setback::Busy)? {
                    stale.push(at);
                }
            }
        }
        Ok(is_unlatched)
    }

    /// Replaces each of the ascending `stale` gaps by what the leaves that now cover it say.
    fn recount(&mut self, stale: Vec<usize>) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            for at in stale.into_iter().rev() {
                let gap = self.reads.gaps[at];
                let before = self.reads.gaps.len();
                let keys = self.count_again(gap).await?;
                if keys != gap.keys && !planted!("phantoms") {
                    mark!("phantom-found");
                    self.reads.gaps.truncate(before);
                    return Err(Conflict::Phantom.into());
                }
                self.reads.gaps.swap_remove(at);
            }
            Ok(())
        })
    }

    /// Notes a new gap for each leaf that now covers part of `gap`, and returns how many keys they
    /// have. It stops early once they have too many.
    async fn count_again(&mut self, gap: Gap) -> Result<usize> {
        let tree = self.tree(gap.table).await?;
        let mut low = self.accesses.arena[gap.low].to_vec();
        let end = gap.high.map(|high| self.accesses.arena[high].to_vec());
        let mut keys = 0;
        loop {
            let leaf = tree.peek_leaf(&mut self.coordinator, Seek::At(&low)).await?;
            let high = [leaf.node().high, end.as_deref()].into_iter().flatten().min();
            let count = leaf.node().ranks(&low, high).len();
            self.note_gap(&leaf, &low, high, count);
            keys += count;
            match high {
                Some(high) if Some(high) != end.as_deref() && keys <= gap.keys => {
                    low = high.to_vec()
                }
                _ => return Ok(keys),
            }
        }
    }
}
