//! Jobs are delayed, stepped, claimed and given back. Each completes once or is set aside, and one that kills
//! its workers kills only so many.

use std::cell::Cell;
use std::time::Duration;

use pandora::{AsyncTx, Error, Queue, Retry, Table};

use super::{Application, Client};
use crate::sim::compute::Handle;
use crate::sim::workload::{Setback, ensure};

const JOBS: u32 = 30;
const RETRIES: u8 = 2;
/// It kills whoever works on it.
const POISON: u32 = 3;
/// Only the audit can decode it.
const NOVELTY: u32 = 300;

#[derive(Default)]
pub(super) struct Jobs {
    poisoned: Cell<u8>,
    has_had_faults: Cell<bool>,
}

/// Workers know the jobs as `u8`, so that the novelty is beyond them.
async fn open<T: pandora::Value>(handle: &Handle) -> pandora::Result<(Queue<T>, Table<u32, u32>)> {
    let retry = Retry::times(RETRIES).after(Duration::from_millis(2)).doubling();
    Ok((handle.db.queue_async("jobs").await?.retrying(retry), handle.db.table_async("done").await?))
}

mod old {
    #[derive(serde::Serialize, serde::Deserialize)]
    pub struct Job(pub u8);
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Job(u32);

impl Jobs {
    async fn work(&self, handle: &Handle, is_doomed: &Cell<bool>, job: u32) {
        if job == POISON {
            self.poisoned.update(|count| count + 1);
            is_doomed.set(true);
            handle.sleep(Duration::from_secs(1)).await;
        }
    }
}

impl Application for Jobs {
    async fn load(&self, handle: &Handle) -> Result<(), Setback> {
        let (queue, _) = &open::<Job>(handle).await?;
        for job in std::iter::once(NOVELTY).chain(0..JOBS) {
            let delay = Duration::from_millis((job % 2 * job).into());
            handle.db.transact_async(async |tx| tx.push_after(queue, &Job(job), delay)).await?;
        }
        Ok(())
    }

    async fn operate(&self, client: &mut Client) -> Result<(), Setback> {
        self.has_had_faults.set(!client.is_calm);
        let (handle, is_doomed) = (&client.handle.clone(), &client.is_doomed.clone());
        let (queue, done) = &open::<old::Job>(handle).await?;
        let fails = client.rng.u8(..4) == 0;
        let [wait, lease] = [1, 8].map(Duration::from_millis);
        if client.rng.bool() {
            let step = async |tx: &mut AsyncTx, old::Job(job)| {
                self.work(handle, is_doomed, job.into()).await;
                if fails { Err(Error::Exists) } else { tx.add(done, &job.into(), 1) }
            };
            return excuse(handle.db.step_async(queue, wait, step).await.map(drop));
        }
        let Some(mut claim) = handle.db.claim_async(queue, wait, lease).await? else {
            return Ok(());
        };
        let job = claim.message.0.into();
        self.work(handle, is_doomed, job).await;
        client.rest(10).await;
        if client.rng.bool() {
            excuse(handle.db.extend_async(&mut claim, lease).await)?;
        }
        let complete =
            async |tx: &mut AsyncTx| tx.complete(&claim).await.and_then(|()| tx.add(done, &job, 1));
        excuse(if fails {
            handle.db.give_back_async(claim).await
        } else {
            handle.db.transact_async(complete).await
        })
    }

    async fn audit(&self, handle: &Handle) -> Result<(), Setback> {
        let db = &handle.db;
        let (queue, done) = &open::<Job>(handle).await?;
        let failed = db.peek_async(&queue.failed(), usize::MAX).await?;
        let left = db.peek_async(queue, usize::MAX).await?;
        ensure(db.len_async(queue).await? == left.len() as u64, || "the length is wrong".into())?;
        ensure(left.iter().any(|job| job.0 == NOVELTY) || self.has_had_faults.get(), || {
            "the novelty has gone".into()
        })?;
        let mut fates = db.transact_async(async |tx| tx.range(done, ..).collect().await).await?;
        fates.extend(failed.iter().chain(&left).map(|job| (job.0, 1)));
        fates.sort_unstable();
        let due = (0..JOBS).chain([NOVELTY]).map(|job| (job, 1));
        ensure(due.eq(fates.iter().copied()), || format!("the jobs' fates are {fates:?}"))?;
        // A fault can erase the mark of a death.
        let deaths = self.poisoned.get();
        ensure(deaths <= RETRIES + 1 || self.has_had_faults.get(), || {
            format!("one job has killed {deaths} workers")
        })
    }
}

fn excuse(outcome: pandora::Result<()>) -> Result<(), Setback> {
    match outcome {
        Err(Error::Exists | Error::ClaimLost) => Ok(()),
        outcome => Ok(outcome?),
    }
}
