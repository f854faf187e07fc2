//! What a process tells the monitors of its work. A commit pays a few plain loads and stores for it, on its own lane.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use pandora_control::{Counts, HotKey, Time};
use parking_lot::Mutex;

use super::{Engine, Lane};
use crate::{Conflict, TableId};

/// In each window a lane times so many calls, and then one in so many, which stands for them all. It is a prime,
/// so that it seldom keeps step with a program's own rhythm.
const SAMPLE_EVERY: u64 = 127;
/// How many keys a lane counts waits for, and how many a process reports.
const COUNTED_KEYS: usize = 16;
const REPORTED_KEYS: usize = 5;

/// One lane's counts in the present window.
#[derive(Default)]
pub(crate) struct Meter {
    /// The lane's commits so far, and what they were when the window began.
    commits: AtomicU64,
    earlier_commits: AtomicU64,
    /// Threads that share the lane may lose a count now and then.
    calls: AtomicU64,
    conflicts: [AtomicU64; Counts::CAUSES.len()],
    latencies: [AtomicU64; Counts::LATENCIES_US.len() + 1],
    latency_ns: AtomicU64,
    /// Misra and Gries's summary: it has every key with a large share of the waits, and no count is too high.
    waits: Mutex<Vec<KeyWaits>>,
}

struct KeyWaits {
    table: TableId,
    key: Vec<u8>,
    count: u64,
}

/// Times a call until it is dropped.
pub(crate) struct Stopwatch<'a> {
    lane: &'a Lane,
    began: Time,
    weight: u64,
}

impl Meter {
    #[inline]
    pub(crate) fn set_commits(&self, commits: u64) {
        self.commits.store(commits, Relaxed);
    }

    pub(crate) fn count_conflict(&self, conflict: Conflict) {
        let cause = match conflict {
            Conflict::Latched | Conflict::TimedOut(_) => 0,
            Conflict::Changed => 1,
            Conflict::Phantom => 2,
            Conflict::Reconfigured => 3,
        };
        self.conflicts[cause].fetch_add(1, Relaxed);
    }

    pub(crate) fn count_wait(&self, table: TableId, key: &[u8]) {
        // In a forked child the lock may be held for ever.
        let Some(mut waits) = self.waits.try_lock() else { return };
        match waits.iter().position(|it| it.table == table && it.key == key) {
            Some(index) => waits[index].count += 1,
            None if waits.len() < COUNTED_KEYS => {
                waits.push(KeyWaits { table, key: key.into(), count: 1 })
            }
            None => waits.retain_mut(|KeyWaits { count, .. }| {
                *count -= 1;
                *count > 0
            }),
        }
    }
}

impl Lane {
    /// Counts a call that begins, and times it if its turn has come.
    #[inline]
    pub(crate) fn time_call(&self) -> Option<Stopwatch<'_>> {
        let calls = self.meter.calls.load(Relaxed) + 1;
        self.meter.calls.store(calls, Relaxed);
        let weight = if calls <= SAMPLE_EVERY { 1 } else { SAMPLE_EVERY };
        let is_due = weight == 1 || calls.is_multiple_of(SAMPLE_EVERY);
        is_due.then(|| Stopwatch { lane: self, began: self.shared.host.now(), weight })
    }
}

impl Drop for Stopwatch<'_> {
    #[cold]
    fn drop(&mut self) {
        let took_ns = (self.lane.shared.host.now() - self.began).as_nanos() as u64;
        let bucket = Counts::LATENCIES_US.partition_point(|bound_us| bound_us * 1000 < took_ns);
        self.lane.meter.latencies[bucket].fetch_add(self.weight, Relaxed);
        self.lane.meter.latency_ns.fetch_add(took_ns * self.weight, Relaxed);
    }
}

impl Engine {
    /// Ends a window, and returns what was done in it. It takes no lane's lock, so a heartbeat never waits for it.
    pub fn read_meters(&self) -> (Counts, Vec<HotKey>) {
        let take = |count: &AtomicU64| count.swap(0, Relaxed);
        let mut counts = Counts::default();
        let mut waits = BTreeMap::<_, u64>::new();
        for Lane { meter, .. } in self.lanes.iter().map(|lane| &**lane) {
            let commits = meter.commits.load(Relaxed);
            take(&meter.calls);
            counts += Counts {
                commits: commits - meter.earlier_commits.swap(commits, Relaxed),
                conflicts: meter.conflicts.each_ref().map(take),
                latencies: meter.latencies.each_ref().map(take),
                latency_ns: take(&meter.latency_ns),
            };
            for KeyWaits { table, key, count } in meter.waits.lock().drain(..) {
                *waits.entry((table, key)).or_default() += count;
            }
        }
        let mut hot_keys = Vec::from_iter(waits.into_iter().filter_map(|((table, key), waits)| {
            let info = self.opened_table(table)?;
            Some(HotKey { table: info.name, key_type: info.key_type, key, waits })
        }));
        hot_keys.sort_by_key(|it| Reverse(it.waits));
        hot_keys.truncate(REPORTED_KEYS);
        (counts, hot_keys)
    }
}
