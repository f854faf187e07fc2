//! Reading and latching records: any number of keys, one round trip for each level that is not cached.

use smallvec::SmallVec;

use super::{Found, Intent, RecordId, State, Transaction};
use crate::coordinator::{Bid, Bidding, Coordinator, damaged};
use crate::waiting::Backoff;

use crate::object::{self, Latch};
use crate::record::Record;
use crate::tree::{Node, Path, Seek};
use crate::{Address, Boxed, Conflict, Error, Result, TableId, key};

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
    access: usize,
    reach: Reach,
    step: Step,
    verbs: Bid,
}

#[derive(Clone, Copy)]
#[repr(u8)]
enum Step {
    /// Look in the address cache.
    Recall,
    /// Start at the root.
    Root,
    Node(Path),
    /// Read the record, and latch it if it is wanted for update and the latch is as `expected`.
    Record {
        address: Address,
        expected: Latch,
        fresh: bool,
    },
    /// The key seems absent, and a transaction with priority must latch the leaf to keep it so.
    Pin,
    /// Nothing more is needed.
    Done,
}

impl Step {
    /// `fresh` if the address comes from a leaf just read, not from the cache.
    #[inline]
    fn record(address: Address, fresh: bool) -> Step {
        Step::Record { address, expected: Latch::FREE, fresh }
    }
}

/// What a round did for a lookup.
enum Progress {
    Done,
    Onward,
    /// Somebody is in the way.
    Wait,
}

/// How one call has been waiting.
struct Waiting {
    backoff: Backoff,
    /// Whether the call can give up what it has latched in order to wait.
    may_yield: bool,
}

impl Transaction {
    /// Asks for a key. [`Transaction::fetch`] gets all that have been asked for.
    #[inline]
    pub fn want(&mut self, table: TableId, key: &[u8], intent: Intent) -> Result<RecordId> {
        self.check_alive()?;
        let at = self.access(table, key)?;
        if intent == Intent::Update || self.accesses[at].write.is_none() {
            self.enqueue(at, intent, Reach::Prove, None);
        }
        Ok(RecordId(at))
    }

    /// Resolves the keys that have been asked for.
    pub async fn fetch(&mut self, records: &[RecordId]) -> Result<()> {
        self.enter()?;
        let mut result = self.resolve().await;
        for &record in records {
            if result.is_ok() && self.unloaded(record).is_some() {
                result = self.load(record).await;
            }
        }
        self.leave(result)
    }

    /// Queues a lookup, unless the transaction already has what `intent` needs.
    #[inline]
    pub(super) fn enqueue(
        &mut self,
        at: usize,
        intent: Intent,
        reach: Reach,
        hint: Option<Address>,
    ) {
        let intent = if self.net.latch.has_priority() { Intent::Update } else { intent };
        let access = &mut self.accesses[at];
        if let Some(wanted) = &mut access.wanted {
            *wanted = intent.max(*wanted);
            return;
        }
        let step = match (access.state, hint) {
            (State::Found(found), _) if intent == Intent::Update && !found.latched => {
                Step::record(found.address, false)
            }
            (State::Found(_) | State::Absent, _) => return,
            (State::Unknown, Some(address)) => Step::record(address, true),
            (State::Unknown, None) => {
                self.net.session.addresses.prefetch(access.hash);
                Step::Recall
            }
        };
        access.wanted = Some(intent);
        self.lookups.push(Lookup { access: at, reach, step, verbs: Bid::default() });
    }

    /// Runs rounds until no lookup is left.
    pub(super) async fn resolve(&mut self) -> Result<()> {
        let may_yield = self.manual && self.net.held == 0;
        let mut waiting = Waiting { backoff: Backoff::default(), may_yield };
        if self.net.is_frozen() && self.wants_latches() {
            self.net.await_thaw().await?;
        }

        while !self.lookups.is_empty() {
            if !self.recall() {
                self.route_lookups().await?;
                if self.lookups.is_empty() {
                    break;
                }
            }
            self.post_lookups();
            self.net.round().await?;
            if self.absorb_lookups(&waiting)? {
                self.wait(&mut waiting).await?;
            }
        }
        if self.net.is_releasing() {
            Box::pin(self.net.settle()).await?;
        }
        self.check_arena()
    }

    /// Takes what addresses the cache has, and says whether every lookup now has its record's.
    #[inline]
    fn recall(&mut self) -> bool {
        let (Coordinator { session, stats, .. }, mut has_all) = (&mut self.net, true);
        for lookup in &mut self.lookups {
            if let Step::Recall = lookup.step {
                if let Some(address) = session.addresses.get(self.accesses[lookup.access].hash) {
                    stats.cache_hits += 1;
                    lookup.step = Step::record(address, false);
                } else {
                    stats.cache_misses += 1;
                    lookup.step =
                        if lookup.reach == Reach::Cache { Step::Done } else { Step::Root };
                }
            }
            has_all &= matches!(lookup.step, Step::Record { .. });
        }
        has_all
    }

