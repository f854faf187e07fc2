//! Workloads, fail-over experiments and reports. Internal to Pandora, with no stable API, but for what
//! `pandora_cli::harness` exports.
//!
//! A [`Workload`] says what to load, run and check. [`Bench`] and [`Client`] drive one on any
//! executor, the simulator's included. [`run`] drives one with real processes and real faults, and
//! gives a [`Summary`], which [`report`] draws.
#![forbid(unsafe_code)]

mod error;
pub mod experiments;
mod histogram;
mod origin;
pub mod report;
pub mod run;
mod summary;
mod sweep;
mod verbs;
mod workload;
pub mod yardstick;

pub use error::{Error, Result};
pub use origin::program;
pub use summary::Summary;
pub use sweep::Sweep;
pub use verbs::Profile;
pub use workload::{
    Acknowledged, Bench, Client, ClientId, Crowd, Definition, Done, Effect, Ending, Kind, Log,
    Micro, Mix, Name, Outcome, Queue, Simulated, SmallBank, Spec, Tatp, Tpcc, Workload, Writes,
    Ycsb, Zipf, scan, span,
};
