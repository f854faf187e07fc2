//! The log of an archived epoch: a ring that keeps each entry until every archive has read it.
//!
//! An entry's sequence number is its *position*: how many bytes its process had logged in the epoch
//! before it. Lanes fill the ring side by side, so it can have holes. The log's *header* says how far
//! to look, and is where archives leave their *receipts*.
//!
//! ```text
//! header   | a note of each lane's tail | a note of the ticket | padding to 576 | a receipt each 64 |
//! note     | mark 8 | value 8 |
//! receipt  | read to 8 | stamp 8 | ticket 8 | changes 63 bits, is current 1 | checksum 8 |
//! ```
//!
//! Headers are never erased. A note's value is written before its mark, and a READ sees the mark
//! first, so a value beside the right mark is this log's.

use std::ops::Range;

use pandora_control::{Attachment, Geometry, MAX_ARCHIVES, Member, View};
use pandora_rdma::{Batch, LinkId, Span, WORD};

use super::{Author, Entry};
use crate::hash::hash;
use crate::object::{Latch, Version, word};

const NOTE_BYTES: usize = 2 * WORD;
const TICKET_AT: usize = Latch::LANES * NOTE_BYTES;
const RECEIPTS_AT: usize = 576;
const DESK_BYTES: usize = 64;
const _: () = assert!((RECEIPTS_AT + MAX_ARCHIVES * DESK_BYTES) as u64 == Geometry::HEADER_BYTES);

/// Where one process's log of one epoch is, on each of its log nodes.
#[derive(Clone, Debug)]
pub struct Ring {
    /// Whose entries count.
    pub author: Author,
    /// It is empty if the member has no seat.
    area: Range<u64>,
    header: u64,
    /// The size of one seat.
    seat_bytes: u64,
}

/// What one archive has to say to one process.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Receipt {
    /// It has read every entry below this position.
    pub read_to: u64,
    /// The highest stamp that it knows of. A receipt in which nothing else has changed says that the
    /// archive keeps the process waiting for a disk which is slow, but moving.
    pub stamp: Version,
    /// All that was acknowledged anywhere before this ticket was written is on its disk.
    pub ticket: u64,
    /// Its folder names the peers as they were after so many changes.
    pub changes: u64,
    /// Whether its base counts.
    pub is_current: bool,
}

impl Ring {
    /// The ring of a member of `view`, if that epoch is archived.
    pub fn of(view: &View, member: &Member) -> Option<Ring> {
        let geometry = view.geometry.filter(|_| view.durability.is_archived)?;
        Some(Ring {
            author: Author { cluster: view.cluster, process: member.id, epoch: view.epoch },
            area: member.ring(&geometry),
            header: geometry.header(member.header),
            seat_bytes: geometry.log_bytes,
        })
    }

    /// Its size.
    pub fn bytes(&self) -> u64 {
        self.area.end - self.area.start
    }

    /// The largest entry that is not spilled.
    pub(crate) fn largest_entry(&self) -> u64 {
        self.bytes().min(self.seat_bytes) / 2
    }

    /// No entry begins further than this beyond the oldest that is not applied.
    pub(crate) fn window(&self) -> u64 {
        self.seat_bytes.min(self.bytes() - self.largest_entry())
    }

    /// Tails are rounded up to this, so that few entries need a verb for theirs.
    pub(crate) fn granule(&self) -> u64 {
        (self.seat_bytes / 16).min(1 << 10)
    }

    /// The positions of all entries that may not be applied, if `tail` is the highest.
    pub fn unapplied(&self, tail: u64) -> Range<u64> {
        tail.saturating_sub(self.window() + self.largest_entry() + self.granule())..tail
    }

    /// Where `positions` are: the offset and the length of each piece.
    #[inline]
    fn pieces(&self, mut positions: Range<u64>) -> impl Iterator<Item = (u64, usize)> {
        std::iter::from_fn(move || {
            let within = (!positions.is_empty()).then(|| positions.start % self.bytes())?;
            let len = (positions.end - positions.start).min(self.bytes() - within);
            positions.start += len;
            Some((self.area.start + within, len as usize))
        })
    }

    /// Adds the READs of `positions`, and returns where they will all be.
    pub fn read(&self, batch: &mut Batch, link: LinkId, positions: Range<u64>) -> Span {
        let start = batch.reserved().len as usize;
        for (offset, len) in self.pieces(positions) {
            batch.read(link, offset, len);
        }
        Span::of(start..batch.reserved().len as usize)
    }

    /// Adds the WRITEs of an `entry` that the batch holds.
    #[inline]
    pub fn write(&self, batch: &mut Batch, link: LinkId, position: u64, entry: Span) {
        let mut at = entry.start as usize;
        for (offset, len) in self.pieces(position..position + u64::from(entry.len)) {
            batch.write_span(link, offset, Span::of(at..at + len));
            at += len;
        }
    }

