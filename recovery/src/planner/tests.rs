use std::collections::BTreeSet;

use pandora_control::{ClusterId, NodeOffer, PartitionId, Token, Transport};
use pandora_rdma::LinkId;

use super::stock::rank;
use super::*;

const MIB: u64 = 1 << 20;

fn join(view: &mut View, region_bytes: u64) {
    join_in(view, region_bytes, "");
}

fn join_in(view: &mut View, region_bytes: u64, zone: &str) {
    let id = view.next_node;
    view.next_node.0 += 1;
    let offer = NodeOffer {
        token: Token(id.0),
        pid: 0,
        address: String::new(),
        transport: Transport::Tcp,
        region_bytes,
        zone: zone.into(),
    };
    view.nodes.push(Node {
        id,
        link: LinkId(id.0 as u8),
        offer,
        state: NodeState::Up,
        dirty: Vec::new(),
    });
}

fn cluster(replicas: u8, sizes: &[u64]) -> View {
    let mut view = View::new(ClusterId(1), replicas);
    sizes.iter().for_each(|&size| join(&mut view, size * MIB));
    let ready = nodes_in(&view, NodeState::Up);
    form(&mut view, Geometry::for_region(sizes.iter().min().unwrap() * MIB), &ready);
    view
}

/// Opens epochs, fills replicas and wipes frames until the planner is content.
fn settle(view: &mut View, wants_growth: bool) {
    for _ in 0..100 {
        let ready = nodes_in(view, NodeState::Up);
        let Prospects { can_improve, can_grow, .. } = prospects(view, &ready);
        assert_eq!(can_improve, improve(view, &ready, false) != *view);
        let count = |grows| improve(view, &ready, grows).placed().count();
        assert_eq!(can_grow, count(true) > count(false));
        if improve(view, &ready, wants_growth) == *view {
            return;
        }
        *view = open(view, &ready, wants_growth);
        let mut frames = BTreeSet::new();
        for Partition { replicas } in view.partitions.iter_mut().filter(|p| p.is_placed()) {
            assert!(replicas[0].is_whole());
            assert_eq!(
                replicas.iter().map(|r| r.node).collect::<BTreeSet<_>>().len(),
                replicas.len()
            );
            assert!(replicas.iter().all(|replica| frames.insert((replica.node, replica.frame))));
            replicas.iter_mut().for_each(|replica| replica.filling_since = None);
        }
        for node in &mut view.nodes {
            assert!(node.dirty.drain(..).all(|(frame, _)| !frames.contains(&(node.id, frame))));
        }
    }
    panic!("the planner never settles");
}

fn load(view: &View, node: NodeId) -> usize {
    view.partitions.iter().filter(|partition| rank(partition, node).is_some()).count()
}

#[test]
fn replicas_and_primaries_are_spread_over_all_nodes() {
    for (replicas, nodes) in [(1, 1), (1, 5), (2, 3), (2, 16), (3, 4), (3, 7)] {
        let view = cluster(replicas, &vec![1024; nodes]);
        let mean = view.partitions.len() as f64 / nodes as f64;
        for node in &view.nodes {
            let primaries =
                view.partitions.iter().filter(|p| p.replicas[0].node == node.id).count();
            assert!((primaries as f64 - mean).abs() <= 1.5, "{primaries} primaries, mean {mean}");
            assert!((load(&view, node.id) as f64 - mean * f64::from(replicas)).abs() <= 1.0);
        }
        assert_eq!(improve(&view, &nodes_in(&view, NodeState::Up), false), view);
    }
}

#[test]
fn a_node_that_joins_a_full_cluster_adds_its_share_of_capacity() {
    let mut view = cluster(2, &[128, 128]);
    settle(&mut view, true);
    let before = view.partitions.len();
    join(&mut view, 128 * MIB);
    settle(&mut view, true);
    assert!(view.partitions.len() >= before * 3 / 2 - 1, "{before} to {}", view.partitions.len());
}

#[test]
fn any_course_of_joins_drains_and_losses_settles_with_all_replicas() {
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let sizes: Vec<u64> = (0..rng.usize(4..7)).map(|_| rng.u64(64..100)).collect();
        let mut view = cluster(rng.u8(2..=3), &sizes);
        for _ in 0..6 {
            let victim = rng.usize(..view.nodes.len());
            let id = view.nodes[victim].id;
            view.nodes[victim].state =
                if rng.bool() { NodeState::Draining } else { NodeState::Removed };
            join(&mut view, rng.u64(64..100) * MIB);
            settle(&mut view, false);
            assert_eq!(load(&view, id), 0);
            view.nodes.retain(|node| node.id != id);
            assert!(view.partitions.iter().all(|p| p.replicas.len() == usize::from(view.replicas)));
        }
    }
}

