//! Planning the writes that do not fit where their record is: inserts, deletes, and values that
//! have outgrown their slot.

use super::fetch::Reach;
use super::{Access, Found, Intent, Setback, State, Transaction, Write};
use crate::address::Class;
use crate::record::{Manifest, Record};
use crate::tree::{Node, Path, Seek};
use crate::{Address, Boxed, Conflict, Error, Result};

/// One write that changes more than its record.
pub(super) struct Move {
    pub(super) access: usize,
    /// Where the record will be, unless it is deleted.
    pub(super) target: Option<Address>,
    pub(super) chunks: Vec<Address>,
    /// The leaf, if its entry changes.
    leaf: Option<Path>,
}

impl Access {
    #[inline]
    pub(super) fn found(&self) -> Option<Found> {
        match self.state {
            State::Found(found) => Some(found),
            _ => None,
        }
    }

    /// Whether the write needs anything but a new image of the record.
    #[inline]
    pub(super) fn moves(&self) -> bool {
        match (self.write, self.state) {
            (None, _) | (Some(Write::Delete), State::Absent) => false,
            (Some(Write::Put(value)), State::Found(found)) => {
                let bytes = Record::bytes(self.key.len as usize, value.len as usize);
                found.manifest.is_some() || bytes > found.address.class().room()
            }
            _ => true,
        }
    }
}

impl Transaction {
    /// Latches the leaves, slab descriptors and free slots that the writes need, all in one round
    /// when nothing splits, and drafts their new contents.
    pub(super) fn restructure(&mut self) -> Boxed<'_, Result<(), Setback>> {
        Box::pin(async move {
            self.work.used = true;
            let mut order: Vec<usize> =
                (0..self.accesses.len()).filter(|&at| self.accesses[at].moves()).collect();
            order.sort_unstable_by_key(|&at| {
                (self.accesses[at].table, &self.arena[self.accesses[at].key])
            });

            let mut needed = Vec::with_capacity(4 * order.len());
            for at in order {
                let plan = self.plan(at).await?;
                let layout = &self.net.session.layout;
                let found = self.accesses[at].found().map(|found| found.address);
                let new = plan.target.filter(|&target| Some(target) != found);
                let old = found.filter(|&found| Some(found) != plan.target);
                needed.extend(plan.leaf.map(|leaf| leaf.address));
                needed.extend(old.map(|old| layout.descriptor_of(old)));
                for slot in
                    new.into_iter().chain(plan.chunks.iter().copied()).chain(self.old_chunks(at))
                {
                    needed.extend([slot, layout.descriptor_of(slot)]);
                }
                self.work.moves.push(plan);
            }
            self.hold(needed).await?;

            self.check_leaves()?;
            for at in 0..self.work.moves.len() {
                self.carry_out(at)?;
            }
            self.rebalance().await?;
            self.plant_and_uproot().await
        })
    }

    /// Chooses slots for one write, and finds its leaf.
    async fn plan(&mut self, at: usize) -> Result<Move, Setback> {
        let Access { table, key, write, .. } = self.accesses[at];
        let found = self.accesses[at].found().map(|found| found.address);
        let mut plan = Move { access: at, target: None, chunks: Vec::new(), leaf: None };
        if let Some(Write::Put(value)) = write {
            let (key_bytes, mut body_bytes) = (key.len as usize, value.len as usize);
            let largest = self.net.session.layout.largest;
            if Record::bytes(key_bytes, body_bytes) > largest.room() {
                for part in self.net.session.layout.parts(body_bytes) {
                    plan.chunks.push(self.propose(Class::holding(1 + part.len())).await?);
                }
                body_bytes = Manifest::bytes(plan.chunks.len());
            }
            let bytes = Record::bytes(key_bytes, body_bytes);
            plan.target = match found.filter(|found| bytes <= found.class().room()) {
                Some(found) => Some(found),
                None => Some(self.propose(Class::holding(bytes)).await?),
            };
        }
        if found.is_none() || plan.target != found {
            let root = self.root(table).await?;
            let path = self.descend(table, Path::root(root), Seek::At(&self.arena[key]), 0);
            plan.leaf = Some(match path.level {
                // A root that is not cached is most likely a leaf.
                None if !self.work.tall.contains(&table) => path,
                Some(0) => path,
                _ => {
                    let key = self.arena[key].to_vec();
                    Box::pin(self.locate(table, Seek::At(&key), 0)).await?
                }
            });
        }
        Ok(plan)
    }

    /// How many objects hold a record that has been fetched.
    pub(crate) fn objects(&self, record: super::RecordId) -> usize {
        1 + self.old_chunks(record.0).len()
    }

    fn old_chunks(&self, at: usize) -> Vec<Address> {
        let manifest = self.accesses[at].found().and_then(|found| found.manifest);
        manifest.map_or(Vec::new(), |manifest| Manifest(&self.arena[manifest]).chunks())
    }

    /// Checks, under its latch, that each leaf is the right one and says what the transaction assumed.
    fn check_leaves(&mut self) -> Result<(), Setback> {
        let mut stale = false;
        for at in 0..self.work.moves.len() {
            let Move { access, leaf: Some(path), .. } = self.work.moves[at] else { continue };
            let Access { table, key, state, hash, .. } = self.accesses[access];
            let key = &self.arena[key];
            let node = self.arrive(table, path, self.work.payload(path.address), Seek::At(key))?;
            let Some(leaf) = node.filter(|node: &Node<'_>| node.level == 0) else {
                if node.is_some() && !self.work.tall.contains(&table) {
                    self.work.tall.push(table);
                }
                stale = true;
                continue;
            };
            match (state, leaf.find(key)) {
                (State::Unknown | State::Absent, None) => {}
                (State::Found(found), Some(address)) if found.address == address => {}
                (State::Absent, Some(_)) => return Err(Conflict::Phantom.into()),
                (State::Unknown, Some(address)) => {
                    // A blind write to a key that exists must latch its record after all.
                    self.net.session.addresses.insert(hash, address);
                    self.enqueue(access, Intent::Update, Reach::Search, Some(address));
                    stale = true;
                }
                (State::Found(found), _) => {
                    let message = format!("the record at {:?} is not in its leaf", found.address);
                    return Err(Error::Corrupt(message).into());
                }
            }
        }
        if stale { Err(Setback::Stale) } else { Ok(()) }
    }

    /// Drafts the changes to slabs and to the leaf for one move.
    fn carry_out(&mut self, at: usize) -> Result<(), Setback> {
        let Move { access, target, leaf, .. } = self.work.moves[at];
        for chunk in self.work.moves[at].chunks.clone() {
            self.claim(chunk)?;
        }
        for chunk in self.old_chunks(access) {
            self.free_held(chunk)?;
        }
        let (found, key) = (self.accesses[access].found(), self.accesses[access].key);
        let Some(leaf) = leaf.filter(|_| found.is_some() || target.is_some()) else {
            return Ok(());
        };
        if let Some(found) = found {
            self.free(found.address, found.version)?;
        }
        if let Some(target) = target {
            self.claim(target)?;
        }
        self.work.edit_leaf(leaf.address, &self.arena[key], target);
        Ok(())
    }
}
