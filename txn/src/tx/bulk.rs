//! A commit that adds many rows above all of a table's keys, with no latch and no log entry for any.
//!
//! It writes records and leaves straight into slabs that were [set aside](crate::alloc::Reservation), on every
//! replica and under their descriptors' latches. Nothing leads there until it commits the descriptors and the
//! inner nodes. No archive sees such writes, and nor does the rebuilder, so it runs only in an epoch that has neither.

use std::ops::Range;
use std::sync::Arc;

use pandora_marks::{mark, planted};

use super::Transaction;
use crate::address::Class;
use crate::alloc::{Demand, Reservation};
use crate::coordinator::{Addresses, Coordinator};
use crate::engine::Session;
use crate::layout::{Layout, SlabId};
use crate::object::{self, Earlier, IMAGE_OFFSET, Lineage, Version};
use crate::record::Record;
use crate::setback::Setback;
use crate::tree::NewLeaves;
use crate::{Address, Result, Rows, TableId};

/// The rows must fill so many slabs, and three quarters of those that they take.
const LEAST_SLABS: usize = 2;
/// About how much one round writes to each replica.
const ROUND_BYTES: u32 = 512 << 10;

/// Sorted rows, and how many slots they and their leaves take.
pub(crate) struct Bulk {
    table: TableId,
    rows: Arc<Rows>,
    leaves: NewLeaves,
    slots: Demand,
}

/// The same with its slabs. Those of each class follow those of the class before.
pub(crate) struct PlacedBulk {
    pub(crate) bulk: Bulk,
    pub(crate) reservation: Reservation,
}

impl Bulk {
    /// Whether the session's epoch allows one.
    pub(crate) fn is_allowed(session: &Session) -> bool {
        (session.ring.is_none() || planted!("bulk-load-beside-archive"))
            && session.are_replicas_whole
    }

    /// For the rows of `ranks`, unless they are too few, too mixed in size, or one needs chunks.
    pub(crate) fn plan(
        layout: &Layout,
        table: TableId,
        (rows, ranks): (&Arc<Rows>, Range<usize>),
        is_table_empty: bool,
    ) -> Option<Bulk> {
        let mut slots = [0; Class::COUNT];
        for (key, value) in rows.at(ranks.clone()) {
            let class = Class::holding(Record::bytes(key.len(), value.len()));
            *slots[..=layout.largest.0.into()].get_mut(usize::from(class.0))? += 1;
        }
        if ranks.is_empty() {
            return None;
        }
        let leaves = NewLeaves::plan(layout, rows, ranks, is_table_empty);
        slots[usize::from(leaves.class.0)] += leaves.count();
        let bulk = Bulk { table, rows: rows.clone(), leaves, slots };
        let bytes: usize = bulk.slabs(layout).map(|(class, count)| class.bytes() * count).sum();
        let filled = bytes.div_ceil(layout.geometry.slab_bytes as usize);
        (filled >= LEAST_SLABS && 4 * filled >= 3 * bulk.slabs(layout).count()).then_some(bulk)
    }

    /// The class of each slab that it needs, and how many slots it fills there.
    pub(crate) fn slabs(&self, layout: &Layout) -> impl Iterator<Item = (Class, usize)> {
        (0..).map(Class).zip(self.slots).filter(|&(_, count)| count > 0).flat_map(
            |(class, count)| {
                let room = layout.slots(class);
                (0..count).step_by(room).map(move |first| (class, room.min(count - first)))
            },
        )
    }
}

/// The slabs of one class, as they are filled.
#[derive(Default)]
struct Filling {
    /// Those that are not yet full, the next one last, each with the bytes that it is to have.
    slabs: Vec<(SlabId, usize)>,
    /// What the next has so far.
    bytes: Vec<u8>,
}

/// Lays out objects, and adds a slab's WRITEs to the next round when it has all its own.
struct SlabWriter<'a> {
    coordinator: &'a mut Coordinator,
    fillings: [Filling; Class::COUNT],
    lineage: Lineage,
}

