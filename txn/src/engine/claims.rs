//! The rows that a lane's takers go for, so that each picks another without a verb. A row is known by the
//! hash of its key, since an address may be stale.

use pandora_control::Time;

use super::LaneState;
use super::slot::Stage;

/// A row that a slot bids for or has taken, or has found another lane to be taking.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    slot: usize,
    /// That of the slot's transaction. The claim ends with that, or at `until`.
    ticket: u64,
    until: Time,
}

impl LaneState {
    /// Claims `row` for a slot, unless another transaction of the lane is at work on it, or was told that one
    /// elsewhere is. One that has begun to log counts only `if_logged`.
    pub(crate) fn claim_row(&mut self, index: usize, row: u64, if_logged: bool) -> bool {
        let is_anothers = |claim: &Claim| {
            claim.slot != index
                && self.is_alive(claim)
                && (if_logged || matches!(self.slots[claim.slot].stage, Stage::Executing))
        };
        let is_free = !self.claims.get(&row).is_some_and(is_anothers);
        if is_free {
            let ticket = self.slots[index].standing.ticket;
            self.claims.insert(row, Claim { slot: index, ticket, until: Time::NEVER });
        }
        is_free
    }

    fn is_alive(&self, claim: &Claim) -> bool {
        let slot = &self.slots[claim.slot];
        let has_aborted = matches!(slot.stage, Stage::Aborting | Stage::Unlatching | Stage::Ended);
        slot.standing.ticket == claim.ticket && !has_aborted && self.clock.now() < claim.until
    }

    /// For a row that the slot has not got. If `is_taken` elsewhere, the lane's others pass it by for a moment.
    pub(crate) fn drop_claim(&mut self, index: usize, row: u64, is_taken: bool) {
        let tenure = self.shared.settings.policy.tenure;
        if let Some(claim) = self.claims.get_mut(&row).filter(|claim| claim.slot == index) {
            claim.until = if is_taken { self.clock.now() + tenure } else { Time(0) };
        }
    }

    pub(super) fn audit_claims(&mut self) {
        let mut claims = std::mem::take(&mut self.claims);
        claims.retain(|_, claim| self.is_alive(claim));
        self.claims = claims;
    }
}
