//! `pandora rollback`

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use pandora_control::Load;

use crate::args::ClusterArgs;
use crate::{output, process};

/// Long enough for monitors to elect a leader.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(8);
/// How long the memory nodes and the archives get to come back.
const START_TIMEOUT: Duration = Duration::from_secs(30);
const WATCH_EVERY: Duration = Duration::from_millis(50);

const EXAMPLES: &str = "\
Examples:
  pandora rollback
  pandora rollback --force

This is for a cluster that has lost data, and is refused otherwise. Every memory node is emptied,
and commits that had not reached the archive's disk are lost. It returns when the cluster is loaded.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Use the furthest archive that is running, even if synced commits may be missing from it
    #[arg(long)]
    force: bool,
}

pub fn run(args: Args) -> Result<()> {
    let monitors = args.cluster.monitors;
    let begun =
        pandora_recovery::ask_rollback(args.force, &monitors.0, process::secret(), ANSWER_TIMEOUT);
    let mut status = begun.context("cannot roll back")?;
    if !status.monitors.iter().any(|monitor| monitor.leader) {
        bail!("cannot roll back: {}", status.notes.join("; "));
    }
    let mut waiting_since = Instant::now();
    while let Some(load) = status.view.durability.load {
        if let Load::Running(..) = load {
            waiting_since = Instant::now();
        } else if waiting_since.elapsed() > START_TIMEOUT {
            bail!(
                "the rollback has begun, and will go on by itself, but {}",
                status.notes.join("; ")
            );
        }
        std::thread::sleep(WATCH_EVERY);
        status = monitors.status()?;
    }
    let loader = status.view.durability.attached.first();
    output::line(loader.map_or("rolled back".into(), |it| {
        format!("rolled back to {}", output::printable(&it.folder.to_string()))
    }))
}
