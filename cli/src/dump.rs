//! `pandora dump`

use std::fs::File;
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;
use jiff::Timestamp;
use pandora::internal::{Pause, scan, tables_in};
use pandora::{Db, Error};
use pandora_archive::disk::Directory;
use pandora_archive::folder::{Contents, Folder, Table, moment_at};

use crate::dump_format::{Choice, Heading, Writer};
use crate::place::{Place, Purpose, Way};
use crate::target::{Target, start_again};
use crate::{output, process, units};

const EXAMPLES: &str = "\
Examples:
  pandora dump backup.jsonl
  pandora dump - | gzip > backup.jsonl.gz
  pandora dump --dir data backup.jsonl
  pandora dump --table users --table orders two.jsonl
  pandora dump --dir data --at 10m --table users before.jsonl

It reads a snapshot, so writers go on. If the cluster has no room to keep one, it starts
again with writers paused, and says so. Output for a pipe is first gathered in $TMPDIR,
unless it comes from the folder's own files: with --at, or if nobody has the folder open.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where to write, or - for standard output. A file is replaced only once the dump is whole
    file: PathBuf,
    /// Only this table, queue or log; it can be repeated
    #[arg(long = "table", value_name = "NAME")]
    tables: Vec<String>,
    /// The data as it was then: how long ago, or a time in RFC 3339. See `up --keep`
    #[arg(long, value_name = "WHEN", requires = "dir", value_parser = units::moment)]
    at: Option<Timestamp>,
    #[command(flatten)]
    place: Place,
}

enum Source {
    Cluster(Db),
    Folder(Box<Contents>),
}

impl Source {
    fn folder(dir: &Path, contents: Option<Contents>) -> Result<Source> {
        let empty = || format!("{} holds no database; check the path", dir.display());
        Ok(Source::Folder(Box::new(contents.with_context(empty)?)))
    }

    fn present(place: &Place) -> Result<Source> {
        match place.way()? {
            Way::Open(dir) => {
                let directory = Box::new(Directory::open_read_only(dir)?);
                Source::folder(dir, Folder::open(directory, 0)?.contents()?)
            }
            way => place.open_by(&way, Purpose::Read, process::options()).map(Source::Cluster),
        }
    }

    fn past(dir: &Path, at: Timestamp) -> Result<Source> {
        use pandora_archive::Error::TooEarly;
        let show = |time_ns: u64| Timestamp::from_nanosecond(time_ns.into());
        let time_ns = at.as_nanosecond().try_into().unwrap_or(0);
        let moment = match moment_at(Box::new(Directory::open_unlocked(dir)?), time_ns) {
            Err(TooEarly { earliest_ns: Some(earliest_ns), .. }) => bail!(
                "{} goes back only to {}; to keep more from now on, give --keep to `up` or `archive`",
                dir.display(),
                show(earliest_ns)?
            ),
            Err(TooEarly { earliest_ns: None, .. }) => bail!(
                "{} was last written in format 1, which has no times, so it goes back no further than \
                 its present contents; dump those without --at",
                dir.display()
            ),
            moment => moment?,
        };
        if let Some(moment) = &moment {
            output::remark(format_args!(
                "the last change by then was saved at {}",
                show(moment.time_ns)?
            ));
        }
        Source::folder(dir, moment.map(|moment| moment.contents))
    }
}

pub fn run(Args { file: path, tables, at, place }: Args) -> Result<()> {
    let source = match place.dir.as_ref().zip(at) {
        Some((dir, at)) => Source::past(dir, at)?,
        None => Source::present(&place)?,
    };
    let choice = &Choice(tables);
    let dump = || match (Target::open(&path)?, source) {
        // A slow reader prolongs no snapshot of a folder, and the host may have no room for a copy.
        (Target::Stream(stream, failure), Source::Folder(contents)) => {
            let written = write_folder(&contents, choice, stream);
            written.map_err(|error| error.downcast().map_or_else(|other| other, failure))
        }
        (target, Source::Folder(contents)) => {
            target.fill(|file| write_folder(&contents, choice, file))
        }
        (target, Source::Cluster(db)) => target.fill(move |file| write_cluster(&db, choice, file)),
    };
    output::remark(dump().with_context(|| format!("cannot dump to {}", path.display()))?);
    Ok(())
}

fn writer_to(target: impl io::Write) -> io::Result<Writer<impl io::Write>> {
    Writer::new(BufWriter::with_capacity(1 << 20, target))
}

/// Returns what to tell the user once the dump is where it belongs.
fn write_folder(contents: &Contents, choice: &Choice, target: impl io::Write) -> Result<String> {
    let mut tables = Vec::from_iter(contents.tables_by_name().into_iter().cloned());
    tables.retain(|table| table.is_named && choice.has(&table.name));
    choice.require_all(tables.iter().map(|table| &*table.name))?;
    let mut writer = writer_to(target)?;
    let count = tables.len();
    let bar = output::progress(ProgressBar::new(contents.total_bytes()), "{percent}%");
    let mut records = 0u64;
    for Table { id, name, key_type, value_type, .. } in tables {
        writer.table(&Heading { table: name, key_type, value_type })?;
        let mut rows = contents.rows(id);
        while let Some((key, value)) = rows.next_row()? {
            if records.is_multiple_of(1024) {
                bar.set_position(contents.done_bytes());
            }
            records += 1;
            writer.record(key, value)?;
        }
    }
    writer.finish()?;
    Ok(format!("dumped {}", output::tables_and_records(count as u64, records)))
}

fn write_cluster(db: &Db, choice: &Choice, file: &File) -> Result<String> {
    let failure = match write_snapshot(db, choice, writer_to(file)?) {
        Ok(summary) => return Ok(summary),
        Err(failure) => failure,
    };
    let Some(Error::Expired(why)) = failure.downcast_ref() else { return Err(failure) };
    output::remark(format_args!(
        "the snapshot expired ({why}); starting again with writers paused"
    ));
    start_again(file)?;
    let began = Instant::now();
    let pause = Pause::new(db)?;
    let summary = write_snapshot(db, choice, writer_to(file)?)?;
    drop(pause);
    Ok(format!("{summary}; writers waited {:.1?}", began.elapsed()))
}

fn write_snapshot(db: &Db, choice: &Choice, mut writer: Writer<impl io::Write>) -> Result<String> {
    let snapshot = db.snapshot()?;
    let mut tables = tables_in(&snapshot)?;
    tables.retain(|(info, _)| choice.has(&info.name));
    choice.require_all(tables.iter().map(|(info, _)| &*info.name))?;
    let count = tables.len();
    let bar = output::progress(ProgressBar::new(count as u64), "{pos}/{len} tables, {msg}");
    let mut records = 0u64;
    for (info, table) in tables {
        writer.table(&Heading {
            table: info.name,
            key_type: info.key_type,
            value_type: info.value_type,
        })?;
        scan(&snapshot, &table, |key, value| {
            if records.is_multiple_of(1024) {
                bar.set_message(format!("{records} records"));
            }
            records += 1;
            anyhow::Ok(writer.record(key, value)?)
        })?;
        bar.inc(1);
    }
    writer.finish()?;
    Ok(format!("dumped {}", output::tables_and_records(count as u64, records)))
}
