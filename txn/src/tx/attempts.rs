//! Running a transaction until it commits.

use std::sync::Arc;
use std::time::Duration;

use pandora_control::Time;
use pandora_marks::{mark, planted};

use super::{Owner, Tx, Written};
use crate::coordinator::{BRIEFLY, Backoff, Obstacle, Vigil};
use crate::{Boxed, Conflict, Cost, Engine, Error, Footprint, Result, Snapshot};

/// After this many conflicts a transaction asks for priority: the one latch, cluster-wide, whose
/// holder latches all that it reads and waits where others abort. One that has only read tries a
/// snapshot first.
const CONFLICTS_BEFORE_PRIORITY: u64 = 10;
/// It asks sooner if it has been retrying for this long, or slow attempts would use up its time-out.
const DELAY_BEFORE_PRIORITY: Duration = Duration::from_millis(100);
/// How long to wait for priority before trying once more without. Its holder may be stuck behind a
/// latch that has nothing to do with this transaction.
const PRIORITY_WAIT: Duration = Duration::from_millis(20);
/// Of the first so many attempts, only what they wait for others counts against the time-out.
const EARLY_ATTEMPTS: u64 = 3;
/// So many attempts may take values from the cache. The second finds there what the first has validated.
const CACHED_ATTEMPTS: u64 = 2;
/// The least time for which the holder of priority may be idle.
const LEAST_GRACE: Duration = Duration::from_millis(20);
/// How long to wait for a snapshot before doing without, at most, and as a share of the time-out.
const SNAPSHOT_WAIT: Duration = Duration::from_secs(1);
const SNAPSHOT_WAIT_DIVISOR: u32 = 4;

const NEEDS_ENCLOSING_LATCH: &str = "this transaction is nested in another, and needs a key that \
    the outer one has latched, so it would wait for ever; use the outer transaction's `tx` instead";

/// The attempts at one transaction: [`Attempts::begin`], run the body, [`Attempts::finish`], and
/// again until that returns true.
pub struct Attempts<'a> {
    engine: &'a Arc<Engine>,
    nested: bool,
    /// Whether it is a user's, and not one of the library's own.
    is_users: bool,
    /// Whether it may yet run on a snapshot: it is a user's, has only read, and has not tried one.
    may_use_snapshot: bool,
    /// The transactions in whose bodies this one runs, and which cannot go on until it has ended.
    enclosing: &'a [Owner],
    /// What it has committed, if there are any such.
    pub written: Vec<Written>,
    /// What has to be on disk once it has ended, if transactions wait for that.
    pub footprint: Option<Footprint>,
    /// `None` until the first conflict.
    retries: Option<Box<Retries>>,
    /// What they have cost so far.
    pub cost: Cost,
}

/// What the attempts that failed have shown.
#[derive(Default)]
struct Retries {
    backoff: Backoff,
    vigil: Vigil,
    /// When the latest attempt began. The first reads no clock.
    began: Option<Time>,
    /// The longest that an attempt has taken.
    longest: Duration,
    /// How long the early attempts waited for their turn. In a crowded lane all do, and if that
    /// earned priority, they would all queue for it instead.
    queued_early: Duration,
    /// The latch that ended the latest attempt, if one did.
    obstacle: Option<Obstacle>,
    /// How often they have had slabs retired.
    retirements: u8,
    /// Whether the next is to run on a snapshot, if it may.
    wants_snapshot: bool,
}

impl Retries {
    /// Whether to stop trying in the ordinary way.
    fn is_starving(&self, cost: &Cost) -> bool {
        let losses = cost.conflicts.total() - cost.conflicts.reconfigured;
        let delay = self.vigil.waited - self.queued_early;
        let is_delayed = delay.max(self.longest) >= DELAY_BEFORE_PRIORITY;
        losses >= CONFLICTS_BEFORE_PRIORITY || (losses > 1 && is_delayed)
    }
}

impl<'a> Attempts<'a> {
    /// Before the first attempt at one of the library's own transactions.
    pub(crate) fn new(engine: &'a Arc<Engine>) -> Attempts<'a> {
        Attempts { is_users: false, may_use_snapshot: false, ..Attempts::within(engine, &[]) }
    }

    /// The same for a user's, which is run from the bodies of the `enclosing` ones.
    #[inline]
    pub fn within(engine: &'a Arc<Engine>, enclosing: &'a [Owner]) -> Attempts<'a> {
        Attempts {
            engine,
            nested: false,
            is_users: true,
            may_use_snapshot: true,
            enclosing,
            written: Vec::new(),
            footprint: None,
            retries: None,
            cost: Cost::default(),
        }
    }

