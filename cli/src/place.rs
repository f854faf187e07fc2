//! Where a client command finds its data: in a cluster, or in a folder.

use std::fmt;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Context, Result, anyhow, ensure};
use pandora::internal::{Host, join_as};
use pandora::{Db, Options};
use pandora_archive::disk::Directory;
use pandora_control::{FolderId, Role};

use crate::args::{ClusterArgs, Monitors};
use crate::process;

#[derive(clap::Args)]
pub struct Place {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Use the database in this folder, together with the program or the cluster that has it open
    #[arg(long)]
    pub dir: Option<PathBuf>,
    /// Kept open so that the folder has a path which is text.
    #[arg(skip)]
    handle: OnceLock<File>,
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

/// How the data can be reached just now.
pub enum Way<'a> {
    Join(Monitors),
    /// Nobody writes to this folder.
    Open(&'a Path),
}

impl Place {
    pub fn way(&self) -> Result<Way<'_>> {
        let Some(dir) = &self.dir else { return Ok(Way::Join(self.cluster.monitors.clone())) };
        let cause = match Host::of(dir) {
            Ok(Some(Host::Archive(monitors, id))) => {
                return cluster_of(dir, Monitors(monitors), id);
            }
            Ok(Some(Host::Program)) => return Ok(Way::Join(Monitors(vec![self.address(dir)?]))),
            Ok(Some(Host::Busy)) => anyhow!("it is starting or stopping"),
            Ok(None) => anyhow!(
                "it has no socket here. It may be starting or stopping, on another host, or of an older release"
            ),
            Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
                anyhow!("only those who may write the folder can join it")
            }
            Err(error) => error.into(),
        };
        match Directory::open_read_only(dir) {
            Err(pandora_archive::Error::InUse { dir, pid }) => {
                let holder = pid.map_or("another process".into(), |pid| format!("process {pid}"));
                Err(cause.context(format!(
                    "{} is in use by {holder}, which cannot be joined",
                    dir.display()
                )))
            }
            // Whoever opens it will find any other fault.
            _ => Ok(Way::Open(dir)),
        }
    }

    fn address(&self, dir: &Path) -> Result<String> {
        let absolute = std::path::absolute(dir)?;
        if let Some(text) = absolute.to_str() {
            return Ok(text.into());
        }
        let handle = File::open(dir).with_context(|| format!("cannot open {}", dir.display()))?;
        Ok(format!("/proc/self/fd/{}", self.handle.get_or_init(|| handle).as_raw_fd()))
    }

    pub fn open(&self, purpose: Purpose) -> Result<Db> {
        self.open_by(&self.way()?, purpose, process::options())
    }

    pub fn open_by(&self, way: &Way<'_>, purpose: Purpose, options: Options) -> Result<Db> {
        let role = match purpose {
            Purpose::Read => Role::Inspector,
            Purpose::Write => Role::Tool,
            Purpose::Converse => Role::Client,
        };
        // Whoever has the folder may close it at any time, so only a commit that is on disk is acknowledged.
        let syncs = self.dir.is_some() && purpose != Purpose::Read;
        Ok(match way {
            Way::Join(monitors) => join_as(role, options.sync_commits(syncs), &monitors.0)?,
            Way::Open(dir) => options.read_only(purpose == Purpose::Read).open(dir)?,
        })
    }

    /// Fails if a folder lacks anything that was written.
    pub fn close(&self, db: Db) -> Result<()> {
        Ok(if self.dir.is_some() { db.close() } else { Ok(()) }?)
    }
}

/// From another network namespace, the archive's addresses may lead to another cluster.
fn cluster_of(dir: &Path, monitors: Monitors, id: FolderId) -> Result<Way<'_>> {
    let dir = dir.display();
    let status = monitors
        .status()
        .with_context(|| format!("{dir} is the folder of the cluster at {monitors}"))?;
    ensure!(
        status.archives.iter().any(|archive| archive.report.folder.id == id),
        "the archive of {dir} knows its cluster as {monitors}, but what answers there does not have that archive; \
         give --cluster with the address as it is from here"
    );
    Ok(Way::Join(monitors))
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.dir {
            Some(dir) => dir.display().fmt(f),
            None => self.cluster.monitors.fmt(f),
        }
    }
}
