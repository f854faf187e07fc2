//! SmallBank on Pandora, as bare verbs, and on Redis, in turns, so that all share the same noise.

mod bank;
mod durable;
mod queue;
mod redis;

use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use fastrand::Rng;
use pandora::Options;
use pandora_control::Transport;
use serde::Serialize;

use crate::error::ensure;
use crate::histogram::{BUCKETS, Histogram, bucket, median, range};
use crate::report::{Grid, amount, time};
use crate::run::{self, Data, Launcher, Plan, Scope, Work, say};
use crate::{Bench, Effect, Error, Profile, Result, SmallBank, Spec, Workload};
use bank::{Bank, Mode};
pub use durable::DurableYardstick;
pub use queue::QueueYardstick;

/// How long each setting of a Redis client is tried for.
const TRIAL: Duration = Duration::from_millis(400);

/// How many clients there are that each wait for one answer at a time.
const UNPIPELINED: u32 = 16;

/// One contender's medians.
#[derive(Serialize)]
struct Entry {
    name: String,
    committed_per_s: f64,
    p50_us: f64,
    /// The rate in each round.
    rounds: Vec<f64>,
}

/// The medians of every contender, and the ratios between them.
#[derive(Serialize)]
pub struct Yardstick {
    transport: Transport,
    /// The name and version of what ran as Redis.
    redis: String,
    entries: Vec<Entry>,
    times_pipelined_redis: f64,
    /// The least and the most that this was in one round.
    times_pipelined_redis_range: (f64, f64),
    times_watch_multi: f64,
    /// With as many clients on each side, none of which pipelines.
    times_unpipelined_redis: f64,
    share_of_verbs: f64,
    /// Unpipelined Redis's median latency over that of the blocking API.
    times_lower_latency: f64,
    verbs_per_txn: f64,
}

#[derive(Clone, Copy)]
struct Score {
    per_s: f64,
    p50_us: f64,
}

/// Counts transactions and their latencies on one thread.
struct Meter {
    began: Instant,
    duration: Duration,
    counts: Vec<u64>,
}

impl Meter {
    fn start(duration: Duration) -> Meter {
        Meter { began: Instant::now(), duration, counts: vec![0; BUCKETS] }
    }

    fn is_over(&self, now: Instant) -> bool {
        now - self.began >= self.duration
    }

    fn count(&mut self, transactions: u64, latency: Duration) {
        self.counts[bucket(latency.as_nanos() as u64)] += transactions;
    }

    fn score(self) -> Score {
        let per_s = self.counts.iter().sum::<u64>() as f64 / self.began.elapsed().as_secs_f64();
        Score { per_s, p50_us: Histogram::of(self.counts).quantile_us(0.5) }
    }
}

impl Yardstick {
    /// Runs each contender `rounds` times. `plan` is SmallBank's, and gives all their duration.
    pub fn measure(
        launcher: &dyn Launcher,
        redis: &Path,
        plan: &Plan,
        rounds: u32,
    ) -> Result<Yardstick> {
        let Work::Workload(spec) = &plan.work else { unreachable!("the plan is SmallBank's") };
        let verbs = Plan { work: Work::Verbs(Profile::SmallBank, spec.scale), ..plan.clone() };
        verbs.validate()?;
        let mut bank = Bank::open(redis, spec.scale, plan.seed, None)?;
        say("finding Redis's best settings");
        let pipelines =
            [16, 64, 256, 1024].map(|depth| [1, 2, 4].map(|count| Mode::Lua(count, depth)));
        let lua = bank.fastest(pipelines.as_flattened(), TRIAL.min(plan.duration))?;
        let watch = bank.fastest(&[8, 32, 128].map(Mode::Watch), TRIAL.min(plan.duration))?;

        let (mut scores, mut verbs_per_txn) = (Vec::new(), Vec::new());
        for round in 1..=rounds {
            say(format_args!("== round {round} of {rounds}"));
            let pandora = |plan: &Plan| {
                let summary = run::run(&mut *launcher.launch(plan.needs())?, plan, Scope::Whole)?;
                summary.violation.map_or(Ok(summary.total), |why| Err(Error::Violation(why)))
            };
            let (ours, limit) = (pandora(plan)?, pandora(&verbs)?);
            verbs_per_txn.push(ours.verbs_per_txn);
            let crowd = pandora(&Plan {
                compute_nodes: UNPIPELINED,
                threads: 1,
                coordinators: 1,
                ..plan.clone()
            })?;
            let [ours, limit, crowd] = [ours, limit, crowd]
                .map(|run| Score { per_s: run.committed_per_s, p50_us: run.latency_us.p50 });
            let (lua, watch) = (bank.run(lua, plan.duration)?, bank.run(watch, plan.duration)?);
            let blocking = one_at_a_time(launcher, plan, spec)?;
            scores.push([
                ours,
                limit,
                lua,
                watch,
                blocking,
                bank.run(Mode::Lua(1, 1), plan.duration)?,
                crowd,
                bank.run(Mode::Lua(UNPIPELINED as usize, 1), plan.duration)?,
            ]);
        }
        let names = [
            "Pandora".into(),
            "its verbs alone".into(),
            lua.to_string(),
            watch.to_string(),
            "Pandora, blocking, one at a time".into(),
            "Redis, Lua, one at a time".into(),
            format!("Pandora, {UNPIPELINED} processes, unpipelined"),
            format!("Redis, Lua, {UNPIPELINED} connections, unpipelined"),
        ];
        let entries = entries(names, &scores);
        let against = |index: usize| entries[0].committed_per_s / entries[index].committed_per_s;
        Ok(Yardstick {
            transport: launcher.transport(),
            redis: bank.release()?,
            times_unpipelined_redis: entries[6].committed_per_s / entries[7].committed_per_s,
            share_of_verbs: against(1),
            times_pipelined_redis: against(2),
            times_pipelined_redis_range: range(
                scores.iter().map(|round| round[0].per_s / round[2].per_s),
            ),
            times_watch_multi: against(3),
            times_lower_latency: entries[5].p50_us / entries[4].p50_us,
            verbs_per_txn: median(verbs_per_txn.into_iter()),
            entries,
        })
    }
}

