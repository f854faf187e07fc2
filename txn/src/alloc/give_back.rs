//! Giving empty partitions back to the leader, which needs their frames for lost replicas.
//!
//! All the slabs of a partition are first retired. Nothing is allocated in a retired slab until the
//! epoch of its retirement has ended, so the barrier which ends that epoch, and no later one, may
//! take the partition away. If it does not, the slabs are reused as any retired slab is.

use std::ops::Range;
use std::sync::Arc;

use pandora_control::{Epoch, PartitionId};

use super::search::WINDOW;
use super::{Layout, Slab, SlabId};
use crate::engine::{Membership, Session};
use crate::tx::Setback;
use crate::{Engine, Error, Result, Tx, catalog};

/// Gives back as many empty partitions as the leader wants. Says whether there was one.
pub(crate) async fn give_back(engine: &Arc<Engine>) -> Result<bool> {
    catalog::sweep(engine).await?;
    let state = |session: &Session, membership: &Membership| {
        let partitions = session.placement.partitions().to_vec();
        Some((session.author.epoch, partitions, membership.advice.surplus_partitions as usize))
    };
    let (epoch, partitions, wanted) = engine.wait_until("an epoch to open", state).await?;
    let mut retired = Vec::new();
    // The first partition has the catalog's root.
    for &partition in partitions[1..].iter().rev() {
        if retired.len() == wanted {
            break;
        }
        if looks_empty(engine, partition, epoch).await? && retire(engine, partition, epoch).await? {
            retired.push(partition);
        }
    }
    let has_found = !retired.is_empty();
    // That there are none is news too: a drain waits for it.
    engine.request(|wishes| wishes.give_back = Some((epoch, retired)));
    if has_found {
        engine.pass_barrier(epoch).await?;
    }
    Ok(has_found)
}

/// The slabs of a partition, as many at a time as one READ takes.
fn windows(layout: &Layout, partition: PartitionId) -> Vec<Range<u64>> {
    let slabs = layout.slabs(partition);
    let starts = slabs.clone().step_by(WINDOW as usize);
    starts.map(|start| start..slabs.end.min(start + WINDOW)).collect()
}

/// A transaction in `epoch`, unless that has ended.
async fn begin_in(engine: &Arc<Engine>, epoch: Epoch) -> Result<Option<Tx>> {
    let tx = Tx::begin(engine).await?;
    Ok((tx.net.session.author.epoch == epoch).then_some(tx))
}

/// A look that latches nothing, so that a partition which is in use is not disturbed.
async fn looks_empty(engine: &Arc<Engine>, partition: PartitionId, epoch: Epoch) -> Result<bool> {
    let Some(mut tx) = begin_in(engine, epoch).await? else { return Ok(false) };
    for window in windows(&tx.net.session.layout, partition) {
        if !tx.read_slabs(&[window]).await?.iter().all(|(_, slab)| slab.is_empty()) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Retires every slab of a partition in `epoch`. Returns false if one has come into use.
async fn retire(engine: &Arc<Engine>, partition: PartitionId, epoch: Epoch) -> Result<bool> {
    let layout = engine.wait_until("an epoch to open", |s, _| Some(Layout::new(s.layout.geometry)));
    let layout = layout.await?;
    for window in windows(&layout, partition) {
        let Some(mut tx) = begin_in(engine, epoch).await? else { return Ok(false) };
        let slabs = window.map(SlabId);
        match tx.hold(slabs.clone().map(|id| layout.descriptor(id)).collect()).await {
            Ok(()) => {}
            Err(Setback::Busy(_)) => return Ok(false),
            Err(setback) => return Err(Error::from(setback)),
        }
        for id in slabs {
            if !tx.held_slab(layout.descriptor(id))?.is_empty() {
                return Ok(false);
            }
            tx.work.slabs.insert(id, Slab::Retired(epoch));
        }
        tx.log().await?;
    }
    Ok(true)
}