    fn wants_latches(&self) -> bool {
        self.lookups.iter().any(|l| self.accesses[l.access].wanted == Some(Intent::Update))
    }

    /// Takes each lookup as far down its tree as the cache goes.
    fn route_lookups(&mut self) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            for at in 0..self.lookups.len() {
                let Lookup { access, step, .. } = self.lookups[at];
                let (table, key) = (self.accesses[access].table, self.accesses[access].key);
                let path = match step {
                    Step::Record { .. } => continue,
                    Step::Recall => unreachable!("the cache was asked"),
                    Step::Done => {
                        self.accesses[access].wanted = None;
                        continue;
                    }
                    Step::Root => Path::root(self.root(table).await?),
                    Step::Node(path) => path,
                    Step::Pin => {
                        let key = self.arena[key].to_vec();
                        let leaf = self.leaf(table, Seek::At(&key)).await?;
                        match leaf.node().find(&key) {
                            Some(address) => self.lookups[at].step = Step::record(address, true),
                            None => self.note_absent(access, leaf.address, leaf.version),
                        }
                        continue;
                    }
                };
                let path = self.descend(table, path, Seek::At(&self.arena[key]), 0);
                self.lookups[at].step = Step::Node(path);
            }
            self.lookups.retain(|lookup| !matches!(lookup.step, Step::Pin | Step::Done));
            self.node_reads.clear();
            Ok(())
        })
    }

    #[inline]
    fn post_lookups(&mut self) {
        let Transaction { lookups, accesses, net, node_reads, .. } = self;
        for lookup in lookups {
            match lookup.step {
                Step::Record { address, expected, .. } => match accesses[lookup.access].wanted {
                    Some(Intent::Update) => lookup.verbs = net.bid(address, expected),
                    _ => lookup.verbs.read = net.read(address),
                },
                Step::Node(Path { address, .. }) => {
                    lookup.verbs.read =
                        *node_reads.entry(address).or_insert_with(|| net.read(address));
                }
                _ => unreachable!("it was routed"),
            }
        }
    }

    /// Takes in a round's results, and says whether to wait before the next.
    #[inline]
    fn absorb_lookups(&mut self, waiting: &Waiting) -> Result<bool> {
        let (mut lookups, mut kept, mut wait) = (std::mem::take(&mut self.lookups), 0, false);
        for at in 0..lookups.len() {
            let lookup = &mut lookups[at];
            let progress = match lookup.step {
                Step::Record { address, fresh, .. } => {
                    self.absorb_record(lookup, address, fresh, waiting)?
                }
                Step::Node(path) => self.absorb_node(lookup, path, waiting)?,
                _ => unreachable!("it was routed"),
            };
            if let Progress::Done = progress {
                self.accesses[lookup.access].wanted = None;
            } else {
                wait |= matches!(progress, Progress::Wait);
                lookups.swap(kept, at);
                kept += 1;
            }
        }
        lookups.truncate(kept);
        self.lookups = lookups;
        Ok(wait)
    }

    #[inline]
    fn absorb_record(
        &mut self,
        lookup: &mut Lookup,
        address: Address,
        fresh: bool,
        waiting: &Waiting,
    ) -> Result<Progress> {
        let updating = self.accesses[lookup.access].wanted == Some(Intent::Update);
        let bidding = updating.then(|| self.net.bidding(lookup.verbs));
        let latched = matches!(bidding, Some(Bidding::Won));
        let access = &self.accesses[lookup.access];
        let object = self.net.batch().bytes(lookup.verbs.read);
        let (latch, version) = object::stamp(object);

        let Some(payload) = object::payload(object) else {
            if latched {
                return Err(damaged(address));
            }
            self.net.note_torn(address, lookup.verbs.read)?;
            return self.await_commit(latch, waiting);
        };
        if access.observed && matches!(access.state, State::Found(seen) if seen.version != version)
        {
            return Err(Conflict::Changed.into());
        }
        let key = &self.arena[access.key];
        let Some(record) =
            Record::parse(payload).filter(|r| r.table == access.table && key::same(r.key, key))
        else {
            // A record is unlatched only once its leaf has let go of it, so this cannot last.
            if fresh && self.net.stays_wrong(address, lookup.verbs.read) {
                let message =
                    format!("the object at {address:?} is not the record that its leaf says");
                return Err(Error::Corrupt(message));
            }
            self.forget_address(lookup.access, latched.then_some(address));
            lookup.step = Step::Root;
            return match lookup.reach {
                Reach::Cache => Ok(Progress::Done),
                _ if fresh => self.await_commit(latch, waiting),
                _ => Ok(Progress::Onward),
            };
        };

        let is_idle = waiting.may_yield || self.net.held == 0;
        match bidding {
            Some(Bidding::Won) => {}
            Some(Bidding::Stray(expected)) => {
                lookup.step = Step::Record { address, expected, fresh };
                return Ok(Progress::Onward);
            }
            Some(Bidding::Lost(owner)) => {
                lookup.step = Step::record(address, fresh);
                // Its own latch was won through another key's stale address, and is being released.
                let wait = owner == self.net.latch
                    || self.net.may_wait(owner, address, waiting.may_yield, &waiting.backoff);
                return if wait { Ok(Progress::Wait) } else { Err(Conflict::Latched.into()) };
            }
            None if !self.net.blocks(latch) => {}
            None if self.net.may_wait(latch, address, is_idle, &waiting.backoff) => {
                return Ok(Progress::Wait);
            }
            // The owner may yet abort, and validation will tell.
            None if self.manual => self.saw_latch = true,
            None => return Err(Conflict::Latched.into()),
        }

        let body = Some(self.arena.push(record.body));
        let (mut value, manifest) = if record.chunked { (None, body) } else { (body, None) };
        let access = &mut self.accesses[lookup.access];
        if let (true, State::Found(seen)) = (access.observed, access.state) {
            value = seen.value;
        }
        access.state = State::Found(Found { address, version, value, manifest, latched });
        Ok(Progress::Done)
    }

    #[cold]
    fn forget_address(&mut self, at: usize, latched: Option<Address>) {
        if let Some(address) = latched {
            self.net.release(self.net.primary(address));
        }
        self.accesses[at].state = State::Unknown;
        self.net.session.addresses.remove(self.accesses[at].hash);
    }

    fn absorb_node(
        &mut self,
        lookup: &mut Lookup,
        path: Path,
        waiting: &Waiting,
    ) -> Result<Progress> {
        let (table, key) = (self.accesses[lookup.access].table, self.accesses[lookup.access].key);
        let (latch, version) = object::stamp(self.net.batch().bytes(lookup.verbs.read));
        let Some(payload) = self.net.payload(lookup.verbs.read) else {
            self.net.note_torn(path.address, lookup.verbs.read)?;
            return self.await_commit(latch, waiting);
        };
        let seek = Seek::At(&self.arena[key]);
        let Some(node) = self.arrive(table, path, payload, seek)? else {
            lookup.step = Step::Root;
            let is_lasting = self.net.stays_wrong(path.address, lookup.verbs.read);
            return self
                .await_commit(latch, waiting)
                .map_err(|error| if is_lasting { path.astray() } else { error });
        };
        if node.level > 0 {
            lookup.step = Step::Node(path.down(node, seek));
            return Ok(Progress::Onward);
        }
        if let Some(address) = node.find(&self.arena[key]) {
            let first_visit = self.node_reads.remove(&path.address).is_some();
            self.remember(self.accesses[lookup.access].hash, address, first_visit.then_some(node));
            lookup.step = Step::record(address, true);
            return Ok(Progress::Onward);
        }
        if lookup.reach != Reach::Prove {
            return Ok(Progress::Done);
        }
        if self.net.latch.has_priority() {
            lookup.step = Step::Pin;
            return Ok(Progress::Onward);
        }
        if self.net.blocks(latch) {
            if self.net.may_wait(latch, path.address, self.net.held == 0, &waiting.backoff) {
                return Ok(Progress::Wait);
            }
            self.saw_latch = true;
        }
        self.note_absent(lookup.access, path.address, version);
        Ok(Progress::Done)
    }

    /// Caches a record's address, and while there is room those of its neighbours in `leaf`.
    fn remember(&self, hash: u64, address: Address, leaf: Option<Node<'_>>) {
        // A cached address says that its table exists.
        if self.sweeping.is_some() {
            return;
        }
        let cache = &self.net.session.addresses;
        if let Some(leaf) = leaf {
            let hashed = leaf.entries().map(|(key, at)| (self.hash(leaf.table, key), at));
            // Once a few have found no room, the cache is full.
            let (mut hashed, mut refused) = (hashed.inspect(|&(hash, _)| cache.prefetch(hash)), 0);
            while refused < 4
                && let ahead = SmallVec::<[_; 8]>::from_iter(hashed.by_ref().take(8))
                && !ahead.is_empty()
            {
                refused += ahead.iter().filter(|&&(hash, at)| !cache.offer(hash, at)).count();
            }
        }
        cache.insert(hash, address);
    }

    fn await_commit(&self, owner: Latch, waiting: &Waiting) -> Result<Progress> {
        let wait = self.net.may_await_commit(owner, self.manual, &waiting.backoff);
        if wait { Ok(Progress::Wait) } else { Err(Conflict::Latched.into()) }
    }

    fn wait<'a>(&'a mut self, waiting: &'a mut Waiting) -> Boxed<'a, Result<()>> {
        Box::pin(async move {
            if waiting.may_yield && self.net.held > 0 {
                for at in 0..self.accesses.len() {
                    if let State::Found(found @ Found { latched: true, .. }) =
                        &mut self.accesses[at].state
                    {
                        found.latched = false;
                        self.net.release(self.net.primary(found.address));
                        self.enqueue(at, Intent::Update, Reach::Prove, None);
                    }
                }
                self.net.settle().await?;
            }
            self.net.pause(&mut waiting.backoff).await
        })
    }
}
