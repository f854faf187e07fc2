//! Reading and latching records: any number of keys, one round trip for each level that is not cached.
//!
//! [`Transaction::advance_lookups`] is the loop. It never waits: it runs for as long as its rounds are over at
//! once, and then says what it needs. So on a direct port no future is made. What one round does for one
//! key is in `lookup`.

use std::sync::Arc;

use super::lookup::{Lookup, Reach, Step, Waiting};
use super::{Attempt, Call, Found, Intent, RecordId, State, Status, Transaction};
use crate::coordinator::{LatchWait, Obstacle, Turn};
use crate::engine::{Guarded, Lane, Role, Stake};
use crate::object::Latch;
use crate::tree::{Path, Seek};
use crate::{Address, Boxed, Conflict, Error, Result, TableId};

/// What lookups must wait for.
#[derive(Clone, Copy)]
enum Need {
    /// The end of a pause of all writers.
    Thaw,
    /// The root of a table, or the latch of a leaf.
    Routes,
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
    obstacle: Option<(RecordId, Obstacle)>,
}

/// The rest of a fetch that has to wait or has failed, from [`Transaction::start_fetch`]. To drop it is to cancel
/// the call, which aborts the transaction.
#[must_use]
pub struct Fetching<'a> {
    tx: Result<Call<'a>>,
    records: &'a [RecordId],
    progress: Result<Option<Halt>>,
}

impl Fetching<'_> {
    /// The lane that it waits in, unless the transaction has failed.
    pub fn lane(&self) -> Result<Arc<Lane>> {
        self.tx.as_ref().map(|tx| tx.lane().clone()).map_err(Error::clone)
    }

    /// Goes on to the end.
    pub async fn wait(self) -> Result<()> {
        let Fetching { tx, records, mut progress } = self;
        let mut tx = tx?;
        if tx.past.is_some() {
            let result = tx.fetch_from_past().await;
            return tx.leave_past(result);
        }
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
        tx.leave(result)?;
        tx.settle_additions(records)
    }
}

impl Transaction {
    /// Asks for a key. [`Transaction::fetch`] gets all that have been asked for.
    #[inline]
    pub fn want(&mut self, table: TableId, key: &[u8], intent: Intent) -> Result<RecordId> {
        let id = self.touch(table, key)?;
        self.reads.has_asked_to_latch |= intent == Intent::Update;
        let access = &self.accesses[id];
        let intent = if self.hot_keys.contains(&access.hash) { Intent::Update } else { intent };
        if intent == Intent::Update || access.write.is_none() || self.additions.get(id).is_some() {
            self.enqueue(id, intent, Reach::Prove, None);
        }
        Ok(id)
    }

    /// Resolves the keys that have been asked for, and loads the values of `records`.
    pub async fn fetch(&mut self, records: &[RecordId]) -> Result<()> {
        match self.start_fetch(records) {
            Some(fetching) => fetching.wait().await,
            None => Ok(()),
        }
    }

    /// The same as far as that takes no waiting. Returns what remains, if anything does.
    #[inline]
    pub fn start_fetch<'a>(&'a mut self, records: &'a [RecordId]) -> Option<Fetching<'a>> {
        let progress = self.fetch_while_direct(records)?;
        Some(Fetching { tx: Call::enter(self), records, progress })
    }

    /// Returns `None` if it is done, and otherwise how far it has come.
    fn fetch_while_direct(&mut self, records: &[RecordId]) -> Option<Result<Option<Halt>>> {
        if !matches!(self.status, Status::Idle) || self.past.is_some() {
            return Some(Ok(None));
        }
        let is_cached = self.reads.cache_use.is_allowed() && self.resolve_from_cache();
        let progress = if is_cached { Ok(None) } else { self.begin_lookups() };
        let is_done = matches!(progress, Ok(None)) && self.additions.is_empty();
        (!is_done || self.has_unloaded(records)).then_some(progress)
    }

