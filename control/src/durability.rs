//! What a view says of archives, and what archives ask of the leader.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{ClusterId, ProcessId};

/// How many archives can be attached at once.
pub const MAX_ARCHIVES: usize = 4;

/// The part of a view that concerns archives.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Durability {
    /// Names the database. A cluster that is loaded takes that of the folder.
    pub lineage: u64,
    /// Names this life of the database. Each load begins one with a higher number.
    pub incarnation: u64,
    /// How far each of the latest earlier lives had come when the next was loaded, oldest first.
    pub ancestry: Vec<Position>,
    /// The latest clusters that rollbacks have replaced by this one.
    pub forerunners: Vec<ClusterId>,
    /// Set while clients are kept out because the cluster is to be loaded.
    pub load: Option<Load>,
    /// Whether this epoch's entries are stamped, and logged to rings. It outlasts the last archive.
    pub is_archived: bool,
    /// The archives without whose leave no log space is used. Only a barrier adds one.
    pub attached: Vec<Attachment>,
    /// How often `attached` has gained or lost an archive.
    pub changes: u64,
    /// The folders that have all that was ever synced.
    pub current: Vec<FolderId>,
}

/// How far a folder has come. Of two, the later has all that was synced in the earlier.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Position {
    /// [`Durability::incarnation`] at its last cut.
    pub incarnation: u64,
    /// [`Durability::changes`] at its last cut.
    pub changes: u64,
    /// The highest stamp in it.
    pub stamp: u64,
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "stamp {} in incarnation {:x}", self.stamp, self.incarnation)
    }
}

/// A random number that names an archive's folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FolderId(pub u64);

/// A folder, and where an operator finds it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FolderName {
    /// Which folder.
    pub id: FolderId,
    /// The name of its machine.
    pub host: String,
    /// Its path there.
    pub dir: String,
}

/// An archive that is attached.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attachment {
    /// The member that it is.
    pub process: ProcessId,
    /// Which of the places for receipts is its own.
    pub desk: u8,
    /// Its folder.
    pub folder: FolderName,
    /// Whether its base counts.
    pub is_current: bool,
}

impl fmt::Display for FolderName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} on {}", self.dir, self.host)
    }
}

/// The steps of loading a cluster from a folder.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Load {
    /// This archive is making sure that the cluster has never had a table.
    Checking(ProcessId),
    /// The cluster is empty, and waits for the archives.
    Awaiting(Terms),
    /// This archive is loading. If it fails, the cluster is replaced by an empty one.
    Running(ProcessId, Terms),
}

/// Which folder a cluster may be loaded from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Terms {
    /// The furthest of its peers, once all have come.
    AllFellows,
    /// The same, and one of them must be current.
    Current,
    /// The furthest of those that have come, of which one must be current.
    AnyCurrent,
    /// The furthest of those that have come.
    Forced,
}

/// What an archive says of itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ArchiveReport {
    /// Its folder.
    pub folder: FolderName,
    /// What it asks for, and under which id. After an eviction that counts for nothing.
    pub request: Option<(ProcessId, ArchiveRequest)>,
    /// The age of the oldest commit that may not be on its disk yet.
    pub lag_ms: u64,
    /// For how long it has not finished a sweep, or has been waiting for one write to its disk.
    pub stuck_ms: u64,
    /// How long commits have taken to reach its disk.
    pub delays: Delays,
}

/// How many commits reached a disk within each of [`Delays::BOUNDS_MS`] and not the one before, and
/// then how many took longer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Delays(pub [u64; Delays::BOUNDS_MS.len() + 1]);

impl Delays {
    /// The upper ends of the buckets.
    pub const BOUNDS_MS: [u64; 15] =
        [2, 5, 10, 15, 20, 25, 30, 40, 50, 75, 100, 200, 500, 1000, 5000];

    /// Counts `commits` that took no longer than `delay`.
    pub fn add(&mut self, delay: Duration, commits: u64) {
        self.0[Delays::BOUNDS_MS.partition_point(|&ms| Duration::from_millis(ms) < delay)] +=
            commits;
    }

    /// Those that have been counted since `earlier`.
    pub fn since(&self, earlier: &Delays) -> Delays {
        Delays(std::array::from_fn(|at| self.0[at].saturating_sub(earlier.0[at])))
    }

    /// The least bound that this `share` of the commits kept to, if there is one.
    pub fn quantile_ms(&self, share: f64) -> Option<u64> {
        let wanted = (share * self.0.iter().sum::<u64>() as f64).max(1.0);
        let mut within = 0;
        let mut buckets = Delays::BOUNDS_MS.into_iter().zip(self.0);
        buckets.find_map(|(ms, commits)| {
            within += commits;
            (within as f64 >= wanted).then_some(ms)
        })
    }
}

/// What an archive asks for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ArchiveRequest {
    /// That clients be kept out of a cluster which seems never to have had a table.
    Check,
    /// To load the cluster, which it knows to be empty, or that a peer do so.
    Load(Holdings),
    /// To be attached. It has nothing to load the cluster with, or has finished that.
    Attach,
    /// To be taken for current, since its base counts.
    Current,
    /// To be evicted, since it has missed entries or cannot load the cluster.
    Resign,
}

/// What a folder could load a cluster with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Holdings {
    /// Which database.
    pub lineage: u64,
    /// How much of it.
    pub position: Position,
    /// The lives that led to that.
    pub ancestry: Vec<Position>,
    /// The other folders, which may be further.
    pub peers: Vec<FolderName>,
    /// Whether its operator has said not to wait for those.
    pub is_forced: bool,
}

impl Durability {
    /// For a cluster that has no past.
    pub fn new(cluster: ClusterId) -> Durability {
        Durability {
            lineage: cluster.0,
            incarnation: Durability::incarnation_after(0, cluster),
            ancestry: Vec::new(),
            forerunners: Vec::new(),
            load: None,
            is_archived: false,
            attached: Vec::new(),
            changes: 0,
            current: Vec::new(),
        }
    }

    /// The number of the life in `cluster` that follows `last`. Two clusters that are loaded from
    /// copies of one folder get different ones.
    pub fn incarnation_after(last: u64, cluster: ClusterId) -> u64 {
        ((last >> 32) + 1) << 32 | u64::from(cluster.0 as u32)
    }

    /// Whether the cluster could yet take any database, provided that it has never had a table.
    pub fn is_unclaimed(&self) -> bool {
        let is_rollback = self.terms().is_some_and(|terms| terms != Terms::AllFellows);
        let has_had_archive = self.changes > 0;
        self.ancestry.is_empty() && !(is_rollback && has_had_archive)
    }

    /// On which terms the cluster is to be loaded, once that has been decided.
    pub fn terms(&self) -> Option<Terms> {
        match self.load {
            Some(Load::Awaiting(terms) | Load::Running(_, terms)) => Some(terms),
            Some(Load::Checking(_)) | None => None,
        }
    }

    /// The attachment of a member, if it has one.
    pub fn attachment(&self, process: ProcessId) -> Option<&Attachment> {
        self.attached.iter().find(|attachment| attachment.process == process)
    }

    /// Whether this life has all that a folder at `position` has, so that it may replace it.
    pub fn descends_from(&self, position: Position) -> bool {
        let covers =
            |load: &Position| load.incarnation == position.incarnation && *load >= position;
        position.incarnation == self.incarnation || self.ancestry.iter().any(covers)
    }
}
