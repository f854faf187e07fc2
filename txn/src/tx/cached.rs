//! Taking values from the process's cache instead of reading them, and keeping that cache up to date.
//!
//! It pays only over a network, and only for reads that follow one another, each with a round trip of its
//! own. So only transactions that make such reads fill it.

use pandora_marks::planted;

use super::lookup::Step;
use super::validate::preambles_from;
use super::{Access, Found, Intent, State, Transaction};
use crate::arena::Arena;
use crate::values::{Name, Stored};

/// A call that reads more keys would seldom find them all, and all of them current.
const MOST_KEYS: usize = 4;

#[derive(Default)]
pub(super) struct CacheUse {
    /// Whether the transaction is run again after a conflict, and has not had many.
    is_allowed: bool,
    /// Its calls that the cache could have served.
    plain_calls: u32,
    has_hit: bool,
}

impl CacheUse {
    #[inline]
    pub(super) fn is_allowed(&self) -> bool {
        self.is_allowed
    }

    /// Whether its validation is to update the cache.
    #[inline]
    pub(super) fn learns(&self) -> bool {
        self.has_hit || self.plain_calls > 1
    }
}

fn name<'a>(access: &Access, arena: &'a Arena) -> Name<'a> {
    Name { table: access.table, key: &arena[access.key], hash: access.hash }
}

impl Transaction {
    /// For an attempt that will be followed by another if it fails.
    #[inline]
    pub(super) fn allow_cache(&mut self) {
        self.reads.cache_use.is_allowed =
            !self.coordinator.is_direct() && self.coordinator.gains_by_caching();
    }

    /// Resolves the pending lookups from the cache, if it has them all. Says whether it did.
    pub(super) fn resolve_from_cache(&mut self) -> bool {
        let Transaction { lookups, accesses, coordinator, .. } = self;
        let is_plain = |lookup: &super::Lookup| {
            matches!(lookup.step, Step::Cache) && accesses[lookup.id].wanted == Some(Intent::Read)
        };
        if !(1..=MOST_KEYS).contains(&lookups.len()) || !lookups.iter().all(is_plain) {
            return false;
        }
        self.reads.cache_use.plain_calls += 1;

        let values = &coordinator.session().values;
        let mut hits = [None; MOST_KEYS];
        let mut value = smallvec::SmallVec::<[u8; 128]>::new();
        for (lookup, hit) in lookups.iter().zip(&mut hits) {
            let access = &accesses[lookup.id];
            let take = |Stored { address, version, lineage, value: stored }: Stored<'_>| {
                value.clear();
                value.extend_from_slice(stored);
                Found { address, version, lineage, value: None, manifest: None, latched: false }
            };
            if !values.knows(access.table) {
                return false;
            }
            let Some(found) = values.get(name(access, &accesses.arena), coordinator.began(), take)
            else {
                return false;
            };
            *hit = Some(Found { value: Some(accesses.arena.push(&value)), ..found });
        }
        for (lookup, found) in lookups.drain(..).zip(hits.into_iter().flatten()) {
            let access = &mut accesses[lookup.id];
            access.state = State::Found(found);
            access.wanted = None;
            access.is_cached = true;
        }
        self.reads.cache_use.has_hit = true;
        true
    }

    /// Whether it has read anything that was not current when it did.
    #[inline]
    pub(super) fn may_have_read_stale(&self) -> bool {
        self.reads.saw_latch
            || (self.reads.cache_use.has_hit && !planted!("cached-value-not-validated"))
    }

    /// Tells the cache what a round of validation has shown of the records, whose preambles begin at `start`.
    pub(super) fn update_cache(&mut self, start: usize) {
        let may_cache = self.may_cache();
        let Transaction { accesses, coordinator, .. } = self;
        let values = &coordinator.session().values;
        let arena = &accesses.arena;
        let reads = accesses.iter().filter_map(|access| Some((access, access.only_read()?)));
        for ((access, found), preamble) in reads.zip(preambles_from(start)) {
            let Found { address, version, lineage, value, manifest, .. } = found;
            let is_current = coordinator.preamble(preamble).1 == version;
            match value.filter(|_| may_cache && is_current && manifest.is_none()) {
                Some(value) => {
                    let stored = Stored { address, version, lineage, value: &arena[value] };
                    values.confirm(name(access, arena), stored, coordinator.began());
                }
                None => values.expire(name(access, arena)),
            }
        }
    }

    /// Tells the cache of the keys that it has written.
    pub(super) fn expire_written(&self) {
        let values = &self.coordinator.session().values;
        for access in self.accesses.iter().filter(|access| values.knows(access.table)) {
            if access.write.is_some() {
                values.expire(name(access, &self.accesses.arena));
            }
        }
    }

    /// Tells the cache that a record has changed since the transaction took its value from there.
    #[cold]
    pub(super) fn expire_cached(&self, access: &Access) {
        if access.is_cached {
            self.coordinator.session().values.expire(name(access, &self.accesses.arena));
        }
    }
}
