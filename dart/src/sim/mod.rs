//! The deterministic simulator: the shipped library, memory nodes and monitors, in one thread and in
//! virtual time. One seed picks the cluster, the workload, the faults and the schedule.
//!
//! A run injects faults while clients work, then heals everything, and checks that every client gets
//! on, that the history is strictly serializable, and that the store is sound.

mod applications;
mod archives;
mod bystander;
mod census;
mod compute;
mod config;
mod connections;
mod counters;
mod crowd;
mod disk_jobs;
mod durability;
mod faults;
mod follower;
mod going_back;
mod guests;
mod links;
mod lone_cut;
mod neglect;
mod operator;
mod reboot;
mod report;
mod run;
mod salvage;
mod schedule;
mod store;
mod sweep;
#[cfg(test)]
mod tests;
mod visits;
mod workload;
mod world;

pub use applications::applications;
pub use bystander::bystanders;
pub use census::{Spread, joins_and_exits, spread};
pub use config::FaultSet;
pub use crowd::crowds;
pub use report::{Failure, Report, Tally};
pub use run::{simulate, simulate_workload};
pub use sweep::crash_sweep;
