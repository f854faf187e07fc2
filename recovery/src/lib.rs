//! Monitors: failure detection, log replay and reconfiguration. Internal to Pandora, with no stable
//! API.
#![forbid(unsafe_code)]

mod detector;
mod doubt;
mod inquiry;
mod leader;
mod monitor;
mod office;
mod planner;
mod remote;
mod replay;
mod salvage;
mod server;
pub mod store;

pub use inquiry::{ask_rollback, ask_status, ask_status_on};
pub use leader::Supply;
pub use monitor::{Monitor, Settings, Signals};
pub use salvage::Salvage;
pub use server::Server;
