//! `pandora dump`

use std::fs::{self, File};
use std::io::{self, BufWriter, Seek};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use pandora::Db;
use pandora::internal::Snapshot;

use crate::args::ClusterArgs;
use crate::draft::Draft;
use crate::dump_format::{Heading, Writer};
use crate::output;

const EXAMPLES: &str = "\
Examples:
  pandora dump backup.jsonl
  pandora dump - | gzip > backup.jsonl.gz

Writers wait while the tables are read; readers do not. Output for a pipe is first gathered
in $TMPDIR, so a slow reader does not keep them waiting.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where to write, or - for standard output. A file is replaced only once the dump is whole
    file: PathBuf,
    #[command(flatten)]
    cluster: ClusterArgs,
}

pub fn run(Args { file: path, cluster }: Args) -> Result<()> {
    let db = cluster.monitors.connect_tool()?;
    let failed = || format!("cannot dump to {}", path.display());
    // The shell may have opened standard output to append, so its file is not ours to replace.
    let summary = if path == Path::new("-") || path == Path::new("/dev/stdout") {
        let (mut spool, summary) = spool(db)?;
        io::copy(&mut spool, &mut io::stdout().lock()).map_err(output::failure)?;
        summary
    } else if fs::metadata(&path).is_ok_and(|metadata| !metadata.is_file()) {
        pour(db, &path).with_context(failed)?
    } else {
        replace(&db, &path).with_context(failed)?
    };
    output::remark(summary);
    Ok(())
}

/// Dumps to a file with no name, and leaves the cluster.
fn spool(db: Db) -> Result<(File, String)> {
    let mut file = tempfile::tempfile().context("cannot make a temporary file; set TMPDIR")?;
    let summary = write(&db, &file).context("cannot dump to a temporary file")?;
    file.rewind()?;
    Ok((file, summary))
}

/// Dumps to a device or a named pipe, which must not be replaced.
fn pour(db: Db, path: &Path) -> Result<String> {
    let mut target = File::create(path)?;
    let (mut spool, summary) = spool(db)?;
    io::copy(&mut spool, &mut target)?;
    Ok(summary)
}

fn replace(db: &Db, path: &Path) -> Result<String> {
    let draft = Draft::new(path)?;
    let summary = write(db, &draft.file)?;
    draft.publish()?;
    Ok(summary)
}

/// Returns what to tell the user once the dump is where it belongs.
fn write(db: &Db, file: &File) -> Result<String> {
    let mut writer = Writer::new(BufWriter::with_capacity(1 << 20, file))?;
    let began = Instant::now();
    let snapshot = Snapshot::take(db)?;
    let tables = snapshot.tables().to_vec();
    let bar = output::progress(ProgressBar::new(tables.len() as u64), "{pos}/{len} tables, {msg}");
    let mut records = 0u64;
    for (index, table) in tables.iter().cloned().enumerate() {
        let (key_type, value_type) = (table.key_type, table.value_type);
        writer.table(&Heading { table: table.name, key_type, value_type })?;
        snapshot.scan(index, |key, value| {
            if records.is_multiple_of(1024) {
                bar.set_message(format!("{records} records"));
            }
            records += 1;
            anyhow::Ok(writer.record(key, value)?)
        })?;
        bar.inc(1);
    }
    // Only now is it certain that nobody wrote meanwhile, so only now may the file look whole.
    snapshot.finish()?;
    let paused = began.elapsed();
    writer.finish()?;
    Ok(format!("dumped {} tables and {records} records; writers waited {paused:.1?}", tables.len()))
}
