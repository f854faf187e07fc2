//! Making empty slabs blank, so that they can take another class, and take no memory until they do.
//!
//! A slab is first marked as retired, so that nothing is allocated in it. A barrier then recalls its
//! addresses from every cache and transaction. Only then is it zeroed. Anybody who finds it retired
//! can finish that.

use std::sync::Arc;

use pandora_control::Extents;
use pandora_rdma::Batch;

use super::{Seen, Slab, descriptors};
use crate::address::Class;
use crate::coordinator::SystemTx;
use crate::layout::SlabId;
use crate::{Address, Engine, Result};

/// How many slabs one transaction marks or zeroes.
pub(super) const SLABS_AT_ONCE: usize = 32;
/// How many one barrier recalls, which bounds the size of its view.
const SLABS_PER_BARRIER: usize = 8192;
/// Fewer empty slabs than this are not worth a barrier, unless somebody needs them.
const WORTH_RELEASING: usize = 16;

/// Hands the memory of empty slabs back to the nodes' hosts, if there is much of it.
pub(crate) async fn release_empty_slabs(engine: &Arc<Engine>) -> Result<()> {
    let empty = find_empty_slabs(engine).await?;
    if empty.len() >= WORTH_RELEASING { make_blank(engine, &empty).await } else { Ok(()) }
}

/// Makes blank the empty slabs that are `wanted`, however few.
pub(crate) async fn blank_empty_slabs(
    engine: &Arc<Engine>,
    wanted: impl Fn(SlabId) -> bool,
) -> Result<()> {
    let mut empty = find_empty_slabs(engine).await?;
    empty.retain(|&(id, _)| wanted(id));
    make_blank(engine, &empty).await
}

/// The slabs that hold nothing, and are not blank.
async fn find_empty_slabs(engine: &Arc<Engine>) -> Result<Vec<(SlabId, Slab)>> {
    let mut tx = SystemTx::begin(engine).await?;
    let mut empty = Vec::new();
    let note = |seen: Seen| {
        if seen.is_unused() && seen.slab != Slab::Blank {
            empty.push((seen.id, seen.slab));
        }
    };
    descriptors::survey(&mut tx, note).await?;
    Ok(empty)
}

/// Makes blank those of the empty or retired `slabs` that are still as they were seen.
pub(super) async fn make_blank(engine: &Arc<Engine>, slabs: &[(SlabId, Slab)]) -> Result<()> {
    for slabs in slabs.chunks(SLABS_PER_BARRIER) {
        let (mut retired, empty): (Vec<_>, Vec<_>) =
            slabs.iter().partition(|(_, slab)| matches!(slab, Slab::Retired(_)));
        for empty in empty.chunks(SLABS_AT_ONCE) {
            let mut tx = SystemTx::begin(engine).await?;
            let mark = Slab::Retired(tx.epoch());
            let marked = descriptors::replace(&mut tx, empty, mark).await?;
            retired.extend(marked.into_iter().map(|id| (id, mark)));
        }
        if retired.is_empty() {
            continue;
        }
        retired.sort_unstable_by_key(|&(id, _)| id);
        let layout = &engine.session().await?.layout;
        engine.recall(&retired.iter().map(|&(id, _)| layout.extent(id)).collect()).await?;
        wipe(engine, &retired).await?;
    }
    Ok(())
}

/// Zeroes slabs whose addresses nobody knows, makes them blank, and returns how many. They hold no
/// objects any more, so that needs no log: if it is cut short, their descriptors are as they were.
pub(super) async fn wipe(engine: &Arc<Engine>, slabs: &[(SlabId, Slab)]) -> Result<usize> {
    let mut wiped = 0;
    for slabs in slabs.chunks(SLABS_AT_ONCE) {
        wiped += wipe_at_once(engine, slabs).await?;
    }
    Ok(wiped)
}

async fn wipe_at_once(engine: &Arc<Engine>, retired: &[(SlabId, Slab)]) -> Result<usize> {
    let mut tx = SystemTx::begin(engine).await?;
    let is_past = |(_, slab): &(_, Slab)| match *slab {
        Slab::Retired(epoch) | Slab::Images { epoch, .. } => epoch < tx.epoch(),
        Slab::Blank | Slab::Holding(..) => false,
    };
    assert!(retired.iter().all(is_past), "nobody remembers the addresses of a slab that is wiped");
    let session = tx.session().clone();
    let zero = |batch: &mut Batch, slabs: &[SlabId]| {
        // A partition begins with its descriptors, so no extent reaches from one into the next.
        let extents: Extents = slabs.iter().map(|&id| session.layout.extent(id)).collect();
        for extent in extents.iter() {
            for place in session.placement.replicas(Address::new(extent.start, Class(0))) {
                batch.discard(place.link, place.offset, extent.clone().count());
            }
        }
    };
    Ok(descriptors::replace_after(&mut tx, retired, Slab::Blank, zero).await?.len())
}
