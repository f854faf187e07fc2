//! Replaying the logs of dead processes. It knows objects and versions, and nothing of what they
//! mean. It can be cut short and run again by any monitor, and it releases no latch.

use std::collections::BTreeMap;
use std::sync::Arc;

use pandora_control::{Geometry, Member, ProcessId, Verdict, View};
use pandora_rdma::{Batch, LinkId, Span, WORD};
use pandora_txn::log::{self, Author, CELL_BYTES, Entry, SPILL_SLOT};
use pandora_txn::object::{self, IMAGE_OFFSET, Latch, STAMP_BYTES, Version};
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

/// The replicas of one process's log.
struct Log {
    author: Author,
    offset: u64,
    replicas: Vec<LogReplica>,
}

struct LogReplica {
    link: LinkId,
    area: Vec<u8>,
    /// What it has in the spill slot.
    spilled: Vec<u8>,
}

/// The newest image of one object.
struct Redo<'a> {
    process: ProcessId,
    version: Version,
    image: &'a [u8],
}

/// Finishes every transaction that `processes` logged. All their links must have been terminated.
pub(crate) async fn replay(
    remote: Remote,
    view: Arc<View>,
    processes: Vec<ProcessId>,
    guard: Guard,
) -> Result<Vec<Verdict>, LinkFailed> {
    let Some(geometry) = view.geometry else { return Ok(Vec::new()) };
    let members: Vec<&Member> = processes.iter().filter_map(|&id| view.member(id)).collect();
    let logs = read_logs(&remote, &view, &geometry, &members).await?;
    let entries: Vec<Vec<Entry<'_>>> = logs.iter().map(Log::committed).collect();
    copy_entries(&remote, &geometry, &logs, &entries).await?;
    redo(&remote, &Placement::new(&view, &geometry), newest_images(&logs, &entries), guard).await?;

    let verdict = |(log, entries): (&Log, &Vec<Entry<'_>>)| Verdict {
        process: log.author.process,
        committed: entries.iter().map(|entry| entry.id).collect(),
    };
    Ok(logs.iter().zip(&entries).map(verdict).collect())
}

async fn read_logs(
    remote: &Remote,
    view: &View,
    geometry: &Geometry,
    members: &[&Member],
) -> Result<Vec<Log>, LinkFailed> {
    let spill = geometry.spill();
    let mut batch = Batch::default();
    let mut read = |member: &&Member| -> Vec<(LinkId, [Span; 3])> {
        let reads = view.links(&member.log_nodes).iter().map(|link| {
            let area =
                batch.read(link, geometry.log(member.seat).start, geometry.log_bytes as usize);
            let latch = batch.read(link, Geometry::SPILL_LATCH, WORD);
            (link, [area, latch, batch.read(link, spill.start, log::HEADER_BYTES)])
        });
        reads.collect()
    };
    let reads: Vec<_> = members.iter().map(&mut read).collect();
    let batch = remote.run(batch).await?;

    let mut logs = Vec::new();
    for (member, reads) in members.iter().zip(reads) {
        let author = Author { cluster: view.cluster, process: member.id, epoch: view.epoch };
        // It takes the spill slot on all its log nodes before it writes there, and gives none up
        // until the entry is applied. A slot that it has given up may be another's by now.
        let owner =
            |latch| Latch(u64::from_le_bytes(batch.bytes(latch).as_chunks().0[0])).process();
        let holds_spill = reads.iter().all(|&(_, [_, latch, _])| owner(latch) == member.id);
        let mut replicas = Vec::new();
        for (link, [area, _, header]) in reads {
            let mut replica =
                LogReplica { link, area: batch.bytes(area).to_vec(), spilled: Vec::new() };
            let claimed = Entry::claimed_len(batch.bytes(header), author);
            if let Some(len) =
                claimed.filter(|&len| holds_spill && len as u64 <= spill.end - spill.start)
            {
                let mut batch = Batch::default();
                let entry = batch.read(link, spill.start, len);
                replica.spilled = remote.run(batch).await?.bytes(entry).to_vec();
            }
            replicas.push(replica);
        }
        logs.push(Log { author, offset: geometry.log(member.seat).start, replicas });
    }
    Ok(logs)
}

