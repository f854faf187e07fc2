//! `pandora restore`

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;
use std::{mem, thread};

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use pandora::internal::{Rows, Staging, table_info};
use pandora::{Db, Error};

use crate::args::Usage;
use crate::dump_format::{Choice, Heading, Item, Reader};
use crate::place::{Place, Purpose};
use crate::{interrupt, output};

const EXAMPLES: &str = "\
Examples:
  pandora restore backup.jsonl
  pandora restore backup.jsonl --table users --as users_before
  gunzip < backup.jsonl.gz | pandora restore --overwrite -

The tables appear all at once, when the whole file has been read and found sound.
Tables that the dump does not have are left alone. After --overwrite, programs must open
the replaced tables again: their old handles say that the table has been dropped.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The dump to read, or - for standard input
    file: PathBuf,
    /// Replace tables that exist; the cluster needs room for the old and the new together
    #[arg(long, alias = "force")]
    overwrite: bool,
    /// Only this table, queue or log; it can be repeated
    #[arg(long = "table", value_name = "NAME")]
    tables: Vec<String>,
    /// Give the one --table this name
    #[arg(long = "as", value_name = "NEW", requires = "tables")]
    new_name: Option<String>,
    #[command(flatten)]
    place: Place,
}

enum Step {
    Table(Heading),
    Records(Rows),
    Publish,
}

pub fn run(args: Args) -> Result<()> {
    if args.new_name.is_some() && args.tables.len() > 1 {
        bail!(Usage("--as takes one --table".into()));
    }
    let restored = open(&args.file).and_then(|input| {
        let db = args.place.open(Purpose::Write)?;
        let summary = restore(&db, input, &args)?;
        args.place.close(db).map(|()| output::remark(summary))
    });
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

fn restore(db: &Db, (input, length): Input, args: &Args) -> Result<String> {
    let (overwrite, choice) = (args.overwrite, Choice(args.tables.clone()));
    let bar = length.map_or_else(ProgressBar::no_length, ProgressBar::new);
    let bar = output::progress(bar, "{bytes} read");
    // With the reading on a thread of its own, a stalled pipe cannot keep Ctrl-C from cleaning up.
    let (sender, steps) = sync_channel(1);
    let input = bar.wrap_read(input);
    thread::spawn(move || read(input, &choice, &sender).or_else(|error| sender.send(Err(error))));
    interrupt::postpone();

    let existing = if overwrite { Vec::new() } else { db.tables()? };
    let mut staging = Staging::new(db);
    let mut tables = 0;
    let mut records = 0;
    loop {
        ensure!(!interrupt::wait(Duration::ZERO), "interrupted; no table has changed");
        let step = match steps.recv_timeout(Duration::from_millis(100)) {
            Err(RecvTimeoutError::Timeout) => continue,
            step => step??,
        };
        match step {
            Step::Table(Heading { table: name, key_type, value_type }) => {
                let name = args.new_name.clone().unwrap_or(name);
                let exists = existing.iter().any(|table| table.name == name);
                ensure!(!exists, "table {name:?} exists; drop it, or pass --overwrite");
                staging.begin_table(&table_info(&name, key_type, value_type))?;
                tables += 1;
            }
            Step::Records(rows) => {
                records += rows.len();
                staging.fill(rows)?;
            }
            Step::Publish => break,
        }
    }
    match staging.publish(overwrite) {
        Err(Error::Exists) => bail!("one of its tables was created meanwhile; pass --overwrite"),
        published => published?,
    }
    Ok(format!("restored {}", output::tables_and_records(tables as u64, records as u64)))
}

fn read(input: impl Read, choice: &Choice, steps: &SyncSender<Result<Step>>) -> Result<()> {
    let send = |step| steps.send(Ok(step)).ok().context("the restore has ended");
    let mut reader = Reader::new(input)?;
    let mut rows = Rows::default();
    let (mut chosen, mut is_chosen) = (Vec::new(), false);
    loop {
        let item = reader.next()?;
        let has_ended = !matches!(item, Some(Item::Record(..)));
        if rows.is_full() || (has_ended && !rows.is_empty()) {
            send(Step::Records(mem::take(&mut rows)))?;
        }
        match item {
            Some(Item::Record(key, value)) if is_chosen => rows.push_bytes(&key, &value)?,
            Some(Item::Record(..)) => {}
            Some(Item::Table(heading)) => {
                is_chosen = choice.has(&heading.table);
                if is_chosen {
                    chosen.push(heading.table.clone());
                    send(Step::Table(heading))?;
                }
            }
            None => {
                choice.require_all(chosen.iter().map(String::as_str))?;
                return send(Step::Publish);
            }
        }
    }
}
