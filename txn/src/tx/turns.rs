//! Taking turns at a record, so that a client which latches it again and again cannot keep it.

use std::time::Duration;

use pandora_marks::mark;

use super::lookup::{Step, Waiting};
use super::{Intent, RecordId, Transaction};
use crate::coordinator::{Inquiry, SHORT_TURN};
use crate::{Boxed, Result};

/// A waiter asks for a turn once it has waited this long.
const ASK_AFTER: Duration = Duration::from_millis(2);
/// How many records it asks for in one round, and how many a holder inquires about.
const MOST_RECORDS: usize = 64;

impl Transaction {
    /// Asks for a turn at each record that is still being waited for.
    pub(super) fn ask_for_turns(&mut self, waiting: &Waiting) {
        if waiting.backoff.waited() < ASK_AFTER {
            return;
        }
        for lookup in self.lookups.iter().take(MOST_RECORDS) {
            if let Step::Record { address, .. } = lookup.step {
                self.coordinator.ask_for_turn(address, SHORT_TURN);
            }
        }
    }

    /// Runs the round of lookups that has been posted, and takes in its results. If it bids for a
    /// record at which another has asked for a turn, gives that turn.
    pub(super) fn run_courteous_round<'a>(
        &'a mut self,
        waiting: &'a mut Waiting,
    ) -> Boxed<'a, Result<()>> {
        Box::pin(async move {
            let had_latches = self.coordinator.latch_count() > 0;
            let inquiries = self.post_inquiries();
            self.coordinator.round().await?;
            let answer =
                |&(id, inquiry)| Some((id, inquiry, self.coordinator.requested_gap(inquiry)?));
            let requests: Vec<_> = inquiries.iter().filter_map(answer).collect();
            let must_wait = self.absorb_lookups(waiting)?;
            let Some(mut gap) = requests.iter().map(|&(_, _, gap)| gap).max() else {
                return if must_wait { self.wait(waiting).await } else { Ok(()) };
            };

            mark!("turn-given");
            waiting.contested = None;
            for &(id, inquiry, _) in &requests {
                self.coordinator.clear_request(inquiry);
                self.unlatch_record(id);
            }
            if self.is_manual && had_latches {
                // It was promised those, and others may be waiting for them.
                gap = gap.min(SHORT_TURN);
            } else {
                self.unlatch_records();
            }
            self.coordinator.round().await?;
            self.leave_limit();
            self.lane().sleep(gap).await
        })
    }

    fn post_inquiries(&mut self) -> Vec<(RecordId, Inquiry)> {
        let mut inquiries = Vec::new();
        for lookup in self.lookups.iter().take(MOST_RECORDS) {
            if let Step::Record { address, .. } = lookup.step
                && self.accesses[lookup.id].wanted == Some(Intent::Update)
            {
                inquiries.extend(self.coordinator.inquire(address).map(|it| (lookup.id, it)));
            }
        }
        inquiries
    }
}
