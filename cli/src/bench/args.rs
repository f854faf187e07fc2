//! The flags of `pandora bench`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use clap::{ValueEnum, value_parser};
use pandora_bench::run::{Action, Fault, Plan, Target, Work};
use pandora_bench::{Mix, Name, Spec};
use pandora_control::Transport;

use super::What;
use super::given::Given;
use super::sweep::{self, Swept};
use crate::args::{Monitors, Usage};
use crate::local::Shape;
use crate::units;

const EXAMPLES: &str = "\
Examples:
  pandora bench smallbank
  pandora bench tpcc --transport tcp --duration 30s --json
  pandora bench smallbank --kill compute@2s --restart --kill memory@4s --report failover.html
  pandora bench smallbank --transport tcp --rate 20000 --kill memory@2s --rounds 5
  pandora bench micro --write-share 1 --zipf 0.99 --coordinators 64
  pandora bench ycsb --mix b --delay 500us --cut memory@2s
  pandora bench micro --sweep zipf=0,0.5,0.9,0.99 --csv skew.csv --report skew.html
  pandora bench crowd --transport tcp --writes new --compute-nodes 100
  pandora bench smallbank --dir data --sync --coordinators 2048 --kill all@2s
  pandora bench experiments --quick --report experiments.html

On several hosts:
  pandora bench tatp --cluster m1:7400 --phase load
  pandora bench tatp --cluster m1:7400 --phase run --json > host1.json     (on each host)
  pandora bench merge host*.json --cluster m1:7400

Without --memory, a local cluster is sized for the workload.";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Phase {
    Load,
    Run,
    Verify,
}

#[derive(Clone, Copy, ValueEnum)]
enum Ending {
    Kill,
    Drain,
}

#[derive(Clone, Copy, ValueEnum)]
enum Writes {
    /// A counter of its own
    Own,
    /// New keys
    New,
    /// The one counter that all share
    Shared,
}

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg("memory", |memory| memory.hide_default_value(true)))]
pub struct Args {
    // First, because parsing the others takes them out of the matches.
    #[command(flatten)]
    pub given: Given,
    pub what: What,
    /// For merge: the output of each host's `bench --phase run --json`
    pub files: Vec<String>,
    /// Print one JSON document
    #[arg(long)]
    pub json: bool,
    /// Write a page of charts, or with FILE.svg only that of throughput
    #[arg(long, value_name = "FILE.html", value_parser = report)]
    pub report: Option<String>,
    /// Run once for each value of a flag; --report then draws the curves
    #[arg(long, value_name = "FLAG=A,B,C", value_parser = sweep::parse, conflicts_with = "phase")]
    pub sweep: Option<Swept>,
    /// Write a row for each run of the sweep
    #[arg(long, value_name = "FILE", requires = "sweep", value_parser = report)]
    pub csv: Option<String>,
    /// Use this cluster, replacing its tables named bench.WORKLOAD.* [default: a local one]
    #[arg(long, value_name = "ADDR[,ADDR...]")]
    pub cluster: Option<Monitors>,
    /// Do only this much
    #[arg(long, requires = "cluster")]
    pub phase: Option<Phase>,
    /// Run with an archive in this folder, replacing its tables named bench.WORKLOAD.*
    #[arg(long, conflicts_with = "cluster")]
    pub dir: Option<PathBuf>,
    /// Make each commit wait for the archive
    #[arg(long)]
    sync: bool,
    /// Take a snapshot this often, from another process, and hold each until the next
    #[arg(long, value_name = "TIME", value_parser = units::time)]
    snapshots: Option<Duration>,

