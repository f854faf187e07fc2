//! Which slabs are in use, and which of them could be done without.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use pandora_control::PartitionId;

use crate::address::Class;
use crate::alloc::{Seen, Slab, survey};
use crate::layout::SlabId;
use crate::tx::transact;
use crate::{Engine, Result, catalog};

/// A slab with something in it.
#[derive(Clone, Copy)]
pub(super) struct UsedSlab {
    pub(super) id: SlabId,
    pub(super) class: Class,
    /// How many of its slots are in use.
    pub(super) used: usize,
    pub(super) slots: usize,
    pub(super) is_sparse: bool,
    pub(super) has_root: bool,
}

impl UsedSlab {
    pub(super) fn used_bytes(&self) -> usize {
        self.used * self.class.bytes()
    }
}

/// What the descriptors said, at about one time.
pub(crate) struct Census {
    /// Ascending.
    pub(super) slabs: Vec<UsedSlab>,
    /// The placed partitions, each with all its slabs.
    pub(super) partitions: Vec<(PartitionId, Range<u64>)>,
}

impl Census {
    pub(crate) async fn take(engine: &Arc<Engine>) -> Result<Census> {
        let trees = transact!(engine, |tx| catalog::trees(&mut tx).await).await?;
        transact!(engine, |tx| {
            let session = tx.coordinator().session().clone();
            let layout = &session.layout;
            let rooted: BTreeSet<_> = trees.iter().map(|tree| layout.slab_of(tree.root)).collect();
            let mut slabs = Vec::new();
            let note = |Seen { id, slab, .. }| {
                if let Slab::Holding(class, bitmap) = slab
                    && !slab.is_empty()
                {
                    slabs.push(UsedSlab {
                        id,
                        class,
                        used: bitmap.count(),
                        slots: layout.slots(class),
                        is_sparse: slab.is_sparse(layout),
                        has_root: rooted.contains(&id),
                    });
                }
            };
            survey(tx.coordinator(), note).await?;
            assert!(slabs.is_sorted_by_key(|slab| slab.id));
            let placed = session.placement.partitions().iter();
            Ok(Census { slabs, partitions: placed.map(|&id| (id, layout.slabs(id))).collect() })
        })
        .await
    }

    /// Those of the slabs `ids` that are in use.
    pub(super) fn within(&self, ids: &Range<u64>) -> &[UsedSlab] {
        let rank = |id| self.slabs.partition_point(|slab| slab.id < SlabId(id));
        &self.slabs[rank(ids.start)..rank(ids.end)]
    }

    /// Whether a partition has a root, and so cannot be emptied. The catalog's is in no slab.
    pub(super) fn is_pinned(&self, (id, slabs): &(PartitionId, Range<u64>)) -> bool {
        *id == PartitionId(0) || self.within(slabs).iter().any(|slab| slab.has_root)
    }

    pub(crate) fn slabs_in_use(&self) -> usize {
        self.slabs.len()
    }

    /// How many partitions are left if all are emptied that can be.
    pub(crate) fn partitions_needed(&self) -> usize {
        let mut classes = BTreeMap::<(Class, usize), usize>::new();
        for slab in &self.slabs {
            *classes.entry((slab.class, slab.slots)).or_default() += slab.used;
        }
        let packed: usize = classes.iter().map(|(&(_, slots), used)| used.div_ceil(slots)).sum();
        // An eighth of the slabs stay free, or writers would find the cluster full at once.
        let for_room = (8 * packed).div_ceil(7 * self.partitions[0].1.clone().count());
        let pinned = self.partitions.iter().filter(|partition| self.is_pinned(partition)).count();
        let others = &self.partitions[1..];
        let in_use = 1 + others.iter().filter(|(_, slabs)| !self.within(slabs).is_empty()).count();
        for_room.max(pinned).min(in_use)
    }

    /// Slabs that are `eligible`, and whose objects all fit in the other slabs of their class. The
    /// emptiest come first.
    pub(super) fn dispensable(&self, eligible: impl Fn(&UsedSlab) -> bool) -> Vec<UsedSlab> {
        let mut free_slots = BTreeMap::<Class, usize>::new();
        for slab in &self.slabs {
            *free_slots.entry(slab.class).or_default() += slab.slots.saturating_sub(slab.used);
        }
        let mut victims = self.slabs.clone();
        victims.retain(|slab| !slab.has_root && slab.used < slab.slots && eligible(slab));
        victims.sort_by_key(UsedSlab::used_bytes);
        // A victim's free slots go with it and its objects take others, which is one slab's worth in all.
        victims.retain(|slab| {
            let free = free_slots.get_mut(&slab.class).expect("every class was counted");
            free.checked_sub(slab.slots).map(|left| *free = left).is_some()
        });
        victims
    }
}
