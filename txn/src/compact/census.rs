//! Which slabs are in use, and which of them could be done without.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::address::Class;
use crate::alloc::{Slab, survey};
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
    pub(super) has_root: bool,
}

/// What the descriptors said, at about one time.
pub(super) struct Census {
    pub(super) slabs: Vec<UsedSlab>,
}

impl Census {
    pub(super) async fn take(engine: &Arc<Engine>) -> Result<Census> {
        let trees = transact!(engine, |tx| catalog::trees(&mut tx).await).await?;
        transact!(engine, |tx| {
            let session = tx.coordinator().session().clone();
            let layout = &session.layout;
            let rooted: BTreeSet<_> = trees.iter().map(|tree| layout.slab_of(tree.root)).collect();
            let mut slabs = Vec::new();
            let note = |id, slab| {
                if let Slab::Holding(class, bitmap) = slab
                    && !slab.is_empty()
                {
                    slabs.push(UsedSlab {
                        id,
                        class,
                        used: bitmap.count(),
                        slots: layout.slots(class),
                        has_root: rooted.contains(&id),
                    });
                }
            };
            survey(tx.coordinator(), note).await?;
            Ok(Census { slabs })
        })
        .await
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
        victims.sort_by_key(|slab| slab.used * slab.class.bytes());
        // A victim's own free slots go with it, and its objects take as many again as it lacks.
        victims.retain(|slab| {
            let free = free_slots.get_mut(&slab.class).expect("every class was counted");
            free.checked_sub(slab.slots).map(|left| *free = left).is_some()
        });
        victims
    }
}
