//! The view: all that the monitors store, and all that members know, of the cluster.

use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;
use std::time::Duration;

use pandora_rdma::{LinkId, LinkSet};
use serde::{Deserialize, Serialize};

use crate::{Durability, Extents, Geometry, ProcessId, Snapshots, Term, Transport};

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident($int:ty);)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        pub struct $name(pub $int);
    )*};
}

ids! {
    /// A random number that tells one cluster from another.
    ClusterId(u64);
    /// Counts views: each stored view has a higher one than the last.
    Serial(u64);
    /// A span between two barriers, in which no replica moves.
    Epoch(u64);
    /// Counts barriers, including those that were called off.
    Barrier(u64);
    /// A memory node. A node that restarts or rejoins is a new one.
    NodeId(u64);
    /// A random number by which a process or node is known before it has an id.
    Token(u64);
    /// A member's log area.
    Seat(u16);
    /// A place in a region that holds one replica of one partition.
    Frame(u32);
    /// An index into [`View::partitions`].
    PartitionId(u32);
}

/// The state of a cluster at one moment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct View {
    /// Which cluster.
    pub cluster: ClusterId,
    /// Which view.
    pub serial: Serial,
    /// The leadership that stored it.
    pub term: Term,
    /// The first view of each leader, oldest first, back to one that every memory node has had.
    pub tenures: Vec<ViewId>,
    /// The epoch, which has ended if `closing` is set.
    pub epoch: Epoch,
    /// Whether the barrier before the next epoch is under way.
    pub closing: bool,
    /// The latest barrier that has begun.
    pub barrier: Barrier,
    /// Set if that barrier moves no primary, so that transactions can outlive it.
    pub soft_barrier: Option<SoftBarrier>,
    /// Members may keep what they have cached in this epoch or a later one. It is the next epoch once
    /// the coming barrier is known to end the caches.
    pub caches_since: Epoch,
    /// How many replicas each partition and log should have.
    pub replicas: u8,
    /// Fixed when the first member joins.
    pub geometry: Option<Geometry>,
    /// The id of the next member.
    pub next_process: ProcessId,
    /// The id of the next memory node.
    pub next_node: NodeId,
    /// The memory nodes, by ascending id.
    pub nodes: Vec<Node>,
    /// The compute processes, by ascending id. A dead one stays until its log is replayed.
    pub members: Vec<Member>,
    /// Where the data is. A partition that was given back keeps its place, with no replica.
    pub partitions: Vec<Partition>,
    /// The snapshots that are open.
    pub snapshots: Snapshots,
    /// The member for which no other may write.
    pub frozen_by: Option<ProcessId>,
    /// The empty partitions that the barrier under way takes away.
    pub giving_back: Vec<PartitionId>,
    /// Members with lower ids are from before a salvage, and are to be evicted.
    pub evict_below: ProcessId,
    /// How many monitors the cluster should have.
    pub monitors: u8,
    /// The archives, and the past of the data.
    pub durability: Durability,
    /// The latest verdicts, oldest first.
    pub verdicts: VecDeque<Verdict>,
}

/// A barrier at which members finish what they have logged, and only pause the rest.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SoftBarrier {
    /// The addresses that no transaction may take past it, and whose latches must be free by then.
    pub recalled: Extents,
    /// Whether it is only for the sake of snapshots, and is called off if a member is slow.
    pub is_optional: bool,
}

/// Names one stored view. A serial alone would not, once a state has been put back from a backup.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ViewId {
    /// Drawn by the leader that stored it, when it was elected.
    pub tenure: Token,
    /// Its serial.
    pub serial: Serial,
}

/// A memory node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    /// Its id.
    pub id: NodeId,
    /// Its place in every port.
    pub link: LinkId,
    /// What it said of itself when it joined.
    pub offer: NodeOffer,
    /// Where it is in its life.
    pub state: NodeState,
    /// Frames that were given up, and in which epoch. They must be wiped before they are used again.
    pub dirty: Vec<(Frame, Epoch)>,
}

/// What a memory node brings to the cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeOffer {
    /// Names this region: a new region has a new token.
    pub token: Token,
    /// The operating system's id for the process.
    pub pid: u32,
    /// Where links are opened.
    pub address: String,
    /// What kind of links.
    pub transport: Transport,
    /// The size of the region.
    pub region_bytes: u64,
    /// Names the nodes that are likely to fail together with this one.
    pub zone: String,
}

/// Where a memory node is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeState {
    /// In service.
    Up,
    /// In service while its replicas move to other nodes.
    Draining,
    /// No longer a replica of anything. It leaves the view when the next epoch opens.
    Removed,
}

