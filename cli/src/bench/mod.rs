//! `pandora bench`

mod args;
mod cluster;
mod given;
mod sweep;
mod what;

use std::fmt::Display;
use std::fs;
use std::hash::{BuildHasher, RandomState};

use anyhow::{Context, Result, bail};
use pandora_bench::experiments::Lab;
use pandora_bench::run::{self, Cluster, Data, Launcher, Plan, Scope, Work};
use pandora_bench::yardstick::{DurableYardstick, QueueYardstick, Yardstick};
use pandora_bench::{Error, Name, Profile, Spec, Summary, report};
use pandora_control::Transport;
use serde::Serialize;

use crate::args::Usage;
use crate::output;
pub use args::Args;
use args::Phase;
use cluster::{Local, Target};
pub use what::What;

pub fn run(args: Args) -> Result<()> {
    args.refuse_idle_flags()?;
    let result = match (args.what, &args.sweep, args.phase) {
        (_, Some(swept), _) => sweep::run(&args, swept),
        (What::Workload(name), _, Some(Phase::Load)) => load(&args, name),
        (What::Workload(name), _, Some(Phase::Verify)) => verify(&args, name),
        (What::Workload(_) | What::Verbs, ..) => {
            measure(&args).and_then(|summary| publish(&args, &summary))
        }
        (What::Yardstick, ..) => yardstick(&args, &args.launcher()),
        (What::Experiments, ..) => experiments(&args, &args.launcher()),
        (What::Merge, ..) => merge(&args),
        (What::Worker, ..) => worker(&args),
    };
    result.map_err(|error| match error.downcast_ref() {
        Some(Error::Usage(message)) => Usage(message.clone()).into(),
        _ => error,
    })
}

/// Runs a workload, or the verbs of one, as often as the flags say.
fn measure(args: &Args) -> Result<Summary> {
    let (plan, rounds) = (args.local_plan()?, args.rounds.unwrap_or(1));
    let (Some(monitors), What::Workload(name)) = (&args.cluster, args.what) else {
        let launch = || args.launcher().launch_with(plan.needs(), args.dir.as_deref());
        return Ok(run::repeat(rounds, || run::run(&mut *launch()?, &plan, Scope::Whole))?);
    };
    let cluster = &mut Target::existing(monitors);
    let base =
        if args.phase.is_some() { Data::connect(cluster)?.loaded(name)? } else { Spec::new(name) };
    let transport = cluster.status()?.view.live_nodes().next().map(|node| node.offer.transport);
    let mut plan = args.plan(Work::Workload(args.spec(base)), transport.unwrap_or(Transport::Shm));
    if args.phase.is_none() {
        return Ok(run::repeat(rounds, || run::run(cluster, &plan, Scope::Whole))?);
    }
    // Hosts that drew the same transactions would conflict on every one.
    plan.seed = args.seed.unwrap_or_else(|| RandomState::new().hash_one(()) >> 32);
    Ok(run::run(cluster, &plan, Scope::Shared)?)
}

impl Args {
    fn launcher(&self) -> Local {
        let mut shape = self.shape.clone();
        // Shared memory is no network to delay or to cut.
        if self.emulates() && !self.given.has("transport") {
            shape.node.transport = Transport::Tcp;
        }
        Local { shape, fit_memory: !self.given.has("memory") }
    }

    /// The plan for a local cluster. It fails if the flags make no sense, there or on `--cluster`.
    fn local_plan(&self) -> Result<Plan> {
        let work = match (self.what, &self.profile) {
            (What::Workload(name), _) => Work::Workload(self.spec(Spec::new(name))),
            (_, path) => {
                let profile = path
                    .as_ref()
                    .map(|path| Ok::<_, anyhow::Error>(Profile::of(&read_summary(path)?)?));
                Work::Verbs(
                    profile.transpose()?.unwrap_or(Profile::SmallBank),
                    self.spec(Spec::new(Name::SmallBank)).scale,
                )
            }
        };
        let transport = self.launcher().transport();
        let plan = self.plan(work, transport);
        let refusal = match &self.cluster {
            Some(_) if plan.harms_servers() => {
                "bench signals only servers that it started. Leave out --cluster, or cause the fault yourself \
                 during the run, and it is recorded"
            }
            None if self.dir.is_none() && (plan.sync_commits || plan.needs_archive_to_kill()) => {
                "--sync, --kill archive and --kill all need an archive; add --dir"
            }
            None if transport != Transport::Tcp && self.cuts_memory() => {
                "--cut memory needs --transport tcp, since on the others a memory node does not run its verbs"
            }
            // The scale that the other flags must suit is the cluster's.
            _ if self.phase.is_some() => return Ok(plan),
            _ => return Ok(plan.validate().map(|()| plan)?),
        };
        bail!(Usage(refusal.into()))
    }

