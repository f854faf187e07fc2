//! What simulated clients do, and what must hold whatever happens to them.

mod bank;
mod benchmark;
mod churn;
mod durable;
mod lists;
mod ranges;
mod snapshots;
mod streams;
mod tables;
mod thinned;
mod visitor;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;
use std::time::Duration;

pub(super) use churn::fill_and_empty;
pub(super) use durable::{
    Lives, Tables, audit_folder, judge_folder, judge_stop, rows_of, rows_of_contents,
};
use fastrand::Rng;
pub(super) use lists::watcher;
use pandora::Error;
use pandora_bench::Name;

pub(super) use visitor::Visitor;

use super::compute::Handle;
use crate::history::Transaction;

/// How many operations each client must complete once the faults have ended.
const LAST_OPERATIONS: u32 = 2;

/// What a run has found wrong, if anything.
pub(super) type Verdict = Result<(), String>;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Lists,
    Bank,
    Ranges,
    Churn,
    Thinned,
    Streams,
    Tables,
    Benchmark(Name),
}

/// The workloads of one run.
#[derive(Clone, Debug)]
pub(super) struct Mix {
    kinds: Vec<Kind>,
    /// How many lists and accounts there are. The fewer, the more conflicts.
    keys: u8,
    /// The chance that an operation reads a snapshot.
    snapshots: f32,
}

impl Mix {
    pub(super) fn lists(keys: u8) -> Mix {
        Mix { kinds: vec![Kind::Lists], keys, snapshots: 0.0 }
    }

    pub(super) fn random(rng: &mut Rng) -> Mix {
        let chances = [
            (Kind::Lists, 0.7),
            (Kind::Bank, 0.3),
            (Kind::Ranges, 0.25),
            (Kind::Churn, 0.1),
            (Kind::Thinned, 0.15),
            (Kind::Streams, 0.12),
        ];
        let mut kinds: Vec<Kind> =
            chances.into_iter().filter(|kind| rng.f32() < kind.1).map(|kind| kind.0).collect();
        // Drawn aside, so that the other runs, which tests and planted bugs name by seed, do not depend on it.
        if rng.clone().fork().u8(..8) == 0 {
            kinds.extend([Kind::Tables; 2]);
        }
        if rng.u8(..100) == 0 {
            kinds = vec![Kind::Benchmark(Name::ALL[rng.usize(..Name::ALL.len())])];
        }
        if kinds.is_empty() {
            kinds.push(Kind::Lists);
        }
        Mix { kinds, keys: rng.u8(2..=8), snapshots: [0.004, 0.004, 0.03, 0.15][rng.usize(..4)] }
    }

    /// One or two workloads, on so few keys that most transactions meet.
    pub(super) fn hot(rng: &mut Rng) -> Mix {
        let choices =
            [Kind::Lists, Kind::Lists, Kind::Bank, Kind::Bank, Kind::Ranges, Kind::Streams];
        let mut kinds = Vec::from_iter((0..rng.u8(1..=2)).filter_map(|_| rng.choice(choices)));
        kinds.dedup();
        Mix { kinds, keys: rng.u8(2..=4), snapshots: 0.004 }
    }

    /// With lists, whose survivors can be judged, and with no benchmark, which would miss what is lost.
    pub(super) fn for_archives(mut self) -> Mix {
        self.kinds.retain(|kind| !matches!(kind, Kind::Benchmark(_) | Kind::Lists));
        self.kinds.extend([Kind::Lists, Kind::Lists]);
        self
    }

    /// With nothing but one of the benchmark's workloads.
    pub(super) fn with_only(self, name: Name) -> Mix {
        Mix { kinds: vec![Kind::Benchmark(name)], ..self }
    }

    pub(super) fn needs_room(&self) -> bool {
        matches!(self.kinds[..], [Kind::Benchmark(_)])
    }
}

