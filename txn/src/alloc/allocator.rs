//! Allocating and freeing within one commit.

use std::sync::Arc;

use hashbrown::hash_map::Entry;

use super::pool::OpenSlab;
use super::search::{Scope, find_slab, is_evacuating};
use super::{Bitmap, Shortage, Slab, descriptors};
use crate::address::{Class, WordMap};
use crate::coordinator::{Coordinator, EntryWriter, Refusal};
use crate::layout::SlabId;
use crate::setback::Setback;
use crate::{Address, Error, Result};

/// One transaction's allocations and frees.
///
/// A slot is first *proposed*, from what is remembered of a slab. The caller then holds it and its
/// descriptor, in one round with whatever else it needs, and *claims* it. Nothing takes effect until
/// the entry that [`Allocator::write_images`] adds to is logged.
#[derive(Default)]
pub(crate) struct Allocator {
    /// The slabs that this transaction proposes from, which it has borrowed from the pool.
    open: Vec<OpenSlab>,
    /// The new contents of the held descriptors that it has changed.
    changed: WordMap<SlabId, Slab>,
    /// How many of those were sparse before.
    were_sparse: i64,
    /// The slots that it frees.
    freed: Vec<Address>,
    /// Those of them that are held, and that it rewrites as free itself.
    freed_held: Vec<Address>,
    /// Slabs that are being emptied, ascending. Nothing is proposed from them.
    shunned: Option<Arc<[SlabId]>>,
    /// Set if it is to open as few slabs as it can: for each class, how far it has had to look.
    frugality: Option<Box<[Scope; Class::COUNT]>>,
}

impl Allocator {
    /// A slot of `class` that is probably free, and has not been proposed since the last
    /// [`Allocator::withdraw`].
    pub(crate) async fn propose(
        &mut self,
        coordinator: &mut Coordinator,
        class: Class,
    ) -> Result<Address, Setback> {
        loop {
            let layout = coordinator.layout();
            for slab in self.open.iter_mut().rev().filter(|slab| slab.class == class) {
                let index = slab.used.first_clear(slab.next);
                if index < layout.slots(class) {
                    slab.next = index + 1;
                    return Ok(layout.slot(slab.id, class, index));
                }
            }
            let pool = self.frugality.is_none().then_some(&coordinator.session().slabs);
            let slab = match pool.and_then(|pool| pool.take(coordinator.lane(), class)) {
                Some(slab) if is_evacuating(coordinator)(slab.id) => {
                    coordinator.session().slabs.close(slab.id);
                    continue;
                }
                Some(slab) => slab,
                None => Box::pin(self.search(coordinator, class)).await?,
            };
            // Two views of one slab would propose the same slots.
            if !self.excludes(slab.id) {
                self.open.push(slab);
            } else if self.shuns(slab.id) {
                coordinator.session().slabs.close(slab.id);
            }
        }
    }

    async fn search(
        &mut self,
        coordinator: &mut Coordinator,
        class: Class,
    ) -> Result<OpenSlab, Setback> {
        let at = usize::from(class.0);
        let is_evacuating = is_evacuating(coordinator);
        let mut keeps_out = !coordinator.membership().advice.evacuating.is_empty();
        loop {
            let scope = self.frugality.as_ref().map_or(Scope::Any, |scopes| scopes[at]);
            let is_excluded = |id| self.excludes(id) || (keeps_out && is_evacuating(id));
            let found = find_slab(coordinator, class, scope, is_excluded).await;
            match (found, &mut self.frugality) {
                (Err(Setback::NoRoom(_)), Some(scopes)) if scope != Scope::Any => {
                    scopes[at] = scope.widened();
                }
                (Err(Setback::NoRoom(_)), _) if keeps_out => keeps_out = false,
                (found, _) => return found,
            }
        }
    }

    /// Has the transaction fill the slabs that are in use before it opens an empty one, and so take no
    /// more than its [`Demand`](super::Demand) says. That costs a look at every slab.
    pub(crate) fn be_frugal(&mut self) {
        self.frugality = Some(Box::new([Scope::default(); Class::COUNT]));
    }

    /// Whether a slab is not to be opened.
    fn excludes(&self, id: SlabId) -> bool {
        self.shuns(id) || self.open.iter().any(|open| open.id == id)
    }

    /// Proposes nothing from the ascending `slabs` for the rest of the transaction.
    pub(crate) fn shun(&mut self, slabs: Arc<[SlabId]>) {
        assert!(self.open.is_empty());
        debug_assert!(slabs.is_sorted());
        self.shunned = Some(slabs);
    }

    pub(crate) fn shuns(&self, id: SlabId) -> bool {
        self.shunned.as_ref().is_some_and(|slabs| slabs.binary_search(&id).is_ok())
    }

    /// Takes a proposed slot. It and its descriptor must be held.
    pub(crate) fn claim(
        &mut self,
        coordinator: &Coordinator,
        slot: Address,
    ) -> Result<(), Setback> {
        self.confirm(coordinator, slot)?;
        if self.mark(coordinator, slot, true)? {
            Ok(())
        } else {
            Err(self.misled(coordinator, slot))
        }
    }

    /// Takes the first `count` slots of a slab that was set aside with this `mark`. Its descriptor must be held.
    pub(crate) fn claim_reserved(
        &mut self,
        coordinator: &Coordinator,
        (id, mark): (SlabId, Slab),
        (class, count): (Class, usize),
    ) -> Result<()> {
        assert_eq!(descriptors::held(coordinator, id)?, mark, "a reservation lasts for its epoch");
        self.changed.insert(id, Slab::Holding(class, Bitmap::first(count)));
        Ok(())
    }

