//! `pandora litmus-check`: merges workers' journals into one history, and judges it.

use std::fs::File;
use std::io::{BufReader, BufWriter};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use pandora::Db;
use pandora_control::Time;
use pandora_dart::history::{self, Client, Lists, Outcome, Transaction};
use pandora_dart::litmus::Tables;

use crate::args::Monitors;
use crate::output;

/// Workers are numbered from 1, so their callers never have this number.
const FINAL_READER: u32 = 0;

#[derive(clap::Args)]
pub struct Args {
    /// The journals of all workers, which ran on one host and have ended
    #[arg(value_name = "JOURNAL", required = true)]
    journals: Vec<PathBuf>,
    /// First read every list from this cluster, so that a lost append cannot hide
    #[arg(long, value_name = "ADDR[,ADDR...]")]
    cluster: Option<Monitors>,
    /// What the names of the tables begin with
    #[arg(long, value_name = "PREFIX", default_value = "litmus")]
    tables: String,
    /// Write the history for Jepsen's Elle
    #[arg(long, value_name = "FILE")]
    history: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let mut history = load(&args.journals)?;
    if let Some(monitors) = args.cluster {
        let db = monitors.connect()?;
        complete(&mut history, &db, &Tables::open(&db, &args.tables)?.lists)?;
    }
    if let Some(path) = &args.history {
        export(&history, path)?;
    }
    history::check(&history)?;
    let count = |outcome| history.iter().filter(|txn| txn.outcome == outcome).count();
    output::line(serde_json::json!({
        "committed": count(Outcome::Committed),
        "aborted": count(Outcome::Aborted),
        "unknown": count(Outcome::Unknown),
    }))
}

pub fn load(journals: &[PathBuf]) -> Result<Vec<Transaction>> {
    let mut records = Vec::new();
    for path in journals {
        let journal = File::open(path).and_then(|file| history::read_journal(BufReader::new(file)));
        records.extend(journal.with_context(|| format!("cannot read the journal {path:?}"))?);
    }
    Ok(history::merge(records))
}

/// Ends the history with a read of every list.
pub fn complete(history: &mut Vec<Transaction>, db: &Db, lists: &Lists) -> Result<()> {
    let mut reader = Client::new(db, lists, FINAL_READER);
    db.block_on(reader.read_all(history, || Time::real().0)).context("cannot read the lists")
}

pub fn export(history: &[Transaction], path: &Path) -> Result<()> {
    let written =
        File::create(path).and_then(|file| history::write_edn(history, BufWriter::new(file)));
    written.with_context(|| format!("cannot write the history to {path:?}"))
}