/// Why an operation failed.
#[derive(Debug)]
pub(super) enum Setback {
    Db(Error),
    /// An invariant does not hold.
    Violation(String),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Setback {
        Setback::Db(error)
    }
}

impl fmt::Display for Setback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Setback::Db(error) => error.fmt(f),
            Setback::Violation(what) => f.write_str(what),
        }
    }
}

pub(super) fn ensure(holds: bool, violation: impl FnOnce() -> String) -> Result<(), Setback> {
    if holds { Ok(()) } else { Err(Setback::Violation(violation())) }
}

/// What all clients have seen. It outlives them.
pub(super) struct Ledger {
    mix: Mix,
    history: RefCell<BTreeMap<(u64, u64), Transaction>>,
    acknowledged: RefCell<benchmark::Acknowledgements>,
    /// Set if the cluster has archives.
    pub(super) lives: Option<Lives>,
    /// The client that pops from the queue whose order is checked.
    sole_consumer: Cell<Option<u32>>,
    operations: Cell<u64>,
    /// How many snapshots have been read to the end, and how many have expired.
    pub(super) snapshots: Cell<u64>,
    pub(super) expiries: Cell<u64>,
    /// How many migrations have succeeded.
    pub(super) migrations: Cell<u64>,
    winding_down: Cell<bool>,
    problem: RefCell<Option<String>>,
    notes: Option<RefCell<Vec<String>>>,
}

impl Ledger {
    pub(super) fn new(mix: Mix, is_durable: bool, traced: bool) -> Ledger {
        let (history, acknowledged, operations, winding_down, problem) = Default::default();
        Ledger {
            mix,
            history,
            acknowledged,
            lives: is_durable.then(Lives::default),
            sole_consumer: Cell::new(None),
            operations,
            snapshots: Cell::new(0),
            expiries: Cell::new(0),
            migrations: Cell::new(0),
            winding_down,
            problem,
            notes: traced.then(RefCell::default),
        }
    }

    fn note(&self, note: fmt::Arguments<'_>) {
        self.notes.iter().for_each(|notes| notes.borrow_mut().push(note.to_string()));
    }

    fn record(&self, txn: &Transaction) {
        self.history.borrow_mut().insert((txn.process, txn.sequence), txn.clone());
    }

    pub(super) fn take_notes(&self) -> Vec<String> {
        self.notes.as_ref().map(RefCell::take).unwrap_or_default()
    }

    pub(super) fn history(&self) -> Vec<Transaction> {
        self.history.borrow().values().cloned().collect()
    }

    pub(super) fn operations(&self) -> u64 {
        self.operations.get()
    }

    pub(super) fn count_operations(&self, count: u64) {
        self.operations.set(self.operations.get() + count);
    }

    pub(super) fn problem(&self) -> Option<String> {
        self.problem.borrow().clone()
    }

    /// Tells the clients that the faults have ended.
    pub(super) fn wind_down(&self) {
        self.winding_down.set(true);
    }

    /// Takes note of how an operation ended, and says whether it got an answer.
    fn judge(&self, client: u32, outcome: Result<(), Setback>) -> bool {
        match outcome {
            Ok(()) => self.count_operations(1),
            Err(Setback::Db(Error::Full)) => {}
            Err(Setback::Db(Error::Expired(_))) => self.expiries.set(self.expiries.get() + 1),
            Err(Setback::Db(error)) if crate::is_excusable(&error) => {
                self.note(format_args!("client {client}: {error}"));
                return false;
            }
            Err(setback) => {
                self.problem.borrow_mut().get_or_insert(format!("client {client}: {setback}"));
            }
        }
        true
    }
}

/// One caller's means.
struct Client {
    handle: Handle,
    ledger: Rc<Ledger>,
    id: u32,
    rng: Rng,
}

