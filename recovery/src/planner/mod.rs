//! Deciding where replicas and logs go. These are pure functions of a view.
//!
//! A replica is never moved, only replaced: one epoch adds a filling replica after the others, and
//! once that is whole a later epoch drops the one before it.

#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use pandora_control::{Epoch, Frame, Geometry, NodeId, NodeState, Partition, Replica, View};
use pandora_txn::Address;

/// Bounds the size of the view.
const MAX_PARTITIONS: u64 = 1 << 14;

/// The nodes that can take new replicas, and their room.
struct Stock {
    /// The first epoch of the replicas that are added.
    epoch: Epoch,
    nodes: BTreeMap<NodeId, Room>,
}

struct Room {
    frames: u32,
    /// Replicas that will stay.
    load: u32,
    free: BTreeSet<Frame>,
}

impl Room {
    /// How full the node is with `load` replicas, in millionths.
    fn fullness(&self, load: u32) -> u64 {
        u64::from(load) * 1_000_000 / u64::from(self.frames.max(1))
    }
}

impl Stock {
    fn new(view: &View, geometry: &Geometry, ready: &[NodeId]) -> Stock {
        let up = view
            .nodes
            .iter()
            .filter(|node| node.state == NodeState::Up && ready.contains(&node.id));
        let rooms = up.map(|node| {
            let frames = geometry.frames(node.offer.region_bytes);
            let clean = |frame: &Frame| node.dirty.iter().all(|dirty| dirty.0 != *frame);
            (
                node.id,
                Room { frames, load: 0, free: (0..frames).map(Frame).filter(clean).collect() },
            )
        });
        let mut nodes: BTreeMap<NodeId, Room> = rooms.collect();
        for replica in view.partitions.iter().flat_map(|partition| &partition.replicas) {
            if let Some(room) = nodes.get_mut(&replica.node) {
                room.free.remove(&replica.frame);
                room.load += 1;
            }
        }
        Stock { epoch: Epoch(view.epoch.0 + 1), nodes }
    }

    /// The emptiest nodes that have a free frame and no replica of `partition`, the emptiest first.
    fn candidates(&self, partition: &Partition) -> Vec<NodeId> {
        let suits = |(id, room): &(&NodeId, &Room)| {
            !room.free.is_empty() && holder(partition, **id).is_none()
        };
        let mut nodes: Vec<_> = self.nodes.iter().filter(suits).collect();
        nodes.sort_by_key(|(_, room)| room.fullness(room.load + 1));
        nodes.into_iter().map(|(id, _)| *id).collect()
    }

    fn place(&mut self, partition: &mut Partition, node: NodeId, filling: bool) {
        let room = self.nodes.get_mut(&node).expect("it is a candidate");
        let frame = room.free.pop_first().expect("a candidate has a free frame");
        room.load += 1;
        partition.replicas.push(Replica {
            node,
            frame,
            filling_since: filling.then_some(self.epoch),
        });
    }
}

fn holder(partition: &Partition, node: NodeId) -> Option<usize> {
    partition.replicas.iter().position(|replica| replica.node == node)
}

fn nodes_in(view: &View, state: NodeState) -> Vec<NodeId> {
    view.nodes.iter().filter(|node| node.state == state).map(|node| node.id).collect()
}

/// Fixes the geometry, and makes partitions of half the room. The rest is where lost replicas are
/// rebuilt, until members need it.
pub(crate) fn form(view: &mut View, geometry: Geometry, ready: &[NodeId]) {
    view.geometry = Some(geometry);
    grow(view, &mut Stock::new(view, &geometry, ready), &geometry);
    choose_primaries(view);
}

/// What the next epoch could bring.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Prospects {
    /// A better placement.
    pub(crate) can_improve: bool,
    /// All its replicas to a partition that is short of them.
    pub(crate) can_restore: bool,
    /// More partitions.
    pub(crate) can_grow: bool,
}

