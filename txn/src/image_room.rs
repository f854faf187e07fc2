//! The memory in which a process saves old images within one epoch.

use std::collections::VecDeque;
use std::ops::Range;

use pandora_control::Time;

use crate::Address;
use crate::address::Class;

/// The first piece that a process claims, so that one which saves little wastes little.
const FIRST_PIECE_BYTES: u64 = 1 << 10;

/// Pieces of slabs that are this process's alone, and all zeros. So an image is saved with no latch
/// and no round trip. No byte is handed out twice.
#[derive(Default)]
pub(crate) struct ImageRoom {
    /// The positions that are left of each piece, oldest first.
    pieces: VecDeque<Range<u64>>,
    /// How much has been claimed in all.
    claimed_bytes: u64,
    /// When a transaction set out to claim more, if one is at it.
    pub(crate) claiming_since: Option<Time>,
    /// Until when there is no point in looking for more.
    pub(crate) exhausted_until: Time,
}

impl ImageRoom {
    /// Room for an object of so many `bytes`. Its class may reach into the next, but not out of the piece.
    pub(crate) fn take(&mut self, bytes: usize) -> Option<Address> {
        let class = Class::of(bytes);
        loop {
            let piece = self.pieces.front_mut()?;
            if piece.start + class.bytes() as u64 <= piece.end {
                let address = Address::new(piece.start, class);
                piece.start += bytes.next_multiple_of(16) as u64;
                return Some(address);
            }
            self.pieces.pop_front();
        }
    }

    pub(crate) fn add(&mut self, piece: Range<u64>) {
        self.claimed_bytes += piece.end - piece.start;
        self.pieces.push_back(piece);
    }

    /// How large the next piece should be.
    pub(crate) fn next_piece_bytes(&self) -> u64 {
        self.claimed_bytes.max(FIRST_PIECE_BYTES)
    }
}
