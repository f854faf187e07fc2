//! Running a transaction until it commits.

use std::sync::Arc;
use std::time::Duration;

use pandora_control::Time;
use pandora_marks::mark;

use super::commit::Committing;
use super::{Cause, Owner, Tx, Written};
use crate::coordinator::Backoff;
use crate::engine::{Nesting, Stopwatch, yield_now};
use crate::metrics::Traffic;
use crate::{Boxed, Conflict, Cost, Engine, Error, Footprint, Result, Snapshot};

/// Of the first so many attempts, only what they wait for others counts against the time-out. So a slow body
/// gets as far as priority.
const EARLY_ATTEMPTS: u64 = 3;
/// So many attempts may take values from the cache. The second finds there what the first has validated.
const CACHED_ATTEMPTS: u64 = 2;
/// How long to wait for a snapshot before doing without, at most, and as a share of the time-out.
const SNAPSHOT_WAIT: Duration = Duration::from_secs(1);
const SNAPSHOT_WAIT_DIVISOR: u32 = 4;

const NEEDS_ENCLOSING_LATCH: &str = "this transaction is nested in another, and needs a key that \
    the outer one has latched, so it would wait for ever; use the outer transaction's `tx` instead";

/// The attempts at one transaction: [`Attempts::begin`], run the body, [`Attempts::finish`], and
/// again until that says that it has ended.
///
/// Only age makes one differ from the first. Once the transaction is older than the policy's patience, a
/// reader runs on a snapshot, and a writer that has lost twice takes priority.
pub struct Attempts<'a> {
    engine: &'a Arc<Engine>,
    kind: Kind,
    /// Whether it may yet run on a snapshot: it is a user's, has only read, and has not tried one.
    may_use_snapshot: bool,
    /// The transactions in whose bodies this one runs, and which cannot go on until it has ended.
    enclosing: Vec<Owner>,
    /// Whether others have run in its own body, which may need any key that it has not asked to latch.
    pub has_enclosed: bool,
    /// What it has committed, if any transaction encloses it.
    pub written: Vec<Written>,
    /// What has to be on disk once it has ended, if transactions wait for that.
    pub footprint: Option<Footprint>,
    /// `None` until the first conflict.
    retries: Option<Box<Retries>>,
    /// What they have cost so far.
    pub cost: Cost,
    stopwatch: Option<Stopwatch<'a>>,
    /// That of the last attempt, if it was cut short.
    time_of_day_ns: Option<u64>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    User,
    Library,
    /// One of the library's that another waits for, and that waits for none itself.
    Nested,
}

/// What a transaction knows of the attempts that it is one of.
#[derive(Clone, Copy)]
pub(super) struct Attempt {
    /// Whether it would gain nothing by giving up on a latch that stays held, unless it only reads.
    pub(super) is_patient: bool,
    pub(super) may_use_snapshot: bool,
}

/// What the attempts that failed have shown.
#[derive(Default)]
struct Retries {
    backoff: Backoff,
    /// When the first attempt began, and when the latest did.
    born: Time,
    began: Time,
    /// That of the first attempt, by which later ones stand in queues.
    ticket: u64,
    /// How much of the time-out they have used.
    spent: Duration,
    /// The longest that one has taken.
    longest: Duration,
    /// How many have lost to other transactions, from the last that had priority on.
    losses: u32,
    /// How many have given up on a latch that stayed held.
    blocks: u32,
    /// Whether one has met another transaction when the call was old.
    is_old: bool,
    /// The hashes of the hot keys, which later attempts latch as they read them.
    hot_keys: Vec<u64>,
    /// How often they have had slabs retired.
    retirements: u8,
}

/// The end of an attempt that has to wait, from [`Attempts::finish`].
#[must_use]
pub struct Finishing {
    tx: Tx,
    /// `None` if the body has failed.
    commit: Option<Committing>,
}

