//! What processes say to monitors, and monitors to them.
//!
//! Reports and orders state how things are, not what changed, and are repeated as heartbeats. So
//! nothing needs to be sent again after a lost connection or a change of leader.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    Activity, Applicant, ArchiveReport, Barrier, ClusterId, Counts, Epoch, NodeId, NodeOffer,
    PartitionId, ProcessId, Roster, Serial, SnapshotRequests, Term, Time, Token, View, ViewId,
};

/// A control message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "most messages are members' reports")]
pub enum Message {
    /// Any monitor to a peer, first of all, and again when the monitors change.
    Welcome {
        /// Every monitor's address.
        monitors: Vec<String>,
        /// How long a silence counts as a failure.
        suspect_after: Duration,
    },
    /// A compute process to every monitor.
    Member(MemberReport),
    /// A memory node to every monitor.
    Node(NodeReport),
    /// A monitor to every other.
    Witness(Witness),
    /// The leader to a compute process.
    View(Arc<View>, Advice),
    /// The same from a leader that has no view that it may show yet, and the serial of its latest.
    Advice(Serial, Advice),
    /// The leader to a memory node.
    Orders(Orders),
    /// The leader to a process or node that it cannot admit.
    Refused(String),
    /// The leader to a process or node that it will admit or refuse later: why not now.
    Deferred(String),
    /// The leader to a memory node of another cluster, which has no data and no leader: it is free
    /// to join this one.
    Release(Token),
    /// A monitor that salvages, to the memory node with this token. It asks for the view that the
    /// node keeps. With a term, the node is first to stop obeying all lower ones.
    AskKept(Token, Option<Term>),
    /// The answer.
    Kept(Kept),
    /// Anyone to a monitor. The leader answers, and so does one that led until it lost its store.
    AskStatus,
    /// The answer.
    Status(Box<Status>),
    /// The leader to a process or node of this other cluster, which is gone for good.
    Replaced(ClusterId),
    /// An operator to a monitor, with whether any archive will do. The leader answers with `Refused`,
    /// or with the status once the rollback has begun.
    AskRollback(bool),
}

/// The state of a compute process, and what it asks for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MemberReport {
    /// Who it is.
    pub applicant: Applicant,
    /// The cluster that it has been a member of, if any.
    pub cluster: Option<ClusterId>,
    /// Its id, or `None` while it asks to join.
    pub process: Option<ProcessId>,
    /// The first id that it had, which says how long it has been working.
    pub first_process: Option<ProcessId>,
    /// The latest view that it has acted on.
    pub seen: Serial,
    /// It has no latch and no verb left, and will have none until this barrier has ended.
    pub finished: Option<Barrier>,
    /// It has applied all that it logged, and will only release latches until this barrier has ended.
    pub paused: Option<Barrier>,
    /// Nodes to which one of its links has failed.
    pub broken: Vec<NodeId>,
    /// What its probes have found of the nodes that the leader doubts. Those that it has yet to find out
    /// about are left out.
    pub probed: Vec<(NodeId, Reach)>,
    /// It wants to be recovered and forgotten.
    pub leaving: bool,
    /// Set while it waits before it asks to join again: why.
    pub resting: Option<String>,
    /// What it asks of the leader.
    pub requests: Requests,
    /// The longest of its waits for a latch, once that has lasted a second.
    pub stall: Option<Stall>,
    /// What it has lately done.
    pub activity: Arc<Activity>,
}

impl MemberReport {
    /// Whether its probes get to `node`, if it knows.
    pub fn reach(&self, node: NodeId) -> Option<Reach> {
        self.probed.iter().find(|&&(id, _)| id == node).map(|&(_, reach)| reach)
    }
}

/// How a member's probes of a memory node fare.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reach {
    /// A READ has lately succeeded.
    Reached,
    /// The last has failed, or none has succeeded for the failure detector's time-out.
    Missed,
}

/// A long wait for another transaction's latch.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stall {
    /// Whose latch it is.
    pub holder: ProcessId,
    /// For how long it has been waited for. Whole seconds keep the report from changing all the time.
    pub seconds: u64,
}

