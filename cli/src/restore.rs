//! `pandora restore`

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;
use std::{mem, thread};

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use pandora::internal::{RawTable, Staging, staging_lost, table_info};
use pandora::{Db, Error, TableInfo};

use crate::args::ClusterArgs;
use crate::dump_format::{Heading, Item, Reader};
use crate::{interrupt, output};

/// One transaction takes up to so many records and bytes, or one larger record. Its log entry then
/// fits the smallest spill slot.
const BATCH_RECORDS: usize = 8192;
const BATCH_BYTES: usize = 256 << 10;
/// So many threads each insert a *stretch* of so many batches. Stretches are far apart in the tree, so
/// they seldom meet.
const LOADERS: usize = 2;
const STRETCH_BATCHES: usize = 8;

const EXAMPLES: &str = "\
Examples:
  pandora restore backup.jsonl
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
    #[command(flatten)]
    cluster: ClusterArgs,
}

enum Step {
    Table(Heading),
    Records(Vec<Batch>),
    Publish,
}

/// The records of one transaction.
#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    /// The lengths of each key and value.
    lengths: Vec<(usize, usize)>,
}

impl Batch {
    fn has_room(&self, key: &[u8], value: &[u8]) -> bool {
        let bytes = self.bytes.len() + key.len() + value.len();
        self.lengths.len() < BATCH_RECORDS && bytes <= BATCH_BYTES
    }

    fn add(&mut self, key: &[u8], value: &[u8]) {
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        self.lengths.push((key.len(), value.len()));
    }

    fn insert(&self, db: &Db, table: &RawTable) -> Result<(), Error> {
        db.transact(|tx| {
            let mut rest = &self.bytes[..];
            let mut take = |length| rest.split_off(..length).expect("it was measured");
            self.lengths.iter().try_for_each(|&(key, value)| tx.put(table, take(key), take(value)))
        })
    }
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

    let mut source = Source {
        steps,
        existing: if overwrite { Vec::new() } else { db.tables()? },
        staging: Staging::new(db),
        table: None,
        tables: 0,
        records: 0,
    };
    load(db, || source.next())?;
    let Source { staging, tables, records, .. } = source;
    match staging.publish(overwrite) {
        Err(Error::Exists) => bail!("one of its tables was created meanwhile; pass --overwrite"),
        published => published?,
    }
    bar.finish_and_clear();
    output::remark(format_args!("restored {tables} tables and {records} records"));
    Ok(())
}

/// What there is for a loader to do.
enum Next {
    Stretch(RawTable, Vec<Batch>),
    /// Nothing yet.
    Nothing,
    End,
}

/// Hands out the stretches that have been read, and stages their tables.
struct Source {
    steps: Receiver<Result<Step>>,
    /// The tables that must not be replaced.
    existing: Vec<TableInfo>,
    staging: Staging,
    /// The one that was named last.
    table: Option<RawTable>,
    tables: usize,
    records: usize,
}

impl Source {
    fn next(&mut self) -> Result<Next> {
        ensure!(!interrupt::wait(Duration::ZERO), "interrupted; no table has changed");
        let step = match self.steps.recv_timeout(Duration::from_millis(100)) {
            Err(RecvTimeoutError::Timeout) => return Ok(Next::Nothing),
            step => step??,
        };
        match step {
            Step::Table(Heading { table: name, key_type, value_type }) => {
                if self.existing.iter().any(|table| table.name == name) {
                    bail!("table {name:?} exists; drop it, or pass --overwrite");
                }
                self.table = Some(self.staging.table(&table_info(&name, key_type, value_type))?);
                self.tables += 1;
                Ok(Next::Nothing)
            }
            Step::Records(batches) => {
                self.records += batches.iter().map(|batch| batch.lengths.len()).sum::<usize>();
                let table = self.table.clone().expect("the reader yields a table first");
                Ok(Next::Stretch(table, batches))
            }
            Step::Publish => Ok(Next::End),
        }
    }
}

/// Inserts stretches on several threads, until the end or the first failure.
fn load(db: &Db, next: impl FnMut() -> Result<Next> + Send) -> Result<()> {
    // `None` once there is no more to take.
    let source = Mutex::new(Some(next));
    let take = || {
        let mut source = source.lock().expect("no loader panics");
        let next = source.as_mut().map_or(Ok(Next::End), |next| next());
        source.take_if(|_| matches!(next, Ok(Next::End) | Err(_)));
        next
    };
    let work = || loop {
        match take()? {
            Next::Stretch(table, batches) => {
                if let Err(error) = batches.iter().try_for_each(|batch| batch.insert(db, &table)) {
                    source.lock().expect("no loader panics").take();
                    let is_discarded = matches!(error, Error::NoTable(_));
                    return Err(if is_discarded { staging_lost() } else { error }.into());
                }
            }
            Next::Nothing => {}
            Next::End => return Ok(()),
        }
    };
    thread::scope(|scope| {
        let loaders = [(); LOADERS].map(|()| scope.spawn(work));
        loaders.into_iter().try_for_each(|loader| loader.join().expect("no loader panics"))
    })
}

fn read(input: impl Read, steps: &SyncSender<Result<Step>>) -> Result<()> {
    let send = |step| steps.send(Ok(step)).ok().context("the restore has ended");
    let mut reader = Reader::new(input)?;
    let mut stretch = Vec::<Batch>::new();
    loop {
        let item = reader.next()?;
        let is_full = match &item {
            Some(Item::Record(key, value)) => {
                stretch.len() == STRETCH_BATCHES
                    && !stretch[STRETCH_BATCHES - 1].has_room(key, value)
            }
            Some(Item::Table(_)) | None => true,
        };
        if !stretch.is_empty() && is_full {
            send(Step::Records(mem::take(&mut stretch)))?;
        }
        match item {
            Some(Item::Record(key, value)) => {
                if stretch.last().is_none_or(|batch| !batch.has_room(&key, &value)) {
                    stretch.push(Batch::default());
                }
                stretch.last_mut().expect("there is a batch").add(&key, &value);
            }
            Some(Item::Table(heading)) => send(Step::Table(heading))?,
            None => return send(Step::Publish),
        }
    }
}