/// What [`open`] could make of `view`.
pub(crate) fn prospects(view: &View, ready: &[NodeId]) -> Prospects {
    let Some(geometry) = view.geometry else { return Prospects::default() };
    let wanted = usize::from(view.replicas);
    let short = |view: &View| view.partitions.iter().filter(|p| p.replicas.len() < wanted).count();
    let mut next = view.clone();
    let stock = mend(&mut next, &geometry, ready);
    let can_grow = vacancies(&next, &geometry) > 0
        && stock.nodes.values().filter(|room| !room.free.is_empty()).count() >= wanted;
    spread(&mut next, stock, ready);
    Prospects { can_improve: next != *view, can_restore: short(&next) < short(view), can_grow }
}

/// The placement that should follow `view`, which is the same if there is nothing to improve. Only
/// the `ready` nodes get new replicas.
fn improve(view: &View, ready: &[NodeId], wants_growth: bool) -> View {
    let mut next = view.clone();
    let Some(geometry) = view.geometry else { return next };
    let mut stock = mend(&mut next, &geometry, ready);
    if wants_growth {
        grow(&mut next, &mut stock, &geometry);
    }
    spread(&mut next, stock, ready);
    next
}

/// Replaces the replicas that are lost or leaving, and returns the room that is left.
fn mend(view: &mut View, geometry: &Geometry, ready: &[NodeId]) -> Stock {
    drop_replicas(view);
    let mut stock = Stock::new(view, geometry, ready);
    repair(view, &mut stock);
    stock
}

/// Evens out the replicas, unless some are being replaced already, and places the logs.
fn spread(view: &mut View, mut stock: Stock, ready: &[NodeId]) {
    let wanted = usize::from(view.replicas);
    if view.filling().next().is_none() && view.partitions.iter().all(|p| p.replicas.len() <= wanted)
    {
        rebalance(view, &mut stock);
    }
    for at in 0..view.members.len() {
        view.members[at].log_nodes = log_nodes(view, ready, &view.members[at].log_nodes);
    }
}

/// The view that opens the epoch after the closing `view`.
pub(crate) fn open(view: &View, ready: &[NodeId], wants_growth: bool) -> View {
    let mut next = improve(view, ready, wants_growth);
    next.nodes.retain(|node| node.state != NodeState::Removed);
    (next.epoch, next.closing) = (Epoch(view.epoch.0 + 1), false);
    choose_primaries(&mut next);
    next
}

/// Drops the replicas that are lost, or have been replaced, and promotes whole backups.
fn drop_replicas(view: &mut View) {
    let (removed, draining) =
        (nodes_in(view, NodeState::Removed), nodes_in(view, NodeState::Draining));
    let wanted = usize::from(view.replicas);
    let mut dropped = Vec::new();
    for Partition { replicas } in &mut view.partitions {
        replicas.retain(|replica| !removed.contains(&replica.node));
        dropped.extend(replicas.extract_if(.., |r| !r.is_whole() && draining.contains(&r.node)));
        replicas.sort_by_key(|replica| !replica.is_whole());
        while replicas.iter().filter(|replica| replica.is_whole()).count() > wanted {
            let leaving = replicas.iter().position(|replica| draining.contains(&replica.node));
            dropped.push(replicas.remove(leaving.unwrap_or(wanted - 1)));
        }
    }
    for replica in dropped {
        let node = view.nodes.iter_mut().find(|node| node.id == replica.node);
        node.expect("a replica's node is in the view").dirty.push((replica.frame, view.epoch));
    }
}

/// Adds filling replicas to the partitions that have too few on nodes that will stay.
fn repair(view: &mut View, stock: &mut Stock) {
    let draining = nodes_in(view, NodeState::Draining);
    // Those that have lost a replica come before those that are only going to.
    for counts_draining in [true, false] {
        for partition in &mut view.partitions {
            let counts = |replica: &&Replica| counts_draining || !draining.contains(&replica.node);
            let missing = usize::from(view.replicas)
                .saturating_sub(partition.replicas.iter().filter(counts).count());
            for node in stock.candidates(partition).into_iter().take(missing) {
                stock.place(partition, node, true);
            }
        }
    }
}

