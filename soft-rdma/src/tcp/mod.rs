//! Verbs over TCP: a thin loop on the memory node stands in for the NIC.

mod buffer;
mod guest;
mod link;
mod region;
mod serve;
mod wire;

pub use guest::GuestLink;
pub use link::{connect, connect_unix};
pub use region::Region;
