//! `pandora monitor`

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::ArgGroup;
use pandora::internal::Rebuilder;
use pandora_control::io::listen;
use pandora_recovery::store::{Applicant, FileStore, ZooKeeperStore};
use pandora_recovery::{Salvage, Server, Settings};

use crate::args::{self, MonitorArgs, Monitors};
use crate::{interrupt, metrics, output, process};

const WATCH_EVERY: Duration = Duration::from_millis(50);
/// Long enough for memory nodes to notice that the old leader's host is gone.
const SALVAGE_PATIENCE: Duration = Duration::from_secs(6);

const EXAMPLES: &str = "\
Examples:
  pandora monitor --listen 127.0.0.1:7400 --dir /var/lib/pandora
  pandora monitor --listen 127.0.0.1:7400 --dir /var/lib/pandora-new --salvage
  pandora monitor --listen 10.0.0.1:7400 --zookeeper zk1:2181,zk2:2181,zk3:2181/pandora \\
      --secret-file /etc/pandora/secret --metrics 10.0.0.1:9740
  pandora monitor --listen 10.0.0.1:7400 --zookeeper zk1:2281,zk2:2281,zk3:2281/pandora \\
      --secret-file /etc/pandora/secret --zookeeper-ca /etc/pandora/zookeeper-ca.pem \\
      --zookeeper-auth sasl --zookeeper-login-file /etc/pandora/zookeeper-login";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(group(ArgGroup::new("store").required(true).args(["dir", "zookeeper"])))]
pub struct Args {
    /// Where to listen; port 0 picks a free port, and anything but loopback needs a secret
    #[arg(long, value_name = "ADDR", default_value = args::DEFAULT_ADDRESS, value_parser = args::address)]
    listen: String,
    /// Where others reach this monitor [default: where it listens, with this host's name for 0.0.0.0]
    #[arg(long, value_name = "ADDR", value_parser = args::address)]
    advertise: Option<String>,
    /// Keep the cluster's state in this directory, as its only monitor
    #[arg(long, conflicts_with = "ZooKeeperArgs")]
    dir: Option<PathBuf>,
    #[command(flatten)]
    monitor: MonitorArgs,
    /// How many monitors there should be, for `healthy` [default: the most that there have been]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    monitors: Option<u8>,
    /// With an empty --dir or ZooKeeper path, take over the running memory nodes of a cluster whose state was lost
    #[arg(long)]
    salvage: bool,
    /// Salvage without missing memory nodes that may have commits which the others lack
    #[arg(long, requires = "salvage")]
    force: bool,
    /// Keep clients out of a new cluster until an archive has loaded it
    #[arg(long, hide = true)]
    await_load: bool,
    /// Serve Prometheus metrics at http://ADDR/metrics
    #[arg(long, value_name = "ADDR", value_parser = args::address)]
    metrics: Option<String>,
}

pub fn run(args: Args) -> Result<()> {
    let secret = process::secret();
    let listener = listen(&args.listen, secret)?;
    let metrics = args.metrics.map(|address| listen(&address, secret)).transpose()?;
    let bound = listener.local_addr()?;
    let address = args.advertise.unwrap_or_else(|| reachable(bound));
    let store = match (&args.dir, &args.monitor.zookeeper) {
        (Some(directory), _) => FileStore::open(directory, &address)?,
        (_, Some(location)) => {
            let options = args.monitor.zookeeper_access.options(location)?;
            ZooKeeperStore::open(&options, Applicant { address: &address, bound, secret })?
        }
        (None, None) => unreachable!("the parser requires one"),
    };
    let MonitorArgs { replicas, suspect_after, replay_delay, .. } = args.monitor;
    let settings = Settings {
        replicas,
        suspect_after,
        reconnect_within: pandora_control::io::host_timeout(suspect_after),
        replay_delay,
        monitors: args.monitors,
        awaits_load: args.await_load,
        salvage: args.salvage.then_some(Salvage { patience: SALVAGE_PATIENCE, force: args.force }),
        ..Settings::new(address.clone())
    };
    let dialer = Arc::new(process::connector()?);
    let server = Server::start(listener, settings, store, dialer, secret.cloned())?;
    if let Some(listener) = metrics {
        metrics::serve(
            listener,
            Monitors(vec![bound.to_string()]),
            Some(server.signals().clone()),
        )?;
    }

    while args.salvage && !server.signals().is_leading() {
        if let Some(why) = server.failure() {
            bail!(why);
        }
        std::thread::sleep(WATCH_EVERY);
    }
    interrupt::postpone();
    output::line(format_args!("ready {bound}"))?;
    let mut rebuilder = None;
    while !interrupt::wait(WATCH_EVERY) {
        if let Some(why) = server.failure() {
            bail!(why);
        }
        if !server.signals().wants_rebuilder() {
            rebuilder = None;
        } else if rebuilder.is_none() {
            rebuilder = Some(Rebuilder::start(bound.to_string(), secret.cloned()));
        }
    }
    Ok(())
}

fn reachable(bound: SocketAddr) -> String {
    if bound.ip().is_unspecified() {
        return format!("{}:{}", pandora_control::host_name(), bound.port());
    }
    bound.to_string()
}
