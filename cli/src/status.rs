//! `pandora status`

use std::fmt::Write;
use std::sync::mpsc::channel;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use indicatif::HumanBytes;
use pandora::internal::{Occupancy, connect_inspector, occupancy};
use pandora_control::{FolderName, Load, MonitorStatus, Node, NodeState, Status, Transport, View};
use serde::Serialize;

use crate::args::{ClusterArgs, Monitors};
use crate::output::{self, printable};
use crate::process;

/// How long to spend on measuring used memory before doing without.
const USAGE_TIMEOUT: Duration = Duration::from_secs(2);

const EXAMPLES: &str = "\
Examples:
  pandora status
  pandora status --cluster 10.0.0.1:7400,10.0.0.2:7400 --json | jq .healthy

The exit status is 0 whenever a leading monitor answers, healthy or not.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Print one line of JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    healthy: bool,
    /// Whether an archive is current.
    durable: bool,
    epoch: u64,
    replicas: u8,
    partitions: usize,
    redundancy: Redundancy,
    lost_partitions: Vec<u32>,
    /// Of one replica's worth. Unknown while the cluster cannot be read.
    used_bytes: Option<u64>,
    capacity_bytes: Option<u64>,
    memory_nodes: Vec<MemoryNode>,
    compute_nodes: Vec<ComputeNode>,
    monitors: Vec<MonitorStatus>,
    archives: Vec<Archive>,
    snapshots: Snapshots,
    notes: Vec<String>,
}

#[derive(Serialize)]
struct MemoryNode {
    id: u64,
    pid: u32,
    state: &'static str,
    used_bytes: Option<u64>,
    capacity_bytes: u64,
    address: String,
    transport: Transport,
    zone: String,
}

#[derive(Serialize)]
struct ComputeNode {
    id: u64,
    pid: u32,
    state: &'static str,
}

#[derive(Serialize)]
struct Snapshots {
    /// One that several processes share counts for each.
    open: usize,
    oldest: Option<OldestSnapshot>,
    /// The memory of saved images, on one replica. Unknown while the cluster cannot be read.
    kept_bytes: Option<u64>,
}

#[derive(Serialize)]
struct OldestSnapshot {
    epoch: u64,
    age_ms: u64,
    /// The compute node or command that holds it.
    process: u64,
    pid: u32,
    host: String,
}

impl Snapshots {
    fn of(status: &Status, kept_bytes: Option<u64>) -> Snapshots {
        let open = &status.view.snapshots.open;
        let oldest = open.first().and_then(|snapshot| {
            let holder = &status.view.member(snapshot.process)?.applicant;
            Some(OldestSnapshot {
                epoch: snapshot.epoch.0,
                age_ms: status.oldest_snapshot_age.as_millis() as u64,
                process: snapshot.process.0,
                pid: holder.pid,
                host: holder.host.clone(),
            })
        });
        Snapshots { open: open.len(), oldest, kept_bytes }
    }
}

#[derive(Serialize)]
pub struct Archive {
    pid: u32,
    dir: String,
    state: &'static str,
    /// Unknown while it is not attached.
    pub lag_ms: Option<u64>,
    host: String,
}

impl Archive {
    pub fn list(status: &Status) -> impl Iterator<Item = Archive> {
        let durability = &status.view.durability;
        status.archives.iter().map(|archive| {
            let member = archive.process.filter(|id| !status.advice.recovering.contains(id));
            let attachment = member.and_then(|id| durability.attachment(id));
            let state = match (attachment, durability.load) {
                (Some(attachment), _) if attachment.is_current => "current",
                (Some(_), _) => "copying",
                (None, Some(Load::Running(id, _))) if Some(id) == archive.process => "loading",
                (None, _) => "waiting",
            };
            let FolderName { dir, host, .. } = archive.report.folder.clone();
            Archive {
                pid: archive.pid,
                dir,
                state,
                lag_ms: attachment.map(|_| archive.report.lag_ms),
                host,
            }
        })
    }
}

/// The view is not enough: it lists an archive that has died until that has been recovered.
pub fn is_durable(status: &Status) -> bool {
    Archive::list(status).any(|archive| archive.state == "current")
}