impl<'a> Attempts<'a> {
    /// Before the first attempt at a user's transaction, which is run from the bodies of the `enclosing` ones.
    #[inline]
    pub fn within(engine: &'a Arc<Engine>, enclosing: Vec<Owner>) -> Attempts<'a> {
        Attempts { enclosing, ..Attempts::new(engine, Kind::User) }
    }

    #[inline]
    pub(crate) fn new(engine: &'a Arc<Engine>, kind: Kind) -> Attempts<'a> {
        Attempts {
            engine,
            kind,
            may_use_snapshot: kind == Kind::User,
            enclosing: Vec::new(),
            has_enclosed: false,
            written: Vec::new(),
            footprint: None,
            retries: None,
            cost: Cost::default(),
            stopwatch: None,
            time_of_day_ns: None,
        }
    }

    /// Begins an attempt, unless that means waiting or letting other tasks run.
    #[inline]
    pub fn try_begin(&mut self) -> Option<Tx> {
        if self.retries.is_some() || self.kind == Kind::Nested {
            return None;
        }
        Tx::try_attach(self.engine).map(|tx| self.configure(tx))
    }

    /// Begins an attempt, after the thread's other tasks have had their turn.
    pub fn begin(&mut self) -> Boxed<'_, Result<Tx>> {
        Box::pin(async move {
            if let Some(tx) = self.try_snapshot().await? {
                return Ok(self.configure(tx));
            }
            let nesting = if self.kind == Kind::Nested { Nesting::Nested } else { Nesting::Outer };
            if nesting == Nesting::Outer {
                yield_now().await;
            }
            let tx = Tx::await_slot(self.engine, nesting).await?;
            let mut tx = self.configure(tx);
            if let Some(retries) = &mut self.retries {
                // An error is kept for the body's first call, so that it is retried as any other is.
                if let Err(error) = retries.prepare(&mut tx).await {
                    tx.fail(error);
                }
            }
            Ok(tx)
        })
    }

    #[inline]
    fn configure(&mut self, mut tx: Tx) -> Tx {
        self.cost.attempts += 1;
        tx.rerun.time_of_day_ns = self.time_of_day_ns.take();
        let is_patient = self.enclosing.is_empty();
        tx.attempt = Some(Attempt { is_patient, may_use_snapshot: self.may_use_snapshot });
        if self.kind == Kind::User {
            if self.cost.attempts == 1 {
                self.stopwatch = self.engine.lanes[tx.lane().index()].time_call();
            }
            // What it inherits is not committed yet, and a nested transaction could store that.
            if !self.has_enclosed {
                tx.coordinator.allow_inheriting();
            }
            if self.cost.attempts <= CACHED_ATTEMPTS {
                tx.allow_cache();
            }
        }
        tx
    }

    /// Begins an attempt on a snapshot, if one is due and can be had.
    async fn try_snapshot(&mut self) -> Result<Option<Tx>> {
        let is_due = self.retries.as_ref().is_some_and(|retries| retries.is_old);
        if !is_due || !std::mem::take(&mut self.may_use_snapshot) {
            return Ok(None);
        }
        let timeout = self.engine.shared.settings.timeout;
        let patience = SNAPSHOT_WAIT.min(timeout / SNAPSHOT_WAIT_DIVISOR);
        let Ok(snapshot) = Snapshot::open_within(self.engine, patience).await else {
            return Ok(None);
        };
        mark!("retry-on-snapshot");
        Tx::reading(&snapshot).await.map(Some)
    }

    /// Commits if the body `succeeded`, and otherwise checks that it failed on consistent reads. Returns
    /// nothing if it has committed, and otherwise what remains to be done.
    #[inline]
    pub fn finish(&mut self, mut tx: Tx, succeeded: bool) -> Option<Finishing> {
        let commit = if succeeded { tx.start_commit() } else { None };
        if succeeded && commit.is_none() {
            self.count_cost(&tx);
            self.note_success(&tx, true);
            return None;
        }
        Some(Finishing { tx, commit })
    }

    #[inline]
    fn count_cost(&mut self, tx: &Tx) {
        self.cost.round_trips += tx.coordinator.stats.round_trips;
        self.cost.count(tx.coordinator.stats.traffic());
        self.cost.count(Traffic::of_unlatches(tx.coordinator.latch_count()));
    }

    #[inline]
    fn note_success(&mut self, tx: &Tx, has_committed: bool) {
        if has_committed && !self.enclosing.is_empty() {
            self.written = tx.written();
        }
        if self.engine.syncs_commits() {
            self.footprint = Some(tx.footprint(has_committed));
        }
    }

    /// Learns from an attempt that has ended in `conflict`, and pauses. Fails if there is to be no other.
    fn back_off(&mut self, mut tx: Tx, conflict: Conflict) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            self.cost.conflicts.count(conflict);
            self.may_use_snapshot &= tx.only_reads();
            let engine = self.engine;
            let cause = tx.cause();
            let (born, ticket) = (tx.coordinator.began(), tx.coordinator.ticket());
            let first = || Box::new(Retries { born, began: born, ticket, ..Retries::default() });
            let retries = self.retries.get_or_insert_with(first);
            if let Cause::LeftSnapshot = cause {
                // That was no fault of the body's, nor of a rival's, so its time does not count.
                return Ok(());
            }
            retries.learn_from(&tx, self.cost.attempts <= EARLY_ATTEMPTS, self.has_enclosed);
            let lane = tx.lane().clone();
            let mut rng = tx.coordinator.rng.fork();
            let is_sweep = tx.trees.dropped.is_some();
            drop(tx);

            let is_overdue = retries.spent >= engine.shared.settings.timeout;
            match cause {
                _ if matches!(conflict, Conflict::TimedOut(_)) => return Err(conflict.into()),
                // What priority has latched goes by itself, once its holder has been idle for a while.
                Cause::Blocked { holder, .. }
                    if !holder.has_priority() && self.enclosing.contains(&Owner(holder)) =>
                {
                    return Err(Error::Usage(NEEDS_ENCLOSING_LATCH.into()));
                }
                Cause::Blocked { holder, .. } if is_overdue => {
                    return Err(engine.blame(holder.process(), retries.spent));
                }
                Cause::Cluster | Cause::RoomMade if is_overdue => {
                    let reason = engine.shared.explain(None, &conflict.to_string());
                    return Err(Error::Unavailable(reason));
                }
                _ if is_overdue => return Err(conflict.into()),
                // Whoever has a latch in a dropped table may be idle, and is bound to abort unless it is another
                // sweep. Recalls come ever more seldom, or two slow sweeps would abort each other for ever.
                Cause::Blocked { address, .. } if is_sweep && retries.blocks.is_power_of_two() => {
                    mark!("sweep-recalls-latch");
                    let position = address.position();
                    engine.recall(&std::iter::once(position..position + 1).collect()).await?;
                }
                _ => {}
            }
            let paused_at = engine.now();
            retries.backoff.pause(&lane, &mut rng).await?;
            retries.spent += engine.now() - paused_at;
            Ok(())
        })
    }
}

