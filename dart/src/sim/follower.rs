//! One process counts, and another copies the count to a second row. No folder may have a copy that is ahead of
//! the count: not when the first's clock runs fast, nor when it dies with an entry on one replica alone.

use std::time::Duration;

use fastrand::Rng;
use pandora::{AsyncTx, Value};

use super::config::Config;
use super::counters::{TABLE, Tasks, load, open, read_both};
use super::report::{Failure, Report};
use super::run::{Run, play};
use super::workload::{Setback, Verdict, rows_of};
use super::world::{is_monitor, is_node};

const COUNT: u8 = 0;
const COPY: u8 = 1;
const FOLLOW_FOR: Duration = Duration::from_millis(40);
const JUDGE_EVERY: Duration = Duration::from_micros(500);

pub(super) fn simulate(rng: &Rng, traced: bool) -> Result<Report, Failure> {
    play(&Config { nodes: 2, archives: 1, ..Config::calm() }, rng, traced, follow)
}

fn follow(run: &mut Run) -> Verdict {
    load(run)?;
    run.make_durable()?;
    let [counter, copier] = [(); 2].map(|()| run.world.start_compute().0);
    let (doomed, tasks) = (Tasks::default(), Tasks::default());
    let (end, is_in_two_steps) = (run.world.now() + FOLLOW_FOR, run.world.rng.bool());
    for (tasks, pid, key) in [(&doomed, counter, COUNT), (&tasks, copier, COPY)] {
        let mut rng = run.world.rng.fork();
        tasks.spawn(run, pid, async move |handle| {
            let counters = open(handle).await?;
            while handle.clock.now() < end {
                if key == COUNT && rng.bool() {
                    handle.engine.skew_stamps(Duration::from_millis(rng.u64(..200)));
                }
                let read = async |tx: &mut AsyncTx| tx.get(&counters, &COUNT).await;
                let write = |tx: &mut AsyncTx, count: Option<u64>| {
                    tx.put(&counters, &key, &(count.unwrap_or(0) + u64::from(key == COUNT)))
                };
                // A commit may also depend on what an earlier transaction of its process has read.
                if key == COPY && is_in_two_steps {
                    let count = handle.db.transact_async(read).await?;
                    handle.db.transact_async(async |tx| write(tx, count)).await?;
                } else {
                    let body = async |tx: &mut AsyncTx| {
                        let count = read(tx).await?;
                        write(tx, count)
                    };
                    handle.db.transact_async(body).await?;
                }
                handle.sleep(Duration::from_micros(rng.u64(..800))).await;
            }
            Ok(())
        });
    }

    watch(run, FOLLOW_FOR / 2)?;
    let nodes = run.world.find(is_node);
    let node = nodes[run.world.rng.usize(..nodes.len())];
    run.world.partition(&[counter], &[node], true, Duration::from_millis(2));
    watch(run, Duration::from_millis(1))?;
    // The archive sweeps on, and hears late that the process has been recovered.
    let (monitors, archive) = (run.world.find(is_monitor), run.world.sites[0].pid);
    run.world.partition(&monitors, archive.as_slice(), true, FOLLOW_FOR / 2);
    run.world.kill(counter, false);
    watch(run, FOLLOW_FOR / 2)?;
    tasks.join(run)?;

    run.complete("the last sync", async |handle| Ok(handle.db.sync_async().await?))?;
    let stored = judge(run)?;
    run.complete("the final audit", async move |handle| {
        match read_both(&handle, &open(&handle).await?).await? {
            found if found == stored.map(Some) && stored[1] > 0 => Ok(()),
            found => Err(Setback::Violation(format!("{found:?} is stored as {stored:?}"))),
        }
    })
}

/// Judges the folder again and again, for a `spell`.
fn watch(run: &mut Run, spell: Duration) -> Verdict {
    let end = run.world.now() + spell;
    while run.world.now() < end {
        let next = run.world.now() + JUDGE_EVERY;
        run.until("a moment", |world| world.now() >= next)?;
        judge(run)?;
    }
    Ok(())
}

/// The count and its copy, as a power cut would leave them now.
fn judge(run: &Run) -> Result<[u64; 2], String> {
    let folder = run.world.sites[0].after_power_cut(run.world.digest)?;
    let rows = rows_of(&folder)?.remove(TABLE).unwrap_or_default();
    let decode = |(_, value): &(_, Vec<u8>)| <u64 as Value>::decode(value).expect("it is a count");
    match Vec::from_iter(rows.iter().map(decode))[..] {
        [count, copy] if copy <= count => Ok([count, copy]),
        ref rows => Err(format!("after a power cut now, the count and its copy are {rows:?}")),
    }
}
