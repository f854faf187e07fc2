//! The values that a process remembers between transactions, after Kairos. Any of them may be stale:
//! validation checks one as it does any read.
//!
//! A hit saves a round trip, and a stale one costs an attempt. So a value is used for √(2RW) after it was
//! last seen to be current, where R is the mean time between this process's reads of it, and W that between
//! anybody's writes. W is estimated from the share of those reads that found a new version.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hashbrown::HashTable;
use pandora_control::Time;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use crate::cache::spread;
use crate::object::{Lineage, Version};
use crate::{Address, TableId};

const SHARDS: usize = 16;
/// A longer key and value would push out many others.
const LARGEST_BYTES: usize = 1 << 10;
/// A value that has changed between more than this share of its reads is not used at all, since stale
/// hits compound over a transaction's keys.
const MOST_STALE: f32 = 1.0 / 3.0;
/// How much the latest read counts for in an entry's means, at least, and in a shard's.
const ENTRY_WEIGHT: f32 = 1.0 / 16.0;
const SHARD_WEIGHT: f32 = 1.0 / 256.0;

pub(crate) struct ValueCache {
    shards: [Padded; SHARDS],
    shard_bytes: usize,
    /// One bit for each table, modulo 64, that has had an entry. The others pay no more than this look.
    tables: AtomicU64,
}

#[derive(Default)]
#[repr(align(128))]
struct Padded(Mutex<Shard>);

#[derive(Default)]
struct Shard {
    entries: HashTable<Entry>,
    bytes: usize,
    /// The share of reads that find a change, which is assumed of a new entry.
    change_share: f32,
}

/// What the cache knows a record by.
#[derive(Clone, Copy)]
pub(crate) struct Name<'a> {
    pub(crate) table: TableId,
    pub(crate) key: &'a [u8],
    /// That of the address cache.
    pub(crate) hash: u64,
}

/// A record as it was read.
#[derive(Clone, Copy)]
pub(crate) struct Stored<'a> {
    pub(crate) address: Address,
    pub(crate) version: Version,
    pub(crate) lineage: Lineage,
    pub(crate) value: &'a [u8],
}

struct Entry {
    hash: u64,
    table: TableId,
    key_bytes: u16,
    /// Whether it is known to have been overwritten.
    is_stale: bool,
    reads: u8,
    /// The key, and then the value.
    bytes: SmallVec<[u8; 56]>,
    address: Address,
    version: Version,
    lineage: Lineage,
    /// When it was last seen to be current.
    confirmed: Time,
    /// R, or zero until its second read.
    read_gap_ns: f32,
    change_share: f32,
}

impl Entry {
    #[inline]
    fn is(&self, name: Name<'_>) -> bool {
        self.hash == name.hash
            && self.table == name.table
            && &self.bytes[..self.key_bytes.into()] == name.key
    }

    /// A table is between seven sixteenths and seven eighths full.
    fn footprint(&self) -> usize {
        size_of::<Entry>() * 3 / 2 + if self.bytes.spilled() { self.bytes.len() + 16 } else { 0 }
    }

    fn is_worth_using(&self, now: Time) -> bool {
        let age = now.0.saturating_sub(self.confirmed.0) as f32;
        let read_gap = if self.reads > 1 { self.read_gap_ns } else { age };
        // W is R (1 - share) / share.
        let share = self.change_share;
        let is_in_time = age * age * share <= 2.0 * read_gap * read_gap * (1.0 - share);
        !self.is_stale && share <= MOST_STALE && is_in_time
    }

    fn store(&mut self, key: &[u8], stored: Stored<'_>) {
        self.bytes = SmallVec::with_capacity(key.len() + stored.value.len());
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(stored.value);
        self.address = stored.address;
        self.version = stored.version;
        self.lineage = stored.lineage;
    }
}

impl ValueCache {
    pub(crate) fn new(budget_bytes: usize) -> ValueCache {
        let shards = Default::default();
        ValueCache { shards, shard_bytes: budget_bytes / SHARDS, tables: AtomicU64::new(0) }
    }

    /// Whether it may have a value of `table`.
    #[inline]
    pub(crate) fn knows(&self, table: TableId) -> bool {
        self.tables.load(Relaxed) & 1 << (table.0 % 64) != 0
    }

