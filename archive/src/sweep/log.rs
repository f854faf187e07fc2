//! One process's log of one epoch, as far as an archive has read it.

use std::collections::{BTreeMap, VecDeque};

use pandora_control::{Attachment, Member, NodeId, View};
use pandora_marks::planted;
use pandora_rdma::{Batch, LinkSet, Span, WORD};
use pandora_txn::log::{Entry, Receipt, Ring};

use super::{PaceHints, Word};
use crate::backlog::{Findings, Mark};

/// A ring is crowded if one sweep finds more than this part of it.
const CROWDED_DIVISOR: u64 = 8;

pub(super) struct Log {
    pub(super) ring: Ring,
    /// Its replicas in its own epoch, and the links to those that survive.
    nodes: Vec<NodeId>,
    links: LinkSet,
    /// The READs of the round under way, one for each link.
    reads: Vec<Span>,

    /// Every entry below this position has been found.
    read_to: u64,
    /// Where the entries beyond that which have been found begin, and end.
    found: BTreeMap<u64, u64>,
    /// The entries that are whole on only some replicas, and the last sweep that saw nothing of each.
    partial: BTreeMap<u64, Mark>,
    /// The sequence number of the last spilled entry that has been found.
    pub(super) found_spill: u64,
    /// Set while the next is on only some replicas.
    pub(super) partial_spill: Option<Mark>,

    /// The ticket that the sweep under way has read, and the highest that an earlier one did.
    read_ticket: u64,
    seen_ticket: u64,
    /// The tickets that are not answered, each with the sweep that must be on disk first.
    tickets: VecDeque<(u64, u64)>,
    /// The last receipt that was posted, and whether it is known to have landed.
    receipt: Option<Receipt>,
    has_receipt_landed: bool,
}

impl Log {
    pub(super) fn new(ring: Ring, member: &Member) -> Log {
        Log {
            ring,
            nodes: member.log_nodes.clone(),
            links: LinkSet::default(),
            reads: Vec::new(),
            read_to: 0,
            found: BTreeMap::new(),
            partial: BTreeMap::new(),
            found_spill: 0,
            partial_spill: None,
            read_ticket: 0,
            seen_ticket: 0,
            tickets: VecDeque::new(),
            receipt: None,
            has_receipt_landed: false,
        }
    }

    /// Says whether any replica survives in `view`.
    pub(super) fn follow(&mut self, view: &View) -> bool {
        self.links = view.links(&self.nodes);
        !self.links.is_empty()
    }

    pub(super) fn links(&self) -> LinkSet {
        self.links
    }

    /// Whether its process may have had leave to log.
    pub(super) fn may_have_entries(&self) -> bool {
        self.receipt.is_some()
    }

    pub(super) fn has_partial_entry(&self) -> bool {
        !self.partial.is_empty() || self.partial_spill.is_some()
    }

    pub(super) fn awaited(&self) -> impl Iterator<Item = u64> + Clone {
        self.tickets.iter().map(|&(_, sweep)| sweep)
    }

    /// Adds the READs of the first round.
    pub(super) fn read_notes(&mut self, batch: &mut Batch) {
        self.reads.clear();
        self.reads.extend(self.links.iter().map(|link| self.ring.read_notes(batch, link)));
    }

    /// Adds those of the second, which go as far as the `notes` say.
    pub(super) fn read_entries(&mut self, batch: &mut Batch, notes: &Batch) {
        let notes = self.reads.iter().map(|&read| notes.bytes(read));
        self.read_ticket = notes.clone().map(|notes| self.ring.ticket(notes)).max().unwrap_or(0);
        let tail = notes.map(|notes| self.ring.tail(notes)).max().unwrap_or(0);
        let positions = self.read_to..tail.clamp(self.read_to, self.read_to + self.ring.bytes());
        self.reads.clear();
        self.reads
            .extend(self.links.iter().map(|link| self.ring.read(batch, link, positions.clone())));
    }

    /// Adds to `findings` what the second round has brought.
    pub(super) fn gather(
        &mut self,
        read: &Batch,
        previous: Mark,
        findings: &mut Findings,
        hints: &mut PaceHints,
    ) {
        let start = self.read_to;
        let replicas = Vec::from_iter(self.reads.iter().map(|&span| read.bytes(span)));
        let was_partial = std::mem::take(&mut self.partial);
        let mut position = start;
        while position < start + replicas[0].len() as u64 {
            let at = (position - start) as usize;
            let (end, is_found) = if let Some(end) = self.found.remove(&position) {
                (end, true)
            } else if let Some((entry, is_on_all)) = self.entry_at(&replicas, at, position) {
                let unseen_by = was_partial.get(&position).copied().unwrap_or(previous);
                if is_on_all {
                    findings.add(entry, unseen_by);
                } else {
                    findings.add_partial(entry, unseen_by);
                    self.partial.insert(position, unseen_by);
                }
                (position + entry.bytes.len() as u64, is_on_all)
            } else {
                (position + WORD as u64, false)
            };
            if is_found && position == self.read_to {
                self.read_to = end;
            } else if is_found {
                self.found.insert(position, end);
            }
            position = end;
        }
        hints.is_crowded |= self.read_to - start > self.ring.bytes() / CROWDED_DIVISOR;

        if self.read_ticket > self.seen_ticket {
            self.seen_ticket = self.read_ticket;
            // This sweep may have read another log before the ticket was written. The next will not.
            self.tickets.push_back((self.read_ticket, previous.sweep + 2));
            hints.has_new_ticket = true;
        }
    }

    /// The entry at `position` if it is whole on any replica, and whether it is on all.
    #[inline]
    fn entry_at<'a>(
        &self,
        replicas: &[&'a [u8]],
        at: usize,
        position: u64,
    ) -> Option<(Entry<'a>, bool)> {
        let parse = |(index, bytes): (usize, &&'a [u8])| {
            Some((index, self.ring.entry_at(&bytes[at..], position)?))
        };
        let (index, entry) = replicas.iter().enumerate().find_map(parse)?;
        let is_on_all =
            index == 0 && replicas[1..].iter().all(|other| other[at..].starts_with(entry.bytes));
        Some((entry, is_on_all || planted!("found-on-any-replica")))
    }

    /// Adds the WRITE of its receipt, unless that has nothing new to say but the stamp. That alone is
    /// worth saying to a process that may be waiting for the disk, if the disk has moved.
    pub(super) fn write_receipt(&mut self, batch: &mut Batch, by: &Attachment, word: Word) {
        let Word { stamp, durable, changes, is_current, gives_room, has_disk_moved } = word;
        let mut ticket = self.receipt.map_or(0, |last| last.ticket);
        while let Some((answered, _)) =
            self.tickets.pop_front_if(|&mut (_, sweep)| sweep <= durable)
        {
            ticket = answered;
        }
        let read_to =
            if gives_room { self.read_to } else { self.receipt.map_or(0, |last| last.read_to) };
        let receipt = Receipt { read_to, stamp, ticket, changes, is_current };
        let may_be_waiting = !gives_room || !self.tickets.is_empty();
        if !self.has_receipt_landed
            || (may_be_waiting && has_disk_moved)
            || self.receipt.is_none_or(|last| Receipt { stamp, ..last } != receipt)
        {
            let first = self.links.iter().next().expect("a log with no replica is a hole");
            self.ring.write_receipt(batch, first, by, receipt);
            self.receipt = Some(receipt);
            self.has_receipt_landed = false;
        }
    }

    pub(super) fn note_receipt_written(&mut self) {
        self.has_receipt_landed = true;
    }
}
