//! Verifying a whole store: trees, checksums, replicas and free space.

use std::collections::BTreeMap;
use std::sync::Arc;

use pandora_control::ProcessId;
use serde::Serialize;

use crate::address::Class;
use crate::alloc::{Bitmap, Slab};
use crate::catalog::{self, StoredTree};
use crate::coordinator::Coordinator;
use crate::engine::Session;
use crate::layout::{Layout, SlabId};
use crate::object::{self, Latch};
use crate::record::{Manifest, Record, chunk_part};
use crate::snapshot::Freeze;
use crate::tree::{Node, node_payload};
use crate::tx::transact;
use crate::{Address, Engine, Result, TableId};

const MAX_PROBLEMS: usize = 100;

/// What a check found.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct CheckReport {
    /// Tables that users can see.
    pub tables: u64,
    /// Their records.
    pub records: u64,
    /// The nodes of all trees.
    pub tree_nodes: u64,
    /// The size of all allocated objects, on one replica.
    pub used_bytes: u64,
    /// Latches that dead processes left. They do no harm: the next writer takes them over.
    pub stray_latches: u64,
    /// Latches of members, of which a quiet cluster has none.
    pub held_latches: u64,
    /// What is wrong. The list stops at a hundred.
    pub problems: Vec<String>,
}

/// Checks everything. Writers would look like damage, so if anything seems wrong they are paused and
/// the check is made again.
pub async fn check(engine: &Arc<Engine>) -> Result<CheckReport> {
    let report = check_once(engine).await?;
    if report.problems.is_empty() {
        return Ok(report);
    }
    let freeze = Freeze::new(engine).await?;
    let report = check_once(engine).await?;
    freeze.confirm().await.map(|()| report)
}

async fn check_once(engine: &Arc<Engine>) -> Result<CheckReport> {
    transact!(engine, |tx| {
        let trees = catalog::trees(&mut tx).await?;
        let session = tx.coordinator().session().clone();
        let mut checker = Checker {
            coordinator: tx.coordinator(),
            session: &session,
            reached: BTreeMap::new(),
            report: CheckReport::default(),
        };
        for StoredTree { table, root, is_live } in trees {
            let records = checker.tree(table, root).await?;
            checker.report.tables += u64::from(is_live);
            checker.report.records += if is_live { records } else { 0 };
        }
        checker.memory().await?;
        Ok(checker.report)
    })
    .await
}

struct Checker<'a> {
    coordinator: &'a mut Coordinator,
    session: &'a Session,
    /// The slots that some tree leads to.
    reached: BTreeMap<SlabId, (Class, Bitmap)>,
    report: CheckReport,
}

/// A node to visit, and what its parent says of it.
struct Expected {
    address: Address,
    level: Option<u8>,
    low: Vec<u8>,
    high: Option<Vec<u8>>,
}

