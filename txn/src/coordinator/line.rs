//! Waiting in the lane's line for a hot record.

use std::time::Duration;

use pandora_control::Time;
use pandora_marks::mark;

use super::waiting::LONGEST_PAUSE;
use super::{BRIEFLY, Backoff, Coordinator};
use crate::engine::Call;
use crate::object::{Latch, STAMP_BYTES};
use crate::{Address, Result};

/// The longest that one call stands in lines that move, at most and as a share of the time-out.
const LONGEST_STAND: Duration = Duration::from_secs(1);
const STAND_DIVISOR: u32 = 4;
/// An owner that keeps a latch for this long is no quick transaction, and may have to be asked for a turn.
const STAYS_PUT: Duration = Duration::from_millis(2);

/// A record that is wanted, and who was seen to have its latch.
#[derive(Clone, Copy)]
pub(crate) struct Contested {
    pub(crate) address: Address,
    pub(crate) owner: Latch,
    pub(crate) only_reads: bool,
}

/// How one call has fared in lines.
#[derive(Default)]
pub(crate) struct Queueing {
    /// Set once lines are of no more use to it.
    is_over: bool,
    since: Option<Time>,
    /// The record at which its turn came last, and when it first did there.
    turn: Option<(Address, Time)>,
    /// While it is first in a line: who last had the latch.
    last_owner: Option<Latch>,
    backoff: Backoff,
}

impl Coordinator {
    /// Whether a line is the way to wait for `owner`. Where verbs run at once, a lane's transactions
    /// seldom meet.
    pub(crate) fn may_queue(&self, owner: Latch, queueing: &Queueing) -> bool {
        // One that has waited in vain has to ask the owner for a turn, which nobody in a line does.
        !queueing.is_over
            && self.waited_before < BRIEFLY
            && !self.is_direct()
            && !self.has_priority()
            && !self.is_own(owner)
            && !self.membership.is_recovering(owner.process())
    }

    /// Gives up the latches that are being released, which must be all, and waits until it is worth
    /// trying the record again.
    pub(crate) async fn queue_for(
        &mut self,
        Contested { address, owner, only_reads }: Contested,
        queueing: &mut Queueing,
    ) -> Result<()> {
        assert_eq!(self.latch_count, self.releasing.len(), "it waits with nothing");
        let slot = self.slot()?;
        let latch = self.primary(address);
        let is_local = owner.process() == self.latch.process() && owner.lane() == self.lane.index;
        let joined_at = self.engine.now();
        let owner_slot = is_local.then(|| owner.slot());
        self.lane.with(|state| state.join_line(slot, self.began, latch, owner_slot, only_reads));
        self.flush_releases().await?;

        let call = self.lane.reply(slot, |state| state.take_call(slot)).await?;
        match call {
            Call::Next => {}
            Call::NextAfterGap => {
                self.read_bytes(address, STAMP_BYTES);
                self.round().await?;
            }
            Call::First => self.watch_remote_owner(owner, queueing).await?,
            Call::Stalled => {
                mark!("line-dissolved");
                queueing.is_over = true;
            }
        }
        queueing.last_owner.take_if(|_| call != Call::First);
        let now = self.engine.now();
        self.waited += LONGEST_PAUSE.min(now - joined_at);
        let longest = LONGEST_STAND.min(self.timeout() / STAND_DIVISOR);
        queueing.is_over |= now - *queueing.since.get_or_insert(joined_at) >= longest;
        // A line does not keep newcomers from the latch, so it may be passed over every time.
        queueing.turn.take_if(|(other, _)| *other != address);
        let (_, came_at) = *queueing.turn.get_or_insert((address, now));
        mark!("line-passed-over" if now - came_at >= BRIEFLY);
        queueing.is_over |= now - came_at >= BRIEFLY;
        Ok(())
    }

    /// A latch that goes from hand to hand elsewhere is free only for moments, so the first in line backs
    /// off only while its owner stays the same.
    async fn watch_remote_owner(&mut self, owner: Latch, queueing: &mut Queueing) -> Result<()> {
        if queueing.last_owner.replace(owner) != Some(owner) {
            queueing.backoff = Backoff::default();
        }
        mark!("line-left-to-ask-for-turn" if queueing.backoff.waited() >= STAYS_PUT);
        queueing.is_over |= queueing.backoff.waited() >= STAYS_PUT;
        queueing.backoff.pause(&self.lane, &mut self.rng).await
    }
}
