//! What an operator does to memory nodes, and the account of what that may cost.
//!
//! Stopping a node is never what loses data. That takes a crash, and as many nodes gone with their
//! replicas as there are replicas.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use pandora_control::{NodeState, Partition, PartitionId, Time, View};
use pandora_memory_node::Outcome;
use pandora_txn::Moved;

use super::workload::Verdict;
use super::world::{Pid, Role, World, is_node};

/// What a node advertises if its flag is mistyped.
pub(super) const CLOSED_PORT: &str = "closed-port";

#[derive(Default)]
pub(super) struct Account {
    /// When each node that is draining got its signal.
    signalled: BTreeMap<Pid, Time>,
    /// When a node last crashed, or was ended by a second signal.
    last_crash: Option<Time>,
    /// The nodes that have crashed, or were removed while they had replicas.
    casualties: BTreeSet<Pid>,
    pub(super) stops: u64,
    /// How many stops of archives have succeeded, and how many have failed.
    pub(super) archive_stops: [u64; 2],
    pub(super) partitions_given_back: u64,
    /// How many barriers have moved a primary.
    pub(super) primary_moves: u64,
    /// What rebuilders have moved, but for the job that one was killed in.
    pub(super) moved: Rc<Cell<Moved>>,
}

impl Account {
    pub(super) fn note_crash(&mut self, node: Pid, now: Time) {
        self.last_crash = Some(now);
        self.casualties.insert(node);
        self.signalled.remove(&node);
    }

    /// Takes note of a view that has been stored.
    pub(super) fn follow(&mut self, old: Option<&View>, view: &View) {
        for node in &view.nodes {
            assert_ne!(node.offer.address, CLOSED_PORT, "a node that is out of reach is admitted");
            let has_replicas = view.placed().any(|(_, p)| p.whole_on().any(|id| id == node.id));
            let has_logs = view.members.iter().any(|member| member.log_nodes.contains(&node.id));
            if node.state == NodeState::Removed && (has_replicas || has_logs) {
                self.casualties.insert(Pid(node.offer.pid));
            }
        }
        if let Some(old) = old.filter(|old| old.cluster == view.cluster && old.epoch != view.epoch)
        {
            self.partitions_given_back += old.giving_back.len() as u64;
            let has_moved = |(id, partition): (PartitionId, &Partition)| {
                view.partitions[id.0 as usize].replicas.first() != partition.replicas.first()
            };
            self.primary_moves += u64::from(old.placed().any(has_moved));
        }
    }
}

impl World {
    /// Sends a memory node its first signal.
    pub(super) fn stop_node(&mut self, pid: Pid) {
        let now = self.now();
        if let Some(Role::Node(node)) = self.processes.get_mut(&pid).map(|p| &mut p.role) {
            node.drain();
            self.account.signalled.entry(pid).or_insert(now);
            self.wake(pid, now);
        }
    }

    /// The nodes that have had their first signal.
    pub(super) fn draining_nodes(&self) -> Vec<Pid> {
        self.account.signalled.keys().copied().collect()
    }

    /// How many nodes run and mean to stay.
    pub(super) fn staying_nodes(&self) -> usize {
        self.find(is_node).len() - self.account.signalled.len()
    }

    /// Checks a node that is about to exit by itself.
    pub(super) fn note_exit(&mut self, pid: Pid) {
        let Role::Node(node) = &self.processes[&pid].role else { return };
        let Some(signalled) = self.account.signalled.remove(&pid) else { return };
        self.account.stops += 1;
        // One that was taken for dead, or has not joined, had no say in it.
        let was_let_go = matches!(node.outcome(), Some(Ok(Outcome::NoRoom(_))));
        assert!(
            !was_let_go
                || self.survives_without(Some(pid))
                || self.account.last_crash >= Some(signalled),
            "node-{} has exited with the last copy of something",
            pid.0
        );
        let is_drained = matches!(node.outcome(), Some(Ok(Outcome::Drained)));
        let has_replicas = self.latest_view().is_some_and(|view| {
            let mut nodes = view.live_nodes().filter(|node| node.offer.pid == pid.0);
            nodes.any(|node| view.placed().any(|(_, p)| p.whole_on().any(|id| id == node.id)))
        });
        assert!(!is_drained || !has_replicas, "node-{} says that it is drained, and is not", pid.0);
    }

    /// Fails unless enough has gone wrong to explain a loss of data.
    pub(super) fn explain_loss(&self) -> Verdict {
        let casualties = self.account.casualties.len();
        if self.account.last_crash.is_none() || casualties < self.config.replicas.into() {
            return Err(format!(
                "data is lost, with {casualties} nodes gone, or none of them crashed"
            ));
        }
        Ok(())
    }
}
