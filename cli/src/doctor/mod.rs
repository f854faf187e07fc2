//! `pandora doctor`. Each check does what a server or client would, and reports the very error
//! that it would get.

mod fabric;
#[cfg(test)]
mod tests;
mod wire;

use std::fmt::Display;
use std::io;
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pandora_control::Transport;
use pandora_memory_node::Scratch;
use pandora_rdma::{Caller, Term, verbs};
use pandora_soft_rdma::{shm, tcp};
use rustix::process::{Resource, getrlimit};
use serde::Serialize;

use crate::args::{self, DEFAULT_ADDRESS, Monitors};
use crate::local::ANY_PORT;
use crate::{output, process};

/// A memory node has a descriptor for each thread of each compute process.
const MIN_DESCRIPTORS: u64 = 1024;
const CLUSTER_TIMEOUT: Duration = Duration::from_secs(10);

const EXAMPLES: &str = "\
Examples:
  pandora doctor
  pandora doctor --transport verbs --memory 64GiB
  pandora doctor --cluster 10.0.0.1:7400
  pandora doctor --transport verbs --cluster 10.0.0.1:7400

With both --transport and --cluster, it tests all that the protocol assumes of the fabric between this
host and each memory node, and prints latency and rate. That touches no stored data.

It fails if no transport works, if there are too few file descriptors, or if something that a flag
names does not work.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Check only this transport
    #[arg(long, value_parser = args::transport())]
    transport: Option<Transport>,
    /// How much memory a memory node on this host is to offer
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = args::memory)]
    memory: u64,
    /// Where a server is to listen [default: 127.0.0.1:7400]
    #[arg(long, value_name = "ADDR", value_parser = args::address)]
    listen: Option<String>,
    /// Also join this cluster, and read from it
    #[arg(long, value_name = "ADDR[,ADDR...]")]
    cluster: Option<Monitors>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Check {
    name: String,
    ok: bool,
    /// Whether the command fails if this check does.
    required: bool,
    detail: String,
}

impl Check {
    fn new(name: impl Display, required: bool, result: Result<String>) -> Check {
        let ok = result.is_ok();
        let detail = result.unwrap_or_else(|error| format!("{error:#}"));
        Check { name: name.to_string(), ok, required, detail }
    }
}

pub fn run(args: Args) -> Result<()> {
    let mut checks = Vec::new();
    for transport in [Transport::Shm, Transport::Tcp, Transport::Verbs] {
        if args.transport.is_none_or(|wanted| wanted == transport) {
            checks.push(Check::new(
                transport,
                args.transport.is_some(),
                serve(transport, args.memory),
            ));
        }
    }
    let has_transport = checks.iter().any(|check| check.ok);
    if args.transport.is_none_or(|wanted| wanted == Transport::Shm) {
        checks.push(Check::new("shm-fence", false, shm_fence()));
    }
    checks.push(Check::new("descriptors", true, descriptors()));
    let address = args.listen.as_deref().unwrap_or(DEFAULT_ADDRESS);
    checks.push(Check::new("listen", args.listen.is_some(), listen(address)));
    if let Some(monitors) = &args.cluster {
        let joined = join(monitors);
        let transport = args.transport.filter(|_| has_transport);
        // Joining fails on a fabric that is at fault, and these checks then say how.
        let tested = transport.map(|transport| test_fabric(monitors, transport));
        checks.push(Check::new("cluster", true, joined));
        match tested {
            Some(Ok(more)) => checks.extend(more),
            Some(Err(error)) => checks.push(Check::new("fabric", false, Err(error))),
            None => {}
        }
    }

    let ok = has_transport && checks.iter().all(|check| check.ok || !check.required);
    if args.json {
        output::json(&serde_json::json!({ "ok": ok, "checks": checks }))?;
    } else {
        for Check { name, ok, detail, .. } in &checks {
            let verdict = if *ok { "ok" } else { "no" };
            output::line(format_args!("{name:<12} {verdict}  {}", output::printable(detail)))?;
        }
    }
    let mut failed =
        Vec::from_iter(checks.iter().filter(|check| !check.ok).map(|check| &*check.name));
    failed.dedup();
    ensure!(ok, "this host is not ready: see {}", failed.join(", "));
    Ok(())
}

fn serve(transport: Transport, bytes: u64) -> Result<String> {
    let reach = match transport {
        Transport::Shm => shm::Region::new(bytes, false).map(|_| "to this host".into())?,
        Transport::Tcp => tcp::Region::new(bytes).map(|_| "to any host".into())?,
        Transport::Verbs => format!("through {}", read_own_region(bytes)?),
    };
    Ok(format!("can serve {} MiB {reach}", bytes >> 20))
}

/// Pins a region and reads it through the device. Says what was chosen.
fn read_own_region(bytes: u64) -> io::Result<String> {
    let options = verbs::Options::from_env()?;
    let region = verbs::Region::new(&options, bytes)?;
    let listener = TcpListener::bind(ANY_PORT)?;
    let near = TcpStream::connect(listener.local_addr()?)?;
    region.grant(Caller::Monitor(Term::default()), listener.accept()?.0)?;
    verbs::connect(&options, near).map(|_| region.describe())
}

fn shm_fence() -> Result<String> {
    shm::check_fencing().context(
        "a client that is stopped inside a verb holds up recovery until it runs, unless memory \
         nodes have --shm-fence kill",
    )?;
    Ok("a client that is stopped inside a verb is fenced, by restartable sequences".into())
}

fn descriptors() -> Result<String> {
    let Some(limit) = getrlimit(Resource::Nofile).current else { return Ok("no limit".into()) };
    ensure!(
        limit >= MIN_DESCRIPTORS,
        "a server should have {MIN_DESCRIPTORS} and the limit is {limit}; \
         raise the limit on file descriptors with ulimit -n"
    );
    Ok(format!("the limit is {limit}"))
}

fn listen(address: &str) -> Result<String> {
    pandora_control::io::listen(address, process::secret())?;
    Ok(format!("{address} is free"))
}

fn join(monitors: &Monitors) -> Result<String> {
    let options = process::options().timeout(CLUSTER_TIMEOUT);
    let tables = options.connect(&monitors.to_string())?.tables()?;
    Ok(format!("joined {monitors}, which has {} tables", tables.len()))
}

/// Runs every test of the fabric against each memory node.
fn test_fabric(monitors: &Monitors, transport: Transport) -> Result<Vec<Check>> {
    let view = monitors.status()?.view;
    ensure!(view.live_nodes().next().is_some(), "not tested: the cluster has no memory node");
    let is_emulated =
        transport == Transport::Verbs && verbs::is_emulated(&verbs::Options::from_env()?)?;
    let mut checks = Vec::new();
    for node in view.live_nodes() {
        let theirs = node.offer.transport;
        ensure!(theirs == transport, "not tested: the cluster's transport is {theirs}");
        let place = format!("memory node {} ({})", node.id.0, node.offer.address);
        let label = if is_emulated { format!("{place}, emulated by soft-RoCE") } else { place };
        for (name, test) in fabric::TESTS {
            let scratch = Scratch::new(process::connector()?, node.offer.clone());
            let result =
                test(&scratch).map(|found| format!("{label}: {found}")).context(label.clone());
            checks.push(Check::new(name, true, result));
        }
    }
    Ok(checks)
}
