//! Which verbs stand for a transaction.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::error::ensure;
use crate::workload::smallbank::{Action, Request};
use crate::{Result, SmallBank, Summary, Workload};

pub const RECORD_BYTES: u32 = 64;
/// All but the latch.
pub const IMAGE_BYTES: u32 = RECORD_BYTES - 8;
const LOG_HEADER_BYTES: u32 = 48;
/// The share of SmallBank's payments that, in the steady state, find too little money.
const REFUSED_PERCENT: u8 = 50;
/// How many scripts stand for a measured profile.
const SAMPLES: f64 = 200.0;

/// The transactions whose verbs are posted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Profile {
    /// SmallBank's very verbs, in its batches.
    SmallBank,
    /// As many verbs and round trips as a workload's run measured, each verb a READ of one line.
    /// No cheaper verbs would do, so this bounds the workload from above.
    Measured(String, Vec<Measured>),
}

/// One type of transaction in a measured profile.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Measured {
    name: String,
    share: f64,
    round_trips: f64,
    verbs: f64,
}

/// One verb. Most name one of the transaction's three records.
#[derive(Clone, Copy)]
pub enum Step {
    Latch(usize),
    Read(usize),
    Validate(usize),
    Log { replica: usize, bytes: u32 },
    Apply { record: usize, replica: usize },
    Unlatch(usize),
    ReadAny,
}

/// The rounds of one transaction.
pub struct Script {
    pub kind: usize,
    pub rounds: Vec<Vec<Step>>,
    /// After so many rounds the caller has its answer, and begins its next transaction.
    pub round_trips: usize,
    pub verbs: usize,
    pub refused: bool,
    /// What is worth prefetching: a record, its replica, and whether it is written there.
    pub lines: Vec<(usize, usize, bool)>,
    /// How many of its steps are [`Step::ReadAny`], which are worth it too.
    pub reads_of_any: usize,
}

impl Script {
    fn new(
        kind: usize,
        mut rounds: Vec<Vec<Step>>,
        later: Vec<Vec<Step>>,
        refused: bool,
    ) -> Script {
        rounds.retain(|round| !round.is_empty());
        let round_trips = rounds.len();
        rounds.extend(later.into_iter().filter(|round| !round.is_empty()));
        let line = |step: &Step| match *step {
            Step::Latch(record) => Some((record, 0, true)),
            Step::Validate(record) => Some((record, 0, false)),
            Step::Apply { record, replica } if replica > 0 => Some((record, replica, true)),
            _ => None,
        };
        let lines = rounds.iter().flatten().filter_map(line).collect();
        Script {
            kind,
            verbs: rounds.iter().map(Vec::len).sum(),
            reads_of_any: rounds
                .iter()
                .flatten()
                .filter(|step| matches!(step, Step::ReadAny))
                .count(),
            rounds,
            round_trips,
            refused,
            lines,
        }
    }

    fn smallbank(action: Action, replicas: usize, refused: bool) -> Script {
        let [mut execute, mut validate, mut log, mut apply, mut unlatch] =
            [const { Vec::new() }; 5];
        let accesses = Request { action, account: 0, payee: 1 }.accesses();
        for (record, access) in accesses.into_iter().flatten().enumerate() {
            if access.written {
                execute.push(Step::Latch(record));
                unlatch.push(Step::Unlatch(record));
            } else {
                validate.push(Step::Validate(record));
            }
            execute.push(Step::Read(record));
            if access.written && !refused {
                apply.extend((0..replicas).map(|replica| Step::Apply { record, replica }));
            }
        }
        if !apply.is_empty() {
            let bytes = LOG_HEADER_BYTES + unlatch.len() as u32 * RECORD_BYTES;
            log.extend((0..replicas).map(|replica| Step::Log { replica, bytes }));
        }
        Script::new(action as usize, vec![execute, validate, log], vec![apply, unlatch], refused)
    }
}

impl Profile {
    /// The profile of a run.
    pub fn of(summary: &Summary) -> Result<Profile> {
        let committed = summary.total.counts.committed;
        ensure!(committed > 0, Failed, "nothing committed in that run");
        let types = summary.types.iter().map(|kind| Measured {
            name: kind.name.clone(),
            share: (kind.figures.counts.committed as f64 / committed as f64).min(1.0),
            round_trips: kind.figures.round_trips_per_txn.clamp(1.0, 1e3),
            verbs: kind.figures.verbs_per_txn.clamp(1.0, 1e5),
        });
        Ok(Profile::Measured(summary.workload.clone(), types.collect()))
    }

    pub(crate) fn workload(&self) -> &str {
        match self {
            Profile::SmallBank => "smallbank",
            Profile::Measured(workload, _) => workload,
        }
    }

    pub(crate) fn kinds(&self) -> Vec<String> {
        match self {
            Profile::SmallBank => SmallBank::KINDS.iter().map(|kind| kind.name.into()).collect(),
            Profile::Measured(_, types) => types.iter().map(|kind| kind.name.clone()).collect(),
        }
    }

    pub(super) fn scripts(&self, replicas: usize) -> Vec<Script> {
        let Profile::Measured(_, types) = self else {
            let paid = Action::ALL.map(|action| Script::smallbank(action, replicas, false));
            return paid
                .into_iter()
                .chain([Script::smallbank(Action::SendPayment, replicas, true)])
                .collect();
        };
        let mut scripts = Vec::new();
        for (kind, Measured { share, round_trips, verbs, .. }) in types.iter().enumerate() {
            for sample in 0..(share * SAMPLES).round() as usize {
                let (rounds, verbs) = (dither(*round_trips, sample), dither(*verbs, sample));
                let round = |index| vec![Step::ReadAny; (verbs + index) / rounds];
                scripts.push(Script::new(kind, (0..rounds).map(round).collect(), vec![], false));
            }
        }
        scripts
    }

    /// Picks one of `scripts` scripts for a SmallBank request.
    #[inline]
    pub(super) fn pick(&self, request: &Request, scripts: usize, rng: &mut Rng) -> usize {
        match (self, request.action) {
            (Profile::Measured(..), _) => rng.usize(..scripts),
            (_, Action::SendPayment) if rng.u8(..100) < REFUSED_PERCENT => scripts - 1,
            (_, action) => action as usize,
        }
    }
}

/// The `index`th of a series of whole numbers whose mean is `mean`.
fn dither(mean: f64, index: usize) -> usize {
    (mean * (index + 1) as f64).round() as usize - (mean * index as f64).round() as usize
}

#[test]
fn smallbank_scripts_have_the_round_trips_and_verbs_of_the_protocol() {
    let scripts = Profile::SmallBank.scripts(2);
    let costs = Vec::from_iter(scripts.iter().map(|script| (script.round_trips, script.verbs)));
    assert_eq!(costs, [(2, 12), (2, 17), (2, 4), (2, 7), (2, 7), (3, 9), (1, 6)]);
}