    /// How long to measure
    #[arg(long, help_heading = "Load", value_name = "TIME", default_value = "5s", value_parser = units::time)]
    duration: Duration,
    /// How long to run before measuring [default: a fifth of the duration, at most 2s]
    #[arg(long, help_heading = "Load", value_name = "TIME", value_parser = units::time)]
    warm_up: Option<Duration>,
    /// How many processes run transactions [default: 2; for crowd, 25]
    #[arg(long, help_heading = "Load", value_name = "N", value_parser = value_parser!(u32).range(1..=250))]
    compute_nodes: Option<u32>,
    /// How many threads each has
    #[arg(long, help_heading = "Load", value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=256))]
    threads: u32,
    /// How many transactions each thread keeps in flight [default: by workload and transport]
    #[arg(long, help_heading = "Load", value_name = "N", value_parser = value_parser!(u32).range(1..=8192))]
    coordinators: Option<u32>,
    /// Offer so many transactions a second in all, and time each from when it was due [default: as many as commit]
    #[arg(long, help_heading = "Load", value_name = "N", value_parser = value_parser!(u64).range(1..=1_000_000_000))]
    rate: Option<u64>,
    /// Run so often, and report the median run and the spread [default: 1; for yardstick, 5]
    #[arg(long, help_heading = "Load", value_name = "N", value_parser = value_parser!(u32).range(1..=100))]
    pub rounds: Option<u32>,
    /// Accounts, subscribers, warehouses, keys, messages, colours or rows [default: 100000, 100000, 4, 1000000, 10000, 256 or 100000]
    #[arg(long, help_heading = "Load", value_name = "N")]
    scale: Option<u64>,
    /// Decides the data and the transactions [default: 1; with --phase run, random]
    #[arg(long, help_heading = "Load", value_name = "N")]
    pub seed: Option<u64>,
    /// The bound on each compute node's caches
    #[arg(long, help_heading = "Load", value_name = "SIZE", value_parser = units::size)]
    cache: Option<u64>,
    /// Whether compute nodes cache values, where that pays
    #[arg(long, help_heading = "Load", value_name = "WHETHER", default_value = "on", value_parser = ["on", "off"])]
    value_cache: String,

    /// Add this to every verb's way, in each direction. It makes tcp the default transport
    #[arg(long, help_heading = "The network", value_name = "TIME", value_parser = units::time)]
    delay: Option<Duration>,
    /// Drop that process's traffic, and tell nobody; can be repeated. It makes tcp the default too
    #[arg(long, help_heading = "The network", value_name = "compute|memory|monitor@TIME", value_parser = cut)]
    cut: Vec<Fault>,
    /// How long a cut lasts [default: four times --suspect-after]
    #[arg(long, help_heading = "The network", value_name = "TIME", requires = "cut", value_parser = units::time)]
    cut_for: Option<Duration>,

    /// Send SIGKILL, so long after the warm-up; can be repeated
    #[arg(long, help_heading = "Faults", value_name = "compute|memory|monitor|archive|all@TIME", value_parser = kill)]
    kill: Vec<Fault>,
    /// Send SIGSTOP, and later SIGCONT; can be repeated
    #[arg(long, help_heading = "Faults", value_name = "compute@TIME", value_parser = pause)]
    pause: Vec<Fault>,
    /// How long a pause lasts [default: twice --suspect-after]
    #[arg(long, help_heading = "Faults", value_name = "TIME", value_parser = units::time)]
    pause_for: Option<Duration>,
    /// Start another process in place of each that is killed
    #[arg(long, help_heading = "Faults")]
    restart: bool,
    /// Kill and restart a compute node this often
    #[arg(long, help_heading = "Faults", value_name = "TIME", value_parser = units::time)]
    mttf: Option<Duration>,
    /// Make half of those faults pauses
    #[arg(long, help_heading = "Faults", requires = "mttf")]
    mttf_pauses: bool,
    /// Replace every memory node in turn; the run lasts until that is done
    #[arg(long, help_heading = "Faults", value_name = "HOW")]
    replace_memory: Option<Ending>,
    /// Wait on a dead process's latch instead of retrying
    #[arg(long, help_heading = "Faults")]
    stall: bool,
    /// Keep the ledger in each transaction, as runs with compute faults do, for a baseline
    #[arg(long, help_heading = "Faults")]
    ledger: bool,