/// Counts of replicas, over all partitions.
#[derive(Serialize)]
pub struct Redundancy {
    pub whole: usize,
    pub filling: usize,
    pub wanted: usize,
}

impl Redundancy {
    pub fn of(status: &Status) -> Redundancy {
        let view = &status.view;
        let answers = |node| view.node(node).is_some() && !status.silent_nodes.contains(&node);
        let replicas = view.partitions.iter().flat_map(|partition| &partition.replicas);
        Redundancy {
            whole: replicas.filter(|r| r.filling_since.is_none() && answers(r.node)).count(),
            filling: view.filling().count(),
            wanted: view.placed().count() * usize::from(view.replicas),
        }
    }
}

pub fn run(args: Args) -> Result<()> {
    let mut status = args.cluster.monitors.status()?;
    let measured = measure(&status, args.cluster.monitors);
    status.notes.extend(measured.as_ref().and_then(|measured| too_full(&status.view, measured)));
    let report = Report::new(status, measured.map(|measured| measured.usage));
    if args.json { output::json(&report) } else { output::line(report.text()?.trim_end()) }
}

/// Only a member can read how much memory is used, so this joins for a moment, if that can be
/// expected to work.
fn measure(status: &Status, monitors: Monitors) -> Option<Occupancy> {
    // A join needs every node, and could be what gets a silent one removed.
    let is_whole = status.advice.outage.is_none()
        && status.lost_partitions.is_empty()
        && status.silent_nodes.is_empty()
        && status.advice.doubted.is_empty();
    let readable = is_whole && status.view.durability.load.is_none();
    let is_stuck = status.view.closing && !status.view.is_closing_optionally();
    if status.view.geometry.is_none() || is_stuck || !readable {
        return None;
    }
    let (answer, answers) = channel();
    thread::spawn(move || {
        let options = process::options().timeout(USAGE_TIMEOUT);
        let db = connect_inspector(options, &monitors.to_string());
        let _ = answer.send(db.and_then(|db| occupancy(&db)));
    });
    let usage = answers.recv_timeout(USAGE_TIMEOUT).ok()?;
    usage.inspect_err(|error| tracing::info!("cannot measure used memory: {error}")).ok()
}

/// A note, if the other nodes would have no room for the replicas of the largest. With no more nodes
/// than replicas they never would, however empty the cluster.
fn too_full(view: &View, occupancy: &Occupancy) -> Option<String> {
    let largest = view.up_nodes().max_by_key(|node| node.offer.region_bytes)?;
    let others = view.up_nodes().filter(|node| node.id != largest.id);
    let has_spare_node = others.clone().count() >= view.replicas.into();
    let room = view.capacity_of(others, view.replicas);
    (has_spare_node && occupancy.partitions > room).then(|| {
        format!(
            "the cluster is too full to rebuild after losing a memory node: its data needs {} \
             partitions, and the other nodes would have room for {room}; add a memory node",
            occupancy.partitions
        )
    })
}

impl Report {
    fn new(status: Status, usage: Option<pandora::Usage>) -> Report {
        let view: &View = &status.view;
        let unused = view.geometry.is_none().then_some(0);
        let memory_node = |node: &Node| MemoryNode {
            id: node.id.0,
            pid: node.offer.pid,
            state: match node.state {
                _ if status.silent_nodes.contains(&node.id) => "silent",
                NodeState::Draining => "draining",
                _ => "up",
            },
            used_bytes: unused.or_else(|| {
                Some(usage.as_ref()?.nodes.iter().find(|n| n.id == node.id.0)?.used_bytes)
            }),
            capacity_bytes: node.offer.region_bytes,
            address: node.offer.address.clone(),
            transport: node.offer.transport,
            zone: node.offer.zone.clone(),
        };
        let members = view.members.iter().filter(|member| member.seat.is_some());
        let compute_nodes = members.map(|member| ComputeNode {
            id: member.id.0,
            pid: member.applicant.pid,
            state: if status.advice.recovering.contains(&member.id) { "recovering" } else { "up" },
        });
        Report {
            healthy: status.healthy,
            durable: is_durable(&status),
            archives: Archive::list(&status).collect(),
            snapshots: Snapshots::of(
                &status,
                unused.or(usage.as_ref().map(|it| it.snapshot_bytes)),
            ),
            epoch: view.epoch.0,
            replicas: view.replicas,
            partitions: view.placed().count(),
            redundancy: Redundancy::of(&status),
            lost_partitions: status.lost_partitions.iter().map(|partition| partition.0).collect(),
            used_bytes: unused.or(usage.as_ref().map(|usage| usage.used_bytes)),
            capacity_bytes: usage.as_ref().map(|usage| usage.capacity_bytes),
            memory_nodes: view.live_nodes().map(memory_node).collect(),
            compute_nodes: compute_nodes.collect(),
            monitors: status.monitors,
            notes: status.notes,
        }
    }

