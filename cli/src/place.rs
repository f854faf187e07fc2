//! Where a client command finds its data: in a cluster, or in a folder.

use std::fmt;
use std::path::PathBuf;

use anyhow::Result;
use pandora::Db;

use crate::args::ClusterArgs;
use crate::process;

#[derive(clap::Args)]
pub struct Place {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Use the database in this folder, which no program has open, and no cluster
    #[arg(long)]
    pub dir: Option<PathBuf>,
}

/// What a command does with the data.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// It changes no table.
    Read,
    /// It is an operator's, and has a place in a cluster even when clients have none.
    Write,
    /// It is a client like any other.
    Converse,
}

impl Place {
    pub fn open(&self, purpose: Purpose) -> Result<Db> {
        let monitors = &self.cluster.monitors;
        match (&self.dir, purpose) {
            (Some(dir), _) => {
                Ok(process::options().read_only(purpose == Purpose::Read).open(dir)?)
            }
            (None, Purpose::Read) => monitors.connect_inspector(),
            (None, Purpose::Write) => monitors.connect_tool(),
            (None, Purpose::Converse) => monitors.connect(),
        }
    }

    /// Fails if a folder lacks anything that was written.
    pub fn close(&self, db: Db) -> Result<()> {
        Ok(if self.dir.is_some() { db.close() } else { Ok(()) }?)
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.dir {
            Some(dir) => dir.display().fmt(f),
            None => self.cluster.monitors.fmt(f),
        }
    }
}
