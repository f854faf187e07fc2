//! The stretches of keys that a transaction has scanned, and in which it has since written every
//! record that is stored. A later scan has nothing to read there. Without this, taking the first row
//! again and again would read all the deleted rows each time.

use std::collections::BTreeMap;
use std::ops::Bound;

use crate::TableId;

/// From the lowest key of each stretch to the key above it, if any. No two stretches touch.
#[derive(Default)]
pub(super) struct Covered(BTreeMap<(TableId, Vec<u8>), Option<Vec<u8>>>);

/// From `low` up to, and not including, `high`.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Stretch {
    pub(super) low: Vec<u8>,
    pub(super) high: Option<Vec<u8>>,
}

impl Stretch {
    fn reaches(&self, key: &[u8]) -> bool {
        self.high.as_deref().is_none_or(|high| key <= high)
    }
}

impl Covered {
    #[inline]
    pub(super) fn clear(&mut self) {
        if !self.0.is_empty() {
            self.0.clear();
        }
    }

    /// The last stretch of `table` that begins no later than `bound` allows.
    fn last(&self, table: TableId, bound: Bound<&[u8]>) -> Option<Stretch> {
        if self.0.is_empty() {
            return None;
        }
        let end = match bound.map(|key| (table, key.to_vec())) {
            Bound::Unbounded => table
                .0
                .checked_add(1)
                .map_or(Bound::Unbounded, |next| Bound::Excluded((TableId(next), Vec::new()))),
            end => end,
        };
        let ((of, low), high) = self.0.range((Bound::Unbounded, end)).next_back()?;
        (*of == table).then(|| Stretch { low: low.clone(), high: high.clone() })
    }

    /// The stretch that has `key`.
    pub(super) fn at(&self, table: TableId, key: &[u8]) -> Option<Stretch> {
        let has_key = |stretch: &Stretch| stretch.high.as_deref().is_none_or(|high| key < high);
        self.last(table, Bound::Included(key)).filter(has_key)
    }

    /// The stretch that has the keys just below `key`, or the highest keys.
    pub(super) fn before(&self, table: TableId, key: Option<&[u8]>) -> Option<Stretch> {
        let last = self.last(table, key.map_or(Bound::Unbounded, Bound::Excluded))?;
        key.map_or(last.high.is_none(), |key| last.reaches(key)).then_some(last)
    }

    /// Adds a stretch, and joins it to those that it touches.
    pub(super) fn add(&mut self, table: TableId, mut new: Stretch) {
        while let Some(old) =
            self.last(table, new.high.as_deref().map_or(Bound::Unbounded, Bound::Included))
            && old.reaches(&new.low)
        {
            self.0.remove(&(table, old.low.clone()));
            new.low = new.low.min(old.low);
            new.high = new.high.zip(old.high).map(|(new, old)| new.max(old));
        }
        self.0.insert((table, new.low), new.high);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stretches_cover_just_the_keys_that_were_added_and_are_as_long_as_can_be() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut covered = Covered::default();
            // The last key stands for all from there on.
            let mut model = [[false; 17]; 3];
            for _ in 0..8 {
                let table = rng.usize(..3);
                let low = rng.u8(..16);
                let high = rng.u8(low + 1..=17.min(low + 5));
                model[table][low.into()..high.into()].fill(true);
                let high = (high < 17).then(|| vec![high]);
                covered.add(TableId(table as u32), Stretch { low: vec![low], high });
            }
            for (table, model) in (0..).map(TableId).zip(model) {
                for key in 0..17u8 {
                    let expected = model[usize::from(key)].then(|| {
                        let is_gap = |&other: &u8| !model[usize::from(other)];
                        let low = (0..key).rfind(is_gap).map_or(0, |gap| gap + 1);
                        Stretch {
                            low: vec![low],
                            high: (key..17).find(is_gap).map(|gap| vec![gap]),
                        }
                    });
                    assert_eq!(covered.at(table, &[key]), expected);
                    let above = [key + 1];
                    assert_eq!(covered.before(table, (key < 16).then_some(&above[..])), expected);
                }
            }
        }
    }
}
