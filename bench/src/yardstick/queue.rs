//! Two producers and two consumers, on a queue and on a Redis stream, in turns.

use std::fmt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use pandora::{Db, Options};
use serde::Serialize;

use super::redis::{Connection, Server};
use crate::error::ensure;
use crate::histogram::{median, range};
use crate::report::{Grid, amount};
use crate::run::{Launcher, Plan, Work, say};
use crate::{Error, Result};

const PAIRS: usize = 2;
/// Producers rest while so many messages wait.
const MOST_WAITING: u64 = 10_000;
const REST: Duration = Duration::from_millis(1);
/// How many messages Redis is sent in one pipeline, at least.
const PIPELINE: u64 = 100;

/// Messages a second, and the ratios between them.
#[derive(Serialize)]
pub struct QueueYardstick {
    batch: u64,
    pandora: Vec<Flow>,
    redis: Vec<Flow>,
    times_redis: f64,
}

/// One run.
#[derive(Clone, Copy, Serialize)]
struct Flow {
    messages: u64,
    per_s: f64,
    first_tenth_per_s: f64,
    last_tenth_per_s: f64,
}

/// How many messages, and the sum of their numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Tally(u64, u64);

impl Tally {
    fn of(numbers: impl IntoIterator<Item = u64>) -> Tally {
        numbers.into_iter().fold(Tally::default(), |tally, number| tally.plus(Tally(1, number)))
    }

    fn plus(self, other: Tally) -> Tally {
        Tally(self.0 + other.0, self.1.wrapping_add(other.1))
    }
}

/// One thread's connection.
trait Endpoint: Send {
    /// Sends the numbers from `first` on, as many as suits it.
    fn produce(&mut self, first: u64) -> Result<Tally>;
    /// Takes some messages for good, if there are any.
    fn consume(&mut self) -> Result<Tally>;
}

struct Ours {
    db: Db,
    queue: pandora::Queue<u64>,
    batch: u64,
}

impl Endpoint for Ours {
    fn produce(&mut self, first: u64) -> Result<Tally> {
        let numbers = first..first + self.batch;
        self.db.transact(|tx| numbers.clone().try_for_each(|it| tx.push(&self.queue, &it)))?;
        Ok(Tally::of(numbers))
    }

    fn consume(&mut self) -> Result<Tally> {
        let Ours { db, queue, batch } = self;
        Ok(match *batch {
            1 => Tally::of(db.step(queue, Duration::ZERO, |_, number| Ok::<_, Error>(number))?),
            _ => Tally::of(db.transact(|tx| tx.pop_many(queue, *batch as usize))?),
        })
    }
}

/// Commands for a batch each, pipelined.
struct Theirs {
    connection: Connection,
    name: String,
    batch: u64,
}

impl Endpoint for Theirs {
    fn produce(&mut self, first: u64) -> Result<Tally> {
        let numbers = first..first + self.batch.max(PIPELINE);
        for number in numbers.clone() {
            self.connection
                .command("XADD", 4)
                .word("s")
                .word("*")
                .word("n")
                .number("", number as i64);
        }
        self.connection.flush()?;
        for _ in numbers.clone() {
            ensure!(self.connection.line()?.starts_with('$'), Failed, "Redis refused XADD");
            self.connection.line()?;
        }
        Ok(Tally::of(numbers))
    }

    fn consume(&mut self) -> Result<Tally> {
        let Theirs { connection, name, batch } = self;
        let reads = PIPELINE.div_ceil(*batch);
        for _ in 0..reads {
            connection.command("XREADGROUP", 8).word("GROUP").word("g").word(name).word("COUNT");
            connection.number("", *batch as i64).word("STREAMS").word("s").word(">");
        }
        connection.flush()?;
        let mut tally = Tally::default();
        let mut acknowledgements = 0;
        let mut id = String::new();
        for _ in 0..reads {
            if connection.integer()? < 0 {
                continue;
            }
            // The stream and its name, and then for each message its id and one field.
            connection.skip(3)?;
            let count = connection.integer()? as usize;
            connection.command("XACK", 2 + count).word("s").word("g");
            acknowledgements += 1;
            for _ in 0..count {
                connection.skip(2)?;
                connection.line()?.clone_into(&mut id);
                connection.word(&id).skip(3)?;
                tally = tally.plus(Tally(1, connection.integer()? as u64));
            }
        }
        connection.flush()?;
        let acknowledged =
            (0..acknowledgements).map(|_| connection.integer()).sum::<Result<i64>>()?;
        ensure!(acknowledged as u64 == tally.0, Violation, "Redis has lost acknowledgements");
        Ok(tally)
    }
}

/// What the threads of a run share.
#[derive(Default)]
struct Counters {
    produced: AtomicU64,
    consumed: AtomicU64,
    is_over: AtomicBool,
}

impl Counters {
    fn produce(&self, endpoint: &mut dyn Endpoint, first: u64) -> Result<Tally> {
        let mut total = Tally::default();
        while !self.is_over.load(Relaxed) {
            if self.produced.load(Relaxed) > self.consumed.load(Relaxed) + MOST_WAITING {
                thread::sleep(REST);
                continue;
            }
            let tally = endpoint.produce(first + total.0)?;
            self.produced.fetch_add(tally.0, Relaxed);
            total = total.plus(tally);
        }
        Ok(total)
    }

