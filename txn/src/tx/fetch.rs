//! Reading and latching records: any number of keys, one round trip for each level that is not cached.
//!
//! [`Transaction::advance_lookups`] is the loop. It never waits: it runs for as long as its rounds are over at
//! once, and then says what it needs. So on a direct port no future is made. What one round does for one
//! key is in `lookup`.

use pandora_marks::planted;

use super::call::Call;
use super::lookup::{Lookup, Reach, Step, Waiting};
use super::{Found, Intent, RecordId, State, Status, Transaction};
use crate::coordinator::{Contested, Turn};
use crate::engine::Role;
use crate::tree::{Path, Seek};
use crate::{Address, Boxed, Result, TableId};

/// What lookups must wait for.
#[derive(Clone, Copy)]
enum Need {
    /// The end of a pause of all writers.
    Thaw,
    /// The root of a table, or the latch of a leaf.
    Routes,
    /// The round that is ready, in which it may have to give another a turn.
    CourteousRound,
    /// The round that is ready, before which other tasks are to run.
    Round,
    /// The round that has been posted.
    Reply,
    /// Whoever is in the way.
    Pause,
    /// The round that gives up latches.
    Releases,
}

/// Where lookups have come to a halt before any has waited, and what they knew by then.
#[derive(Clone, Copy)]
pub(super) struct Halt {
    need: Need,
    may_unlatch: bool,
    contested: Option<Contested>,
}

impl Transaction {
    /// Asks for a key. [`Transaction::fetch`] gets all that have been asked for.
    #[inline]
    pub fn want(&mut self, table: TableId, key: &[u8], intent: Intent) -> Result<RecordId> {
        let id = self.touch(table, key)?;
        self.has_asked_to_latch |= intent == Intent::Update;
        if intent == Intent::Update || self.accesses[id].write.is_none() {
            self.enqueue(id, intent, Reach::Prove, None);
        }
        Ok(id)
    }

    /// Resolves the keys that have been asked for, unless that means waiting or failing. If it returns
    /// false, the next call must be [`Transaction::fetch`], which goes on from there.
    pub fn fetch_at_once(&mut self, records: &[RecordId]) -> bool {
        if !matches!(self.status, Status::Idle) || self.snapshot.is_some() {
            return false;
        }
        let is_cached = self.cache_use.is_allowed() && self.resolve_from_cache();
        let progress = if is_cached { Ok(None) } else { self.begin_lookups() };
        if matches!(progress, Ok(None)) && !self.has_unloaded(records) {
            return true;
        }
        self.halted_fetch = Some(progress);
        false
    }

    /// Resolves the keys that have been asked for.
    pub async fn fetch(&mut self, records: &[RecordId]) -> Result<()> {
        if self.halted_fetch.is_none() && self.fetch_at_once(records) {
            return Ok(());
        }
        let mut tx = Call::enter(self)?;
        let Some(mut progress) = tx.halted_fetch.take() else {
            let result = tx.fetch_from_snapshot().await;
            return tx.leave(result);
        };
        let result = loop {
            let mut result = match progress {
                Ok(Some(halt)) => tx.finish_lookups(halt).await,
                ended => ended.map(drop),
            };
            for &record in records {
                if result.is_ok() && tx.accesses.unloaded(record).is_some() {
                    result = tx.load_chunks(record).await;
                }
            }
            let Err(error) = result else { break Ok(()) };
            if let Err(error) = tx.carry_over(error).await {
                break Err(error);
            }
            progress = tx.begin_lookups();
        };
        tx.leave(result)
    }

    #[inline]
    pub(super) fn has_unloaded(&self, records: &[RecordId]) -> bool {
        records.iter().any(|&record| self.accesses.unloaded(record).is_some())
    }

    /// Queues a lookup, unless the transaction already has what `intent` needs. `from_leaf` is the
    /// record's address, if a leaf that was just read has given it.
    #[inline]
    pub(super) fn enqueue(
        &mut self,
        id: RecordId,
        intent: Intent,
        reach: Reach,
        from_leaf: Option<Address>,
    ) {
        let intent = if self.coordinator.has_priority() { Intent::Update } else { intent };
        let access = &mut self.accesses[id];
        if let Some(wanted) = &mut access.wanted {
            *wanted = intent.max(*wanted);
            return;
        }
        let step = match (access.state, from_leaf) {
            (State::Found(found), _) if intent == Intent::Update && !found.latched => {
                Step::remembered(found.address)
            }
            (State::Found(_) | State::Absent, _) => return,
            (State::Unknown, Some(address)) => Step::from_leaf(address),
            (State::Unknown, None) => {
                self.coordinator.session().addresses.prefetch(access.hash);
                Step::Cache
            }
        };
        access.wanted = Some(intent);
        self.lookups.push(Lookup::new(id, reach, step));
    }

