//! `pandora litmus-worker`: one compute process of a litmus run. It can also be started by hand.

use std::cell::RefCell;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::value_parser;
use fastrand::Rng;
use pandora_dart::history::{Client, Journal};
use pandora_dart::litmus::{Caller, Saboteur, Slot, Tables, Tally, Trial, Work};
use serde::{Deserialize, Serialize};

use super::Plan;
use crate::args::ClusterArgs;
use crate::{interrupt, output, process, units};

/// How many transactions a worker has in flight.
pub const CALLERS: u32 = 4;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
    #[command(flatten)]
    plan: Plan,
    /// A number that no other worker on these tables has had
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..i64::from(u32::MAX / CALLERS)))]
    id: u32,
    /// Where to record list-append transactions, for litmus-check
    #[arg(long, value_name = "FILE")]
    journal: PathBuf,
    /// What the names of the tables begin with
    #[arg(long, value_name = "PREFIX", default_value = "litmus")]
    tables: String,
    /// Stop after this long [default: at SIGTERM]
    #[arg(long, value_name = "TIME", value_parser = units::time)]
    duration: Option<Duration>,
    /// Seeds the transactions and the faults, together with the id
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Send itself SIGKILL and SIGSTOP
    #[arg(long)]
    sabotage: bool,
    /// If the id is a multiple of three, wait for the disk in each commit
    #[arg(long)]
    some_sync: bool,
}

/// Whether the worker with this id does so under `--some-sync`.
pub fn waits_for_disk(id: u64) -> bool {
    id.is_multiple_of(3)
}

/// What a worker prints, as a line of JSON, after each slot.
#[derive(Serialize, Deserialize)]
pub struct Progress {
    pub test: String,
    pub tally: Tally,
    /// How many latches of dead processes it stole.
    pub steals: u64,
    /// How often it was evicted and joined again.
    pub rejoins: u64,
    pub violation: Option<String>,
}

pub fn run(args: Args) -> Result<()> {
    interrupt::postpone();
    let started = Instant::now();
    let file = File::create(&args.journal).and_then(Journal::new);
    let journal = &RefCell::new(file.with_context(|| format!("cannot write {:?}", args.journal))?);
    let mut rng = Rng::with_seed(Rng::with_seed(args.seed).u64(..) ^ u64::from(args.id)).fork();
    let saboteur = Arc::new(Saboteur::default());
    if args.sabotage {
        // Before connecting, because a process can also die while it joins.
        saboteur.clone().unleash(rng.fork());
    }
    let options = process::options().sync_commits(args.some_sync && waits_for_disk(args.id.into()));
    let db = &options.connect(&args.cluster.monitors.to_string())?;
    let Tables { variables: table, lists } = &Tables::open(db, &args.tables)?;
    let mut callers =
        Vec::from_iter((0..CALLERS).map(|index| {
            Caller::new(Client::new(db, lists, args.id * CALLERS + index), rng.fork())
        }));

    let (mut slot, mut before) = (Slot::now(), db.stats());
    while !interrupt::wait(slot.time_left()) && args.duration.is_none_or(|d| started.elapsed() < d)
    {
        slot = Slot::now();
        let ((name, work), probe) =
            (slot.work(&args.plan.tests, args.plan.variables), &|point| saboteur.probe(point));
        let results = db.run_all(callers.iter_mut().map(async |caller| match &work {
            &Work::Litmus { test, width } => {
                caller.litmus(Trial { db, table, test, group: slot.0, width, probe }).await
            }
            Work::ListAppend { keys } => caller.list_append(keys, slot, journal, probe).await,
        }));

        let (mut tally, after) = (Tally::default(), db.stats());
        callers.iter_mut().for_each(|caller| tally += std::mem::take(&mut caller.tally));
        let (steals, rejoins) = (after.steals - before.steals, after.rejoins - before.rejoins);
        let violation = results.into_iter().find_map(Result::err).map(|error| format!("{error:#}"));
        let progress = Progress { test: name.to_owned(), tally, steals, rejoins, violation };
        output::json(&progress)?;
        if let Some(violation) = progress.violation {
            bail!(violation);
        }
        before = after;
        saboteur.note_work();
    }
    Ok(())
}