/// How many more partitions there is room for.
fn vacancies(view: &View, geometry: &Geometry) -> u64 {
    let limit = MAX_PARTITIONS.min(Address::SPACE_BYTES / geometry.partition_bytes);
    u64::from(view.partition_capacity()).min(limit).saturating_sub(view.partitions.len() as u64)
}

/// Makes partitions of half the remaining room.
fn grow(view: &mut View, stock: &mut Stock, geometry: &Geometry) {
    for _ in 0..vacancies(view, geometry).div_ceil(2) {
        let mut partition = Partition { replicas: Vec::new() };
        let candidates = stock.candidates(&partition);
        let Some(nodes) = candidates.get(..usize::from(view.replicas)) else { break };
        nodes.iter().for_each(|&node| stock.place(&mut partition, node, false));
        view.partitions.push(partition);
    }
}

/// Starts replacing replicas on the fullest nodes by replicas on the emptiest. Each replacement
/// leaves its target emptier than its source, so this comes to an end.
fn rebalance(view: &mut View, stock: &mut Stock) {
    let wanted = usize::from(view.replicas);
    loop {
        let fullest = stock.nodes.iter().max_by_key(|(_, room)| room.fullness(room.load));
        let Some((&source, room)) = fullest.filter(|(_, room)| room.load > 0) else { return };
        let relieved = room.fullness(room.load - 1);
        let movable =
            view.partitions.iter_mut().filter(|partition| partition.replicas.len() == wanted);
        let mut moves = movable.filter_map(|partition| {
            let rank = holder(partition, source)?;
            let target = *stock.candidates(partition).first()?;
            let room = &stock.nodes[&target];
            (room.fullness(room.load + 1) <= relieved).then_some((partition, rank, target))
        });
        let Some((partition, rank, target)) = moves.next() else { return };
        partition.replicas.swap(rank, wanted - 1);
        stock.place(partition, target, true);
        stock.nodes.get_mut(&source).expect("it is in stock").load -= 1;
    }
}

/// Gives each node its share of primaries, which take all the reads. No live member holds a latch
/// between epochs, so any whole replica will do.
fn choose_primaries(view: &mut View) {
    // How far each node is behind its share, which is one in `replicas` of those that it holds.
    let mut owed = BTreeMap::<NodeId, i64>::new();
    let wanted = usize::from(view.replicas);
    for Partition { replicas } in &mut view.partitions {
        let whole = replicas.iter().filter(|replica| replica.is_whole()).count();
        replicas[..whole].iter().for_each(|replica| *owed.entry(replica.node).or_default() += 1);
        // While a replica is being replaced, the order says which.
        let choices = if replicas.len() > wanted { 1 } else { whole };
        let primary = (0..choices).min_by_key(|&at| Reverse(owed[&replicas[at].node])).unwrap_or(0);
        replicas.swap(0, primary);
        *owed.entry(replicas[0].node).or_default() -= whole as i64;
    }
}

/// Where a member's log should be: where it is `now`, as far as those nodes will stay, and then on
/// the nodes with the fewest logs.
pub(crate) fn log_nodes(view: &View, ready: &[NodeId], now: &[NodeId]) -> Vec<NodeId> {
    let logs = |id| view.members.iter().filter(|member| member.log_nodes.contains(&id)).count();
    let mut nodes: Vec<_> = view
        .live_nodes()
        .filter(|node| now.contains(&node.id) || ready.contains(&node.id))
        .collect();
    nodes.sort_by_cached_key(|node| {
        (node.state != NodeState::Up, !now.contains(&node.id), logs(node.id))
    });
    let mut chosen: Vec<NodeId> =
        nodes.iter().take(view.replicas.into()).map(|node| node.id).collect();
    chosen.sort_unstable();
    chosen
}
