//! One round in the search for each key: which verbs to post, and what their results mean. Nothing
//! here waits.

use pandora_marks::{mark, planted};
use pandora_rdma::Span;
use smallvec::SmallVec;

use super::{Found, Intent, RecordId, State, Transaction};
use crate::coordinator::{Backoff, Bid, Obstacle, Outcome, damaged};
use crate::engine::Stake;
use crate::object::{self, Latch, Lineage};
use crate::record::Record;
use crate::tree::{Node, Path, Seek};
use crate::{Address, Conflict, Error, Result, key};

/// How far to go for a key whose address is not cached.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    /// Find it, or record that it is absent.
    Prove,
    /// Find it if it is there. A write needs no more: the commit looks again under the leaf's latch.
    Search,
    /// Not at all.
    Cache,
}

/// A key on its way to being resolved.
#[derive(Clone, Copy)]
pub(super) struct Lookup {
    pub(super) id: RecordId,
    pub(super) reach: Reach,
    pub(super) step: Step,
    /// The READ of the step's node or record in this round. It is empty for a record whose latch has a queue.
    read: Span,
    /// Whether the leaf that it last came through was latched.
    is_leaf_changing: bool,
}

impl Lookup {
    #[inline]
    pub(super) fn new(id: RecordId, reach: Reach, step: Step) -> Lookup {
        Lookup { id, reach, step, read: Span::default(), is_leaf_changing: false }
    }
}

/// What a lookup does next.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(super) enum Step {
    /// Look in the address cache.
    Cache,
    /// Start at the root.
    Root,
    /// Read this node.
    Node(Path),
    /// Read the record, and bid for it if it is wanted for update.
    Record {
        /// Whether the address comes from a leaf just read, so that it can hardly be stale.
        is_from_leaf: bool,
        address: Address,
        bid: Bid,
    },
    /// The key seems absent, and a transaction with priority must latch the leaf to keep it so.
    PinLeaf,
    /// Nothing more is needed.
    Done,
}

impl Step {
    #[inline]
    pub(super) fn remembered(address: Address) -> Step {
        Step::Record { is_from_leaf: false, address, bid: Bid::FIRST }
    }

    #[inline]
    pub(super) fn from_leaf(address: Address) -> Step {
        Step::Record { is_from_leaf: true, address, bid: Bid::FIRST }
    }
}

/// What a round did for a lookup.
#[derive(PartialEq)]
enum Progress {
    Done,
    Onward,
    /// Somebody is in the way.
    Wait,
}

/// How one call has been waiting.
#[derive(Default)]
pub(super) struct Waiting {
    pub(super) backoff: Backoff,
    /// Whether it is a manual transaction's, and that had no latch before.
    pub(super) may_unlatch: bool,
    /// Whether it has waited for a latch with success.
    pub(super) has_had_turn: bool,
    /// Whether it has given up waiting, and takes what it reads as it is.
    pub(super) reads_latched: bool,
    /// The record to wait for after this round.
    pub(super) obstacle: Option<(RecordId, Obstacle)>,
}

/// So few lookups cannot overflow a batch, however large their objects.
const FEW_LOOKUPS: usize = 1 << 10;

impl Transaction {
    /// Fails if the records that the next round reads are more than a transaction can hold.
    #[inline]
    pub(super) fn check_round_size(&self) -> Result<()> {
        if self.lookups.len() <= FEW_LOOKUPS {
            return Ok(());
        }
        let bytes = |lookup: &Lookup| match lookup.step {
            Step::Record { address, .. } => address.class().bytes(),
            _ => 0,
        };
        self.accesses.check_room_for(self.lookups.iter().map(bytes).sum())
    }

    #[inline]
    pub(super) fn post_lookups(&mut self) {
        let Transaction { lookups, accesses, coordinator, node_reads, .. } = self;
        for lookup in lookups {
            lookup.read = match &mut lookup.step {
                Step::Record { address, bid, .. } => match accesses[lookup.id].wanted {
                    Some(Intent::Update) if coordinator.is_queue_ahead(*address) => Span::default(),
                    Some(Intent::Update) => bid.post(coordinator, *address),
                    _ => coordinator.read(*address),
                },
                Step::Node(Path { address, .. }) => {
                    *node_reads.entry(*address).or_insert_with(|| coordinator.read(*address))
                }
                _ => unreachable!("it was routed"),
            };
        }
    }

