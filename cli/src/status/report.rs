//! What `status` prints, as JSON and as text.

use std::fmt::Write;

use indicatif::HumanBytes;
use pandora_control::{FolderName, Load, MonitorStatus, Node, NodeState, Status, Transport, View};
use serde::Serialize;

use super::load::{HotKey, TableSize, Traffic};
use crate::output::printable;

#[derive(Serialize)]
pub struct Report {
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
    #[serde(flatten)]
    traffic: Traffic,
    #[serde(skip_serializing_if = "Option::is_none")]
    tables: Option<Vec<TableSize>>,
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
    host: String,
    /// That of its program.
    name: String,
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

impl Report {
    pub fn new(
        status: Status,
        usage: Option<pandora::Usage>,
        tables: Option<Vec<TableSize>>,
    ) -> Report {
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
            host: member.applicant.host.clone(),
            name: (status.activities.iter().find(|(id, _)| *id == member.id))
                .map_or(String::new(), |(_, activity)| activity.program.clone()),
        });
        Report {
            traffic: Traffic::of(&status),
            tables,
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

    pub fn text(&self) -> Result<String, std::fmt::Error> {
        let size = |bytes: Option<u64>| bytes.map_or("?".into(), |b| HumanBytes(b).to_string());
        let Report { epoch, replicas, partitions, .. } = self;
        let health = if self.healthy { "healthy" } else { "NOT HEALTHY" };
        let mut text = format!("{health}: epoch {epoch}, {partitions} partitions x {replicas}");
        if self.capacity_bytes.is_some() {
            write!(text, ", {} of {} used", size(self.used_bytes), size(self.capacity_bytes))?;
        }
        writeln!(text, "{}", if self.durable { ", durable" } else { "" })?;
        let Traffic { commits_per_s, conflicts_per_s, hot_keys } = &self.traffic;
        if commits_per_s + conflicts_per_s > 0.0 {
            writeln!(text, "  {commits_per_s} commits and {conflicts_per_s} conflicts a second")?;
        }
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
        let rows = self.compute_nodes.iter().map(|ComputeNode { id, pid, state, host, name }| {
            [id.to_string(), pid.to_string(), state.to_string(), host.clone(), name.clone()]
        });
        text += &table(["COMPUTE NODE", "PID", "STATE", "HOST", "PROGRAM"], rows);
        let rows = hot_keys.iter().map(|HotKey { table, key, waits_per_s }| {
            [key.to_string(), table.clone(), waits_per_s.to_string()]
        });
        text += &table(["HOT KEY", "TABLE", "WAITS/S"], rows);
        let rows = self.tables.iter().flatten().map(|it| {
            let [name, key, value] = [&it.name, &it.key_type, &it.value_type].map(String::clone);
            [name, it.kind.into(), key, value, it.rows.to_string(), size(Some(it.bytes))]
        });
        Ok(text + &table(["TABLE", "KIND", "KEY", "VALUE", "ROWS", "SIZE"], rows))
    }
}

/// A blank line and then aligned columns, or nothing if there are no rows.
fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let mut lines = vec![heading.map(String::from)];
    lines.extend(rows.map(|row| row.map(|cell| printable(&cell))));
    if lines.len() == 1 {
        return String::new();
    }
    let width =
        |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    lines.iter().fold("\n".to_owned(), |text, line| {
        let cells = line.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        text + String::from_iter(cells).trim_end() + "\n"
    })
}
