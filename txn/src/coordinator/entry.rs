//! Writing a transaction's log entry, and handing it to the lane.

use pandora_control::Geometry;
use pandora_rdma::Batch;

use super::{Coordinator, Held};
use crate::engine::Session;
use crate::error::within_limit;
use crate::layout::Layout;
use crate::object::Version;
use crate::{Address, Boxed, Place, Result, log};

/// A log entry under way. Each layer adds the new images of its own objects.
pub(crate) struct EntryWriter<'a> {
    batch: &'a mut Batch,
    session: &'a Session,
    held: &'a Held,
    applies: usize,
}

/// An entry that is ready for [`Coordinator::log`]. It lies in the batch, so no round may come between.
pub(crate) struct WrittenEntry {
    /// How many WRITEs will apply it.
    applies: usize,
}

impl WrittenEntry {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.applies == 0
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

    /// Adds the image that follows `old` of a latched object, with a payload that `fill` writes.
    #[inline]
    pub(crate) fn write(
        &mut self,
        address: Address,
        old: Version,
        payload_bytes: usize,
        fill: impl FnOnce(&mut [u8]),
    ) {
        log::append(self.batch, address, old, payload_bytes, fill);
        self.applies += self.session.placement.replicas(address).len();
    }

    /// The same for an object that is held.
    pub(crate) fn write_held(
        &mut self,
        address: Address,
        payload_bytes: usize,
        fill: impl FnOnce(&mut [u8]),
    ) {
        let old = self.held.version(address).expect("what is written is held");
        self.write(address, old, payload_bytes, fill);
    }

    #[inline]
    pub(crate) fn finish(self) -> WrittenEntry {
        WrittenEntry { applies: self.applies }
    }
}

impl Coordinator {
    #[inline]
    pub(crate) fn begin_entry(&mut self) -> EntryWriter<'_> {
        let batch = self.batch.as_deref_mut().expect("it is between rounds");
        log::begin(batch);
        EntryWriter { batch, session: &self.session, held: &self.held, applies: 0 }
    }

    /// Whether the entry that has just been written needs the spill slot.
    #[inline]
    pub(crate) fn spills(&self, _: &WrittenEntry) -> bool {
        self.session.log_space.spills(self.batch().reserved().len as usize)
    }

    /// Commits. Returns when every log replica has the entry; the lane then applies and unlatches.
    /// An entry that spills is to be logged under a watch.
    pub(crate) async fn log(&mut self, entry: WrittenEntry) -> Result<()> {
        assert!(!entry.is_empty(), "a transaction that writes nothing logs nothing");
        if self.spills(&entry) {
            return self.spill(entry).await;
        }
        self.hand_in(entry).await
    }

    async fn hand_in(&mut self, entry: WrittenEntry) -> Result<()> {
        let slot = self.slot()?;
        self.stats.round_trips += 1;
        self.stats.verbs += (self.session.log_links.len() + entry.applies) as u64;
        if self.lane.with(|state| state.post_commit(slot, &mut self.batch))? {
            return Ok(());
        }
        self.lane.reply(slot, |state| state.take_outcome(slot)).await
    }

    /// Logs through the spill slot of each log node. Its holder waits for nothing else, so waiting for
    /// it with latches held is safe.
    fn spill(&mut self, entry: WrittenEntry) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            let entry_bytes = self.batch().reserved().len as usize;
            let geometry = self.layout().geometry;
            let what = if geometry.spill_bytes < Geometry::MAX_SPILL_BYTES {
                "transaction's log entry (its limit was fixed by the smallest memory node when the \
                 cluster formed; to raise it, restore a dump into a new cluster of larger memory nodes)"
            } else {
                "transaction's log entry"
            };
            let slot = geometry.spill();
            within_limit(what, entry_bytes, (slot.end - slot.start) as usize)?;
            let latch = |link| Place { link, offset: Geometry::SPILL_LATCH };
            let latches: Vec<Place> = self.session.log_links.iter().map(latch).collect();
            // The bids need a batch, and this one has the entry.
            let written = self.batch.replace(Box::default());
            if let Some(owner) = self.latch_all(latches.clone(), self.timeout()).await? {
                return Err(self.blame(owner, self.timeout()));
            }
            self.batch = written;
            // A transaction that a barrier has left behind goes on, but not with the slot.
            self.hand_in(entry).await.inspect_err(|_| self.releasing.extend(latches))
        })
    }
}
