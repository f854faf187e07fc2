//! Replaying the logs of dead processes. It knows objects and versions, and nothing of what they
//! mean. It can be cut short and run again by any monitor, and it releases no latch.

use std::cmp::Reverse;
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
struct Log<'a> {
    author: Author,
    offset: u64,
    replicas: Vec<LogReplica<'a>>,
}

struct LogReplica<'a> {
    link: LinkId,
    area: &'a [u8],
    /// What it has in the spill slot.
    spilled: &'a [u8],
}

/// The READs of one replica of a log.
struct LogReads {
    link: LinkId,
    area: Span,
    spill_latch: Span,
    spill_header: Span,
    /// Of a later round, and empty if the process has nothing in the spill slot.
    spilled: Span,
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
/// It takes three round trips, and one more if an entry was spilled.
pub(crate) async fn replay(
    remote: Remote,
    view: Arc<View>,
    processes: Vec<ProcessId>,
    guard: Guard,
) -> Result<Vec<Verdict>, LinkFailed> {
    let Some(geometry) = view.geometry else { return Ok(Vec::new()) };
    let placement = Placement::new(&view, &geometry);
    let members: Vec<&Member> = processes.iter().filter_map(|&id| view.member(id)).collect();

    let mut batch = Batch::default();
    let mut reads: Vec<_> =
        members.iter().map(|m| read_log(&mut batch, &view, &geometry, m)).collect();
    let areas = remote.run(batch).await?;

    let mut batch = Batch::default();
    for (member, reads) in members.iter().zip(&mut reads) {
        read_spilled(&mut batch, &geometry, author(&view, member), reads, &areas);
    }
    let spills = remote.run(batch).await?;

    let replica = |reads: &LogReads| LogReplica {
        link: reads.link,
        area: areas.bytes(reads.area),
        spilled: spills.bytes(reads.spilled),
    };
    let log = |(member, reads): (&&Member, &Vec<LogReads>)| Log {
        author: author(&view, member),
        offset: member.log(&geometry).start,
        replicas: reads.iter().map(replica).collect(),
    };
    let logs: Vec<Log<'_>> = members.iter().zip(&reads).map(log).collect();
    let entries: Vec<Vec<Entry<'_>>> = logs.iter().map(Log::committed).collect();
    let images = newest_images(&logs, &entries, &placement);

    // The copies have to be complete before an object is written, but not before it is read.
    let mut batch = Batch::default();
    copy_entries(&mut batch, &geometry, &logs, &entries);
    let places = images.iter().flat_map(|redo| placement.replicas(redo.address));
    let stamps: Vec<Span> =
        places.map(|place| batch.read(place.link, place.offset, STAMP_BYTES)).collect();
    let read = remote.run(batch).await?;

    let stamps = stamps.into_iter().map(|stamp| object::stamp(read.bytes(stamp)));
    remote.run(rewrite(&placement, &images, stamps, guard)).await?;

    let verdict = |(log, entries): (&Log<'_>, &Vec<Entry<'_>>)| Verdict {
        process: log.author.process,
        committed: entries.iter().map(|entry| entry.id).collect(),
    };
    Ok(logs.iter().zip(&entries).map(verdict).collect())
}

fn author(view: &View, member: &Member) -> Author {
    Author { cluster: view.cluster, process: member.id, epoch: view.epoch }
}

fn read_log(batch: &mut Batch, view: &View, geometry: &Geometry, member: &Member) -> Vec<LogReads> {
    let area = member.log(geometry);
    let read = |link| LogReads {
        link,
        area: match area.end - area.start {
            0 => Span::default(),
            bytes => batch.read(link, area.start, bytes as usize),
        },
        spill_latch: batch.read(link, Geometry::SPILL_LATCH, WORD),
        spill_header: batch.read(link, geometry.spill().start, log::HEADER_BYTES),
        spilled: Span::default(),
    };
    view.links(&member.log_nodes).iter().map(read).collect()
}

/// Reads what `author` has in the spill slots, going by what the first round `found` there.
fn read_spilled(
    batch: &mut Batch,
    geometry: &Geometry,
    author: Author,
    log: &mut [LogReads],
    found: &Batch,
) {
    // It takes the spill slot on all its log nodes before it writes there, and gives none up
    // until the entry is applied. A slot that it has given up may be another's by now.
    let owner = |latch| Latch(u64::from_le_bytes(found.bytes(latch).as_chunks().0[0])).process();
    if log.iter().any(|reads| owner(reads.spill_latch) != author.process) {
        return;
    }
    let spill = geometry.spill();
    for reads in log {
        let claimed = Entry::claimed_len(found.bytes(reads.spill_header), author);
        if let Some(len) = claimed.filter(|&len| len as u64 <= spill.end - spill.start) {
            reads.spilled = batch.read(reads.link, spill.start, len);
        }
    }
}

impl LogReplica<'_> {
    /// What it holds where `entry` belongs.
    fn bytes_at(&self, entry: &Entry<'_>) -> &[u8] {
        match entry.id.slot {
            SPILL_SLOT => self.spilled,
            cell => &self.area[usize::from(cell) * CELL_BYTES..],
        }
    }
}

impl Log<'_> {
    /// The entries that are whole on any replica. Of those that share a cell only the newest
    /// counts: the others had been applied before it took their place.
    fn committed(&self) -> Vec<Entry<'_>> {
        let spilled =
            self.replicas.iter().filter_map(|r| Entry::parse(r.spilled, self.author, SPILL_SLOT));
        let mut entries: Vec<Entry<'_>> =
            self.replicas.iter().flat_map(|r| Entry::scan(r.area, self.author)).collect();
        entries.sort_by_key(|entry| Reverse(entry.id.sequence));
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
fn copy_entries(
    batch: &mut Batch,
    geometry: &Geometry,
    logs: &[Log<'_>],
    entries: &[Vec<Entry<'_>>],
) {
    for (log, entries) in logs.iter().zip(entries) {
        for entry in entries {
            let offset = log::offset(geometry, log.offset, entry.id.slot);
            let lacking =
                log.replicas.iter().filter(|r| !r.bytes_at(entry).starts_with(entry.bytes));
            lacking.for_each(|replica| batch.write(replica.link, offset, entry.bytes));
        }
    }
}

fn newest_images<'a>(
    logs: &[Log<'_>],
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
    images.retain(|redo| placement.contains(redo.address));
    images.sort_unstable_by_key(|redo| (redo.address, Reverse(redo.version)));
    images.dedup_by_key(|redo| redo.address);
    images
}

/// Rewrites the objects that `guard` allows, on each replica that has nothing newer. One that is at
/// the image's own version may be torn. `stamps` has one for each replica of each image.
fn rewrite(
    placement: &Placement,
    images: &[Redo<'_>],
    stamps: impl Iterator<Item = (Latch, Version)>,
    guard: Guard,
) -> Batch {
    let mut batch = Batch::default();
    let mut stamps = stamps.peekable();
    for redo in images {
        let &(primary_latch, _) = stamps.peek().expect("a partition keeps its last replica");
        let is_barred = guard == Guard::Latch && primary_latch.process() != redo.process;
        for (place, (_, version)) in placement.replicas(redo.address).zip(&mut stamps) {
            if version <= redo.version && !is_barred {
                batch.write(place.link, place.offset + IMAGE_OFFSET, redo.image);
            }
        }
    }
    batch
}
