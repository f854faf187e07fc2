//! Where `dump` and `export` write.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::Path;

use anyhow::{Context, Result};

use crate::draft::Draft;
use crate::output;

pub enum Target {
    /// It is replaced only once it is whole.
    File(Draft),
    /// A pipe or a device, with what explains an error in writing to it.
    Stream(Box<dyn Write>, fn(io::Error) -> anyhow::Error),
}

impl Target {
    pub fn open(path: &Path) -> io::Result<Target> {
        // The shell may have opened standard output to append, so its file is not ours to replace.
        Ok(if Target::is_stdout(path) {
            Target::Stream(Box::new(io::stdout().lock()), output::failure)
        } else if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
            Target::Stream(Box::new(File::create(path)?), anyhow::Error::new)
        } else {
            Target::File(Draft::new(path)?)
        })
    }

    pub fn is_stdout(path: &Path) -> bool {
        path == Path::new("-") || path == Path::new("/dev/stdout")
    }

    /// Gives it what `write` puts in an empty file. A stream gets that afterwards, so that a slow reader
    /// prolongs no snapshot.
    pub fn fill<T>(self, write: impl FnOnce(&File) -> Result<T>) -> Result<T> {
        match self {
            Target::File(draft) => {
                let written = write(&draft.file)?;
                draft.publish()?;
                Ok(written)
            }
            Target::Stream(mut stream, failure) => {
                let mut spool = temporary_file()?;
                let written = write(&spool)?;
                spool.rewind()?;
                io::copy(&mut spool, &mut stream).and_then(|_| stream.flush()).map_err(failure)?;
                Ok(written)
            }
        }
    }
}

pub fn temporary_file() -> Result<File> {
    tempfile::tempfile().context("cannot make a temporary file; set TMPDIR")
}

/// Empties a file that is to be written again.
pub fn start_again(mut file: &File) -> io::Result<()> {
    file.set_len(0)?;
    file.rewind()
}
