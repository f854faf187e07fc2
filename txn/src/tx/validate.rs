//! Checking that what was read still holds.

use pandora_rdma::Span;
use smallvec::SmallVec;

use super::{Access, Found, Setback, State, Transaction};
use crate::object::{self, STAMP_BYTES, Version};
use crate::tree::Seek;
use crate::waiting::Backoff;
use crate::{Address, Boxed, Conflict, Result, TableId};

/// How often changed leaves are read again before the transaction gives up.
const MAX_REFRESHES: u32 = 4;

/// A stretch of keys within one leaf in which the transaction knows every key. An absent key is a
/// gap with none.
///
/// Counting them is enough: each is also in the read set, so if none has gone and the count is the
/// same, none has come.
#[derive(Clone, Copy)]
pub(super) struct Gap {
    table: TableId,
    low: Span,
    high: Option<Span>,
    keys: usize,
    leaf: Address,
    version: Version,
}

impl Access {
    /// The record, if it was read and only its version can show that it has not changed.
    #[inline]
    fn only_read(&self) -> Option<Found> {
        match self.state {
            State::Found(found) if self.observed && !found.latched => Some(found),
            _ => None,
        }
    }
}

impl Transaction {
    pub(super) fn note_absent(&mut self, at: usize, leaf: Address, version: Version) {
        let access = &mut self.accesses[at];
        (access.state, access.wanted) = (State::Absent, None);
        let (table, low, start) = (access.table, access.key, self.arena.0.len());
        self.arena.0.extend_from_within(low.range());
        self.arena.0.push(0);
        let high = Some(Span::of(start..self.arena.0.len()));
        self.gaps.push(Gap { table, low, high, keys: 0, leaf, version });
    }

    pub(super) fn note_gap(
        &mut self,
        table: TableId,
        low: &[u8],
        high: Option<&[u8]>,
        keys: usize,
        leaf: Address,
        version: Version,
    ) {
        let (low, high) = (self.arena.push(low), high.map(|high| self.arena.push(high)));
        self.gaps.push(Gap { table, low, high, keys, leaf, version });
    }

    /// How many objects the caller's view of the data rests on.
    #[inline]
    pub(super) fn reads(&self) -> usize {
        let found = |access: &&Access| access.observed && matches!(access.state, State::Found(_));
        self.gaps.len() + self.accesses.iter().filter(found).count()
    }

    /// Whether any read is not protected by a latch of this transaction's.
    #[inline]
    pub(super) fn needs_validation(&self) -> bool {
        !self.gaps.is_empty() || self.accesses.iter().any(|access| access.only_read().is_some())
    }

    /// Checks that each object that was only read has the same version and is not latched. Every
    /// latch that the commit needs must be held by now.
    ///
    /// A leaf that has changed is read again, and does no harm if its gaps have not. But that is a
    /// new read, so then everything is validated afresh.
    pub(super) async fn validate(&mut self) -> Result<(), Setback> {
        let mut backoff = Backoff::default();
        for _ in 0..MAX_REFRESHES {
            let mut stale: Vec<usize> = (0..self.gaps.len())
                .filter(|&at| {
                    self.work
                        .version(self.gaps[at].leaf)
                        .is_some_and(|v| v != self.gaps[at].version)
                })
                .collect();
            while stale.is_empty() {
                if self.validate_once(&mut stale, &backoff).await? && stale.is_empty() {
                    return Ok(());
                }
                self.net.pause(&mut backoff).await?;
            }
            self.refresh(stale).await?;
        }
        Err(Conflict::Phantom.into())
    }

    /// One round of validation. Returns false if a latch that is about to go was in the way.
    async fn validate_once(
        &mut self,
        stale: &mut Vec<usize>,
        backoff: &Backoff,
    ) -> Result<bool, Setback> {
        let Transaction { net, accesses, gaps, work, .. } = self;
        let records =
            accesses.iter().filter_map(Access::only_read).map(|f| (f.address, f.version, None));
        let unheld = gaps.iter().enumerate().filter(|(_, gap)| work.version(gap.leaf).is_none());
        let objects = records.chain(unheld.map(|(at, gap)| (gap.leaf, gap.version, Some(at))));
        let stamps: SmallVec<[Span; 8]> =
            objects.clone().map(|(address, ..)| net.read_part(address, STAMP_BYTES)).collect();
        if stamps.is_empty() {
            return Ok(true);
        }
        net.round().await?;

        let mut clear = true;
        for ((address, seen, gap), stamp) in objects.zip(stamps) {
            let (latch, version) = object::stamp(net.batch().bytes(stamp));
            if version != seen {
                stale.push(gap.ok_or(Conflict::Changed)?);
            }
            if net.blocks(latch) {
                clear = false;
                if !net.may_wait(latch, address, false, backoff) {
                    return Err(if gap.is_some() {
                        Setback::Busy(latch)
                    } else {
                        Conflict::Latched.into()
                    });
                }
            }
        }
        Ok(clear)
    }

    /// Replaces each of the ascending `stale` gaps by what the leaves that now cover it say.
    fn refresh(&mut self, stale: Vec<usize>) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            for at in stale.into_iter().rev() {
                let gap = self.gaps[at];
                let (mut low, end) =
                    (self.arena[gap.low].to_vec(), gap.high.map(|high| self.arena[high].to_vec()));
                let (mut keys, before) = (0, self.gaps.len());
                loop {
                    let leaf = self.peek_leaf(gap.table, Seek::At(&low)).await?;
                    let high = [leaf.node().high, end.as_deref()].into_iter().flatten().min();
                    let count = leaf.node().ranks(&low, high).len();
                    self.note_gap(gap.table, &low, high, count, leaf.address, leaf.version);
                    keys += count;
                    match high {
                        Some(high) if Some(high) != end.as_deref() && keys <= gap.keys => {
                            low = high.to_vec()
                        }
                        _ => break,
                    }
                }
                if keys != gap.keys {
                    self.gaps.truncate(before);
                    return Err(Conflict::Phantom.into());
                }
                self.gaps.swap_remove(at);
            }
            Ok(())
        })
    }
}
