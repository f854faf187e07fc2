//! Latencies, in buckets that are at most 1/64 wide, so that shared memory can hold the counts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

const PRECISION_BITS: u32 = 6;
/// About 18 minutes.
const MAX_NS: u64 = (1 << 40) - 1;
pub const BUCKETS: usize = bucket(MAX_NS) + 1;

/// The bucket of a latency.
#[inline]
pub const fn bucket(ns: u64) -> usize {
    let ns = if ns < MAX_NS { ns } else { MAX_NS };
    let shift = (ns | 1 << PRECISION_BITS).ilog2() - PRECISION_BITS;
    ((shift << PRECISION_BITS) as u64 + (ns >> shift)) as usize
}

fn middle_ns(bucket: usize) -> u64 {
    let shift = (bucket >> PRECISION_BITS).saturating_sub(1);
    (((bucket - (shift << PRECISION_BITS)) as u64) << shift) + (1 << shift) / 2
}

/// How many latencies fell into each bucket, by the bucket's middle in nanoseconds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<(u64, u64)>", into = "Vec<(u64, u64)>")]
pub struct Histogram(BTreeMap<u64, u64>);

impl From<Vec<(u64, u64)>> for Histogram {
    fn from(pairs: Vec<(u64, u64)>) -> Histogram {
        Histogram(pairs.into_iter().collect())
    }
}

impl From<Histogram> for Vec<(u64, u64)> {
    fn from(histogram: Histogram) -> Self {
        histogram.0.into_iter().collect()
    }
}

impl Histogram {
    /// From the count of each bucket in turn.
    pub fn of(counts: impl IntoIterator<Item = u64>) -> Histogram {
        let used = counts.into_iter().enumerate().filter(|&(_, count)| count > 0);
        Histogram(used.map(|(bucket, count)| (middle_ns(bucket), count)).collect())
    }

    pub fn absorb(&mut self, other: &Histogram) {
        other.0.iter().for_each(|(&ns, count)| *self.0.entry(ns).or_default() += count);
    }

    /// Each latency in microseconds, with the share of all that took no longer.
    pub fn cumulative(&self) -> impl Iterator<Item = (f64, f64)> {
        let (total, mut seen) = (self.0.values().sum::<u64>() as f64, 0);
        self.0.iter().map(move |(&ns, count)| {
            seen += count;
            (ns as f64 / 1e3, seen as f64 / total)
        })
    }

    /// The microseconds within which `share` of the latencies lie, or 0 if there are none.
    pub fn quantile_us(&self, share: f64) -> f64 {
        self.cumulative().find(|&(_, within)| within >= share).map_or(0.0, |(us, _)| us)
    }
}

/// The middle value, or 0 if there is none.
pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    let middle = |index: usize| values.get(index / 2).copied().unwrap_or(0.0);
    middle(values.len().saturating_sub(1)).midpoint(middle(values.len()))
}

/// The least value and the most, or zeros if there is none.
pub fn range(values: impl Iterator<Item = f64>) -> (f64, f64) {
    let ends = values.map(|value| (value, value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    ends.unwrap_or_default()
}

#[test]
fn quantiles_are_within_one_percent_at_every_magnitude() {
    for unit_ns in [1, 37, 1000, 123_456_789] {
        let mut counts = vec![0; BUCKETS];
        (1..=1000).for_each(|step| counts[bucket(step * unit_ns)] += 1);
        let histogram = Histogram::of(counts);
        for share in [0.001, 0.5, 0.99, 1.0] {
            let ratio = histogram.quantile_us(share) / (share * unit_ns as f64);
            assert!((0.99..1.01).contains(&ratio), "{unit_ns} at {share}: {ratio}");
        }
    }
}
