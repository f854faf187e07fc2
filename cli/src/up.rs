//! `pandora up`

use std::time::Duration;

use anyhow::Result;

use crate::local::{LocalCluster, Role, Shape};
use crate::{args, interrupt, output};

const WATCH_EVERY: Duration = Duration::from_millis(250);

const EXAMPLES: &str = "\
Examples:
  pandora up
  pandora up --transport tcp --memory-nodes 5 --replicas 3 --memory 256MiB
  pandora up --listen 127.0.0.1:0 --zookeeper zk1:2181,zk2:2181,zk3:2181    (three monitors)

The data lives only as long as this command; keep it with `pandora dump`.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where the first monitor listens; port 0 picks a free port
    #[arg(long, value_name = "ADDR", default_value = args::DEFAULT_ADDRESS, value_parser = args::address)]
    listen: String,
    #[command(flatten)]
    shape: Shape,
}

pub fn run(args: Args) -> Result<()> {
    let mut cluster = LocalCluster::start(&args.shape, &args.listen)?;
    interrupt::postpone();
    output::line(format_args!("ready {}", cluster.monitors()))?;
    let mut alive = [Role::Monitor, Role::MemoryNode].map(|role| cluster.servers(role)).concat();
    while !interrupt::wait(WATCH_EVERY) {
        alive.retain(|&server| {
            let Some(status) = cluster.exit_status(server) else { return true };
            tracing::warn!("the {server} with pid {} ended with {status}", cluster.pid(server));
            // Nobody else can bring back a lone monitor, whose directory is ours.
            cluster.servers(Role::Monitor) == [server]
                && cluster.restart(server).inspect_err(|error| tracing::error!("{error:#}")).is_ok()
        });
    }
    Ok(())
}
