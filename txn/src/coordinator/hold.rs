//! Holding objects: latching them, and keeping what they said.
//!
//! This is for the objects behind the records: tree nodes, slab descriptors and free slots. Rivals
//! meet at those by accident, so a transaction that holds one waits for a rival only in its lane's queue,
//! or with priority.

use pandora_rdma::Span;
use smallvec::SmallVec;

use super::{Backoff, Bids, Contested, Coordinator, Old, Outcome, Turn, damaged};
use crate::address::AddressMap;
use crate::arena::Arena;
use crate::engine::{Guarded, Role, Wanted};
use crate::object::{self, Kind, Latch, Lineage, Version};
use crate::{Address, Result};

/// A commit that needs more objects than this at once heads no queue before it has lost a bid.
const MOST_OPENED_QUEUES: usize = 8;

/// Objects to hold. An ordinary insert or delete needs no allocation for them.
pub(crate) type Addresses = SmallVec<[Address; 4]>;

/// The objects that a coordinator holds, as they were when it latched them.
#[derive(Default)]
pub(crate) struct Held {
    objects: AddressMap<HeldObject>,
    /// Their payloads, and whatever [`Coordinator::stash`] has added.
    bytes: Arena,
    /// How much of `bytes` must outlive [`Coordinator::release_held`].
    pinned_bytes: usize,
}

struct HeldObject {
    version: Version,
    lineage: Lineage,
    payload: Span,
    /// Latched during execution, and kept until the transaction ends.
    is_pinned: bool,
}

/// An object that could not be held.
pub(crate) struct Refusal {
    pub(crate) address: Address,
    pub(crate) owner: Latch,
    /// Whether it was seen to be a record, which nothing that is held should be.
    pub(crate) is_record: bool,
}

impl Held {
    #[inline]
    pub(super) fn clear(&mut self) {
        self.objects.clear();
        self.bytes.truncate(0);
        self.pinned_bytes = 0;
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.objects.is_empty()
    }

    pub(super) fn addresses(&self) -> impl Iterator<Item = Address> {
        self.objects.keys().copied()
    }

    /// The highest version among them.
    #[inline]
    pub(super) fn newest(&self) -> Version {
        self.objects.values().map(|object| object.version).max().unwrap_or_default()
    }

    /// The version of an object, if it is held.
    #[inline]
    pub(crate) fn version(&self, address: Address) -> Option<Version> {
        Some(self.objects.get(&address)?.version)
    }

    /// The header and the payload of an object, if it is held.
    #[inline]
    pub(crate) fn get(&self, address: Address) -> Option<(Old, &[u8])> {
        let &HeldObject { version, lineage, payload, .. } = self.objects.get(&address)?;
        Some((Old { version, lineage }, &self.bytes[payload]))
    }

    /// Where in [`Held::bytes`] the payload of a held object is.
    #[inline]
    pub(crate) fn span(&self, address: Address) -> Span {
        self.objects.get(&address).expect("it is held").payload
    }

    /// The payload of a held object.
    #[inline]
    pub(crate) fn payload(&self, address: Address) -> &[u8] {
        &self.bytes[self.span(address)]
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &Arena {
        &self.bytes
    }
}

impl Coordinator {
    #[inline]
    pub(crate) fn held(&self) -> &Held {
        &self.held
    }

    /// Latches and reads those of `addresses` that are not held yet. Returns nothing if it has them
    /// all, and otherwise those that it may not wait for. It keeps the others either way.
    pub(crate) async fn hold(&mut self, addresses: impl Into<Addresses>) -> Result<Vec<Refusal>> {
        let mut addresses = addresses.into();
        addresses.sort_unstable();
        addresses.dedup();
        loop {
            if !self.held.is_empty() {
                addresses.retain(|address| !self.held.objects.contains_key(address));
            }
            let (refusals, contested) = self.bid_to_hold(&addresses).await?;
            let Some(contested) = contested.filter(|_| refusals.is_empty()) else {
                return Ok(refusals);
            };
            let address = contested.wanted.address;
            match Box::pin(self.queue_for(contested)).await? {
                Turn::Inherited(object) => self.keep(address, object)?,
                Turn::Try => {}
                Turn::LetGo => {
                    let owner = contested.owner.unwrap_or(self.latch);
                    return Ok(vec![Refusal { address, owner, is_record: false }]);
                }
            }
        }
    }

