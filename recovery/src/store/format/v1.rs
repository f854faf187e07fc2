//! The view of format version 1. Its structs are frozen here, down to plain integers, so that no
//! change to today's can reach them. Its two enums may only gain variants at the end.

use pandora_control as now;
use pandora_rdma::LinkId;
use serde::Deserialize;

#[derive(Deserialize)]
struct View {
    cluster: u64,
    serial: u64,
    term: u64,
    epoch: u64,
    closing: bool,
    replicas: u8,
    geometry: Option<Geometry>,
    next_process: u64,
    next_node: u64,
    nodes: Vec<Node>,
    members: Vec<Member>,
    partitions: Vec<Vec<Replica>>,
    frozen_by: Option<u64>,
    verdicts: Vec<Verdict>,
}

#[derive(Deserialize)]
struct Geometry {
    format: u16,
    seats: u16,
    log_bytes: u64,
    spill_bytes: u64,
    partition_bytes: u64,
    slab_bytes: u64,
    tree_node_bytes: u64,
}

#[derive(Deserialize)]
struct Node {
    id: u64,
    link: u8,
    token: u64,
    pid: u32,
    address: String,
    transport: now::Transport,
    region_bytes: u64,
    state: now::NodeState,
    dirty: Vec<(u32, u64)>,
}

#[derive(Deserialize)]
struct Member {
    id: u64,
    token: u64,
    pid: u32,
    auxiliary: bool,
    seat: u16,
    log_nodes: Vec<u64>,
}

#[derive(Deserialize)]
struct Replica {
    node: u64,
    frame: u32,
    filling_since: Option<u64>,
}

#[derive(Deserialize)]
struct Verdict {
    process: u64,
    committed: Vec<(u16, u64)>,
}

pub(super) fn parse(body: &[u8]) -> postcard::Result<now::View> {
    let mut old: View = postcard::from_bytes(body)?;
    if old.geometry.is_none() {
        // They have no data and cannot speak to this release, so they would only be in the way.
        old.nodes.clear();
    }
    let partition = |replicas: Vec<Replica>| now::Partition {
        replicas: replicas.into_iter().map(replica).collect(),
    };
    Ok(now::View {
        serial: now::Serial(old.serial),
        term: now::Term(old.term),
        epoch: now::Epoch(old.epoch),
        closing: old.closing,
        soft_barrier: None,
        geometry: old.geometry.map(geometry),
        next_process: now::ProcessId(old.next_process),
        next_node: now::NodeId(old.next_node),
        nodes: old.nodes.into_iter().map(node).collect(),
        members: old.members.into_iter().map(member).collect(),
        partitions: old.partitions.into_iter().map(partition).collect(),
        frozen_by: old.frozen_by.map(now::ProcessId),
        verdicts: old.verdicts.into_iter().map(verdict).collect(),
        ..now::View::new(now::ClusterId(old.cluster), old.replicas)
    })
}

fn geometry(old: Geometry) -> now::Geometry {
    now::Geometry {
        format: old.format,
        seats: old.seats,
        log_bytes: old.log_bytes,
        spill_bytes: old.spill_bytes,
        partition_bytes: old.partition_bytes,
        slab_bytes: old.slab_bytes,
        tree_node_bytes: old.tree_node_bytes,
    }
}

fn node(old: Node) -> now::Node {
    let dirty = old.dirty.into_iter().map(|(frame, epoch)| (now::Frame(frame), now::Epoch(epoch)));
    now::Node {
        id: now::NodeId(old.id),
        link: LinkId(old.link),
        offer: now::NodeOffer {
            token: now::Token(old.token),
            pid: old.pid,
            address: old.address,
            transport: old.transport,
            region_bytes: old.region_bytes,
            zone: String::new(),
        },
        state: old.state,
        dirty: dirty.collect(),
    }
}

fn member(old: Member) -> now::Member {
    let role = if old.auxiliary { now::Role::Tool } else { now::Role::Client };
    now::Member {
        id: now::ProcessId(old.id),
        applicant: now::Applicant {
            token: now::Token(old.token),
            pid: old.pid,
            host: String::new(),
            role,
        },
        seat: Some(now::Seat(old.seat)),
        loan: None,
        header: old.seat,
        log_nodes: old.log_nodes.into_iter().map(now::NodeId).collect(),
    }
}

fn replica(old: Replica) -> now::Replica {
    now::Replica {
        node: now::NodeId(old.node),
        frame: now::Frame(old.frame),
        filling_since: old.filling_since.map(now::Epoch),
    }
}

fn verdict(old: Verdict) -> now::Verdict {
    let entries = old.committed.into_iter().map(|(slot, sequence)| now::EntryId { slot, sequence });
    now::Verdict { process: now::ProcessId(old.process), committed: entries.collect() }
}