impl Checker<'_> {
    fn problem(&mut self, address: Address, what: &str) {
        if self.report.problems.len() < MAX_PROBLEMS {
            self.report.problems.push(format!("the object at {address:?} {what}"));
        }
    }

    /// Notes that a tree leads to each of `addresses`, and reads those that it may.
    async fn follow(&mut self, addresses: &[Address]) -> Result<Vec<Option<Vec<u8>>>> {
        let mut reads = Vec::new();
        for &address in addresses {
            let is_new = address == self.session.layout.catalog_root || self.reach(address);
            reads.push(is_new.then(|| self.coordinator.read(address)));
        }
        self.coordinator.round().await?;
        let payload = |(read, &address): (Option<_>, &Address)| {
            let payload = self.coordinator.payload(read?)?;
            Some(node_payload(&self.session.layout, address, payload).to_vec())
        };
        Ok(reads.into_iter().zip(addresses).map(payload).collect())
    }

    fn reach(&mut self, address: Address) -> bool {
        let layout = &self.session.layout;
        let slab = layout.slab_of(address);
        let class = address.class();
        let is_slot = self.session.placement.contains(address)
            && class <= layout.largest
            && layout.index_of(address) < layout.slots(class)
            && layout.slot(slab, class, layout.index_of(address)) == address;
        let (holds, slots) = self.reached.entry(slab).or_insert((class, Bitmap::default()));
        let is_new = is_slot && *holds == class && slots.set(layout.index_of(address), true);
        if !is_new {
            self.problem(address, "is pointed to twice, or is no slot of its slab");
        }
        is_new
    }

    /// Checks one tree, and returns how many records it has.
    async fn tree(&mut self, table: TableId, root: Address) -> Result<u64> {
        let mut pending =
            vec![Expected { address: root, level: None, low: Vec::new(), high: None }];
        let mut records = 0;
        while let Some(Expected { address, level, low, high }) = pending.pop() {
            let payload = self.follow(&[address]).await?.remove(0).unwrap_or_default();
            let is_expected = |node: &Node<'_>| {
                (node.table, node.low, node.high) == (table, &low, high.as_deref())
                    && level.is_none_or(|level| level == node.level)
            };
            let Some(node) = Node::parse(&payload).filter(is_expected) else {
                self.problem(address, "is not the tree node that its parent points to");
                continue;
            };
            self.report.tree_nodes += 1;
            let (mut keys, addresses): (Vec<&[u8]>, Vec<Address>) = node.entries().unzip();
            if let (1.., Some(first)) = (node.level, keys.first_mut()) {
                *first = node.low;
            }
            let ascending = keys.iter().copied().chain(node.high).is_sorted_by(|a, b| a < b);
            if !ascending || keys.first().map_or(node.level > 0, |&first| first < node.low) {
                self.problem(address, "has keys out of order");
            }
            if node.level == 0 {
                records += keys.len() as u64;
                self.records(table, &keys, &addresses).await?;
                continue;
            }
            for (rank, address) in addresses.into_iter().enumerate() {
                let high = keys.get(rank + 1).copied().or(node.high).map(<[u8]>::to_vec);
                pending.push(Expected {
                    address,
                    level: Some(node.level - 1),
                    low: keys[rank].to_vec(),
                    high,
                });
            }
        }
        Ok(records)
    }

    async fn records(
        &mut self,
        table: TableId,
        keys: &[&[u8]],
        addresses: &[Address],
    ) -> Result<()> {
        let payloads = self.follow(addresses).await?;
        for ((payload, &key), &address) in payloads.iter().zip(keys).zip(addresses) {
            match payload
                .as_deref()
                .and_then(Record::parse)
                .filter(|r| (r.table, r.key) == (table, key))
            {
                None => self.problem(address, "is not the record that its leaf points to"),
                Some(record) if record.chunked => {
                    let chunks = self.follow(&Manifest(record.body).chunks()).await?;
                    let parts: Vec<&[u8]> =
                        chunks.iter().filter_map(|c| chunk_part(c.as_deref()?)).collect();
                    if !Manifest(record.body).describes(&parts.concat()) {
                        self.problem(address, "has a value that fails its checksum");
                    }
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// Checks every object on every whole replica, and that just those are allocated that are reached.
    async fn memory(&mut self) -> Result<()> {
        let layout = &self.session.layout;
        self.objects(Layout::PRIORITY, 1).await?;
        self.objects(layout.catalog_root, 1).await?;
        for &partition in self.session.placement.partitions() {
            let slabs = layout.slabs(partition);
            let descriptors =
                self.objects(layout.descriptor(SlabId(slabs.start)), slabs.clone().count()).await?;
            for (id, payload) in slabs.map(SlabId).zip(descriptors) {
                let reached = self.reached.remove(&id);
                match Slab::parse(&payload) {
                    Some(Slab::Holding(class, used))
                        if reached.is_none_or(|(holds, _)| holds == class) =>
                    {
                        self.slab(id, class, used, reached.unwrap_or((class, Bitmap::default())).1)
                            .await?;
                    }
                    Some(Slab::Blank | Slab::Retired(_)) if reached.is_none() => {}
                    _ => self.problem(layout.descriptor(id), "does not describe its slab"),
                }
            }
        }
        Ok(())
    }

    async fn slab(
        &mut self,
        id: SlabId,
        class: Class,
        used: Bitmap,
        reached: Bitmap,
    ) -> Result<()> {
        let layout = &self.session.layout;
        self.report.used_bytes += (used.count() * class.bytes()) as u64;
        let payloads = self.objects(layout.slot(id, class, 0), layout.slots(class)).await?;
        for (index, payload) in payloads.iter().enumerate() {
            let problem = match (used.get(index), reached.get(index)) {
                (true, false) => "is allocated, but no tree leads to it",
                (false, true) => "is in a tree, but is not allocated",
                (false, false) if !payload.is_empty() => "is not allocated, but is not free",
                _ => continue,
            };
            self.problem(layout.slot(id, class, index), problem);
        }
        Ok(())
    }

    /// Compares a row of objects on all whole replicas, and returns the primary's payloads.
    async fn objects(&mut self, first: Address, count: usize) -> Result<Vec<Vec<u8>>> {
        let size = first.class().bytes();
        let partition = (first.position() / self.session.layout.geometry.partition_bytes) as usize;
        let view = self.coordinator.membership().view.clone();
        let places = self.session.placement.replicas(first);
        let mut reads = Vec::new();
        for (place, replica) in places.zip(&view.partitions[partition].replicas) {
            if replica.is_whole() {
                let read =
                    self.coordinator.next_batch().read(place.link, place.offset, count * size);
                reads.push((replica.node, read));
            }
        }
        self.coordinator.round().await?;

        let mut payloads = Vec::with_capacity(count);
        let mut problems = Vec::new();
        for index in 0..count {
            let address = Address::new(first.position() + (index * size) as u64, first.class());
            let object = |read| &self.coordinator.bytes(read)[index * size..][..size];
            let contents = |object| (object::stamp(object).1, object::payload(object));
            let primary = contents(object(reads[0].1));
            for &(node, read) in &reads {
                let latch = object::stamp(object(read)).0;
                let is_stray = latch.process() > ProcessId(0) && self.coordinator.is_stray(latch);
                self.report.stray_latches += u64::from(is_stray);
                self.report.held_latches += u64::from(latch != Latch::FREE && !is_stray);
                let problem = match contents(object(read)) {
                    (_, None) => "fails its checksum",
                    other if other != primary && primary.1.is_some() => "differs from its primary",
                    _ => continue,
                };
                problems.push((address, format!("{problem} on memory node {}", node.0)));
            }
            payloads.push(primary.1.unwrap_or_default().to_vec());
        }
        problems.into_iter().for_each(|(address, what)| self.problem(address, &what));
        Ok(payloads)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;
    use crate::testing::TestCluster;

    #[test]
    fn a_node_that_falls_silent_at_any_point_makes_the_check_time_out() {
        for flights in 0.. {
            let cluster = TestCluster::new(1, 1);
            let table = catalog::describe("table", "u8".into(), "u8".into());
            cluster.run(catalog::create(&cluster.engine, &table)).unwrap();
            cluster.fall_silent_after(flights);
            match cluster.run(check(&cluster.engine)) {
                Err(error) => assert!(matches!(error, Error::Unavailable(_)), "{error}"),
                Ok(report) => {
                    assert!(flights > 5 && report.tables == 1, "{flights}: {report:?}");
                    break;
                }
            }
        }
    }
}
