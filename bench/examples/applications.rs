//! What watches cost and how soon they wake, and how pops fare beside a million delayed messages.
//!
//! `cargo run --release -p pandora-bench --example applications [MONITORS]`

use std::sync::OnceLock;
use std::thread;
use std::time::{Duration, Instant};

use pandora::{Db, Result};
use rustix::time::{ClockId, clock_gettime};

const WATCHES: u32 = 1000;
const DELAYED: u32 = 1_000_000;
const POPS: u32 = 20_000;
const HOUR: Duration = Duration::from_secs(3600);

fn main() -> Result<()> {
    let db =
        std::env::args().nth(1).map_or_else(Db::embedded, |monitors| Db::connect(&monitors))?;
    watches(&db, "tasks of one thread", false)?;
    watches(&db, "threads", true)?;
    delays(&db)
}

fn processor_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().expect("it is not negative")
}

fn watches(db: &Db, name: &str, are_blocking: bool) -> Result<()> {
    let table = &db.load("bench.watched", (0..WATCHES).map(|key| (key, 0u8)))?;
    let changed = Vec::from_iter((0..WATCHES).map(|_| OnceLock::<Instant>::new()));
    let delay = |key: u32| changed[key as usize].get().expect("it has changed").elapsed();
    let (share, delays) = thread::scope(|scope| {
        let block = |key| {
            scope.spawn(move || vec![db.watch(table, &key, &Some(0), HOUR).map(|_| delay(key))])
        };
        let watch =
            async |key| db.watch_async(table, &key, &Some(0), HOUR).await.map(|_| delay(key));
        let threads = match are_blocking {
            true => Vec::from_iter((0..WATCHES).map(block)),
            false => vec![scope.spawn(move || db.run_all((0..WATCHES).map(watch)))],
        };
        thread::sleep(Duration::from_secs(1));
        let (began, used) = (Instant::now(), processor_time());
        thread::sleep(Duration::from_secs(4));
        let share = (processor_time() - used).div_duration_f64(began.elapsed());
        for key in 0..WATCHES {
            changed[key as usize].get_or_init(Instant::now);
            db.transact(|tx| tx.put(table, &key, &1)).expect("the watches would wait for an hour");
            thread::sleep(Duration::from_millis(1));
        }
        let delays =
            threads.into_iter().flat_map(|thread| thread.join().expect("it does not panic"));
        (share, delays.collect::<Result<Vec<_>>>())
    });
    let mut delays = delays?;
    delays.sort_unstable();
    let [median, p99, most] = [500, 990, 999].map(|rank| delays[rank]);
    println!(
        "{WATCHES} watches as {name}: {:.1}% of a core; they wake in {median:.1?}, p99 {p99:.1?}, at most {most:.1?}",
        100.0 * share
    );
    db.drop_table("bench.watched")
}

fn delays(db: &Db) -> Result<()> {
    let queues = [db.queue::<u32>("bench.plain")?, db.queue("bench.crowded")?];
    let push = |queue, count: u32, delay| {
        (0..count / 1000).try_for_each(|_| {
            db.transact(|tx| (0..1000).try_for_each(|it| tx.push_after(queue, &it, delay)))
        })
    };
    push(&queues[1], DELAYED, HOUR)?;
    for _ in 0..3 {
        let mut rates = Vec::new();
        for queue in &queues {
            push(queue, POPS, Duration::from_nanos(1))?;
            let began = Instant::now();
            for _ in 0..POPS {
                db.transact(|tx| tx.pop(queue))?.expect("it is due");
            }
            rates.push(f64::from(POPS) / began.elapsed().as_secs_f64());
        }
        println!(
            "pops a second: {:.0} alone, {:.0} beside {DELAYED} delayed; ratio {:.2}",
            rates[0],
            rates[1],
            rates[1] / rates[0]
        );
    }
    queues.iter().try_for_each(|queue| db.drop_table(queue.name()))
}
