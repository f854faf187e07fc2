//! Making partitions on a node that takes memory from its host only as they are needed.

use std::fmt::Debug;
use std::time::Duration;

use pandora_control::View;

use super::{Context, Leader};

/// How soon a host that has refused memory is asked again, for as long as a member wants it.
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(250);

/// The memory of a cluster's only node, if that is in the monitor's process.
///
/// A load may have more than the cluster grows to afterwards, so that all which fitted once fits again.
pub trait Supply: Debug + Send + Sync {
    /// How much of the node's region can be used now.
    fn bytes(&self) -> u64;
    /// What that may grow to.
    fn ceiling_bytes(&self, is_loading: bool) -> u64;
    /// Adds one frame or more, and says whether the host had them to spare.
    fn grow(&self, is_loading: bool) -> bool;
}

impl Leader {
    /// Gets the memory for the partitions that a member asks for, before their barrier begins.
    pub(super) fn draw_on_supply(&mut self, cx: &Context<'_>) {
        let (Some(supply), Some(geometry)) = (&cx.settings.supply, self.view.geometry) else {
            return;
        };
        let is_used_up = geometry.frames(supply.bytes()) as usize <= self.view.partitions.len();
        if !(is_used_up && self.outlook.prospects.can_grow && self.wants_growth(cx)) {
            self.refused_until = None;
        } else if self.refused_until.is_none_or(|until| cx.now >= until) {
            let has_grown = supply.grow(self.view.durability.load.is_some());
            self.refused_until = (!has_grown).then(|| cx.now + ASK_AGAIN_AFTER);
        }
        self.wake = self.refused_until.map_or(self.wake, |until| until.min(self.wake));
    }

    /// Whether a barrier would bring more partitions.
    pub(super) fn can_grow(&self) -> bool {
        self.outlook.prospects.can_grow && self.refused_until.is_none()
    }
}

/// Drops the new partitions of `next` that have no memory yet. On one node each has the frame of its number.
pub(super) fn fit(next: &mut View, cx: &Context<'_>) {
    let (Some(supply), Some(geometry)) = (&cx.settings.supply, next.geometry) else { return };
    let [node] = &mut next.nodes[..] else { panic!("a supply is for a cluster of one node") };
    let bytes = supply.bytes();
    node.offer.region_bytes = supply.ceiling_bytes(next.durability.load.is_some()).max(bytes);
    next.partitions.truncate(geometry.frames(bytes) as usize);
}
