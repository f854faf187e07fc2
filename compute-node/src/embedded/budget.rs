//! How much of its process's memory an embedded cluster takes, and when.
//!
//! The room that the tightest limit leaves is shared out once, at the start: most for the region, and a
//! *margin* for the heap. The region is mapped a step at a time, and a step is refused if the program has
//! meanwhile taken so much that the heap would run out. So it is a commit that fails, not an allocation.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::{fmt, io};

use pandora_control::{Frame, Geometry};
use pandora_memory_node::OwnRegion;
use pandora_recovery::Supply;
use pandora_soft_rdma::shm::{self, LocalRegion, Mapping};
use pandora_soft_rdma::{Room, limit_malloc_arenas, trim_heap};
use parking_lot::Mutex;

const MIB: u64 = 1 << 20;
/// The size of a region that keeps nothing on disk, unless it is given. None has larger logs than this one.
const USUAL_BYTES: u64 = 1 << 30;
/// A region that is as large as its host still has small partitions, unless they would be more than this.
const MAX_PARTITIONS: u64 = 8192;
/// What a commit of the largest value takes on its way to the disk, or back, however small the buffers.
const FIXED_HEAP_BYTES: u64 = 32 * MIB;
/// The smallest logs, and two partitions.
const LEAST_SHARE_BYTES: u64 = 8 * MIB;
/// A spill slot that takes a transaction of the full size.
const AMPLE_SPILL_BYTES: u64 = 16 * MIB;
/// For the threads of the cluster, its members and its archive.
const STACKS_BYTES: u64 = 16 * MIB;
/// Growth leaves half of the margin free, or this much.
const MOST_KEPT_FREE_BYTES: u64 = 128 * MIB;
/// A step adds a quarter to the partitions, and no less than this. Each takes a barrier.
const LEAST_STEP_BYTES: u64 = 16 * MIB;

/// How many clusters have ended and left the stacks of their threads, which glibc keeps for the next.
static CLOSED: AtomicUsize = AtomicUsize::new(0);
/// The most that a load has been allowed in this process.
static MOST_LOADED_BYTES: AtomicU64 = AtomicU64::new(0);

/// How large a region is to be.
#[derive(Clone, Copy)]
pub(super) enum Size {
    Given(u64),
    /// [`USUAL_BYTES`], if there is room for that.
    Usual,
    Largest,
    /// The same for data that is loaded, and then only read.
    Loaded,
}

/// Whether other processes can map a region.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sharing {
    Private,
    Shared,
}

/// The memory of one embedded cluster.
pub(super) struct Budget {
    pub(super) geometry: Geometry,
    /// What the region may grow to, and what it may in a load.
    ceiling_bytes: u64,
    load_ceiling_bytes: u64,
    margin_bytes: u64,
    /// The limit that has set the ceilings, if one has.
    limit: Option<Room>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// How much of the region may be used.
    bytes: u64,
    /// That of a private region. A shared one is mapped whole, and takes memory as it is touched.
    mapping: Option<Mapping>,
    /// What last kept it from taking another step. A load that fails frees its buffers, so the next step may
    /// be granted before the load's error has been worded.
    limit_met: Option<String>,
    is_at_limit: bool,
}

impl State {
    /// Takes the limit that stands in the way after a step, if one does.
    fn note(&mut self, limit: Option<String>) {
        if let (Some(limit), false) = (&limit, self.is_at_limit) {
            tracing::warn!("the database can grow no further: {limit}");
        }
        self.is_at_limit = limit.is_some();
        self.limit_met = limit.or(self.limit_met.take());
    }
}

