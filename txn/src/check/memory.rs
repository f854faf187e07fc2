//! Checking every object on every whole replica, and that just those are allocated that are reached.
//!
//! A commit that is being applied looks like damage. So a slab that seems wrong is looked at again,
//! and only what stays wrong counts, with its versions unchanged and its latch free.

use std::sync::Arc;

use pandora_control::{Epoch, NodeId, ProcessId};
use pandora_rdma::Span;

use super::{CheckReport, Reached};
use crate::alloc::Slab;
use crate::coordinator::Coordinator;
use crate::layout::{Layout, SlabId};
use crate::object::{self, Latch, Lineage, Version};
use crate::tx::transact;
use crate::{Address, Engine, Result};

/// How many slabs one transaction looks at.
const SLABS_AT_ONCE: usize = 8;
/// A READ may take an object's first line before a write begins or after it ends, so one look proves
/// nothing. Between the first and the last of three, the object was surely left alone.
const LOOKS: usize = 3;

/// What is looked at together.
#[derive(Clone, Copy)]
enum Part<'a> {
    /// The priority latch and the catalog's root.
    Fixtures,
    Slabs(&'a [SlabId]),
}

/// What one look has shown.
#[derive(Default)]
struct Findings {
    used_bytes: u64,
    stray_latches: u64,
    held_latches: u64,
    suspicions: Vec<Suspicion>,
}

#[derive(PartialEq)]
struct Suspicion {
    address: Address,
    what: String,
    version: Version,
}

pub(super) async fn check(
    engine: &Arc<Engine>,
    epoch: Epoch,
    reached: &Reached,
    report: &mut CheckReport,
) -> Result<()> {
    let session = engine.session().await?;
    let partitions = session.placement.partitions().iter();
    let slabs = Vec::from_iter(partitions.flat_map(|&id| session.layout.slabs(id)).map(SlabId));
    for part in [Part::Fixtures].into_iter().chain(slabs.chunks(SLABS_AT_ONCE).map(Part::Slabs)) {
        let look = || {
            transact!(engine, |tx| {
                let mut look = Look {
                    coordinator: tx.coordinator(),
                    epoch,
                    reached,
                    findings: Findings::default(),
                };
                look.at(part).await?;
                Ok(look.findings)
            })
        };
        let mut findings = look().await?;
        for _ in 1..LOOKS {
            if !findings.suspicions.is_empty() {
                let again = look().await?.suspicions;
                findings.suspicions.retain(|suspicion| again.contains(suspicion));
            }
        }
        report.used_bytes += findings.used_bytes;
        report.stray_latches += findings.stray_latches;
        report.held_latches += findings.held_latches;
        findings.suspicions.iter().for_each(|it| report.problem(it.address, &it.what));
    }
    Ok(())
}

struct Look<'a> {
    coordinator: &'a mut Coordinator,
    /// That of the snapshot whose trees were checked.
    epoch: Epoch,
    reached: &'a Reached,
    findings: Findings,
}

/// A row of objects, as each whole replica has it. The primary comes first.
struct Row {
    first: Address,
    count: usize,
    reads: Vec<(NodeId, Span)>,
}

/// An object on its primary, unless a commit may be writing it.
struct Settled {
    address: Address,
    version: Version,
    /// Whether it is as it was in the snapshot.
    is_unchanged: bool,
    is_free: bool,
}

