//! Shows that the simulator can fail: switches on each planted bug in turn, and hunts it.
//!
//! `cargo run --features planted --example planted [BUG...]`

mod bugs;

use std::collections::BTreeSet;
use std::process::ExitCode;
use std::sync::Mutex;
use std::{env, panic, thread};

use bugs::{BUGS, Hunt};
use pandora_dart::sim::{self, Failure};
use pandora_marks::bugs::{all, switch_on};

const MAX_SEEDS: u64 = 20_000;
const MAX_SWEEPS: u64 = 8;
const SWEEP_STRIDE: usize = 3;

fn main() -> ExitCode {
    let listed = BTreeSet::from_iter(BUGS.iter().map(|&(name, ..)| name));
    let odd_ones = Vec::from_iter(all().symmetric_difference(&listed).copied());
    assert!(odd_ones.is_empty(), "{odd_ones:?} must be both planted and listed");
    let names = Vec::from_iter(env::args().skip(1));
    if let Some(name) = names.iter().find(|name| !listed.contains(name.as_str())) {
        eprintln!("there is no bug named {name}");
        return ExitCode::FAILURE;
    }

    // Many bugs are caught by an assertion, and the failure has its message.
    panic::set_hook(Box::new(|_| ()));
    let is_chosen = |name: &str| names.is_empty() || names.iter().any(|chosen| chosen == name);
    let bugs = Mutex::new(BUGS.iter().filter(|&&(name, ..)| is_chosen(name)));
    let next = || bugs.lock().expect("no holder panics").next();
    let count_missed = || std::iter::from_fn(next).filter(|&&bug| !is_caught(bug)).count();
    let missed: usize = thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let workers = Vec::from_iter((0..cores).map(|_| scope.spawn(count_missed)));
        workers.into_iter().map(|worker| worker.join().expect("a run keeps its panics")).sum()
    });
    if missed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Whether a seed fails with the bug, and passes without it.
fn is_caught((name, hunt, first): (&'static str, Hunt, u64)) -> bool {
    let mut seeds = first..first + if let Hunt::Sweep = hunt { MAX_SWEEPS } else { MAX_SEEDS };
    switch_on(Some(name));
    let found = seeds.find_map(|seed| Some((seed, run(hunt, seed)?)));
    switch_on(None);
    let (is_caught, verdict) = match found {
        None => (false, "MISSED".into()),
        Some((seed, _)) if run(hunt, seed).is_some() => {
            (false, format!("seed {seed} FAILS WITHOUT THE BUG"))
        }
        Some((seed, failure)) => {
            (true, format!("caught by seed {seed}: {:.100}", failure.problem.replace('\n', " ")))
        }
    };
    println!("{name:28} {verdict}");
    is_caught
}

fn run(hunt: Hunt, seed: u64) -> Option<Failure> {
    match hunt {
        Hunt::Seeds(faults) => sim::simulate(seed, faults, false).err(),
        Hunt::Bystanders => sim::bystanders(seed, false).err(),
        Hunt::Crowds => sim::crowds(seed, false).err(),
        Hunt::Applications => sim::applications(seed, false).err(),
        Hunt::Sweep => sim::crash_sweep(seed, SWEEP_STRIDE).err(),
    }
}
