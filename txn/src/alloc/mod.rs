//! The allocator. A partition is cut into slabs, each slab into slots of one class, and each slab
//! has a descriptor object with a bit for each slot.
//!
//! A bit changes in the transaction that writes or frees its slot, so a crash leaks nothing. Nobody
//! owns a slab: each committing transaction has one to itself only by luck and politeness, and the
//! descriptor's latch settles the rest.
//!
//! It is handed a coordinator, and knows nothing of what the slots are for.

mod allocator;
mod descriptors;
mod give_back;
mod images;
mod pass;
mod pool;
mod promotions;
mod reclaim;
mod reserve;
mod retire;
mod search;
mod slab;
#[cfg(test)]
mod tests;

pub(crate) use allocator::Allocator;
pub(crate) use descriptors::{Seen, survey};
pub(crate) use give_back::{give_back, unpin};
pub(crate) use images::{await_growth, find_image_room, free_images, horizon};
pub(crate) use pool::SlabPool;
pub(crate) use promotions::Promotions;
pub(crate) use reclaim::{Demand, Remedy, Shortage};
pub(crate) use reserve::Reservation;
pub(crate) use retire::{blank_empty_slabs, release_empty_slabs};
pub(crate) use search::open_begun_slabs;
pub(crate) use slab::{Bitmap, Slab};