impl Budget {
    pub(super) fn new(size: Size) -> io::Result<Budget> {
        limit_malloc_arenas();
        let inherits_stacks = CLOSED.fetch_update(Relaxed, Relaxed, |n| n.checked_sub(1)).is_ok();
        let stacks_bytes = if inherits_stacks { STACKS_BYTES / 8 } else { STACKS_BYTES };
        let mut room = Room::now(stacks_bytes);
        if room.is_some_and(|room| room.bytes < USUAL_BYTES) {
            // What an earlier handle has freed must not keep its folder from opening again.
            trim_heap();
            room = Room::now(stacks_bytes);
        }
        let room_bytes = room.map_or(4 * USUAL_BYTES, |room| room.bytes) / MIB * MIB;
        let margin_bytes = (room_bytes / 4)
            .max(FIXED_HEAP_BYTES + room_bytes / 8)
            .min(room_bytes / 8 * 5)
            .min(room_bytes.saturating_sub(LEAST_SHARE_BYTES));
        let share_bytes = room_bytes - margin_bytes;
        let load_share_bytes = share_bytes + margin_bytes / 8 * 3;
        // The heap of an earlier handle still counts against a limit, though the next will use it again.
        let earlier_bytes = MOST_LOADED_BYTES.fetch_max(load_share_bytes, Relaxed);
        let load_share_bytes = load_share_bytes.max(earlier_bytes.min(room_bytes));
        let (needed_bytes, ceiling_bytes, load_ceiling_bytes) = match size {
            Size::Given(bytes) => (bytes, bytes, bytes),
            Size::Usual => (Geometry::MIN_REGION_BYTES, share_bytes.min(USUAL_BYTES), 0),
            Size::Largest => (Geometry::MIN_REGION_BYTES, share_bytes, load_share_bytes),
            Size::Loaded => (Geometry::MIN_REGION_BYTES, load_share_bytes, 0),
        };
        if needed_bytes < Geometry::MIN_REGION_BYTES {
            let least_mib = Geometry::MIN_REGION_BYTES / MIB;
            return Err(io::Error::other(format!(
                "{needed_bytes} bytes are too few for a database; raise `embedded_bytes` to {least_mib} MiB or more"
            )));
        }
        if let Some(room) = room.filter(|room| room.bytes < needed_bytes) {
            let mib = needed_bytes.div_ceil(MIB);
            return Err(io::Error::other(format!("the database needs {mib} MiB, and {room}")));
        }
        let limit = room.filter(|_| [share_bytes, load_share_bytes].contains(&ceiling_bytes));
        Ok(Budget {
            geometry: geometry(ceiling_bytes, limit.is_some()),
            ceiling_bytes,
            load_ceiling_bytes: load_ceiling_bytes.max(ceiling_bytes),
            margin_bytes,
            limit,
            state: Mutex::default(),
        })
    }

    /// The most for the program's cache.
    pub(super) fn cache_bytes(&self) -> usize {
        (self.margin_bytes.saturating_sub(FIXED_HEAP_BYTES) / 3).max(MIB) as usize
    }

    /// The most that may wait for the disk. The archive has several copies of it, in buffers that double.
    pub(super) fn backlog_bytes(&self) -> usize {
        (self.margin_bytes.saturating_sub(FIXED_HEAP_BYTES) / 16).max(MIB / 2) as usize
    }

    /// Makes the region, with its logs and its first partitions, in place of any earlier one.
    pub(super) fn new_region(&self, sharing: Sharing) -> io::Result<OwnRegion> {
        let mut state = self.state.lock();
        state.mapping = None;
        let first = self.frames_in_step(0).min(self.geometry.frames(self.ceiling_bytes));
        state.bytes = self.bytes_with(first);
        if sharing == Sharing::Shared {
            return shm::Region::with_lifeline(self.load_ceiling_bytes).map(OwnRegion::Shared);
        }
        let (region, mapping) = LocalRegion::new(state.bytes)?;
        state.mapping = Some(mapping);
        Ok(OwnRegion::Private(region))
    }

    /// See [`Mapping::mend_huge_page`].
    pub(super) fn mend_huge_page(&self, offset: u64) -> Option<u64> {
        self.state.lock().mapping.as_ref()?.mend_huge_page(offset)
    }

    /// The limit that has last kept the region from growing, if it has met one.
    pub(super) fn limit_met(&self) -> Option<String> {
        self.state.lock().limit_met.clone()
    }

