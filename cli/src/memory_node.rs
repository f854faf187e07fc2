//! `pandora memory-node`

use std::time::Duration;

use anyhow::Result;
use pandora_memory_node::{Config, Server};
use pandora_rdma::verbs;

use crate::args::{self, ClusterArgs, NodeArgs, ShmFence};
use crate::local::ANY_PORT;
use crate::{interrupt, output, process};

/// Long enough for monitors that were started at the same moment to elect a leader.
const JOIN_TIMEOUT: Duration = Duration::from_secs(10);
const WATCH_EVERY: Duration = Duration::from_millis(50);

const EXAMPLES: &str = "\
Examples:
  pandora memory-node --cluster 127.0.0.1:7400 --memory 4GiB
  pandora memory-node --cluster 10.0.0.1:7400 --listen 10.0.0.5:7401 --transport verbs \\
      --memory 64GiB --secret-file /etc/pandora/secret

SIGTERM or Ctrl-C first moves the node's replicas to the others, if they have room.
A second signal ends it at once.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Where to listen; port 0 picks a free port, and anything but loopback needs a secret
    #[arg(long, value_name = "ADDR", default_value = ANY_PORT, value_parser = args::address)]
    listen: String,
    /// Where others reach this node [default: where it listens; for 0.0.0.0, as the monitors see it]
    #[arg(long, value_name = "ADDR", value_parser = args::address)]
    advertise: Option<String>,
    #[command(flatten)]
    node: NodeArgs,
    /// The RDMA device, such as mlx5_0 [default: $PANDORA_RDMA_DEVICE, or chosen automatically]
    #[arg(long, value_name = "NAME")]
    rdma_device: Option<String>,
    /// Its port [default: $PANDORA_RDMA_PORT, or chosen automatically]
    #[arg(long, value_name = "N")]
    rdma_port: Option<u8>,
    /// The index of its GID [default: $PANDORA_RDMA_GID_INDEX, or chosen automatically]
    #[arg(long, value_name = "N")]
    rdma_gid_index: Option<u32>,
}

pub fn run(args: Args) -> Result<()> {
    let ambient = verbs::Options::from_env()?;
    let server = Server::start(Config {
        cluster: args.cluster.monitors.0,
        listen: args.listen,
        advertise: args.advertise,
        transport: args.node.transport,
        region_bytes: args.node.memory,
        secret: process::secret().cloned(),
        shm_fence_kill: args.node.shm_fence == ShmFence::Kill,
        verbs: verbs::Options {
            device: args.rdma_device.or(ambient.device),
            port: args.rdma_port.or(ambient.port),
            gid_index: args.rdma_gid_index.or(ambient.gid_index),
        },
    })?;
    server.wait_joined(JOIN_TIMEOUT)?;
    interrupt::postpone();
    output::line(format_args!("ready {}", server.address()))?;

    while server.outcome().is_none() {
        if interrupt::wait(WATCH_EVERY) {
            tracing::info!("draining; a second signal ends this node at once");
            server.drain();
            break;
        }
    }
    loop {
        match server.outcome() {
            Some(outcome) => return Ok(outcome.map(|outcome| tracing::info!("{outcome}"))?),
            None => std::thread::sleep(WATCH_EVERY),
        }
    }
}