    /// The entry that `bytes` begins with, if it is whole and they were read from `position`.
    #[inline]
    pub fn entry_at<'a>(&self, bytes: &'a [u8], position: u64) -> Option<Entry<'a>> {
        Entry::parse_in_ring(bytes, self.author, position)
    }

    /// The whole entries in `bytes`, which were read from `position` on.
    pub fn scan<'a>(
        &self,
        bytes: &'a [u8],
        position: u64,
    ) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        let author = self.author;
        let mut at = 0;
        std::iter::from_fn(move || {
            while at < bytes.len() {
                if let Some(entry) =
                    Entry::parse_in_ring(&bytes[at..], author, position + at as u64)
                {
                    at += entry.bytes.len();
                    return Some(entry);
                }
                at += WORD;
            }
            None
        })
    }

    /// Each log that has this header has a higher sum than the last. The cluster's id keeps a value
    /// that was once spilled here from passing for a note.
    fn mark(&self) -> u64 {
        (self.author.process.0 + self.author.epoch.0) ^ self.author.cluster.0
    }

    fn write_note(&self, batch: &mut Batch, link: LinkId, at: usize, value: u64, is_first: bool) {
        batch.write(link, self.header + (at + WORD) as u64, &value.to_le_bytes());
        if is_first {
            batch.write(link, self.header + at as u64, &self.mark().to_le_bytes());
        }
    }

    fn note(&self, notes: &[u8], at: usize) -> u64 {
        if word(notes, at) == self.mark() { word(notes, at + WORD) } else { 0 }
    }

    /// Notes that no entry of `lane` reaches beyond `tail`. This goes before any that comes near it.
    pub fn write_tail(
        &self,
        batch: &mut Batch,
        link: LinkId,
        lane: usize,
        tail: u64,
        is_first: bool,
    ) {
        self.write_note(batch, link, lane * NOTE_BYTES, tail, is_first);
    }

    /// Asks the archives to put all that has been acknowledged on disk, and to answer with `ticket`.
    pub(crate) fn write_ticket(&self, batch: &mut Batch, link: LinkId, ticket: u64) {
        self.write_note(batch, link, TICKET_AT, ticket, true);
    }

    /// Adds the READ for [`Ring::tail`] and [`Ring::ticket`].
    pub fn read_notes(&self, batch: &mut Batch, link: LinkId) -> Span {
        batch.read(link, self.header, TICKET_AT + NOTE_BYTES)
    }

    /// The position beyond which this replica has no entry.
    pub fn tail(&self, notes: &[u8]) -> u64 {
        (0..Latch::LANES).map(|lane| self.note(notes, lane * NOTE_BYTES)).max().unwrap_or(0)
    }

    /// The ticket that was last written to this replica, or zero.
    pub fn ticket(&self, notes: &[u8]) -> u64 {
        self.note(notes, TICKET_AT)
    }

    /// Adds the WRITE of an archive's receipt.
    pub fn write_receipt(
        &self,
        batch: &mut Batch,
        link: LinkId,
        by: &Attachment,
        receipt: Receipt,
    ) {
        let Receipt { read_to, stamp, ticket, changes, is_current } = receipt;
        let words = [read_to, stamp.0, ticket, changes << 1 | u64::from(is_current)];
        let mut bytes = words.map(u64::to_le_bytes).concat();
        bytes.extend(self.receipt_checksum(by, &bytes).to_le_bytes());
        let at = RECEIPTS_AT + usize::from(by.desk) * DESK_BYTES;
        batch.write(link, self.header + at as u64, &bytes);
    }

    /// Adds the READ for [`Ring::receipt`].
    pub(crate) fn read_receipts(&self, batch: &mut Batch, link: LinkId) -> Span {
        batch.read(link, self.header + RECEIPTS_AT as u64, MAX_ARCHIVES * DESK_BYTES)
    }

    /// An archive's receipt, unless it is torn or the archive has written none for this log.
    pub(crate) fn receipt(&self, receipts: &[u8], by: &Attachment) -> Option<Receipt> {
        let bytes = &receipts[usize::from(by.desk) * DESK_BYTES..];
        (word(bytes, 32) == self.receipt_checksum(by, &bytes[..32])).then(|| Receipt {
            read_to: word(bytes, 0),
            stamp: Version(word(bytes, 8)),
            ticket: word(bytes, 16),
            changes: word(bytes, 24) >> 1,
            is_current: word(bytes, 24) & 1 == 1,
        })
    }

    fn receipt_checksum(&self, by: &Attachment, fields: &[u8]) -> u64 {
        let seed = hash(&by.process.0.to_le_bytes(), self.mark());
        hash(fields, seed)
    }
}