    /// Checks that a proposed slot, which must be held, is empty. One that this transaction has freed is
    /// not, and waits for the next.
    pub(crate) fn confirm(
        &mut self,
        coordinator: &Coordinator,
        slot: Address,
    ) -> Result<(), Setback> {
        let is_empty = coordinator.held().payload(slot).is_empty();
        if is_empty { Ok(()) } else { Err(self.misled(coordinator, slot)) }
    }

    /// For a proposed slot that has turned out to be in use.
    fn misled(&mut self, coordinator: &Coordinator, slot: Address) -> Setback {
        self.abandon(coordinator, coordinator.layout().slab_of(slot));
        Setback::Stale
    }

    /// Frees the slot of a latched object, which the caller rewrites as free. Its descriptor must be held.
    pub(crate) fn free(&mut self, coordinator: &Coordinator, slot: Address) -> Result<()> {
        if !self.mark(coordinator, slot, false)? {
            let message = format!("the object at {slot:?} is in use but not allocated");
            return Err(Error::Corrupt(message));
        }
        self.freed.push(slot);
        Ok(())
    }

    /// Frees an object that is held.
    pub(crate) fn free_held(&mut self, coordinator: &Coordinator, slot: Address) -> Result<()> {
        self.freed_held.push(slot);
        self.free(coordinator, slot)
    }

    /// Sets the bit of `slot`. Returns false if it was so already, or the slab has another class.
    fn mark(&mut self, coordinator: &Coordinator, slot: Address, is_used: bool) -> Result<bool> {
        let layout = coordinator.layout();
        let id = layout.slab_of(slot);
        let slab = match self.changed.entry(id) {
            Entry::Occupied(changed) => changed.into_mut(),
            Entry::Vacant(unchanged) => {
                let slab = descriptors::held(coordinator, id)?;
                self.were_sparse += i64::from(slab.is_sparse(layout));
                unchanged.insert(slab)
            }
        };
        let Slab::Holding(class, used) = slab else { return Ok(false) };
        Ok(*class == slot.class() && used.set(layout.index_of(slot), is_used))
    }

    /// The objects that this transaction frees.
    pub(crate) fn freed(&self) -> impl Iterator<Item = Address> {
        self.freed.iter().copied()
    }

    /// Leaves a slab to others if `refusal` shows that they use it too. Returns whether it did.
    pub(crate) fn cede(&mut self, coordinator: &Coordinator, refusal: &Refusal) -> bool {
        let layout = coordinator.layout();
        let address = refusal.obstacle.address;
        let owner = refusal.obstacle.owner.filter(|_| !coordinator.is_finishing(refusal.obstacle));
        let Some(owner) = owner else { return false };
        let is_proposed = |slab: &OpenSlab| {
            layout.slab_of(address) == slab.id
                && layout.index_of(address) < slab.next
                && !slab.used.get(layout.index_of(address))
        };
        let is_foreign = owner.process() != coordinator.latch().process();
        let is_shared = |slab: &&OpenSlab| {
            is_proposed(slab) || (is_foreign && layout.descriptor(slab.id) == address)
        };
        let Some(id) = self.open.iter().find(is_shared).map(|slab| slab.id) else { return false };
        self.abandon(coordinator, id);
        true
    }

    fn abandon(&mut self, coordinator: &Coordinator, id: SlabId) {
        self.open.retain(|slab| slab.id != id);
        coordinator.session().slabs.search.lock().has_clashed = true;
        coordinator.session().slabs.close(id);
    }

    /// Describes a failure to find room for `class`.
    pub(crate) fn shortage(&self, coordinator: &Coordinator, class: Class) -> Shortage {
        Shortage::new(class, coordinator.epoch(), self.open.iter().map(|slab| slab.id).collect())
    }

    /// Adds the freed objects and the changed descriptors to a log entry.
    pub(crate) fn write_images(&self, entry: &mut EntryWriter<'_>) {
        for &address in &self.freed_held {
            entry.write_held(address, 0, |_| ());
        }
        for (&id, slab) in &self.changed {
            descriptors::write(entry, id, slab);
        }
    }

    /// After a commit: updates the open slabs, adopts those in which it made much room, and counts
    /// those that it left sparse.
    pub(crate) fn note_commit(&mut self, coordinator: &Coordinator) {
        let session = coordinator.session();
        let sparse = self.changed.values().filter(|slab| slab.is_sparse(&session.layout)).count();
        coordinator.engine().count_sparse_slabs(sparse as i64 - self.were_sparse);
        for (&id, slab) in &self.changed {
            let Slab::Holding(class, used) = *slab else { continue };
            if let Some(open) = self.open.iter_mut().find(|open| open.id == id) {
                open.used = used;
            } else if !self.freed.is_empty() && used.count() <= session.layout.slots(class) / 2 {
                session.slabs.adopt(coordinator.lane(), OpenSlab::new(id, class, used));
            }
        }
    }

    /// Forgets every proposal, claim and free, but keeps the open slabs for another try.
    pub(crate) fn withdraw(&mut self) {
        self.changed.clear();
        self.were_sparse = 0;
        self.freed.clear();
        self.freed_held.clear();
        self.open.iter_mut().for_each(|slab| slab.next = 0);
    }

    /// Withdraws, and returns the open slabs that still have room to the pool.
    pub(crate) fn reset(&mut self, coordinator: &Coordinator) {
        self.withdraw();
        self.shunned = None;
        self.frugality = None;
        let session = coordinator.session();
        while let Some(slab) = self.open.pop() {
            if slab.used.first_clear(0) < session.layout.slots(slab.class) {
                session.slabs.put_back(coordinator.lane(), slab);
            } else {
                session.slabs.close(slab.id);
            }
        }
    }
}
