//! From keys to values, through the trees of a snapshot.

use super::objects::Payloads;
use super::{Reader, upcalls};
use crate::address::AddressMap;
use crate::error::within_limit;
use crate::record::{Manifest, Record, chunk_part};
use crate::tree::{Node, Seek, Tree, node_payload_at};
use crate::{Address, Error, Result, TableId};

/// A snapshot caches inner nodes up to this share of the process's bound on caches.
const CACHE_DIVISOR: usize = 8;
/// What the map and the heap spend on a cached node beside its bytes.
const OVERHEAD_BYTES: usize = 64;
/// The most that one call can read.
const MAX_CALL_BYTES: usize = 3 << 30;

/// The values of some keys, in the order in which they were asked for.
pub(crate) struct Rows {
    records: Payloads,
    /// For each key that is present: its record's address and place among `records`.
    found: Vec<Option<(Address, usize)>>,
    /// The values that are kept in chunks, by the address of their record.
    large: AddressMap<Vec<u8>>,
}

impl Rows {
    /// The record of the key at `index`, if it has one.
    pub(crate) fn address(&self, index: usize) -> Option<Address> {
        Some(self.found[index]?.0)
    }

    pub(crate) fn value(&self, index: usize) -> Option<&[u8]> {
        let (address, at) = self.found[index]?;
        let record = Record::parse(&self.records[at]).expect("it was checked to be a record");
        Some(if record.chunked { &self.large[&address] } else { record.body })
    }
}

/// The `payload` at `address`, which the snapshot's tree of `table` says is a record.
#[inline]
pub(super) fn record(table: TableId, address: Address, payload: &[u8]) -> Result<Record<'_>> {
    Record::parse(payload).filter(|record| record.table == table).ok_or_else(|| not_its(address))
}

fn not_its(address: Address) -> Error {
    Error::Corrupt(format!("the object at {address:?} is not the record that its leaf says"))
}

impl Reader {
    /// The tree of a table, or an error if the snapshot has no such table.
    pub(crate) async fn tree(&mut self, table: TableId) -> Result<Tree> {
        if table == TableId::CATALOG {
            return Ok(self.snapshot().catalog());
        }
        self.snapshot().engine().lane()?;
        let known = self.snapshot().0.cache.lock().roots.get(&table).copied();
        if let Some(root) = known {
            return Ok(Tree::new(table, root));
        }
        let root = upcalls::look_up_root(self, table).await?;
        self.snapshot().0.cache.lock().roots.insert(table, root);
        Ok(Tree::new(table, root))
    }

    /// The `payload` at `address`, which the snapshot's `tree` says is a node.
    pub(super) fn node<'p>(
        &self,
        tree: Tree,
        address: Address,
        payload: &'p [u8],
    ) -> Result<Node<'p>> {
        let payload = node_payload_at(self.snapshot().catalog().root, address, payload);
        Node::parse(payload).filter(|node| node.table == tree.table).ok_or_else(|| {
            Error::Corrupt(format!(
                "the object at {address:?} is not the tree node that its parent says"
            ))
        })
    }

    /// Follows cached nodes from `address` towards `seek`, and shows `visit` each.
    pub(super) fn descend(
        &self,
        mut address: Address,
        seek: Seek<'_>,
        mut visit: impl FnMut(Node<'_>),
    ) -> Address {
        let cache = self.snapshot().0.cache.lock();
        while let Some(node) = cache.inner_nodes.get(&address).and_then(|it| Node::parse(it)) {
            visit(node);
            address = node.child(seek);
        }
        address
    }

    pub(super) fn remember(&self, address: Address, inner_node: &[u8]) {
        let budget = self.snapshot().engine().shared.settings.cache_bytes / CACHE_DIVISOR;
        let mut cache = self.snapshot().0.cache.lock();
        if cache.bytes > budget {
            cache.inner_nodes.clear();
            cache.bytes = 0;
        }
        if cache.inner_nodes.insert(address, inner_node.into()).is_none() {
            cache.bytes += inner_node.len() + OVERHEAD_BYTES;
        }
    }

    /// Looks up any keys together: one round for each level that is not cached, and one for the records.
    pub(crate) async fn get(&mut self, keys: &[(Tree, &[u8])]) -> Result<Rows> {
        let addresses = self.locate(keys).await?;
        let present = Vec::from_iter(addresses.iter().flatten().copied());
        let mut total_bytes = present.iter().map(|address| address.class().bytes()).sum();
        within_limit("data that one call reads", total_bytes, MAX_CALL_BYTES)?;
        let records = self.objects(&present).await?;
        let mut places = 0..;
        let found =
            Vec::from_iter(addresses.iter().map(|it| it.zip(it.and_then(|_| places.next()))));
        let mut large = AddressMap::default();
        for (&(tree, key), found) in keys.iter().zip(&found) {
            let Some((address, at)) = *found else { continue };
            let record = record(tree.table, address, &records[at])?;
            if record.key != key {
                return Err(not_its(address));
            }
            if record.chunked {
                let value = self.assemble(address, Manifest(record.body)).await?;
                total_bytes += value.len();
                within_limit("data that one call reads", total_bytes, MAX_CALL_BYTES)?;
                large.insert(address, value);
            }
        }
        Ok(Rows { records, found, large })
    }

    /// The address of each key's record, if it has one.
    async fn locate(&mut self, keys: &[(Tree, &[u8])]) -> Result<Vec<Option<Address>>> {
        let mut records = vec![None; keys.len()];
        let mut pending = Vec::from_iter(keys.iter().map(|(tree, _)| tree.root).zip(0..));
        while !pending.is_empty() {
            for (address, at) in &mut pending {
                *address = self.descend(*address, Seek::At(keys[*at].1), |_| ());
            }
            pending.sort_unstable();
            let groups = || pending.chunk_by(|a, b| a.0 == b.0);
            let payloads = self.objects(&Vec::from_iter(groups().map(|group| group[0].0))).await?;
            let mut below = Vec::new();
            for (index, group) in groups().enumerate() {
                let (address, first) = group[0];
                let node = self.node(keys[first].0, address, &payloads[index])?;
                if node.level > 0 {
                    self.remember(address, &payloads[index]);
                    below.extend(
                        group.iter().map(|&(_, at)| (node.child(Seek::At(keys[at].1)), at)),
                    );
                } else {
                    group.iter().for_each(|&(_, at)| records[at] = node.find(keys[at].1));
                }
            }
            pending = below;
        }
        Ok(records)
    }

    /// The large value of the record at `address`.
    pub(super) async fn assemble(
        &mut self,
        address: Address,
        manifest: Manifest<'_>,
    ) -> Result<Vec<u8>> {
        let chunks = self.objects(&manifest.chunks()).await?;
        let parts = Vec::from_iter((0..chunks.len()).filter_map(|at| chunk_part(&chunks[at])));
        let value = parts.concat();
        if !manifest.describes(&value) {
            return Err(Error::Corrupt(format!(
                "the value of the record at {address:?} fails its checksum"
            )));
        }
        Ok(value)
    }
}
