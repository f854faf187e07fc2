//! How a memory node's region is divided.
//!
//! ```text
//! | spill latch, 64 B | spill slot | one log area per seat | frame 0 | frame 1 | ...
//! ```
//!
//! In an epoch that is archived, the end of the spill slot holds the headers of the logs.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Frame, Seat};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// The sizes that a cluster fixes when it forms. All sizes are powers of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    /// The version of the formats of all that regions hold: objects, log entries and this layout.
    pub format: u16,
    /// How many compute processes can be members at once.
    pub seats: u16,
    /// The log area of one seat.
    pub log_bytes: u64,
    /// The slot, shared by all processes, for entries too large for a log area, with its latch.
    pub spill_bytes: u64,
    /// One partition, and so one frame.
    pub partition_bytes: u64,
    /// The unit in which a partition is given to a size class.
    pub slab_bytes: u64,
    /// The size at which a tree node splits.
    pub tree_node_bytes: u64,
}

impl Geometry {
    /// The one value of `format` that this release writes and reads.
    pub const FORMAT: u16 = 3;
    /// The smallest region that a memory node can have.
    pub const MIN_REGION_BYTES: u64 = 16 * MIB;
    /// The largest spill slot, however large the nodes.
    pub const MAX_SPILL_BYTES: u64 = 64 * MIB;
    /// The offset of the word that says who is using the spill slot.
    pub const SPILL_LATCH: u64 = 0;
    /// The offset of the words in which waiters ask for a turn at one of the node's latches. They
    /// fill the rest of the spill latch's line.
    pub const TURN_REQUESTS: u64 = 8;
    /// How many such words there are.
    pub const TURN_REQUEST_WORDS: u64 = 7;

    /// How many members can have no seat.
    pub const STANDING_ROOM: u16 = 48;
    /// The size of a log's header.
    pub const HEADER_BYTES: u64 = 832;

    /// How much a probe reads from the start of a region. Where it can, that is more than one packet holds,
    /// since some paths drop only the large ones.
    pub fn probe_bytes(&self) -> usize {
        self.log_bytes.min(16 << 10) as usize
    }

    /// The geometry for a cluster whose smallest node has `region_bytes`.
    pub fn for_region(region_bytes: u64) -> Geometry {
        let share = |divisor: u64, least, most| {
            (1u64 << (region_bytes / divisor).max(1).ilog2()).clamp(least, most)
        };
        Geometry {
            format: Geometry::FORMAT,
            seats: 256,
            log_bytes: share(8 * 256, 16 * KIB, 256 * KIB),
            spill_bytes: share(8, 2 * MIB, Geometry::MAX_SPILL_BYTES),
            partition_bytes: share(64, MIB, 1024 * MIB),
            slab_bytes: 64 * KIB,
            tree_node_bytes: KIB,
        }
    }

    /// Where a spilled entry goes.
    pub fn spill(&self) -> Range<u64> {
        64..self.spill_bytes
    }

    /// The part of the spill slot that is left in an epoch that is archived.
    pub fn archived_spill(&self) -> Range<u64> {
        self.spill().start..self.spill_receipts()
    }

    /// The line in which archives say which spilled entry they have read, a word for each.
    pub fn spill_receipts(&self) -> u64 {
        self.header(0) - 64
    }

    /// Where a log's header is, on each of its log nodes.
    pub fn header(&self, index: u16) -> u64 {
        let later = self.seats + Geometry::STANDING_ROOM - index;
        self.spill_bytes - u64::from(later) * Geometry::HEADER_BYTES
    }

    /// Where the log of the process in `seat` is, on each of its log nodes.
    pub fn log(&self, seat: Seat) -> Range<u64> {
        let start = self.spill_bytes + u64::from(seat.0) * self.log_bytes;
        start..start + self.log_bytes
    }

    /// Where `frame` is.
    pub fn frame(&self, frame: Frame) -> Range<u64> {
        let start = self.log(Seat(self.seats)).start + u64::from(frame.0) * self.partition_bytes;
        start..start + self.partition_bytes
    }

    /// How many frames a region has.
    pub fn frames(&self, region_bytes: u64) -> u32 {
        (region_bytes.saturating_sub(self.frame(Frame(0)).start) / self.partition_bytes) as u32
    }
}
