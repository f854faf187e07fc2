//! `pandora sim`

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{anyhow, bail, ensure};
use clap::ValueEnum;
use indicatif::ProgressBar;
use pandora_bench::Name;
use pandora_dart::sim::{self, Failure, FaultSet, Report, Tally};
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::json;
use tracing::subscriber::{NoSubscriber, set_default};

use crate::args::Usage;
use crate::litmus::judge;
use crate::output;

const EXAMPLES: &str = "\
Examples:
  pandora sim --seeds 1000          Run seeds 0 to 999
  pandora sim --seed 42 --trace     Show every event of one run
  pandora sim --sweep               Crash a commit at each verb, and its recovery at each step";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The seed to run, or the first of --seeds
    #[arg(long)]
    seed: Option<u64>,
    /// How many seeds to run [default: 1 with --seed, else 100]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: Option<u64>,
    /// What may fail
    #[arg(long, value_enum, default_value_t = Faults::All)]
    faults: Faults,
    /// How many seeds to run at once [default: one for each core]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    threads: Option<u16>,
    /// Print every event and verb of the run
    #[arg(long, requires = "seed", conflicts_with_all = ["seeds", "json"])]
    trace: bool,
    /// Write the run's list-append history in the format that Elle reads
    #[arg(long, value_name = "FILE", requires = "seed", conflicts_with = "seeds")]
    history: Option<PathBuf>,
    /// Crash a commit at each of its verbs, and its recovery at each of its steps
    #[arg(long, group = "mode", conflicts_with_all = ["seeds", "trace", "history"])]
    sweep: bool,
    /// Inject no fault, but make one client slow, idle or unpolled, and time the calls of another
    #[arg(long, group = "mode", conflicts_with_all = ["faults", "history"])]
    bystanders: bool,
    /// Make many tasks of each process want the same records, with and without faults, and time their calls
    #[arg(long, group = "mode", conflicts_with_all = ["faults", "history"])]
    crowds: bool,
    /// Run queues, expiring tables, counts and watches, in processes whose clocks are far apart
    #[arg(long, group = "mode", conflicts_with_all = ["faults", "history"])]
    applications: bool,
    /// Run only this workload of `bench`, with its own verifier [default: this program's own, if it has one]
    #[arg(long, value_name = "NAME", group = "mode", value_parser = workload)]
    workload: Option<Name>,
    /// Let N processes join and exit, and check that the monitor's state stays bounded
    #[arg(long, value_name = "N", group = "mode", conflicts_with_all = ["seed", "seeds"])]
    #[arg(value_parser = clap::value_parser!(u32).range(8000..))]
    joins: Option<u32>,
    /// Count verbs, and their spread over memory nodes, as the cluster grows
    #[arg(long, group = "mode", conflicts_with_all = ["seed", "seeds"])]
    scale_out: bool,
    /// List how often each rare branch was reached, and by which seed first; needs a debug build
    #[arg(long, conflicts_with_all = ["sweep", "joins", "scale_out"])]
    marks: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Faults {
    /// Compute nodes, their links, and a single monitor
    Compute,
    /// Also memory nodes, several monitors and their store, and now and then an operator
    All,
    /// The same, with an operator in every run, who stops and adds nodes and loses the monitors' state
    Operator,
    /// Those of `all`, with archives and disks that fail too, and the loss of every node
    Durability,
    /// Those too, and cuts between any sets of processes, after which connections are slow to come back
    Partitions,
}

/// How often one mark was reached.
#[derive(Default, Serialize)]
struct Coverage {
    times: u64,
    runs: u64,
    first_seed: Option<u64>,
}

fn workload(text: &str) -> Result<Name, String> {
    let names = || Vec::from_iter(Name::available().map(Name::as_str)).join(", ");
    Name::available()
        .find(|name| name.as_str() == text)
        .ok_or_else(|| format!("expected one of {}", names()))
}

type Marks = BTreeMap<&'static str, Coverage>;

pub fn run(args: Args) -> anyhow::Result<()> {
    // What simulated processes log is in the trace, with virtual times.
    let _quiet = set_default(NoSubscriber::default());
    let failed = |failure: Failure| anyhow!("{failure}");
    if args.marks && !pandora_marks::ARE_COUNTED {
        bail!(Usage("a release build has no marks; use `cargo run -- sim --marks`".into()));
    }
    if let Some(count) = args.joins {
        let [early, late] = sim::joins_and_exits(count).map_err(failed)?;
        let text = format!(
            "{count} joins and exits: the monitor kept at most {early} items in the first tenth, {late} later"
        );
        args.print(&json!({ "joins": count, "items_early": early, "items_late": late }), text)?;
        ensure!(late <= early + early / 10, "the monitor's state grows");
    } else if args.scale_out {
        for (computes, nodes) in [(2, 2), (4, 4), (16, 8), (64, 16)] {
            let spread = sim::spread(computes, nodes).map_err(failed)?;
            let text = format!(
                "{computes:2} compute and {nodes:2} memory nodes: {:.2} verbs a transaction; the busiest node serves {:.2} times the mean",
                spread.verbs_per_txn, spread.busiest_over_mean
            );
            args.print(
                &json!({ "compute_nodes": computes, "memory_nodes": nodes, "spread": spread }),
                text,
            )?;
        }
    } else {
        let (tally, marks) = if args.sweep {
            (sim::crash_sweep(args.seed.unwrap_or(0), 1).map_err(failed)?, Marks::new())
        } else {
            run_seeds(&args)?
        };
        let Tally { runs, operations, faults, evictions, barriers, .. } = tally;
        let Tally { stops, salvages, runs_with_moved_records, runs_with_lost_data, .. } = tally;
        let mut text = format!(
            "{runs} runs passed: {operations} operations, {faults} faults, {evictions} evictions, {barriers} barriers, \
             {stops} nodes stopped, {salvages} salvages; \
             {runs_with_moved_records} compacted, {runs_with_lost_data} had more failures than replicas"
        );
        if let Tally { snapshots: read @ 1.., expired_snapshots: expired, .. } = tally {
            text += &format!("; {read} snapshots read, {expired} expired");
        }
        if let Tally { migrations: count @ 1.., .. } = tally {
            text += &format!("; {count} migrations");
        }
        if let Tally { archive_stops: stops @ 1.., failed_archive_stops: failed, visits, .. } =
            tally
        {
            text += &format!("; {visits} visits, {stops} archives stopped, {failed} with a loss");
        }
        if let Tally { loads, bases, cuts_judged: cuts @ 1.., .. } = tally {
            text += &format!("; {loads} loads, {bases} bases, {cuts} cuts judged");
        }
        let mut json = json!(tally);
        if args.marks {
            json["marks"] = json!(marks);
            text = list(&marks) + &text;
        }
        args.print(&json, text)?;
    }
    Ok(())
}

