//! The spill slots, one on each memory node, as an archive reads them.
//!
//! A slot may be written only while each archive's receipt there equals the slot's first word, which is
//! the checksum of what is in it. An archive gives that receipt once it has found the entry, or once it
//! is sure that there is none: the slot's latch was seen idle, and a later READ shows no whole entry.

use std::collections::BTreeMap;

use pandora_control::{Attachment, Epoch, Geometry, NodeId, ProcessId, View};
use pandora_rdma::{Batch, LinkId, Span, WORD};
use pandora_txn::log::{Entry, HEADER_BYTES, SPILL_SLOT};
use pandora_txn::object::Latch;

use super::Logs;
use crate::backlog::{Findings, Mark};

#[derive(Default)]
pub(super) struct SpillSlots(BTreeMap<NodeId, Slot>);

/// One slot. Its contents are named by their checksum.
struct Slot {
    link: LinkId,
    header: Span,
    /// The second round, if the contents have had no receipt.
    look: Option<Look>,
    /// Contents after which the latch was seen idle.
    settled: Option<u64>,
    /// Contents that are to get a receipt, and whether the round under way has it.
    due: Option<(u64, bool)>,
    /// Contents that have had one.
    released: Option<u64>,
}

struct Look {
    checksum: u64,
    latch: Span,
    /// The log that the header names, and all that it claims, if that log is swept.
    claim: Option<((Epoch, ProcessId), Span)>,
}

fn first_word(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(bytes.as_chunks().0[0])
}

fn geometry(view: &View) -> Geometry {
    view.geometry.expect("a cluster with members has formed")
}

impl SpillSlots {
    /// Adds the READs of the first round.
    pub(super) fn read_headers(&mut self, batch: &mut Batch, view: &View) {
        self.0.retain(|&id, _| view.node(id).is_some());
        // A node that has no log is not waited for.
        let has_log = |id| view.members.iter().any(|member| member.log_nodes.contains(&id));
        for node in view.live_nodes() {
            if has_log(node.id) || self.0.contains_key(&node.id) {
                let new = Slot {
                    link: node.link,
                    header: Span::default(),
                    look: None,
                    settled: None,
                    due: None,
                    released: None,
                };
                let slot = self.0.entry(node.id).or_insert(new);
                slot.header = batch.read(node.link, geometry(view).spill().start, HEADER_BYTES);
            }
        }
    }

    /// Adds those of the second, going by the `headers`.
    pub(super) fn read_entries(
        &mut self,
        batch: &mut Batch,
        headers: &Batch,
        logs: &Logs,
        view: &View,
    ) {
        let room = geometry(view).archived_spill();
        for slot in self.0.values_mut() {
            let header = headers.bytes(slot.header);
            let checksum = first_word(header);
            slot.look = (slot.released != Some(checksum)).then(|| {
                let mut on_this_node =
                    logs.iter().filter(|(_, log)| log.links().contains(slot.link));
                let claim = on_this_node.find_map(|(&key, log)| {
                    Some((key, Entry::claimed_len(header, log.ring.author)?))
                });
                let claim = claim.filter(|&(_, len)| len as u64 <= room.end - room.start);
                Look {
                    checksum,
                    latch: batch.read(slot.link, Geometry::SPILL_LATCH, WORD),
                    claim: claim.map(|(key, len)| (key, batch.read(slot.link, room.start, len))),
                }
            });
        }
    }

    /// Adds to `findings` what the second round has brought. Says whether any slot is in use.
    pub(super) fn gather(
        &mut self,
        read: &Batch,
        logs: &mut Logs,
        view: &View,
        previous: Mark,
        findings: &mut Findings,
    ) -> bool {
        let mut copies = BTreeMap::<_, Vec<Entry<'_>>>::new();
        let mut wholes = Vec::new();
        for slot in self.0.values() {
            let claim = slot.look.as_ref().and_then(|look| look.claim);
            let parse = |(key, span)| {
                Some((key, Entry::parse(read.bytes(span), logs[&key].ring.author, SPILL_SLOT)?))
            };
            let whole = claim.and_then(parse);
            wholes.push(whole);
            if let Some((key, entry)) =
                whole.filter(|(key, entry)| entry.id.sequence > logs[key].found_spill)
            {
                copies.entry(key).or_default().push(entry);
            }
        }
        for (key, log) in logs.iter_mut() {
            let unseen_by = log.partial_spill.take().unwrap_or(previous);
            let Some(copies) = copies.get(key) else { continue };
            assert!(
                copies.iter().all(|copy| copy.id == copies[0].id),
                "a slot keeps its entry until that is found"
            );
            if copies.len() == log.links().len() {
                findings.add(copies[0], unseen_by);
                log.found_spill = copies[0].id.sequence;
            } else {
                findings.add_partial(copies[0], unseen_by);
                log.partial_spill = Some(unseen_by);
            }
        }

        for (slot, whole) in self.0.values_mut().zip(wholes) {
            slot.due = None;
            let Some(look) = &slot.look else { continue };
            let is_done_with = match whole {
                Some((key, entry)) => entry.id.sequence <= logs[&key].found_spill,
                None => slot.settled == Some(look.checksum),
            };
            slot.due = is_done_with.then_some((look.checksum, false));
            let latch = Latch(first_word(read.bytes(look.latch)));
            if latch == Latch::FREE || view.roster().has_left(latch.process()) {
                slot.settled = Some(look.checksum);
            }
        }
        self.0.values().any(|slot| slot.look.is_some())
    }

    pub(super) fn write_receipts(&mut self, batch: &mut Batch, by: &Attachment, view: &View) {
        let offset = geometry(view).spill_receipts() + u64::from(by.desk) * WORD as u64;
        for slot in self.0.values_mut() {
            if let Some((checksum, is_posted)) = &mut slot.due {
                batch.write(slot.link, offset, &checksum.to_le_bytes());
                *is_posted = true;
            }
        }
    }

    pub(super) fn note_receipts_written(&mut self) {
        for slot in self.0.values_mut() {
            if let Some((checksum, true)) = slot.due.take() {
                slot.released = Some(checksum);
            }
        }
    }
}
