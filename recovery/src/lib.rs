//! Monitors: failure detection, log replay and reconfiguration. Internal to Pandora, with no stable
//! API.
#![forbid(unsafe_code)]

pub mod store;
