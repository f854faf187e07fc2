//! Reading, holding and rewriting the descriptors of slabs.

use std::ops::Range;

use pandora_rdma::Batch;

use super::Slab;
use crate::coordinator::{Coordinator, EntryWriter, SystemTx};
use crate::layout::{Layout, SlabId};
use crate::{Error, Result, object};

/// Descriptors in one READ.
pub(super) const WINDOW: u64 = 64;

/// The descriptors of `windows`, but for any that a commit is writing. This is no transactional
/// read: only a held descriptor can be relied on.
pub(super) async fn read(
    coordinator: &mut Coordinator,
    windows: &[Range<u64>],
) -> Result<Vec<(SlabId, Slab)>> {
    let size = Layout::DESCRIPTOR.bytes();
    let mut reads = Vec::new();
    for window in windows {
        let first = coordinator.layout().descriptor(SlabId(window.start));
        reads.push(coordinator.read_bytes(first, window.clone().count() * size));
    }
    coordinator.round().await?;
    let ids = windows.iter().cloned().flatten().map(SlabId);
    let objects = reads.into_iter().flat_map(|read| coordinator.bytes(read).chunks(size));
    let parse = |(id, object)| Some((id, Slab::parse(object::payload(object)?)?));
    Ok(ids.zip(objects).filter_map(parse).collect())
}

/// Shows `visit` every descriptor, as [`read`] reads them.
pub(crate) async fn survey(
    coordinator: &mut Coordinator,
    mut visit: impl FnMut(SlabId, Slab),
) -> Result<()> {
    let session = coordinator.session().clone();
    for &partition in session.placement.partitions() {
        let slabs = read(coordinator, &[session.layout.slabs(partition)]).await?;
        slabs.into_iter().for_each(|(id, slab)| visit(id, slab));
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

/// Holds a descriptor, and says whether it is as `expected`. It is not if another has latched it,
/// or if its partition has been given back since it was seen.
async fn hold_if(tx: &mut SystemTx, id: SlabId, expected: Slab) -> Result<bool> {
    let address = tx.layout().descriptor(id);
    if !tx.session().placement.contains(address) {
        return Ok(false);
    }
    let is_held = tx.hold(vec![address]).await?.is_empty();
    Ok(is_held && held(tx, id)? == expected)
}

/// Adds the new contents of a held descriptor to a log entry.
pub(super) fn write(entry: &mut EntryWriter<'_>, id: SlabId, slab: &Slab) {
    let address = entry.layout().descriptor(id);
    entry.write_held(address, slab.bytes(), |payload| slab.encode(payload));
}

/// Commits a new descriptor and nothing else, if the old one is as `expected`.
pub(super) async fn replace(
    tx: &mut SystemTx,
    id: SlabId,
    expected: Slab,
    new: Slab,
) -> Result<bool> {
    replace_after(tx, id, expected, new, |_| ()).await
}

/// The same, but first runs the verbs that `prepare` adds, under the descriptor's latch. They may
/// run more than once.
pub(super) async fn replace_after(
    tx: &mut SystemTx,
    id: SlabId,
    expected: Slab,
    new: Slab,
    prepare: impl Fn(&mut Batch),
) -> Result<bool> {
    assert!(expected.is_empty(), "a slab that is in use keeps its class");
    assert_eq!(tx.latch_count(), 0, "all that it holds is under the watch");
    loop {
        let watch = tx.watch()?;
        if let Some(result) = watch.run(try_replace(tx, id, expected, new, &prepare)).await {
            return result;
        }
        tx.recover_from_revocation().await?;
    }
}

async fn try_replace(
    tx: &mut SystemTx,
    id: SlabId,
    expected: Slab,
    new: Slab,
    prepare: impl Fn(&mut Batch),
) -> Result<bool> {
    if !hold_if(tx, id, expected).await? {
        return Ok(false);
    }
    prepare(tx.next_batch());
    if !tx.next_batch().verbs().is_empty() {
        tx.round().await?;
    }
    match tx.commit(|entry| write(entry, id, &new)).await {
        // Whichever it is, the transaction that wants the room has not begun to log.
        Err(Error::UnknownOutcome(reason)) => Err(Error::Unavailable(reason)),
        committed => committed.map(|()| true),
    }
}
