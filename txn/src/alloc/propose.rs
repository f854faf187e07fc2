//! Allocating and freeing within a commit. A slot is first *proposed*, from what is remembered of a
//! slab, and then *claimed*, once it and the slab's descriptor are latched.

use std::collections::VecDeque;

use super::{Bitmap, Slab, SlabId};
use crate::address::Class;
use crate::object::{Latch, Version};
use crate::tx::{Setback, Transaction};
use crate::{Address, Error, Result};

/// How many slabs of one class a lane adopts because its deletes have made room in them.
const ADOPTED_SLABS: usize = 16;

/// A slab that had room when it was last seen. Its class cannot change within the epoch.
pub(crate) struct OpenSlab {
    pub(super) id: SlabId,
    class: Class,
    used: Bitmap,
    /// Slots below this have been proposed already.
    next: usize,
}

impl OpenSlab {
    pub(super) fn new(id: SlabId, class: Class, used: Bitmap) -> OpenSlab {
        OpenSlab { id, class, used, next: 0 }
    }

    pub(crate) fn withdraw_proposals(&mut self) {
        self.next = 0;
    }
}

/// The open slabs of a lane that no transaction is using. The one returned longest ago is used
/// first, since its descriptor is the least likely to be latched still.
pub(crate) struct OpenSlabs([VecDeque<OpenSlab>; Class::COUNT]);

impl Default for OpenSlabs {
    fn default() -> OpenSlabs {
        OpenSlabs(std::array::from_fn(|_| VecDeque::new()))
    }
}

impl Transaction {
    /// A slot of `class` that is probably free.
    pub(crate) async fn propose(&mut self, class: Class) -> Result<Address, Setback> {
        self.work.used = true;
        loop {
            let layout = &self.net.session.layout;
            for slab in self.work.open.iter_mut().rev().filter(|slab| slab.class == class) {
                let index = slab.used.first_clear(slab.next);
                if index < layout.slots(class) {
                    slab.next = index + 1;
                    return Ok(layout.slot(slab.id, class, index));
                }
            }
            let pooled = self.net.local().slabs.0[usize::from(class.0)].pop_front();
            let slab = match pooled {
                Some(slab) => slab,
                None => Box::pin(self.find_slab(class)).await?,
            };
            // Two views of one slab would propose the same slots.
            if self.work.open.iter().all(|open| open.id != slab.id) {
                self.work.open.push(slab);
            }
        }
    }

    /// The bits of the slab of `slot`, as this transaction has left them, if it is of that class.
    fn bits(&mut self, slot: Address) -> Result<Option<(&mut Bitmap, usize)>> {
        let layout = &self.net.session.layout;
        let (id, descriptor) = (layout.slab_of(slot), layout.descriptor_of(slot));
        if !self.work.slabs.contains_key(&id) {
            self.work.slabs.insert(id, self.held_slab(descriptor)?);
        }
        Ok(match self.work.slabs.get_mut(&id) {
            Some(Slab::Holding(class, used)) if *class == slot.class() => {
                Some((used, layout.index_of(slot)))
            }
            _ => None,
        })
    }

    /// What a held descriptor said when it was latched.
    pub(crate) fn held_slab(&self, descriptor: Address) -> Result<Slab> {
        let slab = Slab::parse(self.work.payload(descriptor));
        slab.ok_or_else(|| {
            Error::Corrupt(format!("the object at {descriptor:?} is not a slab's descriptor"))
        })
    }

    /// Takes a proposed slot. It and its descriptor must be held.
    pub(crate) fn claim(&mut self, slot: Address) -> Result<(), Setback> {
        // A slot that this transaction has freed is not empty, and waits for the next.
        let is_empty = self.work.payload(slot).is_empty();
        if is_empty && self.bits(slot)?.is_some_and(|(used, index)| used.set(index, true)) {
            return Ok(());
        }
        self.abandon_slab(self.net.session.layout.slab_of(slot));
        Err(Setback::Stale)
    }

    /// Frees a latched object, whose descriptor must be held.
    pub(crate) fn free(&mut self, slot: Address, version: Version) -> Result<()> {
        if !self.bits(slot)?.is_some_and(|(used, index)| used.set(index, false)) {
            return Err(Error::Corrupt(format!(
                "the object at {slot:?} is in use but not allocated"
            )));
        }
        self.work.freed.push((slot, version));
        Ok(())
    }

    pub(crate) fn free_held(&mut self, slot: Address) -> Result<()> {
        self.free(slot, self.work.version(slot).expect("it is held"))
    }

    fn abandon_slab(&mut self, id: SlabId) {
        self.work.open.retain(|slab| slab.id != id);
        self.net.session.search.lock().close(id);
    }

    /// Leaves a slab to others if `owner`'s latch on `address` shows that they use it too. Returns
    /// whether `address` was a proposed slot or its descriptor.
    pub(crate) fn abandon_slab_of(&mut self, address: Address, owner: Latch) -> bool {
        let layout = &self.net.session.layout;
        let is_slot = |slab: &OpenSlab| {
            layout.slab_of(address) == slab.id
                && layout.index_of(address) < slab.next
                && !slab.used.get(layout.index_of(address))
        };
        let is_foreign = owner.process() != self.net.latch.process();
        let is_it = |slab: &&OpenSlab| {
            is_slot(slab) || (is_foreign && layout.descriptor(slab.id) == address)
        };
        let id = self.work.open.iter().find(is_it).map(|slab| slab.id);
        id.inspect(|&id| self.abandon_slab(id)).is_some()
    }

    /// After a commit: updates the open slabs, and adopts those in which it made much room.
    pub(crate) fn learn_slabs(&mut self) {
        let session = &self.net.session;
        for (&id, slab) in &self.work.slabs {
            let Slab::Holding(class, used) = *slab else { continue };
            if let Some(open) = self.work.open.iter_mut().find(|open| open.id == id) {
                open.used = used;
            } else if !self.work.freed.is_empty() && used.count() <= session.layout.slots(class) / 2
            {
                let pool = &mut self.net.local().slabs.0[usize::from(class.0)];
                if pool.len() < ADOPTED_SLABS && session.search.lock().open(id) {
                    pool.push_back(OpenSlab::new(id, class, used));
                }
            }
        }
    }

    /// Returns the open slabs that still have room to the lane.
    #[inline]
    pub(crate) fn put_back_slabs(&mut self) {
        while let Some(mut slab) = self.work.open.pop() {
            slab.withdraw_proposals();
            if slab.used.first_clear(0) < self.net.session.layout.slots(slab.class) {
                self.net.local().slabs.0[usize::from(slab.class.0)].push_back(slab);
            } else {
                self.net.session.search.lock().close(slab.id);
            }
        }
    }
}
