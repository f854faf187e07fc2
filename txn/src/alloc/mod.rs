//! The allocator. A partition is cut into slabs, each slab into slots of one class, and each slab
//! has a descriptor object with a bit for each slot.
//!
//! A bit changes in the transaction that writes or frees its slot, so a crash leaks nothing. Nobody
//! owns a slab: each committing transaction has one to itself only by luck and politeness, and the
//! descriptor's latch settles the rest.

mod give_back;
mod layout;
mod propose;
mod reclaim;
mod search;
mod slab;
mod usage;

pub(crate) use give_back::give_back;
pub(crate) use layout::{Layout, SlabId};
pub(crate) use propose::{OpenSlab, OpenSlabs};
pub(crate) use reclaim::{Shortage, make_room};
pub(crate) use search::Search;
pub(crate) use slab::{Bitmap, Slab};
pub use usage::{NodeUsage, Occupancy, Usage, occupancy, usage};
