//! A leaf being changed in place, for as long as it neither outgrows its slot nor dwindles. That is most
//! changes, and a few moves of bytes do for them what parsing and encoding a draft would.

use std::ops::Range;

use pandora_rdma::Span;

use super::Node;
use super::node::HEADER_BYTES;
use crate::Address;
use crate::coordinator::Coordinator;

/// A copy of a held leaf among the bytes that the coordinator holds, with room to grow.
pub(super) struct Patch {
    room: Span,
    bytes: usize,
    /// The entries added last, as far as they are next to each other.
    pub(super) added: Range<usize>,
}

impl Patch {
    /// The held leaf at `address` as it is stored, unless that slot's size calls for more care.
    pub(super) fn of_held(coordinator: &mut Coordinator, address: Address) -> Option<Patch> {
        let stored = coordinator.held().span(address);
        let room = address.class().room();
        let is_usual = room <= coordinator.layout().geometry.tree_node_bytes as usize;
        (is_usual && stored.len > 0).then(|| Patch {
            room: coordinator.stash_copy(stored, room),
            bytes: stored.len as usize,
            added: 0..0,
        })
    }

    /// The leaf's new payload.
    pub(super) fn payload(&self) -> Span {
        Span { len: self.bytes as u32, ..self.room }
    }

    /// Points `key` at `record`, or takes it out. Returns false, and changes nothing, if the leaf might
    /// then have to be split or joined.
    pub(super) fn set(
        &mut self,
        coordinator: &mut Coordinator,
        key: &[u8],
        record: Option<Address>,
    ) -> bool {
        let room = coordinator.stashed_mut(self.room);
        let leaf = Node::parse(&room[..self.bytes]).expect("it was checked to be a node");
        assert_eq!(leaf.level, 0, "the leaf was confirmed");
        let count = leaf.len();
        let body = HEADER_BYTES + leaf.low.len() + leaf.high.map_or(0, <[u8]>::len);
        let ends = self.bytes - 2 * count;
        let found = leaf.search_from_end(key);
        let (Ok(rank) | Err(rank)) = found;
        // Where the entry's end is noted, and where the entry is.
        let end_at = ends + 2 * rank;
        let start = leaf.start_of(rank);
        let entry_at = body + start;
        let size = key.len() + Address::BYTES;
        let thin = room.len() / 4;

        match (found, record) {
            (Err(_), None) => {}
            (Ok(_), Some(record)) => {
                room[entry_at + key.len()..][..Address::BYTES].copy_from_slice(&record.to_bytes());
                self.added = 0..0;
            }
            (Err(_), Some(_)) if self.bytes + Node::entry_bytes(key) > room.len() => return false,
            (Err(_), Some(record)) => {
                room.copy_within(end_at..self.bytes, end_at + size + 2);
                room.copy_within(entry_at..end_at, entry_at + size);
                self.bytes += 2 + size;
                room[end_at + size..][..2].copy_from_slice(&(start as u16).to_le_bytes());
                shift_ends(&mut room[end_at + size..self.bytes], size as u16);
                room[entry_at..][..key.len()].copy_from_slice(key);
                room[entry_at + key.len()..][..Address::BYTES].copy_from_slice(&record.to_bytes());
                set_count(room, count + 1);
                let first = if self.added.end == rank { self.added.start } else { rank };
                self.added = first..rank + 1;
            }
            (Ok(_), None)
                if count == 1 || (self.bytes - 2 - size..self.bytes).contains(&(thin - 1)) =>
            {
                return false;
            }
            (Ok(_), None) => {
                room.copy_within(entry_at + size..end_at, entry_at);
                room.copy_within(end_at + 2..self.bytes, end_at - size);
                self.bytes -= 2 + size;
                shift_ends(&mut room[end_at - size..self.bytes], (size as u16).wrapping_neg());
                set_count(room, count - 1);
                self.added = 0..0;
            }
        }
        true
    }
}

fn shift_ends(ends: &mut [u8], by: u16) {
    for end in ends.as_chunks_mut().0 {
        *end = u16::from_le_bytes(*end).wrapping_add(by).to_le_bytes();
    }
}

fn set_count(payload: &mut [u8], count: usize) {
    payload[2..4].copy_from_slice(&(count as u16).to_le_bytes());
}