    fn shard(&self, name: Name<'_>) -> MutexGuard<'_, Shard> {
        self.shards[(spread(name.hash) >> 32) as usize % SHARDS].0.lock()
    }

    /// Shows `take` the record, if it is likely to be current.
    pub(crate) fn get<T>(
        &self,
        name: Name<'_>,
        now: Time,
        take: impl FnOnce(Stored<'_>) -> T,
    ) -> Option<T> {
        let shard = self.shard(name);
        let entry = shard.entries.find(spread(name.hash), |entry| entry.is(name))?;
        let Entry { address, version, lineage, .. } = *entry;
        let value = &entry.bytes[entry.key_bytes.into()..];
        entry.is_worth_using(now).then(|| take(Stored { address, version, lineage, value }))
    }

    /// Notes that a record was current at about `now`.
    pub(crate) fn confirm(&self, name: Name<'_>, stored: Stored<'_>, now: Time) {
        if name.key.len() + stored.value.len() > LARGEST_BYTES {
            return self.expire(name);
        }
        let shard = &mut *self.shard(name);
        let Some(entry) = shard.entries.find_mut(spread(name.hash), |entry| entry.is(name)) else {
            if !self.knows(name.table) {
                self.tables.fetch_or(1 << (name.table.0 % 64), Relaxed);
            }
            return shard.insert(name, stored, now, self.shard_bytes);
        };
        let has_changed = (entry.address, entry.version) != (stored.address, stored.version);
        if has_changed {
            shard.bytes -= entry.footprint();
            entry.store(name.key, stored);
            shard.bytes += entry.footprint();
        }
        let gap_ns = now.0.saturating_sub(entry.confirmed.0) as f32;
        let weight = |samples: f32| ENTRY_WEIGHT.max(1.0 / samples);
        let reads = f32::from(entry.reads);
        let change = f32::from(u8::from(has_changed));
        entry.read_gap_ns += (gap_ns - entry.read_gap_ns) * weight(reads);
        // What was assumed counts as three reads.
        entry.change_share += (change - entry.change_share) * weight(reads + 3.0);
        if entry.reads == 1 {
            shard.change_share += (change - shard.change_share) * SHARD_WEIGHT;
        }
        entry.reads = entry.reads.saturating_add(1);
        entry.confirmed = now;
        entry.is_stale = false;
        shard.make_room(0, self.shard_bytes, now);
    }

    /// Notes that a record has been overwritten.
    pub(crate) fn expire(&self, name: Name<'_>) {
        let mut shard = self.shard(name);
        if let Some(entry) = shard.entries.find_mut(spread(name.hash), |entry| entry.is(name)) {
            entry.is_stale = true;
        }
    }
}

impl Shard {
    fn insert(&mut self, name: Name<'_>, stored: Stored<'_>, now: Time, budget_bytes: usize) {
        let mut entry = Entry {
            hash: name.hash,
            table: name.table,
            key_bytes: name.key.len() as u16,
            is_stale: false,
            reads: 1,
            bytes: SmallVec::new(),
            address: stored.address,
            version: stored.version,
            lineage: stored.lineage,
            confirmed: now,
            read_gap_ns: 0.0,
            change_share: self.change_share,
        };
        entry.store(name.key, stored);
        if entry.footprint() <= budget_bytes {
            self.make_room(entry.footprint(), budget_bytes, now);
            self.bytes += entry.footprint();
            self.entries.insert_unique(spread(name.hash), entry, |entry| spread(entry.hash));
        }
    }

    /// Forgets the quarter that is read least often, until there is room for so many `bytes` more.
    fn make_room(&mut self, bytes: usize, budget_bytes: usize, now: Time) {
        while self.bytes + bytes > budget_bytes {
            // One read says little, and most entries that have had only one get no other.
            let coldness = |entry: &Entry| {
                let age = now.0.saturating_sub(entry.confirmed.0);
                if entry.reads > 1 { age } else { 8 * age }
            };
            let mut all = Vec::from_iter(self.entries.iter().map(coldness));
            let kept = all.len() * 3 / 4;
            let threshold = *all.select_nth_unstable(kept).1;
            self.entries.retain(|entry| coldness(entry) < threshold);
            self.bytes = self.entries.iter().map(Entry::footprint).sum();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::address::Class;

    fn name(key: &[u8; 8]) -> Name<'_> {
        Name { table: TableId(1), key, hash: u64::from_le_bytes(*key) }
    }

    fn stored(version: u64, value: &[u8]) -> Stored<'_> {
        let address = Address::new(64, Class(0));
        Stored { address, version: Version(version), lineage: Lineage::default(), value }
    }

    /// Reads a key once a millisecond, while it is written once in `write_gap_ms`. Returns for how
    /// many milliseconds it is then kept.
    fn lease_ms(write_gap_ms: u64) -> usize {
        let cache = ValueCache::new(1 << 20);
        let at = |ms: u64| Time(ms * 1_000_000);
        let last = 10 * write_gap_ms + write_gap_ms / 2;
        (0..=last)
            .for_each(|ms| cache.confirm(name(&[1; 8]), stored(ms / write_gap_ms, b""), at(ms)));
        (last + 1..).take_while(|&ms| cache.get(name(&[1; 8]), at(ms), |_| ()).is_some()).count()
    }

    #[test]
    fn a_value_is_kept_for_about_the_root_of_twice_the_gaps_between_reads_and_writes() {
        assert_eq!(lease_ms(1), 0);
        assert!((3..=5).contains(&lease_ms(8)), "{}", lease_ms(8));
        assert!((6..=10).contains(&lease_ms(32)), "{}", lease_ms(32));
    }

    #[test]
    fn the_cache_stays_within_its_budget_and_keeps_what_is_read_often() {
        let cache = ValueCache::new(1 << 20);
        let mut rng = fastrand::Rng::with_seed(1);
        for time in 0..100_000u64 {
            let key = if time % 2 == 0 { time / 2 % 100 } else { rng.u64(100..) }.to_le_bytes();
            cache.confirm(
                name(&key),
                stored(time / 50_000, &[7; 900][..rng.usize(..900)]),
                Time(time),
            );
        }
        let bytes: usize = cache.shards.iter().map(|shard| shard.0.lock().bytes).sum();
        assert!((1 << 19..=1 << 20).contains(&bytes), "{bytes}");
        for key in (0..100u64).map(u64::to_le_bytes) {
            assert!(cache.get(name(&key), Time(100_000), |_| ()).is_some());
            cache.expire(name(&key));
            assert!(cache.get(name(&key), Time(100_000), |_| ()).is_none());
        }
    }
}
