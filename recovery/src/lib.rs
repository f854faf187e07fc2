//! Monitors: failure detection, log replay and reconfiguration. Internal to Pandora, with no stable
//! API.
#![forbid(unsafe_code)]

mod inquiry;
pub mod store;

pub use inquiry::ask_status;
