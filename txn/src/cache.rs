//! What a compute node remembers of the index, in bounded memory. Any of it may be stale: records
//! and nodes say what they are, so a wrong address costs a round trip and nothing else.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::FromZeros;

use crate::address::AddressMap;
use crate::tree::Node;
use crate::{Address, MAX_LANES};

/// Entries in a bucket, which is about one cache line.
const WAYS: usize = 8;
const GROWTH: usize = 8;

/// Maps the hash of a table and key to the record's address. All threads share it without locks.
///
/// It starts small, so that a small data set stays in the processor's cache, and starts afresh in a
/// larger table when it is half full. One leaf brings back dozens of the addresses that were lost.
pub(crate) struct AddressCache {
    tables: Box<[Table]>,
    current: AtomicUsize,
    advise: fn(&[AtomicU64]),
}

struct Table {
    buckets: usize,
    entries: OnceLock<Box<[AtomicU64]>>,
    filled: Count,
}

/// On a line of its own, because hits read what would be beside it.
#[derive(Default)]
#[repr(align(128))]
struct Count(AtomicUsize);

/// What the cache knows a key by. Keys that differ only in their last byte get buckets next to each
/// other, so a dense range of keys takes few pages, and a leaf is cached in one sweep.
#[inline]
pub(crate) fn hash(key: &[u8], seed: u64) -> u64 {
    let Some((&last, stem)) = key.split_last() else { return seed };
    xxh3_64_with_seed(stem, seed) << 8 | u64::from(last)
}

/// The part of a hash that an entry keeps above its address. Never zero, which means empty.
#[inline]
fn tag(hash: u64) -> u64 {
    ((hash ^ hash >> 8) & (u64::MAX >> Address::BITS)).max(1)
}

#[inline]
fn is_for(entry: u64, hash: u64) -> bool {
    entry >> Address::BITS == tag(hash)
}

fn entry(hash: u64, address: Address) -> u64 {
    tag(hash) << Address::BITS | address.bits()
}

impl AddressCache {
    pub(crate) fn new(budget_bytes: usize, advise: fn(&[AtomicU64])) -> AddressCache {
        let largest = (budget_bytes / GROWTH * (GROWTH - 1) / (WAYS * 8)).max(1);
        let smaller = |&buckets: &usize| (buckets >= 8192).then_some(buckets / GROWTH);
        let table = |buckets| Table { buckets, entries: OnceLock::new(), filled: Count::default() };
        let mut tables: Box<[Table]> =
            std::iter::successors(Some(largest), smaller).map(table).collect();
        tables.reverse();
        AddressCache { tables, current: AtomicUsize::new(0), advise }
    }

    #[inline(always)]
    fn bucket(&self, level: usize, hash: u64) -> &[AtomicU64; WAYS] {
        let Table { buckets, entries, .. } = &self.tables[level];
        let entries = entries.get_or_init(|| {
            let entries = <[AtomicU64]>::new_box_zeroed_with_elems((buckets + 1) * WAYS);
            entries.inspect(|entries| (self.advise)(entries)).expect("out of memory")
        });
        let to_line = entries.as_ptr().addr().wrapping_neg() / 8 % WAYS;
        let index = (((hash >> 32) * *buckets as u64) >> 32) as usize + usize::from(hash as u8);
        let index = if index < *buckets { index } else { index % buckets };
        entries[to_line + index * WAYS..].first_chunk().expect("there is a spare bucket")
    }

    #[inline]
    fn level(&self) -> usize {
        self.current.load(Relaxed)
    }

    /// Starts the cache miss that [`AddressCache::get`] would have.
    #[inline]
    pub(crate) fn prefetch(&self, hash: u64) {
        pandora_rdma::prefetch(self.bucket(self.level(), hash).as_ptr().addr(), 0, false);
    }

    #[inline]
    pub(crate) fn get(&self, hash: u64) -> Option<Address> {
        // Without a branch for each way, the misses of several keys' buckets overlap.
        let keep =
            |found, entry| std::hint::select_unpredictable(is_for(entry, hash), entry, found);
        let entry =
            self.bucket(self.level(), hash).iter().map(|way| way.load(Relaxed)).fold(0, keep);
        (entry != 0).then(|| Address::from_bits(entry))
    }

    /// Whether the cache has its first table still, or a small part of its budget.
    pub(crate) fn is_small(&self) -> bool {
        self.level() == 0 || self.level() + 2 < self.tables.len()
    }

    /// Remembers an address, in place of another if need be.
    pub(crate) fn insert(&self, hash: u64, address: Address) {
        if !self.offer(hash, address) {
            self.bucket(self.level(), hash)[(hash >> 24) as usize % WAYS]
                .store(entry(hash, address), Relaxed);
        }
    }

    /// Remembers an address if there is room, and says whether there was.
    pub(crate) fn offer(&self, hash: u64, address: Address) -> bool {
        let (level, entry) = (self.level(), entry(hash, address));
        let (bucket, Table { buckets, filled, .. }) =
            (self.bucket(level, hash), &self.tables[level]);
        if let Some(way) = bucket.iter().find(|way| is_for(way.load(Relaxed), hash)) {
            if way.load(Relaxed) != entry {
                way.store(entry, Relaxed);
            }
            return true;
        }
        let Some(way) = bucket.iter().find(|way| way.load(Relaxed) == 0) else { return false };
        way.store(entry, Relaxed);
        if level + 1 < self.tables.len() && filled.0.fetch_add(1, Relaxed) >= buckets * WAYS / 2 {
            self.current.fetch_max(level + 1, Relaxed);
        }
        true
    }

    pub(crate) fn remove(&self, hash: u64) {
        let level = self.level();
        for way in self.bucket(level, hash).iter().filter(|way| is_for(way.load(Relaxed), hash)) {
            way.store(0, Relaxed);
            let _ =
                self.tables[level].filled.0.fetch_update(Relaxed, Relaxed, |n| n.checked_sub(1));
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
    fn short_and_neighbouring_keys_have_entries_of_their_own() {
        let cache = AddressCache::new(4 << 20, |_| ());
        let keys =
            (0..3).flat_map(|len| (0..=255).take(1 + 255 * len).map(move |last| vec![last; len]));
        let entries =
            keys.zip(1..).map(|(key, n)| (hash(&key, 77), Address::new(n * 16, Class(0))));
        entries.clone().for_each(|(hash, address)| cache.insert(hash, address));
        assert!(entries.into_iter().all(|(hash, address)| cache.get(hash) == Some(address)));
    }

    #[test]
    fn the_address_cache_grows_to_its_budget_and_no_further() {
        let cache = AddressCache::new(4 << 20, |_| ());
        let entries = |count| {
            let mut rng = fastrand::Rng::with_seed(1);
            (1..=count).map(move |index| (rng.u64(..), Address::new(index * 16, Class(0))))
        };
        // The first pass makes it grow, which forgets.
        entries(100_000)
            .chain(entries(100_000))
            .for_each(|(hash, address)| cache.insert(hash, address));
        let hits = entries(100_000).filter(|&(hash, address)| cache.get(hash) == Some(address));
        assert!(hits.count() > 95_000);

        entries(2_000_000).for_each(|(hash, address)| cache.insert(hash, address));
        let words: usize =
            cache.tables.iter().map(|table| table.entries.get().unwrap().len()).sum();
        assert!(words * 8 <= 4 << 20);

        let (hash, address) = entries(1).next().unwrap();
        cache.insert(hash, address);
        cache.remove(hash);
        assert_eq!(cache.get(hash), None);
    }
}