impl Retries {
    /// Takes in an attempt that has failed.
    fn learn_from(&mut self, tx: &Tx, is_early: bool, has_enclosed: bool) {
        let coordinator = &tx.coordinator;
        let policy = coordinator.policy();
        let now = tx.engine().now();
        let took = now - self.began;
        self.longest = self.longest.max(took);
        self.spent += if is_early { coordinator.waited() } else { took };
        self.backoff.discount(coordinator.waited());
        self.retirements = tx.plan.retirements;
        let cause = tx.cause();
        self.blocks += u32::from(matches!(cause, Cause::Blocked { .. }));
        if let Cause::Lost { .. } | Cause::Blocked { .. } = cause {
            self.is_old |= now - self.born >= policy.patience;
            // What priority could not get past is to be waited for with nothing, in one attempt.
            let is_loss = matches!(cause, Cause::Lost { .. });
            self.losses =
                if coordinator.has_priority() { 1 } else { self.losses + u32::from(is_loss) };
        }
        match cause {
            _ if has_enclosed || took >= coordinator.waited() + policy.grace => {
                self.hot_keys.clear()
            }
            Cause::Lost { hot_key: Some(key) } => {
                // Latching one key serves many transactions at once, so it is tried before priority.
                if self.hot_keys.is_empty() {
                    self.losses = self.losses.min(1);
                }
                self.hot_keys.push(key);
            }
            _ => {}
        }
    }

    /// Passes on to a new attempt what the earlier ones have shown.
    async fn prepare(&mut self, tx: &mut Tx) -> Result<()> {
        self.began = tx.engine().now();
        tx.coordinator.inherit_wait(self.spent);
        tx.coordinator.inherit_seniority(self.ticket)?;
        tx.inherit_retirements(self.retirements);
        let grace = 2 * tx.coordinator.policy().grace;
        if self.is_old && self.losses > 1 {
            // A body that is always slow must get through, so it may take as long as it has before.
            tx.coordinator.seek_priority(grace.max(2 * self.longest)).await?;
        }
        if !self.hot_keys.is_empty() && !tx.coordinator.has_priority() {
            mark!("retry-latches-hot-key");
            tx.hot_keys.clone_from(&self.hot_keys);
            tx.coordinator.limit_idleness(grace)?;
        }
        Ok(())
    }
}

impl Finishing {
    /// Returns false if the transaction must run again.
    pub async fn wait(self, attempts: &mut Attempts<'_>) -> Result<bool> {
        let Finishing { mut tx, commit } = self;
        let is_cut_short = tx.take_up_if_cut_short();
        let commits = commit.is_some() || is_cut_short || tx.keep_only_lasting_writes();
        let result = match commit {
            Some(commit) => commit.wait(&mut tx).await,
            None if commits => Box::pin(tx.try_commit()).await,
            None => tx.confirm_failure().await,
        };
        attempts.count_cost(&tx);
        match result {
            Ok(()) => {
                attempts.note_success(&tx, commits);
                attempts.time_of_day_ns = tx.rerun.time_of_day_ns.filter(|_| is_cut_short);
                Ok(!is_cut_short)
            }
            Err(Error::Conflict(conflict)) => attempts.back_off(tx, conflict).await.map(|()| false),
            Err(error) => Err(error),
        }
    }
}

/// Runs `$body`, which may use `?`, as the transaction `$tx` until it commits or fails. It is a
/// macro because a future that calls an async closure cannot be shown to be `Send`.
macro_rules! transact {
    (as $kind:ident, $engine:expr, |$tx:ident| $body:expr) => {
        async {
            let mut attempts = $crate::Attempts::new($engine, $crate::tx::Kind::$kind);
            loop {
                let mut $tx = match attempts.try_begin() {
                    Some(tx) => tx,
                    None => attempts.begin().await?,
                };
                let result: $crate::Result<_> = async { $body }.await;
                if let Err(error) = &result {
                    $tx.note_error(error);
                }
                let Some(finishing) = attempts.finish($tx, result.is_ok()) else { return result };
                if finishing.wait(&mut attempts).await? {
                    return result;
                }
            }
        }
    };
    ($engine:expr, |$tx:ident| $body:expr) => {
        $crate::tx::transact!(as Library, $engine, |$tx| $body)
    };
}
pub(crate) use transact;
