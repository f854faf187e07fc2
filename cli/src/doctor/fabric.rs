//! Tests of what the protocol assumes of a fabric. Each gets a region of zeros to itself.
//!
//! Most run a race for a moment. So a failure proves that the fabric is unfit, and a pass only makes it
//! likely to be fit.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Result, ensure};
use pandora_bench::report::{amount, time};
use pandora_memory_node::Scratch;
use pandora_rdma::{Batch, Link, WORD};

use super::wire::{NODE, Wire, words, write};

/// A race lasts for so long, and for so many rounds.
const RACE_TIME: Duration = Duration::from_millis(250);
const RACE_ROUNDS: u64 = 200;
const LINE_BYTES: usize = 64;
/// Several packets, and many lines.
const BLOCK_BYTES: usize = 8192;
/// How many verbs go together where a race needs many.
const BURST: usize = 16;
/// How long a revoked link may go on failing to notice.
const REVOKED_PATIENCE: Duration = Duration::from_secs(2);

/// A region, as far as the tests use it.
pub trait Fabric: Sync {
    fn link(&self, caller: u64) -> io::Result<Box<dyn Link>>;
    fn revoke(&self, caller: u64) -> io::Result<()>;
}

impl Fabric for Scratch {
    fn link(&self, caller: u64) -> io::Result<Box<dyn Link>> {
        self.link(caller)
    }

    fn revoke(&self, caller: u64) -> io::Result<()> {
        self.revoke(caller)
    }
}

/// Says what it has seen.
pub type Test = fn(&dyn Fabric) -> Result<String>;

pub const TESTS: [(&str, Test); 6] = [
    ("byte-order", byte_order),
    ("latch-race", latch_race),
    ("whole-words", whole_words),
    ("ordering", ordering),
    ("revocation", revocation),
    ("speed", speed),
];

fn open(fabric: &dyn Fabric, caller: u64) -> Result<Wire> {
    Ok(Wire::new(fabric.link(caller)?))
}

/// One round of a racer, given its number, from 1 up.
type Racer<'a> = &'a (dyn Fn(&mut Wire, u64) -> Result<()> + Sync);

