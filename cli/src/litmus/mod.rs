//! `pandora litmus`: black-box tests on real processes that are killed and paused as they run.

mod crew;
pub mod judge;
mod losses;
pub mod worker;

use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use clap::builder::PossibleValuesParser;
use clap::value_parser;
use indicatif::{ProgressBar, ProgressStyle};
use pandora::Db;
use pandora_dart::history::{self, Outcome, Transaction};
use pandora_dart::litmus::{Failure, LIST_APPEND, Slot, Tables, Tally, Trial, Work, all_names};
use serde::Serialize;

use self::crew::{Crew, Totals};
use crate::args::Monitors;
use crate::interrupt::{self, Litter};
use crate::local::{ANY_PORT, LocalCluster, Shape};
use crate::{output, units};

const DEFAULT_FAULTS: u64 = 100;

const EXAMPLES: &str = "\
Examples:
  pandora litmus --faults 1000
  pandora litmus read-write phantom --variables 8 --transport tcp --duration 1m
  pandora litmus list-append --history history.edn
  pandora litmus --total-losses 20";

#[derive(clap::Args, Clone)]
pub struct Plan {
    /// Which tests to run [default: all]
    #[arg(value_name = "TEST", value_parser = PossibleValuesParser::new(all_names()))]
    #[arg(default_values = all_names(), hide_default_value = true)]
    pub tests: Vec<String>,
    /// Widen each test from 2 variables up to this many
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u64).range(2..=64))]
    pub variables: u64,
}

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_arg("suspect_after", |arg| arg.default_value("100ms")))]
pub struct Args {
    #[command(flatten)]
    plan: Plan,
    /// Stop after this many kills and pauses [default: 100, unless --duration is given]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    faults: Option<u64>,
    /// Stop after this long
    #[arg(long, value_name = "TIME", value_parser = units::time)]
    duration: Option<Duration>,
    /// Run list-append with an archive in $TMPDIR, and kill every process at once so many times
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    #[arg(conflicts_with_all = ["tests", "faults", "duration", "history", "cluster"])]
    total_losses: Option<u64>,
    /// How many worker processes run at a time
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..=64))]
    compute_nodes: u8,
    /// Seeds the transactions and the faults, but not the timing [default: from the clock]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Write the list-append history for Jepsen's Elle
    #[arg(long, value_name = "FILE")]
    history: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Test this cluster instead of a local one; of the flags below, only --suspect-after then counts
    #[arg(long, value_name = "ADDR[,ADDR...]")]
    cluster: Option<Monitors>,
    #[command(flatten)]
    shape: Shape,
}

#[derive(Default, Serialize)]
struct Report {
    verified: bool,
    seed: u64,
    duration_s: f64,
    /// How many list-append transactions were judged, and how many of them have no known outcome.
    history_transactions: usize,
    unknown_outcomes: usize,
    /// How often every process was killed, and how many commits that were not synced that has cost.
    total_losses: u64,
    lost_commits: usize,
    #[serde(flatten)]
    totals: Totals,
}

impl Report {
    fn count(&mut self, history: &[Transaction]) {
        self.history_transactions += history.len();
        self.unknown_outcomes +=
            history.iter().filter(|txn| txn.outcome == Outcome::Unknown).count();
    }
}

pub fn run(args: Args) -> Result<()> {
    if let Some(path) = &args.history {
        judge::export(&[], path)?;
    }
    let ((), directory) = Litter::create(|| Ok(((), tempfile::tempdir()?.keep())))?;
    let folder = args.total_losses.map(|_| directory.path().join("archive"));
    let (monitors, mut local) = match args.cluster.clone() {
        Some(monitors) => (monitors, None),
        None => LocalCluster::start(&args.shape, ANY_PORT, folder.as_deref())
            .map(|local| (local.monitors(), Some(local)))?,
    };
    let now_us = SystemTime::UNIX_EPOCH.elapsed()?.as_micros() as u64;
    let (seed, prefix) = (args.seed.unwrap_or(now_us), format!("litmus-{now_us}"));
    let db = monitors.connect()?;
    let tables = Tables::open(&db, &prefix)?;

    let mut worker_args = vec![
        "litmus-worker".into(),
        "--sabotage".into(),
        format!("--cluster={monitors}"),
        format!("--tables={prefix}"),
        format!("--seed={seed}"),
        format!("--variables={}", args.plan.variables),
    ];
    match args.total_losses {
        Some(_) => worker_args.extend([LIST_APPEND.into(), "--some-sync".into()]),
        None => worker_args.extend(args.plan.tests.clone()),
    }
    let mut crew = Crew::new(worker_args, directory.path(), args.shape.monitor.suspect_after, seed);
    let started = Instant::now();
    let mut report = Report { seed, ..Report::default() };
    if let Some((count, cluster)) = args.total_losses.zip(local.as_mut()) {
        db.sync()?;
        losses::run(count, cluster, db.clone(), &tables.lists, &mut crew, &args, &mut report)?;
    } else {
        supervise(&mut crew, &args)?;
        report.count(&conclude(&db, &tables, &mut crew, &args)?);
    }
    report.totals = crew.totals;
    report.verified = report.totals.violations.is_empty();
    report.duration_s = started.elapsed().as_secs_f64();
    if args.json { output::json(&report) } else { print(&report) }?;
    match report.totals.violations.first() {
        Some(violation) if local.is_some() => bail!("{violation}"),
        Some(violation) => bail!("{violation}\nthe tables {prefix}-* are left for inspection"),
        None if local.is_some() => Ok(()),
        None => tables.remove(&db),
    }
}

