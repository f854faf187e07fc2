//! `pandora up`

use std::path::PathBuf;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use pandora::Db;
use pandora::internal::{Pause, connect_inspector};
use pandora_control::io::listen;

use crate::args::Monitors;
use crate::local::{LocalCluster, Role, Server, Shape};
use crate::{args, interrupt, metrics, output, process, units};

const WATCH_EVERY: Duration = Duration::from_millis(250);
/// How long a stop waits for the writers to pause, beyond the time that it takes to evict some.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(10);
const EVICTION_SUSPICIONS: u32 = 4;
const REPORT_EVERY: Duration = Duration::from_secs(2);

const CUT_SHORT: &str = "stopped at once, on a second signal. The folder has all that was synced";

const EXAMPLES: &str = "\
Examples:
  pandora up --dir data
  pandora up --dir data --keep 2d --metrics 127.0.0.1:9740
  pandora up --transport tcp --memory-nodes 5 --replicas 3 --memory 256MiB
  pandora up --listen 127.0.0.1:0 --zookeeper zk1:2181,zk2:2181,zk3:2181    (three monitors)

Without --dir, the data lives only as long as this command. With it, Ctrl-C waits until all
is on disk, and the command fails if that cannot be done. kill -9 or a power cut loses only what was
not synced, which is the last few milliseconds if the disk keeps up.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where the first monitor listens; port 0 picks a free port
    #[arg(long, value_name = "ADDR", default_value = args::DEFAULT_ADDRESS, value_parser = args::address)]
    listen: String,
    /// Keep the data in this folder, and start with what it has
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Keep what `dump --at` needs to go back this far. The folder remembers it [default: as last time, or 0]
    #[arg(long, value_name = "TIME", requires = "dir", value_parser = units::time)]
    keep: Option<Duration>,
    /// Serve Prometheus metrics at http://ADDR/metrics
    #[arg(long, value_name = "ADDR", value_parser = args::address)]
    metrics: Option<String>,
    #[command(flatten)]
    shape: Shape,
}

pub fn run(args: Args) -> Result<()> {
    let listener = args.metrics.map(|address| listen(&address, process::secret())).transpose()?;
    let shape = Shape { keep: args.keep, ..args.shape };
    let mut cluster = LocalCluster::start(&shape, &args.listen, args.dir.as_deref())?;
    if let Some(listener) = listener {
        metrics::serve(listener, cluster.monitors(), None)?;
    }
    match args.dir {
        Some(_) => interrupt::postpone_with_warning(CUT_SHORT)?,
        None => interrupt::postpone(),
    }
    output::line(format_args!("ready {}", cluster.monitors()))?;
    let roles = [Role::Monitor, Role::MemoryNode, Role::Archive];
    let mut alive = roles.map(|role| cluster.servers(role)).concat();
    loop {
        let is_stopping = interrupt::wait(WATCH_EVERY);
        alive.retain(|&server| tend(&mut cluster, server));
        if is_stopping {
            break;
        }
    }
    let pause_timeout = PAUSE_TIMEOUT + EVICTION_SUSPICIONS * shape.monitor.suspect_after;
    if args.dir.is_some() { stop_losing_nothing(cluster, pause_timeout) } else { Ok(()) }
}

/// Starts a server again if it has ended, and that is for this process to do. Says whether it runs.
fn tend(cluster: &mut LocalCluster, server: Server) -> bool {
    let Some(status) = cluster.exit_status(server) else { return true };
    tracing::warn!("the {server} with pid {} ended with {status}", cluster.pid(server));
    let restarted = match server.role {
        // Nobody else can bring back a lone monitor, whose directory is ours.
        Role::Monitor if cluster.servers(Role::Monitor) == [server] => cluster.restart(server),
        // An archive that has ended by itself has a failing disk, or was told to.
        Role::Archive if status.code().is_none() => cluster.respawn_archive(server),
        _ => return false,
    };
    restarted.inspect_err(|error| tracing::error!("{error:#}")).is_ok()
}

/// Writers are paused until the cluster is gone, so no commit is acknowledged behind the archive's back.
fn stop_losing_nothing(mut cluster: LocalCluster, pause_timeout: Duration) -> Result<()> {
    let options = process::options().timeout(pause_timeout);
    let db = connect_inspector(options, &cluster.monitors().to_string());
    let pause = db.clone().and_then(|db| Pause::new(&db));
    // An archive that had a signal of its own before the pause would succeed without the latest commits.
    // So unless it is shown to have them, one that has begun since the pause takes its place.
    if let (Ok(db), Ok(_)) = (&db, &pause)
        && !has_synced(db, &cluster.monitors())
    {
        cluster.kill(Role::Archive);
    }
    let saved = cluster.stop_archive();
    // With no monitor, a pause that has lasted until now lasts for ever.
    cluster.kill(Role::Monitor);
    let has_lasted = pause.as_ref().map_err(Clone::clone).and_then(Pause::confirm);
    cluster.kill_all();
    saved?;
    has_lasted.context("the writers could not be paused, so their last commits may not be on disk")
}

/// Syncs, and meanwhile says how far the archive is behind.
fn has_synced(db: &Db, monitors: &Monitors) -> bool {
    thread::scope(|scope| {
        let (sender, outcome) = channel();
        scope.spawn(move || sender.send(db.sync()));
        loop {
            match outcome.recv_timeout(REPORT_EVERY) {
                Err(RecvTimeoutError::Timeout) => {}
                outcome => return matches!(outcome, Ok(Ok(()))),
            }
            let status = pandora_recovery::ask_status(&monitors.0, process::secret(), REPORT_EVERY);
            for archive in status.iter().flat_map(|status| &status.archives) {
                let lag = Duration::from_millis(archive.report.lag_ms);
                tracing::info!(
                    "still saving to {}, which is {lag:.1?} behind",
                    archive.report.folder.dir
                );
            }
        }
    })
}
