//! Crashing a commit at each of its verbs, and its recovery at each of its steps.

use std::time::Duration;

use fastrand::Rng;

use super::config::Config;
use super::faults::Fault;
use super::report::{Failure, Tally};
use super::run::play;
use super::schedule::{Planned, Trigger};
use super::workload::Mix;

/// Enough for a new process to open its table and commit three transactions.
const VERBS: u32 = 70;

/// Kills a compute node after each of its first verbs in turn. For each of those, kills the monitor
/// at each step of the recovery in turn, alone and together with each memory node.
///
/// With a `stride` above 1, only every so many of the runs are made.
pub fn crash_sweep(seed: u64, stride: usize) -> Result<Tally, Failure> {
    // Clients that never rested would spend each run on growing their lists, while the monitor is away.
    let think = Duration::from_millis(1);
    let config = Config { mix: Mix::lists(3), tearing: 0.3, think, ..Config::calm() };
    let (mut tally, mut rng) = (Tally::default(), Rng::with_seed(seed).fork());
    let mut attempt = |verb: u32, then: &[Planned], rng: &Rng| {
        let report = play(&config, rng, false, |run| {
            run.world.single_step = true;
            run.endure(|computes| {
                let crash = after(Trigger::Verbs(verb, Some(computes[0])), Fault::CrashCompute);
                [&[crash], then].concat()
            })
        })?;
        tally += report.tally;
        Ok(report.tally.faults)
    };
    let mut turn = 0;
    for verb in 1..=VERBS {
        let rng = rng.fork();
        attempt(verb, &[], &rng)?;
        'steps: for step in 1.. {
            for node in [None].into_iter().chain((0..config.nodes).map(Some)) {
                turn += 1;
                let mut then = vec![after(Trigger::Recovery(step), Fault::CrashLeader)];
                then.extend(node.map(|node| after(Trigger::Now, Fault::CrashNode(Some(node)))));
                // If the monitor's crash never came, recovery has fewer steps than this.
                if turn % stride == 0 && attempt(verb, &then, &rng)? <= then.len() as u64 {
                    break 'steps;
                }
            }
        }
    }
    Ok(tally)
}

fn after(trigger: Trigger, fault: Fault) -> Planned {
    Planned { delay: Duration::ZERO, trigger, fault }
}