/// Makes the last checks of a crew that has ended, and returns its history.
fn conclude(
    db: &Db,
    tables: &Tables,
    crew: &mut Crew<'_>,
    args: &Args,
) -> Result<Vec<Transaction>> {
    let totals = &mut crew.totals;
    ensure!(
        !totals.violations.is_empty() || totals.tests.values().any(|tally| tally.commits > 0),
        "the run ended before anything had committed; raise --faults or --duration"
    );

    // After one violation the cluster may be in no state to answer.
    let mut history = judge::load(&crew.journals)?;
    if totals.violations.is_empty() {
        assert_again(db, tables, &args.plan, totals)?;
        judge::complete(&mut history, db, &tables.lists)?;
        if args.cluster.is_none() {
            totals.violations.extend(pandora::internal::check(db)?.problems);
        }
    }
    totals.violations.extend(history::check(&history).err().map(|anomaly| anomaly.to_string()));
    if let Some(path) = &args.history {
        judge::export(&history, path)?;
    }
    Ok(history)
}

/// Runs the crew to the limit that was asked for. The first Ctrl-C ends it early.
fn supervise(crew: &mut Crew<'_>, args: &Args) -> Result<()> {
    interrupt::postpone();
    let limit = args.faults.or(args.duration.is_none().then_some(DEFAULT_FAULTS));
    let template =
        if limit.is_some() { "{bar:40} {pos}/{len} faults" } else { "{pos} faults in {elapsed}" };
    let bar =
        ProgressBar::new(limit.unwrap_or(0)).with_style(ProgressStyle::with_template(template)?);
    let outcome = crew.run(args.compute_nodes.into(), |totals| {
        bar.set_position(totals.kills + totals.pauses);
        limit.is_some_and(|limit| bar.position() >= limit)
            || args.duration.is_some_and(|duration| bar.elapsed() >= duration)
            || interrupt::wait(Duration::ZERO)
    });
    bar.finish_and_clear();
    outcome
}

/// Asserts on every group that was written, now that all who died in it have been recovered.
fn assert_again(db: &Db, tables: &Tables, plan: &Plan, totals: &mut Totals) -> Result<()> {
    let mut next = (String::new(), 0, 0);
    while let Some(((name, group, _), _)) =
        db.transact(|tx| tx.range(&tables.variables, &next..).limit(1).next().transpose())?
    {
        next = (name.clone(), group + 1, 0);
        let (_, Work::Litmus { test, width }) = Slot(group).work(&plan.tests, plan.variables)
        else {
            bail!("{name} has variables in group {group}, which was not its turn");
        };
        let trial = Trial { db, table: &tables.variables, test, group, width, probe: &|_| {} };
        match db.block_on(trial.assert()) {
            Ok(()) => totals.tests.entry(name).or_default().assertions += 1,
            Err(Failure::Violation(violation)) => totals.violations.push(violation),
            Err(error) => return Err(error).context("cannot run the last assertions"),
        }
    }
    Ok(())
}

fn print(report: &Report) -> Result<()> {
    let Report { seed, duration_s, history_transactions, unknown_outcomes, .. } = report;
    let Totals { kills, pauses, steals, rejoins, tests, violations } = &report.totals;
    output::line(format_args!(
        "{:<16} {:>10} {:>10} {:>8}",
        "test", "commits", "assertions", "excused"
    ))?;
    for (name, Tally { commits, assertions, excused }) in tests {
        output::line(format_args!("{name:<16} {commits:>10} {assertions:>10} {excused:>8}"))?;
    }
    let losses = match *report {
        Report { total_losses: 0, .. } => String::new(),
        Report { total_losses, lost_commits, .. } => {
            format!(
                "losses      {total_losses} of every process, which cost {lost_commits} commits that were not synced\n"
            )
        }
    };
    output::line(format_args!(
        "\nfaults      {kills} kills and {pauses} pauses in {duration_s:.1} s, with seed {seed}\n\
         {losses}recovery    {steals} latches stolen, {rejoins} rejoins after eviction\n\
         history     {history_transactions} transactions, {unknown_outcomes} of unknown outcome\n\
         violations  {}",
        violations.len()
    ))
}
