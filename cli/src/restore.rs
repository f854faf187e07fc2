//! `pandora restore`

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;
use std::{mem, thread};

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use pandora::internal::{Staging, table_info};
use pandora::{Db, Error};

use crate::args::ClusterArgs;
use crate::dump_format::{Heading, Item, Reader};
use crate::{interrupt, output};

/// One transaction takes records until it has this many, or more than this many bytes.
const BATCH_RECORDS: usize = 512;
const BATCH_BYTES: usize = 128 << 10;

const EXAMPLES: &str = "\
Examples:
  pandora restore backup.jsonl
  gunzip < backup.jsonl.gz | pandora restore --overwrite -

The tables appear all at once, when the whole file has been read and found sound.
Tables that the dump does not have are left alone.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The dump to read, or - for standard input
    file: PathBuf,
    /// Replace tables that exist; the cluster needs room for the old and the new together
    #[arg(long, alias = "force")]
    overwrite: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

enum Step {
    Table(Heading),
    Records(Vec<(Vec<u8>, Vec<u8>)>),
    Publish,
}

pub fn run(args: Args) -> Result<()> {
    let restored = open(&args.file)
        .and_then(|input| restore(&args.cluster.monitors.connect_tool()?, input, args.overwrite));
    restored.with_context(|| format!("cannot restore {}", args.file.display()))
}

/// The input, and its length if that is known.
type Input = (Box<dyn Read + Send>, Option<u64>);

fn open(path: &Path) -> Result<Input> {
    if path == Path::new("-") {
        return Ok((Box::new(io::stdin()), None));
    }
    let file = File::open(path)?;
    let length = Some(file.metadata()?.len()).filter(|&length| length > 0);
    Ok((Box::new(file), length))
}

fn restore(db: &Db, (input, length): Input, overwrite: bool) -> Result<()> {
    let bar = length.map_or_else(ProgressBar::no_length, ProgressBar::new);
    let bar = output::progress(bar, "{bytes} read");
    // With the reading on a thread of its own, a stalled pipe cannot keep Ctrl-C from cleaning up.
    let (sender, steps) = sync_channel(2);
    let input = bar.wrap_read(input);
    thread::spawn(move || read(input, &sender).or_else(|error| sender.send(Err(error))));
    interrupt::postpone();

    let existing = if overwrite { Vec::new() } else { db.tables()? };
    let mut staging = Staging::new(db);
    let (mut table, mut tables, mut records) = (None, 0, 0);
    loop {
        ensure!(!interrupt::wait(Duration::ZERO), "interrupted; no table has changed");
        match steps.recv_timeout(Duration::from_millis(100)) {
            Err(RecvTimeoutError::Timeout) => {}
            step => match step?? {
                Step::Table(Heading { table: name, key_type, value_type }) => {
                    if existing.iter().any(|table| table.name == name) {
                        bail!("table {name:?} exists; drop it, or pass --overwrite");
                    }
                    table = Some(staging.table(&table_info(&name, key_type, value_type))?);
                    tables += 1;
                }
                Step::Records(batch) => {
                    let table = table.as_ref().expect("the reader yields a table first");
                    db.transact(|tx| {
                        batch.iter().try_for_each(|(k, v)| tx.put(table, &k[..], &v[..]))
                    })?;
                    records += batch.len();
                }
                Step::Publish => break,
            },
        }
    }
    match staging.publish(overwrite) {
        Err(Error::Exists) => bail!("one of its tables was created meanwhile; pass --overwrite"),
        published => published?,
    }
    bar.finish_and_clear();
    output::remark(format_args!("restored {tables} tables and {records} records"));
    Ok(())
}

fn read(input: impl Read, steps: &SyncSender<Result<Step>>) -> Result<()> {
    let send = |step| steps.send(Ok(step)).ok().context("the restore has ended");
    let mut reader = Reader::new(input)?;
    let (mut batch, mut bytes) = (Vec::new(), 0);
    loop {
        let item = reader.next()?;
        let full = batch.len() == BATCH_RECORDS || bytes > BATCH_BYTES;
        if !batch.is_empty() && (full || !matches!(item, Some(Item::Record(..)))) {
            send(Step::Records(mem::take(&mut batch)))?;
            bytes = 0;
        }
        match item {
            Some(Item::Record(key, value)) => {
                bytes += key.len() + value.len();
                batch.push((key, value));
            }
            Some(Item::Table(heading)) => send(Step::Table(heading))?,
            None => return send(Step::Publish),
        }
    }
}