    /// micro: the chance that a key is written [default: 0.5]
    #[arg(long, help_heading = "Workloads", value_name = "0..1")]
    write_share: Option<f64>,
    /// micro: how many keys a transaction uses [default: 2]
    #[arg(long, help_heading = "Workloads", value_name = "N")]
    keys_per_txn: Option<u64>,
    /// micro: the size of a value [default: 48]
    #[arg(long, help_heading = "Workloads", value_name = "SIZE", value_parser = units::size)]
    value_size: Option<u64>,
    /// micro: the exponent of the keys' Zipf distribution [default: 0, which is uniform]
    #[arg(long, help_heading = "Workloads", value_name = "S")]
    zipf: Option<f64>,
    /// micro: use only so many of the keys
    #[arg(long, help_heading = "Workloads", value_name = "N")]
    hot_keys: Option<u64>,
    /// micro: read each key in a call of its own, as if it depended on the last value
    #[arg(long, help_heading = "Workloads")]
    dependent: bool,
    /// micro: have a transaction write all its keys or none, and writers draw theirs with this exponent
    #[arg(long, help_heading = "Workloads", value_name = "S")]
    write_zipf: Option<f64>,
    /// ycsb: which of its workloads [default: a]
    #[arg(long, help_heading = "Workloads", value_name = "a|b|c|d|e|f", value_parser = mix)]
    mix: Option<Mix>,
    /// tpcc: divide the items, customers and orders by this, for small machines [default: 1]
    #[arg(long, help_heading = "Workloads", value_name = "N")]
    shrink: Option<u32>,
    /// queue: how many messages a transaction pushes or pops [default: 1]
    #[arg(long, help_heading = "Workloads", value_name = "N")]
    batch: Option<u64>,
    /// crowd: what each client writes [default: shared]
    #[arg(long, help_heading = "Workloads", value_name = "WHAT")]
    writes: Option<Writes>,
    /// crowd: how long each client sleeps after a commit [default: 20ms]
    #[arg(long, help_heading = "Workloads", value_name = "TIME", value_parser = units::time)]
    rest: Option<Duration>,
    /// yardstick: compare two producers and two consumers of a queue with Redis Streams
    #[arg(long, help_heading = "Workloads", conflicts_with = "dir")]
    pub queue: bool,
    /// yardstick: the server to compare with, which must take Redis's flags and commands
    #[arg(
        long,
        help_heading = "Workloads",
        value_name = "PROGRAM",
        default_value = "redis-server"
    )]
    pub redis: PathBuf,
    /// verbs: post as many verbs and round trips as this output of `bench --json` shows
    #[arg(long, help_heading = "Workloads", value_name = "FILE")]
    pub profile: Option<String>,
    /// experiments: small data and short runs, only to see that they work
    #[arg(long, help_heading = "Workloads")]
    pub quick: bool,

    #[command(flatten, next_help_heading = "The local cluster")]
    pub shape: Shape,
}

impl Args {
    /// A flag that did nothing would put a wrong label on a result.
    pub fn refuse_idle_flags(&self) -> Result<()> {
        use What::*;
        const FAULTS: &str =
            "kill pause pause_for cut restart mttf mttf_pauses replace_memory stall ledger";
        const LOAD: &str = "duration warm_up compute_nodes threads coordinators scale seed cache";
        const MIX: &str = "write_share keys_per_txn value_size zipf";
        const SHAPE: &str =
            "memory_nodes transport memory shm_fence replicas suspect_after zookeeper";
        let what = self.what;
        let is_workload = matches!(what, Workload(_));
        let is = |name| what == Workload(name);
        let is_loaded = matches!(self.phase, Some(Phase::Run | Phase::Verify));
        let runs = matches!(self.phase, None | Some(Phase::Run));
        for (ids, applies, to) in [
            (MIX, is(Name::Micro) || is(Name::Own), "micro"),
            ("hot_keys dependent write_zipf", is(Name::Micro), "micro"),
            ("mix", is(Name::Ycsb), "ycsb"),
            ("shrink", is(Name::Tpcc), "tpcc"),
            ("writes rest", is(Name::Crowd), "crowd"),
            ("scale rate", !is(Name::Crowd), "other workloads than crowd"),
            ("profile", what == Verbs, "verbs"),
            ("queue redis", what == Yardstick, "yardstick"),
            (
                "rounds",
                matches!(what, Yardstick | Verbs) || (is_workload && self.phase.is_none()),
                "a workload without --phase, verbs or yardstick",
            ),
            ("batch", is(Name::Queue) || self.queue, "queue, or yardstick --queue"),
            (
                "compute_nodes threads coordinators scale seed cache",
                !self.queue,
                "other runs than yardstick --queue",
            ),
            ("quick", what == Experiments, "experiments"),
            ("dir", is_workload || what == Yardstick, "a workload, or yardstick"),
            ("sweep delay", (is_workload && runs) || what == Verbs, "a workload's run, or verbs"),
            ("sync snapshots rate value_cache", is_workload && runs, "a workload's run"),
            ("phase", is_workload, "a workload"),
            ("cluster", is_workload || matches!(what, Merge | Worker), "a workload, or merge"),
            ("report", what != Yardstick && runs, "a run, experiments or merge"),
            ("scale shrink value_size", !is_loaded, "loading"),
            (FAULTS, is_workload && runs, "a workload's run"),
            (LOAD, !matches!(what, Experiments | Merge), "a workload, verbs or yardstick"),
            (SHAPE, self.cluster.is_none() && what != Merge, "a local cluster"),
        ] {
            if let Some(id) = ids.split(' ').find(|id| !applies && self.given.has(id)) {
                bail!(Usage(format!("--{} is only for {to}", id.replace('_', "-"))));
            }
        }
        if let Some(file) = self.files.first().filter(|_| !matches!(what, Merge | Worker)) {
            bail!(Usage(format!("unexpected argument {file:?}; only merge takes files")));
        }
        Ok(())
    }

    pub fn emulates(&self) -> bool {
        self.delay.is_some() || !self.cut.is_empty()
    }

