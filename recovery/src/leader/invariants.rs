//! What must hold of every view that the leader stores, and of every step from one to the next.

use std::collections::BTreeSet;

use pandora_control::{Attachment, Member, Partition, Seat, View};

use crate::planner;

/// Panics unless `next` may follow `old`. A monitor that stops does no harm; a wrong view could.
pub(super) fn check_step(old: &View, next: &View) {
    assert_eq!(next.cluster, old.cluster);
    assert_eq!(next.serial.0, old.serial.0 + 1);
    assert!(next.term >= old.term, "terms never go back");
    assert!(next.next_process >= old.next_process, "process ids are never reused");
    assert!(next.next_node >= old.next_node, "node ids are never reused");
    assert!(old.geometry.is_none() || next.geometry == old.geometry, "a cluster forms once");
    if next.epoch == old.epoch {
        let is_called_off = old.closing && !next.closing;
        assert!(
            !is_called_off || old.is_closing_optionally(),
            "only an optional barrier is called off"
        );
        let was_open = |snapshot| old.snapshots.open.contains(snapshot);
        assert!(next.snapshots.open.iter().all(was_open), "only a barrier opens a snapshot");
        let before = &old.durability;
        let after = &next.durability;
        assert_eq!(after.is_archived, before.is_archived, "an epoch has one kind of log");
        let was_attached = |it: &Attachment| before.attachment(it.process).is_some();
        assert!(after.attached.iter().all(was_attached), "only a barrier attaches an archive");
        let keeps_ring = |it: &Member| old.member(it.id).is_none_or(|was| was.loan == it.loan);
        assert!(next.members.iter().all(keeps_ring), "no ring moves within an epoch");
        let is_softened = old.closing && old.soft_barrier != next.soft_barrier;
        assert!(!is_softened || next.soft_barrier.is_none(), "a barrier can only become hard");
    } else {
        assert_eq!(next.epoch.0, old.epoch.0 + 1);
        assert!(old.closing && !next.closing, "a barrier lies between two epochs");
        let is_kept = planner::keeps(next, &planner::primaries(old));
        assert!(is_kept || old.soft_barrier.is_none(), "a soft barrier moves no primary");
    }
    for (id, partition) in old.placed() {
        let now = &next.partitions[id.0 as usize];
        if next.epoch == old.epoch {
            let places = |p: &Partition| {
                Vec::from_iter(p.replicas.iter().map(|replica| (replica.node, replica.frame)))
            };
            assert_eq!(places(now), places(partition), "no replica moves within an epoch");
        }
        assert!(now.is_placed() || old.giving_back.contains(&id), "{id:?} has vanished");
    }
    check_view(next);
}

fn check_view(view: &View) {
    assert!(view.nodes.is_sorted_by(|a, b| a.id < b.id));
    assert!(view.members.is_sorted_by(|a, b| a.id < b.id));
    assert!(view.closing || view.soft_barrier.is_none());
    let is_hard = view.closing && view.soft_barrier.is_none();
    assert!(is_hard || !view.is_removing_nodes(), "only a hard barrier removes a node");
    assert!(is_hard || view.giving_back.is_empty(), "only a hard barrier takes a partition");

    let dirty = view.nodes.iter().flat_map(|n| n.dirty.iter().map(|&(frame, _)| (n.id, frame)));
    let mut frames: BTreeSet<_> = dirty.collect();
    for (id, partition) in view.placed() {
        assert!(partition.replicas[0].is_whole(), "the primary of {id:?} is not whole");
        let survives = partition.whole_on().any(|node| view.node(node).is_some());
        assert!(survives, "{id:?} would lose its last whole replica");
        for replica in &partition.replicas {
            assert!(frames.insert((replica.node, replica.frame)), "a frame has one use");
        }
    }

    let mut seats = BTreeSet::new();
    let mut headers = BTreeSet::new();
    for member in &view.members {
        assert!(member.seat.is_none_or(|seat| seats.insert(seat)), "a seat has one member");
        let mut lent = member.loan.iter().flat_map(|loan| loan.start.0..loan.end.0);
        assert!(lent.all(|seat| seats.insert(Seat(seat))), "only a free seat is lent");
        assert!(headers.insert(member.header), "a header has one member");
        let survives = member.log_nodes.iter().any(|&node| view.node(node).is_some());
        assert!(survives, "the log of {:?} would lose its last replica", member.id);
    }
}
