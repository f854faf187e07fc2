//! The inner nodes that a lane remembers, in bounded memory. Any of them may be stale.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::Node;
use crate::address::AddressMap;
use crate::engine::PerLane;
use crate::{Address, MAX_LANES};

/// Inner nodes of trees, by address.
pub(crate) struct NodeCache {
    nodes: AddressMap<Box<[u8]>>,
    bytes: usize,
    /// What all lanes hold.
    total_bytes: Arc<AtomicUsize>,
    budget_bytes: usize,
}

impl NodeCache {
    /// What the map and the heap spend on an entry beside its bytes.
    const OVERHEAD_BYTES: usize = 64;

    /// A cache for each lane. They share `budget_bytes`.
    pub(crate) fn per_lane(lanes: usize, budget_bytes: usize) -> PerLane<NodeCache> {
        let total_bytes = Arc::<AtomicUsize>::default();
        PerLane::new(lanes, || NodeCache {
            nodes: AddressMap::default(),
            bytes: 0,
            total_bytes: total_bytes.clone(),
            budget_bytes,
        })
    }

    fn resize(&mut self, bytes: usize) {
        self.total_bytes.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
        self.bytes = bytes;
    }

    #[inline]
    pub(super) fn get(&self, address: Address) -> Option<Node<'_>> {
        let payload = self.nodes.get(&address)?;
        // A search would meet one cache miss after another.
        pandora_rdma::prefetch(payload.as_ptr().addr(), payload.len(), false);
        Node::parse(payload)
    }

    pub(super) fn insert(&mut self, address: Address, payload: &[u8]) {
        self.remove(address);
        // A lane may always have its share, even if idle lanes hold the rest.
        let has_share = self.bytes + payload.len() > self.budget_bytes / 2 / MAX_LANES;
        if has_share && self.total_bytes.load(Relaxed) + payload.len() > self.budget_bytes / 2 {
            // Forgetting everything is crude, but the upper levels are back within a few reads.
            self.clear();
        }
        self.resize(self.bytes + payload.len() + NodeCache::OVERHEAD_BYTES);
        self.nodes.insert(address, payload.into());
    }

    pub(super) fn clear(&mut self) {
        self.nodes.clear();
        self.resize(0);
    }

    pub(super) fn remove(&mut self, address: Address) {
        if let Some(payload) = self.nodes.remove(&address) {
            self.resize(self.bytes - payload.len() - NodeCache::OVERHEAD_BYTES);
        }
    }
}