    pub fn cuts_memory(&self) -> bool {
        self.cut.iter().any(|fault| fault.target == Target::Memory)
    }

    /// `base`, with whatever the flags say instead.
    pub fn spec(&self, base: Spec) -> Spec {
        Spec {
            name: base.name,
            scale: self.scale.unwrap_or(base.scale),
            seed: self.seed.unwrap_or(base.seed),
            shrink: self.shrink.unwrap_or(base.shrink),
            write_share: self.write_share.unwrap_or(base.write_share),
            keys_per_txn: self.keys_per_txn.unwrap_or(base.keys_per_txn),
            value_bytes: self.value_size.unwrap_or(base.value_bytes),
            zipf: self.zipf.unwrap_or(base.zipf),
            hot_keys: self.hot_keys.or(base.hot_keys),
            dependent: self.dependent,
            write_zipf: self.write_zipf,
            batch: self.batch.unwrap_or(1),
            mix: self.mix.unwrap_or(base.mix),
            writes: self.writes.map_or(base.writes, |writes| match writes {
                Writes::Own => pandora_bench::Writes::Own,
                Writes::New => pandora_bench::Writes::New,
                Writes::Shared => pandora_bench::Writes::Shared,
            }),
        }
    }

    pub fn plan(&self, work: Work, transport: Transport) -> Plan {
        // Behind a delay, transactions wait on shared memory as they do on a network.
        let is_delayed = self.delay.is_some() && transport == Transport::Shm;
        let base = Plan::new(work, if is_delayed { Transport::Tcp } else { transport });
        Plan {
            work: base.work,
            compute_nodes: self.compute_nodes.unwrap_or(base.compute_nodes),
            threads: self.threads,
            coordinators: self.coordinators.unwrap_or(base.coordinators),
            rate: self.rate,
            rest: self.rest.unwrap_or(base.rest),
            warm_up: self.warm_up.unwrap_or((self.duration / 5).min(Duration::from_secs(2))),
            duration: self.duration,
            seed: self.seed.unwrap_or(base.seed),
            faults: [self.kill.as_slice(), &self.pause, &self.cut].concat(),
            restart: self.restart,
            pause_for: self.pause_for.unwrap_or(2 * self.shape.monitor.suspect_after),
            cut_for: self.cut_for.unwrap_or(4 * self.shape.monitor.suspect_after),
            delay: self.delay,
            mttf: self.mttf,
            mttf_pauses: self.mttf_pauses,
            replace_memory: self.replace_memory.map(|ending| match ending {
                Ending::Kill => Action::Kill,
                Ending::Drain => Action::Drain,
            }),
            ledger: self.ledger,
            stall_on_dead_owner: self.stall,
            cache_bytes: self.cache,
            caches_values: self.value_cache == "on",
            sync_commits: self.sync,
            snapshot_every: self.snapshots,
        }
    }
}

fn kill(text: &str) -> Result<Fault, String> {
    let (target, at) = match text.split_once('@') {
        Some(("compute", at)) => (Target::Compute, at),
        Some(("memory", at)) => (Target::Memory, at),
        Some(("monitor", at)) => (Target::Monitor, at),
        Some(("archive", at)) => (Target::Archive, at),
        Some(("all", at)) => (Target::All, at),
        _ => {
            return Err(
                "expected compute, memory, monitor, archive or all, and a time: compute@2s".into(),
            );
        }
    };
    Ok(Fault { action: Action::Kill, target, at: units::time(at)? })
}

fn pause(text: &str) -> Result<Fault, String> {
    let at = text.strip_prefix("compute@").ok_or("expected compute and a time: compute@2s")?;
    Ok(Fault { action: Action::Pause, target: Target::Compute, at: units::time(at)? })
}

fn cut(text: &str) -> Result<Fault, String> {
    match text.split_once('@') {
        Some(("compute" | "memory" | "monitor", _)) => {
            Ok(Fault { action: Action::Cut, ..kill(text)? })
        }
        _ => Err("expected compute, memory or monitor, and a time: memory@2s".into()),
    }
}

fn mix(text: &str) -> Result<Mix, String> {
    let is_it = |mix: &Mix| format!("{mix:?}").eq_ignore_ascii_case(text);
    Mix::ALL.into_iter().find(is_it).ok_or("expected a letter from a to f".into())
}

/// Finds a mistyped directory before the run, not after it.
fn report(text: &str) -> Result<String, String> {
    match Path::new(text).parent().filter(|parent| !parent.as_os_str().is_empty()) {
        Some(parent) if !parent.is_dir() => Err(format!("there is no directory {parent:?}")),
        _ => Ok(text.into()),
    }
}