    /// The same for a transaction that another waits for, and that waits for none itself.
    pub(crate) fn nested(engine: &'a Arc<Engine>) -> Attempts<'a> {
        Attempts { nested: true, ..Attempts::new(engine) }
    }

    /// Begins an attempt.
    pub async fn begin(&mut self) -> Result<Tx> {
        match self.begin_at_once() {
            Some(tx) => Ok(tx),
            None => self.begin_in_turn().await,
        }
    }

    /// The half of [`Attempts::begin`] that does not wait. If it returns `None`, the next call must be
    /// [`Attempts::begin_in_turn`].
    #[inline]
    pub fn begin_at_once(&mut self) -> Option<Tx> {
        self.cost.attempts += 1;
        let tx = match &self.retries {
            _ if self.nested => None,
            None => Tx::try_first_attempt(self.engine),
            // Priority takes two conflicts at least.
            Some(retries) if retries.retirements > 0 || retries.wants_snapshot => None,
            Some(retries) if self.cost.attempts == 2 && retries.vigil.waited < BRIEFLY => {
                Tx::try_attempt(self.engine)
            }
            Some(_) => None,
        };
        tx.map(|tx| self.configure(tx))
    }

    #[inline]
    fn configure(&self, mut tx: Tx) -> Tx {
        if self.is_users {
            tx.coordinator.allow_inheriting();
        }
        if self.is_users && self.cost.attempts <= CACHED_ATTEMPTS {
            tx.allow_cache();
        }
        tx
    }

    /// The other half.
    pub fn begin_in_turn(&mut self) -> Boxed<'_, Result<Tx>> {
        Box::pin(async move {
            if let Some(tx) = self.try_snapshot().await? {
                return Ok(tx);
            }
            let tx = match self.nested {
                true => Tx::begin_nested(self.engine).await?,
                false if self.retries.is_none() => Tx::await_first_attempt(self.engine).await?,
                false => Tx::await_attempt(self.engine).await?,
            };
            let mut tx = self.configure(tx);
            let Some(retries) = &mut self.retries else { return Ok(tx) };
            // The wait for its turn is part of the retrying, but says nothing of the body.
            let now = self.engine.shared.host.now();
            let queued = retries.began.replace(now).map_or(Duration::ZERO, |at| now - at);
            retries.vigil.waited += queued;
            if self.cost.attempts <= EARLY_ATTEMPTS + 1 {
                retries.queued_early += queued;
            }
            tx.coordinator.inherit_wait(retries.vigil.waited);
            tx.inherit_retirements(retries.retirements);
            if retries.is_starving(&self.cost) {
                // A body that is always slow must get through, so it may take as long as it has before.
                let grace = LEAST_GRACE.max(2 * retries.longest);
                // An error is kept for the body's first call, so that it is retried as any other is.
                if let Err(error) = tx.coordinator.seek_priority(PRIORITY_WAIT, grace).await {
                    tx.fail(error);
                }
            }
            Ok(tx)
        })
    }

    /// Begins an attempt on a snapshot, if one is due and can be had.
    async fn try_snapshot(&mut self) -> Result<Option<Tx>> {
        let Some(retries) = &mut self.retries else { return Ok(None) };
        let is_due = std::mem::take(&mut retries.wants_snapshot) || retries.is_starving(&self.cost);
        if !is_due || !std::mem::take(&mut self.may_use_snapshot) {
            return Ok(None);
        }
        let timeout = self.engine.shared.settings.timeout;
        let patience = SNAPSHOT_WAIT.min(timeout / SNAPSHOT_WAIT_DIVISOR);
        let Ok(snapshot) = Snapshot::open_within(self.engine, patience).await else {
            return Ok(None);
        };
        mark!("retry-on-snapshot");
        let mut tx = Tx::reading(&snapshot).await?;
        tx.is_manual = false;
        Ok(Some(tx))
    }

    /// [`Attempts::finish`] for a body that has succeeded, unless that means waiting or failing. If it returns
    /// false, the next call must be that.
    #[inline]
    pub fn finish_at_once(&mut self, tx: &mut Tx) -> bool {
        let has_committed = tx.commit_at_once();
        if has_committed {
            self.count_cost(tx);
            self.note_success(tx, true);
        }
        has_committed
    }

    /// Commits if the body `succeeded`, and otherwise checks that it failed on consistent reads.
    /// Returns false if it must run again.
    pub async fn finish(&mut self, mut tx: Tx, succeeded: bool) -> Result<bool> {
        let result = if succeeded { tx.try_commit().await } else { tx.confirm_failure().await };
        self.count_cost(&tx);
        match result {
            Ok(()) => {
                self.note_success(&tx, succeeded);
                Ok(true)
            }
            Err(Error::Conflict(conflict)) => self.back_off(tx, conflict).await.map(|()| false),
            Err(error) => Err(error),
        }
    }