    /// Bids until it has them all, or is refused some, or has one to queue for.
    async fn bid_to_hold(
        &mut self,
        addresses: &[Address],
    ) -> Result<(Vec<Refusal>, Option<Contested>)> {
        let mut bids = Bids::new(addresses.iter().copied());
        let may_queue = !self.is_direct() && self.writers_role() == Role::Heir;
        let wanted = |address| Wanted { address, guarded: Guarded::Structure, role: Role::Heir };
        let mut contested = None;
        for &address in addresses.iter().filter(|_| may_queue) {
            if addresses.len() <= MOST_OPENED_QUEUES {
                self.open_queue_if_contended(wanted(address))?;
            }
            if self.is_queue_ahead(address, Guarded::Structure) {
                bids.withdraw(address);
                contested.get_or_insert(Contested { wanted: wanted(address), owner: None });
            }
        }
        let mut backoff = Backoff::default();
        let mut refusals = Vec::new();
        while !bids.are_won() {
            let mut has_lost = false;
            let visit = |this: &mut Coordinator, address, outcome, object| {
                match outcome {
                    Outcome::Won => this.keep(address, object)?,
                    Outcome::Again => {}
                    Outcome::Lost(owner) => {
                        has_lost = true;
                        let is_record = this.payload(object).is_some_and(|p| Kind::Record.is(p));
                        if may_queue && !is_record && this.may_queue_behind(owner, address) {
                            contested.get_or_insert(Contested {
                                wanted: wanted(address),
                                owner: Some(owner),
                            });
                        } else if this.is_own(owner)
                            || !this.may_wait(owner, address, false, &backoff)
                        {
                            refusals.push(Refusal { address, owner, is_record });
                        }
                    }
                }
                Ok(())
            };
            bids.round(self, visit).await?;
            if !refusals.is_empty() || contested.is_some() {
                break;
            }
            if has_lost {
                self.pause(&mut backoff).await?;
            }
        }
        Ok((refusals, contested))
    }

    /// Keeps a copy of an object whose latch the last round won.
    fn keep(&mut self, address: Address, object: Span) -> Result<()> {
        let object = self.batch.as_ref().expect("the round is over").bytes(object);
        let (latch, version) = object::stamp(object);
        debug_assert_eq!(latch, self.latch, "a READ behind a CAS runs after it");
        let payload = object::payload(object).ok_or_else(|| damaged(address))?;
        let payload = self.held.bytes.push(payload);
        self.held.objects.insert(
            address,
            HeldObject { version, lineage: Lineage::of(object), payload, is_pinned: false },
        );
        Ok(())
    }

    /// Keeps `bytes` beside the held payloads, until [`Coordinator::release_held`].
    pub(crate) fn stash(&mut self, bytes: &[u8]) -> Span {
        self.held.bytes.push(bytes)
    }

    /// Stashes a copy of held bytes, with `room` for so many in all.
    pub(crate) fn stash_copy(&mut self, bytes: Span, room: usize) -> Span {
        self.held.bytes.push_copy(bytes, room)
    }

    /// What has been stashed, to change it.
    #[inline]
    pub(crate) fn stashed_mut(&mut self, stashed: Span) -> &mut [u8] {
        &mut self.held.bytes.as_vec()[stashed.range()]
    }

    /// Keeps a held object until the transaction ends.
    pub(crate) fn pin(&mut self, address: Address) {
        self.held.objects.get_mut(&address).expect("it is held").is_pinned = true;
        self.held.pinned_bytes = self.held.bytes.len();
    }

    /// Gives up one held object in the next round, unless it is pinned.
    pub(crate) fn release_one_held(&mut self, address: Address) {
        if self.held.objects.get(&address).is_some_and(|object| !object.is_pinned) {
            self.held.objects.remove(&address);
            self.release(address);
        }
    }

    /// Gives up every held object that is not pinned, in the next round.
    pub(crate) fn release_held(&mut self) {
        for (address, _) in self.held.objects.extract_if(|_, object| !object.is_pinned) {
            self.releasing.push(self.session.placement.primary(address));
        }
        self.held.bytes.truncate(self.held.pinned_bytes);
    }
}
