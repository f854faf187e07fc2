//! A set of positions in the address space.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// Ranges of positions, ascending. No two touch.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Extents(Vec<Range<u64>>);

impl Extents {
    /// Whether it has no position.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it has `position`.
    pub fn contains(&self, position: u64) -> bool {
        self.covers(&(position..position + 1))
    }

    /// Whether it has every position of `range`.
    pub fn covers(&self, range: &Range<u64>) -> bool {
        let at = self.0.partition_point(|ours| ours.end <= range.start);
        self.0.get(at).is_some_and(|ours| ours.start <= range.start && range.end <= ours.end)
    }

    /// Its ranges.
    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().cloned()
    }
}

impl FromIterator<Range<u64>> for Extents {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Extents {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, last| {
            let touches = next.start <= last.end;
            if touches {
                last.end = last.end.max(next.end);
            }
            touches
        });
        Extents(ranges)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_that_touch_are_joined_and_those_that_do_not_stay_apart() {
        let extents: Extents = [8..12, 0..2, 20..20, 2..4, 9..10, 11..14].into_iter().collect();
        assert_eq!(Vec::from_iter(extents.iter()), [0..4, 8..14]);
        let positions = Vec::from_iter((0..30).filter(|&position| extents.contains(position)));
        assert_eq!(positions, [0, 1, 2, 3, 8, 9, 10, 11, 12, 13]);
        assert!(extents.covers(&(1..4)));
        assert!(!extents.covers(&(3..9)));
    }
}
