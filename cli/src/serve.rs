//! `pandora serve`, which `Db::open_shared` runs.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pandora::Options;
use pandora::internal::{Launch, SERVER_LOG, Server};
use pandora_control::io::VERSION;
use rustix::fs::{Mode, OFlags};
use rustix::stdio::{dup2_stderr, dup2_stdout, stderr};

use crate::interrupt;

/// How long a server outlasts its last client.
const LINGER: Duration = Duration::from_secs(3);
const WATCH_EVERY: Duration = Duration::from_millis(250);
/// A log of this size takes the place of the one before it.
const LOG_BYTES: i64 = 512 << 10;

#[derive(clap::Args)]
pub struct Args {
    /// The folder, as an absolute path
    #[arg(long)]
    dir: PathBuf,
    /// The version of the protocol that the starter speaks
    #[arg(long)]
    protocol: u16,
    /// The most bytes for the data
    #[arg(long)]
    memory: Option<u64>,
    /// Be the server, rather than start it
    #[arg(long)]
    detached: bool,
}

pub fn run(args: Args) -> Result<()> {
    // A server that its starter cannot join must not touch the folder, whose format it might raise.
    let (theirs, release) = (args.protocol, env!("CARGO_PKG_VERSION"));
    ensure!(
        theirs == VERSION,
        "it is of release {release}, and speaks protocol version {VERSION}, not {theirs}"
    );
    if !args.detached {
        return detach();
    }
    rustix::process::setsid()?;
    let started = start(&args);
    let report = started.as_ref().map_or_else(Launch::to_text, |_| Launch::Ready.to_text());
    // The starter may have been killed, and others may want the server.
    let _ = writeln!(io::stdout(), "{report}");
    dup2_stdout(File::options().write(true).open("/dev/null")?)?;
    let Ok(server) = started else { return Ok(()) };

    tracing::info!(pid = std::process::id(), release, "serving");
    while !interrupt::wait(WATCH_EVERY) && !server.is_done(LINGER) {
        if rustix::fs::fstat(stderr()).is_ok_and(|log| log.st_size >= LOG_BYTES) {
            let _ = rotate_log(&args.dir);
        }
    }
    server.stop()?;
    tracing::info!("stopped, with all on disk");
    Ok(())
}

/// Runs the server as an orphan, which has nothing of the starter's but the pipe for its report.
fn detach() -> Result<()> {
    pandora_soft_rdma::close_descriptors_on_exec()?;
    let mut server = Command::new(std::env::current_exe()?);
    server
        .args(std::env::args_os().skip(1))
        .arg("--detached")
        .current_dir("/")
        .stderr(Stdio::null());
    server.spawn().map(drop).context("cannot run the server")
}

fn start(args: &Args) -> Result<Server, Launch> {
    let folder = Launch::lock(&args.dir)?;
    // A full disk must not keep the data from being read.
    let _ = open_log(&args.dir);
    let options = args.memory.map_or(Options::new(), |bytes| Options::new().embedded_bytes(bytes));
    let server = Server::start(folder, options).inspect_err(|error| tracing::error!("{error}"));
    interrupt::postpone();
    server.map_err(Launch::Failed)
}

fn open_log(dir: &Path) -> io::Result<()> {
    let flags =
        OFlags::WRONLY | OFlags::CREATE | OFlags::APPEND | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(dup2_stderr(rustix::fs::open(dir.join(SERVER_LOG), flags, Mode::from_raw_mode(0o666))?)?)
}

fn rotate_log(dir: &Path) -> io::Result<()> {
    // If somebody has removed it, the next is begun all the same.
    let _ = fs::rename(dir.join(SERVER_LOG), dir.join(format!("{SERVER_LOG}.1")));
    open_log(dir)
}
