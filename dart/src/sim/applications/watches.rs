//! Counters only rise, so every change lasts. A watch returns a fresh value, and soon after a change.

use std::cell::RefCell;
use std::time::Duration;

use pandora_control::Time;

use super::{Application, Client};
use crate::sim::compute::Handle;
use crate::sim::workload::{Setback, ensure};

const KEYS: usize = 3;
const WAIT: Duration = Duration::from_millis(100);
/// How late a watch may be when nothing fails.
const BOUND: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct Watches {
    /// For each key, when values were acknowledged.
    changes: [RefCell<Vec<(Time, u64)>>; KEYS],
}

impl Application for Watches {
    async fn operate(&self, client: &mut Client) -> Result<(), Setback> {
        let Handle { db, clock, .. } = &client.handle;
        let counters = &db.table_async::<u8, u64>("counters").await?;
        let key = client.rng.u8(..KEYS as u8);
        let changes = &self.changes[usize::from(key)];
        if client.rng.bool() {
            let value = db
                .transact_async(async |tx| {
                    let value = tx.get_for_update(counters, &key).await?.unwrap_or(0) + 1;
                    tx.put(counters, &key, &value).map(|()| value)
                })
                .await?;
            changes.borrow_mut().push((clock.now(), value));
            return Ok(());
        }

        let seen = db.transact_async(async |tx| tx.get(counters, &key).await).await?;
        let began = clock.now();
        let found = db.watch_async(counters, &key, &seen, WAIT).await?;
        let changed_at =
            changes.borrow().iter().find(|&&(_, value)| Some(value) > seen).map(|it| it.0);
        ensure(found > seen || clock.now() >= began + WAIT, || {
            format!("{found:?} is no change from {seen:?}")
        })?;
        ensure(found > seen || changed_at.is_none_or(|at| at >= began + WAIT), || {
            "a watch has missed a change".into()
        })?;
        let late = changed_at.map_or(Duration::ZERO, |at| clock.now() - at.max(began));
        ensure(late <= BOUND || !client.is_calm, || format!("a watch is {late:?} late"))
    }

    async fn audit(&self, handle: &Handle) -> Result<(), Setback> {
        let counters = &handle.db.table_async::<u8, u64>("counters").await?;
        for (key, changes) in (0..).zip(&self.changes) {
            let found = handle.db.watch_async(counters, &key, &None, Duration::ZERO).await?;
            let highest = changes.borrow().iter().map(|it| it.1).max();
            ensure(found >= highest, || format!("counter {key} is {found:?}, after {highest:?}"))?;
        }
        Ok(())
    }
}