/// A compute process.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    /// Its id.
    pub id: ProcessId,
    /// What it said of itself when it joined.
    pub applicant: Applicant,
    /// Its log area, if it is a client. Others log through the spill slot.
    pub seat: Option<Seat>,
    /// Free seats that it has been lent for this epoch, as a larger ring in place of its own.
    pub loan: Option<Range<Seat>>,
    /// Which of the logs' headers is its own, in an epoch that is archived.
    pub header: u16,
    /// The nodes that hold its log in this epoch.
    pub log_nodes: Vec<NodeId>,
}

/// A process that wants to be a member.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Applicant {
    /// Names this attempt: a process that rejoins has a new token.
    pub token: Token,
    /// The operating system's id for the process.
    pub pid: u32,
    /// The name of its machine. It is empty in a view from a release that did not record it.
    pub host: String,
    /// What it joins for.
    pub role: Role,
}

/// What a member joins for. Each role has places of its own, so that none can shut out another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// A user's program. Only these have a log area, and only these does `status` list.
    Client,
    /// One of an operator's commands that changes tables, such as `restore`.
    Tool,
    /// The leader's rebuilder.
    Rebuilder,
    /// An archive.
    Archive,
    /// One of an operator's commands that only reads, such as `dump` or `status`.
    Inspector,
}

/// A fixed-size part of the address space.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Partition {
    /// Its copies. The first is the primary, and is whole. There is none if it was given back.
    pub replicas: Vec<Replica>,
}

/// One copy of a partition.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Replica {
    /// On which node.
    pub node: NodeId,
    /// Where on that node.
    pub frame: Frame,
    /// Set until the rebuilder has copied every object: the first epoch in which it took writes.
    pub filling_since: Option<Epoch>,
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.id.0, self.offer.address)
    }
}

impl Role {
    /// What such a member is called.
    pub fn noun(self) -> &'static str {
        match self {
            Role::Client => "compute node",
            Role::Tool | Role::Inspector => "command",
            Role::Rebuilder => "rebuilder",
            Role::Archive => "archive",
        }
    }

    /// Whether such a member can change what the tables hold.
    pub fn is_writer(self) -> bool {
        matches!(self, Role::Client | Role::Tool)
    }

    /// Whether such a member acts for a user, who must never see a cluster that is half loaded.
    pub fn is_user(self) -> bool {
        self.is_writer() || self == Role::Inspector
    }
}

impl Member {
    /// Where its log area is on each of its log nodes. It is empty if the member has no seat.
    pub fn log(&self, geometry: &Geometry) -> Range<u64> {
        self.seat.map_or(0..0, |seat| geometry.log(seat))
    }

    /// The same in an epoch that is archived.
    pub fn ring(&self, geometry: &Geometry) -> Range<u64> {
        match &self.loan {
            Some(seats) => geometry.log(seats.start).start..geometry.log(seats.end).start,
            None => self.log(geometry),
        }
    }
}

impl Partition {
    /// Whether it has memory, and has not been given back.
    pub fn is_placed(&self) -> bool {
        !self.replicas.is_empty()
    }

    /// The nodes that have a whole replica, removed ones included.
    pub fn whole_on(&self) -> impl Iterator<Item = NodeId> {
        self.replicas.iter().filter(|replica| replica.is_whole()).map(|replica| replica.node)
    }
}

impl Replica {
    /// Whether it has every object, and so can be promoted.
    pub fn is_whole(&self) -> bool {
        self.filling_since.is_none()
    }
}

/// Names one log entry of one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EntryId {
    /// Where in the log the entry begins.
    pub slot: u16,
    /// Higher than that of every earlier entry which it overlaps.
    pub sequence: u64,
}

/// The entries found in an evicted process's log. They are committed; its others never will be.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    /// Whose log.
    pub process: ProcessId,
    /// What was in it.
    pub committed: Vec<EntryId>,
}

/// Enough of a view to tell who has left for good.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Roster {
    /// The id of the next member.
    pub next_process: ProcessId,
    /// The members, ascending.
    pub members: Vec<ProcessId>,
}

impl Roster {
    /// Whether `process` was a member once and is not now. Its log has then been replayed, and its
    /// latches are stray.
    pub fn has_left(&self, process: ProcessId) -> bool {
        process < self.next_process && self.members.binary_search(&process).is_err()
    }
}

