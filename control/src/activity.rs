//! What members have been doing. It rides on their reports, and nothing but `status` and the metrics rests on it.

use std::ops::AddAssign;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// What one process has done in a *window*: the time between two of its heartbeats, a second or more apart.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Activity {
    /// The name of its program.
    pub program: String,
    /// Counts its windows, so that each is added to the totals once.
    pub window: u64,
    /// How long this one has lasted.
    pub length: Duration,
    /// What it has done in it.
    pub counts: Counts,
    /// The keys that its transactions have waited for most.
    pub hot_keys: Vec<HotKey>,
}

/// Counts of transactions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts {
    /// Those that have committed.
    pub commits: u64,
    /// Attempts that were aborted, for each of [`Counts::CAUSES`].
    pub conflicts: [u64; Counts::CAUSES.len()],
    /// An estimate of the calls that ended within each of [`Counts::LATENCIES_US`] and no lower one, and of the rest.
    pub latencies: [u64; Counts::LATENCIES_US.len() + 1],
    /// An estimate of the time that they all took.
    pub latency_ns: u64,
}

/// A key that transactions wait for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HotKey {
    /// The name of its table.
    pub table: String,
    /// The name of that table's key type.
    pub key_type: String,
    /// The key, as it is stored.
    pub key: Vec<u8>,
    /// How often at least one has waited for its latch, or has had to run again because it had changed.
    pub waits: u64,
}

impl Counts {
    /// The causes of conflicts.
    pub const CAUSES: [&str; 4] = ["latched", "changed", "phantom", "reconfigured"];
    /// The upper bounds of the buckets of latency.
    pub const LATENCIES_US: [u64; 15] = [
        1, 3, 10, 30, 100, 300, 1_000, 3_000, 10_000, 30_000, 100_000, 300_000, 1_000_000,
        3_000_000, 10_000_000,
    ];
}

impl AddAssign for Counts {
    /// The counts come from other processes, so no sum of them may panic.
    fn add_assign(&mut self, other: Counts) {
        let add = |(sum, count): (&mut u64, u64)| *sum = sum.wrapping_add(count);
        add((&mut self.commits, other.commits));
        self.conflicts.iter_mut().zip(other.conflicts).for_each(add);
        self.latencies.iter_mut().zip(other.latencies).for_each(add);
        add((&mut self.latency_ns, other.latency_ns));
    }
}

impl Activity {
    /// The rate of something that has happened `count` times in the window.
    pub fn per_s(&self, count: u64) -> f64 {
        if self.length.is_zero() { 0.0 } else { count as f64 / self.length.as_secs_f64() }
    }
}