/// Runs SmallBank on this thread through the blocking API, and verifies its money.
fn one_at_a_time(launcher: &dyn Launcher, plan: &Plan, spec: &Spec) -> Result<Score> {
    let cluster = launcher.launch(plan.needs())?;
    Data::connect(&*cluster)?.load(spec)?;
    let db = cluster.connect(Options::new())?;
    let bench = db.block_on(Bench::<SmallBank>::open(&db, spec))?;
    let (bank, mut rng, mut added) =
        (bench.workload(), Rng::with_seed(plan.seed), Effect::default());
    let mut run = |duration| {
        let (mut meter, mut began) = (Meter::start(duration), Instant::now());
        while !meter.is_over(began) {
            let (_, request) = bank.draw((0, 0), &mut rng);
            added = added + db.transact(|tx| bank.execute_blocking(tx, &request))?.effect;
            let now = Instant::now();
            meter.count(1, now - std::mem::replace(&mut began, now));
        }
        Ok::<_, Error>(meter.score())
    };
    run(plan.warm_up)?;
    let score = run(plan.duration)?;
    let found = db.block_on(bank.audit(&db))?;
    ensure!(found == added, Violation, "the bank gained {found:?}, not {added:?}");
    Ok(score)
}

fn grid(entries: &[Entry]) -> Grid {
    let row = |Entry { name, committed_per_s, p50_us, rounds }: &Entry| {
        let (least, most) = range(rounds.iter().copied());
        vec![name.clone(), amount(*committed_per_s), amount(least), amount(most), time(*p50_us)]
    };
    Grid::new("SmallBank|median/s|slowest|fastest|p50", entries.iter().map(row))
}

/// One entry for each of `names`, from the `scores` of each round.
fn entries<const N: usize>(names: [String; N], scores: &[[Score; N]]) -> Vec<Entry> {
    let entry = |(index, name): (usize, String)| {
        let rounds = Vec::from_iter(scores.iter().map(|round| round[index].per_s));
        let p50_us = median(scores.iter().map(|round| round[index].p50_us));
        Entry { name, committed_per_s: median(rounds.iter().copied()), p50_us, rounds }
    };
    names.into_iter().enumerate().map(entry).collect()
}

impl fmt::Display for Yardstick {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let grid = grid(&self.entries);
        let (least, most) = self.times_pipelined_redis_range;
        write!(
            f,
            "{grid}\n{:.1} times pipelined Redis ({least:.1} to {most:.1} by round), {:.1} times WATCH/MULTI, and \
             {:.0}% of its verbs alone, at {:.2} verbs a transaction\nunpipelined, {:.1} times Redis; \
             one at a time, {} Redis\nthat was {}; all money verified",
            self.times_pipelined_redis,
            self.times_watch_multi,
            100.0 * self.share_of_verbs,
            self.verbs_per_txn,
            self.times_unpipelined_redis,
            compare_latency(self.times_lower_latency),
            self.redis,
        )?;
        if self.transport == Transport::Shm {
            write!(
                f,
                "\nshm uses no network, and Redis does; --transport tcp compares like with like"
            )?;
        }
        Ok(())
    }
}

fn compare_latency(times_lower: f64) -> String {
    match times_lower >= 1.0 {
        true => format!("it answers {times_lower:.1} times as fast as"),
        false => format!("it takes {:.1} times as long as", 1.0 / times_lower),
    }
}

#[test]
fn a_latency_that_is_worse_is_said_to_be_so() {
    assert_eq!(compare_latency(68.04), "it answers 68.0 times as fast as");
    assert_eq!(compare_latency(0.1), "it takes 10.0 times as long as");
}
