//! `pandora memory-node`

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use pandora_memory_node::{Config, Outcome, Server, Wait};
use pandora_rdma::verbs;

use crate::args::{self, ClusterArgs, NodeArgs, ShmFence};
use crate::local::ANY_PORT;
use crate::{interrupt, output, process};

/// Long enough for monitors that were started at the same moment to elect a leader.
const JOIN_TIMEOUT: Duration = Duration::from_secs(10);
const WATCH_EVERY: Duration = Duration::from_millis(50);
/// How often a drain says what it waits for: while that changes, and while it does not.
const REPORT_CHANGES_EVERY: Duration = Duration::from_secs(1);
const REPORT_EVERY: Duration = Duration::from_secs(30);

const CUT_SHORT: &str = "stopped without draining, on a second signal. Every replica that was \
    still here is lost, and with it any data of which it was the last";

const EXAMPLES: &str = "\
Examples:
  pandora memory-node --cluster 127.0.0.1:7400 --memory 4GiB
  pandora memory-node --cluster 10.0.0.1:7400 --listen 10.0.0.5:7401 --transport verbs \\
      --memory 64GiB --secret-file /etc/pandora/secret

SIGTERM or Ctrl-C first moves the node's replicas to the others. If they have no room, it goes
only if they have a whole replica of everything, and otherwise keeps serving. A second signal
ends it at once. The exit status is 0 only after a full drain.";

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
    /// Replicas go to different zones while there are enough [default: this host's name]
    #[arg(long, value_name = "NAME", value_parser = zone)]
    zone: Option<String>,
    /// The RDMA device, such as mlx5_0 [default: $PANDORA_RDMA_DEVICE, or chosen automatically]
    #[arg(long, value_name = "NAME")]
    rdma_device: Option<String>,
    /// Its port [default: $PANDORA_RDMA_PORT, or chosen automatically]
    #[arg(long, value_name = "N")]
    rdma_port: Option<u8>,
    /// The index of its GID [default: $PANDORA_RDMA_GID_INDEX, or chosen automatically]
    #[arg(long, value_name = "N")]
    rdma_gid_index: Option<u32>,
    /// The traffic class of its links: 4 x DSCP + ECN, such as 106 [default: $PANDORA_RDMA_TRAFFIC_CLASS, or 0]
    #[arg(long, value_name = "N", value_parser = |text: &str| verbs::parse_number(text, u8::MAX))]
    rdma_traffic_class: Option<u8>,
    /// Their service level [default: $PANDORA_RDMA_SERVICE_LEVEL, or 0]
    #[arg(long, value_name = "N", value_parser = |text: &str| verbs::parse_number(text, verbs::Service::MAX_LEVEL))]
    rdma_service_level: Option<u8>,
    /// Their InfiniBand partition key, such as 0x8001 [default: $PANDORA_RDMA_PKEY, or the port's first]
    #[arg(long, value_name = "N", value_parser = |text: &str| verbs::parse_number(text, u16::MAX))]
    rdma_pkey: Option<u16>,
}

pub fn run(args: Args) -> Result<()> {
    let ambient = verbs::Options::from_env()?;
    let service = verbs::Service {
        traffic_class: args.rdma_traffic_class,
        level: args.rdma_service_level,
        partition_key: args.rdma_pkey,
    };
    let server = Server::start(Config {
        cluster: args.cluster.monitors.0,
        listen: args.listen,
        advertise: args.advertise,
        transport: args.node.transport,
        region_bytes: args.node.memory,
        zone: args.zone.unwrap_or_else(pandora_control::host_name),
        secret: process::secret().cloned(),
        shm_fence_kill: args.node.shm_fence == ShmFence::Kill,
        verbs: verbs::Options {
            device: args.rdma_device.or(ambient.device),
            port: args.rdma_port.or(ambient.port),
            gid_index: args.rdma_gid_index.or(ambient.gid_index),
            service: service.or(ambient.service),
        },
    })?;
    server.wait_joined(JOIN_TIMEOUT)?;
    interrupt::postpone_with_warning(CUT_SHORT)?;
    output::line(format_args!("ready {}", server.address()))?;

    while server.outcome().is_none() && !interrupt::wait(WATCH_EVERY) {}
    if server.outcome().is_none() {
        tracing::info!("draining; a second signal ends this node at once");
        server.drain();
    }
    let outcome = await_outcome(&server)?;
    if outcome != Outcome::Drained {
        tracing::warn!("{outcome}");
        bail!("the memory node has stopped, but was not drained");
    }
    tracing::info!("{outcome}");
    Ok(())
}

/// Waits for the node to stop, and says meanwhile what it waits for.
fn await_outcome(server: &Server) -> Result<Outcome> {
    let mut reported: Option<Wait> = None;
    let mut reported_at = Instant::now();
    loop {
        std::thread::sleep(WATCH_EVERY);
        if let Some(outcome) = server.outcome() {
            return Ok(outcome?);
        }
        let Some(wait) = server.drain_wait() else { continue };
        let pause = match &reported {
            Some(last) if *last == wait => REPORT_EVERY,
            Some(last) if last.needs_help() == wait.needs_help() => REPORT_CHANGES_EVERY,
            _ => Duration::ZERO,
        };
        if reported_at.elapsed() >= pause {
            if wait.needs_help() {
                tracing::warn!("{wait}. A second signal ends it at once, and may lose data");
            } else {
                tracing::info!("{wait}");
            }
            reported = Some(wait);
            reported_at = Instant::now();
        }
    }
}

fn zone(text: &str) -> Result<String, String> {
    const MAX_BYTES: usize = 255;
    let name = text.trim();
    let fits = (1..=MAX_BYTES).contains(&name.len());
    fits.then(|| name.into()).ok_or_else(|| format!("expected a name of 1 to {MAX_BYTES} bytes"))
}
