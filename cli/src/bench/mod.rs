//! `pandora bench`

mod args;
mod cluster;
mod given;

use std::fmt::Display;
use std::fs;
use std::hash::{BuildHasher, RandomState};

use anyhow::{Context, Result, bail};
use pandora_bench::experiments::Lab;
use pandora_bench::run::{self, Cluster, Data, Launcher, Scope, Work};
use pandora_bench::yardstick::{DurableYardstick, QueueYardstick, Yardstick};
use pandora_bench::{Error, Name, Profile, Spec, Summary, report};
use pandora_control::Transport;
use serde::Serialize;

use crate::args::Usage;
use crate::output;
pub use args::Args;
use args::{Phase, What};
use cluster::{Local, Target};

pub fn run(args: Args) -> Result<()> {
    args.refuse_idle_flags()?;
    let local = Local { shape: args.shape.clone(), fit_memory: !args.given.has("memory") };
    let result = match args.what {
        What::Smallbank => workload(&args, &local, Name::SmallBank),
        What::Tatp => workload(&args, &local, Name::Tatp),
        What::Tpcc => workload(&args, &local, Name::Tpcc),
        What::Micro => workload(&args, &local, Name::Micro),
        What::Queue => workload(&args, &local, Name::Queue),
        What::Log => workload(&args, &local, Name::Log),
        What::Crowd => workload(&args, &local, Name::Crowd),
        What::Verbs => verbs(&args, &local),
        What::Yardstick => yardstick(&args, &local),
        What::Experiments => experiments(&args, &local),
        What::Merge => merge(&args),
        What::Worker => worker(&args),
    };
    result.map_err(|error| match error.downcast_ref() {
        Some(Error::Usage(message)) => Usage(message.clone()).into(),
        _ => error,
    })
}

fn workload(args: &Args, local: &Local, name: Name) -> Result<()> {
    let mut plan =
        args.plan(Work::Workload(args.spec(Spec::new(name))), local.shape.node.transport);
    let rounds = args.rounds.unwrap_or(1);
    let Some(monitors) = &args.cluster else {
        plan.validate()?;
        if args.dir.is_none() && (plan.sync_commits || plan.needs_archive_to_kill()) {
            bail!(Usage("--sync, --kill archive and --kill all need an archive; add --dir".into()));
        }
        let launch = || local.launch_with(plan.needs(), args.dir.as_deref());
        return publish(
            args,
            &run::repeat(rounds, || run::run(&mut *launch()?, &plan, Scope::Whole))?,
        );
    };
    if plan.harms_servers() {
        bail!(Usage("bench signals only servers that it started; leave out --cluster".into()));
    }
    let cluster = &mut Target::existing(monitors);
    let spec = match args.phase {
        None | Some(Phase::Load) => args.spec(Spec::new(name)),
        Some(Phase::Run | Phase::Verify) => args.spec(Data::connect(cluster)?.loaded(name)?),
    };
    let transport = cluster.status()?.view.live_nodes().next().map(|node| node.offer.transport);
    plan = args.plan(Work::Workload(spec.clone()), transport.unwrap_or(Transport::Shm));
    match args.phase {
        None => publish(args, &run::repeat(rounds, || run::run(cluster, &plan, Scope::Whole))?),
        Some(Phase::Run) => {
            // Hosts that drew the same transactions would conflict on every one.
            plan.seed = args.seed.unwrap_or_else(|| RandomState::new().hash_one(()) >> 32);
            publish(args, &run::run(cluster, &plan, Scope::Shared)?)
        }
        Some(Phase::Load) => {
            let load_s = Data::connect(cluster)?.load(&spec)?.as_secs_f64();
            print(args, &serde_json::json!({ "load_s": load_s }), "loaded")
        }
        Some(Phase::Verify) => {
            let verdict = Data::connect(cluster)?.verify(&spec);
            if let Ok(()) | Err(Error::Violation(_)) = verdict {
                let text = if verdict.is_ok() { "verified" } else { "not verified" };
                print(args, &serde_json::json!({ "verified": verdict.is_ok() }), text)?;
            }
            Ok(verdict?)
        }
    }
}

fn verbs(args: &Args, local: &Local) -> Result<()> {
    let profile = match &args.profile {
        Some(path) => Profile::of(&read_summary(path)?)?,
        None => Profile::SmallBank,
    };
    let accounts = args.spec(Spec::new(Name::SmallBank)).scale;
    let plan = args.plan(Work::Verbs(profile, accounts), local.shape.node.transport);
    plan.validate()?;
    let run = || run::run(&mut *local.launch(plan.needs())?, &plan, Scope::Whole);
    publish(args, &run::repeat(args.rounds.unwrap_or(1), run)?)
}

fn yardstick(args: &Args, local: &Local) -> Result<()> {
    let name = if args.queue { Name::Queue } else { Name::SmallBank };
    let plan = args.plan(Work::Workload(args.spec(Spec::new(name))), local.shape.node.transport);
    let rounds = args.rounds.unwrap_or(5);
    if args.queue {
        let yardstick = QueueYardstick::measure(local, &plan, rounds)?;
        return print(args, &yardstick, &yardstick);
    }
    if let Some(disk) = &args.dir {
        let yardstick = DurableYardstick::measure(local, &plan, rounds, disk)?;
        return print(args, &yardstick, &yardstick);
    }
    let yardstick = Yardstick::measure(local, &plan, rounds)?;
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
    let name = Name::ALL.into_iter().find(|name| name.as_str() == merged.workload);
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
