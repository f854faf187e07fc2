//! Deciding where replicas and logs go. These are pure functions of a view.
//!
//! A replica is never moved, only replaced: one epoch adds a filling replica after the others, and
//! once that is whole a later epoch drops the one before it.

mod loans;
mod moves;
mod stock;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BTreeMap;

pub(crate) use loans::{first_loan, free_seat, loans};
use pandora_control::{Epoch, Geometry, Node, NodeId, NodeState, Partition, Replica, View};
use pandora_txn::Address;
use stock::Stock;

/// Bounds the size of the view.
const MAX_PARTITIONS: u64 = 1 << 14;
/// A cluster grows by no more than it has, or than so many partitions for each node. That matters to
/// nodes that are far larger than their data.
const LEAST_STEP_PER_NODE: usize = 64;

fn nodes_in(view: &View, state: NodeState) -> Vec<NodeId> {
    view.nodes.iter().filter(|node| node.state == state).map(|node| node.id).collect()
}

/// Fixes the geometry, and makes partitions of half the room. The rest is where lost replicas are
/// rebuilt, until members need it.
pub(crate) fn form(view: &mut View, geometry: Geometry, ready: &[NodeId]) {
    assert!(view.geometry.is_none() && view.partitions.is_empty(), "a cluster forms once");
    view.geometry = Some(geometry);
    grow(view, &mut Stock::new(view, &geometry, ready), &geometry);
    choose_primaries(view, &[]);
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
    let short = |view: &View| view.placed().filter(|(_, p)| p.replicas.len() < wanted).count();
    let mut next = view.clone();
    let stock = mend(&mut next, &geometry, ready);
    let can_grow = vacancies(&next, &geometry) > 0 && stock.nodes_with_room() >= wanted;
    spread(&mut next, stock, ready);
    Prospects { can_improve: next != *view, can_restore: short(&next) < short(view), can_grow }
}

