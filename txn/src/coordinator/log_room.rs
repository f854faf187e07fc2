//! Waiting for the archives to read what a new entry would overwrite.

use std::time::Duration;

use pandora_control::MAX_ARCHIVES;
use pandora_rdma::WORD;

use super::{Backoff, Coordinator, Destination};
use crate::object::word;
use crate::{Error, Result};

/// How long a commit keeps its entry while it waits for an archive to read the log.
pub(crate) const ARCHIVE_PATIENCE: Duration = Duration::from_millis(2);

impl Coordinator {
    /// Reads the archives' receipts, and says whether they leave room for an entry. For the spill slot
    /// that stays true only under its latch.
    pub(super) async fn has_log_room(&mut self, destination: Destination) -> Result<bool> {
        let session = self.session.clone();
        let Some(space) = &session.ring else { return Ok(true) };
        let geometry = session.layout.geometry;
        let batch = self.next_batch();
        let receipts = space.ring.read_receipts(batch, session.first_log_link());
        let mut spill_slots = Vec::new();
        for link in session.log_links.iter().filter(|_| destination == Destination::SpillSlot) {
            let checksum = batch.read(link, geometry.spill().start, WORD);
            let read = batch.read(link, geometry.spill_receipts(), MAX_ARCHIVES * WORD);
            spill_slots.push((checksum, read));
        }
        self.round().await?;

        let view = &self.membership.view;
        self.lane.shared.hear_receipts(&session, view, self.bytes(receipts));
        let has_room = match destination {
            Destination::LogArea => space.has_credit(),
            Destination::SpillSlot => spill_slots.iter().all(|&(checksum, read)| {
                let mut desks = view.durability.attached.iter().map(|it| usize::from(it.desk));
                desks.all(|desk| {
                    word(self.bytes(read), desk * WORD) == word(self.bytes(checksum), 0)
                })
            }),
        };
        if !(has_room && space.has_leave()) {
            self.engine.ring_neighbour();
        }
        if !has_room && space.has_leave() && destination == Destination::LogArea {
            self.engine.ask_for_loan();
        }
        Ok(has_room && space.has_leave())
    }

    /// Waits until there is room for an entry, for what is left of the time-out. That begins again
    /// for as long as a slow disk gets further.
    pub(crate) async fn await_log_room(
        &mut self,
        destination: Destination,
        backoff: &mut Backoff,
    ) -> Result<()> {
        loop {
            if backoff.waited() >= self.timeout() {
                if !self.lane.shared.is_disk_moving() {
                    return Err(self.slow_archive());
                }
                *backoff = Backoff::default();
            }
            self.engine.require_disk().await?;
            self.rest(backoff).await?;
            if self.has_log_room(destination).await? {
                return Ok(());
            }
        }
    }

    /// The error for a commit that has waited for log space until the time-out.
    fn slow_archive(&self) -> Error {
        let timeout = self.settings().timeout;
        let archives = self.membership.view.durability.attached.iter();
        let names = Vec::from_iter(archives.map(|it| it.folder.to_string()));
        let otherwise =
            format!("waited {timeout:?} for an archive to read the log: {}", names.join(", "));
        Error::Unavailable(self.lane.shared.explain(Some(&self.membership), &otherwise))
    }

    /// Pauses for something that is no other transaction's fault.
    pub(crate) async fn rest(&mut self, backoff: &mut Backoff) -> Result<()> {
        backoff.pause(&self.lane, &mut self.rng).await
    }
}
