//! Reading, holding and rewriting the descriptors of slabs.

use std::ops::Range;
use std::pin::pin;

use pandora_rdma::Batch;

use super::Slab;
use crate::coordinator::{Coordinator, EntryWriter, SystemTx};
use crate::layout::{Layout, SlabId};
use crate::object::{self, Lineage};
use crate::setback::Setback;
use crate::{Error, Result};

/// Descriptors in one READ.
pub(super) const WINDOW: u64 = 64;

/// What a descriptor said.
#[derive(Clone, Copy)]
pub(crate) struct Seen {
    pub(crate) id: SlabId,
    pub(crate) slab: Slab,
    /// See [`Slab::is_pinned`].
    pub(crate) is_pinned: bool,
}

impl Seen {
    /// Whether the slab can be retired.
    pub(super) fn is_unused(&self) -> bool {
        self.slab.is_empty() && !self.is_pinned
    }
}

/// The descriptors of `windows`, but for any that a commit is writing. This is no transactional
/// read: only a held descriptor can be relied on.
pub(super) async fn read(
    coordinator: &mut Coordinator,
    windows: &[Range<u64>],
) -> Result<Vec<Seen>> {
    let size = Layout::DESCRIPTOR.bytes();
    let mut reads = Vec::new();
    for window in windows {
        let first = coordinator.layout().descriptor(SlabId(window.start));
        reads.push(coordinator.read_bytes(first, window.clone().count() * size));
    }
    coordinator.round().await?;
    let ids = windows.iter().cloned().flatten().map(SlabId);
    let objects = reads.into_iter().flat_map(|read| coordinator.bytes(read).chunks(size));
    let snapshots = &coordinator.membership().view.snapshots;
    let parse = |(id, object)| {
        let slab = Slab::parse(object::payload(object)?)?;
        Some(Seen { id, slab, is_pinned: slab.is_pinned(Lineage::of(object).epoch, snapshots) })
    };
    let mut seen = Vec::with_capacity(windows.len() * WINDOW as usize);
    seen.extend(ids.zip(objects).filter_map(parse));
    Ok(seen)
}

/// Shows `visit` every descriptor, as [`read`] reads them.
pub(crate) async fn survey(
    coordinator: &mut Coordinator,
    mut visit: impl FnMut(Seen),
) -> Result<()> {
    let session = coordinator.session().clone();
    for &partition in session.placement.partitions() {
        let slabs = read(coordinator, &[session.layout.slabs(partition)]).await?;
        slabs.into_iter().for_each(&mut visit);
    }
    Ok(())
}

/// What a held descriptor said when it was latched.
pub(super) fn held(coordinator: &Coordinator, id: SlabId) -> Result<Slab> {
    let address = coordinator.layout().descriptor(id);
    Slab::parse(coordinator.held().payload(address)).ok_or_else(|| {
        Error::Corrupt(format!("the object at {address:?} is not a slab's descriptor"))
    })
}

/// Whether the slab of a held descriptor can be retired.
pub(super) fn is_unused(coordinator: &Coordinator, id: SlabId) -> Result<bool> {
    let slab = held(coordinator, id)?;
    let (old, _) = coordinator.held().get(coordinator.layout().descriptor(id)).expect("it is held");
    let is_pinned = slab.is_pinned(old.lineage.epoch, &coordinator.membership().view.snapshots);
    Ok(Seen { id, slab, is_pinned }.is_unused())
}

/// Holds descriptors, and returns the slabs that are as expected and can become `new`. One is not if
/// another has latched it, or if its partition has been given back since it was seen.
async fn hold_if(tx: &mut SystemTx, expected: &[(SlabId, Slab)], new: Slab) -> Result<Vec<SlabId>> {
    let addresses = expected.iter().map(|&(id, _)| tx.layout().descriptor(id));
    let placed: Vec<_> =
        addresses.filter(|&address| tx.session().placement.contains(address)).collect();
    tx.hold(placed).await?;
    let mut confirmed = Vec::new();
    for &(id, slab) in expected {
        let is_held = tx.held().version(tx.layout().descriptor(id)).is_some();
        let adds_images = matches!(new, Slab::Images { .. });
        if is_held && held(tx, id)? == slab && (adds_images || is_unused(tx, id)?) {
            confirmed.push(id);
        }
    }
    Ok(confirmed)
}

/// Adds the new contents of a held descriptor to a log entry.
pub(super) fn write(entry: &mut EntryWriter<'_>, id: SlabId, slab: &Slab) {
    let address = entry.layout().descriptor(id);
    entry.write_held(address, slab.bytes(), |payload| slab.encode(payload));
}

/// Makes `new` the descriptor of each slab that is as `expected`, commits, and returns those slabs.
pub(super) async fn replace(
    tx: &mut SystemTx,
    expected: &[(SlabId, Slab)],
    new: Slab,
) -> Result<Vec<SlabId>, Setback> {
    replace_after(tx, expected, new, |_, _| ()).await
}

/// The same, but first runs the verbs that `prepare` adds for those slabs, under their descriptors'
/// latches. They may run more than once.
pub(super) async fn replace_after(
    tx: &mut SystemTx,
    expected: &[(SlabId, Slab)],
    new: Slab,
    prepare: impl Fn(&mut Batch, &[SlabId]),
) -> Result<Vec<SlabId>, Setback> {
    let are_empty = expected.iter().all(|(_, slab)| slab.is_empty());
    assert!(are_empty, "a slab that is in use keeps its class");
    assert_eq!(tx.latch_count(), 0, "all that it holds is under the watch");
    loop {
        let watch = tx.watch()?;
        if let Some(result) = watch.run(pin!(try_replace(tx, expected, new, &prepare))).await {
            return result;
        }
        tx.recover_from_revocation().await?;
    }
}

async fn try_replace(
    tx: &mut SystemTx,
    expected: &[(SlabId, Slab)],
    new: Slab,
    prepare: impl Fn(&mut Batch, &[SlabId]),
) -> Result<Vec<SlabId>, Setback> {
    let slabs = hold_if(tx, expected, new).await?;
    if slabs.is_empty() {
        return Ok(slabs);
    }
    prepare(tx.next_batch(), &slabs);
    if !tx.next_batch().verbs().is_empty() {
        tx.round().await?;
    }
    match tx.commit(|entry| slabs.iter().for_each(|&id| write(entry, id, &new))).await {
        // Whichever it is, the transaction that wants the room has not begun to log.
        Err(Setback::Failed(Error::UnknownOutcome(reason))) => {
            Err(Error::Unavailable(reason).into())
        }
        committed => committed.map(|()| slabs),
    }
}
