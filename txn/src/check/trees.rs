//! Checking the trees of a snapshot, and noting which slots they lead to.

use std::sync::Arc;

use super::{CheckReport, Reached};
use crate::alloc::Bitmap;
use crate::catalog::{self, StoredTree};
use crate::engine::Session;
use crate::record::{Manifest, Record, chunk_part};
use crate::snapshot::Reader;
use crate::tree::{Node, node_payload};
use crate::{Address, Result, Snapshot, TableId};

/// How many nodes are read in one round, and then all their records.
const NODES_AT_ONCE: usize = 32;

pub(super) async fn check(snapshot: &Snapshot, report: &mut CheckReport) -> Result<Reached> {
    let mut checker = Checker {
        reader: Reader::new(snapshot),
        session: snapshot.engine().session().await?,
        reached: Reached::default(),
        report,
        is_in_dropped_tree: false,
    };
    for StoredTree { table, root, is_live, is_dropped } in catalog::trees_in(snapshot).await? {
        checker.is_in_dropped_tree = is_dropped;
        let records = checker.tree(table, root).await?;
        checker.report.tables += u64::from(is_live);
        checker.report.records += if is_live { records } else { 0 };
    }
    Ok(checker.reached)
}

struct Checker<'a> {
    reader: Reader,
    /// Of the snapshot's epoch or a later one, so it has every partition that the snapshot uses.
    session: Arc<Session>,
    reached: Reached,
    report: &'a mut CheckReport,
    is_in_dropped_tree: bool,
}

/// A node to visit, and what its parent says of it.
struct Expected {
    address: Address,
    level: Option<u8>,
    low: Vec<u8>,
    high: Option<Vec<u8>>,
}

impl Checker<'_> {
    /// Notes that a tree leads to each of `addresses`, and reads them. One that is damaged seems free.
    /// One that is no slot, or has been swept, gives `None`.
    async fn follow(&mut self, addresses: &[Address]) -> Result<Vec<Option<Vec<u8>>>> {
        let catalog_root = self.session.layout.catalog_root;
        let is_new = |&address: &Address| address == catalog_root || self.reach(address);
        let are_new = Vec::from_iter(addresses.iter().map(is_new));
        let new = addresses.iter().zip(&are_new).filter(|(_, is_new)| **is_new);
        let payloads =
            self.reader.inspect(&Vec::from_iter(new.map(|(&address, _)| address))).await?;
        if (0..payloads.len()).any(|at| payloads.get(at).is_none()) {
            if !self.is_in_dropped_tree {
                return Err(self.reader.give_up());
            }
            self.reached.is_partial = true;
        }
        let mut places = 0..;
        let payload = |(is_new, &address): (bool, &Address)| {
            let payload = payloads.get(is_new.then(|| places.next())??)?;
            Some(node_payload(&self.session.layout, address, payload).to_vec())
        };
        Ok(are_new.into_iter().zip(addresses).map(payload).collect())
    }

    fn reach(&mut self, address: Address) -> bool {
        let layout = &self.session.layout;
        let slab = layout.slab_of(address);
        let class = address.class();
        let is_slot = self.session.placement.contains(address)
            && class <= layout.largest
            && layout.index_of(address) < layout.slots(class)
            && layout.slot(slab, class, layout.index_of(address)) == address;
        let (holds, slots) = self.reached.slabs.entry(slab).or_insert((class, Bitmap::default()));
        let is_new = is_slot && *holds == class && slots.set(layout.index_of(address), true);
        if !is_new {
            self.report.problem(address, "is pointed to twice, or is no slot of its slab");
        }
        is_new
    }

    /// Checks one tree, and returns how many records it has.
    async fn tree(&mut self, table: TableId, root: Address) -> Result<u64> {
        let mut pending =
            vec![Expected { address: root, level: None, low: Vec::new(), high: None }];
        let mut count = 0;
        while !pending.is_empty() {
            let batch = pending.split_off(pending.len().saturating_sub(NODES_AT_ONCE));
            let payloads = self.follow(&Vec::from_iter(batch.iter().map(|it| it.address))).await?;
            let mut records = Vec::new();
            for (expected, payload) in batch.iter().zip(&payloads) {
                match payload.as_deref().and_then(|payload| self.node(table, expected, payload)) {
                    Some(node) if node.level == 0 => records.extend(node.entries()),
                    Some(node) => pending.extend(children(node)),
                    None => {}
                }
            }
            count += records.len() as u64;
            self.records(table, &records).await?;
        }
        Ok(count)
    }

    /// Checks one node against its parent.
    fn node<'p>(
        &mut self,
        table: TableId,
        expected: &Expected,
        payload: &'p [u8],
    ) -> Option<Node<'p>> {
        let Expected { address, level, ref low, ref high } = *expected;
        let is_expected = |node: &Node<'_>| {
            (node.table, node.low, node.high) == (table, low, high.as_deref())
                && level.is_none_or(|level| level == node.level)
        };
        let Some(node) = Node::parse(payload).filter(is_expected) else {
            self.report.problem(address, "is not the tree node that its parent points to");
            return None;
        };
        self.report.tree_nodes += 1;
        let keys = || (0..node.len()).map(|rank| key_at(node, rank));
        let ascending = keys().chain(node.high).is_sorted_by(|a, b| a < b);
        if !ascending || keys().next().map_or(node.level > 0, |first| first < node.low) {
            self.report.problem(address, "has keys out of order");
        }
        Some(node)
    }

    async fn records(&mut self, table: TableId, entries: &[(&[u8], Address)]) -> Result<()> {
        let payloads = self.follow(&Vec::from_iter(entries.iter().map(|entry| entry.1))).await?;
        for (payload, &(key, address)) in payloads.iter().zip(entries) {
            let Some(payload) = payload else { continue };
            match Record::parse(payload).filter(|it| (it.table, it.key) == (table, key)) {
                None => self.report.problem(address, "is not the record that its leaf points to"),
                Some(record) if record.chunked => {
                    self.value(address, Manifest(record.body)).await?
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    async fn value(&mut self, record: Address, manifest: Manifest<'_>) -> Result<()> {
        let chunks = self.follow(&manifest.chunks()).await?;
        let Some(chunks) = chunks.into_iter().collect::<Option<Vec<_>>>() else { return Ok(()) };
        let parts = Vec::from_iter(chunks.iter().filter_map(|chunk| chunk_part(chunk)));
        if !manifest.describes(&parts.concat()) {
            self.report.problem(record, "has a value that fails its checksum");
        }
        Ok(())
    }
}

/// The first key of an inner node is its low fence.
fn key_at(node: Node<'_>, rank: usize) -> &[u8] {
    if node.level > 0 && rank == 0 { node.low } else { node.entry(rank).0 }
}

fn children(node: Node<'_>) -> impl Iterator<Item = Expected> {
    (0..node.len()).map(move |rank| {
        let high = if rank + 1 < node.len() { Some(key_at(node, rank + 1)) } else { node.high };
        Expected {
            address: node.entry(rank).1,
            level: Some(node.level - 1),
            low: key_at(node, rank).into(),
            high: high.map(<[u8]>::to_vec),
        }
    })
}