impl Look<'_> {
    async fn at(&mut self, part: Part<'_>) -> Result<()> {
        let session = self.coordinator.session().clone();
        let layout = &session.layout;
        let Part::Slabs(slabs) = part else {
            let rows = [Layout::PRIORITY, layout.catalog_root].map(|address| self.post(address, 1));
            self.coordinator.round().await?;
            rows.iter().for_each(|row| drop(self.compare(row)));
            return Ok(());
        };
        // A partition may have been given back meanwhile.
        let placed = slabs.iter().filter(|&&id| session.placement.contains(layout.descriptor(id)));
        let rows = Vec::from_iter(placed.map(|&id| (id, self.post(layout.descriptor(id), 1))));
        self.coordinator.round().await?;
        let mut holding = Vec::new();
        for (id, row) in rows {
            let settled = self.compare(&row).remove(0);
            let slab = self.coordinator.payload(row.reads[0].1).map(Slab::parse);
            let reached = self.reached.slabs.get(&id);
            let is_as_reached = match slab {
                Some(Some(Slab::Holding(class, used))) => {
                    holding.push((id, class, used));
                    reached.is_none_or(|&(holds, _)| holds == class)
                }
                Some(Some(_)) => reached.is_none(),
                Some(None) | None => false,
            };
            if let Some(settled) = settled.filter(|it| it.is_unchanged && !is_as_reached) {
                self.suspect(&settled, "does not describe its slab");
            }
        }

        let post = |(id, class, used)| {
            (id, used, self.post(layout.slot(id, class, 0), layout.slots(class)))
        };
        let rows = Vec::from_iter(holding.into_iter().map(post));
        self.coordinator.round().await?;
        for (id, used, row) in rows {
            let class = row.first.class();
            self.findings.used_bytes += (used.count() * class.bytes()) as u64;
            let reached = self.reached.slabs.get(&id).filter(|&&(holds, _)| holds == class);
            for (index, slot) in self.compare(&row).into_iter().enumerate() {
                let Some(slot) = slot else { continue };
                // A slot that has never been written may be in a slab that has been zeroed since.
                let is_comparable =
                    slot.is_unchanged && (slot.version > Version(0) || used.get(index));
                let is_reached = reached.is_some_and(|(_, slots)| slots.get(index));
                let problem = match (used.get(index), is_reached) {
                    (true, false) if is_comparable && !self.reached.is_partial => {
                        "is allocated, but no tree leads to it"
                    }
                    (false, true) if is_comparable => "is in a tree, but is not allocated",
                    (false, _) if !slot.is_free => "is not allocated, but is not free",
                    (true, _) if slot.is_free => "is allocated, but is free",
                    _ => continue,
                };
                self.suspect(&slot, problem);
            }
        }
        Ok(())
    }

    /// Adds READs of a row of objects, on all whole replicas, to the next round.
    fn post(&mut self, first: Address, count: usize) -> Row {
        let session = self.coordinator.session().clone();
        let partition = (first.position() / session.layout.geometry.partition_bytes) as usize;
        let view = self.coordinator.membership().view.clone();
        // A replica may have become whole within the epoch. No other change matters to this one.
        let view = if view.epoch == session.author.epoch { &view } else { &session.view };
        let replicas = session.placement.replicas(first).zip(&view.partitions[partition].replicas);
        let bytes = count * first.class().bytes();
        let batch = self.coordinator.next_batch();
        let whole = replicas.filter(|(_, replica)| replica.is_whole());
        let reads = whole
            .map(|(place, replica)| (replica.node, batch.read(place.link, place.offset, bytes)));
        Row { first, count, reads: reads.collect() }
    }

    /// Compares the replicas of a row that the last round has read.
    fn compare(&mut self, row: &Row) -> Vec<Option<Settled>> {
        let class = row.first.class();
        let coordinator = &*self.coordinator;
        let findings = &mut self.findings;
        let compare_one = |index: usize| {
            let address =
                Address::new(row.first.position() + (index * class.bytes()) as u64, class);
            let object = |read| &coordinator.bytes(read)[index * class.bytes()..][..class.bytes()];
            for &(_, read) in &row.reads {
                let latch = object::preamble(object(read)).0;
                let is_stray = latch.process() > ProcessId(0) && coordinator.is_stray(latch);
                findings.stray_latches += u64::from(is_stray);
                findings.held_latches += u64::from(latch != Latch::FREE && !is_stray);
            }
            let primary = object(row.reads[0].1);
            let (latch, version) = object::preamble(primary);
            if coordinator.blocks(latch) {
                return None;
            }
            let contents =
                |object| (object::preamble(object).1, Lineage::of(object), object::payload(object));
            let expected = contents(primary);
            for &(node, read) in &row.reads {
                let problem = match contents(object(read)) {
                    (_, _, None) => "fails its checksum",
                    other if other != expected && expected.2.is_some() => {
                        "differs from its primary"
                    }
                    _ => continue,
                };
                let what = format!("{problem} on memory node {}", node.0);
                findings.suspicions.push(Suspicion { address, what, version });
            }
            let is_unchanged = expected.1.epoch < self.epoch;
            Some(Settled { address, version, is_unchanged, is_free: expected.2?.is_empty() })
        };
        (0..row.count).map(compare_one).collect()
    }

    fn suspect(&mut self, object: &Settled, what: &str) {
        let Settled { address, version, .. } = *object;
        self.findings.suspicions.push(Suspicion { address, what: what.into(), version });
    }
}
