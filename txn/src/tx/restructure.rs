//! Planning the writes that do not fit where their record is: inserts, deletes, and values that
//! have outgrown their slot or shrunk far below it.
//!
//! A plan is worked out from the write set alone, and all its latches are *held* objects. So it can be
//! withdrawn at any point and made again, with no need of the caller.

use std::sync::Arc;

use smallvec::SmallVec;

use super::accesses::suits;
use super::lookup::Reach;
use super::{Access, Intent, PlacedBulk, RecordId, State, Transaction, Write};
use crate::address::Class;
use crate::alloc::Promotions;
use crate::coordinator::Addresses;
use crate::record::{Manifest, Record};
use crate::setback::Setback;
use crate::tree::{Editor, Edits, Node, Path, Rebalancing, Seek, Tree};
use crate::{Address, Boxed, Conflict, Error, Result, TableId, key};

/// What a commit does beyond rewriting records where they are.
#[derive(Default)]
pub(super) struct Plan {
    /// Whether the allocator, the tree or any field here has been used. Most commits use none.
    is_begun: bool,
    pub(super) moves: Vec<Move>,
    pub(super) nodes: Vec<NodeMove>,
    pub(super) bulk: Option<Arc<PlacedBulk>>,
    /// A tree to create, at a root that has been proposed.
    pub(super) created: Option<Tree>,
    /// A tree that has no records left, and is to be freed with all its nodes.
    pub(super) destroyed: Option<Tree>,
    /// Whether a try has found no room, so that the next must allocate only what it cannot do without.
    pub(super) is_short_of_room: bool,
    /// Set if it is part of a load that must take the least room.
    pub(super) packing: Option<Promotions>,
    /// Whether the transaction is itself making room, and so must not ask for any.
    pub(super) is_compaction: bool,
    /// How often it, or an earlier attempt, has had slabs retired.
    pub(super) retirements: u8,
    /// The latest stamp that its keys need not follow, as judged before it has stamped any again.
    pub(super) last_stamp: Option<u64>,
}

impl Plan {
    pub(super) fn begin(&mut self) {
        self.is_begun = true;
    }

    /// Whether it has work that is for none of the transaction's keys.
    #[inline]
    pub(super) fn has_own_work(&self) -> bool {
        !self.nodes.is_empty() || self.bulk.is_some()
    }

    #[inline]
    pub(super) fn is_begun(&self) -> bool {
        self.is_begun
    }
}

/// One write that changes more than its record.
pub(super) struct Move {
    pub(super) id: RecordId,
    /// Where the record will be, unless it is deleted.
    pub(super) target: Option<Address>,
    /// Where the parts of a large value will be.
    pub(super) chunks: Vec<Address>,
    /// The leaf, if its entry changes.
    pub(super) leaf: Option<Path>,
}

/// A tree node that is to leave its slab, if that is being emptied.
pub(super) struct NodeMove {
    pub(super) table: TableId,
    pub(super) level: u8,
    /// One that it covers.
    pub(super) key: Vec<u8>,
    pub(super) is_moved: bool,
}

/// Some neighbours among the sorted moves, which seem to belong in one leaf.
#[derive(Default)]
struct Run {
    leaf: Option<Path>,
    end: usize,
}

/// The objects that a plan must hold. Neighbours mostly need the same leaf and the same descriptors, which
/// are then listed once. Any further copies are sorted out later.
#[derive(Default)]
struct Needs {
    addresses: Addresses,
    /// The slots that records move to, and their descriptors.
    claims: Addresses,
    /// Whether some leaf gets more keys than it has room for, whatever it holds.
    must_split: bool,
    last_leaf: Option<Address>,
    /// What the new keys of that leaf take.
    added_bytes: usize,
    last_vacated: Option<Address>,
    last_claimed: Option<Address>,
}

impl Transaction {
    /// Whether the commit needs more than its records.
    #[inline]
    pub(super) fn needs_plan(&self) -> bool {
        self.accesses.iter().any(Access::moves) || self.plan.has_own_work()
    }