impl SlabWriter<'_> {
    #[inline]
    fn add(&mut self, class: Class, (bytes, fill): (usize, impl FnOnce(&mut [u8]))) -> Address {
        let Filling { slabs, bytes: so_far } = &mut self.fillings[usize::from(class.0)];
        let &(slab, full_bytes) = slabs.last().expect("the slots were counted");
        let first = self.coordinator.layout().slot(slab, class, 0);
        let start = so_far.len();
        so_far.resize(start + class.bytes(), 0);
        let image = &mut so_far[start + IMAGE_OFFSET as usize..][..object::image_bytes(bytes)];
        object::write_image(image, Version(1), self.lineage, bytes, fill);
        if so_far.len() == full_bytes {
            self.coordinator.write_unlogged(first, so_far);
            so_far.clear();
            slabs.pop();
        }
        Address::new(first.position() + start as u64, class)
    }
}

impl Transaction {
    /// Has the commit add a bulk. Says whether it can: its epoch must last, and its table take writes.
    pub(crate) async fn add_bulk(&mut self, placed: &Arc<PlacedBulk>) -> Result<bool> {
        self.tree(placed.bulk.table).await?;
        let is_in_epoch = self.coordinator().epoch() == placed.reservation.epoch;
        mark!("bulk-meets-barrier" if !is_in_epoch);
        let can = is_in_epoch && Bulk::is_allowed(self.coordinator.session()) && self.may_cache();
        if can {
            self.plan.begin();
            self.plan.bulk = Some(placed.clone());
        }
        Ok(can)
    }

    /// The part of a plan that writes a bulk, and drafts what will lead to it.
    pub(super) async fn write_bulk(&mut self, placed: &PlacedBulk) -> Result<(), Setback> {
        let PlacedBulk { bulk, reservation } = placed;
        let session = self.coordinator.session().clone();
        let descriptors = reservation.slabs.iter().map(|&id| session.layout.descriptor(id));
        self.editor().hold(Addresses::from_iter(descriptors)).await?;
        let mut fillings = std::array::from_fn(|_| Filling::default());
        for (&id, (class, count)) in reservation.slabs.iter().zip(bulk.slabs(&session.layout)) {
            let reserved = (id, reservation.mark());
            self.allocator.claim_reserved(&self.coordinator, reserved, (class, count))?;
            fillings[usize::from(class.0)].slabs.insert(0, (id, count * class.bytes()));
        }

        let lineage = Lineage::new(reservation.epoch, Earlier::Free);
        let writer = SlabWriter { coordinator: &mut self.coordinator, fillings, lineage };
        let leaves = write_rows(writer, bulk).await?;
        mark!("bulk-written");
        let tree = self.tree(bulk.table).await?;
        self.editor().graft(tree, &leaves).await
    }
}

/// Returns the low fence and the address of each leaf.
async fn write_rows<'b>(
    mut writer: SlabWriter<'_>,
    bulk: &'b Bulk,
) -> Result<Vec<(&'b [u8], Address)>> {
    let Bulk { table, ref rows, ref leaves, .. } = *bulk;
    let mut written = Vec::with_capacity(leaves.count());
    let mut records = Vec::new();
    for leaf in 0..leaves.count() {
        records.clear();
        for (key, body) in rows.at(leaves.ranks(leaf)) {
            let record = Record { table, key, body, chunked: false };
            let payload = (record.size(), |payload: &mut [u8]| record.write(payload));
            records.push(writer.add(Class::holding(record.size()), payload));
        }
        let address = writer.add(leaves.class, leaves.payload(table, rows, leaf, &records));
        written.push((leaves.fence(rows, leaf).expect("there is such a leaf"), address));
        let is_last = leaf + 1 == leaves.count();
        if is_last || writer.coordinator.next_batch().reserved().len >= ROUND_BYTES {
            writer.coordinator.round().await?;
        }
    }
    assert!(writer.fillings.iter().all(|it| it.slabs.is_empty()), "the slots were counted");
    Ok(written)
}