fn list(marks: &Marks) -> String {
    let line = |(name, Coverage { times, runs, first_seed }): (_, &Coverage)| match first_seed {
        Some(seed) => format!("{name:40} {times:9} times in {runs:6} runs, first by seed {seed}\n"),
        None => format!("{name:40}     never\n"),
    };
    marks.iter().map(line).collect()
}

impl Args {
    fn print(&self, value: &impl Serialize, text: String) -> anyhow::Result<()> {
        if self.json { output::json(value) } else { output::line(text) }
    }
}

fn run_seeds(args: &Args) -> anyhow::Result<(Tally, Marks)> {
    let (first, count) =
        (args.seed.unwrap_or(0), args.seeds.unwrap_or(if args.seed.is_some() { 1 } else { 100 }));
    let threads = args
        .threads
        .map_or_else(|| std::thread::available_parallelism().map_or(1, usize::from), usize::from);
    let bar =
        output::progress(ProgressBar::new(count), "{human_pos} of {human_len} seeds, {eta} left");
    let marks = pandora_marks::all().into_iter().map(|name| (name, Coverage::default())).collect();
    let next = AtomicU64::new(0);
    let outcome = Mutex::new(Ok((Tally::default(), marks)));
    let work = || {
        let _quiet = set_default(NoSubscriber::default());
        while let index = next.fetch_add(1, Ordering::Relaxed)
            && index < count
        {
            let seed = first.wrapping_add(index);
            let result = run_seed(args, seed);
            let mut outcome = outcome.lock();
            match (&mut *outcome, result) {
                (Ok((total, marks)), Ok(report)) => {
                    *total += report.tally;
                    cover(marks, &report, seed);
                }
                (Ok(_), Err(error)) => *outcome = Err(error),
                (Err(_), _) => return,
            }
            bar.inc(1);
        }
    };
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    outcome.into_inner()
}

fn cover(marks: &mut Marks, report: &Report, seed: u64) {
    for (name, times) in &report.marks {
        let coverage = marks.entry(name).or_default();
        coverage.times += times;
        coverage.runs += 1;
        coverage.first_seed = Some(coverage.first_seed.map_or(seed, |first| first.min(seed)));
    }
}

fn run_seed(args: &Args, seed: u64) -> anyhow::Result<Report> {
    let (faults, flag) = match args.faults {
        Faults::Compute => (FaultSet::Compute, " --faults compute"),
        Faults::All => (FaultSet::All, ""),
        Faults::Operator => (FaultSet::Operator, " --faults operator"),
        Faults::Durability => (FaultSet::Durability, " --faults durability"),
        Faults::Partitions => (FaultSet::Partitions, " --faults partitions"),
    };
    let (outcome, flag) = if args.bystanders {
        (sim::bystanders(seed, args.trace), " --bystanders")
    } else if args.applications {
        (sim::applications(seed, args.trace), " --applications")
    } else if args.crowds {
        (sim::crowds(seed, args.trace), " --crowds")
    } else if let Some(name) = args.workload.or(Name::available().find(|&name| name == Name::Own)) {
        if faults == FaultSet::Durability {
            bail!(Usage(
                "a workload of bench cannot be verified after a rollback; choose other --faults"
                    .into()
            ));
        }
        (
            sim::simulate_workload(seed, faults, name, args.trace),
            &*format!("{flag} --workload {}", name.as_str()),
        )
    } else {
        (sim::simulate(seed, faults, args.trace), flag)
    };
    if args.trace {
        outcome
            .as_ref()
            .map_or_else(|failure| &failure.trace, |report| &report.trace)
            .iter()
            .try_for_each(output::line)?;
    }
    let report = outcome.map_err(|failure| {
        anyhow!(
            "seed {seed} failed\n{failure}\nto see all of it: {} sim --seed {seed}{flag} --trace",
            pandora_bench::program()
        )
    })?;
    if let Some(path) = &args.history {
        judge::export(&report.history, path)?;
    }
    Ok(report)
}
