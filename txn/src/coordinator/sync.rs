//! Waiting for the disk: writing tickets in the log's header, and polling for the archives' answers.

use std::sync::Arc;
use std::time::Duration;

use pandora_marks::mark;

use super::SystemTx;
use crate::engine::Caller;
use crate::{Engine, Error, Footprint, Result, SyncCommits, yield_now};

/// The rest between two polls is this share of the time waited so far, within these bounds.
const REST_DIVISOR: u32 = 8;
const LEAST_REST: Duration = Duration::from_micros(100);
const LONGEST_REST: Duration = Duration::from_millis(2);

impl Engine {
    /// Waits until every commit that was acknowledged anywhere before the call is on the disk of every
    /// archive, of which one at least is current. The time-out does not end the wait for a disk that is
    /// slow, but moving.
    pub async fn sync(self: &Arc<Engine>) -> Result<()> {
        self.lane()?;
        let guests = self.harmless_guests();
        let caller = Caller::new(self)?;
        let began = self.now();
        let timeout = self.shared.settings.timeout;
        while !caller.is_answered().await? {
            match self.poll_archives().await {
                Ok(answered) if answered >= caller.ticket => break,
                Ok(_) | Err(Error::Conflict(_)) => {}
                Err(error) => return Err(error),
            }
            self.require_disk().await?;
            let waited = self.now() - began;
            if waited > timeout && !self.shared.is_disk_moving() {
                let otherwise = format!("waited {timeout:?} for an archive that is current");
                return Err(Error::Unavailable(self.shared.explain(None, &otherwise)));
            }
            if self.shared.tickets.has_answered_waiters() {
                yield_now().await;
                continue;
            }
            let has_neighbour = self.shared.settings.notifiers.neighbour.is_some();
            let least = if has_neighbour { LONGEST_REST } else { LEAST_REST };
            self.nap((waited / REST_DIVISOR).clamp(least, LONGEST_REST)).await?;
        }
        mark!("alone-again" if !guests.is_empty());
        self.shared.tickets.forget(&guests);
        Ok(())
    }

    /// Writes the latest ticket, and returns the latest that has been answered.
    async fn poll_archives(self: &Arc<Engine>) -> Result<u64> {
        let mut tx = SystemTx::begin_nested(self).await?;
        let session = tx.session().clone();
        self.require_archive(&tx.membership().view.durability)?;
        let ring = &session.ring.as_ref().expect("an archive is attached").ring;
        let (ticket, is_new) = self.shared.tickets.issue();
        ring.write_ticket(tx.next_batch(), session.first_log_link(), ticket);
        let read = ring.read_receipts(tx.next_batch(), session.first_log_link());
        tx.round().await?;
        if is_new {
            self.ring_neighbour();
        }

        self.shared.hear_receipts(&session, &tx.membership().view, tx.bytes(read));
        let durability = &tx.membership().view.durability;
        let mut answered = ticket;
        let mut is_vouched_for = false;
        for archive in &durability.attached {
            // A folder has to know that a peer has gone before a commit can rest on it alone.
            let receipt = ring.receipt(tx.bytes(read), archive);
            let receipt = receipt.filter(|receipt| receipt.changes >= durability.changes);
            answered = answered.min(receipt.map_or(0, |receipt| receipt.ticket));
            is_vouched_for |= receipt.is_some_and(|receipt| receipt.is_current);
        }
        Ok(self.note_answer(if is_vouched_for { answered } else { 0 }))
    }

    /// Waits until what a transaction wrote, or else what it read, is on disk.
    pub async fn sync_transaction(self: &Arc<Engine>, footprint: Footprint) -> Result<()> {
        if footprint.has_written {
            return self.sync().await.map_err(Error::after_logging);
        }
        let is_alone = self.shared.settings.sync_commits == SyncCommits::Alone;
        if is_alone && self.shared.tickets.is_on_disk(footprint.newest) {
            return Ok(());
        }
        // Reads go on beside a failing disk. All that they can see and it lacks has an unknown outcome.
        if self.is_disk_failing() {
            return Ok(());
        }
        self.sync().await.or_else(|error| if self.is_disk_failing() { Ok(()) } else { Err(error) })
    }

    /// Ends all writing, and waits until what has been acknowledged is on disk, if the cluster has ever had
    /// an archive. A process that has its own is to stop that instead.
    pub async fn finish_writing(self: &Arc<Engine>, reason: &Error) -> Result<()> {
        self.lane()?;
        self.refuse_writes(reason);
        let deadline = self.now() + self.shared.settings.timeout;
        while !self.has_applied_all() {
            if self.now() > deadline {
                let otherwise = "the last commits have not ended";
                return Err(Error::Unavailable(self.shared.explain(None, otherwise)));
            }
            self.sleep(LEAST_REST).await?;
        }
        let (_, view) = self.membership().await?;
        let needs_sync = view.durability.changes > 0 && !self.has_own_archive();
        if needs_sync { self.sync().await } else { Ok(()) }
    }
}