    fn fetch_from_past(&mut self) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            self.check_fit_for_snapshot()?;
            let ids = Vec::from_iter(self.lookups.drain(..).map(|lookup| lookup.id));
            let past = self.past.as_mut().expect("it reads a snapshot");
            past.fetch(&mut self.accesses, &ids).await
        })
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
        let may_unlatch = self.is_manual() && self.coordinator.latch_count() == 0;
        let mut waiting = Waiting { may_unlatch, ..Waiting::default() };
        let need = match self.coordinator.is_frozen() && self.wants_latches() {
            true => Some(Need::Thaw),
            false => self.advance_lookups(&mut waiting)?,
        };
        Ok(need.map(|need| Halt { need, may_unlatch, obstacle: waiting.obstacle }))
    }

    /// The rest of it.
    pub(super) async fn finish_lookups(&mut self, halt: Halt) -> Result<()> {
        let Halt { mut need, may_unlatch, obstacle } = halt;
        let mut waiting = Waiting { may_unlatch, obstacle, ..Waiting::default() };
        loop {
            match need {
                Need::Thaw => self.coordinator.await_thaw().await?,
                Need::Routes => self.find_routes().await?,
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
            self.post_lookups();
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

    /// Waits for whoever is in the way.
    fn wait<'a>(&'a mut self, waiting: &'a mut Waiting) -> Boxed<'a, Result<()>> {
        Box::pin(async move {
            match waiting.obstacle.take() {
                Some((id, obstacle)) => self.await_record(id, obstacle, waiting).await,
                None => self.coordinator.pause(&mut waiting.backoff).await,
            }
        })
    }

    /// Waits for the latch of one record, and meanwhile posts nothing for the other lookups.
    async fn await_record(
        &mut self,
        id: RecordId,
        obstacle: Obstacle,
        waiting: &mut Waiting,
    ) -> Result<()> {
        self.count_wait(id);
        let is_read = self.accesses[id].wanted == Some(Intent::Read);
        let role = if is_read { Role::Reader } else { self.coordinator.writers_role() };
        let mut wait = LatchWait::new(obstacle, role, Guarded::Record);
        wait.is_last = self.lookups.len() == 1;
        let turn = loop {
            let stake = self.coordinator.stake(self.least_stake());
            match self.coordinator.await_turn(&mut wait, stake).await? {
                Turn::Seen(object, outcome) => {
                    self.absorb_awaited(id, object, outcome, waiting)?;
                    if waiting.obstacle.take().is_none() {
                        waiting.has_had_turn = true;
                        let is_done = is_read && self.accesses[id].wanted.is_none();
                        self.reads.awaited =
                            is_done.then_some((id, self.coordinator.stats.round_trips));
                        return Ok(());
                    }
                }
                Turn::Resume => return Ok(()),
                Turn::LetGo if self.may_let_go(waiting) => self.unlatch_records(),
                turn => break turn,
            }
        };
        self.coordinator.stop_bidding();
        match turn {
            // The owner may yet abort, and validation will tell.
            _ if is_read && self.is_manual() => waiting.reads_latched = true,
            Turn::GiveUp => {
                let owner = wait.obstacle.owner.unwrap_or(Latch::FREE);
                return Err(self.give_up_on(obstacle.address, owner));
            }
            _ => return Err(Conflict::Latched.into()),
        }
        Ok(())
    }

    /// What it stakes by waiting for a record with no latch.
    pub(super) fn least_stake(&self) -> Stake {
        let has_way_round = |attempt: Attempt| {
            let can_recall = self.trees.dropped.is_some();
            !attempt.is_patient || can_recall || (attempt.may_use_snapshot && self.only_reads())
        };
        if self.attempt.is_none_or(has_way_round) { Stake::Time } else { Stake::Nothing }
    }

    /// A manual transaction was promised the latches of its earlier calls. Any other does better to run again
    /// if it keeps having to release one latch for another, since that leads to priority.
    fn may_let_go(&self, waiting: &Waiting) -> bool {
        let is_old = self.coordinator.waited() >= self.coordinator.policy().patience;
        if self.is_manual() { waiting.may_unlatch } else { !(waiting.has_had_turn && is_old) }
    }

    /// Gives up the latch of every record in the next round, and queues lookups to take them again.
    pub(super) fn unlatch_records(&mut self) {
        for id in self.accesses.ids() {
            if let State::Found(found @ Found { latched: true, .. }) = &mut self.accesses[id].state
            {
                found.latched = false;
                self.coordinator.release(found.address);
                self.enqueue(id, Intent::Update, Reach::Prove, None);
            }
        }
    }
}
