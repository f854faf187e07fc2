//! What happens when no slab has room: giving empty slabs to another class, and asking the leader
//! for more partitions.

use std::sync::Arc;

use pandora_control::Epoch;

use super::{Seen, Slab, descriptors, retire};
use crate::address::Class;
use crate::coordinator::SystemTx;
use crate::engine::{Membership, Session};
use crate::layout::SlabId;
use crate::{Engine, Error, Result};

/// A number of slots for each class.
pub(crate) type Demand = [usize; Class::COUNT];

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
    /// The slabs that are retired, or of other classes with no slot in use.
    unused: Vec<(SlabId, Slab)>,
    /// Whether the transaction would fit if it had them all.
    is_enough: bool,
    /// Whether it would if it also had the empty ones that are kept for snapshots.
    is_enough_without_snapshots: bool,
}

impl Shortage {
    pub(super) fn new(class: Class, epoch: Epoch, mut reserved: Vec<SlabId>) -> Shortage {
        reserved.sort_unstable();
        Shortage { class, epoch, reserved }
    }

    /// Looks at every slab, for a transaction that needs `demand` in all. Returns `None` if the
    /// shortage may be over.
    pub(crate) async fn confirm(
        &self,
        engine: &Arc<Engine>,
        mut demand: Demand,
    ) -> Result<Option<Spare>> {
        let mut tx = SystemTx::begin(engine).await?;
        let session = tx.session().clone();
        let slots = |class| session.layout.slots(class);
        let mut spare = Spare {
            epoch: tx.epoch(),
            partitions: session.placement.partitions().len() as u32,
            slabs: 0,
            unused: Vec::new(),
            is_enough: false,
            is_enough_without_snapshots: false,
        };
        let mut has_room = false;
        let mut empty_slabs = 0;
        let mut pinned_slabs = 0;
        let visit = |Seen { id, slab, is_pinned }| {
            spare.slabs += 1;
            match slab {
                Slab::Holding(class, used) if used.count() > 0 => {
                    let unmet = &mut demand[usize::from(class.0)];
                    *unmet = unmet.saturating_sub(slots(class) - used.count());
                }
                Slab::Holding(class, _) if is_pinned => {
                    let unmet = &mut demand[usize::from(class.0)];
                    pinned_slabs += usize::from(*unmet == 0);
                    *unmet = unmet.saturating_sub(slots(class));
                }
                _ if is_pinned => pinned_slabs += 1,
                _ => empty_slabs += 1,
            }
            match slab {
                _ if self.reserved.binary_search(&id).is_ok() => {}
                Slab::Blank => has_room = true,
                Slab::Holding(class, used) if class == self.class => {
                    has_room |= used.count() < slots(class);
                }
                _ if slab.is_empty() && !is_pinned => spare.unused.push((id, slab)),
                _ => {}
            }
        };
        descriptors::survey(&mut tx, visit).await?;
        let slabs_for = |(class, unmet): (Class, usize)| {
            unmet.div_ceil(slots(class).max(1)).max(usize::from(class == self.class))
        };
        let needed_slabs: usize = (0..).map(Class).zip(demand).map(slabs_for).sum();
        spare.is_enough = needed_slabs <= empty_slabs;
        spare.is_enough_without_snapshots =
            pinned_slabs > 0 && needed_slabs <= empty_slabs + pinned_slabs;
        Ok((!has_room && spare.epoch == self.epoch).then_some(spare))
    }
}

/// How room was made.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Remedy {
    /// There is more of it.
    Room,
    /// Empty slabs were taken from their classes.
    Retirement,
    /// The snapshots were closed, so that what was kept for them can be taken.
    Expiry,
}

impl Spare {
    /// Gets more partitions, or if it `may_retire` makes the spare slabs blank, or else has the
    /// snapshots expire. Each takes a barrier. If none can help, fails with [`Error::Full`].
    pub(crate) async fn reclaim(self, engine: &Arc<Engine>, may_retire: bool) -> Result<Remedy> {
        let would_help = may_retire && self.is_enough && !self.unused.is_empty();
        // Partitions use up the room that lost replicas are rebuilt in, so much empty space goes first.
        let prefers_growth = !would_help || self.unused.len() <= self.slabs / 16;
        if prefers_growth && grow(engine, self.epoch, self.partitions).await? {
            return Ok(Remedy::Room);
        }
        if !would_help && self.is_enough_without_snapshots {
            return engine.expire_snapshots(self.epoch).await.map(|()| Remedy::Expiry);
        }
        if !would_help {
            return Err(Error::Full);
        }
        retire::make_blank(engine, &self.unused).await?;
        Ok(Remedy::Retirement)
    }
}

/// Asks for more partitions. Returns false if there is no room for any.
pub(super) async fn grow(engine: &Engine, epoch: Epoch, partitions: u32) -> Result<bool> {
    engine.request(|requests| requests.grow_beyond = Some(partitions));
    let answer = |session: &Session, membership: &Membership| {
        let has_grown = session.author.epoch != epoch;
        (has_grown || membership.advice.full).then_some(has_grown)
    };
    engine.wait_until("a monitor to add partitions", answer).await
}
