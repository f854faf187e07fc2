//! What the view says of snapshots, and what members ask of them.

use pandora_marks::planted;
use serde::{Deserialize, Serialize};

use crate::{Epoch, ProcessId};

/// The snapshots of a cluster. Each is the state at the start of an epoch.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Snapshots {
    /// Those that are open, by ascending epoch. One is added only as its epoch opens.
    pub open: Vec<OpenSnapshot>,
    /// The last epoch in which one was open, until all that was kept for them has been freed.
    pub kept_until: Option<Epoch>,
}

/// One member's use of a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OpenSnapshot {
    /// It shows what was committed before this epoch.
    pub epoch: Epoch,
    /// Who reads it.
    pub process: ProcessId,
}

impl Snapshots {
    /// The epoch of the oldest that is open.
    pub fn oldest(&self) -> Option<Epoch> {
        if planted!("image-freed-too-early") {
            return self.newest();
        }
        Some(self.open.first()?.epoch)
    }

    /// The epoch of the newest that is open.
    pub fn newest(&self) -> Option<Epoch> {
        Some(self.open.last()?.epoch)
    }

    /// Whether one that is open is older than the changes of `epoch`.
    pub fn predate(&self, epoch: Epoch) -> bool {
        self.oldest().is_some_and(|oldest| oldest <= epoch)
    }

    /// The oldest that `process` has from after `epoch`.
    pub fn first_after(&self, epoch: Epoch, process: ProcessId) -> Option<OpenSnapshot> {
        self.open.iter().copied().find(|it| it.process == process && it.epoch > epoch)
    }
}

/// What a member asks of the leader about snapshots.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SnapshotRequests {
    /// For each of these epochs, a snapshot from after it.
    pub awaited: Vec<Epoch>,
    /// That these stay open.
    pub held: Vec<Epoch>,
    /// The epoch that it is in. It says nothing of the snapshots of later ones.
    pub as_of: Epoch,
    /// That the barrier which ends this epoch close them all, because a writer needs their memory.
    pub expire_in: Option<Epoch>,
    /// That all which was kept for those from before this epoch count as freed.
    pub freed_before: Epoch,
}

impl SnapshotRequests {
    /// Whether the member may yet read its snapshot of `epoch`.
    pub fn needs(&self, epoch: Epoch) -> bool {
        self.as_of < epoch
            || self.held.contains(&epoch)
            || self.awaited.iter().any(|&after| after < epoch)
    }
}