    /// Runs rounds until no lookup is left.
    pub(super) async fn resolve(&mut self) -> Result<()> {
        match self.begin_lookups()? {
            Some(halt) => self.finish_lookups(halt).await,
            None => Ok(()),
        }
    }

    /// The part of [`Transaction::resolve`] that does not wait.
    #[inline]
    pub(super) fn begin_lookups(&mut self) -> Result<Option<Halt>> {
        let may_unlatch = self.is_manual && self.coordinator.latch_count() == 0;
        let mut waiting = Waiting { may_unlatch, ..Waiting::default() };
        let need = match self.coordinator.is_frozen() && self.wants_latches() {
            true => Some(Need::Thaw),
            false => self.advance_lookups(&mut waiting)?,
        };
        Ok(need.map(|need| Halt { need, may_unlatch, contested: waiting.contested }))
    }

    /// The rest of it.
    pub(super) async fn finish_lookups(&mut self, halt: Halt) -> Result<()> {
        let Halt { mut need, may_unlatch, contested } = halt;
        let mut waiting = Waiting { may_unlatch, contested, ..Waiting::default() };
        loop {
            match need {
                Need::Thaw => self.coordinator.await_thaw().await?,
                Need::Routes => self.find_routes().await?,
                Need::CourteousRound => self.run_courteous_round(&mut waiting).await?,
                Need::Round => Box::pin(self.coordinator.round()).await?,
                Need::Reply => self.coordinator.await_reply().await?,
                Need::Pause => self.wait(&mut waiting).await?,
                Need::Releases => Box::pin(self.coordinator.flush_releases()).await?,
            }
            if matches!(need, Need::Round | Need::Reply) && self.absorb_lookups(&mut waiting)? {
                need = Need::Pause;
                continue;
            }
            let Some(next) = self.advance_lookups(&mut waiting)? else { return Ok(()) };
            need = next;
        }
    }

    /// Runs rounds until no lookup is left, or it needs something first.
    fn advance_lookups(&mut self, waiting: &mut Waiting) -> Result<Option<Need>> {
        while !self.lookups.is_empty() {
            if !self.consult_address_cache() {
                if !self.route_lookups() {
                    return Ok(Some(Need::Routes));
                }
                if self.lookups.is_empty() {
                    break;
                }
            }
            self.check_round_size()?;
            self.post_lookups(waiting);
            if self.coordinator.may_owe_turn() && !planted!("looper-gives-no-turn") {
                return Ok(Some(Need::CourteousRound));
            }
            if self.coordinator.is_yield_due() {
                return Ok(Some(Need::Round));
            }
            if !self.coordinator.post_round()? {
                return Ok(Some(Need::Reply));
            }
            if self.absorb_lookups(waiting)? {
                return Ok(Some(Need::Pause));
            }
        }
        if self.coordinator.is_releasing() {
            return Ok(Some(Need::Releases));
        }
        self.accesses.check_size().map(|()| None)
    }

    fn wants_latches(&self) -> bool {
        self.lookups.iter().any(|lookup| self.accesses[lookup.id].wanted == Some(Intent::Update))
    }

    /// Takes what addresses the cache has, and says whether every lookup now has its record's.
    #[inline]
    fn consult_address_cache(&mut self) -> bool {
        let mut has_all = true;
        for lookup in &mut self.lookups {
            if let Step::Cache = lookup.step {
                let hash = self.accesses[lookup.id].hash;
                if let Some(address) = self.coordinator.session().addresses.get(hash) {
                    self.coordinator.stats.cache_hits += 1;
                    lookup.step = Step::remembered(address);
                } else {
                    self.coordinator.stats.cache_misses += 1;
                    lookup.step =
                        if lookup.reach == Reach::Cache { Step::Done } else { Step::Root };
                }
            }
            has_all &= matches!(lookup.step, Step::Record { .. });
        }
        has_all
    }

