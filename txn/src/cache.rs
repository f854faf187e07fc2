//! What a compute node remembers of the index, in bounded memory. Any of it may be stale: records
//! and nodes say what they are, so a wrong address costs a round trip and nothing else.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use zerocopy::FromZeros;

use crate::address::AddressMap;
use crate::tree::Node;
use crate::{Address, MAX_LANES};

/// Entries in a bucket, which is about one cache line.
const WAYS: usize = 8;
const GROWTH: usize = 4;

type Table = Box<[AtomicU64]>;

/// Maps the hash of a table and key to the record's address. All threads share it without locks.
///
/// It starts small, so that a small data set stays in the processor's cache, and moves to a table
/// four times the size when buckets overflow. Entries follow as they are used.
pub(crate) struct AddressCache {
    /// The number of buckets of each table, and the table once it is needed.
    tables: Box<[(usize, OnceLock<Table>)]>,
    current: AtomicUsize,
    advise: fn(&[AtomicU64]),
}

/// The part of a hash that an entry keeps above its address. Never zero, which means empty.
#[inline]
fn tag(hash: u64) -> u64 {
    (hash & (u64::MAX >> Address::BITS)).max(1)
}

impl AddressCache {
    pub(crate) fn new(budget_bytes: usize, advise: fn(&[AtomicU64])) -> AddressCache {
        let largest = (budget_bytes / GROWTH * (GROWTH - 1) / (WAYS * 8)).max(1);
        let smaller = |&buckets: &usize| (buckets >= 4096).then_some(buckets / GROWTH);
        let mut sizes: Vec<usize> = std::iter::successors(Some(largest), smaller).collect();
        sizes.reverse();
        let tables = sizes.into_iter().map(|buckets| (buckets, OnceLock::new())).collect();
        AddressCache { tables, current: AtomicUsize::new(0), advise }
    }

    #[inline]
    fn bucket(&self, level: usize, hash: u64) -> &[AtomicU64; WAYS] {
        let (buckets, table) = &self.tables[level];
        let table = table.get_or_init(|| {
            let table = <[AtomicU64]>::new_box_zeroed_with_elems((buckets + 1) * WAYS);
            table.inspect(|table| (self.advise)(table)).expect("out of memory")
        });
        let to_line = table.as_ptr().addr().wrapping_neg() / 8 % WAYS;
        let index = ((hash >> 32) * *buckets as u64) >> 32;
        table[to_line + index as usize * WAYS..].first_chunk().expect("there is a spare bucket")
    }

    #[inline]
    fn find(&self, level: usize, hash: u64) -> Option<(&AtomicU64, Address)> {
        self.bucket(level, hash).iter().find_map(|way| {
            let entry = way.load(Relaxed);
            (entry >> Address::BITS == tag(hash)).then(|| (way, Address::from_bits(entry)))
        })
    }

    /// Starts the cache miss that [`AddressCache::get`] would have.
    #[inline]
    pub(crate) fn prefetch(&self, hash: u64) {
        pandora_rdma::prefetch(
            self.bucket(self.current.load(Relaxed), hash).as_ptr().addr(),
            0,
            false,
        );
    }

    #[inline]
    pub(crate) fn get(&self, hash: u64) -> Option<Address> {
        let level = self.current.load(Relaxed);
        // Without a branch for each way, the misses of several keys' buckets overlap.
        let keep = |found, entry: u64| {
            std::hint::select_unpredictable(entry >> Address::BITS == tag(hash), entry, found)
        };
        match self.bucket(level, hash).iter().map(|way| way.load(Relaxed)).fold(0, keep) {
            0 => self.promote(level, hash),
            entry => Some(Address::from_bits(entry)),
        }
    }

    /// Moves an entry up from a smaller table, if one has it.
    #[cold]
    fn promote(&self, level: usize, hash: u64) -> Option<Address> {
        let (way, address) = (0..level).rev().find_map(|level| self.find(level, hash))?;
        way.store(0, Relaxed);
        self.insert(hash, address);
        Some(address)
    }

