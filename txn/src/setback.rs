//! Why a commit's plan did not work.

use crate::address::Class;
use crate::coordinator::{Destination, Obstacle};
use crate::{Conflict, Error, TableId};

/// Two transactions that share none of their keys can still meet at a tree node, a slab's descriptor
/// or a free slot. That is no conflict. The allocator and the tree report it as a setback, and the
/// commit lets go of all such latches and plans again, without troubling its caller.
#[derive(Debug)]
pub(crate) enum Setback {
    /// Another transaction holds a latch, which is named if the next plan will need it too.
    Busy(Option<Obstacle>),
    /// Things have moved on while it stood in a queue.
    Overtaken,
    /// It keeps having to release one latch for another.
    Starved,
    /// The plan rested on something cached, which has now been forgotten.
    Stale,
    /// Its stamped keys in this section of a table would come before some that are in another leaf.
    NotLast(TableId, u8),
    /// No slab has room for this class.
    NoRoom(Class),
    /// The archives have yet to read what its entry would overwrite.
    LogFull(Destination),
    /// The read of the key with this hash no longer holds.
    Lost(Conflict, u64),
    /// The transaction has failed.
    Failed(Error),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Setback {
        Setback::Failed(error)
    }
}

impl From<Conflict> for Setback {
    fn from(conflict: Conflict) -> Setback {
        Setback::Failed(conflict.into())
    }
}

/// For a caller that cannot plan again.
impl From<Setback> for Error {
    fn from(setback: Setback) -> Error {
        match setback {
            Setback::Busy(_) | Setback::Overtaken | Setback::Starved | Setback::LogFull(_) => {
                Conflict::Latched.into()
            }
            Setback::Stale | Setback::NotLast(..) => Conflict::Changed.into(),
            Setback::NoRoom(_) => Error::Full,
            Setback::Lost(conflict, _) => conflict.into(),
            Setback::Failed(error) => error,
        }
    }
}
