//! Each key is put once, for a short time. No transaction finds a row after another has returned without it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use pandora::{AsyncTx, Error, Table};

use super::{Application, Client};
use crate::sim::compute::Handle;
use crate::sim::workload::{Setback, ensure};

type Holds = Table<u32, u32>;

#[derive(Default)]
pub(super) struct Expiry {
    next_key: Cell<u32>,
    /// The keys whose puts have been acknowledged, and those of them that have since been reported gone.
    put: RefCell<BTreeSet<u32>>,
    gone: RefCell<BTreeSet<u32>>,
}

/// What a body has found, as its result or as its own error.
enum Outcome {
    Found(BTreeSet<u32>),
    Failed(Error),
}

impl From<Error> for Outcome {
    fn from(error: Error) -> Outcome {
        Outcome::Failed(error)
    }
}

async fn open(handle: &Handle) -> pandora::Result<Holds> {
    handle.db.expiring_table_async("holds").await
}

impl Application for Expiry {
    async fn operate(&self, client: &mut Client) -> Result<(), Setback> {
        let db = &client.handle.db;
        let holds = &open(&client.handle).await?;
        let end = self.next_key.get();
        if client.rng.bool() {
            self.next_key.set(end + 1);
            let ttl = Duration::from_millis(client.rng.u64(..30));
            db.transact_async(async |tx| tx.put_for(holds, &end, &end, ttl)).await?;
            self.put.borrow_mut().insert(end);
            return Ok(());
        }

        let keys = end.saturating_sub(client.rng.u32(1..12))..end;
        let (scans, fails) = (client.rng.bool(), client.rng.bool());
        let (was_put, was_gone) = (self.put.borrow().clone(), self.gone.borrow().clone());
        let read = async |tx: &mut AsyncTx| {
            let found: BTreeSet<u32> = match scans {
                true => tx
                    .range(holds, keys.clone())
                    .collect()
                    .await?
                    .into_iter()
                    .map(|row| row.1)
                    .collect(),
                false => tx
                    .get_many(Vec::from_iter(keys.clone().map(|key| holds.key(&key))))
                    .await?
                    .into_iter()
                    .flatten()
                    .collect(),
            };
            if fails {
                tx.put(holds, &u32::MAX, &0)?;
                return Err(Outcome::Found(found));
            }
            Ok(found)
        };
        let found = match db.transact_async(read).await {
            Ok(found) | Err(Outcome::Found(found)) => found,
            Err(Outcome::Failed(error)) => return Err(error.into()),
        };
        self.gone.borrow_mut().extend(was_put.range(keys).filter(|key| !found.contains(key)));
        ensure(found.is_disjoint(&was_gone), || {
            format!("{found:?} are found, after {was_gone:?} had expired")
        })
    }

    async fn audit(&self, handle: &Handle) -> Result<(), Setback> {
        let holds = &open(handle).await?;
        let live = handle.db.transact_async(async |tx| tx.count(holds, ..).await).await?;
        ensure(live == 0, || format!("{live} rows never expire"))
    }
}
