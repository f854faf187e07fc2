//! Arguments that several commands share.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum, value_parser};
use pandora_control::{Geometry, Status, Transport};

use crate::zookeeper::ZooKeeperArgs;
use crate::{process, units};

/// Where a monitor listens, and is looked for, unless told otherwise.
pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7400";
/// Long enough for monitors to elect a leader.
const STATUS_TIMEOUT: Duration = Duration::from_secs(8);

/// Wrong usage that the argument parser cannot see. The exit status is 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// Checks that `text` is `HOST:PORT`.
pub fn address(text: &str) -> Result<String, String> {
    match text.trim().rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => {
            Ok(text.trim().to_owned())
        }
        _ => Err(format!("expected HOST:PORT, such as {DEFAULT_ADDRESS}")),
    }
}

/// The addresses of a cluster's monitors, written with commas between.
#[derive(Clone, Debug)]
pub struct Monitors(pub Vec<String>);

impl Monitors {
    /// Joins the cluster as a compute node.
    pub fn connect(&self) -> Result<pandora::Db> {
        Ok(process::options().connect(&self.to_string())?)
    }

    /// Asks the leader how the cluster is.
    pub fn status(&self) -> Result<Status> {
        let is_folder = matches!(&self.0[..], [dir] if dir.starts_with('/'));
        let secret = process::secret().filter(|_| !is_folder);
        Ok(pandora_recovery::ask_status(&self.0, secret, STATUS_TIMEOUT)?)
    }
}

impl FromStr for Monitors {
    type Err = String;

    fn from_str(text: &str) -> Result<Monitors, String> {
        text.split(',').map(address).collect::<Result<_, _>>().map(Monitors)
    }
}

impl fmt::Display for Monitors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join(","))
    }
}

/// Names a running cluster.
#[derive(Args, Clone, Debug)]
pub struct ClusterArgs {
    /// The cluster's monitors
    #[arg(long = "cluster", value_name = "ADDR[,ADDR...]")]
    #[arg(env = "PANDORA_CLUSTER", default_value = DEFAULT_ADDRESS)]
    pub monitors: Monitors,
}

/// What a monitor is told, by hand or by a local cluster.
#[derive(Args, Clone, Debug)]
pub struct MonitorArgs {
    /// How many copies of the data to keep, 1 to 3; fixed when the cluster is made
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u8).range(1..=3))]
    pub replicas: u8,
    /// How long a silence counts as a failure
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = suspect_after)]
    pub suspect_after: Duration,
    /// Keep the cluster's state in this ZooKeeper ensemble, so that there can be several monitors
    #[arg(long, value_name = "HOSTS[/PATH]")]
    pub zookeeper: Option<String>,
    #[command(flatten)]
    pub zookeeper_access: ZooKeeperArgs,
    /// Wait this long before each replay, so that an experiment can strike in mid-recovery
    #[arg(long, hide = true, value_name = "TIME", default_value = "0", value_parser = units::time)]
    pub replay_delay: Duration,
}

/// What a memory node is told, by hand or by a local cluster.
#[derive(Args, Clone, Debug)]
pub struct NodeArgs {
    /// How compute nodes reach memory
    #[arg(long, default_value = "shm", value_parser = transport())]
    pub transport: Transport,
    /// How much memory each memory node offers
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = memory)]
    pub memory: u64,
    /// What to do about a process that is frozen inside a shared-memory access and cannot be fenced
    #[arg(long, value_enum, value_name = "HOW", default_value_t = ShmFence::Wait)]
    pub shm_fence: ShmFence,
}

/// A mapping cannot be taken from a process, so there are only these choices.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum ShmFence {
    Wait,
    Kill,
}

/// Parses the name of a transport.
pub fn transport() -> impl TypedValueParser<Value = Transport> {
    PossibleValuesParser::new(["shm", "tcp", "verbs"]).map(|name| match name.as_str() {
        "shm" => Transport::Shm,
        "tcp" => Transport::Tcp,
        _ => Transport::Verbs,
    })
}

/// Parses the size of a memory node.
pub fn memory(text: &str) -> Result<u64, String> {
    const PAGE_BYTES: u64 = 4096;
    let bytes = units::size(text)?;
    if bytes < Geometry::MIN_REGION_BYTES {
        return Err(format!(
            "a memory node needs at least {}MiB",
            Geometry::MIN_REGION_BYTES >> 20
        ));
    }
    Ok(bytes - bytes % PAGE_BYTES)
}

fn suspect_after(text: &str) -> Result<Duration, String> {
    let time = units::time(text)?;
    let allowed = Duration::from_millis(1)..=Duration::from_secs(3600);
    allowed.contains(&time).then_some(time).ok_or_else(|| "expected 1ms to 1h".into())
}
