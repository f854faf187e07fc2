//! A compute node of a run.

use std::path::PathBuf;

use pandora::{Db, Options};
use pandora_control::Time;
use serde::{Deserialize, Serialize};

use super::board::{Board, Sheet};
use super::timetable::{Timetable, await_due};
use super::{Cluster, Plan, Work};
use crate::{Bench, Error, Result, Workload, verbs};

/// What a compute node is told.
#[derive(Serialize, Deserialize)]
pub struct Job {
    pub plan: Plan,
    pub board: PathBuf,
    /// Names the process in the ledger.
    pub writer: u64,
    pub seed: u64,
}

/// The whole life of a process that [`Cluster::spawn_worker`] started.
pub fn work(cluster: &dyn Cluster, job: &str) -> Result<()> {
    let job: Job = serde_json::from_str(job).map_err(std::io::Error::from)?;
    let board = Board::open(&job.board, &job.plan)?;
    let mut options = Options::new()
        .stall_on_dead_owner(job.plan.stall_on_dead_owner)
        .sync_commits(job.plan.sync_commits);
    if let Some(bytes) = job.plan.cache_bytes {
        options = options.cache_bytes(bytes as usize);
    }
    let db =
        cluster.connect(pandora::internal::with_value_cache(options, job.plan.caches_values))?;
    match &job.plan.work {
        Work::Workload(spec) => {
            let bench = db.block_on(spec.open(&db))?;
            on_threads(&board, |thread, sheet| bench.coordinate(&job, thread, sheet))
        }
        Work::Verbs(profile, accounts) => {
            let rig = verbs::Rig::new(cluster, &job.plan, profile, *accounts)?;
            on_threads(&board, |thread, sheet| rig.run(thread, job.seed, sheet))
        }
    }
}

fn on_threads(board: &Board, run: impl Fn(u32, Sheet<'_>) -> Result<()> + Sync) -> Result<()> {
    let run = |thread, sheet| run(thread, sheet).inspect_err(|_| board.stop());
    std::thread::scope(|scope| {
        let spawn = |(thread, sheet)| scope.spawn(move || run(thread, sheet));
        let threads: Vec<_> = (0..).zip(board.sheets()).map(spawn).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("a worker panicked"))
    })
}

pub fn coordinate<W: Workload>(
    db: &Db,
    bench: &Bench<W>,
    job: &Job,
    thread: u32,
    sheet: Sheet<'_>,
) -> Result<()> {
    let (mortal, failed) = (job.plan.is_mortal(), std::cell::Cell::new(false));
    let id = |coordinator| (job.writer, thread * job.plan.coordinators + coordinator);
    // This also opens the thread's links, which is no part of the run.
    db.block_on(bench.enrol(&Vec::from_iter((0..job.plan.coordinators).map(id))))?;
    sheet.await_start()?;
    let threads = f64::from(job.plan.compute_nodes * job.plan.threads);
    let phase = fastrand::Rng::with_seed(job.seed ^ u64::from(thread)).f64();
    let timetable =
        job.plan.rate.map(|rate| Timetable::new(rate as f64 / threads, Time::real(), phase));
    let results = db.run_all((0..job.plan.coordinators).map(async |coordinator| {
        let seed = fastrand::Rng::with_seed(job.seed ^ u64::from(id(coordinator).1) << 40).u64(..);
        let mut client = bench.client(id(coordinator), seed, mortal);
        // One clock reading ends a transaction and begins the next.
        let mut began = Time::real();
        while !sheet.is_over(began) && !failed.get() {
            if let Some(timetable) = &timetable {
                began = timetable.take();
                if !await_due(db, began, |now| sheet.is_over(now)).await? {
                    break;
                }
            }
            let done = client.step().await;
            sheet.acknowledge(coordinator, client.acknowledged());
            let now = Time::real();
            match done {
                Ok(done) => sheet.record(&done, began, now),
                // A pause can outlast the verdict, and then the ledger knows.
                Err(Error::Db(pandora::Error::UnknownOutcome(_))) if mortal => {}
                Err(Error::Db(pandora::Error::Unavailable(_))) if job.plan.may_be_unavailable() => {
                }
                Err(error) => {
                    failed.set(true);
                    return Err(explain(error));
                }
            }
            began = now;
            if !job.plan.rest.is_zero() {
                pandora::internal::sleep(db, job.plan.rest).await?;
                began = Time::real();
            }
        }
        client.finish().await
    }));
    results.into_iter().collect()
}

fn explain(error: Error) -> Error {
    match error {
        Error::Db(pandora::Error::Full) => Error::Failed(
            "the run has filled the cluster; raise --memory, or shorten --duration".into(),
        ),
        other => other,
    }
}
