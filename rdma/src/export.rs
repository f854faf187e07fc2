//! What a back end implements on the memory node's side, and who its links belong to.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A compute process, for as long as it is a member. Ids have 47 bits, start at 1, and are never
/// reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ProcessId(pub u64);

/// One spell of one monitor's leadership. A later spell has a higher term.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Term(pub u64);

/// Whose verbs a link carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Caller {
    /// A member.
    Process(ProcessId),
    /// A leading monitor.
    Monitor(Term),
}

/// How verbs reach a memory node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    /// The caller maps the region and runs its own verbs.
    Shm,
    /// A loop on the memory node stands in for the NIC.
    Tcp,
    /// A NIC runs them, through libibverbs.
    Verbs,
}

impl Transport {
    /// How long a link may be silent while its NIC sends lost packets again. It is given so long at least.
    ///
    /// Mellanox firmware raises the time-out that we ask for to 268 ms, and may take twice that over each
    /// of a packet's seven tries.
    pub fn retransmission_time(self) -> Duration {
        match self {
            Transport::Shm | Transport::Tcp => Duration::ZERO,
            Transport::Verbs => Duration::from_secs(4),
        }
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Transport::Shm => "shm",
            Transport::Tcp => "tcp",
            Transport::Verbs => "verbs",
        })
    }
}

/// A region, zero at first, to which links have been granted. Granting differs by back end, and
/// is not part of this trait.
pub trait Export: Send {
    /// Cuts off every link whose caller is `doomed`, without blocking for long. Returns the doomed
    /// callers that may still have a verb take effect; call again until they are gone.
    fn revoke(&mut self, doomed: &dyn Fn(Caller) -> bool) -> Vec<Caller>;

    /// Sets a range that no link is using to zero, and gives its pages back to the host if it can.
    fn wipe(&mut self, range: Range<u64>);
}
