//! Setting ranges to zero a little at a time, so that heartbeats and revocations go on.

use std::ops::Range;

use pandora_control::Wipe;
use pandora_rdma::Export;

/// The most wiped in one step. Slices end on multiples of it, and so keep huge pages whole.
pub(super) const SLICE_BYTES: u64 = 2 << 20;

/// The wipes of the latest orders, each with the part that is still to do.
#[derive(Default)]
pub(super) struct Wipes(Vec<(Wipe, Range<u64>)>);

impl Wipes {
    /// Makes `wipes` the ones wanted. Those already begun or done are not begun again.
    pub(super) fn order(&mut self, wipes: Vec<Wipe>, region_bytes: u64) {
        self.0.retain(|(wipe, _)| wipes.contains(wipe));
        for wipe in wipes {
            if self.0.iter().all(|(known, _)| *known != wipe) {
                let rest = wipe.range.start..wipe.range.end.min(region_bytes);
                self.0.push((wipe, rest));
            }
        }
    }

    /// Wipes one slice. Returns false if there was none to wipe.
    pub(super) fn advance(&mut self, region: &mut impl Export) -> bool {
        let Some((_, rest)) = self.0.iter_mut().find(|(_, rest)| !rest.is_empty()) else {
            return false;
        };
        let end = rest.end.min((rest.start + 1).next_multiple_of(SLICE_BYTES));
        region.wipe(rest.start..end);
        rest.start = end;
        true
    }

    pub(super) fn done(&self) -> Vec<Wipe> {
        self.0.iter().filter(|(_, rest)| rest.is_empty()).map(|(wipe, _)| wipe.clone()).collect()
    }
}
