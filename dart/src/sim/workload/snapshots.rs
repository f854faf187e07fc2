//! Snapshots that are held while the other workloads go on, and in which their invariants must hold.

use std::time::Duration;

use fastrand::Rng;
use pandora::{Error, Key, Snapshot, Table, Value};

use super::{Client, Kind, Setback, bank, churn, ensure, ranges, thinned};
use crate::sim::compute::Handle;

/// Lets writers and faults get at a snapshot: mostly for a few commits, and now and then for a recovery.
pub(super) async fn dawdle(handle: &Handle, rng: &mut Rng) {
    handle.sleep(Duration::from_millis(40).mul_f32(rng.f32().powi(4))).await;
}

/// Reads the tables of the other workloads twice, or checks the whole store.
pub(super) async fn operate(client: &mut Client) -> Result<(), Setback> {
    let Client { handle, ledger, rng, .. } = client;
    if rng.u8(..8) == 0 {
        let problems = pandora_txn::check(&handle.engine).await?.problems;
        return ensure(problems.is_empty(), || format!("a busy cluster: {}", problems.join("\n")));
    }
    let db = &handle.db;
    let has = |kind| ledger.mix.kinds.contains(&kind);
    // A handle that is opened first is of a table that the snapshot has, unless that is dropped.
    let accounts = if has(Kind::Bank) { Some(bank::open(db).await?) } else { None };
    let rows = if has(Kind::Ranges) { Some(ranges::open(db).await?) } else { None };
    let thinned = if has(Kind::Thinned) { Some(thinned::open(db).await?) } else { None };
    let batch = if has(Kind::Churn) { churn::open_any(db, rng).await? } else { None };
    let snapshot = db.snapshot_async().await?;

    let mut reader = Reader { handle, snapshot, rng };
    if let Some(table) = &accounts {
        let balances = reader.twice(table).await?.into_iter().map(|(_, balance)| balance);
        bank::judge(balances.sum(), ledger.mix.keys)?;
    }
    if let Some(table) = &rows {
        ranges::judge(&reader.twice(table).await?, false)?;
    }
    if let Some(table) = &thinned {
        thinned::judge(&reader.twice(table).await?)?;
    }
    if let Some(table) = &batch {
        match reader.twice(table).await {
            Err(Setback::Db(Error::NoTable(_))) => {}
            rows => churn::judge(table, &rows?)?,
        }
    }
    ledger.snapshots.set(ledger.snapshots.get() + 1);
    Ok(())
}

struct Reader<'a> {
    handle: &'a Handle,
    snapshot: Snapshot,
    rng: &'a mut Rng,
}

impl Reader<'_> {
    /// The rows of a table, which must be the same later, and from the other end.
    async fn twice<K, V>(
        &mut self,
        table: &Table<K, V>,
    ) -> Result<Vec<(K::Owned, V::Owned)>, Setback>
    where
        K: Key<Owned: PartialEq> + ?Sized,
        V: Value<Owned: PartialEq> + ?Sized,
    {
        dawdle(self.handle, self.rng).await;
        let rows = self.snapshot.range_async(table, ..).collect().await?;
        dawdle(self.handle, self.rng).await;
        let changed = || format!("{} has changed within a snapshot", table.name());
        let again = match self.snapshot.range_async(table, ..).rev().collect().await {
            Err(Error::NoTable(_)) => return Err(Setback::Violation(changed())),
            again => again?,
        };
        ensure(rows.iter().eq(again.iter().rev()), changed)?;
        Ok(rows)
    }
}

/// Once all snapshots are closed, all their memory must come back.
pub(super) async fn audit(handle: &Handle) -> Result<(), Setback> {
    for _ in 0..100 {
        if pandora_txn::usage(&handle.engine).await?.snapshot_bytes == 0 {
            return Ok(());
        }
        handle.sleep(Duration::from_millis(20)).await;
    }
    Err(Setback::Violation("saved images outlive their snapshots".into()))
}