    /// Whether the cache has its first table still, or a small part of its budget.
    pub(crate) fn is_small(&self) -> bool {
        let level = self.current.load(Relaxed);
        level == 0 || level + 3 < self.tables.len()
    }

    /// Remembers an address, in place of another if need be.
    pub(crate) fn insert(&self, hash: u64, address: Address) {
        if !self.offer(hash, address) {
            let bucket = self.bucket(self.current.load(Relaxed), hash);
            bucket[(hash >> 24) as usize % WAYS]
                .store(tag(hash) << Address::BITS | address.bits(), Relaxed);
        }
    }

    /// Remembers an address if there is room, and says whether there was.
    pub(crate) fn offer(&self, hash: u64, address: Address) -> bool {
        let entry = tag(hash) << Address::BITS | address.bits();
        for level in self.current.load(Relaxed)..self.tables.len() {
            let empty = || self.bucket(level, hash).iter().find(|way| way.load(Relaxed) == 0);
            if let Some(way) = self.find(level, hash).map(|(way, _)| way).or_else(empty) {
                if way.load(Relaxed) != entry {
                    way.store(entry, Relaxed);
                }
                return true;
            }
            // Some buckets overflow in a table that is nearly empty. Growing only when a neighbour
            // is well filled too keeps the tables dense.
            let neighbour = self.bucket(level, hash.rotate_left(16));
            if level + 1 == self.tables.len() || neighbour[WAYS - 1].load(Relaxed) == 0 {
                break;
            }
            self.current.fetch_max(level + 1, Relaxed);
        }
        false
    }

    pub(crate) fn remove(&self, hash: u64) {
        for level in 0..=self.current.load(Relaxed) {
            if let Some((way, _)) = self.find(level, hash) {
                way.store(0, Relaxed);
            }
        }
    }
}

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

    /// A cache that shares `budget_bytes` with the others that count in `total_bytes`.
    pub(crate) fn new(budget_bytes: usize, total_bytes: Arc<AtomicUsize>) -> NodeCache {
        NodeCache { nodes: AddressMap::default(), bytes: 0, total_bytes, budget_bytes }
    }

    fn resize(&mut self, bytes: usize) {
        self.total_bytes.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
        self.bytes = bytes;
    }

    #[inline]
    pub(crate) fn get(&self, address: Address) -> Option<Node<'_>> {
        Node::parse(self.nodes.get(&address)?)
    }

    pub(crate) fn insert(&mut self, address: Address, payload: &[u8]) {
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

    pub(crate) fn clear(&mut self) {
        self.nodes.clear();
        self.resize(0);
    }

    pub(crate) fn remove(&mut self, address: Address) {
        if let Some(payload) = self.nodes.remove(&address) {
            self.resize(self.bytes - payload.len() - NodeCache::OVERHEAD_BYTES);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::address::Class;

    #[test]
    fn the_address_cache_grows_to_its_budget_and_no_further() {
        let cache = AddressCache::new(4 << 20, |_| ());
        let entries = |count| {
            let mut rng = fastrand::Rng::with_seed(1);
            (1..=count).map(move |index| (rng.u64(..), Address::new(index * 16, Class(0))))
        };
        entries(100_000).for_each(|(hash, address)| cache.insert(hash, address));
        let hits = entries(100_000).filter(|&(hash, address)| cache.get(hash) == Some(address));
        assert!(hits.count() > 95_000);

        entries(2_000_000).for_each(|(hash, address)| cache.insert(hash, address));
        let words: usize = cache.tables.iter().map(|(_, table)| table.get().unwrap().len()).sum();
        assert!(words * 8 <= 4 << 20);

        let (hash, address) = entries(1).next().unwrap();
        cache.insert(hash, address);
        cache.remove(hash);
        assert_eq!(cache.get(hash), None);
    }
}