#[test]
fn lost_replicas_can_be_restored_only_on_a_node_that_is_ready() {
    let mut view = cluster(2, &[128, 128]);
    view.nodes[0].state = NodeState::Removed;
    view = open(&view, &[NodeId(2)], false);
    join(&mut view, 128 * MIB);
    assert!(!prospects(&view, &[NodeId(2)]).can_restore);
    assert!(prospects(&view, &[NodeId(2), NodeId(3)]).can_restore);
}

fn zoned(replicas: u8, zones: &[&str]) -> View {
    let mut view = View::new(ClusterId(1), replicas);
    zones.iter().for_each(|zone| join_in(&mut view, 64 * MIB, zone));
    let ready = nodes_in(&view, NodeState::Up);
    form(&mut view, Geometry::for_region(64 * MIB), &ready);
    view
}

fn zones_of(view: &View, nodes: impl Iterator<Item = NodeId>) -> usize {
    BTreeSet::from_iter(nodes.map(|id| &view.node(id).unwrap().offer.zone)).len()
}

/// The fewest zones that any partition is in.
fn fewest_zones(view: &View) -> usize {
    view.placed().map(|(_, partition)| zones_of(view, partition.whole_on())).min().unwrap()
}

#[test]
fn replicas_and_logs_are_in_different_zones_through_growth_losses_and_drains() {
    for (replicas, zones) in [(2, &["a", "a", "b", "b"][..]), (3, &["a", "a", "b", "b", "c", "c"])]
    {
        for state in [NodeState::Removed, NodeState::Draining] {
            let mut view = zoned(replicas, zones);
            let log = log_nodes(&view, &nodes_in(&view, NodeState::Up), &[]);
            assert_eq!(zones_of(&view, log.into_iter()), usize::from(replicas));
            view.nodes[0].state = state;
            settle(&mut view, false);
            assert_eq!(fewest_zones(&view), usize::from(replicas));
            join_in(&mut view, 64 * MIB, "a");
            settle(&mut view, true);
            assert_eq!(fewest_zones(&view), usize::from(replicas));
        }
    }
}

#[test]
fn a_lost_zone_costs_no_replica_and_replicas_move_apart_when_it_is_back() {
    let mut view = zoned(2, &["a", "a", "b"]);
    view.nodes[2].state = NodeState::Removed;
    settle(&mut view, false);
    assert!(view.placed().all(|(_, partition)| partition.replicas.len() == 2));
    join_in(&mut view, 64 * MIB, "b");
    settle(&mut view, false);
    assert_eq!(fewest_zones(&view), 2);
}

#[test]
fn a_small_zone_does_not_limit_capacity() {
    let mut view = zoned(2, &["a", "a", "a", "b"]);
    settle(&mut view, true);
    assert!(view.placed().count() as u32 >= view.partition_capacity() - 1);
}

#[test]
fn giving_back_the_surplus_restores_every_replica_whatever_the_sizes_and_zones() {
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut view = View::new(ClusterId(1), rng.u8(2..=3));
        for _ in 0..rng.usize(4..7) {
            join_in(&mut view, rng.u64(32..64) * MIB, ["a", "b", "c"][rng.usize(..3)]);
        }
        let ready = nodes_in(&view, NodeState::Up);
        form(&mut view, Geometry::for_region(32 * MIB), &ready);
        settle(&mut view, true);
        let places = view.partitions.len();
        view.nodes[rng.usize(..ready.len())].state = NodeState::Removed;
        settle(&mut view, false);

        let mut ids = Vec::from_iter((1..places as u32).map(PartitionId));
        rng.shuffle(&mut ids);
        view.giving_back = ids[..surplus(&view) as usize].to_vec();
        settle(&mut view, false);
        assert_eq!(surplus(&view), 0, "seed {seed}");
        assert!(view.placed().all(|(_, p)| p.replicas.len() == usize::from(view.replicas)));
        assert_eq!(view.placed().count(), places.min(view.partition_capacity() as usize));

        (0..2).for_each(|_| join(&mut view, 64 * MIB));
        settle(&mut view, true);
        assert_eq!(view.placed().count(), view.partitions.len(), "growth fills the gaps first");
    }
}
