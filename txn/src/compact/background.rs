//! Compaction that nobody waits for.
//!
//! A record that moves gets a new version, which aborts whoever has read it. So this empties only
//! slabs with little left in them, only if that frees many, and in one slow pass.

use std::sync::Arc;

use super::Moved;
use super::census::Census;
use super::mover::Mover;
use super::pace::Pace;
use crate::alloc::release_empty_slabs;
use crate::{Engine, Result};

/// It is worth it if it frees one slab in so many, and two at least.
const LEAST_GAIN_DIVISOR: usize = 32;

/// Empties sparse slabs, and hands back their memory.
pub(crate) async fn compact_gently(engine: &Arc<Engine>, moved: &mut Moved) -> Result<()> {
    let pace = Pace::begin(engine);
    let census = Census::take(engine).await?;
    let victims = census.dispensable(|slab| slab.is_sparse);
    let all_slabs: usize = census.partitions.iter().map(|(_, slabs)| slabs.clone().count()).sum();
    if victims.len() >= (all_slabs / LEAST_GAIN_DIVISOR).max(2) {
        let shunned = victims.iter().map(|slab| slab.id);
        Mover::new(engine, shunned, moved).at(pace).empty(&victims).await?;
    }
    release_empty_slabs(engine).await
}
