//! What a process remembers of slabs within one epoch.

use std::collections::{BTreeSet, VecDeque};

use parking_lot::Mutex;

use super::Bitmap;
use crate::address::Class;
use crate::engine::{Lane, PerLane};
use crate::layout::SlabId;

/// How many slabs of one class a lane adopts because its deletes have made room in them.
const ADOPTED_SLABS: usize = 16;

/// A slab that had room when it was last seen. Its class cannot change within the epoch.
pub(super) struct OpenSlab {
    pub(super) id: SlabId,
    pub(super) class: Class,
    /// As last seen. Only the latched descriptor can be relied on.
    pub(super) used: Bitmap,
    /// Slots below this have been proposed already.
    pub(super) next: usize,
}

impl OpenSlab {
    pub(super) fn new(id: SlabId, class: Class, used: Bitmap) -> OpenSlab {
        OpenSlab { id, class, used, next: 0 }
    }
}

/// The slabs that a process has open, and where it looks for more.
pub(crate) struct SlabPool {
    /// For each class, the open slabs that no transaction is using. The one returned longest ago is
    /// used first, since its descriptor is the least likely to be latched still.
    idle: PerLane<[VecDeque<OpenSlab>; Class::COUNT]>,
    pub(super) search: Mutex<Search>,
}

/// Where a process looks for slabs, and which it has.
#[derive(Default)]
pub(super) struct Search {
    /// The slabs that are idle in some lane, or in use by some transaction.
    pub(super) open: BTreeSet<SlabId>,
    /// The [stripe](super::pass) that last had room.
    pub(super) stripe: u64,
    /// Where within its stripes the last pass began.
    pub(super) turn: Option<u64>,
    /// One bit for each class of which a slab has been opened.
    pub(super) classes: u64,
    /// Whether it has had to leave a slab to another process, since it last opened a blank one.
    pub(super) has_clashed: bool,
    /// How many searches in a row have ended at a blank slab.
    pub(super) blanks_opened: usize,
    /// Slabs that the last search saw to be blank, for a process that is opening one after another.
    pub(super) blanks: Vec<SlabId>,
    /// Whether all the slabs that were partly filled have been opened.
    pub(super) has_opened_begun: bool,
}

impl SlabPool {
    pub(crate) fn new(lanes: usize) -> SlabPool {
        let idle = PerLane::new(lanes, || std::array::from_fn(|_| VecDeque::new()));
        SlabPool { idle, search: Mutex::default() }
    }

    pub(super) fn take(&self, lane: &Lane, class: Class) -> Option<OpenSlab> {
        self.idle.lock(lane)[usize::from(class.0)].pop_front()
    }

    pub(super) fn put_back(&self, lane: &Lane, slab: OpenSlab) {
        assert_eq!(slab.next, 0, "an idle slab has no proposals");
        self.idle.lock(lane)[usize::from(slab.class.0)].push_back(slab);
    }

    /// Opens a slab for the lane, unless it is open already or the lane has enough.
    pub(super) fn adopt(&self, lane: &Lane, slab: OpenSlab) {
        let idle = &mut self.idle.lock(lane)[usize::from(slab.class.0)];
        if idle.len() < ADOPTED_SLABS && self.search.lock().open.insert(slab.id) {
            idle.push_back(slab);
        }
    }

    /// Notes that nobody in this process has the slab any more.
    pub(super) fn close(&self, id: SlabId) {
        self.search.lock().open.remove(&id);
    }
}
