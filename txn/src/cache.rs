//! The addresses of records that a process remembers, in bounded memory. Any of them may be stale: a
//! record says what it is, so a wrong address costs a round trip and nothing else.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use zerocopy::FromZeros;

use crate::{Address, TableId};

/// Entries in a bucket, which is about one cache line.
const WAYS: usize = 8;
/// A table is eight times the one before, or four times if it has more buckets than this.
const LARGE_BUCKETS: usize = 1 << 20;
/// A table of up to so many buckets stays in the processor's cache.
const SMALL_BUCKETS: usize = 16 << 10;

/// Maps the hash of a table and key to the record's address. All threads share it without locks.
///
/// It starts small, so that a small data set stays in the processor's cache, and starts afresh in a
/// larger table when it is half full. One leaf brings back dozens of the addresses that were lost.
pub(crate) struct AddressCache {
    tables: Box<[Table]>,
    /// Which of `tables` is in use.
    current: AtomicUsize,
    hasher: KeyHasher,
    advise: fn(&[AtomicU64]),
}

struct Table {
    buckets: usize,
    /// The bits of a hash that choose among neighbouring buckets: its last byte, or in a tiny table less.
    near: usize,
    entries: OnceLock<Box<[AtomicU64]>>,
    filled: Count,
}

/// On a line of its own, because hits read what would be beside it.
#[derive(Default)]
#[repr(align(128))]
struct Count(AtomicUsize);

/// Hashes keys for the cache. Its seed keeps users from choosing keys that collide.
#[derive(Clone, Copy)]
pub(crate) struct KeyHasher {
    seed: u64,
}

impl KeyHasher {
    #[inline]
    pub(crate) fn hash(self, table: TableId, key: &[u8]) -> u64 {
        hash(key, self.seed.wrapping_mul(2 * u64::from(table.0) + 1))
    }
}

/// What the cache knows a key by. Keys that differ only in their last byte get buckets next to each
/// other, so a dense range of keys takes few pages, and a leaf is cached in one sweep.
#[inline]
fn hash(key: &[u8], seed: u64) -> u64 {
    let Some((&last, stem)) = key.split_last() else { return seed };
    crate::hash::hash(stem, seed) << 8 | u64::from(last)
}

/// A hash for a hash table. Neighbouring keys have neighbouring hashes, and would crowd one.
#[inline]
pub(crate) fn spread(hash: u64) -> u64 {
    hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ hash >> 8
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
    pub(crate) fn new(budget_bytes: usize, seed: u64, advise: fn(&[AtomicU64])) -> AddressCache {
        let growth = |buckets| if buckets > LARGE_BUCKETS { 4 } else { 8 };
        let all = budget_bytes / (WAYS * 8);
        let largest = (all - all.div_ceil(growth(all))).max(1);
        let smaller = |&buckets: &usize| (buckets >= 8192).then_some(buckets / growth(buckets));
        let table = |buckets: usize| Table {
            buckets,
            near: (buckets / 2).next_power_of_two().min(512).div_ceil(2) - 1,
            entries: OnceLock::new(),
            filled: Count::default(),
        };
        let mut tables: Box<[Table]> =
            std::iter::successors(Some(largest), smaller).map(table).collect();
        tables.reverse();
        let hasher = KeyHasher { seed: fastrand::Rng::with_seed(seed).u64(..) | 1 };
        AddressCache { tables, current: AtomicUsize::new(0), hasher, advise }
    }

    #[inline]
    pub(crate) fn hasher(&self) -> KeyHasher {
        self.hasher
    }

    #[inline(always)]
    fn bucket(&self, level: usize, hash: u64) -> &[AtomicU64; WAYS] {
        let Table { buckets, near, entries, .. } = &self.tables[level];
        let entries = entries.get().map_or_else(|| self.allocate_first(), Box::as_ref);
        let to_line = entries.as_ptr().addr().wrapping_neg() / 8 % WAYS;
        let first = (((hash >> 32) * (buckets - near) as u64) >> 32) as usize;
        let index = first + (hash as usize & near);
        entries[to_line + index * WAYS..].first_chunk().expect("there is a spare bucket")
    }

    #[cold]
    fn allocate_first(&self) -> &[AtomicU64] {
        let table = &self.tables[0];
        table.entries.get_or_init(|| self.new_entries(table).expect("out of memory"))
    }

    /// Moves on from the table at `level`. If there is no memory for the next, that one will do for a while.
    #[cold]
    fn grow(&self, level: usize) {
        let next = &self.tables[level + 1];
        match self.new_entries(next) {
            Some(entries) => {
                next.entries.get_or_init(|| entries);
                self.current.fetch_max(level + 1, Release);
            }
            None => self.tables[level].filled.0.store(0, Relaxed),
        }
    }

    fn new_entries(&self, table: &Table) -> Option<Box<[AtomicU64]>> {
        let entries = <[AtomicU64]>::new_box_zeroed_with_elems((table.buckets + 1) * WAYS);
        entries.ok().inspect(|entries| (self.advise)(entries))
    }

    #[inline]
    fn level(&self) -> usize {
        self.current.load(Acquire)
    }

    /// Starts the cache miss that [`AddressCache::get`] would have.
    #[inline]
    pub(crate) fn prefetch(&self, hash: u64) {
        pandora_rdma::prefetch(self.bucket(self.level(), hash).as_ptr().addr(), 0, false);
    }

    #[inline]
    pub(crate) fn get(&self, hash: u64) -> Option<Address> {
        // Without a branch for each way, the misses of several keys' buckets overlap.
        let tag = tag(hash) << Address::BITS;
        let ways = self.bucket(self.level(), hash).iter();
        let least = ways.fold(u64::MAX, |least, way| {
            let untagged = way.load(Relaxed) ^ tag;
            std::hint::select_unpredictable(untagged < least, untagged, least)
        });
        (least >> Address::BITS == 0).then(|| Address::from_bits(least))
    }

    /// Whether the cache has its first table still, or a small one and room to grow.
    pub(crate) fn is_small(&self) -> bool {
        let level = self.level();
        level == 0 || (level + 2 < self.tables.len() && self.tables[level].buckets <= SMALL_BUCKETS)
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
        let level = self.level();
        let entry = entry(hash, address);
        let bucket = self.bucket(level, hash);
        let Table { buckets, filled, .. } = &self.tables[level];
        if let Some(way) = bucket.iter().find(|way| is_for(way.load(Relaxed), hash)) {
            if way.load(Relaxed) != entry {
                way.store(entry, Relaxed);
            }
            return true;
        }
        let Some(way) = bucket.iter().find(|way| way.load(Relaxed) == 0) else { return false };
        way.store(entry, Relaxed);
        if level + 1 < self.tables.len() && filled.0.fetch_add(1, Relaxed) == buckets * WAYS / 2 {
            self.grow(level);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::address::Class;

    #[test]
    fn short_and_neighbouring_keys_have_entries_of_their_own() {
        let cache = AddressCache::new(4 << 20, 1, |_| ());
        let keys =
            (0..3).flat_map(|len| (0..=255).take(1 + 255 * len).map(move |last| vec![last; len]));
        let entries =
            keys.zip(1..).map(|(key, n)| (hash(&key, 77), Address::new(n * 16, Class(0))));
        entries.clone().for_each(|(hash, address)| cache.insert(hash, address));
        assert!(entries.into_iter().all(|(hash, address)| cache.get(hash) == Some(address)));
    }

    #[test]
    fn the_address_cache_grows_to_its_budget_and_no_further() {
        let cache = AddressCache::new(4 << 20, 1, |_| ());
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
