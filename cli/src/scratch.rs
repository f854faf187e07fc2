//! Where the monitors of a local cluster keep their state.
//!
//! A process cannot tidy up after SIGKILL. So another one, `pandora scratch`, makes the place, and
//! removes it when the pipe from its parent closes.

use std::io::{self, ErrorKind};
use std::time::{Duration, SystemTime};
use std::{fs, process, thread};

use anyhow::{Context, Result};
use pandora_recovery::store::ZooKeeperStore;
use rustix::fs::statvfs;

use crate::args::MonitorArgs;
use crate::child::{Child, Variable};
use crate::interrupt::{self, Litter};
use crate::output;
use crate::zookeeper::ZooKeeperArgs;

const IN_MEMORY: &str = "/dev/shm";
/// Ample for a view and its next version. A container may have less.
const ROOM_BYTES: u64 = 16 << 20;
/// A monitor that dies with the same parent may still add a file as the directory is emptied.
const SECOND_TRY_AFTER: Duration = Duration::from_millis(200);

/// A fresh directory or ZooKeeper path, which is gone once this is dropped or the process has ended.
pub struct Scratch {
    keeper: Child,
    location: String,
    /// The flags that say how to get at ZooKeeper.
    access: Vec<String>,
    login: Option<Variable>,
    /// With this, an interrupted process leaves no directory even for a moment.
    directory: Option<Litter>,
}

impl Scratch {
    pub fn new(monitor: &MonitorArgs) -> Result<Scratch> {
        let mut args = vec!["scratch".to_owned()];
        let mut access = Vec::new();
        let mut login = None;
        if let Some(parent) = &monitor.zookeeper {
            access = monitor.zookeeper_access.flags();
            login = monitor.zookeeper_access.login_variable()?;
            args.push(format!("--zookeeper={parent}"));
            args.extend(access.clone());
        }
        let mut keeper = Child::spawn_mourner(args, login)?;
        let location = keeper.await_ready();
        let location = location.context("cannot make a place for the monitor's state")?;
        let adopt = || Litter::create(|| Ok(((), (&location).into()))).map(|((), litter)| litter);
        let directory = monitor.zookeeper.is_none().then(adopt).transpose()?;
        Ok(Scratch { keeper, location, access, login, directory })
    }

    /// The flags that tell a monitor to use it.
    pub fn flags(&self) -> Vec<String> {
        let name = if self.directory.is_some() { "dir" } else { "zookeeper" };
        let mut flags = vec![format!("--{name}={}", self.location)];
        flags.extend(self.access.clone());
        flags
    }

    /// What a monitor needs in its environment in order to use it.
    pub fn login(&self) -> Option<Variable> {
        self.login
    }

    /// Says that no monitor has started, so that nobody waits for an ensemble that may be down.
    pub fn give_up(&mut self) {
        self.keeper.kill();
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.keeper.hang_up_and_wait();
    }
}

#[derive(clap::Args)]
pub struct Args {
    /// Name a path in this ensemble, instead of making a directory
    #[arg(long, value_name = "HOSTS[/PATH]")]
    zookeeper: Option<String>,
    #[command(flatten)]
    access: ZooKeeperArgs,
}

pub fn run(args: Args) -> Result<()> {
    interrupt::postpone();
    if let Some(parent) = args.zookeeper {
        let now_us = SystemTime::UNIX_EPOCH.elapsed()?.as_micros();
        let path = format!("{}/pandora-{}-{now_us}", parent.trim_end_matches('/'), process::id());
        let options = args.access.options(&path)?;
        lend(&path);
        return ZooKeeperStore::erase(&options).context("the cluster's znodes are left behind");
    }
    // Recovery waits for this state to be synced, and a disk would buy nothing: the memory nodes
    // die with the host.
    let mut builder = tempfile::Builder::new();
    builder.prefix("pandora-");
    let has_room = statvfs(IN_MEMORY).is_ok_and(|fs| fs.f_bavail * fs.f_frsize >= ROOM_BYTES);
    let in_memory = has_room.then(|| builder.tempdir_in(IN_MEMORY).ok()).flatten();
    let directory = in_memory.map_or_else(|| builder.tempdir(), Ok)?;
    lend(&directory.path().to_string_lossy());
    if fs::remove_dir_all(&directory).is_err_and(|error| error.kind() != ErrorKind::NotFound) {
        thread::sleep(SECOND_TRY_AFTER);
        directory.close()?;
    }
    Ok(())
}

/// Tells the parent the location, and returns when it has let go or died.
fn lend(location: &str) {
    if output::line(format_args!("ready {location}")).is_ok() {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
    }
}