    fn consume(&self, endpoint: &mut dyn Endpoint) -> Result<Tally> {
        let mut total = Tally::default();
        while !self.is_over.load(Relaxed) {
            let tally = endpoint.consume()?;
            if tally.0 == 0 {
                thread::sleep(REST);
            }
            self.consumed.fetch_add(tally.0, Relaxed);
            total = total.plus(tally);
        }
        Ok(total)
    }

    /// Watches the consumers for the length of the run, and ends it.
    fn watch(&self, plan: &Plan) -> Flow {
        thread::sleep(plan.warm_up);
        let sample = || (Instant::now(), self.consumed.load(Relaxed));
        let mut samples = vec![sample()];
        for _ in 0..10 {
            thread::sleep(plan.duration / 10);
            samples.push(sample());
        }
        self.is_over.store(true, Relaxed);
        let rate = |from: usize, to: usize| {
            (samples[to].1 - samples[from].1) as f64
                / (samples[to].0 - samples[from].0).as_secs_f64()
        };
        Flow {
            messages: samples[10].1,
            per_s: rate(0, 10),
            first_tenth_per_s: rate(0, 1),
            last_tenth_per_s: rate(9, 10),
        }
    }
}

/// Runs the producers and the consumers, and checks that each message has arrived once.
fn run<E: Endpoint>(plan: &Plan, connect: impl Fn(usize) -> Result<E>) -> Result<Flow> {
    let mut endpoints = (0..2 * PAIRS).map(connect).collect::<Result<Vec<E>>>()?;
    let counters = &Counters::default();
    let (flow, tallies) = thread::scope(|scope| {
        let mut threads = Vec::new();
        for (index, endpoint) in endpoints.iter_mut().enumerate() {
            threads.push(scope.spawn(move || match index < PAIRS {
                true => counters.produce(endpoint, (index as u64) << 40),
                false => counters.consume(endpoint),
            }));
        }
        let flow = counters.watch(plan);
        let tallies = threads.into_iter().map(|thread| thread.join().expect("a thread panicked"));
        (flow, tallies.collect::<Result<Vec<Tally>>>())
    });
    let tallies = tallies?;
    let sum = |tallies: &[Tally]| tallies.iter().copied().fold(Tally::default(), Tally::plus);
    let sent = sum(&tallies[..PAIRS]);
    let mut received = sum(&tallies[PAIRS..]);
    while let rest @ Tally(1.., _) = endpoints[PAIRS].consume()? {
        received = received.plus(rest);
    }
    ensure!(sent == received, Violation, "{sent:?} was sent, but {received:?} arrived");
    Ok(flow)
}

fn run_pandora(launcher: &dyn Launcher, plan: &Plan, batch: u64) -> Result<Flow> {
    let cluster = launcher.launch(plan.needs())?;
    run(plan, |_| {
        let db = cluster.connect(Options::new())?;
        Ok(Ours { queue: db.queue("bench.queue.messages")?, db, batch })
    })
}

fn run_redis(program: &Path, plan: &Plan, batch: u64) -> Result<Flow> {
    let primary = Server::start(program, None, None)?;
    let _replica = Server::start(program, Some(&primary), None)?;
    let mut connection = primary.connect()?;
    connection.ask(&["XGROUP", "CREATE", "s", "g", "$", "MKSTREAM"])?;
    ensure!(connection.ask(&["WAIT", "1", "30000"])? == ":1", Failed, "Redis's replica is behind");
    run(plan, |index| Ok(Theirs { connection: primary.connect()?, name: index.to_string(), batch }))
}

impl QueueYardstick {
    /// Runs each contender `rounds` times. `plan` is the queue workload's.
    pub fn measure(
        launcher: &dyn Launcher,
        program: &Path,
        plan: &Plan,
        rounds: u32,
    ) -> Result<QueueYardstick> {
        let Work::Workload(spec) = &plan.work else { unreachable!("the plan is the queue's") };
        plan.validate()?;
        let mut pandora = Vec::new();
        let mut redis = Vec::new();
        for round in 1..=rounds {
            say(format_args!("== round {round} of {rounds}"));
            redis.push(run_redis(program, plan, spec.batch)?);
            pandora.push(run_pandora(launcher, plan, spec.batch)?);
        }
        let ratios = pandora.iter().zip(&redis).map(|(ours, theirs)| ours.per_s / theirs.per_s);
        Ok(QueueYardstick { batch: spec.batch, times_redis: median(ratios), pandora, redis })
    }
}

impl fmt::Display for QueueYardstick {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let row = |name: &str, flows: &[Flow]| {
            let rates = || flows.iter().map(|flow| flow.per_s);
            let (slowest, fastest) = range(rates());
            let figures = [
                median(rates()),
                slowest,
                fastest,
                median(flows.iter().map(|flow| flow.first_tenth_per_s)),
                median(flows.iter().map(|flow| flow.last_tenth_per_s)),
                median(flows.iter().map(|flow| flow.messages as f64)),
            ];
            [name.to_owned()].into_iter().chain(figures.map(amount)).collect()
        };
        let heading = "messages|median/s|slowest|fastest|first tenth|last tenth|in a run";
        let grid = Grid::new(heading, [row("Pandora", &self.pandora), row("Redis", &self.redis)]);
        let QueueYardstick { times_redis, batch, .. } = self;
        write!(f, "{grid}\n{times_redis:.2} times Redis Streams, {batch} at a time; all verified")
    }
}
