//! What durability costs SmallBank: with an archive against without, and with synced commits against
//! Redis with `appendfsync always`.

use std::fmt;
use std::path::Path;

use serde::Serialize;
use tempfile::TempDir;

use super::bank::{Bank, Mode};
use super::{Entry, Score, TRIAL, entries, grid};
use crate::histogram::median;
use crate::run::{self, Launcher, Plan, Scope, Work, say};
use crate::{Error, Result, Summary};

/// The numbers of transactions in flight that are tried, on each thread or connection.
const IN_FLIGHT: [u32; 3] = [512, 2048, 8192];

/// The medians of every contender, and the ratios between them.
#[derive(Serialize)]
pub struct DurableYardstick {
    entries: Vec<Entry>,
    share_with_archive: f64,
    /// With the archive, 99% of the commits were on disk within this of their acknowledgement.
    p99_to_disk_ms: f64,
    round_trips_with_archive: f64,
    round_trips_without: f64,
    synced_times_redis: f64,
}

impl DurableYardstick {
    /// Runs each contender `rounds` times, with its files under `disk`. `plan` is SmallBank's.
    pub fn measure(
        launcher: &dyn Launcher,
        redis: &Path,
        plan: &Plan,
        rounds: u32,
        disk: &Path,
    ) -> Result<DurableYardstick> {
        let Work::Workload(spec) = &plan.work else { unreachable!("the plan is SmallBank's") };
        plan.validate()?;
        std::fs::create_dir_all(disk)?;
        let pandora = |plan: &Plan, is_archived: bool| {
            let folder = TempDir::new_in(disk)?;
            let mut cluster =
                launcher.launch_with(plan.needs(), is_archived.then(|| folder.path()))?;
            let summary = run::run(&mut *cluster, plan, Scope::Whole)?;
            summary.violation.clone().map_or(Ok(summary), |why| Err(Error::Violation(why)))
        };

        say("finding the best settings for synced commits");
        let trial = (2 * TRIAL).min(plan.duration);
        let mut bank = Bank::open(redis, spec.scale, plan.seed, Some(disk))?;
        let pipelines =
            IN_FLIGHT.map(|depth| [1, 2, 4].map(|count| Mode::Lua(count, depth.into())));
        let lua = bank.fastest(pipelines.as_flattened(), trial)?;
        let synced = |coordinators| Plan { coordinators, sync_commits: true, ..plan.clone() };
        let mut best = (0.0, IN_FLIGHT[0]);
        for coordinators in IN_FLIGHT {
            let short = Plan { warm_up: trial / 4, duration: trial, ..synced(coordinators) };
            let per_s = pandora(&short, true)?.total.committed_per_s;
            best = if per_s > best.0 { (per_s, coordinators) } else { best };
        }

        let mut scores = Vec::new();
        let mut pairs = Vec::new();
        for round in 1..=rounds {
            say(format_args!("== round {round} of {rounds}"));
            let runs =
                [pandora(plan, false)?, pandora(plan, true)?, pandora(&synced(best.1), true)?];
            let score = |run: &Summary| Score {
                per_s: run.total.committed_per_s,
                p50_us: run.total.latency_us.p50,
            };
            let [without, with, synced] = runs.each_ref().map(score);
            scores.push([without, with, synced, bank.run(lua, plan.duration)?]);
            pairs.push(runs);
        }
        let names = [
            "Pandora".into(),
            "with an archive".into(),
            format!("synced, {} in flight on each thread", best.1),
            format!("{lua}, appendfsync always"),
        ];
        let entries = entries(names, &scores);
        let p99 = |[_, with, _]: &[Summary; 3]| {
            with.archive.and_then(|it| it.p99_ms).map_or(f64::INFINITY, |ms| ms as f64)
        };
        let round_trips =
            |index: usize| median(pairs.iter().map(|runs| runs[index].total.round_trips_per_txn));
        Ok(DurableYardstick {
            share_with_archive: entries[1].committed_per_s / entries[0].committed_per_s,
            p99_to_disk_ms: median(pairs.iter().map(p99)),
            round_trips_with_archive: round_trips(1),
            round_trips_without: round_trips(0),
            synced_times_redis: entries[2].committed_per_s / entries[3].committed_per_s,
            entries,
        })
    }
}

impl fmt::Display for DurableYardstick {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}\nwith an archive, {:.0}% of the rate without, {:.2} round trips against {:.2}, and 99% on disk \
             within {} ms\nsynced, {:.1} times Redis; all money verified",
            grid(&self.entries),
            100.0 * self.share_with_archive,
            self.round_trips_with_archive,
            self.round_trips_without,
            self.p99_to_disk_ms,
            self.synced_times_redis,
        )
    }
}
