//! Setting blank slabs aside, for a bulk load to write with no log.
//!
//! They are marked as retired. So nothing is allocated in them, and if the load never commits, whoever needs the
//! room zeroes them, as any others. That takes a barrier first, so within the epoch they are the load's alone.

use std::sync::Arc;

use pandora_control::Epoch;

use super::pass::Pass;
use super::reclaim::grow;
use super::retire::{SLABS_AT_ONCE, make_blank};
use super::search::is_evacuating;
use super::{Seen, Slab, descriptors};
use crate::coordinator::SystemTx;
use crate::layout::SlabId;
use crate::{Engine, Result};

/// So many blank slabs are left for the inner nodes. Its commit would otherwise ask for room, which takes a barrier.
const SPARE_SLABS: usize = 2;
/// How often room is made for one reservation.
const MOST_BARRIERS: usize = 4;

/// Slabs that are all zeros, and that nobody else uses before `epoch` has ended.
pub(crate) struct Reservation {
    pub(crate) epoch: Epoch,
    pub(crate) slabs: Vec<SlabId>,
}

impl Reservation {
    /// Reserves `count` slabs, of the memory nodes in turn, unless there are too few or another is quicker.
    pub(crate) async fn make(engine: &Arc<Engine>, count: usize) -> Result<Option<Reservation>> {
        let Some((epoch, blanks)) = find_blanks(engine, count).await? else { return Ok(None) };
        let mut reservation = Reservation { epoch, slabs: Vec::new() };
        for blanks in blanks.chunks(SLABS_AT_ONCE) {
            let mut tx = SystemTx::begin(engine).await?;
            if tx.epoch() == epoch {
                let marked = descriptors::replace(&mut tx, blanks, reservation.mark()).await?;
                reservation.slabs.extend(marked);
            }
        }
        if reservation.slabs.len() == count {
            return Ok(Some(reservation));
        }
        reservation.cancel(engine).await.map(|()| None)
    }

    /// What their descriptors say.
    pub(crate) fn mark(&self) -> Slab {
        Slab::Retired(self.epoch)
    }

    /// Makes blank again those that no commit has filled.
    pub(crate) async fn cancel(&self, engine: &Arc<Engine>) -> Result<()> {
        make_blank(engine, &Vec::from_iter(self.slabs.iter().map(|&id| (id, self.mark())))).await
    }
}

async fn find_blanks(
    engine: &Arc<Engine>,
    count: usize,
) -> Result<Option<(Epoch, Vec<(SlabId, Slab)>)>> {
    for _ in 0..MOST_BARRIERS {
        let mut tx = SystemTx::begin(engine).await?;
        let is_evacuating = is_evacuating(&tx);
        let mut pass = Pass::begin(&mut tx).by_stripes();
        let mut blanks = Vec::new();
        let mut unused = Vec::new();
        while let Some(mut slabs) = pass.next(&mut tx).await? {
            slabs.retain(|seen| seen.is_unused() && !is_evacuating(seen.id));
            slabs.sort_by_key(|seen| tx.layout().rank_in_partition(seen.id));
            for Seen { id, slab, .. } in slabs {
                if slab == Slab::Blank { &mut blanks } else { &mut unused }.push((id, slab));
            }
            if blanks.len() >= count + SPARE_SLABS {
                pass.note_success();
                blanks.truncate(count);
                return Ok(Some((tx.epoch(), blanks)));
            }
        }
        let epoch = tx.epoch();
        let partitions = tx.session().placement.partitions().len() as u32;
        drop(tx);
        // Partitions use up the room that lost replicas are rebuilt in, so empty slabs go first.
        if unused.len() >= count {
            make_blank(engine, &unused).await?;
        } else if !grow(engine, epoch, partitions).await? {
            break;
        }
    }
    Ok(None)
}
