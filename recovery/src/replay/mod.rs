//! Replaying the logs of dead processes. It knows objects and versions, and nothing of what they
//! mean. It can be cut short and run again by any monitor, and it releases no latch.

mod logs;

use std::cmp::Reverse;
use std::sync::Arc;

use logs::{Log, Rounds};
use pandora_control::{ProcessId, Verdict, View};
use pandora_marks::{mark, planted};
use pandora_rdma::{Batch, Span};
use pandora_txn::log::Entry;
use pandora_txn::object::{self, IMAGE_OFFSET, Latch, PREAMBLE_BYTES, Version};
use pandora_txn::{Address, Placement};

use crate::remote::{LinkFailed, Remote};

/// What lets an object be rewritten, beside its version.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Guard {
    /// The dead process still holds its latch. Live members may be writing any other.
    Latch,
    /// Nothing: every live member has passed the barrier, and the latch may have died with its node.
    None,
}

/// The newest image of one object.
struct Redo<'a> {
    address: Address,
    process: ProcessId,
    version: Version,
    image: &'a [u8],
}

/// Finishes every transaction that `processes` logged. All their links must have been terminated.
///
/// It takes three round trips, and one more if an entry was spilled or the epoch is archived.
pub(crate) async fn replay(
    remote: Remote,
    view: Arc<View>,
    processes: Vec<ProcessId>,
    guard: Guard,
) -> Result<Vec<Verdict>, LinkFailed> {
    let Some(geometry) = view.geometry else { return Ok(Vec::new()) };
    let placement = Placement::new(&view, &geometry);

    let mut batch = Batch::default();
    let members = processes.iter().filter_map(|&id| view.member(id));
    let mut logs: Vec<Log> = members.map(|it| Log::read(&mut batch, &view, geometry, it)).collect();
    let first = remote.run(batch).await?;

    let mut batch = Batch::default();
    logs.iter_mut().for_each(|log| log.read_on(&mut batch, &first));
    let second = remote.run(batch).await?;

    let rounds = Rounds { first: &first, second: &second };
    let entries: Vec<Vec<Entry<'_>>> = logs.iter().map(|log| log.committed(rounds)).collect();
    let images = newest_images(&logs, &entries, &placement);

    // The copies have to be complete before an object is written, but not before it is read.
    let mut batch = Batch::default();
    for (log, entries) in logs.iter().zip(&entries) {
        log.copy(&mut batch, entries, rounds);
    }
    let places = images.iter().flat_map(|redo| placement.replicas(redo.address));
    let preambles: Vec<Span> =
        places.map(|place| batch.read(place.link, place.offset, PREAMBLE_BYTES)).collect();
    let read = remote.run(batch).await?;

    let preambles = preambles.into_iter().map(|preamble| object::preamble(read.bytes(preamble)));
    remote.run(rewrite(&placement, &images, preambles, guard)).await?;

    let verdict = |(log, entries): (&Log, &Vec<Entry<'_>>)| Verdict {
        process: log.author.process,
        committed: entries.iter().map(|entry| entry.id).collect(),
    };
    Ok(logs.iter().zip(&entries).map(verdict).collect())
}

fn newest_images<'a>(
    logs: &[Log],
    entries: &[Vec<Entry<'a>>],
    placement: &Placement,
) -> Vec<Redo<'a>> {
    let mut images = Vec::new();
    for (log, entries) in logs.iter().zip(entries) {
        for entry in entries {
            images.extend(entry.images().map(|image| Redo {
                address: image.address,
                process: log.author.process,
                version: image.version,
                image: &entry.bytes[image.span.range()],
            }));
        }
    }
    images.retain(|redo| redo.address != Address::TOMBSTONE && placement.contains(redo.address));
    images.sort_unstable_by_key(|redo| (redo.address, Reverse(redo.version)));
    images.dedup_by_key(|redo| redo.address);
    images
}

/// Rewrites the objects that `guard` allows, on each replica that has nothing newer. One that is at
/// the image's own version may be torn. `preambles` has one for each replica of each image.
fn rewrite(
    placement: &Placement,
    images: &[Redo<'_>],
    preambles: impl Iterator<Item = (Latch, Version)>,
    guard: Guard,
) -> Batch {
    let mut batch = Batch::default();
    let mut preambles = preambles.peekable();
    for redo in images {
        let &(primary_latch, _) = preambles.peek().expect("a partition keeps its last replica");
        // A saved image has no latch. Nobody else writes there within the epoch.
        let has_latch = !object::is_saved_image(redo.image) || planted!("image-not-replayed");
        mark!("saved-image-replayed" if !has_latch);
        let is_guarded = guard == Guard::Latch && has_latch && !planted!("replay-ignores-latch");
        let is_barred = is_guarded && primary_latch.process() != redo.process;
        for (place, (_, version)) in placement.replicas(redo.address).zip(&mut preambles) {
            let is_newer = version > redo.version && !planted!("replay-ignores-version");
            mark!("replay-meets-newer-version" if is_newer && !is_barred);
            if !is_newer && !is_barred {
                mark!("replay-finishes-a-commit" if version < redo.version);
                batch.write(place.link, place.offset + IMAGE_OFFSET, redo.image);
            }
        }
    }
    batch
}