    fn text(&self) -> Result<String, std::fmt::Error> {
        let size = |bytes: Option<u64>| bytes.map_or("?".into(), |b| HumanBytes(b).to_string());
        let Report { epoch, replicas, partitions, .. } = self;
        let health = if self.healthy { "healthy" } else { "NOT HEALTHY" };
        let mut text = format!("{health}: epoch {epoch}, {partitions} partitions x {replicas}");
        if self.capacity_bytes.is_some() {
            write!(text, ", {} of {} used", size(self.used_bytes), size(self.capacity_bytes))?;
        }
        writeln!(text, "{}", if self.durable { ", durable" } else { "" })?;
        let Redundancy { whole, filling, wanted } = self.redundancy;
        if whole < wanted || filling > 0 {
            writeln!(text, "  {whole} of {wanted} replicas are whole; rebuilding {filling}")?;
        }
        if !self.lost_partitions.is_empty() {
            writeln!(text, "  lost partitions: {:?}", self.lost_partitions)?;
        }
        if let Some(OldestSnapshot { age_ms, pid, host, .. }) = &self.snapshots.oldest {
            let Snapshots { open, kept_bytes, .. } = self.snapshots;
            let holder = printable(&format!("pid {pid} on {host}"));
            let age = age_ms / 1000;
            writeln!(
                text,
                "  snapshots: {open} open, keeping {}; {holder} has held the oldest for {age} s",
                size(kept_bytes)
            )?;
        }
        for note in &self.notes {
            writeln!(text, "  {}", printable(note))?;
        }

        let rows = self.monitors.iter().map(|monitor| {
            let role = if monitor.leader { "leader" } else { "standby" };
            [monitor.address.clone(), monitor.pid.to_string(), role.into()]
        });
        text += &table(["MONITOR", "PID", "STATE"], rows);
        let rows = self.memory_nodes.iter().map(|node| {
            let used = format!("{} of {}", size(node.used_bytes), size(Some(node.capacity_bytes)));
            let address = format!("{} {}", node.transport, node.address);
            let zone = node.zone.clone();
            [node.id.to_string(), node.pid.to_string(), node.state.into(), used, address, zone]
        });
        text += &table(["MEMORY NODE", "PID", "STATE", "USED", "ADDRESS", "ZONE"], rows);
        let rows = self.archives.iter().map(|archive| {
            let lag = archive.lag_ms.map_or("?".into(), |ms| format!("{ms} ms"));
            [
                archive.dir.clone(),
                archive.pid.to_string(),
                archive.state.into(),
                lag,
                archive.host.clone(),
            ]
        });
        text += &table(["ARCHIVE", "PID", "STATE", "LAG", "HOST"], rows);
        let rows = self.compute_nodes.iter();
        let rows = rows.map(|node| [node.id.to_string(), node.pid.to_string(), node.state.into()]);
        Ok(text + &table(["COMPUTE NODE", "PID", "STATE"], rows))
    }
}

/// A blank line and then aligned columns, or nothing if there are no rows.
fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let mut lines = vec![heading.map(String::from)];
    lines.extend(rows.map(|row| row.map(|cell| printable(&cell))));
    if lines.len() == 1 {
        return String::new();
    }
    let width = |column: usize| lines.iter().map(|line| line[column].len()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    lines.iter().fold("\n".to_owned(), |text, line| {
        let cells = line.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        text + String::from_iter(cells).trim_end() + "\n"
    })
}