    fn bytes_with(&self, frames: u32) -> u64 {
        self.geometry.frame(Frame(frames)).start
    }

    fn frames_in_step(&self, frames: u32) -> u32 {
        let least_bytes = LEAST_STEP_BYTES.min(self.ceiling_bytes / 4);
        (frames / 4).max(least_bytes.div_ceil(self.geometry.partition_bytes) as u32)
    }

    /// Takes a step, or as much of one as there is room for.
    fn extend(&self, state: &mut State, is_loading: bool) -> Result<(), String> {
        let old_bytes = state.bytes;
        let frames = self.geometry.frames(old_bytes);
        let usual =
            self.geometry.frames(self.ceiling_bytes).min(frames + self.frames_in_step(frames));
        // What a load takes from the margin is filled afterwards, and the next load needs it too.
        let least = frames + frames.div_ceil(128);
        let mut bytes = self.bytes_with(usual.max(least)).min(self.ceiling_bytes(is_loading));
        if let Some(room) = Room::now(0) {
            let kept_free_bytes = MOST_KEPT_FREE_BYTES.min(self.margin_bytes / 2);
            let kept_free_bytes = if is_loading { kept_free_bytes / 2 } else { kept_free_bytes };
            bytes = bytes.min(old_bytes + room.bytes.saturating_sub(kept_free_bytes));
            if self.geometry.frames(bytes) <= frames {
                return Err(room.to_string());
            }
        }
        let bytes = self.bytes_with(self.geometry.frames(bytes));
        if let Some(mapping) = &mut state.mapping {
            mapping.extend(bytes).map_err(|error| error.to_string())?;
            // A cluster grows only when its partitions are full, so huge pages now waste little.
            mapping.use_huge_pages(self.bytes_with(0)..old_bytes);
        }
        state.bytes = bytes;
        Ok(())
    }
}

/// Under a limit the logs are small. They would take room from the data, and all that they hold goes
/// through the archive's heap at once.
fn geometry(ceiling_bytes: u64, is_limited: bool) -> Geometry {
    let usual = Geometry::for_region(ceiling_bytes.min(USUAL_BYTES));
    let small = if is_limited { Geometry::for_region(ceiling_bytes / 4) } else { usual };
    Geometry {
        log_bytes: small.log_bytes,
        spill_bytes: small.spill_bytes.max(usual.spill_bytes.min(AMPLE_SPILL_BYTES)),
        partition_bytes: usual
            .partition_bytes
            .max((ceiling_bytes / MAX_PARTITIONS).next_power_of_two()),
        ..usual
    }
}

impl Supply for Budget {
    fn bytes(&self) -> u64 {
        self.state.lock().bytes
    }

    fn ceiling_bytes(&self, is_loading: bool) -> u64 {
        if is_loading { self.load_ceiling_bytes } else { self.ceiling_bytes }
    }

    fn grow(&self, is_loading: bool) -> bool {
        let mut state = self.state.lock();
        let refusal = self.extend(&mut state, is_loading).err();
        let has_grown = refusal.is_none();
        let is_at_ceiling =
            state.bytes + self.geometry.partition_bytes > self.ceiling_bytes(is_loading);
        let limit = refusal.or(self.limit.filter(|_| is_at_ceiling).map(|room| room.to_string()));
        state.note(limit);
        has_grown
    }
}

impl Drop for Budget {
    fn drop(&mut self) {
        CLOSED.fetch_add(1, Relaxed);
    }
}

impl fmt::Debug for Budget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Budget").field("ceiling_bytes", &self.ceiling_bytes).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_is_still_named_after_a_later_step_is_granted() {
        let budget = Budget::new(Size::Usual).unwrap();
        let _region = budget.new_region(Sharing::Private).unwrap();
        budget.state.lock().note(Some("ulimit -d".into()));
        assert!(budget.grow(false));
        assert_eq!(budget.limit_met().as_deref(), Some("ulimit -d"));
    }
}
