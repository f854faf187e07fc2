//! Writing a transaction's log entry, and handing it to the lane.

use std::time::Duration;

use pandora_control::{Epoch, Geometry};
use pandora_marks::planted;
use pandora_rdma::{Batch, Span};

use super::{Backoff, Coordinator, Held, Saving};
use crate::engine::{Handed, LaneState, Session, SyncCommits, Unsynced};
use crate::error::within_limit;
use crate::layout::Layout;
use crate::object::{Earlier, Kind, Lineage, Saved, Version, image_payload};
use crate::record::Record;
use crate::{Address, Boxed, Place, Result, log};

/// A log entry under way. Each layer adds the new images of its own objects.
pub(crate) struct EntryWriter<'a> {
    batch: &'a mut Batch,
    session: &'a Session,
    held: &'a Held,
    saving: &'a mut Saving,
    newest_snapshot: Epoch,
    /// Whether an apply may leave out what has not changed.
    applies_in_part: bool,
    is_empty: bool,
    stamp: Option<Version>,
}

/// The header that a latched object had, before the transaction.
#[derive(Clone, Copy)]
pub(crate) struct Old {
    pub(crate) version: Version,
    pub(crate) lineage: Lineage,
}

/// An entry that is ready for [`Coordinator::log`]. It lies in the batch, so no round may come between.
#[derive(Clone, Copy)]
pub(crate) struct WrittenEntry {
    is_empty: bool,
    /// The version of all its images, if the epoch is archived.
    stamp: Option<Version>,
}

/// Where an entry goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Destination {
    LogArea,
    SpillSlot,
}

/// What became of an entry.
#[must_use]
pub(crate) enum Logged {
    Committed,
    /// The archives have yet to read what it would overwrite. The transaction can try again.
    NoRoom(Destination),
}

impl WrittenEntry {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.is_empty
    }
}

impl<'a> EntryWriter<'a> {
    #[inline]
    pub(crate) fn layout(&self) -> &'a Layout {
        &self.session.layout
    }

    #[inline]
    pub(crate) fn held(&self) -> &'a Held {
        self.held
    }

    /// Adds the next image of a latched object, with a payload that `fill` writes. A snapshot may need
    /// the old one, whose payload of `old_bytes` is what `fill_old` writes.
    #[inline(always)]
    pub(crate) fn write(
        &mut self,
        address: Address,
        old: Old,
        (old_bytes, fill_old): (usize, impl FnOnce(&mut [u8])),
        (payload_bytes, fill): (usize, impl FnOnce(&mut [u8])),
    ) -> Span {
        let version = self.stamp.unwrap_or(Version(old.version.0 + 1));
        assert!(version > old.version, "a version never goes down");
        let epoch = self.session.author.epoch;
        let is_seen = old.lineage.epoch < self.newest_snapshot && old_bytes > 0;
        let lineage = match is_seen && !(planted!("image-not-saved") && payload_bytes == 0) {
            true => Lineage::new(epoch, self.save(address, old, old_bytes, fill_old)),
            false => old.lineage.skipping(epoch),
        };
        self.is_empty = false;
        log::append(self.batch, address, version, lineage, payload_bytes, fill)
    }

    /// Adds a saved image, if there is room for it.
    #[cold]
    fn save(
        &mut self,
        of: Address,
        old: Old,
        bytes: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Earlier {
        let bytes = Saved::HEADER_BYTES + bytes;
        let Some(address) = self.saving.place(&self.session.image_room, bytes) else {
            return Earlier::Lost;
        };
        let until = self.session.author.epoch;
        let fill = |payload: &mut [u8]| fill(Saved::begin(payload, of, until));
        log::append(
            self.batch,
            address,
            self.stamp.unwrap_or(old.version),
            old.lineage,
            bytes,
            fill,
        );
        Earlier::At(address)
    }

    /// [`EntryWriter::write`] for an object that is held.
    pub(crate) fn write_held(
        &mut self,
        address: Address,
        payload_bytes: usize,
        fill: impl FnOnce(&mut [u8]),
    ) {
        let (old, payload) = self.held.get(address).expect("what is written is held");
        // No snapshot reads the allocator's state.
        let seen = if Kind::Slab.is(payload) { &[] } else { payload };
        let fill_old = |out: &mut [u8]| out.copy_from_slice(seen);
        let image = self.write(address, old, (seen.len(), fill_old), (payload_bytes, fill));
        if self.applies_in_part {
            log::note_unchanged(self.batch, image, payload);
        }
    }

    /// Whether an archive may read the entry.
    #[inline]
    pub(crate) fn is_archived(&self) -> bool {
        self.stamp.is_some()
    }

    /// Adds a payload that belongs to no object, and is only for archives to read.
    pub(crate) fn write_tombstone(&mut self, payload_bytes: usize, fill: impl FnOnce(&mut [u8])) {
        let stamp = self.stamp.expect("the epoch is archived");
        log::append(self.batch, Address::TOMBSTONE, stamp, Lineage::default(), payload_bytes, fill);
    }

    #[inline]
    pub(crate) fn finish(self) -> WrittenEntry {
        WrittenEntry { is_empty: self.is_empty, stamp: self.stamp }
    }
}

