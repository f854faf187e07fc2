//! Finding a slab with room, by reading descriptors a window at a time.

use std::collections::BTreeSet;
use std::ops::Range;

use super::{Bitmap, Layout, OpenSlab, Slab, SlabId};
use crate::address::Class;
use crate::object;
use crate::tx::{Setback, Transaction};
use crate::{Conflict, Error, Result, Tx};

/// Descriptors in one READ.
pub(super) const WINDOW: u64 = 64;
/// Windows in one round, at most.
const WINDOWS_AT_ONCE: usize = 32;

/// Where a process looks for slabs, and which it has.
#[derive(Default)]
pub(crate) struct Search {
    open: BTreeSet<SlabId>,
    /// The window within each partition that last had room. Filling partitions from the front, and
    /// all alike, spreads the load and leaves the rest of the memory untouched.
    row: u64,
    partition: Option<u32>,
    /// One bit for each class of which a slab has been opened.
    classes: u64,
}

impl Search {
    /// Returns false if the slab is open already.
    pub(super) fn open(&mut self, id: SlabId) -> bool {
        self.open.insert(id)
    }

    pub(super) fn close(&mut self, id: SlabId) {
        self.open.remove(&id);
    }
}

/// How good a slab is to allocate from, worst first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Appeal {
    /// Nearly full, or another transaction of this process is using it.
    LastResort,
    /// Filled from the front, so another process is probably still filling it.
    Busy,
    Blank,
    /// Deletes have made room in it.
    Reusable,
}

impl Transaction {
    /// The descriptors of `windows`, but for any that a commit is writing. This is no transactional
    /// read: only a latched descriptor can be relied on.
    pub(super) async fn read_slabs(
        &mut self,
        windows: &[Range<u64>],
    ) -> Result<Vec<(SlabId, Slab)>> {
        let size = Layout::DESCRIPTOR.bytes();
        let mut reads = Vec::new();
        for window in windows {
            let first = self.net.session.layout.descriptor(SlabId(window.start));
            reads.push(self.net.read_part(first, window.clone().count() * size));
        }
        self.net.round().await?;
        let objects = reads.into_iter().flat_map(|read| self.net.batch().bytes(read).chunks(size));
        let ids = windows.iter().cloned().flatten().map(SlabId);
        Ok(ids
            .zip(objects)
            .filter_map(|(id, object)| Some((id, Slab::parse(object::payload(object)?)?)))
            .collect())
    }

    /// Every descriptor, as [`Transaction::read_slabs`] reads them.
    pub(crate) async fn survey(&mut self, mut visit: impl FnMut(SlabId, Slab)) -> Result<()> {
        let session = self.net.session.clone();
        for &partition in session.placement.partitions() {
            let slabs = self.read_slabs(&[session.layout.slabs(partition)]).await?;
            slabs.into_iter().for_each(|(id, slab)| visit(id, slab));
        }
        Ok(())
    }

    pub(super) async fn find_slab(&mut self, class: Class) -> Result<OpenSlab, Setback> {
        let session = self.net.session.clone();
        let placed = session.placement.partitions();
        let partitions = placed.len() as u32;
        let rows = session.layout.slab_count().div_ceil(WINDOW);
        let window = |row: u64, partition: u32| {
            let slabs = session.layout.slabs(placed[(partition % partitions) as usize]);
            let start = slabs.start + row % rows * WINDOW;
            start..slabs.end.min(start + WINDOW)
        };
        let (row, first) = {
            let search = &mut *session.search.lock();
            let partition = search.partition.get_or_insert_with(|| self.net.rng.u32(..partitions));
            *partition = (*partition + 1) % partitions;
            (search.row, *partition)
        };
        let mut order =
            (row..row + rows).flat_map(|row| (first..first + partitions).map(move |p| (row, p)));
        // One look back finds the room that other processes' deletes have made.
        let mut windows = vec![window(self.net.rng.u64(..=row), self.net.rng.u32(..partitions))];
        let (mut last_resort, mut at_once) = (None, 1);

        while let Some((row, partition)) = order.next() {
            windows.push(window(row, partition));
            windows.extend(order.by_ref().take(at_once - 1).map(|(row, p)| window(row, p)));
            let mut slabs = self.read_slabs(&std::mem::take(&mut windows)).await?;
            while let Some((appeal, id, used)) = self.pick(&mut slabs, class) {
                if appeal == Appeal::LastResort {
                    last_resort = last_resort.or(Some(OpenSlab::new(id, class, used)));
                    break;
                }
                // Opening comes last, so that no cancellation leaves a slab open with no user.
                let has_class = appeal != Appeal::Blank || self.assign(id, class).await?;
                if has_class && session.search.lock().open(id) {
                    let search = &mut *session.search.lock();
                    (search.row, search.classes) = (row % rows, search.classes | 1 << class.0);
                    return Ok(OpenSlab::new(id, class, used));
                }
            }
            at_once = WINDOWS_AT_ONCE.min(2 * at_once);
        }
        last_resort.ok_or(Setback::NoRoom(class))
    }

