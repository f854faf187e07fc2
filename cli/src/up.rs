//! `pandora up`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use pandora::internal::{Pause, connect_inspector};

use crate::local::{LocalCluster, Role, Shape};
use crate::{args, interrupt, output, process};

const WATCH_EVERY: Duration = Duration::from_millis(250);
/// How long a stop waits for the writers to pause.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(3);

const CUT_SHORT: &str = "stopped at once, on a second signal. The folder has all that was synced";

const EXAMPLES: &str = "\
Examples:
  pandora up --dir data
  pandora up --transport tcp --memory-nodes 5 --replicas 3 --memory 256MiB
  pandora up --listen 127.0.0.1:0 --zookeeper zk1:2181,zk2:2181,zk3:2181    (three monitors)

Without --dir, the data lives only as long as this command. With it, Ctrl-C loses nothing, and
kill -9 or a power cut only the last few milliseconds of what was not synced.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where the first monitor listens; port 0 picks a free port
    #[arg(long, value_name = "ADDR", default_value = args::DEFAULT_ADDRESS, value_parser = args::address)]
    listen: String,
    /// Keep the data in this folder, and start with what it has
    #[arg(long)]
    dir: Option<PathBuf>,
    #[command(flatten)]
    shape: Shape,
}

pub fn run(args: Args) -> Result<()> {
    let mut cluster = LocalCluster::start(&args.shape, &args.listen, args.dir.as_deref())?;
    match args.dir {
        Some(_) => interrupt::postpone_with_warning(CUT_SHORT)?,
        None => interrupt::postpone(),
    }
    output::line(format_args!("ready {}", cluster.monitors()))?;
    let roles = [Role::Monitor, Role::MemoryNode, Role::Archive];
    let mut alive = roles.map(|role| cluster.servers(role)).concat();
    while !interrupt::wait(WATCH_EVERY) {
        alive.retain(|&server| {
            let Some(status) = cluster.exit_status(server) else { return true };
            tracing::warn!("the {server} with pid {} ended with {status}", cluster.pid(server));
            // Nobody else can bring back a lone monitor, whose directory is ours. An archive that has
            // ended by itself has a failing disk, or was told to.
            let is_ours = cluster.servers(Role::Monitor) == [server]
                || (server.role == Role::Archive && status.code().is_none());
            is_ours
                && cluster.restart(server).inspect_err(|error| tracing::error!("{error:#}")).is_ok()
        });
    }
    if args.dir.is_some() { stop_losing_nothing(cluster) } else { Ok(()) }
}

/// Writers are paused until the cluster is gone, so no commit is acknowledged behind the archive's back.
fn stop_losing_nothing(mut cluster: LocalCluster) -> Result<()> {
    let db = connect_inspector(
        process::options().timeout(PAUSE_TIMEOUT),
        &cluster.monitors().to_string(),
    );
    let pause = db.and_then(|db| Pause::new(&db));
    if let Err(error) = &pause {
        tracing::warn!("cannot pause the writers, whose last commits may be lost: {error}");
    }
    let stopped = cluster.stop_archive();
    cluster.kill_all();
    stopped
}
