//! `pandora dump`

use std::fs::File;
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;
use pandora::internal::{Pause, scan, tables_in};
use pandora::{Db, Error};
use pandora_archive::disk::Directory;
use pandora_archive::folder::{Contents, Folder, Table};

use crate::dump_format::{Choice, Heading, Writer};
use crate::output;
use crate::place::{Place, Purpose};
use crate::target::{Target, start_again};

const EXAMPLES: &str = "\
Examples:
  pandora dump backup.jsonl
  pandora dump - | gzip > backup.jsonl.gz
  pandora dump --dir data backup.jsonl
  pandora dump --table users --table orders two.jsonl

It reads a snapshot, so writers go on. If the cluster has no room to keep one, it starts
again with writers paused, and says so. Output for a pipe is first gathered in $TMPDIR,
except with --dir.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where to write, or - for standard output. A file is replaced only once the dump is whole
    file: PathBuf,
    /// Only this table, queue or log; it can be repeated
    #[arg(long = "table", value_name = "NAME")]
    tables: Vec<String>,
    #[command(flatten)]
    place: Place,
}

enum Source {
    Cluster(Db),
    Folder(Box<Contents>),
}

impl Source {
    fn folder(dir: &Path) -> Result<Source> {
        let directory = match Directory::open_read_only(dir) {
            Err(error @ pandora_archive::Error::InUse { .. }) => {
                bail!(
                    "{error}. If that process is part of a cluster, give --cluster instead of --dir"
                )
            }
            opened => opened?,
        };
        let contents = Folder::open(Box::new(directory), 0)?.contents()?;
        let contents = contents
            .with_context(|| format!("{} holds no database; check the path", dir.display()))?;
        Ok(Source::Folder(Box::new(contents)))
    }
}

pub fn run(Args { file: path, tables, place }: Args) -> Result<()> {
    let source = match &place.dir {
        Some(dir) => Source::folder(dir)?,
        None => Source::Cluster(place.open(Purpose::Read)?),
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
    Ok(format!("dumped {count} tables and {records} records"))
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
    Ok(format!("dumped {count} tables and {records} records"))
}