    /// Takes one of the most appealing of `slabs` out of them.
    fn pick(
        &mut self,
        slabs: &mut Vec<(SlabId, Slab)>,
        class: Class,
    ) -> Option<(Appeal, SlabId, Bitmap)> {
        let slots = self.net.session.layout.slots(class);
        let search = self.net.session.search.lock();
        let judge = |id: SlabId, slab: &Slab| match *slab {
            Slab::Blank => Some((Appeal::Blank, Bitmap::default())),
            Slab::Holding(holds, used) if holds == class && used.count() < slots => {
                // A short-lived process takes up where the last left off, rather than start a slab.
                let is_first = search.classes & 1 << class.0 == 0;
                let appeal = match used.count() {
                    _ if self.work.open.iter().any(|open| open.id == id) => return None,
                    count if search.open.contains(&id) || count > slots * 3 / 4 => {
                        Appeal::LastResort
                    }
                    count if count > 0 && used.first_clear(0) == count && !is_first => Appeal::Busy,
                    _ => Appeal::Reusable,
                };
                Some((appeal, used))
            }
            _ => None,
        };
        let start = self.net.rng.usize(..slabs.len().max(1));
        let candidates = (start..slabs.len())
            .chain(0..start)
            .filter_map(|at| Some((at, judge(slabs[at].0, &slabs[at].1)?)));
        let (at, (appeal, used)) =
            candidates.reduce(|best, next| if next.1.0 > best.1.0 { next } else { best })?;
        Some((appeal, slabs.swap_remove(at).0, used))
    }

    /// Gives a blank slab a class, in a transaction of its own: no slot may be latched until it is
    /// certain where the slots are. Returns false if another got there first.
    async fn assign(&mut self, id: SlabId, class: Class) -> Result<bool> {
        let mut tx = Tx::begin_nested(&self.net.engine).await?;
        if tx.net.session.author != self.net.session.author {
            return Err(Conflict::Reconfigured.into());
        }
        let assigned =
            tx.rewrite_slab(id, Slab::Blank, Slab::Holding(class, Bitmap::default())).await;
        self.net.adopt(&mut tx.net);
        assigned
    }

    /// Latches a descriptor, and says whether it is as `expected`. It is not if it is latched, or
    /// if its partition has been given back since it was seen.
    pub(super) async fn hold_slab(&mut self, id: SlabId, expected: Slab) -> Result<bool> {
        let descriptor = self.net.session.layout.descriptor(id);
        if !self.net.session.placement.contains(descriptor) {
            return Ok(false);
        }
        match self.hold(vec![descriptor]).await {
            Ok(()) => Ok(self.held_slab(descriptor)? == expected),
            Err(Setback::Busy(_)) => Ok(false),
            Err(setback) => Err(Error::from(setback)),
        }
    }

    /// Commits a new descriptor and nothing else, if the old one is as `expected`.
    pub(super) async fn rewrite_slab(
        &mut self,
        id: SlabId,
        expected: Slab,
        new: Slab,
    ) -> Result<bool> {
        if !self.hold_slab(id, expected).await? {
            return Ok(false);
        }
        self.work.slabs.insert(id, new);
        match self.log().await {
            // Whichever it is, the caller's own transaction has not begun to log.
            Err(Error::UnknownOutcome(reason)) => Err(Error::Unavailable(reason)),
            logged => logged.map(|()| true),
        }
    }
}
