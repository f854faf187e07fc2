//! When to have the rebuilder compact.
//!
//! Each member reports by how many its commits have changed the number of sparse slabs. The sum rises
//! when deletes leave survivors behind, and not when slabs are emptied or refilled, as a queue's are.
//! None of this is stored: what a new leader misses is left to the writer that finds no room.

use std::collections::BTreeMap;
use std::time::Duration;

use pandora_control::{ProcessId, Time, View};

use super::{Context, Leader};

/// Compaction is due when one slab in so many has become sparse, and `LEAST_SLABS` at least.
const DUE_DIVISOR: u64 = 16;
const LEAST_SLABS: u64 = 4;
// These times are in units of the setting `compact_after`.
/// The longest that it waits for deletes to stop.
const LONGEST_DELAY: u32 = 32;
/// The rest after a compaction, which doubles while one follows another.
const LEAST_REST: u32 = 8;
const LONGEST_REST: u32 = 1024;

#[derive(Default)]
pub(super) struct Compaction {
    /// What each member last reported.
    counts: BTreeMap<ProcessId, i64>,
    /// How far the sum has risen above its lowest since the last compaction began.
    rise: u64,
    due: Option<Due>,
    /// Names the compaction that the rebuilder is to do.
    pub(super) order: Option<u64>,
    /// When the last one ended.
    ended: Option<Time>,
    rest: Duration,
}

/// A rise that is enough.
struct Due {
    since: Time,
    peak: u64,
    peaked: Time,
}

impl Compaction {
    /// Forgets the members that have left.
    pub(super) fn follow(&mut self, view: &View) {
        self.counts.retain(|&id, _| view.member(id).is_some());
    }

    pub(super) fn tracked(&self) -> usize {
        self.counts.len()
    }

    /// When to begin, if the sum has risen by `enough`. It waits for the rise to stop, since a client
    /// that is still deleting would conflict with the moves, and may empty the slabs itself.
    fn start_time(&mut self, enough: u64, now: Time, unit: Duration) -> Option<Time> {
        if self.rise < enough {
            self.due = None;
            return None;
        }
        let due = self.due.get_or_insert(Due { since: now, peak: 0, peaked: now });
        if self.rise > due.peak {
            due.peak = self.rise;
            due.peaked = now;
        }
        let start = (due.peaked + unit).min(due.since + LONGEST_DELAY * unit);
        Some(self.ended.map_or(start, |ended| start.max(ended + self.rest)))
    }

    fn begin(&mut self, order: u64, now: Time, unit: Duration) {
        assert!(self.order.is_none(), "one compaction runs at a time");
        let is_soon = self.ended.is_some_and(|ended| now < ended + 4 * self.rest);
        self.rest =
            if is_soon { (2 * self.rest).min(LONGEST_REST * unit) } else { LEAST_REST * unit };
        self.order = Some(order);
        self.rise = 0;
        self.due = None;
    }
}

impl Leader {
    /// Adds up the reports, and orders a compaction or notes its end.
    pub(super) fn weigh_compaction(&mut self, cx: &mut Context<'_>) {
        let compaction = &mut self.compaction;
        let mut change = 0i64;
        for member in &self.view.members {
            let Some(report) = cx.detector.member(member) else { continue };
            let count = report.requests.sparse_slabs;
            let old = compaction.counts.get(&member.id).copied().unwrap_or(0);
            if count != old {
                compaction.counts.insert(member.id, count);
                change = change.saturating_add(count.saturating_sub(old));
            }
            if compaction.order.is_some() && report.requests.compacted == compaction.order {
                compaction.order = None;
                compaction.ended = Some(cx.now);
            }
        }
        compaction.rise = compaction.rise.saturating_add_signed(change);
        if compaction.order.is_some() || compaction.rise < LEAST_SLABS {
            compaction.due = None;
            return;
        }

        let Some(geometry) = self.view.geometry else { return };
        let partitions = self.view.placed().count() as u64;
        let slabs = partitions * (geometry.partition_bytes / geometry.slab_bytes);
        let unit = cx.settings.compact_after;
        match compaction.start_time(slabs / DUE_DIVISOR, cx.now, unit) {
            // A rebuilder may have done what an earlier leader ordered, so orders are not numbered.
            Some(start) if start <= cx.now => compaction.begin(cx.net.random(), cx.now, unit),
            Some(start) => self.wake = self.wake.min(start),
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNIT: Duration = Duration::from_secs(1);

    /// The seconds at which compactions begin, if the sum changes by `change` in each of `seconds`.
    fn starts(seconds: u32, change: impl Fn(u32) -> i64) -> Vec<u32> {
        let mut compaction = Compaction::default();
        let begins = |&second: &u32| {
            let now = Time(0) + second * UNIT;
            compaction.rise = compaction.rise.saturating_add_signed(change(second));
            let is_due = compaction.start_time(10, now, UNIT).is_some_and(|start| start <= now);
            if is_due {
                compaction.begin(1, now, UNIT);
                compaction.order = None;
                compaction.ended = Some(now);
            }
            is_due
        };
        (0..seconds).filter(begins).collect()
    }

    #[test]
    fn compaction_waits_for_deletes_to_stop_and_is_called_off_if_they_empty_the_slabs() {
        assert_eq!(starts(100, |second| if second < 5 { 10 } else { 0 }), [5]);
        assert_eq!(starts(100, |second| if second % 2 == 0 { 50 } else { -50 }), [0; 0]);
        assert_eq!(starts(100, |second| i64::from(second < 9)), [0; 0]);
    }

    #[test]
    fn a_workload_that_keeps_leaving_sparse_slabs_is_compacted_ever_more_seldom() {
        let starts = starts(4000, |second| if second % 2 == 0 { 1 } else { 0 });
        let gaps: Vec<u32> = starts.windows(2).map(|pair| pair[1] - pair[0]).collect();
        assert!(gaps.is_sorted() && gaps.last() == Some(&LONGEST_REST), "{gaps:?}");
    }
}
