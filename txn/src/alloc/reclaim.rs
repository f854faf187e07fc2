//! What happens when no slab has room: giving empty slabs to another class, and asking the leader
//! for more partitions.

use std::sync::Arc;

use pandora_control::Epoch;
use pandora_rdma::Batch;

use super::{Bitmap, Slab, descriptors};
use crate::address::Class;
use crate::coordinator::SystemTx;
use crate::engine::{Membership, Session};
use crate::layout::SlabId;
use crate::{Engine, Error, Result};

/// A transaction's failure to find room.
pub(crate) struct Shortage {
    class: Class,
    epoch: Epoch,
    /// The slabs that it needs for its other writes, ascending.
    reserved: Vec<SlabId>,
}

/// What a cluster that is short of one class has to spare.
pub(crate) struct Spare {
    epoch: Epoch,
    partitions: u32,
    /// How many slabs it has in all.
    slabs: usize,
    /// Slabs of other classes with no slot in use.
    empty: Vec<(SlabId, Class)>,
    /// Slabs that have been retired, and in which epoch.
    retired: Vec<(SlabId, Epoch)>,
}

impl Shortage {
    pub(super) fn new(class: Class, epoch: Epoch, mut reserved: Vec<SlabId>) -> Shortage {
        reserved.sort_unstable();
        Shortage { class, epoch, reserved }
    }

    /// Looks at every slab. Returns `None` if the shortage may be over.
    pub(crate) async fn confirm(&self, engine: &Arc<Engine>) -> Result<Option<Spare>> {
        let mut tx = SystemTx::begin(engine).await?;
        let slots = tx.layout().slots(self.class);
        let mut spare = Spare {
            epoch: tx.epoch(),
            partitions: tx.session().placement.partitions().len() as u32,
            slabs: 0,
            empty: Vec::new(),
            retired: Vec::new(),
        };
        let mut has_room = false;
        let visit = |id, slab| {
            spare.slabs += 1;
            match slab {
                _ if self.reserved.binary_search(&id).is_ok() => {}
                Slab::Blank => has_room = true,
                Slab::Holding(class, used) if class == self.class => {
                    has_room |= used.count() < slots;
                }
                Slab::Holding(class, used) if used.count() == 0 => spare.empty.push((id, class)),
                Slab::Holding(..) => {}
                Slab::Retired(epoch) => spare.retired.push((id, epoch)),
            }
        };
        descriptors::survey(&mut tx, visit).await?;
        Ok((!has_room && spare.epoch == self.epoch).then_some(spare))
    }
}

impl Spare {
    /// Gets more partitions, or makes the spare slabs blank. Either takes a barrier. If neither can
    /// be done, fails with [`Error::Full`].
    pub(crate) async fn reclaim(mut self, engine: &Arc<Engine>) -> Result<()> {
        let unused = self.empty.len() + self.retired.len();
        // Partitions use up the room that lost replicas are rebuilt in, so much empty space goes first.
        if unused <= self.slabs / 16 && grow(engine, self.epoch, self.partitions).await? {
            return Ok(());
        }
        if unused == 0 {
            return Err(Error::Full);
        }
        for (id, class) in self.empty {
            let mut tx = SystemTx::begin(engine).await?;
            let epoch = tx.epoch();
            let empty = Slab::Holding(class, Bitmap::default());
            if descriptors::replace(&mut tx, id, empty, Slab::Retired(epoch)).await? {
                self.retired.push((id, epoch));
            }
        }
        for (id, epoch) in self.retired {
            engine.pass_barrier(epoch).await?;
            wipe(engine, id, epoch).await?;
        }
        Ok(())
    }
}

/// Asks for more partitions. Returns false if there is no room for any.
async fn grow(engine: &Engine, epoch: Epoch, partitions: u32) -> Result<bool> {
    engine.request(|requests| requests.grow_beyond = Some(partitions));
    let answer = |session: &Session, membership: &Membership| {
        let has_grown = session.author.epoch != epoch;
        (has_grown || membership.advice.full).then_some(has_grown)
    };
    engine.wait_until("a monitor to add partitions", answer).await
}

/// Zeroes a slab that was retired in an epoch that has ended, and makes it blank. Its slots are no
/// longer objects, so no log is needed: if this is cut short, the slab is still retired.
async fn wipe(engine: &Arc<Engine>, id: SlabId, retired_in: Epoch) -> Result<()> {
    let mut tx = SystemTx::begin(engine).await?;
    assert!(tx.epoch() > retired_in, "nobody remembers the addresses of a slab that is wiped");
    let session = tx.session().clone();
    let start = session.layout.slot(id, Class(0), 0);
    let zero = |batch: &mut Batch| {
        let zeros = batch.reserve(session.layout.geometry.slab_bytes as usize);
        batch.bytes_mut(zeros).fill(0);
        for place in session.placement.replicas(start) {
            batch.write_span(place.link, place.offset, zeros);
        }
    };
    descriptors::replace_after(&mut tx, id, Slab::Retired(retired_in), Slab::Blank, zero).await?;
    Ok(())
}