/// How many partitions must be given back for each of the others to be on as many of the nodes
/// that are up as it should be. It is asked of a view that cannot be improved.
pub(crate) fn surplus(view: &View) -> u32 {
    let up = nodes_in(view, NodeState::Up);
    let possible = view.replicas.min(up.len() as u8);
    let is_short = |(_, partition): (_, &Partition)| {
        partition.whole_on().filter(|node| up.contains(node)).count() < possible.into()
    };
    if !view.placed().any(is_short) {
        return 0;
    }
    let capacity = view.capacity_of(view.up_nodes(), possible);
    (view.placed().count() as u32).saturating_sub(capacity).max(1)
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

/// Moves replicas to better places, unless some are being replaced already, and places the logs.
fn spread(view: &mut View, mut stock: Stock, ready: &[NodeId]) {
    let wanted = usize::from(view.replicas);
    if view.filling().next().is_none() && view.partitions.iter().all(|p| p.replicas.len() <= wanted)
    {
        moves::begin(view, &mut stock);
    }
    for at in 0..view.members.len() {
        view.members[at].log_nodes = log_nodes(view, ready, &view.members[at].log_nodes);
    }
}

/// The view that opens the epoch after the closing `view`.
pub(crate) fn open(view: &View, ready: &[NodeId], wants_growth: bool) -> View {
    let fixed = if view.soft_barrier.is_some() { primaries(view) } else { Vec::new() };
    let mut next = improve(view, ready, wants_growth);
    if !keeps(&next, &fixed) {
        next = extend(view, ready, wants_growth);
    }
    next.nodes.retain(|node| node.state != NodeState::Removed);
    next.epoch = Epoch(view.epoch.0 + 1);
    next.closing = false;
    next.soft_barrier = None;
    choose_primaries(&mut next, &fixed);
    next
}

/// Whether the best epoch to follow the open `view` has a primary somewhere else.
pub(crate) fn would_move_primary(view: &View, ready: &[NodeId]) -> bool {
    !keeps(&open(view, ready, false), &primaries(view))
}

/// Each partition's primary, if it has memory.
pub(crate) fn primaries(view: &View) -> Vec<Option<Replica>> {
    view.partitions.iter().map(|partition| partition.replicas.first().copied()).collect()
}

/// Whether `view` has each of those `primaries` still.
pub(crate) fn keeps(view: &View, primaries: &[Option<Replica>]) -> bool {
    let mut pairs = primaries.iter().zip(&view.partitions);
    pairs.all(|(old, now)| old.is_none() || old.as_ref() == now.replicas.first())
}

/// What [`improve`] can do by only adding replicas and partitions.
fn extend(view: &View, ready: &[NodeId], wants_growth: bool) -> View {
    let geometry = view.geometry.expect("a cluster with primaries has formed");
    let mut next = view.clone();
    let mut stock = Stock::new(view, &geometry, ready);
    repair(&mut next, &mut stock);
    if wants_growth {
        grow(&mut next, &mut stock, &geometry);
    }
    next
}

/// Drops the replicas that are lost, given back or replaced, and promotes whole backups.
fn drop_replicas(view: &mut View) {
    let removed = nodes_in(view, NodeState::Removed);
    let draining = nodes_in(view, NodeState::Draining);
    let wanted = usize::from(view.replicas);
    let mut dropped = Vec::new();
    for id in std::mem::take(&mut view.giving_back) {
        dropped.append(&mut view.partitions[id.0 as usize].replicas);
    }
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
    let wanted = usize::from(view.replicas);
    // Room may be scarce, so every partition gets its first replica before any gets its second. Of
    // those that have as many, one that has lost a replica comes before one that is only going to.
    for staying in 0..wanted {
        for must_be_short in [true, false] {
            for partition in view.partitions.iter_mut().filter(|partition| partition.is_placed()) {
                if stock.staying(partition) == staying
                    && (!must_be_short || partition.replicas.len() < wanted)
                    && let Some(node) = stock.target(partition, None)
                {
                    stock.place(partition, node, true);
                }
            }
        }
    }
}

/// How many more partitions there is room for.
fn vacancies(view: &View, geometry: &Geometry) -> u64 {
    let limit = MAX_PARTITIONS.min(Address::SPACE_BYTES / geometry.partition_bytes);
    u64::from(view.partition_capacity()).min(limit).saturating_sub(view.placed().count() as u64)
}

/// Makes partitions of half the remaining room. Those that were given back are made again first.
fn grow(view: &mut View, stock: &mut Stock, geometry: &Geometry) {
    let wanted = usize::from(view.replicas);
    let mut place = 0;
    let step = view.placed().count().max(LEAST_STEP_PER_NODE * view.nodes.len());
    for _ in 0..vacancies(view, geometry).div_ceil(2).min(step as u64) {
        if stock.nodes_with_room() < wanted {
            break;
        }
        let mut partition = Partition { replicas: Vec::new() };
        for _ in 0..wanted {
            let node = stock.target(&partition, None).expect("enough nodes have room");
            stock.place(&mut partition, node, false);
        }
        place += view.partitions[place..].iter().take_while(|taken| taken.is_placed()).count();
        match view.partitions.get_mut(place) {
            Some(given_back) => *given_back = partition,
            None => view.partitions.push(partition),
        }
    }
}

/// Gives each node its share of primaries, which take all the reads. Those that are not `fixed` hold
/// no live member's latch, so any whole replica will do in their place.
fn choose_primaries(view: &mut View, fixed: &[Option<Replica>]) {
    // How far each node is behind its share, which is one in `replicas` of those that it holds.
    let mut owed = BTreeMap::<NodeId, i64>::new();
    let wanted = usize::from(view.replicas);
    let placed = view.partitions.iter_mut().enumerate().filter(|(_, p)| p.is_placed());
    for (at, Partition { replicas }) in placed {
        let is_fixed = fixed.get(at).is_some_and(Option::is_some);
        let whole = replicas.iter().filter(|replica| replica.is_whole()).count();
        replicas[..whole].iter().for_each(|replica| *owed.entry(replica.node).or_default() += 1);
        // While a replica is being replaced, the order says which.
        let choices = if is_fixed || replicas.len() > wanted { 1 } else { whole };
        let primary = (0..choices).min_by_key(|&at| Reverse(owed[&replicas[at].node])).unwrap_or(0);
        replicas.swap(0, primary);
        *owed.entry(replicas[0].node).or_default() -= whole as i64;
    }
}

/// Where a member's log should be: on nodes that will stay, in different zones, where it is `now`,
/// and on the nodes with the fewest logs, in that order of importance.
pub(crate) fn log_nodes(view: &View, ready: &[NodeId], now: &[NodeId]) -> Vec<NodeId> {
    let logs = |id| view.members.iter().filter(|member| member.log_nodes.contains(&id)).count();
    let is_usable = |node: &&Node| now.contains(&node.id) || ready.contains(&node.id);
    let mut nodes: Vec<&Node> = view.live_nodes().filter(is_usable).collect();
    nodes.sort_by_cached_key(|node| (!now.contains(&node.id), logs(node.id)));
    let mut chosen: Vec<&Node> = Vec::new();
    while chosen.len() < view.replicas.into() {
        let cost = |&at: &usize| {
            let shares_zone = chosen.iter().any(|other| other.offer.zone == nodes[at].offer.zone);
            (nodes[at].state != NodeState::Up, shares_zone)
        };
        let Some(best) = (0..nodes.len()).min_by_key(cost) else { break };
        chosen.push(nodes.remove(best));
    }
    let mut ids: Vec<NodeId> = chosen.iter().map(|node| node.id).collect();
    ids.sort_unstable();
    ids
}