    /// Takes each lookup as far down its tree as the cached nodes go, so that each has a node or a
    /// record to read next. Returns false if one needs [`Transaction::find_routes`].
    #[inline(never)]
    fn route_lookups(&mut self) -> bool {
        let mut is_routed = true;
        for at in 0..self.lookups.len() {
            let Lookup { id, step, .. } = self.lookups[at];
            let path = match step {
                Step::Root => self.known_tree(self.accesses[id].table).map(Path::root),
                Step::Node(path) => Some(path),
                Step::PinLeaf => None,
                Step::Done => {
                    self.accesses[id].wanted = None;
                    continue;
                }
                Step::Record { .. } => continue,
                Step::Cache => unreachable!("the cache was asked"),
            };
            is_routed &= path.is_some();
            if let Some(path) = path {
                let seek = Seek::At(self.accesses.key(id));
                self.lookups[at].step = Step::Node(path.descend(&self.coordinator, seek, 0));
            }
        }
        self.lookups.retain(|lookup| !matches!(lookup.step, Step::Done));
        self.node_reads.clear();
        is_routed
    }

    /// Gives a next step to each lookup that needs rounds of its own for that.
    fn find_routes(&mut self) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            for at in 0..self.lookups.len() {
                let Lookup { id, step, .. } = self.lookups[at];
                self.lookups[at].step = match step {
                    Step::Root => Step::Node(Path::root(self.tree(self.accesses[id].table).await?)),
                    Step::PinLeaf => self.pin_leaf(id).await?,
                    step => step,
                };
            }
            Ok(())
        })
    }

    /// Latches the leaf of a key that seemed absent, and returns the key's next step.
    async fn pin_leaf(&mut self, id: RecordId) -> Result<Step> {
        assert!(self.coordinator.has_priority(), "only priority latches what it reads");
        let tree = self.tree(self.accesses[id].table).await?;
        let key = self.accesses.key(id);
        let leaf = tree.leaf(&mut self.coordinator, Seek::At(key)).await?;
        if let Some(address) = leaf.node().find(key) {
            return Ok(Step::from_leaf(address));
        }
        self.note_absent(id, leaf.address, leaf.version);
        Ok(Step::Done)
    }

    /// Pauses for whoever is in the way, if possible with no latch.
    pub(super) fn wait<'a>(&'a mut self, waiting: &'a mut Waiting) -> Boxed<'a, Result<()>> {
        Box::pin(async move {
            if let Some(contested) = waiting.contested.take() {
                return self.queue_for(contested, waiting).await;
            }
            if waiting.may_unlatch && self.coordinator.latch_count() > 0 {
                self.unlatch_records();
                self.coordinator.flush_releases().await?;
            }
            self.leave_limit_if_stalled();
            self.coordinator.pause(&mut waiting.backoff).await?;
            self.ask_for_turns(waiting);
            Ok(())
        })
    }

    /// Only an heir has its turn soon enough to keep its latches, and only while no other lane has that one.
    async fn queue_for(&mut self, contested: Contested, waiting: &mut Waiting) -> Result<()> {
        self.leave_limit();
        let is_near = contested.owner.is_none_or(|owner| self.coordinator.is_in_lane(owner));
        if contested.wanted.role != Role::Heir || !is_near {
            self.unlatch_records();
        }
        loop {
            match self.coordinator.queue_for(contested).await? {
                Turn::Inherited(object) => {
                    return self.absorb_inherited(contested.wanted.address, object, waiting);
                }
                Turn::Try => return Ok(()),
                Turn::LetGo => self.unlatch_records(),
            }
        }
    }

    /// Gives up the latch of every record in the next round, and queues lookups to take them again.
    pub(super) fn unlatch_records(&mut self) {
        self.accesses.ids().for_each(|id| self.unlatch_record(id));
    }

    /// The same for one record, if it is latched.
    pub(super) fn unlatch_record(&mut self, id: RecordId) {
        if let State::Found(found @ Found { latched: true, .. }) = &mut self.accesses[id].state {
            found.latched = false;
            self.coordinator.release(found.address);
            self.enqueue(id, Intent::Update, Reach::Prove, None);
        }
    }
}
