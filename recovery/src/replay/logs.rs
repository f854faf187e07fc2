//! Reading the log of a dead process, and finding the entries in it that count.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use pandora_control::{Geometry, Member, View};
use pandora_marks::{mark, planted};
use pandora_rdma::{Batch, LinkId, Span, WORD};
use pandora_txn::log::{self, Author, CELL_BYTES, Entry, Ring, SPILL_SLOT};
use pandora_txn::object::Latch;

/// The replicas of one process's log, and where in two rounds of READs their parts are.
pub(super) struct Log {
    pub(super) author: Author,
    geometry: Geometry,
    area: Area,
    replicas: Vec<LogReplica>,
}

enum Area {
    /// With the offset of the first cell. They are read in the first round.
    Cells(u64),
    /// With the positions that the second round reads. The first reads the notes, which say which.
    Ring(Ring, Range<u64>),
}

struct LogReplica {
    link: LinkId,
    /// The cells, or the notes of a ring.
    first: Span,
    spill_latch: Span,
    spill_header: Span,
    /// Of the second round: the end of a ring.
    second: Span,
    /// Of the second round, and empty if the process has nothing in the spill slot.
    spilled: Span,
}

/// The two rounds, once they are back.
#[derive(Clone, Copy)]
pub(super) struct Rounds<'a> {
    pub(super) first: &'a Batch,
    pub(super) second: &'a Batch,
}

impl Log {
    /// Adds the READs of the first round.
    pub(super) fn read(batch: &mut Batch, view: &View, geometry: Geometry, member: &Member) -> Log {
        let cells = member.log(&geometry);
        let area =
            Ring::of(view, member).map_or(Area::Cells(cells.start), |it| Area::Ring(it, 0..0));
        let read = |link| LogReplica {
            link,
            first: match &area {
                Area::Ring(ring, _) => ring.read_notes(batch, link),
                Area::Cells(_) if cells.is_empty() => Span::default(),
                Area::Cells(_) => batch.read(link, cells.start, cells.clone().count()),
            },
            spill_latch: batch.read(link, Geometry::SPILL_LATCH, WORD),
            spill_header: batch.read(link, geometry.spill().start, log::HEADER_BYTES),
            second: Span::default(),
            spilled: Span::default(),
        };
        let replicas = view.links(&member.log_nodes).iter().map(read).collect();
        let author = Author { cluster: view.cluster, process: member.id, epoch: view.epoch };
        Log { author, geometry, area, replicas }
    }

    /// Adds the READs of the second round, going by what the `first` has found.
    pub(super) fn read_on(&mut self, batch: &mut Batch, first: &Batch) {
        if let Area::Ring(ring, positions) = &mut self.area {
            let tails = self.replicas.iter().map(|replica| ring.tail(first.bytes(replica.first)));
            *positions = ring.unapplied(tails.max().unwrap_or(0));
            for replica in &mut self.replicas {
                replica.second = ring.read(batch, replica.link, positions.clone());
            }
        }
        // It takes the spill slot on all its log nodes before it writes there, and gives none up
        // until the entry is applied. A slot that it has given up may be another's by now.
        let owner =
            |latch| Latch(u64::from_le_bytes(first.bytes(latch).as_chunks().0[0])).process();
        if self.replicas.iter().any(|replica| owner(replica.spill_latch) != self.author.process) {
            return;
        }
        let spill = self.geometry.spill();
        for replica in &mut self.replicas {
            let claimed = Entry::claimed_len(first.bytes(replica.spill_header), self.author);
            if let Some(len) = claimed.filter(|&len| len as u64 <= spill.end - spill.start) {
                mark!("spilled-entry-replayed");
                replica.spilled = batch.read(replica.link, spill.start, len);
            }
        }
    }