    /// Takes in a round's results, and says whether to wait before the next.
    #[inline]
    pub(super) fn absorb_lookups(&mut self, waiting: &mut Waiting) -> Result<bool> {
        let mut lookups = std::mem::take(&mut self.lookups);
        let mut kept = 0;
        let mut must_wait = false;
        for at in 0..lookups.len() {
            let lookup = &mut lookups[at];
            let progress = match lookup.step {
                Step::Node(path) => self.absorb_node(lookup, path, waiting)?,
                _ => self.absorb_record(lookup, waiting)?,
            };
            if progress == Progress::Done {
                self.accesses[lookup.id].wanted = None;
            } else {
                must_wait |= progress == Progress::Wait;
                lookups.swap(kept, at);
                kept += 1;
            }
        }
        lookups.truncate(kept);
        self.lookups = lookups;
        Ok(must_wait)
    }

    #[inline]
    fn absorb_record(&mut self, lookup: &mut Lookup, waiting: &mut Waiting) -> Result<Progress> {
        let Step::Record { address, ref mut bid, .. } = lookup.step else {
            unreachable!("it was routed")
        };
        if lookup.read.len == 0 {
            return Ok(self.meet(waiting, lookup.id, address, None));
        }
        let is_update = self.accesses[lookup.id].wanted == Some(Intent::Update);
        let outcome = is_update.then(|| bid.outcome(&mut self.coordinator));
        self.absorb_object(lookup, outcome, waiting)
    }

    /// Takes in what a wait for the record of `id` has come to.
    pub(super) fn absorb_awaited(
        &mut self,
        id: RecordId,
        object: Span,
        outcome: Option<Outcome>,
        waiting: &mut Waiting,
    ) -> Result<()> {
        let at = self.lookups.iter().position(|lookup| lookup.id == id).expect("it is pending");
        // The leaf that led here is old by now, or has yet to show what a giver did.
        let mut lookup = Lookup { read: object, is_leaf_changing: true, ..self.lookups[at] };
        let progress = self.absorb_object(&mut lookup, outcome, waiting)?;
        self.lookups[at] = lookup;
        if progress == Progress::Done {
            self.accesses[id].wanted = None;
            self.lookups.remove(at);
        }
        Ok(())
    }

    /// Judges the object that a lookup has read, and the `outcome` of its bid if it has made one.
    #[inline(always)]
    fn absorb_object(
        &mut self,
        lookup: &mut Lookup,
        outcome: Option<Outcome>,
        waiting: &mut Waiting,
    ) -> Result<Progress> {
        let Step::Record { address, is_from_leaf, .. } = lookup.step else {
            unreachable!("it was routed")
        };
        let access = &self.accesses[lookup.id];
        let latched = matches!(outcome, Some(Outcome::Won));
        let object = self.coordinator.bytes(lookup.read);
        let (latch, version) = object::preamble(object);

        let Some(payload) = object::payload(object) else {
            if latched {
                return Err(damaged(address));
            }
            self.coordinator.note_torn(address, lookup.read)?;
            return self.await_commit(latch, waiting);
        };
        let seen = access.found().filter(|_| access.observed);
        if seen.is_some_and(|seen| seen.version != version) && !planted!("latch-ignores-change") {
            self.expire_cached(access);
            return Err(self.lose(access.hash, Conflict::Changed));
        }
        let key = &self.accesses.arena[access.key];
        let is_it =
            |record: &Record<'_>| record.table == access.table && key::same(record.key, key);
        let Some(record) = Record::parse(payload).filter(is_it) else {
            if latched {
                self.coordinator.release(address);
            } else {
                self.coordinator.stop_bidding();
            }
            return self.absorb_wrong_object(lookup, address, is_from_leaf, waiting);
        };

        match outcome {
            Some(Outcome::Won) => {}
            Some(Outcome::Again) if latch.is_taking() && self.coordinator.spares_taker(address) => {
                return Err(Conflict::Latched.into());
            }
            Some(Outcome::Again) => return Ok(Progress::Onward),
            Some(Outcome::Lost(owner)) => {
                return Ok(self.meet(waiting, lookup.id, address, Some(owner)));
            }
            None if !self.coordinator.blocks(latch) => {}
            None if waiting.reads_latched => self.reads.saw_latch = true,
            None => return Ok(self.meet(waiting, lookup.id, address, Some(latch))),
        }

        let lineage = Lineage::of(object);
        let body = self.accesses.arena.push(record.body);
        let manifest = record.chunked.then_some(body);
        let value = seen.map_or((!record.chunked).then_some(body), |seen| seen.value);
        let found = Found { address, version, lineage, value, manifest, latched };
        self.accesses[lookup.id].state = State::Found(found);
        Ok(Progress::Done)
    }