/// What a member asks of the leader.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Requests {
    /// A barrier that ends this epoch.
    pub end_epoch: Option<Epoch>,
    /// That no transaction get past the next barrier with one of these addresses.
    pub recall: Vec<Range<u64>>,
    /// That no cache outlast this epoch, in which it may have dropped a table.
    pub dropped_in: Epoch,
    /// Snapshots.
    pub snapshots: SnapshotRequests,
    /// More partitions than this many.
    pub grow_beyond: Option<u32>,
    /// A larger ring, because it has filled its own.
    pub loan: bool,
    /// Set if it is an archive.
    pub archive: Option<Box<ArchiveReport>>,
    /// That no other member write.
    pub freeze: bool,
    /// That these replicas, which it has filled, count as whole.
    pub filled: Vec<(PartitionId, Epoch)>,
    /// That the barrier which ends this epoch take these partitions away. They are empty, and
    /// nothing can be allocated in them until then. The list is empty if it has looked in vain.
    pub give_back: Option<(Epoch, Vec<PartitionId>)>,
    /// That other members keep out of these partitions, which it is emptying.
    pub evacuating: Vec<PartitionId>,
    /// That it be counted towards a compaction: by how many the commits under its present id have
    /// changed the number of sparse slabs.
    pub sparse_slabs: i64,
    /// That this compaction, which it has carried out, count as done.
    pub compacted: Option<u64>,
}

/// What the leader knows but does not store. No guarantee rests on it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Advice {
    /// Members whose recovery has begun.
    pub recovering: Vec<ProcessId>,
    /// Whether there is no room for another partition, and none is being made.
    pub full: bool,
    /// How many partitions would have to be given back for the others to have their replicas.
    pub surplus_partitions: u32,
    /// Partitions that are being emptied for that. Only a transaction that finds no other room allocates there.
    pub evacuating: Vec<PartitionId>,
    /// Memory nodes that the leader is unsure of. Members probe them, and report what they find.
    pub doubted: Vec<NodeId>,
    /// Set while the rebuilder is to compact: a name for this compaction.
    pub compaction: Option<u64>,
    /// Set while the last replica of some data or log does not answer: what is missing. A member is told
    /// only once its own probes have failed too.
    pub outage: Option<String>,
}

/// The state of a memory node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeReport {
    /// Who it is.
    pub offer: NodeOffer,
    /// Its cluster and id, or `None` while it asks to join.
    pub identity: Option<(ClusterId, NodeId)>,
    /// The term and number of the latest orders that it has read.
    pub heard: (Term, u64),
    /// The monitor that gave them, while that connection lasts.
    pub leader: Option<String>,
    /// The view that it keeps.
    pub kept: ViewId,
    /// Whether the cluster has formed in that view. If not, no member has written to the node.
    pub may_hold_data: bool,
    /// No verb of a lower term can take effect any more.
    pub fenced_below: Term,
    /// Processes named in orders, and still members, of which no verb can take effect any more.
    pub revoked: Vec<ProcessId>,
    /// Processes named in orders that are frozen in the middle of a batch.
    pub waiting_for: Vec<ProcessId>,
    /// The wipes in its latest orders that are done.
    pub wiped: Vec<Wipe>,
    /// It wants its replicas moved so that it can exit.
    pub draining: bool,
}

/// What the leader wants of a memory node. A node ignores orders whose term and number are not
/// above those of the last that it read.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Orders {
    /// The token of the node that these are for.
    pub token: Token,
    /// The leader's cluster.
    pub cluster: ClusterId,
    /// The leader's term. Links of lower terms are to be cut off, and refused from now on.
    pub term: Term,
    /// Counts orders within the term.
    pub number: u64,
    /// The leader's latest view.
    pub view_id: ViewId,
    /// Whether the cluster has formed in it.
    pub has_formed: bool,
    /// That view, to keep in case the monitors lose theirs, unless the node is known to have it.
    pub view: Option<Arc<[u8]>>,
    /// The node's place in the cluster.
    pub standing: Standing,
    /// Processes that have left are to be cut off and refused.
    pub roster: Roster,
    /// Members that are to be cut off, and refused for good, whatever later orders say.
    pub revoke: Vec<ProcessId>,
    /// Ranges to set to zero, each once.
    pub wipe: Vec<Wipe>,
}

/// A memory node's place in the cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Standing {
    /// It serves under this id.
    Serving(NodeId),
    /// It serves under this id while its replicas move.
    Draining(NodeId, Drain),
    /// It is out of the cluster and its bytes are worthless. Unless it was draining, it joins again
    /// with a new region.
    Removed,
}

