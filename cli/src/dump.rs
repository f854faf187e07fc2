//! `pandora dump`

use std::fs::{self, File};
use std::io::{self, BufWriter, Seek};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;
use pandora::internal::{Pause, scan, tables_in};
use pandora::{Db, Error};
use pandora_archive::disk::Directory;
use pandora_archive::folder::{Contents, Folder, Table};

use crate::args::ClusterArgs;
use crate::draft::Draft;
use crate::dump_format::{Heading, Writer};
use crate::output;

const EXAMPLES: &str = "\
Examples:
  pandora dump backup.jsonl
  pandora dump - | gzip > backup.jsonl.gz
  pandora dump --dir data backup.jsonl

It reads a snapshot, so writers go on. If the cluster has no room to keep one, it starts
again with writers paused, and says so. Output for a pipe is first gathered in $TMPDIR,
except with --dir.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where to write, or - for standard output. A file is replaced only once the dump is whole
    file: PathBuf,
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Dump this folder of an archive that is not running, with no cluster
    #[arg(long)]
    dir: Option<PathBuf>,
}

enum Source {
    Cluster(Db),
    Folder(Box<Contents>),
}

impl Source {
    fn folder(dir: &Path) -> Result<Source> {
        let directory = match Directory::open_read_only(dir) {
            Err(error @ pandora_archive::Error::InUse { .. }) => {
                bail!("{error}. To dump a cluster that is running, give --cluster instead of --dir")
            }
            opened => opened?,
        };
        let contents = Folder::open(Box::new(directory), 0)?.contents()?;
        let contents = contents
            .with_context(|| format!("{} holds no database; check the path", dir.display()))?;
        Ok(Source::Folder(Box::new(contents)))
    }
}

pub fn run(Args { file: path, cluster, dir }: Args) -> Result<()> {
    let source = match dir {
        Some(dir) => Source::folder(&dir)?,
        None => Source::Cluster(cluster.monitors.connect_inspector()?),
    };
    let failed = || format!("cannot dump to {}", path.display());
    // The shell may have opened standard output to append, so its file is not ours to replace.
    let summary = if path == Path::new("-") || path == Path::new("/dev/stdout") {
        pour(source, io::stdout().lock(), output::failure)?
    } else if fs::metadata(&path).is_ok_and(|metadata| !metadata.is_file()) {
        let target = File::create(&path).with_context(failed)?;
        pour(source, target, anyhow::Error::new).with_context(failed)?
    } else {
        replace(&source, &path).with_context(failed)?
    };
    output::remark(summary);
    Ok(())
}

/// Dumps to a file with no name, and leaves the cluster.
fn spool(source: Source) -> Result<(File, String)> {
    let mut file = tempfile::tempfile().context("cannot make a temporary file; set TMPDIR")?;
    let summary = write(&source, &file).context("cannot dump to a temporary file")?;
    file.rewind()?;
    Ok((file, summary))
}

/// Dumps to a stream or a device, which must not be replaced. `failure` explains an error of its own.
fn pour(
    source: Source,
    mut target: impl io::Write,
    failure: fn(io::Error) -> anyhow::Error,
) -> Result<String> {
    // A slow reader prolongs no snapshot of a folder, and the host may have no room for a copy.
    if let Source::Folder(contents) = &source {
        let written = write_folder(contents, writer_to(target).map_err(failure)?);
        return written.map_err(|error| error.downcast().map_or_else(|other| other, failure));
    }
    let (mut spool, summary) = spool(source)?;
    io::copy(&mut spool, &mut target).map_err(failure)?;
    Ok(summary)
}

fn replace(source: &Source, path: &Path) -> Result<String> {
    let draft = Draft::new(path)?;
    let summary = write(source, &draft.file)?;
    draft.publish()?;
    Ok(summary)
}

/// Returns what to tell the user once the dump is where it belongs.
fn write(source: &Source, file: &File) -> Result<String> {
    match source {
        Source::Cluster(db) => write_cluster(db, file),
        Source::Folder(contents) => write_folder(contents, writer_to(file)?),
    }
}

fn writer_to(target: impl io::Write) -> io::Result<Writer<impl io::Write>> {
    Writer::new(BufWriter::with_capacity(1 << 20, target))
}

fn write_folder(contents: &Contents, mut writer: Writer<impl io::Write>) -> Result<String> {
    let tables =
        Vec::from_iter(contents.tables_by_name().into_iter().filter(|it| it.is_named).cloned());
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

fn write_cluster(db: &Db, mut file: &File) -> Result<String> {
    let failure = match write_snapshot(db, writer_to(file)?) {
        Ok(summary) => return Ok(summary),
        Err(failure) => failure,
    };
    let Some(Error::Expired(why)) = failure.downcast_ref() else { return Err(failure) };
    output::remark(format_args!(
        "the snapshot expired ({why}); starting again with writers paused"
    ));
    file.set_len(0)?;
    file.rewind()?;
    let began = Instant::now();
    let pause = Pause::new(db)?;
    let summary = write_snapshot(db, writer_to(file)?)?;
    drop(pause);
    Ok(format!("{summary}; writers waited {:.1?}", began.elapsed()))
}

fn write_snapshot(db: &Db, mut writer: Writer<impl io::Write>) -> Result<String> {
    let snapshot = db.snapshot()?;
    let tables = tables_in(&snapshot)?;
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