    /// For a whole object that is not the key's record: forgets its address, and starts again.
    #[cold]
    fn absorb_wrong_object(
        &mut self,
        lookup: &mut Lookup,
        address: Address,
        is_from_leaf: bool,
        waiting: &Waiting,
    ) -> Result<Progress> {
        mark!("latched-leaf-leads-to-freed-record" if is_from_leaf && lookup.is_leaf_changing);
        // A record is unlatched only once its leaf has let go of it, so this cannot last. But a commit that
        // ends without a removed node leaves the leaf there latched and old.
        if is_from_leaf
            && !lookup.is_leaf_changing
            && self.coordinator.note_mismatch(address, lookup.read)
        {
            let message = format!("the object at {address:?} is not the record that its leaf says");
            return Err(Error::Corrupt(message));
        }
        let access = &mut self.accesses[lookup.id];
        access.state = State::Unknown;
        self.coordinator.session().addresses.remove(access.hash);
        lookup.step = Step::Root;
        let (latch, _) = self.coordinator.preamble(lookup.read);
        match lookup.reach {
            Reach::Cache => Ok(Progress::Done),
            _ if is_from_leaf => self.await_commit(latch, waiting),
            _ => Ok(Progress::Onward),
        }
    }

    fn absorb_node(
        &mut self,
        lookup: &mut Lookup,
        path: Path,
        waiting: &Waiting,
    ) -> Result<Progress> {
        let key = self.accesses.key(lookup.id);
        let (latch, version) = self.coordinator.preamble(lookup.read);
        let Some(payload) = self.coordinator.payload(lookup.read) else {
            self.coordinator.note_torn(path.address, lookup.read)?;
            return self.await_commit(latch, waiting);
        };
        let Some(node) = path.arrive(&self.coordinator, payload, Seek::At(key))? else {
            lookup.step = Step::Root;
            let is_lasting = self.coordinator.note_mismatch(path.address, lookup.read);
            let progress = self.await_commit(latch, waiting);
            return progress.map_err(|error| if is_lasting { path.corrupt() } else { error });
        };
        if node.level > 0 {
            lookup.step = Step::Node(path.down(node, Seek::At(key)));
            return Ok(Progress::Onward);
        }
        if let Some(address) = node.find(key) {
            // A blind write says nothing of what will be read.
            let is_first_visit =
                self.node_reads.remove(&path.address).is_some() && lookup.reach == Reach::Prove;
            self.remember(lookup.id, address, is_first_visit.then_some(node));
            lookup.step = Step::from_leaf(address);
            lookup.is_leaf_changing = self.coordinator.blocks(latch);
            return Ok(Progress::Onward);
        }
        if lookup.reach != Reach::Prove {
            return Ok(Progress::Done);
        }
        if self.coordinator.has_priority() {
            lookup.step = Step::PinLeaf;
            return Ok(Progress::Onward);
        }
        if self.coordinator.blocks(latch) {
            let holder = self.coordinator.classify(latch, path.address);
            if self.coordinator.may_wait(holder, Stake::Time, &waiting.backoff) {
                return Ok(Progress::Wait);
            }
            self.reads.saw_latch = true;
        }
        self.note_absent(lookup.id, path.address, version);
        Ok(Progress::Done)
    }

    /// Caches a record's address, and while there is room those of its neighbours in `leaf`.
    fn remember(&self, id: RecordId, address: Address, leaf: Option<Node<'_>>) {
        if !self.may_cache() {
            return;
        }
        let cache = &self.coordinator.session().addresses;
        if let Some(leaf) = leaf {
            let hasher = cache.hasher();
            let hashed = leaf.entries().map(|(key, at)| (hasher.hash(leaf.table, key), at));
            let mut hashed = hashed.inspect(|&(hash, _)| cache.prefetch(hash));
            // Once a few have found no room, the cache is full.
            let mut refused = 0;
            while refused < 4
                && let ahead = SmallVec::<[_; 8]>::from_iter(hashed.by_ref().take(8))
                && !ahead.is_empty()
            {
                refused += ahead.iter().filter(|&&(hash, at)| !cache.offer(hash, at)).count();
            }
        }
        cache.insert(self.accesses[id].hash, address);
    }

    /// Notes a record whose latch is in the way.
    #[cold]
    fn meet(
        &self,
        waiting: &mut Waiting,
        id: RecordId,
        address: Address,
        owner: Option<Latch>,
    ) -> Progress {
        let obstacle = Obstacle { address, owner };
        let rank = |obstacle| self.coordinator.rank(obstacle);
        if waiting.obstacle.is_none_or(|(_, other)| rank(obstacle) < rank(other)) {
            waiting.obstacle = Some((id, obstacle));
        }
        Progress::Wait
    }

    /// For an object that a commit is in the middle of changing.
    fn await_commit(&mut self, owner: Latch, waiting: &Waiting) -> Result<Progress> {
        let may_wait = self.coordinator.may_await_commit(owner, &waiting.backoff);
        if may_wait { Ok(Progress::Wait) } else { Err(self.coordinator.give_up_on(owner)) }
    }
}
