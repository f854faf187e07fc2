//! Finding a slab with room, by reading descriptors a window at a time.

use super::descriptors::{self, WINDOW};
use super::pool::OpenSlab;
use super::{Bitmap, Slab};
use crate::address::Class;
use crate::coordinator::{Coordinator, SystemTx};
use crate::layout::SlabId;
use crate::setback::Setback;
use crate::{Conflict, Result};

/// Windows in one round, at most.
const WINDOWS_AT_ONCE: usize = 32;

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

/// Which slabs a search may open. A frugal transaction goes through these in order.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Scope {
    /// Those with something in them.
    #[default]
    InUse,
    /// Those that have a class already.
    Assigned,
    Any,
}

impl Scope {
    fn includes(self, slab: &Slab) -> bool {
        match self {
            Scope::InUse => !slab.is_empty(),
            Scope::Assigned => *slab != Slab::Blank,
            Scope::Any => true,
        }
    }

    pub(super) fn widened(self) -> Scope {
        if self == Scope::InUse { Scope::Assigned } else { Scope::Any }
    }
}

/// Opens a slab of `class` that has room and is within `scope`, unless it `is_excluded`.
///
/// The windows of all partitions form a grid: row `r` is the `r`th window of each. The search goes
/// row by row, from the one that last had room, and reads twice as many windows in each round.
pub(super) async fn find_slab(
    coordinator: &mut Coordinator,
    class: Class,
    scope: Scope,
    is_excluded: impl Fn(SlabId) -> bool,
) -> Result<OpenSlab, Setback> {
    let session = coordinator.session().clone();
    let placed = session.placement.partitions();
    let partitions = placed.len() as u32;
    let rows = session.layout.slab_count().div_ceil(WINDOW);
    let window = |row: u64, partition: u32| {
        let slabs = session.layout.slabs(placed[(partition % partitions) as usize]);
        let start = slabs.start + row % rows * WINDOW;
        start..slabs.end.min(start + WINDOW)
    };
    let (first_row, first_partition) = starting_point(coordinator, partitions);
    let mut order = (first_row..first_row + rows).flat_map(|row| {
        (first_partition..first_partition + partitions).map(move |partition| (row, partition))
    });
    // One look back finds the room that other processes' deletes have made.
    let earlier_row = coordinator.rng.u64(..=first_row);
    let mut windows = vec![window(earlier_row, coordinator.rng.u32(..partitions))];
    let mut last_resort = None;
    let mut at_once = 1;

    while let Some((row, partition)) = order.next() {
        windows.push(window(row, partition));
        windows.extend(order.by_ref().take(at_once - 1).map(|(row, p)| window(row, p)));
        let mut slabs = descriptors::read(coordinator, &std::mem::take(&mut windows)).await?;
        slabs.retain(|(id, slab)| scope.includes(slab) && !is_excluded(*id));
        while let Some((appeal, slab)) = take_best(coordinator, &mut slabs, class) {
            if appeal == Appeal::LastResort {
                last_resort.get_or_insert(slab);
                break;
            }
            if appeal == Appeal::Blank && !assign_class(coordinator, slab.id, class).await? {
                continue;
            }
            // Opening comes last, so that no cancellation leaves a slab open with no user.
            let mut search = session.slabs.search.lock();
            if search.open.insert(slab.id) {
                search.row = row % rows;
                search.classes |= 1 << class.0;
                return Ok(slab);
            }
        }
        at_once = WINDOWS_AT_ONCE.min(2 * at_once);
    }
    last_resort.ok_or(Setback::NoRoom(class))
}

/// The row and the partition to begin with. A process takes the partitions in turn, from a random one.
fn starting_point(coordinator: &mut Coordinator, partitions: u32) -> (u64, u32) {
    let session = coordinator.session().clone();
    let mut search = session.slabs.search.lock();
    let last = search.partition.unwrap_or_else(|| coordinator.rng.u32(..partitions));
    let partition = (last + 1) % partitions;
    search.partition = Some(partition);
    (search.row, partition)
}

/// Takes one of the most appealing of `slabs` out of them.
fn take_best(
    coordinator: &mut Coordinator,
    slabs: &mut Vec<(SlabId, Slab)>,
    class: Class,
) -> Option<(Appeal, OpenSlab)> {
    // Processes that search at the same time should not all pick the same.
    let start = coordinator.rng.usize(..slabs.len().max(1));
    let slots = coordinator.layout().slots(class);
    let search = coordinator.session().slabs.search.lock();
    // A short-lived process takes up where the last left off, rather than start a slab.
    let is_first = search.classes & 1 << class.0 == 0;
    let judge = |id: SlabId, slab: &Slab| match slab {
        Slab::Blank => Some(Appeal::Blank),
        Slab::Holding(holds, used) if *holds == class => match used.count() {
            count if count >= slots => None,
            count if count > slots * 3 / 4 || search.open.contains(&id) => Some(Appeal::LastResort),
            count if count > 0 && used.first_clear(0) == count && !is_first => Some(Appeal::Busy),
            _ => Some(Appeal::Reusable),
        },
        Slab::Holding(..) | Slab::Retired(_) => None,
    };
    let order = (start..slabs.len()).chain(0..start);
    let candidates = order.filter_map(|at| Some((at, judge(slabs[at].0, &slabs[at].1)?)));
    let (at, appeal) = candidates.reduce(|best, next| if next.1 > best.1 { next } else { best })?;
    let (id, slab) = slabs.swap_remove(at);
    let used = if let Slab::Holding(_, used) = slab { used } else { Bitmap::default() };
    Some((appeal, OpenSlab::new(id, class, used)))
}

/// Gives a blank slab a class, in a transaction of its own: no slot may be latched until it is
/// certain where the slots are. Returns false if another got there first.
async fn assign_class(coordinator: &mut Coordinator, id: SlabId, class: Class) -> Result<bool> {
    let mut tx = SystemTx::begin_nested(coordinator.engine()).await?;
    if tx.session().author != coordinator.session().author {
        return Err(Conflict::Reconfigured.into());
    }
    let empty = Slab::Holding(class, Bitmap::default());
    let assigned = descriptors::replace(&mut tx, &[(id, Slab::Blank)], empty).await;
    coordinator.adopt_cost(&mut tx);
    Ok(!assigned?.is_empty())
}