impl Coordinator {
    /// Whether commits are stamped, and logs kept until the archives have read them.
    #[inline]
    pub(crate) fn is_archived(&self) -> bool {
        self.session.ring.is_some()
    }

    /// Begins the entry of a transaction that has seen no version above `newest`, apart from those of
    /// the objects that it holds. That matters only if the epoch is archived.
    #[inline]
    pub(crate) fn begin_entry(&mut self, newest: Version) -> EntryWriter<'_> {
        let above = || Version(newest.max(self.held.newest()).0 + 1);
        let stamp = self.is_archived().then(|| self.lane.shared.stamp(above()));
        // Where verbs run at once, finding what has changed costs more than writing it all.
        let applies_in_part = self.session.are_replicas_whole && !self.is_direct();
        let batch = self.batch.as_deref_mut().expect("it is between rounds");
        log::begin(batch);
        self.saving.begin_entry();
        EntryWriter {
            batch,
            session: &self.session,
            held: &self.held,
            saving: &mut self.saving,
            newest_snapshot: self.membership.newest_snapshot,
            applies_in_part,
            is_empty: true,
            stamp,
        }
    }

    /// Whether the entry that has just been written needs the spill slot.
    #[inline]
    pub(crate) fn spills(&self, _: &WrittenEntry) -> bool {
        self.session.log_space.spills(self.batch().reserved().len as usize)
    }

    /// Commits. Returns when every log replica has the entry; the lane then applies and unlatches.
    /// It waits for the archives for up to `patience`. An entry that spills is to be logged under a
    /// watch.
    pub(crate) async fn log(&mut self, entry: WrittenEntry, patience: Duration) -> Result<Logged> {
        assert!(!entry.is_empty(), "a transaction that writes nothing logs nothing");
        if self.spills(&entry) {
            return self.spill(entry, patience).await;
        }
        if self.hand_in(entry).await? {
            return Ok(Logged::Committed);
        }
        self.log_when_there_is_room(entry, patience).await
    }

    /// Whether [`Coordinator::post_entry`] can take the place of [`Coordinator::log`].
    #[inline]
    pub(crate) fn logs_plainly(&self, entry: &WrittenEntry) -> bool {
        !self.spills(entry) && !self.waits_alone(entry)
    }

    #[inline]
    fn waits_alone(&self, entry: &WrittenEntry) -> bool {
        entry.stamp.is_some() && self.settings().sync_commits == SyncCommits::Alone
    }

    /// Hands the entry to the lane. If it is then pending, [`Coordinator::await_outcome`] must follow.
    #[inline]
    pub(crate) fn post_entry(&mut self, _: WrittenEntry) -> Result<Handed> {
        debug_assert!(self.shortfall().is_none(), "every old image is saved, or marked as lost");
        let slot = self.slot()?;
        let handed = self.lane.with(|state| {
            if state.has_queues() {
                let may_pass = |address, image: &[u8]| {
                    // Its heir would have a latch that says what is not so, or chunks that are not there yet.
                    !self.latch.has_priority()
                        && !self.taken_rows.contains(&address)
                        && Record::parse(image_payload(image)).is_none_or(|it| !it.chunked)
                };
                let batch = self.batch.as_deref().expect("it has its entry");
                state.make_offers(slot, batch.bytes(batch.reserved()), may_pass);
            }
            let handed = state.post_commit(slot, &mut self.batch);
            if let Ok(Handed::Committed) = handed {
                self.latch_count = state.take_traffic(slot, &mut self.stats);
            }
            handed
        })?;
        self.stats.round_trips += u64::from(!matches!(handed, Handed::Refused));
        Ok(handed)
    }

    /// Waits until every log replica has the entry that was posted.
    pub(crate) async fn await_outcome(&mut self) -> Result<()> {
        let slot = self.slot.expect("a transaction that logs cannot abort");
        let take = |state: &mut LaneState| {
            let outcome = state.take_outcome(slot);
            if let Some(Ok(())) = outcome {
                self.latch_count = state.take_traffic(slot, &mut self.stats);
            }
            outcome
        };
        self.lane.reply(slot, take).await
    }

    /// Returns false if the ring has no room.
    async fn hand_in(&mut self, entry: WrittenEntry) -> Result<bool> {
        let stamp = entry.stamp.filter(|_| self.waits_alone(&entry));
        let _unsynced = stamp.map(|stamp| Unsynced::new(&self.engine, stamp));
        match self.post_entry(entry)? {
            Handed::Committed => Ok(true),
            Handed::Pending => self.await_outcome().await.map(|()| true),
            Handed::Refused => Ok(false),
        }
    }

    fn log_when_there_is_room(
        &mut self,
        entry: WrittenEntry,
        patience: Duration,
    ) -> Boxed<'_, Result<Logged>> {
        Box::pin(async move {
            let mut backoff = Backoff::default();
            while backoff.waited() < patience {
                // The rounds need a batch, and this one has the entry.
                let written = self.batch.replace(Box::default());
                self.rest(&mut backoff).await?;
                self.has_log_room(Destination::LogArea).await?;
                self.batch = written;
                if self.hand_in(entry).await? {
                    return Ok(Logged::Committed);
                }
            }
            Ok(Logged::NoRoom(Destination::LogArea))
        })
    }

    /// Logs through the spill slot of each log node. Its holder waits for no other latch, so waiting
    /// for it with latches held is safe.
    fn spill(&mut self, entry: WrittenEntry, patience: Duration) -> Boxed<'_, Result<Logged>> {
        Box::pin(async move {
            self.check_spill_size()?;
            let latch = |link| Place { link, offset: Geometry::SPILL_LATCH };
            let latches: Vec<Place> = self.session.log_links.iter().map(latch).collect();
            let written = self.batch.replace(Box::default());
            let mut backoff = Backoff::default();
            loop {
                if let Some(owner) = self.latch_all(latches.clone(), self.timeout()).await? {
                    return Err(self.blame(owner));
                }
                match self.has_log_room(Destination::SpillSlot).await {
                    Ok(true) => break,
                    refused => {
                        self.releasing.extend(&latches);
                        refused?;
                    }
                }
                // An archive lets go of what a dead writer left only while the slot is not latched.
                self.flush_releases().await?;
                while !self.has_log_room(Destination::SpillSlot).await? {
                    if backoff.waited() >= patience {
                        return Ok(Logged::NoRoom(Destination::SpillSlot));
                    }
                    self.rest(&mut backoff).await?;
                }
            }
            self.batch = written;
            // A transaction that a barrier has left behind goes on, but not with the slot.
            let is_taken =
                self.hand_in(entry).await.inspect_err(|_| self.releasing.extend(latches))?;
            assert!(is_taken, "only a ring refuses an entry");
            Ok(Logged::Committed)
        })
    }

    /// Whether the entry that has just been written could be logged with so many `bytes` more.
    pub(crate) fn has_log_for(&self, bytes: u64) -> bool {
        u64::from(self.batch().reserved().len) + bytes <= self.spill_bytes()
    }

    fn spill_bytes(&self) -> u64 {
        let geometry = self.layout().geometry;
        let slot = if self.is_archived() { geometry.archived_spill() } else { geometry.spill() };
        slot.end - slot.start
    }

    fn check_spill_size(&self) -> Result<()> {
        let geometry = self.layout().geometry;
        let what = if geometry.spill_bytes < Geometry::MAX_SPILL_BYTES {
            "transaction's log entry (its limit was fixed by the smallest memory node when the \
             cluster formed; to raise it, restore a dump into a new cluster of larger memory nodes)"
        } else {
            "transaction's log entry"
        };
        within_limit(what, self.batch().reserved().len as usize, self.spill_bytes() as usize)
    }
}