pub(super) async fn load(handle: &Handle, ledger: &Ledger) -> Result<(), Setback> {
    // The cluster forms when its first member joins, even one with nothing to load.
    handle.engine.cluster().await?;
    for kind in &ledger.mix.kinds {
        match kind {
            Kind::Lists => drop(lists::open(&handle.db).await?),
            Kind::Bank => bank::load(&handle.db, ledger.mix.keys).await?,
            Kind::Ranges => ranges::load(&handle.db).await?,
            Kind::Churn => {}
            Kind::Thinned => thinned::load(&handle.db).await?,
            Kind::Streams => drop(streams::Streams::open(&handle.db).await?),
            Kind::Tables => tables::load(&handle.db).await?,
            &Kind::Benchmark(name) => benchmark::load(&handle.db, name, ledger).await?,
        }
    }
    Ok(())
}

/// Works until the faults have ended and it has shown that it can get on.
pub(super) async fn client(
    handle: Handle,
    ledger: Rc<Ledger>,
    id: u32,
    rng: Rng,
    think: Duration,
    is_bursty: bool,
) {
    let mut client = Client { handle, ledger: ledger.clone(), id, rng };
    let mut lists = None;
    let mut bank = None;
    let mut ranges = None;
    let mut streams = None;
    let mut handles = tables::Handles::default();
    let mut remaining = LAST_OPERATIONS;
    while remaining > 0 {
        let is_last = ledger.winding_down.get();
        let is_snapshot = client.rng.f32() < ledger.mix.snapshots;
        let outcome = match ledger.mix.kinds[client.rng.usize(..ledger.mix.kinds.len())] {
            Kind::Lists => lists::operate(&mut client, &mut lists, is_snapshot).await,
            _ if is_snapshot => snapshots::operate(&mut client).await,
            Kind::Bank => bank::operate(&mut client, &mut bank).await,
            Kind::Ranges => ranges::operate(&mut client, &mut ranges).await,
            Kind::Churn => churn::operate(&mut client).await,
            Kind::Thinned => thinned::operate(&mut client).await,
            Kind::Streams => streams::operate(&mut client, &mut streams).await,
            Kind::Tables => tables::operate(&mut client, &mut handles).await,
            Kind::Benchmark(name) => benchmark::operate(&mut client, name).await,
        };
        let answered = ledger.judge(id, outcome);
        remaining -= u32::from(answered && is_last);
        let rest = if answered { think } else { think.max(Duration::from_millis(2)) };
        let rest = match is_bursty {
            true => {
                rest - Duration::from_nanos(client.handle.clock.now().0 % rest.as_nanos() as u64)
            }
            false => rest.mul_f32(client.rng.f32().powi(2)),
        };
        client.handle.sleep(rest).await;
    }
}

/// Checks the final state of a quiet cluster.
pub(super) async fn audit(handle: &Handle, ledger: &Ledger) -> Result<(), Setback> {
    snapshots::audit(handle).await?;
    let mut kinds = ledger.mix.kinds.clone();
    kinds.dedup();
    for kind in &kinds {
        match kind {
            Kind::Lists => lists::audit(handle, ledger).await?,
            Kind::Bank => bank::audit(&handle.db, ledger.mix.keys).await?,
            Kind::Ranges => ranges::audit(&handle.db).await?,
            Kind::Churn => churn::audit(handle).await?,
            Kind::Thinned => thinned::audit(&handle.db).await?,
            Kind::Streams => streams::audit(&handle.db).await?,
            Kind::Tables => tables::audit(&handle.db).await?,
            &Kind::Benchmark(name) => benchmark::audit(&handle.db, name, ledger).await?,
        }
    }
    // A latch that is held now may be on its way out. One that a member has lost stays.
    for _ in 0..20 {
        let report = pandora_txn::check(&handle.engine).await?;
        ensure(report.problems.is_empty(), || report.problems.join("\n"))?;
        if report.held_latches == 0 {
            return Ok(());
        }
        handle.sleep(Duration::from_millis(20)).await;
    }
    Err(Setback::Violation("an idle member holds a latch".into()))
}