    /// The entries that are whole on any replica, but for some that are known to have been applied.
    pub(super) fn committed<'a>(&self, rounds: Rounds<'a>) -> Vec<Entry<'a>> {
        let mut entries = match &self.area {
            Area::Cells(_) => self.newest_in_cells(rounds.first),
            Area::Ring(ring, positions) => self.unapplied_in_ring(ring, positions, rounds.second),
        };
        let parse =
            |r: &LogReplica| Entry::parse(rounds.second.bytes(r.spilled), self.author, SPILL_SLOT);
        entries
            .extend(self.replicas.iter().filter_map(parse).max_by_key(|entry| entry.id.sequence));
        entries
    }

    /// Of entries that share a cell only the newest counts: the others had been applied before it took
    /// their place.
    fn newest_in_cells<'a>(&self, read: &'a Batch) -> Vec<Entry<'a>> {
        let scan = |replica: &LogReplica| Entry::scan(read.bytes(replica.first), self.author);
        let mut entries: Vec<Entry<'_>> = self.replicas.iter().flat_map(scan).collect();
        entries.sort_by_key(|entry| Reverse(entry.id.sequence));
        let cells =
            self.replicas.first().map_or(0, |replica| replica.first.len as usize / CELL_BYTES);
        let mut taken = vec![false; cells];
        entries.retain(|entry| {
            let is_newest = !taken[entry.cells()].contains(&true);
            taken[entry.cells()].iter_mut().for_each(|taken| *taken |= is_newest);
            is_newest
        });
        entries
    }

    /// Each lane's newest entry says how far that lane had applied. And an entry that a later one has
    /// begun to overwrite had been applied too.
    fn unapplied_in_ring<'a>(
        &self,
        ring: &Ring,
        positions: &Range<u64>,
        read: &'a Batch,
    ) -> Vec<Entry<'a>> {
        let scan = |replica: &LogReplica| ring.scan(read.bytes(replica.second), positions.start);
        let mut entries: Vec<Entry<'_>> = self.replicas.iter().flat_map(scan).collect();
        entries.sort_by_key(|entry| Reverse(entry.id.sequence));
        entries.dedup_by_key(|entry| entry.id.sequence);
        let end =
            entries.first().map_or(0, |newest| newest.id.sequence + newest.bytes.len() as u64);
        let mut applied_to = BTreeMap::new();
        entries.retain(|entry| {
            let applied_to = *applied_to.entry(entry.lane()).or_insert(entry.applied_to());
            entry.id.sequence >= applied_to && entry.id.sequence + ring.bytes() >= end
        });
        entries
    }

    /// Puts each of `entries` on every replica. Otherwise the only copy of a half-replayed entry could
    /// die with its node, and no archive would ever take it for committed.
    ///
    /// They go oldest first, and a spilled one last. If that is cut short, no replica has the entry of an heir
    /// without that of the transaction which passed it a latch.
    pub(super) fn copy(&self, batch: &mut Batch, entries: &[Entry<'_>], rounds: Rounds<'_>) {
        // The copies would hide the second of these bugs.
        if planted!("entry-not-copied") || planted!("cut-ignores-partial-entries") {
            return;
        }
        let mut entries = entries.to_vec();
        entries.sort_by_key(|entry| (entry.id.slot == SPILL_SLOT, entry.id.sequence));
        if planted!("replay-copies-newest-first") {
            entries.reverse();
        }
        for replica in &self.replicas {
            let lacks = |entry: &&Entry<'_>| {
                !self.bytes_at(replica, entry, rounds).starts_with(entry.bytes)
            };
            let mut lacking = entries.iter().filter(lacks).peekable();
            if let Area::Ring(ring, positions) = &self.area
                && lacking.peek().is_some()
            {
                ring.write_tail(batch, replica.link, 0, positions.end, true);
            }
            for entry in lacking {
                mark!("entry-copied-to-log-replica");
                match &self.area {
                    _ if entry.id.slot == SPILL_SLOT => {
                        batch.write(replica.link, self.geometry.spill().start, entry.bytes);
                    }
                    Area::Cells(start) => {
                        let offset = log::offset(&self.geometry, *start, entry.id.slot);
                        batch.write(replica.link, offset, entry.bytes);
                    }
                    Area::Ring(ring, _) => {
                        let copy = batch.reserve(entry.bytes.len());
                        batch.bytes_mut(copy).copy_from_slice(entry.bytes);
                        ring.write(batch, replica.link, entry.id.sequence, copy);
                    }
                }
            }
        }
    }

    /// What a replica holds where `entry` belongs.
    fn bytes_at<'a>(
        &self,
        replica: &LogReplica,
        entry: &Entry<'_>,
        rounds: Rounds<'a>,
    ) -> &'a [u8] {
        match &self.area {
            _ if entry.id.slot == SPILL_SLOT => rounds.second.bytes(replica.spilled),
            Area::Cells(_) => {
                &rounds.first.bytes(replica.first)[entry.cells().start * CELL_BYTES..]
            }
            Area::Ring(_, positions) => &rounds.second.bytes(replica.second)
                [(entry.id.sequence - positions.start) as usize..],
        }
    }
}
