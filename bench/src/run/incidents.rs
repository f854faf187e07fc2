//! The leader's record of its recoveries, on this host's clock.

use pandora_control::{Incident, Status, Subject, Time};

use super::{Cluster, Target};
use crate::Result;

/// Asks the leader. If it is on another host, the times of its incidents are right to within half that round trip.
pub fn ask(cluster: &dyn Cluster) -> Result<Status> {
    let before = Time::real();
    let mut status = cluster.status()?;
    let after = Time::real();
    if !(before..=after).contains(&status.now) {
        let ours = before + (after - before) / 2;
        let translate = |time: Time| Time((time.0 + ours.0).saturating_sub(status.now.0));
        for Incident { detected, fenced, replayed, notified, .. } in &mut status.incidents {
            [detected, fenced, replayed]
                .into_iter()
                .chain(notified)
                .for_each(|time| *time = translate(*time));
        }
    }
    Ok(status)
}

/// What has failed in it.
pub fn target(incident: &Incident) -> Target {
    match incident.subject {
        Subject::Compute(_) => Target::Compute,
        Subject::Memory(_) => Target::Memory,
        Subject::Monitor(_) => Target::Monitor,
    }
}

/// A number that no other incident with the same target has, in the life of a cluster.
pub fn id(incident: &Incident) -> u64 {
    match incident.subject {
        Subject::Compute(process) => process.0,
        Subject::Memory(node) => node.0,
        Subject::Monitor(term) => term.0,
    }
}