impl LogReplica {
    /// What it holds where `entry` belongs.
    fn bytes_at(&self, entry: &Entry<'_>) -> &[u8] {
        match entry.id.slot {
            SPILL_SLOT => &self.spilled,
            cell => &self.area[usize::from(cell) * CELL_BYTES..],
        }
    }
}

impl Log {
    /// The entries that are whole on any replica. Of those that share a cell only the newest
    /// counts: the others had been applied before it took their place.
    fn committed(&self) -> Vec<Entry<'_>> {
        let spilled =
            self.replicas.iter().filter_map(|r| Entry::parse(&r.spilled, self.author, SPILL_SLOT));
        let mut entries: Vec<Entry<'_>> =
            self.replicas.iter().flat_map(|r| Entry::scan(&r.area, self.author)).collect();
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.id.sequence));
        let mut taken = vec![false; self.replicas.first().map_or(0, |r| r.area.len() / CELL_BYTES)];
        entries.retain(|entry| {
            let is_newest = !taken[entry.cells()].contains(&true);
            taken[entry.cells()].iter_mut().for_each(|taken| *taken |= is_newest);
            is_newest
        });
        entries.extend(spilled.max_by_key(|entry| entry.id.sequence));
        entries
    }
}

/// Puts each entry on every log replica. Otherwise the only copy of a half-replayed entry could die
/// with its node.
async fn copy_entries(
    remote: &Remote,
    geometry: &Geometry,
    logs: &[Log],
    entries: &[Vec<Entry<'_>>],
) -> Result<(), LinkFailed> {
    let mut batch = Batch::default();
    for (log, entries) in logs.iter().zip(entries) {
        for entry in entries {
            let offset = match entry.id.slot {
                SPILL_SLOT => geometry.spill().start,
                cell => log.offset + u64::from(cell) * CELL_BYTES as u64,
            };
            let lacking =
                log.replicas.iter().filter(|r| !r.bytes_at(entry).starts_with(entry.bytes));
            lacking.for_each(|replica| batch.write(replica.link, offset, entry.bytes));
        }
    }
    remote.run(batch).await.map(drop)
}

fn newest_images<'a>(logs: &[Log], entries: &[Vec<Entry<'a>>]) -> BTreeMap<Address, Redo<'a>> {
    let mut newest = BTreeMap::<Address, Redo<'a>>::new();
    for (log, entries) in logs.iter().zip(entries) {
        for (entry, image) in
            entries.iter().flat_map(|entry| entry.images().map(move |image| (entry, image)))
        {
            if newest.get(&image.address).is_none_or(|known| known.version < image.version) {
                let (process, bytes) = (log.author.process, &entry.bytes[image.span.range()]);
                newest
                    .insert(image.address, Redo { process, version: image.version, image: bytes });
            }
        }
    }
    newest
}

/// Rewrites the objects that `guard` allows, on each replica that has nothing newer. One that is at
/// the image's own version may be torn.
async fn redo(
    remote: &Remote,
    placement: &Placement,
    mut images: BTreeMap<Address, Redo<'_>>,
    guard: Guard,
) -> Result<(), LinkFailed> {
    images.retain(|&address, _| placement.contains(address));
    let mut batch = Batch::default();
    let places = images.keys().flat_map(|&address| placement.replicas(address));
    let stamps: Vec<Span> =
        places.map(|place| batch.read(place.link, place.offset, STAMP_BYTES)).collect();
    let read = remote.run(batch).await?;

    let mut stamps = stamps.into_iter().map(|stamp| object::stamp(read.bytes(stamp)));
    let mut batch = Batch::default();
    for (&address, redo) in &images {
        let replicas: Vec<_> = placement.replicas(address).zip(&mut stamps).collect();
        let (_, (primary_latch, _)) = replicas[0];
        if guard == Guard::Latch && primary_latch.process() != redo.process {
            continue;
        }
        for (place, (_, version)) in replicas {
            if version <= redo.version {
                batch.write(place.link, place.offset + IMAGE_OFFSET, redo.image);
            }
        }
    }
    remote.run(batch).await.map(drop)
}
