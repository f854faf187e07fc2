//! `pandora check`

use anyhow::{Result, ensure};
use indicatif::HumanBytes;
use serde_json::json;

use crate::output::{self, printable};
use crate::place::{Place, Purpose};

const EXAMPLES: &str = "\
Examples:
  pandora check
  pandora check --json | jq .problems

It reads every replica of everything. Writers go on, unless the cluster has no room to keep
a snapshot: then it starts again with writers paused, and says so.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    place: Place,
    /// Print one line of JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let report = pandora::internal::check(&args.place.open(Purpose::Read)?)?;
    let ok = report.problems.is_empty();
    if report.has_paused_writers {
        output::remark("the snapshot expired, so writers were paused for the check");
    }
    if args.json {
        output::json(&json!({
            "ok": ok,
            "tables": report.tables,
            "records": report.records,
            "tree_nodes": report.tree_nodes,
            "used_bytes": report.used_bytes,
            "stray_latches": report.stray_latches,
            "paused_writers": report.has_paused_writers,
            "problems": report.problems,
        }))?;
    } else {
        report.problems.iter().try_for_each(|problem| output::line(printable(problem)))?;
        output::line(format_args!(
            "{}: {} tables, {} records, {} tree nodes, {} used, {} stray latches",
            if ok { "ok" } else { "FAILED" },
            report.tables,
            report.records,
            report.tree_nodes,
            HumanBytes(report.used_bytes),
            report.stray_latches,
        ))?;
    }
    ensure!(ok, "the check found {} problems", report.problems.len());
    Ok(())
}