    fn data(&self) -> Result<Data> {
        Ok(Data::connect(&Target::existing(self.cluster.as_ref().expect("--phase requires it")))?)
    }
}

fn load(args: &Args, name: Name) -> Result<()> {
    let load_s = args.data()?.load(&args.spec(Spec::new(name)))?.as_secs_f64();
    print(args, &serde_json::json!({ "load_s": load_s }), "loaded")
}

fn verify(args: &Args, name: Name) -> Result<()> {
    let data = args.data()?;
    let verdict = data.verify(&args.spec(data.loaded(name)?));
    if let Ok(()) | Err(Error::Violation(_)) = verdict {
        let text = if verdict.is_ok() { "verified" } else { "not verified" };
        print(args, &serde_json::json!({ "verified": verdict.is_ok() }), text)?;
    }
    Ok(verdict?)
}

fn yardstick(args: &Args, local: &Local) -> Result<()> {
    let name = if args.queue { Name::Queue } else { Name::SmallBank };
    let plan = args.plan(Work::Workload(args.spec(Spec::new(name))), local.shape.node.transport);
    let rounds = args.rounds.unwrap_or(5);
    if args.queue {
        let yardstick = QueueYardstick::measure(local, &args.redis, &plan, rounds)?;
        return print(args, &yardstick, &yardstick);
    }
    if let Some(disk) = &args.dir {
        let yardstick = DurableYardstick::measure(local, &args.redis, &plan, rounds, disk)?;
        return print(args, &yardstick, &yardstick);
    }
    let yardstick = Yardstick::measure(local, &args.redis, &plan, rounds)?;
    print(args, &yardstick, &yardstick)
}

fn experiments(args: &Args, local: &Local) -> Result<()> {
    let zookeeper = local.shape.monitor.zookeeper.is_some();
    let lab = Lab::run(local, zookeeper, args.quick)?;
    let path = args.report.as_deref().unwrap_or("experiments.html");
    write(path, &lab.page)?;
    print(args, &lab.trials, format_args!("{} runs verified; see {path}", lab.trials.len()))
}

fn merge(args: &Args) -> Result<()> {
    let (first, rest) =
        args.files.split_first().context(Usage("name the files to merge".into()))?;
    let mut merged = read_summary(first)?;
    for path in rest {
        merged =
            merged.merge(read_summary(path)?).with_context(|| format!("cannot merge {path}"))?;
    }
    let name = Name::available().find(|name| name.as_str() == merged.workload);
    if let (Some(monitors), Some(name)) = (&args.cluster, name) {
        let data = Data::connect(&Target::existing(monitors))?;
        data.judge(&data.loaded(name)?, &[], &mut merged)?;
    }
    publish(args, &merged)
}

fn worker(args: &Args) -> Result<()> {
    let (Some(monitors), [job]) = (&args.cluster, args.files.as_slice()) else {
        bail!(Usage("only bench itself starts workers".into()));
    };
    Ok(run::work(&Target::existing(monitors), job)?)
}

fn read_summary(path: &str) -> Result<Summary> {
    let json = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
    Summary::parse(&json).with_context(|| format!("{path} is not the output of bench --json"))
}

/// Prints a summary, writes its report, and fails if its verification did.
fn publish(args: &Args, summary: &Summary) -> Result<()> {
    print(args, summary, summary)?;
    match args.report.as_deref() {
        Some(path) if path.ends_with(".svg") => {
            write(path, &report::throughput(summary, &format!("{} throughput", summary.workload)))?;
        }
        Some(path) => write(path, &report::page(summary))?,
        None => {}
    }
    summary.violation.clone().map_or(Ok(()), |violation| Err(Error::Violation(violation).into()))
}

fn print(args: &Args, json: &impl Serialize, text: impl Display) -> Result<()> {
    let text = if args.json { serde_json::to_string(json)? } else { text.to_string() };
    text.lines().try_for_each(|line| output::line(output::printable(line)))
}

fn write(path: &str, content: &impl Display) -> Result<()> {
    fs::write(path, content.to_string()).with_context(|| format!("cannot write {path}"))
}
