//! Runs that count rather than inject faults: how state and load grow with the cluster.

use std::cell::Cell;
use std::rc::Rc;

use fastrand::Rng;
use pandora::{AsyncTx, Cost};
use pandora_control::Geometry;
use serde::Serialize;

use super::config::Config;
use super::report::Failure;
use super::run::play;
use super::world::Role;

/// Lets `count` processes join, write and go, every other one by crashing. Returns the most that the
/// monitor ever kept track of, in the first tenth of the run and in the rest.
pub fn joins_and_exits(count: u32) -> Result<[usize; 2], Failure> {
    let geometry = Geometry { log_bytes: 1 << 10, ..Config::calm().geometry };
    let config = Config { geometry, cache_bytes: 1 << 10, ..Config::calm() };
    let peaks = [Cell::new(0), Cell::new(0)];
    play(&config, &Rng::with_seed(1), false, |run| {
        run.until("the cluster to form", |world| world.is_at_rest())?;
        for joined in 0..count {
            let (pid, compute) = run.world.start_compute();
            let (db, has_written) = (compute.handle.db.clone(), Rc::new(Cell::new(false)));
            let done = has_written.clone();
            compute.spawn(async move {
                let table = db.table_async::<u8, u32>("joins").await.expect("nothing fails");
                let last = db.transact_async(async |tx: &mut AsyncTx| {
                    let last = tx.get_for_update(&table, &0).await?;
                    tx.put(&table, &0, &joined).map(|()| last)
                });
                assert_eq!(
                    last.await,
                    Ok(joined.checked_sub(1)),
                    "the last process's write is lost"
                );
                done.set(true);
            });
            run.until("a process to write", |_| has_written.get())?;
            if joined % 2 == 0 {
                run.world.kill(pid, false)
            } else {
                run.world.leave(pid)
            }

            let leader = run.world.leader().ok_or("there is no leader")?;
            if let Role::Monitor { actor, .. } = &run.world.processes[&leader].role {
                let peak = &peaks[usize::from(joined >= count / 10)];
                peak.set(peak.get().max(actor.tracked()));
            }
        }
        Ok(())
    })?;
    Ok(peaks.map(Cell::into_inner))
}

/// How the work of uniform transactions is spread.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Spread {
    /// Verbs for each transaction, conflicts included.
    pub verbs_per_txn: f64,
    /// The verbs that the busiest memory node served, over the mean.
    pub busiest_over_mean: f64,
}

/// Runs transfers between uniformly chosen keys, with warm caches, on a cluster of this size.
pub fn spread(computes: usize, nodes: usize) -> Result<Spread, Failure> {
    const KEYS: u32 = 40_000;
    const TRANSACTIONS: usize = 6_400;
    let geometry = Geometry { seats: 128, tree_node_bytes: 1 << 10, ..Config::calm().geometry };
    let config = Config {
        nodes,
        frames: 512 / nodes as u32,
        geometry,
        cache_bytes: 1 << 20,
        ..Config::calm()
    };
    let result = Cell::new(None);
    play(&config, &Rng::with_seed(1), false, |run| {
        run.until("the cluster to form", |world| world.is_at_rest())?;
        run.complete("loading", async |handle| {
            let table = handle.db.table_async::<u32, i64>("keys").await?;
            for first in (0..KEYS).step_by(200) {
                handle
                    .db
                    .transact_async(async |tx: &mut AsyncTx| {
                        (first..first + 200).try_for_each(|key| tx.put(&table, &key, &0))
                    })
                    .await?;
            }
            Ok(())
        })?;

        let pids: Vec<_> = (0..computes).map(|_| run.world.start_compute().0).collect();
        let (verbs, mut rng) = (Rc::new(Cell::new(0)), Rng::with_seed(2));
        for is_warm in [false, true] {
            run.world.verbs_served.clear();
            for &pid in &pids {
                let compute = run.world.compute(pid).expect("nothing fails");
                let (db, verbs, mut rng) = (compute.handle.db.clone(), verbs.clone(), rng.fork());
                compute.spawn(async move {
                    let table = db.table_async::<u32, i64>("keys").await.expect("nothing fails");
                    if !is_warm {
                        // A miss caches the whole leaf.
                        let keys =
                            || Vec::from_iter((0..KEYS).step_by(20).map(|key| table.key(&key)));
                        db.transact_async(async |tx: &mut AsyncTx| tx.get_many(keys()).await)
                            .await
                            .expect("nothing fails");
                        return;
                    }
                    let mut cost = Cost::default();
                    for _ in 0..TRANSACTIONS / computes {
                        let keys = [rng.u32(..KEYS), rng.u32(..KEYS)];
                        let transfer = db.transact_metered(&mut cost, async |tx: &mut AsyncTx| {
                            let [from, to] =
                                tx.get_many(keys.map(|key| table.key(&key).for_update())).await?;
                            tx.put(&table, &keys[0], &(from.unwrap_or(0) - 1))?;
                            tx.put(&table, &keys[1], &(to.unwrap_or(0) + 1))
                        });
                        transfer.await.expect("nothing fails");
                    }
                    verbs.set(verbs.get() + cost.verbs);
                });
                run.world.wake(pid, run.world.now());
            }
            let mut busy = pids.clone();
            run.until("the clients", |world| {
                while busy
                    .pop_if(|pid| world.compute(*pid).is_some_and(|compute| compute.is_idle()))
                    .is_some()
                {}
                busy.is_empty()
            })?;
        }
        let served = run.world.verbs_served.values();
        let (busiest, total) = (served.clone().max().copied().unwrap_or(0), served.sum::<u64>());
        let verbs_per_txn = verbs.get() as f64 / TRANSACTIONS as f64;
        result.set(Some(Spread {
            verbs_per_txn,
            busiest_over_mean: (busiest * nodes as u64) as f64 / total as f64,
        }));
        Ok(())
    })?;
    Ok(result.get().expect("the run passed"))
}
