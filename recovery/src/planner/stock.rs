//! The room that memory nodes have for new replicas, and which node suits a partition best.

use std::collections::{BTreeMap, BTreeSet};

use pandora_control::{Epoch, Frame, Geometry, NodeId, Partition, Replica, View};

/// The nodes that can take new replicas, and their room.
pub(super) struct Stock {
    /// The first epoch of the replicas that are added.
    epoch: Epoch,
    pub(super) nodes: BTreeMap<NodeId, Room>,
    /// A number for the zone of each node that is up, whether or not it is ready.
    zones: BTreeMap<NodeId, usize>,
}

pub(super) struct Room {
    frames: u32,
    /// Replicas that will stay.
    pub(super) load: u32,
    pub(super) free: BTreeSet<Frame>,
}

impl Room {
    /// How full the node is with `load` replicas, in millionths.
    pub(super) fn fullness(&self, load: u32) -> u64 {
        u64::from(load) * 1_000_000 / u64::from(self.frames.max(1))
    }
}

impl Stock {
    pub(super) fn new(view: &View, geometry: &Geometry, ready: &[NodeId]) -> Stock {
        let mut nodes = BTreeMap::new();
        for node in view.up_nodes().filter(|node| ready.contains(&node.id)) {
            let frames = geometry.frames(node.offer.region_bytes);
            let is_clean = |frame: &Frame| node.dirty.iter().all(|dirty| dirty.0 != *frame);
            let free = (0..frames).map(Frame).filter(is_clean).collect();
            nodes.insert(node.id, Room { frames, load: 0, free });
        }
        for replica in view.partitions.iter().flat_map(|partition| &partition.replicas) {
            if let Some(room) = nodes.get_mut(&replica.node) {
                room.free.remove(&replica.frame);
                room.load += 1;
            }
        }
        let number = |zone| view.up_nodes().take_while(|node| node.offer.zone != zone).count();
        let zones = view.up_nodes().map(|node| (node.id, number(node.offer.zone.clone())));
        Stock { epoch: Epoch(view.epoch.0 + 1), nodes, zones: zones.collect() }
    }

    /// How many nodes have a free frame.
    pub(super) fn nodes_with_room(&self) -> usize {
        self.nodes.values().filter(|room| !room.free.is_empty()).count()
    }

    /// How many replicas of `partition` are on nodes that will stay.
    pub(super) fn staying(&self, partition: &Partition) -> usize {
        partition.replicas.iter().filter(|replica| self.zones.contains_key(&replica.node)).count()
    }

    /// Whether a replica of `partition` that will stay is in the zone of `node`. Those on `node`
    /// and on `leaving` do not count.
    pub(super) fn shares_zone(
        &self,
        partition: &Partition,
        node: NodeId,
        leaving: Option<NodeId>,
    ) -> bool {
        let holders = partition.replicas.iter().map(|replica| replica.node);
        let mut others = holders.filter(|&holder| holder != node && Some(holder) != leaving);
        others.any(|holder| self.zones.get(&holder) == self.zones.get(&node))
    }

    /// The best node for another replica of `partition`, in place of that on `leaving` if any. It
    /// is the emptiest in a zone that has no replica, or failing that the emptiest.
    pub(super) fn target(&self, partition: &Partition, leaving: Option<NodeId>) -> Option<NodeId> {
        let suits = |&(&id, room): &(&NodeId, &Room)| {
            !room.free.is_empty() && rank(partition, id).is_none()
        };
        let cost = |&(&id, room): &(&NodeId, &Room)| {
            (self.shares_zone(partition, id, leaving), room.fullness(room.load + 1))
        };
        Some(*self.nodes.iter().filter(suits).min_by_key(cost)?.0)
    }

    /// Gives `partition` a replica on `node`. That of a new partition is whole from the start.
    pub(super) fn place(&mut self, partition: &mut Partition, node: NodeId, is_filling: bool) {
        assert!(rank(partition, node).is_none(), "a node has one replica of a partition at most");
        let room = self.nodes.get_mut(&node).expect("a target is in stock");
        let frame = room.free.pop_first().expect("a target has a free frame");
        room.load += 1;
        let filling_since = is_filling.then_some(self.epoch);
        partition.replicas.push(Replica { node, frame, filling_since });
    }

    /// Begins to replace the replica on `source` by one on `target`. The order of the replicas says
    /// which is to go: the last before the new one.
    pub(super) fn replace(&mut self, partition: &mut Partition, source: NodeId, target: NodeId) {
        let rank = rank(partition, source).expect("the source has a replica");
        let last = partition.replicas.len() - 1;
        partition.replicas.swap(rank, last);
        self.place(partition, target, true);
        self.nodes.get_mut(&source).expect("the source is in stock").load -= 1;
    }
}

/// Which of the replicas of `partition` is on `node`.
pub(super) fn rank(partition: &Partition, node: NodeId) -> Option<usize> {
    partition.replicas.iter().position(|replica| replica.node == node)
}
