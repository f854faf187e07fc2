//! Moving replicas that are neither lost nor leaving: out of the way, apart, and evenly.

use pandora_control::{NodeId, Partition, View};

use super::stock::{Stock, rank};

/// Begins the most urgent kind of move that there is to make. All replicas must be whole.
pub(super) fn begin(view: &mut View, stock: &mut Stock) {
    assert!(view.filling().next().is_none(), "only a whole replica is moved");
    for moves in [make_way, separate, rebalance] {
        moves(view, stock);
        if view.filling().next().is_some() {
            return;
        }
    }
}

/// Frees frames for partitions that are short of a replica, where the only free frames are on nodes
/// that have one already. A replica of another partition moves there instead.
fn make_way(view: &mut View, stock: &mut Stock) {
    // A frame that is being wiped may be all that is needed.
    if view.nodes.iter().any(|node| !node.dirty.is_empty()) {
        return;
    }
    let wanted = usize::from(view.replicas);
    for at in 0..view.partitions.len() {
        let short = &view.partitions[at];
        if !short.is_placed() || stock.staying(short) >= wanted || stock.nodes_with_room() == 0 {
            continue;
        }
        let mut sources = stock.nodes.keys().filter(|&&node| rank(short, node).is_none());
        let found = sources.find_map(|&source| {
            let target = |other: &Partition| {
                rank(other, source).filter(|_| is_movable(other, wanted, stock))?;
                stock.target(other, Some(source))
            };
            let mut others = view.partitions.iter().enumerate();
            others.find_map(|(other, partition)| Some((other, source, target(partition)?)))
        });
        if let Some((other, source, target)) = found {
            stock.replace(&mut view.partitions[other], source, target);
        }
    }
}

/// Moves replicas that share a zone with another to a zone that has none.
fn separate(view: &mut View, stock: &mut Stock) {
    let wanted = usize::from(view.replicas);
    for partition in &mut view.partitions {
        if !is_movable(partition, wanted, stock) {
            continue;
        }
        let holders = partition.replicas.iter().map(|replica| replica.node);
        let crowded = holders.filter(|&node| stock.shares_zone(partition, node, None));
        let fullest = crowded
            .filter_map(|node| Some((node, stock.nodes.get(&node)?)))
            .max_by_key(|(_, room)| room.fullness(room.load));
        if let Some((source, _)) = fullest
            && let Some(target) = stock.target(partition, Some(source))
            && !stock.shares_zone(partition, target, Some(source))
        {
            stock.replace(partition, source, target);
        }
    }
}

/// Moves replicas from fuller nodes to emptier ones. Each move leaves its target emptier than its
/// source, and its partition in as many zones, so this comes to an end.
fn rebalance(view: &mut View, stock: &mut Stock) {
    let mut sources: Vec<NodeId> = stock.nodes.keys().copied().collect();
    loop {
        let fullness = |&at: &usize| {
            let room = &stock.nodes[&sources[at]];
            room.fullness(room.load)
        };
        let Some(fullest) = (0..sources.len()).max_by_key(fullness) else { return };
        if !relieve(view, stock, sources[fullest]) {
            sources.remove(fullest);
        }
    }
}

/// Moves one replica off `source`, if that leaves the nodes more even.
fn relieve(view: &mut View, stock: &mut Stock, source: NodeId) -> bool {
    let wanted = usize::from(view.replicas);
    let room = &stock.nodes[&source];
    let Some(relieved) = room.load.checked_sub(1).map(|load| room.fullness(load)) else {
        return false;
    };
    let has_space = |node: NodeId| {
        let room = &stock.nodes[&node];
        room.fullness(room.load + 1) <= relieved
    };
    if !stock.nodes.keys().any(|&node| has_space(node)) {
        return false;
    }
    let target = |partition: &Partition| {
        rank(partition, source).filter(|_| is_movable(partition, wanted, stock))?;
        let target = stock.target(partition, Some(source))?;
        let crowds = stock.shares_zone(partition, target, Some(source))
            && !stock.shares_zone(partition, source, None);
        (has_space(target) && !crowds).then_some(target)
    };
    let found = view.partitions.iter_mut().find_map(|p| target(p).map(|target| (p, target)));
    let Some((partition, target)) = found else { return false };
    stock.replace(partition, source, target);
    true
}

/// Whether a partition has just its replicas, and none of them is on its way out.
fn is_movable(partition: &Partition, wanted: usize, stock: &Stock) -> bool {
    partition.replicas.len() == wanted && stock.staying(partition) == wanted
}
