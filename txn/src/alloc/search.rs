//! Finding a slab with room, by reading descriptors a window at a time.

use super::descriptors::{self, Seen};
use super::pass::Pass;
use super::pool::OpenSlab;
use super::{Bitmap, Slab};
use crate::address::Class;
use crate::coordinator::{Coordinator, SystemTx};
use crate::layout::SlabId;
use crate::setback::Setback;
use crate::{Conflict, Result};

/// Each time that so many more searches in a row have ended at a blank slab, a process remembers one more
/// from the next. It thus searches less as the data grows, and soon notices when deletes have made room.
const BLANKS_PER_EXTRA: usize = 8;
const MOST_EXTRA_BLANKS: usize = 15;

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

/// Tells whether a slab is in a partition that the rebuilder is emptying, as far as is known now.
pub(super) fn is_evacuating(coordinator: &Coordinator) -> impl Fn(SlabId) -> bool + use<> {
    let partitions = coordinator.membership().advice.evacuating.iter();
    let slabs = Vec::from_iter(partitions.map(|&id| coordinator.layout().slabs(id)));
    move |id| slabs.iter().any(|slabs| slabs.contains(&id.0))
}

/// Opens a slab of `class` that has room and is within `scope`, unless it `is_excluded`.
pub(super) async fn find_slab(
    coordinator: &mut Coordinator,
    class: Class,
    scope: Scope,
    is_excluded: impl Fn(SlabId) -> bool,
) -> Result<OpenSlab, Setback> {
    let empty = Slab::Holding(class, Bitmap::default());
    let next_blank =
        |coordinator: &Coordinator| coordinator.session().slabs.search.lock().blanks.pop();
    if scope == Scope::Any
        && let Some(id) = next_blank(coordinator).filter(|&id| !is_excluded(id))
        && assign(coordinator, id, Slab::Blank, empty).await?
        && coordinator.session().slabs.search.lock().open.insert(id)
    {
        return Ok(OpenSlab::new(id, class, Bitmap::default()));
    }

    let mut pass = Pass::begin(coordinator);
    let mut last_resort = None;
    while let Some(mut slabs) = pass.next(coordinator).await? {
        slabs.retain(|seen| scope.includes(&seen.slab) && !is_excluded(seen.id));
        while let Some((appeal, slab)) = take_best(coordinator, &mut slabs, class) {
            if appeal == Appeal::LastResort {
                last_resort.get_or_insert(slab);
                break;
            }
            // No slot may be latched until it is certain where the slots are.
            if appeal == Appeal::Blank && !assign(coordinator, slab.id, Slab::Blank, empty).await? {
                continue;
            }
            // Opening comes last, so that no cancellation leaves a slab open with no user.
            let mut search = coordinator.session().slabs.search.lock();
            if search.open.insert(slab.id) {
                search.classes |= 1 << class.0;
                search.has_clashed &= appeal != Appeal::Blank;
                search.blanks_opened =
                    if appeal == Appeal::Blank { search.blanks_opened + 1 } else { 0 };
                let extra = MOST_EXTRA_BLANKS.min(search.blanks_opened / BLANKS_PER_EXTRA);
                let blanks = slabs.iter().rev().filter(|seen| seen.slab == Slab::Blank);
                search.blanks = blanks.map(|seen| seen.id).take(extra).collect();
                drop(search);
                pass.note_success();
                return Ok(slab);
            }
        }
    }
    last_resort.ok_or(Setback::NoRoom(class))
}

/// Opens the slabs that are partly filled, once in an epoch. A search prefers a blank one to those, so a
/// lane that allocates alone now fills each slab before it begins the next.
pub(crate) async fn open_begun_slabs(coordinator: &mut Coordinator) -> Result<()> {
    let session = coordinator.session().clone();
    if session.slabs.search.lock().has_opened_begun {
        return Ok(());
    }
    let mut begun = Vec::new();
    let note = |Seen { id, slab, .. }| match slab {
        Slab::Holding(class, used) if (1..session.layout.slots(class)).contains(&used.count()) => {
            begun.push(OpenSlab::new(id, class, used));
        }
        _ => {}
    };
    descriptors::survey(coordinator, note).await?;
    begun.into_iter().for_each(|slab| session.slabs.adopt(coordinator.lane(), slab));
    session.slabs.search.lock().has_opened_begun = true;
    Ok(())
}

/// Takes one of the most appealing of `slabs` out of them.
fn take_best(
    coordinator: &mut Coordinator,
    slabs: &mut Vec<Seen>,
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
            // In a crowd, others have just opened it, or are going for it too.
            _ if search.has_clashed => Some(Appeal::Busy),
            count if count > 0 && used.first_clear(0) == count && !is_first => Some(Appeal::Busy),
            _ => Some(Appeal::Reusable),
        },
        Slab::Holding(..) | Slab::Retired(_) | Slab::Images { .. } => None,
    };
    let order = (start..slabs.len()).chain(0..start);
    let candidates = order.filter_map(|at| Some((at, judge(slabs[at].id, &slabs[at].slab)?)));
    let (at, appeal) = candidates.reduce(|best, next| if next.1 > best.1 { next } else { best })?;
    let Seen { id, slab, .. } = slabs.swap_remove(at);
    let used = if let Slab::Holding(_, used) = slab { used } else { Bitmap::default() };
    Some((appeal, OpenSlab::new(id, class, used)))
}

/// Changes a descriptor from `old` to `new`, in a transaction of its own. Returns false if another got
/// there first.
pub(super) async fn assign(
    coordinator: &mut Coordinator,
    id: SlabId,
    old: Slab,
    new: Slab,
) -> Result<bool, Setback> {
    let mut tx = SystemTx::begin_nested(coordinator.engine()).await?;
    if tx.session().author != coordinator.session().author {
        return Err(Conflict::Reconfigured.into());
    }
    let assigned = descriptors::replace(&mut tx, &[(id, old)], new).await;
    coordinator.adopt_cost(&mut tx);
    Ok(!assigned?.is_empty())
}
