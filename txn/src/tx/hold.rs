//! Latching the objects behind the records: tree nodes, slab descriptors and free slots.
//!
//! Two transactions that share none of their keys can still meet here. That is no conflict: the
//! loser lets go of all these latches, and plans its changes again without troubling its caller. It
//! never waits for a rival while it holds one of them.

use std::collections::BTreeMap;

use pandora_rdma::Span;

use super::restructure::Move;
use super::{Arena, Transaction};
use crate::address::{AddressMap, Class};
use crate::alloc::{OpenSlab, Slab, SlabId};
use crate::coordinator::{Bid, Bidding, damaged};
use crate::object::{self, Latch, Version};
use crate::tree::Draft;
use crate::waiting::Backoff;
use crate::{Address, Conflict, Error, Result, TableId};

/// Why a commit's plan did not work.
pub(crate) enum Setback {
    /// Another transaction holds a latch.
    Busy(Latch),
    /// The plan rested on something cached, which has now been forgotten.
    Stale,
    /// No slab has room for this class.
    NoRoom(Class),
    /// The transaction has failed.
    Failed(Error),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Setback {
        Setback::Failed(error)
    }
}

impl From<Conflict> for Setback {
    fn from(conflict: Conflict) -> Setback {
        Setback::Failed(conflict.into())
    }
}

impl From<Setback> for Error {
    fn from(setback: Setback) -> Error {
        match setback {
            Setback::Busy(_) => Conflict::Latched.into(),
            Setback::Stale => Conflict::Changed.into(),
            Setback::NoRoom(_) => Error::Full,
            Setback::Failed(error) => error,
        }
    }
}

struct Held {
    version: Version,
    payload: Span,
    /// Latched during execution, and kept until the transaction ends.
    pinned: bool,
}

/// The latched objects other than records, and the plan for them.
#[derive(Default)]
pub(crate) struct Workspace {
    pub(crate) bytes: Arena,
    pinned_bytes: usize,
    held: AddressMap<Held>,
    pub(crate) drafts: BTreeMap<Address, Draft>,
    pub(crate) slabs: BTreeMap<SlabId, Slab>,
    /// Objects to rewrite as free, and their versions.
    pub(crate) freed: Vec<(Address, Version)>,
    pub(super) moves: Vec<Move>,
    /// Tables whose root has turned out not to be a leaf, which a small cache may forget.
    pub(super) tall: Vec<TableId>,
    /// The slabs that this transaction allocates from.
    pub(crate) open: Vec<OpenSlab>,
    /// Whether to do without any allocation that is not strictly needed.
    pub(crate) frugal: bool,
    /// A slot proposed for the root of a new table.
    pub(crate) new_root: Option<(TableId, Address)>,
    /// The root of a table that has no records left, and is to be freed with all its nodes.
    pub(crate) old_root: Option<Address>,
    /// Whether the transaction ended because it had room made for it.
    pub(super) made_room: bool,
    /// Whether anything above is set.
    pub(crate) used: bool,
}

impl Workspace {
    #[inline]
    pub(super) fn reset(&mut self) {
        if std::mem::take(&mut self.used) {
            self.held.clear();
            self.tall.clear();
            (self.pinned_bytes, self.frugal, self.new_root, self.old_root) = (0, false, None, None);
            self.made_room = false;
            self.forget_plan();
        }
    }

    fn forget_plan(&mut self) {
        self.bytes.0.truncate(self.pinned_bytes);
        self.drafts.clear();
        self.slabs.clear();
        self.freed.clear();
        self.moves.clear();
        self.open.iter_mut().for_each(OpenSlab::withdraw_proposals);
    }

    /// The version of an object, if it is held.
    #[inline]
    pub(crate) fn version(&self, address: Address) -> Option<Version> {
        Some(self.held.get(&address)?.version)
    }

    /// Where in `bytes` the payload of a held object is.
    pub(crate) fn span(&self, address: Address) -> Span {
        self.held[&address].payload
    }

    /// The payload of a held object.
    pub(crate) fn payload(&self, address: Address) -> &[u8] {
        &self.bytes[self.span(address)]
    }
}

impl Transaction {
    /// Latches and reads those of `addresses` that are not held yet.
    pub(crate) async fn hold(&mut self, mut addresses: Vec<Address>) -> Result<(), Setback> {
        self.work.used = true;
        addresses.sort_unstable();
        addresses.dedup();
        addresses.retain(|address| !self.work.held.contains_key(address));
        let mut wanted: Vec<_> =
            addresses.into_iter().map(|at| (at, Latch::FREE, Bid::default())).collect();
        let mut backoff = Backoff::default();
        while !wanted.is_empty() {
            wanted
                .iter_mut()
                .for_each(|(address, expected, bid)| *bid = self.net.bid(*address, *expected));
            self.net.round().await?;
            let (mut setback, mut wait) = (None, false);
            wanted.retain_mut(|(address, expected, bid)| {
                match self.net.bidding(*bid) {
                    Bidding::Won => {
                        if let Err(error) = self.take_hold(*address, bid.read) {
                            setback = Some(error.into());
                        }
                        return false;
                    }
                    Bidding::Stray(owner) => *expected = owner,
                    Bidding::Lost(owner) => {
                        (*expected, wait) = (Latch::FREE, true);
                        if owner == self.net.latch
                            || !self.net.may_wait(owner, *address, false, &backoff)
                        {
                            self.doubt(*address, owner, bid.read);
                            setback.get_or_insert(Setback::Busy(owner));
                        }
                    }
                }
                true
            });
            if let Some(setback) = setback {
                return Err(setback);
            }
            if wait {
                self.net.pause(&mut backoff).await?;
            }
        }
        Ok(())
    }

    fn take_hold(&mut self, address: Address, object: Span) -> Result<()> {
        let object = self.net.batch().bytes(object);
        let payload = object::payload(object).ok_or_else(|| damaged(address))?;
        let payload =
            self.work.bytes.push(self.net.session.layout.or_empty_catalog(address, payload));
        self.work
            .held
            .insert(address, Held { version: object::stamp(object).1, payload, pinned: false });
        Ok(())
    }

    /// Stops trusting whatever led to a latched object that may not be what the plan took it for.
    fn doubt(&mut self, address: Address, owner: Latch, object: Span) {
        if !self.abandon_slab_of(address, owner)
            && self
                .net
                .payload(object)
                .is_some_and(|payload| crate::record::Record::parse(payload).is_some())
        {
            self.net.local().nodes.clear();
        }
    }

    /// Keeps a held object until the transaction ends.
    pub(crate) fn pin(&mut self, address: Address) {
        self.work.held.get_mut(&address).expect("it is held").pinned = true;
        self.work.pinned_bytes = self.work.bytes.0.len();
    }

    /// Gives up one held object.
    pub(crate) fn let_go_of(&mut self, address: Address) {
        if self.work.held.get(&address).is_some_and(|held| !held.pinned) {
            self.work.held.remove(&address);
            self.net.release(self.net.primary(address));
        }
    }

    /// Forgets the plan, and releases the latches that were taken for it.
    pub(crate) async fn let_go(&mut self) -> Result<()> {
        for (address, _) in self.work.held.extract_if(|_, held| !held.pinned) {
            self.net.release(self.net.primary(address));
        }
        self.work.forget_plan();
        self.net.settle().await
    }
}
