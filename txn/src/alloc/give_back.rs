//! Giving empty partitions back to the leader, which needs their frames for lost replicas.
//!
//! All the slabs of a partition are first retired. Nothing is allocated in a retired slab until the
//! epoch of its retirement has ended, so the barrier which ends that epoch, and no later one, may
//! take the partition away. If it does not, the slabs are reused as any retired slab is.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use pandora_control::{Epoch, PartitionId};
use pandora_marks::mark;

use super::descriptors::{self, Seen, WINDOW};
use super::{Slab, free_images, horizon};
use crate::coordinator::SystemTx;
use crate::engine::{Membership, Session};
use crate::layout::{Layout, SlabId};
use crate::{Engine, Result};

/// For how long a snapshot may keep lost replicas from being rebuilt.
const SNAPSHOT_PATIENCE: Duration = Duration::from_millis(500);

/// Gives back as many empty partitions as the leader wants. Says whether there was one.
pub(crate) async fn give_back(engine: &Arc<Engine>) -> Result<bool> {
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
    engine.settle().await?;
    // That there are none is news too: a drain waits for it.
    engine.request(|requests| requests.give_back = Some((epoch, retired)));
    if has_found {
        mark!("partition-given-back");
        engine.pass_barrier(epoch).await?;
    }
    Ok(has_found)
}

/// Gets rid of what snapshots keep in partitions that have been `emptied`: their saved images, and the slabs
/// that they can still reach. Snapshots that do not end soon expire, since lost replicas come first.
pub(crate) async fn unpin(engine: &Arc<Engine>, emptied: &[PartitionId]) -> Result<()> {
    let epoch = engine.epoch().await?;
    let mut is_pinned = false;
    for &partition in emptied {
        is_pinned = is_pinned || !looks_empty(engine, partition, epoch).await?;
    }
    if !is_pinned {
        return Ok(());
    }
    mark!("emptied-partition-is-pinned");
    engine.pass_barrier(epoch).await?;
    let deadline = engine.now() + SNAPSHOT_PATIENCE;
    loop {
        let state = |session: &Session, membership: &Membership| {
            Some((session.author.epoch, horizon(session, membership)))
        };
        match engine.wait_until("an epoch to open", state).await? {
            (_, horizon) if horizon > epoch => return free_images(engine, horizon).await.map(drop),
            (now, _) if engine.now() >= deadline => engine.expire_snapshots(now).await?,
            _ => engine.sleep(SNAPSHOT_PATIENCE / 100).await?,
        }
    }
}

/// The slabs of a partition, as many at a time as one READ takes.
fn windows(layout: &Layout, partition: PartitionId) -> Vec<Range<u64>> {
    let slabs = layout.slabs(partition);
    let starts = slabs.clone().step_by(WINDOW as usize);
    starts.map(|start| start..slabs.end.min(start + WINDOW)).collect()
}

/// A transaction in `epoch`, unless that has ended.
async fn begin_in(engine: &Arc<Engine>, epoch: Epoch) -> Result<Option<SystemTx>> {
    let tx = SystemTx::begin(engine).await?;
    Ok((tx.epoch() == epoch).then_some(tx))
}

/// A look that latches nothing, so that a partition which is in use is not disturbed.
async fn looks_empty(engine: &Arc<Engine>, partition: PartitionId, epoch: Epoch) -> Result<bool> {
    let Some(mut tx) = begin_in(engine, epoch).await? else { return Ok(false) };
    for window in windows(tx.layout(), partition) {
        let slabs = descriptors::read(&mut tx, &[window]).await?;
        if !slabs.iter().all(Seen::is_unused) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Retires every slab of a partition in `epoch`. Returns false if one has come into use.
async fn retire(engine: &Arc<Engine>, partition: PartitionId, epoch: Epoch) -> Result<bool> {
    let layout = &engine.session().await?.layout;
    for window in windows(layout, partition) {
        let Some(mut tx) = begin_in(engine, epoch).await? else { return Ok(false) };
        let slabs = window.map(SlabId);
        let refusals =
            tx.hold(slabs.clone().map(|id| layout.descriptor(id)).collect::<Vec<_>>()).await?;
        if !refusals.is_empty() {
            return Ok(false);
        }
        for id in slabs.clone() {
            if !descriptors::is_unused(&tx, id)? {
                return Ok(false);
            }
        }
        let retired = Slab::Retired(epoch);
        tx.commit(|entry| slabs.clone().for_each(|id| descriptors::write(entry, id, &retired)))
            .await?;
    }
    Ok(true)
}