impl View {
    /// The view of a cluster that nobody has joined.
    pub fn new(cluster: ClusterId, replicas: u8) -> View {
        View {
            cluster,
            serial: Serial(0),
            term: Term(0),
            tenures: Vec::new(),
            epoch: Epoch(1),
            closing: false,
            barrier: Barrier(0),
            soft_barrier: None,
            caches_since: Epoch(1),
            replicas,
            geometry: None,
            next_process: ProcessId(1),
            next_node: NodeId(1),
            nodes: Vec::new(),
            members: Vec::new(),
            partitions: Vec::new(),
            snapshots: Snapshots::default(),
            frozen_by: None,
            giving_back: Vec::new(),
            evict_below: ProcessId(0),
            monitors: 1,
            durability: Durability::new(cluster),
            verdicts: VecDeque::new(),
        }
    }

    /// Which view this is.
    pub fn id(&self) -> ViewId {
        let tenure = self.tenures.last().map_or(Token(0), |first| first.tenure);
        ViewId { tenure, serial: self.serial }
    }

    /// Whether `other` is this view or one that led to it, as far back as that can be told.
    pub fn descends_from(&self, other: ViewId) -> bool {
        let mut begun = self.tenures.iter().filter(|first| first.serial <= other.serial);
        let tenure = begun.next_back().map(|first| first.tenure);
        other.serial <= self.serial && tenure.is_none_or(|tenure| tenure == other.tenure)
    }

    /// Who is a member.
    pub fn roster(&self) -> Roster {
        let members = self.members.iter().map(|member| member.id).collect();
        Roster { next_process: self.next_process, members }
    }

    /// The member with this id.
    pub fn member(&self, id: ProcessId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    /// The node with this id, unless it has been removed.
    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.live_nodes().find(|node| node.id == id)
    }

    /// The nodes that have not been removed.
    pub fn live_nodes(&self) -> impl Iterator<Item = &Node> + Clone {
        self.nodes.iter().filter(|node| node.state != NodeState::Removed)
    }

    /// Whether an address that was learned in `epoch` still means what it did.
    pub fn keeps_addresses_of(&self, epoch: Epoch) -> bool {
        epoch == self.epoch || epoch >= self.caches_since
    }

    /// How long to wait for a verb, given the `usual` patience.
    pub fn verb_patience(&self, usual: Duration) -> Duration {
        let transport = self.nodes.first().map(|node| node.offer.transport);
        usual.max(transport.map_or(Duration::ZERO, Transport::retransmission_time))
    }

    /// Whether the barrier under way can be called off.
    pub fn is_closing_optionally(&self) -> bool {
        self.soft_barrier.as_ref().is_some_and(|barrier| barrier.is_optional)
    }

    /// Whether the barrier under way removes a node.
    pub fn is_removing_nodes(&self) -> bool {
        self.nodes.iter().any(|node| node.state == NodeState::Removed)
    }

    /// The links of those of `nodes` that have not been removed.
    pub fn links(&self, nodes: &[NodeId]) -> LinkSet {
        nodes.iter().filter_map(|&id| Some(self.node(id)?.link)).collect()
    }

    /// The nodes that are in service, and mean to stay.
    pub fn up_nodes(&self) -> impl Iterator<Item = &Node> + Clone {
        self.nodes.iter().filter(|node| node.state == NodeState::Up)
    }

    /// The partitions that have memory.
    pub fn placed(&self) -> impl Iterator<Item = (PartitionId, &Partition)> {
        let all = (0..).map(PartitionId).zip(&self.partitions);
        all.filter(|(_, partition)| partition.is_placed())
    }

    /// How many partitions the nodes that are up have room for, with all their replicas.
    pub fn partition_capacity(&self) -> u32 {
        self.capacity_of(self.up_nodes(), self.replicas)
    }

    /// How many partitions `nodes` have room for, with so many `replicas` each.
    pub fn capacity_of<'a>(&self, nodes: impl Iterator<Item = &'a Node>, replicas: u8) -> u32 {
        let Some(geometry) = self.geometry else { return 0 };
        let mut frames: Vec<u32> =
            nodes.map(|node| geometry.frames(node.offer.region_bytes)).collect();
        frames.sort_unstable();
        // A node holds one replica of a partition at most, so the largest may have room to spare.
        let without = |largest: usize| {
            let others: u32 = frames[..frames.len().saturating_sub(largest)].iter().sum();
            others / (u32::from(replicas) - largest as u32)
        };
        (0..usize::from(replicas)).map(without).min().unwrap_or(0)
    }

    /// Each replica that is not yet whole: its partition, and since when it has been filling.
    pub fn filling(&self) -> impl Iterator<Item = (PartitionId, Epoch)> {
        (0..).zip(&self.partitions).flat_map(|(id, partition)| {
            partition.replicas.iter().filter_map(move |r| Some((PartitionId(id), r.filling_since?)))
        })
    }
}
