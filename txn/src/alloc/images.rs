//! Claiming room for saved images, and freeing it.
//!
//! Images are saved in slabs that belong to one epoch, of which each process claims pieces. They are
//! freed a slab at a time, once no snapshot from that epoch or before is open.

use std::sync::Arc;
use std::time::Duration;

use pandora_control::{Epoch, Time};

use super::descriptors::{self, Seen};
use super::pass::Pass;
use super::search::{assign, is_evacuating};
use super::{Slab, retire};
use crate::coordinator::{Backoff, Coordinator, Shortfall, SystemTx};
use crate::engine::{Membership, Session};
use crate::setback::Setback;
use crate::{Engine, Result};

/// How long a transaction leaves it to another of its process, which may be unpolled, to claim room.
const CLAIMER_PATIENCE: Duration = Duration::from_millis(5);
/// How long it waits for a cluster to grow that can.
const GROWTH_PATIENCE: Duration = Duration::from_millis(250);
/// For how long a process that has found no room does not look again.
const EXHAUSTED_FOR: Duration = Duration::from_millis(200);

/// Says that a transaction is claiming room, until it is dropped.
struct Claimer<'a>(&'a Session, Time);

impl Drop for Claimer<'_> {
    fn drop(&mut self) {
        // In a forked child the lock may never be free.
        if let Some(mut room) = self.0.image_room.try_lock() {
            room.claiming_since.take_if(|since| *since == self.1);
        }
    }
}

/// Does something about a `shortfall`, so that the entry can be written again. If there is no room,
/// the transaction will make do without.
pub(crate) async fn find_image_room(
    coordinator: &mut Coordinator,
    shortfall: Shortfall,
    backoff: &mut Backoff,
) -> Result<(), Setback> {
    let session = coordinator.session().clone();
    let now = coordinator.engine().now();
    let wanted_bytes = {
        let mut room = session.image_room.lock();
        if now < room.exhausted_until {
            coordinator.make_do();
            return Ok(());
        }
        let is_seen_to = room.claiming_since.is_some_and(|since| now - since < CLAIMER_PATIENCE);
        (!is_seen_to).then(|| {
            room.claiming_since = Some(now);
            room.next_piece_bytes()
                .min(session.layout.geometry.slab_bytes)
                .max(shortfall.total_bytes)
        })
    };
    let Some(wanted_bytes) = wanted_bytes else {
        return Ok(coordinator.rest(backoff).await?);
    };
    let _claimer = Claimer(&session, now);
    if !claim(coordinator, wanted_bytes, shortfall.largest_bytes).await? {
        await_growth(coordinator).await?;
        session.image_room.lock().exhausted_until = coordinator.engine().now() + EXHAUSTED_FOR;
        coordinator.make_do();
    }
    Ok(())
}

/// Claims pieces of `least_bytes` or more, until they come to `wanted_bytes`. Says whether there was one.
async fn claim(
    coordinator: &mut Coordinator,
    wanted_bytes: u64,
    least_bytes: u64,
) -> Result<bool, Setback> {
    let session = coordinator.session().clone();
    let epoch = session.author.epoch;
    let slab_bytes = session.layout.geometry.slab_bytes;
    let start_in = |slab| match slab {
        Slab::Blank => Some(0),
        Slab::Images { epoch: its, claimed } if its == epoch => {
            Some(claimed).filter(|claimed| claimed + least_bytes <= slab_bytes)
        }
        _ => None,
    };
    let mut got_bytes = 0;
    let is_evacuating = is_evacuating(coordinator);
    let mut pass = Pass::begin(coordinator);
    while let Some(mut slabs) = pass.next(coordinator).await? {
        slabs.retain(|seen| !is_evacuating(seen.id));
        // Slabs that have been begun come first, and processes should not all pick the same blank one.
        coordinator.rng.shuffle(&mut slabs);
        slabs.sort_by_key(|seen| seen.slab == Slab::Blank);
        for Seen { id, slab, .. } in slabs {
            let Some(start) = start_in(slab) else { continue };
            let bytes = (wanted_bytes - got_bytes).max(least_bytes).next_multiple_of(16);
            let end = slab_bytes.min(start + bytes);
            if !assign(coordinator, id, slab, Slab::Images { epoch, claimed: end }).await? {
                continue;
            }
            let position = session.layout.extent(id).start;
            session.image_room.lock().add(position + start..position + end);
            pass.note_success();
            got_bytes += end - start;
            if got_bytes >= wanted_bytes {
                return Ok(true);
            }
        }
    }
    Ok(got_bytes > 0)
}

/// Asks for more partitions, if the cluster has room for them. They come with a barrier, so this fails
/// as any round does then, and the commit begins again.
pub(crate) async fn await_growth(coordinator: &mut Coordinator) -> Result<()> {
    let partitions = coordinator.session().placement.partitions().len() as u32;
    let mut backoff = Backoff::default();
    while !coordinator.membership().advice.full && backoff.waited() < GROWTH_PATIENCE {
        coordinator.engine().request(|requests| requests.grow_beyond = Some(partitions));
        coordinator.rest(&mut backoff).await?;
        coordinator.probe().await?;
    }
    Ok(())
}

/// The epoch before which nothing need be kept for snapshots.
pub(crate) fn horizon(session: &Session, membership: &Membership) -> Epoch {
    membership.view.snapshots.oldest().unwrap_or(session.author.epoch)
}

/// Frees the images that were saved before `horizon`. Says whether it has got them all.
///
/// That takes no barrier. No writer uses a piece after its epoch, and no reader that could know of the
/// images is left: its process has let go of the snapshot, been fenced, or passed the barrier that
/// expired it.
pub(crate) async fn free_images(engine: &Arc<Engine>, horizon: Epoch) -> Result<bool> {
    let mut tx = SystemTx::begin(engine).await?;
    let mut stale = Vec::new();
    let note = |seen: Seen| {
        if matches!(seen.slab, Slab::Images { epoch, .. } if epoch < horizon) {
            stale.push((seen.id, seen.slab));
        }
    };
    descriptors::survey(&mut tx, note).await?;
    drop(tx);
    let wiped = retire::wipe(engine, &stale).await?;
    Ok(wiped == stale.len())
}
