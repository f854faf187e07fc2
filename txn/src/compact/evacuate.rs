//! Emptying thinly used partitions, so that they can be given back.

use std::ops::Range;
use std::sync::Arc;

use pandora_control::PartitionId;

use super::Moved;
use super::census::{Census, UsedSlab};
use super::mover::Mover;
use crate::alloc::blank_empty_slabs;
use crate::layout::SlabId;
use crate::{Engine, Result};

/// The first pass may find the other partitions fragmented, and clients allocate behind it
/// until they have heard.
const PASSES: usize = 3;

/// Moves everything out of the least used partitions, until `wanted` are empty, as far as the others
/// have room for it. Returns those that it has seen to be empty.
pub(crate) async fn evacuate(
    engine: &Arc<Engine>,
    wanted: usize,
    moved: &mut Moved,
) -> Result<Vec<PartitionId>> {
    let mut passes = 0;
    loop {
        let census = Census::take(engine).await?;
        let chosen = choose_partitions(&census, wanted);
        engine.request(|requests| requests.evacuating = chosen.iter().map(|it| it.0).collect());
        let doomed = Vec::from_iter(chosen.iter().map(|(_, slabs)| slabs.clone()));
        let victims: Vec<UsedSlab> =
            doomed.iter().flat_map(|slabs| census.within(slabs)).copied().collect();
        if victims.is_empty() || passes == PASSES {
            let emptied = chosen.into_iter().filter(|(_, slabs)| census.within(slabs).is_empty());
            return Ok(emptied.map(|(id, _)| id).collect());
        }
        passes += 1;
        let shunned = doomed.iter().cloned().flatten().map(SlabId);
        let mut mover = Mover::new(engine, shunned, moved);
        mover.empty(&victims).await?;
        if mover.has_lacked_room() {
            pack_the_rest(engine, &doomed, moved).await?;
        }
    }
}

/// The partitions that are to be empty, with their slabs. Some may be so already.
fn choose_partitions(census: &Census, wanted: usize) -> Vec<(PartitionId, Range<u64>)> {
    let mut candidates = census.partitions.clone();
    candidates.retain(|partition| !census.is_pinned(partition));
    candidates.sort_by_cached_key(|(_, slabs)| {
        census.within(slabs).iter().map(UsedSlab::used_bytes).sum::<usize>()
    });
    candidates.truncate(wanted.min(census.partitions.len() - census.partitions_needed()));
    candidates
}

/// Makes blank slabs outside the `doomed` partitions.
async fn pack_the_rest(
    engine: &Arc<Engine>,
    doomed: &[Range<u64>],
    moved: &mut Moved,
) -> Result<()> {
    let is_doomed = |id: SlabId| doomed.iter().any(|slabs| slabs.contains(&id.0));
    let mut census = Census::take(engine).await?;
    census.slabs.retain(|slab| !is_doomed(slab.id));
    let victims = census.dispensable(|_| true);
    let shunned = doomed.iter().cloned().flatten().map(SlabId);
    let shunned = shunned.chain(victims.iter().map(|slab| slab.id));
    Mover::new(engine, shunned, moved).empty(&victims).await?;
    blank_empty_slabs(engine, |id| !is_doomed(id)).await
}
