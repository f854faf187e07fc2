//! `pandora status`

mod load;
mod report;

use std::io::{self, IsTerminal};
use std::sync::mpsc::channel;
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow};
use pandora::internal::{Host, Occupancy, join_as, occupancy, own_status};
use pandora::{Db, Usage};
use pandora_control::{Role, Status, View};
use report::Report;
pub use report::{Archive, Redundancy, is_durable};

use crate::args::Monitors;
use crate::place::{Place, Purpose, Way};
use crate::{output, process};

/// How long to spend on measuring used memory before doing without.
const USAGE_TIMEOUT: Duration = Duration::from_secs(2);
const NEARLY_FULL_PERCENT: u64 = 90;
const WATCH_EVERY: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

const EXAMPLES: &str = "\
Examples:
  pandora status
  pandora status --watch
  pandora status --dir shop.pandora --tables
  pandora status --cluster 10.0.0.1:7400,10.0.0.2:7400 --json | jq .healthy

The exit status is 0 whenever a leading monitor answers, healthy or not.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    place: Place,
    /// Also give each table's types, rows and bytes, which takes reading them all
    #[arg(long)]
    tables: bool,
    /// Do it again every second, until Ctrl-C
    #[arg(long)]
    watch: bool,
    /// Print one line of JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let mut member = None;
    let show = |report: Report| match args.json {
        true => output::json(&report),
        false => output::line(report.text()?.trim_end()),
    };
    if !args.watch {
        return show(look(&args, &mut member)?);
    }
    for round in 0.. {
        // To load a folder again and again would keep its program from opening it.
        let report = match &args.place.dir {
            Some(dir) if round > 0 && matches!(Host::of(dir), Ok(None)) => {
                Err(anyhow!("nobody has {} open", dir.display()))
            }
            _ => look(&args, &mut member),
        };
        if !args.json && round > 0 {
            output::line(if io::stdout().is_terminal() { CLEAR_SCREEN } else { "" })?;
        }
        match report {
            Ok(report) => show(report)?,
            Err(error) if round == 0 => return Err(error),
            // It is when a cluster is in trouble that people watch it.
            Err(error) => output::remark(output::printable(&format!("{error:#}"))),
        }
        thread::sleep(WATCH_EVERY);
    }
    Ok(())
}

/// `member` is kept for the next look, which need then not join again.
fn look(args: &Args, member: &mut Option<Db>) -> Result<Report> {
    let way = args.place.way()?;
    let open = || args.place.open_by(&way, Purpose::Read, process::options());
    let (mut status, measured, db) = match &way {
        Way::Join(monitors) => {
            let status = monitors.status()?;
            let measured = measure(&status, monitors, member);
            (status, measured, args.tables.then(open).transpose()?)
        }
        // It is closed again at once, so that its program can open it.
        Way::Open(dir) => {
            let db = open()?;
            let mut status = own_status(&db)?;
            status
                .notes
                .push(format!("nobody has {} open, so this command has loaded it", dir.display()));
            (status, Some(occupancy(&db)?), Some(db))
        }
    };
    if let Some(measured) = &measured {
        status.notes.extend(nearly_full(&measured.usage));
        status.notes.extend(too_full(&status.view, measured));
    }
    let tables = db.filter(|_| args.tables).map(|db| load::table_sizes(&db)).transpose()?;
    Ok(Report::new(status, measured.map(|measured| measured.usage), tables))
}

/// Only a member can read how much memory is used. So this joins, unless it has a `member` already, if that
/// can be expected to work.
pub fn measure(status: &Status, monitors: &Monitors, member: &mut Option<Db>) -> Option<Occupancy> {
    let joined = member.take();
    // A join needs every node, and could be what gets a silent one removed.
    let is_whole = status.advice.outage.is_none()
        && status.lost_partitions.is_empty()
        && status.silent_nodes.is_empty()
        && status.advice.doubted.is_empty();
    let readable = is_whole && status.view.durability.load.is_none();
    let is_stuck = status.view.closing && !status.view.is_closing_optionally();
    if status.view.geometry.is_none() || is_stuck || !readable {
        return None;
    }
    let (answer, answers) = channel();
    let monitors = monitors.clone();
    thread::spawn(move || {
        let options = process::options().timeout(USAGE_TIMEOUT);
        let db = joined.map_or_else(|| join_as(Role::Inspector, options, &monitors.0), Ok);
        let _ = answer.send(db.and_then(|db| Ok((occupancy(&db)?, db))));
    });
    let measured = answers.recv_timeout(USAGE_TIMEOUT).ok()?;
    let (occupancy, db) =
        measured.inspect_err(|error| tracing::info!("cannot measure used memory: {error}")).ok()?;
    *member = Some(db);
    Some(occupancy)
}

fn nearly_full(usage: &Usage) -> Option<String> {
    let percent = (100 * usage.used_bytes).checked_div(usage.capacity_bytes)?;
    (percent >= NEARLY_FULL_PERCENT).then(|| {
        format!("the cluster is {percent}% full, and refuses writes that find no room; add memory, or delete rows")
    })
}

/// A note, if the other nodes would have no room for the replicas of the largest. With no more nodes
/// than replicas they never would, however empty the cluster.
fn too_full(view: &View, occupancy: &Occupancy) -> Option<String> {
    let largest = view.up_nodes().max_by_key(|node| node.offer.region_bytes)?;
    let others = view.up_nodes().filter(|node| node.id != largest.id);
    let has_spare_node = others.clone().count() >= view.replicas.into();
    let room = view.capacity_of(others, view.replicas);
    (has_spare_node && occupancy.partitions > room).then(|| {
        format!(
            "the cluster is too full to rebuild after losing a memory node: its data needs {} \
             partitions, and the other nodes would have room for {room}; add a memory node",
            occupancy.partitions
        )
    })
}