    #[inline]
    fn count_cost(&mut self, tx: &Tx) {
        self.cost.round_trips += tx.coordinator.stats.round_trips;
        self.cost.verbs += tx.coordinator.stats.verbs + tx.coordinator.latch_count() as u64;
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

    fn back_off(&mut self, mut tx: Tx, conflict: Conflict) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            self.cost.conflicts.count(conflict);
            let lane = tx.lane().clone();
            let mut rng = tx.coordinator.rng.fork();
            let waited = tx.coordinator.waited();
            let obstacle = tx.coordinator.take_obstacle().filter(|_| conflict == Conflict::Latched);
            let is_stuck = tx.coordinator.has_priority()
                && obstacle.is_some_and(|it| it.is_stuck(self.engine));
            let is_sweep = tx.dropped_tree.is_some();
            let retirements = tx.plan.retirements;
            let is_slow = tx.coordinator.age() >= DELAY_BEFORE_PRIORITY;
            self.may_use_snapshot &= tx.only_reads();
            if tx.snapshot.is_some() {
                // That was no fault of the body's, nor of a rival's, so its time does not count.
                let retries = self.retries.as_mut().expect("a snapshot comes after a conflict");
                retries.began = Some(self.engine.now());
                return Ok(());
            }
            drop(tx);
            // What priority has latched goes by itself, once its holder has been idle for a while.
            let owner = obstacle.map(|obstacle| obstacle.holder()).filter(|o| !o.has_priority());
            if owner.is_some_and(|owner| self.enclosing.contains(&Owner(owner))) {
                return Err(Error::Usage(NEEDS_ENCLOSING_LATCH.into()));
            }

            let host = &lane.shared.host;
            let retries = self.retries.get_or_insert_default();
            let took = retries.began.map_or(Duration::ZERO, |began| host.now() - began);
            retries.longest = retries.longest.max(took);
            retries.retirements = retirements;
            retries.vigil.lead = took.saturating_sub(waited);
            // A slow body gets as far as priority before its own time counts.
            let is_early = self.cost.attempts <= EARLY_ATTEMPTS;
            retries.vigil.waited += if is_early { waited } else { took };
            let is_repeated = std::mem::replace(&mut retries.obstacle, obstacle) == obstacle;
            let stays_held = is_stuck || waited >= BRIEFLY || (is_repeated && !is_early);
            let is_blocked = stays_held && obstacle.is_some();
            if self.may_use_snapshot
                && (is_blocked || (is_slow && conflict != Conflict::Reconfigured))
            {
                retries.wants_snapshot = true;
                retries.began = Some(host.now());
                return Ok(());
            }
            let is_overdue = retries.vigil.waited >= lane.shared.settings.timeout;
            if is_overdue || matches!(conflict, Conflict::TimedOut(_)) {
                return Err(match (conflict, obstacle) {
                    (_, Some(obstacle)) => retries.vigil.blame(self.engine, obstacle),
                    (Conflict::Reconfigured, _) => {
                        Error::Unavailable(lane.shared.explain(None, &conflict.to_string()))
                    }
                    _ => conflict.into(),
                });
            }

            if let Some(obstacle) = obstacle.filter(|_| stays_held)
                && !planted!("waiter-keeps-latches")
            {
                // Whoever has a latch in a dropped table is bound to abort, but may be idle.
                if is_sweep && (is_stuck || waited >= BRIEFLY) {
                    mark!("sweep-recalls-latch");
                    obstacle.recall(self.engine).await?;
                }
                retries.vigil.outwait(self.engine, obstacle, waited, &mut rng).await?;
            }
            let paused_at = host.now();
            retries.backoff.pause(&lane, &mut rng).await?;
            let now = host.now();
            retries.vigil.waited += now - paused_at;
            retries.began = Some(now);
            Ok(())
        })
    }
}

/// Runs `$body`, which may use `?`, as the transaction `$tx` until it commits or fails. It is a
/// macro because a future that calls an async closure cannot be shown to be `Send`.
macro_rules! transact {
    (as $kind:ident, $engine:expr, |$tx:ident| $body:expr) => {
        async {
            let mut attempts = $crate::Attempts::$kind($engine);
            loop {
                let mut $tx = attempts.begin().await?;
                let result: $crate::Result<_> = async { $body }.await;
                if let Err(error) = &result {
                    $tx.note_error(error);
                }
                if attempts.finish($tx, result.is_ok()).await? {
                    return result;
                }
            }
        }
    };
    ($engine:expr, |$tx:ident| $body:expr) => {
        $crate::tx::transact!(as new, $engine, |$tx| $body)
    };
}
pub(crate) use transact;
