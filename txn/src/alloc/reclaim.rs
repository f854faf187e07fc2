//! What happens when no slab has room: finishing drops, giving empty slabs to another class, and
//! asking the leader for more partitions.

use std::sync::Arc;

use pandora_control::Epoch;

use super::{Bitmap, Slab, SlabId};
use crate::address::Class;
use crate::engine::{Membership, Session};
use crate::tx::Transaction;
use crate::{Boxed, Engine, Error, Result, Tx, catalog};

/// A transaction's failure to find room.
pub(crate) struct Shortage {
    class: Class,
    epoch: Epoch,
    /// The slabs that it needs for its other writes.
    reserved: Vec<SlabId>,
}

impl Shortage {
    pub(crate) fn new(class: Class, tx: &Transaction) -> Shortage {
        let mut reserved: Vec<SlabId> = tx.work.open.iter().map(|slab| slab.id).collect();
        reserved.sort_unstable();
        Shortage { class, epoch: tx.net.session.author.epoch, reserved }
    }
}

/// Returns once it is worth running the transaction again, or fails with [`Error::Full`].
pub(crate) fn make_room(engine: &Arc<Engine>, shortage: Shortage) -> Boxed<'_, Result<()>> {
    Box::pin(async move {
        let mut tx = Tx::begin(engine).await?;
        let (mut usable, mut empty, mut retired, mut slabs) = (false, Vec::new(), Vec::new(), 0);
        let slots = tx.net.session.layout.slots(shortage.class);
        let survey = tx.survey(|id, slab| {
            slabs += 1;
            match slab {
                _ if shortage.reserved.binary_search(&id).is_ok() => {}
                Slab::Blank => usable = true,
                Slab::Holding(class, used) if class == shortage.class => {
                    usable |= used.count() < slots
                }
                Slab::Holding(class, used) if used.count() == 0 => empty.push((id, class)),
                Slab::Holding(..) => {}
                Slab::Retired(epoch) => retired.push((id, epoch)),
            }
        });
        survey.await?;
        let epoch = tx.net.session.author.epoch;
        let partitions = tx.net.session.placement.partitions().len() as u32;
        drop(tx);
        if usable || epoch != shortage.epoch || catalog::sweep(engine).await? {
            return Ok(());
        }
        // Partitions use up the room that lost replicas are rebuilt in, so much empty space goes first.
        if empty.len() + retired.len() < slabs / 16 + 1 && grow(engine, epoch, partitions).await? {
            return Ok(());
        }
        if empty.is_empty() && retired.is_empty() {
            return Err(Error::Full);
        }
        for (id, class) in empty {
            let mut tx = Tx::begin(engine).await?;
            let epoch = tx.net.session.author.epoch;
            if tx
                .rewrite_slab(id, Slab::Holding(class, Bitmap::default()), Slab::Retired(epoch))
                .await?
            {
                retired.push((id, epoch));
            }
        }
        for (id, epoch) in retired {
            engine.pass_barrier(epoch).await?;
            wipe(engine, id, epoch).await?;
        }
        Ok(())
    })
}

/// Asks for more partitions. Returns false if there is no room for any.
async fn grow(engine: &Engine, epoch: Epoch, partitions: u32) -> Result<bool> {
    engine.request(|wishes| wishes.grow_beyond = Some(partitions));
    let answer = |session: &Session, membership: &Membership| {
        let grown = session.author.epoch != epoch;
        (grown || membership.advice.full).then_some(grown)
    };
    engine.wait_until("a monitor to add partitions", answer).await
}

/// Zeroes a slab that was retired in an epoch that has ended, and makes it blank. Its slots are no
/// longer objects, so no log is needed: if this is cut short, the slab is still retired.
async fn wipe(engine: &Arc<Engine>, id: SlabId, retired_in: Epoch) -> Result<()> {
    let mut tx = Tx::begin(engine).await?;
    if tx.hold_slab(id, Slab::Retired(retired_in)).await? {
        let session = tx.net.session.clone();
        let batch = tx.net.fresh_batch();
        let zeros = batch.reserve(session.layout.geometry.slab_bytes as usize);
        batch.bytes_mut(zeros).fill(0);
        for place in session.placement.replicas(session.layout.slot(id, Class(0), 0)) {
            batch.write_span(place.link, place.offset, zeros);
        }
        tx.net.round().await?;
        tx.rewrite_slab(id, Slab::Retired(retired_in), Slab::Blank).await?;
    }
    Ok(())
}