    /// Latches the leaves, slab descriptors and free slots that the writes need, all in one round
    /// when nothing splits, and drafts their new contents.
    pub(super) fn restructure(&mut self) -> Boxed<'_, Result<(), Setback>> {
        Box::pin(async move {
            assert!(self.plan.moves.is_empty(), "the last plan has been withdrawn");
            self.plan.begin();
            let accesses = &self.accesses;
            let mut order: SmallVec<[RecordId; 4]> =
                accesses.ids().filter(|&id| accesses[id].moves()).collect();
            order.sort_unstable_by(|&a, &b| {
                let by_table = accesses[a].table.cmp(&accesses[b].table);
                by_table.then_with(|| key::compare(accesses.key(a), accesses.key(b)))
            });

            let mut needs = Needs::default();
            let mut run = Run::default();
            let mut promotions = self.plan.packing.clone().unwrap_or_default();
            for (at, &id) in order.iter().enumerate() {
                let mut planned = self.propose_slots(id, &mut promotions).await?;
                let stored_at = self.accesses[id].found().map(|found| found.address);
                if stored_at.is_none() || planned.target != stored_at {
                    if at >= run.end {
                        run = self.find_run(&order, at).await?;
                    }
                    planned.leaf = run.leaf;
                }
                self.list_needs(&planned, &mut needs);
                self.plan.moves.push(planned);
            }
            // A split takes a second round anyway. With the many slots in that one, a try costs little
            // if its leaf is busy or the wrong one.
            if !needs.must_split {
                needs.addresses.append(&mut needs.claims);
            }
            self.editor().hold(needs.addresses).await?;

            self.check_leaves()?;
            self.check_stamps()?;
            self.draft_leaves();
            self.editor().rebalance(needs.claims).await?;
            for at in 0..self.plan.moves.len() {
                self.draft_slabs(at)?;
            }
            for at in 0..self.plan.nodes.len() {
                let NodeMove { table, level, ref key, .. } = self.plan.nodes[at];
                let key = key.clone();
                let tree = self.tree(table).await?;
                self.plan.nodes[at].is_moved =
                    Box::pin(self.editor().relocate(tree, level, &key)).await?;
            }
            if let Some(bulk) = self.plan.bulk.clone() {
                Box::pin(self.write_bulk(&bulk)).await?;
            }
            if let Some(tree) = self.plan.created {
                Box::pin(self.editor().create(tree)).await?;
            }
            if let Some(tree) = self.plan.destroyed {
                Box::pin(self.editor().destroy(tree)).await?;
            }
            Ok(())
        })
    }

    pub(super) fn editor(&mut self) -> Editor<'_> {
        let rebalancing = match self.plan {
            Plan { packing: Some(_), .. } | Plan { bulk: Some(_), .. } => Rebalancing::Tight,
            Plan { is_short_of_room: true, .. } => Rebalancing::Lazy,
            _ => Rebalancing::Eager,
        };
        Editor::new(&mut self.coordinator, &mut self.allocator, &mut self.edits, rebalancing)
    }

    /// The run that begins at `start` in `order`. A load thus descends once for each leaf, not each key.
    async fn find_run(&mut self, order: &[RecordId], start: usize) -> Result<Run> {
        let table = self.accesses[order[start]].table;
        let tree = self.tree(table).await?;
        let key = self.accesses.key(order[start]);
        let leaf = self.edits.path_to_leaf(&mut self.coordinator, tree, key).await?;
        let shares_leaf = |&id: &RecordId| {
            self.accesses[id].table == table
                && Edits::shares_leaf(&self.coordinator, leaf, self.accesses.key(id))
        };
        let rest = &order[start + 1..];
        let followers = if rest.first().is_some_and(shares_leaf) {
            rest.partition_point(shares_leaf)
        } else {
            0
        };
        Ok(Run { leaf: Some(leaf), end: start + 1 + followers })
    }

    /// Proposes slots for one write.
    async fn propose_slots(
        &mut self,
        id: RecordId,
        promotions: &mut Promotions,
    ) -> Result<Move, Setback> {
        let Access { key, write, .. } = self.accesses[id];
        let stored_at = self.accesses[id].found().map(|found| found.address);
        let mut planned = Move { id, target: None, chunks: Vec::new(), leaf: None };
        if let Some(Write::Put(value)) = write {
            let layout = self.coordinator.layout();
            let mut bytes = Record::bytes(key.len as usize, value.len as usize);
            if bytes > layout.largest.room() {
                let reusable = self.reusable_chunks(id);
                for (at, part) in layout.parts(value.len as usize).enumerate() {
                    let class = promotions.next(Class::holding(1 + part.len()));
                    planned.chunks.push(match reusable.get(at) {
                        Some(&chunk)
                            if part.len() < chunk.class().room() && !self.is_in_the_way(chunk) =>
                        {
                            chunk
                        }
                        _ => self.allocator.propose(&mut self.coordinator, class).await?,
                    });
                }
                bytes = Record::bytes(key.len as usize, Manifest::bytes(planned.chunks.len()));
            }
            // A value that shrinks must not fail for want of a smaller slot.
            let may_stay = |address: Address| match self.plan.is_short_of_room {
                true => bytes <= address.class().room() && !self.is_in_the_way(address),
                false => suits(address, bytes),
            };
            let class = promotions.next(Class::holding(bytes));
            planned.target = Some(match stored_at {
                Some(address) if may_stay(address) => address,
                _ => self.allocator.propose(&mut self.coordinator, class).await?,
            });
        }
        Ok(planned)
    }

    /// The stored chunks that a write may overwrite in place. A displaced record has the same value, and a
    /// value that does not grow must not fail for want of room.
    fn reusable_chunks(&self, id: RecordId) -> Vec<Address> {
        let may_reuse = self.accesses[id].is_displaced || self.plan.is_short_of_room;
        if may_reuse { self.accesses.stored_chunks(id) } else { Vec::new() }
    }

    /// Adds the objects that must be held for a move. The record that it replaces is latched already.
    fn list_needs(&self, planned: &Move, needs: &mut Needs) {
        let layout = self.coordinator.layout();
        let stored_at = self.accesses[planned.id].found().map(|found| found.address);
        let claimed = planned.target.filter(|&target| Some(target) != stored_at);
        let vacated = stored_at.filter(|&address| Some(address) != planned.target);
        let descriptor = |slot| layout.descriptor_of(slot);
        let news = |address: Option<Address>, last: &mut Option<Address>| {
            address.filter(|&address| last.replace(address) != Some(address))
        };
        if let Some(leaf) = news(planned.leaf.map(|leaf| leaf.address), &mut needs.last_leaf) {
            needs.addresses.push(leaf);
            needs.added_bytes = 0;
        }
        if let Some(descriptor) = news(vacated.map(descriptor), &mut needs.last_vacated) {
            needs.addresses.push(descriptor);
        }
        if let Some(descriptor) = news(claimed.map(descriptor), &mut needs.last_claimed) {
            needs.claims.push(descriptor);
        }
        if let Some((slot, leaf)) = claimed.zip(planned.leaf) {
            needs.claims.push(slot);
            if stored_at.is_none() {
                needs.added_bytes += Node::entry_bytes(self.accesses.key(planned.id));
                needs.must_split |= needs.added_bytes > leaf.address.class().room();
            }
        }
        for &chunk in planned.chunks.iter().chain(&self.accesses.stored_chunks(planned.id)) {
            needs.addresses.extend([chunk, descriptor(chunk)]);
        }
    }

    /// Checks, under its latch, that each leaf is the right one and says what the transaction assumed.
    fn check_leaves(&mut self) -> Result<(), Setback> {
        let mut is_stale = false;
        let mut appeared = Vec::new();
        let mut last: Option<(Address, Node<'_>)> = None;
        for planned in &self.plan.moves {
            let Move { id, leaf: Some(path), .. } = *planned else { continue };
            let Access { table, state, .. } = self.accesses[id];
            let key = self.accesses.key(id);
            let is_same = |(address, leaf): &(Address, Node<'_>)| {
                *address == path.address && leaf.table == table && leaf.covers(Seek::At(key))
            };
            if !last.as_ref().is_some_and(is_same) {
                let leaf = self.edits.held_leaf(&self.coordinator, path, key)?;
                last = leaf.map(|leaf| (path.address, leaf));
            }
            let Some((_, leaf)) = last else {
                is_stale = true;
                continue;
            };
            match (state, leaf.find(key)) {
                (State::Unknown | State::Absent, None) => {}
                (State::Found(found), Some(address)) if found.address == address => {}
                (State::Absent, Some(_)) => return Err(Conflict::Phantom.into()),
                (State::Unknown, Some(address)) => appeared.push((id, address)),
                (State::Found(found), _) => {
                    let message = format!("the record at {:?} is not in its leaf", found.address);
                    return Err(Error::Corrupt(message).into());
                }
            }
        }
        // A blind write to a key that exists must latch its record after all.
        for &(id, address) in &appeared {
            if self.may_cache() {
                self.coordinator.session().addresses.insert(self.accesses[id].hash, address);
            }
            self.enqueue(id, Intent::Update, Reach::Search, Some(address));
        }
        if is_stale || !appeared.is_empty() { Err(Setback::Stale) } else { Ok(()) }
    }

    fn draft_leaves(&mut self) {
        for &Move { id, target, leaf, .. } in &self.plan.moves {
            let is_change = target.is_some() || self.accesses[id].found().is_some();
            if let Some(leaf) = leaf.filter(|_| is_change) {
                self.edits.set(&mut self.coordinator, leaf, self.accesses.key(id), target);
            }
        }
    }

    /// Claims and frees the slots of one move.
    fn draft_slabs(&mut self, at: usize) -> Result<(), Setback> {
        let reusable = self.reusable_chunks(self.plan.moves[at].id);
        let Transaction { coordinator, allocator, accesses, plan, .. } = self;
        let Move { id, target, leaf, ref chunks } = plan.moves[at];
        let old_chunks = accesses.stored_chunks(id);
        let is_kept = |at: usize| reusable.get(at).is_some_and(|old| chunks.get(at) == Some(old));
        for at in (0..chunks.len()).filter(|&at| !is_kept(at)) {
            allocator.claim(coordinator, chunks[at])?;
        }
        for at in (0..old_chunks.len()).filter(|&at| !is_kept(at)) {
            allocator.free_held(coordinator, old_chunks[at])?;
        }
        if leaf.is_none() {
            // The record stays where it is.
            return Ok(());
        }
        if let Some(stored) = accesses[id].found() {
            assert!(stored.latched, "a record is freed under its latch");
            allocator.free(coordinator, stored.address)?;
        }
        if let Some(target) = target {
            allocator.claim(coordinator, target)?;
        }
        Ok(())
    }

    /// Undoes [`Transaction::restructure`], however far it has come. Its latches go in the next round.
    pub(super) fn withdraw_plan(&mut self) {
        self.plan.moves.clear();
        self.edits.withdraw();
        self.allocator.withdraw();
        self.coordinator.release_held();
    }

    /// Brings the caches up to date with a plan that has been committed.
    pub(super) fn note_committed_plan(&mut self) {
        let addresses = &self.coordinator.session().addresses;
        for moved in &self.plan.moves {
            let access = &self.accesses[moved.id];
            match moved.target {
                // Rows that are only ever appended would otherwise push out those that are read.
                Some(_) if access.found().is_none() && !addresses.is_small() => {}
                Some(target) if self.may_cache() => addresses.insert(access.hash, target),
                _ => addresses.remove(access.hash),
            }
        }
        self.note_new_shape();
        self.allocator.note_commit(&self.coordinator);
    }

    /// Brings the cache of nodes up to date. It holds only hints, so this need not wait for the outcome.
    pub(super) fn note_new_shape(&mut self) {
        self.edits.note_commit(&self.coordinator, self.allocator.freed());
    }

    /// For a transaction that has ended.
    pub(super) fn reset_plan(&mut self) {
        self.edits.reset();
        self.allocator.reset(&self.coordinator);
        let mut moves = std::mem::take(&mut self.plan.moves);
        moves.clear();
        self.plan = Plan { moves, ..Plan::default() };
    }
}
