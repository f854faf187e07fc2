//! Verbs over TCP: a thin loop on the memory node stands in for the NIC.

mod buffer;
mod link;
mod region;
mod serve;
mod wire;

pub use link::connect;
pub use region::Region;
