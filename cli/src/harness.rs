//! The whole of `pandora`, with a workload of your own.
//!
//! Implement [`Workload`], and make [`main`] your program's. It then has `bench NAME`, with processes, faults,
//! verification, sweeps and reports, and `sim`. `docs/own-workload.md` explains an example.

use std::process::ExitCode;

use clap::ValueEnum;
pub use fastrand::Rng;
pub use pandora::internal::Loader;
use pandora_bench::Name;
pub use pandora_bench::{
    ClientId, Effect, Error, Kind, Outcome, Result, Spec, Workload, Zipf, scan, span,
};

use crate::bench::What;

/// Runs the command that this program's arguments give. It must come first in `main`, since the program is run
/// again for every process of a cluster.
///
/// # Panics
///
/// If `W` has a name that is taken, or that is not made of small letters, digits and hyphens.
pub fn main<W: Workload>() -> ExitCode {
    let name = W::NAME;
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    let is_word = name.starts_with(|c: char| c.is_ascii_lowercase()) && name.chars().all(is_plain);
    assert!(
        is_word,
        "the workload's name, {name:?}, must be made of small letters, digits and hyphens"
    );
    assert!(
        What::from_str(name, false).is_err(),
        "`bench {name}` means something else; give the workload another name"
    );
    Name::register::<W>();
    crate::main()
}