/// Runs each racer on a thread and a link of its own, until all have had enough. Returns the sum of their rounds.
fn race(fabric: &dyn Fabric, racers: &[Racer<'_>]) -> Result<u64> {
    let wires =
        (1..=racers.len() as u64).map(|caller| open(fabric, caller)).collect::<Result<Vec<_>>>()?;
    let finished = Vec::from_iter(racers.iter().map(|_| AtomicBool::new(false)));
    let began = Instant::now();
    let run = |index: usize, mut wire: Wire| {
        let mut rounds = 0;
        while !finished.iter().all(|it| it.load(Relaxed)) {
            rounds += 1;
            racers[index](&mut wire, rounds)
                .inspect_err(|_| finished.iter().for_each(|it| it.store(true, Relaxed)))?;
            if rounds >= RACE_ROUNDS && began.elapsed() >= RACE_TIME {
                finished[index].store(true, Relaxed);
            }
        }
        Ok(rounds)
    };
    thread::scope(|scope| {
        let spawn = |(index, wire)| scope.spawn(move || run(index, wire));
        let threads = Vec::from_iter(wires.into_iter().enumerate().map(spawn));
        threads.into_iter().map(|thread| thread.join().expect("no racer panics")).sum()
    })
}

/// A CAS compares, stores and returns the bytes that a WRITE and a READ do.
fn byte_order(fabric: &dyn Fabric) -> Result<String> {
    const OLD: u64 = 0x0102_0304_0506_0708;
    const NEW: u64 = 0x1112_1314_1516_1718;
    let mut wire = open(fabric, 1)?;
    wire.round(|batch| write(batch, 0, OLD))?;
    let (batch, cas) = wire.round(|batch| batch.cas(NODE, 0, OLD, NEW))?;
    let found = batch.found(cas);
    ensure!(found == OLD, "a CAS found {found:#018x} where {OLD:#018x} was written");
    let stored = wire.read(0)?;
    ensure!(stored == NEW, "a CAS of {NEW:#018x} left {stored:#018x}");
    Ok("a CAS has the byte order of a WRITE".into())
}

/// Latches exclude each other, and the WRITE that releases one is not undone by a CAS that fails beside it.
fn latch_race(fabric: &dyn Fabric) -> Result<String> {
    const LATCH: u64 = 0;
    const HOLDER: u64 = LINE_BYTES as u64;
    let contend = |wire: &mut Wire, own: u64| {
        let bid = |batch: &mut Batch| [(); BURST].map(|()| batch.cas(NODE, LATCH, 0, own));
        let (batch, bids) = wire.round(bid)?;
        let found = bids.map(|cas| batch.found(cas));
        let wins = found.iter().filter(|&&word| word == 0).count();
        ensure!(wins <= 1, "a latch was cleared under its holder");
        ensure!(
            wins == 1 || !found.contains(&own),
            "a CAS that failed undid the WRITE that released a latch"
        );
        if wins == 1 {
            wire.round(|batch| write(batch, HOLDER, own))?;
            ensure!(wire.read(HOLDER)? == own, "two links held one latch");
            wire.round(|batch| write(batch, LATCH, 0))?;
        }
        Ok(())
    };
    let rounds = race(
        fabric,
        &[&|wire, _| contend(wire, 1), &|wire, _| contend(wire, 2), &|wire, _| contend(wire, 3)],
    )?;
    Ok(format!(
        "{} CASes raced each other and the unlatching WRITEs",
        amount((rounds * BURST as u64) as f64)
    ))
}

/// A READ beside a WRITE splits no word, and takes the words of one line in order.
fn whole_words(fabric: &dyn Fabric) -> Result<String> {
    const LINE: u64 = BLOCK_BYTES as u64;
    const LAST_WORD: u64 = LINE + (LINE_BYTES - WORD) as u64;
    let writer = |wire: &mut Wire, round: u64| {
        let fill = |batch: &mut Batch| {
            batch.write(NODE, 0, &[round as u8; BLOCK_BYTES]);
            for count in (0..BURST as u64).map(|step| round * BURST as u64 + step) {
                write(batch, LAST_WORD, count);
                write(batch, LINE, count);
            }
        };
        wire.round(fill).map(drop)
    };
    let reader = |wire: &mut Wire, _| {
        let (batch, (block, lines)) = wire.round(|batch| {
            (
                batch.read(NODE, 0, BLOCK_BYTES),
                [(); BURST].map(|()| batch.read(NODE, LINE, LINE_BYTES)),
            )
        })?;
        for word in words(batch.bytes(block)) {
            ensure!(word == word.rotate_left(8), "a READ saw part of a word: {word:#018x}");
        }
        for line in lines.map(|line| batch.bytes(line)) {
            let is_in_order = words(line).last() >= words(line).next();
            ensure!(is_in_order, "a READ took the last word of a line before the first");
        }
        Ok(())
    };
    let rounds = race(fabric, &[&writer, &reader])?;
    Ok(format!("no word was split in {} rounds of racing READs and WRITEs", amount(rounds as f64)))
}

/// On one link, a verb runs after the WRITEs before it, and a READ after the CASes. Other links see that order.
fn ordering(fabric: &dyn Fabric) -> Result<String> {
    const FLAG: u64 = BLOCK_BYTES as u64;
    const OWN: u64 = FLAG + LINE_BYTES as u64;
    let writer = |wire: &mut Wire, round: u64| {
        let (batch, (cas, after_cas, after_write)) = wire.round(|batch| {
            batch.write(NODE, 0, &round.to_le_bytes().repeat(BLOCK_BYTES / WORD));
            write(batch, FLAG, round);
            write(batch, OWN, round);
            (
                batch.cas(NODE, OWN, round, !round),
                batch.read(NODE, OWN, WORD),
                batch.read(NODE, 0, BLOCK_BYTES),
            )
        })?;
        ensure!(batch.swapped(cas), "a CAS overtook a WRITE");
        ensure!(words(batch.bytes(after_cas)).eq([!round]), "a READ overtook a CAS");
        ensure!(
            words(batch.bytes(after_write)).all(|word| word == round),
            "a READ overtook a WRITE"
        );
        Ok(())
    };
    let reader = |wire: &mut Wire, _| {
        let flag = wire.read(FLAG)?;
        let (batch, block) = wire.round(|batch| batch.read(NODE, 0, BLOCK_BYTES))?;
        ensure!(words(batch.bytes(block)).all(|word| word >= flag), "a WRITE overtook a WRITE");
        Ok(())
    };
    let rounds = race(fabric, &[&writer, &reader])?;
    Ok(format!("no verb overtook another in {} rounds", amount(rounds as f64)))
}

/// Once the node has confirmed a revocation, nothing more of that caller's lands.
fn revocation(fabric: &dyn Fabric) -> Result<String> {
    const VICTIM: u64 = 1;
    let mut victim = open(fabric, VICTIM)?;
    let mut witness = open(fabric, 2)?;
    victim.round(|batch| write(batch, 0, 1))?;
    let give_up = std::sync::OnceLock::new();
    let mut write_on = || {
        let mut counts = 2..;
        while give_up.get().is_none_or(|&at| Instant::now() < at) {
            let burst = |batch: &mut Batch| {
                counts.by_ref().take(BURST).for_each(|count| write(batch, 0, count))
            };
            if victim.round(burst).is_err() {
                break;
            }
        }
    };
    let (at_revocation, took) = thread::scope(|scope| {
        scope.spawn(&mut write_on);
        let revoked = (|| {
            // By the time of this answer, the victim is at work.
            witness.read(0)?;
            let began = Instant::now();
            fabric.revoke(VICTIM)?;
            let took = began.elapsed();
            anyhow::Ok((witness.read(0)?, took))
        })();
        give_up.get_or_init(|| Instant::now() + REVOKED_PATIENCE);
        revoked
    })?;
    ensure!(witness.read(0)? == at_revocation, "a WRITE landed after its link was revoked");
    ensure!(victim.is_broken(), "a link that was revoked reported no failure");
    Ok(format!(
        "a busy link was cut off in {}, and nothing landed later",
        time(took.as_secs_f64() * 1e6)
    ))
}

fn speed(fabric: &dyn Fabric) -> Result<String> {
    const FLIGHT: usize = 256;
    let mut wire = open(fabric, 1)?;
    let mut median_us = |fill: &dyn Fn(&mut Batch)| {
        let began = Instant::now();
        let mut times = Vec::new();
        while times.len() < BURST || began.elapsed() < RACE_TIME / 2 {
            let posted = Instant::now();
            wire.round(fill)?;
            times.push(posted.elapsed());
        }
        times.sort_unstable();
        anyhow::Ok(times[times.len() / 2].as_secs_f64() * 1e6)
    };
    let read_lines = |batch: &mut Batch, lines: usize| {
        (0..lines).for_each(|line| _ = batch.read(NODE, (line * LINE_BYTES) as u64, LINE_BYTES));
    };
    let read = median_us(&|batch| read_lines(batch, 1))?;
    let cas = median_us(&|batch| _ = batch.cas(NODE, 0, 0, 0))?;
    let flight = median_us(&|batch| read_lines(batch, FLIGHT))?;
    Ok(format!(
        "a READ of 64 bytes takes {} and a CAS {}; one link does {} READs a second",
        time(read),
        time(cas),
        amount(FLIGHT as f64 * 1e6 / flight)
    ))
}
