//! What a node that has been asked to stop waits for, and how it ends.

use std::fmt;

use pandora_control::Drain;

/// How a node that was asked to drain has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It held no replica any more.
    Drained,
    /// The other nodes had no room for so many of its replicas, but had a whole one of each.
    NoRoom(u32),
    /// The leader took it for dead before its replicas had moved.
    Removed,
}

impl Outcome {
    /// How a drain has ended, going by the last that the leader said of it before the removal.
    pub(super) fn after(last_heard: Option<Drain>) -> Outcome {
        match last_heard {
            Some(Drain { left: 0, .. }) => Outcome::Drained,
            Some(Drain { left, last: 0, is_stuck: true }) => Outcome::NoRoom(left),
            _ => Outcome::Removed,
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Outcome::Drained => write!(f, "drained: no replica is left on this node"),
            Outcome::NoRoom(replicas) => write!(
                f,
                "stopped without draining: the other memory nodes have no room for {replicas} of \
                 this one's replicas. No data is lost, but it has fewer copies; add a memory node \
                 to restore them"
            ),
            Outcome::Removed => write!(
                f,
                "stopped without draining: the leader took this node for dead before its replicas \
                 had moved. Wait until `pandora status` is healthy before you stop another"
            ),
        }
    }
}

/// What a draining node waits for.
#[derive(Clone, Debug, PartialEq)]
pub enum Wait {
    /// A leader, without which nothing moves. If no monitor can be reached, this says why.
    Leader(Option<String>),
    /// The leader's first word on the drain.
    Answer,
    /// What the leader last said.
    Replicas(Drain),
}

impl Wait {
    /// Whether it may last until an operator acts.
    pub fn needs_help(&self) -> bool {
        matches!(self, Wait::Leader(_) | Wait::Replicas(Drain { last: 1.., is_stuck: true, .. }))
    }
}

impl fmt::Display for Wait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Wait::Leader(why) => write!(
                f,
                "this node waits for a leading monitor to move its replicas, and keeps serving: {}",
                why.as_deref().unwrap_or("no monitor that it reaches leads its cluster")
            ),
            Wait::Answer => write!(f, "this node waits for the leading monitor to answer"),
            Wait::Replicas(drain) => write!(f, "this node {drain}"),
        }
    }
}