/// How far a drain has got.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Drain {
    /// The replicas of partitions and logs that the node still has.
    pub left: u32,
    /// Those of them of which no other node has a whole one.
    pub last: u32,
    /// Whether the other nodes have no room for any more of them.
    pub is_stuck: bool,
}

impl fmt::Display for Drain {
    /// What the drain waits for, worded to follow the name of the node.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Drain { left: 0, .. } => write!(f, "has no replica left, and waits to be let go"),
            Drain { last: last @ 1.., is_stuck: true, .. } => write!(
                f,
                "has the last whole replica of {last} partitions or logs, and the other nodes have \
                 no room for them, so it keeps serving; add a memory node, or drop some tables"
            ),
            Drain { left, .. } => write!(f, "waits for {left} replicas to move to other nodes"),
        }
    }
}

/// The view that a memory node keeps.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Kept {
    /// The node's token.
    pub token: Token,
    /// It obeys no lower term.
    pub term: Term,
    /// The view as the leader encoded it, if the node has had one.
    pub view: Option<Arc<[u8]>>,
}

/// A range to set to zero.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wipe {
    /// The bytes.
    pub range: Range<u64>,
    /// Tells this wipe from another of the same range.
    pub epoch: Epoch,
}

/// Whom a monitor hears from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Witness {
    /// The monitor's address.
    pub address: String,
    /// The operating system's id for its process.
    pub pid: u32,
    /// The processes and nodes that it has heard from and does not suspect, ascending.
    pub hears: Vec<Token>,
    /// Whether it has listened for long enough to suspect those that it has never heard from.
    pub is_settled: bool,
    /// Those that it has heard from and now suspects.
    pub misses: Vec<Token>,
}

/// The cluster as its leader sees it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// The latest view.
    pub view: Arc<View>,
    /// What members are told beside it.
    pub advice: Advice,
    /// Whether every partition has all its replicas, no recovery is pending, and the monitors could
    /// recover from another failure.
    pub healthy: bool,
    /// The monitors that the leader hears from, itself included.
    pub monitors: Vec<MonitorStatus>,
    /// Nodes in the view that do not answer.
    pub silent_nodes: Vec<NodeId>,
    /// Partitions that have no whole replica on a node that answers.
    pub lost_partitions: Vec<PartitionId>,
    /// What is wrong or being waited for, a sentence each.
    pub notes: Vec<String>,
    /// This leader's latest recoveries, oldest first.
    pub incidents: Vec<Incident>,
    /// The time on its clock.
    pub now: Time,
    /// How many members this monitor has recovered, clean exits aside.
    pub evictions: u64,
    /// How many memory nodes this monitor has removed.
    pub removals: u64,
    /// The archives that the leader hears from.
    pub archives: Vec<ArchiveStatus>,
    /// For how long the oldest snapshot has been open, as far as this leader has seen.
    pub oldest_snapshot_age: Duration,
    /// What each member that can write has lately done.
    pub activities: Vec<(ProcessId, Arc<Activity>)>,
    /// What all such have done since this monitor started.
    pub totals: Counts,
}

/// One archive.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ArchiveStatus {
    /// The operating system's id for its process.
    pub pid: u32,
    /// Its id, if it is a member.
    pub process: Option<ProcessId>,
    /// Its latest report.
    pub report: ArchiveReport,
}

/// One monitor.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MonitorStatus {
    /// Where it listens.
    pub address: String,
    /// The operating system's id for its process.
    pub pid: u32,
    /// Whether it leads.
    pub leader: bool,
}

/// The course of one recovery, on the leader's clock.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Incident {
    /// What failed.
    pub subject: Subject,
    /// The operating system's id for the process that failed.
    pub pid: u32,
    /// When the leader decided that it had.
    pub detected: Time,
    /// When its links were terminated; for a memory node, when the barrier was complete; for a
    /// monitor, when every node had cut off its term.
    pub fenced: Time,
    /// When the replay ended.
    pub replayed: Time,
    /// The view that ended the recovery.
    pub serial: Serial,
    /// When the last survivor had reported acting on that view.
    pub notified: Option<Time>,
    /// How many log entries were found.
    pub entries: u32,
}

/// What failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Subject {
    /// A compute process.
    Compute(ProcessId),
    /// A memory node.
    Memory(NodeId),
    /// The leader before this term. Its `pid` is not known, and is 0.
    Monitor(Term),
}
