//! Metrics in Prometheus's text format, over as much HTTP as a scraper needs.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use pandora::Usage;
use pandora_control::{Counts, Status};
use pandora_recovery::{Signals, ask_status};
use parking_lot::Mutex;

use crate::args::Monitors;
use crate::process;
use crate::status::{Archive, Redundancy, is_durable, measure};

const MAX_SCRAPERS: usize = 32;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const TIMEOUT: Duration = Duration::from_secs(2);
/// It takes joining the cluster to measure its memory, so that is done no more often than this.
const MEASURE_EVERY: Duration = Duration::from_secs(10);

struct Source {
    monitors: Monitors,
    signals: Option<Arc<Signals>>,
    usage: Mutex<Option<(Instant, Option<Usage>)>>,
}

/// Answers scrapers for as long as the process lives, about the cluster of `monitors`. With the `signals` of
/// a monitor, it does so only while that leads.
pub fn serve(
    listener: TcpListener,
    monitors: Monitors,
    signals: Option<Arc<Signals>>,
) -> io::Result<()> {
    tracing::info!("serving metrics at http://{}/metrics", listener.local_addr()?);
    let source = Arc::new(Source { monitors, signals, usage: Mutex::default() });
    let accept = move || {
        loop {
            // Each scraper's thread holds one reference, so the count is the number of them.
            if Arc::strong_count(&source) <= MAX_SCRAPERS
                && let Ok((stream, _)) = listener.accept()
            {
                let source = source.clone();
                let _ = thread::Builder::new().spawn(move || answer(stream, &source));
            } else {
                thread::sleep(Duration::from_millis(50));
            }
        }
    };
    thread::Builder::new().name("pandora-metrics".into()).spawn(accept).map(drop)
}

fn answer(mut stream: TcpStream, source: &Source) -> io::Result<()> {
    let request = read_request(&mut stream)?;
    let mut words = request.split(|&byte| byte == b' ' || byte == b'?');
    let (code, body) = match (words.next(), words.next()) {
        (Some(b"GET"), Some(b"/metrics")) => ("200 OK", source.render()),
        _ => ("404 Not Found", "try GET /metrics\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {code}\r\nContent-Type: text/plain; version=0.0.4\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream.set_write_timeout(Some(TIMEOUT))?;
    stream.write_all((head + &body).as_bytes())
}

fn read_request(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let deadline = Instant::now() + TIMEOUT;
    let (mut request, mut length) = (vec![0; MAX_REQUEST_BYTES], 0);
    while !request[..length].ends_with(b"\r\n\r\n") {
        // A timeout of zero is an error, which ends the wait as it should.
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        match stream.read(&mut request[length..])? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => length += count,
        }
    }
    Ok(request)
}

impl Source {
    /// Only the leader describes the cluster, so that a sum over monitors counts it once.
    fn render(&self) -> String {
        let leading = self.signals.as_ref().map(|signals| signals.is_leading());
        let ask = || ask_status(&self.monitors.0, process::secret(), TIMEOUT).ok();
        let status = leading.unwrap_or(true).then(ask).flatten();
        let leading = leading.unwrap_or(status.is_some());
        let mut text = metric("leader", "Whether this monitor leads.", leading.into());
        let Some(status) = status else { return text };
        text.extend(cluster(&status));
        text += &load(&status.totals);
        if let Some(Usage { used_bytes, capacity_bytes, .. }) = self.usage(&status) {
            text += &metric(
                "used_bytes",
                "The size of all records and tree nodes, on one replica.",
                used_bytes as usize,
            );
            text += &metric(
                "capacity_bytes",
                "What the used bytes can grow to.",
                capacity_bytes as usize,
            );
        }
        text
    }

    fn usage(&self, status: &Status) -> Option<Usage> {
        status.view.geometry?;
        let mut last = self.usage.lock();
        if last.as_ref().is_none_or(|(at, _)| at.elapsed() >= MEASURE_EVERY) {
            let measured = measure(status, &self.monitors, &mut None);
            *last = Some((Instant::now(), measured.map(|measured| measured.usage)));
        }
        last.clone().and_then(|(_, usage)| usage)
    }
}

fn load(totals: &Counts) -> String {
    let mut text = metric("commits_total", "Transactions committed.", totals.commits as usize);
    text += &heading("conflicts_total", "Attempts aborted, by cause.", "counter");
    for (cause, count) in Counts::CAUSES.iter().zip(totals.conflicts) {
        text += &format!("pandora_conflicts_total{{cause=\"{cause}\"}} {count}\n");
    }

    let name = "transaction_seconds";
    text += &heading(
        name,
        "How long calls of transact took, with their retries. It is sampled.",
        "histogram",
    );
    let bounds = Counts::LATENCIES_US.iter().map(|&us| (us as f64 / 1e6).to_string());
    let mut count = 0;
    for (bound, calls) in bounds.chain(["+Inf".into()]).zip(totals.latencies) {
        count += calls;
        text += &format!("pandora_{name}_bucket{{le=\"{bound}\"}} {count}\n");
    }
    let sum = totals.latency_ns as f64 / 1e9;
    text + &format!("pandora_{name}_sum {sum}\npandora_{name}_count {count}\n")
}

fn cluster(status: &Status) -> impl Iterator<Item = String> {
    let (view, redundancy) = (&status.view, Redundancy::of(status));
    let members = view.members.iter().filter(|member| member.seat.is_some()).count();
    let lag_ms = Archive::list(status).filter_map(|archive| archive.lag_ms).max();
    let counts = [
        (
            "healthy",
            "Whether all replicas are whole, no recovery is pending, and another could be made.",
            status.healthy.into(),
        ),
        ("epoch", "The current epoch.", view.epoch.0 as usize),
        ("monitors", "Monitors that the leader hears from.", status.monitors.len()),
        ("compute_nodes", "Compute nodes that are members.", members),
        (
            "compute_nodes_recovering",
            "Compute nodes being recovered.",
            status.advice.recovering.len(),
        ),
        ("memory_nodes", "Memory nodes in the view.", view.live_nodes().count()),
        (
            "memory_nodes_silent",
            "Memory nodes in the view that do not answer.",
            status.silent_nodes.len(),
        ),
        ("partitions", "Partitions of the address space.", view.placed().count()),
        (
            "partitions_lost",
            "Partitions with no whole replica that answers.",
            status.lost_partitions.len(),
        ),
        ("replicas_whole", "Replicas of partitions that are whole.", redundancy.whole),
        ("replicas_filling", "Replicas of partitions that are being rebuilt.", redundancy.filling),
        ("replicas_wanted", "Replicas of partitions that there should be.", redundancy.wanted),
        (
            "evictions_total",
            "Failed compute nodes that this monitor has recovered.",
            status.evictions as usize,
        ),
        ("removals_total", "Memory nodes that this monitor has removed.", status.removals as usize),
        ("archives", "Archives that are attached.", view.durability.attached.len()),
        ("durable", "Whether an archive is current.", is_durable(status).into()),
        (
            "archive_lag_milliseconds",
            "The age of the oldest commit that may not be on every archive's disk.",
            lag_ms.unwrap_or(0) as usize,
        ),
    ];
    counts.into_iter().map(|(name, help, value)| metric(name, help, value))
}

fn metric(name: &str, help: &str, value: usize) -> String {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    heading(name, help, kind) + &format!("pandora_{name} {value}\n")
}

fn heading(name: &str, help: &str, kind: &str) -> String {
    format!("# HELP pandora_{name} {help}\n# TYPE pandora_{name} {kind}\n")
}
