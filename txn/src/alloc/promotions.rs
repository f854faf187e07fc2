//! Putting a few objects in slots of a larger class, so that theirs needs one slab less.
//!
//! A value that shrinks keeps its slot. So a full cluster can hold rows of a class that has no slab, and
//! to load the same rows into the same memory, some must again take larger slots than they need.

use super::Demand;
use crate::address::Class;
use crate::layout::Layout;

/// For so many more objects of a class, the class of their slots.
#[derive(Clone, Copy, Debug)]
struct Promotion {
    from: Class,
    to: Class,
    count: usize,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Promotions(Vec<Promotion>);

impl Promotions {
    /// Those with which the objects of `rows` and the `others`, which keep their classes, take the fewest
    /// slabs. A class does without its last slab if what that would hold fits in those of larger ones.
    pub(crate) fn plan(layout: &Layout, rows: &Demand, others: &Demand) -> Promotions {
        let mut promotions = Vec::new();
        // The free slots in the last slabs of the larger classes.
        let mut spare = Vec::<(Class, usize)>::new();
        for from in (0..=layout.largest.0).rev().map(Class) {
            let at = usize::from(from.0);
            let mut last = (rows[at] + others[at]) % layout.slots(from);
            if last > rows[at].min(spare.iter().map(|(_, free)| free).sum()) {
                spare.push((from, layout.slots(from) - last));
                continue;
            }
            for (to, free) in spare.iter_mut().rev() {
                let count = last.min(*free);
                promotions.extend((count > 0).then_some(Promotion { from, to: *to, count }));
                *free -= count;
                last -= count;
            }
        }
        Promotions(promotions)
    }

    /// The class of slot for the next object of a row, which needs `class`.
    #[inline]
    pub(crate) fn next(&mut self, class: Class) -> Class {
        let promotion = self.0.iter_mut().find(|it| it.from == class && it.count > 0);
        promotion.map_or(class, |promotion| {
            promotion.count -= 1;
            promotion.to
        })
    }
}
